"""The windows over which evidence is pooled, and thresholds that share `alpha` among them.

A window's statistic is (sum of z)^2 / rows. Every octave of window lengths gets an equal share of
alpha. Overlapping windows exceed a threshold together, so their number is thinned by the factor of
Siegmund and Venkatraman ("Using the generalized likelihood ratio statistic for sequential detection
of a change-point"). Correlated hypotheses are thinned by Hunter's bound on a union of events.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri, owens_t

from meterwise.stages.core.compiled import Flags, Floats, Integers
from meterwise.stages.isolation.hypotheses import Hypotheses

_MAX_CORRELATED = 2000
_LENGTH_RATIO = 2 ** (1 / 3)
_STARTS_PER_LENGTH = 8
_LEAK_HANDICAP = 2 * np.log(10)
_PLAUSIBLE_SHARE = 0.1
_MAX_HANDICAP = 2 * np.log(100)
_OUT_OF_THE_QUESTION = 1e30


class Priors(NamedTuple):
    """How likely each hypothesis is beforehand, and how much its test repeats another's.

    `own_share` is the part of a test's variance that is its sensor's own: one row shows a bias of
    about 3 / sqrt(own_share) times that sensor's sd. `link` is a test's highest correlation with
    an earlier one, and NaN where there is no test. A `brief` one holds for one row at a time.
    """

    is_leak: Flags
    own_share: Floats
    link: Floats
    brief: Flags

    @classmethod
    def of(cls, model: Hypotheses, reading: Floats, size_sd: Floats) -> "Priors":
        """From a typical row of readings, and the `size_sd` of its tests."""
        own_share = np.ones(model.count)
        own_share[: model.sensors] = (model.reading_sd(reading) / size_sd[: model.sensors]) ** 2
        link = np.where(np.isnan(size_sd), np.nan, 0.0)
        is_leak = np.arange(model.count) >= model.sensors
        priors = cls(is_leak, np.nan_to_num(own_share, nan=1), link, model.brief)
        tested = np.flatnonzero(~np.isnan(size_sd))
        tested = tested[np.argsort(priors.handicap(tested, 1), kind="stable")]
        if 0 < tested.size <= _MAX_CORRELATED:
            correlation = np.abs(model.correlations(reading, tested)[:, tested])
            link[tested] = np.tril(correlation, -1).max(axis=1)
        return priors

    def handicap(self, target: Integers, length: Integers | int) -> Floats:
        """The chi2 that a hypothesis must make up in a window: twice the log of the odds against.

        A leak is taken as ten times rarer than a bias. A bias that must pass about ten times its
        sensor's sd in order to show is rarer in proportion, as under a Cauchy prior on its size.
        """
        shortfall = _PLAUSIBLE_SHARE / np.maximum(self.own_share[target] * length, 1e-300)
        unlikely = np.clip(np.log(shortfall), 0.0, _MAX_HANDICAP)
        unlikely = np.where(self.brief[target] & (length > 1), _OUT_OF_THE_QUESTION, unlikely)
        return np.where(self.is_leak[target], _LEAK_HANDICAP, unlikely)

    def effective(self, threshold: Floats, length: Integers) -> Floats:
        """How many independent tests would raise as many alarms, at each threshold on |z|."""
        tested = np.flatnonzero(~np.isnan(self.link))
        if not tested.size:
            return np.ones_like(threshold)
        own = np.sqrt(threshold[:, None] ** 2 + self.handicap(tested, length[:, None]))
        alone = 2 * owens_t(own, np.sqrt((1 - self.link[tested]) / (1 + self.link[tested])))
        return np.asarray(alone.sum(axis=1) / ndtr(-threshold))


class Windows(NamedTuple):
    """Windows of each `length` start every `stride` rows. The last length is all the rows."""

    length: Integers
    stride: Integers
    limit: Floats
    priors: Priors

    @classmethod
    def of(cls, rows: int, alpha: float, priors: Priors) -> "Windows":
        """Fault-free `rows` pass some limit, plus its handicap, with the chance `alpha`."""
        powers = np.arange(np.log(rows) / np.log(_LENGTH_RATIO) - 0.5)
        length = np.unique(np.r_[np.round(_LENGTH_RATIO**powers), rows]).astype(np.int64)
        stride = np.maximum(1, length // _STARTS_PER_LENGTH)
        spacing = np.r_[np.diff(length), rows]
        share = np.log1p(spacing / length)
        count = np.ceil((rows - length) / stride) + 1
        spared = np.log1p(-alpha) * share / share.sum() / count
        threshold = -ndtri(-np.expm1(spared) / 2)
        for _ in range(4):
            thinned = _apart(threshold, stride / length) * _apart(threshold, spacing / length)
            thinned[[0, -1]] = 1.0
            tests = np.maximum(thinned, 1 / count) * np.maximum(
                1.0, priors.effective(threshold, length)
            )
            threshold = -ndtri(-np.expm1(spared / tests) / 2)
        return cls(length, stride, threshold**2, priors)

    def limit_at(self, target: Integers, length: Integers) -> Floats:
        """What the square of a pooled z must pass, if the noise is white and as stated."""
        return np.interp(length, self.length, self.limit) + self.priors.handicap(target, length)


def _apart(threshold: Floats, step: Floats) -> Floats:
    """The share of exceedances that a neighbour, one relative `step` away, does not repeat."""
    half = threshold * np.sqrt(step) / 2
    density = np.exp(-(half**2) / 2) / np.sqrt(2 * np.pi)
    return np.asarray(2 * half * (ndtr(half) - 0.5) / (half * ndtr(half) + density))
