"""The balances as one linear programme, kept in HiGHS and warm-started, whose answers are proved.

With independent uncertain coefficients, x meets some choice of them exactly when

    sum(min(a_lower x, a_upper x)) + c_lower <= 0 <= sum(max(a_lower x, a_upper x)) + c_upper

(Oettli and Prager). That is linear once the signs are known. A variable of unknown sign is written
p - n with both positive, which relaxes it, and the search branches on the sign where that matters.

The solver's tolerance never reaches a result. Each bound is computed afresh from the solver's dual
values, which give a valid bound however inexact they are (Neumaier and Shcherbina, "Safe bounds in
linear and mixed-integer linear programming"), and infeasibility is proved likewise from its ray.
"""

from typing import NamedTuple

import highspy
import numpy as np
from scipy import sparse

from meterwise.stages.bounded_errors.arithmetic import Forms
from meterwise.stages.compiled import Flags, Floats, Integers, kernel
from meterwise.stages.solvers.linear.highs import new_model
from meterwise.stages.solvers.linear.scaling import RANK_TOLERANCE, equilibrate

MAX_BRANCHES = 256
"""The most programmes for one bound, as each unknown sign can double them. Past it the bound still
holds, but is not called tight."""

_ZERO = 1e-13
"""An end of a box that is this share of the other end is a rounded zero."""

_TOLERANCE = 1e-9
"""The solver's feasibility tolerance. A looser one gives wider bounds, but never wrong ones."""

_ROUNDOFF = 2.0**-51
"""Four times the relative error of one operation, so that the allowance for rounding is safe."""

# A dual that vanishes but for rounding meets an unlimited variable at this many times the largest.
_VANISHING, _REACH = 2e-13, 1e3


class Minimum(NamedTuple):
    """The least value of a cost over the solutions in a box.

    `bound` is proved; it is infinite if there is no solution. If `tight`, it is also attained.
    `point` is a solution, if one was met. With no solution, `blamed` marks the lower and the upper
    ends of the box (2 by variables) that the proof rests on.
    """

    bound: float
    tight: bool
    point: Floats | None
    blamed: Flags | None


class Programme:
    """The balances as the scaled matrix and the row limits of a linear programme.

    Its columns are the variables, then the negative parts of those in `split`.
    """

    def __init__(self, balances: Forms, minimum: Floats) -> None:
        form, column = balances.form, balances.column
        shape = (balances.start.size - 1, minimum.size)
        lower, upper = (sparse.csc_array((ends, (form, column)), shape) for ends in balances[2:4])
        rows, self.unit = equilibrate(sparse.csc_array(abs(lower).maximum(abs(upper))))
        lower, upper = (
            sparse.csc_array(sparse.diags_array(rows) @ ends @ sparse.diags_array(self.unit))
            for ends in (lower, upper)
        )
        # A balance with an uncertain coefficient takes two rows, one for each inequality.
        uncertain = balances.lower != balances.upper
        double = np.unique(form[uncertain])
        self.split = np.intersect1d(column[uncertain], np.flatnonzero(minimum < 0))
        self.matrix = sparse.block_array(
            [[lower, -upper[:, self.split]], [upper[double], -lower[double][:, self.split]]],
            format="csc",
        )
        least, most = -rows * balances.constant_upper, -rows * balances.constant_lower
        self.row_lower = np.r_[
            np.where(np.isin(np.arange(shape[0]), double), -np.inf, least), least[double]
        ]
        self.row_upper = np.r_[most, np.full(double.size, np.inf)]


