"""Events, against the same readings edited by hand."""

from datetime import datetime

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xarray as xr
import yaml

from meterwise.datasets import open_campaign, open_plant
from meterwise.schemas import InputError
from meterwise.stages import account, intervals, isolate, precision, reconcile
from support.plants import textbook

METER = {"sd": 1, "systematic": 0.5, "bound": 5}
STREAMS = {
    "feed": {"to": "A"},
    "main": {"from": "A", "to": "B"},
    "bypass": {"from": "A", "to": "C"},
    "middle": {"from": "B", "to": "C"},
    "product": {"from": "C"},
}
TRUE = {"feed": 100.0, "main": 80.0, "bypass": 20.0, "middle": 80.0, "product": 100.0}
ZONE = "Europe/Paris"


def plant_with(*events, **sensors):
    meters = {name.upper(): {"measures": name, **METER} for name in STREAMS}
    content = {"unit": "t/h", "streams": STREAMS, "sensors": meters | sensors}
    return open_plant(content | {"events": list(events)})


def readings(rows=96, start="2026-03-27", step="h"):
    noise = np.random.default_rng(5).normal(size=(rows, len(TRUE)))
    time = pd.date_range(start, periods=rows, freq=step, tz=ZONE)
    return pd.DataFrame(noise + list(TRUE.values()), time, [name.upper() for name in TRUE])


def by_day(plant, campaign):
    return account(plant, campaign, every="day")


def one_row(plant, campaign):
    return precision(plant, campaign, row=30)


STAGES = pytest.mark.parametrize("stage", [reconcile, isolate, intervals, by_day, one_row])


def assert_same_numbers(found, expected):
    names = [name for name in found.data_vars if found[name].dtype.kind in "fbi"]
    # These tell of the readings as they were given, and of what was done to them.
    as_given = ("reading_sum", "raw_total", "entry_effect", "entry_is_by_hand")
    names = [name for name in names if name not in as_given]
    xr.testing.assert_allclose(found[names].compute(), expected[names].compute(), atol=1e-6)


@STAGES
@pytest.mark.parametrize("lazy", [False, True])
def test_an_event_gives_the_numbers_of_the_edited_readings(stage, lazy):
    edited = readings()
    raw = edited.copy()
    raw.loc["2026-03-28 04:00":"2026-03-29 09:00", "MAIN"] = 0.0
    edited.loc["2026-03-28 04:00":"2026-03-29 09:00", "MAIN"] = np.nan
    raw.loc["2026-03-28":, "FEED"] = 1.1 * raw.loc["2026-03-28":, "FEED"]
    raw.loc[:"2026-03-29", "FEED"] += 7
    plant = plant_with(
        {"sensor": "MAIN", "exclude": True, "from": "2026-03-28 04:00", "to": "2026-03-29 10:00"},
        {"sensor": "FEED", "gain": 1.1, "from": "2026-03-28"},
        {"sensor": "FEED", "offset": 7, "to": "2026-03-30"},
        {"sensor": "FEED", "offset": 7, "from": "2026-03-28", "to": "2026-03-29"},
    )
    campaign = open_campaign(raw, plant)
    found = stage(plant, campaign.chunk(time=17) if lazy else campaign)
    assert_same_numbers(found, stage(plant_with(), open_campaign(edited, plant)))
    np.testing.assert_array_equal(campaign["reading"], raw)
    assert "these sensors are left out: MAIN" in " ".join(found.attrs["notes"])


@STAGES
def test_a_closed_stream_is_one_that_an_exact_meter_reads_as_zero(stage):
    raw = readings()
    raw.loc["2026-03-28", ["MAIN", "MIDDLE"]] += 20
    plant = plant_with(
        {"stream": "bypass", "closed": True, "from": "2026-03-28", "to": "2026-03-29"}
    )
    found = stage(plant, open_campaign(raw, plant))
    twin = plant_with(valve={"measures": "bypass", "sd": 0, "systematic": 0, "bound": 0})
    edited = raw.assign(valve=np.nan)
    edited.loc["2026-03-28", ["BYPASS", "valve"]] = np.nan, 0.0
    expected = stage(twin, open_campaign(edited, twin)).drop_sel(sensor="valve")
    if stage in (reconcile, isolate):  # the valve is no sensor of the user's, and so has no gaps
        expected["gaps"] -= edited["valve"].isna().to_numpy()
    assert_same_numbers(found, expected)
    if stage is by_day:
        assert found["total"].sel(variable="bypass")[:2].values == pytest.approx([480, 0], abs=25)
        assert found["total"].sel(variable="bypass")[1] == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize("stage", [textbook, intervals, one_row])
