"""The noise of the tests: how it adds up over rows, and how heavy its tails are."""

from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtr

from meterwise.stages.compiled import Flags, Floats, Integers, kernel
from meterwise.stages.estimation import robust
from meterwise.stages.estimation.constants import (
    FARTHEST_NOISE,
    FEWEST_BENDS,
    KNEE,
    MIN_ROWS,
    SHOULDER,
    TAIL_POWER,
)
from meterwise.stages.estimation.events import QuietNoise

_LENGTHS: Floats = np.exp2(np.arange(25.0))
_SLOW_SHARES = np.array([0.02, 0.05, 0.1, 0.2, 0.35, 0.5, 0.65, 0.8, 0.9, 0.96, 0.99, 1.0])
_LARGEST_Z = 1e6  # one absurd test would wipe out the digits of a running sum

_QUIETEST_VARIANCE = 1 / 9
"""The memory of a quiet test's noise is scaled up to the stated sd from at least this."""

_MOST_VARIANCE = 1.5
"""A test that varies by more than this from row to row has a fault's doing in it."""

_FEWEST_OUTLIERS = 6
"""Tails are heavy if so many more rows than twice chance lie in the shoulder."""


class Noise(NamedTuple):
    """The noise of each hypothesis's test.

    `variance` is that of a sum of L tests over L, for L = 1, 2, 4 and so on. `knee` is the size of
    test that is as rare as 3 sd of normal noise, or infinite if the tails are not heavy. `wander`
    is the sd of a change in a test's level that is too slow to average out. `as_stated` is the
    variance of one test over that which the stated errors give it, up to 1. All of this is
    learnt from the rows between the events that stand out of the `quiet` noise.
    """

    variance: Floats
    knee: Floats
    wander: Floats
    as_stated: Floats
    quiet: QuietNoise

    @classmethod
    def white(cls, count: int) -> Self:
        """Normal noise that is as stated, and independent from row to row."""
        variance = np.ones((_LENGTHS.size, count))
        return cls(
            variance,
            np.full(count, np.inf),
            np.zeros(count),
            variance[0],
            QuietNoise.unknown(count),
        )

    @classmethod
    def of(cls, z: Floats, wander: Floats, rests_on_samples: Flags, margin: Floats) -> Self:
        """From the tests of rows that follow each other.

        A test that rests on samples is small in each row by design, since the rows add up alike.
        An event must stand out by a test's `margin` times more than usual.
        """
        if len(z) < MIN_ROWS:
            return cls.white(z.shape[1])._replace(wander=wander)
        z = np.clip(z - robust.median(z), -_LARGEST_Z, _LARGEST_Z)
        quiet = QuietNoise.of(z, margin)
        is_event = quiet.evidence(z) > 0
        if is_event.any():
            z[is_event] = np.nan
            z -= robust.median(z)
            quiet = QuietNoise.of(z, margin)
        variance = _sum_variance(z)
        as_stated = np.where(rests_on_samples, 1.0, np.clip(variance[0], _QUIETEST_VARIANCE, 1.0))
        knee = _knee(np.where(rests_on_samples, np.nan, z))
        return cls(variance, knee, wander, as_stated, quiet)

    def by_samples(self, z: Floats, chosen: Flags, rows: int) -> Self:
        """The same, with the variance of some tests measured on sums of one sample's `rows`.

        Within those rows the tests hardly change, which would pass for very slow noise.
        """
        count = len(z) // rows
        if rows == 1 or count < MIN_ROWS:
            return self
        blocks = np.clip(z[: count * rows, chosen], -_LARGEST_Z, _LARGEST_Z).reshape(
            count, rows, -1
        )
        sums = np.sqrt(rows) * robust.mean(np.moveaxis(blocks, 1, 0).reshape(rows, -1))
        of_sums = _sum_variance(sums.reshape(count, -1))
        octaves = np.log2(_LENGTHS)
        variance = self.variance.copy()
        for test, measured in zip(np.flatnonzero(chosen), of_sums.T, strict=True):
            variance[:, test] = np.interp(octaves - np.log2(rows), octaves, measured)
        variance[:, chosen] *= np.minimum(_LENGTHS / rows, 1.0)[:, None]
        return self._replace(variance=variance)

    def inflation(self, length: ArrayLike, target: Integers | int | slice = slice(None)) -> Floats:
        """v(L) of the objective. Noise is never taken as less than stated."""
        as_stated = self.averaged(length, target) / self.as_stated[target]
        wandering = self.wander[target] ** 2 * np.asarray(length)
        return np.asarray(np.maximum(np.maximum(as_stated, wandering), 1.0))

    def averaged(self, length: ArrayLike, target: Integers | int | slice = slice(None)) -> Floats:
        """The variance of a sum of `length` tests over that length, as it was measured."""
        octave, part = np.divmod(np.log2(np.clip(length, 1, _LENGTHS[-2])), 1.0)
        column, octave = np.arange(self.knee.size)[target], octave.astype(np.int64)
        below, above = self.variance[octave, column], self.variance[octave + 1, column]
        return np.asarray(below + part * (above - below))

    def measured(self, length: int, target: int) -> float:
        """v(L) as it was measured, with no allowance but that it is at least 1."""
        return max(float(self.averaged(length, target)), 1.0)

    def normalised(self, z: Floats) -> Floats:
        """The tests, with each heavy tail drawn in to the normal test that is as rare."""
        heavy = np.flatnonzero(np.isfinite(self.knee))
        z = np.clip(z, -_LARGEST_Z, _LARGEST_Z)
        for target, sd in zip(heavy.tolist(), np.sqrt(self.inflation(1, heavy)), strict=True):
            own = z[:, target] / sd
            z[:, target] = np.sign(own) * sd * np.sqrt(surprise(own, self.knee[target] / sd))
        return z


