"""A zarr or netCDF dataset as a table: `reading(time, sensor)`, or one variable for each sensor."""

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import xarray as xr

from meterwise.datasets.stored import require_known_format, require_no_pickle
from meterwise.datasets.tables.cells import CellError
from meterwise.datasets.tables.table import FileTable
from meterwise.datasets.text import reading
from meterwise.schemas.errors import InputError, Problem
from meterwise.schemas.models.campaign import rows_per_block

_MATRICES = {"reading": "sensor", "estimate": "variable"}
"""The two-dimensional variables that can be read, each with the dimension across its top."""


class ArrayTable(FileTable):
    """A dataset as a table. Its columns are those of the `matrix`, and then each 1-D variable."""

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        dataset = open_arrays(path)
        if "meterwise_dataset" in dataset.attrs:
            require_known_format(dataset.attrs.get("format_version"), path)
        self.form, self.zone = "zarr" if path.is_dir() else "netCDF", dataset.attrs.get("timezone")
        found = (name for name in _MATRICES if name in dataset and dataset[name].ndim == 2)
        self.matrix, self.header = next(found, ""), []
        self.duration = (
            dataset["duration"].to_numpy() if self.matrix and "duration" in dataset else None
        )
        if self.matrix:
            wide, across = dataset[self.matrix], _MATRICES[self.matrix]
            if across not in wide.dims or across not in wide.coords:
                cause = f'"{self.matrix}" has no labelled dimension "{across}"'
                raise self.refusal(cause, "Add one.")
            self._wide = wide.transpose(..., across).variable
            self.header = _texts(wide[across].to_numpy())
            dim = self._wide.dims[0]
        else:
            dims = [
                variable.dims[0] for variable in dataset.data_vars.values() if variable.ndim == 1
            ]
            if not dims:
                raise self.refusal("it holds no series of readings", "Store reading(time, sensor).")
            dim = max(dims, key=dims.count)
        series = {
            name: variable
            for name, variable in dataset.variables.items()
            if variable.dims == (dim,)
        }
        self._series = dict(enumerate(series.values(), len(self.header)))
        self._rows, self._step = dataset.sizes[dim], 1
        arrays = [self._wide] if self.matrix else [series[name] for name in series if name != dim]
        self._stored_rows = arrays[0].encoding.get("preferred_chunks", {}).get(dim, 1)
        first = [
            "" if variable.dtype.kind == "f" else "".join(_texts(variable[:1].to_numpy()))
            for variable in series.values()
        ]
        self.sample = [[""] * len(self.header) + first]
        self.header += map(str, series)

    def cut(self, width: int) -> int:
        # A piece smaller than a stored chunk would still decode all of it.
        self._step = self._stored_rows * max(1, rows_per_block(width) // self._stored_rows)
        return int(-(-self._rows // self._step))

    def cells(self, piece: int, texts: Sequence[int], numbers: Sequence[int]) -> dict[int, Any]:
        rows, found = slice(piece * self._step, (piece + 1) * self._step), {}
        if across := [column for column in numbers if column not in self._series]:
            block = self._wide[rows].to_numpy()
            if block.dtype.kind not in "fiu":
                raise self.refusal("the readings are not numbers", "Store them as numbers.")
            found = dict(zip(across, block.T[across].astype(np.float64, copy=False), strict=True))
        for column in self._series.keys() & {*texts, *numbers}:
            values = self._series[column][rows].to_numpy()
            found[column] = pa.array(values if values.dtype.kind in "Miuf" else _texts(values))
        return found

    def located(self, error: CellError, piece: int) -> InputError:
        row = piece * self._step + error.row + 1
        return self.refusal(f"in row {row:,}, {error.cause}", error.fix)

    def holds_text(self, columns: Iterable[int]) -> bool:
        return any(
            self._series[column].dtype.kind not in "fiu" for column in self._series.keys() & columns
        )


def _texts(values: Any) -> list[str]:
    return [
        value.decode(errors="replace") if isinstance(value, bytes) else str(value)
        for value in values
    ]


def open_arrays(path: Path) -> xr.Dataset:
    """Open a zarr store or a netCDF file without reading its values."""
    try:
        with reading(path):
            if path.is_dir():
                require_no_pickle(path)
                return xr.open_dataset(path, engine="zarr", consolidated=False, cache=False)
            with path.open("rb") as file:
                engine = "scipy" if file.read(3) == b"CDF" else "h5netcdf"
            return xr.open_dataset(path, engine=engine, cache=False)
    except InputError:
        raise
    except (ValueError, KeyError, TypeError) as error:
        cause = f"this is not a readable zarr or netCDF dataset: {error}"
        raise InputError(Problem(cause, "Check the path, or export it again.", str(path))) from None
