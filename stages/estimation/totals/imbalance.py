"""What the meters alone say is lost: at each node, and from the plant as a whole.

An imbalance is in, less out, less the gain of stock. It is summed over the stretches in which all
of those are measured, since elsewhere the balance itself is needed to bridge a gap. Its variance
follows from its slope by each mean reading.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy import sparse

from meterwise.schemas.dataset import column, texts
from meterwise.schemas.models.plant import formulas_of, linear_terms, positions
from meterwise.stages.compiled import Flags, Floats, Integers
from meterwise.stages.estimation.totals.diagnosed import Misses
from meterwise.stages.estimation.totals.ledger import Ledger
from meterwise.stages.estimation.totals.means import StretchMeans
from meterwise.stages.model.nodes import NodeTerms
from meterwise.stages.model.roles import Roles
from meterwise.stages.physics.nonlinear_terms import balance_members
from meterwise.stages.physics.uncertainty import split_correlations

_SENSORS_AT_ONCE = 8
"""The kernel solves so many cases in one pass."""


class Imbalances(NamedTuple):
    """Tables of periods by envelopes, which are the nodes and then the whole plant.

    `covered` is the time in hours that a value covers, and `inflow` what came in during it.
    `moves` marks the sensors whose errors enter each envelope. The rest concern the loss: each
    sensor's part of its variance, and the sd of its running sum.
    """

    unit: list[str]
    value: Floats
    sd: Floats
    covered: Floats
    inflow: Floats
    moves: Flags
    loss_variance: Floats
    running_sd: Floats


def imbalances(plant: xr.Dataset, roles: Roles, means: StretchMeans, misses: Misses) -> Imbalances:
    """Compute each envelope's imbalance in each period, with its sd. Hold-up counts as stock."""
    lasting = np.copysign(np.hypot(means.lasting, means.blame), means.lasting + means.blame)
    means = means._replace(lasting=lasting)
    active = np.tile(_defining(plant), (len(means.hours), 1))
    ledger = Ledger(plant, roles, means, Misses.none(len(active)), active)
    # A mean that is exact but for the time of its parts must still be free to move.
    doubt = means.in_transit.max(axis=0) / np.where(means.hours > 0, means.hours, np.inf)[:, None]
    sd = np.hypot(means.random, means.lasting)
    read = ledger.add_readings(np.where(sd == 0, doubt, sd))
    solution, own = ledger.solve(), slice(plant.sizes["variable"])
    raw = np.full(ledger.x.shape, np.nan) if solution is None else solution.value
    envelopes = _Envelopes(plant, roles, means, raw[:, own])

    own_share, shared = split_correlations(plant)
    sensors, is_correlated = own_share.size, own_share < 1
    variance = np.zeros(envelopes.covered.shape)
    by_sensor, running = np.zeros((len(variance), sensors)), np.zeros(len(variance))
    moves = np.zeros((sensors, variance.shape[1]))
    kept: dict[int, _Errors] = {}
    for sensor, errors in _sensor_errors(ledger, read, means, envelopes, own):
        whole, summed = envelopes.variances(errors)
        by_sensor[:, sensor], moves[sensor] = whole[:, -1], whole.sum(axis=0)
        variance += own_share[sensor] ** 2 * whole
        running += own_share[sensor] ** 2 * summed
        kept |= {sensor: errors} if is_correlated[sensor] else {}
    # Correlated sensors also move together, by each factor that they share.
    for factor in shared.T.toarray():
        moved = [np.array(kept[at]) * factor[at] for at in np.flatnonzero(factor).tolist()]
        whole, summed = envelopes.variances(_Errors(*np.sum(moved, axis=0)))
        variance, running = variance + whole, running + summed

    is_known, measured = envelopes.covered > 0, np.nan_to_num(raw[:, own])
    value = envelopes.by_period(envelopes.parts(measured))
    is_node = column(plant, "is_node")
    held = misses.where(is_node[misses.balance] & ~misses.is_leak)
    for miss, node in enumerate((np.cumsum(is_node) - 1)[held.balance].tolist()):
        value += envelopes.by_period(envelopes.held(node, held.value[:, miss] * means.hours))
        random = envelopes.held(node, held.random[:, miss] * means.hours)
        stock = envelopes.held(node, held.stock[:, miss], is_stock=True)
        whole, summed = envelopes.variances(_Errors(random, np.zeros_like(random), stock))
        variance += whole
        running += summed
    return Imbalances(
        envelopes.unit,
        np.where(is_known, value, np.nan),
        np.where(is_known, np.sqrt(variance), np.nan),
        envelopes.covered,
        envelopes.inflow(measured),
        moves > 1e-12 * moves.sum(axis=0),
        by_sensor,
        np.sqrt(running),
    )


