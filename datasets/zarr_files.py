"""The files of a dataset in zarr's format 2, with the conventions by which xarray opens them.

A store is a JSON description and a compressed file for each chunk. The zarr library passes each
through an event loop and a thread, which is a third of a small job and a copy more of a large one.
So they are written and read directly, and tests hold both directions against xarray.
"""

import json
from collections.abc import Iterator
from functools import partial
from itertools import product
from math import prod
from pathlib import Path
from typing import Any, NamedTuple
from uuid import uuid4

import dask.array as da
import numpy as np
import xarray as xr
from dask.task_spec import Task
from numcodecs import get_codec
from numpy.typing import NDArray

from meterwise.schemas.models.campaign import rows_per_block

COMPRESSOR = {"id": "blosc", "cname": "lz4", "clevel": 1, "shuffle": 1, "blocksize": 0}
"""Noisy floats hardly compress, so the fastest setting loses little."""

_DIMENSIONS = "_ARRAY_DIMENSIONS"
_TIME_UNITS = {"s": "seconds", "ms": "milliseconds", "us": "microseconds", "ns": "nanoseconds"}
_ENCODINGS = {"calendar", "scale_factor", "add_offset", "_FillValue", "dtype"}
"""A variable with one of these attributes is not stored as it is meant, and xarray decodes it."""


class ArrayFiles(NamedTuple):
    """One variable's folder, and the content of its `.zarray`."""

    folder: Path
    layout: dict[str, Any]

    @property
    def lengths(self) -> list[tuple[int, ...]]:
        """For each axis, the length of each chunk."""
        sizes = zip(self.layout["shape"], self.layout["chunks"], strict=True)
        return [tuple(min(step, size - at) for at in range(0, size, step)) for size, step in sizes]

    def positions(self) -> Iterator[tuple[int, ...]]:
        return product(*(range(len(lengths)) for lengths in self.lengths))

    def region(self, position: tuple[int, ...]) -> Any:
        """The index of the part of the variable that a chunk holds. A scalar stays an array."""
        axes = zip(position, self.layout["chunks"], self.layout["shape"], strict=True)
        return (..., *(slice(at * step, min(size, (at + 1) * step)) for at, step, size in axes))

    def path(self, position: tuple[int, ...]) -> Path:
        separator = self.layout.get("dimension_separator") or "."
        return self.folder / (separator.join(map(str, position)) or "0")

    def write(self, position: tuple[int, ...], block: Any) -> bytes:
        """Write a chunk, and return the file's content. One at the edge is padded to full size."""
        block = np.asarray(block)
        block = block.view(np.int64) if block.dtype.kind == "M" else block
        chunk: Any = np.asarray(block, self.layout["dtype"], order="C")
        if list(chunk.shape) != self.layout["chunks"]:
            chunk = self._blank()
            chunk[tuple(map(slice, block.shape))] = block
        chunk = chunk.ravel()
        for codec in (*(self.layout["filters"] or ()), self.layout["compressor"]):
            chunk = get_codec(codec).encode(chunk)
        self.path(position).write_bytes(chunk)
        return bytes(chunk)

    def read(self, position: tuple[int, ...]) -> NDArray[Any]:
        """Read a chunk. One that has no file is all gaps."""
        layout, path = self.layout, self.path(position)
        if not path.is_file():
            chunk = self._blank()
        elif layout["filters"] or not layout["compressor"]:
            content = path.read_bytes()
            for codec in filter(None, (layout["compressor"], *(layout["filters"] or ())[::-1])):
                content = get_codec(codec).decode(content)
            is_text = layout["dtype"] == "|O"
            chunk = np.array(content if is_text else np.frombuffer(content, layout["dtype"]))
        else:
            chunk = np.empty(prod(layout["chunks"]), layout["dtype"])
            get_codec(layout["compressor"]).decode(path.read_bytes(), chunk.view(np.uint8))
        chunk = chunk.reshape(layout["chunks"], order=layout["order"])
        held: Any = (..., *(slice(part.stop - part.start) for part in self.region(position)[1:]))
        return np.asarray(chunk[held])

    def whole(self) -> NDArray[Any]:
        values = np.empty(self.layout["shape"], self.layout["dtype"])
        for position in self.positions():
            values[self.region(position)] = self.read(position)
        return values

    def lazy(self) -> da.Array:
        name = f"{self.folder.name}-{uuid4().hex}"
        graph = {(name, *at): Task((name, *at), partial(self.read, at)) for at in self.positions()}
        meta = np.empty((0,) * len(self.lengths), self.layout["dtype"])
        return da.Array(graph, name, tuple(self.lengths), meta=meta)

    def _blank(self) -> NDArray[Any]:
        kind, fill = np.dtype(self.layout["dtype"]).kind, self.layout["fill_value"]
        fill = "" if kind in "OU" else float(fill or 0) if kind == "f" else fill or 0
        return np.full(self.layout["chunks"], fill, self.layout["dtype"])


