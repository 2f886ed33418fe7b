import numpy as np
import pytest

from meterwise.datasets import open_plant
from meterwise.stages import classify
from support.plants import campaign_of, case, textbook


def reconciled(name):
    given = case(name)
    plant = open_plant(given["plant"])
    readings = [given["readings"][sensor] for sensor in plant["sensor"].to_numpy()]
    return textbook(plant, campaign_of(plant, readings)).isel(time=0), given["expected"]


@pytest.mark.parametrize(
    ("name", "rounding"),
    [
        ("exchanger-bypass", 0.005),
        ("rosenberg", 1e-5),
        ("sixteen-streams", 1e-6),
        ("steam-metering", 1e-3),
        ("fifty-streams", 1e-2),
        ("vdi2048", 1e-3),
    ],
)
def test_estimates_match_to_the_rounding_of_the_source(name, rounding):
    result, expected = reconciled(name)
    got = result["estimate"].sel(variable=list(expected["estimate"]))
    np.testing.assert_allclose(got, list(expected["estimate"].values()), rtol=0, atol=rounding)


def test_vdi2048_uncertainties_and_global_test():
    result, expected = reconciled("vdi2048")
    u95 = 1.96 * result["sd"].sel(variable=list(expected["u95"]))
    np.testing.assert_allclose(u95, list(expected["u95"].values()), rtol=0, atol=1e-3)
    assert result["dof"] == expected["dof"]
    assert float(result["chi2"]) == pytest.approx(expected["chi2"], abs=1e-5)


def test_seven_arcs_classification():
    given = case("seven-arcs")
    sensors = {f"F{arc}": {"measures": f"q{arc}", "sd": 1} for arc in (1, 2, 3)}
    result = classify(open_plant({**given["plant"], "sensors": sensors}))
    for category, names in given["expected"]["with_sensors_on_q1_q2_q3"].items():
        assert result["variable"][result["category"] == category].to_numpy().tolist() == names
    witness = result["witness"].sel(variable="q4").item()
    assert sorted(witness.split(": ")[1].split(", ")) == ["q4", "q5", "q7"]


def test_seven_arcs_cycles_and_the_papers_equations_37():
    given = case("seven-arcs")
    result = classify(open_plant(given["plant"]))
    cycles = [(np.flatnonzero(row) + 1).tolist() for row in result["cycles"].to_numpy()]
    assert sorted(cycles) == sorted(given["expected"]["cycles"])
    assert result.sizes["fundamental_cycle"] == 3
    assert sorted(result["redundancy_equation"].to_numpy()) == ["q1 = q6", "q3 = q5 + q7"]
