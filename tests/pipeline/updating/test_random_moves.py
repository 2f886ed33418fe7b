"""A hundred things happen to a historian. After each, the update is right or says why not."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml

from meterwise.datasets import open_campaign, open_plant
from meterwise.pipeline import update_job
from meterwise.schemas import InputError
from meterwise.stages import isolate, reconcile
from support.historian import (
    QUERY,
    SENSORS,
    STREAMS,
    ZONE,
    as_if_years,
    as_long,
    assert_same_results,
    fill,
    job,
    readings,
    stored,
)
from support.sizes import sizes

HOUR, DAY = pd.Timedelta(hours=1), pd.Timedelta(days=1)


class Historian:
    """`served` is what it would give, and `standing` also has the fetched rows that it purged."""

    def __init__(self, random):
        self._random = random
        self._truth = readings(90)
        self._truth.loc["2026-10-16":"2026-10-18", "B"] += 7
        self._truth.loc["2026-11-08":, "C"] -= 3
        self._truth.loc["2026-11-20":"2026-11-21", "A"] += 9
        self.present = self._truth.index[24 * 22]
        self.served = self._truth[: self.present].copy()
        self.standing = self.served.copy()
        self.query, self.sensors, self.is_down, self.force = QUERY, dict(SENSORS), False, False
        self._strays = []

    def new_day(self):
        start, self.present = self.present, self.present + int(self._random.integers(6, 40)) * HOUR
        rows = self._truth[start + HOUR : self.present]
        rows = rows.mask(self._random.random(rows.shape) < 0.03)
        self.served = pd.concat([self.served, rows])
        self.standing = pd.concat([self.standing, rows])

    def late_rows(self):
        self._change(self._some_rows(), self._random.normal(scale=0.3))

    def deleted_rows(self):
        self._change(self._some_rows(), np.nan)

    def purge(self):
        self.served = self.served[int(self._random.integers(len(self.served) // 4)) :]

    def stray_date(self):
        year = self._random.choice([1970, 2031, 2099])
        self._strays.append(pd.Timestamp(year, 1, 1 + len(self._strays), tz=ZONE))

    def changed_query(self):
        self.query = f"{QUERY} and {self._random.integers(3)} >= 0"

    def changed_tags(self):
        if not self.sensors.pop("D", None):
            self.sensors["D"] = SENSORS["D"]

    def outage(self):
        self.new_day()
        self.is_down = True

    def forced(self):
        self.force = True

    def publish(self):
        strays = pd.DataFrame(
            1.0, pd.DatetimeIndex(self._strays, tz=ZONE, name="ts"), list(SENSORS)
        )
        Path("history.db").unlink(missing_ok=True)
        if not self.is_down:
            fill(as_long(pd.concat([self.served, strays])).dropna())
        plant = {"unit": "t/h", "streams": STREAMS, "sensors": self.sensors}
        Path("plant.yaml").write_text(yaml.safe_dump(plant))
        sql = {"url": "sqlite:///history.db", "query": self.query, "window": "4d"}
        job({"sql": sql, "from": "2026-10-10", "timezone": ZONE}, {"isolate": {}, "reconcile": {}})

    def _some_rows(self):
        """A few hours, mostly of the last day."""
        reach = 24 if self._random.random() < 0.75 else len(self.served) // 2
        last = len(self.served) - int(self._random.integers(reach))
        return self.served.index[max(0, last - 4) : last]

    def _change(self, rows, shift):
        tag = self._random.choice(list(SENSORS))
        for table in (self.served, self.standing):
            table.loc[rows, tag] = self._truth.loc[rows, tag] + shift


MOVES = {
    Historian.new_day: 10,
    Historian.late_rows: 3,
    Historian.deleted_rows: 3,
    Historian.purge: 2,
    Historian.stray_date: 1,
    Historian.changed_query: 1,
    Historian.changed_tags: 1,
    Historian.outage: 1,
    Historian.forced: 1,
}


def is_told(times, news):
    """Which times the news says that it has not asked for, or has kept without the historian."""
    clock = times.tz_localize(None)
    told = clock < pd.Timestamp(news["asked_from"])
    for first, last in re.findall(r"Kept: .*? from (.*?) to (.*?),", " ".join(news["source"])):
        told |= (pd.Timestamp(first) <= clock) & (clock <= pd.Timestamp(last))
    return told


@pytest.mark.usefixtures("line_of_meters")
@sizes("drawn", 3, 100)
def test_after_each_move_the_update_is_a_full_run_on_the_rows_that_stand(
    monkeypatch, set_clock, drawn
):
    as_if_years(monkeypatch)
    monkeypatch.setattr("meterwise.pipeline.runner.pages_of", lambda summary: {})
    random = np.random.default_rng(0)
    historian = Historian(random)
    weights = np.array(list(MOVES.values()))
    moves = [Historian.forced, *random.choice(list(MOVES), drawn, p=weights / weights.sum())]
    moves += [move for move in MOVES if move not in moves]
    for move in moves:
        historian.is_down = historian.force = False
        move(historian)
        historian.publish()
        set_clock(historian.present + HOUR / 2)
        if historian.is_down:
            before = stored("campaign")
            with pytest.raises(InputError, match="last results are kept"):
                update_job("job.yaml", "out")
            assert stored("campaign").identical(before)
            continue
        news = update_job("job.yaml", "out", force=historian.force)
        held = stored("campaign")["reading"].to_pandas().tz_localize("UTC").tz_convert(ZONE)
        standing = historian.standing[held.columns]
        assert held.index.isin(standing.index).all()
        differs = held.reindex(standing.index).fillna(0).ne(standing.fillna(0)).any(axis=1)
        assert is_told(differs.index[differs], news).all(), move
        assert differs.sum() < 20  # a few edits that lie further back, and never lost history

        plant = open_plant("plant.yaml")
        campaign = open_campaign(held, plant)
        diagnosis = isolate(plant, campaign)
        assert_same_results(stored("isolate"), diagnosis)
        assert_same_results(stored("reconcile"), reconcile(plant, campaign, diagnosis))
