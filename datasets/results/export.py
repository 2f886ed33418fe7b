"""Writing results as CSV, Parquet or netCDF files."""

import codecs
import csv
import io
import os
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import chain
from pathlib import Path
from typing import Any
from uuid import uuid4

import pyarrow as pa
import pyarrow.compute as pc
import xarray as xr
from pyarrow import csv as arrow_csv
from pyarrow import parquet

from meterwise.datasets.results.tables import FlatTable, tables_of

_FORMULA = r"^([=+\-@\t\r])"
"""A spreadsheet may run a cell that starts with one of these signs as a formula."""


@contextmanager
def whole_file(path: Path) -> Iterator[Path]:
    """Yield a scratch path, which is renamed to `path` only once the file is complete."""
    partial = path.with_name(f".partial-{uuid4().hex}")
    try:
        yield partial
        os.replace(partial, path)
    finally:
        partial.unlink(missing_ok=True)


def export_tables(result: xr.Dataset, folder: Path, stage: str, suffix: str) -> Iterator[Path]:
    """Write each table of a result as `STAGE_TABLE.csv` or `.parquet`."""
    for table in tables_of(result):
        path = folder / f"{stage}_{table.name}.{suffix}"
        with whole_file(path) as partial:
            (_write_csv if suffix == "csv" else _write_parquet)(table, partial)
        yield path


def export_netcdf(result: xr.Dataset, folder: Path, stage: str) -> Path:
    """Write a result as `STAGE.nc`, with its text and attributes in forms that netCDF can hold."""
    result = result.drop_encoding()
    for name, variable in result.variables.items():
        if variable.dtype.kind in "OT":
            result[name] = variable.compute().astype(object).astype(str)
    result.attrs = {
        key: value for key, value in result.attrs.items() if not isinstance(value, list) or value
    }
    with whole_file(path := folder / f"{stage}.nc") as partial:
        result.to_netcdf(partial, engine="h5netcdf")
    return path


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
