"""One way in to least squares: linear or not, limited or not, row by row or across periods."""

from collections.abc import Iterator
from copy import copy
from functools import cached_property

import numpy as np
from scipy.special import chdtrc

from meterwise.stages.compiled import Flags, Floats, Integers
from meterwise.stages.physics.nonlinear_terms import NonlinearTerms
from meterwise.stages.solvers.limits import LimitedLeastSquares, LimitedSolution
from meterwise.stages.solvers.linear.least_squares import LeastSquares, Solution
from meterwise.stages.solvers.linear.system import System
from meterwise.stages.solvers.nonlinear.linearisation import Columns, Linearisation, Links
from meterwise.stages.solvers.nonlinear.sqp import better_starts
from meterwise.stages.solvers.nonlinear.standstill import mend_vanished_sd, with_idle_states
from meterwise.stages.solvers.nonlinear.starts import first_start, other_start
from meterwise.stages.solvers.nonlinear.successive import converge, iterate

_NONE = np.zeros(0, np.int64)
_WINDOWS_KEPT = 2
"""Preparing a window of periods is costly and takes memory, so only the last lengths are kept."""

_MORE_STARTS = 4
"""Two pairs of opposite guesses. Each costs another solve of the rows that still fit poorly."""

_UNLIKELY = 0.01
"""A fit with a lower p-value may be a local optimum. One sound row in a hundred is tried again."""

_GROSS = 1e-4
"""A stalled row whose first linearisation has a lower p-value is taken to hold a gross error."""

_STEPS_WITH_STEAM = 10
"""A running cycle takes four or five steps. A row that needs more may stand still."""

_BETTER = 1e-6
"""Another start must lower chi-square by this much, or it has only found the same optimum."""


