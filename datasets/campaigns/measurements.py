"""Readings as measurements over spans of time, and how those are shared among rows."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from meterwise.datasets.campaigns import averaging
from meterwise.datasets.campaigns.averaging import LineSegments
from meterwise.datasets.campaigns.sensor_series import SensorSeries
from meterwise.stages.physics.clock import JITTER, Spans, Times

_Floats = NDArray[np.float64]


class Measurements(NamedTuple):
    """Mean values over spans that are in order and do not overlap, with any sd of their own."""

    spans: Spans
    value: _Floats
    sd: _Floats | None = None

    def usable(self) -> "Measurements":
        """Those that have a value, and cover some time."""
        kept = np.isfinite(self.value) & (self.spans.length > 0)
        sd = None if self.sd is None else self.sd[kept]
        return Measurements(self.spans.at(kept), self.value[kept], sd)

    def times(self, factor: _Floats | float) -> "Measurements":
        """The same in another unit."""
        sd = None if self.sd is None else self.sd * factor
        return Measurements(self.spans, self.value * factor, sd)

    def segments(self, value: _Floats | None = None) -> LineSegments:
        """The values, or some other number for each, as a signal over time."""
        value = self.value if value is None else value
        return LineSegments(*self.spans, value, value)


class Column(NamedTuple):
    """A sensor's part of the campaign's variables of these names. None is a table of nothing."""

    reading: _Floats
    reading_sd: _Floats | None = None
    is_repeat: NDArray[np.bool_] | None = None
    split_sd: _Floats | None = None

    def times(self, factor: _Floats | float) -> "Column":
        """The same in another unit."""
        return self._replace(
            reading=self.reading * factor,
            reading_sd=None if self.reading_sd is None else self.reading_sd * factor,
            split_sd=None if self.split_sd is None else self.split_sd * factor,
        )


def composites(series: SensorSeries, length: int) -> Measurements:
    """Each sample covers the rows that repeat it, or else the `length` that ends at its time."""
    time, value, spans, sd, pace = series
    step = np.diff(time)
    is_close = step.size > 0 and np.median(step) * JITTER < length
    # In a sheet of shifts, a shift's assay stands in the same row as its flows.
    has_a_row = not pace.is_alone and pace.step * JITTER >= length >= pace.step / JITTER
    if not (pace.has_ranges or is_close or has_a_row):
        if pace.is_headed and pace.stamp == "start":
            return Measurements(_until_next(time, length), value, sd)
        start = np.maximum(time - length, np.r_[time[:1] - length, time[:-1]])
        # A change of the clocks makes a shift an hour longer, and leaves no time unsampled.
        meets = np.r_[False, step <= length * 9 // 8][: time.size]
        return Measurements(Spans(np.where(meets, np.roll(time, 1), start), time), value, sd)
    # Two samples in a row may give the same result, so a run of equal values is cut by its length.
    is_new = np.diff(value, prepend=np.nan) != 0
    run_start = spans.start[np.flatnonzero(is_new)][np.cumsum(is_new) - 1]
    run_end = spans.end[np.r_[is_new[1:], True][: time.size]][np.cumsum(is_new) - 1]
    samples = np.maximum(np.round((run_end - run_start) / length), 1)
    part = np.floor((spans.start - run_start) / np.maximum(run_end - run_start, 1) * samples)
    is_new |= np.diff(part, prepend=0) != 0
    is_new[1:] |= spans.start[1:] - spans.end[:-1] >= length / 2
    is_last = np.r_[is_new[1:], True][: time.size]
    whole = Spans(spans.start[is_new], spans.end[is_last])
    return Measurements(whole, value[is_new], None if sd is None else sd[is_new])


def grab_samples(series: SensorSeries, holds: int) -> Measurements:
    """Each sample stands for the time until the next, but for no longer than it `holds`."""
    time, value, spans, sd, pace = series
    time = spans.start if pace.has_ranges else time
    # A historian repeats a laboratory's result in every row until the next one comes.
    is_repeat = np.diff(value, prepend=np.nan) == 0
    if is_repeat.size and is_repeat.mean() > 0.5:
        time = time[~is_repeat]
        value = value[~is_repeat]
        sd = None if sd is None else sd[~is_repeat]
    return Measurements(_until_next(time, holds), value, sd)


def _until_next(time: Times, longest: int) -> Spans:
    return Spans(time, np.minimum(time + longest, np.r_[time[1:], time[-1:] + longest]))


def in_rows(
    measured: Measurements, rows: Spans, longest_gap: float = np.inf, weight: _Floats | None = None
) -> Column:
    """Each row's mean of the measurements, weighted by time and by any `weight`.

    It is a gap if more than half of the row, or more than `longest_gap`, is unknown.
    """
    if not (measured.value.size and rows.length.any()):
        return Column(np.full(rows.start.size, np.nan))
    edges = averaging.distinct_times(np.concatenate(rows))
    place = np.searchsorted(edges, rows.start).clip(max=edges.size - 2)

    def by_row(value: _Floats) -> _Floats:
        mean = averaging.means(measured.segments(value), edges, longest_gap)[place]
        return np.where(rows.length > 0, mean, np.nan)

    if weight is None:
        reading = by_row(measured.value)
    else:
        reading = by_row(measured.value * weight) / by_row(weight)
    holder = measured.spans.holder(rows.start + rows.length // 2)
    is_repeat = (np.diff(holder, prepend=-1) == 0) & (holder >= 0) & ~np.isnan(reading)
    sd = None if measured.sd is None else by_row(measured.sd)
    return Column(reading, sd, is_repeat, _split_sd(measured, rows))


def at_ends(measured: Measurements, rows: Spans) -> Column:
    """The measurement that stands at the end of each row, which is where a tank is gauged."""
    if not measured.value.size:
        return Column(np.full(rows.start.size, np.nan))
    holder = measured.spans.holder(rows.end)
    reading = np.where(holder >= 0, measured.value[holder], np.nan)
    sd = None if measured.sd is None else np.where(holder >= 0, measured.sd[holder], np.nan)
    return Column(reading, sd, (np.diff(holder, prepend=-1) == 0) & (holder >= 0))


def _split_sd(measured: Measurements, rows: Spans) -> _Floats | None:
    """Where a row's end cuts a measurement, how much may be booked too early, over its length.

    If values scatter independently with the sd s over spans of the length T, the part of a span up
    to the share f has the sd s T sqrt(f (1 - f)), given the whole. A value that moves more slowly
    gives as little as half of that.
    """
    holder = measured.spans.holder(rows.end)
    cut = np.flatnonzero((holder >= 0) & (rows.length > 0))
    cut = cut[measured.spans.start[holder[cut]] < rows.end[cut]]
    if not cut.size:
        return None
    spans = measured.spans.at(holder[cut])
    share = (rows.end[cut] - spans.start) / spans.length
    usual = np.median(measured.spans.length)
    octaves, which = np.unique(np.log2(spans.length / usual).round(), return_inverse=True)
    scatter = np.array([_scatter(measured, usual, octave) for octave in octaves.tolist()])[which]
    sd = np.zeros(rows.start.size)
    sd[cut] = scatter * np.sqrt(share * (1 - share)) * spans.length / rows.length[cut]
    return sd


def _scatter(measured: Measurements, usual: float, octave: float) -> float:
    """The s of `_split_sd`, for spans that are 2 to the power `octave` times the `usual` one."""
    value = measured.value
    if octave > 0:
        length = int(usual * 2**octave)
        edges = np.arange(measured.spans.start[0], measured.spans.end[-1] + length, length)
        value = averaging.means(measured.segments(), edges)
    changes = np.diff(value)
    changes = changes[~np.isnan(changes)]
    if changes.size >= 2:
        # Few changes show their size poorly, which widens the interval as Student's t does.
        return float(np.sqrt(np.mean(changes**2) / 2) * (1 + 1 / changes.size))
    if measured.value.size > 2:
        return float(measured.value.std(ddof=1))
    return float(np.abs(measured.value).max() / np.sqrt(3))  # anything from none to twice as much
