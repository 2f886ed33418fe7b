"""Nonlinear rows that are degenerate, singular or have two optima."""

import numpy as np
import pytest

from meterwise.datasets import open_plant
from meterwise.stages import isolate, precision
from support.plants import campaign_of, episodes, textbook

GRADES = {"a": 4.0, "b": 6.0, "c": 2.0}
SHARES = {"a": 0.8, "b": 0.2, "c": 0.5}


def assayed(streams, splitters, truth):
    """One flow meter and every assay, with 200 rows of readings. No nominal is given."""
    read = {name: value for name, value in truth.items() if "." in name or name == "feed"}
    sensors = {name: {"measures": name, "sd": 0.02 * value} for name, value in read.items()}
    streams = {name: dict(zip(("from", "to"), ends, strict=True)) for name, ends in streams.items()}
    content = {"streams": streams, "splitters": splitters, "components": list(GRADES)}
    plant = open_plant(content | {"sensors": sensors})
    noise = np.random.default_rng(0).normal(1, 0.02, (200, len(read)))
    return plant, campaign_of(plant, noise * list(read.values()))


def grades(*streams):
    return {f"{stream}.{name}": grade for stream in streams for name, grade in GRADES.items()}


SEPARATED = {f"top.{name}": GRADES[name] * share / 0.4 for name, share in SHARES.items()} | {
    f"bottom.{name}": GRADES[name] * (1 - share) / 0.6 for name, share in SHARES.items()
}
CELL = {"top": ("cell", None), "bottom": ("cell", None)}
TEE = {"feed": (None, "tee")}


@pytest.mark.parametrize(
    ("streams", "truth", "hidden", "dof"),
    [
        pytest.param(
            TEE | {"left": ("tee", "join"), "right": ("tee", "join"), "on": ("join", "cell")},
            {"on": 100, "top": 40, "bottom": 60} | grades("on"),
            ["left", "right"],
            11,
            id="the branches meet again",
        ),
        pytest.param(
            TEE | {"left": ("tee", None), "right": ("tee", "cell")},
            {},
            ["left", "right", "top", "bottom"],
            8,
            id="nothing sets the flow of a branch",
        ),
    ],
)
def test_a_splitter_with_no_flow_meter_after_it(streams, truth, hidden, dof):
    truth = truth | {"feed": 100} | grades("feed", "left", "right") | SEPARATED
    plant, campaign = assayed(streams | CELL, ["tee"], truth)
    result = textbook(plant, campaign)
    assert (result["dof"] == dof).all()
    assert result["chi2"].mean() == pytest.approx(dof, rel=0.1)
    assert result["estimate"].sel(variable=hidden).isnull().all()
    assert result["z"].sel(sensor="feed").isnull().all()
    found = result.sel(variable=list(truth))
    covers = np.abs(found["estimate"] - list(truth.values())) < 1.96 * found["sd"]
    assert covers.mean() == pytest.approx(0.95, abs=0.02)
    assert not episodes(isolate(plant, campaign))


@pytest.mark.parametrize(("flow", "outlet", "mean"), [(20, 40, 20 / np.log(1.5)), (10, 60, 40)])
def test_an_exchanger_also_with_equal_differences(flow, outlet, mean):
    truth = {"hot": 10, "cold": flow, "T1": 100, "T2": 60, "t1": 20, "t2": outlet}
    equations = {
        "given": "duty = hot * 4.18 * (T1 - T2)",
        "taken": "duty = cold * 4.18 * (t2 - t1)",
        "passed": "duty = UA * logmean(T1 - t2, T2 - t1)",
    }
    plant = open_plant(
        {
            "variables": dict.fromkeys([*truth, "duty", "UA"]),
            "equations": equations,
            "sensors": {name: {"measures": name, "sd": 0.2} for name in truth},
        }
    )
    readings = np.random.default_rng(0).normal(list(truth.values()), 0.2, (1000, 6))
    readings[0] = list(truth.values())
    found = textbook(plant, campaign_of(plant, readings)).sel(variable="UA")
    assert found["estimate"][0] == pytest.approx(1672 / mean, rel=1e-9)
    assert found["estimate"].std() == pytest.approx(float(found["sd"][0]), rel=0.07)


def test_a_reading_at_the_foot_of_a_root():
    plant = open_plant(
        {
            "variables": {"flow": None, "head": {"min": 0}},
            "equations": {"weir": "flow = 2 * sqrt(head)"},
            "sensors": {name: {"measures": name, "sd": 0.1} for name in ("flow", "head")},
        }
    )
    flow = np.linspace(0, 2, 200_001)
    best = flow[np.argmin((flow - 0.5) ** 2 + (flow / 2) ** 4)]
    result = textbook(plant, campaign_of(plant, [[0.5, 0.0]]))
    assert result["estimate"].sel(variable="flow") == pytest.approx(best, abs=2e-5)


def test_an_undefined_formula_costs_only_itself():
    plant = open_plant(
        {
            "streams": {"a": {"to": "N", "nominal": 4}, "b": {"from": "N", "nominal": 4}},
            "derived": {"level": "log(a - 5)"},
            "sensors": {name: {"measures": name, "sd": 0.1} for name in "ab"},
        }
    )
    result = textbook(plant, campaign_of(plant, [[3.9, 4.1], [5.9, 6.1]]))
    np.testing.assert_allclose(result["estimate"], [[4, 4, np.nan], [6, 6, 0]], atol=1e-9)
    assert "left out" in " ".join(precision(plant).attrs["notes"])


def test_a_poor_local_optimum_is_left_for_a_better_one():
    """The first guess lies on the wrong side of a hump."""
    plant = open_plant(
        {
            "variables": dict.fromkeys("xyk"),
            "equations": {"e": "x = (k - 0.7)**2", "f": "y = 0.5 * k**3"},
            "sensors": {"x": {"measures": "x", "sd": 0.001}, "y": {"measures": "y", "sd": 0.05}},
        }
    )
    k = np.linspace(-2, 2, 400_001)
    best = k[np.argmin(((k - 0.7) ** 2 - 0.25) ** 2 / 1e-6 + (0.5 * k**3 - 0.864) ** 2 / 0.05**2)]
    result = textbook(plant, campaign_of(plant, [[0.25, 0.864]]))
    assert result["estimate"].sel(variable="k") == pytest.approx(best, abs=1e-4)
