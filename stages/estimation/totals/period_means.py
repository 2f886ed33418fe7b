"""The reconciled totals of each period.

The stretches are joined by their stocks. Each period then gets one more copy of the variables,
which holds the means over its stretches. Derived quantities are computed in that copy, so that a
yield is a ratio of totals, and not a mean of ratios.
"""

from typing import NamedTuple

import numpy as np
import xarray as xr

from meterwise.schemas.dataset import column
from meterwise.schemas.errors import InputError, Problem
from meterwise.schemas.models.plant import formulas_of, positions
from meterwise.stages.compiled import Flags, Floats, Integers
from meterwise.stages.estimation.totals.as_read import as_read
from meterwise.stages.estimation.totals.diagnosed import Misses
from meterwise.stages.estimation.totals.ledger import FIRM, Estimates, Ledger
from meterwise.stages.estimation.totals.means import StretchMeans, at_estimates
from meterwise.stages.model.roles import Roles
from meterwise.stages.physics.ratios import Denominators
from meterwise.stages.physics.states import States
from meterwise.stages.physics.uncertainty import ReadingSd

_MOST_ROUNDS = 20
"""How often the totals that are held at a limit may be chosen anew. Two rounds are usual."""


class PeriodMeans(NamedTuple):
    """Tables of periods by variables, and of periods by loads, each with its sd.

    `at_bound` is -1 or 1 where a mean is held at its min or its max. `missed` is by the columns of
    the misses. `unbalanced` is the part of a custody figure that no other total takes up.
    `assumed_hours` is the time for which some flow had to be taken at its usual level.
    """

    mean: Floats
    sd: Floats
    at_bound: Integers
    load: Floats
    load_sd: Floats
    missed: Floats
    missed_sd: Floats
    unbalanced: Floats
    assumed_hours: float


def reconciled_means(
    plant: xr.Dataset,
    roles: Roles,
    means: StretchMeans,
    misses: Misses,
    longest_gap: float,
    is_sampled: Flags,
) -> PeriodMeans:
    """Reconcile all stretches together, and average them by period.

    `is_sampled` marks the sensors that give a laboratory's results.
    """
    stretches = len(means.hours)
    variables = np.s_[:, : plant.sizes["variable"]]
    ledger = _ledger(plant, roles, means, misses)
    solution = _solved(ledger)
    if ReadingSd(plant).has_percentages:
        first = ledger
        means = at_estimates(plant, means, solution.value[:stretches][variables])
        ledger = _ledger(plant, roles, means, misses)
        ledger.point[...] = first.point
        ledger.guess_sd = first.guess_sd
        solution = _solved(ledger)
    if _enter_open_parameters(ledger, solution.value, plant, means):
        solution = _solved(ledger)
    assumed = _assume_usual_flows(
        ledger, solution.value, plant, roles, means, longest_gap, is_sampled
    )
    if assumed.any():
        solution = _solved(ledger)

    booked = as_read(plant, roles, means, ledger, solution)
    # The reconciled figure is the best guess of the truth, so any other errs by its distance too.
    sd = np.hypot(solution.sd[stretches:], booked.mean - solution.value[stretches:])
    mean, at_bound = _within_limits(ledger, plant, booked.mean - booked.unbalanced, sd)
    mean += booked.unbalanced
    _give_fitted_parameters(plant, means, mean, sd)
    is_void = States(plant).check(mean[variables], sd[variables]).is_void
    Denominators(plant).blank(mean[variables], sd[variables], is_void & column(plant, "is_derived"))
    return PeriodMeans(
        mean[variables],
        sd[variables],
        at_bound,
        mean[:, ledger.loads],
        sd[:, ledger.loads],
        mean[:, ledger.missed],
        sd[:, ledger.missed],
        booked.unbalanced[variables],
        float(means.hours[assumed].sum()),
    )


