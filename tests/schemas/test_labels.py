"""A plant refers to things by label, so its order means nothing and a lost label is refused."""

import numpy as np
import pytest
import xarray as xr

from meterwise.datasets import open_plant, simulate_campaign
from meterwise.schemas import InputError
from meterwise.stages import account, classify, intervals, isolate, precision, reconcile
from support.plants import splitter

METER = {"sd": "1% + 0.01", "systematic": "0.5%"}
SPEC = {
    "unit": "t/h",
    "components": {"Cu": {"nominal": 3}},
    "streams": {
        "well": {"to": "T", "nominal": 100},
        "line": {"from": "T", "to": "cell", "nominal": 100},
        "conc": {"from": "cell", "nominal": 20, "min": 0},
        "tail": {"from": "cell", "nominal": 80},
    },
    "tanks": {"T": {"strapping": [[0, 0], [2, 1500], [5, 7000]], "nominal": 3000}},
    "derived": {
        "pull": {"formula": "conc / line"},
        "a_percentage": {"formula": "100 * pull", "unit": "%"},
    },
    "sensors": {
        **{name.upper(): {"measures": name, **METER} for name in ("well", "line", "conc", "tail")},
        **{f"{name}-Cu": {"measures": f"{name}.Cu", **METER} for name in ("line", "conc", "tail")},
        "L": {"measures": "T.level", "sd": 0.002},
    },
    "correlations": [["LINE", "TAIL", 0.3]],
}
STAGES = {
    "category": lambda plant, campaign: classify(plant),
    "sd": lambda plant, campaign: precision(plant),
    "estimate": reconcile,
    "z": isolate,
    "total": account,
    "upper": intervals,
}


@pytest.mark.parametrize("name", STAGES)
def test_the_order_of_a_plant_changes_no_result(name):
    plant, random = open_plant(SPEC), np.random.default_rng(0)
    campaign = simulate_campaign(plant, 6, period="1h")
    dims = "variable", "balance", "sensor", "term", "stock", "carriage"
    expected = STAGES[name](plant, campaign)[name]
    for order in (lambda size: np.arange(size)[::-1], random.permutation):
        shuffled = plant.isel({dim: order(plant.sizes[dim]) for dim in dims})
        found = STAGES[name](shuffled, campaign)[name]
        xr.testing.assert_allclose(found.reindex_like(expected), expected, rtol=1e-5, atol=1e-7)


def test_a_selection_that_loses_a_label_is_refused():
    with pytest.raises(InputError, match='hold labels from "variable"'):
        classify(splitter().isel(variable=[1, 2]))
