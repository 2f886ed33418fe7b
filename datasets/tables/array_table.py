"""A zarr or netCDF dataset as a table: `reading(time, sensor)`, or one variable for each sensor."""

from collections.abc import Collection, Hashable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from warnings import catch_warnings

import numpy as np
import pyarrow as pa
import xarray as xr

from meterwise.datasets.hdf5 import require_hdf5
from meterwise.datasets.stored import require_known_format, require_no_loss, require_no_pickle
from meterwise.datasets.tables import conventions
from meterwise.datasets.tables.cells import CellError
from meterwise.datasets.tables.head import words_of
from meterwise.datasets.tables.screening import Validity
from meterwise.datasets.tables.table import FileTable
from meterwise.datasets.tables.zones import zone_named
from meterwise.datasets.text import reading
from meterwise.schemas.errors import InputError, Problem
from meterwise.schemas.models.campaign import rows_per_block

_MATRICES = {"reading": "sensor", "estimate": "variable"}
"""The two-dimensional variables that can be read, each with the dimension across its top."""

_SAMPLE_ROWS = 20


class ArrayTable(FileTable):
    """A dataset as a table.

    Its columns are those of the `matrix`, then each variable along time, and then the quality flags
    of any of these, as "NAME quality".
    """

    def __init__(self, path: Path, dataset: xr.Dataset) -> None:
        super().__init__(path)
        self._is_ours = "meterwise_dataset" in dataset.attrs
        if self._is_ours:
            require_known_format(dataset.attrs.get("format_version"), path)
        self.form = "zarr" if path.is_dir() else "netCDF" if path.exists() else "xarray"
        found = (name for name in _MATRICES if name in dataset and dataset[name].ndim == 2)
        self.matrix, self.header, self.units = next(found, ""), [], []
        if self.matrix == "reading" and self._is_ours and "start" in dataset and "end" in dataset:
            self.campaign = dataset
            dataset = dataset.drop_vars(["start", "end"])
        dim = self._take_matrix(dataset) if self.matrix else self._time_dimension(dataset)
        # A station's series often has a latitude and a longitude of length 1.
        if not self.matrix:
            dataset = dataset.squeeze([d for d, n in dataset.sizes.items() if n == 1 and d != dim])
        series = {
            str(name): variable
            for name, variable in dataset.variables.items()
            if variable.dims == (dim,)
        }
        if path.is_dir():  # zarr lists its arrays in an order that changes from run to run
            series = _in_table_order(series)
        arrays = [self._wide] if self.matrix else [series[name] for name in series if name != dim]
        self._stored_rows = arrays[0].encoding.get("preferred_chunks", {}).get(dim, 1)
        flags = self._flags(dataset, series)
        # Flags that belong to one variable must not pass for those of the whole row.
        owned = {name for v in series.values() for name in conventions.ancillaries_of(v)}
        series = {
            name: variable
            for name, variable in series.items()
            if name not in owned or "flag_meanings" not in variable.attrs
        } | flags
        self._series = dict(enumerate(series.values(), len(self.header)))
        self._rows, self._step = dataset.sizes[dim], 1
        self.header += series
        self.units = [*self.units, *map(conventions.unit_of, series.values())]
        self._take_zone(dataset.attrs, series.values())
        shown = {at: v for at, v in self._series.items() if v.dtype.kind != "f"}
        first = {at: _texts(self._values(v, slice(_SAMPLE_ROWS))) for at, v in shown.items()}
        self.sample = [
            [first[at][row] if at in first else "" for at in range(len(self.header))]
            for row in range(min(self._rows, _SAMPLE_ROWS))
        ]

    def cut(self, width: int) -> int:
        # A piece smaller than a stored chunk would still decode all of it.
        self._step = self._stored_rows * max(1, rows_per_block(width) // self._stored_rows)
        return int(-(-self._rows // self._step))

    def cells(self, piece: int, texts: Sequence[int], numbers: Sequence[int]) -> dict[int, Any]:
        rows, found = slice(piece * self._step, (piece + 1) * self._step), {}
        if across := [column for column in (*texts, *numbers) if column not in self._series]:
            block = self._values(self._wide, rows)
            if block.dtype.kind not in "fiu":
                raise self.refusal("the readings are not numbers", "Store them as numbers.")
            found = dict(zip(across, block.T[across].astype(np.float64, copy=False), strict=True))
        for column in self._series.keys() & {*texts, *numbers}:
            values = self._values(variable := self._series[column], rows)
            if column in texts and "flag_meanings" in variable.attrs:
                values = conventions.flags_as_words(values, variable.attrs)
            values = (
                values.astype(values.dtype.newbyteorder("="))
                if values.dtype.kind in "iuf"
                else values
            )
            found[column] = pa.array(values if values.dtype.kind in "Mmiuf" else _texts(values))
        return found

    def located(self, error: CellError, piece: int) -> InputError:
        return self.refusal_in_row(error, piece * self._step)

    def holds_text(self, columns: Iterable[int]) -> bool:
        return any(
            self._series[column].dtype.kind not in "fiu" for column in self._series.keys() & columns
        )

    def validity(self, column: int) -> Validity | None:
        variable = self._series.get(column)
        return conventions.validity_of(self._wide if variable is None else variable)

    def _values(self, variable: xr.Variable, rows: slice) -> Any:
        with _dataset_errors(self.path):
            # Some versions of xarray do not stop a lazy slice at the end of its array.
            return variable[slice(*rows.indices(self._rows))].to_numpy()

    def _take_matrix(self, dataset: xr.Dataset) -> str:
        """Take the matrix's labels, units and row lengths, and return its dimension of time."""
        wide, across = dataset[self.matrix], _MATRICES[self.matrix]
        if across not in wide.dims or across not in wide.coords:
            cause = f'"{self.matrix}" has no labelled dimension "{across}"'
            raise self.refusal(cause, "Add one.")
        self._wide = wide.transpose(..., across).variable
        self.header = _texts(wide[across].to_numpy())
        self.units = [conventions.unit_of(self._wide)] * len(self.header)
        for name in ("units", "unit"):
            if name in dataset.variables and dataset[name].dims == (across,):
                self.units = _texts(dataset[name].to_numpy())
        if "duration" in dataset and dataset["duration"].dims == self._wide.dims[:1]:
            self.duration = dataset["duration"].to_numpy()
        return str(self._wide.dims[0])

    def _time_dimension(self, dataset: xr.Dataset) -> str:
        """Choose the dimension along which most variables run."""
        dims: list[Hashable] = []
        for variable in dataset.data_vars.values():
            long = [dim for dim in variable.dims if dataset.sizes[dim] != 1 or dim == "time"]
            dims += variable.dims if variable.ndim == 1 else long * (len(long) == 1)
        if not dims:
            raise self.refusal("it holds no series of readings", "Store reading(time, sensor).")
        return str(max(dims, key=dims.count))

    def _flags(self, dataset: xr.Dataset, series: dict[str, xr.Variable]) -> dict[str, xr.Variable]:
        """Give each column of readings the flags that its variable names as ancillary."""
        found = {}
        for name, variable in series.items():
            if (flags := conventions.flags_of(variable, dataset)) is not None:
                found[f"{name} quality"] = flags
        if self.matrix and (flags := conventions.flags_of(self._wide, dataset)) is not None:
            found |= {f"{name} quality": flags[:, at] for at, name in enumerate(self.header)}
        return found

    def _take_zone(self, attrs: Any, series: Collection[xr.Variable]) -> None:
        """Decide whether the times are in UTC, from their units and the attribute `timezone`."""
        stated = str(attrs.get("timezone", attrs.get("time_zone", "")))
        is_known = bool(zone_named(stated))
        if is_known:
            self.zone = stated
        elif any(map(conventions.states_zone, series)):
            self.zone = "UTC"
        else:
            own = (v.attrs.get(key) for v in series for key in ("time_zone", "timezone"))
            self.title = [f"time zone: {zone}" for zone in (stated, *own) if zone]
        if is_known and stated != "UTC" and not self._is_ours:
            self.notes = [
                f"The times in {self.path.name} are taken to be in UTC, and shown in {stated}."
            ]


def _in_table_order(series: dict[str, xr.Variable]) -> dict[str, xr.Variable]:
    """Order variables as a table's columns, since a reading is dated by the times before it.

    What all readings share comes first. Each series of floats then follows the variables that are
    named after it, as "FI-1" follows "FI-1 time".
    """
    words = {name: f" {words_of(name)} " for name in series}
    floats = [name for name in sorted(series) if series[name].dtype.kind == "f"]

    def place(name: str) -> tuple[str, bool, str]:
        if series[name].dtype.kind == "f":
            return name, True, name
        owners = (owner for owner in floats if words[owner] in words[name])
        return max(owners, key=len, default=""), False, name

    return {name: series[name] for name in sorted(series, key=place)}


def _texts(values: Any) -> list[str]:
    return [
        value.decode(errors="replace") if isinstance(value, bytes) else str(value)
        for value in values
    ]


@contextmanager
def _dataset_errors(path: Path) -> Iterator[None]:
    """Turn any failure to read a dataset into an InputError."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:  # the formats' libraries share no narrower type
        cause = f"this is not a readable zarr or netCDF dataset: {error}"
        raise InputError(Problem(cause, "Check the path, or export it again.", str(path))) from None


def open_arrays(path: Path) -> xr.Dataset:
    """Open a zarr store or a netCDF file without reading its values."""
    # xarray warns of attributes that it can honour, such as two fill values.
    with _dataset_errors(path), reading(path), catch_warnings(action="ignore"):
        if path.is_dir():
            require_no_pickle(path)
            require_no_loss(path)
            options: dict[str, Any] = {"consolidated": False, "decode_timedelta": False}
            return xr.open_dataset(path, engine="zarr", cache=False, **options)
        with path.open("rb") as file:
            engine = "scipy" if file.read(3) == b"CDF" else "h5netcdf"
        if engine == "h5netcdf":
            require_hdf5("netCDF-4", path)
        stored = xr.open_dataset(path, engine=engine, cache=False, decode_cf=False)
        return decoded(conventions.with_default_fills(stored), path)


def decoded(stored: xr.Dataset, path: Path) -> xr.Dataset:
    """Apply the fill values, the packing and the units of time that a dataset still states."""
    with _dataset_errors(path), catch_warnings(action="ignore"):
        return xr.decode_cf(conventions.with_numbers(stored), decode_timedelta=False)
