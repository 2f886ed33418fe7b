"""The flowsheet, coloured by category and fault. A big plant shows the findings' neighbourhoods.

Graphviz only lays it out, and sees numbers and blanks in place of names. The page draws it, so that
no name is ever read as markup.
"""

import json
from collections import defaultdict, deque
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from meterwise.datasets.plants.books import lost_at
from meterwise.pipeline.findings.account import unbalanced_nodes
from meterwise.pipeline.report import blocks as draw
from meterwise.pipeline.report.flows import Flows
from meterwise.schemas.dataset import texts
from meterwise.schemas.lists import lists_in
from meterwise.schemas.models.plant import positions
from meterwise.stages.physics.nonlinear_terms import balance_members

MOST_LINKS = 60
"""With more links than this, the labels are too small to read at the width of a page."""

STYLES = {  # colour, dashes and width, so that colour is never the only sign
    "faulty": (draw.RED, "", 4.5),
    "suspect": (draw.PURPLE, "9 3", 3.5),
    "redundant": (draw.BLUE, "", 1.8),
    "measured": (draw.BLUE, "", 1.8),
    "nonredundant": (draw.ORANGE, "8 2 2 2", 2.4),
    "deducible": (draw.GREEN, "6 4", 1.8),
    "unobservable": (draw.BLACK, "2 4", 1.8),
    "unmeasured": (draw.GREY, "6 4", 1.5),
}

MEANINGS = {
    "faulty": "at fault",
    "suspect": "suspect",
    "redundant": "measured and checked",
    "measured": "measured",
    "nonredundant": "measured, not checked",
    "deducible": "computed",
    "unobservable": "cannot be known",
    "unmeasured": "not measured",
}

_POINTS_PER_INCH, _LONGEST_LABEL = 72, 28

_MARGIN = 50
"""The room around a user's drawing, for the labels at its edge."""


class Box(NamedTuple):
    """A box of the flowsheet. Its `kind` is "node", "equation", "variable" or "outside"."""

    kind: str
    name: str
    state: str = ""
    is_cut: bool = False


class Edge(NamedTuple):
    """A line of the flowsheet: a stream, or an undirected tie of a variable to an equation."""

    tail: Box
    head: Box
    name: str
    state: str
    directed: bool = True


@dataclass(frozen=True)
class Flowsheet:
    """A flowsheet that is laid out and ready to draw. Lengths are in points.

    A box comes with its label, its centre and its size. A link comes with its label, its SVG path
    and its label's place.
    """

    width: float
    height: float
    boxes: list[tuple[Box, str, float, float, float, float]]
    links: list[tuple[Edge, str, str, float, float]]
    states: list[str]
    caption: str
    flows: Flows


def flowsheet(
    plant: xr.Dataset, results: Mapping[str, xr.Dataset], flows: Flows
) -> Flowsheet | None:
    """Lay out a plant, coloured by the results at hand. It is None if there is nothing to draw."""
    states, leaks = states_of(plant, results)
    links = _links(plant, states, leaks)
    if "layout" in plant.attrs:
        streams = [link for link in links if link.directed]
        drawn = _as_drawn(streams, json.loads(plant.attrs["layout"]), flows)
        if drawn:
            return drawn
    caption = "Boxes are nodes, and dots are the outside." * bool(plant["is_node"].any())
    if any(link.head.kind == "equation" for link in links):
        caption += " Rounded boxes are equations, joined to their variables."
    if len(links) > MOST_LINKS:
        links = _neighbourhoods(links, [*states, *leaks], leaks)
        caption += " The plant is large, so only the surroundings of the first findings are drawn."
        caption += " A name that ends in … has more links."
    return _laid_out(links, f"{flows.caption} {caption}".strip(), flows) if links else None


def blamed_sensors(results: Mapping[str, xr.Dataset]) -> dict[str, str]:
    """Whether each sensor or "leak at" a node that is blamed is "faulty" or "suspect"."""
    blamed: list[tuple[str, str]] = []
    if "isolate" in results:
        found = results["isolate"]
        columns = [found[f"episode_{part}"].to_numpy() for part in ("throughout", "target", "kind")]
        episodes = zip(*columns, lists_in(found, "alternative"), strict=True)
        # Events come before standing offsets, since only the first findings may get drawn.
        for _, target, kind, others in sorted(episodes, key=lambda episode: episode[0]):
            for name in (f"leak at {target}" if kind == "leak" else target, *others):
                blamed.append((name, "suspect" if others else "faulty"))
    if "intervals" in results:
        found = results["intervals"]
        for state in ("faulty", "suspect"):
            sensors = texts(found["sensor"][found[state].any("time").to_numpy()])
            blamed += [(sensor, state) for sensor in sensors]
    faulty = {name for name, state in blamed if state == "faulty"}
    return {name: "faulty" if name in faulty else "suspect" for name, _ in blamed}


