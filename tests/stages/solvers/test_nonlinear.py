"""Nonlinear equations and components, through every stage."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from meterwise.datasets import Fault, open_plant, simulate_campaign
from meterwise.schemas import InputError
from meterwise.schemas.models.plant import positions
from meterwise.schemas.results.reconcile import ROW_STATUSES
from meterwise.stages import (
    classify,
    intervals,
    isolate,
    placement,
    precision,
    reliability,
)
from meterwise.stages.physics.operating_point import BalanceResiduals
from meterwise.stages.solvers.nonlinear import successive
from support.circuit import CircuitBySlsqp, example
from support.plants import campaign_of, case, episodes, textbook


@pytest.fixture(scope="module")
def circuit():
    return open_plant(example("assay-circuit"))


def plant_of(equation, unmeasured="", **more):
    """Variables x, y and z, each read with an sd of 0.1 unless it is unmeasured."""
    sensors = {name: {"measures": name, "sd": 0.1} for name in "xyz" if name not in unmeasured}
    content = {"variables": dict.fromkeys("xyz"), "equations": {"e": equation}, "sensors": sensors}
    return open_plant(content | more)


@pytest.mark.parametrize("name", ["material-flow", "heated-splitter", "pai-fisher"])
def test_published_cases(name):
    content = case(name)
    plant, expected = open_plant(content["plant"]), content["expected"]
    expected = expected.get("published", {}) | expected["computed"]
    result = textbook(plant, campaign_of(plant, list(content["readings"].values()))).isel(time=0)
    # The printed u95 come from one linearisation at the readings, and ours at the estimates.
    figures = {"estimate": (1, "estimate", 5e-5), "sd": (1, "sd", 1e-6), "u95": (1.96, "sd", 2e-3)}
    for key, (factor, table, tolerance) in figures.items():
        for variable, value in expected.get(key, {}).items():
            assert factor * result[table].sel(variable=variable) == pytest.approx(
                value, rel=tolerance
            )
    assert result["chi2"] == pytest.approx(expected["chi2"], rel=5e-5)
    hidden = expected.get("unobservable", [])
    assert result["variable"][result["estimate"].isnull()].values.tolist() == hidden
    assert (
        result["variable"][classify(plant)["category"] == "unobservable"].values.tolist() == hidden
    )


@pytest.mark.parametrize(
    "text",
    [
        "x*y - x/y",
        "exp(x/3)*log(y) + sqrt(x + 2*y)",
        "x**y + 2**x - (x - 9)**2",
        "x*x*(y + 1)/(x + y)",
        "logmean(x, y) + logmean(x + 2, y)",
    ],
)
def test_values_and_derivatives_are_exact(text):
    equations, point = BalanceResiduals(plant_of(f"{text} = z")), np.array([1.3, 2.1, 0.0])
    names = {"exp": np.exp, "log": np.log, "sqrt": np.sqrt}
    names["logmean"] = lambda a, b: (a - b) / np.log(a / b)
    moved = point + 1e-30j * np.eye(3)  # a complex step has no error of cancellation
    expected = np.array([eval(text, names | {"x": x, "y": y}) - z for x, y, z in moved])
    assert equations.residuals(point[None]) == pytest.approx(expected[0].real, rel=1e-14)
    np.testing.assert_allclose(
        equations.jacobian(point).toarray()[0], expected.imag * 1e30, rtol=1e-13
    )


def test_the_circuit_has_the_optimum_that_slsqp_finds(circuit):
    rival, campaign = CircuitBySlsqp(example("assay-circuit")), simulate_campaign(circuit, 20)
    result = textbook(circuit, campaign).sel(variable=rival.names)
    estimates, optima = zip(*map(rival.solve, campaign["reading"].values), strict=True)
    assert (np.abs(result["estimate"] - np.array(estimates)) < 1e-4 * result["sd"]).all()
    np.testing.assert_allclose(result["chi2"] + result["bound_misfit"], optima, rtol=1e-7)
    assert (result["at_bound"].sel(variable="S10.c1") == -1).any()


def test_intervals_of_95_percent_cover_the_truth(circuit):
    campaign = simulate_campaign(circuit, 3000, gaps=0.01)
    result = textbook(circuit, campaign)
    covers = (np.abs(result["estimate"] - campaign["true_value"]) <= 1.96 * result["sd"]).mean(
        "time"
    )
    # A limit cuts off one tail of a grade that lies within two sd of it.
    near_zero = (campaign["true_value"] < 2 * result["sd"]).mean("time") > 0.5
    assert result["converged"].all()
    assert ((covers > 0.93) & ((covers < 0.97) | near_zero)).all()
    assert 0.93 < covers.mean() < 0.97
    lazy = textbook(circuit, campaign.chunk(time=700))
    xr.testing.assert_allclose(lazy["estimate"], result["estimate"], rtol=1e-12)


@pytest.mark.parametrize(
    "fault",
    [
        Fault("c1_S5", 0.8, 100, 200),
        Fault("F_S12", -1.3, 100, 200),
        Fault("N5", 4, 100, 200, "leak"),
    ],
)
def test_a_fault_in_the_circuit_is_isolated(circuit, fault):
    (found,) = episodes(isolate(circuit, simulate_campaign(circuit, 300, faults=[fault], seed=1)))
    assert fault.target in (found.target, found.alternatives.removeprefix("leak at "))
    assert (found.target == fault.target and not found.ambiguous) or fault.kind == "leak"
    assert abs(found.size) == pytest.approx(abs(fault.size), rel=0.15)
    assert (found.first, found.last) == pytest.approx((100, 199), abs=5)


def test_with_no_flow_meter_the_flows_are_unknown_not_zero(circuit):
    campaign = simulate_campaign(circuit, 1)
    campaign["reading"][:, circuit["sensor"].str.startswith("F_")] = np.nan
    assert textbook(circuit, campaign)["estimate"][:, circuit["is_stream"]].isnull().all()


def test_splitters_and_closure():
    streams = {"a": {"to": "mix"}, "b": {"to": "mix"}, "c": {"from": "mix", "to": "tee"}}
    streams |= {"d": {"from": "tee"}, "e": {"from": "tee"}}
    read = {"a": 30, "b": 10, "d": 15, "a.salt": 20, "b.water": 40, "e.salt": 30}
    sensors = {name: {"measures": name, "sd": 0.5} for name in read}
    more = {"components": ["salt", "water"], "splitters": ["tee"], "closure": True}
    plant = open_plant({"streams": streams, "sensors": sensors, **more})
    result = textbook(plant, campaign_of(plant, list(read.values()))).isel(time=0)
    np.testing.assert_allclose(
        result["estimate"].sel(variable=["e", "d.salt", "d.water"]), [25, 30, 70]
    )
    assert result["dof"] == classify(plant)["dof"] == 1


def test_a_derived_quantity_has_its_propagated_uncertainty():
    plant = plant_of(
        "z = x + y", "z", derived={"share": "x / z", "odds": "log(share / (1 - share))"}
    )
    result = textbook(plant, campaign_of(plant, [[3, 1], [3, -1]]))
    np.testing.assert_allclose(result["estimate"][:, 3:], [[0.75, np.log(3)], [1.5, np.nan]])
    np.testing.assert_allclose(
        result["sd"][0, 3:], [0.1 * np.hypot(1, 3) / 16, 0.1 * np.hypot(1 / 3, 1)]
    )
    assert result["converged"].all()  # an undefined formula costs the row nothing


def test_a_parameter_is_estimated_from_a_poor_start():
    plant = plant_of("y = x * exp(-z / 50)", "z")
    result = textbook(plant, campaign_of(plant, [[40, 40 * np.exp(-3)], [40, 400]]))
    np.testing.assert_allclose(result["estimate"][:, 2], [150, -50 * np.log(10)], rtol=1e-7)


def test_the_robust_solver_takes_over(monkeypatch):
    plant = plant_of("z = sqrt(x) * y")
    result = textbook(plant, campaign_of(plant, [-0.05, 2, 1]))  # undefined at the readings
    x, y = np.meshgrid(np.linspace(0, 0.5, 1001), np.linspace(1.8, 2.2, 1001))
    chi2 = ((x + 0.05) ** 2 + (y - 2) ** 2 + (np.sqrt(x) * y - 1) ** 2) / 0.01
    assert result["chi2"] == pytest.approx(chi2.min(), rel=1e-4)
    monkeypatch.setattr(successive, "MAX_STEPS", 2)
    assert textbook(plant, campaign_of(plant, [0.5, 2, 1]))["converged"].all()


def test_a_row_with_no_solution_says_so():
    plant = plant_of("x = z * z", "z", sensors={"x": {"measures": "x", "sd": 0}})
    result = textbook(plant, campaign_of(plant, [[4], [-4]]))
    assert result["converged"].values.tolist() == [True, False]
    assert ROW_STATUSES[int(result["status"][1])] == "not_converged"
    np.testing.assert_allclose(result["estimate"][:, 2], [2, np.nan])


def test_the_design_stages_work_through_the_linearisation(circuit):
    steady = simulate_campaign(circuit, 1, variation=0)
    steady["reading"][:] = steady["true_value"].values[:, positions(circuit, "sensor_variable")]
    sd = textbook(circuit, steady)["sd"][0].values
    results = [precision(circuit), precision(circuit, steady), classify(circuit)]
    for found in results[:2]:
        np.testing.assert_allclose(found["sd"], sd, rtol=1e-6)
    assert (results[2]["category"] != "unobservable").all()
    results.append(placement(circuit, max_sd={"S1": 0.8 * sd[0]}, designs=1))
    assert results[-1]["sd"][0, 0] <= 0.8 * sd[0]
    assert all("linearised" in " ".join(result.attrs["notes"]) for result in results)


def test_assays_alone_do_not_keep_the_flows_observable():
    spec = example("assay-circuit") | {"required": ["S1"]}
    for name, sensor in spec["sensors"].items():
        sensor["failure_rate"] = 1 if name == "F_S2" else 1e9 if name[0] == "F" else 0
    result = reliability(open_plant(spec))
    assert result["mttf"] == pytest.approx(1, abs=0.05)
    assert not result["is_exact"]


def test_precision_needs_the_point_to_linearise_at():
    with pytest.raises(InputError, match=r"depends on the values of x, y.*nominal"):
        precision(plant_of("z = x * y"))


@pytest.mark.parametrize("method", ["exact", "signature"])
@given(
    st.lists(st.floats(-5, 5), min_size=2, max_size=2),
    st.lists(st.floats(-0.3, 0.3), min_size=2, max_size=2),
)
def test_enclosures_of_products_hold_the_truth(method, values, errors):
    x, y = values
    truth = [x, y, (x + 1) * y - x**2, x / (y * y + 1)]
    plant = plant_of("z = (x + 1) * y - x**2", "z", derived={"w": "x / (y * y + 1)"})
    result = intervals(
        plant,
        campaign_of(plant, np.add(values, errors) * 0.999 + 0.001 * np.array(values)),
        method=method,
    )
    assert result["consistent"].all()
    assert ((result["lower"] <= truth) & (result["upper"] >= truth)).all()
    assert np.isfinite(result["upper"] - result["lower"]).all()


def test_intervals_prove_a_fault_by_a_product_and_name_what_they_leave_out():
    plant = plant_of("z = x * y", derived={"w": "exp(x)"})
    result = intervals(plant, campaign_of(plant, [[2, 3, 6], [2, 3, 20]]))
    assert result["consistent"].values.tolist() == [True, False]
    assert result["suspect"][1].all()
    assert result["residual_lower"][1, 0] == pytest.approx(19.7 - 2.3 * 3.3)
    assert result.attrs["notes"][-1].endswith("whole powers: w.")
