"""The contributing page's stage works, in a copy of the package, with no other change."""

import os
import re
import shutil
import subprocess
import sys

from support.plants import ROOT

SCRIPT = """
import shlex, sys
from meterwise.pipeline.cli import app
for line in sys.stdin:
    print("exit", app(shlex.split(line)[1:], standalone_mode=False))
"""


def test_a_new_stage_is_a_command_a_job_stage_and_a_report_section(tmp_path):
    package = tmp_path / "source" / "meterwise"
    for folder in ("datasets", "pipeline", "schemas", "stages"):
        shutil.copytree(ROOT / folder, package / folder)
    blocks = re.findall(
        r"(?s)```(\w+)\n(.*?)```", (ROOT / "docs/contributing.md").read_text("utf-8")
    )
    files = [text.partition("\n") for language, text in blocks if language == "python"]
    assert len(files) == 3
    for heading, _, code in files:
        with (package / heading.removeprefix("# ")).open("a", encoding="utf-8") as file:
            file.write(code)
    (tmp_path / "gaps.csv").write_text("F1,F2\n1,1\n1,\n1,\n1,1\n")
    (tmp_path / "plant.yaml").write_text(
        "streams: {feed: {to: drum}, out: {from: drum}}\n"
        "sensors: {F1: {measures: feed, sd: 1}, F2: {measures: out, sd: 1}}\n"
    )
    (tmp_path / "job.yaml").write_text(
        "plant: plant.yaml\ncampaign: gaps.csv\nstages: {availability: {least: 0.4}}\n"
    )
    commands = dict(blocks)["sh"] + (
        "meterwise run job.yaml -o job\n"
        "meterwise export job\n"
        "meterwise availability plant.yaml gaps.csv --least 2 -o refused\n"
    )
    done = subprocess.run(
        [sys.executable, "-c", SCRIPT],
        input=commands,
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": str(package.parent)},
        capture_output=True,
        text=True,
    )
    assert re.findall(r"(?m)^exit (.*)", done.stdout) == [*["None"] * 5, "2"], done.stderr
    assert dict(blocks)["text"].strip() in done.stdout
    assert "F1 1.00, F2 0.500" in done.stdout
    assert "least is 2.0" in done.stderr
    report = (tmp_path / "job/report.html").read_text("utf-8")
    assert "Say in what share of the rows each sensor has a reading." in report
    assert "By sensor" in report
    (table,) = (tmp_path / "job/csv").glob("availability*.csv")
    assert '"F2",0.5,0' in table.read_text("utf-8-sig")
