"""A drawing as a plant: its lines are streams, its shapes are nodes, and their data are keys.

Nothing is guessed here. What a sketch leaves open is a problem, which `meterwise new --from` can
settle in a draft.
"""

from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np

from meterwise.datasets.drawings.cells import DrawnCell, cells_of, label_point
from meterwise.datasets.drawings.data import INSTRUMENTS, drawn_name, from_data, name_of
from meterwise.datasets.drawings.geometry import Routes, centre_of, depth_in, size_of
from meterwise.datasets.drawings.pages import open_drawing
from meterwise.datasets.drawings.renaming import follow_renames
from meterwise.datasets.yaml_text import LinedDict
from meterwise.schemas.errors import InputError, Problem, listing, suggest
from meterwise.schemas.files.plant import TankEntry
from meterwise.schemas.models.plant import LINES_IN_A_TABLE

NEAR = 12
"""A loose end within so many pixels of something looks joined to it. draw.io's grid has 10."""

_KINDS = ("stream", "node", "tank", "outside", "area", *INSTRUMENTS, "plant", "note", "result")
_OF_METERS = {"measures", "sd", "u95", "bound"}
_REMARKS = {"kind", "description", "comment", "note"}
_OR_DRAFT = 'To draft a plant from a sketch, run "meterwise new --from".'


def read_drawing(path: Path) -> tuple[LinedDict, list[Problem]]:
    """Read a drawing into what a YAML file of the same plant would hold, and list its problems.

    Each shape is one of the content's `tables`, so that a problem names it. The content's `layout`
    has the places of the nodes and the streams, if those are all on one page.
    """
    reader = _DrawingReader(path)
    layouts = [reader.read_page(cells_of(page, path)) for page in open_drawing(path)]
    layouts = [layout for layout in layouts if layout["streams"]]
    if len(layouts) == 1:
        reader.content.layout = layouts[0]
    reader.follow_renames()
    return reader.content, reader.problems


def _kind_of(cell: DrawnCell) -> str:
    """What a cell says that it is, or else what its data shows."""
    if cell.kind or cell.is_line:
        return cell.kind
    if cell.data.keys() & _OF_METERS:
        return "meter"
    if cell.data.keys() & TankEntry.model_fields.keys():
        return "tank"
    return "outside" if cell.is_text else ""


