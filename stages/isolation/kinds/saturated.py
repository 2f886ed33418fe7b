"""A reading that stays at its highest or lowest value while the flow goes beyond it."""

import numpy as np

from meterwise.stages.estimation.constants import FROZEN_ROWS
from meterwise.stages.estimation.evidence import LastingFault
from meterwise.stages.isolation.fit import FaultFit, Stuck
from meterwise.stages.isolation.shapes import Repeats

_STEPS_FROM_THE_END = 1.5
"""A rounded or compressed tag is at the end of its range within so many of its least changes."""

_MOST_AT_THE_END = 0.9
"""A reading that is at one value in more than this share of the rows is frozen, not saturated."""


class Saturated(Stuck):
    name = "saturated"
    says = "{target} was at the end of its range, {amount} {way},"
    advice = "Widen the range of its transmitter."
    clue = "only its readings stop at a limit"

    def fault(self, fit: FaultFit, repeats: Repeats) -> LastingFault | None:
        resolution = fit.evidence.errors.recording.resolution[fit.target]
        faults = []
        for way in (1, -1):
            reach = way * fit.series.raw
            at_end = reach >= reach.max() - _STEPS_FROM_THE_END * resolution
            beyond = -way * fit.tests_beside(at_end)[at_end]
            is_limit = FROZEN_ROWS <= beyond.size < _MOST_AT_THE_END * at_end.size
            if is_limit and beyond.mean() > max(np.sqrt(np.mean(beyond**2)) / 2, 1.0):
                odds = repeats.odds[np.unique(repeats.run[at_end])].sum()
                faults.append(fit.dropped(self.name, at_end, odds, 1))
        return max(faults, key=lambda fault: fault.score, default=None)
