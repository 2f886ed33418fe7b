"""Opening vibration records: a table, npz, zarr or UFF 58. All but UFF are read block by block."""

import re
import tempfile
import weakref
import zipfile
from collections.abc import Sequence
from functools import partial
from os import PathLike
from pathlib import Path
from shutil import copyfileobj
from typing import Any, Literal, NamedTuple

import dask.array as da
import numpy as np
import xarray as xr
from numpy.typing import NDArray

from meterwise.datasets.tables.array_table import open_arrays
from meterwise.datasets.tables.cells import CellError
from meterwise.datasets.tables.columns import Group, Series, read_columns
from meterwise.datasets.tables.dates import UnclearOrderError, to_times
from meterwise.datasets.tables.head import is_number
from meterwise.datasets.tables.lazy import lazy_rows
from meterwise.datasets.tables.opening import open_table
from meterwise.datasets.tables.screening import Screen
from meterwise.datasets.text import reading
from meterwise.schemas.campaign import rows_per_block
from meterwise.schemas.errors import InputError, Problem, listing
from meterwise.schemas.structure import RECORDS

_RATE_NAMES = ("sampling_rate", "fs")
_SAME_RATE = 1e-3
_CLOCK = re.compile(r"(?:t|time|timestamp|date ?time|seconds)(?:[\W_]+(?P<unit>[^\W_]+)\W*)?")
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


class _Found(NamedTuple):
    signal: Any
    channels: Sequence[str]
    rate: float | None
    notes: Sequence[str] = ()


def open_records(
    path: str | PathLike[str],
    *,
    sampling_rate: float | None = None,
    decimal: Literal[".", ","] | None = None,
) -> xr.Dataset:
    """Open evenly sampled records as `signal(time, channel)`, lazily.

    `sampling_rate` is for a file that does not state it, and `decimal` for one that leaves its
    decimal mark unclear.
    """
    path = Path(path)
    readers = {".npz": _npz, ".uff": _uff, ".unv": _uff}
    reader = _zarr if path.is_dir() else readers.get(path.suffix.lower())
    found = reader(path) if reader else _table(path, decimal)
    rate = found.rate or sampling_rate
    if not rate or not 0 < rate < np.inf:
        raise _refusal(
            path,
            "the file states no sampling rate",
            'Give --sampling-rate ("sampling_rate" in a job file).',
        )
    if sampling_rate and abs(rate / sampling_rate - 1) > _SAME_RATE:
        raise _refusal(
            path,
            f"the file is sampled at {rate:g} Hz, not {sampling_rate:g}",
            "Leave the option out.",
        )
    values = {"signal": found.signal, "channel": found.channels, "sampling_rate": float(rate)}
    return RECORDS.validate(
        RECORDS.assemble(values, name=path.stem, source=str(path), notes=list(found.notes))
    )


def _refusal(path: Path, cause: str, fix: str) -> InputError:
    return InputError(Problem(cause, fix, str(path)))


def _table(path: Path, decimal: str | None) -> _Found:
    table = open_table(path, lambda row: any(map(_clock_name, row)))
    clocks = [_clock_name(name) for name in table.header]
    timed, clock = next(((at, one) for at, one in enumerate(clocks) if one), (None, None))
    columns = tuple(at for at, name in enumerate(table.header) if name and at != timed)
    if all(map(is_number, filter(None, table.header))) and not all(map(str.isdigit, table.header)):
        raise _refusal(path, "the table has no header", "Name the channels in a first row.")
    owners, limit = tuple(range(len(columns))), np.full(len(columns), np.inf)
    group = Group(() if timed is None else (timed,), columns, owners, (None,) * len(columns))
    read = read_columns(table, [group], Screen(-limit, limit), decimal)[0] if columns else []
    if not read or len(read[0].values) < 2:
        raise _refusal(path, "the table has no samples", "Check the export.")
    signal = da.asarray(read[0].values).map_blocks(_with_gaps, meta=np.empty((0, 0)))
    found = _Found(signal, [table.header[at] for at in columns], None, table.notes)
    if timed is None or clock is None:
        return found
    time = _sample_times(read[0])
    unit = clock["unit"] or "".join(table.units[timed : timed + 1]).casefold() or None
    steps = np.diff(time.values)
    steps = (
        steps / np.timedelta64(1, "s")
        if steps.dtype.kind == "m"
        else steps * _tick(path, unit, time[0])
    )
    usual = steps.mean()
    if (uneven := np.flatnonzero(~((steps > 0) & (steps < 1.75 * usual)))).size:
        cause = f"the time moves by {steps[uneven[0]]:.4g} s here, against {usual:.4g} on average"
        raise read[0].located(
            CellError(int(uneven[0]) + 1, cause, "Cut the file at the gap, or resample it evenly.")
        )
    jitter = steps.std() / usual
    notes = [
        f"The time steps vary by {100 * jitter:.2g} %. Samples are taken as evenly spaced."
    ] * bool(jitter > 0.01)
    return found._replace(rate=1 / usual, notes=[*found.notes, *notes])


def _clock_name(name: str) -> re.Match[str] | None:
    return _CLOCK.fullmatch(name.strip().casefold())


def _with_gaps(block: NDArray[np.float64]) -> NDArray[np.float64]:
    return np.where(np.isinf(block), np.nan, block)


def _sample_times(series: Series) -> Any:
    """Only the steps count, so where day and month are unclear, the shorter record is right."""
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


