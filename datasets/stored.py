"""Datasets on disk: zarr stores that carry a format version."""

import json
from contextlib import suppress
from functools import partial
from numbers import Integral
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from meterwise.datasets.block_tasks import BlockCall, on_blocks
from meterwise.datasets.integrity import content_sum, identity, lacks_parts
from meterwise.datasets.text import reading
from meterwise.datasets.zarr_files import ArrayFiles, describe, read_dataset
from meterwise.schemas.dataset import FORMAT_VERSION
from meterwise.schemas.errors import InputError, Problem

DAMAGED = "the stored dataset is damaged: some of its files are lost or changed"

_BLOCKS_IN_A_TURN = 24
"""So many blocks, of about 8 MB each, are written at a time. It bounds the memory that is used."""


def store(dataset: xr.Dataset, path: Path) -> Any:
    """Write what is in memory of a dataset, and return the task that writes the rest.

    The store has zarr's format 2, in which text and consolidated metadata are standard, so that
    xarray opens it with no warning. The task gives the sums of its files, for `KnownSums`.
    """
    calls: list[BlockCall] = []
    for name, files in start_store(dataset, path).items():
        even = dataset[name].data.rechunk(tuple(files.lengths))
        calls += [(partial(_written, files, at), [even], at) for at in files.positions()]
    return on_blocks(calls)


def start_store(dataset: xr.Dataset, path: Path) -> dict[str, ArrayFiles]:
    """Write all of a dataset but its lazy variables, and return the places for those."""
    lazy = {}
    for name, files in describe(dataset, path).items():
        if (variable := dataset.variables[name]).chunks is not None and variable.size:
            lazy[name] = files
            continue
        values = variable.to_numpy()
        for position in files.positions():
            files.write(position, values[files.region(position)])
    return lazy


def _written(files: ArrayFiles, position: tuple[int, ...], block: Any) -> tuple[str, str]:
    """Write a chunk, and sum it up while it is still in memory."""
    content = files.write(position, block)
    return identity(files.path(position)), content_sum(content)


def store_in_turns(dataset: xr.Dataset, name: str, path: Path) -> list[tuple[str, str]]:
    """As `store`, at once. If the named table alone is lazy, it goes a few blocks at a time.

    Blocks of uneven height share zarr's chunks with their neighbours. dask takes them in no order,
    so in one graph a quarter of them would wait in memory.
    """
    if [key for key, variable in dataset.variables.items() if variable.chunks] != [name]:
        return list(store(dataset, path).compute())
    data = dataset[name].data.rechunk({1: -1})
    files = start_store(dataset.assign({name: dataset[name].copy(data=data)}), path)[name]
    step, done, left_over = files.layout["chunks"][0], 0, np.empty((0, data.shape[1]))
    sums: list[tuple[str, str]] = []
    for first in range(0, data.numblocks[0], _BLOCKS_IN_A_TURN):
        part = data.blocks[first : first + _BLOCKS_IN_A_TURN]
        part = da.concatenate([left_over, part]) if len(left_over) else part
        part = part.rechunk((step, -1))
        # Rows that do not fill a chunk wait for the next turn, unless they are the last.
        is_last = first + _BLOCKS_IN_A_TURN >= data.numblocks[0]
        whole = part.numblocks[0] if is_last else len(part) // step
        calls: list[BlockCall] = [
            (
                partial(_written, files, (done + at, 0)) if at < whole else np.asarray,
                [part],
                (at, 0),
            )
            for at in range(part.numblocks[0])
        ]
        results = on_blocks(calls).compute()
        left_over = results[whole] if results[whole:] else left_over[:0]
        sums, done = sums + results[:whole], done + whole
    return sums


def open_stored(path: Path, kind: str, loaded_below: float = 0) -> xr.Dataset:
    """Open a stored dataset of the given kind, if this version can read it.

    It is lazy, but for the variables of fewer bytes than `loaded_below`.
    """
    with reading(path):
        require_no_loss(path)
        dataset: xr.Dataset = xr.Dataset()
        if (path / ".zmetadata").is_file():
            require_no_pickle(path)
            require_known_format(stored_attributes(path).get("format_version", 1), path)
            try:
                dataset = read_dataset(path, loaded_below)
            except (ValueError, KeyError, TypeError, AttributeError, RuntimeError) as error:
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
