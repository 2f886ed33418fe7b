"""Tanks as terminals have them: stocks from level and density, surveys, and idle lines."""

import numpy as np
import pandas as pd
import pytest

from meterwise.datasets import open_campaign, open_plant
from meterwise.stages import account, classify, isolate, reconcile

FLOWS = {"F": {"measures": "fill", "sd": 1}, "D": {"measures": "draw", "sd": 1}}
TANK = {"unit": "t/h", "streams": {"fill": {"to": "T"}, "draw": {"from": "T"}}}
TANK["tanks"] = {"T": {"unit": "t"}}
BY_MASS = TANK | {
    "variables": {"level": {"unit": "m"}, "density": {"unit": "t/m3"}},
    "equations": {"stock": "T.inventory = 2000 * level * density"},
    "sensors": FLOWS
    | {"L": {"measures": "level", "sd": 0.002}, "R": {"measures": "density", "sd": 0.0004}},
}
SURVEYED = TANK | {"sensors": FLOWS | {"S": {"measures": "T.inventory", "sd": 30}}}


def run(stage, content, columns, step="h", period=None, **options):
    plant, table = open_plant(content), pd.DataFrame(columns)
    table.index = pd.date_range("2026-05-01", periods=len(table), freq=step)
    return stage(plant, open_campaign(table, plant, period=period), **options)


def readings(content, seed, loss=0.0, rows=241):
    """Each flow meter has a lasting error of half its sd, and the stockpile is surveyed daily."""
    random = np.random.default_rng(seed)
    fill, draw = 100 + 20 * np.sin(np.arange(rows) / 9), np.full(rows, 98.0)
    stock = 8000 + np.cumsum(fill - draw - loss)
    columns = {
        name: flow + random.normal(random.normal(0, 0.5), 1, rows)
        for name, flow in (("F", fill), ("D", draw))
    }
    if content is SURVEYED:
        return columns | {"S": np.where(np.arange(rows) % 24, np.nan, random.normal(stock, 30))}
    level = random.normal(stock / 1600, 0.002)
    return columns | {"L": level, "R": random.normal(0.8, 0.0004, rows)}


@pytest.mark.parametrize("content", [BY_MASS, SURVEYED])
def test_a_loss_is_found_across_periods_and_a_sound_tank_is_left_alone(content):
    for seed in range(4):
        sound = run(isolate, content, readings(content, seed))
        assert sound.sizes["episode"] == 0
        assert set(sound["verdict"].values) == {"no fault found"}
        leaking = run(isolate, content, readings(content, seed, loss=10))
        assert leaking["episode_target"].item() == "T"
        assert set(leaking["alternative"].values[0]) == set(content["sensors"])
        assert abs(leaking["episode_size"].item() - 10) < 3 * leaking["episode_size_sd"].item()


def test_one_bad_survey_is_found_though_it_cancels_over_the_whole_campaign():
    columns = readings(SURVEYED, 0)
    columns["S"][120] += 500
    found = run(isolate, SURVEYED, columns)
    assert found["episode_target"].item() == "S"
    assert np.flatnonzero(found["faulty"].any("sensor")).tolist() == [120]
    assert abs(found["episode_size"].item() - 500) < 3 * found["episode_size_sd"].item()


def test_a_level_behind_an_equation_is_taken_at_the_end_of_an_averaged_period():
    fill = np.r_[100.0, np.repeat([100.0, 180.0, 120.0], 24)]
    level = (8000 + np.cumsum(fill - 100)) / 1600
    result = run(reconcile, BY_MASS, {"F": fill, "D": 100.0, "L": level, "R": 0.8}, period="1d")
    assert result["estimate"].sel(variable="fill").values == pytest.approx([100, 180, 120])


def test_a_yield_of_no_feed_is_unknown():
    content = {
        "streams": {"feed": {"to": "U"}, "good": {"from": "U"}, "rest": {"from": "U"}},
        "derived": {"share": "good / feed", "twice": "2 * share"},
        "sensors": {name: {"measures": name, "sd": 0.1} for name in ("feed", "good", "rest")},
    }
    result = run(reconcile, content, {"feed": [10, 0.1], "good": [3, 0.05], "rest": [7, 0.05]})
    found = result["estimate"].sel(variable=["share", "twice"])
    np.testing.assert_allclose(found, [[0.3, 0.6], [np.nan, np.nan]])


