"""Cutting each period into stretches, in which the same meters have readings.

A meter that is out for a week is bridged by the balances of that week. So the week is reconciled
as a stretch of its own, and its total joins those of the other stretches.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import dask
import numpy as np
import xarray as xr

from meterwise.schemas.models.campaign import rows_per_block
from meterwise.stages.compiled import Flags, Floats, Integers
from meterwise.stages.model.blocks import validate_block
from meterwise.stages.model.calendar import Calendar

_BLOCKS_AT_ONCE = 4
"""So many blocks are read together, which lets several cores decode them."""


class Gaps(NamedTuple):
    """Each run of slots in which a sensor has no reading: from `first` up to `stop`."""

    sensor: Integers
    first: Integers
    stop: Integers


def slot_blocks(calendar: Calendar, *tables: xr.DataArray) -> Iterator[tuple[slice, list[Floats]]]:
    """Yield the rows of some tables for all slots, a block at a time. Those of a hole are NaN."""
    step = rows_per_block(max(tables[0].shape[1], 1))
    for start in range(0, calendar.row.size, _BLOCKS_AT_ONCE * step):
        rows = calendar.row[start : start + _BLOCKS_AT_ONCE * step]
        real = rows[rows >= 0]
        wanted = slice(real[0], real[-1] + 1) if real.size else slice(0)
        parts = dask.compute(*(table.data[wanted] for table in tables))
        if tables[0].chunks is not None and "sensor" in tables[0].dims:
            time, sensors = (tables[0][name].to_numpy() for name in ("time", "sensor"))
            validate_block(parts[0], time[wanted], sensors)
        if len(parts[0]) < rows.size:
            parts = [_by_slot(part, rows, wanted.start or 0) for part in parts]
        size = step // 8 + 1  # a table of 1 MB stays in the cache
        for first in range(0, rows.size, size):
            blocks = [part[first : first + size] for part in parts]
            yield slice(start + first, start + first + len(blocks[0])), blocks


def _by_slot(table: Floats, rows: Integers, first: int) -> Floats:
    """Repeat the rows that are split, and leave the holes empty."""
    slots = np.full((rows.size, table.shape[1]), np.nan)
    slots[rows >= 0] = table[rows[rows >= 0] - first]
    return slots


def add_rows(sums: Floats, places: Integers, rows: Any) -> None:
    """Add each row to that of `sums` at its place. Summing each run first is far quicker."""
    starts = np.r_[0, np.flatnonzero(np.diff(places)) + 1]
    np.add.at(sums, places[starts], np.add.reduceat(rows, starts, dtype=np.float64))


def find_gaps(reading: xr.DataArray, calendar: Calendar) -> Gaps:
    """List the gaps, sensor by sensor and in order of time."""
    before, found = np.zeros((1, reading.shape[1]), np.bool_), []
    for slots, (block,) in slot_blocks(calendar, reading):
        missing = np.r_[before, np.isnan(block)]
        slot, sensor = np.nonzero(missing[1:] != missing[:-1])
        found.append(sensor * (calendar.row.size + 1) + slots.start + slot)
        before = missing[-1:]
    found.append(np.flatnonzero(before) * (calendar.row.size + 1) + calendar.row.size)
    # A sensor's changes alternate between the start of a gap and its end.
    sensor, slot = np.divmod(np.sort(np.concatenate(found)), calendar.row.size + 1)
    return Gaps(sensor[::2], slot[::2], slot[1::2])


def cut_stretches(
    calendar: Calendar, gaps: Gaps, is_bridged: Flags, longest_gap: float, most: int
) -> Integers:
    """Return the first slot of each stretch, and the end of the last.

    `is_bridged` marks the sensors whose gaps are left to the balances.

    If cutting at every gap would make more than `most` stretches, only the longest gaps are cut
    out, and only those of more than `longest_gap` hours.
    """
    slots = calendar.row.size
    cuts = np.flatnonzero(np.diff(calendar.period, prepend=-2))
    elapsed = np.r_[0.0, np.cumsum(calendar.hours)]
    hours = elapsed[gaps.stop] - elapsed[gaps.first]
    chosen = np.flatnonzero(is_bridged[gaps.sensor])
    if np.union1d(gaps.first[chosen], gaps.stop[chosen]).size > most:
        chosen = chosen[hours[chosen] > longest_gap]
        chosen = chosen[np.argsort(-hours[chosen], kind="stable")]
        ends = np.c_[gaps.first[chosen], gaps.stop[chosen]].ravel()
        is_new = np.zeros(ends.size, np.bool_)
        is_new[np.unique(ends, return_index=True)[1]] = True
        chosen = chosen[np.cumsum(is_new)[1::2] <= most]
    return np.unique(np.r_[cuts, gaps.first[chosen], gaps.stop[chosen], slots])


def cut_at_stock_readings(cuts: Integers, gaps: Gaps, at_end: Flags) -> Integers:
    """Return the first slot of each stretch, once the stocks have had their cuts too.

    A stock is read at the end of a stretch. If its gauge has a gap there, the last reading before
    and the first one after each end a stretch too. The start of all has no reading either.
    """
    slots = cuts[-1]
    gauged = np.flatnonzero(at_end[gaps.sensor])
    following = np.searchsorted(cuts, gaps.first[gauged], "right")
    hidden = gauged[cuts[following] <= gaps.stop[gauged]]
    unread_start = gauged[gaps.first[gauged] == 0]
    more = np.r_[gaps.first[hidden], gaps.stop[np.r_[hidden, unread_start]] + 1, int(at_end.any())]
    cuts = np.union1d(cuts, more)
    return np.asarray(cuts[cuts < slots])
