"""The rows laid out in time, and the accounting period that each falls in."""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from meterwise.schemas.dataset import column
from meterwise.schemas.errors import InputError, Problem
from meterwise.schemas.files.entry import CALENDAR_PERIODS
from meterwise.stages.compiled import Floats, Integers
from meterwise.stages.model.spans import row_spans
from meterwise.stages.physics import clock
from meterwise.stages.physics.clock import DAY, HOUR, SECOND, Spans, Times

MAX_PERIODS = 10_000
"""Each period adds a copy of the plant to one problem. This allows the shifts of nine years."""

_SLIVER = 0.1
"""A row is not split for less than this share of it or of an hour, as when its clock is late."""


class Calendar(NamedTuple):
    """Consecutive slots of time, each of which is a row, a part of one, or a hole between two.

    `row` gives each slot's row, or -1 for a hole. `period` gives its place in `starts`, or -1 for a
    first row that only gives the opening stocks. `usual_hours` is the usual length of a row,
    and `begins` the start of the first slot, in seconds since 1970. `lacking` are the hours of the
    first period before the rows, and of the last one after them.
    """

    row: Integers
    hours: Floats
    period: Integers
    starts: NDArray[Any]
    usual_hours: float
    notes: list[str]
    begins: float = 0.0
    lacking: tuple[float, float] = (0.0, 0.0)

    def edges(self) -> Floats:
        """The start of each slot and the end of the last, in seconds since 1970."""
        # Whole milliseconds add up with no rounding, so a ticket that ends on an edge stays there.
        return np.asarray(self.begins + np.r_[0, np.cumsum(np.round(self.hours * 3.6e6))] / 1e3)

    def row_hours(self) -> Floats:
        """The length of the row that each slot is part of. One of no length counts as usual."""
        hours = np.bincount(self.row + 1, self.hours)[self.row + 1]
        return np.where((self.row >= 0) & (hours > 0), hours, self.usual_hours)


class Rule(NamedTuple):
    """How periods are cut: `every` so long, with days that start at `day_start` in a `zone`."""

    every: str
    day_start: str
    zone: str | None


def calendar_of(
    plant: xr.Dataset, campaign: xr.Dataset, time: NDArray[Any], rule: Rule
) -> Calendar:
    """Lay out the rows in periods."""
    has_tanks = bool(plant.sizes["tank"])
    spans = row_spans(plant, campaign, time)
    if not time.size or (time.size == has_tanks and (spans is None or not spans.length.any())):
        raise InputError(Problem("the campaign covers no time", "Give more rows."))
    if spans is None:
        stated = column(plant, "nominal")[column(plant, "is_period")]
        hours = stated[0] if has_tanks else plant.attrs.get("period", 3600) / 3600
        return _undated_calendar(time.size, float(hours), has_tanks)
    if (time[1:] <= time[:-1]).any() or not spans.length.any():
        cause = "an account needs two rows or more, in order of time and each at its own time"
        fix = "Open the readings with open_campaign, which sorts them."
        if time.size == 1:
            fix = "Give more rows, or give this one the columns Start and End."
        raise InputError(Problem(cause, fix))
    return _dated_calendar(spans.without_overlaps(), rule, has_tanks)


def _undated_calendar(rows: int, hours: float, opens: bool) -> Calendar:
    """Make one period of rows that have no dates, and so each last the same `hours`."""
    period = np.zeros(rows, np.int64)
    lengths = np.full(rows, hours)
    if opens:
        period[0] = -1
        lengths[0] = 0.0
    note = f'The rows have no dates, so they make one period. Each lasts the "period": {hours:g} h.'
    return Calendar(np.arange(rows), lengths, period, np.zeros(1, np.int64), hours, [note])


def _dated_calendar(spans: Spans, rule: Rule, has_tanks: bool) -> Calendar:
    """Lay out the rows in time, and split those in which a period ends.

    With tanks a period must end at a gauging, so there a row goes where its middle is.
    """
    first = int(spans.start[0])
    last = int(spans.end[-1])
    labels = edges = _edges(first, last, rule)
    notes = []
    if rule.every != "all" and clock.time_of_day(rule.day_start) and _are_days(spans, rule):
        edges = _edges(first, last, rule._replace(day_start="00:00"))
        labels = clock.later(edges, clock.time_of_day(rule.day_start), rule.zone)
        notes.append(f"The rows are whole days, which are taken to start at {rule.day_start}.")

    inner = edges[(edges > first) & (edges < last)]
    holder = spans.holder(inner)
    held = spans.at(holder)
    lesser_part = np.minimum(inner - held.start, held.end - inner) * (holder >= 0)
    is_in_row = lesser_part > _SLIVER * np.minimum(held.length, HOUR)
    if is_in_row.any() and has_tanks:
        notes.append("Some periods end within a row. They are taken to end at the nearest gauging.")
    elif is_in_row.any():
        notes.append("Some periods end within a row, which is shared out by time.")
    # A hole is cut at each edge in it, so that every period keeps its own length.
    holes = np.union1d(spans.end[:-1][spans.end[:-1] < spans.start[1:]], inner[holder < 0])
    further = np.union1d(holes, inner[is_in_row & (not has_tanks)])
    places = np.searchsorted(spans.start, further, "right")
    # Each array here is as long as the campaign, so none is kept longer than it is needed.
    row = np.insert(np.arange(spans.start.size), places, spans.holder(further))
    start = np.insert(spans.start, places, further)
    length = np.diff(start, append=last)
    start += length // 2
    idle = int(length[0] == 0)  # a first row that only gives the opening stocks
    slots = np.diff(np.searchsorted(start[idle:], edges), append=start.size - idle)
    del start
    used = np.flatnonzero(slots)
    period = np.repeat(np.arange(-1, used.size), np.r_[idle, slots[used]])
    usual = float(np.median(spans.length[idle:])) / HOUR
    starts = labels[used].astype("M8[ns]")
    lacking = np.zeros(2)
    if rule.every != "all":
        lacking = np.array([first - edges[used[0]], edges[used[-1] + 1] - last]) / HOUR
    # A period that ends within half a row of the last one ends there, as it would at any other.
    before, after = np.where(lacking > usual / 2, lacking, 0.0).tolist()
    hours = length / HOUR
    return Calendar(row, hours, period, starts, usual, notes, first / SECOND, (before, after))


def _are_days(spans: Spans, rule: Rule) -> bool:
    """Whether the rows are dated by the day alone, and no period is shorter than a day."""
    if clock.period_length(rule.every) < DAY or spans.length.max() < DAY - HOUR:
        return False
    return bool(clock.local_times(np.concatenate(spans), rule.zone).is_normalized)


def _edges(first: int, last: int, rule: Rule) -> Times:
    """List the starts of the periods that cover a time, by the local clock."""
    clock.time_of_day(rule.day_start)  # which refuses a wrong one
    if rule.every == "all":
        return np.array([first])
    try:
        length = clock.period_length(rule.every)
    except ValueError:
        fix = f"Give {', '.join(CALENDAR_PERIODS)}, all, or a duration such as 8h."
        raise InputError(Problem(f'every is "{rule.every}"', fix)) from None
    if (last - first) / length > MAX_PERIODS and rule.every not in CALENDAR_PERIODS:
        cause = f"every {rule.every} makes more than the limit of {MAX_PERIODS:,} periods"
        raise InputError(Problem(cause, "Choose a longer period."))
    return clock.period_edges(first, last, rule.every, rule.day_start, rule.zone)