def test_an_idle_line_needs_no_density():
    content = SURVEYED | {
        "variables": {"volume": {"unit": "m3/h"}, "density": {"unit": "t/m3", "nominal": 0.8}},
        "equations": {"mass": "fill = volume * density"},
    }
    content["sensors"] = content["sensors"] | {
        "F": {"measures": "volume", "sd": 0.1},
        "R": {"measures": "density", "sd": 0.001},
    }
    columns = {"F": [125, 125, 0, 0], "R": [0.8, 0.8, np.nan, np.nan], "D": 50.0}
    estimate = run(reconcile, content, columns | {"S": [900, 951, 899, 852]})["estimate"]
    assert estimate.sel(variable="draw").values == pytest.approx(50, abs=0.1)
    assert estimate.sel(variable="density")[2:].isnull().all()


def test_a_loss_that_starts_midway_is_dated_and_totalled():
    columns = readings(BY_MASS, 0)
    columns["L"] -= 20 * np.maximum(np.arange(241) - 120, 0) / 1600
    found = run(isolate, BY_MASS, columns)
    assert abs(found["episode_start"].values[0] - found["time"].values[121]) <= np.timedelta64(
        4, "h"
    )
    assert found["episode_accumulated"].item() == pytest.approx(2400, rel=0.1)


def test_a_job_with_readings_linearises_at_them_if_the_nominal_values_fail(meterwise, write):
    write(
        "plant.yaml",
        "variables: {T: {}, duty: {}}\nequations: {heater: duty = 5 * sqrt(T - 300)}\n"
        "sensors: {TI: {measures: T, sd: 1}, QI: {measures: duty, sd: 1}}\n",
    )
    assert "no values were found" in meterwise("classify", "plant.yaml", "-o", "alone", status=2)
    write("job.yaml", "{plant: plant.yaml, campaign: readings.csv, stages: {classify: {}}}")
    write("readings.csv", "TI,QI\n400,50\n410,52\n")
    said = " ".join(meterwise("run", "job.yaml", "-o", "out").split())
    assert "2 redundant" in said
    assert "a usual row of the readings" in said


def test_a_density_turns_the_strapping_table_into_a_mass():
    tank = {"strapping": [[0, 0], [2, 150], [5, 750]], "density": 0.8, "density_unit": "kg/L"}
    plant = open_plant(
        {
            "unit": "t/h",
            "streams": {"fill": {"to": "T"}, "draw": {"from": "T"}},
            "tanks": {"T": tank},
            "sensors": {
                "F": {"measures": "fill", "sd": 1, "systematic": 0},
                "L": {"measures": "T.level", "sd": 0.002, "systematic": 0},
                "D": {"measures": "T.density", "unit": "kg/m3", "sd": 1, "systematic": 0},
            },
        }
    )
    table = {"F": 300.0, "L": [1.0, 3.0, 4.0], "D": [800.0, 820.0, 850.0]}
    campaign = open_campaign(
        pd.DataFrame(table, pd.date_range("2026-03-01", periods=3, freq="h")), plant
    )
    mass = np.array([75 * 0.8, 350 * 0.82, 550 * 0.85])
    estimate = reconcile(plant, campaign)["estimate"]
    np.testing.assert_allclose(estimate.sel(variable="T.inventory"), mass)
    np.testing.assert_allclose(estimate.sel(variable="draw")[1:], 300 - np.diff(mass))
    whole = account(plant, campaign, every="all").sel(variable="draw").isel(period=0)
    assert whole["total"] == pytest.approx(600 - mass[2] + mass[0])
    slopes = [1, 1, 0.002 * 75 * 0.8, 0.002 * 200 * 0.85, 0.075, 0.55]
    assert whole["total_sd"] == pytest.approx(np.linalg.norm(slopes), 1e-4)
    assert classify(plant)["category"].sel(variable="draw") == "deducible"
