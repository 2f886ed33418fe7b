"""A table of delimited text, read in pieces that each end at a line break."""

import codecs
import csv
import io
import re
from collections.abc import Iterator, Sequence
from itertools import islice, takewhile
from pathlib import Path
from typing import Any, NamedTuple

import pyarrow as pa
from pyarrow import csv as arrow_csv

from meterwise.datasets.tables.cells import CellError, give
from meterwise.datasets.tables.dates import is_date
from meterwise.datasets.tables.head import (
    SAMPLE_ROWS,
    Head,
    Score,
    filled,
    find_head,
    is_number,
    is_remark,
)
from meterwise.datasets.tables.table import FileTable
from meterwise.datasets.text import encoding_of, reading
from meterwise.schemas.errors import InputError, Problem

PIECE_BYTES = 2**23
"""A piece is about 8 MB of text: large enough to parse fast, and small enough to hold several."""


_SEPARATORS = {",": "commas", ";": "semicolons", "\t": "tabs", "|": "bars", " ": "spaces"}
_LOOK_BYTES, _FOOTER_BYTES, _MAX_LINE_BYTES = 2**16, 2**12, 2**24
_MAX_LINES_IN_A_CELL = 1000
"""An odd quote is followed for so many lines. Past that it is taken for a stray one."""


class _Split(NamedTuple):
    """The first rows under one separator. `lines` has the line of each, and one more."""

    separator: str
    rows: list[list[str]]
    lines: list[int]
    head: Head

    def merit(self) -> tuple[int, bool, bool, bool, int]:
        """Rate the separator: by names found, rows that fit, numbers, dates, and then columns."""
        header = self.rows[self.head.header]
        data = [row for row in self.rows[self.head.data :] if filled(row)]
        fitting = sum(filled(header) <= len(row) and filled(row) <= len(header) for row in data)
        numbers = any(is_number(cell) for row in data[:5] for cell in row)
        dates = any(is_date(cell) for row in data[:5] for cell in row[:50])
        return self.head.score, 2 * fitting >= len(data), numbers, dates, len(header)


