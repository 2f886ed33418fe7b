"""The account stage: what came in, what went out, what is in stock and what was lost."""

from typing import Annotated, Any

import numpy as np
import xarray as xr
from scipy.special import ndtr, ndtri

from meterwise.schemas.dataset import column, texts
from meterwise.schemas.errors import InputError, Problem, listing, raise_problems
from meterwise.schemas.files.entry import seconds_in
from meterwise.schemas.models.plant import PLANT, positions
from meterwise.schemas.results.account import ACCOUNT
from meterwise.stages.estimation.totals.batches import Batches
from meterwise.stages.estimation.totals.imbalance import Imbalances, imbalances
from meterwise.stages.estimation.totals.means import StretchMeans, stretch_means
from meterwise.stages.estimation.totals.period_means import PeriodMeans, reconciled_means
from meterwise.stages.estimation.totals.stretches import (
    cut_at_stock_readings,
    cut_stretches,
    find_gaps,
)
from meterwise.stages.model.balances import midpoint_notes
from meterwise.stages.model.blocks import aligned_readings, zone_of
from meterwise.stages.model.calendar import Calendar, Rule, calendar_of
from meterwise.stages.model.honouring import Edited, with_events
from meterwise.stages.model.roles import Roles
from meterwise.stages.model.rows import plant_problems
from meterwise.stages.model.tickets import Tickets
from meterwise.stages.model.uncertainty import ReadingSd
from meterwise.stages.options import Within, checked
from meterwise.stages.solvers.compiled import Floats

MAX_COLUMNS = 200_000
"""Periods times variables and sensors. The problem then takes a few GB."""

_COLUMNS_FOR_GAPS = 20_000
"""Cutting out gaps may add so many columns to the problem, which costs some seconds."""


@checked
def account(
    plant: xr.Dataset,
    campaign: xr.Dataset,
    *,
    every: str = "month",
    day_start: str = "00:00",
    longest_gap: str = "1h",
    alpha: Annotated[float, Within(1e-12, 0.5)] = 0.05,
    set_aside: bool = False,
) -> xr.Dataset:
    """Total each stream over each period, so that the totals close, and test the loss.

    The totals themselves are reconciled, with the opening and closing stocks. A meter's random
    error averages out over a period, and its `systematic` error does not. A sensor that states no
    `systematic` is taken to have one as large as its `sd`.

    Parameters
    ----------
    plant
        The plant, as `open_plant` gives it.
    campaign
        Its readings, as `open_campaign` gives them.
    every
        The period: day, week, month, quarter, year, all, or a duration such as 8h. Periods follow
        the campaign's time zone, and a week starts on Monday.
    day_start
        The local time at which an accounting day starts, such as 06:00.
    longest_gap
        A gap up to this long that no balance bridges counts as the meter's usual flow. A longer one
        leaves the total unknown.
    alpha
        The chance that a plant with no loss is said to have one in a period.
    set_aside
        Leave out the readings that `isolate` sets aside, and say what that changes.

    Returns
    -------
    xarray.Dataset
        For each period, the `total` and `total_sd` of each variable, the `opening` and `closing`
        stocks, each node's `imbalance`, and the plant's `loss` with its test.

    Examples
    --------
    For two days, one meter reads 101 t/h and the other 99. Each may be off by 1 t/h throughout, so
    the difference of 48 t a day is no proof of a loss, however many rows show it.

    >>> import pandas as pd
    >>> from meterwise.datasets import open_campaign, open_plant
    >>> meter = {"sd": 0.5, "systematic": 1}
    >>> plant = open_plant({
    ...     "unit": "t/h",
    ...     "streams": {"feed": {"to": "pump"}, "product": {"from": "pump"}},
    ...     "sensors": {"A": {"measures": "feed", **meter}, "B": {"measures": "product", **meter}},
    ... })
    >>> hours = pd.date_range("2026-03-01", periods=48, freq="h")
    >>> campaign = open_campaign(pd.DataFrame({"A": 101.0, "B": 99.0}, hours), plant)
    >>> day = account(plant, campaign, every="day").sel(variable="feed").isel(period=0)
    >>> [round(float(day[name])) for name in ("total", "total_sd", "loss", "loss_sd")]
    [2400, 17, 48, 34]
    """
    plant = PLANT.validate(plant)
    raise_problems(plant_problems(plant))
    try:
        gap_hours = seconds_in(longest_gap) / 3600
    except ValueError:
        raise InputError(Problem(f'longest_gap is "{longest_gap}"', "Write it as 1h.")) from None
    edited, zone = with_events(plant, campaign, "totals"), zone_of(campaign)
    reading = aligned_readings(edited.plant, edited.campaign)
    rule = Rule(every, day_start, zone.get("timezone"))
    calendar = calendar_of(plant, campaign, reading["time"].to_numpy(), rule)
    values, notes = _account(edited, reading, calendar, gap_hours, alpha)
    if set_aside:
        from meterwise.stages.isolation.isolate import isolate

        faulty = isolate(plant, campaign)["faulty"].data
        is_own = edited.origin < edited.own
        left_out = faulty[:, np.where(is_own, edited.origin, 0)] & is_own
        whole, reading = values, reading.copy(data=np.where(left_out, np.nan, reading.data))
        values, notes = _account(edited, reading, calendar, gap_hours, alpha)
        values |= {f"{name}_change": values[name] - whole[name] for name in ("total", "loss")}
        notes.append(f"{int(faulty.sum()):,} readings that isolate set aside are left out.")
    notes = [*edited.notes, *_assumptions(plant), *calendar.notes, *notes]
    attrs = {"notes": notes, "every": every, "day_start": day_start, "alpha": alpha, **zone}
    return ACCOUNT.validate(ACCOUNT.assemble(values, **attrs))


