"""The variables of an account's result, from the means of its stretches and of its periods."""

from typing import Any

import numpy as np
import xarray as xr

from meterwise.schemas.dataset import column, texts
from meterwise.schemas.models.plant import positions, streams_behind
from meterwise.schemas.results.account import ITEMS
from meterwise.stages.compiled import Floats, Integers
from meterwise.stages.estimation.totals.conserved import Conserved, amount_of, carried, total_flow
from meterwise.stages.estimation.totals.diagnosed import Misses
from meterwise.stages.estimation.totals.means import StretchMeans
from meterwise.stages.estimation.totals.period_means import PeriodMeans
from meterwise.stages.model.honouring import Edited
from meterwise.stages.model.nodes import NodeTerms
from meterwise.stages.model.roles import ENERGY, Roles


def by_period(means: StretchMeans, table: Floats) -> Floats:
    """Sum a table's stretches by period."""
    sums = np.zeros((means.period.max() + 2, table.shape[1]))
    np.add.at(sums, means.period, table)  # a first row that is in no period lands in the last
    return sums[:-1]


def by_sensor(edited: Edited, table: Floats) -> Floats:
    """Sum the columns of each of the user's sensors over its epochs."""
    sums = np.zeros(table.shape)
    np.add.at(sums.T, edited.origin, table.T)
    return sums[:, : edited.own]


def totals_table(
    plant: xr.Dataset, roles: Roles, found: PeriodMeans, hours: Floats
) -> dict[str, Any]:
    """The reconciled figures: of the variables, of the tanks and of the components."""
    factor = np.where(roles.is_rate, roles.per_hour * hours, 1.0)
    names, tanks = texts(plant["variable"]), texts(plant["tank_node"])
    values: dict[str, Any] = {"variable": names, "unit": roles.unit, "is_total": roles.is_rate}
    values |= {"total": found.mean * factor, "total_sd": found.sd * factor, "tank": tanks}
    values["at_bound"] = found.at_bound
    for end, stock in (("opening", "opening_inventory"), ("closing", "inventory")):
        places = [names.index(f"{tank}.{stock}") for tank in tanks]
        values |= {end: found.mean[:, places], f"{end}_sd": found.sd[:, places]}
        values["tank_unit"] = column(plant, "unit")[places]
    values["item"] = np.tile(items_of(plant), (len(hours), 1))
    values["adjustment"] = np.zeros(factor.shape)
    for ending, mean, load in (("", found.mean, found.load), ("_sd", found.sd, found.load_sd)):
        amounts = _carried_amounts(plant, roles, np.c_[mean, load], factor)
        values |= {f"{kind}_total{ending}": table for kind, table in amounts.items()}
    if roles.components:
        values["component"] = roles.components
        values["component_unit"] = [
            [amount_of(roles, name, unit)[1] for name in roles.components] for unit in roles.unit
        ]
    if ENERGY in roles.loads_of:
        book = carried(plant, roles, total_flow(plant, roles), ENERGY)
        values["energy_item"] = np.tile(_energy_items(plant, roles, book), (len(hours), 1))
    return values


def items_of(plant: xr.Dataset) -> Integers:
    """Each variable's line in a statement, as a position in `ITEMS`."""
    tanks = column(plant, "tank_node")
    names = column(plant, "variable")
    has_source, has_target = (column(plant, end) != "" for end in ("from_node", "to_node"))
    kinds = {
        "opening_stock": np.isin(names, tanks + ".opening_inventory"),
        "closing_stock": np.isin(names, tanks + ".inventory"),
        "lost": column(plant, "is_lost"),
        "between_nodes": has_source & has_target,
        "in": has_target,
        "out": column(plant, "is_stream"),
        "derived": column(plant, "is_derived"),
    }
    return np.select(list(kinds.values()), [ITEMS.index(kind) for kind in kinds], 0)


def _energy_items(plant: xr.Dataset, roles: Roles, book: Conserved) -> Integers:
    """The same for energy. A stream counts by its load, and a heat or a work by itself."""
    variables = plant.sizes["variable"]
    owner = np.r_[np.arange(variables), roles.loads[:, 0]]
    scale = book.scale * book.has_balance
    net = np.bincount(owner, scale @ book.flows, variables)
    size = np.bincount(owner, scale @ abs(book.flows), variables)
    kinds = {
        "none": size == 0,
        "lost": column(plant, "is_lost"),
        "between_nodes": np.abs(net) < 1e-9 * size,
        "in": net > 0,
        "out": net < 0,
    }
    return np.select(list(kinds.values()), [ITEMS.index(kind) for kind in kinds], 0)


def _carried_amounts(
    plant: xr.Dataset, roles: Roles, means: Floats, factor: Floats
) -> dict[str, Floats]:
    """What each variable carries, from the periods' means of the variables and then the loads."""
    variables = plant.sizes["variable"]
    amounts = {}
    for name, loads in roles.loads_of.items():
        carriers = roles.loads[loads, 0]
        per_unit = [amount_of(roles, name, roles.unit[carrier])[0] for carrier in carriers]
        amounts[name] = np.full(factor.shape, np.nan)
        amounts[name][:, carriers] = means[:, variables + loads] * factor[:, carriers] * per_unit
    tables = {}
    if ENERGY in amounts:
        book = carried(plant, roles, total_flow(plant, roles), ENERGY)
        in_an_hour = abs(book.flows[:, :variables].multiply(book.scale[:, None])).max(axis=0)
        powers = np.flatnonzero(in_an_hour.toarray())
        hours = factor[:, roles.streams[:1]] / roles.per_hour[roles.streams[0]]
        tables["energy"] = amounts.pop(ENERGY)
        tables["energy"][:, powers] = (
            means[:, powers] * in_an_hour.toarray().ravel()[powers] * hours
        )
    if amounts:
        tables["component"] = np.stack(list(amounts.values()), axis=-1)
    return tables


