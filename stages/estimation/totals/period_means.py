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
from meterwise.stages.estimation.totals.ledger import Ledger
from meterwise.stages.estimation.totals.means import StretchMeans
from meterwise.stages.model.roles import Roles
from meterwise.stages.physics.ratios import Denominators
from meterwise.stages.solvers.compiled import Flags, Floats


class PeriodMeans(NamedTuple):
    """Tables of periods by variables, and of periods by streams by components, each with its sd.

    `assumed_hours` is the time for which some flow had to be taken at its usual level.
    """

    mean: Floats
    sd: Floats
    load: Floats
    load_sd: Floats
    assumed_hours: float


def reconciled_means(
    plant: xr.Dataset, roles: Roles, means: StretchMeans, longest_gap: float
) -> PeriodMeans:
    """Reconcile all stretches together, and average them by period."""
    stretches, periods, is_formula = len(means.hours), means.period.max() + 1, formulas_of(plant)
    active = np.r_[np.tile(~is_formula, (stretches, 1)), np.tile(is_formula, (periods, 1))]
    ledger = Ledger(plant, roles, means, active)
    ledger.add_readings(means.random, means.lasting)
    linked = column(plant, "stock_is_linked")
    closing, opening = (positions(plant, f"stock_{end}")[linked] for end in ("closing", "opening"))
    ends = np.array([ledger.x[: stretches - 1, closing], ledger.x[1:stretches, opening]])
    links = np.arange(ends[0].size).reshape(ends[0].shape)
    ledger.add_rows(links.size, links, ends, np.array([1.0, -1.0])[:, None, None])
    ledger.point[1:stretches, positions(plant, "stock_opening")] = ledger.point[
        : stretches - 1, positions(plant, "stock_closing")
    ]
    _add_period_means(ledger, plant, roles, means)

    solution = ledger.solve()
    assumed = np.zeros(stretches, np.bool_)
    if solution is not None:
        assumed = _assume_usual_flows(ledger, solution.value, plant, roles, means, longest_gap)
        solution = ledger.solve() if assumed.any() else solution
    if solution is None:
        cause = "the totals cannot be made to meet the equations"
        raise InputError(Problem(cause, "Run isolate, since a gross error is the usual cause."))
    mean, sd = (table[stretches:] for table in solution)
    own = slice(plant.sizes["variable"])
    Denominators(plant).blank(mean[:, own], sd[:, own])
    loads = mean[:, ledger.loads], sd[:, ledger.loads]
    return PeriodMeans(mean[:, own], sd[:, own], *loads, float(means.hours[assumed].sum()))


def _add_period_means(ledger: Ledger, plant: xr.Dataset, roles: Roles, means: StretchMeans) -> None:
    """Tie each period's copy to its stretches: by a weighted mean, or for a stock by an end."""
    inside = np.flatnonzero(means.period >= 0)
    period, stretches = means.period[inside], len(means.hours)
    weight = np.c_[means.carried, np.repeat(means.hours[:, None], ledger.loads.size, axis=1)][
        inside
    ]
    own = weight[:, : plant.sizes["variable"]]
    own[:, roles.at_end] = (np.diff(period, append=period[-1] + 1) > 0)[:, None]
    own[:, positions(plant, "stock_opening")] = (np.diff(period, prepend=-1) > 0)[:, None]
    own[:, column(plant, "is_derived")] = 0.0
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
) -> Flags:
    """Give each short gap that no balance bridges the meter's usual level, and mark its stretches.

    Its sd is the spread of the meter's readings, so the total's sd shows what was assumed.
    """
    measures = positions(plant, "sensor_variable")
    x = ledger.x[: len(means.hours), measures]
    is_wanted = (
        means.is_short_gap(longest_gap) & roles.is_rate[measures] & np.isnan(estimate.ravel()[x])
    )
    stretch, sensor = np.nonzero(is_wanted & ~np.isnan(means.level))
    usual_sd = np.nanmax(np.r_[means.random, np.zeros((1, measures.size))], axis=0)
    ledger.value[x[stretch, sensor]] = means.level[sensor]
    ledger.sd[x[stretch, sensor]] = np.hypot(means.spread, usual_sd)[sensor]
    return np.isin(np.arange(len(means.hours)), stretch)
