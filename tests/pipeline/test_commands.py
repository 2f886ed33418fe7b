"""The commands as a user runs them: what they store, what they print, and how they exit."""

import csv
import hashlib
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from meterwise import schemas
from meterwise.datasets import open_campaign, open_plant
from meterwise.pipeline import run_job
from meterwise.pipeline.running import work
from meterwise.schemas import FORMAT_VERSION
from meterwise.stages import classify, reconcile
from support.plants import ROOT, SPLITTER

READINGS = "time,A,B,C\n2026-03-01 00:00,103,60,40\n2026-03-01 01:00,,,40\n2026-03-01 02:00,,,\n"
JOB = "plant: plant.yaml\ncampaign: readings.csv\nstages:\n  classify:\n  reconcile: {}\n"


@pytest.fixture
def job(write):
    write("in/plant.yaml", SPLITTER)
    write("in/readings.csv", READINGS)
    return write("in/job.yaml", JOB)


def contents(folder):
    """Every path under a folder, with its bytes if it is a file."""
    return {path: path.is_file() and path.read_bytes() for path in Path(folder).rglob("*")}


def test_a_job_stores_what_the_stages_return(meterwise, job):
    summary = meterwise("run", job, "-o", "out")
    plant = open_plant("in/plant.yaml")
    expected = {
        "plant": plant,
        "classify": classify(plant),
        "reconcile": reconcile(plant, open_campaign("in/readings.csv", plant)),
    }
    for name, dataset in expected.items():
        stored = xr.open_zarr(f"out/{name}.zarr").load()
        xr.testing.assert_equal(getattr(schemas, name.upper()).validate(stored), dataset)
        assert stored.attrs["format_version"] == FORMAT_VERSION
    assert sorted(os.listdir("out")) == [
        ".meterwise",
        "campaign.zarr",
        "classify.zarr",
        "diagnosis.zarr",
        "plant.zarr",
        "reconcile.zarr",
        "report.html",
        "run.json",
    ]
    for sentence in (
        "3 redundant; 1 redundancy equation",
        "No readings at all: 1 row",
        "fails in 0 of 1 row",
    ):
        assert sentence in summary

    record = json.loads(Path("out/run.json").read_text())
    assert record["inputs"]["campaign"]["sha256"] == hashlib.sha256(READINGS.encode()).hexdigest()
    assert record["stages"]["reconcile"]["options"] == {"covariance": False, "standard": None}
    assert record["versions"]["numpy"] == np.__version__


def test_a_job_runs_from_python_and_a_stored_plant_is_a_plant(job):
    results = run_job(job, "out")
    xr.testing.assert_equal(classify(open_plant("out/plant.zarr")), results["classify"].load())


def test_the_demo_finds_the_fault_it_declares(meterwise):
    summary = meterwise("demo", "-o", "out")
    assert "simulated" in summary
    isolated, reconciled = (xr.open_zarr(f"out/{name}.zarr") for name in ("isolate", "reconcile"))
    xr.testing.assert_equal(isolated[["estimate", "sd"]], reconciled[["estimate", "sd"]])
    assert "F_S12 read 10." in summary
    assert "from 2026-01-11 00:00 to 2026-01-17 23:00" in summary
    again = meterwise("demo", "-o", "out")
    assert "Unchanged, so not computed again: classify, reconcile, isolate" in again
    assert again.split("results\n")[0].endswith(summary.split("results\n")[0].split("inputs\n")[1])


