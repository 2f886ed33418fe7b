"""placement against trying every design."""

from itertools import combinations, product
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

from meterwise.datasets import open_plant, simulate_plant
from meterwise.schemas import InputError
from meterwise.stages import classify, placement, precision
from meterwise.stages.design.placement.requirements import DETECTION
from support.instruments import markov, random_instruments, random_model, variances, working_states
from support.plants import SPLITTER, case, splitter


def bought(result):
    """List the variables that each ranked design measures."""
    return [result["measures"].values[design].tolist() for design in result["selected"].to_numpy()]


@pytest.mark.parametrize("forbidden", [[], ["q7"]])
def test_the_papers_pairs(forbidden):
    content = case("seven-arcs")
    spec = {"streams": content["plant"]["streams"], "sensors": {"F1": {"measures": "q1", "sd": 1}}}
    pairs = [
        [f"q{arc}" for arc in pair] for pair in content["reliability"]["pairs_that_complete_q1"]
    ]
    result = placement(open_plant(spec), forbidden=forbidden)
    assert bought(result) == [pair for pair in pairs if set(pair).isdisjoint(forbidden)]
    assert result.sizes["design"] == (5 if forbidden else 8)


def every_design(random, per_place):
    """Draw a plant, and give the figures of each design that observes its required variables."""
    model = random_model(random)
    count = model.truth.size
    sensors = random_instruments(random, "F", count, random.integers(3))
    candidates = random_instruments(random, "C", count, 7)
    cost = random.choice([0, 1, 2, 2, 3, 5.5, 9], 7)
    required = np.flatnonzero(random.random(count) < random.choice([0, 0.5]))
    plant = open_plant(
        {
            **model.spec,
            "sensors": sensors,
            "candidates": {
                name: {**offer, "cost": price}
                for (name, offer), price in zip(candidates.items(), cost.tolist(), strict=True)
            },
            "required": [f"x{variable}" for variable in required],
        }
    )
    required = required if required.size else np.arange(count)
    nodes = plant["balance"].values[plant["is_node"].values][:1]
    faults = {name: at for at, name in enumerate(sensors)}
    faults |= {name: np.eye(len(model.matrix))[int(name[1:])] for name in nodes}
    everything = [*sensors.values(), *candidates.values()]
    working, seen = working_states(model.matrix, everything)
    rate = np.array([sensor["failure_rate"] for sensor in everything])
    figures = {}
    for design in product((False, True), repeat=7):
        present = np.r_[np.ones(len(sensors), bool), design]
        chosen = [sensor for sensor, there in zip(everything, present, strict=True) if there]
        spots = [sensor["measures"] for sensor in chosen[len(sensors) :]]
        variance = variances(model.matrix, chosen)
        if (
            np.isnan(variance[required]).any()
            or max(map(spots.count, spots), default=0) > per_place
        ):
            continue
        states = (working <= present).all(axis=1)
        own_working, own_seen = working[states][:, present], seen[states]
        failed = (~own_working).sum(axis=1)
        figures[design] = {
            "cost": cost @ design,
            "precision": np.sqrt(variance[required].mean()),
            "mttf": markov(own_working, own_seen[:, required].all(axis=1), rate[present])[0],
            "sd": np.sqrt(variance),
            "redundancy": [failed[~observed].min(initial=99) - 1 for observed in own_seen.T],
            "detect": {
                name: DETECTION * np.sqrt(variances(model.matrix, chosen, [fault])[-1])
                for name, fault in faults.items()
            },
            "isolate": len(faults) > 1
            and all(
                np.isfinite(variances(model.matrix, chosen, pair)[-2:]).all()
                for pair in combinations(faults.values(), 2)
            ),
        }
    return plant, figures, list(faults)


