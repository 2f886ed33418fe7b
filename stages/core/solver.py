"""One way in to least squares: linear or not, limited or not, row by row or across periods."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy.special import chdtrc

from meterwise.stages.core.compiled import Flags, Floats
from meterwise.stages.core.limits import Bounded, LimitedSolution
from meterwise.stages.core.linear.least_squares import LeastSquares, Solution
from meterwise.stages.core.linear.system import System
from meterwise.stages.core.nonlinear.linearisation import Columns, Linearisation, Links
from meterwise.stages.core.nonlinear.sqp import better_starts
from meterwise.stages.core.nonlinear.starts import first_start, other_start
from meterwise.stages.core.nonlinear.successive import converge, iterate
from meterwise.stages.shared_physics.nonlinear_terms import NonlinearTerms

_NONE = np.zeros(0, np.int64)
_WINDOWS_KEPT, _MORE_STARTS = 2, 4
_UNLIKELY, _GROSS, _BETTER = 0.01, 1e-4, 1e-6


class Solver:
    """Arrays are snapshots by columns, as in LeastSquares."""

    def __init__(self, system: System, curves: NonlinearTerms | None, columns: Columns) -> None:
        self._system, self._curves, self._columns = system, curves, columns
        self._windows: dict[int, Linearisation] = {}

    def __getstate__(self) -> dict[str, object]:
        return self.__dict__ | {"_windows": {}}

    @cached_property
    def linear(self) -> LeastSquares:
        """The kernel of a system with no curves."""
        return self._bounded.kernel

    def tests(self, value: Floats, sd: Floats, coefficient: Floats) -> Solution:
        """Without limits. Where the steps stall on a gross error, the tests are the first's."""
        if self._curves is None:
            return self.linear.solve(value, sd, coefficient)
        fit, first = self._best(self._unlimited, value, sd, coefficient)
        gross = fit.stalled & (chdtrc(np.maximum(first.dof, 1), first.chi2) < _GROSS)
        for name in ("z", "bias_sd", "chi2", "dof"):
            getattr(fit.solution, name)[gross] = getattr(first, name)[gross]
        return fit.solution._replace(imprecise=fit.stalled)

    def fit(self, value: Floats, sd: Floats, coefficient: Floats) -> LimitedSolution:
        """Within the limits, and by every means."""
        if self._curves is None:
            near = np.clip(self._columns.typical * self._columns.stated, *self._columns[:2])
            return self._bounded.solve(
                value, sd, coefficient, np.broadcast_to(near, value.shape), _NONE
            )
        fit, _ = self._best(self._curved, value, sd, coefficient)
        for row in np.flatnonzero(fit.stalled).tolist():
            inputs = value[[row]], sd[[row]], coefficient[[row]]
            for start in better_starts(self._curved, *(one[0] for one in inputs)):
                own, _ = iterate(self._curved, inputs, start[None], quick=False)
                if not own.stalled[0]:
                    fit.take([row], own, [0])
                    break
        return fit

    def across(
        self,
        value: Floats,
        sd: Floats,
        coefficient: Floats,
        start: Floats,
        links: Links,
        linked: Flags,
    ) -> LimitedSolution:
        """All the snapshots as one problem, of which they are the periods."""
        assert self._curves is not None
        if (window := self._windows.get(links.periods)) is None:
            window = Linearisation(self._system, self._curves, self._columns, links)
            recent = list(self._windows.items())[1 - _WINDOWS_KEPT :]
            self._windows = dict([*recent, (links.periods, window)])
        start = np.where(np.isnan(start), self._columns.typical, start)
        return iterate(window, (value, sd, coefficient), start, linked, quick=False)[0]

    def responses(self, value: Floats, sd: Floats, coefficient: Floats) -> Iterator[Floats]:
        """As in LeastSquares, at the snapshot's solution."""
        if self._curves is None:
            return self.linear.responses(value, sd, coefficient)
        point = self.fit(value[None], sd[None], coefficient[None]).point[0]
        point = np.where(np.isnan(point), self._columns.typical, point)
        return self._curved.responses(value, sd, coefficient, point)

    def _best(
        self, model: Linearisation, value: Floats, sd: Floats, coefficient: Floats
    ) -> tuple[LimitedSolution, Solution]:
        """A guessed start that ends in a poor fit, or a reversed flow, is guessed again."""
        start, guessed = first_start(model, value, sd, coefficient)
        fit, first = converge(model, (value, sd, coefficient), start)
        rows = np.flatnonzero(guessed.any(axis=1))
        for seed in range(_MORE_STARTS if rows.size else 0):
            misfit, solution = fit.misfit(value, sd)[rows], fit.solution
            poor = ~(chdtrc(np.maximum(solution.dof[rows], 1), misfit) > _UNLIKELY)
            poor |= (solution.estimate[rows][:, model.columns.flows] < 0).any(axis=1)
            if not (rows := rows[poor]).size:
                break
            again = other_start(model, start[rows], guessed[rows], sd[rows], seed)
            own, _ = converge(model, (value[rows], sd[rows], coefficient[rows]), again)
            better = ~own.stalled & ~(own.misfit(value[rows], sd[rows]) > misfit[poor] - _BETTER)
            fit.take(rows[better], own, better)
        return fit, first

    @cached_property
    def _bounded(self) -> Bounded:
        return Bounded(self._system, self._columns.low, self._columns.high)

    @cached_property
    def _curved(self) -> Linearisation:
        assert self._curves is not None
        return Linearisation(self._system, self._curves, self._columns, Links())

    @cached_property
    def _unlimited(self) -> Linearisation:
        assert self._curves is not None
        far = np.full(self._system.width, np.inf)
        return Linearisation(
            self._system, self._curves, self._columns._replace(low=-far, high=far), Links()
        )
