"""Writing results as one formatted Excel workbook."""

from collections.abc import Iterable, Sequence
from datetime import datetime
from functools import cache
from itertools import chain, islice
from math import floor, isinf, isnan, log10
from pathlib import Path
from typing import Any, NamedTuple

import xlsxwriter
from xlsxwriter.exceptions import FileCreateError

MAX_ROWS, MAX_COLUMNS = 1_048_574, 16_384
"""A sheet's limits, less two rows for the header and the units."""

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


def export_workbook(sheets: Sequence[ReadersSheet], path: Path) -> None:
    """Write the sheets. No text is ever written as a formula."""
    try:
        with xlsxwriter.Workbook(path, {"constant_memory": True, "remove_timezone": True}) as book:
            styles = {name: book.add_format(style) for name, style in _FORMATS.items()}
            for sheet in sheets:
                _lay_out(book, sheet, styles)
    except FileCreateError as error:
        raise error.args[0] from None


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
    page.fit_to_pages(1, 0)  # one page wide, when it is printed
    page.repeat_rows(0)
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


def _text(sheet: Any, row: int, column: int, text: str, style: Any = None) -> None:
    # xlsxwriter takes a string of this form for the XML of rich text.
    if text.startswith("<r>") and text.endswith("</r>"):
        text += " "
    if text:
        sheet.write_string(row, column, text, style)
