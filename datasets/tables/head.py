"""Finding a table's header, its row of units and its first row of data, below any title."""

import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

from meterwise.datasets.tables.cells import number_pattern
from meterwise.datasets.tables.dates import is_date
from meterwise.datasets.tables.zones import zone_named
from meterwise.datasets.units import is_unit

SAMPLE_ROWS = 120

Rows = Sequence[Sequence[str]]
Score = Callable[[Sequence[str]], int]
"""How many of the names that the caller seeks a row holds."""

_NUMBER = re.compile(f"{number_pattern('.')}|{number_pattern(',')}")
_UNITS_LABEL = re.compile(r"(?i)\W*(eng\w*\W*)?(units?|uom|einheit(en)?|unités?)\W*")


class Head(NamedTuple):
    """Places among the rows. `score` is that of the header."""

    header: int
    units: int | None
    data: int
    score: int


def is_number(text: str) -> bool:
    return _NUMBER.match(text.strip()) is not None


def filled(row: Sequence[str]) -> int:
    """The row's length without the empty cells at its end."""
    return next((at for at in range(len(row), 0, -1) if row[at - 1].strip()), 0)


def find_head(rows: Rows, score: Score) -> Head:
    """The header holds most of the names sought or, failing that, most words."""
    best, header = (-1, -1), 0
    for at, row in enumerate(rows):
        if not filled(row) or any(map(is_date, row[:50])):
            continue
        words = sum(1 for cell in row if cell.strip() and not is_number(cell))
        if (found := (score(row), words)) > best:
            best, header = found, at
        elif best[0] and not words:
            break
    dated = any(is_date(cell) for row in rows[header + 1 :] for cell in row[:50])
    units, data = None, header + 1
    while data < len(rows) and not any(map(is_date, (row := rows[data])[:50])):
        words_here = [cell.strip() for cell in row if cell.strip() and not is_number(cell)]
        figures = any(is_number(cell) and cell.strip() != "1" for cell in row)
        if units is None and not figures and any(map(_marks_units, words_here)):
            units = data
        elif any(map(is_number, row)) or (row and not dated):
            break
        data += 1
    return Head(header, units, data, max(0, best[0]))


def _marks_units(cell: str) -> bool:
    known = cell != "-" and is_unit(cell.strip("[]()"))
    return known or bool(_UNITS_LABEL.fullmatch(cell)) or bool("/" in cell and zone_named(cell))
