"""Time by the local clock: the edges of days and months, and the span that a time stamp implies.

Times are whole nanoseconds since 1970, in UTC.
"""

import re
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from meterwise.schemas.errors import InputError, Problem
from meterwise.schemas.files.entry import CALENDAR_PERIODS, seconds_in

Times = NDArray[np.int64]
Stamp = Literal["start", "end"]

SECOND = 10**9
HOUR = 3_600 * SECOND
DAY = 24 * HOUR

LONGEST_STEP = 4
"""Over more than so many usual steps, one row's flows no longer stand for the time between."""

JITTER = 1.5
"""A step of up to so many usual ones is one step: more than a clock jitters, less than two."""

_REGULAR_SHARE = 0.8
"""The share of equal steps that marks a fixed scan. It is under 1 to allow for missing rows."""

_STEPS_AROUND = 7
"""A step is compared with the median of so many, which follows a change of the logging rate."""


class Spans(NamedTuple):
    """The start and the end of each of some rows or readings."""

    start: Times
    end: Times

    @property
    def length(self) -> Times:
        """How long each lasts."""
        return self.end - self.start

    def at(self, chosen: Any) -> "Spans":
        """Some of the spans."""
        return Spans(self.start[chosen], self.end[chosen])

    def without_overlaps(self) -> "Spans":
        """Each span ended no later than the next one starts. The spans must be in order."""
        return Spans(self.start, np.minimum(self.end, np.r_[self.start[1:], self.end[-1:]]))

    def holder(self, moments: Times) -> NDArray[np.int64]:
        """The span that holds each moment, or -1. The spans must be in order."""
        if not self.start.size:
            return np.full(moments.size, -1)
        holder = np.searchsorted(self.start, moments, "right") - 1
        return np.where((holder >= 0) & (moments < self.end[holder]), holder, -1)


def as_times(dates: NDArray[Any]) -> Times:
    """NumPy's dates as whole nanoseconds."""
    return dates.astype("M8[ns]", copy=False).view(np.int64)


def stated_spans(campaign: xr.Dataset) -> Spans | None:
    """The spans that a campaign gives its rows, by their `start` and `end` or their `duration`.

    Whoever has changed the times and kept the old ends has a campaign that states none.
    """
    index = campaign.indexes.get("time")
    if not isinstance(index, pd.DatetimeIndex):
        return None
    time = as_times((index.tz_convert(None) if index.tz else index).to_numpy())
    by_row = {name for name, values in campaign.variables.items() if values.dims == ("time",)}
    if {"start", "end"} <= by_row:
        spans = Spans(*(as_times(campaign[end].to_numpy()) for end in Spans._fields))
        # The first period bears its own start, though the readings may begin later.
        if (spans.start[1:] <= time[1:]).all() and (time <= spans.end).all():
            return spans
    if "duration" in by_row:
        return Spans(time, time + np.round(campaign["duration"].to_numpy() * SECOND).astype(int))
    return None


def local_times(time: Times, zone: str | None) -> pd.DatetimeIndex:
    """What the clock on the wall shows."""
    index = pd.DatetimeIndex(time.view("M8[ns]"))
    return index.tz_localize("UTC").tz_convert(zone).tz_localize(None) if zone else index


def utc_times(local: pd.DatetimeIndex, zone: str | None) -> Times:
    """The first moment at which the clock on the wall shows each time, or has passed it."""
    if zone:
        summer = np.ones(local.size, np.bool_)
        local = local.tz_localize(zone, ambiguous=summer, nonexistent="shift_forward")
        local = local.tz_convert(None)
    return as_times(local.to_numpy())


def later(time: Times, shift: pd.Timedelta, zone: str | None) -> Times:
    """The moments at which the clock on the wall has gone on by a `shift`."""
    return utc_times(local_times(time, zone) + shift, zone)


def usual_step(time: Times) -> int:
    """The median time from one stamp to the next, or 0 if there is only one."""
    return int(np.median(np.abs(np.diff(time)))) if time.size > 1 else 0


def is_regular(time: Times) -> bool:
    """Tell whether a sensor was scanned at a fixed step, as opposed to stored on change."""
    return time.size > 2 and bool(np.mean(np.diff(time) == usual_step(time)) >= _REGULAR_SHARE)


