"""Faults that come and go, change level, fade or outlast a section, and flows that stop."""

import numpy as np
import pytest

from meterwise.datasets import open_plant, simulate_campaign
from meterwise.pipeline.findings.isolate import isolate_findings
from meterwise.stages import isolate
from meterwise.stages.isolation import constants
from support.fault_trials import false_episodes
from support.plants import campaign_of, case, episodes

ROW = np.arange(1000)
FLOWS = np.array([100.0, 64, 36, 64, 36, 100])


def bypass(sd, **keys):
    spec = case("exchanger-bypass")["plant"]
    sensors = {name: {**sensor, "sd": sd, **keys} for name, sensor in spec["sensors"].items()}
    return open_plant({**spec, "unit": "t/h", "sensors": sensors})


def during(*periods):
    return sum((start <= ROW) & (stop > ROW) for start, stop in periods)


def with_error(error, time=ROW, **keys):
    """The result and the episodes, when F_S2 has this error."""
    plant = bypass(1, **keys)
    readings = FLOWS + np.random.default_rng(0).standard_normal((ROW.size, 6))
    readings[:, 1] += error
    result = isolate(plant, campaign_of(plant, readings).assign_coords(time=time), alpha=0.001)
    found = episodes(result)
    assert {episode.target for episode in found} == {"F_S2"}
    return result, found


def test_spells_of_a_fault_are_not_taken_for_noise():
    result, (found,) = with_error(5 * (ROW % 200 >= 150))
    assert found.occurrences == 5
    assert result["occurrence_start"].values == pytest.approx([150, 350, 550, 750, 950], abs=3)


def test_a_fault_that_keeps_returning_is_one_episode_and_spares_the_healthy_rows():
    faulty = during((50, 200), (450, 600), (800, 950))
    result, (found,) = with_error(8 * faulty)
    assert found.size == pytest.approx(8, abs=0.3)
    assert np.count_nonzero(result["faulty"][:, 1] != faulty) < 4
    assert f"in {found.rows} of" in " ".join(map(str, isolate_findings(result)))


def test_spells_of_opposite_sign_do_not_cancel():
    _, found = with_error(8 * (during((100, 250), (650, 800)) - during((400, 550), (850, 1000))))
    assert sorted(episode.size for episode in found) == pytest.approx([-8, 8], abs=0.4)
    assert [episode.occurrences for episode in found] == [2, 2]


def test_two_levels_are_two_steps():
    _, found = with_error(4 * during((200, 500)) + 15 * during((500, 800)))
    assert [(episode.kind, round(episode.size)) for episode in found] == [("step", 15), ("step", 4)]
    assert (found[0].first, found[0].last) == (500, 799)


@pytest.mark.parametrize("error", [10 - ROW / 100, np.maximum(ROW - 400, 0) / 60])
def test_a_fading_or_growing_fault_is_one_drift(error):
    # With a calibration error, the level from which it drifts would be uncertain too.
    _, (found,) = with_error(error, systematic=0)
    assert found.kind == "drift"
    assert found.accumulated == pytest.approx(error.sum(), rel=0.04)
    assert found.final_size == pytest.approx(error[-1], abs=0.5)


@pytest.mark.parametrize("order", [1, -1])
def test_quantities_follow_a_changing_logging_rate(order):
    minutes = np.cumsum(np.where(ROW < 450, 60, 1)).astype("m8[m]")
    time = np.datetime64("2026-01-01", "ns") + order * minutes
    _, (found,) = with_error(10 * during((300, 400)), time)
    assert (found.accumulated, found.accumulated_unit) == (pytest.approx(1000, rel=0.04), "t")
    assert found.start < found.end


@pytest.mark.parametrize(
    "load", [1 - during((400, 450)), ROW % 200 >= 50, 1 + 0.8 * np.sin(ROW / 30)]
)
def test_a_gain_error_keeps_its_size_when_the_flow_varies_or_stops(load):
    plant, flows = bypass("2%"), FLOWS * load[:, None]
    readings = flows * (1 + 0.02 * np.random.default_rng(0).standard_normal(flows.shape))
    readings[:, 1] *= 1.15
    (found,) = episodes(isolate(plant, campaign_of(plant, readings), alpha=0.001))
    assert found.target == "F_S2"
    assert found.accumulated == pytest.approx(0.15 * flows[:, 1].sum(), rel=0.03)
    assert found.mean_error == pytest.approx(found.accumulated / found.rows, rel=0.03)


def test_large_percentages_raise_no_false_alarms():
    assert false_episodes(bypass("8%"), 20, rows=4000).mean() <= 0.15


@pytest.mark.parametrize(("start", "variation"), [(300, 0.0), (0, 0.3)])
def test_a_meter_stays_frozen_beyond_the_section_where_it_last_moved(start, variation, monkeypatch):
    monkeypatch.setattr(constants, "SECTION_CELLS", 2500)
    plant = bypass(1)
    campaign = simulate_campaign(plant, 1200, variation=variation)
    campaign["reading"][start:, 1] = 64.5
    (found,) = episodes(isolate(plant, campaign, alpha=0.001))
    assert (found.target, found.kind, found.first, found.last) == ("F_S2", "frozen", start, 1199)


def test_a_constant_that_the_flow_agrees_with_is_not_frozen():
    plant = bypass(1)
    campaign = simulate_campaign(plant, 500, variation=0)
    campaign["reading"][:, 1] = 64.0
    assert isolate(plant, campaign, alpha=0.001).sizes["episode"] == 0


@pytest.mark.parametrize("seed", range(6))
def test_a_neighbours_later_fault_is_no_second_occurrence(seed):
    streams = {"a": {"to": "1"}, "b": {"from": "1", "to": "2"}, "c": {"from": "2", "to": "3"}}
    streams["d"] = {"from": "3"}
    sensors = {name.upper(): {"measures": name, "sd": 1, "systematic": 0.2} for name in streams}
    plant = open_plant({"streams": streams, "sensors": sensors})
    rows = 100 + np.random.default_rng(seed).normal(size=(721, 4))
    rows[197:276, 1] += 9
    rows[639:, 2] -= 8
    result = isolate(plant, campaign_of(plant, rows), alpha=0.001).sortby("episode_start")
    assert result["episode_target"].values.tolist() == ["B", "C"]
    assert result["episode_rows"].values.tolist() == [79, 82]


@pytest.mark.parametrize("seed", range(3))
def test_two_standing_offsets_in_a_line_are_both_found(seed):
    # Once the middle meter is set free, the feed and the product show one and the same imbalance.
    plant = open_plant(
        {
            "streams": {
                "feed": {"to": "A"},
                "middle": {"from": "A", "to": "B"},
                "product": {"from": "B"},
                "water": {"to": "C"},
                "drain": {"from": "C"},
            },
            "sensors": {
                name.upper(): {"measures": name, "sd": 1}
                for name in ("feed", "middle", "product", "water", "drain")
            },
        }
    )
    readings = 100 + np.random.default_rng(seed).normal(size=(300, 5)) + [15, -30, 0, 0, 8]
    found = episodes(isolate(plant, campaign_of(plant, readings), alpha=0.001))
    groups = [{own.target, *own.alternatives.split("; ")} for own in found]
    assert [own.throughout for own in found] == [True] * 3
    assert groups[2] == {"WATER", "DRAIN"} | {"leak at C"}
    assert not groups[2] & (groups[0] | groups[1])
