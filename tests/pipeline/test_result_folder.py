"""Stale and damaged results never pass for sound ones, and an export harms no other file."""

import json
import os
import shutil
import subprocess
import sys
import zipfile
from collections import Counter
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xarray as xr

from meterwise.datasets import open_campaign, open_plant
from meterwise.datasets.results import moving
from meterwise.pipeline.findings.scenarios import NAMED, comparison
from support.optional import needs_hdf5, with_hdf5
from support.plants import ROOT, SPLITTER

JANUARY = "time,A,B,C\n2026-01-01 00:00,100,60,40\n2026-01-01 01:00,120,60,40\n"


@pytest.fixture
def run(meterwise, write):
    """Run a stage on January's readings or on February's, into the folder "out"."""
    write("plant.yaml", SPLITTER)
    write("jan.csv", JANUARY)
    write("feb.csv", JANUARY.replace("-01-", "-02-").replace("120", "101"))
    return lambda stage, *more: meterwise(stage, "plant.yaml", *more, "-o", "out")


def contents(folder):
    return {path.name: path.read_bytes() for path in Path(folder).glob("[!.]*")}


def test_a_stale_stage_stays_out_of_everything_until_it_is_run_again(meterwise, run):
    run("isolate", "jan.csv")
    meterwise("export", "out")
    run("reconcile", "feb.csv")
    assert "isolate is left out" in run("classify")
    assert "2026-01-01" not in Path("out/report.html").read_text("utf-8")
    assert "isolate is left out" in meterwise("export", "out")
    assert {name.partition("_")[0] for name in contents("out/csv")} == {"classify", "reconcile"}
    meterwise("export", "out", "-f", "xlsx")
    assert "isolate_episode" not in openpyxl.load_workbook("out/xlsx/results.xlsx").sheetnames
    assert "reconcile is left out" in run("isolate", "jan.csv")
    assert 'id="isolate"' in Path("out/report.html").read_text("utf-8")


def test_a_stage_that_an_earlier_release_wrongly_marked_fresh_is_stale(meterwise, run):
    run("isolate", "jan.csv")
    run("reconcile", "feb.csv")
    record = Path("out/run.json")
    record.write_text(record.read_text().replace('"stale": true', '"stale": false'))
    assert "isolate is left out" in meterwise("export", "out")


def flip_a_bit(path):
    content = bytearray(path.read_bytes())
    content[-3] ^= 1
    path.write_bytes(content)


DAMAGES = {
    "lost chunk": lambda store: (store / "estimate/0.0").unlink(),
    "lost array": lambda store: shutil.rmtree(store / "estimate"),
    "short chunk": lambda store: os.truncate(store / "estimate/0.0", 20),
    "lost metadata": lambda store: (store / ".zmetadata").unlink(),
    "changed chunk": lambda store: flip_a_bit(store / "estimate/0.0"),
}


@pytest.mark.parametrize("damage", DAMAGES)
def test_a_damaged_store_is_refused_left_out_or_computed_again(meterwise, run, damage):
    run("reconcile", "jan.csv")
    expected = xr.open_zarr(store := Path("out/reconcile.zarr"))["estimate"].values
    (store / ".DS_Store").touch()
    meterwise("report", "out")
    DAMAGES[damage](store)
    for command in ("report", "export"):
        assert "reconcile.zarr: the stored dataset is damaged" in meterwise(
            command, "out", status=2
        )
    assert "reconcile is left out: its stored result is damaged" in run("classify")
    assert "Damaged, so computed again: reconcile" in run("reconcile", "jan.csv")
    np.testing.assert_array_equal(xr.open_zarr(store)["estimate"], expected)


@pytest.mark.parametrize("damage", list(DAMAGES)[:4])
def test_damage_is_found_in_a_folder_of_format_1_and_in_a_store_that_is_an_input(meterwise, damage):
    with zipfile.ZipFile(ROOT / "tests/promises/format-1.zip") as archive:
        archive.extractall()
    DAMAGES[damage](Path("tank-farm/reconcile.zarr"))
    assert "is damaged" in meterwise("export", "tank-farm", status=2)
    if damage != "lost metadata":  # each array has its own copy of that
        inputs = "tank-farm/plant.zarr", "tank-farm/reconcile.zarr"
        assert "is damaged" in meterwise("check", *inputs, status=2)


def test_a_sweep_computes_a_damaged_piece_again(meterwise, run, write):
    text = "plant: plant.yaml\ncampaign: jan.csv\nstages: {reconcile: }\nsweep: {out_of_service: 1}"
    meterwise("run", write("job.yaml", text), "-o", "out")
    expected = xr.open_zarr("out/reconcile.zarr")["estimate"].values
    piece = next(Path("out/.meterwise/pieces").glob("*/estimate/.zarray"))
    piece.write_bytes(piece.read_bytes().replace(b'"<f8"', b'"<i8"', 1))
    shutil.rmtree("out/reconcile.zarr/estimate")
    assert "computed 1 time for" in meterwise("run", "job.yaml", "-o", "out")
    np.testing.assert_array_equal(xr.open_zarr("out/reconcile.zarr")["estimate"], expected)


