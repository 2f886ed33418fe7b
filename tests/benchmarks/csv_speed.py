"""A clean CSV file of 500 MB, loaded by `open_campaign` and by pyarrow alone."""

import sys
import tempfile
from pathlib import Path

from benchmarks.harness import heading, measure, report

WRITE = """
import numpy as np, pyarrow as pa, pyarrow.csv, sys
rows, random = 555_000, np.random.default_rng(0)
time = np.datetime64("2026-01-01", "s") + np.arange(rows) * np.timedelta64(1, "m")
columns = {f"F{n + 1}": random.uniform(100, 999, rows).round(4) for n in range(100)}
pa.csv.write_csv(pa.table({"time": time, **columns}), sys.argv[1])
"""
LOAD = """
import sys, time
{}
start = time.perf_counter()
{}
print(time.perf_counter() - start)
"""
OURS = LOAD.format(
    "from meterwise.datasets import open_campaign, simulate_plant; plant = simulate_plant(100)",
    "assert open_campaign(sys.argv[1], plant)['reading'].to_numpy().min() >= 100",
)
THEIRS = LOAD.format("from pyarrow import csv", "csv.read_csv(sys.argv[1])")

if __name__ == "__main__":
    heading("Loading a CSV file into memory")
    with tempfile.TemporaryDirectory() as scratch:
        measure(sys.executable, "-c", WRITE, path := Path(scratch, "readings.csv"))
        report("size", path.stat().st_size / 1e6, "MB")
        runs = [
            [measure(sys.executable, "-c", script, path) for script in (OURS, THEIRS)]
            for _ in range(3)
        ]
    ours, theirs = (
        min(float(usage.output) for usage in usages) for usages in zip(*runs, strict=True)
    )
    report("pyarrow.csv.read_csv, on every core", theirs, "s")
    report("open_campaign, and all the readings as one array", ours, "s")
    report("ratio", ours / theirs, "x", at_most=2)
    report("peak memory", max(usage.gigabytes for usage, _ in runs), "GB", at_most=1.5)
