"""One sensor's readings from all the files, in order of time and each with its span."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from meterwise.datasets.campaigns.averaging import distinct_times
from meterwise.datasets.campaigns.by_sensor import runs_by_sensor
from meterwise.datasets.tables.cells import UNUSABLE, CellError, give
from meterwise.datasets.tables.series import TimedReadings
from meterwise.schemas.dataset import texts
from meterwise.schemas.errors import InputError
from meterwise.schemas.files.job import ReadingOptions
from meterwise.schemas.models.campaign import describe_time
from meterwise.stages.physics import clock
from meterwise.stages.physics.clock import Spans, Stamp, Times

_Floats = NDArray[np.float64]


class Pace(NamedTuple):
    """How a sensor's rows follow each other, and the time that they cover in all.

    `is_headed` says that the files tell the `stamp`, `is_told` that they or an option do, and
    `has_ranges` that they give both ends of each row. A sensor is alone if its tables hold no
    means, amounts or snapshots.
    """

    step: int
    is_regular: bool
    stamp: Stamp
    is_headed: bool
    is_told: bool
    has_ranges: bool
    is_alone: bool
    first: int
    last: int


class SensorSeries(NamedTuple):
    """A sensor's readings, unusable ones too, with the spans of their rows and any sd."""

    time: Times
    value: _Floats
    spans: Spans
    sd: _Floats | None
    pace: Pace

    @property
    def moment(self) -> Times:
        """When a level or a count was read. One that is given for a range was read at its end."""
        return self.spans.end if self.pace.has_ranges else self.time


class SeriesReader:
    """Gathers the readings of one sensor at a time, so that only those are in memory.

    The owner of a sensor's column of sd is the sensor's position plus the number of sensors.
    """

    def __init__(
        self,
        series: Sequence[TimedReadings],
        plant: xr.Dataset,
        covers: NDArray[Any],
        options: ReadingOptions,
        zone: str | None,
    ) -> None:
        self._names = texts(plant["sensor"])
        self._covers = covers
        self._duplicates = options.duplicates
        self._zone = zone
        self._sources = runs_by_sensor(series)
        self._repeats: dict[int, int] = {}
        self.sensors = [owner for owner in self._sources if owner < covers.size]

    def notes(self) -> list[str]:
        """Say how many of the readings so far were there twice."""
        count = sum(self._repeats.get(sensor, 0) for sensor in self.sensors)
        return [f"{count:,} readings repeat an earlier time, and count once."] if count else []

    def rows(self, sensor: int) -> tuple[Times, Spans, Pace]:
        """The times of the rows that a sensor has in its tables, with or without a reading."""
        tables = [timed for timed, _ in self._sources[sensor]]
        if len({timed.stamp for timed in tables if timed.spans is None}) > 1:
            cause = f"the times of {self._names[sensor]} start its rows in one file, and end others"
            raise tables[-1].table.refusal(cause, "Export them all alike.")
        runs = [run.get() for _, run in self._sources[sensor]]
        time = distinct_times(clock.as_times(np.concatenate([run.time for run in runs])))
        stamp = next((timed for timed in tables if timed.spans is None), tables[0]).stamp
        spans = clock.implied_spans(time, stamp, self._covers[sensor] == "amount", self._zone)
        spans = Spans(spans.start.copy(), spans.end.copy())
        for run in runs:
            if run.spans is not None:
                places = np.searchsorted(time, clock.as_times(run.time))
                spans.start[places] = run.spans.start
                spans.end[places] = run.spans.end
        spans = spans.without_overlaps()
        has_ranges = all(run.spans is not None for run in runs)
        owners = [owner for timed in tables for owner in timed.owners if owner < self._covers.size]
        pace = Pace(
            int(np.median(spans.length)) if has_ranges else clock.usual_step(time),
            has_ranges or clock.is_regular(time) or clock.months_apart(time, self._zone) > 0,
            stamp,
            all(timed.is_headed for timed in tables),
            all(timed.is_told for timed in tables),
            has_ranges,
            not np.isin(self._covers[owners], ("mean", "amount", "snapshot")).any(),
            int(spans.start[0]),
            int(spans.end[-1]),
        )
        return time, spans, pace

    def read(self, sensor: int) -> SensorSeries:
        """A sensor's readings, which must have dates."""
        rows, spans, pace = self.rows(sensor)
        stamps, value, sd = self.values(sensor)
        time = clock.as_times(stamps)
        if time.size < rows.size:
            spans = spans.at(np.searchsorted(rows, time))
        return SensorSeries(time, value, spans, sd, pace)

    def values(self, sensor: int) -> tuple[NDArray[Any], _Floats, _Floats | None]:
        """A sensor's times, its readings and any sd of theirs."""
        time, value = self._readings(sensor)
        if sensor + self._covers.size not in self._sources:
            return time, value, None
        stated_at, stated = self._readings(sensor + self._covers.size)
        _, places, chosen = np.intersect1d(time, stated_at, return_indices=True)
        sd = np.full(time.size, np.nan)
        sd[places] = np.where(np.isfinite(stated), stated, np.nan)[chosen]
        return time, value, sd

    def _readings(self, owner: int) -> tuple[NDArray[Any], _Floats]:
        """An owner's readings in order of time, one for each time, unusable ones too."""
        runs = [run.get() for _, run in self._sources[owner]]
        time = np.concatenate([run.time for run in runs])
        value = np.concatenate([run.values for run in runs])
        order = np.flatnonzero(~np.isnan(value))
        order = order[np.argsort(time[order], kind="stable")]
        time = time[order]
        value = value[order]
        repeats = time[1:] == time[:-1]
        if not repeats.any():
            return time, value
        self._repeats[owner] = int(repeats.sum())
        # Readings of one time form a group, which is unusable only if all of them are.
        starts = np.flatnonzero(np.r_[True, ~repeats])
        usable = np.isfinite(value)
        group = np.cumsum(np.r_[False, ~repeats])[usable]
        kept = value[usable]
        clashes = np.flatnonzero((group[1:] == group[:-1]) & (kept[1:] != kept[:-1]))
        if clashes.size and self._duplicates is None:
            clash = clashes[0]
            raise self._clash(owner, int(order[usable][clash + 1]), kept[clash : clash + 2])
        result = np.full(starts.size, UNUSABLE)
        present, first, counts = np.unique(group, return_index=True, return_counts=True)
        if self._duplicates == "mean" and kept.size:
            result[present] = np.add.reduceat(kept, first) / counts
        else:
            result[present] = kept[first + counts - 1 if self._duplicates == "last" else first]
        return time[starts], result

    def _clash(self, owner: int, place: int, values: _Floats) -> InputError:
        """Word the error for two readings at one time. `place` counts through all the sources."""
        for series, shelved in self._sources[owner]:
            run = shelved.get()
            if place < run.values.size:
                row = int(np.arange(series.time.size)[run.rows][place])
                break
            place -= run.values.size
        name = self._names[owner % self._covers.size]
        if owner >= self._covers.size:
            name = f"the sd of {name}"
        when = describe_time(series.time[row], self._zone)
        cause = f"{name} reads both {values[0]:.10g} and {values[1]:.10g} at {when}"
        fix = give("duplicates", "first", "last", "mean")
        if series.time.dtype.kind == "M" and np.all(series.time == series.time.astype("M8[D]")):
            fix = f"If the hour stands apart, write it there as 14:00. If not: {fix}"
        elif self._zone is None and series.time.dtype.kind == "M":
            fix = f"If the clocks went back then: {give('timezone')} If not: {fix}"
        return series.located(CellError(row, cause, fix))
