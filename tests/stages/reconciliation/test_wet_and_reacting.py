"""Wet streams and reactions, against balances that are worked out by hand."""

import numpy as np
import pytest

from meterwise.datasets import open_plant
from meterwise.schemas import InputError
from meterwise.stages import account, isolate
from support.metering import estimates, rows_of

MILL = {
    "unit": "t/h",
    "components": ["Cu"],
    "streams": {"ore": {"to": "mill", "wet": True}, "pulp": {"from": "mill", "wet": True}},
    "sensors": {
        "W": {"measures": "ore.wet", "sd": "1%", "systematic": 0},
        "M": {"measures": "ore.moisture", "sd": 0.3, "systematic": 0},
        "A": {"measures": "ore.Cu", "sd": 0.02},
    },
}


def test_a_wet_stream_is_its_dry_mass():
    readings = {"W": [500.0, 0.0, 100.0], "M": [4.0, np.nan, 20.0], "A": 1.0}
    rows = rows_of(MILL, readings)
    assert estimates(rows)["pulp"].values == pytest.approx([480, 0, 80], abs=1e-6)
    assert estimates(rows, "sd")["ore"][0] == pytest.approx(np.hypot(4.8, 1.5))
    books = rows_of(MILL, readings, account).isel(period=0)
    assert books["component"].values.tolist() == ["Cu"]
    totals = books["total"].sel(variable=["ore", "ore.wet", "ore.moisture"]).values
    assert totals == pytest.approx([560, 600, 100 * 40 / 600])
    assert books["component_total"].sel(variable="pulp").item() == pytest.approx(5.6)


def test_isolate_blames_the_moisture():
    random = np.random.default_rng(0)
    dry = 500 + 40 * np.sin(np.arange(200) / 15)
    readings = {
        "W": dry / 0.95 * random.normal(1, 0.01, 200),
        "M": random.normal(5, 0.3, 200) + 6 * (np.arange(200) >= 120),
        "A": random.normal(1, 0.02, 200),
        "D": dry * random.normal(1, 0.005, 200),
    }
    plant = MILL | {"sensors": MILL["sensors"] | {"D": {"measures": "pulp", "sd": "0.5%"}}}
    assert rows_of(plant, readings, isolate)["episode_target"].values.tolist() == ["M"]


MOLAR_MASS = {"CH4": 16.0425, "H2O": 18.0153, "CO": 28.0101, "CO2": 44.0095, "H2": 2.01588}
FEED = np.array([100.0, 300, 0, 0, 0])
PRODUCT = FEED + 80 * np.array([-1, -1, 1, 0, 3]) + 30 * np.array([0, -1, -1, 1, 1])
REACTIONS = ["CH4 + H2O -> CO + 3 H2", "CO + H2O <=> CO2 + H2"]


def reformer(unit, reactions=REACTIONS, **more):
    measured = ["feed", *(f"feed.{name}" for name in MOLAR_MASS), "gas.CH4", "gas.CO2", "gas.H2"]
    return {
        "unit": unit,
        "components": list(MOLAR_MASS),
        "streams": {"feed": {"to": "reformer"}, "gas": {"from": "reformer"}},
        "reactions": {"reformer": reactions},
        "sensors": {name: {"measures": name, "sd": "1% + 0.01"} for name in measured},
        **more,
    }


@pytest.mark.parametrize("closure", [False, True])
@pytest.mark.parametrize("unit", ["t/h", "kmol/h"])
def test_extents_follow_from_the_analyses(unit, closure):
    weight = np.array(list(MOLAR_MASS.values())) / 1000 if unit == "t/h" else 1.0
    truth = {}
    for stream, moles in (("feed", FEED), ("gas", PRODUCT)):
        truth[stream] = (moles * weight).sum()
        shares = 100 * moles * weight / truth[stream]
        truth |= {f"{stream}.{name}": share for name, share in zip(MOLAR_MASS, shares, strict=True)}
    plant = reformer(unit, closure=closure)
    readings = {name: [truth[name]] * 3 for name in plant["sensors"]}
    rows = rows_of(plant, readings)
    row = estimates(rows).loc[0]
    assert row[list(truth)].values == pytest.approx(list(truth.values()), rel=1e-4, abs=1e-3)
    assert row[["reformer.extent_1", "reformer.extent_2"]].values == pytest.approx(
        [80, 30], rel=1e-4
    )
    assert rows["dof"].values[0] == 1 + closure

    plant["sensors"]["gas"] = {"measures": "gas", "sd": "1%"}
    books = rows_of(plant, readings | {"gas": truth["gas"]}, account).isel(period=0)
    assert books["total"].sel(variable="reformer.extent_1") == pytest.approx(240, rel=1e-4)
    assert not abs(books["loss"]) > 1e-3  # more moles are no gain


def test_a_component_may_state_its_formula():
    components = {"vitriol": {"formula": "CuSO4·5H2O"}, "CuSO4": None, "water": {"formula": "H2O"}}
    plant = {
        "unit": "kg/h",
        "components": components,
        "streams": {"in": {"to": "kiln"}, "out": {"from": "kiln"}},
        "reactions": {"kiln": "vitriol = CuSO4 + 5water"},
        "sensors": {
            name: {"measures": name, "sd": 0.01}
            for name in ("in", "in.vitriol", "in.water", "out.vitriol")
        },
    }
    row = estimates(
        rows_of(plant, {"in": 10.0, "in.vitriol": 100.0, "in.water": 0.0, "out.vitriol": 0.0})
    )
    assert row["out.water"][0] == pytest.approx(36.08, abs=0.01)


@pytest.mark.parametrize(
    ("plant", "message"),
    [
        (reformer("t/h", ["CH4 + H2O -> CO + 2 H2"]), r"balance in H \(6 in, 4 out\)"),
        (reformer("t/h", ["CH4 + H20 -> CO + 3 H2"]), '"H20", which is not a component'),
        (reformer("t/h", ["CH4 + H2O"]), "needs two sides"),
        (reformer("m3/h"), "flows of mass or of moles"),
        (reformer("t/h", components={name: {"unit": "mol%"} for name in MOLAR_MASS}), "no share"),
        (reformer("t/h", ["coke -> coke"], components=[*MOLAR_MASS, "coke"]), '"formula"'),
        (reformer("t/h") | {"reactions": {"reformr": REACTIONS}}, 'mean "reformer"'),
    ],
)
def test_mistakes_are_named(plant, message):
    with pytest.raises(InputError, match=message):
        open_plant(plant)
