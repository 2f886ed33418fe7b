"""The noise of a scene's block means, as the tests that its faults do not reach show it."""

import numpy as np

from meterwise.stages.isolation.scene import Misfit, Scene
from meterwise.stages.isolation.separate import MOST_FAULTS, beside

_QUIET = 0.2
"""A test shows the noise beside some faults if they leave it this share of its information."""

_MOST_UNSTEADY = 3
"""So many faults that come and go are looked for, before the rest is taken as noise."""


def plain_faults(scene: Scene, misfit: Misfit, penalty: float) -> tuple[int, ...]:
    """The members whose mean test is high, each beside those before it."""
    learnt = scene.learnt_inflation()
    faults: tuple[int, ...] = ()
    while len(faults) < min(scene.members.size, MOST_FAULTS + 1):
        tests = beside(misfit.mean, faults)[0][0]
        if not tests.max() > (penalty * (1.0 if scene.is_throughout else learnt) if faults else 0):
            break
        faults = (*faults, int(tests.argmax()))
    return faults


def block_inflation(scene: Scene, misfit: Misfit, faults: tuple[int, ...]) -> float:
    """How many times more the block means vary than those of white noise as stated.

    A stream that is missing has been learnt as slow noise of its nodes. So this is taken from the
    tests that the faults do not reach, if there are any.
    """
    # A fault that comes and goes may not show in the mean. It must halve the variance to count.
    variances = []
    for _ in range(_MOST_UNSTEADY + 1):
        tests, share = beside(misfit.moves, faults)
        if not (share > _QUIET).any():
            break
        variances.append(max(np.quantile(tests.mean(axis=0)[share > _QUIET], 0.75), 1.0))
        faults = (*faults, int(tests.sum(axis=0).argmax()))
    if not variances:
        # With nothing to compare them with, moves within one calibration sd are a wander.
        seed, (mean, moves) = scene.seed, misfit
        if moves.information[seed, seed] <= 0:  # a single reading does not move
            return scene.learnt_inflation()
        own = np.mean(moves.scores[:, seed] ** 2) / moves.information[seed, seed]
        wander = moves.information[seed, seed] / mean.information[seed, seed]
        return max(scene.learnt_inflation(), float(min(own, wander)))
    return float(variances[np.argmin(variances * 2.0 ** np.arange(len(variances)))])
