"""Seeded random flow networks, for tests, benchmarks and trying things out."""

from typing import Any

import numpy as np
import xarray as xr

from meterwise.datasets.plants.reader import open_plant

_REACH = 10
"""A stream joins nodes at most so far apart, which keeps the balances banded as in a flowsheet."""

_OUTSIDE = -1


def simulate_plant(
    streams: int,
    *,
    seed: int = 0,
    measured: float = 1.0,
    sd: str | float = "2%",
    decades: float = 2.0,
) -> xr.Dataset:
    """Draw a random flow network with splits, merges, recycles, feeds and products.

    There are about two streams to a node and, as in a flowsheet, streams join nearby nodes. The
    `nominal` flows are positive and balance.

    Parameters
    ----------
    streams
        How many streams there are. They are named S1, S2, ..., and the nodes N1, N2, ...
    seed
        The seed of the random numbers. The same seed gives the same plant.
    measured
        The fraction of the streams that has a sensor. That of stream S7 is named F7.
    sd
        The standard deviation of every sensor, as in a plant file: 0.3, "2%" or "2% + 0.3".
    decades
        How widely the flows differ. Each is a sum of shares that are drawn log-uniformly over so
        many orders of magnitude.

    Returns
    -------
    xarray.Dataset
        The plant, as `open_plant` would give it.

    Examples
    --------
    >>> plant = simulate_plant(20, seed=1, measured=0.5)
    >>> plant.sizes["variable"], plant.sizes["balance"], plant.sizes["sensor"]
    (20, 10, 10)
    """
    if streams < 2 or not 0 <= measured <= 1:
        raise ValueError("a plant needs at least 2 streams, and measured must lie between 0 and 1")
    random = np.random.default_rng(seed)
    nodes = streams // 2
    ends: list[tuple[int, int]] = []
    drain: dict[int, int] = {}
    # Stream k feeds node k from upstream. Every node also drains downstream.
    for node in range(nodes):
        source = node - int(min(random.geometric(0.5), _REACH))
        source = _OUTSIDE if source < 0 or random.random() < 0.1 else source
        drain.setdefault(source, node)
        ends.append((source, node))
    for node in range(nodes):
        if node not in drain:
            drain[node] = len(ends)
            ends.append((node, _near(random, node, nodes, 1)))
    while len(ends) < streams:
        node = int(random.integers(nodes))
        ends.append((node, _near(random, node, nodes, -1 if random.random() < 0.3 else 1)))

    # Each stream's share comes in through the feeds above it and leaves by the drains below it.
    flow = 10 ** random.uniform(0, decades, streams)
    # The extra entry is that of the outside, which has the index -1.
    drawn, delivered = np.zeros((2, nodes + 1))
    np.add.at(drawn, [source for source, _ in ends], flow)
    np.add.at(delivered, [target for _, target in ends], flow)
    # Stream k is the feed of node k, so `flow[node]` is that feed's flow.
    for node in reversed(range(nodes)):
        flow[node] += drawn[node]
        drawn[ends[node][0]] += drawn[node]
    for node in range(nodes):
        flow[drain[node]] += delivered[node]
        delivered[ends[drain[node]][1]] += delivered[node]

    entries: dict[str, Any] = {}
    for stream, (pair, nominal) in enumerate(zip(ends, flow.tolist(), strict=True), 1):
        named = {
            key: f"N{node + 1}" for key, node in zip(("from", "to"), pair, strict=True) if node >= 0
        }
        entries[f"S{stream}"] = {**named, "nominal": nominal}
    chosen = np.sort(random.permutation(streams)[: round(measured * streams)]) + 1
    sensors = {f"F{stream}": {"measures": f"S{stream}", "sd": sd} for stream in chosen.tolist()}
    return open_plant(
        {"name": f"simulated network of {streams} streams", "streams": entries, "sensors": sensors}
    )


def _near(random: np.random.Generator, node: int, nodes: int, direction: int) -> int:
    """Draw a nearby node downstream (1) or upstream (-1), or else the outside."""
    other = node + direction * int(random.integers(1, _REACH + 1))
    return other if 0 <= other < nodes and random.random() > 0.25 else _OUTSIDE
