"""A table's values as the page writes them."""

from collections.abc import Iterator
from datetime import datetime
from typing import Any, NamedTuple

import numpy as np

from meterwise.pipeline.findings.wording import figure, places_for, rounded
from meterwise.pipeline.report.blocks import Link, ReportTable

_LONGEST_CELL = 400
"""In characters. A longer text, such as an equation of a large plant, would swamp its table."""


class Cell(NamedTuple):
    """A cell of a table. A number also has an `order`, by which the browser sorts its column."""

    text: str
    order: float | None = None
    link: Link | None = None


class Grid(NamedTuple):
    """A table's headings, and its rows up to its limit. A column that is all blank is left out."""

    headings: list[str]
    rows: list[tuple[Cell, ...]]


def values_of(column: Any) -> list[Any]:
    """A column as plain Python values."""
    if not hasattr(column, "dtype"):
        return [value.item() if isinstance(value, np.generic) else value for value in column]
    values = np.asarray(column)
    return list((values.astype("M8[us]") if values.dtype.kind == "M" else values).tolist())


def grid_of(table: ReportTable) -> Grid:
    columns = {heading: list(_cells(table, heading)) for heading in table.columns}
    filled = {
        heading: cells
        for heading, cells in columns.items()
        if any(cell.text not in ("", "\N{EN DASH}") for cell in cells)
    }
    return Grid(list(filled), list(zip(*filled.values(), strict=True)))


def _cells(table: ReportTable, heading: str) -> Iterator[Cell]:
    sd = table.sd.get(heading)
    for at, value in enumerate(values_of(table.columns[heading][: table.most_rows])):
        yield _cell(value, None if sd is None else places_for(sd[at]))


def _cell(value: Any, places: int | None) -> Cell:
    """Format a value for a table. NaN sorts below every number."""
    if isinstance(value, bool):
        return Cell("yes" if value else "no")
    if isinstance(value, datetime):
        return Cell(
            value.isoformat(" ", "auto" if value.second or value.microsecond else "minutes")
        )
    if not isinstance(value, int | float):
        text = str(value) if len(str(value)) <= _LONGEST_CELL else str(value)[:_LONGEST_CELL] + "…"
        return Cell(text, link=value if isinstance(value, Link) else None)
    if np.isnan(value):
        return Cell("\N{EN DASH}", -1e308)
    if np.isinf(value):
        return Cell("∞" if value > 0 else "-∞", float(np.sign(value)) * 1e307)
    if abs(value) < 1e12 and (places is not None or value == round(value)):
        return Cell(rounded(value, places or 0), value)
    return Cell(figure(value, abs(value) / 1000), value)
