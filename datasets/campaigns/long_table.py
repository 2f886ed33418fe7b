"""Reading a long table, which has a row for each reading."""

from collections import Counter
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from meterwise.datasets.campaigns.layout import Long
from meterwise.datasets.campaigns.tags import Tags
from meterwise.datasets.tables.cells import CellError, distinct, to_numbers, trimmed
from meterwise.datasets.tables.columns import Part, TimedReadings, stamps_of
from meterwise.datasets.tables.screening import Screen, Tally
from meterwise.datasets.tables.table import FileTable, each_piece


class LongReading(NamedTuple):
    """`tags` maps each tag in the file to its owner, or -1. `units` are those stated for owners."""

    series: list[TimedReadings]
    tally: Tally
    tags: dict[str, int]
    units: set[tuple[int, str]]


def read_long(
    table: FileTable, layout: Long, tags: Tags, screen: Screen, decimal: str | None
) -> LongReading:
    """Rows of other tags are not looked at, so they may hold anything."""
    pieces = table.cut(len(table.header))
    table.settle_decimal(layout.values, pieces, decimal)
    texts = [x for x in (*layout.clock, layout.tag, layout.quality, layout.unit) if x is not None]
    seen: dict[str, int] = {}
    units: set[tuple[int, str]] = set()

    def owner_of(tag: str) -> int:
        if tag not in seen:
            found = tags.one(tag, table)
            seen[tag] = found.owners[0] if found else -1
        return seen[tag]

    def read(piece: int) -> tuple[list[tuple[Part, NDArray[np.int64]]], Tally]:
        cells, tally, found = table.cells(piece, texts, layout.values), Tally(), []
        names, which = distinct(trimmed(cells[layout.tag]))
        for column in layout.values:
            suffix = f" {table.header[column]}" * layout.keyed
            owners = np.array([owner_of(name + suffix) if name else -1 for name in names], np.int64)
            rows = np.flatnonzero(owners[which] >= 0)
            owners = owners[which[rows]]
            own = {at: cells[at].take(rows) for at in (*texts, column)}
            try:
                numbers = to_numbers(own[column], table.header[column], table.decimal)
            except CellError as error:
                raise CellError(int(rows[error.row]), error.cause, error.fix) from None
            quality = None if layout.quality is None else own[layout.quality]
            values = screen.usable(numbers, owners, quality, tally)
            if layout.unit is not None:
                stated, place = distinct(trimmed(own[layout.unit]))
                pairs = Counter(zip(owners.tolist(), place.tolist(), strict=True))
                units.update((owner, stated[at]) for owner, at in pairs)
            part = Part(stamps_of(own, layout.clock), values[:, None], rows, rows.size)
            found.append((part, owners))
        return found, tally

    results, tally, series = each_piece(table, pieces, read), Tally(), []
    for _, own_tally in results:
        tally.add(own_tally)
    for at in range(len(layout.values)):
        parts = [found[at][0] for found, _ in results]
        if any(one.height for one in parts):
            owners = np.concatenate([found[at][1] for found, _ in results])
            values = np.concatenate([one.block for one in parts if one.block is not None])
            bare = [one._replace(block=None) for one in parts]
            present = np.unique(owners).tolist()
            series.append(TimedReadings(table, layout.clock, present, bare, values, owners))
    return LongReading(series, tally, dict(sorted(seen.items())), units)
