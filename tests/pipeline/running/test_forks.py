"""Scenarios in forked workers: the numbers, and what a kill leaves behind."""

import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import psutil
import pytest
import xarray as xr

from meterwise.pipeline import run_job

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks")


def job(meterwise, scenarios):
    meterwise("new")
    grid = {"plant.sensors.FI-101.sd": [-1, *(1 + step / 100 for step in range(1, scenarios))]}
    content = {"plant": "plant.yaml", "campaign": "readings.csv", "stages": {"reconcile": {}}}
    Path("job.yaml").write_text(str(content | {"sweep": {"grid": grid}}))


def test_forks_give_the_numbers_and_the_failures_of_one_thread(meterwise):
    job(meterwise, 40)
    alone, forked = (run_job("job.yaml", f"out-{n}", workers=n)["reconcile"] for n in (1, 3))
    xr.testing.assert_equal(alone, forked)
    assert (forked["scenario_status"] == "failed").sum() == 1


@pytest.mark.parametrize("victim", ["parent", "worker", "all"])
def test_a_kill_leaves_no_worker_and_the_sweep_resumes(meterwise, victim):
    job(meterwise, 600)
    command = [sys.executable, "-m", "meterwise.pipeline", "run", "job.yaml", "-o", "out"]
    with subprocess.Popen(
        [*command, "--workers", "2"], stderr=subprocess.PIPE, text=True, start_new_session=True
    ) as run:
        while len(list(Path("out/.meterwise/pieces").glob("reconcile-*"))) < 30:
            assert run.poll() is None
            time.sleep(0.01)
        workers = psutil.Process(run.pid).children()
        assert len(workers) == 2
        if victim == "all":  # as Ctrl-C does
            os.killpg(run.pid, signal.SIGINT)
        else:
            os.kill(run.pid if victim == "parent" else workers[0].pid, signal.SIGKILL)
        # The workers share this pipe, so it closes only when they have all gone.
        said = run.communicate(timeout=60)[1]
    assert "Traceback" not in said
    assert {"parent": "", "worker": "A worker died", "all": "Interrupted"}[victim] in said
    assert "times for 600 scenarios" in meterwise("run", "job.yaml", "-o", "out")
