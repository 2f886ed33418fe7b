"""Mistakes in the plant file, and faults that several meters share."""

from pathlib import Path

import numpy as np
import pytest
import xarray as xr
import yaml

from meterwise.datasets import open_campaign, open_plant
from meterwise.datasets.yaml_text import overlaid
from meterwise.pipeline.findings.isolate import isolate_findings
from meterwise.stages import account, isolate
from meterwise.stages.isolation import constants
from meterwise.stages.isolation.kinds import KINDS
from support.plants import ROOT, episodes
from support.routed_plants import ROWS, plant_file, read, true_flows, with_ends, without

PLANT = plant_file()
SPELL = slice(210, 330)


def run(content, readings):
    plant = open_plant(content)
    result = isolate(plant, open_campaign(readings, plant), alpha=0.001)
    return result, episodes(result)


def condemned(result):
    return set(result["sensor"].values[result["verdict"].values == "faulty"])


def swapped(readings):
    return readings.rename(columns={"WATER": "SANDS", "SANDS": "WATER"})


MISTAKES = {
    "missing": (without(PLANT, "fines"), None, ("bypass", "crusher", "sump")),
    "missing outlet": (without(PLANT, "mud"), None, ("leak", "thickener", "")),
    "wrong sink": (
        with_ends(PLANT, "fines", {"from": "crusher", "to": "cells"}),
        None,
        ("misrouted", "fines", "sump"),
    ),
    # This looks like an offset in the meter between the two nodes, but for how it moves.
    "next sink": (
        with_ends(PLANT, "sands", {"from": "cyclone", "to": "sump"}),
        None,
        ("misrouted", "sands", "mill"),
    ),
    "wrong source": (
        with_ends(PLANT, "froth", {"from": "mill"}),
        None,
        ("misrouted", "froth", "cells"),
    ),
    "no sink": (
        with_ends(PLANT, "fines", {"from": "crusher"}),
        None,
        ("misrouted", "fines", "sump"),
    ),
    "reversed": (
        with_ends(PLANT, "fines", {"from": "sump", "to": "crusher"}),
        None,
        ("sign", "FINES", ""),
    ),
    "kg/s": (PLANT, lambda table: table.assign(SANDS=table["SANDS"] / 3.6), ("scale", "SANDS", "")),
    "kg/h": (PLANT, lambda table: table.assign(FROTH=table["FROTH"] * 1e3), ("scale", "FROTH", "")),
    "swapped": (PLANT, swapped, ("swap", "SANDS", "WATER")),
}


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("name", MISTAKES)
def test_a_mistake_is_named_and_its_edit_mends_the_plant(name, seed):
    content, spoil, right = MISTAKES[name]
    random = np.random.default_rng(seed)
    readings = read(random, true_flows(random))
    readings = spoil(readings) if spoil else readings
    result, found = run(content, readings)
    assert right in [(own.kind, own.target, own.partner) for own in found]
    assert len(found) == (2 if name == "swapped" else 1)
    assert condemned(result) <= set(right)
    assert found[0].edit in " ".join(map(str, isolate_findings(result)))
    assert not run(overlaid(content, yaml.safe_load(found[0].edit)), readings)[1]


@pytest.mark.parametrize("name", ["missing", "wrong sink"])
def test_a_wrong_model_spoils_no_estimate_and_no_total(name):
    random = np.random.default_rng(3)
    flows = true_flows(random)
    plant = open_plant(MISTAKES[name][0])
    campaign = open_campaign(read(random, flows), plant)
    result = isolate(plant, campaign)
    truth = flows[result["variable"].values]
    assert np.mean(np.abs(result["estimate"].values - truth) <= 1.96 * result["sd"].values) > 0.88
    books = account(plant, campaign, result, every="all").isel(period=0)
    assert (np.abs(books["total"].values - truth.sum()) < 3.3 * books["total_sd"].values).all()


def test_a_mistake_is_one_episode_in_a_campaign_of_several_sections(monkeypatch):
    monkeypatch.setattr(constants, "SECTION_CELLS", 9000)
    random = np.random.default_rng(4)
    _, (found,) = run(MISTAKES["wrong sink"][0], read(random, true_flows(random, 1800)))
    assert (found.kind, found.target, found.first, found.last) == ("misrouted", "fines", 0, 1799)


