"""Exact reliability, proven placement, the next sensor, and two real water networks."""

import time

import numpy as np

from benchmarks.harness import best_times, heading, report
from meterwise.datasets import open_plant, simulate_campaign, simulate_plant
from meterwise.stages import placement, reliability
from support.plants import SHARED, case, textbook


def timed(function, *arguments, **options):
    """A function's result, and the seconds that it took."""
    start = time.perf_counter()
    return function(*arguments, **options), time.perf_counter() - start


def exact_reliability():
    """Time reliability on published plants that are small enough to need no simulation."""
    for name in ("exchanger-bypass", "steam-metering", "fifty-streams"):
        plant = open_plant(case(name)["plant"])
        assert reliability(plant)["samples"] == 0
        (seconds,) = best_times(lambda plant=plant: reliability(plant), repeats=3)
        report(f"{name}: exact reliability, each variable's too", seconds, "s", at_most=1)


def steam_candidates(seed):
    """A random design problem: the plant, the redundancy wanted, and the streams to limit."""
    random, spec = np.random.default_rng(seed), case("steam-metering")["plant"]
    candidates = {
        f"C{name}": {"measures": name, "sd": "2.5%", "cost": int(random.integers(100, 1000))}
        for name in spec["streams"]
    }
    names = random.permutation(list(spec["streams"])).tolist()
    return (
        {**spec, "sensors": {}, "candidates": candidates},
        dict.fromkeys(names[:5], 1),
        names[5:10],
    )


def proven_placement():
    """Time the proof of the ten best designs, over ten draws of the costs and demands."""
    times = []
    for seed in range(10):
        spec, redundancy, limited = steam_candidates(seed)
        # Each limit is a tenth above the sd that all 28 candidates would give.
        every = {
            name: {"measures": candidate["measures"], "sd": candidate["sd"]}
            for name, candidate in spec["candidates"].items()
        }
        plant = open_plant({**spec, "sensors": every, "candidates": {}})
        best = textbook(plant, simulate_campaign(plant, 1, variation=0))["sd"][0].to_series()
        limits = {name: 1.1 * best[name] for name in limited}
        result, seconds = timed(placement, open_plant(spec), redundancy=redundancy, max_sd=limits)
        assert result["gap"] == 0
        assert result["ranks_are_proven"]
        times.append(seconds)
    report("steam-metering, ten best designs proven: median of 10 draws", np.median(times), "s")
    report("slowest", max(times), "s", at_most=60)


def next_sensor(streams=1000, sample=10):
    """Time the ranking of every candidate, against reconciling once with each of them."""
    plant = simulate_plant(streams, measured=0)
    ends = zip(
        *(plant[name].values.tolist() for name in ("variable", "from_node", "to_node", "nominal")),
        strict=True,
    )
    spec = {
        "streams": {
            name: {"from": source or None, "to": target or None, "nominal": size}
            for name, source, target, size in ends
        }
    }
    meters = [{"measures": name, "sd": "2%"} for name in spec["streams"]]
    spec["sensors"] = {f"F{at}": meter for at, meter in enumerate(meters) if at % 5}
    offered = open_plant(
        {**spec, "candidates": {f"C{at}": meter for at, meter in enumerate(meters)}}
    )
    plants = [
        open_plant({**spec, "sensors": {**spec["sensors"], "C": meter}})
        for meter in meters[:sample]
    ]
    pairs = [(variant, simulate_campaign(variant, 1)) for variant in plants]
    ours, theirs = best_times(
        lambda: placement(offered, designs=0),
        lambda: [textbook(*pair) for pair in pairs],
        repeats=3,
    )
    theirs *= streams / sample
    report(f"{streams:,} streams and candidates: ranking the next sensor", ours, "s")
    report(f"reconciling once for each (scaled up from {sample})", theirs, "s")
    report("ratio", theirs / ours, "x", at_least=100)


def water_networks():
    """Time placement and reliability on two public EPANET networks."""
    folder = SHARED / "data" / "networks"
    result, seconds = timed(lambda: placement(open_plant(folder / "BWSN_Network_2.inp")))
    assert result["gap"] == 0
    what = f"BWSN_Network_2: read, and ten cheapest designs of {int(result['cost'][0]):,} meters"
    report(what, seconds, "s", at_most=10)
    spec = {"network": str(folder / "Net6.inp"), "every_stream": {"sd": 1, "failure_rate": 0.1}}
    result, seconds = timed(lambda: reliability(open_plant(spec)))
    assert result["mttf_margin"] <= 0.02 * result["mttf"]
    report(
        f"Net6, all measured: read, and MTTF to 2 % from {int(result['samples']):,} lives",
        seconds,
        "s",
        at_most=30,
    )


if __name__ == "__main__":
    heading("Designing the instrumentation")
    exact_reliability()
    proven_placement()
    next_sensor()
    if SHARED.is_dir():
        water_networks()
