"""Joining the scenarios' results into one lazy dataset with a `scenario` dimension.

Each scenario's result is a "piece" on disk. Dimensions are joined by label, or else by position.
What a scenario lacks is NaN or empty text, so whole numbers and flags that need a NaN become
floats. A flag that is merely beyond a scenario's own entries is false.
"""

import json
from collections.abc import Mapping, Sequence
from operator import getitem
from pathlib import Path
from typing import Any, NamedTuple
from uuid import uuid4

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr
from dask.task_spec import Task, TaskRef
from numpy.typing import NDArray

from meterwise.datasets.results.pieces import Header, read_arrays
from meterwise.schemas.dataset import FORMAT_VERSION
from meterwise.schemas.lists import joined, padded
from meterwise.schemas.models.campaign import rows_per_block
from meterwise.schemas.results.scenarios import SCENARIOS, labels_name, list_name, presence_name

_MOST_IN_A_TASK = 128
"""A task opens at most so many pieces, so that a sweep of small ones is read in parallel."""


_Places = dict[str, slice | NDArray[np.int64]]


class ScenarioPiece(NamedTuple):
    """Where a scenario's result is kept, and what it holds."""

    path: Path
    header: Header


class _Layout(NamedTuple):
    """The form of a variable in the joined dataset, without the `scenario` dimension."""

    dims: list[str]
    shape: tuple[int, ...]
    dtype: np.dtype[Any]


class _BlockSource(NamedTuple):
    """What a block reads of one piece, and where that goes."""

    path: Path
    names: list[str]
    rows: slice | NDArray[np.int64]
    places: _Places


def gather(
    stage: str,
    outcomes: Mapping[str, ScenarioPiece | str | None],
    varied: Mapping[str, Sequence[Any]],
) -> xr.Dataset:
    """Join one stage's results over all scenarios, without reading their numbers.

    Each scenario's outcome is its piece, the cause of its failure, or None if it was not run.
    `varied` gives each scenario's value of everything that the sweep varied.
    """
    pieces = [
        outcome if isinstance(outcome, ScenarioPiece) else None for outcome in outcomes.values()
    ]
    together = _JoinedScenarios(pieces)
    values = {
        "scenario": list(outcomes),
        "scenario_status": [_status(outcome) for outcome in outcomes.values()],
        "scenario_error": [
            outcome if isinstance(outcome, str) else "" for outcome in outcomes.values()
        ],
        "scenario_details": [together.details(piece.header) if piece else "" for piece in pieces],
    }
    result = SCENARIOS.validate(SCENARIOS.assemble(values))
    coords = {name: ("scenario", _array(column)) for name, column in varied.items()}
    result = result.assign_coords(coords | together.coords).assign(together.variables)
    for name, column in varied.items():
        if isinstance(column[0], tuple):
            attrs = {"long_name": f"the list in {name}, padded with empty text"}
            result[list_name(name)] = (("scenario", f"{name}_rank"), padded(column), attrs)
    first, *others = [header.attrs for header in together.headers] or [{}]
    common = {
        key: value
        for key, value in first.items()
        if all(attrs.get(key) == value for attrs in others)
    }
    result.attrs = common | {
        "meterwise_dataset": stage,
        "format_version": FORMAT_VERSION,
        "varied": list(varied),
    }
    return result


def _status(outcome: ScenarioPiece | str | None) -> str:
    if isinstance(outcome, ScenarioPiece):
        return "done"
    return "not run" if outcome is None else "failed"


def _array(column: Sequence[Any]) -> NDArray[Any]:
    column = joined(column) if isinstance(column[0], tuple) else column
    return np.array(column, object if isinstance(column[0], str) else None)


