"""Daily updates from real historians, against one full run on the same readings."""

import json
import subprocess
import sys
import time
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml

from meterwise.datasets import open_campaign, open_plant
from meterwise.pipeline import update_job
from meterwise.pipeline.updating import update
from meterwise.stages.isolation import examiner
from support.historian import (
    QUERY,
    SENSORS,
    STREAMS,
    ZONE,
    as_if_years,
    as_long,
    assert_as_a_full_run,
    fill,
    job,
    readings,
    stored,
)
from support.plants import ROOT
from support.sizes import sizes

pytestmark = pytest.mark.usefixtures("line_of_meters")


@sizes("is_long", False, True)
def test_thirty_daily_updates_give_the_results_of_one_full_run(monkeypatch, is_long):
    if is_long:
        as_if_years(monkeypatch)
    monkeypatch.setattr("meterwise.pipeline.runner.pages_of", lambda summary: {})
    table = readings(30)
    table.loc["2026-10-18 05:00":"2026-10-21 11:00", "B"] += 9
    table.loc["2026-11-05 14:00":, "C"] -= 8
    job(
        {
            "sql": {"url": "sqlite:///history.db", "query": QUERY},
            "from": "2026-10-10",
            "to": "2026-11-10",
            "timezone": ZONE,
        }
    )
    seen = []
    # The short campaign is updated every third day, which only spares time.
    for day in range(1, 31) if is_long else range(3, 31, 3):
        known = as_long(
            table[
                table.index.tz_localize(None) < pd.Timestamp("2026-10-10") + pd.Timedelta(days=day)
            ]
        )
        if day < 30:  # the last hours are provisional, and are corrected the next day
            known.loc[known.index[-8:], "value"] += 0.5
            known.loc[known.index[-2:], "quality"] = "Bad"
        fill(known)
        news = update_job("job.yaml", "out")
        assert bool(news["full_run"]) == (day == (1 if is_long else 3))
        seen += [
            (status, own["target"], own["id"])
            for status in ("new", "continuing", "ended")
            for own in news[status]
        ]
    assert news["corrected_from"][:16] == ("2026-11-07 22:00" if is_long else "2026-11-05 22:00")
    assert list(dict.fromkeys(seen)) == [
        *[(status, "B", 1) for status in ("new", "continuing", "ended")[:: 1 if is_long else 2]],
        *[(status, "C", 2) for status in ("new", "continuing")],
    ]
    assert json.loads(Path("out/summary.json").read_text()) == news
    assert_as_a_full_run()


def test_files_that_grow_in_number_and_a_tag_that_stops(meterwise):
    table = readings(6)
    table.loc["2026-10-14 12:00":, "D"] = np.nan
    job({"path": "day-*.csv", "timezone": ZONE}, {"reconcile": {}})
    for day, rows in table.groupby(table.index.day):
        rows.to_csv(f"day-{day}.csv")
        if day > 12:
            said = meterwise("update", "job.yaml", "-o", "out", "--alarm", status=3 * (day == 14))
    assert said.startswith("news\n  D has given no reading since 2026-10-14 11:00+02:00.")
    assert_as_a_full_run()
    Path("plant.yaml").write_text(Path("plant.yaml").read_text().replace("sd: 1", "sd: 2"))
    assert "a full run, as the model has changed" in meterwise("update", "job.yaml", "-o", "out")
    assert_as_a_full_run()


def test_an_update_that_is_killed_is_completed_by_the_next():
    table = readings(4)
    table[:48].to_csv("day-1.csv")
    update_job(job({"path": "day-*.csv", "timezone": ZONE}), "out")
    table[48:].to_csv("day-2.csv")
    command = [sys.executable, "-m", "meterwise.pipeline", "update", "job.yaml", "-o", "out"]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL) as process:
        while process.poll() is None and not list(
            Path("out/.meterwise").glob("partial-*/reconcile.zarr")
        ):
            time.sleep(0.01)
        process.kill()
    assert stored("reconcile").sizes["time"] == 48
    assert update_job("job.yaml", "out")["new_rows"] == 48
    assert_as_a_full_run()


def test_a_folder_of_the_first_release_is_run_again_in_full_with_a_note():
    with zipfile.ZipFile(ROOT / "tests" / "promises" / "format-1.zip") as archive:
        archive.extractall("first")
    folder = next(Path("first").rglob("isolate.zarr")).parent
    readings(3).to_csv("day-1.csv")
    assert (
        "other versions"
        in update_job(job({"path": "day-1.csv", "timezone": ZONE}), folder)["full_run"]
    )
    assert stored("reconcile", folder).sizes["time"] == 72


