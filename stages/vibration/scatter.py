"""The one model of how healthy records scatter, from which `monitor` derives its alarms.

    shift = mean + conditions + level + shared factors + the fit's own error + straying

The logged conditions and the level of vibration act linearly. A factor, such as unlogged weather,
is discounted only as far as the healthy records scatter along it, so a uniform loss of stiffness
still shows. A real peak also strays by some share of its own width. Each term is as uncertain as
the healthy records leave it.
"""

from functools import cache
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.optimize import brentq, nnls
from scipy.special import bdtrc, binom, chdtrc, chdtri, fdtri

from meterwise.stages.compiled import Flags, Floats

LEAST_SHIFT = 3e-4
"""No frequency is taken as steadier than this share, which allows for a logger's clock."""

_FOLLOWED, _STEADY = 0.6, 0.85
"""The shares of healthy records that must show a mode for it to be tested, and to be missed."""

_PER_LEVEL = 0.02
"""The sd of a frequency's slope by the logarithm of the power, before any record has shown it.

A full-scale steel frame has about 0.015.
"""

_COMMON = 0.95
"""The square root of the share of that variance which all modes have in common."""

_BIAS = 0.25
"""Neighbours bend a peak, so its fit is off by up to this share of its half-width. Healthy records
show that error, but a model does not.
"""

_STRAYING = np.r_[0.0, np.geomspace(0.03, 1, 12)]
"""The shares of its half-width by which a peak may stray. None is as likely as all the others."""

_DRAWS = 4000
"""These give a chance of alarm to within 0.01."""

_MOST_LEFT_OUT = 24
"""So many healthy records are each tested against the others, which is enough to see a misfit."""

_TRUST_IN_THEORY = 4
"""A mode's own variance starts from theory, which counts as so many records."""

_LEAST_WEIGHT = 0.25
"""Even the least known direction counts so much, so that a change of five of its sd alarms."""

_OUTSIDE = 0.1
"""A condition is flagged if it lies beyond the healthy range by this share of that range."""

_FIT_ROUNDS = 5
"""The factors and the modes' own variances are fitted in turn, and settle within so many rounds."""


class ShiftTest(NamedTuple):
    """One record's test. `residual` is each shift less what the logged conditions explain."""

    statistic: float
    threshold: float
    residual: Floats
    sd: Floats
    is_explained: bool


class Fits(NamedTuple):
    """Some records, or one: each mode's shift and its variance, and what it may depend on.

    `level` is the logarithm of the modes' power, over the healthy one.
    """

    shift: Floats
    variance: Floats
    seconds: Any
    conditions: Floats
    level: Any

    def at(self, rows: Any) -> "Fits":
        return Fits._make(table[rows] for table in self)


