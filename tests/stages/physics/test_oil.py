"""Oils by API MPMS 11.1, through plant files.

The published figures are the examples of its sections 11.1.6.1 and 11.1.6.2, as the tests of the
projects API11_1VCF and PyMPMS-11.1 quote them. No second library has a licence that we can use.
"""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from meterwise.datasets import open_campaign, open_plant
from meterwise.schemas import InputError
from meterwise.stages import account, classify, intervals, isolate, precision, reconcile
from support.metering import check_values, estimates, flagged, read_exactly, rows_of

AMERICAN = {"base_temperature": "60 degF", "temperature_unit": "degF", "pressure_unit": "psig"}


def fluid_of(example):
    return {"fluid": "crude" if example.group == "crude" else "oil product"}


@pytest.mark.parametrize("example", list(check_values("oil_base_to_observed").itertuples()))
def test_published_corrections(example):
    state = {"base_density": example.rho60_kg_m3, "T": example.t_degF}
    cold = estimates(read_exactly(fluid_of(example), {"volume": 1.0, **state}, **AMERICAN))
    readings = {"volume": 1.0, **state, "p": example.p_psig}
    whole = estimates(read_exactly(fluid_of(example), readings, **AMERICAN))
    ctl = cold["s.standard_volume"][0]
    assert ctl == pytest.approx(example.published_ctl, abs=1e-12)
    assert whole["s.standard_volume"][0] / ctl == pytest.approx(example.published_cpl, abs=1e-12)
    assert whole["s"][0] == pytest.approx(whole["s.standard_volume"][0] * example.rho60_kg_m3)


@pytest.mark.parametrize("example", list(check_values("oil_observed_to_base").itertuples()))
def test_published_base_densities_follow_from_a_densitometer(example):
    readings = {"density": example.rho_observed_kg_m3, "T": example.t_degF, "p": example.p_psig}
    result = estimates(read_exactly(fluid_of(example), readings, **AMERICAN))
    # The standard stops its own iteration within 1e-6 kg/m3.
    assert result["s.base_density"][0] == pytest.approx(example.published_rho60, abs=2e-6)


@given(
    st.sampled_from(["crude", "oil product", "lubricant"]),
    st.floats(810, 1100),
    st.floats(-40, 140),
    st.sampled_from([15, 20]),
)
def test_the_mass_does_not_depend_on_the_base(fluid, at_sixty, temperature, base):
    readings = {"volume": 1.0, "base_density": at_sixty, "T": [base, temperature]}
    first = estimates(read_exactly({"fluid": fluid}, readings, base_temperature="60 degF"))
    readings["base_density"] = first["s"][0]
    second = estimates(read_exactly({"fluid": fluid}, readings, base_temperature=f"{base} °C"))
    assert second["s.standard_volume"][0] == pytest.approx(1, abs=1e-12)
    assert second["s"][1] == pytest.approx(first["s"][1], rel=1e-11)


def test_a_lubricant_expands_by_its_own_constant():
    readings = {"volume": 1.0, "base_density": 880.0, "T": 160.0}
    result = estimates(read_exactly({"fluid": "lubricant"}, readings, **AMERICAN))
    swelling = 0.34878 / 880 * 100
    assert result["s.standard_volume"][0] == pytest.approx(
        np.exp(-swelling * (1 + 0.8 * swelling)), abs=2e-5
    )


def test_a_plant_in_barrels_counts_standard_volume():
    readings = {"volume": 100.0, "base_density": 946.9187393241116, "T": -27.7}
    result = read_exactly(
        {"fluid": "crude"}, readings, {"volume": "bbl/d"}, unit="bbl/d", **AMERICAN
    )
    assert estimates(result)["s"][0] == pytest.approx(103.3011591958)


def line(**more):
    """Two oil meters in series, each with a thermometer and a laboratory, and a weigher."""
    sensors = {"W": {"measures": "out", "sd": "0.1%", "systematic": "0.05%"}}
    for name in "ab":
        sensors |= {
            f"F{name}": {"measures": f"{name}.volume", "sd": "0.1%", "systematic": "0.05%"},
            f"T{name}": {"measures": f"{name}.T", "sd": 0.2, "systematic": 0.1},
            f"D{name}": {"measures": f"{name}.base_density", "sd": 0.5, "systematic": 0.2},
        }
    streams = {
        "a": {"to": "cooler", "fluid": "oil product"},
        "b": {"from": "cooler", "to": "rack", "fluid": "oil product"},
        "out": {"from": "rack"},
    }
    return {"unit": "t/h", "streams": streams, "sensors": sensors, **more}


