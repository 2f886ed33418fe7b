"""A tank's gauges, whose error the balances see as it changes, not as it lasts."""

import numpy as np

from meterwise.stages.core.compiled import Integers
from meterwise.stages.isolation.evidence import Evidence
from meterwise.stages.isolation.history import clues


def give_to_the_gauge_that_jumped(evidence: Evidence) -> bool:
    """Of two gauges that come to disagree, the one that moved as that began is at fault."""
    model, pieces = evidence.model, evidence.pieces.copy()
    for at in np.flatnonzero((model.tank[pieces["target"]] >= 0) & ~pieces["frozen"]).tolist():
        target, start, stop, _ = pieces[at].tolist()
        gauges: Integers = np.flatnonzero(model.tank == model.tank[target])
        if gauges.size == 2 and stop - start > 1:
            size = evidence.rivals(np.array([at])).size[0, gauges]
            moved = clues(evidence, np.repeat(pieces[[at]], 2), gauges, size)["jump"]
            pieces["target"][at] = gauges[moved][0] if moved.sum() == 1 else target
    changed = not np.array_equal(pieces, evidence.pieces)
    if changed:
        evidence.set_aside(pieces)
    return changed
