"""Cells of text as numbers, whatever marks they are written with."""

from collections import Counter
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

UNUSABLE = np.inf
"""Stands for a reading that was taken and cannot be used. NaN is one that was not taken."""

_SPACES = " \u00a0\u2009\u202f"
_GROUPING = _SPACES + "'\u2019"
_OTHER_MARK = {".": ",", ",": "."}
_PLAIN = str.maketrans({0x2212: "-", 0x2013: "-"} | {c + 0xFEE0: c for c in range(0x21, 0x7F)})
"""Turns typographic minus signs and full-width characters into ASCII."""

_STARTS_LIKE_A_NUMBER = r"^[-+($€£.,' ]*\p{Nd}[^#]*$"


class CellError(ValueError):
    """A cell that cannot be read. The table that holds it knows its place in the file."""

    def __init__(self, row: int, cause: str, fix: str) -> None:
        super().__init__(row, cause, fix)
        self.row, self.cause, self.fix = row, cause, fix


class Numbers(NamedTuple):
    """A column's values. If a cell is a status such as "Bad", its value is UNUSABLE.

    `texts` then holds the cells as they were written.
    """

    values: NDArray[np.float64]
    texts: Any = None


def give(option: str, *choices: str) -> str:
    """Word the advice to give an option, as a flag and as a key."""
    values = " or ".join(f'"{choice}"' for choice in choices)
    flag = f"--{option.replace('_', '-')} {values}".rstrip()
    return f'Give {flag} ("{option}" in a job file).'


def number_pattern(decimal: str) -> str:
    """Make the pattern of a number with this decimal mark, and any marks for thousands."""
    groups = "|".join(rf"(?:[{marks}]\d{{3}})+" for marks in (_OTHER_MARK[decimal], _GROUPING))
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:{groups}))"
    return rf"^[-+]?(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][-+]?\d{{1,3}})?$"


def matching(cells: Any, pattern: str) -> NDArray[np.bool_]:
    found = pc.match_substring_regex(cells, pattern).fill_null(False)
    return np.asarray(found.to_numpy(zero_copy_only=False))


def is_text(cells: Any) -> bool:
    return bool(pa.types.is_string(cells.type) or pa.types.is_large_string(cells.type))


def trimmed(cells: Any) -> Any:
    """Any cells as text, without the spaces and quotes around them, and null where empty."""
    cells = pa.array(cells, from_pandas=True) if isinstance(cells, np.ndarray) else cells
    if pa.types.is_duration(cells.type):  # some drivers give a time of day so
        cells = _as_hours(cells)
    cells = pc.utf8_trim(cells.cast(pa.string()), _SPACES + '\t"')
    return pc.if_else(pc.equal(cells, ""), None, cells)


def _as_hours(cells: Any) -> Any:
    """Spell durations as 14:00:00. The hours go on past 23, so that 24:00:00 ends the day."""
    nanoseconds = cells.cast(pa.duration("ns")).cast(pa.int64())
    hours = pc.divide(nanoseconds, 3_600 * 10**9)
    rest = pc.subtract(nanoseconds, pc.multiply(hours, 3_600 * 10**9)).cast(pa.time64("ns"))
    minutes = pc.utf8_slice_codeunits(rest.cast(pa.string()), 3)
    return pc.binary_join_element_wise(hours.cast(pa.string()), minutes, ":")


def distinct(cells: Any) -> tuple[list[str], NDArray[np.int64]]:
    """Return the different texts among some cells, and each cell's position among them."""
    coded = pc.dictionary_encode(cells.fill_null(""))
    coded = coded.combine_chunks() if isinstance(coded, pa.ChunkedArray) else coded
    return coded.dictionary.to_pylist(), coded.indices.to_numpy().astype(np.int64)


