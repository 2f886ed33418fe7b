"""Least squares under nonlinear balances, by successive linearisation.

Each solution gives the next point. A step is kept only if the step after it is shorter (Deuflhard's
monotonicity test), and is otherwise halved.
"""

import numpy as np

from meterwise.stages.core.compiled import Flags, Floats
from meterwise.stages.core.limits import LimitedSolution
from meterwise.stages.core.linear.least_squares import Solution
from meterwise.stages.core.nonlinear.linearisation import Linearisation, rearranged
from meterwise.stages.core.nonlinear.starts import on_linear_balances

MAX_STEPS = 60
TOLERANCE = 1e-6
"""The last step is under this fraction of every estimate's sd."""

_ROUNDING, _COLLAPSED, _VAST = 1e-10, 1e-7, 1e5
_FREE_STEPS, _LEAST_DAMPING = 3, 1 / 256
_RESTORING_STEPS, _RESTORED, _STIFF = 8, 1e-7, 0.03


def converge(
    model: Linearisation, inputs: tuple[Floats, Floats, Floats], start: Floats
) -> tuple[LimitedSolution, Solution]:
    """As `iterate`, and again along the balances where that stalls or lets a free flow vanish."""
    fit, first = iterate(model, inputs, start)
    flows = model.columns.flows
    vanished = np.abs(fit.point[:, flows]) < _COLLAPSED * np.abs(start[:, flows])
    vanished &= np.isnan(fit.solution.estimate[:, flows])
    if (rows := np.flatnonzero(fit.stalled | vanished.any(axis=1))).size:
        value, sd, coefficient = (one[rows] for one in inputs)
        own, _ = iterate(model, (value, sd, coefficient), start[rows], feasible=True)
        fit.take(rows[~own.stalled], own, ~own.stalled)
    return fit, first


def iterate(
    model: Linearisation,
    inputs: tuple[Floats, Floats, Floats],
    start: Floats,
    linked: Flags | None = None,
    quick: bool = True,
    feasible: bool = False,
) -> tuple[LimitedSolution, Solution]:
    """The fit of the value, sd and coefficient, and the tests of the first linearisation.

    Arrays have a row for each period, of which those that are `linked` follow the one before. The
    totals and the flags have an entry for each problem. Unless `quick`, every step is safeguarded.
    With `feasible`, each starts from a point that meets the balances.
    """
    shape, periods = inputs[0].shape, model.periods
    given = [model.by_problem(one) for one in (*inputs, model.slack(shape[0], linked))]
    point = model.by_problem(start).copy()
    size = np.abs(point) + np.abs(np.tile(model.columns.typical, periods))
    size = np.where(size > 0, size, 1.0)
    unit = np.where(~np.isnan(given[0]) & (given[1] > 0), given[1], size)
    weight, side = np.tile(~model.columns.derived, periods) / unit, np.zeros(point.shape, np.int8)
    if quick and len(point):
        side = side if feasible else model.approach(point, TOLERANCE / 8 * unit, *inputs)
        if (rows := np.flatnonzero((point == start).all(axis=1))).size:
            point[rows] = on_linear_balances(model, start[rows], *(one[rows] for one in inputs))
    # The other columns enter linearly, so they are right as soon as these are.
    ignored = ~np.tile(np.isin(np.arange(shape[1]), model.curved), periods)
    kept, step, anchor = point.copy(), np.zeros_like(point), point.copy()
    length, damping, going = np.full(len(point), np.inf), np.ones(len(point)), np.arange(len(point))
    for turn in range(MAX_STEPS):
        # At the corner of a table, the steps would cross it back and forth for ever.
        anchor = point.copy() if turn < _FREE_STEPS else anchor
        here = point[going]
        if feasible:
            here = _restored(model, here, anchor[going], unit[going], [x[going] for x in given])
        fit = model.at(here, anchor[going], side[going], *(one[going] for one in given))
        if not feasible and (rows := np.flatnonzero(fit.solution.imprecise)).size:
            at = going[rows]
            own = [one[at] for one in given]
            here[rows] = _restored(model, here[rows], anchor[at], unit[at], own)
            fit.take(rows, model.at(here[rows], anchor[at], side[at], *own), slice(None))
        if not turn:
            first, result = Solution._make(one.copy() for one in fit.solution), fit
            result.stalled[:] = True
        new, side[going] = np.where(np.isnan(fit.point), here, fit.point), fit.side
        sound = ~(fit.solution.imprecise | fit.solution.contradictory | fit.infeasible)
        allowed = np.nan_to_num(TOLERANCE * np.minimum(fit.solution.sd, size[going]))
        allowed += (
            _ROUNDING * (size[going] + np.abs(new)) * np.where(np.isnan(fit.solution.sd), 10, 1)
        )
        done = sound & ((np.abs(new - here) <= allowed) | ignored).all(axis=1)
        if done.any():
            done[done] = model.is_steady(
                here[done], new[done], anchor[going[done]], unit[going[done]]
            )
        if turn:
            result.take(going[done], fit, done)
        result.stalled[going[done]] = False
        if done.all():
            break
        with np.errstate(over="ignore"):
            far = np.linalg.norm((new - here) * weight[going], axis=1)
        better = sound & ((far < length[going]) | (turn < _FREE_STEPS) | (far < TOLERANCE))
        good = going[better]
        kept[good], step[good], length[good] = here[better], (new - here)[better], far[better]
        damping[going] = np.where(better, np.minimum(1.0, 1.5 * damping[going]), damping[going] / 2)
        going = going[~done & (damping[going] >= _LEAST_DAMPING) & np.isfinite(length[going])]
        if not going.size:
            break
        point[going] = kept[going] + damping[going, None] * step[going]
    _blank_stalled(result)
    _hide_rounding(result, given, size)
    if periods == 1:
        _hide_collapsed(model, result, given, size)
    return rearranged(result, lambda table: table.reshape(shape)), first


