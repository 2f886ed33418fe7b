"""Natural gas by GERG-2008 and ISO 6976, through plant files.

The densities are NIST's, from its project AGA8. The calorific values are those of ISO 6976:2016,
Annex D.2, as the project iso6976-py_2016 quotes them.
"""

import numpy as np
import pytest
from CoolProp.CoolProp import PropsSI
from hypothesis import given
from hypothesis import strategies as st

from meterwise.datasets import open_plant
from meterwise.schemas import InputError
from meterwise.stages.physics import gas
from support.metering import check_values, estimates, flagged, read_exactly, rows_of

KELVIN = {"temperature_unit": "K", "pressure_unit": "MPa"}
LEAN = {"methane": 0.93, "ethane": 0.04, "nitrogen": 0.03}


def of_gas(composition, readings, units=None, **plant):
    fluids = {"g": {"composition": composition}}
    return read_exactly({"fluid": "g"}, readings, units, fluids=fluids, **KELVIN | plant)


def test_the_check_gas():
    composition = dict(check_values("gerg_check_gas").values)
    result = estimates(of_gas(composition, {"volume": 2.0, "p": 50.0, "T": 400.0}))
    assert result["s.density"][0] == pytest.approx(12.79828626082062 * 20.5427445016, rel=1e-12)
    assert result["s"][0] == pytest.approx(2 * result["s.density"][0])
    state = np.array([[50.0], [400.0], *([composition[name]] for name in gas.COMPONENTS)])
    assert gas.isentropic_exponent(*state) == pytest.approx(2.683820255058032, rel=1e-12)


@pytest.mark.parametrize(("number", "states"), list(check_values("gerg_states").groupby("gas")))
def test_published_states_beside_the_saturation_line(number, states):
    composition = check_values("gerg_gases").set_index("gas").loc[number]
    molar_mass = sum(gas.COMPONENTS[name].molar_mass * x for name, x in composition.items())
    density = states["density_mol_l"].values * molar_mass / composition.sum()
    pressure, temperature = states["published_gerg_MPa"].values, states["T_K"].values
    x = [np.full(pressure.size, composition[name] / 100) for name in gas.COMPONENTS]
    # NIST's own program misses these rounded states by up to 5.1e-4 MPa.
    low, high = (gas.density(pressure + margin, temperature, *x) for margin in (-5.1e-4, 5.1e-4))
    assert ((low < density) & (density < high)).all()

    found = estimates(of_gas(dict(composition), {"p": pressure, "T": temperature}))["s.density"]
    # One state has over twice methane's vapour pressure, and so is a liquid.
    expected = np.where(temperature < 130, np.nan, gas.density(pressure, temperature, *x))
    assert found.values == pytest.approx(expected, rel=1e-12, nan_ok=True)


@given(
    st.floats(0, 0.1),
    st.floats(0, 0.1),
    st.floats(0, 0.05),
    st.floats(0.1, 12),
    st.floats(265, 340),
)
def test_coolprop_agrees(ethane, nitrogen, carbon_dioxide, pressure, temperature):
    """It mixes as GERG-2008 does, and has other equations for the pure components."""
    minor = np.array([ethane, nitrogen, carbon_dioxide]).round(4) + 1e-4
    fractions = [1 - minor.sum(), *minor]
    composition = dict(
        zip(("methane", "ethane", "nitrogen", "carbon_dioxide"), fractions, strict=True)
    )
    names = ("Methane", "Ethane", "Nitrogen", "CO2")
    mixture = "&".join(f"{name}[{x}]" for name, x in zip(names, fractions, strict=True))
    readings = {"volume": 1.0, "p": pressure, "T": temperature}
    result = estimates(of_gas(composition, readings, base_temperature="20 degC")).loc[0]
    density = PropsSI("D", "P|gas", 1e6 * pressure, "T", temperature, mixture)
    assert result["s.density"] == pytest.approx(density, rel=5e-4)
    base_density = PropsSI("D", "P|gas", 101_325, "T", 293.15, mixture)
    assert result["s"] / result["s.standard_volume"] == pytest.approx(base_density, rel=1e-4)


