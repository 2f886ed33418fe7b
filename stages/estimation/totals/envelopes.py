"""The envelopes around which a balance is struck: each node, each area, and the whole plant.

A stream with no meter joins its two nodes into a group, which can only be tested as one. If it
leaves the plant, the group cannot be tested at all. An envelope keeps its whole groups.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from meterwise.stages.compiled import Flags, Floats, Integers
from meterwise.stages.estimation.totals.conserved import Conserved, common_scale
from meterwise.stages.estimation.totals.means import StretchMeans


class Errors(NamedTuple):
    """What one sd of an error adds to the imbalances, as `Envelopes.parts` gives it."""

    random: Floats
    lasting: Floats
    in_transit: Floats


class Groups(NamedTuple):
    """By node: the number of its group, and whether that group's balance has no unknown term."""

    number: Integers
    is_closed: Flags


def groups_of(conserved: Conserved, values: Floats, hours: Floats) -> Groups:
    """Join the nodes by the columns that have no value in any stretch."""
    unknown = conserved.flows[:, np.flatnonzero(np.isnan(values[hours > 0]).all(axis=0))]
    _, number = connected_components(abs(unknown) @ abs(unknown).T, directed=False)
    scale = np.where(conserved.scale > 0, conserved.scale, 1.0)
    shape = number.max(initial=-1) + 1, number.size
    members = sparse.csr_array((scale, (number, np.arange(number.size))), shape)
    is_open = abs(_summed(members, unknown)).sum(axis=1) > 0
    lacks_stock = abs(conserved.stocks) @ ((~np.isnan(values)).sum(axis=0) < 2) > 0
    is_open[number[lacks_stock | ~conserved.has_balance]] = True
    return Groups(number.astype(np.int64), ~is_open[number])


class Envelopes:
    """The nodes, the areas and the plant, each with the stretches over which it can be balanced.

    Attributes
    ----------
    unit, covered
        By envelope: its unit, and the hours of each period in which it can be balanced.
    left_out
        For each area and then the plant, the nodes that cannot be tested with it.
    """

    def __init__(
        self,
        conserved: Conserved,
        areas: Mapping[str, Integers],
        means: StretchMeans,
        values: Floats,
        is_mid_batch: Flags,
    ) -> None:
        self._hours = means.hours[:, None]
        self._period = means.period
        members = self._members(conserved, areas, groups_of(conserved, values, means.hours))
        self._flows = sparse.csr_array(_summed(members, conserved.flows).T)
        self._stocks = sparse.csr_array((members @ conserved.stocks).T)
        self._nodes = sparse.csr_array(sparse.diags_array(conserved.per_hour) @ members.T)

        is_unknown = np.isnan(values) * 1.0
        has_flows = is_unknown @ abs(self._flows) == 0
        has_flows &= (self._hours > 0) & (abs(self._flows).sum(axis=0) > 0)
        # A large batch under way leaves the amount so far as unknown as an unread stock would.
        has_stocks = is_unknown @ abs(self._stocks) + (is_mid_batch * 1.0) @ abs(self._flows) == 0
        self._counted = self._between_stocks(has_flows, has_stocks)
        self._next = np.r_[self._counted[1:], np.zeros_like(self._counted[:1])]
        inside = np.flatnonzero(means.period >= 0)
        places = (np.ones(inside.size), (means.period[inside], inside))
        self._sum = sparse.csr_array(places, (means.period.max() + 1, len(values)))
        self.covered: Floats = np.asarray(self._sum @ (self._counted * self._hours))

    def _members(
        self, conserved: Conserved, areas: Mapping[str, Integers], groups: Groups
    ) -> sparse.csr_array:
        """Envelopes by nodes: the factor with which each node's balance enters."""
        count = conserved.scale.size
        rows: list[Any] = [sparse.diags_array(conserved.has_balance * 1.0)]
        self.unit = list(conserved.units)
        self.left_out: list[Integers] = []
        size = np.bincount(groups.number)
        for nodes in (*areas.values(), np.arange(count)):
            scale = conserved.scale[nodes]
            unit = conserved.unit
            if not scale.any():  # a network of its own, such as that of the cooling water
                units = [conserved.units[node] for node in nodes]
                scale, unit = common_scale(conserved.flows[nodes], units)
            number = groups.number[nodes]
            is_whole = np.bincount(number, minlength=size.size) == size
            is_kept = groups.is_closed[nodes] & is_whole[number] & (scale > 0)
            rows.append(sparse.coo_array((scale * is_kept, (0 * nodes, nodes)), (1, count)))
            self.unit.append(unit)
            self.left_out.append(nodes[~is_kept])
        members = sparse.csr_array(sparse.vstack(rows))
        members.eliminate_zeros()
        return members

    def _between_stocks(self, has_flows: Flags, has_stocks: Flags) -> Flags:
        """With a tank, a balance runs from one known stock to another, through known flows only."""
        counted = np.zeros_like(has_flows)
        has_no_tank = abs(self._stocks).sum(axis=0) == 0
        since = np.full(has_flows.shape[1], -1)
        for stretch, period in enumerate(self._period.tolist()):
            is_first = stretch == 0 or period != self._period[stretch - 1]
            follows_known = has_stocks[stretch - 1] if stretch else has_no_tank
            since = np.where(follows_known, stretch, -1 if is_first else since)
            since[~has_flows[stretch]] = -1
            for envelope in np.flatnonzero((since >= 0) & has_stocks[stretch]).tolist():
                counted[since[envelope] : stretch + 1, envelope] = True
        return counted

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

    def variances(self, errors: Errors) -> tuple[Floats, Floats]:
        """Return the variance of each imbalance, and that of the running sum of the loss."""
        stays = (np.diff(self._period, append=-2) == 0)[:, None]
        last = np.flatnonzero(~stays[:, 0] & (self._period >= 0))
        lasting = self.by_period(errors.lasting)
        variance = lasting**2
        running = np.cumsum(lasting[:, -1]) ** 2
        for own, passed in (errors.random, errors.in_transit):
            # Within a period, a stock reading cancels between the two stretches that it parts.
            within = own + passed * stays
            variance += self._sum @ (within**2 + _shifted((passed * ~stays) ** 2))
            # In the running sum it cancels between periods too, except at the end so far.
            settled = np.cumsum((own + passed)[:, -1] ** 2) - (own + passed)[:, -1] ** 2
            running += (settled + own[:, -1] ** 2)[last]
        return variance, running


def _shifted(table: Floats) -> Floats:
    return np.concatenate([np.zeros_like(table[:1]), table[:-1]])


def _summed(members: sparse.csr_array, terms: sparse.csr_array) -> sparse.csr_array:
    """The sum of some nodes' terms, with nothing left of those that cancel but for rounding."""
    total = members @ terms
    is_real = abs(total) > 1e-9 * (members @ abs(terms))
    return sparse.csr_array(total.multiply(is_real))
