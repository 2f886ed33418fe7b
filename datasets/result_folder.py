"""A folder of results: one zarr store for each stage, the plant, and the record `run.json`."""

import hashlib
import json
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import xarray as xr

from meterwise.datasets.stored import open_stored, require_known_format
from meterwise.datasets.text import reading, require_folder
from meterwise.schemas.errors import InputError, Problem, raise_problems

RECORD = "run.json"


def store_path(folder: Path, name: str) -> Path:
    return folder / f"{name}.zarr"


def open_result(folder: Path, name: str) -> xr.Dataset:
    """A stage's stored result, or the stored plant, lazily."""
    return open_stored(store_path(folder, name), name)


def read_record(folder: Path) -> dict[str, Any] | None:
    """The record of the results in a folder, or None if it has none."""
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
    return record


def earlier_stages(folder: Path, names: Iterable[str]) -> dict[str, Any]:
    """The record of the stages in a folder, once it is sure that `names` may be written there."""
    require_folder(folder)
    record = read_record(folder)
    stages = record["stages"] if record else {}
    ours = {"plant", "structure", *stages} if record else set()
    raise_problems(
        Problem(
            f"this exists, and {RECORD} does not list it as a result",
            "Move it, or choose another folder.",
            str(path),
        )
        for name in names
        if (path := store_path(folder, name)).exists() and name not in ours
    )
    return {name: entry for name, entry in stages.items() if store_path(folder, name).exists()}


@contextmanager
def staged(folder: Path) -> Iterator[Path]:
    """A scratch folder whose files move into `folder` if the block succeeds, and vanish if not."""
    created = [one for one in (folder, *folder.parents) if not one.exists()]
    folder.mkdir(parents=True, exist_ok=True)
    scratch = Path(tempfile.mkdtemp(prefix=".partial-", dir=folder))
    try:
        yield scratch
        for new in sorted(scratch.iterdir(), key=lambda path: path.name == RECORD):
            if (old := folder / new.name).is_dir():
                old.rename(scratch / f"replaced-{new.name}")
            new.replace(old)
    finally:
        shutil.rmtree(scratch, ignore_errors=True)
        with suppress(OSError):  # a folder that holds anything stays
            for one in created:
                one.rmdir()


def sha256(path: Path) -> str:
    """The hash of a file, or of a folder's file names and hashes in order."""
    with reading(path):
        if path.is_dir():
            files = sorted(one for one in path.rglob("*") if one.is_file())
            lines = (f"{sha256(one)}  {one.relative_to(path).as_posix()}\n" for one in files)
            return hashlib.sha256("".join(lines).encode()).hexdigest()
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