def describe(dataset: xr.Dataset, path: Path) -> dict[str, ArrayFiles]:
    """Write a new store's description. A lazy variable's chunks take the size of its largest."""
    labels = sorted(str(name) for name in dataset.coords if name not in dataset.dims)
    entries: dict[str, Any] = {".zgroup": {"zarr_format": 2}, ".zattrs": dict(dataset.attrs)}
    if labels:
        entries[".zattrs"]["coordinates"] = " ".join(labels)
    arrays = {}
    for name, variable in dataset.variables.items():
        attrs = {**variable.attrs, _DIMENSIONS: variable.dims}
        if variable.dtype.kind == "M":
            unit = _TIME_UNITS[np.datetime_data(variable.dtype)[0]]
            attrs |= {"units": f"{unit} since 1970-01-01", "calendar": "proleptic_gregorian"}
        arrays[str(name)] = ArrayFiles(path / str(name), _layout(variable))
        arrays[str(name)].folder.mkdir(parents=True)
        entries |= {f"{name}/.zarray": arrays[str(name)].layout, f"{name}/.zattrs": attrs}
    entries[".zmetadata"] = {"metadata": dict(entries), "zarr_consolidated_format": 1}
    path.mkdir(parents=True, exist_ok=True)
    for key, content in entries.items():
        (path / key).write_text(json.dumps(content, default=lambda value: value.tolist()), "ascii")
    return arrays


def _layout(variable: xr.Variable) -> dict[str, Any]:
    shape, kind = variable.shape, variable.dtype.kind
    chunks = [max(1, size) for size in shape]
    if variable.chunks:
        chunks = [max(1, *lengths) for lengths in variable.chunks]
    elif chunks:
        chunks[0] = min(chunks[0], rows_per_block(prod(shape[1:])))
    return {
        "shape": list(shape),
        "chunks": chunks,
        "dtype": "|O" if kind in "OUT" else "<i8" if kind == "M" else variable.dtype.str,
        "fill_value": "NaN" if kind == "f" else None,
        "order": "C",
        "filters": [{"id": "vlen-utf8"}] if kind in "OUT" else None,
        "dimension_separator": ".",
        "compressor": COMPRESSOR,
        "zarr_format": 2,
    }


def read_dataset(path: Path, loaded_below: float) -> xr.Dataset:
    """Open a store. A variable of so many bytes or more is lazy, unless it is an index."""
    entries = json.loads((path / ".zmetadata").read_bytes())["metadata"]
    attrs, variables = dict(entries.get(".zattrs", {})), {}
    labels = set(attrs.pop("coordinates", "").split())
    for name in (key.removesuffix("/.zarray") for key in entries if key.endswith("/.zarray")):
        if not name.strip(".") or Path(name).name != name:
            raise ValueError(f'"{name}" is not the name of a variable')
        files, own = ArrayFiles(path / name, entries[f"{name}/.zarray"]), entries[f"{name}/.zattrs"]
        dims, layout = tuple(own.pop(_DIMENSIONS)), files.layout
        labels |= {*own.pop("coordinates", "").split(), *[name] * (dims == (name,))}
        size = prod(layout["shape"]) * np.dtype(layout["dtype"]).itemsize
        is_lazy = size and size >= loaded_below and dims != (name,)
        variable = xr.Variable(dims, files.lazy() if is_lazy else files.whole(), own, fastpath=True)
        if _ENCODINGS & own.keys():
            variable = xr.decode_cf(xr.Dataset({"values": variable}))["values"].variable
            variable = variable if is_lazy else variable.load()
        variable.encoding = {"chunks": tuple(layout["chunks"])}
        variables[name] = variable
    coords = {name: variables.pop(name) for name in sorted(labels & variables.keys())}
    return xr.Dataset(variables, coords, attrs)
