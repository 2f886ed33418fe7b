"""Opening vibration records, whatever file holds them."""

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from datetime import datetime
from os import PathLike
from pathlib import Path
from typing import Any, Literal

import dask.array as da
import numpy as np
import xarray as xr

from meterwise.datasets.campaigns.reader import matching_files
from meterwise.datasets.structures import arrays
from meterwise.datasets.structures.conditions import with_conditions
from meterwise.datasets.structures.found import SAME_RATE, RawRecords, refusal, without_clocks
from meterwise.datasets.structures.tabled import table_records
from meterwise.datasets.structures.uff import uff_records
from meterwise.datasets.text import reading
from meterwise.schemas.errors import listing
from meterwise.schemas.models.structure import RECORDS

_READERS = {
    rb"\x93NUMPY": arrays.numpy_records,
    rb"MATLAB \d": arrays.matlab_records,
    rb"TDSm": arrays.tdms_records,
    rb"\s*-1 *\r?\n *\d+": uff_records,
}
"""How each format's content begins, which counts for more than a file's suffix."""

_BY_SUFFIX = {
    ".npz": arrays.numpy_records,
    ".npy": arrays.numpy_records,
    ".mat": arrays.matlab_records,
}
_BY_SUFFIX |= {".tdms": arrays.tdms_records, ".uff": uff_records, ".unv": uff_records}
_TABLES = (".csv", ".tsv", ".txt", ".dat", ".lvm", ".parquet", ".xlsx", ".gz", ".zip")

_DATE_IN_NAME = re.compile(
    r"(?<!\d)((?:19|20)\d\d)[-_.]?(\d\d)[-_.]?(\d\d)"
    r"(?:[-_ T]{0,2}(\d\d)(?:[-_.:h]?(\d\d)(?:[-_.:m]?(\d\d))?)?)?(?!\d)"
)


def open_records(
    path: str | PathLike[str] | Sequence[str | PathLike[str]],
    *,
    sampling_rate: float | None = None,
    decimal: Literal[".", ","] | None = None,
    conditions: Any = None,
) -> xr.Dataset:
    """Open evenly sampled vibration records.

    Parameters
    ----------
    path
        A table with a column for each channel (text, a workbook or Parquet), or a file of NumPy,
        MATLAB, TDMS, zarr or UFF 58. A folder, a pattern or a list gives several such files, each
        of which is a record. docs/structures.md describes the layouts.
    sampling_rate
        The samples a second, for a file that has no time column and states no rate. A file that
        contradicts it is refused.
    decimal
        The decimal mark, for a table that leaves it unclear.
    conditions
        What was logged beside the vibration, such as a temperature: a table or DataFrame by time,
        or the names of the channels that hold it.

    Returns
    -------
    xarray.Dataset
        `signal(time, channel)` and `sampling_rate`. The signal is lazy, except from MATLAB, TDMS
        and UFF files.

    Examples
    --------
    >>> _ = Path("records.csv").write_text("time (ms),A,B\\n0,0.1,0.4\\n50,-0.2,0.3\\n100,0.3,-0.1")
    >>> records = open_records("records.csv")
    >>> records["signal"].shape, round(float(records["sampling_rate"]), 6)
    ((3, 2), 20.0)
    """
    paths = record_files(path, conditions)
    parts = [_read(own, sampling_rate, decimal) for own in paths]
    dates = [
        _date_in_name(own) if part.date is None else part.date
        for own, part in zip(paths, parts, strict=True)
    ]
    notes, order = [note for part in parts for note in part.notes], list(range(len(paths)))
    if is_dated := all(date is not None for date in dates):
        order = np.argsort(np.array(dates, "M8[ns]"), kind="stable").tolist()
    elif len(paths) > 1:
        notes.append(
            "Not every file has a date in it or in its name, so they are in order of name."
        )
    paths, parts = [paths[at] for at in order], [parts[at] for at in order]
    found, rate = _joined(paths, parts), float(parts[0].rate or 0.0)
    values: dict[str, Any] = {}
    if conditions is not None:
        found, values = with_conditions(found, rate, paths[0], conditions)
    values |= {"signal": found.signal, "channel": found.channels, "sampling_rate": rate}
    if is_dated or len(paths) > 1:
        names = [own.name for own in paths]
        values["file"] = names if len(set(names)) == len(names) else list(map(str, paths))
        values["file_samples"] = [len(part.signal) for part in parts]
    if is_dated:
        values["file_date"] = np.array([dates[at] for at in order], "M8[ns]")
    source = str(paths[0]) + f" and {len(paths) - 1} more" * (len(paths) > 1)
    notes = list(dict.fromkeys(notes))
    return RECORDS.validate(
        RECORDS.assemble(
            values,
            name=paths[0].absolute().parent.name if paths[1:] else paths[0].stem,
            source=source,
            notes=notes,
        )
    )


