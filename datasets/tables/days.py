"""Days and months as text, with the day, the month and the year in any order."""

import re
import unicodedata
from datetime import date
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from meterwise.datasets.tables.cells import CellError, give

ORDERS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}
WORD = "[A-Za-z\u00c0-\u00ff]"
_MONTH_STARTS = (
    "jan ene gen|feb fev|mar mrz maer mrt maa|apr avr abr|may mai mag mei|jun juin giu|"
    "jul juil lug|aug aou ago|sep set|oct okt ott out|nov|dec dez dic"
)
_MONTHS = {
    start: month
    for month, starts in enumerate(_MONTH_STARTS.split("|"), 1)
    for start in starts.split()
}
_MONTH_LABELS = (
    rf"(?P<year>\d{{4}})(?:[-/ ]|-?M)(?P<month>\d\d?|{WORD}{{3,10}})",
    rf"(?P<month>\d\d?(?=[-/])|{WORD}{{3,10}}\.?)[-/ ]+(?P<year>\d{{4}})",
    rf"(?P<month>{WORD}{{3,10}}\.?)[-/ ']+(?P<year>\d\d)",
)


class UnclearOrderError(CellError):
    """Day and month could be either way round."""


def is_month(text: str) -> bool:
    """Whether a text names a month, as 2026-02 and Feb 2026 do."""
    return month_of(text.strip()) is not None


def month_of(text: str) -> date | None:
    for form in _MONTH_LABELS:
        parts = re.fullmatch(form, " ".join(text.split()))
        if parts:
            return day_of(f"1 {parts['month']} {parts['year']}", "dmy")
    return None


def fields_of(text: str) -> list[str]:
    return re.findall(r"\d+|[^\W\d]+", text)


def _month(word: str) -> int:
    plain = unicodedata.normalize("NFD", word).encode("ascii", "ignore").decode().lower()
    return _MONTHS.get(plain[:4]) or _MONTHS.get(plain[:3], 0)


def day_of(text: str, order: str) -> date | None:
    """Parse a day, or return None. A four-digit year or a month's name overrides the `order`."""
    fields = fields_of(text)
    if len(fields[0]) == 4 and fields[0].isdigit():
        order = "ymd"
    elif not (fields[0].isdigit() and fields[1].isdigit()):
        order = "mdy" if fields[1].isdigit() else "ymd" if order == "ymd" else "dmy"
    day, month, year = (fields[order.index(part)] for part in "dmy")
    try:
        number = {2: int(year) + (2000 if int(year) < 70 else 1900), 4: int(year)}[len(year)]
        found = date(number, int(month) if month.isdigit() else _month(month), int(day))
    except (KeyError, ValueError):
        return None
    return found if 1678 <= number <= 2261 and len(day) <= 2 else None


def order_of(
    names: list[str], which: NDArray[np.int64], given: str | None, cells: Any
) -> tuple[str, str | None]:
    """Choose the order of day, month and year under which most cells are dates.

    The second result is the same order if the cells alone decided it, and otherwise None.
    """
    first = fields_of(names[0])
    if len(first[0]) == 4 and first[0].isdigit():
        return "ymd", None
    if given:
        return given, None
    if not (first[0].isdigit() and first[1].isdigit()):
        return "dmy" if first[0].isdigit() else "mdy", None
    days = {order: [day_of(name, order) for name in names] for order in ORDERS}
    counts = np.bincount(which)
    valid = {order: counts[[bool(day) for day in dates]].sum() for order, dates in days.items()}
    fitting = {order: days[order] for order in ORDERS if valid[order] == max(valid.values())}
    # With years of two digits, a wrong order can make each new day a new year.
    steady = {
        order: dates
        for order, dates in fitting.items()
        if any(a and b and a.year == b.year for a, b in pairwise(dates))
    }
    chosen, *others = steady or fitting
    if rivals := [order for order in others if days[order] != days[chosen]]:
        cause = f'dates such as "{cells[0].as_py()}" can be read in more than one order'
        raise UnclearOrderError(0, cause, give("date_format", chosen, *rivals))
    return chosen, None if others else chosen
