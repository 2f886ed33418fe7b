"""Writing results as one formatted Excel workbook."""

from collections.abc import Iterable, Mapping, Sequence
from datetime import datetime
from functools import cache
from itertools import chain, islice
from math import floor, isinf, isnan, log10
from pathlib import Path
from typing import Any, NamedTuple

import xarray as xr
import xlsxwriter
from xlsxwriter.exceptions import FileCreateError

from meterwise.datasets.results.tables import FlatTable, tables_of
from meterwise.schemas.errors import InputError, Problem

MAX_ROWS, MAX_COLUMNS, MAX_CELLS = 1_048_574, 16_384, 20_000_000
"""A sheet's limits, less two rows for the header and the units; and our own, as writing is slow."""


_LONGEST_NAME = 31
"""Excel allows no longer name for a sheet."""

_FORMATS = {
    "head": {"bold": True, "bg_color": "#EEF1F4", "bottom": 1},
    "unit": {"italic": True, "font_color": "#555555"},
    "time": {"num_format": "yyyy-mm-dd hh:mm:ss", "align": "left", "valign": "top"},
    "wrapped": {"text_wrap": True, "valign": "top"},
}
_MARKED = {False: {}, True: {"font_color": "#B34700", "italic": True}}


_WIDEST, _ROWS_MEASURED = 80, 300
"""A column is as wide as the texts in its first rows, in characters. Longer ones wrap."""


class Number(NamedTuple):
    """A number that keeps every digit, and shows so many decimal places, or else four digits."""

    value: float
    places: int | None
    is_marked: bool = False


class ReadersSheet(NamedTuple):
    """A sheet for people to read. Its cells are texts, times, integers, `Number`s or None."""

    name: str
    header: Sequence[str]
    rows: Iterable[Sequence[Any]]
    units: Sequence[str] = ()
    about: str = ""


def export_workbook(
    sheets: Sequence[ReadersSheet],
    results: Mapping[str, xr.Dataset],
    findings: Sequence[Sequence[str]],
    path: Path,
    shown: Path,
) -> None:
    """Write the sheets for the reader. After them, hidden, come those that programs read by name.

    Those are the findings, a list of contents, and each table of the results. `findings` are rows
    of a stage, a sentence and a next step. No text is ever written as a formula. An error names the
    file `shown`, which `path` is to become.
    """
    tables = {
        f"{stage}_{table.name}"[:_LONGEST_NAME]: (table, result.attrs.get("timezone", ""))
        for stage, result in results.items()
        for table in tables_of(result)
        if table.rows
    }
    _require_room({name: table for name, (table, _) in tables.items()}, shown)
    try:
        with xlsxwriter.Workbook(path, {"constant_memory": True, "remove_timezone": True}) as book:
            styles = {name: book.add_format(style) for name, style in _FORMATS.items()}
            for sheet in sheets:
                _lay_out(book, sheet, styles)
            rows = [("stage", "finding", "next step"), *findings]
            _list(book.add_worksheet("findings"), rows, (12, 110, 50), styles)
            rows = [("sheet", "holds")]
            rows += [
                (name, table.description or ", ".join(table.header))
                for name, (table, _) in tables.items()
            ]
            _list(book.add_worksheet("contents"), rows, (32, 120), styles)
            for name, (table, zone) in tables.items():
                _fill(book.add_worksheet(name), table, zone, styles)
            for worksheet in book.worksheets()[len(sheets) :]:
                worksheet.hide()
    except FileCreateError as error:
        raise error.args[0] from None


def _require_room(tables: Mapping[str, FlatTable], path: Path) -> None:
    """Refuse results that a workbook cannot hold, before anything is written."""
    large = [
        name
        for name, table in tables.items()
        if table.rows > MAX_ROWS or len(table.header) > MAX_COLUMNS
    ]
    cells = sum(table.rows * len(table.header) for table in tables.values())
    if large or cells > MAX_CELLS:
        cause = f"the results have {cells:,} cells, past the limit of {MAX_CELLS:,} for a workbook"
        cause = f"{large[0]} has more rows or columns than a sheet holds" if large else cause
        fix = "Export them as Parquet or CSV, or average the readings to a longer period."
        raise InputError(Problem(cause, fix, str(path)))


