"""Daily updates from real historians, against one full run on the same readings."""

import json
import os
import socket
import sqlite3
import subprocess
import sys
import time
import zipfile
from contextlib import closing
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import sqlalchemy
import xarray as xr
import yaml

from meterwise.datasets.live import fetching, source
from meterwise.pipeline import run_job, update_job
from meterwise.pipeline.updating import update
from meterwise.schemas import InputError
from support.plants import ROOT
from support.servers import opcua_history, postgresql

ZONE, TAGS = "Europe/Paris", ["A", "B", "C", "D"]
STREAMS = {
    "a": {"to": "1"},
    "b": {"from": "1", "to": "2"},
    "c": {"from": "2", "to": "3"},
    "d": {"from": "3"},
}
SENSORS = {tag: {"measures": tag.lower(), "sd": 1, "systematic": 0.2} for tag in TAGS}
QUERY = "select ts, tag, value, quality from history where ts >= :start and ts < :end"
STAGES = {"reconcile": {}, "isolate": {}, "account": {"every": "week"}}


@pytest.fixture(autouse=True)
def plant(write, monkeypatch):
    write("plant.yaml", yaml.safe_dump({"unit": "t/h", "streams": STREAMS, "sensors": SENSORS}))
    monkeypatch.setattr(source, "WAITS", (0.0, 0.0))


def job(campaign, stages=STAGES):
    Path("job.yaml").write_text(
        yaml.safe_dump({"plant": "plant.yaml", "campaign": campaign, "stages": stages})
    )
    return "job.yaml"


def readings(days, step="h"):
    """From 10 October, so that the clocks go back on the sixteenth day."""
    times = pd.date_range(
        "2026-10-10",
        pd.Timestamp("2026-10-10") + pd.Timedelta(days=days),
        freq=step,
        tz=ZONE,
        inclusive="left",
        name="ts",
    )
    return pd.DataFrame(100 + np.random.default_rng(0).normal(size=(times.size, 4)), times, TAGS)


def as_long(table):
    return (
        table.rename_axis(columns="tag")
        .stack()
        .rename("value")
        .reset_index()
        .assign(quality="Good")
    )


def stored(name, folder="out"):
    return xr.open_zarr(f"{folder}/{name}.zarr").compute()


def assert_as_a_full_run(rows_apart=0):
    full = run_job("job.yaml", "full")
    for name in full.keys() - {"isolate"}:
        ours, theirs = stored(name), full[name].compute()
        numbers = [key for key, own in theirs.items() if own.dtype.kind in "fib"]
        if rows_apart:  # each update has learnt from its own rows
            for value, sd in {"estimate": "sd", "total": "total_sd", "loss": "loss_sd"}.items():
                if value in theirs:
                    assert (abs(ours[value] - theirs[value]) / theirs[sd]).quantile(0.99) < 0.25
            numbers = [key for key in numbers if key in ("z", "chi2", "measured_total")]
        xr.testing.assert_allclose(ours[numbers], theirs[numbers], rtol=1e-9)
    if "isolate" in full:
        ours, theirs = (
            own.drop_dims("time").compute().sortby("episode_start")
            for own in (stored("isolate"), full["isolate"])
        )
        assert ours["episode_target"].values.tolist() == theirs["episode_target"].values.tolist()
        for end in ("episode_start", "episode_end"):
            assert (
                np.abs(ours[end].values - theirs[end].values) <= np.timedelta64(rows_apart, "h")
            ).all()
        assert (stored("isolate")["faulty"] != full["isolate"]["faulty"]).sum() <= 4 * rows_apart


def assert_no_secret(said, *secrets):
    for file in Path("out").rglob("*"):
        content = file.read_bytes() if file.is_file() else b""
        assert not any(secret.encode() in content for secret in secrets), file
    assert not any(secret in said for secret in secrets)


@pytest.mark.parametrize("is_long", [False, True])
def test_thirty_daily_updates_give_the_results_of_one_full_run(monkeypatch, is_long):
    if is_long:  # as if it were years: only the last files are read, and the last rows searched
        monkeypatch.setattr(update, "WHOLE_CELLS", 0)
        monkeypatch.setattr(update, "CONTEXT_ROWS", 160)
        monkeypatch.setattr("meterwise.datasets.results.splicing.CELLS_PER_BLOCK", 800)
    monkeypatch.setattr("meterwise.pipeline.running.runner.page_of", lambda summary: "")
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
        with closing(sqlite3.connect("history.db")) as database:
            known.assign(ts=known["ts"].astype(str)).to_sql(
                "history", database, if_exists="replace", index=False
            )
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
    assert_as_a_full_run(3 * is_long)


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


