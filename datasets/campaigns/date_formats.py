"""Which way round a column's dates are written, decided on the whole column."""

import re

import pandas as pd

_NUMERIC_DATE = re.compile(
    r"(?P<first>\d{1,4})(?P<mark>[-/.])\d\d?(?P=mark)(?P<last>\d{1,4})"
    r"(?:(?P<gap>[ T])\d\d?:\d\d(?P<seconds>:\d\d(?P<fraction>\.\d+)?)?(?P<half> ?[AaPp][Mm])?)?"
)


def possible_formats(first_cell: str) -> list[str]:
    """The strftime formats that a date of three numbers could have. None for any other text."""
    parts = _NUMERIC_DATE.fullmatch(first_cell)
    if not parts or len(parts["first"]) > 2:
        return []
    year = "%Y" if len(parts["last"]) > 2 else "%y"
    orders = [("%d", "%m", year), ("%m", "%d", year)]
    if len(parts["first"]) == 2 and year == "%y":
        orders.append(("%y", "%m", "%d"))
    clock = ""
    if parts["gap"]:
        clock = parts["gap"] + ("%I:%M" if parts["half"] else "%H:%M")
        clock += (":%S" if parts["seconds"] else "") + (".%f" if parts["fraction"] else "")
        clock += parts["half"][:-2] + "%p" if parts["half"] else ""
    return [parts["mark"].join(order) + clock for order in orders]


def fitting_formats(cells: "pd.Series[str]", formats: list[str]) -> list[str]:
    """Those under which the most cells are dates. Formats that give the same dates count once."""
    readings = {one: pd.to_datetime(cells, format=one, errors="coerce") for one in formats}
    most = max(times.count() for times in readings.values())
    fitting: list[str] = []
    for one, times in readings.items():
        if times.count() == most and not any(times.equals(readings[other]) for other in fitting):
            fitting.append(one)
    return fitting
