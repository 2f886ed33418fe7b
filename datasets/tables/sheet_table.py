"""A sheet of a workbook as a table. It is read whole."""

import zipfile
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from datetime import date, datetime, time, timedelta
from decimal import Decimal
from pathlib import Path
from typing import Any
from warnings import catch_warnings

import numpy as np
import pyarrow as pa

from meterwise.datasets.tables.cells import CellError
from meterwise.datasets.tables.head import SAMPLE_ROWS, Score, filled, find_head
from meterwise.datasets.tables.table import FileTable
from meterwise.datasets.text import reading
from meterwise.schemas.errors import InputError, Problem, listing, suggest

MAX_UNPACKED_BYTES = 2**29
"""A sheet is read whole, so a small file that unpacks to gigabytes must be refused first."""


class SheetTable(FileTable):
    """A sheet of a workbook: `sheet`, or the first of `usual`, or the one with the best header."""

    def __init__(
        self, path: Path, score: Score, sheet: str | None = None, usual: Sequence[str] = ()
    ) -> None:
        from python_calamine import CalamineWorkbook

        super().__init__(path)
        with workbook_errors(path), path.open("rb") as file:
            book = CalamineWorkbook.from_filelike(file)
            names = book.sheet_names
            if sheet is not None and sheet not in names:
                fix = suggest(sheet, names, f"The sheets are {listing(names)}.")
                raise self.refusal(f'there is no sheet "{sheet}"', fix)
            names = [sheet] if sheet else [name for name in usual if name in names][:1] or names
            sheets = {name: book.get_sheet_by_name(name) for name in names}
            tops = {
                name: [list(map(_text, row)) for row in content.to_python(False, SAMPLE_ROWS)]
                for name, content in sheets.items()
                if content.height
            }
            heads = {name: find_head(rows, score) for name, rows in tops.items()}
            if not heads:
                raise self.refusal("the workbook is empty", "Check the export.")
            merit = {
                name: (found.score, filled(tops[name][found.header]))
                for name, found in heads.items()
            }
            self.sheet = max(merit, key=merit.__getitem__)
            head = heads[self.sheet]
            self._rows = sheets[self.sheet].to_python(False)[head.data :]
        self._take_head(tops[self.sheet], head, range(1, SAMPLE_ROWS + 1))
        self._first_line, self.form = head.data + 1, f'sheet "{self.sheet}"'
        if others := [name for name in heads if heads[name].score and name != self.sheet]:
            self.notes = [
                f'Only sheet "{self.sheet}" of {path.name} was read, though {listing(others)} also '
                'name sensors. To read more, list them under "sheet".'
            ]

    def cut(self, width: int) -> int:
        return 1 if self._rows else 0

    def cells(self, piece: int, texts: Sequence[int], numbers: Sequence[int]) -> dict[int, Any]:
        found = {}
        for column in (*texts, *numbers):
            cells = [row[column] for row in self._rows]
            if column not in texts and all(
                type(cell) in (int, float) or cell == "" for cell in cells
            ):
                found[column] = np.array([np.nan if cell == "" else cell for cell in cells], float)
            else:
                found[column] = pa.array(list(map(_text, cells)), pa.string())
        return found

    def located(self, error: CellError, piece: int) -> InputError:
        cause = f'in sheet "{self.sheet}", {error.cause}'
        return self.refusal(cause, error.fix, self._first_line + error.row)

    def expect_percentages(self, columns: Sequence[int]) -> None:
        # openpyxl, which alone knows the formats of cells, cannot open these kinds of file.
        if not columns or self.path.suffix.lower() in (".xls", ".xlsb", ".ods"):
            return
        with formatted_workbook(self.path) as book:
            shown = book[self.sheet].iter_rows(self._first_line, max_col=max(columns) + 1)
            for row, cells in zip(self._rows, shown, strict=False):
                for column in columns:
                    if type(row[column]) in (int, float) and is_percent(cells[column]):
                        row[column] = float(Decimal(repr(row[column])) * 100)


def _text(cell: Any) -> str:
    """Spell a cell as text. A number gets no decimal mark, so it reads alike under either."""
    if isinstance(cell, float) and np.isfinite(cell):
        sign, digits, exponent = Decimal(repr(cell)).as_tuple()
        spelt = f"{'-' * sign}{''.join(map(str, digits))}e{exponent}"
        return str(int(cell)) if cell.is_integer() and abs(cell) < 1e18 else spelt
    if isinstance(cell, datetime):
        # A serial holds a time to about a microsecond, and often falls just short of the second.
        return (cell + timedelta(microseconds=1500)).isoformat(" ", "milliseconds")[:-1]
    if isinstance(cell, timedelta):  # how a spreadsheet holds 24:00
        minutes, seconds = divmod(round(cell.total_seconds()), 60)
        return f"{minutes // 60}:{minutes % 60:02}:{seconds:02}"
    return cell.isoformat() if isinstance(cell, date | time) else str(cell)


def is_percent(cell: Any) -> bool:
    """Tell whether an openpyxl cell is shown as a hundred times its value."""
    shown = cell.number_format or ""
    return "%" in "".join(shown.replace("\\%", "").split('"')[::2])


@contextmanager
def formatted_workbook(path: Path) -> Iterator[Any]:
    """Open a workbook with openpyxl, which is slow but knows each cell's format."""
    import openpyxl

    with (
        workbook_errors(path),
        catch_warnings(action="ignore"),
        path.open("rb") as file,
        closing(openpyxl.load_workbook(file, read_only=True, data_only=True)) as book,
    ):
        yield book


@contextmanager
def workbook_errors(path: Path) -> Iterator[None]:
    """Refuse a workbook that is too large, and turn any failure to read one into an InputError."""
    try:
        with reading(path):
            if zipfile.is_zipfile(path):
                with zipfile.ZipFile(path) as archive:
                    size = sum(member.file_size for member in archive.infolist())
                if size > MAX_UNPACKED_BYTES:
                    cause = f"the workbook unpacks past the limit of {MAX_UNPACKED_BYTES >> 20} MB"
                    raise InputError(Problem(cause, "Save it as CSV.", str(path)))
            yield
    except InputError:
        raise
    except Exception as error:  # the libraries share no narrower type
        cause = f"this is not a readable workbook: {error}"
        fix = "Remove any password and save it again, or unpack it if it is an archive."
        raise InputError(Problem(cause, fix, str(path))) from None