@pytest.mark.parametrize(
    ("format", "name"),
    [
        ("csv", "reconcile_sd.csv"),
        ("parquet", "reconcile_sd.parquet"),
        with_hdf5("netcdf", "reconcile.nc"),
        ("xlsx", "results.xlsx"),
    ],
)
def test_an_export_replaces_only_what_an_export_wrote(meterwise, run, write, format, name):
    run("reconcile", "jan.csv", "--covariance")
    export = "export", "out", "-f", format, "-o", "tables"
    write(f"tables/{name}", "time,mine\n1,2\n")
    assert f"{name}: this exists" in meterwise(*export, status=2)
    assert contents("tables") == {name: b"time,mine\n1,2\n"}
    Path("tables", name).rename("tables/reconcile_notes.csv")
    meterwise(*export)
    # Other results may be exported to the same place.
    shutil.rmtree("out")
    run("reconcile", "feb.csv")
    before = contents("tables")
    meterwise(*export)
    after = contents("tables")
    assert after[name] != before[name]
    assert "reconcile_notes.csv" in after
    assert not any("covariance" in file for file in after)


def test_an_export_that_was_edited_or_is_an_input_is_kept(meterwise, run):
    run("reconcile", "jan.csv")
    meterwise("export", "out")
    meterwise("export", "out", "-o", "book.xlsx")
    openpyxl.load_workbook("book.xlsx").save("book.xlsx")
    assert "has been changed" in meterwise("export", "out", "-o", "book.xlsx", status=2)
    with Path("out/csv/reconcile_sd.csv").open("a") as file:
        file.write("checked\n")
    assert "reconcile_sd.csv: this file has been changed" in meterwise("export", "out", status=2)
    run("reconcile", "out/csv/reconcile_estimate.csv")
    assert "reconcile_estimate.csv: this is an input" in meterwise("export", "out", status=2)


@needs_hdf5
def test_one_folder_holds_several_formats_of_one_run_and_any_workbooks(meterwise, run):
    run("reconcile", "jan.csv")
    for more in (["tables/jan.xlsx"], ["tables"], ["tables", "-f", "netcdf"]):
        meterwise("export", "out", "-o", *more)
    assert {Path(name).suffix for name in contents("tables")} == {".xlsx", ".csv", ".nc"}
    run("reconcile", "feb.csv")
    meterwise("export", "out", "-o", "tables")
    assert {Path(name).suffix for name in contents("tables")} == {".xlsx", ".csv"}


def hold(monkeypatch, is_held):
    """Make renames fail as on Windows, for as long as `is_held(source, target)`."""
    replace = os.replace

    def unless_held(source, target):
        # zarr renames each file that it writes. Its tries are its own affair.
        if Path(source).suffix != ".partial" and is_held(Path(source), Path(target)):
            raise PermissionError(13, "Access is denied", str(source))
        replace(source, target)

    monkeypatch.setattr(os, "replace", unless_held)
    monkeypatch.setattr(moving.time, "sleep", lambda seconds: None)


def test_a_rename_that_a_virus_scanner_blocks_is_tried_again(meterwise, run, monkeypatch):
    run("reconcile", "jan.csv")
    tries = Counter()
    hold(monkeypatch, lambda *paths: tries.update([paths]) or tries[paths] < 3)
    run("reconcile", "feb.csv")
    meterwise("export", "out")
    assert len(tries) > 10
    assert "2026-02-01" in Path("out/csv/reconcile_estimate.csv").read_text("utf-8")


@pytest.mark.parametrize(
    ("format", "name"), [("xlsx", "results.xlsx"), ("csv", "reconcile_sd.csv")]
)
def test_a_file_that_is_open_in_excel_gets_one_line_and_the_old_export_stays_whole(
    meterwise, run, monkeypatch, format, name
):
    run("reconcile", "jan.csv")
    meterwise("export", "out", "-f", format)
    before = contents(f"out/{format}")
    run("reconcile", "feb.csv")
    hold(monkeypatch, lambda *paths: Path("out", format, name) in paths)
    (line,) = meterwise("export", "out", "-f", format, status=1).splitlines()
    assert line.startswith(f"out/{format}/{name}: it cannot be replaced. If it is open in Excel")
    assert contents(f"out/{format}") == before


