"""What isolate finds and learns is in the default estimates and totals."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.signal import lfilter

from meterwise.datasets import open_campaign, open_plant
from meterwise.pipeline.findings.isolate import isolate_findings
from meterwise.schemas import InputError
from meterwise.stages import account, isolate, reconcile
from support.plants import textbook

ROWS = 720
LINE = {
    "feed": {"to": "heater"},
    "hot": {"from": "heater", "to": "cooler"},
    "cool": {"from": "cooler", "to": "pump"},
    "product": {"from": "pump"},
}


def line(meter=None, **keys):
    """Four meters in a row, A to D."""
    meter = meter or {"sd": 1, "systematic": 0.2}
    sensors = {
        name: {"measures": stream, **meter} for name, stream in zip("ABCD", LINE, strict=True)
    }
    return open_plant({"unit": "t/h", "streams": LINE, "sensors": sensors, **keys})


def hourly(plant, readings, step="h"):
    time = pd.date_range("2026-03-01", periods=len(readings), freq=step)
    return open_campaign(pd.DataFrame(readings, time, plant["sensor"].values), plant).compute()


def steady(seed, rows=ROWS):
    return 100 + np.random.default_rng(seed).normal(size=(rows, 4))


def whole(plant, campaign, **options):
    return account(plant, campaign, every="all", **options).squeeze("period")


def test_on_nothing_but_noise_the_default_is_the_textbook():
    plant = line({"sd": 1})
    campaign = hourly(plant, steady(0))
    default, plain = reconcile(plant, campaign), textbook(plant, campaign)
    assert (abs(default["estimate"] - plain["estimate"]) < 0.2 * plain["sd"]).all()
    xr.testing.assert_allclose(default[["z", "chi2"]], plain[["z", "chi2"]])


def test_a_fault_reaches_neither_the_estimates_nor_the_totals():
    plant, readings = line(), steady(1)
    readings[200:500, 1] += 8
    campaign = hourly(plant, readings)
    diagnosis = isolate(plant, campaign)
    rows, books = reconcile(plant, campaign), whole(plant, campaign)
    xr.testing.assert_equal(rows[["estimate", "sd"]], diagnosis[["estimate", "sd"]])
    assert float(rows["estimate"][200:500].mean()) == pytest.approx(100, abs=0.15)
    np.testing.assert_allclose(books["total"], 100 * ROWS, atol=80)
    assert (abs(books["total"] - rows["estimate"].sum("time")) < books["total_sd"]).all()
    # Four equal meters would each have taken a quarter of B's 2,400 t.
    np.testing.assert_allclose(books["total_change"], -600, atol=100)
    assert books["measured_total"].sel(sensor="B") == pytest.approx(readings[:, 1].sum())


def test_a_leak_is_booked_as_a_loss_and_not_spread_over_the_meters():
    plant, readings = line(), steady(2)
    readings[200:500, 2:] -= 6
    books = whole(plant, hourly(plant, readings))
    np.testing.assert_allclose(books["total"], 100 * ROWS - np.array([0, 0, 1800, 1800]), atol=120)
    np.testing.assert_allclose(books["leak"], [0, 1800, 0], atol=120)
    assert books["loss"] == pytest.approx(1800, abs=120)
    assert books["loss_p_value"] < 1e-6


def test_what_a_leak_would_explain_as_well_stays_in_the_loss_and_in_the_sd():
    plant, readings = line(), steady(3)
    readings[:, 3] -= 3
    books = whole(plant, hourly(plant, readings))
    assert books["loss"] == pytest.approx(3 * ROWS, abs=120)
    assert books["loss_p_value"] < 1e-6
    assert books["sensor"][books["loss_rival"]].values.tolist() == ["D"]
    product = books.sel(variable="product")
    for explanation in (97 * ROWS, 100 * ROWS):
        assert abs(product["total"] - explanation) < 1.96 * product["total_sd"]


def test_what_a_vessel_holds_back_is_stock_and_no_loss():
    feed = np.where(np.arange(ROWS) < 600, 60.0, 140.0)
    feed += 20 * np.sign(np.sin(np.arange(ROWS) / 15))
    later = feed[0] + lfilter([0.1], [1, -0.9], feed - feed[0])
    plant = line({"sd": 1, "systematic": 0.05})
    readings = np.c_[feed, feed, later, later] + steady(4) - 100
    books = whole(plant, hourly(plant, readings))
    held = (feed - later).sum()
    assert held > 500
    assert books["hold_up_gain"].sel(node="cooler") == pytest.approx(held, rel=0.2)
    assert books["loss_p_value"] > 0.01


def test_scattered_gaps_do_not_lower_the_totals():
    plant, errors = line({"sd": "5%"}), []
    for seed in range(6):
        random = np.random.default_rng(seed)
        readings = 100 * (1 + 0.05 * random.normal(size=(ROWS, 4)))
        readings[random.random(readings.shape) < 0.02] = np.nan
        errors.append(whole(plant, hourly(plant, readings))["total"][0] / (100 * ROWS) - 1)
    assert abs(np.mean(errors)) < 3 * 0.05 / np.sqrt(4 * ROWS * 6)


@pytest.mark.parametrize("dead", range(4))
@pytest.mark.parametrize("rows", [1, 5, 60])
def test_a_dead_meter_with_an_sd_in_per_cent_does_not_outweigh_the_others(dead, rows):
    plant, readings = line({"sd": "2%"}), np.full((rows, 4), 100.0)
    readings[:, dead] = 0.0
    result = reconcile(plant, hourly(plant, readings))
    np.testing.assert_allclose(result["estimate"], 100, rtol=1e-3)


def test_totals_keep_within_min_and_max():
    streams = {
        "supply": {"to": "zone"},
        "use": {"from": "zone"},
        "loss": {"from": "zone", "min": 0},
    }
    sensors = {name: {"measures": name, "sd": 1} for name in ("supply", "use")}
    plant = open_plant({"unit": "t/h", "streams": streams, "sensors": sensors})
    books = whole(plant, hourly(plant, np.tile([100.0, 101.0], (24, 1))))
    np.testing.assert_allclose(books["total"], [2412, 2412, 0], atol=1e-3)
    assert books["at_bound"].values.tolist() == [0, 0, -1]


def test_an_impossible_reading_is_named_and_gives_no_number():
    streams = {
        "supply": {"to": "zone"},
        "use": {"from": "zone", "min": 0},
        "loss": {"from": "zone"},
    }
    sensors = {name: {"measures": name, "sd": "1%"} for name in ("supply", "use")}
    plant = open_plant({"streams": streams, "sensors": sensors})
    campaign = hourly(plant, [[1000, 800], [1000, -1], [1000, 790], [1000, -2000]])
    diagnosis = isolate(plant, campaign)
    assert diagnosis["episode_kind"].values.tolist() == ["impossible"]
    np.testing.assert_allclose(diagnosis["estimate"].sel(variable="use"), [800, 0, 790, np.nan])
    assert any("use read an impossible value" in str(text) for text in isolate_findings(diagnosis))


def test_a_reading_that_a_limit_moves_far_is_named():
    plant = open_plant(
        {
            "variables": {"x": {"max": 1}, "T": {}},
            "equations": {"line": "T = 400 * x"},
            "sensors": {"TT": {"measures": "T", "sd": 1.5}},
        }
    )
    said = " ".join(map(str, isolate_findings(isolate(plant, hourly(plant, [[430.0]])))))
    assert "TT (by up to 20 sd)" in said


@pytest.mark.parametrize("scale", [1e-3, 1.0, 1e6])
def test_a_total_that_an_equation_gives_has_its_sd_in_any_unit(scale):
    plant = open_plant(
        {
            "unit": "t/h",
            "streams": {"fill": {"to": "T"}, "draw": {"from": "T"}},
            "tanks": {"T": {"unit": "t"}},
            "variables": {"volume": {"unit": "m3/h"}, "density": {}},
            "equations": {"mass": "fill = volume * density"},
            "sensors": {
                "F": {"measures": "volume", "sd": 0, "systematic": 0.001 * scale},
                "D": {"measures": "density", "sd": 0, "systematic": 0.0004},
                "W": {"measures": "T.inventory", "sd": scale},
            },
        }
    )
    readings = np.tile([100 * scale, 0.8, 5000 * scale], (25, 1))
    books = whole(plant, hourly(plant, readings)).sel(variable=["fill", "draw"])
    fill_sd = 24 * np.hypot(0.001 * 0.8, 100 * 0.0004)
    np.testing.assert_allclose(books["total"] / scale, 1920)
    np.testing.assert_allclose(books["total_sd"] / scale, np.hypot(fill_sd, [0, 2**0.5]), 1e-4)


def test_a_diagnosis_of_other_inputs_is_refused():
    plant = line()
    campaign = hourly(plant, steady(5, 48))
    diagnosis = isolate(plant, campaign)
    part = reconcile(plant, campaign.isel(time=slice(10, 20)), diagnosis)
    xr.testing.assert_equal(part["estimate"], diagnosis["estimate"][10:20])
    with pytest.raises(InputError, match="of other readings"):
        account(plant, hourly(plant, steady(6, 48)), diagnosis)
    with pytest.raises(InputError, match="not of this plant"):
        reconcile(line({"sd": 2}), campaign, diagnosis)