def _account(
    edited: Edited, reading: xr.DataArray, calendar: Calendar, gap_hours: float, alpha: float
) -> tuple[dict[str, Any], list[str]]:
    """Compute the result's variables, and note what had to be assumed for the gaps."""
    plant = edited.plant
    roles, measures = Roles(plant, calendar.usual_hours), positions(plant, "sensor_variable")
    width = plant.sizes["variable"] + measures.size
    if calendar.starts.size * width > MAX_COLUMNS:
        cause = (
            f"{calendar.starts.size:,} periods of {width:,} variables and sensors are past the "
            f"limit of {MAX_COLUMNS:,} in all"
        )
        raise InputError(Problem(cause, "Choose a longer period, or a shorter campaign."))
    gaps = find_gaps(reading, calendar)
    tickets = Tickets(plant, zone_of(edited.campaign).get("timezone"))
    batches, at_end = Batches(plant, tickets, edited.origin, calendar), roles.at_end[measures]
    most = _COLUMNS_FOR_GAPS // width
    cuts = cut_stretches(calendar, gaps, roles.is_rate[measures], gap_hours, most)
    cuts = cut_at_stock_readings(np.union1d(cuts, batches.around(cuts)), gaps, at_end)
    means = batches.entered(stretch_means(plant, roles, reading, calendar, gaps, cuts), cuts)
    means = means._replace(calibration=edited.calibration)
    found = reconciled_means(plant, roles, means, gap_hours)
    hours = _by_period(means, means.hours[:, None])
    values = {
        "period": calendar.starts,
        "hours": hours[:, 0],
        **_totals(plant, roles, found, hours),
        **_measured(edited, roles, means, hours),
        **_filled(edited, roles, means, hours),
        **_losses(edited, imbalances(plant, roles, means), hours, alpha),
    }
    notes = []
    if found.assumed_hours:
        notes.append(
            f"For {found.assumed_hours:.3g} h in all, short gaps that no balance bridges count as "
            "the meter's usual flow. The sd of the totals allow for that."
        )
    read_hours = _by_sensor(edited, means.read_hours)
    is_partial = (read_hours > 0) & (read_hours < (1 - 1e-9) * means.hours[:, None])
    if (partial := np.flatnonzero(is_partial.any(axis=0) & ~at_end[: edited.own])).size:
        notes.append(
            "For these sensors, gaps count as the mean of the readings around them, and the sd of "
            f"the totals allow for that: {listing(column(plant, 'sensor')[partial], 5)}."
        )
    if means.unreal:
        notes.append(
            "In some rows these states cannot exist, so the totals of energy are not to be "
            f"trusted: {'; '.join(means.unreal[:5])}. Run reconcile to see when, and exclude those."
        )
    if means.in_transit.any():
        notes.append(
            "A ticket that reaches over the end of a period is shared out by time, unless a "
            "balance tells more. The sd allow for that, and no loss is tested during a large one."
        )
    return values, notes


