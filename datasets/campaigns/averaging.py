"""Time-weighted means over periods, of readings and of the rates of totalisers.

A sensor's readings are first drawn as line segments in time, which are then integrated over each
period. All times are whole nanoseconds since 1970, in UTC.
"""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from meterwise.schemas.files.entry import seconds_in

LEAST_COVER = 0.5
"""A period has a mean if at least this share of it is known."""

SECOND = 10**9
_MAX_ROLLOVER_RATE = 3
"""A roll-over may imply this many times the usual high rate. A reset would imply far more."""

_REGULAR_SHARE = 0.8
"""The share of equal steps that marks a fixed scan. It is under 1 to allow for missing rows."""

_Times = NDArray[np.int64]
_Floats = NDArray[np.float64]


class LineSegments(NamedTuple):
    """A signal over time, as straight segments in order of time.

    Each runs from the value `first` at `start` to `last` at `stop`. Between segments the signal is
    unknown.
    """

    start: _Times
    stop: _Times
    first: _Floats
    last: _Floats


def nanoseconds(duration: str) -> int:
    return round(seconds_in(duration) * SECOND)


def distinct_times(time: NDArray[Any]) -> NDArray[Any]:
    """The different times, in order. A stable sort is quick on runs that are in order already."""
    whole = time.view(np.int64) if time.dtype.kind == "M" else time
    time = np.sort(whole, kind="stable").view(time.dtype)
    return np.asarray(time[np.r_[True, time[1:] != time[:-1]][: time.size]])


def usual_step(time: _Times) -> int:
    return int(np.median(np.diff(time))) if time.size > 1 else 0


