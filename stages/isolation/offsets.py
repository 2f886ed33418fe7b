"""Putting the baseline of small standing offsets down to particular meters and nodes."""

import numpy as np

from meterwise.stages.core.compiled import Integers
from meterwise.stages.isolation.evidence import Pieces, pieces_of, runs_of
from meterwise.stages.isolation.search import Search


def attribute_offsets(
    search: Search, events: Pieces, culprits: Integers
) -> tuple[Integers, Integers]:
    """Set the culprits aside with the events, on the readings as given.

    Returns the events that remain, and the new pieces. An offset that holds in most rows only makes
    the other rows look like an event; then the offset is cut to its rows and the event goes.
    """
    evidence = search.evidence
    search.baseline.abandon()
    evidence.set_aside(np.r_[events, pieces_of(culprits, 0, evidence.rows)])
    search.exchange(np.arange(events.size, evidence.pieces.size))

    pieces, pooled = evidence.pieces, evidence.own_tests()
    level = pooled / np.sqrt(np.maximum(np.bincount(evidence.cells()[2], None, pieces.size), 1))
    cost = search.cost(pieces["target"], pieces["stop"] - pieces["start"])
    is_event = (np.arange(pieces.size) < events.size) & ~pieces["frozen"]
    real, offsets = np.ones(events.size, np.bool_), []
    for index in range(events.size, pieces.size):
        if pooled[index] ** 2 > cost[index] / 2:
            target = pieces["target"][index]
            healthy = (
                is_event & (pieces["target"] == target) & (np.abs(level) < abs(level[index]) / 3)
            )
            real &= ~healthy[: events.size]
            offsets.append(pieces_of(target, *runs_of(~healthy[evidence.owner[:, target]])))
    evidence.set_aside(np.concatenate([events[real], *offsets]))
    return np.flatnonzero(real), np.arange(np.count_nonzero(real), evidence.pieces.size)
