"""How the frequencies of healthy records scatter, and whether a new record's stand out from that.

The shifts of one record are a mean, plus a regression on any logged conditions, plus a few factors
that all modes share, plus each mode's own error. A factor, such as unlogged weather, is discounted
only as far as the healthy records scatter along it. So a uniform loss of stiffness still shows.
"""

from functools import cache
from typing import NamedTuple, Self

import numpy as np
from scipy.optimize import brentq, nnls
from scipy.special import bdtrc, binom, chdtrc, chdtri, fdtri

from meterwise.stages.solvers.compiled import Floats

LEAST_SHIFT = 3e-4
"""No frequency is taken as steadier than this share, which allows for a logger's clock."""

_MOSTLY = 0.9
"""A mode is followed only if this share of the healthy records shows it. One that is often too
faint to be found has errors far beyond theory when it is found.
"""

_MOST_LEFT_OUT = 24
"""So many healthy records are each tested against the others, which is enough to see a misfit."""

_TRUST_IN_THEORY = 4
"""A mode's own variance starts from theory, which counts as so many records."""

_LEAST_WEIGHT = 0.25
"""Even the least known direction counts so much, so that a change of five of its sd alarms."""

_OUTSIDE = 0.1
"""A condition is flagged if it lies beyond the healthy range by this share of that range."""


class ShiftTest(NamedTuple):
    """One record's test. `residual` is each shift less what the logged conditions explain."""

    statistic: float
    threshold: float
    residual: Floats
    sd: Floats
    is_explained: bool