def _by_period(means: StretchMeans, table: Floats) -> Floats:
    sums = np.zeros((means.period.max() + 2, table.shape[1]))
    np.add.at(sums, means.period, table)  # a first row that is in no period lands in the last
    return sums[:-1]


def _by_sensor(edited: Edited, table: Floats) -> Floats:
    """Sum the columns of each of the user's sensors over its epochs."""
    sums = np.zeros(table.shape)
    np.add.at(sums.T, edited.origin, table.T)
    return sums[:, : edited.own]


def _totals(plant: xr.Dataset, roles: Roles, found: PeriodMeans, hours: Floats) -> dict[str, Any]:
    """The reconciled figures: of the variables, of the tanks and of the components."""
    factor = np.where(roles.is_rate, roles.per_hour * hours, 1.0)
    names, tanks = texts(plant["variable"]), texts(plant["tank_node"])
    values: dict[str, Any] = {"variable": names, "unit": roles.unit, "is_total": roles.is_rate}
    values |= {"total": found.mean * factor, "total_sd": found.sd * factor, "tank": tanks}
    for end, stock in (("opening", "opening_inventory"), ("closing", "inventory")):
        places = [names.index(f"{tank}.{stock}") for tank in tanks]
        values |= {end: found.mean[:, places], f"{end}_sd": found.sd[:, places]}
        values["tank_unit"] = column(plant, "unit")[places]
    if roles.components:
        # A fraction's upper limit is the whole, such as 100 %, if its unit has one.
        unit = column(plant, "unit")[roles.fractions[0]]
        whole = np.array([{"%": 100.0, "ppm": 1e6, "g/t": 1e6}.get(name, 1.0) for name in unit])
        values["component"] = roles.components
        for name, load in (("component_total", found.load), ("component_total_sd", found.load_sd)):
            values[name] = np.full((*factor.shape, whole.size), np.nan)
            values[name][:, roles.streams] = load * factor[:, roles.streams, None] / whole
    return values


def _measured(edited: Edited, roles: Roles, means: StretchMeans, hours: Floats) -> dict[str, Any]:
    """What each meter says on its own, and for how much of the time."""
    plant, own = edited.plant, slice(edited.own)
    measures = positions(plant, "sensor_variable")[own]
    weights = _by_sensor(edited, means.weight)
    sums = _by_sensor(edited, np.nan_to_num(means.value) * means.weight)
    weight, summed = _by_period(means, weights), _by_period(means, sums)
    factor = np.where(
        roles.is_rate[measures], roles.per_hour[measures], 1 / np.where(weight > 0, weight, np.nan)
    )
    total = np.where(weight > 0, summed * factor, np.nan)
    last = np.searchsorted(means.period, np.arange(len(hours)), "right") - 1
    at_end = sums[last] / np.where(weights[last] > 0, weights[last], np.nan)
    by_origin = np.zeros(means.read_hours.T.shape)
    np.add.at(by_origin, edited.origin, means.read_hours.T)
    read_hours = np.zeros((plant.sizes["variable"], len(means.hours)))
    np.maximum.at(read_hours, positions(plant, "sensor_variable"), by_origin)
    return {
        "sensor": column(plant, "sensor")[own],
        "sensor_measures": column(plant, "variable")[measures],
        "measured_total": np.where(roles.at_end[measures], at_end, total),
        "measured_share": np.minimum(_by_period(means, read_hours.T) / hours, 1.0),
    }


