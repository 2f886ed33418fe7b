"""The simulators of plants and campaigns."""

import numpy as np
import pytest
import xarray as xr
import yaml

from meterwise.datasets import Fault, open_plant, simulate_campaign, simulate_plant
from meterwise.schemas import InputError
from meterwise.schemas.models.plant import balance_matrix
from support.plants import SPLITTER, splitter


@pytest.mark.parametrize("streams", [2, 3, 11, 200])
def test_simulated_flows_are_positive_and_balance(streams):
    plant = simulate_plant(streams, seed=streams, decades=5)
    matrix, _ = balance_matrix(plant)
    assert plant.sizes["variable"] == streams
    assert (plant["nominal"] > 0).all()
    for flows in (
        plant["nominal"].to_numpy(),
        simulate_campaign(plant, 30)["true_value"].to_numpy().T,
    ):
        assert (np.abs(matrix @ flows) < 1e-12 * (abs(matrix) @ np.abs(flows))).all()


def test_the_seed_decides_everything():
    def simulated(seed):
        return simulate_campaign(simulate_plant(10, seed=seed), 5, seed=seed, gaps=0.2)

    xr.testing.assert_identical(simulated(1), simulated(1))
    assert not simulated(1).equals(simulated(2))


def test_errors_follow_the_plant_file():
    spec = yaml.safe_load(SPLITTER)
    spec["sensors"] = {
        "A": {"measures": "feed", "sd": "2%", "gain": -2, "offset": 10},
        "B": {"measures": "top", "u95": 1.96},
        "C": {"measures": "bottom", "bound": "10%"},
    }
    plant = open_plant({**spec, "correlations": [["A", "B", 0.6]]})
    reading = simulate_campaign(plant, 20_000, gaps=0.1, variation=0)["reading"].to_pandas()
    np.testing.assert_allclose(reading.mean(), [-190, 60, 40], atol=0.1)
    np.testing.assert_allclose(reading.std(), [3.8, 1, 4 / np.sqrt(3)], rtol=0.02)
    assert reading["A"].corr(reading["B"]) == pytest.approx(0.6, abs=0.02)
    assert (reading["C"] - 40).abs().max() <= 4
    assert reading.isna().to_numpy().mean() == pytest.approx(0.1, abs=0.005)


def test_faults_change_only_what_they_name():
    plant = splitter()
    faults = [Fault("A", 5, 1, 3), Fault("B", 6, 2, 5, "drift"), Fault("C", start=3, kind="frozen")]
    clean, faulty = (simulate_campaign(plant, 6, faults=some)["reading"] for some in ([], faults))
    np.testing.assert_allclose((faulty - clean)[:, :2].T, [[0, 5, 5, 0, 0, 0], [0, 0, 2, 4, 6, 0]])
    np.testing.assert_array_equal(faulty[:, 2], clean[[0, 1, 2, 3, 3, 3], 2])
    truth = simulate_campaign(plant, 3, faults=[Fault("split", 7, 2, kind="leak")])["true_value"]
    np.testing.assert_allclose(truth.to_numpy() @ [1, -1, -1], [0, 0, 7], atol=1e-10)
    with pytest.raises(InputError, match="not a sensor"):
        simulate_campaign(plant, 3, faults=[Fault("feed", 1)])
