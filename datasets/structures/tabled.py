"""Records in a table, whose time column gives the sampling rate."""

import re
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
from numpy.typing import NDArray

from meterwise.datasets.structures.found import RawRecords, refusal
from meterwise.datasets.tables.cells import CellError
from meterwise.datasets.tables.columns import ColumnGroup, read_columns
from meterwise.datasets.tables.dates import to_times
from meterwise.datasets.tables.days import UnclearOrderError
from meterwise.datasets.tables.head import is_number
from meterwise.datasets.tables.opening import open_table
from meterwise.datasets.tables.screening import Screen
from meterwise.datasets.tables.series import TimedReadings

_CLOCK = re.compile(
    r"(?:(?:elapsed|rel\w*)\W*)?(?:t|time|timestamp|date ?time|seconds|zeit|temps|tiempo|x_value)"
    r"(?:[\W_]+(?P<unit>[^\W_]+))?[\W_]*"
)
_COUNTER = re.compile(r"(?i)(sample|index|row|no|nr|#)\W*(no|number|#)?\W*")
_SERIALS = (32_874, 73_051)
"""The years 1990 to 2099, as a spreadsheet's count of days."""

_LEAST_STEP = 1e-4
"""As days this is under 9 s. As seconds it would mean over 10 kHz, so days are more likely."""

_SECONDS = {
    "s": 1.0,
    "sec": 1.0,
    "seconds": 1.0,
    "ms": 1e-3,
    "us": 1e-6,
    "\u03bcs": 1e-6,
    "ns": 1e-9,
    "min": 60.0,
}


def table_records(path: Path, decimal: str | None) -> RawRecords:
    """Read records from a table, and work out their sampling rate if it has a time column."""
    table = open_table(path, lambda row: any(map(_clock_name, row)))
    clocks = [_clock_name(name) for name in table.header]
    timed, clock = next(((at, match) for at, match in enumerate(clocks) if match), (None, None))
    if timed is None:  # a column of dates is the clock, whatever its heading
        timed = next((at for at in reversed(range(len(clocks))) if table.holds_dates(at)), None)
    times: tuple[int, ...] = () if timed is None else (timed,)
    if timed is not None and not table.holds_dates(timed):  # the date may stand apart
        times = (*[at for at in range(len(table.header)) if table.holds_dates(at)][:1], timed)
    named = (at for at, name in enumerate(table.header) if name and not _COUNTER.fullmatch(name))
    columns = tuple(at for at in named if at not in times)
    if all(map(is_number, filter(None, table.header))) and not all(map(str.isdigit, table.header)):
        raise refusal(path, "the table has no header", "Name the channels in a first row.")
    owners, limit = tuple(range(len(columns))), np.full(len(columns), np.inf)
    group = ColumnGroup(times, columns, owners, (None,) * len(columns), evenly_spaced=True)
    read = read_columns(table, [group], Screen(-limit, limit), decimal)[0] if columns else []
    if not read or len(read[0].values) < 2:
        raise refusal(path, "the table has no samples", "Check the export.")
    signal = da.asarray(read[0].values).map_blocks(_with_gaps, meta=np.empty((0, 0)))
    found = RawRecords(signal, [table.header[at] for at in columns], None, table.notes)
    if timed is None:
        # A time column with an unknown heading would otherwise be analysed as a channel.
        start = signal[:50].compute()
        for at in np.flatnonzero((np.diff(start, axis=0) > 0).all(axis=0) & (len(start) > 5)):
            if np.allclose(np.diff(start[:, at]), start[1, at] - start[0, at], rtol=1e-4, atol=0):
                cause = f'"{found.channels[int(at)]}" counts steadily, so it is no channel'
                raise refusal(path, cause, 'Head it "time (s)" or "time (ms)", or remove it.')
        return found
    time = _sample_times(read[0])
    unit = (clock and clock["unit"]) or "".join(table.units[timed : timed + 1]).casefold() or None
    steps = np.diff(time.values)
    steps = (
        steps / np.timedelta64(1, "s")
        if steps.dtype.kind == "m"
        else steps * _tick(path, unit, time)
    )
    usual = steps.mean()
    # A lost sample doubles a step. Anything well short of that is jitter or rounding.
    if (uneven := np.flatnonzero(~((steps > 0) & (steps < 1.75 * usual)))).size:
        cause = f"the time moves by {steps[uneven[0]]:.4g} s here, against {usual:.4g} on average"
        raise read[0].located(
            CellError(int(uneven[0]) + 1, cause, "Cut the file at the gap, or resample it evenly.")
        )
    jitter = steps.std() / usual
    notes = [
        f"The time steps vary by {100 * jitter:.2g} %. Samples are taken as evenly spaced."
    ] * bool(jitter > 0.01)
    date = time.values[0] if time.values.dtype.kind == "M" else None
    return found._replace(rate=1 / usual, notes=[*found.notes, *notes], date=date)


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


def _tick(path: Path, unit: str | None, time: Any) -> float:
    """Return the seconds in one unit of a numeric time column."""
    if unit in _SECONDS:
        return _SECONDS[unit]
    if not unit and _SERIALS[0] < time[0] < _SERIALS[1] and abs(time[1] - time[0]) < _LEAST_STEP:
        return 86_400.0  # a spreadsheet's days
    if unit or abs(time[0]) > 1e11:  # too late for an epoch in seconds
        raise refusal(
            path, "the unit of the time is not known", 'Head it "time (s)" or "time (ms)".'
        )
    return 1.0
