"""Writing results as CSV, Parquet or netCDF files."""

import codecs
import csv
import io
from itertools import chain
from pathlib import Path
from typing import Any

import dask
import pyarrow as pa
import pyarrow.compute as pc
import xarray as xr
from pyarrow import csv as arrow_csv
from pyarrow import parquet

from meterwise.datasets.results.tables import FlatTable

_FORMULA = r"^([=+\-@\t\r])"
"""A spreadsheet may run a cell that starts with one of these signs as a formula."""


def write_table(table: FlatTable, path: Path) -> None:
    """Write a table as CSV or as Parquet, whichever the path ends in."""
    (_write_csv if path.suffix == ".csv" else _write_parquet)(table, path)


def write_netcdf(result: xr.Dataset, path: Path) -> None:
    """Write a result with its text and attributes in forms that netCDF can hold."""
    result = result.drop_encoding()
    for name, variable in result.variables.items():
        if variable.dtype.kind in "OT":
            result[name] = variable.compute().astype(object).astype(str)
    result.attrs = {
        key: value for key, value in result.attrs.items() if not isinstance(value, list) or value
    }
    with _PatientFile(path, "w+") as file, dask.config.set(scheduler="synchronous"):
        try:
            result.to_netcdf(file, engine="h5netcdf")
        finally:
            if file.error:
                raise file.error


class _PatientFile(io.FileIO):
    """A file that keeps its first `error` for later. After a failed write, HDF5 crashes Python."""

    error: OSError | None = None

    def write(self, content: Any) -> int:
        rest = whole = memoryview(content).cast("B")
        try:
            while rest and not self.error:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.error = error.with_traceback(None)
        return len(whole)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.error = self.error or error.with_traceback(None)
            return size or 0


def _write_parquet(table: FlatTable, path: Path) -> None:
    blocks = table.blocks()
    first = next(blocks)
    with parquet.ParquetWriter(path, first.schema) as writer:
        for block in chain([first], blocks):
            writer.write_table(block)


def _write_csv(table: FlatTable, path: Path) -> None:
    header = io.StringIO()
    csv.writer(header, lineterminator="\n").writerow(_for_csv(pa.array(table.header)).to_pylist())
    with path.open("wb") as file:
        file.write(codecs.BOM_UTF8 + header.getvalue().encode())  # Excel needs it to read UTF-8
        for block in table.blocks():
            cells = pa.table([_for_csv(column) for column in block.columns], names=table.header)
            arrow_csv.write_csv(cells, file, arrow_csv.WriteOptions(include_header=False))


def _for_csv(column: Any) -> Any:
    """Convert a column so that a spreadsheet reads it safely and as it was meant."""
    if pa.types.is_string(column.type):  # the apostrophe keeps a spreadsheet from running it
        return pc.replace_substring_regex(column, _FORMULA, r"'\1")
    if pa.types.is_timestamp(column.type):
        times = column.to_pandas()
        return pa.array(times.astype(str).where(times.notna(), None), pa.string())
    return column.cast(pa.int8()) if pa.types.is_boolean(column.type) else column
