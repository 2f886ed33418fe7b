"""A table's readings as a dask array, one task for each run of rows."""

from collections.abc import Callable, Sequence
from itertools import pairwise
from pathlib import Path
from uuid import uuid4

import dask.array as da
import numpy as np
from dask.task_spec import Task
from numpy.typing import NDArray

Columns = Sequence[int | None]


def lazy_rows(
    read: Callable[[int, int, Columns], NDArray[np.float64]],
    bounds: Sequence[int],
    columns: Columns,
    path: Path,
) -> da.Array:
    """The rows between each pair of `bounds`, from `read(start, stop, columns)`."""
    name = f"read-{path.suffix.lstrip('.')}-{uuid4().hex}"
    tasks = {
        (name, block, 0): Task((name, block, 0), read, start, stop, tuple(columns))
        for block, (start, stop) in enumerate(pairwise(bounds))
    }
    chunks = (tuple(np.diff(bounds).tolist()), (len(columns),))
    return da.Array(tasks, name, chunks, meta=np.empty((0, 0)))


def side_by_side(
    read: Callable[[int], NDArray[np.float64]], columns: Columns, rows: int
) -> NDArray[np.float64]:
    """A block of rows by columns, with NaN where the column is None."""
    block = np.empty((len(columns), rows))
    for place, column in enumerate(columns):
        block[place] = np.nan if column is None else read(column)
    return block.T