def to_numbers(cells: Any, column: str, decimal: str) -> Numbers:
    """Convert cells to numbers. Text is a status, or an error if it starts like a number."""
    if isinstance(cells, np.ndarray):
        return Numbers(cells)
    if not is_text(cells):
        kinds = (pa.types.is_floating, pa.types.is_integer, pa.types.is_decimal, pa.types.is_null)
        if not any(test(cells.type) for test in kinds):
            raise CellError(0, f'"{column}" holds {cells.type}, not numbers', "Check the column.")
        return Numbers(_floats(cells))
    given = trimmed(cells)
    # Arrow's own conversion is fast and suits most columns. Patterns are only for the rest.
    try:
        return Numbers(_floats(given if decimal == "." else _swapped(given)))
    except pa.ArrowInvalid:
        cells = _signed(given)
    valid = matching(cells, number_pattern(decimal))
    # "12 kg" or "1.2.3" is a mistake, and would pass unnoticed if it became a gap.
    if (garbled := ~valid & matching(cells, _STARTS_LIKE_A_NUMBER)).any():
        row, other = int(garbled.argmax()), _OTHER_MARK[decimal]
        fix = "Write the number alone, or leave the cell empty."
        if matching(cells[row : row + 1], number_pattern(other))[0]:
            fix = f'The decimal mark was taken to be "{decimal}". Write all numbers alike.'
        raise CellError(row, f'"{given[row].as_py()}" under "{column}" is not a number', fix)
    bare = pc.if_else(pa.array(valid), cells, None)
    bare = pc.replace_substring_regex(bare, f"[{_OTHER_MARK[decimal]}{_GROUPING}]", "")
    status = ~valid & matching(cells, "(?s).")
    return Numbers(np.where(status, UNUSABLE, _floats(pc.replace_substring(bare, ",", "."))), given)


def _floats(cells: Any) -> NDArray[np.float64]:
    return np.asarray(cells.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False))


def _swapped(cells: Any) -> Any:
    """Turn decimal commas into points, and points into a sign that Arrow refuses."""
    return pc.replace_substring(pc.replace_substring(cells, ".", "'"), ",", ".")


def _signed(cells: Any) -> Any:
    """Respell cells with ASCII digits, and with a leading minus for "12-" and "(12)"."""
    if matching(cells, "[\u2212\u2013\uff01-\uff5e]").any():
        cells = pa.array(
            [text and text.translate(_PLAIN) for text in cells.to_pylist()], pa.string()
        )
    digits = rf"([\d.,][\d.,{_GROUPING}]*)"
    return pc.replace_substring_regex(cells, rf"^(?:\({digits}\)|{digits}-)$", r"-\1\2")


class DecimalMarks:
    """Collects the evidence on which decimal mark a file uses.

    "1,5" is a vote for the comma. "1,060" fits both marks, and is kept as an `unclear` example.
    """

    def __init__(self) -> None:
        self.votes = Counter[str]()
        self.unclear: dict[str, str] = {}
        self.has_whole_numbers = False

    def see(self, columns: Iterable[Any]) -> None:
        for column in filter(is_text, (given for given in columns if hasattr(given, "type"))):
            cells = _signed(trimmed(column))
            fits = {mark: matching(cells, number_pattern(mark)) for mark in ".,"}
            self.has_whole_numbers |= bool(matching(cells, r"^-?[1-9]\d{0,2}$").any())
            for mark, other in _OTHER_MARK.items():
                self.votes[mark] += int((fits[mark] & ~fits[other]).sum())
                if (both := fits[mark] & fits[other] & matching(cells, f"[{mark}]")).any():
                    self.unclear.setdefault(mark, cells[int(both.argmax())].as_py())

    def shown(self) -> str | None:
        return self.votes.most_common(1)[0][0] if self.votes.total() else None

    def settled(self, separator: str) -> str:
        """Decide on the decimal mark, or raise a CellError that asks for it.

        With no votes, points are decimal, unless the file looks like one of whole, grouped numbers.
        """
        if mark := self.shown():
            return mark
        # Semicolons suggest a locale in which 1.060 means 1060, and so does 980 beside 1.060.
        suspect = separator == ";" or (separator != "," and self.has_whole_numbers)
        if example := self.unclear.get(",") or (suspect and self.unclear.get(".")):
            cause = f'the mark in numbers such as "{example}" could be decimal or for thousands'
            raise CellError(0, cause, give("decimal", ".", ","))
        return "."
