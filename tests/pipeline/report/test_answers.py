"""The meter table, the node table, the evidence and the workbook, against sums done by hand."""

import json
import re
import zipfile
from datetime import datetime
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml
from python_calamine import CalamineWorkbook, SheetVisibleEnum

from meterwise.datasets import open_campaign, open_plant
from meterwise.pipeline import export_results, plots, run_job
from meterwise.pipeline.findings.overview import key_results, main_answer
from meterwise.pipeline.findings.priorities import priorities
from meterwise.pipeline.findings.summary import summarise
from meterwise.pipeline.stage_table import STAGES
from meterwise.schemas import InputError
from meterwise.stages import isolate

STREAMS = {
    "feed": {"to": "pump"},
    "line": {"from": "pump", "to": "split"},
    "top": {"from": "split"},
    "bottom": {"from": "split"},
}
# B reads in kg/h, so that every table must convert.
SENSORS = {
    "A": {"measures": "feed", "sd": 2, "systematic": 0.5},
    "B": {"measures": "line", "sd": 1000, "systematic": 200, "unit": "kg/h"},
    "C": {"measures": "top", "sd": 1, "systematic": 0.1},
    "D": {"measures": "bottom", "sd": 1, "systematic": 0.1},
}
SCALE = np.array([1, 1000, 1, 1])
RANDOM, LASTING = np.array([2, 1, 1, 1]), np.array([0.5, 0.2, 0.1, 0.1])
SD = np.hypot(RANDOM, LASTING)
BALANCES = np.array([[1.0, -1, 0, 0], [0, 1, -1, -1]])


def run(stages, bias=0.0, **plant):
    """Ten days of hours, in the fourth to the sixth of which B is off. It gives them in t/h."""
    content = {"unit": "t/h", "streams": STREAMS, "sensors": SENSORS, **plant}
    Path("plant.yaml").write_text(yaml.safe_dump(content, sort_keys=False))
    rows = np.random.default_rng(3).normal([100, 100, 60, 40], RANDOM, (240, 4))
    rows[72:144, 1] += bias
    times = pd.date_range("2026-03-01", periods=240, freq="h", name="time")
    pd.DataFrame(rows * SCALE, times, list(SENSORS)).to_csv("readings.csv")
    job = {"plant": "plant.yaml", "campaign": "readings.csv", "stages": stages}
    Path("job.yaml").write_text(yaml.safe_dump(job))
    return rows, run_job("job.yaml", "out")


def summary():
    return summarise(json.loads(Path("out/run.json").read_text()), [Path("out")], STAGES)


def sheet(name, period=None, key=None):
    (path,) = export_results("out", format="xlsx")
    book = CalamineWorkbook.from_path(path)
    header, *rows = book.get_sheet_by_name(name, load_merged_cells=False).to_python()
    table = pd.DataFrame(rows, columns=header)
    return table[table["period"].str.startswith(period)].set_index(key) if period else table


def least_squares(reading, sd):
    gain = (sd**2 * BALANCES).T @ np.linalg.inv(BALANCES * sd**2 @ BALANCES.T) @ BALANCES
    return reading - gain @ reading, np.sqrt(sd**2 * (1 - np.diag(gain)))


@pytest.fixture(autouse=True)
def in_a_fresh_folder(write):
    """Every test works in a folder of its own."""


def assert_meters(table, reading, sd, scale):
    estimate, after = least_squares(reading, sd)
    expected = {
        "reading": reading,
        "± reading": 1.96 * sd,
        "correction": estimate - reading,
        "reconciled": estimate,
        "± reconciled": 1.96 * after,
    }
    table = table.loc[list(SENSORS)]
    for heading, values in expected.items():
        np.testing.assert_allclose(table[heading].astype(float), values * scale, rtol=1e-6)
    return table, np.abs(estimate - reading) / np.sqrt(sd**2 - after**2)


