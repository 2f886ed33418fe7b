"""Telling a fault from a calibration error that wanders slowly, within its stated size.

The wander is a sum of a few cosines over the campaign. A fault must explain more than those can:
an edge, or an error that is too large for them.
"""

import numpy as np

from meterwise.stages.solvers.compiled import Floats

_AMPLITUDES = np.array([1.4, 1.0, 1.0, 0.67, 0.5, 0.4, 0.33]) / np.sqrt(2)
"""The sd of a constant and of the first cosines, in calibration sd. A season is one or two."""

_LEAST_EVIDENCE = 2.5**2
"""The chi-square that a fault must remove beyond the wander."""


def is_wander(place: Floats, size: Floats, z: Floats, left: Floats, variance: float) -> bool:
    """Whether some tests `z` are as well explained without a fault, which would leave `left`.

    `place` runs from 0 to 1 over the campaign, `size` is the calibration sd in each test, and
    `variance` is that of a long sum of the tests over its length.
    """
    waves = np.cos(np.pi * np.outer(place, np.arange(_AMPLITUDES.size)))
    waves *= np.outer(size, _AMPLITUDES)
    tests = np.column_stack([z, left])
    shown = waves.T @ tests
    fitted = np.linalg.solve(waves.T @ waves + variance * np.eye(_AMPLITUDES.size), shown)
    without, with_fault = (tests**2).sum(axis=0) - (shown * fitted).sum(axis=0)
    return bool(without - with_fault < _LEAST_EVIDENCE * variance)
