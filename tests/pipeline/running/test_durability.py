"""A run that is killed, interrupted or out of disk space loses nothing."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
import xarray as xr

from meterwise.datasets.results.transaction import locked

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="forks, and sets a limit on files")

# One child imports everything, and forks a run for each point. A run meets its fate at the n-th
# time that it writes, renames or deletes: of all of them, or of those that move results in.
CHILD = """
import errno, json, os, resource, shutil, signal, sys
import meterwise.pipeline.actions, meterwise.stages.reconciliation.reconcile, zarr, plotly.offline
from meterwise.pipeline.cli import app

def run(out, fate, point, late):
    count = 0
    def hook(event, arguments):
        nonlocal count, late
        writes = event == "open" and isinstance(arguments[1], str) and "w" in arguments[1]
        if not (writes or event in ("os.rename", "os.mkdir", "ctypes.dlopen")):
            return
        late = late and not (event == "os.rename" and str(arguments[1]).endswith("ready"))
        count += not late and (out in str(arguments) or arguments[0] is None)
        if count == point and fate != "full" and not late:
            count += 1
            os.kill(os.getpid(), getattr(signal, fate))
        if count >= point and fate == "full" and writes and out in str(arguments):
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
    if fate == "quota":
        signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
        resource.setrlimit(resource.RLIMIT_FSIZE, (point, point))
    else:
        signal.signal(signal.SIGINT, signal.default_int_handler)
        sys.addaudithook(hook)
    return app(["run", "job.yaml", "-o", out], standalone_mode=False) or 0

fate, statuses = sys.argv[1], []
for at, (point, late) in enumerate(json.loads(sys.argv[2])):
    shutil.copytree("earlier", out := f"out-{at}")
    if not (child := os.fork()):
        os._exit(run(out, fate, point, late))
    statuses.append(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]))
print(statuses)
"""
# A point is (n, late). If it is late, the count starts when the results begin to move in.
EARLY = [(point, False) for point in (3, 60, 400)]
POINTS = {
    "SIGKILL": EARLY + [(point, True) for point in (1, 2, 3, 4, 6)],
    "SIGINT": [*EARLY[1:], (3, True)],
    "full": EARLY,
    "quota": [(500, False), (100_000, False)],
}


def estimates(folder):
    return xr.open_zarr(f"{folder}/reconcile.zarr")["estimate"].compute()


@pytest.mark.parametrize("fate", POINTS)
def test_results_appear_whole_or_not_at_all(meterwise, fate):
    meterwise("new")
    Path("job.yaml").write_text(
        "{plant: plant.yaml, campaign: readings.csv, stages: {reconcile: }}"
    )
    meterwise("run", "job.yaml", "-o", "earlier")
    Path("plant.yaml").write_text(Path("plant.yaml").read_text().replace("sd: 2%", "sd: 5%"))
    meterwise("run", "job.yaml", "-o", "later")
    inputs = {path: path.read_bytes() for path in Path().iterdir() if path.is_file()}
    command = [sys.executable, "-W", "ignore", "-c", CHILD, fate, json.dumps(POINTS[fate])]
    child = subprocess.run(command, capture_output=True, text=True, timeout=300, check=True)
    assert "Traceback" not in child.stderr
    assert set(json.loads(child.stdout.splitlines()[-1])) == {-9 if fate == "SIGKILL" else 1}
    outcomes = set()
    for at in range(len(POINTS[fate])):
        found = estimates(out := f"out-{at}")
        assert found.equals(estimates("earlier")) or found.equals(estimates("later"))
        meterwise("report", out)  # any command finishes a move that was cut short
        outcomes.add(whole := "later" if estimates(out).equals(estimates("later")) else "earlier")
        xr.testing.assert_equal(*(xr.open_zarr(f"{folder}/plant.zarr") for folder in (out, whole)))
        records = [
            json.loads(Path(folder, "run.json").read_text())["stores"] for folder in (out, whole)
        ]
        assert records[0] == records[1]
        assert os.listdir(f"{out}/.meterwise") == ["lock"]
    assert outcomes == ({"earlier", "later"} if fate.startswith("SIG") else {"earlier"})
    assert inputs == {path: path.read_bytes() for path in inputs}


def test_two_runs_cannot_write_one_folder(meterwise):
    meterwise("new")
    with locked(Path("out")):
        assert "another run is using" in meterwise("classify", "plant.yaml", "-o", "out", status=2)
    meterwise("classify", "plant.yaml", "-o", "out")


def test_a_newer_format_is_refused_by_name(meterwise):
    meterwise("new")
    meterwise("classify", "plant.yaml", "-o", "out")
    for file in (Path("out/run.json"), *Path("out/plant.zarr").glob(".z*")):
        file.write_text(re.sub(r'(?<="format_version":) ?\d+', "99", file.read_text()))
    for command in (
        ("classify", "plant.yaml", "-o", "out"),
        ("report", "out"),
        ("check", "out/plant.zarr"),
    ):
        assert "format version 99" in meterwise(*command, status=2)
