"""The time that each row stands for, and the accounting period that it falls in."""

import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from meterwise.schemas.dataset import column
from meterwise.schemas.errors import InputError, Problem
from meterwise.schemas.files.entry import seconds_in
from meterwise.stages.model.periods import LONGEST_STEP
from meterwise.stages.solvers.compiled import Floats, Integers

MAX_PERIODS = 10_000
"""Each period adds a copy of the plant to one problem. This allows the shifts of nine years."""

_HOUR = 3_600 * 10**9
_NAMED = {"day": "D", "week": "W-MON", "month": "MS", "quarter": "QS", "year": "YS"}


class Calendar(NamedTuple):
    """Consecutive slots of time, each of which is a row or a hole between two rows.

    `row` gives each slot's row, or -1 for a hole. `period` gives its place in `starts`, or -1 for a
    first row that only gives the opening stocks. `usual_hours` is the usual length of a row,
    and `begins` the start of the first slot, in seconds since 1970.
    """

    row: Integers
    hours: Floats
    period: Integers
    starts: NDArray[Any]
    usual_hours: float
    notes: list[str]
    begins: float = 0.0

    def edges(self) -> Floats:
        """The start of each slot and the end of the last, in seconds since 1970."""
        # Whole milliseconds add up with no rounding, so a ticket that ends on an edge stays there.
        return np.asarray(self.begins + np.r_[0, np.cumsum(np.round(self.hours * 3.6e6))] / 1e3)


class Rule(NamedTuple):
    """How periods are cut: `every` so long, with days that start at `day_start` in a `zone`."""

    every: str
    day_start: str
    zone: str | None


def calendar_of(
    plant: xr.Dataset, campaign: xr.Dataset, time: NDArray[Any], rule: Rule
) -> Calendar:
    """Lay out the rows in periods. With a tank or a totaliser, a row is the mean since the last."""
    has_tanks = bool(plant.sizes["tank"])
    if time.size <= has_tanks:
        raise InputError(Problem("the campaign covers no time", "Give more rows."))
    if time.dtype.kind != "M":
        stated = column(plant, "nominal")[column(plant, "is_period")]
        hours = stated[0] if has_tanks else plant.attrs.get("period", 3600) / 3600
        return undated_calendar(time.size, float(hours), has_tanks)
    looks_back = has_tanks or not np.isnan(column(plant, "sensor_count_factor")).all()
    duration = campaign["duration"].to_numpy() if "duration" in campaign else None
    return dated_calendar(time, duration, looks_back, rule)


def undated_calendar(rows: int, hours: float, looks_back: bool) -> Calendar:
    """Make one period of rows that have no dates, and so each last the same `hours`."""
    period, lengths = np.zeros(rows, np.int64), np.full(rows, hours)
    period[0], lengths[0] = (-1, 0.0) if looks_back else (0, hours)
    note = f'The rows have no dates, so they make one period. Each lasts the "period": {hours:g} h.'
    return Calendar(np.arange(rows), lengths, period, np.zeros(1, np.int64), hours, [note])


def dated_calendar(
    time: NDArray[Any], duration: Floats | None, looks_back: bool, rule: Rule
) -> Calendar:
    """Lay out the rows in time, and give each to the period that holds its middle.

    A row lasts its `duration` in seconds. Without one it lasts since the row before if the plant
    `looks_back`, and otherwise until the next.
    """
    start, length, usual = _row_spans(time, duration, looks_back)
    first, last = int(start[0]), int(start[-1] + length[-1])
    edges = _edges(first, last, rule)

    # A hole is cut at each edge in it, so that every period keeps its own length.
    inner = edges[(edges > first) & (edges < last)]
    holder = np.searchsorted(start, inner, "right") - 1
    is_in_row = inner < start[holder] + length[holder]
    notes = []
    if (is_in_row & (start[holder] < inner)).any():
        notes.append(
            "Some periods end within a row. Such a row counts in the period that holds its middle."
        )
    before_hole = np.flatnonzero(length[:-1] < np.diff(start))
    holes = np.union1d(start[before_hole] + length[before_hole], inner[~is_in_row])
    places = np.searchsorted(start, holes, "right")
    # Each array here is as long as the campaign, so none is kept longer than it is needed.
    row = np.insert(np.arange(start.size), places, -1)
    start = np.insert(start, places, holes)
    length = np.diff(start, append=last)
    start += length // 2
    idle = int(length[0] == 0)  # a first row that only gives the opening stocks
    slots = np.diff(np.searchsorted(start[idle:], edges), append=start.size - idle)
    del start
    used = np.flatnonzero(slots)
    period = np.repeat(np.arange(-1, used.size), np.r_[idle, slots[used]])
    starts = edges[used].astype("M8[ns]")
    return Calendar(row, length / _HOUR, period, starts, usual / _HOUR, notes, first / 10**9)


def _row_spans(
    time: NDArray[Any], duration: Floats | None, looks_back: bool
) -> tuple[Integers, Integers, int]:
    """Each row's start and length, and the usual length, in nanoseconds."""
    time = time.astype("M8[ns]", copy=False).view(np.int64)
    step = np.diff(time)
    if (step <= 0).any() or (duration is None and not step.size):
        cause = "an account needs two rows or more, in order of time and each at its own time"
        raise InputError(Problem(cause, "Open the readings with open_campaign, which sorts them."))
    if duration is not None:
        length = np.minimum(np.round(duration * 1e9), np.r_[step, np.inf]).astype(np.int64)
        return time, length, int(np.median(length))
    usual = int(np.median(step))
    step[step > LONGEST_STEP * usual] = usual
    length = np.r_[0, step] if looks_back else np.r_[step, usual]
    return time - length if looks_back else time, length, usual


def _edges(first: int, last: int, rule: Rule) -> Integers:
    """List the starts of the periods that cover a time, by the local clock."""
    if not (clock := re.fullmatch(r"([01]?\d|2[0-3]):([0-5]\d)", rule.day_start)):
        raise InputError(Problem(f'day_start is "{rule.day_start}"', "Write it as 06:00."))
    if rule.every == "all":
        return np.array([first])
    shift, zone = pd.Timedelta(hours=int(clock[1]), minutes=int(clock[2])), rule.zone or "UTC"
    start, end = (
        pd.Timestamp(moment, tz="UTC").tz_convert(zone).tz_localize(None) - shift
        for moment in (first, last)
    )
    origin = start.normalize()
    if rule.every in _NAMED:
        step: Any = pd.tseries.frequencies.to_offset(_NAMED[rule.every])
        origin, length = step.rollback(origin), pd.Timedelta(days=1)
    else:
        try:
            step = length = pd.Timedelta(seconds=seconds_in(rule.every))
        except ValueError:
            fix = f"Give {', '.join(_NAMED)}, all, or a duration such as 8h."
            raise InputError(Problem(f'every is "{rule.every}"', fix)) from None
        if (end - start) / length > MAX_PERIODS:
            cause = f"every {rule.every} makes more than the limit of {MAX_PERIODS:,} periods"
            raise InputError(Problem(cause, "Choose a longer period."))
        origin += (start - origin) // length * length
    local = pd.date_range(origin, end + length, freq=step) + shift
    summer = np.ones(local.size, np.bool_)
    edges = local.tz_localize(zone, ambiguous=summer, nonexistent="shift_forward")
    found = np.unique(edges.tz_convert(None).as_unit("ns").to_numpy().astype(np.int64))
    found[0] = min(found[0], first)
    return found
