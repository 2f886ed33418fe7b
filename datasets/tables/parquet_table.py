"""A Parquet file, read in pieces of about a block whatever the size of its row groups.

Parquet can only be entered at the start of a row group, and a group often holds a million rows. So
the numbers of a group larger than a block are decoded once, a few columns at a time, into a
temporary file from which pieces are cut in any order. It goes when all its rows have been read.
"""

import atexit
import tempfile
import threading
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np
import pyarrow as pa
from pyarrow import parquet

from meterwise.datasets.tables.cells import CellError, is_text, to_numbers
from meterwise.datasets.tables.table import FileTable
from meterwise.datasets.text import reading
from meterwise.schemas.errors import InputError
from meterwise.schemas.models.campaign import rows_per_block

_CELLS_DECODED_AT_ONCE = 2**22
_SAMPLE_ROWS, _SAMPLE_COLUMNS = 20, 200


@dataclass
class _Spool:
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


class ParquetTable(FileTable):
    form = "Parquet"

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self._pieces: list[_RowGroups] = []
        with self._opened() as file:
            self._metadata, self.header = file.metadata, file.schema_arrow.names
            self._identity = (path.resolve(), path.stat().st_mtime_ns, path.stat().st_size)
            self._types = [getattr(one, "value_type", one) for one in file.schema_arrow.types]
            shown = [
                name
                for name, kind in zip(self.header, self._types, strict=True)
                if not pa.types.is_floating(kind)
            ][:_SAMPLE_COLUMNS]
            top = next(file.iter_batches(_SAMPLE_ROWS, columns=shown), None) if shown else None
        self.sample = [
            ["" if row.get(name) is None else str(row[name]) for name in self.header]
            for row in (top.to_pylist() if top else ())
        ]

    def cut(self, width: int) -> int:
        room, first, held, self._pieces = rows_per_block(width), 0, 0, []
        for group in range(self._metadata.num_row_groups):
            rows, own = self._metadata.row_group(group).num_rows, range(group, group + 1)
            if rows > room:
                parts = (range(at, min(at + room, rows)) for at in range(0, rows, room))
                self._pieces += [_RowGroups(own, first + one.start, one) for one in parts]
                held = 0
            elif held and held + rows <= room:
                last = self._pieces.pop()
                self._pieces.append(last._replace(groups=range(last.groups.start, group + 1)))
                held += rows
            elif held := rows:
                self._pieces.append(_RowGroups(own, first))
            first += rows
        return len(self._pieces)

    def cells(self, piece: int, texts: Sequence[int], numbers: Sequence[int]) -> dict[int, Any]:
        groups, _, part = self._pieces[piece]
        if part is None:
            return self._decoded(groups, [*texts, *numbers])
        plain = [one for one in numbers if not self.holds_text([one])]
        others = [one for one in (*texts, *numbers) if one not in plain]
        height = self._metadata.row_group(groups[0]).num_rows
        key = (self._identity, groups[0], tuple(plain), tuple(others))
        block = np.empty((len(plain), len(part)))
        with _spool_lock:
            if key not in _spools:
                held = self._decoded(groups, others)
                _spools[key] = _Spool(self._spooled(groups, plain, height), held, height)
            spool = _spools[key]
            for place, target in enumerate(block):
                spool.file.seek(8 * (place * height + part.start))
                spool.file.readinto(target)  # type: ignore[attr-defined]
            spool.rows_left -= len(part)
            if spool.rows_left <= 0:
                _spools.pop(key).file.close()
        found = {column: one[part.start : part.stop] for column, one in spool.others.items()}
        return found | dict(zip(plain, block, strict=True))

    def located(self, error: CellError, piece: int) -> InputError:
        row = self._pieces[piece].first + error.row + 1
        return self.refusal(f"in row {row:,}, {error.cause}", error.fix)

    def holds_text(self, columns: Iterable[int]) -> bool:
        kinds = (self._types[one] for one in columns)
        return not all(pa.types.is_floating(one) or pa.types.is_integer(one) for one in kinds)

    @contextmanager
    def _opened(self) -> Iterator[Any]:
        metadata = getattr(self, "_metadata", None)
        try:
            with reading(self.path), parquet.ParquetFile(self.path, metadata=metadata) as file:
                yield file
        except (pa.ArrowInvalid, pa.ArrowNotImplementedError) as error:
            cause = f"this is not a readable Parquet table: {error}"
            raise self.refusal(cause, "Export it again.") from None

    def _decoded(self, groups: range, columns: Sequence[int]) -> dict[int, Any]:
        with self._opened() as file:
            table = file.read_row_groups(list(groups), [self.header[one] for one in columns])
        found = {one: table[self.header[one]].cast(self._types[one]) for one in columns}
        return {at: one.cast(pa.string()) if is_text(one) else one for at, one in found.items()}

    def _spooled(self, groups: range, columns: Sequence[int], height: int) -> IO[bytes]:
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