class CsvTable(FileTable):
    """A file of delimited text.

    If the file is packed, its text is in the file `unpacked`.
    """

    def __init__(
        self,
        path: Path,
        score: Score,
        encoding: str | None = None,
        separator: str | None = None,
        unpacked: Path | None = None,
    ) -> None:
        super().__init__(path)
        self._file = unpacked or path
        with reading(path), self._file.open("rb") as file:
            start = file.read(_LOOK_BYTES)
            # A very wide table needs more bytes before its first lines are whole.
            while start.count(b"\n") + start.count(b"\r") < 20 and len(start) < _MAX_LINE_BYTES:
                if not (more := file.read(3 * len(start))):
                    break
                start += more
            whole, self._identity = not file.read(1), self._state()
        # The last line that was looked at may end within a character.
        sample = start if whole or b"\0" in start else start[: max(map(start.rfind, b"\r\n"))]
        self._is_open = not encoding and sample.isascii() and b"\0" not in sample
        self._encoding, mark = _codec(encoding or encoding_of(sample, path), start, path)
        # Stray bytes must survive decoding, or the offset of the first row would be wrong.
        errors = "replace" if self._encoding[:6] in ("utf-16", "utf-32") else "surrogateescape"
        lines = io.StringIO(start[mark:].decode(self._encoding, errors), newline="").readlines()
        # The last line that was looked at may be cut short.
        lines = lines[: None if whole else -1][:SAMPLE_ROWS]
        if not "".join(lines).strip():
            raise self.no_readings("the file is empty")
        split = self._split(lines, score, separator)
        self.separator = split.separator
        self._take_head(split.rows, split.head, split.lines)
        self._take_title(self._footer(split.separator))
        self._first_line = split.lines[split.head.data]
        above = "".join(lines[: self._first_line - 1])
        self._start = mark + len(above.encode(self._encoding, errors))
        self._break = ("\n" if "\n" in "".join(lines) else "\r").encode(self._encoding)
        self._ends: list[int] = []
        first = next((row for row in self.sample if not is_remark(row)), self.header)
        # LabVIEW heads a last column of comments, and writes no cell where there is none.
        needed = filled(self.header) - (self.header[-1:] == ["Comment"])
        if needed <= len(first) and filled(first) <= len(self.header):
            self.header = (self.header + [""] * len(first))[: len(first)]  # a separator at the end
        marks = _SEPARATORS.get(self.separator, f'"{self.separator}"')
        self.form = f"text in {self._encoding} with {marks} between cells"
        if not (encoding or self._encoding.startswith("utf")):
            fix = give("encoding")
            self.notes = [f"{path.name} is not UTF-8, and was read as {self._encoding}. {fix}"]

    def _split(self, lines: list[str], score: Score, separator: str | None) -> _Split:
        """Split the first lines under each possible separator, and return the best split."""
        text = [line.encode(errors="replace").decode() for line in lines]
        # Excel reads a first line such as "sep=;" as naming the separator.
        if declared := re.fullmatch(r'"?sep=(.)"?\1*\r?\n?', text[0]):
            separator, text[0] = separator or declared[1], "\n"
        splits: list[_Split] = []
        for mark in [separator] if separator else _SEPARATORS:
            source = text
            if mark == " ":
                if any(
                    split.merit()[1:3] == (True, True) and split.merit()[-1] > 1 for split in splits
                ):
                    break  # spaces split any sentence, so they count only where nothing else does
                source = [_spaced(line.encode()).decode() for line in text]
            reader = csv.reader(source, delimiter=mark, skipinitialspace=True)
            rows, numbers = [], [1]
            try:
                for row in reader:
                    rows.append(row)
                    numbers.append(reader.line_num + 1)
            except csv.Error:
                continue
            splits.append(_Split(mark, rows, numbers, find_head(rows, score)))
        if not splits or "\0" in text[0]:
            raise self.refusal(
                "this is not a table of text", f"Save it as CSV. If it is one: {give('encoding')}"
            )
        return max(splits, key=_Split.merit)

    def _footer(self, separator: str) -> list[list[str]]:
        """Return the remarks with which the file ends."""
        with reading(self.path), self._file.open("rb") as file:
            # A multiple of 4 bytes keeps to whole characters in UTF-16 and UTF-32.
            file.seek(max(0, self._identity[0] - _FOOTER_BYTES) // 4 * 4)
            lines = file.read().decode(self._encoding, "replace").splitlines()[1:]
        return list(takewhile(is_remark, (line.split(separator) for line in reversed(lines))))

    def cut(self, width: int) -> int:
        size, self._ends = self._identity[0], [self._start]
        with reading(self.path), self._file.open("rb") as file:
            while (start := self._ends[-1]) < size:
                file.seek(start)
                quotes = self._quotes(file.read(PIECE_BYTES - PIECE_BYTES % len(self._break)))
                # A piece must not end inside a quoted cell, so it runs on until its quotes pair up.
                for _ in range(_MAX_LINES_IN_A_CELL):
                    quotes += self._quotes(line := self._rest_of_line(file))
                    if quotes % 2 == 0 or not line:
                        break
                self._ends.append(file.tell())
        return len(self._ends) - 1

    def cells(self, piece: int, texts: Sequence[int], numbers: Sequence[int]) -> dict[int, Any]:
        content = self._content(piece)
        try:
            return self._parse(content, texts, numbers)
        except pa.ArrowInvalid:
            pass
        # Some cell is not a plain number, or some row is ragged. The slower way reads all as text.
        try:
            return self._parse(content, [*texts, *numbers], (), skip_remarks=True)
        except pa.ArrowInvalid as error:
            for line, record in self._records(piece):
                if len(record) != len(self.header):
                    cause = (
                        f"this row has {len(record)} cells, and the header has {len(self.header)}"
                    )
                    fix = (
                        f'Look for a stray or missing "{self.separator}" or quote. If a second '
                        "table starts here, split the file."
                    )
                    raise self.refusal(cause, fix, line) from None
            raise self.refusal(f"the table cannot be read: {error}", "Export it again.") from None

    def located(self, error: CellError, piece: int) -> InputError:
        line, _ = next(islice(self._records(piece), error.row, None), (0, []))
        return self.refusal(error.cause, error.fix, line)

    def rows_below_header(self) -> Iterator[tuple[int, list[Any]]]:
        with reading(self.path):
            text = self._decoded(self._file.read_bytes())
        lines = io.StringIO(text, newline="").readlines()[self.header_line :]
        records = csv.reader(lines, delimiter=self.separator, skipinitialspace=True)
        try:
            for record in records:
                yield self.header_line + records.line_num, record
        except csv.Error as error:
            raise self.refusal(f"the table cannot be read: {error}", "Check its quotes.") from None

    def may_hold_marks(self, piece: int) -> bool:
        return self.separator != "," or b'"' in self._content(piece)

    def _state(self) -> tuple[int, int]:
        state = self._file.stat()
        return state.st_size, state.st_mtime_ns

    def _quotes(self, content: bytes) -> int:
        return content.count('"'.encode(self._encoding)) if b'"' in content else 0

    def _rest_of_line(self, file: io.BufferedReader) -> bytes:
        """Read up to and including the next line break, and leave the file just after it."""
        start, line, step = file.tell(), b"", len(self._break)
        while len(line) < _MAX_LINE_BYTES and (more := file.read(max(4096, len(line)))):
            at, line = len(line), line + more
            # In UTF-16 and UTF-32, a match only counts if it starts at a whole character.
            while (at := line.find(self._break, at)) >= 0 and at % step:
                at += 1
            if at >= 0:
                line = line[: at + step]
                break
        file.seek(start + len(line))
        return line

    def _content(self, piece: int) -> bytes:
        """Read a piece's bytes, converted to UTF-8."""
        with reading(self.path), self._file.open("rb") as file:
            # Pieces are read long after the file was cut, and its offsets must still hold.
            if self._state() != self._identity:
                raise self.refusal("the file changed while it was being read", "Run again.")
            file.seek(self._ends[piece])
            content = file.read(self._ends[piece + 1] - self._ends[piece])
        if len(self._break) > 1 or not content.isascii():
            content = self._decoded(content).encode()
        if self.separator == " ":
            content = _spaced(content)
        return content

    def _decoded(self, content: bytes) -> str:
        # A file whose first lines are ASCII has not yet shown its encoding.
        encoding = encoding_of(content, self.path) if self._is_open else self._encoding
        try:
            return content.decode(encoding)
        except UnicodeDecodeError:
            raise self.refusal(f"some of the text is not in {encoding}", give("encoding")) from None

    def _records(self, piece: int) -> Iterator[tuple[int, list[str]]]:
        """Yield a piece's rows with their lines. It is slow, and only used to place an error."""
        above = (len(self._content(earlier).splitlines()) for earlier in range(piece))
        first = line = self._first_line + sum(above)
        text = io.StringIO(self._content(piece).decode(), newline="")
        records = csv.reader(text, delimiter=self.separator)
        try:
            for record in records:
                if len(record) == len(self.header) or not is_remark(record):
                    yield line, record
                line = first + records.line_num
        except csv.Error:
            raise self.refusal("a quote opens here and never closes", "Close it.", line) from None

    def _parse(
        self,
        content: bytes,
        texts: Sequence[int],
        numbers: Sequence[int],
        skip_remarks: bool = False,
    ) -> dict[int, Any]:
        """Parse the chosen columns of a piece with Arrow, as text or as floats."""

        def on_ragged(row: Any) -> str:
            return "skip" if is_remark(row.text.split(self.separator)) else "error"

        kinds = dict.fromkeys(numbers, pa.float64()) | dict.fromkeys(texts, pa.string())
        table = arrow_csv.read_csv(
            pa.BufferReader(content),
            arrow_csv.ReadOptions(
                column_names=[str(column) for column in range(len(self.header))],
                block_size=len(content) + 1,
                use_threads=False,
            ),
            arrow_csv.ParseOptions(
                delimiter=self.separator,
                newlines_in_values=True,
                invalid_row_handler=on_ragged if skip_remarks else None,
            ),
            arrow_csv.ConvertOptions(
                include_columns=[str(column) for column in kinds],
                column_types={str(column): kind for column, kind in kinds.items()},
                decimal_point=self.decimal,
                null_values=[""],
            ),
        )
        return dict(zip(kinds, table.columns, strict=True))


def _codec(encoding: str, start: bytes, path: Path) -> tuple[str, int]:
    """A codec for any part of a file with this `start`, and the length of its byte-order mark."""
    try:
        name = codecs.lookup(encoding).name.removesuffix("-sig")
        "".encode(name)
    except (LookupError, ValueError):
        fix = "Use a name such as cp1252 or utf-8."
        raise InputError(Problem(f'"{encoding}" is not an encoding', fix, str(path))) from None
    if name in ("utf-16", "utf-32"):
        name += "-be" if start.startswith("\ufeff".encode(f"{name}-be")) else "-le"
    mark = "\ufeff".encode(name, "ignore")
    return name, len(mark) if start.startswith(mark) else 0


def _spaced(content: bytes) -> bytes:
    """Leave one space between cells, and none between a date and its hour."""
    content = re.sub(rb"(?m)^ +| +(?= |\r?$)", b"", content)
    return re.sub(rb"([-/.]\d{1,4}) (?=\d\d?:\d\d)", rb"\1T", content)
