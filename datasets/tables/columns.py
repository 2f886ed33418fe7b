"""Reading columns of numbers beside their time column, in one pass over a table.

A table is read in "pieces", which are runs of rows. A column's "owner" is the position of the
sensor or channel whose readings it holds.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from meterwise.datasets.tables.cells import CellError, Numbers, is_text, to_numbers
from meterwise.datasets.tables.clocks import Clock, stamps_of
from meterwise.datasets.tables.lazy import lazy_rows
from meterwise.datasets.tables.other_rows import (
    require_one_table,
    rows_of_data,
    totals_at_end,
    undated_rows,
    without_totals,
)
from meterwise.datasets.tables.screening import Screen, Tally
from meterwise.datasets.tables.series import Part, Rows, TimedReadings
from meterwise.datasets.tables.table import FileTable, each_piece
from meterwise.schemas.models.campaign import CELLS_PER_BLOCK

BLOCKS_KEPT = 64
"""So many pieces stay in memory from the first pass until they are used, and are parsed once."""


@dataclass(frozen=True)
class ColumnGroup:
    """Columns that share a `clock`, which is empty if the rows have no time.

    Each has an owner, which is its place in a Screen, and may have a column of quality codes. If
    the rows are `evenly_spaced` samples, an empty one is a lost sample, and is kept.
    """

    clock: Clock
    columns: tuple[int, ...]
    owners: tuple[int, ...]
    quality: tuple[int | None, ...]
    evenly_spaced: bool = False


def read_columns(
    table: FileTable, groups: Sequence[ColumnGroup], screen: Screen, decimal: str | None
) -> tuple[list[TimedReadings], Tally]:
    """Read each group as a series, and tally what was set aside. A single group is read lazily."""
    columns = [column for group in groups for column in group.columns]
    pieces = table.cut(len(columns))
    table.settle_decimal(columns, pieces, decimal)
    reader = _Reader(table, groups, screen)
    owners = [owner for group in groups for owner in group.owners]
    limited = np.isfinite([screen.low[owners], screen.high[owners]]).any()
    limited |= any(map(table.validity, columns))
    (first, *others), tally = groups, Tally()
    coded = any(column is not None for column in first.quality)
    # Where nothing can be set aside, the first pass reads the times and skips the numbers.
    if others or limited or table.holds_text(columns) or coded or not first.clock:
        found = each_piece(table, pieces, reader.survey)
    else:
        found = each_piece(table, pieces, reader.times_alone)
    for _, piece_tally in found:
        tally.add(piece_tally)
    series = []
    for at, group in enumerate(groups):
        parts = [by_group[at] for by_group, _ in found]
        heights = [part.height for part in parts]
        if not sum(heights):
            continue
        blocks = {piece: part.block for piece, part in enumerate(parts) if part.block is not None}
        if others or (len(blocks) == pieces and sum(heights) * len(columns) <= CELLS_PER_BLOCK):
            values: Any = np.concatenate(list(blocks.values()))
        else:
            reader.held = blocks
            values = lazy_rows(reader.block, heights, len(columns))
        bare = [part._replace(block=None) for part in parts]
        series.append(timed := TimedReadings(table, group.clock, group.owners, bare, values))
        if not group.evenly_spaced and (totals := totals_at_end(timed)).size:
            timed.leave_out(totals)
            tally.skipped_rows += totals.size
    return series, tally


class _Reader:
    """Reads pieces of a table: first all of them for their times, and later any for its numbers."""

    def __init__(self, table: FileTable, groups: Sequence[ColumnGroup], screen: Screen) -> None:
        self._table, self._groups, self._screen = table, groups, screen
        # A first column that is put to no other use may label a row of totals.
        used = {at for group in groups for at in (*group.clock, *group.columns, *group.quality)}
        self._has_labels = bool(table.header_line) and 0 not in used
        self.held: dict[int, NDArray[np.float64]] = {}

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"held": {}}  # a worker reads its own pieces

    def times_alone(self, piece: int) -> tuple[list[Part], Tally]:
        """Read only the times of a piece, unless some of its rows may hold no data."""
        clock = self._groups[0].clock
        stamps = stamps_of(self._table, self._table.cells(piece, clock, ()), clock)
        if stamps.null_count or is_text(stamps):  # such rows may be left out
            return self.survey(piece)
        return [Part(stamps, None, None, len(stamps))], Tally()

    def survey(self, piece: int) -> tuple[list[Part], Tally]:
        """Read a piece in the first pass. Only the early pieces keep their numbers in memory."""
        parts, tally = self._read(piece)
        if piece >= BLOCKS_KEPT and len(parts) == 1:
            parts = [parts[0]._replace(block=None)]
        return parts, tally

    def block(self, piece: int) -> NDArray[np.float64] | Any:
        """Return a piece's numbers, as kept from the first pass or else from the file."""
        if (block := self.held.pop(piece, None)) is not None:
            return block
        try:
            return self._read(piece)[0][0].block
        except CellError as error:
            raise self._table.located(error, piece) from None

    def _read(self, piece: int) -> tuple[list[Part], Tally]:
        """Read a piece's cells once, and make each group's part of them."""
        groups, tally = self._groups, Tally()
        texts = {at for group in groups for at in (*group.clock, *group.quality) if at is not None}
        numbers = dict.fromkeys(column for group in groups for column in group.columns)
        if self._has_labels:
            texts.add(0)
        cells = self._table.cells(piece, sorted(texts), list(numbers))
        return list(map(partial(self._part, cells, tally), groups)), tally

    def _part(self, cells: dict[int, Any], tally: Tally, group: ColumnGroup) -> Part:
        """Convert and screen one group's cells, without the rows that hold no data."""
        table = self._table
        stamps = stamps_of(table, cells, group.clock) if group.clock else None
        if table.header_line:
            owners = dict(zip(group.columns, group.owners, strict=True))
            require_one_table(table, cells, group.clock, owners, self._screen.owner_named)
        numbers = [
            to_numbers(cells[column], table.header[column], table.decimal)
            for column in group.columns
        ]
        if stamps is not None:
            kept = rows_of_data(stamps, numbers, tally)
            kept = without_totals(kept, cells[0], tally) if self._has_labels else kept
        else:
            label = cells[0] if self._has_labels else None
            drops_empty = bool(table.header_line) and not group.evenly_spaced
            kept = undated_rows(label, [cells[at] for at in group.columns], drops_empty, tally)
        height = len(numbers[0].values) if kept is None else kept.size
        block = np.empty((len(numbers), height))
        for at, (column, owner) in enumerate(zip(group.columns, group.owners, strict=True)):
            quality = None if (code := group.quality[at]) is None else _taken(cells[code], kept)
            readings = Numbers(*(_taken(part, kept) for part in numbers[at]))
            block[at] = self._screen.usable(readings, owner, quality, table.validity(column), tally)
        return Part(_taken(stamps, kept), block.T, kept, height)


def _taken(cells: Any, rows: Rows) -> Any:
    return cells if cells is None or rows is None else cells.take(rows)
