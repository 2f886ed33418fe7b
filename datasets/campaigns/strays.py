"""Times that lie far from all the others, as a mistyped year or a logger's reset leaves them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from meterwise.datasets.campaigns.averaging import distinct_times
from meterwise.datasets.tables.cells import CellError
from meterwise.datasets.tables.series import TimedReadings
from meterwise.schemas.models.campaign import describe_time
from meterwise.stages.physics.clock import period_length

_DAY = 86_400e9
_LEAST_SILENCE = 60 * _DAY
"""A shorter silence may be a shutdown, or the wait since a historian last stored a value."""

_SPANS = 5
"""The silence must also be so many times as long as the rest of the campaign."""

_LARGEST_SHARE = 0.05
"""If more of the times than this lie beyond the silence, they are a second campaign."""

_MOST_EMPTY_ROWS = 10**6
"""Averaging makes a row for each period. So many empty ones would stall every stage."""

_MOST_TIMES = 2**22
"""Of more different times than this, an even sample is looked at."""


def _sample(time: NDArray[Any], most: int) -> NDArray[Any]:
    """About so many of the different times, with those on either side of each day of silence."""
    if time.size <= most:
        return time
    time = distinct_times(time)
    is_silent = np.diff(time) > np.timedelta64(1, "D")
    is_kept = np.r_[True, is_silent] | np.r_[is_silent, True]
    is_kept[:: 1 + time.size // max(most, 1)] = True
    return np.asarray(time[is_kept])


def stray_times(series: Sequence[TimedReadings], zone: str | None, period: str | None) -> list[str]:
    """Return a note on each stray time, and refuse one that averaging would fill rows up to."""
    time = np.concatenate([_sample(timed.time, _MOST_TIMES // len(series)) for timed in series])
    if float(time.max().astype(np.int64)) - float(time.min().astype(np.int64)) < _LEAST_SILENCE:
        return []
    time = distinct_times(time)
    steps = np.diff(time.astype(np.int64).astype(np.float64))
    if steps.size < 2:
        return []
    usual_span = steps.size * np.quantile(steps, 0.5, method="lower")
    notes = []
    for at in np.flatnonzero(steps > max(_LEAST_SILENCE, _SPANS * usual_span)).tolist():
        before, after = at + 1, steps.size - at
        if min(before, after) > max(1, _LARGEST_SHARE * time.size):
            continue
        stray = time[at + (after <= before)]
        timed = next(timed for timed in series if stray in timed.time)
        cause = (
            f"{describe_time(stray, zone)} lies {steps[at] / _DAY:,.0f} days from the other times"
        )
        if period and steps[at] / period_length(period) > _MOST_EMPTY_ROWS:
            row = int((timed.time == stray).argmax())
            raise timed.located(CellError(row, cause, "Correct it, or remove the row."))
        notes.append(f"In {timed.table.path.name}, {cause}. Check that it is right.")
    return notes[:3]