def random_request(random, witness, faults):
    """Draw requirements that the design `witness` meets, or that are a little beyond it.

    Returns the options for placement, and a test of any design's figures against them.
    """
    options, tests, stretch = {}, [], random.choice([1.02, 1.02, 1.3, 0.9])
    at = int(random.integers(len(witness["sd"])))
    if random.random() < 0.4:
        failures = int(np.clip(witness["redundancy"][at], 0, 2))
        options["redundancy"] = {f"x{at}": failures}
        tests.append(lambda design: design["redundancy"][at] >= failures)
    if random.random() < 0.4 and witness["sd"][at] > 1e-9:
        options["max_sd"] = {f"x{at}": witness["sd"][at] * stretch}
        tests.append(lambda design: design["sd"][at] <= witness["sd"][at] * stretch)
    if random.random() < 0.3 and witness["mttf"] < np.inf:
        options["min_mttf"] = witness["mttf"] / stretch
        tests.append(lambda design: design["mttf"] >= options["min_mttf"])
    if random.random() < 0.5 and (
        sizes := {
            name: least * stretch for name, least in witness["detect"].items() if least > 1e-9
        }
    ):
        options["detect"] = sizes
        tests.append(
            lambda design: all(design["detect"][name] <= size for name, size in sizes.items())
        )
    if len(faults) > 1 and random.random() < (0.8 if witness["isolate"] else 0.1):
        options["isolate"] = faults
        tests.append(lambda design: design["isolate"])
    return options, lambda design: all(test(design) for test in tests)


@settings(max_examples=max(30, settings().max_examples // 4))
@given(seed=st.integers(0, 2**32 - 1))
def test_ranks_agree_with_brute_force(seed):
    random = np.random.default_rng(seed)
    per_place = int(random.choice([1, 1, 2]))
    plant, figures, faults = every_design(random, per_place)
    if not figures:
        with pytest.raises(InputError, match="cannot be made observable"):
            placement(plant, per_place=per_place)
        return
    for objective in ("cost", "precision", "mttf"):
        witness = list(figures.values())[random.integers(len(figures))]
        options, meets = random_request(random, witness, faults)
        budget = (
            None
            if objective == "cost" and random.random() < 0.7
            else max(0, witness["cost"] + random.integers(-1, 4))
        )
        options |= {"objective": objective, "budget": budget, "per_place": per_place, "designs": 4}
        allowed = {key: design for key, design in figures.items() if meets(design)}
        good = {
            key: design
            for key, design in allowed.items()
            if budget is None or design["cost"] <= budget
        }
        if objective == "cost":  # a design with a sensor to spare is not ranked
            good = {
                key: design
                for key, design in good.items()
                if sum(all(np.array(other) <= key) for other in good) == 1
            }
        if not good:
            with pytest.raises(
                InputError,
                match="too small" if allowed else "cannot be met|meets them all|cannot be made",
            ):
                placement(plant, **options)
            continue
        result = placement(plant, **options)
        found = [good[tuple(flags)] for flags in result["selected"].to_numpy().tolist()]
        values = [design[objective] for design in good.values()]
        best = sorted(values, reverse=objective == "mttf")[:4]
        np.testing.assert_allclose(
            [design[objective] for design in found], best, rtol=1e-6, atol=1e-9
        )
        assert (result["gap"], result["ranks_are_proven"]) == (0, True)
        for ours, name in (
            ("cost", "cost"),
            ("rms_sd", "precision"),
            ("mttf", "mttf"),
            ("sd", "sd"),
        ):
            np.testing.assert_allclose(
                result[ours], [design[name] for design in found], rtol=1e-8, atol=1e-9
            )
        name, ours, sign = (
            ("mttf", "front_mttf", -1) if objective == "mttf" else ("precision", "front_rms_sd", 1)
        )
        for cost, value in zip(result["front_cost"].values, result[ours].values, strict=True):
            limit = min(
                sign * design[name] for design in allowed.values() if design["cost"] <= cost
            )
            assert sign * value == pytest.approx(limit, abs=1e-9)


def test_the_next_sensor_is_the_one_that_helps_most():
    spec = case("steam-metering")["plant"]
    sensors = dict(list(spec["sensors"].items())[::-1][:24])
    candidates = {f"C{at}": {"measures": f"S{at}", "sd": at / 10, "cost": 1} for at in range(1, 9)}
    result = placement(
        open_plant({**spec, "sensors": sensors, "candidates": candidates}), designs=0
    )

    def rms(extra):
        plant = open_plant({**spec, "sensors": {**sensors, **extra}})
        return float(np.sqrt(((precision(plant)["sd"] / plant["nominal"]) ** 2).mean()))

    gains = [
        1 - rms({name: {"measures": offer["measures"], "sd": offer["sd"]}}) / rms({})
        for name, offer in candidates.items()
    ]
    np.testing.assert_allclose(result["next_gain"], gains, atol=1e-10)
    assert result["next_rank"][np.argmax(gains)] == 1
    assert result.sizes["design"] == 0


def test_a_big_plant_gets_a_sound_design_and_an_honest_gap():
    plant = simulate_plant(500, measured=0)
    result = placement(plant, redundancy={"S10": 2}, designs=1, time_limit=3)
    assert result.attrs["method"] == "greedy with exchanges"
    assert not result["ranks_are_proven"]
    assert 0 < result["gap"] < 0.1
    ends = zip(
        plant["variable"].values, plant["from_node"].values, plant["to_node"].values, strict=True
    )
    streams = {
        name: {"from": source or None, "to": target or None} for name, source, target in ends
    }
    sensors = {name: {"measures": name, "sd": 1} for name in bought(result)[0]}
    verdicts = classify(open_plant({"streams": streams, "sensors": sensors}))["redundancy"]
    assert verdicts.min() >= 0
    assert verdicts.sel(variable="S10") >= 2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"forbidden": ["top", "bottom"]}, "none of top, bottom has a sensor or a candidate"),
        (
            {"redundancy": {"top": 2}},
            "redundancy of 2 on top cannot be met: .* room for 2 of the 3",
        ),
        ({"max_sd": {"top": 0.1}}, "max_sd of 0.1 on top cannot be met: .* the least sd is 0.8"),
        ({"min_mttf": 5}, "min_mttf of 5 cannot be met: .* the MTTF is 0.8333"),
        ({"detect": {"A": 1}}, "detecting a fault of 1 in A cannot be met"),
        ({"isolate": ["A", "split"]}, "telling a fault of A from one of split cannot be met"),
        ({"redundancy": {"top": 1}, "budget": 1.5}, "budget of 1.5 is too small: .* costs 2"),
        ({"objective": "mttf"}, "has no budget"),
        ({"max_sd": {"tpo": 1}}, 'Did you mean "top"'),
    ],
)
def test_an_impossible_request_names_its_obstacle(options, message):
    with pytest.raises(InputError, match=message):
        placement(splitter(B=None, C=None), **options)


