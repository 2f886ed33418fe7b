"""Bringing sensors of any kind and any rate into one set of rows, a sensor at a time."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from meterwise.datasets.campaigns import averaging
from meterwise.datasets.campaigns.counts import rises
from meterwise.datasets.campaigns.measurements import (
    Column,
    Measurements,
    at_ends,
    composites,
    grab_samples,
    in_rows,
)
from meterwise.datasets.campaigns.rows import Rows, rows_of_periods, rows_of_sensors
from meterwise.datasets.campaigns.sensor_series import Pace, SensorSeries, SeriesReader
from meterwise.datasets.tables.screening import OUT_OF_RANGE, Tally
from meterwise.schemas.dataset import column, texts
from meterwise.schemas.files.job import ReadingOptions
from meterwise.schemas.models.plant import positions
from meterwise.stages.physics.clock import (
    HOUR,
    JITTER,
    SECOND,
    Spans,
    Times,
    period_length,
    usual_step,
)
from meterwise.stages.physics.covers import SHARED_SAMPLING, snapshot_variance
from meterwise.stages.physics.stocks import read_at_the_end
from meterwise.stages.physics.uncertainty import ReadingSd

_HOLD_STEPS = 3
"""A reading holds for so many of its usual steps, which bridges a lost scan but no outage."""

_Floats = NDArray[np.float64]

_SAMPLES = ("composite", "grab")


class Habit(NamedTuple):
    """What a sensor's column takes from all its readings, and the times of its first and its last.

    Some of the files give the same column as all, wherever they show the same habit. `step` is the
    usual time between readings, or 0 if it makes no difference.
    """

    step: int
    is_regular: bool
    is_slow: bool
    first: int
    last: int


class Merger:
    """Chooses the rows, and gives each sensor's column in them.

    Attributes
    ----------
    covers
        What each sensor's readings cover. Snapshots that are rarer than the rows are grab samples,
        and those that are averaged become means.
    paces
        How the readings of each sensor that is in the files follow each other.
    habits
        Those of the sensors whose columns have been taken.
    slow
        The sensors that do not set the rows, mostly because their readings are rarer.
    """

    def __init__(
        self,
        reader: SeriesReader,
        plant: xr.Dataset,
        covers: NDArray[Any],
        options: ReadingOptions,
        zone: str | None,
    ) -> None:
        self._reader = reader
        self._plant = plant
        self._options = options
        self._causes: dict[tuple[int, str], int] = {}
        self._longest = period_length(options.max_gap) if options.max_gap else 0
        self._is_of_a_tank = read_at_the_end(plant)[positions(plant, "sensor_variable")]
        self.covers = covers.copy()
        self.habits: dict[int, Habit] = {}
        self._snapshot_meters = int((covers[reader.sensors] == "snapshot").sum())
        self.paces = {sensor: reader.rows(sensor)[2] for sensor in reader.sensors}
        setters = {s: pace for s, pace in self.paces.items() if covers[s] not in _SAMPLES}
        if options.period:
            self._step = period_length(options.period)
            self.slow = {s for s, pace in setters.items() if pace.step > JITTER * self._step}
        else:
            self._step = min((pace.step for pace in setters.values() if pace.step), default=0)
            self.slow = self._followers(setters)
        for sensor in self.slow:
            if covers[sensor] == "snapshot":
                self.covers[sensor] = "grab"
        if options.period:
            self.rows = self._periods(setters or self.paces, zone)
        else:
            fast = [sensor for sensor in setters if sensor not in self.slow]
            self.rows = self._common_rows(fast, zone)

    def column(self, sensor: int) -> Column:
        """A sensor's readings in the rows."""
        series = self._reader.read(sensor)
        cover = self.covers[sensor]
        rows = self.rows.spans
        if series.time.size:
            self.habits[sensor] = self._habit(sensor, series)
        if cover == "level":
            return self._levels(series)
        if not self._has_spans(sensor):
            return self._averaged(sensor, series) if self._options.period else self._placed(series)
        if cover == "amount" and not self._options.period and self.rows.are_those_of(series):
            return self._amounts_in_place(sensor, series)
        measured = self._measurements(sensor, series)
        if cover in ("count", "amount"):
            # A sum with a part missing is no sum, unless the part is short.
            rates = in_rows(measured, rows, self._longest or HOUR)
            is_amount = cover == "amount" and np.isnan(self._stated(sensor, "amount_factor"))
            return rates.times(rows.length / SECOND) if is_amount else rates
        is_instant = not rows.length.any()  # a campaign of one row
        if cover == "composite" and is_instant:
            return self._placed(series)
        if cover == "composite":
            return in_rows(measured, rows, weight=self._flow_during(sensor, measured.spans))
        if cover == "grab" and (self._is_of_a_tank[sensor] or is_instant):
            return at_ends(measured, rows)
        shared = in_rows(measured, rows)
        return shared._replace(split_sd=None) if cover == "grab" else shared

    def tally(self, tally: Tally) -> None:
        """Add the counts and the rates that were set aside."""
        tally.causes.update(self._causes)

    def _habit(self, sensor: int, series: SensorSeries) -> Habit:
        step = max(series.pace.step, usual_step(series.time))
        is_bridged = self._options.period and not self._has_spans(sensor)
        if is_bridged and (self._longest or _HOLD_STEPS * step <= self._step):
            step = 0
        first, last = series.time[[0, -1]].tolist()
        return Habit(step, series.pace.is_regular, sensor in self.slow, first, last)

    def _followers(self, paces: dict[int, Pace]) -> set[int]:
        """The sensors that are fitted into the rows of others, and add no times of their own."""
        is_instant = {sensor: self.covers[sensor] in ("level", "count") for sensor in paces}
        scanned = [pace.step for pace in paces.values() if pace.is_regular]
        of_means = [p.step for s, p in paces.items() if p.is_regular and not is_instant[s]]
        followers = set()
        for sensor, pace in paces.items():
            if is_instant[sensor] and min(of_means, default=np.inf) <= JITTER * self._step:
                follows = True
            elif pace.is_regular or self.covers[sensor] in ("amount", "count"):
                follows = pace.step > JITTER * self._step
            else:  # among tags that are stored on change, each keeps its own times
                follows = bool(scanned) and not 0 < pace.step <= JITTER * min(scanned)
            if follows:
                followers.add(sensor)
        return followers if len(followers) < len(paces) else set()

    def _stated(self, sensor: int, name: str) -> float:
        return float(column(self._plant, f"sensor_{name}")[sensor])

    def _has_spans(self, sensor: int) -> bool:
        """Whether each reading measures a known span, and is not just a value at its time."""
        pace = self.paces[sensor]
        if self.covers[sensor] != "mean":
            return self.covers[sensor] not in ("level", "snapshot")
        if self._options.interpolation:
            return False
        if sensor in self.slow:
            return pace.is_regular
        return bool(self._options.period) and pace.has_ranges

    def _measurements(self, sensor: int, series: SensorSeries) -> Measurements:
        """A sensor's usable readings over their spans. Amounts are per second."""
        cover = self.covers[sensor]
        measured = Measurements(series.spans, series.value, series.sd)
        if cover == "count":
            measured = self._counted(sensor, series)
        elif cover == "amount":
            factor = np.nan_to_num(self._stated(sensor, "amount_factor"), nan=1.0)
            measured = measured.usable()
            measured = measured.times(factor * SECOND / measured.spans.length)
        elif cover == "composite":
            measured = composites(series, round(SECOND * self._stated(sensor, "composite")))
        elif cover == "grab":
            holds = SECOND * self._stated(sensor, "holds")
            if np.isnan(holds):
                holds = self._longest or _HOLD_STEPS * series.pace.step or self._step
            measured = grab_samples(series, round(holds))
        return measured.usable()

    def _counted(self, sensor: int, series: SensorSeries) -> Measurements:
        """A totaliser's rate between its sound counts."""
        counted = rises(series.moment, series.value, self._stated(sensor, "rollover"))
        rate = counted.amount / counted.spans.length * SECOND * self._stated(sensor, "count_factor")
        # The range applies to the rate, so it could not be checked when the counts were read.
        outside = (rate < self._stated(sensor, "range_min")) | (
            rate > self._stated(sensor, "range_max")
        )
        counted.set_aside[OUT_OF_RANGE] = int(outside.sum())
        self._causes |= {(sensor, cause): count for cause, count in (+counted.set_aside).items()}
        return Measurements(counted.spans, np.where(outside, np.nan, rate))

    def _flow_during(self, sensor: int, spans: Spans) -> _Floats | None:
        """The flow of a composite's stream during each sample, if several may share a row."""
        measures = texts(self._plant["sensor_variable"])
        stream = measures[sensor].rpartition(".")[0]
        flows = [stream, *(f"{stream}.{form}" for form in ("wet", "volume", "standard_volume"))]
        meters = [other for other in self.paces if measures[other] in flows]
        if not (self._options.period and meters and spans.start.size):
            return None
        series = self._reader.read(meters[0])
        flow = np.abs(in_rows(self._measurements(meters[0], series), spans).reading)
        if not (flow > 0).any():
            return None
        usual = np.nanmean(flow)
        # A row in which nothing flowed still gets the plain mean of its samples.
        return np.asarray(np.where(np.isnan(flow), usual, flow) + 1e-12 * usual)

    def _placed(self, series: SensorSeries) -> Column:
        """Each reading in its own row. Of several in one row, the mean."""
        rows = self.rows
        place = rows.place_of(series)
        is_usable = np.isfinite(series.value) & (place >= 0)
        place = place[is_usable]
        count = np.bincount(place, minlength=rows.parent.max() + 1)

        def by_row(values: _Floats) -> _Floats:
            mean = np.bincount(place, values[is_usable], count.size) / np.where(
                count, count, np.nan
            )
            return np.where(rows.parent >= 0, mean[rows.parent], np.nan)

        reading = by_row(series.value)
        is_repeat = (np.diff(rows.parent, prepend=-1) == 0) & ~np.isnan(reading)
        return Column(reading, None if series.sd is None else by_row(series.sd), is_repeat)

    def _amounts_in_place(self, sensor: int, series: SensorSeries) -> Column:
        """Amounts that have rows of their own. A row that was cut shares its amount by time."""
        length = self.rows.spans.length
        parent = self.rows.parent + 1
        whole = np.bincount(parent, length)[parent]
        factor = self._stated(sensor, "amount_factor")
        if np.isnan(factor):
            return self._placed(series).times(np.where(whole > 0, length / whole.clip(1), 1.0))
        return self._placed(series).times(factor * SECOND / np.where(whole > 0, whole, np.nan))

    def _levels(self, series: SensorSeries) -> Column:
        """A tank's balance needs the level at the end of each row, and not its mean."""
        ends = self.rows.spans.end

        def by_row(values: _Floats) -> _Floats:
            if self._options.period:
                read = series._replace(time=series.moment, value=values)
                if series.pace.step > JITTER * self._step:  # a rare survey closes one row only
                    read = read._replace(pace=series.pace._replace(step=0))
                segments = self._segments(read, False)
                return averaging.closing_values(segments, ends)
            _, rows, chosen = np.intersect1d(ends, series.moment, return_indices=True)
            level = np.full(ends.size, np.nan)
            level[rows] = np.where(np.isfinite(values), values, np.nan)[chosen]
            return level

        return Column(by_row(series.value), None if series.sd is None else by_row(series.sd))

    def _averaged(self, sensor: int, series: SensorSeries) -> Column:
        """The time-weighted mean of a signal that is drawn through the readings."""
        # A column of a wide table may be filled only now and then, as a laboratory's is.
        pace = series.pace
        if not pace.has_ranges:
            pace = pace._replace(step=max(pace.step, usual_step(series.time)))
        series = series._replace(pace=pace)
        rule = self._options.interpolation
        if rule is None and self.covers[sensor] == "snapshot":
            rule = "linear"
        elif rule is None and pace.stamp == "end" and (pace.is_told or pace.is_regular):
            rule = "back"
        edges = np.r_[self.rows.spans.start, self.rows.spans.end[-1]]

        def by_row(values: _Floats) -> _Floats:
            if rule == "back":
                first = series.spans.start[:1] if pace.is_told else series.time[:1]
                segments = averaging.backward_segments(series.time, values, first, self._hold(pace))
            else:
                segments = self._segments(series._replace(value=values), rule == "linear")
            return averaging.means(segments, edges)

        mean = by_row(series.value)
        sd = None if series.sd is None else by_row(series.sd)
        if self.covers[sensor] == "snapshot":
            sd = self._with_sampling(sensor, series, mean, sd, edges)
            self.covers[sensor] = "mean"
        return Column(mean, sd)

    def _with_sampling(
        self, sensor: int, series: SensorSeries, mean: _Floats, own_sd: _Floats | None, edges: Times
    ) -> _Floats:
        """The sd of a mean of snapshots, which also holds what they missed between them."""
        stated = ReadingSd(self._plant).random(mean[:, None], np.array([sensor]))[:, 0]
        sd = stated if own_sd is None else np.where(np.isnan(own_sd), stated, own_sd)
        is_read = np.isfinite(series.value)
        value = series.value[is_read, None]
        variance, _ = snapshot_variance(np.diff(value, axis=0, prepend=value[:1]), 0.0 * value)
        row = np.searchsorted(edges, series.time[is_read], "right").clip(1, mean.size) - 1
        count = np.bincount(row, minlength=mean.size).clip(1)
        sharing = min(self._snapshot_meters, SHARED_SAMPLING)
        missed = sharing * np.bincount(row, variance[:, 0], mean.size) / count**2
        return np.asarray(np.sqrt(sd**2 + missed))

    def _segments(self, series: SensorSeries, linear: bool) -> averaging.LineSegments:
        linear |= self._options.interpolation == "linear"
        # The last reading holds to the end of the rows, and a level is read at that very moment.
        end = max([self.rows.read_until, *series.time[-1:] + 1])
        return averaging.forward_segments(
            series.time, series.value, end, self._hold(series.pace), linear
        )

    def _hold(self, pace: Pace) -> int:
        return self._longest or max(self._step, _HOLD_STEPS * pace.step)

    def _periods(self, paces: dict[int, Pace], zone: str | None) -> Rows:
        """A row for each period, from the first reading's span to the last one's."""
        firsts, lasts = [], []
        for sensor, pace in paces.items():
            time, spans, _ = self._reader.rows(sensor)
            is_instant = self.covers[sensor] in ("level", "count")
            if is_instant:
                time = spans.end if pace.has_ranges else time
            opens = pace.stamp == "end" and not pace.is_told and self.covers[sensor] != "amount"
            firsts.append(int(time[0]) if is_instant or opens else pace.first)
            if is_instant:
                lasts.append(int(time[-1]))
            elif self._has_spans(sensor) or pace.is_regular or pace.stamp == "end":
                lasts.append(pace.last)
            else:  # a tag that is stored on change says nothing of the time after it
                lasts.append(int(time[-1]) + 1)
        are_sums = np.isin(self.covers[list(paces)], ("count", "amount")).any()
        finest = min(pace.step for pace in paces.values())
        extent = min(firsts), max(lasts)
        width = self.covers.size
        rows = rows_of_periods(extent, finest, bool(are_sums), self._options, zone, width)
        surveys = [sensor for sensor in self.slow if self.covers[sensor] == "level"]
        start = rows.spans.start[:1]
        if not any(start[0] in self._reader.read(sensor).moment for sensor in surveys):
            return rows
        # A rare survey at the very start closes no row, and so gets one of no length.
        spans = Spans(*(np.r_[start, ends] for ends in rows.spans))
        return rows._replace(time=np.r_[rows.time[0] - self._step, rows.time], spans=spans)

    def _common_rows(self, fast: list[int], zone: str | None) -> Rows:
        """The rows of the fastest sensors, with what the others need beyond those."""
        levels = [sensor for sensor in self.paces if self.covers[sensor] == "level"]
        reaching = [
            sensor
            for sensor in self.paces
            if self.covers[sensor] == "count"
            or (sensor in self.slow and self.covers[sensor] in ("mean", "amount"))
            or (not fast and self.covers[sensor] != "level")
        ]

        def measured_spans() -> Iterator[Spans]:
            for sensor in reaching:
                yield self._measurements(sensor, self._reader.read(sensor)).spans

        def gaugings() -> Iterator[NDArray[np.int64]]:
            for sensor in levels:
                series = self._reader.read(sensor)
                yield series.moment[np.isfinite(series.value)]

        paces = {sensor: self.paces[sensor] for sensor in (*fast, *levels)}
        rows = rows_of_sensors(self._reader, self.covers, fast, paces, zone)
        are_counts = all(self.covers[sensor] == "count" for sensor in fast)
        return rows.extended(measured_spans(), gaugings(), are_counts)
