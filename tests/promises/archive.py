"""Writes format-N.zip: small results of every stage, as this version stores them.

An archive is never written again. expected.json in it has a sum of each variable's values.
"""

import json
import os
import tempfile
import zipfile
import zlib
from pathlib import Path

import numpy as np
import xarray as xr

from meterwise.datasets.examples import example_files, write_files
from meterwise.pipeline import run_job
from meterwise.schemas import FORMAT_VERSION

PLANT = "plant: plant.yaml\ncampaign: {path: readings.csv, timezone: Europe/Paris, period: 1d}\n"
JOBS = {
    "tank-farm": PLANT + "stages: {classify: , reconcile: , isolate: , intervals: , "
    "account: {every: week}, precision: }",
    "seven-arcs": "plant: plant.yaml\nstages: {reliability: , placement: }",
    "cooling": PLANT + "stages: {reconcile: }\nsweep: {out_of_service: 1}",
    "four-masses": "structure: structure.yaml\nrecords: records.csv\n"
    "stages: {modes: , monitor: {record_length: 400}, placement: }",
}


def digest(variable):
    """A figure that changes with any value, whatever type holds it."""
    values = variable.to_numpy()
    if values.dtype.kind in "OUT":
        return zlib.crc32(json.dumps(values.tolist()).encode())
    values = values.astype("M8[ns]").astype(np.int64) if values.dtype.kind == "M" else values
    numbers = np.nan_to_num(values.astype(np.float64), nan=0.5, posinf=0.25, neginf=-0.25).ravel()
    # Each value is weighted by its position, so that a change of order shows too.
    return float(np.abs(numbers) @ np.arange(1, numbers.size + 1) + np.count_nonzero(numbers < 0))


if __name__ == "__main__":
    target = Path(__file__).absolute().with_name(f"format-{FORMAT_VERSION}.zip")
    with (
        tempfile.TemporaryDirectory() as scratch,
        zipfile.ZipFile(target, "x", zipfile.ZIP_DEFLATED) as archive,
    ):
        os.chdir(scratch)
        for example, job in JOBS.items():
            write_files(
                example_files(example) | {"job.yaml": job.encode()}, Path("inputs", example)
            )
            run_job(Path("inputs", example, "job.yaml"), example)
        stores = [store for example in JOBS for store in sorted(Path(example).glob("*.zarr"))]
        expected = {
            store.as_posix(): {
                name: digest(variable) for name, variable in xr.open_zarr(store).variables.items()
            }
            for store in stores
        }
        archive.writestr("expected.json", json.dumps(expected))
        for file in sorted(path for store in stores for path in store.rglob("*") if path.is_file()):
            archive.write(file)
        for example in JOBS:
            archive.write(f"{example}/run.json")
