"""Opening a campaign, whatever file holds it."""

from os import PathLike
from pathlib import Path
from typing import Any, Literal

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from meterwise.datasets.campaigns.array_table import ArrayTable
from meterwise.datasets.campaigns.cells import CellError, to_coordinate
from meterwise.datasets.campaigns.columns import find_time_column, match_columns
from meterwise.datasets.campaigns.csv_table import CsvTable
from meterwise.datasets.campaigns.parquet_table import ParquetTable
from meterwise.datasets.text import reading
from meterwise.schemas.campaign import CAMPAIGN, rows_per_block
from meterwise.schemas.dataset import texts
from meterwise.schemas.errors import InputError, Problem


def open_campaign(
    path: str | PathLike[str],
    plant: xr.Dataset,
    *,
    time_column: str | None = None,
    date_format: str | None = None,
    timezone: str | None = None,
    decimal: Literal[".", ","] | None = None,
) -> xr.Dataset:
    """Open the readings of a plant's sensors in a CSV, Parquet, zarr or netCDF file.

    Only the times are read at once: `reading(time, sensor)` is lazy, and is read block by block.
    Empty cells, status text, and readings outside a sensor's `range` are gaps (NaN).

    `time_column` names the time column if it is not found by itself. `date_format` gives strftime
    codes for dates that are not ISO 8601. `timezone` is the zone of times that state none; times
    with a known zone are converted to UTC. `decimal` is a CSV file's decimal mark.
    """
    path = Path(path)
    table = _open_table(path, decimal or ".")
    sensors, wanted = texts(plant["sensor"]), texts(plant["sensor_column"])
    if isinstance(table, ArrayTable) and table.by_sensor:
        held = set(table.header)
        wanted = [
            name if name in held else column for name, column in zip(sensors, wanted, strict=True)
        ]
    columns, notes = match_columns(wanted, table.header, str(path), table.header_line)
    clock = find_time_column(table.header, columns, time_column, table.holds_dates, str(path))
    if isinstance(table, ArrayTable):
        table.use([*columns, clock])
        timezone = timezone or table.timezone
    try:
        time, zone = to_coordinate(table.scan(clock, date_format), timezone)
    except CellError as error:
        raise table.located(error) from None
    if not time.size:
        raise InputError(Problem("the table has no rows", "Check the export.", str(path)))

    limits = {end: plant[f"sensor_range_{end}"].to_numpy() for end in ("min", "max")}
    data: Any = table.readings(columns)
    data = data.rechunk((rows_per_block(len(sensors)), -1))
    data = data.map_blocks(_usable, low=limits["min"], high=limits["max"], meta=np.empty((0, 0)))
    if clock is not None and time.dtype.kind != "M":
        notes.append("The times are plain numbers. They label the rows, and are not read as dates.")
    if clock is None:
        notes.append("No time column was found, so rows are numbered from 0.")
    elif disorder := np.count_nonzero(time[1:] <= time[:-1]):
        notes.append(
            f"The time repeats or steps back {disorder:,} times. Rows keep the file's order."
        )
    attrs = {"source": str(path), "notes": notes} | ({"timezone": zone} if zone else {})
    return CAMPAIGN.validate(
        CAMPAIGN.assemble({"time": time, "sensor": sensors, "reading": data}, **attrs)
    )


def reading_settings(plant: xr.Dataset) -> dict[str, tuple[object, ...]]:
    """For each sensor, all that the plant says about how its readings are taken from a file."""
    names = (
        "column",
        "range_min",
        "range_max",
        "unit",
        "gain",
        "offset",
        "unit_factor",
        "variable",
    )
    columns = (plant.variables[f"sensor_{name}"].values.tolist() for name in names)
    return dict(zip(texts(plant["sensor"]), zip(*columns, strict=True), strict=True))


def _open_table(path: Path, decimal: str) -> CsvTable | ParquetTable | ArrayTable:
    """The file's first bytes say what it is."""
    if path.is_dir():
        return ArrayTable(path)
    with reading(path), path.open("rb") as file:
        start = file.read(4)
    if start == b"PAR1" or path.suffix.lower() == ".parquet":
        return ParquetTable(path)
    if start in (b"\x89HDF", b"CDF\x01", b"CDF\x02") or path.suffix.lower() == ".nc":
        return ArrayTable(path)
    if start.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        cause = "this is a workbook or an archive, not a CSV, Parquet, zarr or netCDF table"
        raise InputError(Problem(cause, "Save or unpack it as CSV.", str(path)))
    return CsvTable(path, decimal)


def _usable(
    block: NDArray[np.float64], low: NDArray[np.float64], high: NDArray[np.float64]
) -> NDArray[np.float64]:
    unusable = np.isinf(block)
    if np.isfinite([low, high]).any():
        unusable |= (block < low) | (block > high)
    return np.where(unusable, np.nan, block) if unusable.any() else block
