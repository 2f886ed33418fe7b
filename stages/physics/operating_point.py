"""Values that meet all of a plant's equations, found from its nominal ones or from any guess."""

from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.linalg import splu

from meterwise.schemas.dataset import column
from meterwise.schemas.errors import InputError, Problem
from meterwise.schemas.models.plant import formulas_of, linear_terms, positions, streams_behind
from meterwise.stages.physics.nonlinear_terms import NonlinearTerms, Steps, formulas_in_order
from meterwise.stages.physics.states import with_real_states

_Floats = NDArray[np.float64]
_MAX_STEPS, _LEAST_DAMPING = 200, 2.0**-20
"""Both are generous, because a guess may be far off and there is no other method to turn to."""

_SOLVED, _GOOD_ENOUGH = 2e-15, 1e-12
"""The steps aim for a relative residual of a few roundoffs, and settle for the second figure. It
is below the rank tolerance, so terms that cancel on the equations are seen to cancel.
"""

_RETURNS = 8
"""Each brings the free values several times nearer to their size."""

_FREER = 1e3
"""A value with no nominal may move this many times further, so the stated ones hardly move."""


def typical_values(plant: xr.Dataset) -> _Floats:
    """Each variable's `nominal` or else a value within its limits that equals no other."""
    nominal, low, high = (column(plant, name) for name in ("nominal", "minimum", "maximum"))
    streams = column(plant, "is_stream")
    stated = np.abs(nominal[streams & (np.abs(nominal) > 0)])
    guess = np.where(streams, np.median(stated) if stated.size else 1.0, 1.0)
    share = np.random.default_rng(0).uniform(0.25, 0.5, nominal.size)
    guess = guess * (0.625 + share)
    with np.errstate(invalid="ignore"):
        inside = np.select(
            [np.isfinite(high - low), np.isfinite(low)],
            [low + share * (high - low), low + guess],
            high - guess,
        )
    guess = np.where((low < guess) & (guess < high), guess, inside)
    first_guess = column(plant, "first_guess")
    guess = np.where((low <= first_guess) & (first_guess <= high), first_guess, guess)
    values: _Floats = np.where(np.isnan(nominal), guess, nominal)
    of_streams = values[streams_behind(plant)] * column(plant, "flow_ratio")
    values = np.where(np.isnan(nominal) & ~np.isnan(of_streams), of_streams, values)
    if not plant.sizes["curve"] or not (steps := Steps.of(plant)).has_properties:
        return values
    is_free = np.isnan(nominal)
    values = np.clip(with_real_states(steps, values, is_free), low, high)
    explicit = ExplicitVariables(*linear_terms(plant), NonlinearTerms(steps))
    # Flows are left alone: one that follows from a made-up pressure drop would fit no other.
    return np.asarray(explicit.filled(values[None], (is_free & ~streams)[None])[0])


class ExplicitVariables:
    """The variables that one equation gives outright, as in `h = h_liquid(p, T)`."""

    def __init__(self, matrix: Any, constant: _Floats, terms: NonlinearTerms) -> None:
        rows = sparse.csr_array(matrix)[terms.balances]
        self._terms, self._places = terms, np.flatnonzero(np.diff(rows.indptr) == 1)
        entries = rows.indptr[self._places]
        self.variables, self._coefficient = rows.indices[entries], rows.data[entries]
        self._constant = constant[terms.balances[self._places]]

    def unknown(self, values: _Floats) -> NDArray[np.bool_]:
        """Mark the explicit variables whose equation holds a value that is NaN."""
        found = np.zeros(values.shape, np.bool_)
        found[:, self.variables] = np.isnan(self._terms(values)[0][self._places].T)
        return found

    def filled(self, values: _Floats, is_wanted: NDArray[np.bool_]) -> _Floats:
        """Rows of values, with the wanted ones worked out wherever their equation allows."""
        values = values.copy()
        is_wanted = is_wanted[:, self.variables]
        while is_wanted.any():
            rest = self._terms(values)[0][self._places].T + self._constant
            row, place = np.nonzero(np.isfinite(rest) & is_wanted)
            values[row, self.variables[place]] = -rest[row, place] / self._coefficient[place]
            is_wanted = is_wanted & ~np.isfinite(rest) & bool(row.size)  # one may open another
        return values


