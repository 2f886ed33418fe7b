"""A zarr or netCDF dataset as a table: `reading(time, sensor)`, or one variable for each sensor."""

from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import pyarrow as pa
import xarray as xr

from meterwise.datasets.campaigns.cells import CellError, to_times
from meterwise.datasets.campaigns.lazy import Columns
from meterwise.datasets.stored import require_known_format
from meterwise.datasets.text import reading
from meterwise.schemas.campaign import rows_per_block
from meterwise.schemas.errors import InputError, Problem


class ArrayTable:
    """`by_sensor` says that the columns are labelled as sensors, not as an export's columns."""

    header_line = 0

    def __init__(self, path: Path) -> None:
        self._path = path
        dataset = open_arrays(path)
        if "meterwise_dataset" in dataset.attrs:
            require_known_format(dataset.attrs.get("format_version"), path)
        self.timezone: str | None = dataset.attrs.get("timezone")
        self._wide = dataset.get("reading")
        self.by_sensor = self._wide is not None and self._wide.ndim == 2
        self.header: list[str] = []
        dim = None
        if self._wide is not None and self.by_sensor:
            if "sensor" not in self._wide.dims or "sensor" not in self._wide.coords:
                raise self._refusal('"reading" has no labelled dimension "sensor"', "Add one.")
            self._wide = self._wide.transpose(..., "sensor")
            dim = self._wide.dims[0]
            names = self._wide["sensor"].to_numpy().tolist()
            self.header = [
                name.decode() if isinstance(name, bytes) else str(name) for name in names
            ]
        series = [
            dataset[name]
            for name, one in dataset.variables.items()
            if one.ndim == 1 and dim in (None, one.dims[0])
        ]
        self._series = dict(enumerate(series, start=len(self.header)))
        self.header += [str(array.name) for array in self._series.values()]
        self._dim = dim
        self._sizes = dataset.sizes

    def holds_dates(self, column: int) -> bool:
        return column in self._series and self._series[column].dtype.kind == "M"

    def use(self, columns: Columns) -> None:
        """Settle which dimension the rows run along: the one that all these columns share."""
        dims = {self._series[one].dims[0] for one in columns if one in self._series}
        if len(dims) > 1:
            raise self._refusal(
                "the sensors and the time lie along different dimensions",
                "Put them on one time axis.",
            )
        self._dim = self._dim or dims.pop()

    def scan(self, column: int | None, date_format: str | None) -> "pd.Index[Any]":
        """The time or the number of every row."""
        if column not in self._series:
            return pd.RangeIndex(self._sizes[self._dim])
        values = self._series[column].to_numpy()
        if values.dtype.kind not in "Miuf":
            values = values.astype(str).astype(object)
        times = to_times(pa.array(values), date_format)
        if self.timezone and isinstance(times, pd.DatetimeIndex) and not times.tz:
            return times.tz_localize("UTC")
        return times

    def readings(self, columns: Columns) -> da.Array:
        """The given columns side by side, with NaN for None."""
        rows = rows_per_block(len(columns))
        present = [column for column in columns if column is not None]
        if self._wide is not None and self.by_sensor and not self._series.keys() & present:
            found = self._chunked(self._wide, rows)[:, present]
        else:
            found = da.stack([self._chunked(self._column(one), rows) for one in present], axis=1)
        spread = xr.DataArray(found.rechunk({1: -1}), {"column": present}, ("time", "column"))
        wanted = [-1 - place if one is None else one for place, one in enumerate(columns)]
        return spread.reindex(column=wanted).data  # type: ignore[no-any-return]

    def located(self, error: CellError, first_row: int = 0) -> InputError:
        """The error of a cell, at its row."""
        return self._refusal(f"in row {first_row + error.row + 1:,}, {error.cause}", error.fix)

    def _column(self, column: int) -> xr.DataArray:
        if column in self._series or self._wide is None:
            return self._series[column]
        return self._wide[:, column]

    def _chunked(self, array: xr.DataArray, rows: int) -> Any:
        if array.dtype.kind not in "fiu":
            raise self._refusal(
                f'"{array.name}" does not hold numbers', "Store readings as numbers."
            )
        # A task that reads less than a stored chunk would still decode all of it.
        stored = array.encoding.get("preferred_chunks", {}).get(self._dim, 1)
        chunks = {
            dim: stored * max(1, rows // stored) if dim == self._dim else -1 for dim in array.dims
        }
        return array.variable.to_base_variable().chunk(chunks).data.astype(np.float64)

    def _refusal(self, cause: str, fix: str) -> InputError:
        return InputError(Problem(cause, fix, str(self._path)))


def open_arrays(path: Path) -> xr.Dataset:
    try:
        with reading(path):
            if path.is_dir():
                return xr.open_dataset(path, engine="zarr", consolidated=False, cache=False)
            with path.open("rb") as file:
                engine = "scipy" if file.read(3) == b"CDF" else "h5netcdf"
            return xr.open_dataset(path, engine=engine, cache=False)
    except InputError:
        raise
    except (ValueError, KeyError, TypeError) as error:
        cause = f"this is not a readable zarr or netCDF dataset: {error}"
        raise InputError(Problem(cause, "Check the path, or export it again.", str(path))) from None