class Polyhedron:
    """The values that meet the balances within a box. Each thread needs its own."""

    def __init__(self, programme: Programme) -> None:
        self._programme, matrix = programme, programme.matrix
        self._variables = programme.unit.size
        self._parts = programme.split, self._variables + np.arange(programme.split.size)
        self._entries = matrix.indptr.astype(np.int64), matrix.indices.astype(np.int64), matrix.data
        self._columns = np.arange(matrix.shape[1], dtype=np.int32)
        self._reduced = np.zeros(matrix.shape[1])
        self._highs = new_model(
            matrix,
            programme.row_lower,
            programme.row_upper,
            presolve="off",
            primal_feasibility_tolerance=_TOLERANCE,
            dual_feasibility_tolerance=_TOLERANCE,
        )
        self._scale, self._rows = 1.0, (programme.row_lower, programme.row_upper)

    def set_box(self, low: Floats, high: Floats) -> None:
        """Confine the variables to a box, which must not be empty."""
        programme, (plus, _) = self._programme, self._parts
        # The end nearer to zero, since a generous limit says nothing of a variable's size.
        sizes, far = np.sort(np.abs([low, high]), axis=0)
        # An end that is zero but for rounding says nothing either.
        sizes[sizes < _ZERO * np.minimum(far, sizes.max(initial=0, where=sizes < np.inf))] = 0.0
        if not ((sizes > 0) & (sizes < np.inf)).any():
            sizes = far
        sizes = np.sort((sizes.clip(max=1e200) / programme.unit)[(sizes > 0) & (sizes < np.inf)])
        # The solver's tolerance is absolute, so a typical value is brought near 100.
        typical = sizes[sizes.size // 3] / 100 / self._scale if sizes.size else 1.0
        if not 1 / 16 < typical < 16:
            self._scale *= 2.0 ** np.round(np.log2(typical))
            self._rows = programme.row_lower / self._scale, programme.row_upper / self._scale
            rows = np.arange(self._rows[0].size, dtype=np.int32)
            self._highs.changeRowsBounds(rows.size, rows, *self._rows)
        self._unit = programme.unit * self._scale
        low, high = low / self._unit, high / self._unit
        if plus.size:
            low, high = (
                np.r_[low, np.maximum(-high[plus], 0)],
                np.r_[high, np.maximum(-low[plus], 0)],
            )
            low[plus], high[plus] = np.maximum(low[plus], 0), np.maximum(high[plus], 0)
        self._low, self._high = low, high
        self._highs.changeColsBounds(low.size, self._columns, low, high)

    def minimise(self, cost: Floats) -> Minimum:
        """Minimise `cost @ x`, by branch and bound on the signs.

        With no cost, it seeks any solution.
        """
        plus, minus = self._parts
        cost = cost * self._unit
        size = np.abs(cost).max() or 1.0
        cost = np.concatenate([cost, -cost[plus]]) / size
        self._highs.changeColsCost(cost.size, self._columns, cost)
        bound, tight, point = np.inf, True, None
        blamed = np.zeros((2, cost.size), np.bool_)
        nodes, budget = [(self._high, -np.inf)], MAX_BRANCHES
        while nodes:
            high, inherited = nodes.pop()
            if inherited >= bound:
                continue
            budget -= 1
            if budget < 0:
                bound, tight = inherited, False
                continue
            if high is not self._high:
                self._highs.changeColsBounds(high.size, self._columns, self._low, high)
            value, solution, solved = self._solve(cost, high)
            if value == np.inf:
                blamed |= [self._reduced > 0, self._reduced < 0]
            elif (place := self._undecided_sign(solution, high)) is not None:
                for side in (plus[place], minus[place]):
                    nodes.append((np.where(self._columns == side, 0.0, high), value))
            elif max(value, inherited) < bound:
                bound, point, tight = max(value, inherited), solution, tight and solved
        if budget < MAX_BRANCHES - 1:
            self._highs.changeColsBounds(cost.size, self._columns, self._low, self._high)

        if bound == np.inf:
            blamed[:, plus] = (blamed[:, plus] | blamed[:, minus]).any(axis=0)
            return Minimum(bound, True, None, blamed[:, : self._variables])
        if point is not None:
            point[plus] -= point[minus]
            point = point[: self._variables] * self._unit
        return Minimum(bound * size, tight, point, None)

    def _solve(self, cost: Floats, high: Floats) -> tuple[float, Floats | None, bool]:
        """Solve one branch.

        Returns a proved bound, the solver's solution if it has one, and whether it reached an
        answer.
        """
        highs, statuses = self._highs, highspy.HighsModelStatus
        if not self._rows[0].size or not self._entries[2].size:
            point = np.where(
                cost > 0, self._low, np.where(cost < 0, high, np.clip(0, self._low, high))
            )
            return (
                (float(cost @ point), point, True)
                if np.isfinite(point).all()
                else (-np.inf, None, True)
            )
        # If the warm start gives nothing that can be proved, one cold start is tried.
        for _ in range(2):
            highs.run()
            status = highs.getModelStatus()
            if status == statuses.kOptimal:
                solution = highs.getSolution()
                value = self._proved(np.array(solution.row_dual), cost, high)
                return value, np.array(solution.col_value), value > -np.inf
            if status == statuses.kUnbounded:
                return -np.inf, None, True
            if status == statuses.kInfeasible:
                ray = np.array(highs.getDualRay()[2])
                if any(self._proved(signed, 0 * cost, high) > 0 for signed in (ray, -ray)):
                    return np.inf, None, True
            highs.clearSolver()
        return -np.inf, None, False

    def _proved(self, dual: Floats, cost: Floats, high: Floats) -> float:
        """Give the bound that some dual values prove."""
        return _dual_bound(*self._entries, *self._rows, self._low, high, dual, cost, self._reduced)

    def _undecided_sign(self, solution: Floats | None, high: Floats) -> int | None:
        """Pick the place in `split` to branch on. None if the relaxation made no difference."""
        plus, minus = self._parts
        if not plus.size:
            return None
        overlap = np.minimum(high[plus], high[minus])
        if solution is not None:
            overlap = np.where(overlap > 0, np.minimum(solution[plus], solution[minus]), 0.0)
            plain = solution.copy()
            plain[plus], plain[minus] = plain[plus] - overlap, plain[minus] - overlap
            sums = self._programme.matrix @ plain
            if (np.maximum(self._rows[0] - sums, sums - self._rows[1]) <= 10 * _TOLERANCE).all():
                return None
        return int(overlap.argmax()) if overlap.max() > 0 else None


@kernel
def _dual_bound(
    start: Integers,
    row: Integers,
    entry: Floats,
    row_lower: Floats,
    row_upper: Floats,
    low: Floats,
    high: Floats,
    dual: Floats,
    cost: Floats,
    reduced: Floats,
) -> float:
    """Bound cost @ x from below with any multipliers y, after Neumaier and Shcherbina.

    cost @ x = y (A x) + (cost - A' y) x, and each term is least at an end of its row or of the box.
    Fills `reduced` with cost - A' y, and with 0 where that is only rounding.
    """
    strongest = reach = total = size = 0.0
    for i in range(dual.size):
        strongest = max(strongest, abs(dual[i]))
    for i in range(dual.size):
        end = row_lower[i] if dual[i] > 0 else row_upper[i]
        if abs(end) == np.inf or abs(dual[i]) < RANK_TOLERANCE * strongest:
            dual[i] = 0.0
        else:
            total, size, reach = (
                total + dual[i] * end,
                size + abs(dual[i] * end),
                max(reach, abs(end)),
            )
    for j in range(cost.size):
        for end in (abs(low[j]), abs(high[j])):
            reach = max(reach, end if end < np.inf else 0.0)
    for j in range(cost.size):
        left, weight = cost[j], abs(cost[j])
        for k in range(start[j], start[j + 1]):
            left, weight = left - entry[k] * dual[row[k]], weight + abs(entry[k] * dual[row[k]])
        doubt = (start[j + 1] - start[j] + 2) * _ROUNDOFF * weight
        vanishes = abs(left) <= _VANISHING * weight
        reduced[j] = 0.0 if vanishes else left
        bottom, top = low[j], high[j]
        if vanishes:
            bottom, top = max(bottom, -_REACH * reach), min(top, _REACH * reach)
        if weight > 0:
            term = np.inf
            for slope in (left - doubt, left + doubt):
                term = min(term, slope * (bottom if slope > 0 else top) if slope else 0.0)
            total, size = total + term, size + abs(term)
    # The sum's own rounding is taken off too.
    return total - (dual.size + cost.size) * _ROUNDOFF * size
