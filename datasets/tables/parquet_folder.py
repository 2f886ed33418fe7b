"""A folder of Parquet files as one table. A subfolder such as `tag=FI-1` gives a column."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import pyarrow as pa

from meterwise.datasets.tables.arrow_table import ArrowTable
from meterwise.datasets.tables.cells import CellError
from meterwise.datasets.tables.parquet_table import ParquetTable
from meterwise.schemas.errors import InputError, Problem

_NO_VALUE = "__HIVE_DEFAULT_PARTITION__"
_FILES_SAMPLED = 100


def parquet_parts(folder: Path) -> list[Path]:
    """List a folder's Parquet files, with day=9 before day=10."""
    if (folder / "_delta_log").is_dir() or any(folder.glob("metadata/*.metadata.json")):
        cause = "a Delta or Iceberg table keeps the files of rows that have been replaced"
        raise InputError(Problem(cause, "Export its current rows as Parquet.", str(folder)))
    found = []
    for path in folder.rglob("*"):
        # Writers hide their own records, and files that are not finished, behind these signs.
        is_hidden = any(
            part[0] in "._" and "=" not in part for part in path.relative_to(folder).parts
        )
        if path.is_file() and not is_hidden and _is_parquet(path):
            found.append(path)
    return sorted(found, key=lambda path: re.sub(r"\d+", lambda n: n[0].zfill(20), str(path)))


def _is_parquet(path: Path) -> bool:
    if path.suffix.lower() in (".parquet", ".parq", ".pq"):
        return True
    with path.open("rb") as file:
        return file.read(4) == b"PAR1"


class ParquetFolder(ArrowTable):
    """The files of a folder, one below the other. A column that a file lacks is empty there."""

    form = "partitioned Parquet"

    def __init__(self, path: Path, parts: Sequence[Path]) -> None:
        super().__init__(path)
        self._files = [ParquetTable(part) for part in parts]
        self._keys = [_partition_keys(part.relative_to(path)) for part in parts]
        keys = dict.fromkeys((name for found in self._keys for name in found), pa.string())
        with self._reading():
            schema = pa.unify_schemas(
                [file.schema() for file in self._files], promote_options="permissive"
            )
        self._take_schema(
            pa.schema([*schema, *(key for key in keys.items() if key[0] not in schema.names)])
        )
        self.units = [self._unit(name) for name in self.header]
        for file in self._files:
            for name, stated in zip(file.header, file.stated, strict=True):
                self.stated[self.header.index(name)] |= stated
        self.sample = [
            [
                (found | dict(zip(file.header, row, strict=True))).get(name) or ""
                for name in self.header
            ]
            for file, found in zip(self._files[:_FILES_SAMPLED], self._keys, strict=False)
            for row in file.sample
        ]
        self._pieces: list[tuple[int, int]] = []

    def cut(self, width: int) -> int:
        self._pieces = [
            (at, piece) for at, file in enumerate(self._files) for piece in range(file.cut(width))
        ]
        return len(self._pieces)

    def cells(self, piece: int, texts: Sequence[int], numbers: Sequence[int]) -> dict[int, Any]:
        at, part = self._pieces[piece]
        file, columns = self._files[at], (*texts, *numbers)
        place = {name: column for column, name in enumerate(file.header)}
        own = {
            c: place[name]
            for c, name in zip(columns, self._names(columns), strict=True)
            if name in place
        }
        read = file.cells(part, *([own[c] for c in some if c in own] for some in (texts, numbers)))
        found = {}
        with self._reading():
            for column in columns:
                if column not in own:
                    key = pa.scalar(self._keys[at].get(self.header[column]), self._types[column])
                    found[column] = pa.repeat(key, file.height(part))
                elif column in texts:  # the files' times must be of one type to be joined
                    found[column] = read[own[column]].cast(self._types[column])
                else:
                    found[column] = read[own[column]]
        return found

    def located(self, error: CellError, piece: int) -> InputError:
        at, part = self._pieces[piece]
        return self._files[at].located(error, part)

    def _unit(self, name: str) -> str:
        """Return the unit that the files state for a column, and refuse if they differ."""
        stated = {
            file.units[file.header.index(name)] for file in self._files if name in file.header
        }
        if len(units := sorted(stated - {""})) > 1:
            cause = f'the files give "{name}" in both {units[0]} and {units[1]}'
            raise self.refusal(cause, "Export them in one unit.")
        return "".join(units)


def _partition_keys(part: Path) -> dict[str, str | None]:
    pairs = (folder.partition("=") for folder in part.parent.parts if "=" in folder)
    return {unquote(key): None if text == _NO_VALUE else unquote(text) for key, _, text in pairs}