def _filled(edited: Edited, roles: Roles, means: StretchMeans, hours: Floats) -> dict[str, Any]:
    """Each meter's figure for the whole period, which can be set against the reconciled one."""
    measures, own = positions(edited.plant, "sensor_variable"), slice(edited.own)
    is_last = np.diff(means.period, append=means.period[-1] + 1) > 0
    weight = np.where(roles.at_end[measures], is_last[:, None], means.carried[:, measures])
    whole = _by_period(means, weight)
    has_value = ~np.isnan(means.value)
    readers = _by_sensor(edited, has_value * 1.0)
    has_gap = _by_period(means, weight[:, own] * (readers == 0)) > 0
    # Two epochs of a sensor that both read within a stretch count for half of it each.
    sharing = readers[:, edited.origin.clip(max=edited.own - 1)]
    weight = weight * has_value / np.maximum(sharing, 1)

    def summed(table: Floats, power: int = 1) -> Floats:
        return _by_period(means, (np.nan_to_num(table) * weight) ** power)

    lasting = np.zeros(whole.shape)
    np.add.at(lasting.T, means.calibration, summed(means.lasting).T)
    in_transit = _by_period(means, means.in_transit**2 * is_last[:, None])
    in_transit[1:] += in_transit[:-1].copy()  # a batch may reach over either end of a period
    variance = _by_sensor(edited, summed(means.random, 2) + lasting**2 + in_transit)
    factor = np.where(roles.is_rate[measures], roles.per_hour[measures] * hours, 1.0)[:, own]
    factor = factor / np.where(has_gap | (whole[:, own] == 0), np.nan, whole[:, own])
    return {
        "filled_total": _by_sensor(edited, summed(means.value)) * factor,
        "filled_total_sd": np.sqrt(variance) * np.abs(factor),
    }


def _losses(edited: Edited, found: Imbalances, hours: Floats, alpha: float) -> dict[str, Any]:
    """The imbalances of the nodes and the loss of the plant, with their tests."""
    plant, variance = edited.plant, _by_sensor(edited, found.loss_variance)
    with np.errstate(divide="ignore", invalid="ignore"):
        p_value = 2 * ndtr(-np.abs(found.value) / found.sd)
        per_cent = 100 / np.where(found.inflow[:, -1] > 0, found.inflow[:, -1], np.nan)
        variance_share = variance / variance.sum(axis=1, keepdims=True)
    tables = {"": found.value, "_sd": found.sd, "_p_value": p_value}
    tables["_share"] = np.minimum(found.covered / hours, 1.0)
    loss = found.value[:, -1]
    so_far = np.where(np.cumsum(~np.isnan(loss)) > 0, 1.0, np.nan)
    return {
        "node": column(plant, "balance")[column(plant, "is_node")],
        "node_unit": found.unit[:-1],
        **{f"imbalance{ending}": table[:, :-1] for ending, table in tables.items()},
        **{f"loss{ending}": table[:, -1] for ending, table in tables.items()},
        "loss_unit": found.unit[-1],
        "loss_percent": loss * per_cent,
        "loss_percent_sd": found.sd[:, -1] * per_cent,
        "loss_variance_share": variance_share,
        "running_loss": np.nancumsum(loss) * so_far,
        "running_loss_sd": found.running_sd * so_far,
        "running_loss_limit": -ndtri(alpha / 2) * found.running_sd * so_far,
    }


def _assumptions(plant: xr.Dataset) -> list[str]:
    reading_sd = ReadingSd(plant)
    notes = [*reading_sd.notes, *midpoint_notes(plant)]
    if (silent := ~reading_sd.states_systematic & ~reading_sd.is_exact).any():
        notes.append(
            "These sensors state no systematic error, and are taken to have one as large as their "
            f"sd: {listing(column(plant, 'sensor')[silent], 5)}."
        )
    return notes
