"""What the meters alone say is lost: at each node, in each area, and from the plant as a whole.

An imbalance is in, less out, less the gain of stock. It is summed over the stretches in which all
of those are measured, since elsewhere the balance itself is needed to bridge a gap. Its variance
follows from its slope by each mean reading.
"""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
import xarray as xr

from meterwise.schemas.dataset import column
from meterwise.schemas.errors import listing
from meterwise.schemas.models.plant import positions
from meterwise.stages.compiled import Flags, Floats, Integers
from meterwise.stages.estimation.totals.conserved import Conserved, carried, total_flow
from meterwise.stages.estimation.totals.diagnosed import Misses
from meterwise.stages.estimation.totals.envelopes import Envelopes, Errors, Groups, groups_of
from meterwise.stages.estimation.totals.means import StretchMeans
from meterwise.stages.estimation.totals.metered import Metered
from meterwise.stages.model.roles import Roles
from meterwise.stages.physics.uncertainty import split_correlations

_SENSORS_AT_ONCE = 8
"""The kernel solves so many cases in one pass."""


class Imbalances(NamedTuple):
    """Tables of periods by envelopes, which are the nodes, the `areas` and then the whole plant.

    Attributes
    ----------
    areas, left_out
        The nodes of each area, and those of them that could not be tested. The plant's come last.
    covered, inflow
        The time in hours that a value covers, and what came in during it.
    moves
        Sensors by envelopes: whether its errors enter.
    loss_variance, running_sd
        Of the plant's loss: each sensor's part of its variance, and the sd of its running sum.
    metered
        The `values` of `Metered` that were used.
    """

    areas: Mapping[str, Integers]
    left_out: list[Integers]
    unit: list[str]
    value: Floats
    sd: Floats
    covered: Floats
    inflow: Floats
    moves: Flags
    loss_variance: Floats
    running_sd: Floats
    metered: Floats


def imbalances(plant: xr.Dataset, roles: Roles, means: StretchMeans, misses: Misses) -> Imbalances:
    """The imbalances of the total flow in each period, with their sd. Hold-up counts as stock."""
    means = _with_blame(means)
    metered = Metered(plant, roles, means)
    total = total_flow(plant, roles)
    areas = _areas(plant, groups_of(total, metered.values, means.hours))
    return _struck(plant, roles, means, misses, metered, [total], areas)[0]


def carried_imbalances(
    plant: xr.Dataset, roles: Roles, means: StretchMeans, misses: Misses, values: Floats
) -> dict[str, Imbalances]:
    """Those of each component and of energy. `values` are those that the total flow was tested on.

    A flow that has no meter is taken from the balance of the total flow.
    """
    if not roles.loads_of:
        return {}
    means = _with_blame(means)
    total = total_flow(plant, roles)
    giving = _giving_flows(plant, total, groups_of(total, values, means.hours))
    metered = Metered(plant, roles, means, giving)
    books = [carried(plant, roles, total, name) for name in roles.loads_of]
    struck = _struck(plant, roles, means, misses, metered, books, {})
    return dict(zip(roles.loads_of, struck, strict=True))


def _with_blame(means: StretchMeans) -> StretchMeans:
    lasting = np.copysign(np.hypot(means.lasting, means.blame), means.lasting + means.blame)
    return means._replace(lasting=lasting)


def _areas(plant: xr.Dataset, groups: Groups) -> dict[str, Integers]:
    """The plant's own areas, and each group of nodes that can only be tested together."""
    is_node = column(plant, "is_node")
    names = column(plant, "balance")[is_node]
    nodes = (np.cumsum(is_node) - 1)[positions(plant, "member_node")]
    stated = column(plant, "member_area")
    areas = {area: nodes[stated == area] for area in dict.fromkeys(stated.tolist())}
    known = {frozenset(members.tolist()) for members in (*areas.values(), np.arange(names.size))}
    for number in np.flatnonzero(np.bincount(groups.number, groups.is_closed) > 1):
        members = np.flatnonzero(groups.number == number)
        if frozenset(members.tolist()) not in known:
            areas.setdefault(listing(names[members], 4).replace(", ", " + "), members)
    return areas


def _giving_flows(plant: xr.Dataset, total: Conserved, groups: Groups) -> Flags:
    """Mark the balances that give the flows with no meter, and that adjust no reading."""
    is_tank = abs(total.stocks).sum(axis=1) > 0
    # Of a group that closes, one balance is to spare. A tank's cannot be used in any case.
    order = np.lexsort((~is_tank, groups.number))
    first = order[np.diff(groups.number[order], prepend=-1) > 0]
    is_used = ~is_tank
    is_used[first] &= ~groups.is_closed[first]
    giving = np.zeros(plant.sizes["balance"], np.bool_)
    giving[total.balance[is_used]] = True
    return giving


