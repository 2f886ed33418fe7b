"""A plant as tables: the sheets of a workbook, or the CSV files of a folder.

Each table is a section of the plant file. Its first column holds names, and the others are keys.
"""

import csv
import io
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from datetime import date, datetime, time
from decimal import Decimal
from pathlib import Path
from typing import Any

import pyarrow as pa
import xlsxwriter
from python_calamine import CalamineError, CalamineWorkbook

from meterwise.datasets.plants.entry_times import respell_times
from meterwise.datasets.tables.cells import CellError, DecimalMarks, to_numbers
from meterwise.datasets.tables.head import SAMPLE_ROWS, find_head
from meterwise.datasets.tables.opening import open_table
from meterwise.datasets.tables.other_rows import is_summary
from meterwise.datasets.tables.workbooks import (
    UNSAVED_FIX,
    Unsaved,
    formatted_workbook,
    is_percent,
    odd_cells,
)
from meterwise.datasets.yaml_text import LinedDict, LinedList, overlaid
from meterwise.schemas.errors import InputError, Problem, suggest
from meterwise.schemas.files.entry import Entry, Name
from meterwise.schemas.files.plant import CandidateEntry, OrificeEntry, RegisterEntry, SensorEntry
from meterwise.schemas.models.plant import LINES_IN_A_TABLE


def _keys(entry: type[Entry], *first: str) -> str:
    """The keys of an instrument as headings, with the usual ones `first`."""
    keys = " ".join(dict.fromkeys(["name", *first, *entry.model_fields]))
    return keys.replace(" range ", " range_min range_max ")


_USUAL = "measures", "sd", "u95", "bound", "unit", "column"
COLUMNS = {
    section: names.split()
    for section, names in {
        "plant": "key value",
        "streams": "name from to unit nominal min max fluid pressure_of state_of wet orifice",
        "orifices": " ".join(["stream", *OrificeEntry.model_fields]),
        "variables": "name unit nominal min max",
        "parameters": "name unit nominal min max every",
        "equations": "name equation",
        "tanks": "name unit area level_unit nominal min max fluid density density_unit volume_unit",
        "nodes": "name lag delay heat work loss loses",
        "areas": "name member",
        "exchangers": "name hot cold",
        "fluids": "name cp",
        "composition": "fluid component fraction",
        "functions": "name formula",
        "strapping": "tank level inventory",
        "components": "name unit nominal formula",
        "reactions": "node reaction",
        "derived": "name formula unit",
        "sensors": _keys(SensorEntry, *_USUAL),
        "register": _keys(RegisterEntry, "parent", "feeds").replace("name", "meter", 1),
        "correlations": "first second correlation",
        "candidates": _keys(CandidateEntry, *_USUAL, "cost"),
        "events": "sensor stream node from to exclude offset gain sd recalibrated closed known "
        "note",
        "tickets": "sensor from to quantity sd u95 id note",
    }.items()
}

_TEXT_KEYS = "name key from to unit equation measures column totaliser first second"
_TEXT_KEYS += " note formula level_unit tank sensor stream node"
_TEXT_KEYS += " sd_column recalibrated id tickets density_unit volume_unit"
_TEXT_KEYS += " fluid pressure_of state_of hot cold heat work loss"
_TEXT_KEYS += " taps nozzle every component reaction member meter parent feeds"
_TEXT_KEYS += "".join(
    f" {key}" for key, own in SensorEntry.model_fields.items() if own.annotation == Name | None
)
DATED = ("events", "tickets")
"""The sections that list entries with times and no names. Each may be a table of its own."""
_OF_OTHERS = {
    "strapping": "tanks",
    "orifices": "streams",
    "composition": "fluids",
    "reactions": "reactions",
    "areas": "areas",
}
"""The tables whose rows add to an entry, each with the section that holds those entries."""
_REMARKS = ("description", "comment", "comments", "note", "notes", "remark", "remarks")
_LISTS = ("required", "splitters", "key")
_DIGITS = re.compile(r"\d(?:[\d.,'\u00a0\u202f ]*\d)?")

_Row = tuple[int, dict[str, Any]]
_Sheet = tuple[str, str, str, list[_Row]]
"""A table's section, its place, its separator and its rows."""