def least_change(matrix: sparse.csc_array, size: _Floats) -> Callable[[_Floats], _Floats]:
    """Make the function from imbalances r to the least changes that would cause them.

    With S = diag(size^2) the change is S A' (A S A')^-1 r, which is least relative to `size`.
    """
    weighted = matrix @ sparse.diags_array(size**2)
    normal = weighted @ matrix.T
    # The ridge admits dependent balances, and repeating the step removes its effect.
    ridge = sparse.diags_array(np.where(normal.diagonal() > 0, 1e-14 * normal.diagonal(), 1.0))
    factor = splu((normal + ridge).tocsc(), permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0)
    return lambda imbalance: np.asarray(weighted.T @ factor.solve(imbalance))


class BalanceResiduals:
    """Evaluates all of a plant's balances and their Jacobian, and finds values that meet them."""

    def __init__(self, plant: xr.Dataset) -> None:
        self._matrix, self._constant = linear_terms(plant)
        self._terms = NonlinearTerms(Steps.of(plant))
        self._formulas = formulas_in_order(plant)
        self._binding = np.flatnonzero(~formulas_of(plant))
        self._file = str(plant.attrs.get("source", ""))

    def residuals(self, values: _Floats) -> _Floats:
        """The residuals, as rows by balances, of values given as rows by variables."""
        residual = self._matrix @ values.T + self._constant[:, None]
        residual[self._terms.balances] += self._terms(values)[0]
        return np.asarray(residual.T)

    def inflows(self, values: _Floats) -> _Floats:
        """The sum of the terms that each balance adds, and not subtracts, as rows by balances."""
        steps = self._terms.steps
        added = self._matrix.multiply(self._matrix > 0)
        added.eliminate_zeros()  # a stored zero would spread the NaN of an unknown variable
        inflow = added @ values.T
        is_added = steps.coefficient > 0
        terms = self._terms.forward(values)[0][steps.root[is_added]]
        np.add.at(inflow, steps.balance[is_added], terms * steps.coefficient[is_added, None])
        return np.asarray(inflow.T)

    def jacobian(self, point: _Floats) -> sparse.csc_array:
        """The derivatives at one point, as balances by variables."""
        terms = self._terms
        entries = (terms(point[None])[1][:, 0], (terms.row, terms.column))
        return sparse.csc_array(self._matrix + sparse.csc_array(entries, self._matrix.shape))

    def met(self, guess: _Floats, size: _Floats, loss: _Floats | float = 0.0) -> _Floats:
        """Move rows of values onto the equations, by small changes relative to `size`.

        A size of 0 holds a value. `loss` is what each balance has to leave over. All rows first
        share the Jacobian of the first, and any that is then left is done on its own. A formula
        that is undefined gives NaN.
        """
        values, loss = guess.copy(), np.broadcast_to(loss, (len(guess), self._constant.size))
        for row in self._newton(values, size, loss, np.arange(len(values)), len(values) == 1):
            values[row] = guess[row]
            if self._newton(values, size, loss, np.array([row]), True).size:
                break
        else:
            for variable, balance, _ in self._formulas:
                # A formula's balance is variable - formula, so at zero its residual is minus the
                # value.
                values[:, variable] = 0.0
                found = -self.residuals(values)[:, balance]
                values[:, variable] = np.where(np.isfinite(found), found, np.nan)
            return values
        fix = 'Look for contradictory equations, or give more variables a "nominal" value.'
        raise InputError(
            Problem("no values were found that meet all the equations", fix, self._file)
        )

    def _newton(
        self, values: _Floats, size: _Floats, loss: _Floats, rows: NDArray[np.int64], afresh: bool
    ) -> NDArray[np.int64]:
        """Take Newton steps of least change, in place. Returns the rows that are still off.

        With `afresh`, each step has a new Jacobian and is halved until the residual falls.
        Otherwise the first row's first Jacobian serves throughout.
        """
        binding = np.s_[:, self._binding]
        constant, loss = self._constant[self._binding], loss[binding]
        if not self._binding.size:
            return rows[:0]
        solve, off = None, np.full(rows.size, np.inf)
        for _ in range(_MAX_STEPS):
            if solve is None or afresh:
                jacobian = sparse.csc_array(self.jacobian(values[rows[0]])[self._binding])
                if not np.isfinite(jacobian.data).all():
                    break
                # Each residual is judged against the size of the terms of its balance.
                scale = abs(jacobian) @ np.abs(values[rows[0]]) + np.abs(constant)
                scale += (
                    abs(jacobian) @ np.minimum(size, np.abs(values[rows[0]]) + 1e-3 * size) + 1e-300
                )
                solve = least_change(jacobian, size)
            residual = self.residuals(values[rows])[binding] - loss[rows]
            off = np.linalg.norm(residual / scale, axis=1)
            if not (off > _SOLVED).any():
                break
            step, damping = solve(residual.T).T, np.ones(rows.size)
            while True:
                trial = values[rows] - damping[:, None] * step
                with np.errstate(all="ignore"):
                    left = self.residuals(trial)[binding] - loss[rows]
                    better = np.linalg.norm(left / scale, axis=1) < off
                retry = ~better & (off > _GOOD_ENOUGH) & (damping > _LEAST_DAMPING)
                if not (afresh and retry.any()):
                    break
                damping[retry] /= 2
            if not (better & (off > _SOLVED)).any():
                break
            values[rows[better]] = trial[better]
        return rows[~(off <= _GOOD_ENOUGH)]


