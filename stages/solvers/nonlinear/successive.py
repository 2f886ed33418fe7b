"""Least squares under nonlinear balances, by successive linearisation.

Each solution gives the next point. A step is kept only if the step after it is shorter (Deuflhard's
monotonicity test), and is otherwise halved.
"""

import numpy as np

from meterwise.stages.compiled import Flags, Floats
from meterwise.stages.solvers.limits import LimitedSolution
from meterwise.stages.solvers.linear.least_squares import Solution
from meterwise.stages.solvers.nonlinear.linearisation import Linearisation, rearranged
from meterwise.stages.solvers.nonlinear.starts import on_linear_balances

MAX_STEPS = 60
"""Sound rows take a few steps. This leaves room for many halvings before a row is given up."""

TOLERANCE = 1e-6
"""The last step is under this fraction of every estimate's sd."""

_ROUNDING = 1e-10
"""A step under this share of a value's size may be rounding, and passes even if the sd is zero."""

_COLLAPSED = 1e-7
"""A value under this share of its start has been driven to zero, as no real flow varies so much."""

_SURELY_FLOWS = 10.0
"""A meter that reads so many times its sd has a flow, unless it is grossly wrong."""

_VAST = 1e5
"""An sd this many times a value's size comes from terms that only rounding kept from cancelling."""

_FREE_STEPS = 3
"""The first steps skip the monotonicity test, because from a poor start they may rightly grow."""

_LEAST_DAMPING = 1 / 256
"""After eight halvings a step makes no headway, and the row is left to the next method."""

_RESTORING_STEPS, _RESTORED = 8, 1e-7
"""Newton's method doubles its digits at each step, so a few bring the step under this many sd."""

_STIFF = 0.03
"""In restoring, a flow has this share of the relative freedom of the other values."""


def converge(
    model: Linearisation, inputs: tuple[Floats, Floats, Floats], start: Floats
) -> tuple[LimitedSolution, Solution]:
    """Run `iterate`, and rerun it from points on the balances for the rows where that fails.

    A row fails if it stalls, or if it lets a flow vanish, which meets any balance of components.
    """
    fit, first = iterate(model, inputs, start)
    flows = model.columns.flows
    vanished = np.abs(fit.point[:, flows]) < _COLLAPSED * np.abs(start[:, flows])
    is_hidden = np.asarray((vanished & np.isnan(fit.solution.estimate[:, flows])).any(axis=1))
    # A meter that reads next to nothing may rightly be brought to zero.
    vanished &= np.abs(inputs[0][:, flows]) > _SURELY_FLOWS * inputs[1][:, flows]
    if (rows := np.flatnonzero(fit.stalled | is_hidden | vanished.any(axis=1))).size:
        value, sd, coefficient = (table[rows] for table in inputs)
        retry, _ = iterate(model, (value, sd, coefficient), start[rows], feasible=True)
        is_worse = retry.solution.chi2 > fit.solution.chi2[rows]
        is_taken = ~retry.stalled & (is_hidden[rows] | ~is_worse)
        fit.take(rows[is_taken], retry, is_taken)
    return fit, first