@pytest.mark.parametrize("lazy", [False, True])
def test_another_sd_gives_in_its_rows_the_numbers_of_a_sensor_with_that_sd(stage, lazy):
    def correlated(*events, sd=1):
        meters = {name.upper(): {"measures": name, "sd": 1} for name in STREAMS}
        meters["MAIN"]["sd"] = sd
        content = {"streams": STREAMS, "sensors": meters, "events": list(events)}
        return open_plant(content | {"correlations": [["MAIN", "FEED", 0.9]]})

    plant = correlated({"sensor": "MAIN", "sd": "4%", "from": "2026-03-28", "to": "2026-03-29"})
    campaign = open_campaign(readings(), plant)
    found = stage(plant, campaign.chunk(time=17) if lazy else campaign)
    for sd, rows in (("4%", np.r_[24:48]), (1, np.r_[:24, 48:96]))[: 1 if stage is one_row else 2]:
        expected = stage(correlated(sd=sd), campaign)
        chosen = {"time": rows} if "time" in found.dims else {}
        assert_same_numbers(found.isel(chosen), expected.isel(chosen))


def pipe_day(*events):
    """The account of a day on a pipe whose only meter reads 100 in each of 24 rows."""
    sensors = {"F": {"measures": "feed", "sd": 2, "systematic": 1}}
    sensors["P"] = {"measures": "product", "sd": 0, "systematic": 0}
    streams = {"feed": {"to": "A"}, "product": {"from": "A"}}
    plant = open_plant({"streams": streams, "sensors": sensors, "events": list(events)})
    hours = pd.date_range("2026-03-01", periods=24, freq="h")
    return [
        by_day(plant, open_campaign(pd.DataFrame({"F": 100.0, "P": product}, hours), plant))
        for product in (np.nan, 99.0)
    ]


@pytest.mark.parametrize(
    ("key", "variance"),
    [
        ({"recalibrated": "2026-03-01 06:00"}, 24 * 2**2 + 6**2 + 18**2),
        ({"sd": 5, "to": "2026-03-01 06:00"}, 6 * 5**2 + 18 * 2**2 + 24**2),
        ({"sd": 5, "from": "2026-03-01 06:00"}, 18 * 5**2 + 6 * 2**2 + 24**2),
    ],
)
def test_only_a_recalibration_draws_the_lasting_error_anew(key, variance):
    alone, checked = pipe_day({"sensor": "F", **key})
    assert alone["total_sd"].sel(variable="feed").item() ** 2 == pytest.approx(variance)
    assert alone["measured_total"].sel(sensor="F").item() == pytest.approx(2400)
    assert alone["measured_share"].sel(variable="feed").item() == pytest.approx(1)
    assert checked["loss_sd"].item() ** 2 == pytest.approx(variance)
    assert checked["running_loss_sd"].item() ** 2 == pytest.approx(variance)
    assert checked["loss_variance_share"].values.tolist() == [[1, 0]]


def test_the_step_of_a_recalibration_is_no_fault_and_a_later_fault_names_the_sensor():
    meter = {"MAIN": {"measures": "main", "sd": 1, "systematic": 3}}
    raw = readings(400)
    raw["MAIN"] += np.where(np.arange(400) < 200, 3.0, -3.0)
    campaign = open_campaign(raw, plant_with())
    assert isolate(plant_with(**meter), campaign).sizes["episode"] == 1
    plant = plant_with({"sensor": "MAIN", "recalibrated": str(raw.index[200])}, **meter)
    assert isolate(plant, campaign).sizes["episode"] == 0
    raw.loc[raw.index[60:100], "MAIN"] += 25
    found = isolate(plant, open_campaign(raw, plant))
    assert found["episode_target"].values.tolist() == ["MAIN"]
    assert found["episode_event"].item().startswith('{sensor: "MAIN", exclude')
    assert found["verdict"].sel(sensor="MAIN") == "faulty"
    assert found["faulty"].sel(sensor="MAIN").values.nonzero()[0].tolist() == list(range(60, 100))


@pytest.mark.parametrize("stage", [reconcile, intervals, one_row])
def test_a_constant_is_a_column_that_holds_it(stage):
    plant = plant_with(BYPASS={"measures": "bypass", "value": 20.5, **METER})
    campaign = open_campaign(readings().drop(columns="BYPASS"), plant)
    assert not campaign.attrs["notes"]
    expected = stage(plant_with(), open_campaign(readings().assign(BYPASS=20.5), plant_with()))
    assert_same_numbers(stage(plant, campaign), expected)