def test_the_demo_prints_one_screen_and_all_if_asked(meterwise):
    brief = meterwise("demo", "-o", "out")
    assert sum(-(-len(line) // 100) for line in brief.splitlines()) <= 45
    places = [
        brief.index(text)
        for text in (
            "isolate done",
            "placement done",
            "trusted?",
            "S4 (in)",
            "1. F_S12",
            "report.html",
        )
    ]
    assert places == sorted(places)
    assert "MTTF" not in brief
    assert "MTTF" in meterwise("demo", "-o", "out", "--verbose")
    assert "terminal: a fuel terminal" in meterwise("demo", "--help")


@pytest.mark.parametrize(
    ("example", "sentence"),
    [
        ("outages", 'worst in "without F_S21"'),
        ("seven-arcs", "is 0.650 years"),
        ("uncertain-model", "Outside their bounds: y4"),
        ("four-masses", "k2 explains 4 alarms"),
    ],
)
def test_each_example_shows_what_it_says(meterwise, example, sentence):
    assert sentence in meterwise("demo", example, "-o", "out")


def test_new_writes_a_job_that_runs_and_never_replaces_work(meterwise, write):
    meterwise("new", "mine")
    assert "No problems found" in meterwise("check", "mine/job.yaml")
    assert "No fault was found" in meterwise("run", "mine/job.yaml", "-o", "out")
    write("mine/plant.yaml", SPLITTER)
    assert "would be lost" in meterwise("new", "mine", status=2)
    assert Path("mine/plant.yaml").read_text() == SPLITTER


def test_stage_commands_take_their_options_and_share_a_folder(meterwise, job, write):
    write("local.csv", READINGS.replace("2026-03-01", "01.03.2026"))
    reading = ["--date-format", "%d.%m.%Y %H:%M", "--timezone", "Europe/Paris", "--decimal", "."]
    summary = meterwise(
        "reconcile", "in/plant.yaml", "local.csv", "-o", "out", "--covariance", *reading
    )
    assert "2026-03-01 00:00+01:00" in summary
    assert "another plant" not in meterwise("classify", "in/plant.yaml", "-o", "out")
    stored = xr.open_zarr("out/reconcile.zarr")
    np.testing.assert_allclose(3 * stored["covariance"][0], [[2, 1, 1], [1, 2, -1], [1, -1, 2]])
    write("in/plant.yaml", SPLITTER.replace("sd: 1", "sd: 2"))
    assert "reconcile is left out: its stored result is from another model" in meterwise(
        "classify", "in/plant.yaml", "-o", "out"
    )


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("plant.yaml", SPLITTER.replace("sd: 1", "sd: -1", 1), "plant.yaml:7: "),
        (
            "plant.yaml",
            SPLITTER + "equations:\n  e: feed = top + bottom + 1",
            "plant.yaml:11: these balances",
        ),
        ("readings.csv", READINGS + "2026-03-01 03:00,1,2,3x\n", "readings.csv:5: "),
        ("readings.csv", "x,y\n1,2\n", "readings.csv:1: no column matches"),
        (
            "job.yaml",
            JOB.replace("classify", "clasify"),
            'job.yaml:4: "clasify" is not a stage. Did',
        ),
        (
            "job.yaml",
            JOB.replace("{}", "{covarience: true}"),
            "job.yaml:5: stage reconcile has the unknown",
        ),
        ("job.yaml", JOB.replace("{}", "{covariance: maybe}"), "must be true or false"),
        ("job.yaml", JOB.replace("campaign: readings.csv\n", ""), "needs readings"),
        ("job.yaml", JOB.replace("readings.csv", "{path: readings.csv, zone: UTC}"), '"timezone"?'),
        ("job.yaml", JOB.replace("plant.yaml", "nowhere.yaml"), "no such file"),
        ("job.yaml", JOB.replace("plant: plant.yaml\n", ""), 'a job needs "plant"'),
    ],
)
def test_bad_input_exits_with_2_and_touches_no_result(meterwise, job, write, name, text, message):
    meterwise("run", job, "-o", "out")
    before = contents("out")
    write(f"in/{name}", text)
    for command in (("run", job, "-o", "out"), ("run", job, "-o", "new/out"), ("check", job)):
        assert message in meterwise(*command, status=2)
    assert contents("out") == before
    assert not Path("new").exists()


def test_exact_values_that_contradict_are_refused_by_a_run(meterwise, job, write):
    write("in/plant.yaml", SPLITTER.replace("sd: 1", "sd: 0"))
    assert "plant.yaml:7: the exact values A = 103" in meterwise("run", job, "-o", "out", status=2)
    assert not Path("out").exists()


def test_check_lists_the_problems_of_all_files_at_once(meterwise, job, write):
    write("in/job.yaml", JOB + "  isolat: {}\n")
    write(
        "in/plant.yaml",
        SPLITTER.replace("measures: top", "measures: tp").replace("bottom, sd: 1", "bottom"),
    )
    write("in/readings.csv", READINGS.replace("103", "1O3"))
    places = [
        Path(line.split(": ")[0]).name for line in meterwise("check", job, status=2).splitlines()
    ]
    assert places == ["job.yaml:6", "plant.yaml:8", "plant.yaml:9", "readings.csv:2"]