def shrinkage(temperature, density=845.0):
    """The formula of 1980 for fuel oils at a base of 15 °C, which is within 2e-5 of today's."""
    swelling = (186.9696 / density**2 + 0.4862 / density) * (temperature - 15)
    return np.exp(-swelling * (1 + 0.8 * swelling))


def line_readings(rows, seed=0, noise=1.0):
    random = np.random.default_rng(seed)
    mass = 100 * (1 + 0.1 * np.sin(np.arange(rows) / 17))
    table = {"W": mass * random.normal(1, 0.001 * noise, rows)}
    for name, usual in (("a", 80), ("b", 30)):
        temperature = usual + 3 * np.sin(np.arange(rows) / 29)
        volume = 1000 * mass / 845 / shrinkage(temperature)
        table[f"F{name}"] = volume * random.normal(1, 0.001 * noise, rows)
        table[f"T{name}"] = temperature + random.normal(0, 0.2 * noise, rows)
        table[f"D{name}"] = 845 + random.normal(0, 0.5 * noise, rows)
    return pd.DataFrame(table), mass


@pytest.mark.parametrize(("sensor", "error"), [("Fa", 1.5), ("Ta", 12.0), ("Db", 8.0)])
def test_isolate_blames_the_instrument(sensor, error):
    readings, mass = line_readings(240)
    readings.loc[100:159, sensor] += error
    result = rows_of(line(), readings, isolate)
    assert result["episode_target"].values.tolist() == [sensor]
    assert result["episode_size"].item() == pytest.approx(error, rel=0.1)
    assert np.mean(abs(estimates(result)["a"] - mass) < 2 * estimates(result, "sd")["a"]) > 0.9


def test_a_state_out_of_range_costs_only_its_own_meter():
    readings, mass = line_readings(3, noise=0)
    readings.loc[1, "Ta"] = 151
    readings.loc[2, ["Db", "W", "Fa"]] = 560, np.nan, np.nan
    result = rows_of(line(), readings)
    assert flagged(result) == {"oil at a.base_density, a.T": [1], "oil at b.base_density, b.T": [2]}
    assert estimates(result)["a"].values == pytest.approx(
        [*mass[:2], np.nan], rel=1e-4, nan_ok=True
    )
    assert result["dof"].values.tolist() == [2, 1, 0]
    assert (
        result["status"].attrs["flag_meanings"].split()[result["status"].values[1]]
        == "out_of_range"
    )


def test_a_density_that_is_deduced_out_of_range_is_named():
    result = read_exactly({"fluid": "crude"}, {"density": [800.0, 520.0], "T": 20.0})
    assert flagged(result) == {"oil at s.base_density, s.T": [1]}
    assert estimates(result)["s.base_density"].isna().tolist() == [False, True]


@pytest.mark.parametrize("set_aside", [True, False])
def test_totals_take_no_number_from_a_state_out_of_range(set_aside):
    readings, mass = line_readings(96, noise=0)
    readings.loc[30:35, "Ta"] = 400
    readings.loc[60, "Ta"] = -80
    options = {"every": "day", "set_aside": set_aside}
    truth = mass.reshape(4, 24).sum(axis=1)
    bridged = rows_of(line(), readings, account, **options)
    assert bridged["total"].sel(variable="a").values == pytest.approx(truth, rel=1e-4)
    assert any("oil at a.base_density, a.T (7 of 96 rows)" in note for note in bridged.notes)

    readings[["Fb", "W"]] = np.nan
    alone = rows_of(line(), readings, account, **options)
    total, sd = (alone[name].sel(variable="a").values for name in ("total", "total_sd"))
    assert np.isnan(total).tolist() == [False, True, False, False]
    assert abs(total[2] - truth[2]) < 2 * sd[2]  # one hour is a short gap
    assert alone["measured_total"].sel(sensor="Fa").sum() == pytest.approx(readings["Fa"].sum())


def test_the_loss_is_tested_through_the_conversions():
    readings, mass = line_readings(48, noise=0)
    readings["W"] -= 1.0
    books = rows_of(line(), readings, account, set_aside=False).isel(period=0)
    assert float(books["loss"]) == pytest.approx(48, abs=0.2)
    assert float(books["loss_sd"]) == pytest.approx(8e-4 * mass.sum(), rel=0.1)