def _lay_out(book: Any, sheet: ReadersSheet, styles: Any) -> None:
    """Fill a sheet for the reader, with columns that fit and a header that stays in view."""
    page, rest = book.add_worksheet(sheet.name), iter(sheet.rows)
    first = list(islice(rest, _ROWS_MEASURED))
    for column, heading in enumerate(sheet.header):
        cells = [row[column] for row in first if column < len(row)]
        widths = (
            19 if isinstance(cell, datetime) else len(cell) if isinstance(cell, str) else 10
            for cell in cells
        )
        page.set_column(column, column, min(_WIDEST, 2 + max([len(heading) + 2, *widths])))
        _text(page, 0, column, heading, styles["head"])
    for column, unit in enumerate(sheet.units):
        _text(page, 1, column, unit, styles["unit"])
    top = row = 1 + any(sheet.units)
    page.freeze_panes(top, 2 if sheet.header[0] == "period" else 1)

    @cache
    def digits(places: int, is_marked: bool) -> Any:
        pattern = "0.000E+00" if places > 9 else "#,##0" + "." * (places > 0) + "0" * places
        return book.add_format({"num_format": pattern, "valign": "top"} | _MARKED[is_marked])

    for cells in chain(first, rest):  # type: ignore[assignment]
        for column, cell in enumerate(cells):
            if isinstance(cell, Number):
                if isinf(cell.value):
                    _text(page, row, column, str(cell.value))
                elif not isnan(cell.value):
                    page.write_number(
                        row, column, cell.value, digits(_places(cell), cell.is_marked)
                    )
            elif isinstance(cell, str):
                _text(page, row, column, cell, styles["wrapped"])
            elif isinstance(cell, datetime):
                page.write_datetime(row, column, cell, styles["time"])
            elif cell is not None:
                page.write(row, column, cell, styles["wrapped"])
        row += 1
    if sheet.name != "summary":
        page.autofilter(top - 1, 0, row - 1, len(sheet.header) - 1)


def _places(number: Number) -> int:
    if number.places is not None:
        return max(0, number.places)
    is_whole = number.value == round(number.value)
    return 0 if is_whole else max(0, 3 - floor(log10(abs(number.value))))


def _list(sheet: Any, rows: Sequence[Sequence[str]], widths: Sequence[int], styles: Any) -> None:
    """Fill a sheet with rows of text, of which the first is the header."""
    for column, width in enumerate(widths):
        sheet.set_column(column, column, width)
    sheet.freeze_panes(1, 0)
    for row, cells in enumerate(rows):
        for column, text in enumerate(cells):
            _text(sheet, row, column, text, styles["wrapped" if row else "head"])


def _fill(sheet: Any, table: FlatTable, zone: str, styles: Any) -> None:
    """Fill a sheet with a table: its header, its units if it has any, and its rows."""
    for column, name in enumerate(table.header):
        wide = name in ("time", "scenario", "episode_start", "episode_end")
        sheet.set_column(column, column, 20 if wide else min(40, max(12, len(name) + 4)))
        _text(sheet, 0, column, name, styles["head"])
    units = [
        zone if name == "time" else unit
        for name, unit in zip(table.header, table.units, strict=True)
    ]
    row = 1 + any(units)
    for column, unit in enumerate(units if any(units) else ()):
        _text(sheet, 1, column, unit, styles["unit"])
    sheet.freeze_panes(row, min(1, table.keys))
    sheet.autofilter(row - 1, 0, row - 1 + table.rows, len(table.header) - 1)
    for block in table.blocks():
        for cells in zip(*(values.to_pylist() for values in block.columns), strict=True):
            for column, cell in enumerate(cells):
                if isinstance(cell, str):
                    _text(sheet, row, column, cell)
                elif isinstance(cell, datetime):
                    sheet.write_datetime(row, column, cell, styles["time"])
                # Excel has no infinite number.
                elif isinstance(cell, float) and isinf(cell):
                    _text(sheet, row, column, str(cell))
                elif cell is not None:
                    sheet.write(row, column, cell)
            row += 1


def _text(sheet: Any, row: int, column: int, text: str, style: Any = None) -> None:
    # xlsxwriter takes a string of this form for the XML of rich text.
    if text.startswith("<r>") and text.endswith("</r>"):
        text += " "
    if text:
        sheet.write_string(row, column, text, style)
