"""Sweeps from the command line: the gain from a second worker, and the cost of a small scenario."""

import tempfile
from pathlib import Path

import xarray as xr
from distributed import LocalCluster

from benchmarks.harness import METERWISE, heading, measure, report
from meterwise.datasets.examples import example_files, write_files

HEAVY = """
plant: plant.yaml
stages: {isolate: {}}
sweep: {monte_carlo: {trials: 400, rows: 500, gaps: 0.02}}
"""
SMALL = f"""
plant: plant.yaml
campaign: readings.csv
stages: {{reconcile: {{standard: textbook}}}}
sweep:
  grid:
    plant.sensors.FI-101.sd: {[1 + step / 40 for step in range(40)]}
    plant.sensors.FI-102.sd: {[1 + step / 25 for step in range(25)]}
"""


def run(job, out, *flags):
    """Time a job from start to exit."""
    usage = measure(*METERWISE, "run", job, "-o", out, *flags)
    assert "of which none failed" in usage.output
    return usage.seconds


def on_a_cluster(job, workers):
    """The time of a job on a cluster that is running and has its kernels loaded, and its result."""
    settings = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(n_workers=workers, memory_limit=0, **settings) as cluster:
        flags = "--scheduler", cluster.scheduler_address
        brief = job.with_name("brief.yaml")
        brief.write_text(HEAVY.replace("400", "8"))
        run(brief, job.parent / f"brief-{workers}", *flags)
        seconds = run(job, job.parent / str(workers), *flags)
    return seconds, xr.open_zarr(job.parent / str(workers) / "isolate.zarr").load()


def job_in(folder, example, text):
    """Write an example's files with another job file, and return the job's path."""
    write_files(example_files(example) | {"job.yaml": text.encode()}, folder)
    return folder / "job.yaml"


if __name__ == "__main__":
    heading("Sweeps, start to exit")
    with tempfile.TemporaryDirectory() as scratch:
        small = job_in(Path(scratch, "small"), "cooling", SMALL)
        report("1,000 small scenarios", run(small, small.parent / "out"), "s")
        heavy = job_in(Path(scratch, "heavy"), "steam", HEAVY)
        one, expected = on_a_cluster(heavy, 1)
        two, result = on_a_cluster(heavy, 2)
        xr.testing.assert_equal(result, expected)
        report("400 trials of isolate, on a cluster of one worker", one, "s")
        report("gain from a second worker", one / two, "x", at_least=1.7)