def states_of(
    plant: xr.Dataset, results: Mapping[str, xr.Dataset]
) -> tuple[dict[str, str], dict[str, str]]:
    """The state of each variable, the most notable first, and that of each node that may leak."""
    names = texts(plant["variable"])
    measures = dict(
        zip(
            texts(plant["sensor"]),
            (names[variable] for variable in positions(plant, "sensor_variable")),
            strict=True,
        )
    )
    blamed: list[tuple[str, str]] = []
    leaks: dict[str, str] = {}
    for name, state in blamed_sensors(results).items():
        node = name.removeprefix("leak at ").strip('"')
        if name in measures:
            blamed.append((measures[name], state))
        elif leaks.get(node) != "faulty":
            leaks[node] = state
    if (found := results.get("account")) is not None:
        for at in unbalanced_nodes(found):
            leaks.setdefault(found["node"].to_numpy()[at], "suspect")
    owners = {*names, *texts(plant["tank_node"])}
    for name, state in list(blamed):  # an assay marks its stream, and a gauge its tank
        if (owner := name.rpartition(".")[0]) in owners:
            blamed.append((owner, state))
    faulty = {name for name, state in blamed if state == "faulty"}
    leaks = {name: state for name, state in blamed if name not in names} | leaks
    states = {name: "faulty" if name in faulty else "suspect" for name, _ in blamed}
    measured = set(measures.values())
    rest = {name: "measured" if name in measured else "unmeasured" for name in names}
    if (found := results.get("classify")) is not None:
        rest |= zip(texts(found["variable"]), texts(found["category"]), strict=True)
    for name in sorted(
        rest,
        key=lambda variable: (rest[variable] != "unobservable", rest[variable] != "nonredundant"),
    ):
        states.setdefault(name, rest[name])
    return states, leaks


def _links(plant: xr.Dataset, states: Mapping[str, str], leaks: Mapping[str, str]) -> list[Edge]:
    """A link for each stream, and for each variable of each equation in the plant file."""

    def end(node: str, stream: str) -> Box:
        return Box("node", node, leaks.get(node, "")) if node else Box("outside", stream)

    names, balances = texts(plant["variable"]), texts(plant["balance"])
    ends = zip(names, texts(plant["from_node"]), texts(plant["to_node"]), strict=True)
    links = [
        Edge(end(tail, name), end(head, name), name, states[name])
        for name, tail, head in ends
        if tail or head
    ]
    terms = np.column_stack(balance_members(plant))
    # Those that follow from tanks and components would bury the streams.
    typed = ~plant["is_node"].to_numpy() & ~plant["is_implied"].to_numpy()
    if links:  # beside streams, an equation is drawn only if no stream can show its fault
        is_blamed = np.array([states[name] in ("faulty", "suspect") for name in names])
        is_blamed &= [name.rpartition(".")[0] not in states for name in names]
        is_blamed &= ~plant["is_stream"].to_numpy()
        typed &= np.isin(np.arange(typed.size), terms[is_blamed[terms[:, 1]], 0])
    for balance, variable in terms[typed[terms[:, 0]]].tolist():
        name = names[variable]
        links.append(
            Edge(
                Box("variable", name, states[name]),
                Box("equation", balances[balance]),
                "",
                states[name],
                False,
            )
        )
    return links


def _neighbourhoods(links: list[Edge], notable: list[str], leaks: Mapping[str, str]) -> list[Edge]:
    """The links around the first few notable variables and nodes, by a breadth-first search."""
    touching, named = defaultdict(list), defaultdict(list)
    for at, link in enumerate(links):
        named[link.name or link.tail.name].append(at)
        for box in (link.tail, link.head):
            touching[box].append(at)
    seeds = [at for name in notable[:4] for at in named[name][:1]]
    seeds += [at for node in list(leaks)[:2] for at in touching[Box("node", node, leaks[node])][:1]]
    chosen, waiting = dict.fromkeys(seeds or [0]), deque(seeds or [0])
    while waiting and len(chosen) < MOST_LINKS * 2 // 3:
        link = links[waiting.popleft()]
        for box in (link.tail, link.head):
            # A header with hundreds of streams must not use up all the room.
            fresh = [other for other in touching[box] if other not in chosen][:5]
            chosen.update(dict.fromkeys(fresh))
            waiting += fresh
    cut = {
        box: box._replace(is_cut=True)
        for box, incident in touching.items()
        if not chosen.keys() >= set(incident)
    }
    return [
        links[at]._replace(
            tail=cut.get(links[at].tail, links[at].tail),
            head=cut.get(links[at].head, links[at].head),
        )
        for at in chosen
    ]


