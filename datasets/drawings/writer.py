"""Drawing a plant file's content as a draw.io flowsheet, from which `reader` gets it back."""

from collections import defaultdict
from collections.abc import Hashable, Mapping
from graphlib import CycleError, TopologicalSorter
from itertools import pairwise
from typing import Any, NamedTuple
from xml.etree.ElementTree import Element, SubElement

import numpy as np

from meterwise.datasets.drawings.data import INSTRUMENTS, as_data, label_of, shape_id
from meterwise.datasets.drawings.geometry import (
    Points,
    border_towards,
    centre_of,
    lengths_along,
    size_of,
)
from meterwise.datasets.drawings.layout import lay_out
from meterwise.datasets.yaml_text import yaml_of

MOST_STREAMS = 2000
"""Past this the layout takes minutes, and nobody could find their way in the picture."""

ROW = 18
"""The height of a line of text, and of a meter with the gap below it, in pixels."""

LAYER = "1"

_LETTER = 7
_STUB = 24
"""How far a stream from or to the outside runs past its label."""

_OF_NODES = ("tanks", "nodes", "reactions", "splitters")
_DRAWN = ("name", "streams", "areas", *_OF_NODES, *INSTRUMENTS.values())

# No style has html=1, so draw.io shows each label as plain text.
_METER = "rounded=1;arcSize=50;fontSize=10;fillColor=#ffffff;strokeColor=#0072B2;fontColor=#004a75;"
_STYLES = {
    "node": "fillColor=#EEF1F4;strokeColor=#444444;fontStyle=1;fontSize=13;",
    "tank": "shape=cylinder3;size=6;fillColor=#DCEBF7;strokeColor=#444444;fontStyle=1;fontSize=13;",
    "area": "container=1;collapsible=0;pointerEvents=0;dashed=1;fillColor=none;strokeColor=#999999;"
    "fontColor=#666666;fontSize=15;fontStyle=1;align=left;verticalAlign=top;spacingLeft=6;",
    "plant": "fillColor=#ffffff;strokeColor=#444444;fontStyle=1;fontSize=16;verticalAlign=top;",
    "stream": "rounded=1;endArrow=block;endFill=1;strokeColor=#444444;strokeWidth=1.5;fontSize=12;"
    "fontColor=#000000;labelBackgroundColor=none;jumpStyle=gap;",
    "meter": _METER,
    "candidate": _METER + "dashed=1;",
}


class _Item(NamedTuple):
    """Something that is drawn. Tanks count as "node" here."""

    kind: str
    name: str


class _Instrument(NamedTuple):
    kind: str
    name: str
    keys: dict[str, Any]
    owner: _Item


def drawing_of(content: Mapping[str, Any]) -> Element:
    """Draw the content of a valid plant file, which must have its `name`, as an `mxfile`."""
    return _Drawing(content).file


def add_cell(root: Element, data: Mapping[str, str], **attributes: str) -> Element:
    """Add a shape or a line with its data to a page, and return its empty geometry."""
    cell = SubElement(SubElement(root, "object", dict(data)), "mxCell", attributes)
    return SubElement(cell, "mxGeometry", {"as": "geometry"})


def set_numbers(element: Element, **numbers: float) -> None:
    for name, number in numbers.items():
        element.set(name, f"{round(number, 4):.10g}")


def add_point(parent: Element, point: Any, role: str = "") -> None:
    element = SubElement(parent, "mxPoint", {"as": role} if role else {})
    set_numbers(element, x=round(point[0], 1), y=round(point[1], 1))


def _width(name: str) -> float:
    return _LETTER * len(label_of(name)) + 12


def _by_name(section: Any) -> dict[str, Any]:
    """A section as a mapping, though it may be a list of names or a single one."""
    if isinstance(section, Mapping):
        return dict(section)
    return dict.fromkeys([section] if isinstance(section, str) else filter(None, section or ()))