def freedom(plant: xr.Dataset, point: _Floats) -> _Floats:
    """How far each value may move: by its own size, but no further than to its limits."""
    room = np.minimum(point - column(plant, "minimum"), column(plant, "maximum") - point)
    size = np.where(point != 0, np.abs(point), np.nanmean(np.abs(point)))
    return np.where(column(plant, "is_derived"), 0.0, np.minimum(size, np.maximum(room, 0.0)))


def operating_point(plant: xr.Dataset) -> _Floats:
    """A steady state near the nominal values. Those that are not stated give way first."""
    nominal = column(plant, "nominal")
    point = _steady_near(plant, typical_values(plant))
    # With steam, a made-up heat or pressure drop is so far off that it drags the stated values
    # along. Those are put back, and the rest starts from where it has got to.
    for _ in range(_RETURNS if Steps.of(plant).has_properties else 0):
        before, point = point, _steady_near(plant, np.where(np.isnan(nominal), point, nominal))
        if np.allclose(point, before, rtol=1e-4, equal_nan=True):
            break
    return point


def _steady_near(plant: xr.Dataset, point: _Floats) -> _Floats:
    stated = ~np.isnan(column(plant, "nominal")) | ~np.isnan(column(plant, "first_guess"))
    closing, opening = positions(plant, "stock_closing"), positions(plant, "stock_opening")
    equations, size = BalanceResiduals(plant), freedom(plant, point)
    size[~stated] = _FREER * np.maximum(size[~stated], np.abs(point[~stated]))
    point[opening] = point[closing]
    size[positions(plant, "tank_accumulation")] = 0.0
    size[column(plant, "is_period")] = 0.0
    point = equations.met(point[None], size)[0]
    if closing.size:  # a steady stock is the same at both ends of the period
        point[opening], size[opening], size[closing] = point[closing], 0.0, 0.0
        point = equations.met(np.nan_to_num(point[None]), size)[0]
    return np.asarray(point)
