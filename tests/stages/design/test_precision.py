"""Every update formula of precision against reconciling again."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import norm

from meterwise.datasets import open_plant, simulate_campaign
from meterwise.schemas import InputError
from meterwise.stages import precision
from support.dense import reconcile_row
from support.instruments import places, random_instruments, random_model
from support.plants import campaign_of, case, splitter, textbook


@given(seed=st.integers(0, 2**32 - 1), factor=st.sampled_from([0.6, 2.0, 50.0]))
def test_updates_agree_with_reconciling_again(seed, factor):
    random = np.random.default_rng(seed)
    model = random_model(random)
    sensors = random_instruments(random, "F", model.truth.size, random.integers(2, 9))
    correlation = random.choice([0, 0.4])
    plant = open_plant(
        {**model.spec, "sensors": sensors, "correlations": [["F0", "F1", correlation]]}
    )
    listed = list(sensors.values())
    reads = np.eye(model.truth.size)[places(listed)] * [[sensor["gain"]] for sensor in listed]
    sd = np.array([sensor["sd"] for sensor in listed])
    covariance = np.diag(sd**2)
    covariance[0, 1] = covariance[1, 0] = correlation * sd[0] * sd[1]
    reading = reads @ model.truth + random.normal(0, 2 * sd)
    result = precision(plant, campaign_of(plant, reading), variance_factor=factor)

    def again(reading=reading, added=0.0):
        return reconcile_row(model.matrix, model.constant, reads, reading, covariance + added)

    def check(ours, theirs, atol=1e-8):
        np.testing.assert_allclose(ours, theirs, rtol=1e-6, atol=atol)

    base = again()
    check(result["sd"], base["sd"])
    check(result["estimate"], base["estimate"])
    check(result["adjustability"], 1 - np.abs(reads).sum(axis=1) * base["sd"][places(listed)] / sd)
    check(result["share"].sum("sensor")[base["sd"] > 1e-9], 1)
    for at, unit in enumerate(np.eye(sd.size)):
        of_sensor = result.isel(sensor=at)
        changed = again(added=np.diag(unit * (factor - 1) * sd**2))
        check(of_sensor["sd_changed"], changed["sd"])
        check(of_sensor["shift"], changed["estimate"] - base["estimate"])
        up, down = (again(added=np.diag(unit * step))["estimate"] for step in (1e-4, -1e-4))
        check(of_sensor["sensitivity"], (up - down) / 2e-4, atol=1e-6)
        check(of_sensor["gain"], again(reading + unit)["estimate"] - base["estimate"])
        check(of_sensor["sd_without"], again(np.where(unit, np.nan, reading))["sd"])
        # A detectable bias moves the sensor's z by the sum of the two normal quantiles.
        moved = np.nan_to_num(again(reading + unit)["z"] - base["z"])[at]
        check(1 / of_sensor["detectable_bias"], moved / (norm.isf(0.025) + norm.ppf(0.9)))


def test_a_detectable_bias_is_found_as_often_as_stated():
    plant = open_plant(case("exchanger-bypass")["plant"])
    campaign = simulate_campaign(plant, 20_000)
    campaign["reading"][:, 1] += float(
        precision(plant, alpha=0.01, power=0.8)["detectable_bias"][1]
    )
    found = np.abs(textbook(plant, campaign)["z"][:, 1]) > norm.isf(0.005)
    assert float(found.mean()) == pytest.approx(0.8, abs=0.01)


@settings(max_examples=15)
@given(seed=st.integers(0, 2**32 - 1))
def test_precisions_that_exist_are_found(seed):
    random = np.random.default_rng(seed)
    model = random_model(random)
    sensors = random_instruments(random, "F", model.truth.size, 7)

    def with_sd(sd):
        changed = {
            name: {**sensor, "sd": sensor_sd}
            for (name, sensor), sensor_sd in zip(sensors.items(), sd.tolist(), strict=True)
        }
        return open_plant({**model.spec, "sensors": changed})

    sd = precision(with_sd(random.uniform(0.5, 2, 7)))["sd"].to_series()
    wanted = sd[(sd > 0) & (random.random(sd.size) < 0.7)]
    result = precision(with_sd(np.ones(7)), target_sd=wanted.to_dict())
    if wanted.size:
        assert result["target_reached"]
        reached = precision(with_sd(result["needed_sd"].to_numpy()))["sd"].to_series()
        np.testing.assert_allclose(reached[wanted.index], wanted, rtol=1e-6)


def test_precisions_that_cannot_exist_are_refused_with_the_reason():
    wanted = {"feed": 3, "top": 1, "bottom": 1}
    result = precision(splitter(), target_sd=wanted)
    assert not result["target_reached"]
    assert result["needed_sd"].isnull().all()
    assert "the sd of feed cannot pass the sum" in result["target_outcome"].item()
    enough = {name: {"sd": sd} for name, sd in result["sufficient_sd"].to_series().items()}
    assert (precision(splitter(**enough))["sd"] <= np.array([3, 1, 1]) * (1 + 1e-9)).all()
    hidden = precision(splitter(B=None, C=None), target_sd={"top": 1})
    assert "no sensor's precision affects top" in hidden["target_outcome"].item()


def test_a_percentage_is_of_the_nominal_value_and_needs_one():
    np.testing.assert_allclose(precision(splitter(A={"sd": "2%"}))["reading_sd"], [2, 1, 1])
    plant = open_plant({"variables": {"v": None}, "sensors": {"F": {"measures": "v", "sd": "2%"}}})
    with pytest.raises(InputError, match='Give v a "nominal"'):
        precision(plant)
    assert precision(plant, campaign_of(plant, [[10], [50]]))["sd"] == pytest.approx(1)
