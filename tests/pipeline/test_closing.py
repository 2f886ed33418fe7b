"""Closed periods: what survives, where late changes go, and what is refused."""

import json
import subprocess
import sys

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xarray as xr
import yaml
from typer.testing import CliRunner

from meterwise.pipeline import close_period, export_results, reopen_period, run_job
from meterwise.pipeline.cli import app
from meterwise.schemas.errors import InputError

PLANT = {
    "unit": "t/d",
    "streams": {"receipts": {"to": "T"}, "sales": {"from": "T"}},
    "tanks": {"T": {"unit": "t"}},
    "sensors": {
        "A": {"measures": "receipts", "sd": 1, "systematic": 0.5},
        "B": {"measures": "sales", "sd": 1, "systematic": 0.5},
        "W": {"measures": "T.inventory", "sd": 5},
    },
}
FLOWS = ["receipts", "sales"]


class Site:
    """A tank's year, of which more is known month by month."""

    def __init__(self, folder):
        self.folder = folder
        self.out = folder / "out"
        random = np.random.default_rng(5)
        days = pd.date_range("2026-01-01", "2027-01-02", name="time")
        flows = random.uniform(80, 120, (2, days.size))
        truth = {"A": flows[0], "B": flows[1], "W": 3000 + np.cumsum(flows[0] - flows[1])}
        self.readings = pd.DataFrame(truth, days) + random.normal(0, [1, 1, 5], (days.size, 3))

    def run(self, until, since=None, plant=PLANT, into=None, force=False, **options):
        self.readings[since:until].to_csv(self.folder / "days.csv")
        stages = {"account": {"set_aside": False, **options}}
        job = {"plant": "plant.yaml", "campaign": "days.csv", "stages": stages}
        for name, content in (("plant", plant), ("job", job)):
            (self.folder / f"{name}.yaml").write_text(yaml.safe_dump(content))
        return run_job(self.folder / "job.yaml", into or self.out, force=force)["account"].load()

    def close(self, period):
        close_period(self.out, period, by="the accountant")
        return self.stored()

    def stored(self):
        return xr.open_zarr(self.out / "account.zarr").load()


@pytest.fixture
def site(tmp_path):
    return Site(tmp_path)


def booked(account):
    return (account["total"] + account["adjustment"]).sel(variable=FLOWS).sum("period").values


def test_twelve_months_closed_one_by_one_add_up_to_the_year(site):
    closed = []
    for month in pd.period_range("2026-01", "2026-12", freq="M"):
        if month.month > 1:  # a late correction, of one or two months before
            site.readings.iloc[max(1, month.start_time.day_of_year - 40), 0] += 4
        site.run(str(month.end_time.date() + pd.Timedelta("1D")))
        closed.append(site.close(str(month))[["total", "closing", "loss"]].isel(period=-1))
    year = site.stored()
    afresh = site.run("2027-01-01", into=site.folder / "afresh")
    assert year["is_closed"].all()
    assert booked(year) == pytest.approx(booked(afresh), rel=1e-9)
    assert (abs(year["adjustment"].sel(variable="receipts")[1:]) > 0.1).all()
    assert (year["loss"] + year["loss_adjustment"]).sum() == pytest.approx(
        afresh["loss"].sum().item()
    )
    assert (year["opening"].values[1:] == year["closing"].values[:-1]).all()
    xr.testing.assert_equal(year[["total", "closing", "loss"]], xr.concat(closed, "period"))


def test_a_closed_period_survives_force_and_another_plant(site):
    site.run("2026-02-10")
    january = site.close("2026-01").isel(period=0)
    renamed = json.loads(json.dumps(PLANT).replace("sales", "deliveries").replace('"B"', '"B "'))
    renamed["sensors"]["B "]["column"] = "B"
    renamed["events"] = [{"sensor": "A", "gain": 1.02, "note": "<b>proved</b>"}]
    later = site.run("2026-03-01", plant=renamed, force=True)
    for name in ("total", "total_sd", "closing", "loss", "measured_total"):
        xr.testing.assert_equal(later[name].isel(period=0).reindex_like(january), january[name])
    sold = january["total"].sel(variable="sales").item()
    assert later["adjustment"].sel(variable="sales")[1] == pytest.approx(-sold)
    assert (later["entry_period"].values == later["period"].values[1]).all()
    assert ["closed period" in change for change in later["entry_change"].values] == [True, False]
    page = (site.out / "statement.html").read_text("utf-8")
    assert "Closed by the accountant" in page
    assert "late changes" in page
    assert "&lt;b&gt;proved" in page
    for format in ("csv", "netcdf", "xlsx"):
        files = export_results(site.out, format=format)
    assert openpyxl.load_workbook(files[0]).sheetnames[0] == "account"


