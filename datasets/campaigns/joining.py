"""Joining the series of a campaign's files into one table of rows by sensors.

Wide tables that follow each other in time are stacked lazily. Anything else is merged a sensor at
a time, so that only one sensor's readings are in memory.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
import xarray as xr
from numpy.typing import NDArray

from meterwise.datasets.campaigns import averaging
from meterwise.datasets.campaigns.by_sensor import SensorColumns, runs_by_sensor
from meterwise.datasets.campaigns.strays import stray_times
from meterwise.datasets.tables.cells import UNUSABLE, CellError, give
from meterwise.datasets.tables.screening import OUT_OF_RANGE, Tally
from meterwise.datasets.tables.series import TimedReadings
from meterwise.schemas.dataset import column, texts
from meterwise.schemas.errors import InputError, Problem
from meterwise.schemas.files.job import ReadingOptions
from meterwise.schemas.models.campaign import describe_time, rows_per_block
from meterwise.schemas.models.plant import positions
from meterwise.stages.physics.stocks import read_at_the_end

MAX_CELLS = 2 * 10**8
"""The most readings that are rearranged. So many take about 20 GB of temporary files."""

_LATEST_TIMES = 2**20
"""The usual step, for which the last reading holds, is that of so many of the latest times."""

_HOLD_STEPS = 3.0
"""A reading holds for so many of its usual steps, which bridges a lost scan but no outage."""

_SPREAD_STEPS = 1.5
"""A totaliser's rise may span so many usual steps: enough for jitter, but not for a lost row."""

_Floats = NDArray[np.float64]


class JoinedReadings(NamedTuple):
    """The readings of all sensors, at common times.

    If the rows are periods that start at `time`, `duration` is the length of each in seconds.
    """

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
    """Join the series into one table, and average it if the options give a period.

    If the series `are_counts`, totalisers become rates, and their resets are added to `tally`.
    """
    factor = column(plant, "sensor_count_factor") if are_counts else np.zeros(0)
    totalisers = set(np.flatnonzero(~np.isnan(factor)).tolist())
    counted = {owner for timed in series for owner in timed.owners} & totalisers
    dated, width = series[0].time.dtype.kind == "M", plant.sizes["sensor"]
    if not dated and (options.period or counted):
        cause = "averaging and totalisers need dates, and the rows have none"
        raise series[0].table.refusal(cause, f"{give('time_column')} {give('date_format')}")
    notes = stray_times(series, zone, options.period) if dated else []
    if not (options.period or counted) and (ordered := _in_sequence(series)):
        joined = _stacked(ordered, width)
    else:
        _require_room(sum(timed.values.size for timed in series), "readings", "Split the campaign.")
        merger = _Merger(series, plant, options, zone, tally, counted)
        joined = merger.averaged() if options.period else merger.aligned()
    if dated and not options.period and all(timed.duration is not None for timed in series):
        # Rows that were periods in their files keep their lengths.
        duration = np.full(joined.time.size, np.inf)
        for timed in series:
            np.fmin.at(
                duration, np.searchsorted(joined.time, timed.time), np.asarray(timed.duration)
            )
        joined = joined._replace(duration=duration)
    return joined._replace(notes=notes + joined.notes)


def _require_room(cells: int, what: str, fix: str) -> None:
    if cells > MAX_CELLS:
        cause = f"rearranging {cells:,} {what} is past the limit of {MAX_CELLS:,}"
        raise InputError(Problem(cause, fix))


def _in_sequence(series: Sequence[TimedReadings]) -> Sequence[TimedReadings] | None:
    """Put the series in order of time, or return None if stacking them would not be enough."""
    if any(timed.owner_of_row is not None for timed in series):
        return None
    if not series[0].clock or (len(series) == 1 and series[0].time.dtype.kind != "M"):
        return series
    ordered = sorted(series, key=lambda timed: timed.time[0])
    rising = all(np.all(timed.time[1:] > timed.time[:-1]) for timed in series)
    apart = all(earlier.time[-1] < later.time[0] for earlier, later in pairwise(ordered))
    return ordered if rising and apart else None


