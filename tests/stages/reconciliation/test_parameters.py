"""Parameters: against published fits, a dense solution and seeded simulation."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from meterwise.datasets import open_campaign, open_plant, simulate_campaign
from meterwise.pipeline.findings.parameters import parameter_findings
from meterwise.schemas import RECONCILE, InputError
from meterwise.stages import account, classify, isolate, reconcile
from support.exchangers import exchanger, run, season
from support.metering import CASES, estimates, rows_of
from support.plants import textbook
from support.sizes import sizes

RATE = "k0 * exp(-E * (800 / T - 1)) * A"
BY_COLUMN = {"x": {"sd_column": "sd_x"}, "y": {"sd_column": "sd_y"}}
PUBLISHED = {
    # MINLPLib's instances ex8_4_7 and ex8_4_3, whose optima give the chi-square.
    "cstr": (
        [f"(A0 - A) / 100 = {RATE}", f"B / 100 = {RATE}", f"(T - T0) / 100 = 1000 * {RATE}"],
        {name: {"sd": 1 if "T" in name else 0.01} for name in ("A0", "A", "B", "T0", "T")},
        {"k0": (0.01, 0.0168492809, 0.000297509979), "E": (10, 12.4331773, 0.127678979)},
        29.04730672,
    ),
    "rod-hancil": (
        ["y = a + 1 / (x - b)"],
        {"x": {"sd": 1}, "y": {"sd": 1}},
        {"a": (2, 2.06853333, 2.34021694), "b": (5, 4.51079574, 39.1273961)},
        0.004649715665,
    ),
    # Pearson's points with York's weights.
    "pearson-york": (
        ["y = a + b * x"],
        BY_COLUMN,
        {"a": (5, 5.47991022, 0.294970735), "b": (-0.5, -0.480533407, 0.057985009)},
        11.86635319,
    ),
    # Example 1 of the user's guide of ODRPACK95.
    "sandstone": (
        ["y = b1 + b2 * (exp(b3 * x) - 1) ** 2"],
        BY_COLUMN,
        {
            "b1": (1500, 1264.65481, 0.670444706),
            "b2": (-50, -54.0183868, 1.02614191),
            "b3": (-0.1, -0.0878498518, 0.00410212678),
        },
        21.44550166,
    ),
}
"""The equations, the sensors, each parameter's start, value and sd, and the chi-square."""


def regression(equations, sensors, parameters, **more):
    return {
        "parameters": parameters,
        "variables": dict.fromkeys(sensors),
        "equations": {f"e{number}": text for number, text in enumerate(equations)},
        "sensors": {
            name: {"measures": name, "systematic": 0, **own} for name, own in sensors.items()
        },
        **more,
    }


@pytest.mark.parametrize("standard", ["textbook", "vdi2048", None])
@pytest.mark.parametrize("name", PUBLISHED)
def test_published_fits(name, standard):
    equations, sensors, parameters, chi2 = PUBLISHED[name]
    starts = {name: {"nominal": own[0]} for name, own in parameters.items()}
    plant = open_plant(regression(equations, sensors, starts))
    campaign = open_campaign(CASES / "parameters" / f"{name}.csv", plant)
    result = RECONCILE.validate(reconcile(plant, campaign, standard=standard).compute())
    for parameter, (_, value, sd) in parameters.items():
        assert estimates(result)[parameter].values == pytest.approx(value, rel=1e-6)
        assert estimates(result, "sd")[parameter].values == pytest.approx(sd, rel=1e-6)
    assert float(result["chi2"].sum()) == pytest.approx(chi2, rel=1e-6)