class Scatter:
    """Learnt from the `shift` and `variance` of healthy records by modes, and their `conditions`.

    With no records, the shifts are held against zero and theory alone.
    """

    def __init__(
        self, shift: Floats, variance: Floats, seconds: Floats, conditions: Floats
    ) -> None:
        records, modes = shift.shape
        is_found = ~np.isnan(shift)
        self.is_followed = is_found.sum(axis=0) >= _MOSTLY * records
        self._records = records
        self._range = np.array(
            [conditions.min(axis=0, initial=np.inf), conditions.max(axis=0, initial=-np.inf)]
        )
        self._middle = conditions.sum(axis=0) / max(1, records)
        # Each condition costs a record, and three more are needed to see any scatter.
        self.uses_conditions = bool(conditions.size) and records >= conditions.shape[1] + 4
        design = self._design(conditions)
        self._inverse = np.linalg.pinv(design.T @ design)
        self._effects = np.zeros((design.shape[1], modes))
        self._per_second, self._extra = np.full(modes, np.nan), np.zeros(modes)
        self._theory, self._factors = np.zeros(modes), np.zeros((0, modes))
        self._dof = max(0, records - int(np.linalg.matrix_rank(design))) if records else 0
        self._is_direction_known, self._widening = False, 1.0
        if not records:
            return
        for mode in np.flatnonzero(self.is_followed).tolist():
            rows = is_found[:, mode]
            self._effects[:, mode] = np.linalg.lstsq(design[rows], shift[rows, mode])[0]
            self._per_second[mode] = np.median((variance[:, mode] * seconds)[rows])
        self._theory = np.nan_to_num(self._per_second * np.mean(1 / seconds))
        if self._dof > 1:
            self._learn(np.nan_to_num(shift - design @ self._effects) * self.is_followed)

    @classmethod
    def checked(cls, shift: Floats, variance: Floats, seconds: Floats, conditions: Floats) -> Self:
        """Learn the scatter, and widen it if the healthy records fail their own test.

        Real modes stray in ways that no few factors hold, and a record that is left out shows that.
        """
        whole, ratios = cls(shift, variance, seconds, conditions), []
        for left_out in (
            range(0, len(shift), 1 + len(shift) // _MOST_LEFT_OUT) if len(shift) > 4 else ()
        ):
            others = cls(
                *(np.delete(own, left_out, 0) for own in (shift, variance, seconds, conditions))
            )
            own = shift[left_out], variance[left_out], seconds[left_out], conditions[left_out]
            verdict = others.test(*own, 0.05)
            ratios += [verdict.statistic / verdict.threshold] * (verdict.threshold > 0)
        failures = sum(ratio > 1 for ratio in ratios)
        if failures > 1 and bdtrc(failures - 1, len(ratios), 0.05) < 0.05:
            whole._widening = float(np.quantile(ratios, 0.9))
        return whole

    def _design(self, conditions: Floats) -> Floats:
        ones = np.ones((len(conditions), 1))
        return np.c_[ones, conditions - self._middle] if self.uses_conditions else ones

    def _learn(self, residual: Floats) -> None:
        """Find the shared factors, and each mode's variance beyond theory, in turn."""
        floor, modes = self._theory + LEAST_SHIFT**2, int(self.is_followed.sum())
        own, dof = floor, self._dof
        # Noise alone gives eigenvalues up to about this edge (Marchenko and Pastur).
        edge = 1.25 * (1 + np.sqrt(modes / dof)) ** 2
        for _ in range(5):
            _, size, axes = np.linalg.svd(residual / np.sqrt(own * dof), full_matrices=False)
            count = min(int((size**2 > edge).sum()), modes // 2, dof // 3)
            left = residual - (residual / np.sqrt(own)) @ axes[:count].T @ axes[:count] * np.sqrt(
                own
            )
            free = (dof - count) * (1 - (axes[:count] ** 2).sum(axis=0))
            self._factors = np.sqrt(size[:count, None] ** 2 - 1) * axes[:count] * np.sqrt(own)
            # Theory may be off for all modes alike, as it is where the excitation comes in bursts.
            ratios = ((left**2).sum(axis=0) / floor / np.maximum(free, 1e-9))[self.is_followed]
            prior = _TRUST_IN_THEORY * floor * max(1.0, float(np.median(ratios)))
            own = np.maximum(floor, (prior + (left**2).sum(axis=0)) / (_TRUST_IN_THEORY + free))
            # Theory stands unless the records refute it, for this mode or for all together.
            squares, is_in = (left**2).sum(axis=0) / floor, self.is_followed
            if squares[is_in].sum() < chdtri(free[is_in].sum(), 0.05):
                own = np.where(squares > chdtri(free, 0.02), own, floor)
        self._extra, self._dof = own - floor, dof - count
        # Weather usually moves all frequencies alike. If it may have, that direction is exact.
        if count == 1:
            factor, weight = self._factors[0], self.is_followed / own
            alike = factor @ weight / weight.sum()
            if dof * (factor - alike) ** 2 @ weight < chdtri(modes - 1, 0.02):
                self._factors, self._is_direction_known = alike * self.is_followed[None], True

    def is_outside(self, conditions: Floats) -> bool:
        """Whether some condition lies outside the range that the healthy records span."""
        low, high = self._range
        margin = _OUTSIDE * (high - low)
        return bool(self._records) and bool(
            ((conditions < low - margin) | (conditions > high + margin)).any()
        )

    def test(
        self, shift: Floats, variance: Floats, seconds: float, conditions: Floats, alpha: float
    ) -> ShiftTest:
        """Hold one record's shifts against the healthy ones. NaN if it shows no mode."""
        row = self._design(conditions[None])[0]
        residual = np.where(self.is_followed, shift - row @ self._effects, np.nan)
        # A record's own variance is rough, so it counts fully only where the mode has grown faint.
        usual = np.where(np.isnan(self._per_second), variance, self._per_second / seconds)
        theory = np.maximum(np.sqrt(usual * variance), variance / 2)
        healthy = self._theory + LEAST_SHIFT**2 + self._extra
        extra = self._extra * np.maximum(1.0, theory / np.maximum(self._theory, LEAST_SHIFT**2))
        leverage = float(row @ self._inverse @ row)
        own = theory + LEAST_SHIFT**2 + extra + leverage * healthy
        if not (seen := np.flatnonzero(~np.isnan(residual + own))).size:
            return ShiftTest(np.nan, np.nan, residual, np.full(shift.size, np.nan), False)
        factors, error = self._factors[:, seen], residual[seen]
        shared = (1 + leverage) * factors.T @ factors
        if not self._is_direction_known:  # its error matters the further a record lies along it
            scores = factors @ np.linalg.solve(np.diag(own[seen]) + shared, error)
            own = own + healthy * min(float(scores @ scores), 9.0) / max(1, self._dof)
        # A real change moves all modes by like amounts, so the directions that are known best say
        # most. A weighted sum of squares has about the law of a scaled chi-square (Satterthwaite).
        variances, axes = np.linalg.eigh(np.diag(own[seen]) + shared)
        weight = np.maximum(1 / (1 + variances / (2 * np.median(variances))), _LEAST_WEIGHT)
        statistic = float(weight @ ((error @ axes) ** 2 / variances))
        whitening = np.sqrt(weight / variances)[:, None] * axes.T
        statistic = min(statistic, _of_one_sign(whitening, error, alpha))
        dof = (self._dof + _TRUST_IN_THEORY) * seen.size if self._extra.any() else 1e6
        threshold = float(
            weight.sum() * fdtri(weight.sum() ** 2 / (weight @ weight), dof, 1 - alpha)
        )
        threshold *= self._widening
        plain = (shift - self._effects[0])[seen] ** 2 @ (weight.mean() / own[seen])
        sd = np.sqrt(own + (1 + leverage) * (self._factors**2).sum(axis=0))
        return ShiftTest(statistic, threshold, residual, sd, bool(plain > threshold >= statistic))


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
    dof, whole = np.arange(1, modes + 1), float(chdtri(modes, alpha))
    chance = np.exp(np.log(binom(modes, dof)) - modes * np.log(2))
    return (
        float(brentq(lambda limit: 2 * chance @ chdtrc(dof, limit) - alpha, 0, 2 * whole)) / whole
    )
