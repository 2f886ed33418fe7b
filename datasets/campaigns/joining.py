"""Series as one table of rows by sensors: lazily where they already are one, else in memory."""

from collections import defaultdict
from collections.abc import Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
import xarray as xr
from numpy.typing import NDArray

from meterwise.datasets.campaigns import averaging
from meterwise.datasets.tables.cells import UNUSABLE, CellError, give
from meterwise.datasets.tables.columns import TimedReadings
from meterwise.datasets.tables.screening import OUT_OF_RANGE, Tally
from meterwise.schemas.dataset import column, texts
from meterwise.schemas.errors import InputError, Problem
from meterwise.schemas.files.job import ReadingOptions
from meterwise.schemas.models.campaign import describe_time, rows_per_block

MAX_CELLS_IN_MEMORY = 2 * 10**8

_HOLD_STEPS, _SPREAD_STEPS = 3.0, 1.5
_Floats = NDArray[np.float64]


class JoinedReadings(NamedTuple):
    """`duration` is each row's length in seconds, if the rows are periods that start at `time`."""

    time: NDArray[Any]
    reading: Any
    notes: list[str]
    duration: _Floats | None = None


def join(
    series: Sequence[TimedReadings],
    plant: xr.Dataset,
    options: ReadingOptions,
    zone: str | None,
    tally: Tally,
    are_counts: bool,
) -> JoinedReadings:
    """Totalisers become rates, if their series `are_counts`. `tally` learns of their resets."""
    factor = column(plant, "sensor_count_factor") if are_counts else np.zeros(0)
    counted = {x for one in series for x in one.owners} & set(
        np.flatnonzero(~np.isnan(factor)).tolist()
    )
    dated, width = series[0].time.dtype.kind == "M", plant.sizes["sensor"]
    if not dated and (options.period or counted):
        cause = "averaging and totalisers need dates, and the rows have none"
        raise series[0].table.refusal(cause, f"{give('time_column')} {give('date_format')}")
    if not (options.period or counted) and (ordered := _in_sequence(series)):
        return _stacked(ordered, width)
    _require_room(sum(one.values.size for one in series), "readings", "Split the campaign.")
    merger = _Merger(series, plant, options, zone, tally, counted)
    return merger.averaged() if options.period else merger.aligned()


def _require_room(cells: int, what: str, fix: str) -> None:
    if cells > MAX_CELLS_IN_MEMORY:
        cause = f"rearranging {cells:,} {what} is past the limit of {MAX_CELLS_IN_MEMORY:,}"
        raise InputError(Problem(cause, fix))


def _in_sequence(series: Sequence[TimedReadings]) -> Sequence[TimedReadings] | None:
    if any(one.owner_of_row is not None for one in series):
        return None
    if not series[0].clock or (len(series) == 1 and series[0].time.dtype.kind != "M"):
        return series
    ordered = sorted(series, key=lambda one: one.time[0])
    rising = all(np.all(one.time[1:] > one.time[:-1]) for one in series)
    return ordered if rising and all(a.time[-1] < b.time[0] for a, b in pairwise(ordered)) else None


def _stacked(series: Sequence[TimedReadings], width: int) -> JoinedReadings:
    parts = []
    for one in series:
        values = (
            one.values
            if isinstance(one.values, da.Array)
            else da.from_array(one.values, -1, name=False)
        )
        chunks = (values.chunks[0], (width,))
        parts.append(
            values.map_blocks(_spread, one.owners, width, chunks=chunks, meta=np.empty((0, 0)))
        )
    reading = da.concatenate(parts)
    rows = rows_per_block(width)
    if not rows / 4 <= np.median(reading.chunks[0]) <= max(reading.chunks[0]) <= 2 * rows:
        reading = reading.rechunk((rows, -1))
    time = np.concatenate([one.time for one in series])
    return JoinedReadings(time if series[0].clock else np.arange(time.size), reading, [])


