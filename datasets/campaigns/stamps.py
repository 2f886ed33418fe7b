"""What a table's times say of its rows: which end they mark, or both."""

import re
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from meterwise.datasets.campaigns.averaging import distinct_times
from meterwise.datasets.tables.cells import CellError
from meterwise.datasets.tables.head import words_of
from meterwise.datasets.tables.series import TimedReadings
from meterwise.schemas.files.job import ReadingOptions
from meterwise.stages.physics import clock
from meterwise.stages.physics.clock import DAY, HOUR, Spans, Stamp, Times

_LAST_DAY = re.compile(r"\b(day|week|fortnight|month|quarter|year) (ending|ended|end)\b")
"""A week ending on the 8th takes in that day."""

_DAY = re.compile(r"(\w+ )?(date|day|datum|fecha|jour)")


def set_stamps(
    series: Sequence[TimedReadings],
    covers: NDArray[Any],
    options: ReadingOptions,
    has_tanks: bool,
    zone: str | None,
) -> bool:
    """Say for each series which end of its row a time is, where the file itself does not.

    With no option, a level or a count closes its row, so rows beside those end at their times.
    The result is whether bare dates stand beside times of day, so that `day_start` matters.
    """
    counts = set(np.flatnonzero(covers == "count").tolist())
    counting = {timed.table for timed in series if counts & set(timed.owners)}
    beside = {owner for timed in series if timed.table in counting for owner in timed.owners}
    for timed in series:
        if not timed.is_headed:
            closes = has_tanks or beside & set(timed.owners)
            timed.stamp = options.stamp or ("end" if closes else "start")
        timed.is_told = timed.is_headed or options.stamp is not None
    if series[0].time.dtype.kind != "M":
        return False
    groups = like_tables(series)
    dated = [group for group in groups if has_bare_dates(group, zone)]
    is_mixed = 0 < len(dated) < len(groups)
    shift = clock.time_of_day(options.day_start or "00:00")
    for group in dated:
        _set_days(group, covers, is_mixed, zone)
        for timed in group if is_mixed and shift else ():
            timed.time = clock.later(clock.as_times(timed.time), shift, zone).view("M8[ns]")
            if timed.spans is not None:
                timed.spans = Spans(*(clock.later(ends, shift, zone) for ends in timed.spans))
    return is_mixed


def like_tables(series: Sequence[TimedReadings]) -> list[list[TimedReadings]]:
    """Group the parts of each long table, and the wide tables that hold the same sensors."""
    groups = defaultdict(list)
    for timed in series:
        is_long = timed.owner_of_row is not None and timed.time.size > len(timed.owners)
        groups[timed.table if is_long else tuple(timed.owners)].append(timed)
    return list(groups.values())


def times_of(group: Sequence[TimedReadings]) -> Times:
    """The different times of some tables."""
    return distinct_times(np.concatenate([distinct_times(clock.as_times(t.time)) for t in group]))


def covers_in(group: Sequence[TimedReadings], covers: NDArray[Any]) -> set[str]:
    """What the readings of some tables cover."""
    return {covers[owner] for timed in group for owner in timed.owners if owner < covers.size}


def has_bare_dates(group: Sequence[TimedReadings], zone: str | None) -> bool:
    """Whether all the times of some tables are midnights."""
    return all(
        clock.local_times(clock.as_times(timed.time[rows]), zone).is_normalized
        for rows in (slice(9), slice(None))  # the first few nearly always settle it
        for timed in group
    )


def names_days(timed: TimedReadings) -> bool:
    """Whether a table's time column is headed as a date, and not as a time."""
    return _DAY.fullmatch(_heading(timed)) is not None


def _heading(timed: TimedReadings) -> str:
    return " ".join(words_of(timed.table.header[column]) for column in timed.clock)


def _set_days(
    group: Sequence[TimedReadings], covers: NDArray[Any], is_mixed: bool, zone: str | None
) -> None:
    """Give their spans to tables whose dates name days, or the last days of weeks or months."""
    first = group[0]
    if any(timed.spans is not None for timed in group):
        return
    days = times_of(group)
    local = clock.local_times(days, zone)
    read = covers_in(group, covers)
    says_start = first.is_told and first.stamp == "start"
    are_months = days.size > 1 and local.is_month_end.all() and not (says_start and not is_mixed)
    closes_days = says_start and "level" in read
    ends = clock.later(days, pd.Timedelta(days=1), zone)
    if are_months or _LAST_DAY.search(_heading(first)):
        stamp: Stamp = "end"
        spans = clock.implied_spans(ends, "end", True, zone)
        if are_months and days.size == 2:  # two bills cannot show that they come every other month
            spans = Spans(clock.utc_times(local - pd.offsets.MonthBegin(), zone), ends)
    elif names_days(first) and read & {"mean", "amount"} and (is_mixed or closes_days):
        stamp = "start"
        is_daily = bool((np.diff(days) <= DAY + HOUR).any())
        if not is_daily and not (days.size > 1 and (local.day == 1).all()):
            return
        spans = Spans(days, ends) if is_daily else clock.implied_spans(days, stamp, True, zone)
    else:
        for timed in group if names_days(first) and read <= {"composite", "grab"} else ():
            timed.stamp = "start"
            timed.is_headed = True
        return
    for timed in group:
        timed.stamp = stamp
        timed.spans = spans.at(np.searchsorted(days, clock.as_times(timed.time)))


def range_spans(
    timed: TimedReadings, written: pd.DatetimeIndex, length: NDArray[Any], zone: str | None
) -> Spans:
    """The spans of rows that are `written` as ranges, which last a `length` on the wall's clock.

    A row that ends as the next one starts lasts until then, even if the clocks change.
    """
    start = clock.as_times(timed.time)
    wall_start = clock.as_times(written.to_numpy())
    wall_end = wall_start + length.astype("m8[ns]").view(np.int64)
    end = start + (wall_end - wall_start)
    if zone:
        by_clock = clock.utc_times(pd.DatetimeIndex(wall_end.view("M8[ns]")), zone)
        end = np.where(wall_end - wall_start > HOUR, by_clock, end)
    starts, first = np.unique(start, return_index=True)
    following = np.minimum(np.searchsorted(starts, start, "right"), starts.size - 1)
    meets = (starts[following] > start) & (wall_end == wall_start[first[following]])
    end = np.where(meets, starts[following], end)
    if (end <= start).any():
        cause = "this range of times does not end after it starts"
        raise timed.located(CellError(int((end <= start).argmax()), cause, "Correct it."))
    return Spans(start, end)


def total_rows(timed: TimedReadings) -> NDArray[np.int64]:
    """The rows whose range takes in several others that hold the same sensors' readings."""
    spans = timed.spans
    assert spans is not None
    order = np.lexsort((-spans.end, spans.start))
    start, end = spans.at(order)
    reach = np.searchsorted(start, end)
    totals = []
    owner = timed.owner_of_row
    for place in np.flatnonzero(reach - np.arange(order.size) > 2).tolist():
        inner = order[place + 1 : reach[place]]
        inner = inner[(spans.end[inner] <= end[place]) & (spans.start[inner] >= start[place])]
        inner = inner[spans.end[inner] - spans.start[inner] < end[place] - start[place]]
        if owner is not None:
            inner = inner[owner[inner] == owner[order[place]]]
        if inner.size > 1:
            is_read = np.isfinite(np.asarray(timed.values[np.r_[order[place], inner]]))
            if is_read[1:, is_read[0]].any(axis=0).all():
                totals.append(order[place])
    return np.array(totals, np.int64)
