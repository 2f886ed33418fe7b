"""Reading a long table, which has a row for each reading."""

from collections import Counter
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from meterwise.datasets.campaigns.layout import LongLayout
from meterwise.datasets.campaigns.tags import Tags
from meterwise.datasets.tables.cells import CellError, distinct, to_numbers, trimmed
from meterwise.datasets.tables.columns import Part, TimedReadings, stamps_of
from meterwise.datasets.tables.screening import Screen, Tally
from meterwise.datasets.tables.table import FileTable, each_piece


class LongReading(NamedTuple):
    """What was read from a long table.

    `tags` maps each tag in the file to its owner, or -1. `units` are those stated for owners.
    """

    series: list[TimedReadings]
    tally: Tally
    tags: dict[str, int]
    units: set[tuple[int, str]]


def read_long(
    table: FileTable, layout: LongLayout, tags: Tags, screen: Screen, decimal: str | None
) -> LongReading:
    """Read the rows of the plant's tags. Other rows are not parsed, so they may hold anything."""
    pieces = table.cut(len(table.header))
    table.settle_decimal(layout.values, pieces, decimal)
    texts = [
        at for at in (*layout.clock, layout.tag, layout.quality, layout.unit) if at is not None
    ]
    seen: dict[str, int] = {}
    units: set[tuple[int, str]] = set()

    def owner_of(tag: str) -> int:
        if tag not in seen:
            found = tags.find_unique(tag, table)
            seen[tag] = found.owners[0] if found else -1
        return seen[tag]

    def read(piece: int) -> tuple[list[tuple[Part, NDArray[np.int64]]], Tally]:
        cells, tally, found = table.cells(piece, texts, layout.values), Tally(), []
        # Each different tag is looked up once, and not once for every row.
        names, which = distinct(trimmed(cells[layout.tag]))
        for column in layout.values:
            suffix = f" {table.header[column]}" * layout.keyed
            owners = np.array([owner_of(name + suffix) if name else -1 for name in names], np.int64)
            rows = np.flatnonzero(owners[which] >= 0)
            owners = owners[which[rows]]
            chosen = {at: cells[at].take(rows) for at in (*texts, column)}
            try:
                numbers = to_numbers(chosen[column], table.header[column], table.decimal)
            except CellError as error:
                # The error counts among the chosen rows, and must name the row of the piece.
                raise CellError(int(rows[error.row]), error.cause, error.fix) from None
            quality = None if layout.quality is None else chosen[layout.quality]
            values = screen.usable(numbers, owners, quality, tally)
            if layout.unit is not None:
                stated, place = distinct(trimmed(chosen[layout.unit]))
                pairs = Counter(zip(owners.tolist(), place.tolist(), strict=True))
                units.update((owner, stated[at]) for owner, at in pairs)
            part = Part(stamps_of(chosen, layout.clock), values[:, None], rows, rows.size)
            found.append((part, owners))
        return found, tally

    results, tally, series = each_piece(table, pieces, read), Tally(), []
    for _, piece_tally in results:
        tally.add(piece_tally)
    for at in range(len(layout.values)):
        parts = [found[at][0] for found, _ in results]
        if any(part.height for part in parts):
            owners = np.concatenate([found[at][1] for found, _ in results])
            values = np.concatenate([part.block for part in parts if part.block is not None])
            bare = [part._replace(block=None) for part in parts]
            present = np.unique(owners).tolist()
            series.append(TimedReadings(table, layout.clock, present, bare, values, owners))
    return LongReading(series, tally, dict(sorted(seen.items())), units)