class Scatter:
    """Learnt from the fits of `healthy` records. With none, shifts are held against theory alone.

    `false_alarms` counts the healthy records that fail against the others, of those `tried`.
    """

    def __init__(self, healthy: Fits, damping: Floats) -> None:
        shift, variance, seconds, conditions, level = healthy
        records, modes = shift.shape
        is_found = ~np.isnan(shift)
        self.is_followed = is_found.sum(axis=0) >= _FOLLOWED * records
        self.is_steady = is_found.sum(axis=0) >= _STEADY * records
        self.false_alarms = self.tried = 0
        self._damping = damping
        self._per_level = np.zeros(modes)
        self._per_level_covariance = np.zeros((modes, modes))
        self._usual_level = np.zeros(1)
        self._level_range = 0.0
        self._records = records
        self._lowest = conditions.min(axis=0, initial=np.inf)
        self._highest = conditions.max(axis=0, initial=-np.inf)
        self._middle = conditions.sum(axis=0) / max(1, records)
        # Each condition costs a record, and three more are needed to see any scatter.
        self.uses_conditions = bool(conditions.size) and records >= conditions.shape[1] + 4
        design = self._design(conditions)
        self._inverse = np.linalg.pinv(design.T @ design)
        self._effects = np.zeros((design.shape[1], modes))
        # In theory a frequency's variance falls as one over the length of the record.
        self._per_second = np.full(modes, np.nan)
        self._theory = np.zeros(modes)
        self._beyond_theory = np.zeros(modes)
        self._factors = np.zeros((0, modes))
        self._is_direction_known = False
        self._widening = 1.0
        self._is_as_in_theory = True
        self._dof = 0
        if not records:
            return
        self._dof = max(0, records - int(np.linalg.matrix_rank(design)))
        for mode in np.flatnonzero(self.is_followed).tolist():
            rows = is_found[:, mode]
            self._effects[:, mode] = np.linalg.lstsq(design[rows], shift[rows, mode])[0]
            self._per_second[mode] = np.median((variance[:, mode] * seconds)[rows])
        self._theory = np.nan_to_num(self._per_second * np.mean(1 / seconds))
        is_used = is_found & self.is_followed
        residual = np.where(is_used, shift - design @ self._effects, 0.0)
        self._usual_level = np.linalg.lstsq(design, level)[0]
        level = level - design @ self._usual_level
        self._level_range = float(np.abs(level).max())
        residual = self._without_level(residual, level[:, None] * is_used)
        if self._dof > 1:
            # A mode that some records lack would seem to scatter less.
            self._learn(residual * np.sqrt((records - 1) / np.maximum(is_found.sum(axis=0) - 1, 1)))

    def _without_level(self, residual: Floats, level: Floats) -> Floats:
        """Regress on the level, with the prior `_PER_LEVEL`, and return what that leaves."""
        variance = self._theory + LEAST_SHIFT**2
        prior = _PER_LEVEL**2 * (_COMMON**2 + (1 - _COMMON**2) * np.eye(variance.size))
        for _ in range(_FIT_ROUNDS):
            information = (level**2).sum(axis=0) / variance
            covariance = np.linalg.inv(np.diag(information) + np.linalg.inv(prior))
            self._per_level = covariance @ ((level * residual).sum(axis=0) / variance)
            left = residual - level * self._per_level
            variance = np.maximum(variance, (left**2).sum(axis=0) / max(1, self._dof))
        self._per_level_covariance = covariance
        # The fit has taken up a part of each mode's scatter, which a new record has in full.
        used = np.diag(covariance) * information
        return np.asarray(left * np.sqrt(max(self._dof, 2) / (max(self._dof, 2) - used)))

    @classmethod
    def checked(cls, healthy: Fits, damping: Floats, alpha: float) -> Self:
        """Learn the scatter, and widen it if the healthy records fail their own test.

        Real modes stray in ways that no few factors hold, and a record that is left out shows that.
        """
        scatter = cls(healthy, damping)
        records = len(healthy.shift)
        if records <= 4:  # the other three would show no scatter to test against
            return scatter
        ratios = []
        for left_out in range(0, records, 1 + records // _MOST_LEFT_OUT):
            others = cls(healthy.at(np.arange(records) != left_out), damping)
            verdict = others.test(healthy.at(left_out), alpha)
            if verdict.threshold > 0:
                ratios.append(verdict.statistic / verdict.threshold)
        failures = sum(ratio > 1 for ratio in ratios)
        if failures > 1 and bdtrc(failures - 1, len(ratios), alpha) < 0.05:
            scatter._widening = float(np.quantile(ratios, 1 - 2 * min(alpha, 0.25)))
        scatter.tried = len(ratios)
        scatter.false_alarms = sum(ratio > scatter._widening for ratio in ratios)
        return scatter

    def _design(self, conditions: Floats) -> Floats:
        """The regression's matrix: a column of ones, and one for each condition."""
        ones = np.ones((len(conditions), 1))
        return np.c_[ones, conditions - self._middle] if self.uses_conditions else ones

    def _learn(self, residual: Floats) -> None:
        """Find the shared factors, and each mode's variance beyond theory, in turn."""
        followed = self.is_followed
        modes = int(followed.sum())
        dof = self._dof
        theory = self._theory + LEAST_SHIFT**2
        variance = theory
        # Noise alone gives eigenvalues up to about this edge (Marchenko and Pastur).
        edge = 1.25 * (1 + np.sqrt(modes / dof)) ** 2
        for _ in range(_FIT_ROUNDS):
            sd = np.sqrt(variance)
            _, singular, axes = np.linalg.svd(
                residual / np.sqrt(variance * dof), full_matrices=False
            )
            count = min(int((singular**2 > edge).sum()), modes // 2, dof // 3)
            axes = axes[:count]
            self._factors = np.sqrt(singular[:count, None] ** 2 - 1) * axes * sd
            unshared = residual - (residual / sd) @ axes.T @ axes * sd
            squares = (unshared**2).sum(axis=0)
            mode_dof = (dof - count) * (1 - (axes**2).sum(axis=0))
            variance = _mode_variances(squares, mode_dof, theory, followed)
        self._is_as_in_theory = not (variance > theory).any()
        straying = _straying(
            squares[followed], mode_dof[followed], theory[followed], self._damping[followed]
        )
        self._beyond_theory = np.maximum(variance - theory, straying * self._damping**2)
        self._dof = dof - count
        # Weather usually moves all frequencies alike. If it may have, that direction is exact.
        if count == 1:
            factor = self._factors[0]
            weight = followed / variance
            alike = factor @ weight / weight.sum()
            if dof * (factor - alike) ** 2 @ weight < chdtri(modes - 1, 0.02):
                self._factors = alike * followed[None]
                self._is_direction_known = True

    def is_outside(self, conditions: Floats) -> bool:
        """Whether some condition lies outside the range that the healthy records span."""
        if not self._records:
            return False
        margin = _OUTSIDE * (self._highest - self._lowest)
        is_beyond = (conditions < self._lowest - margin) | (conditions > self._highest + margin)
        return bool(is_beyond.any())

    def test(self, record: Fits, alpha: float) -> ShiftTest:
        """Hold one record's shifts against the healthy ones. NaN if it shows no mode."""
        shift, variance, seconds, conditions, level = record
        row = self._design(conditions[None])[0]
        level = level - row @ self._usual_level
        residual = np.where(self.is_followed, shift - row @ self._effects, np.nan)
        # A structure softens as it is shaken. Beyond the healthy levels, only that is an excuse.
        if level * np.nansum(residual / self._damping) > 0:
            level = np.clip(level, -self._level_range, self._level_range)
        residual = residual - level * self._per_level
        by_level = level**2 * self._per_level_covariance
        # The regression has an error too, of this share of a healthy record's variance.
        leverage = float(row @ self._inverse @ row)
        healthy = self._theory + LEAST_SHIFT**2 + self._beyond_theory
        unshared = self._variance_of_record(variance, seconds) + leverage * healthy
        seen = np.flatnonzero(~np.isnan(residual + unshared))
        if not seen.size:
            return ShiftTest(np.nan, np.nan, residual, np.full(shift.size, np.nan), False)

        factors = self._factors[:, seen]
        error = residual[seen]
        shared = (1 + leverage) * factors.T @ factors
        shared += by_level[np.ix_(seen, seen)]
        if not self._is_direction_known:  # its error matters the further a record lies along it
            scores = factors @ np.linalg.solve(np.diag(unshared[seen]) + shared, error)
            unshared = unshared + healthy * min(float(scores @ scores), 9.0) / max(1, self._dof)

        # A real change moves all modes by like amounts, so the directions that are known best say
        # most. A weighted sum of squares has about the law of a scaled chi-square (Satterthwaite).
        variances, axes = np.linalg.eigh(np.diag(unshared[seen]) + shared)
        weight = _weights(variances)
        statistic = float(weight @ ((error @ axes) ** 2 / variances))
        whitening = np.sqrt(weight / variances)[:, None] * axes.T
        statistic = min(statistic, _of_one_sign(whitening, error, alpha))

        # Variances that were learnt from few records make that law an F. Theory's are exact.
        learnt_dof = (self._dof + _TRUST_IN_THEORY) * seen.size
        if self._is_as_in_theory:
            learnt_dof = 10**6
        threshold = _threshold(weight, learnt_dof, alpha) * self._widening

        without_conditions = (shift - self._effects[0])[seen] ** 2 @ (
            weight.mean() / unshared[seen]
        )
        is_explained = bool(without_conditions > threshold >= statistic)
        sd = np.sqrt(unshared + (1 + leverage) * (self._factors**2).sum(axis=0) + np.diag(by_level))
        return ShiftTest(statistic, threshold, residual, sd, is_explained)

    def _variance_of_record(self, fitted: Floats, seconds: float) -> Floats:
        """The variance that each mode has alone in a record, given that of its fit."""
        # The fit's variance is rough, so it counts fully only where the mode has grown faint.
        usual = np.where(np.isnan(self._per_second), fitted, self._per_second / seconds)
        theory = np.maximum(np.sqrt(usual * fitted), fitted / 2)
        if not self._records:
            return np.asarray(theory + LEAST_SHIFT**2 + (_BIAS * self._damping) ** 2)
        faintness = np.maximum(1.0, theory / np.maximum(self._theory, LEAST_SHIFT**2))
        return np.asarray(theory + LEAST_SHIFT**2 + self._beyond_theory * faintness)


def chance_of_alarm(shifts: Floats, variance: Floats, alpha: float) -> Floats:
    """For each row of true `shifts`, the chance that the test fails, if modes scatter apart."""
    seen = np.isfinite(variance)
    if not seen.any():
        return np.zeros(len(shifts))
    weight = _weights(variance[seen])
    noise = np.random.default_rng(0).standard_normal((_DRAWS, weight.size))
    chances = []
    for shift in shifts[:, seen] / np.sqrt(variance[seen]):
        z = shift + noise
        rising, falling = (np.maximum(sign * z, 0) ** 2 @ weight for sign in (1, -1))
        of_one_sign = np.maximum(rising, falling) / _one_signed_limit(weight.size, alpha)
        statistic = np.minimum(rising + falling, of_one_sign)
        chances.append(np.mean(statistic > _threshold(weight, 10**6, alpha)))
    return np.array(chances)


def _weights(variances: Floats) -> Floats:
    return np.asarray(np.maximum(1 / (1 + variances / (2 * np.median(variances))), _LEAST_WEIGHT))


def _threshold(weight: Floats, learnt_dof: float, alpha: float) -> float:
    return float(weight.sum() * fdtri(weight.sum() ** 2 / (weight @ weight), learnt_dof, 1 - alpha))


def _straying(squares: Floats, dof: Floats, theory: Floats, damping: Floats) -> float:
    """The square of the share of its half-width by which each peak may stray, given the records.

    It is one sd above the posterior mean, since too little costs false alarms.
    """
    variance = theory + np.outer(_STRAYING, damping) ** 2
    likelihood = -(dof * np.log(variance) + squares / variance).sum(axis=1) / 2
    chance = np.exp(likelihood - likelihood.max()) * np.where(_STRAYING > 0, 1, _STRAYING.size - 1)
    mean, square = (np.average(_STRAYING**power, weights=chance) for power in (2, 4))
    return float(mean + np.sqrt(max(square - mean**2, 0.0)))


def _mode_variances(squares: Floats, dof: Floats, theory: Floats, followed: Flags) -> Floats:
    """Each mode's variance, from the `squares` that the factors leave and from `theory`."""
    chi2 = squares / theory
    # Theory may be off for all modes alike, as it is where the excitation comes in bursts.
    usual_excess = float(np.median((chi2 / np.maximum(dof, 1e-9))[followed]))
    prior = _TRUST_IN_THEORY * theory * max(1.0, usual_excess)
    variance = np.maximum(theory, (prior + squares) / (_TRUST_IN_THEORY + dof))
    # Theory stands unless the records refute it, for this mode or for all together.
    if chi2[followed].sum() < chdtri(dof[followed].sum(), 0.05):
        return np.where(chi2 > chdtri(dof, 0.02), variance, theory)
    return np.asarray(variance)


def _of_one_sign(whitening: Floats, error: Floats, alpha: float) -> float:
    """The part of the test that shifts of a single sign explain, on the scale of the whole test.

    A loss of stiffness or a gain of mass raises no frequency, and the reverse lowers none
    (Rayleigh). Faint modes that stray in opposite ways are therefore not yet a change.
    """
    white = whitening @ error
    unexplained = min(nnls(whitening, sign * white, maxiter=50 * error.size)[1] for sign in (1, -1))
    return float(white @ white - unexplained**2) / _one_signed_limit(error.size, alpha)


@cache
def _one_signed_limit(modes: int, alpha: float) -> float:
    """That part's threshold over the whole test's. Its law is a binomial mix of chi-squares."""
    dof = np.arange(1, modes + 1)
    chance = np.exp(np.log(binom(modes, dof)) - modes * np.log(2))
    whole = float(chdtri(modes, alpha))
    one_signed = brentq(lambda limit: 2 * chance @ chdtrc(dof, limit) - alpha, 0, 2 * whole)
    return float(one_signed) / whole