def record_files(path: Any, conditions: Any = None) -> list[Path]:
    """List the files that some paths, folders and patterns stand for, in natural order."""
    logged = Path(conditions).resolve() if isinstance(conditions, str | PathLike) else None
    files = []
    for own in matching_files(path):
        if not own.is_dir() or _is_store(own):
            files.append(own)
            continue
        known = (*_BY_SUFFIX, *_TABLES, ".zarr", ".uff58")
        inside = [
            file
            for file in own.iterdir()
            if file.suffix.lower() in known and file.name[0] not in ".~"
        ]
        if not inside:
            raise refusal(
                own, "this folder holds no records", "Name the files, as in records/*.dat."
            )
        files += sorted(inside, key=_by_number)
    files = [file for file in files if file.resolve() != logged] or files
    return sorted(files, key=_by_number) if isinstance(path, str | PathLike) else files


def _by_number(file: Path) -> list[Any]:
    parts = re.split(r"(\d+)", str(file))
    return [int(part) if place % 2 else part for place, part in enumerate(parts)]


def reader_by_content(head: bytes) -> Callable[[Path], RawRecords] | None:
    """The reader for a file that begins so, unless it is a table or an archive."""
    return next((reader for start, reader in _READERS.items() if re.match(start, head)), None)


def _is_store(folder: Path) -> bool:
    return any(
        (folder / name).exists() for name in (".zgroup", ".zarray", ".zmetadata", "zarr.json")
    )


def _read(path: Path, sampling_rate: float | None, decimal: str | None) -> RawRecords:
    """Read one file, and settle its rate."""
    if path.is_dir():
        found = arrays.zarr_records(path)
    else:
        with reading(path), path.open("rb") as file:
            reader = reader_by_content(file.read(128)) or _BY_SUFFIX.get(path.suffix.lower())
        found = reader(path) if reader else table_records(path, decimal)
    rate = found.rate or sampling_rate
    found = without_clocks(path, found, rate)
    if not rate or not 0 < rate < np.inf:
        fix = 'Give --sampling-rate ("sampling_rate" in a job file).'
        raise refusal(path, "the file states no sampling rate", fix)
    if sampling_rate and abs(rate / sampling_rate - 1) > SAME_RATE:
        cause = f"the file is sampled at {rate:g} Hz, not {sampling_rate:g}"
        raise refusal(path, cause, "Leave the option out.")
    return found._replace(rate=rate)


def _date_in_name(path: Path) -> np.datetime64 | None:
    """The date in a name such as 2026-03-06_10-30 or 20260306T103000."""
    if parts := _DATE_IN_NAME.search(path.stem):
        year, month, day, hour, minute, second = map(int, parts.groups("0"))
        with suppress(ValueError):
            return np.datetime64(datetime(year, month, day, hour, minute, second))
    return None


def _joined(paths: list[Path], parts: list[RawRecords]) -> RawRecords:
    """Put the files one after another. A channel that a file lacks is a gap there."""
    if len(parts) == 1:
        return parts[0]
    channels, signals = list(dict.fromkeys(name for part in parts for name in part.channels)), []
    for path, part in zip(paths, parts, strict=True):
        if abs((part.rate or 0.0) / (parts[0].rate or 1.0) - 1) > SAME_RATE:
            cause = f"it is sampled at {part.rate:g} Hz, and {paths[0].name} at {parts[0].rate:g}"
            raise refusal(path, cause, "Resample it, or leave it out.")
        if set(part.channels).isdisjoint(parts[0].channels):
            cause = f"it has {listing(part.channels)}, and no channel of {paths[0].name}"
            raise refusal(path, cause, "Name them alike, or move it away.")
        signal = da.asarray(part.signal)
        if list(part.channels) != channels:
            places = [
                part.channels.index(name) if name in part.channels else -1 for name in channels
            ]
            signal = da.pad(signal, ((0, 0), (0, 1)), constant_values=np.nan)[:, places].rechunk(
                {1: -1}
            )
        signals.append(signal)
    return RawRecords(da.concatenate(signals), channels, parts[0].rate)