@pytest.mark.skipif(sys.platform != "linux", reason="sets a limit on files")
@pytest.mark.parametrize("format", ["csv", "parquet", with_hdf5("netcdf"), "xlsx"])
def test_a_failed_write_gives_one_line_and_leaves_no_file(run, write, format):
    run("reconcile", write("long.csv", "A,B,C\n" + "100.123,60.5,40.7\n" * 500))
    command = f"ulimit -f 4; exec {sys.executable} -m meterwise.pipeline export out -f {format}"
    done = subprocess.run(["bash", "-c", command], capture_output=True, text=True, check=False)
    assert done.returncode == 1
    (line,) = done.stderr.splitlines()
    assert line.startswith(f"out/{format}/")
    assert line.endswith("File too large.")
    assert not contents(f"out/{format}")


@pytest.mark.parametrize("format", ["csv", "parquet"])
def test_a_variable_that_is_called_like_a_key_survives_an_export(meterwise, run, write, format):
    write("plant.yaml", SPLITTER.replace("feed", "time").replace("top", "variable"))
    run("reconcile", "jan.csv", "--covariance")
    meterwise("export", "out", "-f", format)
    path = f"out/{format}/reconcile_estimate.{format}"
    table = getattr(pd, f"read_{format}")(path)
    assert list(table) == ["time", "time (variable)", "variable", "bottom"]
    again = open_campaign(path, open_plant("plant.yaml"))
    np.testing.assert_allclose(again["reading"], table.iloc[:, 1:])


def test_names_that_hold_a_semicolon_stay_whole_in_lists(meterwise, write):
    plant = {
        "streams": {"in; 1": {"to": "n", "nominal": 100}, "out; 2": {"from": "n"}},
        "every_stream": {"sd": 1, "failure_rate": 1},
    }
    write("plant.yaml", json.dumps(plant))
    write("r.csv", '"in; 1","out; 2"\n100,130\n')
    said = meterwise("isolate", "plant.yaml", "r.csv", "-o", "out")
    result = xr.open_zarr("out/isolate.zarr")
    named = {*result["episode_target"].values, *result["alternative"].values.ravel()}
    assert {"in; 1", "out; 2"} < named
    assert any(f"a leak at n, or an error of {name}, would" in said for name in ("in; 1", "out; 2"))
    assert "in; 1 with out; 2" in meterwise("reliability", "plant.yaml", "-o", "out")
    sweep = "sweep: {monte_carlo: {trials: 2, rows: 60, size: [20, 30]}}"
    job = write("job.yaml", f"plant: plant.yaml\nstages: {{isolate: }}\n{sweep}")
    meterwise("run", job, "-o", "trials")
    trials = xr.open_zarr("trials/isolate.zarr")
    assert set(trials["injected_names"].values.ravel()) <= {"in; 1", "out; 2"}
    assert comparison({"isolate": trials})[NAMED].tolist() == [100, 100]


@pytest.mark.parametrize("format", ["csv", "parquet", "xlsx", with_hdf5("netcdf")])
def test_no_export_is_replaced_once_a_byte_of_each_file_has_changed(meterwise, run, format):
    run("reconcile", "jan.csv")
    meterwise("export", "out", "-f", format)
    for path in Path("out", format).iterdir():
        path.write_bytes(path.read_bytes() + b"\n")
    before = contents(f"out/{format}")
    assert "has been changed" in meterwise("export", "out", "-f", format, status=2)
    assert contents(f"out/{format}") == before


def test_a_scenarios_own_file_is_an_input_of_its_stage(meterwise, run, write):
    job = "{plant: plant.yaml, campaign: jan.csv, scenarios: {a: {campaign: feb.csv}}, stages: "
    meterwise("run", write("a.yaml", job + "{reconcile: }}"), "-o", "out")
    assert "left out" not in meterwise("run", write("b.yaml", job + "{isolate: }}"), "-o", "out")
    write("feb.csv", Path("jan.csv").read_text())
    assert "reconcile is left out" in meterwise("run", "b.yaml", "-o", "out")


def test_averaged_snapshots_are_read_again_when_their_sd_changes(meterwise, write):
    plant = """
streams: {feed: {to: pump}, line: {from: pump}}
sensors: {A: {measures: feed, sd: %d, snapshot: true}, B: {measures: line, sd: 2, snapshot: true}}
"""
    rows = (f"2026-03-01 00:{minute:02},102,98\n" for minute in range(0, 60, 5))
    write("rows.csv", "time,A,B\n" + "".join(rows))
    for sd, expected in ((2, 100.0), (4, 98.8)):
        write("plant.yaml", plant % sd)
        meterwise("reconcile", "plant.yaml", "rows.csv", "--period", "1h", "-o", "out")
        estimate = xr.open_zarr("out/reconcile.zarr")["estimate"]
        assert estimate.values.ravel() == pytest.approx(expected)