def iterate(
    model: Linearisation,
    inputs: tuple[Floats, Floats, Floats],
    start: Floats,
    linked: Flags | None = None,
    quick: bool = True,
    feasible: bool = False,
    steps: int = MAX_STEPS,
) -> tuple[LimitedSolution, Solution]:
    """Linearise and solve in turn. Returns the fit, and the tests of the first linearisation.

    `inputs` are the value, sd and coefficient. Arrays have a row for each period, of which those
    that are `linked` follow the one before. The totals and the flags have an entry for each
    problem. Unless `quick`, every step is safeguarded. With `feasible`, each starts from a point
    that meets the balances.
    """
    shape, periods = inputs[0].shape, model.periods
    given = [model.by_problem(table) for table in (*inputs, model.slack(shape[0], linked))]
    point = model.by_problem(start).copy()
    size = np.abs(point) + np.abs(np.tile(model.columns.typical, periods))
    # A start of zero, or what rounding leaves of one, says nothing of a value's size.
    beside = model.sizes(point)
    size = np.where(size > _COLLAPSED * beside, size, beside)
    unit = np.where(~np.isnan(given[0]) & (given[1] > 0), given[1], size)
    weight, side = np.tile(~model.columns.derived, periods) / unit, np.zeros(point.shape, np.int8)
    if quick and len(point):
        side = side if feasible else model.approach(point, TOLERANCE / 8 * unit, *inputs)
        if (rows := np.flatnonzero((point == start).all(axis=1))).size:
            point[rows] = on_linear_balances(model, start[rows], *(table[rows] for table in inputs))
    # The other columns enter linearly, so they are right as soon as these are.
    ignored = ~np.tile(np.isin(np.arange(shape[1]), model.nonlinear), periods)
    # `kept` is the last point that passed the test, and `step` the whole step from it.
    kept, step, anchor = point.copy(), np.zeros_like(point), point.copy()
    length, damping, going = np.full(len(point), np.inf), np.ones(len(point)), np.arange(len(point))
    for turn in range(steps):
        # At the corner of a table, the steps would cross it back and forth for ever.
        anchor = point.copy() if turn < _FREE_STEPS else anchor
        here = point[going]
        if feasible:
            here = _restored(
                model, here, anchor[going], unit[going], [table[going] for table in given]
            )
        fit = model.at(here, anchor[going], side[going], *(table[going] for table in given))
        if not feasible and (rows := np.flatnonzero(fit.solution.imprecise)).size:
            troubled = going[rows]
            troubled_inputs = [table[troubled] for table in given]
            here[rows] = _restored(
                model, here[rows], anchor[troubled], unit[troubled], troubled_inputs
            )
            fit.take(
                rows,
                model.at(here[rows], anchor[troubled], side[troubled], *troubled_inputs),
                slice(None),
            )
        if not turn:
            first, result = Solution._make(table.copy() for table in fit.solution), fit
            # Every row counts as stalled until it has converged.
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
            new_length = np.linalg.norm((new - here) * weight[going], axis=1)
        better = sound & (
            (new_length < length[going]) | (turn < _FREE_STEPS) | (new_length < TOLERANCE)
        )
        good = going[better]
        kept[good], step[good], length[good] = (
            here[better],
            (new - here)[better],
            new_length[better],
        )
        damping[going] = np.where(better, np.minimum(1.0, 1.5 * damping[going]), damping[going] / 2)
        going = going[~done & (damping[going] >= _LEAST_DAMPING) & np.isfinite(length[going])]
        if not going.size:
            break
        point[going] = kept[going] + damping[going, None] * step[going]
    _blank_stalled(result)
    _hide_rounding(result, given, size)
    if periods == 1:
        _hide_collapsed(model, result, given, size)
    return rearranged(result, lambda joined: joined.reshape(shape)), first


def _restored(
    model: Linearisation, point: Floats, anchor: Floats, unit: Floats, given: list[Floats]
) -> Floats:
    """Move a point onto the balances, by Newton's method.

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
        inputs = np.where(derived, np.nan, here), spread[rows], *(table[rows] for table in rest)
        new = model.at(here, anchor[rows], np.zeros(here.shape, np.int8), *inputs).point
        point[rows] = np.where(np.isnan(new), here, new)
        if not (rows := rows[(np.abs(new - here) > _RESTORED * unit[rows]).any(axis=1)]).size:
            break
    return point


def _blank_stalled(fit: LimitedSolution) -> None:
    """Erase the results of stalled rows, since the kernel's verdict may be the point's fault."""
    for table in (*fit.solution[:5], fit.point):
        table[fit.stalled] = np.nan
    fit.solution.dof[fit.stalled] = fit.side[fit.stalled] = 0
    fit.solution.imprecise[:] = fit.solution.contradictory[:] = fit.infeasible[:] = False


def _hide_rounding(fit: LimitedSolution, given: list[Floats], size: Floats) -> None:
    """Erase the estimates and tests whose sd is vast.

    Some terms cancel only where the point is exact, and what is left of them is no evidence.
    """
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
    """Erase the unmetered values that have collapsed to zero.

    With no meter to set their scale, flows of zero fit any assays. That is no estimate.
    """
    solution = fit.solution
    zero = np.isnan(given[0]) & (np.abs(solution.estimate) + solution.sd <= _COLLAPSED * size)
    if (rows := np.flatnonzero(zero[:, model.nonlinear].any(axis=1))).size:
        value, sd, coefficient = (table[rows] for table in given[:3])
        # A stream is metered too if its wet mass or its volume is.
        for form in np.flatnonzero(~np.isnan(model.columns.flow_ratio)).tolist():
            stream = model.columns.stream[form]
            is_read = ~np.isnan(value[:, form]) & np.isnan(value[:, stream])
            value[is_read, stream] = 0.0
            sd[is_read, stream] = 1.0
        hidden = zero[rows] & np.isnan(model.linear_estimates(value, sd, coefficient))
        hidden |= model.columns.derived & hidden.any(axis=1, keepdims=True)
        for table in (solution.estimate, solution.sd):
            table[rows] = np.where(hidden, np.nan, table[rows])
        fit.side[rows] *= ~hidden