def test_a_constant_is_not_frozen_and_its_error_does_not_average_out():
    plant = plant_with(BYPASS={"measures": "bypass", "value": 20.5, **METER})
    found = isolate(plant, open_campaign(readings(400).drop(columns="BYPASS"), plant))
    assert found.sizes["episode"] == 0
    assert not found["calculated"].any()
    only = plant.sel(sensor=["BYPASS"])
    day = by_day(only, open_campaign(readings(), only)).sel(variable="bypass").isel(period=0)
    assert day["total_sd"] == pytest.approx(24 * np.hypot(1, 0.5))


def test_an_averaged_row_is_corrected_for_the_share_that_the_event_covers():
    sound = readings(120, step="min")
    raw = sound.copy()
    raw.loc["2026-03-27 00:45":, "FEED"] += 8
    plant = plant_with({"sensor": "FEED", "offset": 8, "from": "2026-03-27 00:45"})
    found = reconcile(plant, open_campaign(raw, plant, period="1h"))
    assert_same_numbers(found, reconcile(plant_with(), open_campaign(sound, plant, period="1h")))


@pytest.mark.parametrize(
    ("columns", "rows", "error", "remedy", "left"),
    [
        (["MAIN"], slice(60, 120), 15, "exclude", []),
        (["MAIN"], slice(None), 9, "offset", []),
        (["MIDDLE", "PRODUCT"], slice(60, 120), -15, "known", ["known"]),
    ],
)
def test_a_finding_once_accepted_stays_accepted(columns, rows, error, remedy, left):
    raw = readings(200, "2026-10-22 14:00")  # the fault starts in the hour that is repeated
    raw.loc[raw.index[rows], columns] += error
    campaign = open_campaign(raw, plant_with())
    first = isolate(plant_with(), campaign)
    assert first["episode_status"].values.tolist() == ["new"]
    event = yaml.safe_load(first["episode_event"].item())
    assert remedy in event
    assert isolate(plant_with(event), campaign)["episode_status"].values.tolist() == left


PLANT_FILE = """streams: {feed: {to: A}, product: {from: A, min: 1}}
sensors: {F: {measures: feed, sd: 1}, P: {measures: product, sd: 1}}
events:"""


@pytest.mark.parametrize(
    ("event", "message"),
    [
        ("{sensor: G, exclude: true}", '"G", which is not a sensor'),
        ("{node: Z, known: true}", '"Z", which is not a node'),
        ("{exclude: true}", "names no sensor"),
        ("{sensor: F}", "says nothing"),
        ("{sensor: F, exclude: true, from: 2026-03-02, to: 2026-03-01}", "end after it starts"),
        ("{sensor: F, offset: 2, to: 01/03/2026}", "Write it as 2026-03-06"),
        ("{sensor: F, offset: 2, to: 2026-03-02}", "another offset than event 1"),
        ("{sensor: F, recalibrated: 2026-03-02, to: 2026-03-03}", "and nothing else"),
        ("{stream: product, closed: true}", "do not allow a flow of 0"),
    ],
)
def test_a_wrong_event_is_refused_with_its_line(write, event, message):
    text = f"{PLANT_FILE}\n- {{sensor: F, offset: 1, from: 2026-03-01}}\n- {event}\n"
    with pytest.raises(InputError, match=message) as refusal:
        open_plant(write("plant.yaml", text))
    assert [problem.line for problem in refusal.value.problems] == [5]


@pytest.mark.parametrize(
    ("start", "message"), [(12, "the rows have dates"), ("2026-03-29 02:30", "repeat or skip")]
)
def test_a_time_that_the_campaign_cannot_have_is_refused(start, message):
    plant = plant_with({"sensor": "MAIN", "exclude": True, "from": start})
    with pytest.raises(InputError, match=message):
        reconcile(plant, open_campaign(readings(), plant))


def test_events_may_stand_in_a_csv_file_or_a_sheet(write, tmp_path):
    write("log.csv", "Sensor;From;Offset;Exclude;Note\nF;2026-03-01 00:00:00;1,5;;x\nP;;;true;\n")
    book = openpyxl.Workbook()
    book.active.title = "Events"
    book.active.append(["sensor", "from", "offset", "exclude"])
    book.active.append(["F", datetime(2026, 3, 1), 1.5])
    book.active.append(["P", None, None, True])
    book.save(tmp_path / "log.xlsx")
    for name in ("log.csv", "log.xlsx"):
        plant = open_plant(write("plant.yaml", f"{PLANT_FILE} {name}"))
        assert plant["event_start"].values.tolist() == ["2026-03-01 00:00:00", ""]
        assert plant["event_excludes"].values.tolist() == [False, True]
        np.testing.assert_array_equal(plant["event_offset"], [1.5, np.nan])
    write("log.csv", "sensor,exclude\nF,true\nG,true\n")
    with pytest.raises(InputError, match=r"log\.csv\D+3"):
        open_plant(write("plant.yaml", f"{PLANT_FILE} log.csv"))
