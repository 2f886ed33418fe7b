"""A large plant by area: each one's meters, faults and loss, and what belongs to it."""

from collections import defaultdict
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import xarray as xr

from meterwise.pipeline.findings.periods import latest_whole, period_names
from meterwise.pipeline.findings.wording import counted, with_uncertainty
from meterwise.pipeline.report.states import blamed_sensors
from meterwise.schemas.dataset import texts
from meterwise.schemas.errors import listing

_MANY_METERS = 60
"""With more, a plant that names no areas is divided by its nodes, as a town is by its districts."""

_MOST_AREAS = 40
"""A longer list would itself need a search, so only those with findings come before this."""


class Area(NamedTuple):
    """`names` are those of its nodes, its streams, their parts and their meters.

    `signs` counts the kinds of trouble that it has: a fault, a suspect, and a real loss.
    """

    name: str
    nodes: set[str]
    names: list[str]
    verdict: str
    signs: int
    is_named: bool


def areas_of(plant: xr.Dataset, results: Mapping[str, xr.Dataset]) -> list[Area]:
    """The areas, with those that have a finding first. A small plant that names none has none."""
    members: dict[str, set[str]] = defaultdict(set)
    for area, node in zip(texts(plant["member_area"]), texts(plant["member_node"]), strict=True):
        members[area].add(node)
    is_named = bool(members)
    nodes = texts(plant["balance"][plant["is_node"]])
    if not is_named and plant.sizes["sensor"] > _MANY_METERS:
        members = {node: {node} for node in nodes}
    elif is_named and set(nodes).difference(*members.values()):
        members["(in no area)"] = set(nodes).difference(*members.values())
    variables, meters = _by_node(plant)
    blamed = {
        name.removeprefix("leak at ").strip('"'): state
        for name, state in blamed_sensors(results).items()
    }
    losses = _losses(results["account"].compute(), is_named) if "account" in results else {}
    areas = []
    for name, within in members.items():
        own = sorted({meter for node in within for meter in meters[node]})
        parts = [counted(len(own), "meter")]
        for state, word in (("faulty", "at fault"), ("suspect", "suspect")):
            named = [item for item in (*sorted(within), *own) if blamed.get(item) == state]
            if named:
                parts.append(f"{word}: {listing(named, 3)}")
        loss, is_real = losses.get(name, ("", False))
        names = [*within, *own, *(variable for node in within for variable in variables[node])]
        verdict = "; ".join(filter(None, [*parts, loss]))
        signs = len(parts) - 1 + is_real
        areas.append(Area(name, within, sorted(set(names)), verdict, signs, is_named))
    return sorted(areas, key=lambda area: -area.signs)[:_MOST_AREAS]


def _by_node(plant: xr.Dataset) -> tuple[dict[str, list[str]], dict[str, list[str]]]:
    """The variables at each node, and the meters of those."""
    names = texts(plant["variable"])
    ends = zip(names, texts(plant["from_node"]), texts(plant["to_node"]), strict=True)
    nodes_of = {name: [tail, head] for name, tail, head in ends if tail or head}
    variables = defaultdict(list)
    for name in names:
        owner = name.rpartition(".")[0]
        for node in nodes_of.setdefault(name, nodes_of.get(owner, [owner])):
            variables[node].append(name)
    meters = defaultdict(list)
    for meter, name in zip(texts(plant["sensor"]), texts(plant["sensor_variable"]), strict=True):
        for node in nodes_of[name]:
            meters[node].append(meter)
    return variables, meters


def _losses(account: xr.Dataset, of_areas: bool) -> dict[str, tuple[str, bool]]:
    """The loss of each area or node in the latest whole period, and whether it is a real one."""
    dim, field = ("area", "area_loss") if of_areas else ("node", "imbalance")
    if field not in account:
        return {}
    last = latest_whole(account)
    period = account.isel(period=last)
    losses = {}
    for place, name in enumerate(texts(period[dim])):
        loss, sd, p_value = (period[field + end].item(place) for end in ("", "_sd", "_p_value"))
        if np.isnan(loss):
            continue
        is_real = p_value < account.attrs["alpha"]
        amount = with_uncertainty(abs(loss), sd, period[f"{dim}_unit"].item(place))
        text = f"{'loss' if loss >= 0 else 'gain'} of {amount} in {period_names(account)[last]}"
        losses[name] = text if is_real else f"{text}, which may be meter error", is_real
    return losses
