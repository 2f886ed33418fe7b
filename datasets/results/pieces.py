"""One scenario's result, kept until it is gathered and for as long as a later run may reuse it.

A result in memory is one packed file, as a zarr store or an npz file takes longer to write than a
small scenario takes to compute. A lazy one is a zarr store. Either appears whole, by a rename.
"""

import json
import shutil
import zlib
from collections.abc import Iterable
from itertools import accumulate
from pathlib import Path
from typing import Any, NamedTuple
from uuid import uuid4

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from meterwise.datasets.integrity import checksum
from meterwise.datasets.results.moving import move
from meterwise.datasets.stored import store


class Header(NamedTuple):
    """All of a piece but its numbers, which is enough to lay out the joined dataset.

    `variables` holds the dims, dtype and attrs of each. `labels` holds the values of the
    coordinates, times and texts.
    """

    attrs: dict[str, Any]
    sizes: dict[str, int]
    coords: list[str]
    variables: dict[str, tuple[list[str], str, dict[str, Any]]]
    labels: dict[str, NDArray[Any]]


def save_piece(result: xr.Dataset, path: Path) -> Header:
    """Write a scenario's result to `path`, whole or not at all, and return its header."""
    variables = {str(name): variable for name, variable in result.variables.items()}
    texts = {
        name: variable.values.tolist()
        for name, variable in variables.items()
        if variable.dtype.kind in "OUT"
    }
    described = {
        "attrs": result.attrs,
        "sizes": dict(result.sizes),
        "coords": list(result.coords),
        "variables": {
            name: (variable.dims, "O" if name in texts else variable.dtype.str, variable.attrs)
            for name, variable in variables.items()
        },
        "texts": texts,
    }
    header = json.dumps(described, default=lambda value: value.tolist())
    partial = path.with_name(f"partial-{uuid4().hex}")
    try:
        if any(hasattr(variable.data, "dask") for variable in variables.values()):
            store(result.drop_vars(texts).drop_attrs(deep=False), partial).compute()
            (partial / ".header").write_text(header)
            (partial / ".checksum").write_text(checksum(partial))
        else:
            arrays = {name: own.values for name, own in variables.items() if name not in texts}
            _pack(partial, arrays | {".header": np.frombuffer(header.encode(), np.uint8)})
        discard([path])
        move(partial, path)
    finally:
        discard([partial])
    labelling = _labelling(described["variables"], described["coords"])
    labels = {name: variables[name].values for name in labelling}
    return _header(header, labels)


def _pack(path: Path, arrays: dict[str, NDArray[Any]]) -> None:
    """Write a line that says where each array lies, the arrays, and a check of all that."""
    offsets = accumulate((array.nbytes for array in arrays.values()), initial=0)
    places = {
        name: (array.dtype.str, array.shape, offset)
        for (name, array), offset in zip(arrays.items(), offsets, strict=False)
    }
    check = 0
    with path.open("wb") as file:
        for content in (json.dumps(places).encode() + b"\n", *map(_bytes_of, arrays.values())):
            file.write(content)
            check = zlib.crc32(content, check)
        file.write(check.to_bytes(4, "little"))


def _bytes_of(array: NDArray[Any]) -> Any:
    return array.ravel().view(np.uint8).data


def read_header(path: Path) -> Header | None:
    """Read a piece's header, or return None if there is no such piece or it is damaged."""
    try:
        if path.is_dir():
            if (path / ".checksum").read_text() != checksum(path):
                return None
            text = (path / ".header").read_text()
        else:
            content = memoryview(path.read_bytes())
            if zlib.crc32(content[:-4]).to_bytes(4, "little") != content[-4:]:
                return None
            text = read_arrays(path, [".header"])[".header"].tobytes().decode()
        header = _header(text, {})
        header.labels.update(read_arrays(path, _labelling(header.variables, header.coords)))
    except (OSError, ValueError, KeyError):
        return None
    return header


def _labelling(variables: Any, coords: Any) -> list[str]:
    """List the coordinates and times. Texts are labels too, but the header's JSON holds them."""
    return [
        name
        for name, (_, dtype, _) in variables.items()
        if dtype != "O" and (name in coords or np.dtype(dtype).kind == "M")
    ]


def _header(text: str, labels: dict[str, NDArray[Any]]) -> Header:
    described = json.loads(text)
    texts = described.pop("texts")
    header = Header(**described, labels=labels)
    for name, values in texts.items():
        shape = [header.sizes[dim] for dim in header.variables[name][0]]
        labels[name] = np.array(values, object).reshape(shape)
    return header


def read_arrays(
    path: Path, names: Iterable[str], rows: slice | NDArray[np.int64] = slice(None)
) -> dict[str, NDArray[Any]]:
    """Read some of a piece's variables. `rows` may be given only if they all lie along time."""
    if not (names := list(names)):
        return {}
    if path.is_dir():
        with xr.open_zarr(path, consolidated=True, chunks=None) as stored:
            part = stored[names].isel(time=rows, missing_dims="ignore")
            return {name: part[name].to_numpy() for name in names}
    with path.open("rb") as file:
        places, arrays = json.loads(file.readline()), {}
        start = file.tell()
        for name in names:
            dtype, shape, offset = places[name]
            arrays[name] = np.empty(shape, dtype)
            file.seek(start + offset)
            file.readinto(_bytes_of(arrays[name]))
    return {name: array[rows] if array.ndim else array for name, array in arrays.items()}


def discard(paths: Iterable[Path]) -> None:
    for path in paths:
        if path.is_dir():
            # Renamed first, so that a half-deleted piece is never taken for a whole one.
            move(path, spent := path.with_name(f"partial-{uuid4().hex}"), path)
            shutil.rmtree(spent, ignore_errors=True)
        else:
            path.unlink(missing_ok=True)
