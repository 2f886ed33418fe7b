"""A Parquet file, read in blocks of rows whatever the size of its row groups.

Parquet can only be entered at the start of a row group, and a group often holds a million rows. So
a group larger than a block is decoded once, a few columns at a time, into a temporary file from
which blocks are cut in any order. The file goes when all its rows have been read.
"""

import atexit
import tempfile
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import dask.array as da
import numpy as np
import pandas as pd
import pyarrow as pa
from numpy.typing import NDArray
from pyarrow import parquet

from meterwise.datasets.campaigns.cells import CellError, is_text, to_readings, to_times
from meterwise.datasets.campaigns.lazy import Columns, lazy_rows, side_by_side
from meterwise.datasets.text import reading
from meterwise.schemas.campaign import rows_per_block
from meterwise.schemas.errors import InputError, Problem

_CELLS_DECODED_AT_ONCE = 2**22


@dataclass
class _Spool:
    file: IO[bytes]
    rows_left: int


_spools: dict[tuple[object, ...], _Spool] = {}
_spool_lock = threading.Lock()


@atexit.register
def _close_spools() -> None:
    while _spools:
        _spools.popitem()[1].file.close()


class ParquetTable:
    """The header is read at once, the times by `scan`, and the readings only when computed."""

    header_line = 0

    def __init__(self, path: Path) -> None:
        self._path = path
        with self._opened() as file:
            self._schema, self._metadata = file.schema_arrow, file.metadata
            self._identity = (path.resolve(), path.stat().st_mtime_ns, path.stat().st_size)
        self.header: list[str] = self._schema.names
        groups = range(self._metadata.num_row_groups)
        self._bounds = np.cumsum([0, *(self._metadata.row_group(one).num_rows for one in groups)])

    def holds_dates(self, column: int) -> bool:
        kind = self._schema.types[column]
        return bool(pa.types.is_timestamp(kind) or pa.types.is_date(kind))

    def scan(self, column: int | None, date_format: str | None) -> "pd.Index[Any]":
        """The time or the number of every row."""
        if column is None:
            return pd.RangeIndex(self._bounds[-1])
        with self._opened() as file:
            return to_times(file.read([self.header[column]]).column(0), date_format)

    def readings(self, columns: Columns) -> da.Array:
        """The given columns side by side, with NaN for None."""
        rows = int(self._bounds[-1])
        bounds = [*range(0, rows, rows_per_block(len(columns))), rows]
        return lazy_rows(self._read, bounds, columns, self._path)

    def located(self, error: CellError, first_row: int = 0) -> InputError:
        """The error of a cell, at its row."""
        cause = f"in row {first_row + error.row + 1:,}, {error.cause}"
        return InputError(Problem(cause, error.fix, str(self._path)))

    @contextmanager
    def _opened(self) -> Iterator[Any]:
        metadata = getattr(self, "_metadata", None)
        try:
            with reading(self._path), parquet.ParquetFile(self._path, metadata=metadata) as file:
                yield file
        except (pa.ArrowInvalid, pa.ArrowNotImplementedError) as error:
            cause = f"this is not a readable Parquet table: {error}"
            raise InputError(Problem(cause, "Export it again.", str(self._path))) from None

    def _read(self, start: int, stop: int, columns: Columns) -> NDArray[np.float64]:
        present = tuple(column for column in columns if column is not None)
        parts = []
        for group in range(
            np.searchsorted(self._bounds, start, "right") - 1, np.searchsorted(self._bounds, stop)
        ):
            first, last = self._bounds[group : group + 2].tolist()
            rows = slice(max(start, first) - first, min(stop, last) - first)
            if last - first > rows_per_block(len(columns)):
                parts.append(self._from_spool(group, present, rows))
            else:
                parts.append(np.array([cells[rows] for cells in self._decoded(group, present)]))
        block = parts[0] if len(parts) == 1 else np.hstack(parts)
        if len(present) == len(columns):
            return block.T
        return side_by_side(
            dict(zip(present, block, strict=True)).__getitem__, columns, stop - start
        )

    def _decoded(self, group: int, columns: Sequence[int]) -> Iterator[NDArray[np.float64]]:
        first, last = self._bounds[group : group + 2].tolist()
        step = max(1, _CELLS_DECODED_AT_ONCE // max(1, last - first))
        for at in range(0, len(columns), step):
            names = [self.header[column] for column in columns[at : at + step]]
            with self._opened() as file:
                table = file.read_row_group(group, names)
            for name in names:
                cells = table[name]
                if pa.types.is_dictionary(cells.type):
                    cells = cells.cast(cells.type.value_type)
                kind = cells.type
                try:
                    numeric = (
                        pa.types.is_floating,
                        pa.types.is_integer,
                        pa.types.is_decimal,
                        pa.types.is_null,
                    )
                    if not (is_text(cells) or any(test(kind) for test in numeric)):
                        raise CellError(
                            0, f'"{name}" holds {kind}, not numbers', "Check the column."
                        )
                    yield to_readings(cells, name)
                except CellError as error:
                    raise self.located(error, first) from None

    def _from_spool(self, group: int, columns: tuple[int, ...], rows: slice) -> NDArray[np.float64]:
        height = int(self._bounds[group + 1] - self._bounds[group])
        key = (self._identity, group, columns)
        block = np.empty((len(columns), rows.stop - rows.start))
        with _spool_lock:
            if key not in _spools:
                _spools[key] = _Spool(self._spooled(group, columns), height)
            spool = _spools[key]
            for place, target in enumerate(block):
                spool.file.seek(8 * (place * height + rows.start))
                spool.file.readinto(target)  # type: ignore[attr-defined]
            spool.rows_left -= block.shape[1]
            if spool.rows_left <= 0:
                _spools.pop(key).file.close()
        return block

    def _spooled(self, group: int, columns: Sequence[int]) -> IO[bytes]:
        file = tempfile.TemporaryFile()  # noqa: SIM115 - it outlives this call
        try:
            for cells in self._decoded(group, columns):
                file.write(cells.data)
        except BaseException:
            file.close()
            raise
        return file