def _ledger(plant: xr.Dataset, roles: Roles, means: StretchMeans, misses: Misses) -> Ledger:
    """The stretches with their readings, joined by their stocks, and a copy for each period."""
    stretches, periods, is_formula = len(means.hours), means.period.max() + 1, formulas_of(plant)
    active = np.r_[np.tile(~is_formula, (stretches, 1)), np.tile(is_formula, (periods, 1))]
    ledger = Ledger(plant, roles, means, misses, active)
    ledger.add_readings(means.random, means.lasting)
    linked = column(plant, "stock_is_linked")
    closing, opening = (positions(plant, f"stock_{end}") for end in ("closing", "opening"))
    earlier = ledger.x[: stretches - 1, closing[linked]]
    later = ledger.x[1:stretches, opening[linked]]
    links = np.arange(earlier.size).reshape(earlier.shape)
    ledger.add_rows(
        links.size, links, np.array([earlier, later]), np.array([1.0, -1.0])[:, None, None]
    )
    ledger.point[1:stretches, opening] = ledger.point[: stretches - 1, closing]
    _share_parameters(ledger, plant, means)
    _add_period_means(ledger, plant, roles, means)
    return ledger


def _goes_on(means: StretchMeans) -> Flags:
    """Stretches by parameters: whether it has the value that it had in the stretch before.

    It is not carried into the next period, whose totals would then move those of this one.
    """
    is_same = np.isclose(means.parameters, np.roll(means.parameters, 1, axis=0), rtol=1e-12, atol=0)
    return np.asarray(is_same & (np.diff(means.period, prepend=-2) == 0)[:, None])


def _share_parameters(ledger: Ledger, plant: xr.Dataset, means: StretchMeans) -> None:
    """Tie the stretches in which a parameter has one value, so that it can bridge a gap."""
    if not means.parameters.size:
        return
    parameters = np.flatnonzero(column(plant, "is_parameter"))
    stretch, place = np.nonzero(_goes_on(means))
    pairs = np.array([ledger.x[row, parameters[place]] for row in (stretch - 1, stretch)])
    ledger.add_rows(stretch.size, np.arange(stretch.size), pairs, np.array([[1.0], [-1.0]]))
    stretch, place = np.nonzero(~np.isnan(means.parameters))
    ledger.point[stretch, parameters[place]] = means.parameters[stretch, place]


def _enter_open_parameters(
    ledger: Ledger, estimate: Floats, plant: xr.Dataset, means: StretchMeans
) -> bool:
    """Give a parameter its fitted value where the totals leave it open, and say if any was.

    Elsewhere that would count the readings twice, since it was fitted to them.
    """
    if not means.parameters.size:
        return False
    x = ledger.x[: len(means.hours), np.flatnonzero(column(plant, "is_parameter"))]
    is_open = np.isnan(estimate.ravel()[x]) & ~np.isnan(means.parameters) & ~_goes_on(means)
    ledger.value[x[is_open]] = means.parameters[is_open]
    ledger.sd[x[is_open]] = means.parameter_sd[is_open]
    return bool(is_open.any())


def _give_fitted_parameters(
    plant: xr.Dataset, means: StretchMeans, mean: Floats, sd: Floats
) -> None:
    """Report each parameter as the rows have it, which know more of it than their means do."""
    if not means.parameters.size:
        return
    hours = means.hours[:, None] * ~np.isnan(means.parameters)
    sums = np.zeros((3, len(mean) + 1, hours.shape[1]))
    for total, table in zip(
        sums, (np.ones(hours.shape), means.parameters, means.parameter_sd), strict=True
    ):
        np.add.at(total, means.period, hours * np.nan_to_num(table))
    parameters = np.flatnonzero(column(plant, "is_parameter"))
    mean[:, parameters], sd[:, parameters] = (
        sums[1:, :-1] / np.where(sums[0] > 0, sums[0], np.nan)[:-1]
    )


def _solved(ledger: Ledger) -> Estimates:
    solution = ledger.solve()
    if solution is None:
        cause = "the totals cannot be made to meet the equations"
        raise InputError(Problem(cause, "Run isolate, since a gross error is the usual cause."))
    return solution