def test_a_meters_fault_is_found_beside_a_mistake_which_comes_first():
    random = np.random.default_rng(5)
    readings = read(random, true_flows(random))
    readings.iloc[SPELL, list(readings).index("TAILS")] += 15
    _, found = run(MISTAKES["missing"][0], readings)
    assert [(own.kind, own.target) for own in found] == [("bypass", "crusher"), ("step", "TAILS")]


def test_gaps_do_not_make_a_missing_stream_of_an_offset():
    random = np.random.default_rng(6)
    readings = read(random, true_flows(random))
    readings["OVERFLOW"] += 40
    readings = readings.mask(random.random(readings.shape) < 0.03)
    readings.iloc[100:160, list(readings).index("TAILS")] = np.nan
    _, (found,) = run(PLANT, readings)
    assert (found.kind, found.target) == ("standing offset", "OVERFLOW")


@pytest.mark.parametrize("seed", range(3))
def test_a_valve_that_is_open_at_times_is_a_bypass_and_no_fault_of_the_meters_beside_it(seed):
    random = np.random.default_rng(seed)
    flows = true_flows(random)
    is_open = np.isin(np.arange(ROWS) // 50, [2, 7, 8])
    for stream in ("slurry", "overflow"):  # from the sump straight to the cells
        flows[stream] -= 16 * is_open
    result, (found,) = run(PLANT, read(random, flows))
    assert (found.kind, found.target, found.partner) == ("bypass", "sump", "cells")
    assert found.occurrences == 2
    assert found.size == pytest.approx(16, rel=0.06)
    assert not condemned(result)
    assert not result["faulty"].any()


@pytest.mark.parametrize("seed", range(3))
def test_one_wrong_density_is_common_to_its_meters(seed):
    random = np.random.default_rng(seed)
    readings, heavy = read(random, true_flows(random)), ["GROUND", "SLURRY", "OVERFLOW"]
    readings.loc[readings.index[SPELL], heavy] *= 0.93
    result, found = run(PLANT, readings)
    assert {(own.kind, own.target) for own in found} == {("common", name) for name in heavy}
    assert [own.size for own in found] == pytest.approx([0.93] * 3, abs=0.005)
    assert [(own.first, own.last) for own in found] == [(210, 329)] * 3
    assert " ".join(map(str, isolate_findings(result))).count("Check what they share") == 1


def test_two_faults_at_other_times_are_not_taken_for_one_cause():
    random = np.random.default_rng(7)
    readings = read(random, true_flows(random))
    readings.loc[readings.index[100:300], "SLURRY"] *= 1.07
    readings.loc[readings.index[200:420], "OVERFLOW"] *= 1.07
    _, found = run(PLANT, readings)
    assert {(own.target, own.first) for own in found} == {("SLURRY", 100), ("OVERFLOW", 200)}


@pytest.mark.parametrize(("stream", "factor"), [("fines", 1), ("fines", 1000), ("mud", 1)])
def test_the_unused_tag_that_closes_the_balance_is_named(meterwise, stream, factor):
    random = np.random.default_rng(8)
    readings, tag = read(random, true_flows(random)), stream.upper()
    readings[tag] *= factor
    readings["decoy"] = readings[tag].to_numpy()[::-1] * 1.5
    readings["remark"] = "as usual"
    readings.to_csv("readings.csv")
    Path("plant.yaml").write_text(yaml.safe_dump(without(PLANT, stream)))
    assert f'unused tag "{tag}"' in meterwise("isolate", "plant.yaml", "readings.csv", "-o", "out")
    (found,) = episodes(xr.open_zarr("out/isolate.zarr").load())
    assert not run(overlaid(without(PLANT, stream), yaml.safe_load(found.edit)), readings)[1]
    readings.drop(columns=tag).to_csv("readings.csv")
    assert "unused tag" not in meterwise("isolate", "plant.yaml", "readings.csv", "-o", "out")


def test_each_kind_has_its_file_and_its_line_in_the_manual():
    manual = (ROOT / "docs" / "isolate.md").read_text("utf-8")
    for name, kind in KINDS.items():
        assert type(kind).__module__.endswith("kinds." + name.replace(" ", "_"))
        assert f"\n| {name} |" in manual
