"""The windows over which evidence is pooled, and thresholds that share `alpha` among them.

A window's statistic is (sum of z)^2 / rows. Every octave of window lengths gets an equal share of
alpha. Overlapping windows exceed a threshold together, so their number is thinned by the factor of
Siegmund and Venkatraman ("Using the generalized likelihood ratio statistic for sequential detection
of a change-point"). Correlated hypotheses are thinned by Hunter's bound on a union of events.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri, owens_t

from meterwise.stages.core.compiled import Floats, Integers
from meterwise.stages.isolation.hypotheses import Hypotheses

_MAX_CORRELATED = 2000
_LENGTH_RATIO = 2 ** (1 / 3)
_STARTS_PER_LENGTH = 8


class Multiplicity(NamedTuple):
    """For each hypothesis with a test: its handicap, and its top correlation with an earlier one."""

    handicap: Floats
    link: Floats

    @classmethod
    def of(cls, model: Hypotheses, reading: Floats, z: Floats) -> "Multiplicity":
        """From a typical row of readings, and its tests."""
        tested = np.flatnonzero(~np.isnan(z))
        link = np.zeros(tested.size)
        if 0 < tested.size <= _MAX_CORRELATED:
            link = np.tril(np.abs(model.correlations(reading, tested)[:, tested]), -1).max(axis=1)
        return cls(model.handicap[tested], link)

    def effective(self, threshold: Floats) -> Floats:
        """How many independent tests would raise as many alarms, at each threshold on |z|."""
        own = np.sqrt(threshold[:, None] ** 2 + self.handicap)
        alone = 2 * owens_t(own, np.sqrt((1 - self.link) / (1 + self.link)))
        return np.maximum(1.0, alone.sum(axis=1) / ndtr(-threshold))


class Windows(NamedTuple):
    """Windows of each `length` start every `stride` rows. The last length is all the rows."""

    length: Integers
    stride: Integers
    limit: Floats

    @classmethod
    def of(cls, rows: int, alpha: float, multiplicity: Multiplicity) -> "Windows":
        """Fault-free `rows` pass some limit with the chance `alpha`."""
        powers = np.arange(np.log(rows) / np.log(_LENGTH_RATIO) - 0.5)
        length = np.unique(np.r_[np.round(_LENGTH_RATIO**powers), rows]).astype(np.int64)
        stride = np.maximum(1, length // _STARTS_PER_LENGTH)
        spacing = np.r_[np.diff(length), rows]
        share = np.log1p(spacing / length)
        count = np.ceil((rows - length) / stride) + 1
        chance = alpha * share / share.sum() / count / 2
        threshold = -ndtri(chance)
        for _ in range(4):
            thinned = _apart(threshold, stride / length) * _apart(threshold, spacing / length)
            thinned[[0, -1]] = 1.0
            tests = np.maximum(thinned, 1 / count) * multiplicity.effective(threshold)
            threshold = -ndtri(chance / tests)
        return cls(length, stride, threshold**2)

    def limit_at(self, length: Integers) -> Floats:
        return np.asarray(np.interp(length, self.length, self.limit))


def _apart(threshold: Floats, step: Floats) -> Floats:
    """The share of exceedances that a neighbour, one relative `step` away, does not repeat."""
    half = threshold * np.sqrt(step) / 2
    density = np.exp(-(half**2) / 2) / np.sqrt(2 * np.pi)
    return np.asarray(2 * half * (ndtr(half) - 0.5) / (half * ndtr(half) + density))
