"""The flowsheet, coloured by category and fault. A big plant is shown by area, or in part.

Graphviz only lays it out, and sees numbers and blanks in place of names. The page draws it, so that
no name is ever read as markup.
"""

import json
from collections import defaultdict, deque
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from meterwise.datasets.plants.books import lost_at
from meterwise.pipeline.report.areas import Area
from meterwise.pipeline.report.flows import Flows
from meterwise.pipeline.report.states import STYLES, states_of
from meterwise.schemas.dataset import texts
from meterwise.stages.physics.nonlinear_terms import balance_members

MOST_LINKS = 60
"""With more links than this, the labels are too small to read at the width of a page."""

_MOST_OUTLETS = 8
"""In a large plant, more sound streams than this between a node and the outside are one line."""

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


def flowsheets(
    plant: xr.Dataset, results: Mapping[str, xr.Dataset], flows: Flows, areas: Sequence[Area]
) -> tuple[Flowsheet | None, dict[str, Flowsheet]]:
    """Lay out a plant, coloured by the results at hand: as a whole or, if too large, by area."""
    states, leaks = states_of(plant, results)
    links = _links(plant, states, leaks)
    if "layout" in plant.attrs:
        streams = [link for link in links if link.directed]
        drawn = _as_drawn(streams, json.loads(plant.attrs["layout"]), flows)
        if drawn:
            return drawn, {}
    if len(links) > MOST_LINKS:
        links = _bundled(links)
    if len(links) <= MOST_LINKS or not any(area.is_named for area in areas):
        return _sheet(links, states, leaks, flows), {}
    sheets = {area.name: _sheet(_within(links, area), states, leaks, flows) for area in areas}
    return None, {name: sheet for name, sheet in sheets.items() if sheet}


def _sheet(
    links: list[Edge], states: Mapping[str, str], leaks: Mapping[str, str], flows: Flows
) -> Flowsheet | None:
    if not links:
        return None
    sentences = [flows.caption]
    if any(link.directed for link in links):
        sentences.append("Boxes are nodes, and dots are the outside.")
    if any(link.head.kind == "equation" for link in links):
        sentences.append("Rounded boxes are equations, joined to their variables.")
    if len(links) > MOST_LINKS:
        links = _neighbourhoods(links, [*states, *leaks], leaks)
        sentences.append(
            "The plant is large, so only the surroundings of the first findings are drawn."
        )
    if any(link.tail.is_cut or link.head.is_cut for link in links):
        sentences.append("A name that ends in … has more links.")
    return _laid_out(links, " ".join(sentences).strip(), flows)


def _within(links: list[Edge], area: Area) -> list[Edge]:
    """The streams of an area's nodes. The nodes beyond are marked as having more."""

    def end(box: Box) -> Box:
        return box._replace(is_cut=box.kind == "node" and box.name not in area.nodes)

    return [
        link._replace(tail=end(link.tail), head=end(link.head))
        for link in links
        if any(box.kind == "node" and box.name in area.nodes for box in (link.tail, link.head))
    ]


def _bundled(links: list[Edge]) -> list[Edge]:
    """Draw a node's many like feeds or customers as one line."""
    alike = defaultdict(list)
    for link in links:
        ends = tuple(None if box.kind == "outside" else box for box in (link.tail, link.head))
        if None in ends and link.state not in ("faulty", "suspect"):
            alike[ends, link.state].append(link)
    bundled = set()
    bundles = []
    for ((tail, head), state), members in alike.items():
        if len(members) > _MOST_OUTLETS:
            bundled.update(members)
            outside = Box("outside", members[0].name)
            bundles.append(Edge(tail or outside, head or outside, f"{len(members)} streams", state))
    return [link for link in links if link not in bundled] + bundles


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
