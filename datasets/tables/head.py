"""Finding a table's header, its row of units and its first row of data, below any title."""

import re
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import NamedTuple

from meterwise.datasets.tables.cells import number_pattern
from meterwise.datasets.tables.dates import is_date
from meterwise.datasets.tables.zones import zone_named
from meterwise.datasets.units import is_unit

SAMPLE_ROWS = 120
"""The header is sought among so many rows, which leaves room for a logger's long preamble."""


Rows = Sequence[Sequence[str]]
Score = Callable[[Sequence[str]], int]
"""How many of the names that the caller seeks a row holds."""

_NUMBER = re.compile(f"{number_pattern('.')}|{number_pattern(',')}")
_UNITS_LABEL = re.compile(r"(?i)\W*(eng\w*\W*)?(units?|uom|einheit(en)?|unités?)\W*")


class Head(NamedTuple):
    """The positions of the header, the units and the first data row, and the header's `score`."""

    header: int
    units: int | None
    data: int
    score: int


def is_number(text: str) -> bool:
    return _NUMBER.match(text.strip()) is not None


def filled(row: Sequence[str]) -> int:
    """Return the row's length without the empty cells at its end."""
    return next((at for at in range(len(row), 0, -1) if row[at - 1].strip()), 0)


def find_head(rows: Rows, score: Score) -> Head:
    """Find the header, as the row with most of the names sought or, failing that, most words."""
    best, header = (-1, 0), 0
    for at, row in enumerate(rows):
        if not filled(row) or any(map(is_date, row[:50])):
            continue
        words = sum(1 for cell in row if cell.strip() and not is_number(cell))
        words -= sum(map(is_number, row))
        if (found := (score(row), words)) > best:
            best, header = found, at
        # Numbers below a header that names something are data, so the search can stop.
        elif best[0] and words <= 0:
            break
    dated = any(is_date(cell) for row in rows[header + 1 :] for cell in row[:50])
    units, data = None, header + 1
    while data < len(rows) and not any(map(is_date, (row := rows[data])[:50])):
        is_label = "".join(row[:1]).strip().endswith(":")  # such as "Number of Values:"
        if units is None and _holds_units(row):
            units = data
        elif (any(map(is_number, row)) and not is_label) or (row and not dated):
            break
        data += 1
    if units is None and header and _holds_units(rows[header - 1], len(rows[header]) // 3):
        units = header - 1
    return Head(header, units, data, max(0, best[0]))


def full_header(rows: Rows, head: Head) -> list[str]:
    """Return the header, with a name that spans columns such as Min and Max joined to each."""
    header = [cell.strip() for cell in rows[head.header]]
    below = (rows[at] for at in range(head.header + 1, head.data) if at != head.units)
    parts = [cell.strip() for cell in next(filter(filled, below), ())]
    header += [""] * (filled(parts) - len(header))
    starts = [at for at, name in enumerate(header) if name]
    for start, stop in pairwise([*starts, len(header)]):
        name = header[start]
        for at in range(start, min(stop, len(parts))) if any(parts[start + 1 : stop]) else ():
            header[at] = f"{name} {parts[at]}" if parts[at] else header[at]
    return header


def _holds_units(row: Sequence[str], fewest: int = 1) -> bool:
    """Tell whether a row is one of units. It may hold no number but 1, which is a unit too."""
    words = [cell.strip() for cell in row if cell.strip() and not is_number(cell)]
    figures = any(is_number(cell) and cell.strip() != "1" for cell in row)
    return not figures and sum(map(_marks_units, words)) >= max(1, fewest)


def _marks_units(cell: str) -> bool:
    known = cell != "-" and is_unit(cell.strip("[]()"))
    return known or bool(_UNITS_LABEL.fullmatch(cell)) or bool("/" in cell and zone_named(cell))
