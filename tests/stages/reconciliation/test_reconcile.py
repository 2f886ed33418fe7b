import pickle

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import toeplitz

from meterwise.datasets import open_plant, simulate_campaign, simulate_plant
from meterwise.schemas import InputError
from meterwise.schemas.models.plant import balance_matrix, positions
from meterwise.stages import classify
from meterwise.stages.model.linearised import linearised
from meterwise.stages.model.ties import tie_sensors
from meterwise.stages.physics.operating_point import operating_point
from meterwise.stages.solvers.linear.pattern import analyse
from support.circuit import example
from support.dense import assert_row_agrees, reconcile_row
from support.plants import campaign_of, random_equations, random_network, splitter, textbook

nan = np.nan


def status(result):
    names = result["status"].attrs["flag_meanings"].split()
    return [names[code] for code in result["status"].to_numpy()]


@given(
    st.integers(0, 2**32 - 1),
    st.sampled_from([random_network, random_equations]),
    st.integers(1, 5),
)
def test_agrees_with_the_dense_oracle_for_any_chunking(seed, make, chunk):
    random = np.random.default_rng(seed)
    model = make(random)
    width = model.truth.size
    count = random.integers(1, 2 * width + 1)
    measures, gain = random.integers(0, width, count), random.choice([1, -1, 2.5], count)
    offset, percent = random.choice([0, 7.0], count), random.choice([0, 2.0], count)
    absolute = random.uniform(0.2, 3, count)
    if random.random() < 0.3:
        absolute[-2:] = percent[-2:] = 0
    sensors = {
        f"s{k}": {
            "measures": f"x{measures[k]}",
            "sd": f"{percent[k]}% + {absolute[k]}",
            "gain": gain[k],
            "offset": offset[k],
        }
        for k in range(count)
    }
    correlation, pairs = np.eye(count), []
    for k in np.flatnonzero(random.random(count - 1) < random.choice([0, 0.5])):
        correlation[k, k + 1] = correlation[k + 1, k] = random.uniform(-0.49, 0.49)
        pairs.append([f"s{k}", f"s{k + 1}", correlation[k, k + 1]])
    plant = open_plant({**model.spec, "sensors": sensors, "correlations": pairs})
    reads = np.eye(width)[measures] * gain[:, None]
    readings = reads @ model.truth + offset + absolute * random.normal(size=(5, count))
    readings[random.random(readings.shape) < random.choice([0, 0.2, 0.5])] = nan

    campaign = campaign_of(plant, readings)
    result = textbook(plant, campaign.chunk(time=chunk, sensor=2), covariance=True).compute()
    xr.testing.assert_identical(result, textbook(plant, campaign, covariance=True))
    for row, reading in enumerate(readings):
        sd = absolute + percent / 100 * np.abs(np.nan_to_num(reading))
        covariance = correlation * np.outer(sd, sd)
        expected = reconcile_row(model.matrix, model.constant, reads, reading - offset, covariance)
        assert_row_agrees(result, row, expected, size=100)


@pytest.mark.parametrize("seed", range(3))
def test_balances_close_with_flows_over_six_orders_of_magnitude(seed):
    plant = simulate_plant(120, seed=seed, decades=7, measured=0.9)
    assert plant["nominal"].max() / plant["nominal"].min() > 1e6
    result = textbook(plant, simulate_campaign(plant, 200, seed=seed, gaps=0.05))
    matrix, _ = balance_matrix(plant)
    estimate = result["estimate"].to_numpy()
    closure = np.abs(matrix @ estimate.T) / (abs(matrix) @ np.abs(estimate.T))
    assert np.isfinite(closure).mean() > 0.9
    assert np.nanmax(closure) < 1e-9
    assert set(status(result)) == {"reconciled"}
    np.testing.assert_array_equal(result["sd"] > 0, np.isfinite(estimate))


@pytest.mark.parametrize("trace", [1e-7, 1e-9, 1e-17])
def test_a_negligible_coefficient_changes_nothing(trace):
    circuit = open_plant(example("assay-circuit"))
    campaign, point = simulate_campaign(circuit, 1), operating_point(circuit)
    expected = textbook(linearised(circuit, point), campaign)["sd"]
    point[circuit["variable"] == "S10.c2"] = trace
    np.testing.assert_allclose(textbook(linearised(circuit, point), campaign)["sd"], expected, 1e-6)


def test_intervals_cover_the_truth_and_tests_hold_their_level():
    plant = simulate_plant(30, seed=4, measured=0.8, sd="1%")
    campaign = simulate_campaign(plant, 4000, seed=5, gaps=0.05)
    result = textbook(plant, campaign)
    error = (result["estimate"] - campaign["true_value"]) / result["sd"]
    assert float((abs(error) < 1.96).sum() / error.count()) == pytest.approx(0.95, abs=0.005)
    assert float((result["p_value"] < 0.05).mean()) == pytest.approx(0.05, abs=0.012)
    assert float(result["z"].std()) == pytest.approx(1, abs=0.02)


