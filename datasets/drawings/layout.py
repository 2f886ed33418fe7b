"""Placing a flowsheet from left to right, with Graphviz's dot. It sees numbers, and no names."""

from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from meterwise.datasets.drawings.geometry import Points, box_around

_PIXELS_PER_INCH = 72


class Arrangement(NamedTuple):
    """The box of each item and of each frame, and the bends of each link."""

    boxes: dict[Hashable, Points]
    bends: dict[tuple[Hashable, Hashable], Points]


def lay_out(
    sizes: Mapping[Hashable, Points],
    links: Sequence[tuple[Hashable, Hashable]],
    frames: Sequence[Hashable],
    frame_of: Mapping[Hashable, Hashable],
) -> Arrangement:
    """Place items of some `sizes`. `frame_of` gives the frame around an item or another frame."""
    import pygraphviz

    if not sizes:
        return Arrangement({}, {})
    number = {item: str(place) for place, item in enumerate([*sizes, *frames])}
    # The limits keep a plant of a thousand streams within seconds.
    graph = pygraphviz.AGraph(
        directed=True,
        rankdir="LR",
        splines="polyline",
        nodesep=0.2,
        ranksep=0.55,
        newrank="true",
        nslimit=20,
    )
    graph.node_attr.update(shape="box", fixedsize="true", label="")
    graph.edge_attr.update(dir="none")
    clusters: dict[Hashable, pygraphviz.AGraph] = {None: graph}

    def cluster(frame: Hashable) -> pygraphviz.AGraph:
        if frame not in clusters:
            outer = cluster(frame_of.get(frame))
            clusters[frame] = outer.add_subgraph(name=f"cluster{number[frame]}", margin=26)
        return clusters[frame]

    for item, size in sizes.items():
        width, height = size / _PIXELS_PER_INCH
        cluster(frame_of.get(item)).add_node(number[item], width=width, height=height)
    graph.add_edges_from((number[tail], number[head]) for tail, head in links)
    graph.layout("dot")
    top = float(graph.graph_attr["bb"].split(",")[3])

    def points(text: str) -> Points:
        # Graphviz measures y upwards, and a page downwards.
        pairs = np.array(text.replace(",", " ").split(), float).reshape(-1, 2)
        return np.asarray(pairs * [1, -1] + [0, top])

    boxes = {
        item: box_around(points(graph.get_node(number[item]).attr["pos"])[0], size)
        for item, size in sizes.items()
    }
    for frame in frames:
        if frame in clusters:
            boxes[frame] = np.sort(points(clusters[frame].graph_attr["bb"]), axis=0)
    # A straight piece comes as a curve of four points, of which the first is where it starts.
    bends = {
        (tail, head): points(graph.get_edge(number[tail], number[head]).attr["pos"])[3:-1:3]
        for tail, head in links
    }
    return Arrangement(boxes, bends)