def _restored(
    model: Linearisation, point: Floats, anchor: Floats, unit: Floats, given: list[Floats]
) -> Floats:
    """Moved onto the balances, by Newton's method.

    Terms that cancel there, as where a splitter's streams meet again, nearly cancel close by, and
    that is too ill-conditioned to solve.
    """
    value, sd, *rest = given
    exact, derived = ~np.isnan(value) & (sd == 0), np.tile(model.columns.derived, model.periods)
    point = np.where(exact, value, point)
    # Flows give way last, since a flow of zero meets any balance of components.
    spread = (np.abs(point) + 1e-3 * unit) * ~exact
    spread[:, np.tile(model.columns.flows, model.periods)] *= _STIFF
    rows = np.arange(len(point))
    for _ in range(_RESTORING_STEPS):
        here = point[rows]
        inputs = np.where(derived, np.nan, here), spread[rows], *(one[rows] for one in rest)
        new = model.at(here, anchor[rows], np.zeros(here.shape, np.int8), *inputs).point
        point[rows] = np.where(np.isnan(new), here, new)
        if not (rows := rows[(np.abs(new - here) > _RESTORED * unit[rows]).any(axis=1)]).size:
            break
    return point


def _blank_stalled(fit: LimitedSolution) -> None:
    """Whatever the kernel said of them may be the fault of the point."""
    for table in (*fit.solution[:5], fit.point):
        table[fit.stalled] = np.nan
    fit.solution.dof[fit.stalled] = fit.side[fit.stalled] = 0
    fit.solution.imprecise[:] = fit.solution.contradictory[:] = fit.infeasible[:] = False


def _hide_rounding(fit: LimitedSolution, given: list[Floats], size: Floats) -> None:
    """Some terms cancel only where the point is exact, and what is left of them is no evidence."""
    solution = fit.solution
    with np.errstate(invalid="ignore"):
        scale = size + np.abs(np.nan_to_num(solution.estimate))
        if (vast := solution.sd > _VAST * scale).any():
            vast &= np.isnan(given[0]) & (np.abs(solution.estimate) > 0)
            solution.estimate[vast] = solution.sd[vast] = np.nan
        unchecked = solution.bias_sd > _VAST * np.where(
            given[1] > 0, given[1], scale.max(axis=1)[:, None]
        )
    solution.z[unchecked] = solution.bias_sd[unchecked] = np.nan


def _hide_collapsed(
    model: Linearisation, fit: LimitedSolution, given: list[Floats], size: Floats
) -> None:
    """With no meter to set their scale, flows of zero fit any assays. That is no estimate."""
    solution = fit.solution
    zero = np.isnan(given[0]) & (np.abs(solution.estimate) + solution.sd <= _COLLAPSED * size)
    if (rows := np.flatnonzero(zero[:, model.curved].any(axis=1))).size:
        hidden = zero[rows] & np.isnan(model.without_curves(*(one[rows] for one in given[:3])))
        hidden |= model.columns.derived & hidden.any(axis=1, keepdims=True)
        for table in (solution.estimate, solution.sd):
            table[rows] = np.where(hidden, np.nan, table[rows])
        fit.side[rows] *= ~hidden
