"""Readings that share their times, and that still know their places in the file."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from meterwise.datasets.shelf import Shelf
from meterwise.datasets.tables.cells import CellError
from meterwise.datasets.tables.table import FileTable
from meterwise.schemas.errors import InputError
from meterwise.stages.physics.clock import Spans, Stamp

Rows = NDArray[np.int64] | None
"""Some rows of a piece, or None for all."""


class Part(NamedTuple):
    """A series' share of one piece. `kept` lists its rows there, if some were left out."""

    stamps: Any
    block: NDArray[np.float64] | None
    kept: Rows
    height: int


@dataclass
class TimedReadings:
    """Readings that share their times. `values` is rows by `owners`, and may be lazy.

    If `owner_of_row` is given, `values` has one column, whose owner changes from row to row. If the
    file gives both ends of each row, they are the `spans`. Otherwise `stamp` says which end the
    `time` is, `is_headed` whether the file says so, and `is_told` whether it or an option does.
    `parts` has one entry for each piece of the table, from `first_piece` on.
    """

    table: FileTable
    clock: tuple[int, ...]
    owners: Sequence[int]
    parts: Sequence[Part]
    values: Any
    owner_of_row: NDArray[np.int64] | None = None
    time: NDArray[Any] = field(default_factory=lambda: np.zeros(0))
    spans: Spans | None = None
    first_piece: int = 0
    stamp: Stamp = "start"
    is_headed: bool = False
    is_told: bool = False

    def stamps(self) -> Any:
        """Return the time cells of all rows, as they were written."""
        pieces = [part.stamps for part in self.parts if part.height]
        return pa.chunked_array(
            [chunk for stamps in pieces for chunk in getattr(stamps, "chunks", [stamps])]
        )

    def located(self, error: CellError) -> InputError:
        """Place the error of one of these rows in the file, allowing for the rows left out."""
        parts = self.parts
        ends = np.cumsum([part.height for part in parts])
        piece = int(np.searchsorted(ends, error.row, side="right"))
        row, kept = error.row - int(ends[piece]) + parts[piece].height, parts[piece].kept
        row = row if kept is None else int(kept[row])
        return self.table.located(CellError(row, error.cause, error.fix), self.first_piece + piece)

    def without_readings(self, rows: NDArray[np.int64]) -> NDArray[np.int64]:
        """Return those of the rows that hold no usable reading."""
        return rows[~np.isfinite(np.asarray(self.values[rows])).any(axis=1)] if rows.size else rows

    def leave_out(self, rows: NDArray[np.int64]) -> None:
        """Remove some rows."""
        stays = np.ones(len(self.values), np.bool_)
        stays[rows] = False
        parts, start = [], 0
        for stamps, _, kept, height in self.parts:
            left = np.flatnonzero(stays[start : start + height])
            stamps = None if stamps is None else stamps.take(left)
            parts.append(Part(stamps, None, left if kept is None else kept[left], left.size))
            start += height
        self.parts, self.values = parts, self.values[np.flatnonzero(stays)]
        if self.time.size:
            self.time = self.time[stays]
        if self.spans is not None:
            self.spans = self.spans.at(stays)
        if self.owner_of_row is not None:
            self.owner_of_row = self.owner_of_row[stays]
            self.owners = np.unique(self.owner_of_row).tolist()


class _OnTheShelf:
    """An attribute whose value lies on its owner's shelf between uses."""

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, readings: "ShelvedReadings", owner: type) -> Any:
        return readings.__dict__[self._name].get()

    def __set__(self, readings: "ShelvedReadings", value: Any) -> None:
        readings.__dict__[self._name] = readings.shelf.put(value)


class ShelvedReadings(TimedReadings):
    """Readings of which nothing that has an entry for each row stays in memory."""

    parts: Any = _OnTheShelf()
    values: Any = _OnTheShelf()
    owner_of_row: Any = _OnTheShelf()
    time: Any = _OnTheShelf()
    spans: Any = _OnTheShelf()

    def __init__(self, shelf: Shelf, *fields: Any, first_piece: int) -> None:
        self.shelf = shelf
        super().__init__(*fields)
        self.first_piece = first_piece