@pytest.mark.parametrize("standard", ["textbook", None])
def test_periods_and_one_shared_value_match_a_dense_solution(standard):
    """y = x + a + b, with an a for each half day. z reads a alone now and then."""
    random = np.random.default_rng(0)
    rows = 30
    x = random.uniform(0, 10, rows)
    half = np.arange(rows) // 12
    readings = pd.DataFrame({"x": x, "y": x + half + 5, "z": half * 1.0}) + random.normal(
        0, 0.05, (rows, 3)
    )
    readings.loc[3:, "z"] = np.nan
    readings.loc[20, "y"] = np.nan
    sensors = {"x": {"sd": 0.1}, "y": {"sd": 0.2}, "z": {"sd": 0.3}}
    plant = regression(["y = x + a + b", "z = a"], sensors, {"a": {"every": "12h"}, "b": None})
    result = rows_of(plant, readings, reconcile, standard=standard, covariance=True)

    of_x, of_a = np.eye(rows, rows + 4), np.eye(rows + 4)[rows + half]
    of_y = of_x + of_a + np.eye(rows + 4)[-1]
    design = np.vstack([of_x / 0.1, of_y / 0.2, of_a / 0.3])
    given = (readings / [0.1, 0.2, 0.3]).values.T.ravel()
    design = design[~np.isnan(given)]
    covariance = np.linalg.inv(design.T @ design)
    solution = covariance @ design.T @ given[~np.isnan(given)]
    for name, terms in (("x", of_x), ("y", of_y), ("a", of_a)):
        assert estimates(result)[name].values == pytest.approx(terms @ solution, abs=1e-7)
        sd = np.sqrt(np.diag(terms @ covariance @ terms.T))
        assert estimates(result, "sd")[name].values == pytest.approx(sd, rel=1e-6)
    shared = result["covariance"].sel(variable="a", other_variable="b").values
    assert shared == pytest.approx(of_a @ covariance[-1], rel=1e-6 if standard else 0.1)


FACTOR = {
    "unit": "t/h",
    "streams": {"feed": {"to": "pump"}, "out": {"from": "pump"}},
    "variables": {"shown": {"unit": "t/h"}},
    "parameters": {"k": {"nominal": 1}},
    "equations": {"meter": "out = k * shown"},
    "derived": {"error": "100 * (1 / k - 1)"},
    "sensors": {
        "A": {"measures": "feed", "sd": "1%", "systematic": "0.2%"},
        "B": {"measures": "shown", "sd": "1%", "systematic": 0},
    },
}


def factor_readings(rows, seed=0):
    random = np.random.default_rng(seed)
    flow = 100 + 20 * np.sin(np.arange(rows) / 30)
    readings = {"A": flow, "B": flow / 1.05}
    return pd.DataFrame(readings) * random.normal(1, 0.01, (rows, 2)), flow


@pytest.mark.parametrize("standard", ["textbook", None])
def test_a_meter_factor_carries_the_lasting_error_and_bridges_a_gap(standard):
    readings, flow = factor_readings(600)
    readings.loc[400:, "A"] = np.nan
    result = rows_of(FACTOR, readings, reconcile, standard=standard)
    value, sd = estimates(result), estimates(result, "sd")
    expected = np.hypot(0.002, 0.01 * np.sqrt(2 / 400))
    assert sd["k"].values == pytest.approx(1.05 * expected, rel=0.03)
    assert sd["error"].values == pytest.approx(100 / 1.05 * expected, rel=0.03)
    assert value["k"].values == pytest.approx(1.05, abs=2e-3)
    assert (sd["out"] / value["out"]).values[400:] == pytest.approx(
        np.hypot(0.01, expected), rel=0.03
    )
    assert np.mean(abs(value["out"] - flow) < 1.96 * sd["out"]) > 0.93


@pytest.mark.parametrize("set_aside", [True, False])
def test_totals_take_the_factor_across_gaps_and_count_no_reading_twice(set_aside):
    readings, flow = factor_readings(14 * 24)
    readings.loc[100:, "A"] = np.nan
    books = rows_of(FACTOR, readings, account, every="7d", set_aside=set_aside)
    total, sd = (books[name].sel(variable="out").values for name in ("total", "total_sd"))
    assert (abs(total - flow.reshape(2, -1).sum(axis=1)) < 2 * sd).all()
    assert (sd / total > 0.002).all()
    assert (sd / total < 0.0028).all()
    fitted = estimates(rows_of(FACTOR, readings, reconcile))["k"][0]
    assert books["total"].sel(variable="k").values == pytest.approx(fitted, rel=1e-4)


