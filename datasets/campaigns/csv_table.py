"""A CSV file, read in pieces that each end at a line break."""

import csv
import io
from collections.abc import Iterator, Sequence
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
import pandas as pd
import pyarrow as pa
from numpy.typing import NDArray
from pyarrow import csv as arrow_csv

from meterwise.datasets.campaigns.cells import LOOKS_LIKE_A_DATE, CellError, to_readings, to_times
from meterwise.datasets.campaigns.lazy import lazy_rows, side_by_side
from meterwise.datasets.text import decode, marked_encoding, reading
from meterwise.schemas.errors import InputError, Problem

PIECE_BYTES = 2**23

_SEPARATORS = ",;\t|"
_MAX_LINE_BYTES = 2**24
_MAX_LINES_IN_A_CELL = 1000


class _Piece(NamedTuple):
    offset: int
    size: int
    line: int


class CsvTable:
    """The header is read at once, the times by `scan`, and the readings only when computed."""

    def __init__(self, path: Path, decimal: str) -> None:
        self._path, self._decimal = path, decimal
        self._pieces: list[_Piece] = []
        self._bounds = [0]
        self.header_line = 0
        with reading(path), path.open("rb") as file:
            if marked_encoding(file.peek(4)):
                raise self._refusal(1, "this is not UTF-8 text", "Save the file as UTF-8.")
            text = ""
            while not text.strip():
                if not (line := file.readline(_MAX_LINE_BYTES)):
                    raise self._refusal(0, "the file is empty", "Check the export.")
                self.header_line += 1
                text = decode(line, path).rstrip("\r\n")
            self._start = file.tell()
            first_row = file.readline(_MAX_LINE_BYTES).decode(errors="replace").rstrip("\r\n")
        try:
            splits = {
                mark: next(csv.reader([text], delimiter=mark, skipinitialspace=True))
                for mark in _SEPARATORS
            }
            self._separator = max(splits, key=lambda mark: len(splits[mark]))
            self._first_row = next(csv.reader([first_row], delimiter=self._separator))
        except csv.Error:
            cause = "this is not a CSV table whose lines end in LF or CR LF"
            raise self._refusal(self.header_line, cause, "Save it as CSV (UTF-8).") from None
        self.header = splits[self._separator]
        if self._first_row[len(self.header) :] == [
            ""
        ]:  # rows end in a separator, unlike the header
            self.header.append("")

    def holds_dates(self, column: int) -> bool:
        return any(map(LOOKS_LIKE_A_DATE.match, self._first_row[column : column + 1]))

    def scan(self, column: int | None, date_format: str | None) -> "pd.Index[Any]":
        """Find the pieces, and return the time or the number of every row."""
        times: list[Any] = []
        for piece, content in self._cut():
            cells = self._parse(piece, content, [column or 0], pa.string()).column(0)
            if not len(cells):
                continue
            self._pieces.append(piece)
            self._bounds.append(self._bounds[-1] + len(cells))
            times += cells.chunks if column is not None else []
        if not times:
            return pd.RangeIndex(self._bounds[-1])
        return to_times(pa.chunked_array(times), date_format)

    def readings(self, columns: Sequence[int | None]) -> da.Array:
        """The given columns side by side, with NaN for None."""
        return lazy_rows(self._read, self._bounds, columns, self._path)

    def located(self, error: CellError, first_row: int = 0) -> InputError:
        """The error of a cell, at its line."""
        row = first_row + error.row
        index = int(np.searchsorted(self._bounds, row, side="right")) - 1
        records = self._records(self._pieces[index])
        line, _ = next(islice(records, row - self._bounds[index], None), (0, []))
        return self._refusal(line, error.cause, error.fix)

    def _refusal(self, line: int, cause: str, fix: str) -> InputError:
        return InputError(Problem(cause, fix, str(self._path), line))

    def _cut(self) -> Iterator[tuple[_Piece, bytes]]:
        offset, line = self._start, self.header_line + 1
        with reading(self._path), self._path.open("rb") as file:
            file.seek(offset)
            while content := file.read(PIECE_BYTES) + file.readline(_MAX_LINE_BYTES):
                quotes = content.count(b'"')
                for _ in range(_MAX_LINES_IN_A_CELL):
                    if quotes % 2 == 0 or not (more := file.readline(_MAX_LINE_BYTES)):
                        break
                    content, quotes = content + more, quotes + more.count(b'"')
                yield _Piece(offset, len(content), line), content
                offset, line = offset + len(content), line + content.count(b"\n")

    def _content(self, piece: _Piece) -> bytes:
        with reading(self._path), self._path.open("rb") as file:
            file.seek(piece.offset)
            return file.read(piece.size)

    def _records(self, piece: _Piece) -> Iterator[tuple[int, list[str]]]:
        """A piece's rows with their lines. Slow, and only used to place an error."""
        text = io.StringIO(self._content(piece).decode(errors="replace"), newline="")
        records, line = csv.reader(text, delimiter=self._separator), piece.line
        try:
            for record in records:
                if record:
                    yield line, record
                line = piece.line + records.line_num
        except csv.Error:
            raise self._refusal(line, "a quote opens here and never closes", "Close it.") from None

    def _parse(self, piece: _Piece, content: bytes, columns: Sequence[int], kind: Any) -> Any:
        names = [str(column) for column in columns]
        if kind == pa.string() and not content.isascii():
            # A status or a comment in another encoding does no harm to the numbers.
            content = content.decode(errors="replace").encode()
        try:
            return arrow_csv.read_csv(
                pa.BufferReader(content),
                arrow_csv.ReadOptions(
                    column_names=[str(column) for column in range(len(self.header))],
                    block_size=len(content) + 1,
                    use_threads=False,
                ),
                arrow_csv.ParseOptions(delimiter=self._separator, newlines_in_values=True),
                arrow_csv.ConvertOptions(
                    include_columns=names,
                    column_types=dict.fromkeys(names, kind),
                    decimal_point=self._decimal,
                ),
            )
        except pa.ArrowInvalid as error:
            if kind != pa.string():
                return self._parse(piece, content, columns, pa.string())
            for line, record in self._records(piece):
                if len(record) != len(self.header):
                    cause = (
                        f"this row has {len(record)} cells, and the header has {len(self.header)}"
                    )
                    fix = f'Look for a stray or missing "{self._separator}" or quote.'
                    raise self._refusal(line, cause, fix) from None
            raise self._refusal(piece.line, f"the table cannot be read: {error}", "") from None

    def _read(self, start: int, stop: int, columns: Sequence[int | None]) -> NDArray[np.float64]:
        piece = self._pieces[self._bounds.index(start)]
        present = [column for column in columns if column is not None]
        table = self._parse(piece, self._content(piece), present, pa.float64())
        if len(table) != stop - start:
            raise self._refusal(0, "the file changed while it was being read", "Run again.")
        try:
            return side_by_side(
                lambda column: to_readings(table[str(column)], self.header[column], self._decimal),
                columns,
                stop - start,
            )
        except CellError as error:
            raise self.located(error, start) from None
