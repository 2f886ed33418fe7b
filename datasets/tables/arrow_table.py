"""What tables with Arrow's types share: Parquet files, folders of them, and DataFrames."""

import json
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np
import pyarrow as pa
import xarray as xr

from meterwise.datasets.tables.cells import trimmed
from meterwise.datasets.tables.conventions import numeric_attributes, validity_of
from meterwise.datasets.tables.head import unbracketed
from meterwise.datasets.tables.screening import Validity
from meterwise.datasets.tables.table import FileTable
from meterwise.datasets.text import reading

SAMPLE_ROWS = 20

_SAMPLE_COLUMNS = 200


class ArrowTable(FileTable):
    """A table whose columns have types, and may state their units in their metadata."""

    def holds_text(self, columns: Iterable[int]) -> bool:
        kinds = (self._types[column] for column in columns)
        return not all(pa.types.is_floating(kind) or pa.types.is_integer(kind) for kind in kinds)

    def _take_schema(self, schema: Any) -> None:
        self.header, self._types = schema.names, [_plain_type(field.type) for field in schema]
        self._repeated = {name for name, count in Counter(self.header).items() if count > 1}
        self.stated = [_metadata_of(field) for field in schema]
        with suppress(ValueError, KeyError, TypeError):  # pandas keeps a frame's `attrs` here
            by_name = json.loads((schema.metadata or {})[b"PANDAS_ATTRS"])["units"]
            for name, stated in zip(self.header, self.stated, strict=True):
                stated |= {"units": str(by_name[name])} if name in by_name else {}
        self.units = [unbracketed(stated.get("units", "")) for stated in self.stated]

    def validity(self, column: int) -> Validity | None:
        """Return what a column's metadata states, under the names that netCDF uses."""
        if not (stated := self.stated[column]):
            return None
        if stated.get("scale_factor", 1) != 1 or stated.get("add_offset", 0) != 0:
            cause = f'"{self.header[column]}" is packed by a scale_factor or an add_offset'
            raise self.refusal(cause, "Export the values themselves.")
        numbers = {key: value for key, value in stated.items() if not isinstance(value, str)}
        fills = [numbers[key] for key in ("_FillValue", "missing_value") if key in numbers]
        limits = validity_of(xr.Variable((), 0.0, numbers)) or Validity()
        found = limits._replace(fills=tuple(np.r_[*fills, []].tolist()))
        return None if found == Validity() else found

    def _sampled(self) -> list[str]:
        """Name the columns whose first cells may show times, tags or codes."""
        return [
            name
            for name, kind in zip(self.header, self._types, strict=True)
            if not (
                pa.types.is_floating(kind) or pa.types.is_nested(kind) or name in self._repeated
            )
        ][:_SAMPLE_COLUMNS]

    def _take_sample(self, top: Any) -> None:
        """Spell the first rows of the sampled columns as text."""
        texts = {}
        for name in top.schema.names if top else ():
            try:
                texts[name] = trimmed(plain(top[name])).fill_null("").to_pylist()
            except pa.ArrowException:  # it is reported only if the column is needed
                continue
        self.sample = [
            [texts[name][row] if name in texts else "" for name in self.header]
            for row in range(len(top) if top else 0)
        ]

    def _names(self, columns: Sequence[int]) -> list[str]:
        """Name some columns that are to be read, and refuse any that cannot be."""
        for column in columns:
            if (name := self.header[column]) in self._repeated:
                raise self.refusal(f'"{name}" heads several columns', "Rename all but one.")
            if pa.types.is_nested(self._types[column]):
                cause = f'"{name}" holds {self._types[column]}, and not one value in each row'
                raise self.refusal(cause, "Flatten it.")
        return [self.header[column] for column in columns]

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            with reading(self.path):
                yield
        except (pa.ArrowException, UnicodeDecodeError) as error:
            cause = f"this is not a readable {self.form} table: {error}"
            raise self.refusal(cause, "Export it again.") from None


def _metadata_of(field: Any) -> dict[str, Any]:
    pairs = (field.metadata or {}).items()
    texts = {key.decode(errors="replace"): text.decode(errors="replace") for key, text in pairs}
    named = {"units" if key.lower() in ("unit", "units") else key: texts[key] for key in texts}
    return numeric_attributes(named)


def plain(cells: Any) -> Any:
    """Decode a column, and give text of every kind the type string."""
    if isinstance(cells.type, pa.BaseExtensionType):
        return plain(cells.cast(cells.type.storage_type))
    if pa.types.is_dictionary(cells.type):
        cells = cells.cast(pa.dictionary(cells.type.index_type, _plain_type(cells.type)))
    return cells.cast(_plain_type(cells.type))


def _plain_type(kind: Any) -> Any:
    if isinstance(kind, pa.BaseExtensionType):
        return _plain_type(kind.storage_type)
    if pa.types.is_dictionary(kind):
        return _plain_type(kind.value_type)
    if "string" in (name := str(kind).partition("<")[0]) or "binary" in name:
        return pa.string()
    return pa.float32() if pa.types.is_float16(kind) else kind