def test_a_spike_that_only_the_parameter_shows_is_left_out():
    readings, _ = factor_readings(200)
    clean = estimates(rows_of(FACTOR, readings.drop(50), reconcile))["k"][0]
    readings.loc[50, "B"] *= 3
    result = rows_of(FACTOR, readings, reconcile)
    assert np.flatnonzero(result["is_left_out"]).tolist() == [50]
    assert estimates(result)["k"][0] == pytest.approx(clean, rel=1e-5)
    assert estimates(result)["feed"][50] == pytest.approx(readings["A"][50], rel=1e-3)
    assert "Look for a spike in" in str(list(parameter_findings(result))[-1])


@sizes("trials", 30, 400)
@pytest.mark.parametrize("every", [None, "day"])
def test_a_clean_exchanger_is_covered_and_seldom_said_to_change(every, trials):
    plant = exchanger(every)
    covered, of_duty, changed = [], [], []
    for seed in range(trials):
        readings, truth = season(seed, np.full(360, 50.0))
        result = run(reconcile, plant, readings)
        value, sd = estimates(result), estimates(result, "sd")
        covered.append(np.mean(abs(value["UA"] - 50) < 1.96 * sd["UA"]))
        of_duty.append(np.mean(abs(value["Q"] - truth["Q"].values) < 1.96 * sd["Q"]))
        changed.append(result["parameter_has_changed"].item())
    least, most = (0.92, 0.98) if trials > 100 else (0.85, 1.0)
    assert least <= np.mean(covered) <= most
    assert least <= np.mean(of_duty) <= most
    assert np.mean(changed) <= 0.07


@sizes("trials", 3, 100)
@pytest.mark.parametrize("every", [None, "day", "week", "month"])
def test_a_fall_of_a_tenth_is_reported(every, trials):
    plant = exchanger(every)
    spreads = []
    for seed in range(trials):
        result = run(reconcile, plant, season(seed, np.linspace(50, 45, 360))[0])
        spreads.append(result["parameter_change_sd"].item())
        assert result["parameter_has_changed"].item()
        assert abs(result["parameter_change"] + 5) < 4 * spreads[-1]
        assert next(parameter_findings(result)).text.startswith("UA has fallen by")
    # One campaign in twenty has a false episode, which widens the sd.
    assert np.median(spreads) < 0.2


def test_a_cleaning_is_a_change_with_no_steady_trend():
    conductance = np.tile(np.linspace(50, 42, 120), 3)
    result = run(reconcile, exchanger("day"), season(0, conductance)[0])
    assert "has moved between" in next(parameter_findings(result)).text
    error = (estimates(result)["UA"] - conductance) / estimates(result, "sd")["UA"]
    assert error.std() < 1


def test_a_faulty_or_a_recalibrated_thermometer_is_no_fouling():
    readings, _ = season(3, np.full(360, 50.0))
    spoilt = readings.assign(T2=readings["T2"] + 5.0 * (np.arange(360) >= 200))
    result = run(isolate, exchanger("day"), spoilt)
    assert result["episode_target"].values.tolist() == ["T2"]
    assert not result["parameter_has_changed"].item()

    events = [{"sensor": name, "recalibrated": "2026-02-15"} for name in ("T2", "T3")]
    shift = 0.6 * (readings.index >= "2026-02-15")
    renewed = readings.assign(T2=readings["T2"] + shift, T3=readings["T3"] - shift)
    assert not run(isolate, exchanger("day", events=events), renewed)[
        "parameter_has_changed"
    ].item()


