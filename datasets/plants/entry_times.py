"""The times in a table of events or tickets, which a weighbridge or a log spells in its own way."""

import re
from collections.abc import Sequence
from datetime import date, timedelta, timezone, tzinfo
from typing import Any

import pandas as pd
import pyarrow as pa

from meterwise.datasets.tables import zones
from meterwise.datasets.tables.cells import CellError
from meterwise.datasets.tables.dates import is_date, to_times
from meterwise.datasets.tables.titles import zones_in
from meterwise.schemas.errors import InputError, Problem

_TIME_KEYS = ("from", "to", "recalibrated")
_ISO_DAY = re.compile(r"\d{4}-\d\d-\d\d")
_WHOLE_YEAR = re.compile(r"(?<![\d+])(19|20)\d\d(?!\d)")
"""Entries can lie years apart, so their order does not tell a two-digit year from a day."""


def respell_times(
    rows: Sequence[tuple[int, dict[str, Any]]], place: str, title: Sequence[str]
) -> None:
    """Write the times in a table's numbered rows as ISO text, in place.

    Whether the day or the month comes first is decided from all of them together. They get the
    offset of any zone that the `title` states.
    """
    zone = _zone_in(title, place)
    cells = [(line, row, key) for line, row in rows for key in _TIME_KEYS if key in row]
    for _, row, key in cells:
        if isinstance(row[key], date):
            row[key] = str(row[key])
    cells = [(line, row, key) for line, row, key in cells if _is_whole_date(row[key])]
    texts = [row[key] for _, row, key in cells]
    if not texts or (zone is None and all(map(_ISO_DAY.match, texts))):
        return
    try:
        times = to_times(pa.array(texts))
    except CellError as error:
        fix = "Write all times as 2026-03-06 or 2026-03-06 10:00."
        raise InputError(Problem(error.cause, fix, place, cells[error.row][0])) from None
    # A range, or a zone that is named by its place, is left for the entry's own check to refuse.
    if times.length is None and times.zone is None:
        for (line, row, key), time in zip(cells, times.index, strict=True):
            placed = time
            if zone and not time.tzinfo:
                placed = time.tz_localize(zone, ambiguous="NaT", nonexistent="NaT")
            if placed is pd.NaT:
                cause = f"the clocks of {zone} repeat or skip {time}"
                raise InputError(
                    Problem(cause, "Give all times their offset from UTC.", place, line)
                )
            row[key] = placed.isoformat(" ")


def _zone_in(title: Sequence[str], place: str) -> str | tzinfo | None:
    """The zone that a title states, as a name or as a fixed offset."""
    for text in zones_in(title):
        minutes = zones.offset_in(text)
        zone = zones.place_in(text) or zones.zone_using(zones.abbreviation_in(text) or "")
        if zone or minutes is not None:
            return zone or timezone(timedelta(minutes=minutes or 0))
        if not re.match(r"(?i)\W*local", text):
            fix = "Write it as Europe/Paris or UTC+01:00."
            raise InputError(Problem(f'the time zone "{text[:60]}" names no one clock', fix, place))
    return None


def _is_whole_date(cell: Any) -> bool:
    return type(cell) is str and bool(_WHOLE_YEAR.search(cell)) and is_date(cell)
