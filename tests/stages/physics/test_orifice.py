"""Orifices and nozzles by ISO 5167, through plant files.

The nozzles' coefficients and the expansibility are those of ISO 5167-3 and -4, as the tests of the
library fluids quote them. The orifices' flows were computed with that library's own solver.
"""

import numpy as np
import pytest
from CoolProp.CoolProp import PropsSI
from hypothesis import assume, given
from hypothesis import strategies as st
from pvtlib.metering.differential_pressure_flowmeters import (
    calculate_expansibility_orifice,
    calculate_flow_orifice,
)

from meterwise.datasets import open_plant
from meterwise.schemas import InputError
from meterwise.stages import account, isolate, reconcile
from support.metering import check_values, estimates, flagged, read_exactly, rows_of

SI = {"unit": "kg/s", "pressure_unit": "Pa", "temperature_unit": "K"}
PLATE = {"pipe": 0.2, "bore": 0.1, "taps": "flange", "unit": "Pa"}
BRINE = PLATE | {"density": 1100, "viscosity": 1.5}


def by_pvtlib(plate, dp, density, viscosity, p=None, kappa=None):
    pipe, bore = plate["pipe"], plate["bore"]
    epsilon = calculate_expansibility_orifice(p / 1e5, dp / 100, bore / pipe, kappa) if kappa else 1
    taps = plate["taps"].split()[0]
    flow = calculate_flow_orifice(
        pipe, bore, dp / 100, density, mu=viscosity, epsilon=epsilon, tapping=taps
    )
    return flow["MassFlow"] / 3600


@pytest.mark.parametrize(
    ("kind", "table"), list(check_values("nozzles").groupby(["meter", "beta"]))
)
def test_published_coefficients_of_nozzles(kind, table):
    meter, beta = kind
    nozzle = {"pipe": 0.2, "bore": 0.2 * beta, "nozzle": meter.removesuffix(" nozzle")}
    nozzle |= {"density": 1000, "viscosity": 1, "unit": "Pa"}
    flow = table["Re"].values * np.pi * 0.2 * 1e-3 / 4
    area = np.pi / 4 * (0.2 * beta) ** 2 / np.sqrt(1 - beta**4)
    dp = (flow / table["published_C"].values / area) ** 2 / 2000
    result = estimates(read_exactly({"orifice": nozzle}, {"dp": dp}, **SI))
    # One figure stands exactly between two printed ones.
    assert result["s.C"].values == pytest.approx(table["published_C"].values, abs=5.2e-5)
    assert result["s"].values == pytest.approx(flow, rel=6e-5)


def test_the_published_expansibility_of_a_nozzle():
    nozzle = {"pipe": 0.1, "bore": 0.06, "nozzle": "long radius", "unit": "Pa"}
    nozzle |= {"density": 40, "viscosity": 0.012, "isentropic_exponent": 1.3}
    row = estimates(read_exactly({"orifice": nozzle}, {"dp": 5e4, "p": 6e6}, **SI)).loc[0]
    ideal = np.pi / 4 * 0.06**2 * np.sqrt(2 * 5e4 * 40 / (1 - 0.6**4))
    assert row["s"] / row["s.C"] / ideal == pytest.approx(0.994236, abs=5e-7)


@pytest.mark.parametrize("case", list(check_values("orifices").itertuples()))
def test_computed_flows_of_orifices(case):
    plate = {"pipe": case.D_m, "bore": case.d_m, "taps": case.taps, "unit": "Pa"}
    plate |= {"density": case.rho, "viscosity": 1000 * case.mu}
    readings = {"dp": case.dp_Pa}
    if case.kappa > 0:
        plate["isentropic_exponent"] = case.kappa
        readings["p"] = case.p_Pa
    result = estimates(read_exactly({"orifice": plate}, readings, **SI))
    assert result["s"][0] == pytest.approx(case.computed_fluids_kg_s, rel=1e-9)


