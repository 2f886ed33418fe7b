"""What is likely to be wrong in a plant file or its readings, and needs no statistics to show."""

import re
from collections import defaultdict
from collections.abc import Iterator
from difflib import get_close_matches

import numpy as np
import xarray as xr
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from meterwise.schemas.dataset import column, texts
from meterwise.schemas.errors import Problem, listing
from meterwise.schemas.models.plant import balance_matrix, calibration, positions, problem_at
from meterwise.stages.model.blocks import aligned_readings
from meterwise.stages.model.nodes import NodeTerms
from meterwise.stages.physics.nonlinear_terms import balance_members
from meterwise.stages.solvers.linear.least_squares import LeastSquares

_SHORTEST_MISSPELT = 5
"""Shorter names often differ by one letter on purpose, as HP and HPA do."""


_ALIKE, _MOST_COMPARED = 0.8, 500
"""A node with one stream may be a misspelling of one that is so alike, among so many."""


def plant_doubts(plant: xr.Dataset) -> list[Problem]:
    """The likely mistakes in a valid plant. None of them stops a run."""
    nodes = NodeTerms(plant)
    return [
        *_cut_off_parts(plant),
        *_one_way_nodes(plant, nodes),
        *_slips(plant),
        *_forced_to_zero(plant),
    ]


def reading_doubts(plant: xr.Dataset, campaign: xr.Dataset) -> list[Problem]:
    """The sensors that have readings outside the `min` or `max` of what they measure."""
    measures = positions(plant, "sensor_variable")
    low, high = (column(plant, end)[measures] for end in ("minimum", "maximum"))
    limited = np.flatnonzero(np.isfinite(low) | np.isfinite(high))
    if not limited.size:
        return []
    slope, intercept = calibration(plant)
    value = (aligned_readings(plant, campaign)[:, limited] - intercept[limited]) / slope[limited]
    excess = np.fmax(np.fmax(low[limited] - value, value - high[limited]), 0.0)
    found = xr.Dataset({"count": (excess > 0).sum("time"), "most": excess.max("time")}).compute()
    doubts = []
    for sensor, count, most in zip(
        limited, found["count"].values, found["most"].values, strict=True
    ):
        if count:
            variable = texts(plant["variable"])[measures[sensor]]
            cause = (
                f"{texts(plant['sensor'])[sensor]} reads outside the min or max of {variable} in "
                f"{count:,} of {value.sizes['time']:,} rows, by up to {most:.3g}"
            )
            fix = "Unless that is noise, check its unit, its sign and those limits."
            doubts.append(problem_at(plant, "sensor", int(sensor), cause, fix))
    return doubts


def _cut_off_parts(plant: xr.Dataset) -> Iterator[Problem]:
    """The groups of streams that no balance joins to the largest one."""
    balance, variable = balance_members(plant)
    # A formula joins nothing: it only reports on its inputs. Nor does the length of a row.
    is_formula = np.isin(balance, balance[column(plant, "is_derived")[variable]])
    joins = ~is_formula & ~column(plant, "is_period")[variable]
    shape = plant.sizes["balance"], plant.sizes["variable"]
    members = sparse.csr_array((np.ones(joins.sum()), (balance[joins], variable[joins])), shape)
    part = connected_components(members.T @ members, directed=False)[1]
    streams = np.flatnonzero(column(plant, "is_stream"))
    sizes = np.bincount(part[streams])
    for own in np.flatnonzero(sizes).tolist():
        if own != sizes.argmax():
            inside = streams[part[streams] == own]
            names = listing(column(plant, "variable")[inside], 4)
            cause = f"no stream or equation joins this part to the rest of the plant: {names}"
            fix = "Unless it stands alone, look for a misspelt node or a missing stream."
            yield problem_at(plant, "variable", inside[0], cause, fix)


def _one_way_nodes(plant: xr.Dataset, nodes: NodeTerms) -> Iterator[Problem]:
    """The nodes that hold no stock, and have only inlets or only outlets."""
    inlets, outlets, stocks = (
        np.diff(side.tocsr().indptr) for side in (nodes.entering, nodes.leaving, nodes.stored)
    )
    places = np.flatnonzero(column(plant, "is_node"))
    for node in np.flatnonzero((inlets * outlets == 0) & (stocks == 0)).tolist():
        name = nodes.names[node]
        cause = f'node "{name}" has only {"inlets" if inlets[node] else "outlets"}'
        fix = "Add the missing stream, or turn one round. Leave out an end that is outside."
        if inlets[node] + outlets[node] == 1 and len(name) >= _SHORTEST_MISSPELT:
            others = [other for other in nodes.names[:_MOST_COMPARED] if other != name]
            for alike in get_close_matches(name, others, 1, _ALIKE):
                fix = f'Did you mean "{alike}"?'
        yield problem_at(plant, "balance", places[node], cause, fix)


def _slips(plant: xr.Dataset) -> Iterator[Problem]:
    """The pairs of nodes, or of streams, whose names differ as by a slip of the hand."""
    for dim, flag, noun in (("balance", "is_node", "nodes"), ("variable", "is_stream", "streams")):
        names = texts(plant[dim])
        by_spelling = defaultdict(list)
        for place in np.flatnonzero(column(plant, flag)).tolist():
            by_spelling[_plain(names[place])].append(place)
        pairs = {(places[0], other) for places in by_spelling.values() for other in places[1:]}
        for spelling, places in by_spelling.items():
            for slipped in _slipped(spelling) & by_spelling.keys():
                first, second = sorted([places[0], by_spelling[slipped][0]])
                pairs.add((first, second))
        for first, second in sorted(pairs):
            cause = f'the {noun} "{names[first]}" and "{names[second]}" have nearly the same name'
            yield problem_at(plant, dim, second, cause, "If they are one, spell it one way.")


def _plain(name: str) -> str:
    """A name without its case, and without spaces and joining marks but between digits."""
    return re.sub(r"(?<!\d)[\s_-]+|[\s_-]+(?!\d)", "", name.casefold())


def _slipped(name: str) -> set[str]:
    """A name with a letter left out, or two letters exchanged. Its ends often tell units apart."""
    slips = set()
    for place in range(1, len(name) - 1) if len(name) >= _SHORTEST_MISSPELT else ():
        if name[place - 1 : place + 2].isalpha():
            slips.add(name[:place] + name[place + 1 :])
            slips.add(name[:place] + name[place + 1] + name[place] + name[place + 2 :])
    return slips - {name}


def _forced_to_zero(plant: xr.Dataset) -> Iterator[Problem]:
    """The streams that the linear balances alone leave no flow."""
    matrix, constant = balance_matrix(plant)
    if not matrix.shape[0]:
        return
    nothing = np.full((1, matrix.shape[1]), np.nan)
    estimate = LeastSquares(matrix, constant).solve(nothing, nothing).estimate[0]
    streams = np.flatnonzero((estimate == 0) & column(plant, "is_stream"))
    if streams.size:
        cause = (
            f"the balances force these flows to zero: {listing(column(plant, 'variable')[streams])}"
        )
        fix = "Add the stream by which they leave, or by which they enter."
        yield problem_at(plant, "variable", streams[0], cause, fix)