def _stacked(series: Sequence[TimedReadings], width: int) -> JoinedReadings:
    """Stack series that follow each other in time, without reading their values."""
    parts = []
    for timed in series:
        values = (
            timed.values
            if isinstance(timed.values, da.Array)
            else da.from_array(timed.values, -1, name=False)
        )
        chunks = (values.chunks[0], (width,))
        parts.append(
            values.map_blocks(_spread, timed.owners, width, chunks=chunks, meta=np.empty((0, 0)))
        )
    reading = da.concatenate(parts)
    rows = rows_per_block(width)
    # Rechunking costs a copy, so blocks of roughly the right height are left as they are.
    if not rows / 4 <= np.median(reading.chunks[0]) <= max(reading.chunks[0]) <= 2 * rows:
        reading = reading.rechunk((rows, -1))
    time = np.concatenate([timed.time for timed in series])
    return JoinedReadings(time if series[0].clock else np.arange(time.size), reading, [])


def _spread(block: _Floats, owners: Sequence[int], width: int) -> _Floats:
    """Give a block a column for every sensor, with NaN for all that is missing or unusable."""
    if (unusable := np.isinf(block)).any():
        block = np.where(unusable, np.nan, block)
    if list(owners) == list(range(width)):
        return block
    # It is filled sensor by sensor and then transposed, so that each write is contiguous.
    wide = np.full((width, len(block)), np.nan)
    wide[list(owners)] = block.T
    return wide.T


