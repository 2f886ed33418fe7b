"""Long series cut to what a chart can show. Each run of rows keeps its least and greatest value."""

from collections import defaultdict
from collections.abc import Mapping
from typing import Any, NamedTuple

import dask
import numpy as np
import xarray as xr
from numpy.typing import NDArray

RUNS = 500
"""Each run gives two points, which makes about one for each pixel across a chart."""

_ROWS_IN_A_TURN = 2**18
"""How many rows dask is given at a time. More would take more memory, and fewer more calls."""


class PlotPoints(NamedTuple):
    """The points to draw, as two arrays of points by columns: their rows, and their values."""

    rows: NDArray[Any]
    values: NDArray[Any]


def thinned(tables: Mapping[str, xr.DataArray]) -> dict[str, PlotPoints]:
    """Thin each column of some tables of rows by columns, in one pass over those that are lazy."""
    parts: dict[str, list[PlotPoints]] = {name: [] for name in tables}
    turns = defaultdict(list)
    for name, table in tables.items():
        length = max(1, -(-len(table) // RUNS))
        if table.chunks is None:
            parts[name] = [_block(table.to_numpy(), 0, length)]
            continue
        data = table.data.rechunk({1: -1})
        starts = np.cumsum([0, *data.chunks[0][:-1]]).tolist()
        for block, at in zip(data.to_delayed(optimize_graph=False).ravel(), starts, strict=True):
            turns[at // _ROWS_IN_A_TURN].append((name, dask.delayed(_block)(block, at, length)))
    # Given them all at once, dask would keep many blocks waiting for their partners.
    for turn in sorted(turns):
        for name, part in dask.compute(*turns[turn]):
            parts[name].append(part)
    series = {}
    for name, found in parts.items():
        whole = PlotPoints(*map(np.concatenate, zip(*found, strict=True)))
        # Each block ends a run early, so many small blocks leave too many points.
        series[name] = (
            _extremes(whole, -(-len(whole.rows) // RUNS)) if len(whole.rows) > 3 * RUNS else whole
        )
    return series


def thinned_series(series: xr.DataArray) -> PlotPoints:
    """Thin a single series. The rows and the values that it gives have one dimension."""
    rows, values = thinned({"series": series.expand_dims("column", 1)})["series"]
    return PlotPoints(rows[:, 0], values[:, 0])


def _block(block: NDArray[Any], first: int, length: int) -> PlotPoints:
    """Thin a block that starts at row `first`, in runs of `length` rows."""
    values = np.asarray(block, np.float64)
    rows = np.broadcast_to(first + np.arange(len(values))[:, None], values.shape)
    return PlotPoints(rows, values) if length <= 2 else _extremes(PlotPoints(rows, values), length)


def _extremes(series: PlotPoints, length: int) -> PlotPoints:
    """Keep the least and the greatest point of each run of `length` points, in order of time."""
    count, width = series.values.shape
    places = np.empty((-(-count // length), 2, width), np.int64)
    for at, start in enumerate(range(0, count, length)):
        run = series.values[start : start + length]
        for end, extreme in enumerate((np.fmin, np.fmax)):
            places[at, end] = start + (run == extreme.reduce(run, axis=0)).argmax(axis=0)
    places = np.sort(places, axis=1).reshape(-1, width)
    return PlotPoints(*(np.take_along_axis(part, places, axis=0) for part in series))