def test_postgresql_may_stop_midway_and_nothing_is_lost_or_given_away(meterwise, monkeypatch):
    table = readings(6)
    with postgresql() as (url, order):
        monkeypatch.setenv("HISTORIAN", url)
        engine = sqlalchemy.create_engine(url, poolclass=sqlalchemy.NullPool)
        query = (
            'select ts, "A"::numeric, "B", "C", "D" from history where ts >= :start and ts < :end'
        )
        job(
            {
                "sql": {"url_env": "HISTORIAN", "query": query},
                "from": "2026-10-09",
                "to": "2026-10-17",
                "timezone": ZONE,
            }
        )
        table[:48].to_sql("history", engine)
        said = meterwise("check", "job.yaml") + meterwise("update", "job.yaml", "-o", "out")
        table[48:].to_sql("history", engine, if_exists="append")

        def stopping(rows, path, write=fetching._write):
            write(rows, path)
            if "10-13" in path.name:
                order("stop")

        with monkeypatch.context() as patch:
            patch.setattr(fetching, "_write", stopping)
            failure = meterwise("update", "job.yaml", "-o", "out", status=2)
        assert failure.count("\n") == 1
        assert stored("reconcile").sizes["time"] == 48
        said += failure + meterwise("report", "out")
        order("start")
        said += meterwise("update", "job.yaml", "-o", "out")
        np.testing.assert_allclose(stored("campaign")["reading"], table)
        assert_as_a_full_run()
        Path("job.yaml").write_text(Path("job.yaml").read_text().replace("history", "missing"))
        said += meterwise("update", "job.yaml", "-o", "out", status=2)
    assert 'relation "missing" does not exist' in said
    assert_no_secret(said, "hunter2", "operator7", url.partition("@")[2].partition("/")[0])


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


def test_an_opcua_history_is_read_page_by_page_with_its_status_codes(meterwise, monkeypatch):
    table = readings(2, "10min")
    rows = [
        (own.ts.tz_convert("UTC").to_pydatetime(), own.tag, own.value, "Good")
        for own in as_long(table).itertuples()
    ]
    rows[41], table.iloc[10, 1] = (*rows[41][:3], "BadSensorFailure"), np.nan
    settings = {"url_env": "SERVER", "prefix": "ns=1;s=", "user_env": "WHO", "password_env": "WORD"}
    job(
        {"opcua": settings, "from": "2026-10-10", "to": "2026-10-13", "timezone": ZONE},
        {"reconcile": {}},
    )
    with opcua_history([row for row in rows if row[1] != "D"], page=50, password="hunter2") as url:
        for name, value in (("SERVER", url), ("WHO", "operator7"), ("WORD", "wrong")):
            monkeypatch.setenv(name, value)
        said = meterwise("update", "job.yaml", "-o", "out", status=2)
        assert "refuses this user" in said
        monkeypatch.setenv("WORD", "hunter2")
        said += meterwise("update", "job.yaml", "-o", "out")
    np.testing.assert_array_equal(stored("campaign")["reading"], table.assign(D=np.nan))
    said += meterwise("update", "job.yaml", "-o", "out", status=2)
    assert_no_secret(said, "hunter2", "operator7", url.removeprefix("opc.tcp://"))


def test_a_source_that_hangs_or_is_empty_gives_one_line():
    span = {"from": "2026-10-10", "to": "2026-10-12"}
    with socket.create_server(("127.0.0.1", 0)) as mute:
        url = f"postgresql+psycopg://127.0.0.1:{mute.getsockname()[1]}/x?connect_timeout=2"
        with pytest.raises(InputError, match=r"failed 3 times .*no answer in 0\.2 s"):
            update_job(job({"sql": {"url": url, "query": QUERY, "timeout": "0.2s"}, **span}), "out")
    with closing(sqlite3.connect("empty.db")) as database:
        database.execute("create table history (ts, tag, value, quality)")
    with pytest.raises(InputError, match="gave no rows"):
        update_job(job({"sql": {"url": "sqlite:///empty.db", "query": QUERY}, **span}), "out")
    assert not os.path.exists("out")


@pytest.mark.parametrize(
    ("campaign", "message"),
    [
        (
            {"sql": {"url": "sqlite://", "query": "select 1"}, "from": "2026-01-01"},
            "without :start",
        ),
        ({"sql": {"url": "sqlite://", "query": QUERY}}, "a first date"),
        ({"sql": {"url_env": "NOT_SET_HERE", "query": QUERY}, "from": "2026-01-01"}, "is not set"),
        ({"sql": {"url": "hunter2", "query": QUERY}, "from": "2026-01-01"}, "not understood"),
        ({"opcua": {"url": "opc.tcp://127.0.0.1:1"}, "from": "2026-01-01"}, "not a node id"),
    ],
)
def test_a_wrong_source_is_refused_before_anything_is_asked(campaign, message):
    with pytest.raises(InputError, match=message) as refusal:
        update_job(job(campaign), "out")
    assert "hunter2" not in str(refusal.value)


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