@given(
    st.floats(0.05, 1),
    st.floats(0.26, 0.74),
    st.sampled_from(["corner", "flange", "D and D/2"]),
    st.floats(500, 1e5),
)
def test_pvtlib_agrees(pipe, beta, taps, dp):
    plate = {"pipe": pipe, "bore": beta * pipe, "taps": taps, "unit": "Pa"}
    fluid = {"density": 30, "viscosity": 0.015, "isentropic_exponent": 1.35}
    result = read_exactly({"orifice": plate | fluid}, {"dp": dp, "p": 3e6}, **SI)
    assume(not flagged(result))
    assert estimates(result)["s"][0] == pytest.approx(
        by_pvtlib(plate, dp, 30, 1.5e-5, 3e6, 1.35), rel=1e-7
    )


@pytest.mark.parametrize(
    ("fluid", "substance", "p", "temperature"),
    [("water", "Water", 1e6, 330.0), ("steam", "Water", 4e6, 670.0), ("g", "Methane", 6e6, 285.0)],
)
def test_a_fluid_brings_its_own_properties(fluid, substance, p, temperature):
    fluids = {"g": {"composition": {"methane": 1}}}
    readings = {"dp": 3e4, "p": p, "T": temperature}
    result = read_exactly({"fluid": fluid, "orifice": PLATE}, readings, fluids=fluids, **SI)
    density, viscosity, kappa = (
        PropsSI(name, "P", p, "T", temperature, substance)
        for name in ("D", "V", "isentropic_expansion_coefficient")
    )
    expected = by_pvtlib(PLATE, 3e4, density, viscosity, p, fluid != "water" and kappa)
    assert estimates(result)["s"][0] == pytest.approx(expected, rel=1.5e-4)


def test_an_oil_is_metered_at_its_line_density():
    readings = {"dp": 3e4, "base_density": 845.0, "T": 340.0}
    stream = {"fluid": "oil product", "orifice": PLATE | {"viscosity": 2}}
    row = estimates(read_exactly(stream, readings, **SI)).loc[0]
    assert row["s.density"] == pytest.approx(845 * np.exp(-0.04341 * (1 + 0.8 * 0.04341)), abs=0.02)
    assert row["s"] == pytest.approx(by_pvtlib(PLATE, 3e4, row["s.density"], 2e-3))
    assert row["s.volume"] == pytest.approx(3600 * row["s"] / row["s.density"])


@pytest.mark.parametrize(
    ("changes", "dp", "u95"),
    [
        ({}, 3e4, 0.5),
        ({"bore": 0.03}, 3e4, 0.55),
        ({"bore": 0.14}, 3e4, 1.667 * 0.7 - 0.5),
        ({"pipe": 0.06, "bore": 0.03}, 3e4, 0.5 + 0.9 * 0.25 * (2.8 - 60 / 25.4)),
        ({"bore": 0.12, "taps": "corner"}, 30, 1.0),
        ({"isentropic_exponent": 1.4}, 1e5, np.hypot(0.5, 3.5 * 0.2 / 1.4)),
    ],
)
def test_the_standards_uncertainty(changes, dp, u95):
    readings = {"dp": dp, "p": 5e5} if "isentropic_exponent" in changes else {"dp": dp}
    result = read_exactly({"orifice": BRINE | changes}, readings, **SI)
    share = estimates(result, "sd")["s"][0] / estimates(result)["s"][0]
    # C falls a little as the flow rises, which takes back a thousandth of epsilon's error.
    assert 196 * share == pytest.approx(u95, rel=1e-3)


def metered(**sensors):
    sensors = {"P": {"measures": "s.dp", "sd": "0.5% + 5", "systematic": 0}, **sensors}
    streams = {"s": {"to": "pump", "orifice": BRINE}, "out": {"from": "pump"}}
    return {**SI, "streams": streams, "sensors": sensors}


def flows(dp):
    return np.array(
        [np.sign(own) * by_pvtlib(PLATE, abs(own), 1100, 1.5e-3) if own else 0 for own in dp]
    )


