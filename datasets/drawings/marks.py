"""Showing results on a drawing. Every shape keeps its place, and the plant stays as it is."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple
from xml.etree.ElementTree import Element

import numpy as np

from meterwise.datasets.drawings.cells import (
    DrawnCell,
    cells_of,
    geometry_of,
    inner_cell,
    label_point,
)
from meterwise.datasets.drawings.data import INSTRUMENTS, label_of, name_of
from meterwise.datasets.drawings.geometry import point_along
from meterwise.datasets.drawings.writer import ROW, add_cell, add_point, set_numbers

_TEXT = "text;verticalAlign=middle;fontSize=11;"


class Mark(NamedTuple):
    """The words beside a shape, and the colour of its outline."""

    text: str
    colour: str


def show_results(
    file: Element, path: Path, marks: Mapping[tuple[str, str], Mark], legend: list[Mark]
) -> None:
    """Replace the results on a drawing. `marks` are by "stream", "node" or "meter", and name."""
    for page in file:
        root = page.find("mxGraphModel/root")
        if root is None:
            continue
        for element in [element for element in root if element.get("kind") == "result"]:
            root.remove(element)
        cells = cells_of(page, path)
        for cell in cells:
            role = "stream" if cell.is_line else "meter" if cell.kind in INSTRUMENTS else "node"
            mark = marks.get((role, name_of(cell)))
            if mark and not cell.is_text:
                _add_mark(root, cell, mark)
        if cells:
            _add_legend(root, cells, legend)


def _add_mark(root: Element, cell: DrawnCell, mark: Mark) -> None:
    inner = inner_cell(cell.element)
    style = re.sub("strokeColor=[^;]*;?", "", inner.get("style", "")).rstrip(";")
    inner.set("style", f"{style};strokeColor={mark.colour};".lstrip(";"))
    if not mark.text:
        return
    geometry = _add_text(root, f"result of {cell.id}", mark, cell.id, "center")
    if cell.is_line:
        share = float(geometry_of(cell).get("x", 0))
        offset = label_point(cell) - point_along(cell.points, (share + 1) / 2)
        set_numbers(geometry, x=share, relative=1)
        add_point(geometry, offset - [0, 0.8 * ROW], "offset")
    else:
        set_numbers(geometry, x=0.5, relative=1)
        add_point(geometry, [0, -ROW / 2], "offset")


def _add_legend(root: Element, cells: list[DrawnCell], legend: list[Mark]) -> None:
    """List the meanings of the colours under the drawing."""
    points = np.concatenate([cell.points for cell in cells])
    layer = next(cell for cell in cells if cell.parent is None)
    for row, mark in enumerate(legend):
        parent = inner_cell(layer.element).get("parent", "")
        geometry = _add_text(root, f"legend {row}", mark, parent, "left")
        top = points[:, 1].max() + ROW * (row + 1)
        set_numbers(geometry, x=points[:, 0].min(), y=top, width=400, height=ROW)


def _add_text(root: Element, id: str, mark: Mark, parent: str, align: str) -> Element:
    data = {"id": id, "label": label_of(mark.text), "kind": "result"}
    style = f"{_TEXT}align={align};fontColor={mark.colour};"
    return add_cell(root, data, vertex="1", connectable="0", parent=parent, style=style)
