"""A Parquet file, read in pieces of about a block whatever the size of its row groups.

Parquet can only be entered at the start of a row group, and a group often holds a million rows. So
the numbers of a group larger than a block are decoded once, a few columns at a time, into a
temporary file from which pieces are cut in any order. It goes when all its rows have been read.
"""

import atexit
import tempfile
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np
import pyarrow as pa
from pyarrow import parquet

from meterwise.datasets.tables.arrow_table import SAMPLE_ROWS, ArrowTable, plain
from meterwise.datasets.tables.cells import CellError, to_numbers
from meterwise.schemas.errors import InputError
from meterwise.schemas.models.campaign import rows_per_block

_CELLS_DECODED_AT_ONCE = 2**22
"""32 MB of floats. It bounds the memory that decoding a large row group takes."""


@dataclass
class _Spool:
    """A decoded row group: its numbers in a temporary file, column by column, and the `others`."""

    file: IO[bytes]
    others: dict[int, Any]
    rows_left: int


class _RowGroups(NamedTuple):
    """Some whole row groups, or the `part` of one. `first` is its first row in the file."""

    groups: range
    first: int
    part: range | None = None


_spools: dict[tuple[object, ...], _Spool] = {}
_spool_lock = threading.Lock()


@atexit.register
def _close_spools() -> None:
    while _spools:
        _spools.popitem()[1].file.close()


class ParquetTable(ArrowTable):
    """A Parquet file as a table."""

    form = "Parquet"

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self._pieces: list[_RowGroups] = []
        with self._opened() as file:
            self._metadata = file.metadata
            self._identity = (path.resolve(), path.stat().st_mtime_ns, path.stat().st_size)
            self._take_schema(file.schema_arrow)
            shown = self._sampled()
            top = next(file.iter_batches(SAMPLE_ROWS, columns=shown), None) if shown else None
            self._take_sample(top)

    def schema(self) -> Any:
        """Return the columns with the types in which their cells are given."""
        return pa.schema(list(zip(self.header, self._types, strict=True)))

    def height(self, piece: int) -> int:
        groups, _, part = self._pieces[piece]
        return len(part) if part else sum(self._metadata.row_group(at).num_rows for at in groups)

    def cut(self, width: int) -> int:
        """Split the row groups that are larger than a block, and merge the small ones."""
        room, first, held, self._pieces = rows_per_block(width), 0, 0, []
        for group in range(self._metadata.num_row_groups):
            rows, alone = self._metadata.row_group(group).num_rows, range(group, group + 1)
            if rows > room:
                parts = (range(at, min(at + room, rows)) for at in range(0, rows, room))
                self._pieces += [_RowGroups(alone, first + part.start, part) for part in parts]
                held = 0
            elif held and held + rows <= room:
                last = self._pieces.pop()
                self._pieces.append(last._replace(groups=range(last.groups.start, group + 1)))
                held += rows
            elif held := rows:
                self._pieces.append(_RowGroups(alone, first))
            first += rows
        return len(self._pieces)

    def cells(self, piece: int, texts: Sequence[int], numbers: Sequence[int]) -> dict[int, Any]:
        groups, _, part = self._pieces[piece]
        if part is None:
            return self._decoded(groups, [*texts, *numbers])
        floats = [column for column in numbers if not self.holds_text([column])]
        others = [column for column in (*texts, *numbers) if column not in floats]
        height = self._metadata.row_group(groups[0]).num_rows
        key = (self._identity, groups[0], tuple(floats), tuple(others))
        block = np.empty((len(floats), len(part)))
        # The threads share one file position, and a group must be decoded only once.
        with _spool_lock:
            if key not in _spools:
                held = self._decoded(groups, others)
                _spools[key] = _Spool(self._spooled(groups, floats, height), held, height)
            spool = _spools[key]
            for place, target in enumerate(block):
                spool.file.seek(8 * (place * height + part.start))
                spool.file.readinto(target)  # type: ignore[attr-defined]
            spool.rows_left -= len(part)
            if spool.rows_left <= 0:
                _spools.pop(key).file.close()
        found = {column: cells[part.start : part.stop] for column, cells in spool.others.items()}
        return found | dict(zip(floats, block, strict=True))

    def located(self, error: CellError, piece: int) -> InputError:
        return self.refusal_in_row(error, self._pieces[piece].first)

    @contextmanager
    def _opened(self) -> Iterator[Any]:
        metadata = getattr(self, "_metadata", None)
        # In nanoseconds, an old writer's times past 2262 would wrap round to other dates.
        options = {"metadata": metadata, "coerce_int96_timestamp_unit": "us"}
        with self._reading(), parquet.ParquetFile(self.path, **options) as file:
            yield file

    def _decoded(self, groups: range, columns: Sequence[int]) -> dict[int, Any]:
        with self._opened() as file:
            table = file.read_row_groups(list(groups), self._names(columns))
            return {column: plain(table[self.header[column]]) for column in columns}

    def _spooled(self, groups: range, columns: Sequence[int], height: int) -> IO[bytes]:
        """Decode columns into a temporary file of floats, one whole column after another."""
        file = tempfile.TemporaryFile()  # noqa: SIM115 - it outlives this call
        step = max(1, _CELLS_DECODED_AT_ONCE // height)
        try:
            for at in range(0, len(columns), step):
                for cells in self._decoded(groups, columns[at : at + step]).values():
                    file.write(to_numbers(cells, "", ".").values.data)
        except BaseException:
            file.close()
            raise
        return file
