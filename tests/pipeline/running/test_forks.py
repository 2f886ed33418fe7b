"""Scenarios in forked workers: the numbers, and what a kill leaves behind."""

import os
import signal
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path

import psutil
import pytest
import xarray as xr

from meterwise.pipeline import run_job

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks")


def job(meterwise, scenarios):
    meterwise("new")
    grid = {"plant.sensors.FI-101.sd": [-1, *(1 + step / 100 for step in range(1, scenarios))]}
    stages = {"reconcile": {"standard": "textbook"}}
    content = {"plant": "plant.yaml", "campaign": "readings.csv", "stages": stages}
    Path("job.yaml").write_text(str(content | {"sweep": {"grid": grid}}))


def test_forks_give_the_numbers_and_the_failures_of_one_thread(meterwise):
    job(meterwise, 40)
    alone, forked = (run_job("job.yaml", f"out-{n}", workers=n)["reconcile"] for n in (1, 3))
    xr.testing.assert_equal(alone, forked)
    assert (forked["scenario_status"] == "failed").sum() == 1


@contextmanager
def sweep_under_way(on_interrupt):
    """Start the job with this handler of SIGINT, and wait until its workers have done some."""
    main = (
        f"import signal; signal.signal(signal.SIGINT, signal.{on_interrupt}); "
        "from meterwise.pipeline.cli import main; main()"
    )
    command = [sys.executable, "-c", main, "run", "job.yaml", "-o", "out", "--workers", "2"]
    with subprocess.Popen(
        command, stderr=subprocess.PIPE, text=True, start_new_session=True
    ) as run:
        while len(list(Path("out/.meterwise/pieces").glob("reconcile-*"))) < 30:
            assert run.poll() is None
            time.sleep(0.01)
        yield run


def test_a_sweep_in_the_background_outlasts_ctrl_c(meterwise):
    job(meterwise, 150)
    with sweep_under_way("SIG_IGN") as run:
        os.killpg(run.pid, signal.SIGINT)
        said = run.communicate(timeout=120)[1]
    assert "A worker died" not in said
    assert (xr.open_zarr("out/reconcile.zarr")["scenario_status"] != "failed").sum() == 149


@pytest.mark.parametrize("victim", ["parent", "worker", "all"])
def test_a_kill_leaves_no_worker_and_the_sweep_resumes(meterwise, victim):
    job(meterwise, 600)
    with sweep_under_way("default_int_handler") as run:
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