@kernel
def surprise(z: Floats, knee: float) -> Floats:
    """Minus twice the log of each test's likelihood: its square, or less under a power tail."""
    result = z * z
    for at in range(z.size):
        if result[at] > FARTHEST_NOISE**2:
            result[at] = FARTHEST_NOISE**2 + 2 * TAIL_POWER * np.log(abs(z[at]) / FARTHEST_NOISE)
        if result[at] > KNEE**2 and np.isfinite(knee):
            beyond = max(np.log(abs(z[at]) / knee), 0.0)
            result[at] = min(result[at], KNEE**2 + 2 * TAIL_POWER * beyond)
    return result


def _sum_variance(z: Floats) -> Floats:
    """Fit white plus AR(1) noise to how much each test varies at each time scale.

    The variance at long scales rests on few rows, so it is averaged over a grid of such models.
    Their prior is what all the tests show together. The result is two sd above the posterior mean,
    as too low a variance makes far more false alarms than too high a one loses faults.
    """
    scales = _LENGTHS[len(z) / FEWEST_BENDS >= _LENGTHS]
    seen, freedom = np.zeros((2, z.shape[1], scales.size))
    for at, scale in enumerate(scales.astype(int).tolist()):
        stride = max(1, scale // 2, len(z) // 2048)
        bends = robust.bends(z, scale, stride)
        seen[:, at] = np.nan_to_num(robust.size(bends)) ** 2 * scale**2
        # Bends overlap, and those of one scale share rows with those of the next.
        freedom[:, at] = np.count_nonzero(~np.isnan(bends), axis=0) * min(1, stride / scale) / 2
    measured = (freedom.sum(axis=1) >= MIN_ROWS / 4) & (seen[:, 0] > 0)
    seen, freedom = seen[measured], freedom[measured]

    times = 2.0 ** np.arange(-1, np.log2(scales[-1]) - 0.9, 0.5)
    memory = np.r_[0.0, np.repeat(np.exp(-1 / times), _SLOW_SHARES.size)]
    share = np.r_[0.0, np.tile(_SLOW_SHARES, times.size)]

    def of_sum(length: Floats) -> Floats:
        rows = length[:, None]
        slow = (1 + memory) / (1 - memory) - 2 * memory * (1 - memory**rows) / rows / (
            1 - memory
        ) ** 2
        return np.asarray(rows * (1 - share + share * slow))

    # This is the variance of a second difference of three adjoining sums, from those of sums of
    # one, two and three lengths.
    expected = 15 * of_sum(scales) - 6 * of_sum(2 * scales) + of_sum(3 * scales)
    total = freedom.sum(axis=1, keepdims=True)
    level = (freedom * seen) @ (1 / expected) / total
    deviance = total * np.log(level) + freedom @ np.log(expected)
    likelihood = np.exp((deviance.min(axis=1, keepdims=True) - deviance) / 2)
    first_prior = prior = np.where(share > 0, 0.5 / (share.size - 1), 0.5)
    # Expectation maximisation learns the prior from all the tests together.
    for _ in range(10):
        posterior = likelihood * prior
        posterior /= posterior.sum(axis=1, keepdims=True)
        prior = (posterior.sum(axis=0) + first_prior) / (len(posterior) + 1)

    shape = of_sum(_LENGTHS) / _LENGTHS[:, None]
    mean, square = shape @ (posterior * level).T, shape**2 @ (posterior * level**2).T
    variance = np.ones((_LENGTHS.size, z.shape[1]))
    variance[:, measured] = mean + 2 * np.sqrt(np.maximum(square - mean**2, 0.0))
    if measured.any():
        variance[:, ~measured] = np.median(variance[:, measured], axis=1, keepdims=True)
    # The meters' sd were fitted to make one row vary by 1. Far more than that is a fault's doing.
    return np.asarray(variance * np.minimum(1.0, _MOST_VARIANCE / variance[0]))


def _knee(z: Floats) -> Floats:
    """Count the tests in the shoulder of their distribution, and carry that on as a power tail."""
    scale = robust.size(z)
    size = np.abs(z) / np.where(scale > 0, scale, np.nan)
    # A real spike puts the tests that are related to it into the shoulder, so its row is left out.
    largest = np.fmax.reduce(size, axis=1, initial=0.0)
    size = size[largest <= max(SHOULDER[1], np.median(largest))]
    rows, hits = np.sum(size >= 0, axis=0), np.sum(size > SHOULDER[0], axis=0)
    by_chance = 2 * ndtr(-SHOULDER[0]) * rows.sum()
    # Related tests pass together, so a row counts once unless chance would fill most rows.
    events = hits.sum() if by_chance > len(size) / 8 else np.sum((size > SHOULDER[0]).any(axis=1))
    if events <= 2 * by_chance + _FEWEST_OUTLIERS:
        return np.full(scale.size, np.inf)
    # One test has few hits, so it is given at least the share that is typical of all.
    typical = np.minimum(hits, 2 * np.median(hits[rows > 0]) + 1).sum() / rows.sum()
    share = np.maximum(hits / np.maximum(rows, 1), typical)
    share /= 1 - (SHOULDER[0] / SHOULDER[1]) ** TAIL_POWER
    knee = scale * SHOULDER[0] * (share / (2 * ndtr(-KNEE))) ** (1 / TAIL_POWER)
    return np.where(knee > 0, knee, np.inf)
