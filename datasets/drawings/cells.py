"""The shapes and lines of a draw.io page, with their plain labels and their places on the page."""

import html
import re
from dataclasses import dataclass, field
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from meterwise.datasets.drawings.geometry import (
    Points,
    border_towards,
    box_around,
    centre_of,
    point_along,
    size_of,
)
from meterwise.datasets.safe_xml import damaged

_OF_DRAWIO = {"id", "label", "placeholders", "placeholder", "tooltip", "link", "linkTarget", "tags"}
"""The attributes of a shape that are not the user's data."""

_DEEPEST = 50
"""No drawing has so many groups within groups, so a shape that has lies within itself."""

_FARTHEST = 1e9
_TURNS = {"south": 90, "west": 180, "north": 270}


@dataclass(eq=False)
class DrawnCell:
    """A shape or a line. `points` are a shape's box, or a line's route.

    `ends` are the cells to which a line is glued, at its start and at its end. A label on a line
    is a shape whose `parent` is that line.
    """

    id: str
    label: str
    data: dict[str, str]
    style: dict[str, str]
    is_line: bool
    element: Element
    parent: "DrawnCell | None" = field(default=None, repr=False)
    ends: list["DrawnCell | None"] = field(default_factory=list, repr=False)
    points: Points = field(default_factory=lambda: np.zeros((2, 2)))

    @property
    def kind(self) -> str:
        """What the shape's data says that it is, such as "tank"."""
        return self.data.get("kind", "").strip().lower()

    @property
    def is_text(self) -> bool:
        is_bare = self.style.get("strokeColor") == self.style.get("fillColor") == "none"
        return "text" in self.style or "edgeLabel" in self.style or is_bare

    @property
    def direction(self) -> int:
        """1 if a line's arrow is at its end, -1 if at its start, and 0 with none or with both."""
        heads = self.style.get("endArrow", "classic"), self.style.get("startArrow", "none")
        ahead, back = (bool(re.match("classic|block|open|async", head)) for head in heads)
        return 0 if self.style.get("shape") == "link" else ahead - back


def cells_of(page: Element, path: Path) -> list[DrawnCell]:
    """List the shapes and lines of a `diagram`, in the order of the file."""
    cells = []
    for element in page.iterfind("mxGraphModel/root/*"):
        inner = inner_cell(element)
        if "1" in (inner.get("vertex"), inner.get("edge")):
            cells.append(_cell(element, inner))
    by_id = {cell.id: cell for cell in cells if cell.id}
    for cell in cells:
        inner = inner_cell(cell.element)
        cell.parent = by_id.get(inner.get("parent", ""))
        cell.ends = [by_id.get(inner.get(end, "")) for end in ("source", "target")]
    try:
        # A line runs between shapes, and the shapes on a line go by its route.
        for cell in sorted(cells, key=_turn_to_be_placed):
            cell.points = _route(cell) if cell.is_line else _box(cell)
    except ValueError as error:
        raise damaged(path, str(error)) from None
    for cell in cells:
        if cell.is_text and not cell.data and cell.parent and cell.parent.is_line:
            cell.parent.label = cell.parent.label or cell.label
    return cells


def inner_cell(element: Element) -> Element:
    """A cell that has data is wrapped in an element which holds that data."""
    inner = element.find("mxCell")
    return element if inner is None else inner


def _cell(element: Element, inner: Element) -> DrawnCell:
    entries = (entry.partition("=") for entry in inner.get("style", "").split(";"))
    style = {key: value for key, _, value in entries}
    label = inner.get("value", "")
    data = {}
    if element is not inner:
        label = element.get("label", "")
        data = {key: value for key, value in element.items() if key not in _OF_DRAWIO}
    if element.get("placeholders") == "1":
        label = re.sub(r"%(\w+)%", lambda name: data.get(name[1], name[0])[:200], label[:2000])
    if style.get("html") == "1":
        label = re.sub(r"(?i)</?(?:br|div|p|tr|td|li)\b[^<>]*>", " ", label)
        label = html.unescape(re.sub(r"<[^<>]*>", "", label))
    is_line = inner.get("edge") == "1"
    return DrawnCell(element.get("id", ""), " ".join(label.split()), data, style, is_line, element)


def _turn_to_be_placed(cell: DrawnCell) -> tuple[bool, int]:
    """Shapes come before lines and what sits on those, and each after the cells that hold it."""
    lineage = [cell]
    while lineage[-1].parent:
        lineage.append(lineage[-1].parent)
        if len(lineage) > _DEEPEST:
            raise ValueError(f'the shape "{cell.label}" lies within itself')
    if cell.is_line:
        return True, 0
    return any(member.is_line for member in lineage), len(lineage)


def _number(text: str) -> float:
    if not abs(float(text)) < _FARTHEST:
        raise ValueError(f"a shape lies at {text}")
    return float(text)