def _short(name: str) -> str:
    return name if len(name) <= _LONGEST_LABEL else name[: _LONGEST_LABEL - 1] + "…"


def _label(box: Box) -> str:
    return _short(box.name) + " …" * box.is_cut


def _laid_out(links: list[Edge], caption: str, flows: Flows) -> Flowsheet:
    """Place the boxes and route the links with Graphviz's dot."""
    import pygraphviz

    boxes = list(dict.fromkeys(box for link in links for box in (link.tail, link.head)))
    place = {box: at for at, box in enumerate(boxes)}
    has_streams = any(link.directed for link in links)
    spacing = "rankdir=LR; ranksep=0.3" if has_streams else "ranksep=0.9"
    lines = [f"digraph {{{spacing}; nodesep=0.2; node [fixedsize=true shape=box]"]
    for at, box in enumerate(boxes):
        size = (0.1, 0.1) if box.kind == "outside" else (0.3 + 0.11 * len(_label(box)), 0.4)
        lines.append(f'{at} [width={size[0]:.2f} height={size[1]} label=""]')
    for at, link in enumerate(links):
        figures = flows.figures.get(link.name, [])
        across: float = 7 * max(map(len, [_short(link.name), *figures])) + 8
        down: float = 16 + 14 * len(figures)
        # A table of a fixed size holds the label's room whatever fonts there are.
        fixed = f'fixedsize="true" width="{across}" height="{down}" border="0" cellspacing="0"'
        room = f'<<table {fixed} cellpadding="0"><tr><td></td></tr></table>>'
        # The colour carries the link's number, since Graphviz gives the edges in its own order.
        lines.append(
            f'{place[link.tail]} -> {place[link.head]} [dir=none label={room} color="#{at:06x}"]'
        )
    graph = pygraphviz.AGraph(string="\n".join([*lines, "}"]))
    graph.layout("dot")
    width, height = map(float, graph.graph_attr["bb"].split(",")[2:])

    def point(text: str) -> tuple[float, float]:
        x, y = map(float, text.split(","))
        # Graphviz measures y upwards, and SVG downwards.
        return x, round(height - y, 2)

    placed = []
    for at, box in enumerate(boxes):
        attr = graph.get_node(str(at)).attr
        across, down = (_POINTS_PER_INCH * float(attr[side]) for side in ("width", "height"))
        placed.append((box, _label(box), *point(attr["pos"]), across, down))
    drawn = []
    for edge in graph.edges_iter():
        link = links[int(edge.attr["color"][1:], 16)]
        first, *rest = (" ".join(map(str, point(pair))) for pair in edge.attr["pos"].split())
        drawn.append(
            (link, _short(link.name), f"M{first}C{' '.join(rest)}", *point(edge.attr["lp"]))
        )
    return Flowsheet(width, height, placed, drawn, _used_states(links), caption, flows)


def _used_states(links: list[Edge]) -> list[str]:
    used = {part.state for link in links for part in (link, link.tail, link.head)}
    return [state for state in STYLES if state in used]


def _as_drawn(links: list[Edge], layout: Mapping[str, Any], flows: Flows) -> Flowsheet | None:
    """Keep the places of the user's drawing. It is None if that lacks some of the plant."""
    corners = {name: np.array(box) for name, box in layout["nodes"].items()}
    routes = {name: np.array(line["route"]) for name, line in layout["streams"].items()}
    labels = {name: np.array(line["label"]) for name, line in layout["streams"].items()}
    for link in links:
        if link.name == lost_at(link.tail.name) and link.tail.name in corners:
            corner = corners[link.tail.name][1]
            routes.setdefault(link.name, corner + np.array([[0, 0], [20, 30]]))
            labels.setdefault(link.name, corner + np.array([20, 55]))
        if link.name not in routes:
            return None
    if not links:
        return None
    points = np.vstack([*corners.values(), *routes.values(), *labels.values()])
    origin = points.min(axis=0) - _MARGIN
    width, height = points.max(axis=0) + _MARGIN - origin
    placed = {}
    drawn = []
    for link in links:
        route = (routes[link.name] - origin).round(1)
        for box, end in ((link.tail, route[:1]), (link.head, route[-1:])):
            around = end if box.kind == "outside" else corners[box.name] - origin
            x, y = around.mean(axis=0).tolist()
            across, down = np.ptp(around, axis=0).tolist()
            placed[box] = (box, _label(box), x, y, across, down)
        path = "M" + "L".join(f"{x} {y}" for x, y in route)
        x, y = (labels[link.name] - origin).tolist()
        drawn.append((link, _short(link.name), path, x, y))
    caption = f"{flows.caption} The layout is that of the plant's drawing.".strip()
    boxes = list(placed.values())
    return Flowsheet(width, height, boxes, drawn, _used_states(links), caption, flows)