def test_a_closed_period_needs_its_readings_no_more(site):
    site.run("2026-02-01")
    january = site.close("2026-01")
    later = site.run("2026-03-01", since="2026-02-01")
    assert later["total"].values[0].tolist() == january["total"].values[0].tolist()
    assert later["opening"][1] == january["closing"][0]
    assert not later["adjustment"].sel(variable=FLOWS).any()


def test_reopening_gives_the_latest_figures_and_is_logged(site):
    site.run("2026-03-05")
    site.close("2026-01")
    site.readings.iloc[5, 0] += 30
    site.run("2026-03-05")
    site.close("2026-02")
    afresh = site.run("2026-03-05", into=site.folder / "afresh")
    with pytest.raises(InputError, match="Reopen 2026-02 first"):
        reopen_period(site.out, "2026-01", by="the auditor", why="a ticket")
    for month in ("2026-02", "2026-01"):
        words = ["reopen", str(site.out), month, "--by", "the auditor", "--why", "a ticket"]
        assert CliRunner().invoke(app, words).exit_code == 0
        assert booked(site.stored()) == pytest.approx(booked(afresh))
    xr.testing.assert_equal(site.stored()["total"], afresh["total"])
    log = json.loads((site.out / "closed.json").read_text())["log"]
    assert [entry["action"] for entry in log] == ["closed", "closed", "reopened", "reopened"]
    assert "the auditor reopened 2026-01" in (site.out / "report.html").read_text("utf-8")


def test_what_would_spoil_the_books_is_refused(site):
    site.run("2026-03-05")
    refusals = {"2026-02": "Close 2026-01 first", "2026": "several periods", "May": "no period"}
    for period, message in refusals.items():
        with pytest.raises(InputError, match=message):
            site.close(period)
    site.close("2026-01")
    before = site.close("2026-02")
    for period, message in {"2026-03": "do not reach the end", "2026-02": "was closed by"}.items():
        with pytest.raises(InputError, match=message):
            site.close(period)
    with pytest.raises(InputError, match='have every "month"'):
        site.run("2026-03-05", every="week")
    with pytest.raises(InputError, match='was closed in "t"'):
        site.run("2026-03-05", plant=PLANT | {"unit": "kg/d"})
    path = site.out / "closed.json"
    path.write_text(path.read_text().replace("accountant", "somebody"))
    with pytest.raises(InputError, match="was altered"):
        site.run("2026-03-05", force=True)
    path.unlink()
    with pytest.raises(InputError, match="is missing"):
        site.run("2026-03-05", force=True)
    xr.testing.assert_identical(site.stored(), before)


KILLED = """
import os, sys
from meterwise.pipeline import close_period
replace = os.replace
def dying(source, target):
    if os.path.basename(target) == sys.argv[2]:
        os._exit(9)
    replace(source, target)
os.replace = dying
close_period(sys.argv[1], "2026-02", by="the accountant")
"""


@pytest.mark.parametrize(("moment", "closed"), [("ready", 1), ("closed.json", 2), ("run.json", 2)])
def test_a_kill_closes_a_period_wholly_or_not_at_all(site, moment, closed):
    site.run("2026-03-05")
    before = site.close("2026-01")
    assert subprocess.run([sys.executable, "-c", KILLED, site.out, moment]).returncode == 9
    site.readings["A"] += 1
    after = site.run("2026-03-05")
    assert after["is_closed"].sum() == closed
    xr.testing.assert_equal(after["total"][:closed], before["total"][:closed])