def _pair(element: Element | None, names: tuple[str, str] = ("x", "y")) -> Points:
    attributes = {} if element is None else element.attrib
    return np.array([_number(attributes.get(name, "0")) for name in names])


def geometry_of(cell: DrawnCell) -> Element:
    geometry = inner_cell(cell.element).find("mxGeometry")
    return Element("mxGeometry") if geometry is None else geometry


def label_point(line: DrawnCell) -> Points:
    """Where a line's own label stands."""
    return _on_line(line, geometry_of(line))


def _on_line(line: DrawnCell, geometry: Element) -> Points:
    """A place on a line is counted from -1 at its start to 1 at its end."""
    share = (_pair(geometry)[0] + 1) / 2
    return point_along(line.points, share) + _pair(geometry.find("mxPoint[@as='offset']"))


def _origin(cell: DrawnCell) -> Points:
    return np.zeros(2) if cell.parent is None else cell.parent.points[0]


def _box(shape: DrawnCell) -> Points:
    geometry = geometry_of(shape)
    size = np.abs(_pair(geometry, ("width", "height")))
    corner = _origin(shape) + _pair(geometry)
    if shape.parent and shape.parent.is_line:
        corner = _on_line(shape.parent, geometry)
    elif shape.parent and geometry.get("relative") == "1":
        corner = _origin(shape) + _pair(geometry) * size_of(shape.parent.points)
        corner += _pair(geometry.find("mxPoint[@as='offset']"))
    return box_around(corner + size / 2, np.abs(_rotation(shape)) @ size)


def _rotation(shape: DrawnCell, further: float = 0.0) -> Points:
    angle = np.radians(_number(shape.style.get("rotation") or "0") + further)
    return np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])


def _fixed_end(line: DrawnCell, end: int) -> Points | None:
    """The point of a line's end, unless it slides around the shape that it is glued to."""
    shape = line.ends[end]
    if shape is None or shape.is_line:
        name = ("sourcePoint", "targetPoint")[end]
        return _origin(line) + _pair(geometry_of(line).find(f"mxPoint[@as='{name}']"))
    shares = [line.style.get(("exit", "entry")[end] + axis) for axis in "XY"]
    if not all(shares):
        return None
    turn = _TURNS.get(shape.style.get("direction", ""), 0)
    size = _pair(geometry_of(shape), ("height", "width") if turn % 180 else ("width", "height"))
    flips = [-1 if shape.style.get(flip) == "1" else 1 for flip in ("flipH", "flipV")]
    offset = (np.array([_number(share or "") for share in shares]) - 0.5) * size * flips
    return np.asarray(centre_of(shape.points) + _rotation(shape, turn) @ offset)


def _route(line: DrawnCell) -> Points:
    """A line's route. The file leaves out the corners that draw.io adds, so they are estimated."""
    bends = [_origin(line) + _pair(point) for point in geometry_of(line).iterfind("Array/mxPoint")]
    is_square = bool(re.match("orthogonal|elbow|segment", line.style.get("edgeStyle", "")))
    fixed = [_fixed_end(line, end) for end in (0, 1)]
    boxes = [
        shape.points if shape and point is None else np.array([point, point])
        for shape, point in zip(line.ends, fixed, strict=True)
    ]
    aims = [bends[0], bends[-1]] if bends else [centre_of(boxes[1]), centre_of(boxes[0])]
    start, end = (
        _square_end(box, aim, bool(bends)) if is_square else border_towards(box, aim)
        for box, aim in zip(boxes, aims, strict=True)
    )
    if not is_square:
        return np.array([start, *bends, end])
    leaves = _axis(line.ends[0], start, aims[0])
    enters = _axis(line.ends[1], end, aims[1])
    if not bends and leaves == enters:
        bends = [(start + end) / 2]
    route = [start]
    for bend in bends:
        route += [_corner(route[-1], bend, leaves), bend]
    return np.array([*route, _corner(end, route[-1], enters), end])


def _square_end(box: Points, aim: Points, has_bends: bool) -> Points:
    """A square line leaves a box in line with its first bend, or else at the middle of a side."""
    point = np.clip(aim, box[0], box[1])
    across = 1 - np.argmax(np.abs(aim - point))
    if not has_bends or point[across] != aim[across]:
        point[across] = centre_of(box)[across]
    return np.asarray(point)


def _axis(shape: DrawnCell | None, end: Points, aim: Points) -> int:
    """0 if a square line is level at one of its ends, and 1 if it is upright."""
    if shape is None or shape.is_line:
        return int(np.argmax(np.abs(aim - end)))
    return int(np.argmax(np.abs(end - centre_of(shape.points)) / (size_of(shape.points) + 1)))


def _corner(start: Points, end: Points, axis: int) -> Points:
    """The corner of a square line that leaves `start` along an axis."""
    return np.where(np.arange(2) == axis, end, start)