class Solver:
    """Reconciles snapshots by whichever method the balances need. docs/architecture.md maps them.

    Arrays are snapshots by columns, as in LeastSquares.
    """

    def __init__(self, system: System, terms: NonlinearTerms | None, columns: Columns) -> None:
        self._system, self._terms, self._columns = system, terms, columns
        self._windows: dict[int, Linearisation] = {}

    def __getstate__(self) -> dict[str, object]:
        # The windows are large and can be rebuilt, so they are not sent to other processes.
        return self.__dict__ | {"_windows": {}}

    @cached_property
    def linear(self) -> LeastSquares:
        """The prepared system, for balances that have no nonlinear terms."""
        return self._limited.kernel

    @cached_property
    def _stated(self) -> Floats:
        """Each column's nominal value, or else zero, within its limits."""
        return np.clip(self._columns.typical * self._columns.stated, *self._columns[:2])

    def tests(self, value: Floats, sd: Floats, coefficient: Floats) -> Solution:
        """Solve without the limits, which is what the statistical tests need.

        Where a gross error stalls the steps, the tests are those of the first linearisation.
        """
        if self._terms is None:
            return self.linear.solve(value, sd, coefficient)
        return self._tests(self._unlimited, value, sd, coefficient)

    def _tests(
        self, model: Linearisation, value: Floats, sd: Floats, coefficient: Floats
    ) -> Solution:
        # A search tests each row many times. With steam, more starts would take minutes.
        more_starts = 0 if model.terms.steps.has_properties else _MORE_STARTS
        fit, first = self._best(model, (value, sd, coefficient), more_starts)
        if more_starts:
            self._from_other_rows(model, fit, first, (value, sd, coefficient))
        gross = fit.stalled & (chdtrc(np.maximum(first.dof, 1), first.chi2) < _GROSS)
        for name in ("z", "bias_sd", "chi2", "dof"):
            getattr(fit.solution, name)[gross] = getattr(first, name)[gross]
        return fit.solution._replace(imprecise=fit.stalled)

    @staticmethod
    def _from_other_rows(
        model: Linearisation,
        fit: LimitedSolution,
        first: Solution,
        inputs: tuple[Floats, Floats, Floats],
    ) -> None:
        """Solve the stalled rows again, with what has no reading as it is in the other rows.

        Linearised at a poor guess, a sound row would seem to hold a gross error.
        """
        rows = np.flatnonzero(fit.stalled)
        if not 0 < rows.size < fit.stalled.size:
            return
        value, sd, coefficient = (table[rows] for table in inputs)
        start, guessed = first_start(model, value, sd, coefficient)
        usual = np.median(fit.point[~fit.stalled], axis=0)
        start = np.where(guessed & ~np.isnan(usual), usual, start)
        retry, nearer = iterate(model, (value, sd, coefficient), start)
        fit.take(rows[~retry.stalled], retry, ~retry.stalled)
        is_nearer = nearer.chi2 < first.chi2[rows]
        for table, better in zip(first, nearer, strict=True):
            table[rows[is_nearer]] = better[is_nearer]

    def near_readings(
        self, value: Floats, sd: Floats, coefficient: Floats, loose: Integers
    ) -> Solution:
        """As `tests`, where some columns are so `loose` that the readings hardly move.

        Only the sd of those columns are sure to have all their digits. The steam tables are
        costly, and one linearisation at the readings is enough for them.
        """
        if self._terms is None:
            return self.linear.needing_sd_of(loose).solve(value, sd, coefficient)
        model = copy(self._unlimited)
        model.limited = copy(model.limited)
        model.limited.kernel = model.limited.kernel.needing_sd_of(loose)
        if not self._terms.steps.has_properties:
            return self._tests(model, value, sd, coefficient)
        start, _ = first_start(model, value, sd, coefficient)
        return iterate(model, (value, sd, coefficient), start, steps=1)[1]

    def fit(self, value: Floats, sd: Floats, coefficient: Floats) -> LimitedSolution:
        """Solve within the limits. A nonlinear row that stalls is tried again from SQP's optima."""
        if self._terms is None:
            near = np.broadcast_to(self._stated, value.shape)
            return self._limited.solve(value, sd, coefficient, near, _NONE)
        fit, _ = self._best(self._nonlinear, (value, sd, coefficient), _MORE_STARTS)
        # With steam, SQP takes a second a row and has no better start to offer.
        for row in np.flatnonzero(fit.stalled).tolist() if self._nonlinear.explicit is None else ():
            inputs = value[[row]], sd[[row]], coefficient[[row]]
            for start in better_starts(self._nonlinear, *(table[0] for table in inputs)):
                retry, _ = iterate(self._nonlinear, inputs, start[None], quick=False)
                if not retry.stalled[0]:
                    fit.take([row], retry, [0])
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
        """Solve all the snapshots as one problem, of which they are the periods."""
        assert self._terms is not None
        if (window := self._windows.get(links.periods)) is None:
            window = Linearisation(self._system, self._terms, self._columns, links)
            recent = list(self._windows.items())[1 - _WINDOWS_KEPT :]
            self._windows = dict([*recent, (links.periods, window)])
        start = np.where(np.isnan(start), self._columns.typical, start)
        return iterate(window, (value, sd, coefficient), start, linked, quick=False)[0]

    def responses(self, value: Floats, sd: Floats, coefficient: Floats) -> Iterator[Floats]:
        """As `LeastSquares.responses`, with nonlinear terms linearised at the solution."""
        if self._terms is None:
            return self.linear.responses(value, sd, coefficient)
        point = self.fit(value[None], sd[None], coefficient[None]).point[0]
        point = np.where(np.isnan(point), self._columns.typical, point)
        return self._nonlinear.responses(value, sd, coefficient, point)

    def linearised(
        self, value: Floats, sd: Floats, coefficient: Floats, point: Floats
    ) -> tuple[LeastSquares, list[Floats]]:
        """The kernel and its inputs, for the balances as they are near `point`."""
        if self._terms is None:
            return self.linear, [value, sd, coefficient]
        point = np.where(np.isnan(point), self._columns.typical, point)
        inputs = self._nonlinear.kernel_inputs(value, sd, coefficient, point)
        return self._nonlinear.limited.kernel, inputs

    def moves(
        self, value: Floats, sd: Floats, coefficient: Floats, point: Floats, targets: Integers
    ) -> Floats:
        """How all columns follow when a target's estimate is forced up by its sd, without limits.

        The result is targets by snapshots by columns. Nonlinear terms are linearised at `point`.
        """
        kernel, (value, sd, coefficient) = self.linearised(value, sd, coefficient, point)
        free, moves = kernel.solve(value, sd, coefficient), []
        for target in targets.tolist():
            forced, forced_sd = value.copy(), sd.copy()
            forced[:, target] = free.estimate[:, target] + free.sd[:, target]
            forced_sd[:, target] = 0.0
            moves.append(kernel.solve(forced, forced_sd, coefficient).estimate - free.estimate)
        return np.array(moves)[..., : self._system.width]

    def without_limits(
        self, value: Floats, sd: Floats, coefficient: Floats
    ) -> tuple[Solution, Floats]:
        """Solve from one start, however poor the fit, and give the point as well."""
        if self._terms is None:
            solution = self.linear.solve(value, sd, coefficient)
            return solution, solution.estimate
        fit, _ = self._best(self._unlimited, (value, sd, coefficient), 0)
        return fit.solution, fit.point

    def slopes(
        self, inputs: tuple[Floats, Floats, Floats], point: Floats, columns: Integers, size: Floats
    ) -> Floats:
        """How all estimates follow the values of some columns: those by snapshots by columns.

        Nonlinear terms are linearised at `point`. `size` is that of each value, by snapshot.
        """
        kernel, (value, sd, coefficient) = self.linearised(*inputs, point)
        before = kernel.solve(value, sd, coefficient).estimate
        slopes = []
        for place, step in zip(columns.tolist(), size.T, strict=True):
            moved = value.copy()
            moved[:, place] += step
            slopes.append((kernel.solve(moved, sd, coefficient).estimate - before) / step[:, None])
        return np.asarray(np.nan_to_num(np.array(slopes)[..., : self._system.width], copy=False))

    def _best(
        self, model: Linearisation, inputs: tuple[Floats, Floats, Floats], more_starts: int
    ) -> tuple[LimitedSolution, Solution]:
        """The best fit from several starts, and the tests of the first linearisation.

        Only a start that was guessed, and ends in a poor fit or a reversed flow, is guessed again.
        """
        value, sd, coefficient = inputs
        start, guessed = first_start(model, *inputs)
        if model.explicit is None:
            fit, first = converge(model, inputs, start)
        else:
            fit, first = self._with_steam(model, inputs, start)
            guessed &= ~model.columns.flows  # at given states, the balances are linear in the flows
        rows = np.flatnonzero(guessed.any(axis=1))
        for seed in range(more_starts if rows.size else 0):
            chi2, solution = fit.chi_square(value, sd)[rows], fit.solution
            # Negated, so that the NaN of a stalled row counts as poor.
            poor = ~(chdtrc(np.maximum(solution.dof[rows], 1), chi2) > _UNLIKELY)
            poor |= (solution.estimate[rows][:, model.columns.flows] < 0).any(axis=1)
            if not (rows := rows[poor]).size:
                break
            again = other_start(model, start[rows], guessed[rows], sd[rows], seed)
            retry, _ = converge(model, (value[rows], sd[rows], coefficient[rows]), again)
            retried = retry.chi_square(value[rows], sd[rows])
            better = ~retry.stalled & ~(retried > chi2[poor] - _BETTER)
            fit.take(rows[better], retry, better)
        return fit, first

    @staticmethod
    def _with_steam(
        model: Linearisation, inputs: tuple[Floats, Floats, Floats], start: Floats
    ) -> tuple[LimitedSolution, Solution]:
        """As `converge`. Here a row that stalls most often has a stream that stands still."""
        fit, first = iterate(model, inputs, start, steps=_STEPS_WITH_STEAM)
        for solve in (with_idle_states, lambda *given: converge(*given)[0]):
            if (rows := np.flatnonzero(fit.stalled)).size:
                value, sd, coefficient = (table[rows] for table in inputs)
                retry = solve(model, (value, sd, coefficient), start[rows])
                fit.take(rows[~retry.stalled], retry, ~retry.stalled)
        mend_vanished_sd(model, inputs, fit)
        return fit, first

    @cached_property
    def _limited(self) -> LimitedLeastSquares:
        return LimitedLeastSquares(self._system, self._columns.low, self._columns.high)

    @cached_property
    def _nonlinear(self) -> Linearisation:
        assert self._terms is not None
        return Linearisation(self._system, self._terms, self._columns, Links())

    @cached_property
    def _unlimited(self) -> Linearisation:
        assert self._terms is not None
        far = np.full(self._system.width, np.inf)
        return Linearisation(
            self._system, self._terms, self._columns._replace(low=-far, high=far), Links()
        )
