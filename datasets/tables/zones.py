"""Local times as UTC, through the hours that the clocks repeat or skip."""

from typing import Any
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from meterwise.datasets.tables.cells import CellError


def zone_named(name: str) -> ZoneInfo | None:
    try:
        return ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        return None


def in_utc(
    local: pd.DatetimeIndex, zone: str, series: NDArray[np.int64] | None = None
) -> tuple[pd.DatetimeIndex, int]:
    """Convert local times to UTC, and count those that had to be guessed.

    The order of the rows tells the two passes of a repeated hour apart. An hour that shows only
    once is guessed to be the first. `series` numbers the tag of each row, if tags share the column.
    """
    plain = local.tz_localize(zone, ambiguous="NaT", nonexistent="NaT")
    if not plain.hasnans:
        return plain, 0
    early, late = (
        local.tz_localize(zone, ambiguous=np.full(local.size, summer), nonexistent="NaT")
        for summer in (True, False)
    )
    if early.hasnans:
        row = int(early.isna().argmax())
        fix = "Check the zone. A clock that keeps winter time all year has one such as Etc/GMT-1."
        raise CellError(row, f"{local[row]} is skipped when the clocks change in {zone}", fix)
    stamps, repeated = local.as_unit("ns").to_numpy().astype(np.int64), np.flatnonzero(plain.isna())
    steps = np.diff(stamps)
    # Some historians export the newest row first.
    forwards = 1 if np.sum(steps > 0) >= np.sum(steps < 0) else -1
    second, unsure = np.zeros(local.size, np.bool_), 0
    for rows in _grouped(repeated[::forwards], local.year.to_numpy()):
        # One step back in the whole file settles the hour for every tag at once.
        together = series is None or np.sum(np.diff(stamps[rows]) < 0) == 1
        for tag_rows in [rows] if together else _grouped(rows, series):
            second[tag_rows] = _second_pass(stamps[tag_rows])
            unsure += 0 if second[tag_rows].any() else tag_rows.size
    # Winter time is not the later moment in every zone, so the two are compared.
    return late.where(second == (late > early), early), unsure


def _grouped(rows: NDArray[np.int64], keys: Any) -> list[NDArray[np.int64]]:
    return [rows[keys[rows] == key] for key in np.unique(keys[rows])]


def _second_pass(stamps: NDArray[np.int64]) -> NDArray[np.bool_]:
    """Mark the second pass of an hour: the times after the step back, or else the repeats."""
    back = np.flatnonzero(np.diff(stamps) < 0)
    if back.size == 1:
        return np.asarray(np.arange(stamps.size) > back[0])
    return np.asarray(pd.Index(stamps).duplicated())
