"""Time-weighted means over periods.

A sensor's readings are first drawn as line segments in time, which are then integrated over each
period. All times are whole nanoseconds since 1970, in UTC.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

LEAST_COVER = 0.5
"""A period has a mean if at least this share of it is known."""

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


def distinct_times(time: NDArray[Any]) -> NDArray[Any]:
    """The different times, in order. A stable sort is quick on runs that are in order already."""
    whole = time.view(np.int64) if time.dtype.kind == "M" else time
    time = np.sort(whole, kind="stable").view(time.dtype)
    return np.asarray(time[np.r_[True, time[1:] != time[:-1]][: time.size]])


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


def backward_segments(time: _Times, value: _Floats, first: _Times, longest: int) -> LineSegments:
    """Take each reading as the mean since the one before, but for no more than `longest`.

    `first` holds the start of the first reading.
    """
    start = np.maximum(np.r_[first, time[:-1]], time - longest)
    known = np.isfinite(value) & (start < time)
    return LineSegments(start[known], time[known], value[known], value[known])


def means(segments: LineSegments, edges: _Times, longest_gap: float = np.inf) -> _Floats:
    """Return the time-weighted mean of the segments over each period between `edges`.

    It is NaN if more than half of the period, or more than `longest_gap`, is unknown.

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
    least = np.maximum(LEAST_COVER, 1 - longest_gap / np.diff(edges))
    return np.where(cover >= least - 1e-9, total / np.maximum(cover, 1e-9), np.nan)


def closing_values(segments: LineSegments, ends: _Times) -> _Floats:
    """Return the value of the segments at the end of each period, as a tank's level needs."""
    result = np.full(ends.size, np.nan)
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
