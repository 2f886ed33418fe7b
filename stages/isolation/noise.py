"""How much of each test's noise survives pooling, as the residuals themselves show it.

The noise is modelled as white noise plus an AR(1) process, and fitted to its Haar spectrum: the
variance of the difference between neighbouring block means, at each block size. A step touches one
such difference at each size, so faults hardly raise the estimate. The plant's tests share a common
model, and one departs from it only on clear evidence.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from meterwise.stages.core.compiled import Floats, Integers
from meterwise.stages.isolation.scan import Sums

MIN_ROWS = 32
"""With fewer rows the noise is taken as stated, and white."""

_MIN_DIFFERENCES, _MAX_DIFFERENCES = 8, 512
_CHI2_MEDIAN, _TRIM, _TRIMMED_MEAN = 0.4549, 3.5**2, 0.9939
_MAX_EXCESS, _MAX_WANDER = 9.0, 0.5
# In units of deviance: the price of a parameter and of leaving the common model, and the margin
# within which the most cautious model is chosen.
_PARAMETER, _DEPARTURE, _MARGIN = 7.0, 12.0, 1.0

_PERSISTENCE = np.r_[np.arange(0, 0.5, 0.0125), 1 - 0.5 * 0.95 ** np.arange(100)]
_SHARES = (0.02, 0.05, 0.1, 0.2, 0.35, 0.5, 0.7)
_MODELS = np.array(
    [(1.0, one) for one in _PERSISTENCE]
    + [(share, one) for share in _SHARES for one in _PERSISTENCE[40::4]]
).T


class Noise(NamedTuple):
    """For each test: its variance, the share of it that is AR(1), and that part's coefficient."""

    variance: Floats
    share: Floats
    persistence: Floats

    @classmethod
    def stated(cls, tests: int) -> "Noise":
        return cls(np.ones(tests), np.zeros(tests), np.zeros(tests))

    @classmethod
    def fit(cls, sums: Sums, dof: int) -> "Noise":
        """`dof` is the number of independent series behind the columns of `sums`."""
        rows, tests = sums.total.shape[0] - 1, sums.total.shape[1]
        if rows < MIN_ROWS:
            return cls.stated(tests)
        power, count = _spectrum(sums)
        seen = count[:, 0] > 0
        if not seen.any():
            return cls.stated(tests)
        shared = median(np.where(count > 0, power, np.nan)[seen])
        weight = np.median(count[seen], axis=0)
        # The median of a few estimates is about as good as the mean of two thirds of them.
        weight *= max(1.0, 2 / 3 * min(dof, int(seen.sum())))
        common, _ = _best(np.nan_to_num(shared, nan=1.0)[None], weight[None])
        own, deviance = _best(power, count)
        expected = common.variance * _model_spectrum(common.share, common.persistence, weight.size)
        departs = (count * (power / expected + np.log(expected))).sum(
            axis=1
        ) > deviance + _DEPARTURE
        variance, share, persistence = (
            np.where(departs, *pair) for pair in zip(own, common, strict=True)
        )
        # A meter that jitters is only noisy. One that wanders far more than it jitters, or than its
        # peers do, is faulty: without a limit, a fault that comes and goes would pass for noise.
        white = variance * (1 - share)
        beside_white = np.maximum(1 - white, _MAX_WANDER * np.maximum(1.0, white))
        alone = np.where(persistence > 0.5, _MAX_EXCESS * max(1.0, common.variance[0]), np.inf)
        slow = np.minimum(variance * share, np.where(share < 1, beside_white, alone))
        return cls(white + slow, slow / (white + slow), persistence)

    def inflation(self, test: Integers, length: Integers) -> Floats:
        """The variance of a sum of `length` rows, over `length`. Never below the stated 1."""
        pooled = _pooled(self.share[test], self.persistence[test], np.maximum(length, 1))
        return np.maximum(1.0, self.variance[test] * pooled)


def median(table: Floats) -> Floats:
    """Of each column, NaN left out. A column with no number gives NaN, and no warning."""
    if not len(table):
        return np.full(table.shape[1], np.nan)
    ordered, count = np.sort(table, axis=0), np.count_nonzero(~np.isnan(table), axis=0)
    columns = np.arange(table.shape[1])
    return np.asarray((ordered[(count - 1) // 2, columns] + ordered[count // 2, columns]) / 2)


def scatter(table: Floats) -> Floats:
    """The sd of each column, from its median absolute deviation."""
    return 1.4826 * median(np.abs(table - median(table)))


def _pooled(share: Floats, persistence: Floats, length: Integers) -> Floats:
    rest = 1 - persistence
    memory = 2 * persistence / rest * (1 - (1 - persistence**length) / (length * rest))
    return np.asarray(1 + share * memory)


def _model_spectrum(share: Floats, persistence: Floats, sizes: int) -> Floats:
    size, parts = 2 ** np.arange(sizes), (share[:, None], persistence[:, None])
    return 2 * _pooled(*parts, size) - _pooled(*parts, 2 * size)


def _spectrum(sums: Sums) -> tuple[Floats, Floats]:
    """Tests by block sizes: the trimmed mean square of the differences, and their number."""
    rows = len(sums.total) - 1
    powers, counts = [], []
    for size in (2**power for power in range(int(np.log2(rows / _MIN_DIFFERENCES)))):
        pairs = rows // (2 * size)
        start = 2 * size * np.linspace(0, pairs - 1, min(pairs, _MAX_DIFFERENCES)).astype(np.int64)
        edges = start + size * np.arange(3)[:, None]
        total, used = (np.diff(table[edges], axis=0) for table in sums)
        used = np.where(2 * used >= size, used, np.nan)
        square = (total[0] / used[0] - total[1] / used[1]) ** 2 / (1 / used[0] + 1 / used[1])
        kept = square <= _TRIM / _CHI2_MEDIAN * median(square)
        count = np.count_nonzero(kept, axis=0)
        powers.append(square.sum(axis=0, where=kept) / np.maximum(count, 1) / _TRIMMED_MEAN)
        counts.append(np.where(2 * count >= _MIN_DIFFERENCES, count, 0))
    return np.maximum(np.transpose(powers), 1e-12), np.transpose(counts).astype(np.float64)


@cache
def _candidates(sizes: int) -> tuple[Floats, Floats, Floats, Floats]:
    """The inverse and the log of each model's spectrum at unit variance; its price and memory."""
    share, persistence = _MODELS
    spectrum = _model_spectrum(share, persistence, sizes).T
    memory = _pooled(share, persistence, np.array(2**sizes))
    return 1 / spectrum, np.log(spectrum), np.where(share < 1, _PARAMETER, 0.0), memory


def _best(power: Floats, count: Floats) -> tuple[Noise, Floats]:
    """Each row's model by Whittle's likelihood, with the stated variance or a fitted one."""
    inverse, logarithm, price, memory = _candidates(power.shape[1])
    total = np.maximum(count.sum(axis=1, keepdims=True), 1.0)
    misfit, constant = (count * power) @ inverse, count @ logarithm + price
    fitted = np.maximum(misfit / total, 1e-12)
    deviance = np.hstack([misfit + constant, total * (1 + np.log(fitted)) + constant + _PARAMETER])
    variance = np.hstack([np.ones_like(fitted), fitted])
    least = deviance.min(axis=1)
    close = deviance <= least[:, None] + _MARGIN
    choice = np.argmax(np.where(close, variance * np.tile(memory, 2), 0.0), axis=1)
    share, persistence = _MODELS[:, choice % memory.size]
    return Noise(variance[np.arange(choice.size), choice], share, persistence), least
