"""Opening a workbook, and finding in its XML what the fast reader does not tell.

calamine gives an error cell or a formula with no saved value as an empty cell, and it sets aside
memory for the whole rectangle between a sheet's first cell and its last.
"""

import posixpath
import re
import zipfile
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any, NamedTuple
from warnings import catch_warnings
from xml.etree import ElementTree

from meterwise.datasets.text import reading
from meterwise.datasets.units import is_unit
from meterwise.schemas.errors import InputError, Problem

MAX_UNPACKED_BYTES = 2**29
"""A sheet is read whole, so a small file that unpacks to gigabytes must be refused first."""

UNSAVED_CAUSE = "a formula was saved without its result"
UNSAVED_FIX = "Open the workbook in a spreadsheet, let it calculate, and save it."

_SPARE_CELLS = 2**20
"""A sheet is sparse if its rectangle has four times its cells, and this many more."""

_CELL = rb'<(?:\w+:)?c (?=[^>]*?\br="(?P<column>[A-Z]{1,3})(?P<row>\d+)")'
_FORMULA = rb"\s*<(?:\w+:)?f\b(?:[^>]*/>|[^>]*>[^<]*</(?:\w+:)?f>)\s*"
_VALUE = rb"<(?:\w+:)?v>(?P<value>[^<]*)</"
_ERROR_CELL = re.compile(_CELL + rb'[^>]*\bt="e"[^>]*>(?:' + _FORMULA + rb")?\s*" + _VALUE)
_FORMULA_CELL = re.compile(_CELL + rb"(?P<kind>[^>]*)>" + _FORMULA + rb"(?:" + _VALUE + rb")?")


class Unsaved(str):
    """Stands for a formula that no spreadsheet has calculated."""


class SheetSurvey(NamedTuple):
    """A sheet's error cells and `Unsaved` formulas by row and column, which count from 0."""

    odd_cells: dict[tuple[int, int], str]
    is_sparse: bool


class WorkbookSurvey(NamedTuple):
    """What the XML shows. `sheets` is empty for any other kind of workbook than xlsx."""

    sheets: dict[str, SheetSurvey]
    counts_from_1904: bool


def survey(path: Path) -> WorkbookSurvey:
    """Look through a workbook's XML. Call this inside `workbook_errors`."""
    if not zipfile.is_zipfile(path):
        return WorkbookSurvey({}, False)
    with zipfile.ZipFile(path) as archive:
        members = archive.namelist()
        if "content.xml" in members:
            with archive.open("content.xml") as file:
                return WorkbookSurvey(
                    {}, bool(re.search(rb'null-date[^>]*"1904', file.read(2**22)))
                )
        if "xl/workbook.xml" not in members:
            return WorkbookSurvey({}, False)
        book = archive.read("xl/workbook.xml")
        # Programs that cannot calculate store 0 for each formula, and ask for this.
        is_uncalculated = re.search(rb'fullCalcOnLoad="(1|true)"', book) is not None
        links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
        parts = {link.get("Id"): posixpath.join("xl", link.get("Target", "")) for link in links}
        sheets = {
            sheet.get("name", ""): _survey_sheet(archive.read(part), is_uncalculated)
            for sheet in ElementTree.fromstring(book).iterfind(".//{*}sheet")
            for key, link in sheet.attrib.items()
            if key.endswith("}id") and (part := parts.get(link, "").lstrip("/")) in members
        }
    return WorkbookSurvey(sheets, re.search(rb'date1904="(1|true)"', book) is not None)


def _survey_sheet(xml: bytes, is_uncalculated: bool) -> SheetSurvey:
    def place(cell: re.Match[bytes]) -> tuple[int, int]:
        return int(cell["row"]) - 1, _column_number(cell["column"]) - 1

    odd: dict[tuple[int, int], str] = {}
    for cell in _ERROR_CELL.finditer(xml) if b't="e"' in xml else ():
        odd[place(cell)] = cell["value"].decode(errors="replace")
    for cell in _FORMULA_CELL.finditer(xml) if re.search(rb"[<:]f[ >/]", xml) else ():
        is_empty = not cell["value"] and b't="str"' not in cell["kind"]
        if is_empty or (is_uncalculated and cell["value"] == b"0"):
            odd[place(cell)] = Unsaved(UNSAVED_CAUSE)
    last = re.compile(rb' r="[A-Z]*(\d+)"').match(xml, max(0, xml.rfind(b' r="')))
    columns = max(map(_column_number, set(re.findall(rb' r="([A-Z]{2,3})\d', xml))), default=26)
    area = int(last[1]) * columns if last else 0
    # A sheet of a few columns is not told from one of 26, which costs little either way.
    return SheetSurvey(odd, area > (4 if columns > 26 else 26) * xml.count(b' r="') + _SPARE_CELLS)


def _column_number(letters: bytes) -> int:
    return sum((letter - ord("@")) * 26**power for power, letter in enumerate(reversed(letters)))


def unit_in(number_format: str | None) -> str:
    """Return the unit that a format such as 0.0 "kg/h" shows, or else empty text."""
    positive = (number_format or "").partition(";")[0]
    text = "".join(a or b for a, b in re.findall(r'"([^"]*)"|\\(.)', positive)).strip()
    return text if re.search(r"[^\W\d]", text) and is_unit(text) else ""


def formats_hold_units(path: Path) -> bool:
    """Tell whether any format of an xlsx file shows a unit. Few do, and openpyxl is slow."""
    with workbook_errors(path), zipfile.ZipFile(path) as archive:
        if "xl/styles.xml" not in archive.namelist():
            return False
        formats = ElementTree.fromstring(archive.read("xl/styles.xml")).iterfind(".//{*}numFmt")
        return any(unit_in(format.get("formatCode")) for format in formats)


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
        # A sheet's record of its own size may be wrong, and openpyxl would stop there.
        for sheet in book.worksheets:
            sheet.reset_dimensions()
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
    except (InputError, KeyboardInterrupt, SystemExit, GeneratorExit):
        raise
    except BaseException as error:  # a panic in calamine is not even an Exception
        cause = f"this is not a readable workbook: {error}"
        fix = "Remove any password and save it again, or unpack it if it is an archive."
        raise InputError(Problem(cause, fix, str(path))) from None
