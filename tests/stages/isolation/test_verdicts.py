"""What stands out of the noise is an event, and no verdict says more than the evidence bears."""

import numpy as np
import pytest
from scipy.signal import lfilter

from meterwise.datasets import open_plant
from meterwise.pipeline.findings.isolate import isolate_findings
from meterwise.stages import isolate
from support.plants import campaign_of, episodes


def line(meters, **sensor):
    """Meters in a row, named A, B and so on."""
    names = "ABCDEF"[:meters]
    ends = [None, *(f"n{number}" for number in range(1, meters)), None]
    streams = {
        name.lower(): {key: node for key, node in (("from", source), ("to", sink)) if node}
        for name, source, sink in zip(names, ends, ends[1:], strict=False)
    }
    sensors = {name: {"measures": name.lower(), **sensor} for name in names}
    return open_plant({"unit": "t/h", "streams": streams, "sensors": sensors})


def run(plant, readings, **options):
    result = isolate(plant, campaign_of(plant, readings), **{"alpha": 0.001, **options})
    return result, episodes(result), " ".join(map(str, isolate_findings(result)))


def slow(random, shape, keep):
    return lfilter([np.sqrt(1 - keep**2)], [1, -keep], random.normal(size=shape), axis=0)


@pytest.mark.parametrize("seed", range(3))
def test_many_events_are_not_learnt_as_slow_noise(seed):
    """The meters are far quieter than their data sheets, and a third of the rows are in events."""
    random = np.random.default_rng(seed)
    readings = 120 + 4 * slow(random, (4000, 1), 0.99) + 0.06 * slow(random, (4000, 2), 0.5)
    readings[:, 0] += 1.1 + 0.15 * slow(random, 4000, 0.998)
    sizes = [3, 25, -3, 8, 3, -20, 4, 12]
    lengths = [168, 48, 250, 10, 300, 48, 400, 6]
    starts = 150 + 480 * np.arange(8)
    for start, length, size in zip(starts, lengths, sizes, strict=True):
        readings[start : start + length, 0] += size * (1 + 0.1 * slow(random, length, 0.8))
    result, found, _ = run(line(2, sd="1% + 0.1"), readings)
    spells = np.sort(np.c_[result["occurrence_start"], result["occurrence_end"] + 1], axis=0)
    np.testing.assert_allclose(spells, np.c_[starts, starts + lengths], atol=3)
    assert len(found) <= 8


@pytest.mark.parametrize("seed", range(3))
def test_outliers_that_die_away_are_no_lasting_fault(seed):
    random = np.random.default_rng(seed)
    noise = lfilter([0.4], [1, -0.8], random.standard_t(4, (3000, 3)), axis=0)
    assert not [own for own in run(line(3, sd=1), 100 + noise)[1] if own.rows > own.occurrences]


@pytest.mark.parametrize("seed", range(4))
def test_a_season_within_the_calibration_error_is_no_fault(seed):
    random = np.random.default_rng(seed)
    season = np.outer(np.sin(np.arange(1500) / 240 + seed), [1.2, -0.8, 0.3])
    assert not run(line(3, sd=1, systematic=1), 100 + season + random.normal(size=(1500, 3)))[1]


@pytest.mark.parametrize("factor", [-1, 0.3, 0.7, 1.15, 3.6])
@pytest.mark.parametrize("share", [0.55, 0.85])
def test_a_fault_of_most_rows_is_not_turned_inside_out(factor, share):
    random = np.random.default_rng(0)
    readings = 100 * (1 + 0.1 * slow(random, (800, 1), 0.97))
    readings = readings * (np.array([1.004, 0.995, 1.002]) + 0.01 * random.normal(size=(800, 3)))
    start = round(800 * (1 - share))
    readings[start:, 1] *= factor
    _, (found,), _ = run(line(3, sd="1%", systematic="0.5%"), readings)
    assert (found.target, found.first, found.last) == ("B", start, 799)


def test_a_sensor_is_faulty_as_often_as_its_verdict_says():
    """In single rows with a bias of 3.5 sd in a known meter, the verdict can be checked."""
    random, plant = np.random.default_rng(0), line(4, sd=1)
    guilty = random.integers(4, size=3000)
    readings = 100 + random.normal(size=(3000, 4)) + 3.5 * np.eye(4)[guilty]
    _, found, _ = run(plant, readings, pool=False, alpha=0.05)
    is_right = {True: [], False: []}
    for own in found:
        names = [own.target, *own.alternatives.split("; ")]
        is_right[own.ambiguous].append("ABCD"[guilty[own.first]] in names)
        assert own.confidence >= 0.9
    for outcomes in is_right.values():
        assert len(outcomes) > 100
        assert np.mean(outcomes) >= 0.9


def test_a_leak_is_named_among_many_rivals_and_a_second_meter_is_called_one():
    streams = {"main": {"to": "zone"}} | {f"c{n}": {"from": "zone"} for n in range(12)}
    sensors = {name.upper(): {"measures": name, "sd": "1%"} for name in streams}
    flows = np.tile([12.0, *[1.0] * 12], (300, 1))
    flows[200:, 0] += 5
    readings = flows * (1 + 0.01 * np.random.default_rng(0).normal(size=flows.shape))
    result, _, findings = run(open_plant({"streams": streams, "sensors": sensors}), readings)
    assert "a leak at zone" in findings
    assert "second meter" in findings
    assert "new meter" not in findings
    assert "faulty" not in result["verdict"]


@pytest.mark.parametrize("zero", [0.0, 0.03, -0.02])
def test_a_meter_at_its_zero_on_an_idle_line_is_not_frozen(zero):
    random = np.random.default_rng(0)
    is_running = (np.arange(1200) % 400 < 150)[:, None]
    readings = 50 * is_running + 0.5 * random.normal(size=(1200, 3))
    readings[~is_running[:, 0], 1] = zero
    assert not run(line(3, sd=0.5), readings)[1]


def test_a_density_is_not_said_to_be_reversed():
    plant = open_plant(
        {
            "variables": {"lab": {}, "online": {}, "other": {}},
            "equations": {"one": "lab = online", "two": "online = other"},
            "sensors": {
                name.upper(): {"measures": name, "sd": 2} for name in ("lab", "online", "other")
            },
        }
    )
    random = np.random.default_rng(0)
    readings = 750 + 20 * slow(random, (400, 1), 0.9) + 2 * random.normal(size=(400, 3))
    readings[200:, 1:] *= -1
    # To the balances, the one positive reading is the odd one. But no density is negative.
    assert ("sign", "LAB") not in [(own.kind, own.target) for own in run(plant, readings)[1]]


@pytest.mark.parametrize("seed", range(3))
def test_a_miss_far_beyond_the_move_that_it_comes_with_is_no_hold_up(seed):
    """The outlet follows each move early or late. During a large one, it is shut for six rows."""
    random = np.random.default_rng(seed)
    levels = np.repeat(120 + 10 * random.normal(size=75), 40)
    levels[1500:1520] = levels[1499] - 35
    step = np.diff(levels, prepend=levels[0])
    outflow = levels + lfilter([1], [1, -0.6], step * random.choice([-0.9, 0.9], levels.size))
    outflow[1500:1506] = 0.1
    readings = np.c_[levels, outflow] + random.normal(0, 0.5, (levels.size, 2))
    result, found, _ = run(line(2, sd=0.5, systematic="1%"), readings)
    assert (found[0].first, found[0].last) == (1500, 1505)
    assert result["suspect"][1500:1506].sel(sensor="B").all()
