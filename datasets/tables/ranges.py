"""Times that are written as ranges, such as "13.03.2026 00:00 - 01:00"."""

import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from meterwise.datasets.tables.cells import CellError, distinct, matching

JOINT = " to "
"""What joins the cells of a column of starts to those of a column of ends."""

_HOUR = r"\d\d?:\d\d"
_BY_SPACES = "^(.*?\\d.*?)(?: (?:-|to|bis|à) | ?\u2013 ?)(.*\\d.*)$"
_BY_SLASH = r"^(\d{4}-[^/]*)/(\d{4}-[^/]*)$"
_BY_HYPHEN = rf"^([^:]*\d:\d\d)-({_HOUR})$"
_WITH_SECONDS = rf"^([^:]*\d:\d\d:\d\d)-({_HOUR}:\d\d)$"
_FORMS = (_BY_SPACES, _BY_SLASH, _WITH_SECONDS, _BY_HYPHEN)
_DAY, _MINUTE, _SECOND = (np.timedelta64(1, unit) for unit in ("D", "m", "s"))


class RangeEnds(NamedTuple):
    """The two ends of each range, as text. If the file `omits_day`, `stop` has that of `start`."""

    start: Any
    stop: Any
    omits_day: bool


def range_start(text: str) -> str:
    """Return the start of a range, or any other text as it is."""
    return next((found[1] for form in _FORMS if (found := re.match(form, text))), text)


def ends_of(cells: Any) -> RangeEnds | None:
    """Split cells that are ranges, or return None if the first is not one."""
    form = next((form for form in _FORMS if matching(cells[:1], form).all()), None)
    if form is None or (form == _BY_HYPHEN and _are_offsets(cells)):
        return None
    if not (fits := matching(cells, form)).all():
        row = int(fits.argmin())
        cause = f'the time "{cells[row].as_py()}" is not a range, as the first is'
        raise CellError(row, cause, "Write all times alike.")
    cells = cells if isinstance(cells, pa.ChunkedArray) else pa.chunked_array([cells])
    start, stop = (pc.replace_substring_regex(cells, form, end) for end in (r"\1", r"\2"))
    if omits_day := bool(matching(stop[:1], f"^{_HOUR}").all()):
        if not matching(start[:1], _HOUR).all():
            return None
        day = pc.replace_substring_regex(start, f"[ T]+{_HOUR}.*", "")
        stop = pc.binary_join_element_wise(day, stop, " ")
    return RangeEnds(start, stop, omits_day)


def _are_offsets(cells: Any) -> bool:
    """Tell whether cells like 2026-03-13 04:00-05:00 end in an offset, which hardly changes."""
    if not matching(cells, r"^\d{4}-[^:]*:\d\d-(0\d|1[0-2]):(00|30)$").all():
        return False
    starts, ends = (pc.utf8_slice_codeunits(cells, *part) for part in ((-11, -6), (-5,)))
    hours = [int(end[:2]) for end in distinct(ends)[0]]
    in_a_chain = len(cells) > 1 and pc.all(pc.equal(ends[:-1], starts[1:])).as_py()
    return max(hours) - min(hours) <= 1 and not (in_a_chain and len(hours) > 1)


def _are_days(ends: RangeEnds, stop: pd.DatetimeIndex) -> bool:
    return not matching(ends.stop, r":|\d{10}").any() and bool(stop.is_normalized)


def lengths(
    ends: RangeEnds, start: pd.DatetimeIndex, stop: pd.DatetimeIndex
) -> NDArray[np.timedelta64]:
    """Return the time from each start to its stop, as the clock shows it."""
    length = (stop.tz_localize(None) - start.tz_localize(None)).to_numpy()
    if ends.omits_day:  # as in 22:00 - 06:00
        length = np.where(length > np.timedelta64(0, "s"), length, length + _DAY)
    elif _are_days(ends, stop) and not stop[stop > start].isin(start).any():
        length = length + _DAY  # as in 1 March - 31 March, which includes its last day
    # 00:00 - 00:59 and 00:00:00 - 00:59:59 both mean an hour.
    for last, whole in ((_SECOND, _MINUTE), (_MINUTE, 15 * _MINUTE)):
        length = np.where((length + last) % whole == np.timedelta64(0, "s"), length + last, length)
    return length