def _struck(
    plant: xr.Dataset,
    roles: Roles,
    means: StretchMeans,
    misses: Misses,
    metered: Metered,
    books: list[Conserved],
    areas: Mapping[str, Integers],
) -> list[Imbalances]:
    """Strike the balances of some quantities, in one pass over the sensors."""
    is_mid_batch = np.zeros(metered.values.shape, np.bool_)
    np.logical_or.at(is_mid_batch.T, positions(plant, "sensor_variable"), means.is_mid_batch.T)
    is_mid_batch[:, plant.sizes["variable"] :] = is_mid_batch[:, roles.loads[:, 0]]
    sums = [
        _BalanceSums(plant, means, Envelopes(conserved, areas, means, metered.values, is_mid_batch))
        for conserved in books
    ]
    for sensor, response in _responses(metered, means.value.shape[1]):
        for book in sums:
            book.add_sensor(sensor, response)
    for book, conserved in zip(sums, books, strict=True):
        book.add_correlations()
        book.add_hold_up(conserved, misses)
    return [book.result(areas, metered.values) for book in sums]


def _responses(metered: Metered, sensors: int) -> Iterator[tuple[int, Floats]]:
    """From the last sensor to the first, which has any lasting error that several share."""
    for stop in range(sensors, 0, -_SENSORS_AT_ONCE):
        chosen = range(stop - 1, max(stop - _SENSORS_AT_ONCE, 0) - 1, -1)
        yield from zip(chosen, metered.responses(chosen), strict=True)


class _BalanceSums:
    """One quantity's imbalances, to which each cause of error is added in turn."""

    def __init__(self, plant: xr.Dataset, means: StretchMeans, envelopes: Envelopes) -> None:
        self._means = means
        self._envelopes = envelopes
        self._own_share, self._shared = split_correlations(plant)
        periods, count = envelopes.covered.shape
        self._held = np.zeros((periods, count))
        self._variance = np.zeros((periods, count))
        self._running = np.zeros(periods)
        self._by_sensor = np.zeros((periods, self._own_share.size))
        self._moves = np.zeros((self._own_share.size, count))
        self._lasting: dict[int, Floats] = {}
        self._correlated: dict[int, Errors] = {}

    def add_sensor(self, sensor: int, response: Floats) -> None:
        errors = self._errors(sensor, response)
        variance = self._add(errors, self._own_share[sensor] ** 2)
        self._by_sensor[:, sensor] = variance[:, -1]
        self._moves[sensor] = variance.sum(axis=0)
        if self._own_share[sensor] < 1:
            self._correlated[sensor] = errors

    def add_correlations(self) -> None:
        """Correlated sensors also move together, by each factor that they share."""
        for factor in self._shared.T.toarray():
            sensors = np.flatnonzero(factor).tolist()
            moved = [np.array(self._correlated[sensor]) * factor[sensor] for sensor in sensors]
            self._add(Errors(*np.sum(moved, axis=0)))

    def add_hold_up(self, conserved: Conserved, misses: Misses) -> None:
        envelopes = self._envelopes
        hours = self._means.hours
        held = misses.where(np.isin(misses.balance, conserved.balance) & ~misses.is_leak)
        for miss, balance in enumerate(held.balance.tolist()):
            node = int((conserved.balance == balance).argmax())
            self._held += envelopes.by_period(envelopes.held(node, held.value[:, miss] * hours))
            random = envelopes.held(node, held.random[:, miss] * hours)
            stock = envelopes.held(node, held.stock[:, miss], is_stock=True)
            self._add(Errors(random, np.zeros_like(random), stock))

    def result(self, areas: Mapping[str, Integers], values: Floats) -> Imbalances:
        envelopes = self._envelopes
        measured = np.nan_to_num(values)
        is_known = envelopes.covered > 0
        return Imbalances(
            areas,
            envelopes.left_out,
            envelopes.unit,
            np.where(is_known, envelopes.by_period(envelopes.parts(measured)) + self._held, np.nan),
            np.where(is_known, np.sqrt(self._variance), np.nan),
            envelopes.covered,
            envelopes.inflow(measured),
            self._moves > 1e-12 * self._moves.sum(axis=0),
            self._by_sensor,
            np.sqrt(self._running),
            values,
        )

    def _add(self, errors: Errors, weight: float = 1.0) -> Floats:
        variance, running = self._envelopes.variances(errors)
        self._variance += weight * variance
        self._running += weight * running
        return variance

    def _errors(self, sensor: int, response: Floats) -> Errors:
        means = self._means
        parts = self._envelopes.parts
        random = parts(response * np.nan_to_num(means.random[:, [sensor]]))
        lasting = parts(response * np.nan_to_num(means.lasting[:, [sensor]]))
        first = int(means.calibration[sensor])
        self._lasting[first] = self._lasting.get(first, 0.0) + lasting
        in_transit = np.zeros_like(random)
        doubt = means.in_transit[:, [sensor]]
        if doubt.any():
            # What is booked too early in one stretch is missing in the next.
            slope = parts(response / np.where(means.hours > 0, means.hours, np.inf)[:, None])[0]
            in_transit[0] = slope * doubt
            in_transit[1, :-1] = -slope[1:] * doubt[:-1]
        lasting = self._lasting.pop(sensor) if first == sensor else np.zeros_like(random)
        return Errors(random, lasting, in_transit)
