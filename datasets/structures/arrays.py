"""Records that are stored as arrays: zarr, npz, npy, MATLAB and TDMS."""

import tempfile
import weakref
import zipfile
import zlib
from collections import Counter
from collections.abc import Iterator, Mapping
from functools import partial
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from shutil import copyfileobj
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.io import loadmat

from meterwise.datasets.hdf5 import require_hdf5
from meterwise.datasets.structures.found import (
    SAME_RATE,
    RawRecords,
    from_channels,
    rate_of_times,
    refusal,
    seconds_in,
)
from meterwise.datasets.tables.array_table import open_arrays
from meterwise.datasets.tables.lazy import lazy_rows
from meterwise.datasets.text import reading
from meterwise.schemas.errors import InputError, install_hint, listing
from meterwise.schemas.models.campaign import rows_per_block

_RATE_NAMES = ("sampling_rate", "fs", "samplerate", "sample_rate", "samplingrate")
_STEP_NAMES, _TIME_NAMES = ("dt", "ts"), ("t", "time")
_FEWEST_SAMPLES = 16
"""A shorter vector beside the samples is taken as a remark on them."""


def zarr_records(path: Path) -> RawRecords:
    """Open the one table of samples by channels in a zarr store."""
    dataset = open_arrays(path)
    tables = [variable for variable in dataset.data_vars.values() if variable.ndim == 2]
    if len(tables) != 1:
        raise refusal(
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
    names = table[table.dims[1]].to_numpy()
    if table.dims[1] not in table.coords:
        names = names + 1  # channels without names are numbered from 1
    chunks = dict(zip(table.dims, (rows_per_block(table.shape[1]), -1), strict=True))
    return RawRecords(
        table.variable.chunk(chunks).data.astype(np.float64),
        list(map(str, names)),
        next(stated, None),
    )


class _Mapped:
    """An array in an npy file, of which any rows can be read."""

    def __init__(self, path: Path) -> None:
        self._path = path

    def mapped(self) -> NDArray[Any]:
        return np.asarray(np.load(self._path, mmap_mode="r"))


class _Unpacked(_Mapped):
    """An array of an archive, unpacked into a temporary file."""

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


def _values(array: _Mapped | NDArray[Any]) -> NDArray[Any]:
    return array.mapped() if isinstance(array, _Mapped) else array


def _rows(arrays: list[_Mapped | NDArray[Any]], step: int, piece: int) -> NDArray[np.float64]:
    # There are more samples than channels, so the longer side is time.
    tables = (
        table.T if table.shape[0] < table.shape[-1] else table for table in map(_values, arrays)
    )
    return np.column_stack([table[piece * step : (piece + 1) * step] for table in tables]).astype(
        float
    )


def _among_arrays(path: Path, arrays: Mapping[str, _Mapped | NDArray[Any]]) -> RawRecords:
    """Find the samples, their rate and their names among some named arrays.

    The samples are one table, or else all the long vectors, each of which is a channel.
    """
    values = {name: _values(array) for name, array in arrays.items()}
    numbers = {name: own for name, own in values.items() if own.dtype.kind in "fiu" and own.size}
    long = {
        name: own for name, own in numbers.items() if own.ndim > 1 or own.size >= _FEWEST_SAMPLES
    }
    clocks = [name for name in long if _field(name).lower() in _TIME_NAMES and long[name].ndim == 1]
    vectors = [name for name in long if long[name].ndim == 1 and name not in (*clocks, "channel")]
    chosen = [name for name in long if long[name].ndim > 1] or vectors
    shapes = {long[name].shape for name in chosen}
    if len(shapes) != 1 or max(map(len, shapes)) > (2 if len(chosen) == 1 else 1):
        held = listing(f"{name} {own.shape}" for name, own in values.items()) or "none"
        cause = f"there is not just one array of samples by channels, but {held}"
        raise refusal(path, cause, "Save each set-up in a file of its own.")
    rows, total = max(shapes.pop()), sum(long[name].size for name in chosen)
    count, step = total // rows, rows_per_block(total // rows)
    names = chosen if len(chosen) > 1 else [str(number + 1) for number in range(count)]
    if values.get("channel", np.zeros(0)).size == count:
        names = [str(name).strip() for name in values["channel"].astype(str).ravel()]
    single = [
        (_field(name).lower(), float(own.item())) for name, own in numbers.items() if own.size == 1
    ]
    rates = [value for name, value in single if name in _RATE_NAMES]
    if rates and np.ptp(rates) > SAME_RATE * rates[0]:
        cause = f"it states several sampling rates: {listing(dict.fromkeys(rates))} Hz"
        raise refusal(path, cause, "Resample the channels alike.")
    rates += [1 / value for name, value in single if name in _STEP_NAMES and value]
    for time in (long[name] for name in clocks if long[name].size == rows and not rates):
        rates.append(rate_of_times(path, (time - time[0]) * seconds_in(path, None, time)))
    heights = [min(step, rows - at) for at in range(0, rows, step)]
    signal = lazy_rows(partial(_rows, [arrays[name] for name in chosen], step), heights, count)
    return RawRecords(signal, names, rates[0] if rates else None)


def numpy_records(path: Path) -> RawRecords:
    """Open an npy file, or an npz archive. Both are read block by block."""
    try:
        with reading(path):
            if not zipfile.is_zipfile(path):
                return _among_arrays(path, {"the array": _Mapped(path)})
            with zipfile.ZipFile(path) as archive:
                names = archive.namelist()
            return _among_arrays(
                path, {name.removesuffix(".npy"): _Unpacked(path, name) for name in names}
            )
    except InputError:
        raise
    except (zipfile.BadZipFile, ValueError, EOFError, NotImplementedError, zlib.error) as error:
        cause = f"this is not an npz archive of plain arrays, nor an npy file: {error}"
        raise refusal(path, cause, "Save it with numpy.savez.") from None


def matlab_records(path: Path) -> RawRecords:
    """Read a MATLAB file of any version. The fields of a struct count as variables."""

    def flattened(variables: Any, within: str = "") -> Iterator[tuple[str, NDArray[Any]]]:
        for name, value in variables.items():
            if not str(name).startswith(("#", "__")):
                if isinstance(value, Mapping):
                    yield from flattened(value, f"{within}{name}.")
                elif getattr(value, "attrs", {}).get("MATLAB_class") != b"char":
                    yield f"{within}{name}", np.squeeze(np.asarray(value))

    with reading(path):
        try:
            if find_spec("h5py") and import_module("h5py").is_hdf5(path):  # version 7.3
                with import_module("h5py").File(path, "r") as file:
                    arrays = dict(flattened(file))
            else:
                arrays = dict(flattened(loadmat(path, appendmat=False, simplify_cells=True)))
        except NotImplementedError:  # how SciPy refuses version 7.3
            require_hdf5("MATLAB 7.3", path)
            raise
        except Exception as error:  # a damaged file raises nearly anything
            cause = f"this is not a readable MATLAB file: {error}"
            raise refusal(path, cause, "Save it again, with plain matrices.") from None
    # A field keeps its struct's name only if another has a field like it.
    fields = Counter(map(_field, arrays))
    names = (name if fields[_field(name)] > 1 else _field(name) for name in arrays)
    return _among_arrays(path, dict(zip(names, arrays.values(), strict=True)))


def _field(name: str) -> str:
    return name.rpartition(".")[2]


def tdms_records(path: Path) -> RawRecords:
    """Read the waveforms of a National Instruments TDMS file, with their scaling applied."""
    try:
        from nptdms import TdmsFile
    except ImportError:
        fix = install_hint("tdms")
        raise refusal(path, "a TDMS file needs a further library", fix) from None
    with reading(path):
        try:
            file = TdmsFile.read(str(path))
            every = [own for group in file.groups() for own in group.channels() if len(own)]
            waves = [own for own in every if "wf_increment" in own.properties] or every
            samples, is_cut = (
                [np.asarray(own[:]) for own in waves],
                file.file_status.incomplete_final_segment,
            )
        except Exception as error:  # as above
            raise refusal(
                path, f"this is not a readable TDMS file: {error}", "Export it again."
            ) from None
    if is_cut or not waves or any(own.dtype.kind not in "fiu" for own in samples):
        raise refusal(path, "the file is cut short, or holds no waveforms", "Export it again.")
    names = [own.name for own in waves]
    if len(set(names)) < len(names):
        names = [f"{own.group_name}/{own.name}" for own in waves]
    rates = []
    starts = []
    start = waves[0].properties.get("wf_start_time")
    for stated in (own.properties for own in waves if own.properties.get("wf_increment")):
        tick = seconds_in(path, str(stated.get("wf_xunit_string") or "s").casefold(), (0, 0))
        rates.append(1 / (tick * stated["wf_increment"]))
        starts.append(tick * stated.get("wf_start_offset", 0.0))
        if start is not None and "wf_start_time" in stated:
            starts[-1] += (stated["wf_start_time"] - start) / np.timedelta64(1, "s")
    found = from_channels(path, samples, names, rates, starts)
    # A waveform with no date has the epoch of 1904.
    is_dated = isinstance(start, np.datetime64) and start > np.datetime64("1971")
    return found._replace(date=start if is_dated else None)