def metered_table(
    plant: xr.Dataset, roles: Roles, means: StretchMeans, alone: Floats, completed: Floats
) -> dict[str, Any]:
    """What the meters say of each amount, from the `values` of `Metered`.

    The loads are from those that are `completed` by the flows that have no meter.
    """
    hours = by_period(means, means.hours[:, None])
    variables = plant.sizes["variable"]
    carrier = np.r_[np.arange(variables), roles.loads[:, 0]]
    values = np.c_[alone[:, :variables], completed[:, variables:]]
    timed = np.where(means.hours[:, None] > 0, values * means.hours[:, None], 0.0)
    mean = np.where(roles.is_rate[carrier], by_period(means, timed) / hours, np.nan)
    last = np.searchsorted(means.period, np.arange(len(hours)), "right") - 1
    before = np.searchsorted(means.period, np.arange(len(hours))) - 1
    items = items_of(plant)[carrier]
    closing, opening = (items == ITEMS.index(f"{end}_stock") for end in ("closing", "opening"))
    mean[:, closing] = values[last][:, closing]
    mean[:, opening] = np.where(before[:, None] >= 0, values[before][:, closing], np.nan)
    factor = np.where(roles.is_rate, roles.per_hour * hours, 1.0)
    amounts = _carried_amounts(plant, roles, mean, factor)
    return {
        "metered_total": mean[:, :variables] * factor,
        **{f"{kind}_metered": table for kind, table in amounts.items()},
    }


def measured_table(
    edited: Edited, roles: Roles, means: StretchMeans, hours: Floats
) -> dict[str, Any]:
    """What each meter says on its own, and for how much of the time."""
    plant, own = edited.plant, slice(edited.own)
    measures = positions(plant, "sensor_variable")[own]
    weights = by_sensor(edited, means.weight)
    sums = by_sensor(edited, np.nan_to_num(means.value) * means.weight)
    weight, summed = by_period(means, weights), by_period(means, sums)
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
    stream = streams_behind(plant)  # a stream is also measured by its volume or its wet mass
    np.maximum.at(read_hours, stream[stream >= 0], read_hours[stream >= 0])
    return {
        "sensor": column(plant, "sensor")[own],
        "is_as_read": np.tile(column(plant, "sensor_is_as_read")[own], (len(hours), 1)),
        "sensor_measures": column(plant, "variable")[measures],
        "measured_total": np.where(roles.at_end[measures], at_end, total),
        "measured_share": np.minimum(by_period(means, read_hours.T) / hours, 1.0),
    }


def filled_table(
    edited: Edited, roles: Roles, means: StretchMeans, hours: Floats
) -> dict[str, Any]:
    """Each meter's figure for the whole period, which can be set against the reconciled one."""
    measures, own = positions(edited.plant, "sensor_variable"), slice(edited.own)
    is_last = np.diff(means.period, append=means.period[-1] + 1) > 0
    weight = np.where(roles.at_end[measures], is_last[:, None], means.carried[:, measures])
    whole = by_period(means, weight)
    has_value = ~np.isnan(means.value)
    readers = by_sensor(edited, has_value * 1.0)
    has_gap = by_period(means, weight[:, own] * (readers == 0)) > 0
    # Two epochs of a sensor that both read within a stretch count for half of it each.
    sharing = readers[:, edited.origin.clip(max=edited.own - 1)]
    weight = weight * has_value / np.maximum(sharing, 1)

    def summed(table: Floats, power: int = 1) -> Floats:
        return by_period(means, (np.nan_to_num(table) * weight) ** power)

    lasting = np.zeros(whole.shape)
    np.add.at(lasting.T, means.calibration, summed(means.lasting).T)
    in_transit = by_period(means, means.in_transit**2 * is_last[:, None])
    in_transit[1:] += in_transit[:-1].copy()  # a batch may reach over either end of a period
    variance = by_sensor(edited, summed(means.random, 2) + lasting**2 + in_transit)
    factor = np.where(roles.is_rate[measures], roles.per_hour[measures] * hours, 1.0)[:, own]
    factor = factor / np.where(has_gap | (whole[:, own] == 0), np.nan, whole[:, own])
    return {
        "filled_total": by_sensor(edited, summed(means.value)) * factor,
        "filled_total_sd": np.sqrt(variance) * np.abs(factor),
    }


def missed_table(
    plant: xr.Dataset, roles: Roles, misses: Misses, periods: PeriodMeans, hours: Floats
) -> dict[str, Any]:
    """What the reconciled totals leave at each node: as a gain of hold-up, and as a leak."""
    is_node = column(plant, "is_node")
    sides = NodeTerms(plant)
    factor = roles.per_hour[sides.typical] * hours
    values = {}
    for name, chosen in (("hold_up_gain", ~misses.is_leak), ("leak", misses.is_leak)):
        for ending, rate in (("", periods.missed), ("_sd", periods.missed_sd)):
            by_balance = np.zeros((len(hours), is_node.size))
            by_balance[:, misses.balance[chosen]] = rate[:, chosen]
            values[name + ending] = by_balance[:, is_node] * factor
    unbalanced = ((sides.entering - sides.leaving) @ periods.unbalanced.T).T * factor
    values["leak"] += unbalanced
    values["leak_sd"] = np.hypot(values["leak_sd"], unbalanced)
    return values