def test_designs_take_no_number_from_a_state_out_of_range():
    def design(temperature):
        nominal = {"a.T": temperature, "b.T": 30, "a.base_density": 845, "b.base_density": 845}
        content = line(variables={name: {"nominal": value} for name, value in nominal.items()})
        content["streams"]["a"]["nominal"] = 100
        content["sensors"] = {name: own for name, own in content["sensors"].items() if "a" in name}
        return open_plant(content)

    expected = 100 * np.sqrt(1e-3**2 + 5e-4**2 + (0.54 / 845 * 1.09) ** 2 + (0.224 * 9.1e-4) ** 2)
    assert precision(design(80))["sd"].sel(variable="a") == pytest.approx(expected, rel=0.01)
    hot = precision(design(200))
    assert hot["sd"].sel(variable="a").isnull()
    assert any("oil at a.base_density, a.T" in note for note in hot.notes)
    assert classify(design(200))["category"].sel(variable="a") == "unobservable"


def test_intervals_leave_the_correlation_out():
    content = line()
    for sensor in content["sensors"].values():
        sensor["bound"] = "1%"
    result = rows_of(content, line_readings(2, noise=0)[0], intervals).sel(variable="a")
    assert result["lower"].values[0] < 100 < result["upper"].values[0]


def test_a_tank_that_only_warms_up_neither_gains_nor_loses(tmp_path):
    """The laboratory gives the density every other day, in a file of its own."""
    plant = open_plant(
        {
            "unit": "t/h",
            "streams": {"fill": {"to": "T7"}, "draw": {"from": "T7"}},
            "tanks": {"T7": {"area": 2500, "fluid": "oil product"}},
            "sensors": {
                "F": {"measures": "fill", "sd": 0.1},
                "L": {"measures": "T7.level", "unit": "mm", "sd": 1},
                "T": {"measures": "T7.T", "sd": 0.1},
                "D": {"measures": "T7.base_density", "sd": 0.01, "holds": "3d"},
            },
        }
    )
    time = pd.date_range("2026-03-01", periods=5, freq="D", name="time")
    temperature = np.array([10.0, 14, 25, 22, 35])
    mass = 20_000 + 24 * 30.0 * np.arange(5)
    level = 1e6 * mass / 845 / shrinkage(temperature) / 2500
    pd.DataFrame({"F": 50.0, "L": level, "T": temperature}, time).to_csv(tmp_path / "a.csv")
    pd.DataFrame({"D": [845, 845.001, 845]}, time[::2]).to_csv(tmp_path / "b.csv")
    campaign = open_campaign([tmp_path / "a.csv", tmp_path / "b.csv"], plant)
    rows = estimates(reconcile(plant, campaign))
    assert rows["T7.inventory"].values == pytest.approx(mass, rel=3e-5)
    assert rows["draw"].values[1:] == pytest.approx(20, abs=0.03)
    books = account(plant, campaign).isel(period=0)
    assert books["total"].sel(variable="draw") == pytest.approx(96 * 20, abs=1)


def test_a_crude_with_a_heat_capacity_is_the_users_own():
    content = {"fluids": {"crude": {"cp": 2}}, "streams": {"s": {"fluid": "crude"}}}
    assert open_plant(content)["variable"].values.tolist() == ["s", "s.T", "s.h"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ({"base_temperature": "25 degC"}, "15 degC, 20 degC or 60 degF"),
        ({"unit": "MW"}, "needs a unit like kg/h or m3/h"),
        ({"unit": None}, "needs a unit like kg/h or m3/h"),
        ({"tanks": {"cooler": {"area": 5, "fluid": "crud"}}}, 'Did you mean "crude"'),
        ({"nodes": {"cooler": {"heat": "Q"}}}, 'one that has a "cp"'),
    ],
)
def test_mistakes_are_named_once(content, message):
    with pytest.raises(InputError, match=message) as error:
        open_plant(line() | content)
    assert len(error.value.problems) <= 2


@pytest.mark.parametrize("kind", ["holds", "composite"])
def test_a_sample_counts_in_a_campaign_of_one_row(kind):
    sensors = {"F": {"measures": "s", "sd": 1}, "L": {"measures": "s.T", "sd": 1, kind: "12h"}}
    plant = open_plant({"unit": "t/h", "streams": {"s": {"fluid": "crude"}}, "sensors": sensors})
    row = pd.DataFrame({"F": [100.0], "L": [30.0]}, pd.to_datetime(["2026-03-01 06:00"]))
    assert open_campaign(row, plant)["reading"].values.tolist() == [[100, 30]]