def period_edges(first: int, last: int, period: int, zone: str | None) -> _Times:
    """Return the boundaries of the periods that cover the times from `first` to `last`.

    Periods count from local midnight. Those over an hour follow the local clock when it changes, so
    that a shift always starts at the same hour.
    """
    start, end = (
        pd.Timestamp(moment, tz="UTC").tz_convert(zone or "UTC") for moment in (first, last)
    )
    midnight, step = start.tz_localize(None).normalize(), pd.Timedelta(period)
    # Short periods stay evenly spaced in UTC, so a repeated hour gives rows of its own.
    if period <= 3600 * SECOND:
        origin = first - (start.tz_localize(None) - midnight).value % period
        return origin + period * np.arange((last - origin) // period + 2)
    origin = (midnight + (start.tz_localize(None) - midnight) // step * step).value
    local = pd.DatetimeIndex(np.arange(origin, end.tz_localize(None).value + period + 1, period))
    summer = np.ones(local.size, np.bool_)
    edges = local.tz_localize(zone or "UTC", ambiguous=summer, nonexistent="shift_forward")
    return np.unique(edges.tz_convert(None).as_unit("ns").to_numpy().astype(np.int64))


def forward_segments(
    time: _Times, value: _Floats, end: int, longest: int, linear: bool
) -> LineSegments:
    """Carry each reading forward until the next, but for no more than `longest`.

    With `linear`, a reading is joined to the next by a straight line, if that is near enough. The
    last reading holds until `end`.
    """
    following, later = np.append(time[1:], end), np.append(value[1:], np.nan)
    joined = linear & np.isfinite(later) & (following - time <= longest)
    stop, known = np.minimum(following, time + longest), np.isfinite(value)
    return LineSegments(
        time[known], stop[known], value[known], np.where(joined, later, value)[known]
    )


def is_regular(time: _Times) -> bool:
    """Tell whether a sensor was scanned at a fixed step, as opposed to stored on change."""
    return time.size > 2 and bool(np.mean(np.diff(time) == usual_step(time)) >= _REGULAR_SHARE)


def backward_segments(time: _Times, value: _Floats, longest: int) -> LineSegments:
    """Take each reading as the mean since the one before, but for no more than `longest`."""
    start, known = np.maximum(np.r_[time[:1], time[:-1]], time - longest), np.isfinite(value)
    known &= start < time
    return LineSegments(start[known], time[known], value[known], value[known])


def rate_segments(
    time: _Times, count: _Floats, rollover: float, longest: int, edges: _Times
) -> tuple[LineSegments, _Times]:
    """Turn a totaliser's counts into its rise per second, and find the times of its resets.

    The rate is unknown across a reset. A fall of over half of `rollover` is a roll-over, unless
    that would mean a rate far above the usual. A rise is spread over several periods only if it
    took no more than `longest`.
    """
    time, count = time[np.isfinite(count)], count[np.isfinite(count)]
    rise, took = np.diff(count), np.diff(time)
    falls, rising = np.flatnonzero(rise < 0), np.flatnonzero(rise > 0)
    # A high quantile stands for the fastest rate, because the maximum may be a glitch.
    fastest = np.quantile((rise / took)[rising], 0.95, method="lower") if rising.size else np.inf
    wrapped = rise[falls] + rollover
    rolls = (
        (rise[falls] < -rollover / 2)
        & (wrapped >= 0)
        & (wrapped <= _MAX_ROLLOVER_RATE * fastest * took[falls])
    )
    rise[falls] = np.where(rolls, wrapped, np.nan)
    # A count that comes straight back to where it was had dropped out, and did not start anew.
    for at, back in enumerate(np.searchsorted(rising, falls).tolist()):
        if back < rising.size and count[rising[back] + 1] >= count[falls[at]]:
            rise[falls[at] : rising[back] + 1], rolls[at] = np.nan, False
    resets = falls[~rolls]
    # A rise within one period belongs to it however long it took, as nothing need be spread.
    inside = np.searchsorted(edges, time[1:], "left") == np.searchsorted(edges, time[:-1], "right")
    known = ~np.isnan(rise) & (inside | (took <= longest))
    rate = (rise / took * SECOND)[known]
    return LineSegments(time[:-1][known], time[1:][known], rate, rate), time[resets + 1]


def means(segments: LineSegments, edges: _Times) -> _Floats:
    """Return the time-weighted mean of the segments over each period between `edges`.

    Each period is summed separately. Differences of one running integral would let a wild value
    spoil the precision of all later periods.
    """
    count = edges.size - 1
    if not segments.start.size:
        return np.full(count, np.nan)
    # Each slice between cuts lies in one segment and one period, so its mean is its mid-point.
    cuts = distinct_times(np.concatenate([segments.start, segments.stop, edges]))
    start, stop = cuts[:-1], cuts[1:]
    segment = np.searchsorted(segments.start, start, "right") - 1
    period = np.searchsorted(edges, start, "right") - 1
    known = (segment >= 0) & (start < segments.stop[segment]) & (period >= 0) & (period < count)
    start, length, segment, period = (
        start[known],
        (stop - start)[known],
        segment[known],
        period[known],
    )
    along = (start - segments.start[segment] + length / 2) / (segments.stop - segments.start)[
        segment
    ]
    share = length / np.diff(edges)[period]
    height = segments.first[segment] + along * (segments.last - segments.first)[segment]
    total = np.bincount(period, height * share, count)
    cover = np.bincount(period, share, count)
    # The allowance keeps a period that is exactly half known from failing by rounding.
    return np.where(cover >= LEAST_COVER - 1e-9, total / np.maximum(cover, 1e-9), np.nan)


def closing_values(segments: LineSegments, edges: _Times) -> _Floats:
    """Return the value of the segments at the end of each period, as a tank's level needs."""
    result, ends = np.full(edges.size - 1, np.nan), edges[1:]
    if segments.start.size:
        segment = np.searchsorted(segments.start, ends, "right") - 1
        known = (segment >= 0) & (ends < segments.stop[segment])
        along = (ends - segments.start[segment]) / np.maximum(1, segments.stop - segments.start)[
            segment
        ]
        result[known] = (
            segments.first[segment] + along * (segments.last - segments.first)[segment]
        )[known]
    return result