def _defining(plant: xr.Dataset) -> Flags:
    """Mark the equations that turn readings into flows and stocks, and conserve nothing."""
    balance, variable = balance_members(plant)
    count = plant.sizes["balance"]
    streams = np.bincount(balance, column(plant, "is_stream")[variable], count)
    conserves = (streams > 1) | (
        np.bincount(balance, column(plant, "is_period")[variable], count) > 0
    )
    conserves[positions(plant, "carriage_balance")] = True
    conserves &= column(plant, "is_implied")
    return np.asarray(~(column(plant, "is_node") | conserves | formulas_of(plant)))


class _Errors(NamedTuple):
    """What one sd of a sensor's error adds to the imbalances, as `parts` gives it."""

    random: Floats
    lasting: Floats
    in_transit: Floats


def _sensor_errors(
    ledger: Ledger, read: Integers, means: StretchMeans, envelopes: "_Envelopes", own: slice
) -> Iterator[tuple[int, _Errors]]:
    """Yield each sensor's errors. A lasting error that several share comes with the first."""
    sensors, shared = read.shape[1], dict[int, Floats]()
    per_hour = 1 / np.where(means.hours > 0, means.hours, np.inf)[:, None]
    for stop in range(sensors, 0, -_SENSORS_AT_ONCE):
        chosen = range(stop - 1, max(stop - _SENSORS_AT_ONCE, 0) - 1, -1)
        responses = ledger.responses([read[read[:, at] >= 0, at] for at in chosen])
        for sensor, response in zip(chosen, np.nan_to_num(responses[..., own]), strict=True):
            sd = (np.nan_to_num(table[:, [sensor]]) for table in (means.random, means.lasting))
            random, lasting = (envelopes.parts(response * part) for part in sd)
            first = int(means.calibration[sensor])
            shared[first] = shared.get(first, 0.0) + lasting
            in_transit = np.zeros_like(random)
            if (doubt := means.in_transit[:, [sensor]]).any():
                # What is booked too early in one stretch is missing in the next.
                slope = envelopes.parts(response * per_hour)[0]
                in_transit[0], in_transit[1, :-1] = slope * doubt, -slope[1:] * doubt[:-1]
            lasting = shared.pop(sensor) if first == sensor else np.zeros_like(random)
            yield sensor, _Errors(random, lasting, in_transit)


class _Envelopes:
    """The nodes and the whole plant, each with the stretches over which it can be balanced."""

    def __init__(self, plant: xr.Dataset, roles: Roles, means: StretchMeans, raw: Floats) -> None:
        self._hours, self._period = means.hours[:, None], means.period
        self._flows, self._stocks, self._nodes, self.unit = _envelope_terms(plant, roles)
        is_unknown = np.isnan(raw).astype(float)
        flows_known, stocks_known = (
            is_unknown @ abs(terms) == 0 for terms in (self._flows, self._stocks)
        )
        # A large batch under way leaves the amount so far as unknown as an unread stock would.
        measures = positions(plant, "sensor_variable")
        stocks_known &= means.is_mid_batch.astype(float) @ abs(self._flows[measures]) == 0
        is_open = flows_known & (self._hours > 0) & (abs(self._flows).sum(axis=0) > 0)
        # With a tank, a balance runs from one known stock to another, through open stretches only.
        counted, has_stock = np.zeros_like(is_open), abs(self._stocks).sum(axis=0) > 0
        since = np.full(is_open.shape[1], -1)
        for at in range(len(is_open)):
            is_first = at == 0 or means.period[at] != means.period[at - 1]
            follows_known = stocks_known[at - 1] if at else ~has_stock
            since = np.where(follows_known, at, -1 if is_first else since)
            since[~is_open[at]] = -1
            for envelope in np.flatnonzero((since >= 0) & stocks_known[at]).tolist():
                counted[since[envelope] : at + 1, envelope] = True
        self._counted, self._next = counted, np.r_[counted[1:], np.zeros_like(counted[:1])]
        inside = np.flatnonzero(means.period >= 0)
        places = (np.ones(inside.size), (means.period[inside], inside))
        self._sum = sparse.csr_array(places, (means.period.max() + 1, len(raw)))
        self.covered = self._sum @ (counted * self._hours)

    def parts(self, values: Floats) -> Floats:
        """What each stretch's values add to its own imbalance, and to that of the next stretch."""
        stock = values @ self._stocks
        own = (values @ self._flows * self._hours - stock) * self._counted
        return np.array([own, stock * self._next])

    def held(self, node: int, amount: Floats, is_stock: bool = False) -> Floats:
        """The `parts` of what a node gains in each stretch, or of its stock at each one's end."""
        gain = np.outer(amount, self._nodes[[node]].toarray())
        return np.array([-gain * self._counted, gain * self._next * is_stock])

    def by_period(self, parts: Floats) -> Floats:
        return np.asarray(self._sum @ (parts[0] + _shifted(parts[1])))

    def inflow(self, values: Floats) -> Floats:
        entering = np.maximum(values, 0) @ self._flows.maximum(0)
        entering += np.minimum(values, 0) @ self._flows.minimum(0)
        return np.asarray(self._sum @ (entering * self._hours * self._counted))

    def variances(self, errors: _Errors) -> tuple[Floats, Floats]:
        """Return the variance of each imbalance, and that of the running sum of the loss."""
        stays = (np.diff(self._period, append=-2) == 0)[:, None]
        last = np.flatnonzero(~stays[:, 0] & (self._period >= 0))
        lasting = self.by_period(errors.lasting)
        variance, running = lasting**2, np.cumsum(lasting[:, -1]) ** 2
        for own, passed in (errors.random, errors.in_transit):
            # Within a period, a stock reading cancels between the two stretches that it parts.
            within, beyond = own + passed * stays, passed * ~stays
            variance += self._sum @ (within**2 + _shifted(beyond**2))
            # In the running sum it cancels between periods too, except at the end so far.
            settled = np.cumsum((own + passed)[:, -1] ** 2) - (own + passed)[:, -1] ** 2
            running += (settled + own[:, -1] ** 2)[last]
        return variance, running


