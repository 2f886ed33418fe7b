"""How the time of isolate grows with the plant, when 3 % of the meters are at fault."""

import time

import numpy as np

from benchmarks.harness import heading, report
from meterwise.datasets import Fault, simulate_campaign, simulate_plant
from meterwise.stages import isolate

ROWS = 720


def seconds_for(streams):
    """Each faulty meter is a fifth off, for 50 to 300 rows."""
    plant, random = simulate_plant(streams), np.random.default_rng(0)
    guilty = random.choice(plant["sensor"].to_numpy(), max(1, round(0.03 * streams)), replace=False)
    starts, lengths = random.integers([0, 50], [ROWS - 120, 300], (guilty.size, 2)).T
    faults = [
        Fault(sensor, random.choice([0.8, 1.2]), start, start + length, "gain")
        for sensor, start, length in zip(guilty, starts, lengths, strict=True)
    ]
    campaign = simulate_campaign(plant, ROWS, faults=faults)
    started = time.perf_counter()
    result = isolate(plant, campaign)
    seconds = time.perf_counter() - started
    is_named = np.isin(guilty, result["sensor"][result["suspect"].any("time")])
    # A meter on a trickle between large flows may be a fifth off, and no balance would show it.
    error = 0.2 * campaign["reading"].sel(sensor=guilty).mean("time").to_numpy()
    rows = np.minimum(lengths, ROWS - starts)
    is_shown = error * np.sqrt(rows) > result["detectable_bias"].sel(sensor=guilty).to_numpy()
    return seconds, is_named.mean(), is_named[is_shown].mean()


if __name__ == "__main__":
    heading(f"{ROWS} rows, with 3 % of the meters at fault")
    seconds_for(30)  # loads the compiled kernels
    times = {}
    for streams in (300, 3000):
        times[streams], share, share_of_shown = seconds_for(streams)
        report(f"{streams:,} streams", times[streams], "s")
        report("  share of the faulty meters that are named", share)
        report("  the same, of those whose summed error is detectable", share_of_shown)
    report("ratio", times[3000] / times[300], "x", at_most=12)
