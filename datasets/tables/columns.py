"""Reading columns of numbers beside their time column, in one pass over a table.

A table is read in "pieces", which are runs of rows. A column's "owner" is the position of the
sensor or channel whose readings it holds.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from meterwise.datasets.tables.cells import (
    CellError,
    Numbers,
    is_text,
    matching,
    to_numbers,
    trimmed,
)
from meterwise.datasets.tables.dates import DATE, MIDNIGHT, NO_DAY
from meterwise.datasets.tables.lazy import lazy_rows
from meterwise.datasets.tables.screening import Screen, Tally
from meterwise.datasets.tables.table import FileTable, each_piece
from meterwise.schemas.errors import InputError
from meterwise.schemas.models.campaign import CELLS_PER_BLOCK

BLOCKS_KEPT = 64
"""So many pieces stay in memory from the first pass until they are used, and are parsed once."""

_SUMMARY = (
    r"(?i)^\W*(grand |sub)?(totals?|totale|sum|summe|somme|gesamt|average|avg|mean|mittelwert|"
    r"moyenne|min(imum)?|max(imum)?|count|std ?(dev)?)\W*$"
)
_Rows = NDArray[np.int64] | None


@dataclass(frozen=True)
class ColumnGroup:
    """Columns that share a `clock`: a time column, one of dates and one of hours, or none.

    Each has an owner, which is its place in a Screen, and may have a column of quality codes.
    """

    clock: tuple[int, ...]
    columns: tuple[int, ...]
    owners: tuple[int, ...]
    quality: tuple[int | None, ...]


class Part(NamedTuple):
    """A group's share of one piece. `kept` lists its rows there, if some were left out."""

    stamps: Any
    block: NDArray[np.float64] | None
    kept: _Rows
    height: int


@dataclass
class TimedReadings:
    """Readings that share their times. `values` is rows by `owners`, and may be lazy.

    If `owner_of_row` is given, `values` has one column, whose owner changes from row to row.
    """

    table: FileTable
    clock: tuple[int, ...]
    owners: Sequence[int]
    parts: Sequence[Part]
    values: Any
    owner_of_row: NDArray[np.int64] | None = None
    time: NDArray[Any] = field(default_factory=lambda: np.zeros(0))

    def stamps(self) -> Any:
        """Return the time cells of all rows, as they were written."""
        pieces = [part.stamps for part in self.parts if part.height]
        return pa.chunked_array(
            [chunk for stamps in pieces for chunk in getattr(stamps, "chunks", [stamps])]
        )

    def located(self, error: CellError) -> InputError:
        """Place the error of one of these rows in the file, allowing for the rows left out."""
        ends = np.cumsum([part.height for part in self.parts])
        piece = int(np.searchsorted(ends, error.row, side="right"))
        row, kept = error.row - int(ends[piece]) + self.parts[piece].height, self.parts[piece].kept
        row = row if kept is None else int(kept[row])
        return self.table.located(CellError(row, error.cause, error.fix), piece)


def stamps_of(cells: dict[int, Any], clock: Sequence[int]) -> Any:
    """Return the time cells, with the day and the hour joined if they stand in two columns."""
    if len(clock) == 1:
        return cells[clock[0]]
    day = pc.replace_substring_regex(trimmed(cells[clock[0]]), f"{MIDNIGHT}$", "")
    hour = pc.replace_substring_regex(trimmed(cells[clock[1]]), f"^{NO_DAY}", "")
    return pc.binary_join_element_wise(day, hour, " ")


def read_columns(
    table: FileTable, groups: Sequence[ColumnGroup], screen: Screen, decimal: str | None
) -> tuple[list[TimedReadings], Tally]:
    """Read each group as a series, and tally what was set aside. A single group is read lazily."""
    columns = [column for group in groups for column in group.columns]
    pieces = table.cut(len(columns))
    table.settle_decimal(columns, pieces, decimal)
    reader = _Reader(table, groups, screen)
    limited = np.isfinite([screen.low, screen.high]).any()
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
        series.append(TimedReadings(table, group.clock, group.owners, bare, values))
    return series, tally


