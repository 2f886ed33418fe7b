"""What a campaign's files leave open about the time that their rows cover."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from meterwise.datasets.campaigns.stamps import (
    covers_in,
    has_bare_dates,
    like_tables,
    names_days,
    times_of,
)
from meterwise.datasets.tables.cells import give
from meterwise.datasets.tables.series import TimedReadings
from meterwise.schemas.dataset import texts
from meterwise.schemas.errors import Problem
from meterwise.stages.physics import clock
from meterwise.stages.physics.clock import DAY, HOUR

_BOTH_ENDS = "Give them a table of their own, with the columns Start and End."

_ROWS_SEEN = 5000
"""Amounts that stand in few rows of a table show in the first so many."""

_CHANGES = ((3, 8, 2), (3, 25, 1), (3, 25, 2), (3, 25, 3), (9, 24, 2), (10, 1, 2))
"""When clocks go forward on a Sunday: the month, its earliest day, and the hour that is skipped.

These are North America, the three zones of Europe, New Zealand and Australia.
"""


def doubt_about(
    series: Sequence[TimedReadings], plant: xr.Dataset, covers: NDArray[Any], zone: str | None
) -> Problem | None:
    """What leaves it open how long the rows last. No total can then be trusted."""
    for group in like_tables(series) if series[0].time.dtype.kind == "M" else ():
        first = group[0]
        doubt = _about_sparse_amounts(first, texts(plant["sensor"]), covers)
        if first.spans is None:
            doubt = doubt or _about_times(group, plant, covers_in(group, covers), zone)
        if doubt:
            return Problem(*doubt, str(first.table.path))
    return None


def _about_times(
    group: Sequence[TimedReadings], plant: xr.Dataset, read: set[str], zone: str | None
) -> tuple[str, str] | None:
    """The cause and the fix, if the times of some like tables do not give their spans."""
    time = times_of(group)
    skipped = None if zone else _skipped_hour(time)
    if skipped:
        cause = f"no row lies in the hour from {skipped}, as if the clocks went forward"
        return cause, f"{give('timezone')} If they did not, give UTC."
    if "amount" in read and time.size == 1:
        return "a single time does not show how long its amounts took", _BOTH_ENDS
    if group[0].is_told or not read & {"mean", "amount"}:
        return None
    fix = give("stamp", "start", "end")
    is_daily = has_bare_dates(group, zone) and names_days(group[0])
    if is_daily and "level" in read and plant.sizes["ticket"]:
        cause = "the tickets need to know which day a date's flows and stocks belong to"
        return cause, f"{fix} With start it is that day, and with end the day before."
    if "amount" not in read:
        return None
    if plant.sizes["tank"] and "level" not in read and clock.usual_step(time) >= DAY - HOUR:
        return "these amounts have no levels beside them to show which end a time is", fix
    if _is_uneven(time, zone):
        return "these amounts have uneven dates, which may start their periods or end them", fix
    return None


def _about_sparse_amounts(
    timed: TimedReadings, names: list[str], covers: NDArray[Any]
) -> tuple[str, str] | None:
    """The cause and the fix, if amounts stand in every so many rows, as a day's among hours do."""
    for place, owner in enumerate(timed.owners if timed.owner_of_row is None else ()):
        if owner < covers.size and covers[owner] == "amount" and len(timed.owners) > 1:
            steps = np.diff(
                np.flatnonzero(np.isfinite(np.asarray(timed.values[:_ROWS_SEEN, place])))
            )
            if steps.size > 1 and steps.min() > 2:
                cause = f"the amounts of {names[owner]} stand in few rows, and may cover more"
                return cause, _BOTH_ENDS
    return None


def _is_uneven(time: NDArray[np.int64], zone: str | None) -> bool:
    """Whether dates are neither the firsts of months, nor a fixed step apart with some missing."""
    local = clock.local_times(time, zone)
    days = np.diff(clock.as_times(local.to_numpy())) / DAY
    if days.min() < 1 or (local.day == 1).all():
        return False
    if days.size == 1:  # two dates show no step, as a row may be missing between them
        return bool(days[0] > 1)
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
