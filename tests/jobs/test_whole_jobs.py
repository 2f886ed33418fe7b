"""Three jobs from their raw files to their books, scored against the truth of ../shared/trials."""

import os
import shutil
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest

from meterwise.pipeline.jobs.inputs import open_model, open_readings
from meterwise.pipeline.jobs.job import read_job
from meterwise.stages import isolate
from support.plants import SHARED, needs_shared

FAULTS = ("meter_named", "loss_found", "burst_first")


@needs_shared
@pytest.mark.parametrize("name", ["refinery", "concentrator", "town"])
def test_the_totals_are_known_and_the_faults_are_found(name):
    scorer = SHARED / "trials" / "jobs" / "run.py"
    command = [sys.executable, scorer, name, Path(__file__).parent / name, "--trials", "1"]
    path = {**os.environ, "PATH": str(Path(sys.executable).parent)}
    said = subprocess.run(command, env=path, capture_output=True, text=True, check=True).stdout
    scores = {key: float(value) for key, value in (pair.split("=") for pair in said.split())}
    assert scores["known"] == 1
    assert not scores.get("condemned")
    assert all(scores.get(fault, 1) for fault in FAULTS)


@needs_shared
def test_a_meter_that_did_not_jump_does_not_take_the_blame_for_a_leak(tmp_path, monkeypatch):
    """In this draw, a meter into the slop tank happens to fit a little better than its leak."""
    monkeypatch.syspath_prepend(SHARED / "trials" / "jobs")
    folder = Path(shutil.copytree(Path(__file__).parent / "refinery", tmp_path / "job"))
    import_module("refinery").write(folder, np.random.default_rng([90417, 5]), True)
    job = read_job(folder / "job.yaml")
    plant = open_model(job)
    found = isolate(plant, open_readings(job, plant).compute())
    assert set(found["episode_target"].values) == {"T_slop", "FI_hds_diesel"}
