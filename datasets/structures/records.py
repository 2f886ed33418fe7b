"""Opening vibration records: CSV, npz, zarr or UFF 58. All but UFF are read block by block."""

import re
import tempfile
import weakref
import zipfile
from collections.abc import Sequence
from os import PathLike
from pathlib import Path
from shutil import copyfileobj
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from meterwise.datasets.campaigns.array_table import open_arrays
from meterwise.datasets.campaigns.cells import CellError
from meterwise.datasets.campaigns.csv_table import CsvTable
from meterwise.datasets.campaigns.lazy import Columns, lazy_rows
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


def open_records(path: str | PathLike[str], *, sampling_rate: float | None = None) -> xr.Dataset:
    """Open evenly sampled records as `signal(time, channel)`, lazily.

    `sampling_rate` is for a file that does not state it.
    """
    path = Path(path)
    readers = {".npz": _npz, ".uff": _uff, ".unv": _uff}
    found = (_zarr if path.is_dir() else readers.get(path.suffix.lower(), _csv))(path)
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


def _csv(path: Path) -> _Found:
    table = CsvTable(path, ".")
    clocks = [_CLOCK.fullmatch(name.strip().casefold()) for name in table.header]
    timed, clock = next(((at, one) for at, one in enumerate(clocks) if one), (None, None))
    columns = [at for at, name in enumerate(table.header) if name.strip() and at != timed]
    try:
        time = table.scan(timed, None)
    except CellError as error:
        fix = "Write seconds with a decimal point, or ISO 8601 times."
        raise table.located(CellError(error.row, error.cause, fix)) from None
    if time.size < 2 or not columns:
        raise _refusal(path, "the table has no samples", "Check the export.")
    found = _Found(table.readings(columns), [table.header[at].strip() for at in columns], None)
    if clock is None:
        return found
    steps = np.diff(time.to_numpy())
    steps = (
        steps / np.timedelta64(1, "s")
        if steps.dtype.kind == "m"
        else steps * _tick(path, clock["unit"], time[0])
    )
    usual = steps.mean()
    if (uneven := np.flatnonzero(~((steps > 0) & (steps < 1.75 * usual)))).size:
        cause = f"the time moves by {steps[uneven[0]]:.4g} s here, against {usual:.4g} on average"
        raise table.located(
            CellError(int(uneven[0]) + 1, cause, "Cut the file at the gap, or resample it evenly.")
        )
    jitter = steps.std() / usual
    notes = [
        f"The time steps vary by {100 * jitter:.2g} %. Samples are taken as evenly spaced."
    ] * bool(jitter > 0.01)
    return found._replace(rate=1 / usual, notes=notes)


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

    def read(self, start: int, stop: int, columns: Columns) -> NDArray[np.float64]:
        table = self.mapped()
        return np.array(
            (table if table.shape[0] >= table.shape[1] else table.T)[start:stop], np.float64
        )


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
    bounds = [*range(0, rows, rows_per_block(count)), rows]
    return _Found(
        lazy_rows(arrays[tables[0]].read, bounds, range(count), path),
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
