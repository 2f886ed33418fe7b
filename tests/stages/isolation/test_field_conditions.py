"""isolate on plants that move: every kind of fault, and sound meters that are far from ideal."""

import numpy as np
import pytest

from meterwise.datasets import Fault, FieldConditions, open_plant, simulate_campaign
from meterwise.pipeline.findings.isolate import isolate_findings
from meterwise.stages import isolate
from support.fault_trials import published_study
from support.field_plants import EFFECTS, mean_scores, trial
from support.plants import campaign_of, case, episodes

PLANT = open_plant({**case("exchanger-bypass")["plant"], "unit": "t/h"})
MOVING = FieldConditions(moves=16)


def run(*faults, conditions=MOVING, **simulation):
    campaign = simulate_campaign(
        PLANT, 1000, faults=faults, conditions=conditions, period="5min", **simulation
    )
    result = isolate(PLANT, campaign, alpha=0.001)
    return result, episodes(result), " ".join(map(str, isolate_findings(result)))


@pytest.mark.parametrize(
    ("fault", "kind", "size", "unit", "advice"),
    [
        (Fault("F_S2", 1.25, 400, None, "gain"), "gain", 1.25, "ratio", "meter factor"),
        (Fault("F_S2", 3.6, 400, None, "gain"), "scale", 3.6, "ratio", "tag's unit"),
        (Fault("F_S2", 0.001, 300, None, "gain"), "scale", 0.001, "ratio", "tag's unit"),
        (Fault("F_S2", 1000, 0, None, "gain"), "scale", 1000, "ratio", "tag's unit"),
        (Fault("F_S2", 12, 300, None, "clock"), "clock", 60, "min", "time zone"),
        (Fault("F_S2", 8, 300, 700, "noise"), "noise", 8, "t/h", "scattered"),
    ],
)
def test_each_kind_has_its_own_size_and_next_step(fault, kind, size, unit, advice):
    _, (found,), findings = run(fault)
    assert (found.target, found.kind, found.unit) == ("F_S2", kind, unit)
    assert found.size == pytest.approx(size, rel=0.12 if kind == "noise" else 0.02)
    assert advice in findings


def test_a_reversed_meter_is_told_from_its_equals():
    _, (found,), _ = run(Fault("F_S1", -1, 400, None, "gain"))
    assert (found.target, found.kind, found.first, found.ambiguous) == ("F_S1", "sign", 400, False)


@pytest.mark.parametrize("start", [0, 400])
def test_both_meters_of_a_swap_get_an_episode(start):
    _, found, findings = run(Fault("F_S2", 0, start, None, "swap", "F_S6"))
    assert {(x.target, x.partner, x.kind, x.first) for x in found} == {
        ("F_S2", "F_S6", "swap", start),
        ("F_S6", "F_S2", "swap", start),
    }
    assert "tag mapping" in findings


def test_a_swap_of_two_like_flows_is_found_although_its_error_fades_and_returns():
    rows, random = np.arange(1500), np.random.default_rng(0)
    first, second = 100 + 9 * np.cos((rows - 500) / 110), 100 - 3 * np.cos((rows - 500) / 170)
    plant = open_plant(
        {
            "streams": {
                "a": {"to": "pump A"},
                "b": {"from": "pump A", "to": "cooler A"},
                "c": {"from": "cooler A"},
                "d": {"to": "pump B"},
                "e": {"from": "pump B", "to": "cooler B"},
                "f": {"from": "cooler B"},
            },
            "sensors": {name.upper(): {"measures": name, "sd": 1} for name in "abcdef"},
        }
    )
    readings = np.repeat(np.c_[first, second], 3, axis=1) + random.normal(size=(rows.size, 6))
    readings[500:, [1, 4]] = readings[500:, [4, 1]]
    found = episodes(isolate(plant, campaign_of(plant, readings), alpha=0.001))
    assert {(x.target, x.kind, x.first) for x in found} == {("B", "swap", 500), ("E", "swap", 500)}


