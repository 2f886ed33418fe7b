"""Rows of numbers as a dask array, one task for each piece of a file."""

from collections.abc import Callable, Sequence
from uuid import uuid4

import dask.array as da
import numpy as np
from dask.task_spec import Task
from numpy.typing import NDArray


def lazy_rows(
    read: Callable[[int], NDArray[np.float64]], heights: Sequence[int], width: int
) -> da.Array:
    """Make a lazy table of which `read(piece)` gives `heights[piece]` rows."""
    name, pieces = f"read-{uuid4().hex}", np.flatnonzero(heights).tolist()
    tasks = {(name, at, 0): Task((name, at, 0), read, piece) for at, piece in enumerate(pieces)}
    chunks = (tuple(heights[piece] for piece in pieces), (width,))
    return da.Array(tasks, name, chunks, meta=np.empty((0, 0)))
