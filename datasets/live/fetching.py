"""Keeping a folder of files in step with a historian: one file for each window of time."""

import hashlib
import json
from collections.abc import Iterator
from datetime import datetime, timedelta
from pathlib import Path

import pyarrow as pa
import xarray as xr
from pyarrow import parquet

from meterwise.datasets.live.opcua import OpcUaSource
from meterwise.datasets.live.source import Source, close, patiently
from meterwise.datasets.live.sql import SqlSource
from meterwise.datasets.results.moving import whole_file
from meterwise.datasets.tables.frame_table import as_arrow
from meterwise.schemas.dataset import column
from meterwise.schemas.errors import InputError, Problem
from meterwise.schemas.files.entry import seconds_in
from meterwise.schemas.files.job import CampaignEntry
from meterwise.schemas.files.sources import SqlEntry
from meterwise.schemas.models.plant import has_no_column

MAX_WINDOWS = 100_000
"""Each is a request and a file. This allows eleven years of hours."""

_NAME = "%Y-%m-%d_%H%M%S.parquet"
_NEVER = 2200
"""The year that ends the last window, which catches the readings of a clock that runs ahead."""


def fetch(
    entry: CampaignEntry, plant: xr.Dataset, home: Path, afresh: bool, most: int = MAX_WINDOWS
) -> list[Path]:
    """Fetch what is new into a folder under `home`, and return all its files in order of time.

    Unless `afresh`, fetching starts `overlap` before the last window that the folder has. Each file
    appears whole or not at all, so a fetch that is cut off is taken up by the next. It stops after
    `most` windows that have rows.
    """
    settings = entry.sql or entry.opcua
    assert settings is not None
    tags = column(plant, "sensor_column")[~has_no_column(plant)].tolist()
    what = (
        entry.sql.query
        if entry.sql
        else [settings.model_dump(include={"prefix"}), tags, entry.timezone]
    )
    asked = json.dumps([what, entry.start, entry.to, settings.window])
    folder = home / hashlib.sha256(asked.encode()).hexdigest()[:12]
    held, since = sorted(folder.glob("*.parquet")), datetime.min
    if held and not afresh:
        since = datetime.strptime(held[-1].name, _NAME) - timedelta(
            seconds=seconds_in(entry.overlap)
        )
    source: Source = (
        SqlSource(settings)
        if isinstance(settings, SqlEntry)
        else OpcUaSource(settings, tags, entry.timezone)
    )
    found = []
    try:
        for start, end in _windows(entry, timedelta(seconds=seconds_in(settings.window))):
            if end.replace(tzinfo=None) <= since:
                continue
            frame = patiently(source, start, end, seconds_in(settings.timeout))
            # An outage often shows as no rows, so that never takes away what is held.
            if len(frame):
                columns = [as_arrow(frame.iloc[:, at]) for at in range(frame.shape[1])]
                found.append(folder / start.strftime(_NAME))
                _write(pa.table(columns, names=list(map(str, frame.columns))), found[-1])
            if len(found) >= most:
                break
    finally:
        close(source)
    if not found:
        raise InputError(
            Problem(
                "the historian gave no rows",
                'Check the query and "from". Any last results are kept.',
            )
        )
    return sorted(folder.glob("*.parquet"))


def _windows(entry: CampaignEntry, length: timedelta) -> Iterator[tuple[datetime, datetime]]:
    start = datetime.fromisoformat(entry.start or "")
    end = datetime.fromisoformat(entry.to) if entry.to else datetime(_NEVER, 1, 1)
    end = end.replace(tzinfo=start.tzinfo) if None in (start.tzinfo, end.tzinfo) else end
    # A day more covers any difference between this machine's time zone and the historian's.
    ahead = min(end, datetime.now(start.tzinfo) + timedelta(days=1))
    if (ahead - start) / length > MAX_WINDOWS:
        cause = f"the campaign spans more than the limit of {MAX_WINDOWS:,} windows"
        raise InputError(Problem(cause, 'Lengthen "window", or start later.'))
    while start < ahead:
        yield start, min(start + length, end)
        start += length
    if start < end:
        yield start, end


def _write(table: pa.Table, path: Path) -> None:
    """Write a window's file, unless it already holds these rows."""
    parquet.write_table(table, buffer := pa.BufferOutputStream())
    content = buffer.getvalue().to_pybytes()
    if not path.is_file() or path.read_bytes() != content:
        path.parent.mkdir(parents=True, exist_ok=True)
        with whole_file(path) as partial:
            partial.write_bytes(content)
