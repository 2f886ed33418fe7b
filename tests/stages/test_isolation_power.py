"""Quick versions of benchmarks/isolation_power.py, and isolate on two real campaigns."""

from itertools import combinations

import numpy as np
import pytest
import xarray as xr

from meterwise.schemas.plant import balance_matrix
from meterwise.stages.isolation.constants import BEAM_WIDTH
from meterwise.stages.isolation.hypotheses import Hypotheses
from meterwise.stages.isolation.snapshots import best_sets
from support import fault_trials as trials
from support.plants import SHARED, episodes, needs_shared


@pytest.mark.parametrize("name", ["exchanger-bypass", "steam-metering"])
def test_single_snapshots_have_the_published_power_at_the_stated_alpha(name):
    plant, sd, published = trials.published_study(name)
    clean = trials.named_by_row(plant, trials.snapshots(plant, sd, 20_000, 0, seed=1)[0], 0.1)
    assert 0.085 < clean.sizes["episode"] / 20_000 < 0.105
    readings, biased = trials.snapshots(plant, sd, 20_000, 1, seed=2)
    faulty = trials.named_by_row(plant, readings, 0.1)["faulty"].to_numpy()
    assert (faulty == biased).all(axis=1).mean() > published - 0.02


def test_three_biases_are_named_more_often_than_by_serial_elimination():
    _, ours, theirs = trials.several_biases(6000, 3)
    assert ours > theirs > 0


def test_the_set_search_finds_what_trying_every_set_finds():
    plant, sd, _ = trials.published_study("exchanger-bypass")
    readings, _ = trials.snapshots(plant, sd, 300, 2, seed=4)
    readings = readings[0] + 2 * (readings - readings[0])
    matrix, cost = balance_matrix(plant)[0].toarray(), 6.0
    root = np.linalg.cholesky(matrix @ matrix.T)
    signatures = np.linalg.solve(root, matrix)
    residual, best = signatures @ readings.T, np.zeros(len(readings))
    for members in (one for size in range(1, 5) for one in combinations(range(6), size)):
        fitted = signatures[:, members] @ np.linalg.pinv(signatures[:, members]) @ residual
        best = np.maximum(best, (fitted**2).sum(axis=0) - cost * len(members))
    model = Hypotheses(plant, leaks=False)
    value, sd = model.stated(readings)
    aside, costs = np.zeros(value.shape, bool), np.full(value.shape, cost)
    _, score = best_sets(model, value, sd, aside, costs, np.zeros(model.count), BEAM_WIDTH, 0.0)
    assert (score < best + 1e-6).all()
    assert np.mean(score > best - 1e-6) > 0.98


def test_a_bias_in_48_rows_of_500_is_named():
    assert trials.lasting_bias(56) >= 0.65


@pytest.mark.parametrize(("autocorrelation", "most"), [(0.0, 0.1), (0.8, 0.3)])
def test_clean_campaigns_give_few_episodes(autocorrelation, most):
    plant = trials.published_study("steam-metering")[0]
    assert trials.false_episodes(plant, 50, autocorrelation=autocorrelation).mean() <= most


@needs_shared
def test_the_grids_events_stand_out_from_its_standing_offsets(meterwise):
    folder = SHARED / "data" / "grid"
    readings = folder / "E_raw_2021-07-10_2021-07-20.csv"
    summary = meterwise("isolate", folder / "plant.yaml", readings, "-o", "out")
    found = episodes(xr.open_zarr("out/isolate.zarr").load())
    leading = {(one.target, one.kind, one.first, one.last) for one in found[:20]}
    assert {("E_SRP_NG", "spike", 4, 4), ("E_CISO-LDWP_ID", "spike", 14, 14)} <= leading
    events, _ = summary.split("Standing:", 1)
    assert "E_SRP_NG read 32," in events
    assert "E_CISO-LDWP_ID read 2,1" in events
    standing = [one.target for one in found if one.kind == "standing offset"]
    assert 25 <= len(standing) == len(set(standing)) <= 50
    for name in ("E_BPAT-GRID_ID", "E_PJM-TVA_ID", "E_PJM-MISO_ID", "E_WACM-PSCO_ID"):
        assert [one.kind for one in found if one.target == name] == ["standing offset"]
    assert len(found) < 241


@needs_shared
def test_the_wastewater_episodes_are_found_and_called_ambiguous(meterwise):
    folder = SHARED / "data" / "wastewater"
    meterwise("isolate", folder / "plant.yaml", folder / "201301.txt", "-o", "out")
    found = episodes(xr.open_zarr("out/isolate.zarr").load())[:5]
    assert sorted(one.start.day for one in found) == [9, 14, 18, 22, 30]
    assert all(one.ambiguous and "leak at split" in one.alternatives for one in found)
