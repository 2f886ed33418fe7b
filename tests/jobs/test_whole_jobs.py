"""Three jobs from their raw files to their books, scored against the truth of ../shared/trials."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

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