def test_check_describes_sound_inputs(meterwise, job):
    assert "Most gaps: A (66.7 %)" in meterwise("check", "in/plant.yaml", "in/readings.csv")
    assert "3 streams, 1 node, 3 sensors" in meterwise("check", "in/plant.yaml")


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("out", ""),
        ("out/run.json", "{}"),
        ("out/classify.zarr/mine", ""),
        ("out/run.json", '{"program": "meterwise", "format_version": 99}'),
    ],
)
def test_what_is_not_ours_is_never_replaced(meterwise, job, write, name, text):
    write(name, text)
    before = contents(".")
    meterwise("run", job, "-o", "out", status=2)
    assert contents(".") == before


def test_a_failing_disk_exits_with_1_and_keeps_the_earlier_results(meterwise, job, monkeypatch):
    meterwise("run", job, "-o", "out")
    before, store = contents("out"), work.store

    def store_until_full(dataset, path):
        if "estimate" in dataset:
            raise OSError(28, "No space left on device")
        return store(dataset, path)

    monkeypatch.setattr(work, "store", store_until_full)
    assert "No space left" in meterwise("run", job, "-o", "out", "--force", status=1)
    assert contents("out") == before


def test_export_keeps_every_digit_and_the_local_time(meterwise, job, write):
    write(
        job,
        JOB.replace("readings.csv", "{path: readings.csv, timezone: Asia/Tokyo}").replace(
            "{}", "{covariance: true}"
        ),
    )
    meterwise("run", job, "-o", "out")
    meterwise("export", "out")
    stored = xr.open_zarr("out/reconcile.zarr").load()

    def table(name, **options):
        # Some versions of pandas round the last digit of a number, so Python converts them.
        exact = dict.fromkeys(stored["variable"].values, lambda text: float(text or "nan"))
        return pd.read_csv(f"out/csv/{name}.csv", converters=exact, **options)

    sd = table("reconcile_sd", index_col=0)
    np.testing.assert_array_equal(sd, stored["sd"])
    assert sd.index[0] == "2026-03-01 00:00:00+09:00"
    covariance = table("reconcile_covariance", index_col=[0, 1])
    np.testing.assert_array_equal(covariance, stored["covariance"].to_numpy().reshape(9, 3))
    assert covariance.index[4][1] == "top"
    assert table("reconcile_time")["status"].tolist() == [
        "reconciled",
        "no_redundancy",
        "no_readings",
    ]
    assert table("classify_variable")["unit"].tolist() == ["t/h"] * 3
    assert "run.json" in meterwise("export", "in", status=2)


def test_names_stay_text_in_the_terminal_and_in_csv(meterwise, write):
    write("p.yaml", 'streams:\n  "=SUM(A1)": {}\n  "[red]x[/red]": {}\n  "\\e[2J": {}\n')
    summary = meterwise("classify", "p.yaml", "-o", "out")
    assert "=SUM(A1), [red]x[/red], \\x1b[2J" in summary
    meterwise("export", "out", "-o", "tables")
    with open("tables/classify_variable.csv", encoding="utf-8-sig", newline="") as file:
        assert list(csv.reader(file))[1][0] == "'=SUM(A1)"


def test_an_installation_with_nowhere_to_keep_kernels_still_runs(job, tmp_path):
    # A file in the place of each folder stops even a user who may write anywhere.
    for folder in ("datasets", "pipeline", "schemas", "stages"):
        copy = tmp_path / "site/meterwise" / folder
        shutil.copytree(ROOT / folder, copy, ignore=shutil.ignore_patterns("__pycache__"))
        for source in copy.rglob("__init__.py"):
            source.with_name("__pycache__").touch()
    (tmp_path / "site/meterwise/__init__.py").touch()
    (tmp_path / "home").touch()
    places = {"PYTHONPATH": "site", "HOME": "home", "XDG_CACHE_HOME": "home"}
    environment = os.environ | {name: str(tmp_path / place) for name, place in places.items()}
    environment.pop("NUMBA_CACHE_DIR", None)
    command = [sys.executable, "-m", "meterwise.pipeline", "classify", "in/plant.yaml", "-o", "out"]
    done = subprocess.run(command, capture_output=True, text=True, check=True, env=environment)
    assert "name a folder in NUMBA_CACHE_DIR" in done.stderr
    assert Path("out/classify.zarr").is_dir()


def test_kernels_compile_once_and_say_so(job, tmp_path):
    command = [sys.executable, "-m", "meterwise.pipeline", "classify", "in/plant.yaml", "-o", "out"]
    environment = {**os.environ, "NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    first, second = (
        subprocess.run(command, capture_output=True, text=True, check=True, env=environment)
        for _ in range(2)
    )
    assert first.stderr.count("Compiling kernels") == 1
    assert not second.stderr