class _Drawing:
    def __init__(self, content: Mapping[str, Any]) -> None:
        self._content = content
        self._title = _Item("plant", content["name"])
        self._streams = {
            _Item("stream", name): dict(entry or {})
            for name, entry in _by_name(content.get("streams")).items()
        }
        self._ends = {
            stream: [_Item("node", keys.pop(end, None) or "") for end in ("from", "to")]
            for stream, keys in self._streams.items()
        }
        self._sections = {section: _by_name(content.get(section)) for section in _OF_NODES}
        self._nodes = self._ordered_nodes()
        self._instruments = self._owned_instruments()
        self._on = defaultdict(list)
        for instrument in self._instruments:
            self._on[instrument.owner].append(instrument)
        self._frame_of: dict[Hashable, Any] = {}
        also = self._frame_nodes_and_streams()

        sizes: dict[Hashable, Points] = {node: self._size(node) for node in self._nodes}
        self._recycles = self._running_back(sizes, list(also))
        sizes |= {stream: self._size(stream) for stream in self._streams}
        links = []
        for stream in self._streams:
            left, right = self._left_and_right(stream)
            links += [(left, stream)] if left.name else []
            links += [(stream, right)] if right.name else []
        self._boxes, self._bends = lay_out(sizes, links, list(also), self._frame_of)
        # The title stands above the flowsheet, and beside it any area that has no node to itself.
        x = 0.0
        for item in (self._title, *(area for area in also if area not in self._boxes)):
            width, height = self._size(item)
            self._frame_of.pop(item, None)
            self._boxes[item] = np.array([[x, -height - 2 * ROW], [x + width, -2 * ROW]])
            x += width + ROW
        self._page_origin = self._boxes[self._title][0] - ROW

        self.file = Element("mxfile", host="meterwise")
        page = SubElement(self.file, "diagram", id="plant", name=label_of(content["name"]))
        self._root = SubElement(SubElement(page, "mxGraphModel", page="0", tooltips="1"), "root")
        SubElement(self._root, "mxCell", id="0")
        SubElement(self._root, "mxCell", {"id": LAYER, "parent": "0"})
        self._add_title()
        for area, names in also.items():
            self._add_shape(area, "area", {"also": as_data(names)} if names else {})
        for node in self._nodes:
            self._add_node(node)
        self._shares = {stream: self._add_stream(stream) for stream in self._streams}
        for instrument in self._instruments:
            self._add_instrument(instrument)

    def _running_back(self, sizes: Mapping[Hashable, Points], areas: list[_Item]) -> set[_Item]:
        """The streams that run from right to left, when the nodes are laid out alone."""
        inner = {
            stream: (tail, head)
            for stream, (tail, head) in self._ends.items()
            if tail.name and head.name
        }
        boxes = lay_out(sizes, list(inner.values()), areas, self._frame_of).boxes
        place = {node: (round(centre_of(boxes[node])[0]), node) for node in self._nodes}
        return {stream for stream, (tail, head) in inner.items() if place[tail] > place[head]}

    def _left_and_right(self, stream: _Item) -> list[_Item]:
        return self._ends[stream][:: -1 if stream in self._recycles else 1]

    def _ordered_nodes(self) -> list[_Item]:
        """The nodes in an order that keeps each section's own, since the variables follow that."""
        names = [end.name for ends in self._ends.values() for end in ends if end.name]
        order = TopologicalSorter(dict.fromkeys(names, ()))
        for section in self._sections.values():
            for earlier, later in pairwise(section):
                order.add(later, earlier)
        try:
            names = list(order.static_order())
        except CycleError:
            names = [*self._sections["tanks"], *names]
        return [_Item("node", name) for name in dict.fromkeys(names)]

    def _owned_instruments(self) -> list[_Instrument]:
        """Put each instrument on the stream or node that it measures, or else on the title."""
        owners = {item.name: item for item in (*self._nodes, *self._streams)}
        instruments = []
        for kind, section in INSTRUMENTS.items():
            for name, entry in _by_name(self._content.get(section)).items():
                keys = dict(entry)
                whole, dot, part = str(keys["measures"]).rpartition(".")
                owner = self._title
                if _Item("stream", keys["measures"]) in self._streams:
                    owner = owners[keys.pop("measures")]
                elif whole in owners:
                    owner = owners[whole]
                    keys["measures"] = dot + part
                instruments.append(_Instrument(kind, name, keys, owner))
        return instruments

    def _frame_nodes_and_streams(self) -> dict[_Item, list[str]]:
        """Draw each member within the first area that lists it. Return what the others list."""
        areas = _by_name(self._content.get("areas"))
        also: dict[_Item, list[str]] = {_Item("area", name): [] for name in areas}
        for area in also:
            for name in _by_name(areas[area.name]):
                member = _Item("area" if name in areas else "node", name)
                if self._frame_of.setdefault(member, area) != area:
                    also[area].append(name)
        drawn = {frame for node in self._nodes for frame in self._frames(node)}
        for area in [area for area in also if area not in drawn and area in self._frame_of]:
            also[self._frame_of.pop(area)].append(area.name)
        for stream, ends in self._ends.items():
            frames = [self._frames(end) for end in ends if end.name] or [[]]
            shared = [frame for frame in frames[0] if frame in frames[-1]]
            if shared:
                self._frame_of[stream] = shared[0]
        return also

    def _frames(self, item: _Item) -> list[_Item]:
        """The areas around an item, the innermost first."""
        frame = self._frame_of.get(item)
        return [frame, *self._frames(frame)] if frame else []

    def _size(self, item: _Item) -> Points:
        """The room for a name and for the meters under it. A stream's has a row for its flow."""
        meters = [meter.name for meter in self._on[item]]
        width = max(map(_width, [item.name, *meters]))
        if item.kind == "stream":
            stubs = sum(not end.name for end in self._ends[item])
            return np.array([max(width, 70) + stubs * _STUB, ROW * (2 + max(len(meters), 0.5))])
        bold = 1.6 if item.kind == "plant" else 1.3
        return np.array([bold * max(width, 50), ROW * (len(meters) + 3)])

    def _add(self, item: _Item, kind: str, data: Mapping[str, str], **cell: str) -> Element:
        named = {"id": shape_id(item.kind, item.name), "label": label_of(item.name), "kind": kind}
        frame = self._frame_of.get(item)
        cell.setdefault("parent", shape_id(*frame) if frame else LAYER)
        cell["style"] = _STYLES[kind] + cell.get("style", "")
        return add_cell(self._root, named | dict(data), **cell)

    def _origin(self, item: _Item) -> Points:
        """draw.io counts a cell's place from the corner of the area that holds it."""
        frame = self._frame_of.get(item)
        return np.asarray(self._boxes[frame][0] if frame else self._page_origin)

    def _add_shape(self, item: _Item, kind: str, data: Mapping[str, str]) -> None:
        style = "verticalAlign=top;spacingTop=10;" if self._on[item] else ""
        x, y = (self._boxes[item][0] - self._origin(item)).round()
        width, height = size_of(self._boxes[item]).round()
        geometry = self._add(item, kind, data, vertex="1", style=style)
        set_numbers(geometry, x=x, y=y, width=width, height=height)

    def _add_title(self) -> None:
        """The title holds every key that belongs to no other shape, with a line for each entry."""
        data = {}
        for key, value in self._content.items():
            if key in _DRAWN or value is None:
                continue
            data[key] = yaml_of(value)
            if value and isinstance(value, Mapping):
                lines = (f"{yaml_of(name)}: {yaml_of(entry)}" for name, entry in value.items())
                data[key] = "\n".join(lines)
        self._add_shape(self._title, "plant", data)

    def _add_node(self, node: _Item) -> None:
        tanks, nodes, reactions, splitters = self._sections.values()
        keys = {**(tanks.get(node.name) or {}), **(nodes.get(node.name) or {})}
        keys["reactions"] = reactions.get(node.name)
        keys["splitter"] = "true" if node.name in splitters else None
        self._add_shape(node, "tank" if node.name in tanks else "node", _data(keys))

    def _add_stream(self, stream: _Item) -> float:
        """Add a line with a level run for its name and meters. Return where on the line that is."""
        tail, head = self._ends[stream]
        box = self._boxes[stream]
        level = box[0, 1] + (2.5 if self._on[stream] else 2) * ROW
        run = np.array([[box[0, 0], level], [box[1, 0], level]])
        left, right = self._left_and_right(stream)
        none = np.zeros((0, 2))
        parts = [self._bends.get((left, stream), none), run, self._bends.get((stream, right), none)]
        if stream in self._recycles:
            parts = [part[::-1] for part in reversed(parts)]
        before = parts[0]
        route = np.concatenate(parts)
        glued = {}
        for role, end in (("source", tail), ("target", head)):
            if end.name:
                glued[role] = shape_id(*end)
        geometry = self._add(stream, "stream", _data(self._streams[stream]), edge="1", **glued)
        bends = list(route - self._origin(stream))
        # draw.io needs the middle of the run as a share of the whole line, up to the shapes.
        middle = lengths_along(route)[len(before) : len(before) + 2].mean()
        length = lengths_along(route)[-1]
        if tail.name:
            lead = np.linalg.norm(border_towards(self._boxes[tail], route[0]) - route[0])
            middle += lead
            length += lead
        else:
            add_point(geometry, bends.pop(0), "sourcePoint")
        if head.name:
            length += np.linalg.norm(border_towards(self._boxes[head], route[-1]) - route[-1])
        else:
            add_point(geometry, bends.pop(), "targetPoint")
        points = SubElement(geometry, "Array", {"as": "points"})
        for bend in bends:
            add_point(points, bend)
        share = float(2 * middle / length - 1)
        set_numbers(geometry, x=share, relative=1)
        add_point(geometry, [0, -ROW if self._on[stream] else -ROW / 2], "offset")
        return share

    def _add_instrument(self, instrument: _Instrument) -> None:
        """An instrument is a part of its owner, so that it moves and is copied with that."""
        kind, name, keys, owner = instrument
        row = self._on[owner].index(instrument)
        width = 0.9 * _width(name)
        place = {"vertex": "1", "connectable": "0", "parent": shape_id(*owner)}
        geometry = self._add(_Item(kind, name), kind, _data(keys), **place)
        set_numbers(geometry, width=width, height=ROW - 2, relative=1)
        if owner.kind == "stream":
            set_numbers(geometry, x=self._shares[owner])
            add_point(geometry, [-width / 2, ROW * (row - 0.5) + 1], "offset")
        else:
            set_numbers(geometry, x=0.5)
            add_point(geometry, [-width / 2, ROW * (row + 2.3)], "offset")


def _data(keys: Mapping[str, Any]) -> dict[str, str]:
    return {key: as_data(value) for key, value in keys.items() if value is not None}