def _shifted(table: Floats) -> Floats:
    return np.concatenate([np.zeros_like(table[:1]), table[:-1]])


def _envelope_terms(
    plant: xr.Dataset, roles: Roles
) -> tuple[sparse.csr_array, sparse.csr_array, sparse.csr_array, list[str]]:
    """Give, for variables by envelopes, the amount that enters in an hour and the amount held.

    The third table, of nodes by envelopes, is what 1 of a node's balance makes in an hour.
    """
    matrix = linear_terms(plant)[0].tocsr()
    balances, names = texts(plant["balance"]), texts(plant["variable"])
    nodes = np.flatnonzero(column(plant, "is_node"))
    sides = NodeTerms(plant)
    # What a reaction adds to the moles is no gain of stock, and leaves its node untested.
    is_made = ~np.isin(np.arange(len(names)), positions(plant, "tank_accumulation"))
    terms = sparse.csr_array(sides.entering - sides.leaving - sides.stored.multiply(is_made))
    terms.eliminate_zeros()
    typical = sides.typical
    per_hour, units = roles.per_hour[typical], [roles.unit[at] for at in typical]
    held = sparse.lil_array(terms.shape)
    for tank in texts(plant["tank_node"]):
        node, inventory = (
            int(np.searchsorted(nodes, balances.index(tank))),
            names.index(f"{tank}.inventory"),
        )
        held[node, inventory] = -matrix[balances.index(f"{tank}.stock"), inventory]
    flows, stocks = (sparse.diags_array(per_hour) @ table for table in (terms, held.tocsr()))
    scale, unit = _common_scale(flows, units)
    whole = sparse.csr_array(scale[None])
    boundary = whole @ flows
    boundary.data[
        np.abs(boundary.data)
        < 1e-9 * abs(flows).max(axis=0).toarray().ravel()[boundary.indices] * scale.max(initial=0)
    ] = 0.0
    flows, stocks = sparse.vstack([flows, boundary]), sparse.vstack([stocks, whole @ stocks])
    by_node = sparse.diags_array(per_hour) @ sparse.hstack([sparse.eye_array(nodes.size), whole.T])
    tables = sparse.csr_array(flows.T), sparse.csr_array(stocks.T), sparse.csr_array(by_node)
    return *tables, [*units, unit]


def _common_scale(flows: sparse.csr_array, units: list[str]) -> tuple[Floats, str]:
    """Find the factors that bring the nodes to the commonest unit, from the streams that join them.

    A node that no stream connects with one in that unit gets 0, and so is not part of the plant.
    """
    unit = max(units, key=units.count, default="")
    scale = np.array([float(own == unit) for own in units])
    ends = sparse.csc_array(flows)
    inner = ends.indptr[:-1][np.diff(ends.indptr) == 2]
    for _ in range(np.count_nonzero(scale == 0)):
        for known, other in ((inner, inner + 1), (inner + 1, inner)):
            reach = (scale[ends.indices[known]] > 0) & (scale[ends.indices[other]] == 0)
            ratio = np.abs(ends.data[known] / ends.data[other])
            scale[ends.indices[other[reach]]] = (scale[ends.indices[known]] * ratio)[reach]
    return scale, unit
