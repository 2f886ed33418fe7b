"""What the shapes of someone's flowsheet stand for, and which free texts name them."""

import re
from collections.abc import Sequence

import numpy as np

from meterwise.datasets.drawings.cells import DrawnCell
from meterwise.datasets.drawings.geometry import Routes, centre_of, depth_in, size_of

_ROLES = {
    "part": re.compile(r"agitators|engines\.(?!.*turbine)"),
    "instrument": re.compile(r"pid2inst|pid\.instruments|flow_sensors"),
    "fitting": re.compile(r"valve|pid\.fittings|pid\.piping|waypoint"),
    "outside": re.compile(r"[aA]rrow|offPage"),
}
"""By the name of a shape in draw.io's libraries. A part, such as a motor, belongs to equipment."""

_TAG = re.compile(r"[AFLPTWD][A-Z]{0,2}[ITCRQES][A-Z]?(?:[-_ ]*[A-Z]?\d[\w.-]*)?")
"""An instrument's tag after ISA 5.1, such as FI-101 or TIC 3."""

_VALVE = re.compile(r"(?i).*\bvalve\b.*|(?:[A-Z]C|[HXM]O?)V[-_ ]?\d+\w*")

_SMALLEST_EQUIPMENT = 30
"""A smaller shape with no label, in pixels, is a dot or a half of a valve."""

_LABEL_REACH = 30
"""A free text names what lies within so many pixels of it."""


def role_of(shape: DrawnCell) -> str:
    """One of "text", "part", "instrument", "fitting", "outside" and "equipment"."""
    if shape.is_text:
        return "text"
    if "group" in shape.style:
        return "part"
    for role, pattern in _ROLES.items():
        if pattern.search(shape.style.get("shape", "")):
            return role
    if _TAG.fullmatch(shape.label) and ("ellipse" in shape.style or re.search(r"\d", shape.label)):
        return "instrument"
    is_dot = not shape.label and size_of(shape.points).max() <= _SMALLEST_EQUIPMENT
    return "fitting" if is_dot or _VALVE.fullmatch(shape.label) else "equipment"


def is_flow_meter(instrument: DrawnCell) -> bool:
    shape = instrument.style.get("shape", "")
    return instrument.label.startswith(("F", "W")) or "flow" in shape


def is_controller(instrument: DrawnCell) -> bool:
    return bool(re.match(r"[A-Z]{1,3}C\b", instrument.label))


def symbol_name(shape: DrawnCell) -> str:
    """What a shape with no label is called: "pid.vessels.tank_(dished)" is a tank."""
    name = shape.style.get("shape", "").rpartition(".")[2]
    return re.split(r"[(,\d]", name)[0].replace("_", " ").strip()[:30] or "unit"


def label_by_texts(
    texts: Sequence[DrawnCell], shapes: Sequence[DrawnCell], lines: Sequence[DrawnCell]
) -> None:
    """Give each text to the nearest shape or line that has no label."""
    boxes = np.array([shape.points for shape in shapes]).reshape(-1, 2, 2)
    routes = Routes([line.points for line in lines])
    tips = np.array([line.points[[0, -1]] for line in lines]).reshape(-1, 2, 2)
    cells = [*shapes, *lines]
    pairs = []
    for text in texts:
        centre = centre_of(text.points)
        to_shapes = -depth_in(boxes + size_of(text.points) * [[-0.5], [0.5]], centre)
        to_lines = routes.passing(centre)[0] - size_of(text.points).min() / 2
        to_lines = np.minimum(to_lines, -depth_in(text.points, tips).max(axis=1))
        # Pipes end at equipment, so a text that is near to both is the equipment's.
        gaps = np.r_[np.maximum(to_shapes, 0), np.maximum(to_lines, 0) + _LABEL_REACH / 2]
        for place in np.flatnonzero(gaps <= _LABEL_REACH):
            apart = np.linalg.norm(centre_of(cells[place].points) - centre)
            pairs.append((gaps[place], apart, text, cells[place]))
    used = set()
    for _, _, text, cell in sorted(pairs, key=lambda pair: pair[:2]):
        if text not in used and not cell.label:
            cell.label = text.label
            used.add(text)
