"""What a total's error gains where a reading is not the plain mean of its row.

A sample counts once, however many rows repeat it. A reading that reaches over the end of a stretch
is shared out by time, and what is booked too early on one side is missing on the other.
"""

import numpy as np
import pandas as pd

from meterwise.stages.model.calendar import Calendar
from meterwise.stages.model.samples import Samples
from meterwise.stages.solvers.compiled import Flags, Floats, Integers

_OF_A_MEAN = 0.4
"""The variance of the truth's mean about a grab sample, over the square of a change between two.

It is a third if the truth wanders, and a half if it scatters.
"""


class SampleSums:
    """Gathers the readings that several rows share, while a campaign is summed block by block."""

    def __init__(self, samples: Samples, is_grab: Flags) -> None:
        self._samples = samples
        self._is_grab = is_grab
        self._parts: list[pd.DataFrame] = []

    def taken(self, rows: Integers, stretch: Integers, weight: Floats, sd: Floats) -> Flags:
        """Take the cells of samples from a block, and mark them. A gap has a weight of 0."""
        is_shared = (self._samples.table("shared_by", rows, 1.0) > 1) | self._is_grab
        is_open = self._samples.table("factor", rows, 1.0) != 0
        slot, sensor = np.nonzero(is_shared & is_open & (weight > 0))
        stale = self._samples.table("spread", rows, 0.0)[slot, sensor] ** 2 * _OF_A_MEAN
        share = weight[slot, sensor]
        part = {
            "sample": self._samples.table("sample", rows, -1)[slot, sensor],
            "sensor": sensor,
            "stretch": stretch[slot],
            "weight": share,
            "variance": share * (sd[slot, sensor] ** 2 + stale * self._is_grab[sensor]),
        }
        keys = ["sample", "sensor", "stretch"]
        self._parts.append(pd.DataFrame(part).groupby(keys, as_index=False).sum())
        return np.asarray(is_shared)

    def add_to(self, variance: Floats) -> None:
        """Add to a table of stretches by sensors. A sample of the weight W adds (W sd)^2 in all."""
        if self._parts:
            parts = pd.concat(self._parts, ignore_index=True)
            whole = parts.groupby("sample")["weight"].transform("sum")
            np.add.at(variance, (parts["stretch"], parts["sensor"]), whole * parts["variance"])


def split_readings(samples: Samples, calendar: Calendar, cuts: Integers, for_loss: bool) -> Floats:
    """Stretches by sensors: the campaign's `split_sd` at each end, times its row's hours.

    What was counted before a stream closed and after it opened again is in doubt. A loss has
    their sum, which is not, unless the count also reaches into another period.
    """
    last = np.r_[cuts[1:], calendar.row.size] - 1
    split = samples.table("split_sd", calendar.row[last], 0.0)
    if for_loss:
        sides = calendar.row[last], np.r_[calendar.row, -1][last + 1]
        is_shut = np.any([samples.table("factor", rows, 1.0) == 0 for rows in sides], axis=0)
        sample = samples.table("sample", calendar.row[last], -1)
        ends_period = np.diff(calendar.period[cuts], append=-2) != 0
        goes_on = sample[ends_period][split[ends_period] > 0]
        split[is_shut & ~np.isin(sample, goes_on)] = 0.0
    return np.asarray(split * calendar.row_hours()[last, None])


def split_rows(calendar: Calendar, cuts: Integers) -> Floats:
    """For a stretch that ends at the share f of a row, that row's hours times sqrt(f (1 - f)).

    Times the scatter of a sensor's rows, that is the sd of what is booked too early.
    """
    elapsed = np.cumsum(calendar.hours)
    last = np.r_[cuts[1:], calendar.row.size] - 1
    row = calendar.row[last]
    is_split = (row >= 0) & (np.r_[calendar.row, -1][last + 1] == row)
    first = np.searchsorted(np.maximum.accumulate(calendar.row), row)
    before = elapsed[last] - elapsed[first] + calendar.hours[first]
    after = np.maximum(calendar.row_hours()[last] - before, 0.0)
    return np.asarray(np.sqrt(np.where(is_split, before * after, 0.0)))
