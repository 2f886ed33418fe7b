"""What a run did and with what: the fingerprints that let work be skipped, and `run.json`."""

import hashlib
import json
import platform
from collections.abc import Iterable, Mapping
from datetime import UTC, datetime
from functools import cache
from importlib import import_module
from importlib.metadata import version
from pathlib import Path
from typing import Any

from meterwise.datasets.text import reading
from meterwise.pipeline.jobs.job import Job
from meterwise.pipeline.running.scheduler import Scheduler, task
from meterwise.pipeline.stage_table import STAGES
from meterwise.schemas.dataset import FORMAT_VERSION

_PACKAGES = "meterwise numpy scipy numba pandas xarray dask zarr pandera pyarrow highspy"


@cache
def versions() -> dict[str, str]:
    """`source` is a hash of meterwise's code, which an editable install can change."""
    digest = hashlib.sha256()
    for package in ("datasets", "pipeline", "schemas", "stages"):
        folder = Path(str(import_module(f"meterwise.{package}").__file__)).parent
        for path in sorted(folder.rglob("*.py")):
            digest.update(path.read_bytes())
    packages = {one: version(one) for one in _PACKAGES.split()}
    return {"python": platform.python_version(), **packages, "source": digest.hexdigest()[:16]}


def fingerprint(*parts: Any) -> str:
    """Equal for the same inputs, options and code."""
    return hashlib.sha256(json.dumps([versions(), *parts], default=str).encode()).hexdigest()[:32]


def sha256(path: Path) -> str:
    """The hash of a file, or of a folder's file names and hashes in order."""
    with reading(path):
        if path.is_dir():
            files = sorted(one for one in path.rglob("*") if one.is_file())
            lines = (f"{sha256(one)}  {one.relative_to(path).as_posix()}\n" for one in files)
            return hashlib.sha256("".join(lines).encode()).hexdigest()
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()


def hashes_of(paths: Iterable[Path], scheduler: Scheduler) -> dict[Path, str]:
    """A missing file has none. Whatever needs it will say so."""
    found = [one for one in dict.fromkeys(paths) if one.exists()]
    return dict(zip(found, scheduler.compute([task(sha256, one)() for one in found]), strict=True))


def described(paths: Iterable[Path], hashes: Mapping[Path, str]) -> dict[str, Any]:
    """An input as `run.json` gives it: its first file, and any others that belong to it."""
    first, *others = ({"path": str(one), "sha256": hashes.get(one)} for one in paths)
    return first | ({"with": others} if others else {})


def content_of(entry: Mapping[str, Any] | None) -> list[Any]:
    """What counts in such an entry: not where its files are."""
    if entry is None:
        return []
    return [entry.get("options"), *(one["sha256"] for one in (entry, *entry.get("with", ())))]


def stage_entry(job: Job, name: str, inputs: Mapping[str, Any]) -> dict[str, Any]:
    skipped = ("job", "campaign") if STAGES[name].campaign == "unused" else ("job",)
    return {
        "options": dict(job.stages.get(name, {})),
        "inputs": {role: one for role, one in inputs.items() if role not in skipped},
        "finished": datetime.now(UTC).isoformat(timespec="seconds"),
    }


def new_record(
    earlier: Mapping[str, Any],
    inputs: Mapping[str, Any],
    stages: Mapping[str, Any],
    stores: Mapping[str, str],
) -> dict[str, Any]:
    """Each stage keeps its own inputs, since a folder can hold the results of several runs."""
    entries = {**earlier["stages"], **stages}
    for name, entry in entries.items():
        entry["stale"] = name not in stages and any(
            content_of(entry["inputs"][role]) != content_of(inputs[role])
            for role in entry["inputs"].keys() & inputs.keys()
        )
    kept = {key: one for key, one in earlier.get("inputs", {}).items() if key == "campaign"}
    return {
        "program": "meterwise",
        "format_version": FORMAT_VERSION,
        "versions": versions(),
        "inputs": kept | dict(inputs),
        "stages": dict(sorted(entries.items(), key=lambda one: _place(one[0]))),
        "stores": {**earlier["stores"], **stores},
    }


def _place(stage: str) -> int:
    return list(STAGES).index(stage) if stage in STAGES else len(STAGES)
