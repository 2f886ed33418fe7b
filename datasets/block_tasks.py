"""Calls on the blocks of lazy arrays, as one dask task that shares those blocks with others."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any
from uuid import uuid4

import dask.array as da
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import List, Task, TaskRef

BlockCall = tuple[Callable[..., Any], Sequence[da.Array], tuple[int, ...]]
"""A function, the arrays of which it takes a block each, and the position of those blocks."""


def on_blocks(calls: Iterable[BlockCall]) -> Any:
    """A delayed list of the results of the calls.

    `dask.delayed` would optimise each array alone, and so compute twice what they share.
    """
    name, arrays, layer = f"blocks-{uuid4().hex}", dict[str, Any](), dict[Any, Any]()
    for at, (function, inputs, position) in enumerate(calls):
        arrays |= {array.name: array for array in inputs}
        blocks = (TaskRef((array.name, *position)) for array in inputs)
        layer[name, at] = Task((name, at), function, *blocks)
    layer[name] = Task(name, list, List(*map(TaskRef, layer)))
    return Delayed(name, HighLevelGraph.from_collections(name, layer, list(arrays.values())))
