"""Records in a table, whose time column gives the sampling rate."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
from numpy.typing import NDArray

from meterwise.datasets.structures.found import (
    RawRecords,
    rate_of_times,
    refusal,
    seconds_in,
    uneven_steps,
)
from meterwise.datasets.tables.cells import CellError
from meterwise.datasets.tables.columns import ColumnGroup, read_columns
from meterwise.datasets.tables.dates import to_times
from meterwise.datasets.tables.days import UnclearOrderError
from meterwise.datasets.tables.head import is_number
from meterwise.datasets.tables.opening import open_table
from meterwise.datasets.tables.screening import Screen
from meterwise.datasets.tables.series import TimedReadings
from meterwise.datasets.units import is_unit

_CLOCK = re.compile(
    r"(?:(?:elapsed|rel\w*)\W*)?(?:t|time|timestamp|date ?time|seconds|zeit|temps|tiempo|x_value)"
    r"(?:[\W_]+(?P<unit>[^\W_]+))?[\W_]*"
)
_COUNTER = re.compile(r"(?i)(sample|index|row|no|nr|#|comment)\W*(no|number|#)?\W*")


def table_records(path: Path, decimal: str | None) -> RawRecords:
    """Read records from a table, and work out their sampling rate if it has a time column."""
    table = open_table(path, _heads_a_clock)
    clocks = [_clock_name(name) for name in table.header]
    timed, clock = next(((at, match) for at, match in enumerate(clocks) if match), (None, None))
    if timed is None:  # a column of dates is the clock, whatever its heading
        timed = next((at for at in reversed(range(len(clocks))) if table.holds_dates(at)), None)
    times: tuple[int, ...] = () if timed is None else (timed,)
    if timed is not None and not table.holds_dates(timed):  # the date may stand apart
        times = (*[at for at in range(len(table.header)) if table.holds_dates(at)][:1], timed)
    named = (at for at, name in enumerate(table.header) if name and not _COUNTER.fullmatch(name))
    columns = tuple(at for at in named if at not in times)
    cells = list(filter(None, table.header))
    is_bare = all(map(is_number, cells)) and not all(map(str.isdigit, cells))
    owners, limit = tuple(range(len(columns))), np.full(len(columns), np.inf)
    group = ColumnGroup(times, columns, owners, (None,) * len(columns), evenly_spaced=True)
    read = read_columns(table, [group], Screen(-limit, limit), decimal)[0] if columns else []
    if not read or len(read[0].values) < 2:
        raise refusal(path, "the table has no samples", "Check the export.")
    signal = da.asarray(read[0].values).map_blocks(_with_gaps, meta=np.empty((0, 0)))
    found = RawRecords(signal, [table.header[at] for at in columns], None, table.notes)
    if is_bare:
        first = [float(table.header[at].replace(",", ".")) for at in columns]
        numbers = [str(number + 1) for number in range(len(columns))]
        return found._replace(signal=da.concatenate([np.array([first]), signal]), channels=numbers)
    if timed is None:
        return found
    time = _sample_times(read[0])
    unit = (clock and clock["unit"]) or "".join(table.units[timed : timed + 1]).casefold() or None
    seconds = time.values - time.values[0]
    if seconds.dtype.kind == "m":
        seconds = seconds / np.timedelta64(1, "s")
    else:
        seconds = seconds * seconds_in(path, unit, time)
    steps = np.diff(seconds)
    usual = steps.mean()
    if (uneven := uneven_steps(seconds)).size:
        cause = f"the time moves by {steps[uneven[0]]:.4g} s here, against {usual:.4g} on average"
        raise read[0].located(
            CellError(int(uneven[0]) + 1, cause, "Cut the file at the gap, or resample it evenly.")
        )
    jitter = steps.std() / usual
    notes = [
        f"The time steps vary by {100 * jitter:.2g} %. Samples are taken as evenly spaced."
    ] * bool(jitter > 0.01 and steps.all())
    date = time.values[0] if time.values.dtype.kind == "M" else None
    return found._replace(
        rate=rate_of_times(path, seconds), notes=[*found.notes, *notes], date=date
    )


def _heads_a_clock(row: Sequence[str]) -> bool:
    """A line of a title, such as "Time 10:00:00", does not."""
    has_a_time = any(re.fullmatch(r"\s*\d+:\d\d[\d:.,]*\s*", cell) for cell in row)
    is_a_label = "X_Dimension" in row  # LabVIEW says so what its first column is
    units = (match["unit"] or "s" for match in map(_clock_name, row) if match)
    return any(map(is_unit, units)) and not (has_a_time or is_a_label)


def _clock_name(name: str) -> re.Match[str] | None:
    return _CLOCK.fullmatch(name.strip().casefold())


def _with_gaps(block: NDArray[np.float64]) -> NDArray[np.float64]:
    return np.where(np.isinf(block), np.nan, block)


def _sample_times(series: TimedReadings) -> Any:
    """Parse the time column. If day and month are unclear, the shorter record is the right one."""
    stamps, decimal = series.stamps(), series.table.decimal
    try:
        try:
            return to_times(stamps, "number", decimal).index
        except UnclearOrderError:
            either = (to_times(stamps, order, decimal).index for order in ("dmy", "mdy"))
            return min(either, key=lambda time: abs(time[-1] - time[0]))
    except CellError as error:
        raise series.located(
            CellError(error.row, error.cause, "Write seconds, or dates.")
        ) from None
