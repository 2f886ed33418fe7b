"""Means over periods, weighted by time, of readings and of totalisers' rates."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from meterwise.schemas.files.entry import seconds_in

LEAST_COVER = 0.5
"""A period has a mean if at least this share of it is known."""

SECOND = 10**9
_FASTER, _MOSTLY = 3, 0.8

_Times = NDArray[np.int64]
_Floats = NDArray[np.float64]


class LineSegments(NamedTuple):
    """From each `start` to its `stop`, the line from `first` to `last`. Elsewhere it is unknown."""

    start: _Times
    stop: _Times
    first: _Floats
    last: _Floats


def nanoseconds(duration: str) -> int:
    return round(seconds_in(duration) * SECOND)


def usual_step(time: _Times) -> int:
    return int(np.median(np.diff(time))) if time.size > 1 else 0


def period_edges(first: int, last: int, period: int, zone: str | None) -> _Times:
    """They count from local midnight. Periods over an hour follow the local clock as it changes."""
    start, end = (pd.Timestamp(one, tz="UTC").tz_convert(zone or "UTC") for one in (first, last))
    midnight, step = start.tz_localize(None).normalize(), pd.Timedelta(period)
    if period <= 3600 * SECOND:
        origin = first - (start.tz_localize(None) - midnight).value % period
        return origin + period * np.arange((last - origin) // period + 2)
    origin = (midnight + (start.tz_localize(None) - midnight) // step * step).value
    local = pd.DatetimeIndex(np.arange(origin, end.tz_localize(None).value + period + 1, period))
    summer = np.ones(local.size, np.bool_)
    edges = local.tz_localize(zone or "UTC", ambiguous=summer, nonexistent="shift_forward")
    return np.unique(edges.tz_convert(None).as_unit("ns").to_numpy().astype(np.int64))


def reading_curve(
    time: _Times, value: _Floats, end: int, longest: int, linear: bool
) -> LineSegments:
    """A value holds until the next, but for no more than `longest`; or else is joined to it."""
    following, later = np.append(time[1:], end), np.append(value[1:], np.nan)
    joined = linear & np.isfinite(later) & (following - time <= longest)
    stop, known = np.minimum(following, time + longest), np.isfinite(value)
    return LineSegments(
        time[known], stop[known], value[known], np.where(joined, later, value)[known]
    )


def is_regular(time: _Times) -> bool:
    return time.size > 2 and bool(np.mean(np.diff(time) == usual_step(time)) >= _MOSTLY)


def backward_curve(time: _Times, value: _Floats, longest: int) -> LineSegments:
    """Each value is the mean since the one before, but for no more than `longest`."""
    start, known = np.maximum(np.r_[time[:1], time[:-1]], time - longest), np.isfinite(value)
    known &= start < time
    return LineSegments(start[known], time[known], value[known], value[known])


def rate_curve(
    time: _Times, count: _Floats, rollover: float, longest: int, edges: _Times
) -> tuple[LineSegments, _Times]:
    """A totaliser's rise per second, and the times of its resets, over which it is unknown.

    A fall of over half of `rollover` is a roll-over, unless that would mean an unheard-of rate. A
    rise is spread over several rows only if it took no more than `longest`.
    """
    time, count = time[np.isfinite(count)], count[np.isfinite(count)]
    rise, took = np.diff(count), np.diff(time)
    falls, rising = np.flatnonzero(rise < 0), np.flatnonzero(rise > 0)
    fastest = np.quantile((rise / took)[rising], 0.95, method="lower") if rising.size else np.inf
    wrapped = rise[falls] + rollover
    rolls = (
        (rise[falls] < -rollover / 2)
        & (wrapped >= 0)
        & (wrapped <= _FASTER * fastest * took[falls])
    )
    rise[falls] = np.where(rolls, wrapped, np.nan)
    # A count that comes straight back to where it was had dropped out, and did not start anew.
    for at, back in enumerate(np.searchsorted(rising, falls).tolist()):
        if back < rising.size and count[rising[back] + 1] >= count[falls[at]]:
            rise[falls[at] : rising[back] + 1], rolls[at] = np.nan, False
    resets = falls[~rolls]
    inside = np.searchsorted(edges, time[1:], "left") == np.searchsorted(edges, time[:-1], "right")
    known = ~np.isnan(rise) & (inside | (took <= longest))
    rate = (rise / took * SECOND)[known]
    return LineSegments(time[:-1][known], time[1:][known], rate, rate), time[resets + 1]


def means(curve: LineSegments, edges: _Times) -> _Floats:
    """Each period's mean is a sum of its own, so a wild value spoils no other."""
    count = edges.size - 1
    if not curve.start.size:
        return np.full(count, np.nan)
    cuts = np.unique(np.concatenate([curve.start, curve.stop, edges]))
    start, stop = cuts[:-1], cuts[1:]
    piece = np.searchsorted(curve.start, start, "right") - 1
    period = np.searchsorted(edges, start, "right") - 1
    known = (piece >= 0) & (start < curve.stop[piece]) & (period >= 0) & (period < count)
    start, length, piece, period = start[known], (stop - start)[known], piece[known], period[known]
    along = (start - curve.start[piece] + length / 2) / (curve.stop - curve.start)[piece]
    share = length / np.diff(edges)[period]
    height = curve.first[piece] + along * (curve.last - curve.first)[piece]
    total, cover = (np.bincount(period, one, count) for one in (height * share, share))
    return np.where(cover >= LEAST_COVER - 1e-9, total / np.maximum(cover, 1e-9), np.nan)


def closing_values(curve: LineSegments, edges: _Times) -> _Floats:
    """The value at the end of each period."""
    result, ends = np.full(edges.size - 1, np.nan), edges[1:]
    if curve.start.size:
        piece = np.searchsorted(curve.start, ends, "right") - 1
        known = (piece >= 0) & (ends < curve.stop[piece])
        along = (ends - curve.start[piece]) / np.maximum(1, curve.stop - curve.start)[piece]
        result[known] = (curve.first[piece] + along * (curve.last - curve.first)[piece])[known]
    return result