def plant_tables(path: Path) -> list[Path]:
    """List the files of a plant that is kept as tables. For any other path the list is empty."""
    suffix, core = path.suffix.lower(), ("streams", "variables", "register")
    if suffix in (".xlsx", ".xlsm"):
        with suppress(OSError, CalamineError):
            names = CalamineWorkbook.from_path(path).sheet_names
            return [path] if any(_key(name) in core for name in names) else []
        return [path]  # reading it will say what is wrong
    folder = path.parent if suffix == ".csv" and _key(path.stem) in core and path.exists() else path
    files = sorted(folder.iterdir()) if folder.is_dir() else []
    files = [
        table for table in files if table.suffix.lower() == ".csv" and _key(table.stem) in COLUMNS
    ]
    return files if any(_key(table.stem) in core for table in files) else []


def read_tables(files: Sequence[Path]) -> tuple[LinedDict, list[Problem]]:
    """Read the tables into what a YAML file of the same plant would hold.

    The content's `tables` name the file or sheet that each of its lines belongs to.
    """
    content = LinedDict()
    content.lines, content.tables, content.notes = {}, [], []
    for other in files[0].parent.glob("*.csv") if files[0].suffix.lower() == ".csv" else ():
        if other not in files and (hint := suggest(other.stem, COLUMNS)):
            content.notes.append(
                f"{other.name} is not a table of the plant, and is ignored. {hint}"
            )
    sheets: list[_Sheet] = []
    for file in files:
        sheets += _table(file, _key(file.stem)) if file.suffix.lower() == ".csv" else _sheets(file)
    return content, _enter_tables(content, sheets)


def with_table(
    content: Mapping[str, Any], section: str, path: Path
) -> tuple[LinedDict, list[Problem]]:
    """Copy a plant's content, with one section from a table in a file of its own."""
    merged = overlaid(content, {section: None})
    merged.tables, merged.notes = list(merged.tables), list(getattr(content, "notes", ()))
    if not path.is_file():
        cause = f"the file of {section} does not exist"
        raise InputError(Problem(cause, "Check its name.", str(path)))
    return merged, _enter_tables(merged, list(_table(path, section)))


def _enter_tables(content: LinedDict, sheets: list[_Sheet]) -> list[Problem]:
    """Put every row into the content, and list the problems of those that are left out."""
    problems = []
    # In the order of COLUMNS, the tanks are known before their strapping is entered.
    sheets.sort(key=lambda sheet: list(COLUMNS).index(sheet[0]))
    # The decimal mark is decided on all tables together, as one may have too few numbers.
    marks = DecimalMarks()
    numbers = [text for *_, rows in sheets for _, row in rows for text in _numbers_in(row)]
    marks.see([pa.array(numbers, pa.string())])
    for section, place, separator, rows in sheets:
        content.tables.append(place)
        for line, row in rows:
            try:
                entry = _plain(row, marks, separator)
                # One number holds both the table and the line. `in_its_table` splits it again.
                _enter(content, section, entry, len(content.tables) * LINES_IN_A_TABLE + line)
            except CellError as error:
                problems.append(Problem(error.cause, error.fix, place, line))
    return problems


def _key(text: str) -> str:
    """Spell a heading as a key: "Range min" is range_min."""
    return "_".join(re.findall(r"[^\W_]+", text)).casefold()


def _score(row: Sequence[str]) -> int:
    return len(
        {_key(cell) for cell in row} & {name for names in COLUMNS.values() for name in names}
    )


def _rows(section: str, header: Sequence[str], rows: Any) -> list[_Row]:
    """Turn rows of cells into mappings by key, without remarks and empty cells."""
    keys = [_key(name) for name in header]
    first = next((at for at, key in enumerate(keys) if key), 0)
    if keys and COLUMNS[section][0] not in keys and keys[first] not in COLUMNS[section]:
        keys[first] = COLUMNS[section][0]  # "stream", "tag" and the like
    found = []
    for line, cells in rows:
        row: dict[str, Any] = {}
        for at, cell in enumerate(cells):
            key = "".join(keys[at : at + 1]) or f"column {at + 1}"
            is_remark = key in _REMARKS and section != "events"  # the audit trail shows those
            key = "note" if key in _REMARKS else key
            if cell not in ("", None) and not is_remark and not (key == "note" and key in row):
                row[f"{key} (again)" if key in row else key] = cell
        found += [(line, row)] * bool(row)
    return found


def _table(path: Path, section: str) -> Iterator[_Sheet]:
    """Yield a section's table from a file of any format that a campaign may have."""
    table = open_table(path, _score, usual_sheets=(section, section.title()))
    if table.sheet and path.suffix.lower() in (".xlsx", ".xlsm"):  # its formats show per cents
        yield from _sheets(path, {table.sheet: section})
        return
    rows = ((line, list(map(_as_typed, cells))) for line, cells in table.rows_below_header())
    entries = _rows(section, table.header, rows)
    if section in DATED:
        entries = _dated_entries(entries, str(path), table.title)
    yield section, str(path), table.separator, entries