class _Merger:
    """Brings series onto common times, sensor by sensor."""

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
        self._sources, self._merged = runs_by_sensor(series), 0

    def aligned(self) -> JoinedReadings:
        """Give a row to every time that occurs. A totaliser gets its rate since the row before."""
        time, fix = self._series[0].time[:0], f"Average them: {give('period')}"
        for timed in self._series:
            time = averaging.distinct_times(np.concatenate([time, timed.time]))
            _require_room(time.size * self._plant.sizes["sensor"], "cells", fix)
        table, taken = SensorColumns(time.size, self._plant.sizes["sensor"]), 0
        for owner in self._sources:
            stamps, value = self._readings(owner)
            taken, filled = taken + stamps.size, np.full(time.size, np.nan)
            if owner in self._counted:
                filled[1:] = self._rates(owner, stamps, value, time.astype(np.int64), 0)
            else:
                filled[np.searchsorted(time, stamps)] = np.where(np.isinf(value), np.nan, value)
            table.fill(owner, filled)
        notes = self._notes()
        if any(
            timed.owner_of_row is None and np.any(timed.time[1:] < timed.time[:-1])
            for timed in self._series
        ):
            notes.append("The rows were not in order of time, and have been sorted.")
        if 2 * taken < time.size * len(self._sources) and len(self._sources) > 1:
            notes.append(
                "The sensors are read at different times, so most rows are mostly gaps. To average "
                f"them: {give('period')}"
            )
        return JoinedReadings(time, table.table(time.size), notes)

    def averaged(self) -> JoinedReadings:
        """Give a row to every period, with the time-weighted mean of each sensor."""
        period = averaging.nanoseconds(self._options.period or "")
        times, firsts = np.zeros(0, np.int64), []
        for timed in self._series:
            times = averaging.distinct_times(np.r_[times, timed.time.astype(np.int64)])
            firsts.append(int(times[0]))
            times = times[-_LATEST_TIMES:]
        first, last = min(firsts), int(times[-1])
        fix = "Choose a longer period."
        _require_room((last - first) // period * self._plant.sizes["sensor"], "means", fix)
        edges = averaging.period_edges(first, last, period, self._zone)
        table, ends_empty = (
            SensorColumns(edges.size - 1, self._plant.sizes["sensor"]),
            edges.size > 2,
        )
        end = last + (averaging.usual_step(times) or period)
        # A tank's balance needs the level at the end of the period, and not its mean.
        stocks = read_at_the_end(self._plant)[positions(self._plant, "sensor_variable")]
        are_periods = all(timed.duration is not None for timed in self._series)
        for owner in self._sources:
            stamps, value = self._readings(owner, bool(stocks[owner]) or owner in self._counted)
            if owner in self._counted:
                filled = self._rates(owner, stamps, value, edges, period)
            else:
                time = stamps.astype(np.int64)
                segments = self._segments(
                    time, value, end, period, bool(stocks[owner]), are_periods
                )
                filled = (averaging.closing_values if stocks[owner] else averaging.means)(
                    segments, edges
                )
            table.fill(owner, filled)
            # The readings often end just inside a last period, which would be a row of gaps.
            ends_empty &= bool(stocks[owner] or np.isnan(filled[-1]))
        rows = edges.size - 1 - ends_empty
        notes = [
            f"Each row is the mean, weighted by time, over the {self._options.period} that start "
            "at its time."
        ]
        duration = np.diff(edges)[:rows] / averaging.SECOND
        return JoinedReadings(
            edges[:rows].astype("M8[ns]"), table.table(rows), notes + self._notes(), duration
        )

    def _segments(
        self,
        time: NDArray[np.int64],
        value: _Floats,
        end: int,
        period: int,
        is_stock: bool,
        are_periods: bool,
    ) -> averaging.LineSegments:
        """Fill the time between a sensor's readings, by the rule that is given or that is usual."""
        longest = self._longest or max(period, int(_HOLD_STEPS * averaging.usual_step(time)))
        # With tanks, a regular reading is the mean since the row before, as it is unaveraged.
        looks_back = self._plant.sizes["tank"] and averaging.is_regular(time)
        rule = self._options.interpolation or ("back" if looks_back and not are_periods else "hold")
        if rule == "back" and not is_stock:
            return averaging.backward_segments(time, value, longest)
        return averaging.forward_segments(time, value, end, longest, rule == "linear")

    def _notes(self) -> list[str]:
        if not self._merged:
            return []
        return [f"{self._merged:,} readings repeat an earlier time, and count once."]

    def _readings(self, owner: int, at_end: bool = False) -> tuple[NDArray[Any], _Floats]:
        """Return a sensor's readings in order of time, one for each time, unusable ones too.

        A level or a count that is given for a period was read `at_end` of it.
        """
        sources = [run.get() for _, run in self._sources[owner]]
        time = np.concatenate([source.times(at_end) for source in sources])
        value = np.concatenate([source.values for source in sources])
        order = np.flatnonzero(~np.isnan(value))
        order = order[np.argsort(time[order], kind="stable")]
        time, value = time[order], value[order]
        if not (repeats := time[1:] == time[:-1]).any():
            return time, value
        self._merged += int(repeats.sum())
        # Readings of one time form a group, which is unusable only if all of them are.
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
        """Word the error for two readings at one time. `place` counts through all the sources."""
        for series, shelved in self._sources[owner]:
            rows, _, _, readings = shelved.get()
            if place < readings.size:
                row = int(np.arange(series.time.size)[rows][place])
                break
            place -= readings.size
        name = texts(self._plant["sensor"])[owner]
        when = describe_time(series.time[row], self._zone)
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
        """Return a totaliser's mean rate in each period, and tally what had to be set aside."""

        def stated(name: str) -> float:
            return float(column(self._plant, f"sensor_{name}")[owner])

        time = time.astype(np.int64)
        longest = self._longest or max(period, int(_SPREAD_STEPS * averaging.usual_step(time)))
        segments, resets = averaging.rate_segments(time, count, stated("rollover"), longest, edges)
        rate = averaging.means(segments, edges) * stated("count_factor")
        # The range applies to the rate, so it could not be checked when the counts were read.
        outside = (rate < stated("range_min")) | (rate > stated("range_max"))
        for cause, number in (("count reset", resets.size), (OUT_OF_RANGE, int(outside.sum()))):
            if number:
                self._tally.causes[owner, cause] += number
        return np.where(outside, np.nan, rate)
