"""Datasets on disk: zarr stores that carry a format version."""

import json
from contextlib import suppress
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from meterwise.datasets.integrity import lacks_parts
from meterwise.datasets.text import reading
from meterwise.schemas.dataset import FORMAT_VERSION
from meterwise.schemas.errors import InputError, Problem

DAMAGED = "the stored dataset is damaged: some of its files are lost or changed"

_BLOCKS_IN_A_TURN = 24
"""So many blocks, of about 8 MB each, are written at a time. It bounds the memory that is used."""


def store(dataset: xr.Dataset, path: Path) -> Any:
    """Write a dataset's metadata and in-memory variables, and return the task that writes the rest.

    The store has zarr's format 2, in which text and consolidated metadata are standard, so that
    xarray opens it with no warning.
    """
    from numcodecs import Blosc

    from meterwise.datasets.zarr_folder import ZarrFolder

    dataset = dataset.drop_encoding()
    for name, variable in dict(dataset.variables).items():
        sizes = variable.chunksizes
        if any(
            len(set(lengths[:-1])) > 1 or lengths[-1] > lengths[0] for lengths in sizes.values()
        ):
            # zarr's chunks are all of one size, and the pieces of a text file are not.
            dataset[name] = variable.chunk({dim: max(lengths) for dim, lengths in sizes.items()})
    # Noisy floats hardly compress, so the fastest setting loses little.
    codec = Blosc(cname="lz4", clevel=1, shuffle=Blosc.SHUFFLE)
    encoding: dict[Any, dict[str, Any]] = {}
    for name, variable in dataset.variables.items():
        encoding[name] = {"compressors": (codec,)}
        if variable.dtype.kind == "f":
            # Skips zarr's comparison of every chunk with the fill value.
            encoding[name]["write_empty_chunks"] = True
    # xarray stores an empty array of objects as floats.
    empty = [
        name
        for name, variable in dataset.variables.items()
        if variable.dtype == object and not variable.size
    ]
    dataset = dataset.assign({name: dataset.variables[name].astype("U1") for name in empty})
    return dataset.to_zarr(
        ZarrFolder(path),
        mode="w",
        zarr_format=2,
        consolidated=True,
        encoding=encoding,
        compute=False,
    )


def store_in_turns(dataset: xr.Dataset, name: str, path: Path) -> None:
    """Write a dataset and, if it alone is lazy, the named table of floats a few blocks at a time.

    Blocks of uneven height share zarr's chunks with their neighbours. dask takes them in no order,
    so in one graph a quarter of them would wait in memory.
    """
    import zarr

    from meterwise.datasets.zarr_folder import ZarrFolder

    whole = store(dataset, path)
    if [key for key, variable in dataset.variables.items() if variable.chunks] != [name]:
        whole.compute()
        return
    data, start = dataset[name].data, 0
    array = zarr.open_array(ZarrFolder(path), path=name, mode="r+", zarr_format=2)
    array = array.with_config({"write_empty_chunks": True})
    for first in range(0, data.numblocks[0], _BLOCKS_IN_A_TURN):
        part, step = data.blocks[first : first + _BLOCKS_IN_A_TURN], array.chunks[0]
        stop = start + len(part)
        # Cutting at zarr's own boundaries keeps two tasks from writing to one chunk.
        edges = [start, *range(start + step - start % step, stop, step), stop]
        part = part.rechunk((tuple(np.diff(edges).tolist()), -1))
        part.store(array, regions=(slice(start, stop),), lock=False)
        start = stop


def open_stored(path: Path, kind: str) -> xr.Dataset:
    """Open a stored dataset of the given kind lazily, if this version can read it."""
    from meterwise.datasets.zarr_folder import ZarrFolder

    with reading(path):
        require_no_loss(path)
        dataset: xr.Dataset = xr.Dataset()
        if (path / ".zmetadata").is_file():
            require_no_pickle(path)
            try:
                dataset = xr.open_zarr(ZarrFolder(path, read_only=True), consolidated=True)
            except (ValueError, KeyError) as error:
                cause = f"the stored dataset is damaged: {error}"
                raise InputError(Problem(cause, "Run the job again.", str(path))) from None
    if dataset.attrs.get("meterwise_dataset") != kind:
        cause = f"this folder is not a {kind} dataset stored by meterwise"
        raise InputError(Problem(cause, "Check the path.", str(path)))
    require_known_format(dataset.attrs.get("format_version"), path)
    return dataset


def require_no_loss(path: Path) -> None:
    """Refuse an input that is a store in a folder of results, if it has lost any of its parts.

    Elsewhere a store may have been saved by xarray, which leaves out chunks that are all gaps.
    """
    is_a_result = (path.parent / "run.json").is_file() and "run" in stored_attributes(path)
    if is_a_result and (path / ".zmetadata").is_file() and lacks_parts(path):
        raise InputError(Problem(DAMAGED, "Run the job that wrote it again.", str(path)))


def require_no_pickle(path: Path) -> None:
    """Refuse a store that names pickle as a codec: reading it would run its author's code."""

    def refuse(entries: dict[str, Any]) -> dict[str, Any]:
        if str(entries.get("id", entries.get("name"))).lower() in ("pickle", "numcodecs.pickle"):
            cause = "this store holds pickled objects, which are never loaded"
            raise InputError(Problem(cause, "Store numbers and text only.", str(path)))
        return entries

    for folder in (path, *(child for child in path.iterdir() if child.is_dir())):
        for name in (".zmetadata", ".zarray", "zarr.json"):
            with suppress(OSError, json.JSONDecodeError, UnicodeDecodeError):
                json.loads((folder / name).read_bytes(), object_hook=refuse)


def stored_attributes(path: Path) -> dict[str, Any]:
    """Read the attributes of a store that meterwise wrote. Anything else has none."""
    with suppress(OSError, ValueError, TypeError):
        return dict(json.loads((path / ".zattrs").read_bytes()))
    return {}


def require_known_format(version: object, path: Path) -> None:
    """Refuse what a later release stored."""
    if not isinstance(version, Integral) or int(version) > FORMAT_VERSION:
        cause = f"it has format version {version}, and this meterwise reads up to {FORMAT_VERSION}"
        raise InputError(Problem(cause, "Upgrade meterwise.", str(path)))
