"""A year of minutes from Parquet to zarr, against only reading and writing that much data.

With --long it also runs ten years, which needs about 20 GB of free disk.
"""

import argparse
import json
import shutil
import tempfile
from pathlib import Path

from benchmarks.harness import IMPORTS, METERWISE, heading, in_child, measure, report

ROWS, SENSORS = 525_600, 100

COMMANDS = {
    "textbook": ("reconcile", "--standard", "textbook"),
    "as read": ("account", "--no-set-aside"),
}


def write_inputs(folder, years, faults=""):
    """A plant file, and a Parquet file with pyarrow's defaults and a row group for each year."""
    import numpy as np
    import pyarrow as pa
    import yaml
    from pyarrow import parquet

    from meterwise.datasets import simulate_campaign, simulate_plant

    plant = simulate_plant(SENSORS)
    names, sensors = plant["variable"].values.tolist(), plant["sensor"].values.tolist()
    ends = zip(plant["from_node"].values, plant["to_node"].values, strict=True)
    spec = {
        "streams": {
            name: {"from": source or None, "to": target or None}
            for name, (source, target) in zip(names, ends, strict=True)
        },
        "sensors": {
            sensor: {"measures": name, "sd": "2%"}
            for sensor, name in zip(sensors, names, strict=True)
        },
    }
    (folder / "plant.yaml").write_text(yaml.safe_dump(spec, sort_keys=False))
    reading = simulate_campaign(plant, ROWS, gaps=0.02)["reading"].to_numpy()
    random = np.random.default_rng(0)
    if faults:
        length = 1 if faults == "spikes" else 720
        for start in random.choice(ROWS // length, ROWS // length // 20, replace=False) * length:
            reading[start : start + length, random.integers(SENSORS)] *= random.choice([0.6, 1.4])
    columns = dict(zip(sensors, np.ascontiguousarray(reading.T), strict=True))
    minutes = np.datetime64("2026-01-01", "ms") + np.arange(ROWS) * np.timedelta64(1, "m")
    first = pa.table({"time": minutes, **columns})
    with parquet.ParquetWriter(folder / "readings.parquet", first.schema) as writer:
        for year in range(years):
            time = minutes + year * np.timedelta64(ROWS, "m")
            writer.write_table(pa.table({"time": time, **columns}))


def only_read_and_write(folder):
    """Import the stack, read the file, and write four arrays of its size with our codec."""
    exec(IMPORTS)
    import numpy as np
    import zarr
    from numcodecs import Blosc
    from pyarrow import parquet

    table = parquet.read_table(folder / "readings.parquet").drop_columns("time")
    values = np.ascontiguousarray(np.array([column.to_numpy() for column in table.columns]).T)
    for name in ("reading", "estimate", "sd", "z"):
        zarr.create_array(
            folder / "baseline" / name,
            data=values,
            chunks=(2**20 // SENSORS, SENSORS),
            zarr_format=2,
            compressors=Blosc(cname="lz4", clevel=1, shuffle=Blosc.SHUFFLE),
            config={"write_empty_chunks": True},
        )


def run_stage(stage, folder):
    """Measure a stage's command. Its report is kept, and its results are deleted."""
    inputs = folder / "plant.yaml", folder / "readings.parquet"
    command = COMMANDS.get(stage, (stage,))
    usage = measure(*METERWISE, *command, *inputs, "-o", folder / "out")
    (folder / "out" / "report.html").replace(folder / f"{stage}.html")
    shutil.rmtree(folder / "out")
    return usage


def one_year(folder):
    """Time reconcile against only reading and writing the same amount of data."""
    in_child(write_inputs, folder, 1)
    ours, baseline = [], []
    for _ in range(3):
        ours.append(run_stage("textbook", folder))
        baseline.append(in_child(only_read_and_write, folder))
        shutil.rmtree(folder / "baseline")
    seconds, floor = min(ours).seconds, min(baseline).seconds
    report("meterwise reconcile --standard textbook, start to exit", seconds, "s")
    report("only importing, reading the file and writing four such arrays", floor, "s")
    report("ratio", seconds / floor, "x", at_most=1.5)
    report("peak memory", max(usage.gigabytes for usage in ours), "GB", at_most=1.5)


def seconds_to_open(page_file):
    """The time from the request until a browser has drawn the report's first chart."""
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=shutil.which("chromium")).new_page()
        page.goto(page_file.as_uri())
        page.locator("figure .trace path").first.wait_for(state="attached")
        return page.evaluate("performance.now()") / 1000


def by_default(folder):
    """Time the default job with no fault, and with one of 20 sd in 5 % of the rows.

    Those rows are spikes, or episodes of twelve hours.
    """
    for faults, target in (("", 2.2), ("spikes", 3.5), ("episodes", 3.5)):
        in_child(write_inputs, folder, 1, faults)
        floor = in_child(only_read_and_write, folder).seconds
        shutil.rmtree(folder / "baseline")
        usage = run_stage("isolate", folder)
        faults = faults or "no fault"
        report(f"{faults}: meterwise isolate", usage.seconds, "s")
        report(f"{faults}: ratio to the floor", usage.seconds / floor, "x", at_most=target)
        report(f"{faults}: peak memory", usage.gigabytes, "GB", at_most=1.5)
    size = (folder / "isolate.html").stat().st_size / 1e6
    report("size of the report", size, "MB", at_most=15)
    if shutil.which("chromium"):
        opening = min(seconds_to_open(folder / "isolate.html") for _ in range(3))
        report("opening the report", opening, "s", at_most=3)
    stages = dict.fromkeys(("isolate", "reconcile", "account"))
    job = {"plant": "plant.yaml", "campaign": "readings.parquet", "stages": stages}
    (folder / "job.yaml").write_text(json.dumps(job))
    whole = measure(*METERWISE, "run", folder / "job.yaml", "-o", folder / "out")
    report(
        "isolate, reconcile and account, over isolate", whole.seconds / usage.seconds, at_most=1.4
    )
    report("their peak memory", whole.gigabytes, "GB", at_most=1.5)


def write_tank_farm(folder, years):
    """The bundled tank farm, with a simulated month of minutes that is repeated."""
    import numpy as np
    import pyarrow as pa
    import yaml
    from pyarrow import parquet

    from meterwise.datasets import open_plant, simulate_campaign
    from support.circuit import example

    (folder / "plant.yaml").write_text(yaml.safe_dump(example("tank-farm"), sort_keys=False))
    month = simulate_campaign(open_plant(folder / "plant.yaml"), ROWS // 12)["reading"]
    columns = {name: month.sel(sensor=name).to_numpy() for name in month["sensor"].values}
    minutes = np.datetime64("2026-01-01", "ms") + np.arange(ROWS // 12) * np.timedelta64(1, "m")
    first = pa.table({"time": minutes, **columns})
    with parquet.ParquetWriter(folder / "readings.parquet", first.schema) as writer:
        for repeat in range(12 * years):
            time = minutes + repeat * np.timedelta64(ROWS // 12, "m")
            writer.write_table(pa.table({"time": time, **columns}))


def tank_farm(folder, stage="as read"):
    """Measure the peak memory of a stage on a tank plant, for one year and for ten."""
    for years in (1, 10):
        in_child(write_tank_farm, folder, years)
        usage = run_stage(stage, folder)
        report(f"tank farm, {years * ROWS:,} rows: meterwise {stage}", usage.seconds, "s")
        report("peak memory", usage.gigabytes, "GB", at_most=1.5)


def ten_years(folder):
    """Check that the peak memory stays bounded with ten times the rows."""
    in_child(write_inputs, folder, 10, "episodes")
    for stage in ("textbook", "isolate"):
        usage = run_stage(stage, folder)
        report(f"ten times the rows: meterwise {stage}", usage.seconds, "s")
        report("ten times the rows: peak memory", usage.gigabytes, "GB", at_most=1.5)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--long", action="store_true")
    runs = [one_year, by_default]
    if parser.parse_args().long:
        runs += [ten_years, tank_farm, lambda folder: tank_farm(folder, "textbook")]
    heading(f"{ROWS:,} rows by {SENSORS} sensors, Parquet to zarr")
    for run in runs:
        with tempfile.TemporaryDirectory() as scratch:
            run(Path(scratch))