def _spread(block: _Floats, owners: Sequence[int], width: int) -> _Floats:
    if (unusable := np.isinf(block)).any():
        block = np.where(unusable, np.nan, block)
    if list(owners) == list(range(width)):
        return block
    wide = np.full((width, len(block)), np.nan)
    wide[list(owners)] = block.T
    return wide.T


class _SensorSource(NamedTuple):
    series: TimedReadings
    rows: Any
    values: _Floats


class _Merger:
    def __init__(
        self,
        series: Sequence[TimedReadings],
        plant: xr.Dataset,
        options: ReadingOptions,
        zone: str | None,
        tally: Tally,
        counted: set[int],
    ) -> None:
        self._series, self._plant, self._options = series, plant, options
        self._zone, self._tally, self._counted = zone, tally, counted
        self._longest = options.max_gap and averaging.nanoseconds(options.max_gap)
        self._sources: dict[int, list[_SensorSource]] = defaultdict(list)
        self._merged = 0
        for one in series:
            values = np.asarray(one.values)
            if one.owner_of_row is None:
                for owner, own in zip(one.owners, values.T, strict=True):
                    self._sources[owner].append(_SensorSource(one, slice(None), own))
                continue
            order = np.argsort(one.owner_of_row, kind="stable")
            starts = np.searchsorted(one.owner_of_row[order], one.owners[1:])
            for owner, rows in zip(one.owners, np.split(order, starts), strict=True):
                self._sources[owner].append(_SensorSource(one, rows, values[rows, 0]))

    def aligned(self) -> JoinedReadings:
        """A row for every time that occurs. A totaliser gives its rate since the row before."""
        time = np.unique(np.concatenate([one.time for one in self._series]))
        table = self._table(time.size, f"Average them: {give('period')}")
        taken = 0
        for owner in self._sources:
            own, value = self._readings(owner)
            taken += own.size
            if owner in self._counted:
                table[owner, 1:] = self._rates(owner, own, value, time.astype(np.int64), 0)
            else:
                table[owner, np.searchsorted(time, own)] = np.where(np.isinf(value), np.nan, value)
        notes = self._notes()
        if any(x.owner_of_row is None and np.any(x.time[1:] < x.time[:-1]) for x in self._series):
            notes.append("The rows were not in order of time, and have been sorted.")
        if 2 * taken < time.size * len(self._sources) and len(self._sources) > 1:
            notes.append(
                "The sensors are read at different times, so most rows are mostly gaps. To average "
                f"them: {give('period')}"
            )
        return JoinedReadings(time, table.T, notes)

    def averaged(self) -> JoinedReadings:
        period = averaging.nanoseconds(self._options.period or "")
        times = np.unique(np.concatenate([one.time for one in self._series])).astype(np.int64)
        first, last = int(times[0]), int(times[-1])
        fix = "Choose a longer period."
        _require_room((last - first) // period * self._plant.sizes["sensor"], "means", fix)
        edges = averaging.period_edges(first, last, period, self._zone)
        table, end = (
            self._table(edges.size - 1, fix),
            last + (averaging.usual_step(times) or period),
        )
        stocks = column(self._plant, "is_stock")[column(self._plant, "sensor_variable")]
        for owner in self._sources:
            own, value = self._readings(owner)
            if owner in self._counted:
                table[owner] = self._rates(owner, own, value, edges, period)
                continue
            time = own.astype(np.int64)
            longest = self._longest or max(period, int(_HOLD_STEPS * averaging.usual_step(time)))
            # With tanks, a regular reading is the mean since the row before, as it is unaveraged.
            usual = "back" if self._plant.sizes["tank"] and averaging.is_regular(time) else "hold"
            rule = self._options.interpolation or usual
            if rule == "back" and not stocks[owner]:
                curve = averaging.backward_curve(time, value, longest)
            else:
                curve = averaging.reading_curve(time, value, end, longest, rule == "linear")
            table[owner] = (averaging.closing_values if stocks[owner] else averaging.means)(
                curve, edges
            )
        rows = edges.size - 1 - (edges.size > 2 and bool(np.isnan(table[~stocks, -1]).all()))
        notes = [
            f"Each row is the mean, weighted by time, over the {self._options.period} that start "
            "at its time."
        ]
        duration = np.diff(edges)[:rows] / averaging.SECOND
        return JoinedReadings(
            edges[:rows].astype("M8[ns]"), table.T[:rows], notes + self._notes(), duration
        )

    def _table(self, rows: int, fix: str) -> _Floats:
        _require_room(rows * self._plant.sizes["sensor"], "cells", fix)
        return np.full((self._plant.sizes["sensor"], rows), np.nan)

    def _notes(self) -> list[str]:
        return [f"{self._merged:,} readings repeat an earlier time, and count once."] * bool(
            self._merged
        )

    def _readings(self, owner: int) -> tuple[NDArray[Any], _Floats]:
        """A sensor's readings in order of time, one for each time. They include unusable ones."""
        sources = self._sources[owner]
        time = np.concatenate([one.series.time[one.rows] for one in sources])
        value = np.concatenate([one.values for one in sources])
        order = np.flatnonzero(~np.isnan(value))
        order = order[np.argsort(time[order], kind="stable")]
        time, value = time[order], value[order]
        if not (repeats := time[1:] == time[:-1]).any():
            return time, value
        self._merged += int(repeats.sum())
        starts, usable = np.flatnonzero(np.r_[True, ~repeats]), np.isfinite(value)
        group = np.cumsum(np.r_[False, ~repeats])[usable]
        rule, kept, result = self._options.duplicates, value[usable], np.full(starts.size, UNUSABLE)
        clashes = np.flatnonzero((group[1:] == group[:-1]) & (kept[1:] != kept[:-1]))
        if clashes.size and rule is None:
            at = clashes[0]
            raise self._clash(owner, int(order[usable][at + 1]), kept[at : at + 2])
        present, first, counts = np.unique(group, return_index=True, return_counts=True)
        if rule == "mean" and kept.size:
            result[present] = np.add.reduceat(kept, first) / counts
        else:
            result[present] = kept[first + (counts - 1) * (rule == "last")]
        return time[starts], result

    def _clash(self, owner: int, place: int, values: _Floats) -> InputError:
        for series, rows, own in self._sources[owner]:
            if place < own.size:
                row = int(np.arange(series.time.size)[rows][place])
                break
            place -= own.size
        name, when = (
            texts(self._plant["sensor"])[owner],
            describe_time(series.time[row], self._zone),
        )
        cause = f"{name} reads both {values[0]:.10g} and {values[1]:.10g} at {when}"
        fix = give("duplicates", "first", "last", "mean")
        if series.time.dtype.kind == "M" and np.all(series.time == series.time.astype("M8[D]")):
            fix = f"If the hour stands apart, write it there as 14:00. If not: {fix}"
        elif self._zone is None and series.time.dtype.kind == "M":
            fix = f"If the clocks went back then: {give('timezone')} If not: {fix}"
        return series.located(CellError(row, cause, fix))

    def _rates(
        self, owner: int, time: NDArray[Any], count: _Floats, edges: NDArray[np.int64], period: int
    ) -> _Floats:
        def stated(name: str) -> float:
            return float(column(self._plant, f"sensor_{name}")[owner])

        time = time.astype(np.int64)
        longest = self._longest or max(period, int(_SPREAD_STEPS * averaging.usual_step(time)))
        curve, resets = averaging.rate_curve(time, count, stated("rollover"), longest, edges)
        rate = averaging.means(curve, edges) * stated("count_factor")
        outside = (rate < stated("range_min")) | (rate > stated("range_max"))
        for cause, number in (("count reset", resets.size), (OUT_OF_RANGE, int(outside.sum()))):
            if number:
                self._tally.causes[owner, cause] += number
        return np.where(outside, np.nan, rate)