class _DrawingReader:
    def __init__(self, path: Path) -> None:
        self._path = path
        self.problems: list[Problem] = []
        self.content = LinedDict()
        self.content.lines = {}
        self.content.tables = []
        self.content.notes = []
        self._names: dict[DrawnCell, str] = {}
        self._roles: dict[str, dict[str, DrawnCell]] = defaultdict(dict)

    def read_page(self, cells: list[DrawnCell]) -> dict[str, Any]:
        """Add a page's entries to the content, and return its layout."""
        for cell in cells:
            if cell.kind and cell.kind not in _KINDS:
                fix = suggest(cell.kind, _KINDS, f"The kinds are {listing(_KINDS, 20)}.")
                self._report(cell, f'"{cell.kind}" is no kind of shape', fix)
        shapes = [cell for cell in cells if not cell.is_line]
        lines = [cell for cell in cells if cell.is_line and cell.kind != "note"]
        for shape in shapes:
            if shape.kind == "plant":
                self._add_title(shape)
        pipes = [line for line in lines if not any(map(_is_annotation, line.ends))]
        self._require_glued(pipes, [shape for shape in shapes if _may_be_node(shape)])
        pipes = [line for line in pipes if line.kind == "stream" or any(line.ends)]
        nodes = self._nodes(shapes, pipes)
        for node in nodes:
            self._add_node(node)
        for pipe in pipes:
            self._add_stream(pipe)
        self._add_areas([shape for shape in shapes if shape.kind == "area"], nodes)
        self._add_instruments(shapes, lines, pipes)
        return {
            "nodes": {self._names[node]: node.points.round(1).tolist() for node in nodes},
            "streams": {
                self._names[pipe]: {
                    "route": pipe.points[:: pipe.direction or 1].round(1).tolist(),
                    "label": label_point(pipe).round(1).tolist(),
                }
                for pipe in pipes
            },
        }

    def follow_renames(self) -> None:
        """An old name stands for the shape that had it, unless some shape bears it now."""
        renamed: dict[str, dict[str, str]] = {"stream": {}, "node": {}, "sensor": {}}
        for role, changes in renamed.items():
            for name, cell in self._roles[role].items():
                if drawn_name(cell) and drawn_name(cell) not in self._roles[role]:
                    changes[drawn_name(cell)] = name
        if any(renamed.values()):
            follow_renames(self.content, renamed)

    def _place(self, cell: DrawnCell) -> str:
        """Name a shape by its label, or else by what it joins or where it is."""
        if cell.label:
            return f'{self._path}, at "{cell.label}"'
        ends = [f'"{end.label}"' for end in cell.ends if end and end.label]
        if cell.is_line and ends:
            return f"{self._path}, at the line that joins {' and '.join(ends)}"
        x, y = cell.points[0]
        return f"{self._path}, at the {'line' if cell.is_line else 'shape'} at x={x:.0f}, y={y:.0f}"

    def _report(self, cell: DrawnCell, cause: str, fix: str) -> None:
        self.problems.append(Problem(cause, fix, self._place(cell)))

    def _keys(self, cell: DrawnCell) -> dict[str, Any]:
        """A shape's data as the keys of an entry. Empty ones and remarks are left out."""
        keys = {}
        for key, text in cell.data.items():
            if text.strip() and key not in _REMARKS:
                try:
                    keys[key] = from_data(text, self._place(cell), is_yaml=cell.kind == "plant")
                except InputError as error:
                    problem = error.problems[0]
                    self._report(cell, f'in its data "{key}", {problem.cause}', problem.fix)
        return keys

    def _line(self, cell: DrawnCell) -> int:
        """The line number that stands for a shape."""
        self.content.tables.append(self._place(cell))
        return len(self.content.tables) * LINES_IN_A_TABLE

    def _enter(self, section: str, cell: DrawnCell, entry: Any) -> None:
        if section not in self.content:
            self.content[section] = LinedDict()
            self.content[section].lines = {}
            self.content.lines[section] = 0
        self.content[section][self._names[cell]] = entry
        self.content[section].lines[self._names[cell]] = self._line(cell)

    def _name(self, role: str, cell: DrawnCell, otherwise: str = "") -> None:
        """Give a shape its name, which no other of its role may have."""
        name = name_of(cell) or otherwise
        if not name:
            self._report(cell, f"this {role} has no name", f"Give it a label. {_OR_DRAFT}")
            name = self._place(cell)
        elif name in self._roles[role]:
            self._report(cell, f'two {role}s are called "{name}"', "Give one another label.")
        self._roles[role][name] = cell
        self._names[cell] = name

    def _add_title(self, shape: DrawnCell) -> None:
        line = self._line(shape)
        for key, value in ({"name": name_of(shape) or None} | self._keys(shape)).items():
            if key in ("streams", "tanks", "nodes", "reactions", "splitters", "areas"):
                self._report(shape, f'"{key}" are drawn as shapes', "Move this data to them.")
            elif key in INSTRUMENTS.values():
                self._report(shape, f'"{key}" are drawn as shapes', "Copy a meter for each.")
            elif key in self.content:
                self._report(shape, f'two shapes give the plant its "{key}"', "Remove one.")
            elif value is not None:
                self.content[key] = value
                self.content.lines[key] = line

    def _require_glued(self, pipes: list[DrawnCell], shapes: list[DrawnCell]) -> None:
        """A loose end is the outside, so one that only seems to be joined would spoil a balance."""
        boxes = np.array([shape.points for shape in shapes]).reshape(-1, 2, 2)
        routes = Routes([pipe.points for pipe in pipes])
        for place, pipe in enumerate(pipes):
            for end, point in zip(pipe.ends, pipe.points[[0, -1]], strict=True):
                if end and end.is_line:
                    fix = f"Draw a small node where pipes meet. {_OR_DRAFT}"
                    self._report(pipe, "this line is glued to another line", fix)
                if end:
                    continue
                depth = depth_in(boxes, point)
                touched = [shapes[i] for i in np.flatnonzero(depth > -NEAR)]
                # Lines that were drawn for a plant may pass each other's ends.
                if pipe.kind != "stream":
                    distance = routes.passing(point)[0]
                    touched += [pipes[i] for i in np.flatnonzero(distance < NEAR / 2) if i != place]
                if touched:
                    what = f'"{touched[0].label}"' if touched[0].label else "something"
                    fix = f"Glue it to a node, or move it clear. {_OR_DRAFT}"
                    self._report(pipe, f"this line ends at {what}, and is not glued to it", fix)

    def _nodes(self, shapes: list[DrawnCell], pipes: list[DrawnCell]) -> list[DrawnCell]:
        """The shapes that get a balance. A plain one that only gives or only takes is outside."""
        signs = defaultdict(set)
        for pipe in pipes:
            for end, sign in zip(pipe.ends, (-1, 1), strict=True):
                signs[end].add(sign * pipe.direction)
        nodes = []
        outside = []
        idle = []
        for shape in shapes:
            if shape not in signs or _kind_of(shape) == "outside":
                if shape.kind == "tank":
                    self._report(shape, "no stream is glued to this tank", "Join or remove it.")
                elif shape.label and not _kind_of(shape):
                    idle.append(shape.label)
            elif not _may_be_node(shape):
                self._report(shape, "a stream is glued to this shape", "Glue it to a node.")
            elif shape.data or len(signs[shape]) > 1:
                nodes.append(shape)
            elif shape.label:
                outside.append(shape.label)
        if outside:
            self.content.notes.append(
                f"These shapes only give or only take, so they are the outside: {listing(outside)}."
            )
        if idle:
            self.content.notes.append(
                f"These shapes have no stream, and are ignored: {listing(idle)}. "
                'A meter needs the data "sd".'
            )
        return nodes

    def _add_node(self, node: DrawnCell) -> None:
        self._name("node", node)
        keys = self._keys(node)
        if "reactions" in keys:
            self._enter("reactions", node, keys.pop("reactions"))
        is_splitter = str(keys.pop("splitter", "false")).lower()
        if is_splitter in ("true", "yes"):
            self.content.setdefault("splitters", []).append(self._names[node])
        elif is_splitter not in ("false", "no"):
            self._report(node, f'"splitter" is "{is_splitter}"', "Write true or false.")
        if _kind_of(node) == "tank":
            of_tank = [key for key in keys if key in TankEntry.model_fields]
            self._enter("tanks", node, {key: keys.pop(key) for key in of_tank})
        if keys:
            self._enter("nodes", node, keys)

    def _add_stream(self, pipe: DrawnCell) -> None:
        if not pipe.direction:
            fix = f"Give it an arrow at one end. {_OR_DRAFT}"
            self._report(pipe, "this line does not show its direction", fix)
        ends = pipe.ends[:: pipe.direction or 1]
        labels = [end.label if end and end.label else "outside" for end in ends]
        self._name("stream", pipe, " to ".join(labels))
        keys = self._keys(pipe)
        for key, end in zip(("from", "to"), ends, strict=True):
            if key in keys:
                self._report(pipe, f'"{key}" is given by the line itself', "Remove this data.")
            keys[key] = self._names.get(end) if end and not end.is_line else None
        self._enter("streams", pipe, keys)

    def _add_areas(self, areas: list[DrawnCell], nodes: list[DrawnCell]) -> None:
        """An area has what is drawn within it, and what its data lists as `also`."""
        members: dict[DrawnCell, list[Any]] = {}
        for area in areas:
            self._name("node", area)
            keys = self._keys(area)
            also = keys.pop("also", [])
            members[area] = also if isinstance(also, list) else [also]
            self._enter("areas", area, members[area])
            for key in keys:
                self._report(area, f'an area has no key "{key}"', 'Its only key is "also".')
        for shape in (*nodes, *areas):
            for area in areas:
                is_larger = size_of(area.points).prod() > size_of(shape.points).prod()
                if is_larger and depth_in(area.points, centre_of(shape.points)) > 0:
                    members[area].append(self._names[shape])

    def _add_instruments(
        self, shapes: list[DrawnCell], lines: list[DrawnCell], pipes: list[DrawnCell]
    ) -> None:
        """A meter measures what it sits on or is tied to. `measures: .T` is that one's part."""
        routes = Routes([pipe.points for pipe in pipes])
        tied = defaultdict(list)
        for line in lines:
            tied[line.ends[0]].append(line.ends[1])
            tied[line.ends[1]].append(line.ends[0])
        for shape in shapes:
            if _kind_of(shape) not in INSTRUMENTS:
                continue
            self._name("sensor" if _kind_of(shape) == "meter" else "candidate", shape)
            if len(tied[shape]) > 1:
                fix = f"Draw the stream as one line, and put the meter on it. {_OR_DRAFT}"
                self._report(shape, "several lines are glued to this meter", fix)
            keys = self._keys(shape)
            part = str(keys.get("measures", ""))
            if not part or part.startswith("."):
                owners = [cell for cell in (*tied[shape], shape.parent) if cell in self._names]
                owners = [cell for cell in owners if cell.kind != "area"][:1]
                if not owners:
                    distance = routes.passing(centre_of(shape.points))[0]
                    reach = size_of(shape.points).min() / 2 + NEAR / 2
                    owners = [pipes[i] for i in np.flatnonzero(distance < reach)]
                if len(owners) != 1:
                    fix = 'Put it on one stream, or give it the data "measures".'
                    self._report(shape, "it is not clear what this meter measures", fix)
                    continue
                keys["measures"] = self._names[owners[0]] + part
            self._enter(INSTRUMENTS[_kind_of(shape)], shape, keys)


def _is_annotation(end: DrawnCell | None) -> bool:
    """A line to a meter or to a note carries no flow."""
    return end is not None and _kind_of(end) in (*INSTRUMENTS, "note")


def _may_be_node(shape: DrawnCell) -> bool:
    is_frame = "group" in shape.style or "swimlane" in shape.style
    return _kind_of(shape) in ("node", "tank", "") and not is_frame