def test_the_tables_of_a_row_and_of_the_means():
    rows, _ = run({"reconcile": {"standard": "textbook"}}, bias=12)
    table, test = assert_meters(sheet("meters", "last row", "meter"), rows[-1], SD, SCALE)
    np.testing.assert_allclose(table["test"].astype(float), test)
    table, _ = assert_meters(sheet("meters", "means", "meter"), rows.mean(axis=0), SD, SCALE)
    assert table.loc["B", "verdict"] == "fails often"

    imbalance, sd = rows @ BALANCES.T, np.sqrt(BALANCES**2 @ SD**2)
    nodes = sheet("nodes", "last row", "node").loc[["pump", "split"]]
    np.testing.assert_allclose(nodes["in"].astype(float), rows[-1, :2])
    np.testing.assert_allclose(nodes["out"].astype(float), [rows[-1, 1], rows[-1, 2:].sum()])
    np.testing.assert_allclose(nodes["test"].astype(float), np.abs(imbalance[-1]) / sd)
    failing = sheet("nodes", "means", "node").loc[["pump", "split"], "rows that fail the test (%)"]
    np.testing.assert_allclose(failing.astype(float), 100 * (np.abs(imbalance) > 1.96 * sd).mean(0))


def test_the_tables_of_a_period_let_only_the_random_errors_average_out():
    rows, _ = run({"account": {"every": "all"}})
    sd = np.sqrt(240 * RANDOM**2 + (240 * LASTING) ** 2)
    assert_meters(sheet("meters", "totals", "meter"), rows.sum(axis=0), sd, 1)
    nodes = sheet("nodes", "totals", "node").loc[["pump", "split"]]
    np.testing.assert_allclose(nodes["in"] - nodes["out"], BALANCES @ rows.sum(axis=0))
    np.testing.assert_allclose(nodes["± imbalance"], 1.96 * np.sqrt(BALANCES**2 @ sd**2))


def test_the_tables_see_the_readings_as_the_events_leave_them():
    events = [
        {"sensor": "A", "offset": 7, "from": "2026-03-10"},
        {"sensor": "C", "sd": 2, "from": "2026-03-10"},
    ]
    rows, _ = run({"reconcile": {"standard": "textbook"}}, events=events)
    sd = np.where(np.arange(4) == 2, np.hypot(2, 0.1), SD)
    assert_meters(sheet("meters", "last row", "meter"), rows[-1] - [7, 0, 0, 0], sd, SCALE)
    assert sheet("readings")["A"].iloc[-1] == pytest.approx(rows[-1, 0])


def test_the_evidence_is_what_the_other_meters_imply():
    rows, results = run({"isolate": {}}, bias=12)
    plant = open_plant("plant.yaml")
    picture = plots(results["isolate"], plant, open_campaign("readings.csv", plant))["episode_1"]
    implied = next(picture.select_traces({"name": "what the other meters imply"}))
    shown = (np.array(implied.x, "M8[ms]") - np.datetime64("2026-03-01")) // np.timedelta64(1, "h")
    assert shown.tolist() == list(range(36, 180))
    others = np.c_[rows[:, 0], rows[:, 2:].sum(axis=1)]
    weights = 1 / np.array([SD[0] ** 2, 2 * SD[2] ** 2])
    np.testing.assert_allclose(implied.y, 1000 * (others @ weights / weights.sum())[shown], 1e-4)


@pytest.mark.parametrize("stage", ["reconcile", "isolate", "account"])
@pytest.mark.parametrize("bias", [0, 12])
def test_the_first_answer_says_whether_to_trust_the_data(stage, bias):
    run({stage: {}}, bias)
    assert (main_answer(summary()).word == "Yes.") == (bias == 0)


def test_a_key_result_names_the_meter_that_limits_it_with_no_standard_asked_for():
    rows, _ = run({"reconcile": {}}, key=["top"])
    (top,) = key_results(summary())
    gains = np.array([least_squares(unit, SD)[0][2] for unit in np.eye(4)])
    shares = (gains * SD) ** 2 / ((gains * SD) ** 2).sum()
    assert top.value == pytest.approx(least_squares(rows[-1], SD)[0][2], abs=0.2 * top.sd)
    assert top.limited_by == f"C ({100 * shares[2]:.0f} %)"


def test_the_findings_that_one_meter_causes_are_one():
    run({"account": {"every": "day"}, "reconcile": {}}, bias=12)
    first, *rest = priorities(summary())
    assert first.finding.text.startswith("B read")
    assert not any(own.finding.urgent for own in rest)
    said = " ".join(map(str, summary().lines["account"]))
    assert "Taking out the faults changes these totals" in said


