"""A reading that stands still while the flow moves."""

import numpy as np

from meterwise.stages.estimation.constants import FROZEN_ROWS
from meterwise.stages.estimation.evidence import LastingFault
from meterwise.stages.isolation.fit import FaultFit, Stuck
from meterwise.stages.isolation.shapes import Repeats


class Frozen(Stuck):
    name = "frozen"
    says = "{target} was frozen"
    advice = "Check its transmitter and its link to the historian."
    clue = "only its readings stood still"

    def fault(self, fit: FaultFit, repeats: Repeats) -> LastingFault | None:
        run, count, odds, z = repeats
        inflation, penalty = fit.price(count, True)
        drop = np.maximum(np.bincount(run, fit.surprise(z) - 1), 0.0) + inflation * odds
        is_frozen = (drop > inflation * penalty) & (count >= FROZEN_ROWS)
        if not is_frozen.any():
            return None
        return fit.dropped(self.name, is_frozen[run], odds[is_frozen].sum(), is_frozen.sum())