def test_a_full_row_sees_what_classify_says():
    plant = simulate_plant(300, seed=2, measured=0.55)
    row, classes = textbook(plant, simulate_campaign(plant, 1)).isel(time=0), classify(plant)
    assert len(set(classes["category"].to_numpy())) == 4
    np.testing.assert_array_equal(row["estimate"].isnull(), classes["category"] == "unobservable")
    measured = classes["category"].to_numpy()[positions(plant, "sensor_variable")]
    np.testing.assert_array_equal(row["z"].notnull(), measured == "redundant")
    assert row["dof"] == classes["dof"]


def test_each_row_has_its_own_observability():
    plant = splitter()
    result = textbook(
        plant, campaign_of(plant, [[103, 60, 40], [nan, 60, 40], [nan, nan, 40], [nan] * 3])
    )
    np.testing.assert_allclose(
        result["estimate"], [[102, 61, 41], [100, 60, 40], [nan, nan, 40], [nan] * 3]
    )
    np.testing.assert_allclose(result["z"][0], np.sqrt(3) * np.array([1, -1, -1]))
    assert status(result) == ["reconciled", "no_redundancy", "no_redundancy", "no_readings"]
    assert result["unobservable"].to_numpy().tolist() == [0, 0, 2, 3]
    assert result["p_value"][1:].isnull().all()


def test_units_are_converted_for_sensors_and_for_streams():
    plant = open_plant(
        {
            "streams": {"a": {"to": "n", "unit": "t/h"}, "b": {"from": "n", "unit": "kg/h"}},
            "variables": {"T": {"unit": "degC"}},
            "sensors": {
                "A": {"measures": "a", "sd": 1, "unit": "kg/s"},
                "TI": {"measures": "T", "sd": 1.8, "unit": "°F"},
            },
        }
    )
    result = textbook(plant, campaign_of(plant, [10, 212])).isel(time=0)
    np.testing.assert_allclose(result["estimate"], [36, 36000, 100])
    np.testing.assert_allclose(result["sd"], [3.6, 3600, 1])


@pytest.mark.parametrize(
    ("variable", "sensor", "reading", "sd"),
    [
        ({"nominal": 50}, {}, 0, 0.02 * 0.05),
        ({"nominal": 50}, {}, 0.1, 0.02 * 0.1),
        ({}, {"range": [0, 200]}, 0, 0.02 * 0.2),
        ({}, {}, 0, 0.02 * 0.001),
        ({}, {}, -1e-9, 0.02 * 1e-9),
    ],
)
def test_a_percentage_alone_has_a_floor(variable, sensor, reading, sd):
    sensors = {"X": {"measures": "x", "sd": "2%", **sensor}}
    plant = open_plant({"variables": {"x": variable}, "sensors": sensors})
    assert textbook(plant, campaign_of(plant, reading))["sd"].item() == pytest.approx(
        sd, abs=0, rel=1e-9
    )


def test_assumptions_are_applied_and_stated():
    plant = open_plant(
        {
            "variables": {"x": {"min": 0}, "y": {}},
            "equations": {"share": "y = [0.1, 0.3] * x"},
            "sensors": {"X": {"measures": "x", "bound": "10% + 1", "offset": 5}},
        }
    )
    result = textbook(plant, campaign_of(plant, 25))
    np.testing.assert_allclose(result["estimate"], [[20, 4]])
    np.testing.assert_allclose(result["sd"][0, 0], 3 / np.sqrt(3))
    for remark in ("bound / sqrt(3)", "midpoints, in share"):
        assert remark in " ".join(result.attrs["notes"])


def test_exact_values_that_agree_are_kept_and_those_that_do_not_are_named():
    plant = splitter(A={"sd": 0}, B={"sd": 0}, C={"sd": 0}, D={"measures": "top", "sd": 2})
    result = textbook(plant, campaign_of(plant, [0.3, 0.1, 0.2, 4.1]))
    np.testing.assert_array_equal(result["sd"], 0)
    np.testing.assert_allclose(result["z"], [[nan, nan, nan, 2]])
    assert result["dof"] == 1
    with pytest.raises(
        InputError, match="A = 101, B = 60, C = 40 break the balance of split, at row 1"
    ):
        textbook(plant, campaign_of(plant, [[100, 60, 40, 60], [101, 60, 40, 60]]))


@pytest.mark.parametrize("stage", [classify, lambda plant: textbook(plant, campaign_of(plant, 1))])
def test_contradictory_equations_are_named(stage):
    equations = {"one": "a + b = 5", "fine": "c = 2 * a", "two": "2 * a + 2 * b = 11"}
    sensors = {"A": {"measures": "a", "sd": 1}}
    plant = open_plant(
        {"variables": dict.fromkeys("abc"), "equations": equations, "sensors": sensors}
    )
    with pytest.raises(InputError, match=r"contradict each other.*: one, two\."):
        stage(plant)


