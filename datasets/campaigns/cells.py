"""Reading cells of text as readings or as times."""

import re
from typing import Any
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from meterwise.datasets.campaigns.date_formats import fitting_formats, possible_formats
from meterwise.schemas.errors import InputError, Problem
from meterwise.schemas.files import NUMBER

LOOKS_LIKE_A_DATE = re.compile(r"\s*(\d{1,4}[-/. ](\d\d?|[^\W\d]{3,})[-/. ]\d{1,4}|.*\d:\d\d)")

_ZONED = r"\d[T ]\d.*(Z|[+-]\d\d(:?\d\d)?)$"


class CellError(ValueError):
    """A cell that cannot be read. The table that holds it knows its place in the file."""

    def __init__(self, row: int, cause: str, fix: str) -> None:
        super().__init__(row, cause, fix)
        self.row, self.cause, self.fix = row, cause, fix


def _matching(cells: Any, pattern: str) -> NDArray[np.bool_]:
    found = pc.match_substring_regex(cells, pattern).fill_null(False)
    return np.asarray(found.to_numpy(zero_copy_only=False))


def is_text(cells: Any) -> bool:
    return bool(pa.types.is_string(cells.type) or pa.types.is_large_string(cells.type))


def to_readings(cells: Any, column: str, decimal: str = ".") -> NDArray[np.float64]:
    """Numbers from an Arrow array. A status such as "Bad" is a gap; a garbled number is refused."""
    if is_text(cells):
        given = cells = pc.utf8_trim_whitespace(cells)
        if decimal == ",":
            cells = pc.replace_substring(pc.replace_substring(cells, ".", "'"), ",", ".")
        valid = _matching(cells, f"^[-+]?{NUMBER}$")
        garbled = _matching(cells, r"^[^\pL\p{Nd}]*\p{Nd}") & ~valid
        if garbled.any():
            row = int(garbled.argmax())
            fix = f'Write plain numbers, with "{decimal}" as the decimal mark and no other mark.'
            if decimal == "." and "," in given[row].as_py():
                fix += ' For decimal commas, give --decimal "," ("decimal" in a job file).'
            raise CellError(row, f'"{given[row].as_py()}" under "{column}" is not a number', fix)
        cells = pc.if_else(pa.array(valid), cells, None)
    return np.asarray(cells.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False))


def to_times(cells: Any, date_format: str | None) -> "pd.Index[Any]":
    """Dates, in UTC if they state a zone, or plain numbers, from an Arrow array."""
    if is_text(cells):
        cells = pc.utf8_trim_whitespace(cells)
        cells = pc.if_else(pc.equal(cells, ""), None, cells)
    if (empty := pc.index(pc.is_null(cells, nan_is_null=True), True).as_py()) >= 0:
        raise CellError(empty, "the time is empty", "Fill it in, or remove the row.")
    if pa.types.is_date(cells.type):
        cells = cells.cast(pa.timestamp("s"))
    if is_text(cells) and date_format is None and _matching(cells[:1], f"^-?{NUMBER}$").all():
        if (wrong := ~_matching(cells, f"^-?{NUMBER}$")).any():
            cause = (
                f'the time "{cells[int(wrong.argmax())].as_py()}" is not a number like the first'
            )
            raise CellError(int(wrong.argmax()), cause, "Write all times alike.")
        cells = cells.cast(pa.int64() if _matching(cells, r"^-?\d{1,18}$").all() else pa.float64())
    if not is_text(cells):
        given: pd.Index[Any] = pd.Index(cells.to_pandas())
        return given

    if date_format is None and len(cells) and (formats := possible_formats(cells[0].as_py())):
        date_format, *others = fitting_formats(cells.to_pandas(), formats)
        if others:
            cause = f'dates such as "{cells[0].as_py()}" can be read in more than one order'
            choices = " or ".join(f'"{one}"' for one in (date_format, *others))
            raise CellError(
                0, cause, f'Give --date-format {choices} ("date_format" in a job file).'
            )
    zoned = _matching(cells, _ZONED) if date_format is None else np.array(["%z" in date_format])
    try:
        times = pd.to_datetime(
            cells.to_pandas(), format=date_format or "ISO8601", errors="coerce", utc=True
        )
    except (ValueError, re.error) as error:
        fix = "Write it with codes such as '%d/%m/%Y %H:%M'."
        raise InputError(Problem(f"the date format cannot be used: {error}", fix)) from None
    # pandas takes "now" and "today" for dates.
    unread = ~_matching(cells, r"\d") | ~times.dt.year.between(1678, 2261).to_numpy()
    if unread.any():
        row = int(unread.argmax())
        expected = f"the format {date_format}" if date_format else "ISO 8601 (2026-01-31 14:05)"
        fix = (
            'Correct it, or give --date-format "%d/%m/%Y %H:%M" or the like '
            '("date_format" in a job file).'
        )
        raise CellError(row, f'the time "{cells[row].as_py()}" is not a date in {expected}', fix)
    if zoned.any() and not zoned.all():
        row = int((zoned != zoned[0]).argmax())
        raise CellError(
            row, "some times state their zone and some do not", "Write all times alike."
        )
    index = pd.DatetimeIndex(times)
    return index if zoned.all() else index.tz_localize(None)


def to_coordinate(times: "pd.Index[Any]", timezone: str | None) -> tuple[NDArray[Any], str | None]:
    """The time coordinate, in UTC where the zone is known, and the zone to show it in."""
    if not isinstance(times, pd.DatetimeIndex):
        return times.to_numpy(), None
    if timezone is not None:
        try:
            zone = ZoneInfo(timezone)
        except (ZoneInfoNotFoundError, ValueError, OSError):
            fix = "Use a name such as Europe/Paris or UTC."
            raise InputError(Problem(f'"{timezone}" is not a time zone', fix)) from None
        times = times if times.tz else _localised(times, zone)
    if times.tz:
        timezone = timezone or getattr(times.tz, "key", "UTC")
        times = times.tz_convert(None)
    return times.as_unit("ns").to_numpy(), timezone


def _localised(times: pd.DatetimeIndex, zone: ZoneInfo) -> pd.DatetimeIndex:
    try:
        return times.tz_localize(zone, ambiguous="infer")
    except ValueError:
        row = int(times.tz_localize(zone, ambiguous="NaT", nonexistent="NaT").isna().argmax())
        cause = f"{times[row]} is skipped or repeated when the clocks change in {zone.key}"
        raise CellError(row, cause, "Export the times in UTC, or with their offset.") from None
