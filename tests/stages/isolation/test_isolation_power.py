"""Quick versions of benchmarks/isolation_power.py, and isolate on real campaigns."""

from itertools import combinations

import numpy as np
import pytest
import xarray as xr

from meterwise.datasets import open_campaign, open_plant
from meterwise.schemas.models.plant import balance_matrix
from meterwise.stages import isolate
from meterwise.stages.estimation.hypotheses import Hypotheses
from meterwise.stages.isolation.constants import BEAM_WIDTH
from meterwise.stages.isolation.snapshots import best_sets
from support import fault_trials as trials
from support.plants import SHARED, episodes, needs_shared
from support.sizes import sizes


@pytest.mark.parametrize("name", ["exchanger-bypass", "steam-metering"])
def test_single_snapshots_have_the_published_power_at_the_stated_alpha(name):
    plant, sd, published = trials.published_study(name)
    clean = trials.named_by_row(plant, trials.snapshots(plant, sd, 20_000, 0, seed=1)[0], 0.1)
    assert 0.085 < clean.sizes["episode"] / 20_000 < 0.105
    readings, biased = trials.snapshots(plant, sd, 20_000, 1, seed=2)
    faulty = trials.named_by_row(plant, readings, 0.1)["faulty"].to_numpy()
    assert (faulty == biased).all(axis=1).mean() > published - 0.02


@sizes("biases", 3, 2)
def test_several_biases_are_named_more_often_than_by_serial_elimination(biases):
    _, ours, theirs = trials.several_biases(20_000, biases)
    assert ours > theirs > 0


def test_the_set_search_finds_what_trying_every_set_finds():
    plant, sd, _ = trials.published_study("exchanger-bypass")
    readings, _ = trials.snapshots(plant, sd, 300, 2, seed=4)
    readings = readings[0] + 2 * (readings - readings[0])
    matrix, cost = balance_matrix(plant)[0].toarray(), 6.0
    root = np.linalg.cholesky(matrix @ matrix.T)
    signatures = np.linalg.solve(root, matrix)
    residual, best = signatures @ readings.T, np.zeros(len(readings))
    for members in (subset for size in range(1, 5) for subset in combinations(range(6), size)):
        fitted = signatures[:, members] @ np.linalg.pinv(signatures[:, members]) @ residual
        best = np.maximum(best, (fitted**2).sum(axis=0) - cost * len(members))
    model = Hypotheses(plant, leaks=False)
    value, sd = model.stated(readings)
    aside, costs = np.zeros(value.shape, bool), np.full(value.shape, cost)
    _, score = best_sets(model, value, sd, aside, costs, np.zeros(model.count), BEAM_WIDTH, 0.0)
    assert (score < best + 1e-6).all()
    assert np.mean(score > best - 1e-6) > 0.98


@sizes("campaigns", 28, 56)
def test_a_bias_in_48_rows_of_500_is_named(campaigns):
    assert trials.lasting_bias(campaigns) >= 0.65


@sizes(("autocorrelation", "most"), (0.0, 0.1), (0.8, 0.3))
def test_clean_campaigns_give_few_episodes(autocorrelation, most):
    plant = trials.published_study("steam-metering")[0]
    assert trials.false_episodes(plant, 50, autocorrelation=autocorrelation).mean() <= most


@needs_shared
def test_the_grids_events_stand_out_from_its_standing_offsets(meterwise):
    folder = SHARED / "data" / "grid"
    readings = folder / "E_raw_2021-07-10_2021-07-20.csv"
    summary = meterwise("isolate", folder / "plant.yaml", readings, "-o", "out", "--verbose")
    found = episodes(xr.open_zarr("out/isolate.zarr").load())
    leading = {
        (episode.target, episode.kind, episode.first, episode.last) for episode in found[:20]
    }
    assert {("E_SRP_NG", "spike", 4, 4), ("E_CISO-LDWP_ID", "spike", 14, 14)} <= leading
    events, _ = summary.split("Standing:", 1)
    assert "E_SRP_NG read 32," in events
    assert "E_CISO-LDWP_ID read 2,1" in events
    standing = [episode.target for episode in found if episode.kind == "standing offset"]
    assert len(standing) == len(set(standing)) >= 15
    throughout = {episode.target for episode in found if episode.throughout}
    assert {"E_BPAT-GRID_ID", "E_WACM-PSCO_ID"} <= throughout
    assert sum("PJM" in name for name in throughout) >= 3
    assert len(found) < 60
    assert "swap" not in {episode.kind for episode in found}  # some offsets match by chance


@needs_shared
def test_the_wastewater_episodes_are_found_and_called_ambiguous(meterwise):
    folder = SHARED / "data" / "wastewater"
    meterwise("isolate", folder / "plant.yaml", folder / "201301.txt", "-o", "out")
    found = episodes(xr.open_zarr("out/isolate.zarr").load())[:5]
    assert sorted(episode.start.day for episode in found) == [9, 14, 18, 22, 30]
    assert all(episode.ambiguous and "leak at split" in episode.alternatives for episode in found)


def isolated(folder, file):
    plant = open_plant(SHARED / "data" / folder / "plant.yaml")
    campaign = open_campaign(SHARED / "data" / folder / file, plant).load()
    return campaign, isolate(plant, campaign)


@needs_shared
def test_the_columns_are_told_in_a_few_episodes_that_date_their_events():
    _, result = isolated("columns", "2017-02_2017-06.csv")
    assert result.sizes["episode"] <= 15
    assert result["faulty"].mean("time").max() <= 0.2
    starts = {str(start)[5:10] for start in result["occurrence_start"].values}
    assert {"03-06", "03-17", "04-16", "06-09", "06-13"} <= starts
    assert starts & {"03-18", "03-19"}


@needs_shared
@pytest.mark.parametrize(("file", "bursts"), [("2bengzc.csv", 9), ("3bengzc.csv", 20)])
def test_the_pipes_bursts_are_counted_and_kept_out_of_the_estimates(file, bursts):
    campaign, result = isolated("pipe-bench", file)
    found = [episode for episode in episodes(result) if not episode.throughout]
    assert result.sizes["episode"] <= 5
    assert sum(episode.occurrences for episode in found) == pytest.approx(bursts, rel=0.3)
    reading = campaign["reading"].sel(sensor="flow2").to_numpy()
    assert (
        result["faulty"].sel(sensor="flow2")[reading > 1.25 * np.nanmedian(reading)].mean() > 0.95
    )


@needs_shared
@pytest.mark.parametrize("run", ["d00", "d04", "d11", "d12"])
def test_an_upset_of_the_process_is_no_fault_of_a_meter(run):
    assert isolated("tennessee", f"{run}_te.csv")[1].sizes["episode"] <= 2