def test_the_plates_error_lasts_and_the_total_follows_the_root():
    dp = np.random.default_rng(0).uniform(2e3, 4e4, 240)
    dp[100:110] = 0
    books = rows_of(metered(), {"P": dp}, account).sel(variable="s").isel(period=0)
    assert float(books["total"]) == pytest.approx(3600 * flows(dp).sum(), rel=1e-6)
    assert 196 * float(books["total_sd"] / books["total"]) == pytest.approx(0.5, rel=0.08)
    rows = rows_of(metered(), {"P": dp}, reconcile).sel(variable="s").isel(time=0)
    assert 196 * float(rows["sd"] / rows["estimate"]) > 0.5


def test_a_long_gap_of_the_pressure_drop_leaves_the_total_open():
    dp = np.full(48, 2e4)
    dp[30:40] = np.nan
    books = rows_of(metered(), {"P": dp}, account, every="day").sel(variable="s")
    assert books["total"].isnull().values.tolist() == [False, True]


@pytest.mark.parametrize("has_check", [False, True])
def test_zero_and_reversed_pressure_drops(has_check):
    dp = np.array([2e4, 0, -2e4, 3, -8, 1e3])
    truth = flows(dp * (abs(dp) > 10))
    check = {"W": {"measures": "out", "sd": 0.2}} if has_check else {}
    result = rows_of(metered(**check), {"P": dp} | ({"W": truth} if has_check else {}))
    value, sd = (estimates(result, name)["s"].values for name in ("estimate", "sd"))
    assert result["converged"].all()
    assert not flagged(result)
    assert value[[0, 1, 2, 5]] == pytest.approx(truth[[0, 1, 2, 5]], abs=1e-6)
    assert (abs(value - truth) < 3.5 * sd).all()


def test_flows_beyond_the_standard_give_no_number():
    slow = read_exactly({"orifice": BRINE | {"viscosity": 30}}, {"dp": [1e5, 2e3]}, **SI)
    assert flagged(slow) == {"Reynolds number at s.dp": [1]}
    plate = BRINE | {"density": 2, "viscosity": 0.02, "isentropic_exponent": 1.4}
    steep = read_exactly({"orifice": plate}, {"dp": [4e4, 6e4], "p": 2e5}, **SI)
    assert flagged(steep) == {"pressure ratio at s.dp, s.p": [1]}
    for result in (slow, steep):
        assert estimates(result)["s"].isna().tolist() == [False, True]


def test_isolate_blames_the_transmitter_and_not_a_plate_within_its_uncertainty():
    random = np.random.default_rng(1)
    dp = 2e4 * (1 + 0.3 * np.sin(np.arange(300) / 20))
    readings = {"P": dp * random.normal(1, 0.005, 300)}
    readings |= {name: 1.004 * flows(dp) * random.normal(1, 0.001, 300) for name in "VW"}
    check = {name: {"measures": "out", "sd": "0.1%", "systematic": "0.05%"} for name in "VW"}
    sound = rows_of(metered(**check), readings, isolate)
    assert not sound.sizes["episode"]
    assert estimates(sound)["s.C_factor"].mean() == pytest.approx(1.004, abs=5e-4)
    readings["P"][150:200] += 1500
    faulty = rows_of(metered(**check), readings, isolate)
    assert faulty["episode_target"].values.tolist() == ["P"]
    assert faulty["episode_size"].item() == pytest.approx(1500, rel=0.05)


@pytest.mark.parametrize(
    ("stream", "message"),
    [
        ({"orifice": BRINE | {"bore": 0.17}}, "0.85 as its bore / pipe"),
        ({"orifice": BRINE | {"pipe": 200, "bore": 100}}, "diameters in m"),
        ({"orifice": BRINE | {"taps": "flanges"}}, 'mean "flange"'),
        ({"orifice": BRINE | {"constant": 1}}, "both"),
        ({"orifice": {"pipe": 0.2, "bore": 0.1}}, 'one of "taps" and "nozzle"'),
        ({"orifice": PLATE}, "needs the density"),
        ({"orifice": PLATE, "fluid": "crude"}, "needs a viscosity"),
        ({"orifice": PLATE, "fluid": "wet steam"}, "wet steam"),
        ({"orifice": BRINE | {"unit": "kg"}}, "cannot be converted"),
    ],
)
def test_mistakes_are_named(stream, message):
    with pytest.raises(InputError, match=message):
        open_plant({**SI, "streams": {"s": stream}})