def _dated_entries(rows: list[_Row], place: str, title: Sequence[str]) -> list[_Row]:
    """A log's entries with ISO times, without its comments, totals and repeated headings."""
    entries = []
    for line, row in rows:
        cell = next(iter(row.values()))
        first = str(cell)
        is_comment = first.startswith("#") and not isinstance(cell, _Unknown)
        is_heading = len(row) > 1 and all(key == _key(str(own)) for key, own in row.items())
        is_footer = len(row) == 1 and " " in first and line == rows[-1][0]
        is_total = not row.keys() & {"from", "to", "exclude", "recalibrated"} and is_summary(first)
        if not (is_heading or is_footer or is_total or is_comment):
            entries.append((line, row))
    respell_times(entries, place, title)
    return entries


def _sheets(path: Path, chosen: Mapping[str, str] | None = None) -> Iterator[_Sheet]:
    """Yield the table of each sheet that is `chosen` for a section, or else is named like one."""
    with formatted_workbook(path) as book:
        for sheet in book.worksheets:
            section = chosen.get(sheet.title, "") if chosen else _key(sheet.title)
            if section not in COLUMNS:
                continue
            odd = odd_cells(path, sheet.title)
            cells = [
                [
                    _Unknown(odd[row, at]) if (row, at) in odd else _typed(cell)
                    for at, cell in enumerate(line)
                ]
                for row, line in enumerate(sheet.iter_rows())
            ]
            if cells:
                top = find_head([list(map(str, row)) for row in cells[:SAMPLE_ROWS]], _score).header
                header, rows = list(map(str, cells[top])), enumerate(cells[top + 1 :], top + 2)
                entries = _rows(section, header, rows)
                place = f"{path}[{sheet.title}]"
                if section in DATED:
                    title = ["\t".join(map(str, row)) for row in cells[:top]]
                    entries = _dated_entries(entries, place, title)
                yield section, place, "", entries


class _Unknown(str):
    """A cell that holds an error such as #REF!, or a formula with no saved value."""


class _Exact(str):
    """A number that a cell held as one, so that its point is a decimal point."""


def _typed(cell: Any) -> Any:
    """Recover what the user typed: a spreadsheet stores 2% as 0.02, and shows it by a format."""
    value = cell.value
    if type(value) in (int, float) and is_percent(cell):
        return _Exact(f"{(Decimal(repr(value)) * 100).normalize():f}%")
    if type(value) in (int, float):
        return _Exact(f"{value}%" if "%" in cell.number_format else value)
    return _as_typed(value)


def _as_typed(value: Any) -> Any:
    """A cell as text, unless it is a date."""
    if type(value) in (int, float):
        return _Exact(str(value).removesuffix(".0")) if value == value else ""
    if isinstance(value, Unsaved):
        return _Unknown(value)
    return value if isinstance(value, date | time) else "" if value is None else str(value).strip()


def _is_typed_number(key: str, row: Mapping[str, Any]) -> bool:
    """A "value" is a sensor's constant, except beside a "key" in the table of the plant."""
    is_text = key in _TEXT_KEYS.split() or (key == "value" and "key" in row)
    return type(row[key]) is str and not is_text


def _numbers_in(row: Mapping[str, Any]) -> Iterator[str]:
    for key, cell in row.items():
        yield from _DIGITS.findall(cell) if _is_typed_number(key, row) else ()


def _plain(row: Mapping[str, Any], marks: DecimalMarks, separator: str) -> dict[str, Any]:
    """Respell a row's numbers with decimal points, and with no marks for thousands."""

    def respelt(found: re.Match[str]) -> str:
        if found[0].isdigit():
            return found[0]
        cell_marks = DecimalMarks()
        cell_marks.see([pa.array([found[0]])])
        try:
            decimal = cell_marks.shown() or marks.shown() or cell_marks.settled(separator)
        except CellError as error:
            raise CellError(0, error.cause, "Write it as 1500, or as 1.5.") from None
        return repr(float(to_numbers(pa.array([found[0]]), key, decimal).values[0]))

    entry = {}
    for key, cell in row.items():
        if isinstance(cell, date | time):
            cause = f'the spreadsheet has turned "{key}" into a date'
            raise CellError(0, cause, "Format the cell as text, and type it again.")
        if isinstance(cell, _Unknown):
            fix = "Correct the cell." if cell.startswith("#") else UNSAVED_FIX
            raise CellError(0, f'the cell under "{key}" has no value: {cell}', fix)
        entry[key] = _DIGITS.sub(respelt, cell) if _is_typed_number(key, row) else str(cell)
    return entry


