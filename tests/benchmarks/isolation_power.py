"""How often isolate names the right meter, and how often it cries wolf. By seeded simulation."""

import numpy as np

from benchmarks.harness import heading, report
from meterwise.datasets import simulate_plant
from support import fault_trials as trials
from support.plants import splitter


def single_snapshots(name, rows=20_000):
    plant, sd, published = trials.published_study(name)
    clean = trials.named_by_row(plant, trials.snapshots(plant, sd, rows, 0, seed=1)[0], 0.1)
    readings, biased = trials.snapshots(plant, sd, rows, 1, seed=2)
    result = trials.named_by_row(plant, readings, 0.1)
    alone = {flag: (result[flag] == biased).all("sensor").mean() for flag in ("faulty", "suspect")}
    report(f"{name}: false alarms per clean row", clean.sizes["episode"] / rows)
    report(f"{name}: published power", published)
    report(
        f"{name}: only the biased meter is set aside",
        float(alone["faulty"]),
        at_least=round(published - 0.02, 3),
    )
    report(f"{name}: it is named alone, with no other meter suspect", float(alone["suspect"]))


if __name__ == "__main__":
    heading("One bias in one snapshot, alpha 0.1")
    single_snapshots("exchanger-bypass")
    single_snapshots("steam-metering")

    heading("Several biases in one snapshot of steam-metering")
    for biases in (2, 3):
        rate, ours, theirs = trials.several_biases(20_000, biases)
        report("false-alarm rate of both", rate)
        report(f"serial elimination names just the right {biases}", theirs)
        report("isolate does", ours, at_least=theirs)

    heading("500 rows of steam-metering, default options")
    steam = trials.published_study("steam-metering")[0]
    report("right meter, for a bias in 48 rows", trials.lasting_bias(28 * 30), at_least=0.65)
    report("the same, for 2 sd in 60 rows", trials.lasting_bias(28 * 10, (2, 2), 60))
    for autocorrelation, most in ((0.0, 0.1), (0.8, 0.3)):
        counts = trials.false_episodes(steam, 500, autocorrelation=autocorrelation)
        report(
            f"false episodes a campaign, AR(1) of {autocorrelation}", counts.mean(), at_most=most
        )

    heading("Share of clean campaigns with any episode, alpha 0.05, 400 of each")
    network = simulate_plant(40, measured=0.85)
    for what, plant, rows, simulation in (
        ("one node, 20 rows", splitter(), 20, {}),
        ("one node, 2,000 rows", splitter(), 2000, {}),
        ("one node, 2,000 rows, AR(1) of 0.5", splitter(), 2000, {"autocorrelation": 0.5}),
        ("40 streams, 3,000 rows, 5 % gaps", network, 3000, {"gaps": 0.05}),
        ("40 streams, 3,000 rows, AR(1) of 0.95", network, 3000, {"autocorrelation": 0.95}),
    ):
        report(what, np.mean(trials.false_episodes(plant, 400, rows, **simulation) > 0))