def test_sensors_are_matched_by_name():
    plant = splitter()
    coords = {"sensor": ["C", "other", "B"]}
    result = textbook(
        plant, xr.Dataset({"reading": (("sensor", "time"), [[40], [1], [60]])}, coords)
    )
    np.testing.assert_allclose(result["estimate"], [[100, 60, 40]])
    with pytest.raises(InputError, match="none of the plant's sensors"):
        textbook(
            splitter(B=None, C=None),
            xr.Dataset({"reading": (("time", "sensor"), [[1.0, 2, 3]])}, coords),
        )


def test_stays_lazy_and_validates_each_block_when_computed():
    plant = splitter()
    campaign = campaign_of(plant, [[100, 60, 40], [100, np.inf, 40]]).chunk(time=1)
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("computed too early")):
        result = textbook(plant, campaign)
    assert result["estimate"][0].compute().notnull().all()
    with pytest.raises(InputError, match=r'"reading" in the campaign must be finite.* 1 / B'):
        result.compute()


def test_the_graph_survives_being_sent_to_another_process():
    plant = simulate_plant(12)
    lazy = textbook(plant, simulate_campaign(plant, 20, gaps=0.1).chunk(time=7))
    copy = pickle.loads(pickle.dumps(lazy))
    xr.testing.assert_identical(copy.compute(scheduler="synchronous"), lazy.compute())


def test_a_wild_reading_costs_only_its_own_row():
    plant = simulate_plant(20)
    campaign = simulate_campaign(plant, 3)
    inner = int(np.flatnonzero((plant["from_node"] != "") & (plant["to_node"] != ""))[0])
    campaign["reading"][1, inner] = 1e305
    result = textbook(plant, campaign)
    assert status(result) == ["reconciled", "ill_conditioned", "reconciled"]
    assert result["estimate"][1].isnull().all()


def test_refusals_that_concern_the_stage_alone():
    with pytest.raises(InputError, match="sensor B has no uncertainty"):
        textbook(splitter(B={}), campaign_of(splitter(), [1, 2, 3]))
    plant = simulate_plant(1000)
    with pytest.raises(InputError, match="past the limit"):
        textbook(plant, campaign_of(plant, np.ones((1100, 1000))), covariance=True)


def test_times_may_come_with_a_zone_from_pandas():
    plant, time = splitter(), pd.date_range("2026-03-13 01:00", periods=1, tz="Europe/Paris")
    result = textbook(plant, campaign_of(plant, [100, 60, 40]).assign_coords(time=time))
    assert result["time"] == np.datetime64("2026-03-13T00:00")
    assert result.attrs["timezone"] == "Europe/Paris"


@pytest.mark.parametrize("by_distance", [[1, 0.3] + [0] * 198, 0.97 ** np.arange(200)])
def test_the_largest_group_of_correlated_sensors_gives_the_generalised_mean(by_distance):
    count = len(by_distance)
    errors = toeplitz(by_distance)
    ends = [None, *(f"N{number}" for number in range(1, count)), None]
    links = np.argwhere(np.triu(errors, 1)).tolist()
    plant = open_plant(
        {
            "streams": {f"S{at}": {"from": ends[at], "to": ends[at + 1]} for at in range(count)},
            "sensors": {f"F{at}": {"measures": f"S{at}", "sd": 1} for at in range(count)},
            "correlations": [[f"F{i}", f"F{j}", float(errors[i, j])] for i, j in links],
        }
    )
    reading = np.random.default_rng(0).normal(100, 1, (2, count))
    reading[1, ::7] = nan
    result = textbook(plant, campaign_of(plant, reading)).compute()
    for row, is_read in enumerate(~np.isnan(reading)):
        weight = np.linalg.inv(errors[np.ix_(is_read, is_read)]).sum(axis=0)
        mean = weight @ reading[row, is_read] / weight.sum()
        np.testing.assert_allclose(result["estimate"][row], mean, rtol=1e-9)
        np.testing.assert_allclose(result["sd"][row], weight.sum() ** -0.5, rtol=1e-9)


def test_many_sensors_of_one_variable_give_their_weighted_mean_from_a_sparse_factor():
    sd = np.linspace(1, 3, 300)
    sensors = {f"F{at}": {"measures": "feed", "sd": float(size)} for at, size in enumerate(sd)}
    plant = open_plant({"variables": {"feed": {}}, "sensors": sensors})
    reading = np.random.default_rng(0).normal(100, sd, (3, sd.size))
    reading[1, ::2] = reading[2, :-1] = nan
    weight = ~np.isnan(reading) / sd**2
    result = textbook(plant, campaign_of(plant, reading))
    mean = np.nansum(weight * reading, axis=1) / weight.sum(axis=1)
    np.testing.assert_allclose(result["estimate"][:, 0], mean, rtol=1e-9)
    np.testing.assert_allclose(result["sd"][:, 0], weight.sum(axis=1) ** -0.5, rtol=1e-9)
    ties = tie_sensors(np.zeros(sd.size, int), 1, np.ones(sd.size, bool))
    assert analyse(ties.matrix.tocsc())[0].factor_row.size < 3 * sd.size
