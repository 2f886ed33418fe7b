"""Running a job: one dask graph from the input files to the stored results."""

import json
import platform
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

import dask
import xarray as xr
from dask.system import CPU_COUNT

from meterwise.datasets import result_folder
from meterwise.datasets.stored import store
from meterwise.pipeline.inputs import Inputs
from meterwise.pipeline.job import Job
from meterwise.pipeline.stage_table import STAGES
from meterwise.schemas.dataset import FORMAT_VERSION

_PACKAGES = (
    "meterwise",
    "numpy",
    "scipy",
    "numba",
    "pandas",
    "xarray",
    "dask",
    "zarr",
    "pandera",
    "pyarrow",
)


class Outcome(NamedTuple):
    """The stored results of this run, and the earlier ones beside them that another model gave."""

    results: dict[str, xr.Dataset]
    stale: list[str]


def run(job: Job, inputs: Inputs, out: Path) -> Outcome:
    """Compute and store every stage. The folder changes only once all of them have succeeded."""
    datasets = {} if inputs.kind == "records" else {inputs.kind: inputs.model}
    earlier = result_folder.earlier_stages(out, [*datasets, *job.stages])
    for name, options in job.stages.items():
        datasets[name] = STAGES[name].load("function")(*inputs.given_to(name), **options)

    files = {"job": job.file, "model": job.model, "campaign": job.campaign}
    if network := inputs.model.attrs.get("network"):
        files["network"] = Path(network) if Path(network).is_file() else None
    paths = {role: path for role, path in files.items() if path}
    with result_folder.staged(out) as scratch:
        writes = [
            store(one, result_folder.store_path(scratch, name)) for name, one in datasets.items()
        ]
        hashing = {role: dask.delayed(result_folder.sha256)(path) for role, path in paths.items()}
        # Leaving the pool waits for its tasks, so none still writes when a failure is cleared up.
        with ThreadPoolExecutor(CPU_COUNT) as pool:
            hashes, _ = dask.compute(hashing, writes, scheduler="threads", pool=pool)
        used = {role: {"path": str(path), "sha256": hashes[role]} for role, path in paths.items()}
        record = _record(job, used, earlier)
        (scratch / result_folder.RECORD).write_text(json.dumps(record, indent=2) + "\n", "utf-8")
    return Outcome(
        {name: result_folder.open_result(out, name) for name in job.stages},
        [name for name, entry in record["stages"].items() if entry["stale"]],
    )


def _record(job: Job, used: dict[str, dict[str, Any]], earlier: dict[str, Any]) -> dict[str, Any]:
    """Each stage keeps its own inputs, since a folder can hold the results of several runs."""
    if "campaign" in used:
        used["campaign"]["options"] = dict(job.campaign_options)
    finished = datetime.now(UTC).isoformat(timespec="seconds")
    stages = dict(earlier)
    for name, options in job.stages.items():
        skipped = ("job", "campaign") if STAGES[name].campaign == "unused" else ("job",)
        inputs = {role: one for role, one in used.items() if role not in skipped}
        stages[name] = {"options": dict(options), "inputs": inputs, "finished": finished}
    for entry in stages.values():
        entry["stale"] = entry["inputs"]["model"]["sha256"] != used["model"]["sha256"]
    return {
        "program": "meterwise",
        "format_version": FORMAT_VERSION,
        "versions": {
            "python": platform.python_version(),
            **{one: version(one) for one in _PACKAGES},
        },
        "inputs": used,
        "stages": stages,
    }