class _JoinedScenarios:
    """Builds the `coords` and `variables` of the joined dataset from the pieces' headers."""

    def __init__(self, pieces: Sequence[ScenarioPiece | None]) -> None:
        self._pieces = {at: piece for at, piece in enumerate(pieces) if piece}
        self._count = len(pieces)
        self.headers = [piece.header for piece in self._pieces.values()]
        self.coords: dict[str, xr.Variable] = {}
        self.variables: dict[str, xr.Variable] = {}
        self._sizes: dict[str, int] = {}
        self._places: dict[int, _Places] = {at: {} for at in self._pieces}
        self._described = {
            name: description
            for head in self.headers
            for name, description in head.variables.items()
        }
        for dim in dict.fromkeys(dim for header in self.headers for dim in header.sizes):
            self._join(dim)
        numbers = []
        for name in self._described:
            if name in self._sizes:
                continue
            if any(name in header.labels for header in self.headers):
                self._add_labels(name, name)
            else:
                numbers.append(name)
        timed = [name for name in numbers if "time" in self._described[name][0]]
        self._add_numbers([name for name in numbers if name not in timed], timed=False)
        self._add_numbers(timed, timed=True)

    def details(self, header: Header) -> str:
        """Write as JSON what `one_scenario` needs to restore a scenario's own result."""
        lacks = [name for name in self._described if name not in header.variables]
        return json.dumps({"attrs": header.attrs, "lacks": lacks})

    def _join(self, dim: str) -> None:
        """Settle the dimension's size, and the place of each scenario's entries along it."""
        heads = {
            at: piece.header for at, piece in self._pieces.items() if dim in piece.header.sizes
        }
        label_sets = [head.labels[dim] for head in heads.values() if dim in head.labels]
        union = _union(label_sets) if label_sets else None
        size = max(head.sizes[dim] for head in heads.values()) if union is None else union.size
        self._sizes[dim] = size
        index = None if union is None else pd.Index(union)
        present = np.zeros((self._count, size), np.bool_)
        for at, head in heads.items():
            place: Any = slice(0, head.sizes[dim])
            if index is not None and not np.array_equal(head.labels[dim], index.values[place]):
                place = index.get_indexer(pd.Index(head.labels[dim]))
            self._places[at][dim], present[at, place] = place, True
        if not present[list(self._pieces)].all():
            attrs = {"long_name": f"whether the scenario has this {dim}"}
            self.variables[presence_name(dim)] = xr.Variable(("scenario", dim), present, attrs)
        if union is not None:
            self.coords[dim] = xr.Variable(dim, union, self._described[dim][2])
        elif label_sets:
            self._add_labels(dim, labels_name(dim))

    def _layout(self, name: str) -> _Layout:
        """Work out a variable's joined shape, and a type that can mark what is missing."""
        dims, dtype = self._described[name][0], np.dtype(self._described[name][1])
        having = [header for header in self.headers if name in header.variables]
        ragged = [
            dim for dim in dims if any(header.sizes[dim] < self._sizes[dim] for header in having)
        ]
        unknown = len(having) < self._count or "time" in ragged
        # Flags and integers have no NaN, so they become floats where a value can be missing.
        if dtype.kind == "b" and unknown:
            dtype = np.dtype(np.float32)
        elif dtype.kind in "iu" and (unknown or ragged):
            dtype = np.dtype(np.float64)
        return _Layout(dims, tuple(self._sizes[dim] for dim in dims), dtype)

    def _variable(self, name: str, data: Any) -> xr.Variable:
        """Wrap joined data. If its type was widened, an attribute keeps the original one."""
        dims, dtype, attrs = self._described[name]
        if data.dtype != np.dtype(dtype):
            attrs = {**attrs, "scenario_dtype": np.dtype(dtype).name}
        return xr.Variable(("scenario", *dims), data, attrs)

    def _add_labels(self, name: str, stored_as: str) -> None:
        """Add a variable of labels, as one shared coordinate if all scenarios agree on it."""
        layout = self._layout(name)
        table = _blank((self._count, *layout.shape), layout.dtype)
        shared, agree = table[0].copy() if layout.dims else table[:1].copy(), True
        given = [(at, piece.header.labels) for at, piece in self._pieces.items()]
        given = [(at, labels) for at, labels in given if name in labels]
        for at, labels in given:
            table[at, *_index(layout.dims, self._places[at])] = labels[name][()]
        if stored_as != name or not any(name in header.coords for header in self.headers):
            self.variables[stored_as] = self._variable(name, table)
            return
        for at, labels in given:
            shared[_index(layout.dims, self._places[at])] = labels[name]
        for at, labels in given:
            agree &= np.array_equal(shared[_index(layout.dims, self._places[at])], labels[name])
        whole = self._variable(name, table)
        self.coords[name] = xr.Variable(layout.dims, shared, whole.attrs) if agree else whole

    def _add_numbers(self, names: list[str], timed: bool) -> None:
        """Add numeric variables as dask arrays. If `timed`, they are cut along time as well."""
        layouts = {name: self._layout(name) for name in names}
        for name in [name for name in names if not all(layouts[name].shape)]:
            layout = layouts.pop(name)
            empty = _blank((self._count, *layout.shape), layout.dtype)
            self.variables[name] = self._variable(name, empty)
        if not layouts:
            return
        widest = max(int(np.prod(layout.shape[timed:])) for layout in layouts.values())
        length = self._sizes["time"] if timed else 1
        rows = min(length, rows_per_block(widest))
        batch = min(_MOST_IN_A_TASK, rows_per_block(rows * widest))
        batches = [range(at, min(at + batch, self._count)) for at in range(0, self._count, batch)]
        runs = [range(at, min(at + rows, length)) for at in range(0, length, rows)]
        # One task reads all variables of a block, so that each piece is opened once for them all.
        key, blocks = f"gather-{uuid4().hex}", {}
        for i, scenarios in enumerate(batches):
            for j, run in enumerate(runs):
                sources = [self._source(at, layouts, run if timed else None) for at in scenarios]
                cut = {
                    name: layout._replace(shape=(len(run), *layout.shape[1:])) if timed else layout
                    for name, layout in layouts.items()
                }
                blocks[key, i, j] = Task((key, i, j), _block, sources, cut)
        for name, layout in layouts.items():
            array_name, graph = f"{name}-{key}", dict[Any, Any](blocks)
            rest = layout.shape[timed:]
            for block in blocks:
                place = (array_name, *block[1 : 2 + timed], *(0 for _ in rest))
                graph[place] = Task(place, getitem, TaskRef(block), name)
            chunks = [tuple(map(len, ranges)) for ranges in (batches, runs)][: 1 + timed]
            meta = np.empty((0,) * (1 + len(layout.shape)), layout.dtype)
            data = da.Array(graph, array_name, (*chunks, *((size,) for size in rest)), meta=meta)
            self.variables[name] = self._variable(name, data)

    def _source(
        self, at: int, names: Mapping[str, _Layout], run: range | None
    ) -> _BlockSource | None:
        """Say what a block needs of scenario `at`, for the `run` of rows or for all."""
        if at not in self._pieces:
            return None
        path, header = self._pieces[at]
        places, rows = dict(self._places[at]), slice(None)
        held = [name for name in names if name in header.variables]
        if run is None:
            return _BlockSource(path, held, rows, places)
        if isinstance(place := places["time"], slice):
            count = max(0, min(run.stop, place.stop) - run.start)
            places["time"] = slice(0, count)
            return _BlockSource(path, held, slice(run.start, run.start + count), places)
        inside = np.flatnonzero((place >= run.start) & (place < run.stop))
        return _BlockSource(path, held, inside, places | {"time": place[inside] - run.start})