def _enter(content: LinedDict, section: str, entry: dict[str, Any], line: int) -> None:
    """Put one row of a table where a YAML file would have it."""
    first, *others = COLUMNS[section]
    if first not in entry and section not in DATED:
        raise CellError(0, f'this row has nothing under "{first}"', "Fill it in, or clear the row.")
    if section in _OF_OTHERS:
        _enter_into_other(content, section, entry, line)
        return
    home: Any = content
    if section != "plant":
        if section not in content:
            content[section] = LinedList() if section in ("correlations", *DATED) else LinedDict()
            content[section].lines, content.lines[section] = {}, line
        home = content[section]
    if isinstance(home, LinedList):
        home.lines[len(home)] = line
        cells = [entry[key] for key in COLUMNS[section] if key in entry]
        home.append(entry if section in DATED else cells)
        return
    name = _key(entry.pop(first)) if section == "plant" else entry.pop(first)
    if name in home:
        raise CellError(0, f'"{name}" is repeated', "Remove or rename one.")
    if "range_min" in entry or "range_max" in entry:
        entry["range"] = [entry.pop("range_min", "-inf"), entry.pop("range_max", "inf")]
    value: Any = (
        next(iter(entry.values()), None) if len(others) == 1 and section != "fluids" else entry
    )
    if section == "plant" and name in _LISTS:
        value = [word.strip() for word in re.split("[;,]", str(value or "")) if word.strip()]
    home[name], home.lines[name] = value, line


def _enter_into_other(content: LinedDict, section: str, entry: dict[str, Any], line: int) -> None:
    """Add a row to the entry that it names: of a tank, a stream, a fluid or a node's reactions."""
    first, *others = COLUMNS[section]
    name = entry.pop(first)
    home = _OF_OTHERS[section]
    if home not in content:
        content[home] = LinedDict()
        content[home].lines = {}
        content.lines[home] = line
    if name not in content[home] and section in ("strapping", "orifices"):
        raise CellError(0, f'"{name}" is not a {first}', f'List it under "{home}".')
    content[home].lines.setdefault(name, line)
    cells = [entry.get(key) for key in others]
    if section == home:
        content[home].setdefault(name, []).extend(cells)
        return
    owner = content[home].setdefault(name, {})
    if section == "strapping":
        owner.setdefault("strapping", []).append(cells)
    elif section == "orifices" and "orifice" not in owner:
        owner["orifice"] = entry
    elif section == "composition" and cells[0] not in owner.setdefault("composition", {}):
        owner["composition"][cells[0]] = cells[1]
    else:
        raise CellError(0, f'this row repeats what is said of "{name}"', "Remove one.")


def as_tables(content: Mapping[str, Any]) -> dict[str, list[list[str]]]:
    """Lay out a simple plant file's content as the rows of every table, header first."""
    tables = {section: [columns] for section, columns in COLUMNS.items()}
    tables["plant"] += [[key, value] for key, value in content.items() if isinstance(value, str)]
    for section in content.keys() & COLUMNS.keys():
        for name, entry in content[section].items():
            row = dict(entry) if isinstance(entry, Mapping) else {COLUMNS[section][1]: entry}
            row |= dict(zip(("range_min", "range_max"), row.pop("range", ()), strict=False))
            tables[section].append([name, *(row.get(key, "") for key in COLUMNS[section][1:])])
    return tables


def csv_bytes(rows: Sequence[Sequence[str]]) -> bytes:
    csv.writer(text := io.StringIO(), lineterminator="\n").writerows(rows)
    return text.getvalue().encode()


def workbook_bytes(tables: Mapping[str, Sequence[Sequence[str]]]) -> bytes:
    """Write tables as a workbook of text cells, so that a name like 1-2 does not become a date."""
    with xlsxwriter.Workbook(file := io.BytesIO(), {"in_memory": True}) as book:
        book.set_properties({"created": datetime(2026, 1, 1)})  # the same bytes every time
        plain, bold = book.add_format({"num_format": "@"}), book.add_format({"bold": True})
        for section, rows in tables.items():
            sheet = book.add_worksheet(section)
            sheet.set_column(0, len(rows[0]) - 1, 30 if len(rows[0]) == 2 else 13, plain)
            sheet.freeze_panes(1, 1)
            sheet.ignore_errors({"number_stored_as_text": "A1:Z1048576"})
            for at, row in enumerate(rows):
                for column, text in enumerate(row):
                    sheet.write_string(at, column, text, plain if at else bold)
    return file.getvalue()