def _within_limits(
    ledger: Ledger, plant: xr.Dataset, free: Floats, sd: Floats
) -> tuple[Floats, Integers]:
    """Hold the periods' means within min and max, and mark those that are held.

    A limit acts as a firm reading for as long as the mean presses against it.
    """
    low, high = column(plant, "minimum"), column(plant, "maximum")
    variables = np.s_[-len(free) :, : low.size]
    columns = ledger.x[variables]
    can_move = sd[variables] > 0
    mean = free
    side: Integers = np.zeros(columns.shape, np.int64)
    for _ in range(_MOST_ROUNDS):
        beyond = np.select([mean[variables] > high, mean[variables] < low], [1, -1]) * can_move
        if (beyond == side).all():
            break
        side = beyond
        ledger.value[columns] = np.select([side < 0, side > 0], [low, high], np.nan)
        ledger.sd[columns] = np.where(side != 0, FIRM * sd[variables], 1.0)
        mean = np.where(np.isnan(free), np.nan, _solved(ledger).value[-len(free) :])
    mean[variables] = np.where(can_move, np.clip(mean[variables], low, high), mean[variables])
    return mean, side


def _add_period_means(ledger: Ledger, plant: xr.Dataset, roles: Roles, means: StretchMeans) -> None:
    """Tie each period's copy to its stretches: by a weighted mean, or for a stock by an end."""
    inside = np.flatnonzero(means.period >= 0)
    period, stretches = means.period[inside], len(means.hours)
    by_time = np.repeat(means.hours[:, None], ledger.loads.size + ledger.missed.size, axis=1)
    weight = np.c_[means.carried, by_time][inside]
    own = weight[:, : plant.sizes["variable"]]
    own[:, roles.at_end] = (np.diff(period, append=period[-1] + 1) > 0)[:, None]
    own[:, positions(plant, "stock_opening")] = (np.diff(period, prepend=-1) > 0)[:, None]
    own[:, column(plant, "is_derived")] = 0.0
    weight[:, ledger.loads] = own[:, roles.loads[:, 0]]
    whole = np.zeros(ledger.x[stretches:].shape)
    np.add.at(whole, period, weight)
    share = weight / np.where(whole > 0, whole, 1.0)[period]
    share[:, np.flatnonzero(column(plant, "is_period"))] = 1.0  # the lengths add up
    row = np.cumsum(whole > 0).reshape(whole.shape) - 1
    ledger.add_rows(
        int((whole > 0).sum()),
        np.r_[row[period], row],
        np.r_[ledger.x[inside], ledger.x[stretches:]],
        np.r_[share, np.where(whole > 0, -1.0, 0.0)],
    )
    guess = np.zeros(whole.shape)
    np.add.at(guess, period, share * ledger.point[inside])
    ledger.point[stretches:] = np.where(whole > 0, guess, ledger.point[stretches:])


def _assume_usual_flows(
    ledger: Ledger,
    estimate: Floats,
    plant: xr.Dataset,
    roles: Roles,
    means: StretchMeans,
    longest_gap: float,
    is_sampled: Flags,
) -> Flags:
    """Give each short gap that no balance bridges the meter's usual level, and mark its stretches.

    Its sd is the spread of the meter's readings, so the total's sd shows what was assumed. A
    laboratory's result may be missing for any time, if its period has others.
    """
    measures = positions(plant, "sensor_variable")
    x = ledger.x[: len(means.hours), measures]
    is_wanted = means.is_pending(is_sampled) | means.is_short_gap(longest_gap)
    is_wanted &= ~roles.at_end[measures]
    is_wanted &= np.isnan(estimate.ravel()[x])
    stretch, sensor = np.nonzero(is_wanted & ~np.isnan(means.level))
    ledger.value[x[stretch, sensor]] = means.level[sensor]
    ledger.sd[x[stretch, sensor]] = means.sd_of_usual()[sensor]
    return np.isin(np.arange(len(means.hours)), stretch)