def _tick(path: Path, unit: str | None, first: float) -> float:
    """The seconds in one unit of a numeric time column."""
    if unit in _SECONDS:
        return _SECONDS[unit]
    if unit or abs(first) > 1e11:  # too late for an epoch in seconds
        raise _refusal(
            path, "the unit of the time is not known", 'Head it "time (s)" or "time (ms)".'
        )
    return 1.0


def _zarr(path: Path) -> _Found:
    dataset = open_arrays(path)
    tables = [one for one in dataset.data_vars.values() if one.ndim == 2]
    if len(tables) != 1:
        raise _refusal(
            path,
            "there is not just one variable of samples by channels",
            "Store signal(time, channel).",
        )
    table = tables[0].transpose(..., "channel", missing_dims="ignore")
    stated = (
        float(where[name])
        for name in _RATE_NAMES
        for where in (dataset, dataset.attrs)
        if name in where
    )
    names = (
        table[table.dims[1]].to_numpy() + 1
        if table.dims[1] not in table.coords
        else table[table.dims[1]].to_numpy()
    )
    chunks = dict(zip(table.dims, (rows_per_block(table.shape[1]), -1), strict=True))
    return _Found(
        table.variable.chunk(chunks).data.astype(np.float64),
        list(map(str, names)),
        next(stated, None),
    )


class _Unpacked:
    """An array of an archive, unpacked into a temporary file so that any rows can be read."""

    def __init__(self, path: Path, name: str) -> None:
        self._origin = path, name
        with (
            zipfile.ZipFile(path) as archive,
            archive.open(name) as packed,
            tempfile.NamedTemporaryFile(suffix=".npy", delete=False) as file,
        ):
            self._path = Path(file.name)
            weakref.finalize(self, self._path.unlink, missing_ok=True)
            copyfileobj(packed, file)

    def __reduce__(self) -> tuple[Any, ...]:
        return _Unpacked, self._origin  # a worker on another machine unpacks its own

    def mapped(self) -> NDArray[Any]:
        return np.asarray(np.load(self._path, mmap_mode="r"))

    def read(self, step: int, piece: int) -> NDArray[np.float64]:
        table = self.mapped()
        table = table if table.shape[0] >= table.shape[1] else table.T
        return np.array(table[piece * step : (piece + 1) * step], np.float64)


def _npz(path: Path) -> _Found:
    try:
        with reading(path), zipfile.ZipFile(path) as archive:
            arrays = {
                name.removesuffix(".npy"): _Unpacked(path, name) for name in archive.namelist()
            }
        shapes = {name: one.mapped().shape for name, one in arrays.items()}
    except InputError:
        raise
    except (zipfile.BadZipFile, ValueError, EOFError) as error:
        raise _refusal(
            path,
            f"this is not an npz archive of plain arrays: {error}",
            "Save it with numpy.savez.",
        ) from None
    tables = [
        name
        for name, shape in shapes.items()
        if len(shape) == 2 and min(shape) and arrays[name].mapped().dtype.kind in "fiu"
    ]
    if len(tables) != 1:
        held = listing(f"{name} {shape}" for name, shape in shapes.items())
        raise _refusal(
            path,
            f"there is not just one array of samples by channels, but {held}",
            "Save each set-up in a file of its own.",
        )
    count, rows = sorted(shapes[tables[0]])
    names = (
        arrays["channel"].mapped().astype(str)
        if shapes.get("channel") == (count,)
        else range(1, count + 1)
    )
    stated = (
        float(arrays[name].mapped().item())
        for name in _RATE_NAMES
        if shapes.get(name) in ((), (1,)) and arrays[name].mapped().dtype.kind in "fiu"
    )
    step = rows_per_block(count)
    heights = [min(step, rows - at) for at in range(0, rows, step)]
    return _Found(
        lazy_rows(partial(arrays[tables[0]].read, step), heights, count),
        list(map(str, names)),
        next(stated, None),
    )


def _uff(path: Path) -> _Found:
    import pyuff

    with reading(path):
        try:
            file = pyuff.UFF(str(path))
            sets = (getattr(file, "read_datasets", None) or file.read_sets)()  # renamed in pyuff
        except Exception as error:  # pyuff raises nothing narrower
            raise _refusal(
                path, f"this is not a readable UFF file: {error}", "Export it again."
            ) from None
    sets = [
        one
        for one in (sets if isinstance(sets, list) else [sets])
        if one.get("type") == 58 and one["func_type"] == 1
    ]
    if not sets or not all(
        one["abscissa_spacing"] == 1 and np.isrealobj(one["data"]) for one in sets
    ):
        raise _refusal(
            path,
            "the file holds no evenly spaced time responses (dataset 58)",
            "Export the time histories.",
        )
    rates, lengths = [1 / one["abscissa_inc"] for one in sets], {len(one["data"]) for one in sets}
    if np.ptp(rates) > _SAME_RATE * rates[0] or len(lengths) > 1:
        cause = (
            "the channels differ in sampling rate "
            f"({listing(f'{one:g}' for one in sorted(set(rates)))} Hz) or in length"
        )
        raise _refusal(path, cause, "Resample and cut them alike.")
    names = [str(one["id1"]).strip() for one in sets]
    if len(set(names)) < len(names):
        names = [f"{one['rsp_node']}:{one['rsp_dir']}" for one in sets]
    return _Found(
        np.column_stack([one["data"] for one in sets]).astype(np.float64), names, rates[0]
    )
