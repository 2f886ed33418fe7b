"""Telling a fault from a calibration error that wanders slowly, within its stated size.

A fault must be more than that can be: brief, or large, or sudden at one of its ends.
"""

import numpy as np

from meterwise.stages.estimation.evidence import runs_of
from meterwise.stages.solvers.compiled import Flags, Floats

EDGE_ROWS = 24
"""The means of so many rows are compared across an edge. A season moves little in that time."""

_SUDDEN = 4.5
"""The test of a sudden edge. It is above 3, since the search has put the edge where it shows."""

_LARGEST = 3.0
"""A wander stays within so many sd of the calibration errors."""

_BRIEF = 1 / 16
"""No wander comes and goes within this share of a campaign."""


def is_wander(z: Floats, inside: Flags, calibration_sd: float, variance: float) -> bool:
    """Whether the tests `z` of the rows `inside` a fault could be those of a wander.

    `calibration_sd` is that of a test's level, and `variance` that of a sum of EDGE_ROWS tests over
    that number.
    """
    runs = runs_of(np.flatnonzero(inside))
    if np.diff(runs).max() < max(_BRIEF * z.size, EDGE_ROWS):
        return False
    spells = np.array_split(z[inside], inside.sum() // EDGE_ROWS)
    level = np.array([spell.mean() for spell in spells])
    if np.abs(level).mean() > _LARGEST * calibration_sd:
        return False
    if np.mean([spell.var() for spell in spells]) > 4 * max(variance, 1.0):
        return False  # a wander adds no scatter
    for edge in runs[(runs > 0) & (runs < z.size)].tolist():
        before, after = z[max(edge - EDGE_ROWS, 0) : edge], z[edge : edge + EDGE_ROWS]
        sd = np.sqrt(variance / before.size + variance / after.size)
        if abs(after.mean() - before.mean()) > _SUDDEN * sd:
            return False
    return True