def test_the_design_stages_run_from_a_job_and_from_flags(meterwise, write):
    write("plant.yaml", SPLITTER.rsplit("  C:", 1)[0])
    stages = (
        "  precision: {target_sd: {top: 0.5}}\n  reliability:\n  placement: "
        "{redundancy: {feed: 1}}\n"
    )
    summary = meterwise(
        "run", write("job.yaml", f"plant: plant.yaml\nstages:\n{stages}"), "-o", "out"
    )
    assert "is 0.500 years" in summary
    assert "1. cost 1" in summary
    meterwise("export", "out")
    assert (
        Path("out/csv/placement_selected.csv").read_text("utf-8-sig") == "design,new bottom\n1,1\n"
    )
    meterwise(
        "placement", "plant.yaml", "--redundancy", "feed=1", "--forbidden", "top", "-o", "flags"
    )
    xr.testing.assert_equal(
        *(xr.open_zarr(f"{folder}/placement.zarr") for folder in ("out", "flags"))
    )
    assert "NAME=NUMBER" in meterwise(
        "placement", "plant.yaml", "--max-sd", "top", "-o", "out", status=2
    )
    assert "new bottom does most" in meterwise(
        "placement", "plant.yaml", "--designs", "0", "-o", "out"
    )


@pytest.mark.parametrize("seed", range(3))
def test_a_last_resort_price_does_not_blur_the_others(seed):
    spec, random = case("sixteen-streams")["plant"], np.random.default_rng(seed)
    names = list(spec["streams"])
    offers = {
        f"C{name}": {"measures": name, "sd": 1, "cost": int(random.integers(1, 10))}
        for name in names
    }
    dear = {"dear": {"measures": names[0], "sd": 1, "cost": 1e9}}
    plain, other = (
        placement(
            open_plant({"streams": spec["streams"], "candidates": candidates}),
            redundancy=dict.fromkeys(names[:3], 1),
            designs=3,
        )
        for candidates in (offers, offers | dear)
    )
    np.testing.assert_array_equal(other["cost"], plain["cost"])


def test_check_finds_what_is_wrong_with_the_options(meterwise, write):
    write("plant.yaml", SPLITTER)
    write("job.yaml", "plant: plant.yaml\nstages:\n  placement: {max_sd: {tpo: 1}}\n")
    assert 'Did you mean "top"' in meterwise("check", "job.yaml", status=2)