def test_only_the_clipped_rows_of_a_saturated_meter_are_set_aside():
    sound = simulate_campaign(PLANT, 1000, conditions=MOVING)["reading"].sel(sensor="F_S2").values
    top = np.quantile(sound, 0.7)
    result, (found,), findings = run(Fault("F_S2", top, kind="saturated"))
    assert (found.target, found.kind) == ("F_S2", "saturated")
    assert (result["faulty"].sel(sensor="F_S2") == (sound >= top)).all()
    assert "Widen the range" in findings


def test_recurring_spikes_are_one_episode():
    result, (found,), _ = run(*(Fault("F_S2", 14, row, row + 1) for row in range(30, 1000, 80)))
    assert (found.kind, found.occurrences, int(result["faulty"].sum())) == ("spike", 13, 13)


def test_a_large_step_in_a_short_campaign_is_no_slow_noise():
    campaign = simulate_campaign(PLANT, 48, faults=[Fault("F_S2", 12, 14, 34)])
    (found,) = episodes(isolate(PLANT, campaign, alpha=0.001))
    assert (found.target, found.first, found.last) == ("F_S2", 14, 33)


def test_an_absurd_reading_is_named_with_its_size():
    readings = simulate_campaign(PLANT, 100)["reading"].to_numpy()
    readings[40, 1] = 1e300
    (found,) = episodes(isolate(PLANT, campaign_of(PLANT, readings), alpha=0.001))
    assert (found.target, found.size) == ("F_S2", pytest.approx(1e300))


@pytest.mark.parametrize(
    ("conditions", "autocorrelation", "learnt", "words"),
    [
        (FieldConditions(8, tails=3.5), 0.0, "heavy_tails", "frequent outliers"),
        (FieldConditions(8, deadband=2), 0.0, "resolution", "rounding or compression"),
        (FieldConditions(8, rounding=3), 0.0, "resolution", "rounding or compression"),
        (FieldConditions(8, ((300, 400),), cut_off=0.2), 0.0, "cut_off", "low-flow cut-off"),
        (FieldConditions(8), 0.85, "noise_memory", "lasts over several rows"),
    ],
)
def test_what_is_no_fault_is_learnt_and_told(conditions, autocorrelation, learnt, words):
    result, found, findings = run(conditions=conditions, autocorrelation=autocorrelation)
    assert not found
    assert (result[learnt] > 0).all()
    assert words in findings


def test_chance_scatter_is_not_blamed_on_the_small_meters():
    """Half of this plant's meters make under a tenth of their own tests."""
    plant = published_study("steam-metering")[0]
    for seed in range(12):
        result = isolate(plant, simulate_campaign(plant, 720, seed=seed))
        np.testing.assert_array_equal(result["suggested_sd"], result["stated_sd"])


def test_a_late_clock_is_not_taken_up_by_the_hold_up():
    assert mean_scores(range(4), fault="clock")["first"] >= 0.75


def test_sound_meters_under_other_physics_are_quiet_and_improved():
    scores = mean_scores(range(6))
    assert scores["any"] <= 2 / 6  # at the promised tenth, more has a chance under 2 %
    assert scores["error"] <= 0.9
    assert scores["coverage"] >= 0.85
    assert scores["blank"] <= 0.02


@pytest.mark.parametrize("fault", ["step", "x1000"])
def test_the_guilty_meter_leads_under_other_physics(fault):
    scores = mean_scores(range(3), EFFECTS, fault)
    assert scores["first"] >= 2 / 3
    assert scores["wrong"] <= 1


@pytest.mark.parametrize("seed", range(4))
def test_a_unit_that_changes_halfway_is_one_episode_in_the_rows_after_it(seed):
    scores = mean_scores(range(seed, seed + 1), (), "x1000")
    assert (scores["kind"], scores["right"], scores["wrong"]) == (1, 1, 0)


@pytest.mark.parametrize("seed", [7002, 7006, 7011, 7013, 7016])
def test_a_swap_of_most_rows_is_one_event_though_a_third_meter_looks_the_same(seed):
    drawn = trial(seed, (), "swap")
    result = isolate(drawn.plant, drawn.campaign)
    assert result["episode_kind"].values.tolist() == ["swap", "swap"]
    assert set(result["episode_target"].values) == set(drawn.guilty)