def test_a_day_with_no_readings_or_no_flow_has_no_value():
    readings, _ = season(0, np.full(240, 50.0), "1h")
    readings.iloc[48:72] = np.nan
    random = np.random.default_rng(0)
    readings.iloc[120:144] = np.c_[np.zeros((24, 2)), random.normal(20, 0.3, (24, 4))]
    result = run(reconcile, exchanger("day"), readings)
    by_day = estimates(result)["UA"].values.reshape(10, 24)
    assert np.isnan(by_day[[2, 5]]).all()
    assert np.delete(by_day, [2, 5], axis=0) == pytest.approx(50, rel=0.04)
    assert np.ptp(by_day[0]) == 0
    assert not result["parameter_has_changed"].item()
    assert "UA cannot be known in 48 rows, as" in next(parameter_findings(result)).text


@pytest.mark.parametrize("standard", ["textbook", None])
@pytest.mark.parametrize(
    ("equation", "spread", "unknown", "reason"),
    [
        ("y = a * b * x + c", 3, ["a", "b"], "cannot be told from another"),
        ("y = 2 * a * x + c", 3, ["b"], "no row depends on it"),
        ("y = a * x + b + 0 * c", 0, ["a", "b", "c"], "vary too little"),
    ],
)
def test_what_the_readings_cannot_determine_is_nan(equation, spread, unknown, reason, standard):
    random = np.random.default_rng(0)
    x = 5 + spread * np.sin(np.arange(100))
    readings = pd.DataFrame({"x": x, "y": 2 * x + 1}) + random.normal(0, 0.1, (100, 2))
    plant = regression([equation], {"x": {"sd": 0.1}, "y": {"sd": 0.1}}, ["a", "b", "c"])
    result = rows_of(plant, readings, reconcile, standard=standard)
    values = estimates(result)[["a", "b", "c"]]
    assert values.columns[values.isna().all()].tolist() == unknown
    assert values.drop(columns=unknown).values == pytest.approx(1, abs=0.15)
    assert reason in result["parameter_reason"].sel(parameter=unknown[0]).item()
    assert estimates(result)["y"].values == pytest.approx(2 * x + 1, abs=0.4)


def test_limits_and_equations_among_the_parameters_hold():
    x = np.linspace(1, 5, 9)
    sensors = {"x": {"sd": 0}, "y": {"sd": 0.1}}
    limited = regression(["y = a * x + b"], sensors, {"a": None, "b": {"min": 0}})
    row = estimates(rows_of(limited, {"x": x, "y": 2 * x - 1})).loc[0]
    assert row[["a", "b"]].values == pytest.approx([2 - x.sum() / (x @ x), 0], abs=1e-6)
    tied = regression(["y = a * x + b", "a + b = 1"], sensors, ["a", "b"])
    result = rows_of(tied, {"x": x, "y": 2 * x - 1})
    assert estimates(result).loc[0, ["a", "b"]].values == pytest.approx([2, -1], abs=1e-5)
    assert estimates(result, "sd")["a"][0] == pytest.approx(0.1 / np.linalg.norm(x - 1), rel=1e-2)


def test_a_tank_calibrates_a_meter_and_chunks_change_nothing():
    content = FACTOR | {"tanks": {"pump": {"area": 50, "nominal": 500}}}
    content["streams"] = {"feed": {"to": "pump", "nominal": 100}, "out": {"from": "pump"}}
    content["parameters"] = {"k": {"nominal": 1.05}}
    content["sensors"] = FACTOR["sensors"] | {"L": {"measures": "pump.level", "sd": 0.01}}
    plant = open_plant(content)
    campaign = simulate_campaign(plant, 150)
    result = reconcile(plant, campaign)
    fitted = result.sel(variable="k").isel(time=5)
    assert abs(fitted["estimate"] - 1.05) < 2 * fitted["sd"] < 0.006
    xr.testing.assert_allclose(result, reconcile(plant, campaign.chunk(time=37)).compute())
    assert any("single row" in note for note in classify(plant).notes)


def test_a_period_needs_dates():
    plant = exchanger("day")
    campaign = open_campaign(season(0, np.full(4, 50.0))[0].reset_index(drop=True), plant)
    with pytest.raises(InputError, match="the rows have no dates"):
        textbook(plant, campaign)
    with pytest.raises(InputError, match="Give day, week, month"):
        exchanger("fortnight")