def test_the_workbook_has_few_sheets_and_none_is_hidden():
    rows, _ = run({"reconcile": {}, "isolate": {}, "account": {"every": "day"}}, bias=12)
    readings = sheet("readings")
    book = CalamineWorkbook.from_path("out/xlsx/results.xlsx")
    shown = [own.name for own in book.sheets_metadata if own.visible == SheetVisibleEnum.Visible]
    assert shown == [
        "account",
        "summary",
        "meters",
        "nodes",
        "changes",
        "audit",
        "episodes",
        "readings",
        "isolate_estimate",
    ]
    assert shown == book.sheet_names
    assert readings.iloc[0, 1:5].tolist() == ["t/h", "t/h", "kg/h", "kg/h"]
    assert readings["time"].iloc[-1] == datetime(2026, 3, 10, 23)
    np.testing.assert_allclose(readings["B"][1:].astype(float), 1000 * rows[:, 1])
    assert abs(readings["B reconciled"][73:145].astype(float).mean() - 100_000) < 500
    with zipfile.ZipFile("out/xlsx/results.xlsx") as archive:
        pages = [archive.read(f"xl/worksheets/sheet{number}.xml") for number in range(1, 7)]
    assert all(b'state="frozen"' in page for page in pages)


@pytest.mark.parametrize("stage", ["reconcile", "isolate", "account"])
@pytest.mark.parametrize("wild", [1e300, np.nan])
def test_wild_or_missing_readings_cost_neither_the_report_nor_the_workbook(stage, wild):
    sensors = {**SENSORS, "B": {"measures": "line", "sd": "1%", "unit": "kg/h"}}
    if stage == "account" and wild > 0:
        with pytest.raises(InputError, match="B has a reading that is too large"):
            run({stage: {}}, wild, sensors=sensors)
        sensors["B"]["range"] = [0, 1e6]
    run({stage: {}}, wild, sensors=sensors)
    assert sorted(set(sheet("meters")["meter"])) == list(SENSORS)
    assert 'id="nodes"' in Path("out/report.html").read_text("utf-8")


def test_the_answer_for_one_row_gives_the_test_and_its_limit():
    rows, _ = run({"reconcile": {}})
    pd.read_csv("readings.csv")[:1].to_csv("readings.csv", index=False)
    run_job("job.yaml", "out")
    chi2 = (((least_squares(rows[0], SD)[0] - rows[0]) / SD) ** 2).sum()
    test, limit = re.findall(r"is (\d+\.\d+)", main_answer(summary()).reason)
    assert float(test) == pytest.approx(chi2, rel=5e-3)
    assert float(limit) == 5.99


def test_a_rival_that_needs_a_reversed_flow_comes_last():
    plant = open_plant(
        {
            "streams": {"feed": {"to": "drum"}, "main": {"from": "drum"}, "vent": {"from": "drum"}},
            "sensors": {name: {"measures": name, "sd": 1} for name in ("feed", "main", "vent")},
        }
    )
    rows = np.random.default_rng(0).normal([100, 95, 5], 1, (240, 3))
    rows[72:144, 1] += 20
    pd.DataFrame(rows, columns=["feed", "main", "vent"]).to_csv("readings.csv", index=False)
    campaign = open_campaign("readings.csv", plant)
    picture = plots(isolate(plant, campaign), plant, campaign)["episode_1"]
    drawn = [re.match("<b>(.*)</b>", note.text)[1] for note in picture.layout.annotations]
    assert drawn == ["main", "feed", "leak at drum"]
    assert "feed, leak at drum, vent." in picture.layout.title.text


@pytest.mark.parametrize(("offset", "first"), [(4, "B read"), (30, "Standing: A read")])
def test_a_lasting_error_comes_before_a_past_fault_only_if_it_distorts_more(offset, first):
    run({"isolate": {}}, bias=12)
    readings = pd.read_csv("readings.csv")
    readings.assign(A=readings["A"] + offset).to_csv("readings.csv", index=False)
    assert run_job("job.yaml", "out")["isolate"]["episode_throughout"].sum() == 1
    assert priorities(summary())[0].finding.text.startswith(first)