class _Reader:
    """Reads pieces of a table: first all of them for their times, and later any for its numbers."""

    def __init__(self, table: FileTable, groups: Sequence[ColumnGroup], screen: Screen) -> None:
        self._table, self._groups, self._screen = table, groups, screen
        self.held: dict[int, NDArray[np.float64]] = {}

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"held": {}}  # a worker reads its own pieces

    def times_alone(self, piece: int) -> tuple[list[Part], Tally]:
        """Read only the times of a piece, unless some of its rows may hold no data."""
        clock = self._groups[0].clock
        stamps = stamps_of(self._table.cells(piece, clock, ()), clock)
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
        if self._table.header_line and not groups[0].clock and 0 not in numbers:
            texts.add(0)  # it may label a row of totals
        cells = self._table.cells(piece, sorted(texts), list(numbers))
        return list(map(partial(self._part, cells, tally), groups)), tally

    def _part(self, cells: dict[int, Any], tally: Tally, group: ColumnGroup) -> Part:
        """Convert and screen one group's cells, without the rows that hold no data."""
        table = self._table
        numbers = [
            to_numbers(cells[column], table.header[column], table.decimal)
            for column in group.columns
        ]
        stamps = stamps_of(cells, group.clock) if group.clock else None
        kept = None if stamps is None else _rows_of_data(stamps, numbers, tally)
        if stamps is None and 0 in cells and 0 not in group.columns and is_text(cells[0]):
            summary = matching(cells[0], _SUMMARY)
            kept = np.flatnonzero(~summary)
            tally.skipped_rows += int(summary.sum())
        if kept is not None:
            self._require_same_header(numbers, group, kept)
        height = len(numbers[0].values) if kept is None else kept.size
        block = np.empty((len(numbers), height))
        columns = zip(block, numbers, group.owners, group.quality, strict=True)
        for row, (values, texts), owner, code in columns:
            quality = None if code is None else _taken(cells[code], kept)
            readings = Numbers(_taken(values, kept), _taken(texts, kept))
            row[:] = self._screen.usable(readings, owner, quality, tally)
        return Part(_taken(stamps, kept), block.T, kept, height)

    def _require_same_header(
        self, numbers: Sequence[Numbers], group: ColumnGroup, kept: Any
    ) -> None:
        """Refuse a repeated header that has its sensors in another order, as joined exports can."""
        if not (named := self._screen.owner_named):
            return
        for (values, texts), owner in zip(numbers, group.owners, strict=True):
            for row in np.setdiff1d(np.flatnonzero(np.isinf(values)), kept).tolist():
                if texts is not None and named(text := texts[row].as_py()) not in (None, owner):
                    cause = f'a further header puts "{text}" in the column of another sensor'
                    raise CellError(row, cause, "Split the file here, and give all the parts.")


def _taken(cells: Any, rows: _Rows) -> Any:
    return cells if cells is None or rows is None else cells.take(rows)


def _rows_of_data(stamps: Any, numbers: Sequence[Numbers], tally: Tally) -> _Rows:
    """List the rows to keep, or return None for all.

    Rows of totals are left out, and so are those that hold neither a time nor a number.
    """
    blank = np.asarray(pc.is_null(stamps, nan_is_null=True).to_numpy(zero_copy_only=False))
    odd, summary = blank, np.zeros_like(blank)
    if is_text(stamps):
        odd = ~matching(stamps, r'^[\s"]*[-+.]?\d')
        if odd.any():
            stamps = trimmed(stamps)
            blank, summary = ~matching(stamps, "."), matching(stamps, _SUMMARY)
            odd &= ~matching(stamps, DATE)
    if not odd.any():
        return None
    for column in numbers:
        odd = odd & ~np.isfinite(column.values)
    tally.skipped_rows += int(((odd | summary) & ~blank).sum())
    return np.flatnonzero(~(odd | summary))
