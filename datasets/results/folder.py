"""A folder of results: a zarr store for each stage, the inputs, the report and `run.json`."""

import json
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import xarray as xr

from meterwise.datasets.integrity import KnownSums, lacks_parts, sha256
from meterwise.datasets.stored import DAMAGED, open_stored, require_known_format
from meterwise.datasets.text import reading, require_folder
from meterwise.schemas.dataset import Schema
from meterwise.schemas.errors import InputError, Problem, raise_problems
from meterwise.schemas.results.isolate import ISOLATE

RECORD = "run.json"
REPORT = "report.html"
STATEMENT = "statement.html"

DIAGNOSIS = "diagnosis"
"""The store of an isolate that was run only because other stages build on it."""

UNCLOSED = "unclosed"
"""Once a period has been closed, the store of the account as the latest inputs alone give it."""


def store_path(folder: Path, name: str) -> Path:
    return folder / f"{name}.zarr"


def open_result(folder: Path, name: str, loaded_below: float = 0) -> xr.Dataset:
    """Open a stage's stored result or a stored input: lazily, but for variables of few bytes."""
    kind = {DIAGNOSIS: ISOLATE.name, UNCLOSED: "account"}.get(name, name)
    dataset = open_stored(store_path(folder, name), kind, loaded_below)
    schema = ISOLATE if kind == ISOLATE.name else Schema(kind, {})
    return dataset if kind == "plant" else schema.upgraded(dataset)


def read_record(folder: Path) -> dict[str, Any] | None:
    """Read the record of the results in a folder, or return None if it has none."""
    path = folder / RECORD
    if not path.exists():
        return None
    record = None
    with reading(path), suppress(json.JSONDecodeError, UnicodeDecodeError):
        record = json.loads(path.read_bytes())
    if not (isinstance(record, dict) and record.get("program") == "meterwise"):
        raise InputError(
            Problem("meterwise did not write this file", "Choose another folder.", str(path))
        )
    require_known_format(record.get("format_version"), path)
    fix = "Run the job again into another folder."
    if not all(isinstance(record.get(key), dict) for key in ("stages", "stores", "inputs")):
        raise InputError(Problem("this record is damaged", fix, str(path)))
    try:
        mark_stale(record)
    except (KeyError, TypeError, AttributeError):
        raise InputError(Problem("this record is damaged", fix, str(path))) from None
    return record


def content_of(entry: Mapping[str, Any] | None) -> list[Any]:
    """The options and hashes in an input's entry. Paths are left out, so files may move."""
    if entry is None:
        return []
    return [entry.get("options"), *(file["sha256"] for file in (entry, *entry.get("with", ())))]


def mark_stale(record: Mapping[str, Any]) -> None:
    """Mark the stages whose inputs are not the folder's. Only running one makes it fresh again."""
    for entry in record["stages"].values():
        entry["stale"] = entry.get("stale", False) or any(
            content_of(entry["inputs"][role]) != content_of(record["inputs"][role])
            for role in entry["inputs"].keys() & record["inputs"].keys()
        )


def damaged_stores(
    folder: Path, record: Mapping[str, Any], names: Iterable[str], known: KnownSums | None = None
) -> list[str]:
    """List those of the stores that are no longer as they were written."""
    return [
        name
        for name in names
        if store_path(folder, name).exists() and not _is_whole(folder, record, name, known)
    ]


def _is_whole(folder: Path, record: Mapping[str, Any], name: str, known: KnownSums | None) -> bool:
    written = record.get("sha256", {}).get(name)
    if written:
        return bool(sha256(store_path(folder, name), known) == written)
    return not lacks_parts(store_path(folder, name))  # formats 1 and 2 have no such hash


def require_whole(folder: Path, record: Mapping[str, Any]) -> None:
    """Refuse a folder in which the inputs, or a result that is not stale, have been damaged."""
    stale = {name for name, entry in record["stages"].items() if entry["stale"]}
    needed = [name for name, key in record["stores"].items() if key and name not in stale]
    raise_problems(
        Problem(DAMAGED, "Run the job again.", str(store_path(folder, name)))
        for name in damaged_stores(folder, record, needed)
    )


def set_damaged_aside(
    folder: Path, record: dict[str, Any], known: KnownSums | None = None
) -> list[str]:
    """Take the fingerprint from each damaged store, so that it is computed again or left out."""
    damaged = damaged_stores(folder, record, record["stores"], known)
    for name in damaged:
        record["stores"][name] = ""
        if name in record["stages"]:
            record["stages"][name] |= {"stale": True, "damaged": True}
    return damaged


def require_record(folder: Path) -> dict[str, Any]:
    if (record := read_record(folder)) is None:
        fix = "Name the folder that a run wrote with -o."
        raise InputError(Problem(f"there is no {RECORD} here", fix, str(folder)))
    return record


def claim(folder: Path, names: Iterable[str]) -> dict[str, Any]:
    """Check that the stores `names` and a report may be written, and return the folder's record.

    Nothing that meterwise did not write may be replaced. Stores that have been deleted are left out
    of the record.
    """
    require_folder(folder)
    record = read_record(folder)
    foreign = [
        store_path(folder, name) for name in names if not record or name not in record["stores"]
    ]
    raise_problems(
        Problem(
            f"this exists, and {RECORD} does not list it as a result",
            "Move it, or choose another folder.",
            str(path),
        )
        for path in ([*foreign, folder / REPORT] if record is None else foreign)
        if path.exists() or path.is_symlink()
    )
    record = record or {"stages": {}, "stores": {}}
    for part in ("stages", "stores"):
        record[part] = {
            name: entry for name, entry in record[part].items() if store_path(folder, name).exists()
        }
    return record
