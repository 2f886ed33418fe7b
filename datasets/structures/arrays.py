"""Records in zarr, npz or UFF 58 files. All but the last are read block by block."""

import tempfile
import weakref
import zipfile
from functools import partial
from pathlib import Path
from shutil import copyfileobj
from typing import Any

import numpy as np
from numpy.typing import NDArray

from meterwise.datasets.structures.found import SAME_RATE, RawRecords, refusal
from meterwise.datasets.tables.array_table import open_arrays
from meterwise.datasets.tables.lazy import lazy_rows
from meterwise.datasets.text import reading
from meterwise.schemas.errors import InputError, listing
from meterwise.schemas.models.campaign import rows_per_block

_RATE_NAMES = ("sampling_rate", "fs")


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
        # There are more samples than channels, so the longer side is time.
        table = table if table.shape[0] >= table.shape[1] else table.T
        return np.array(table[piece * step : (piece + 1) * step], np.float64)


def npz_records(path: Path) -> RawRecords:
    """Open the one table of samples by channels in an npz archive."""
    try:
        with reading(path), zipfile.ZipFile(path) as archive:
            arrays = {
                name.removesuffix(".npy"): _Unpacked(path, name) for name in archive.namelist()
            }
        shapes = {name: array.mapped().shape for name, array in arrays.items()}
    except InputError:
        raise
    except (zipfile.BadZipFile, ValueError, EOFError) as error:
        raise refusal(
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
        raise refusal(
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
    return RawRecords(
        lazy_rows(partial(arrays[tables[0]].read, step), heights, count),
        list(map(str, names)),
        next(stated, None),
    )


def uff_records(path: Path) -> RawRecords:
    """Read the time responses of a Universal File: its datasets 58 of function type 1."""
    import pyuff

    with reading(path):
        try:
            file = pyuff.UFF(str(path))
            sets = (getattr(file, "read_datasets", None) or file.read_sets)()  # differs by version
        except Exception as error:  # pyuff raises nothing narrower
            raise refusal(
                path, f"this is not a readable UFF file: {error}", "Export it again."
            ) from None
    sets = [
        response
        for response in (sets if isinstance(sets, list) else [sets])
        if response.get("type") == 58 and response["func_type"] == 1
    ]
    if not sets or not all(
        response["abscissa_spacing"] == 1 and np.isrealobj(response["data"]) for response in sets
    ):
        raise refusal(
            path,
            "the file holds no evenly spaced time responses (dataset 58)",
            "Export the time histories.",
        )
    rates, lengths = (
        [1 / response["abscissa_inc"] for response in sets],
        {len(response["data"]) for response in sets},
    )
    if np.ptp(rates) > SAME_RATE * rates[0] or len(lengths) > 1:
        cause = (
            "the channels differ in sampling rate "
            f"({listing(f'{rate:g}' for rate in sorted(set(rates)))} Hz) or in length"
        )
        raise refusal(path, cause, "Resample and cut them alike.")
    names = [str(response["id1"]).strip() for response in sets]
    # Exporters often give every channel the same title, so node and direction stand in.
    if len(set(names)) < len(names):
        names = [f"{response['rsp_node']}:{response['rsp_dir']}" for response in sets]
    return RawRecords(
        np.column_stack([response["data"] for response in sets]).astype(np.float64), names, rates[0]
    )