def _union(label_sets: list[NDArray[Any]]) -> NDArray[Any] | None:
    """Unite the labels of all scenarios, or return None if they can only be joined by position."""
    first = label_sets[0]
    others = [
        labels
        for labels in label_sets
        if labels.dtype != first.dtype or not np.array_equal(labels, first)
    ]
    if not others:
        return first
    # Floats cannot be matched reliably, and neither can labels that repeat.
    if first.dtype.kind == "f" or any(
        labels.dtype != first.dtype or not pd.Index(labels).is_unique for labels in (first, *others)
    ):
        return None
    if first.dtype != object:
        return np.unique(np.concatenate([first, *others]))
    # Names keep the order of the fullest scenario, which is usually that of the plant file.
    return np.asarray(pd.unique(np.concatenate([max(label_sets, key=len), first, *others])), object)


def _blank(shape: tuple[int, ...], dtype: np.dtype[Any]) -> NDArray[Any]:
    return np.full(shape, {"f": np.nan, "O": "", "M": "NaT"}.get(dtype.kind, 0), dtype)


def _index(dims: Sequence[str], places: _Places) -> tuple[Any, ...]:
    """Make the index that puts a scenario's entries at their places in the joined array."""
    along = [places[dim] for dim in dims]
    if all(isinstance(place, slice) for place in along):
        return tuple(along)
    return np.ix_(
        *(np.arange(place.stop) if isinstance(place, slice) else place for place in along)
    )


def _block(
    sources: list[_BlockSource | None], layouts: dict[str, _Layout]
) -> dict[str, NDArray[Any]]:
    """Read one block of every variable. A scenario that has no result stays blank."""
    tables = {
        name: _blank((len(sources), *layout.shape), layout.dtype)
        for name, layout in layouts.items()
    }
    for at, source in enumerate(sources):
        if source is None:
            continue
        for name, values in read_arrays(source.path, source.names, source.rows).items():
            tables[name][at, *_index(layouts[name].dims, source.places)] = values
    return tables
