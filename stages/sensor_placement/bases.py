"""The cheapest designs that make every variable observable, exactly and at any size.

The variables left unmeasured must hold no circuit, so the dearest such set is found greedily, as
Kruskal finds a spanning tree. Each next best differs from one already found by a single exchange
(Gabow, "Two algorithms for generating weighted spanning trees in order").
"""

import heapq
from collections.abc import Iterator
from itertools import count

import numpy as np

from meterwise.stages.core.compiled import Flags, Integers
from meterwise.stages.sensor_placement.study import Study


def cheapest_observable(study: Study) -> Iterator[Flags]:
    """In order of cost, each with no sensor to spare. There must be at least one."""
    size, tickets = study.required.size, count()
    places = np.flatnonzero(study.counts(np.zeros(study.cost.size, np.bool_)) == 0)
    grades: list[list[int]] = [[] for _ in range(size)]
    for candidate in np.argsort(study.cost, kind="stable").tolist():
        grades[study.place[candidate]].append(candidate)
    offered = np.array([one[0] if one else -1 for one in grades])
    cost = np.append(study.cost, np.inf)

    def solve(offer: Integers, forced: Flags) -> tuple[Flags, tuple[float, int]]:
        """The best design and its best change. `offer` is the candidate at each place, or -1."""
        price = cost[offer]
        order = places[np.argsort(np.where(forced, np.inf, -price)[places], kind="stable")]
        closer = study.structure.closers(order)
        bought = closer == np.arange(size)
        design = np.zeros(study.cost.size, np.bool_)
        design[offer[bought]] = True
        swaps = np.flatnonzero((closer >= 0) & ~bought & (offer >= 0) & ~forced[closer])
        changes = list(
            zip((price[swaps] - price[closer[swaps]]).tolist(), closer[swaps].tolist(), strict=True)
        )
        changes += [
            (cost[after] - price[at], at)
            for at in np.flatnonzero(bought & ~forced).tolist()
            if (after := following(offer, at)) >= 0
        ]
        return design, min(changes, default=(np.inf, -1))

    def following(offer: Integers, place: int) -> int:
        own = grades[place]
        return own[own.index(offer[place]) + 1] if offer[place] != own[-1] else -1

    queue: list[tuple[float, int, Integers, Flags, int]] = []

    def enter(offer: Integers, forced: Flags) -> Flags:
        design, (extra, place) = solve(offer, forced)
        if place >= 0:
            heapq.heappush(
                queue, (study.cost[design].sum() + extra, next(tickets), offer, forced, place)
            )
        return design

    yield enter(offered, np.zeros(size, np.bool_))
    while queue:
        # The designs that keep the sensor at this place, and those that do not.
        _, _, offer, forced, place = heapq.heappop(queue)
        enter(offer, forced | (np.arange(size) == place))
        offer = offer.copy()
        offer[place] = following(offer, place)
        yield enter(offer, forced)