def test_a_weak_fault_that_lasts_for_weeks_goes_on_and_old_rows_are_not_searched_again(monkeypatch):
    as_if_years(monkeypatch)
    table = readings(66)
    table.loc["2026-10-25":, "B"] += 2
    job({"path": "day-*.csv", "timezone": ZONE}, {"isolate": {}, "reconcile": {}})
    table[:-24].to_csv("day-1.csv")
    update_job("job.yaml", "out")
    table[-24:].to_csv("day-2.csv")
    searched = []
    report = examiner._Examiner.report
    with monkeypatch.context() as patch:
        patch.setattr(
            examiner._Examiner, "report", lambda *given: searched.append(given[2]) or report(*given)
        )
        news = update_job("job.yaml", "out")
    assert [own["target"] for own in news["continuing"]] == ["B"]
    assert 0 < sum(section.stop - section.start for section in searched) < len(table) / 3
    assert_as_a_full_run()


@sizes("layout", "long", "wide")
@pytest.mark.parametrize("days", [[0, 4, 8, 12, 16], [0, 17], [0, 1, 2, 10, 17], [17]])
def test_the_last_files_give_a_rare_tag_as_all_the_files_do(monkeypatch, write, layout, days):
    monkeypatch.setattr(update, "WHOLE_CELLS", 0)
    monkeypatch.setattr("meterwise.pipeline.runner.pages_of", lambda summary: {})
    sensors = SENSORS | {"LAB": {"measures": "x", "sd": 1}}
    write(
        "plant.yaml",
        yaml.safe_dump({"streams": STREAMS, "variables": {"x": {}}, "sensors": sensors}),
    )
    table = readings(19).assign(LAB=np.nan)
    table.iloc[24 * np.array(days), -1] = 5.0 + np.array(days)
    options = {"timezone": ZONE, "period": "1h"}
    job({"path": "day-*.csv", **options}, {"reconcile": {"standard": "textbook"}})
    for day in range(19):
        rows = table[24 * day : 24 * day + 24]
        rows = rows.reset_index() if layout == "wide" else as_long(rows).dropna()
        rows.to_csv(f"day-{day:02}.csv", index=False)
        if day >= 16:
            update_job("job.yaml", "out")
            whole = open_campaign("day-*.csv", open_plant("plant.yaml"), **options)
            np.testing.assert_array_equal(stored("campaign")["reading"], whole["reading"])
    if len(days) > 1:
        assert whole["reading"].sel(sensor="LAB")[-1] == 5 + days[-1]


@pytest.mark.parametrize("content", ["", "ts,A,B,C,D\n", "ts,AMBIENT\n2026-10-11 00:00,8\n"])
def test_an_empty_export_is_a_gap(write, content):
    table = readings(3)
    table[:24].to_csv("day-1.csv")
    write("day-2.csv", content)
    job({"path": "day-*.csv", "timezone": ZONE}, {"reconcile": {}})
    assert update_job("job.yaml", "out")["new_rows"] == 24
    table[48:].to_csv("day-3.csv")
    assert update_job("job.yaml", "out")["new_rows"] == 24
    assert "are gaps: day-2.csv" in " ".join(stored("campaign").attrs["notes"])


def test_silence_is_an_alarm_by_the_clock_once_and_a_weekend_is_none(meterwise, set_clock):
    table = readings(21)
    table = table[table.index.day_of_week < 5]
    fill(as_long(table))
    source = {"sql": {"url": "sqlite:///history.db", "query": QUERY}, "from": "2026-10-10"}
    job(source | {"timezone": ZONE}, {"reconcile": {"standard": "textbook"}})
    command = "update", "job.yaml", "-o", "out", "--alarm"
    set_clock("2026-11-01 22:00")
    assert "Nothing is new" in meterwise(*command)
    set_clock("2026-11-04 06:00")
    said = meterwise(*command, status=3)
    assert "New: A, B, C, D have given no reading since 2026-10-30 23:00" in said
    assert "have given no reading" in meterwise(*command)


@pytest.mark.parametrize(
    ("more", "hours", "is_silent"),
    [({}, 2, False), ({}, 6, True), ({"delay": "12h"}, 6, False), ({"to": "2026-10-12"}, 6, False)],
)
def test_a_historian_may_be_an_hour_late_or_as_late_as_is_stated(set_clock, more, hours, is_silent):
    table = readings(2)
    fill(as_long(table))
    source = {"sql": {"url": "sqlite:///history.db", "query": QUERY}, "from": "2026-10-10"}
    job(source | {"timezone": ZONE} | more, {"reconcile": {"standard": "textbook"}})
    set_clock(table.index[-1] + pd.Timedelta(hours=hours))
    assert update_job("job.yaml", "out")["alarm"] == is_silent


def test_an_export_that_does_not_come_is_an_alarm(set_clock):
    table = readings(2)
    table[:24].to_csv("day-1.csv")
    table[24:].to_csv("day-2.csv")
    job({"path": "day-*.csv", "timezone": ZONE}, {"reconcile": {"standard": "textbook"}})
    alarms = []
    for present in ("2026-10-12 06:00", "2026-10-12 20:00", "2026-10-13 06:00"):
        set_clock(present)
        alarms.append(update_job("job.yaml", "out")["alarm"])
    assert alarms == [False, False, True]
