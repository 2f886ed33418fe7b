"""Writing a result dataset as CSV tables."""

import csv
from collections import defaultdict
from collections.abc import Hashable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from meterwise.schemas.campaign import rows_per_block

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def export_csv(result: xr.Dataset, folder: Path, prefix: str) -> list[Path]:
    """Write every variable of a result, and return the files.

    Variables along one dimension share `PREFIX_DIMENSION.csv`, and scalars `PREFIX_totals.csv`. Any
    other gets `PREFIX_VARIABLE.csv`, with its last dimension across the top.
    """
    groups: dict[str, list[Hashable]] = defaultdict(list)
    for name, array in result.data_vars.items():
        groups[
            "totals" if not array.ndim else str(name if array.ndim > 1 else array.dims[0])
        ].append(name)
    paths = []
    for label, names in groups.items():
        paths.append(folder / f"{prefix}_{label}.csv")
        # Excel needs the byte-order mark to read UTF-8.
        with paths[-1].open("w", encoding="utf-8-sig", newline="") as file:
            writer = csv.writer(file)
            for number, (header, columns) in enumerate(_blocks(result[names])):
                if not number:
                    writer.writerow(map(_inert, header))
                writer.writerows(zip(*columns, strict=True))
    return paths


def _blocks(group: xr.Dataset) -> Iterator[tuple[list[str], list[list[Any]]]]:
    """The header, and the cells by column, for one run of rows after another."""
    first = next(iter(group.data_vars.values()))
    if not first.ndim:
        yield (
            [str(name) for name in group],
            [_cells(one.expand_dims("row")) for one in group.values()],
        )
        return
    zone, dim = group.attrs.get("timezone"), first.dims[0]
    group = group.assign_coords(
        {one: np.arange(size) for one, size in group.sizes.items() if one not in group.coords}
    )
    step = rows_per_block(4 * max(len(group), first.size // max(1, first.shape[0])))
    for start in range(0, max(1, first.shape[0]), step):
        block = group.isel({dim: slice(start, start + step)}).compute()
        if first.ndim == 1:
            names = [dim, *(name for name in block.coords if name != dim), *block.data_vars]
            yield [str(name) for name in names], [_cells(block[name], zone) for name in names]
            continue
        array = block[first.name]
        *down, across = array.dims
        keys = [array[one].broadcast_like(array.count([across])).transpose(*down) for one in down]
        header = [*map(str, down), *map(str, array[across].to_numpy())]
        values = [_cells(array.variable[..., column]) for column in range(array.shape[-1])]
        yield header, [_cells(key, zone) for key in keys] + values


def _cells(array: xr.DataArray | xr.Variable, zone: str | None = None) -> list[Any]:
    values = array.to_numpy().ravel()
    if "flag_meanings" in array.attrs:
        values = np.array(array.attrs["flag_meanings"].split())[values]
    if values.dtype.kind == "M":
        times = pd.DatetimeIndex(values)
        return [
            time.isoformat(" ")
            for time in (times.tz_localize("UTC").tz_convert(zone) if zone else times)
        ]
    if values.dtype.kind in "OUT":
        return [_inert(str(text)) for text in values.tolist()]
    if values.dtype.kind == "f":
        values = np.where(np.isnan(values), None, values)  # type: ignore[call-overload]
    return list((values.astype(int) if values.dtype.kind == "b" else values).tolist())


def _inert(text: str) -> str:
    """A leading apostrophe keeps a spreadsheet from running text as a formula."""
    return "'" + text if text.startswith(_FORMULA_STARTS) else text
