"""The memory that rearranging takes: a long table, its averages, and totalisers.

With --long it also runs the stated limit of 200 million readings, which needs 30 GB of free disk.
"""

import argparse
import shutil
import tempfile
from pathlib import Path

from benchmarks.harness import TEXTBOOK, heading, in_child, measure, report

TAGS, ROWS_AT_ONCE = 100, 10_000


def write(folder, millions, form):
    """Minutes of 100 tags in a chain, as a "long" CSV file or as the "counts" of totalisers."""
    import numpy as np
    import pyarrow as pa
    import yaml
    from pyarrow import csv

    names = [f"FI-{number:03}" for number in range(TAGS)]
    ends = [None, *(f"N{number}" for number in range(1, TAGS)), None]
    streams = {f"S{at}": {"from": ends[at], "to": ends[at + 1]} for at in range(TAGS)}
    counting = {"totaliser": "t"} if form == "counts" else {}
    sensors = {name: {"measures": f"S{at}", "sd": 1, **counting} for at, name in enumerate(names)}
    plant = {"unit": "t/h", "streams": streams, "sensors": sensors}
    (folder / "plant.yaml").write_text(yaml.safe_dump(plant, sort_keys=False))
    random, count, writer = np.random.default_rng(0), np.zeros(TAGS), None
    for start in range(0, millions * 10**6 // TAGS, ROWS_AT_ONCE):
        minutes = np.arange(start, start + ROWS_AT_ONCE)
        time = np.datetime64("2026-01-01", "s") + minutes * np.timedelta64(1, "m")
        flow = random.normal(100, 1, (ROWS_AT_ONCE, TAGS)).round(3)
        if form == "counts":
            counts = count + np.cumsum(flow / 60, axis=0)
            count = counts[-1]
            table = pa.table({"time": time, **dict(zip(names, counts.round(4).T, strict=True))})
        else:
            tags = pa.array(names).take(np.tile(np.arange(TAGS), ROWS_AT_ONCE))
            table = pa.table({"time": time.repeat(TAGS), "tag": tags, "value": flow.ravel()})
        writer = writer or csv.CSVWriter(folder / "readings.csv", table.schema)
        writer.write_table(table)
    writer.close()


def run(millions, form, *flags):
    """Reconcile such a file with the command, which reads it and stores the campaign."""
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        in_child(write, folder, millions, form)
        for extra in flags:
            inputs = folder / "plant.yaml", folder / "readings.csv"
            usage = measure(
                *TEXTBOOK,
                *inputs,
                *extra,
                "-o",
                folder / "out",
            )
            shutil.rmtree(folder / "out")
            what = " ".join([f"{millions} million readings, {form}", *extra])
            report(what, usage.seconds, "s")
            report("peak memory", usage.gigabytes, "GB", at_most=1.2)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--long", action="store_true")
    heading("Rearranging 100 tags, from CSV to the report")
    for millions in (20, 200) if parser.parse_args().long else (20,):
        run(millions, "long", (), ("--period", "1h"))
        run(millions, "counts", ())
