"""What a table's times say of its rows: which end they mark, or both, and what stays in doubt."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from meterwise.datasets.campaigns.averaging import distinct_times
from meterwise.datasets.tables.cells import CellError, give
from meterwise.datasets.tables.head import words_of
from meterwise.datasets.tables.series import TimedReadings
from meterwise.schemas.errors import Problem
from meterwise.stages.physics import clock
from meterwise.stages.physics.clock import DAY, HOUR, Spans, Stamp

_LAST_DAY = re.compile(r"\b(day|week|fortnight|month|quarter|year) (ending|ended|end)\b")
"""A week ending on the 8th takes in that day."""

_CHANGES = ((3, 8, 2), (3, 25, 1), (3, 25, 2), (3, 25, 3), (9, 24, 2), (10, 1, 2))
"""When clocks go forward on a Sunday: the month, its earliest day, and the hour that is skipped.

These are North America, the three zones of Europe, New Zealand and Australia.
"""


def set_stamps(
    series: Sequence[TimedReadings],
    covers: NDArray[Any],
    option: Stamp | None,
    has_tanks: bool,
    zone: str | None,
) -> None:
    """Say for each series which end of its row a time is, where the file itself does not.

    With no option, a level or a count closes its row, so rows beside those end at their times.
    """
    counts = set(np.flatnonzero(covers == "count").tolist())
    counting = {timed.table for timed in series if counts & set(timed.owners)}
    beside = {owner for timed in series if timed.table in counting for owner in timed.owners}
    for timed in series:
        if not timed.is_headed:
            timed.stamp = option or ("end" if has_tanks or beside & set(timed.owners) else "start")
        timed.is_told = timed.is_headed or option is not None
        if timed.spans is None and timed.time.dtype.kind == "M":
            timed.spans = _inclusive_spans(timed, zone)


def _inclusive_spans(timed: TimedReadings, zone: str | None) -> Spans | None:
    """The spans of rows that bear their last day, as 31 January stands for that whole month."""
    time = clock.as_times(timed.time)
    if not (clock.local_times(time[:9], zone).to_numpy().view(np.int64) % DAY == 0).all():
        return None
    days = distinct_times(time)
    local = clock.local_times(days, zone)
    heading = " ".join(words_of(timed.table.header[column]) for column in timed.clock)
    are_months = days.size > 1 and bool(local.is_month_end.all())
    are_months &= not (timed.is_told and timed.stamp == "start")
    if not local.is_normalized or not (are_months or _LAST_DAY.search(heading)):
        return None
    ends = clock.utc_times(local + pd.Timedelta(days=1), zone)
    timed.stamp = "end"
    return clock.implied_spans(ends, "end", True, zone).at(np.searchsorted(days, time))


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


def doubt_about(
    series: Sequence[TimedReadings], covers: NDArray[Any], has_tanks: bool, zone: str | None
) -> Problem | None:
    """What leaves it open how long the rows last. No total can then be trusted."""
    for timed in series:
        if timed.spans is not None or timed.time.dtype.kind != "M":
            continue
        read = covers[[owner for owner in timed.owners if owner < covers.size]]
        time = distinct_times(clock.as_times(timed.time))
        path = str(timed.table.path)
        skipped = None if zone else _skipped_hour(time)
        if skipped:
            cause = f"no row lies in the hour from {skipped}, as if the clocks went forward"
            return Problem(cause, f"{give('timezone')} If they did not, give UTC.", path)
        if timed.is_told or "amount" not in read or time.size < 2:
            continue
        if has_tanks and "level" not in read and clock.usual_step(time) >= DAY - HOUR:
            cause = "beside a tank's levels a time ends its row, and these amounts have no levels"
        elif _is_uneven(time, zone):
            cause = "these amounts have uneven dates, which may start their periods or end them"
        else:
            continue
        return Problem(cause, give("stamp", "start", "end"), path)
    return None


def _is_uneven(time: NDArray[np.int64], zone: str | None) -> bool:
    """Whether dates are neither the firsts of months, nor a fixed step apart with some missing."""
    local = clock.local_times(time, zone)
    days = np.diff(clock.as_times(local.to_numpy())) / DAY
    if days.min() < 1 or (local.day == 1).all():
        return False
    steps = days / days.min()
    return bool((np.abs(steps - steps.round()) * days.min() > 0.5).any())


def _skipped_hour(time: NDArray[np.int64]) -> str | None:
    """An hour that is missing from regular rows just when the clocks of some land go forward."""
    step = clock.usual_step(time)
    if not 0 < step <= HOUR:
        return None
    for row in np.flatnonzero(np.diff(time) == step + HOUR).tolist():
        # The last row before the change may start in the hour before it, or end with that hour.
        for moment in map(pd.Timestamp, (time[row] + step, time[row])):
            for month, day, hour in _CHANGES:
                is_the_day = moment.month == month and 0 <= moment.day - day < 7
                if (
                    is_the_day
                    and moment.weekday() == 6
                    and (moment.hour, moment.minute) == (hour, 0)
                ):
                    return f"{moment:%Y-%m-%d %H:%M}"
    return None