def months_apart(time: Times, zone: str | None) -> int:
    """The fewest months between stamps that all show one day of the month and hour, or else 0."""
    if time.size < 2 or np.diff(time).min() < 27 * DAY:
        return 0
    local = local_times(time, zone)
    if np.unique(local.day).size > 1 or np.unique(local - local.normalize()).size > 1:
        return 0
    return int(np.diff(12 * local.year + local.month).min())


def implied_spans(time: Times, stamp: Stamp, are_amounts: bool, zone: str | None) -> Spans:
    """The time that each row covers, if all that is known is its stamp.

    A mean stands for the time up to its neighbour, unless that is far off. An amount cannot be
    stretched, so a missing row of amounts always leaves a hole.
    """
    if time.size < 2:
        return Spans(time, time)
    step = np.diff(time)
    usual = np.full(step.size, usual_step(time))
    months = months_apart(time, zone)
    longest = JITTER if are_amounts or months else LONGEST_STEP
    if (np.abs(step) > longest * usual).any() or (are_amounts and np.ptp(step)):
        around = pd.Series(np.abs(step)).rolling(_STEPS_AROUND, min_periods=1, center=True)
        nearby = around.quantile(0.5, "lower").to_numpy().astype(np.int64)
        usual = nearby if are_amounts else np.maximum(usual, nearby)
    meets = (step > 0) & (step <= longest * (31 * DAY * months or usual))
    if stamp == "start":
        other = np.r_[time[1:], 0]
        alone = ~np.r_[meets, False]
        length = np.r_[usual, usual[-1]][alone]
    else:
        other = np.r_[0, time[:-1]]
        alone = ~np.r_[False, meets]
        length = -np.r_[usual[0], usual][alone]
    other[alone] = _moved(time[alone], length, months, zone)
    return Spans(time, other) if stamp == "start" else Spans(other, time)


def _moved(time: Times, length: Times, months: int, zone: str | None) -> Times:
    """The times a `length` later. Shifts, days and months follow the clock when it changes."""
    local = local_times(time, zone)
    if months:
        return utc_times(local + pd.DateOffset(months=months * int(np.sign(length[0]))), zone)
    by_clock = utc_times(local + pd.to_timedelta(length), zone)
    return np.where(np.abs(length) > HOUR, by_clock, time + length)


def time_of_day(day_start: str) -> pd.Timedelta:
    """The time from midnight to the start of an accounting day, which is written as 06:00."""
    clock = re.fullmatch(r"([01]?\d|2[0-3]):([0-5]\d)", day_start)
    if not clock:
        raise InputError(Problem(f'day_start is "{day_start}"', "Write it as 06:00."))
    return pd.Timedelta(hours=int(clock[1]), minutes=int(clock[2]))


def period_length(every: str) -> int:
    """The length of a period such as 8h, or the usual one of a month."""
    return round(
        SECOND * (CALENDAR_PERIODS[every][1] if every in CALENDAR_PERIODS else seconds_in(every))
    )


def period_edges(first: int, last: int, every: str, day_start: str, zone: str | None) -> Times:
    """The boundaries of the periods that hold the moments from `first` to `last`.

    Periods count from the start of a local day. Those over an hour follow the clock when it
    changes, so that a shift always starts at the same hour.
    """
    shift = time_of_day(day_start)
    start, end = local_times(np.array([first, last]), zone) - shift
    midnight = start.normalize()
    length = period_length(every)
    # Short periods stay evenly spaced in UTC, so a repeated hour gives periods of its own.
    if length <= HOUR:
        origin = first - (start - midnight).value % length
        return np.asarray(origin + length * np.arange((last - origin) // length + 2))
    step: Any = pd.Timedelta(length)
    origin = midnight + (start - midnight) // step * step
    if every in CALENDAR_PERIODS:
        step = pd.tseries.frequencies.to_offset(CALENDAR_PERIODS[every][0])
        origin = step.rollback(midnight)
    local = pd.date_range(origin, end + step + step, freq=step) + shift
    edges = np.unique(utc_times(local, zone))
    edges[0] = min(edges[0], first)
    return edges[: np.searchsorted(edges, last, "right") + 1]