def test_the_example_of_iso_6976():
    """The tables' own uncertainties are entered as constants, as in the standard's Annex B."""
    table = check_values("iso6976_gas").set_index("component")
    x = table["mole_fraction"]
    carbon, hydrogen, nitrogen, oxygen = x @ np.array(
        [[1, 4, 0, 0], [2, 6, 0, 0], [3, 8, 0, 0], [0, 0, 2, 0], [1, 0, 0, 2]]
    )
    atoms = [4e-4 * carbon, 3.5e-5 * hydrogen, 1e-4 * nitrogen, 1.5e-4 * oxygen]
    summed = x @ table["summation_factor_15C"]
    of_tables = {
        "H": np.linalg.norm(x * table["gross_cv_sd"]) / 906.18,
        "M": np.linalg.norm(atoms) / 17.388,
        "Z": 2 * summed * np.linalg.norm(x * [5e-4, 11e-4, 16e-4, 1e-3, 2e-3]) / (1 - summed**2),
    }
    sensors = {name: {"measures": name, "value": 1, "sd": sd} for name, sd in of_tables.items()}
    sensors |= {name: {"measures": f"s.{name}", "sd": sd} for name, sd in table["sd"].items()}
    sensors["F"] = {"measures": "s", "sd": 0}
    molar_mass = " + ".join(f"{mass} * s.{name}" for name, mass in table["molar_mass"].items())
    plant = {
        "unit": "kg/s",
        "fluids": {"g": {"composition": dict(x), "normalise": False}},
        "streams": {"s": {"fluid": "g"}},
        "variables": dict.fromkeys(of_tables),
        "derived": {
            "molar_mass": molar_mass,
            "compression": "molar_mass * 101.325 / 8.3144621 / 288.15 / 3600"
            " * s.standard_volume / s",
            "per_mole": "H * s.energy / s * molar_mass",
            "per_kg": "H / M * s.energy / s",
            "per_m3": "H / Z * 3600 * s.energy / s.standard_volume",
        },
        "sensors": sensors,
    }
    result = rows_of(plant, {"F": 1.0, **x})
    value, sd = (estimates(result, name).loc[0] for name in ("estimate", "sd"))
    assert value["molar_mass"] == pytest.approx(17.38843, abs=5e-6)
    assert value["compression"] == pytest.approx(0.99776224, abs=5e-9)
    assert value[["per_mole", "per_kg", "per_m3"]].values == pytest.approx(
        [906.179959, 52.113961, 38.410611], abs=5e-7
    )
    assert sd[["per_mole", "per_kg", "per_m3"]].values == pytest.approx(
        [0.615609872, 0.024301, 0.026267], abs=1e-6
    )


def test_a_measured_composition_is_normalised_and_may_be_in_per_cent():
    state = {"volume": 100.0, "p": 5.0, "T": 290.0}
    stated = estimates(of_gas({"methane": 88, "ethane": 9, "nitrogen": 3}, state))
    analysis = {"methane": 88 * 0.98, "ethane": 9 * 0.98, "nitrogen": 0.03 * 0.98}
    measured = estimates(of_gas(LEAN, state | analysis, {"methane": "mol%", "ethane": "%"}))
    assert measured[stated.columns].values == pytest.approx(stated.values)


@pytest.mark.parametrize(
    ("unit", "base", "factor"), [("Sm3/h", "15 degC", 1), ("scf/h", "60 degF", 0.3048**3)]
)
def test_a_flow_computer_may_give_the_standard_volume(unit, base, factor):
    readings = {"standard_volume": 1000.0}
    result = of_gas(LEAN, readings, {"standard_volume": unit}, unit="Sm3/h", base_temperature=base)
    assert estimates(result)["s"][0] == pytest.approx(1000 * factor)
    assert estimates(result)["s.energy"][0] == pytest.approx(1000 * factor * 37.75 / 3600, rel=3e-3)
    assert not flagged(result)


def test_liquids_and_states_beyond_the_range_give_no_number():
    readings = {"volume": 1.0, "p": [0.7, 1.0, 2.0, 80, -0.1, 0.1], "T": [293.0] * 5 + [720.0]}
    result = of_gas({"propane": 1}, readings)
    assert flagged(result) == {"gas at s.p, s.T": [1, 2, 3, 4, 5]}
    assert estimates(result)[["s", "s.density", "s.energy"]].isna().sum().tolist() == [5, 5, 5]
    assert flagged(of_gas(LEAN, {"volume": 1.0, "p": 0.5, "T": 110.0}))


def test_a_failed_chromatograph_gives_no_energy():
    result = of_gas(
        LEAN, {"flow": 10.0, "methane": [0.93, 0.0, 93.0, 0.93], "ethane": [0.04, 0, 4, -0.03]}
    )
    assert flagged(result)["analysis at s.methane, s.ethane"] == [1, 2, 3]
    assert estimates(result)["s.energy"].isna().tolist() == [False, True, True, True]


@pytest.mark.parametrize(
    ("fluid", "message"),
    [
        ({"composition": {"methane": 0.9}}, "add up to 0.9"),
        ({"composition": {"methane": 1.1, "ethane": -0.1}}, "greater than or equal to 0"),
        ({"composition": {"methane": 0.9, "carbon dioxide": 0.1}}, 'mean "carbon_dioxide"'),
        ({"composition": {"decane": 1}}, "too heavy"),
        ({"composition": LEAN, "cp": 2}, "either"),
    ],
)
def test_mistakes_are_named(fluid, message):
    with pytest.raises(InputError, match=message):
        open_plant({"unit": "t/h", "fluids": {"g": fluid}, "streams": {"s": {"fluid": "g"}}})


def test_without_the_extra_the_message_says_how_to_get_it(monkeypatch):
    monkeypatch.setattr(gas, "is_installed", lambda: False)
    with pytest.raises(InputError, match=r"pip install \"\.\[gas\]\""):
        of_gas(LEAN, {"volume": 1.0})
