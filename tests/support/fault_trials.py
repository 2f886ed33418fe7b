"""Seeded trials of fault isolation. The tests run a few, and the benchmark many."""

import numpy as np

from meterwise.datasets import Fault, open_plant, simulate_campaign
from meterwise.schemas.models.plant import balance_matrix
from meterwise.stages import isolate
from support.plants import campaign_of, case


def published_study(name):
    """A case's plant with the sd of its published study, those sd, and the published mean power."""
    content = case(name)
    study = content["single_bias_study"]
    for sensor, sd in zip(content["plant"]["sensors"].values(), study["sd"], strict=True):
        sensor["sd"] = sd
    return open_plant(content["plant"]), np.array(study["sd"]), np.mean(study["power"])


def snapshots(plant, sd, rows, biases, seed):
    """Readings with some biases of 2 to 7 sd and either sign in each row, and where those are."""
    random = np.random.default_rng(seed)
    truth = simulate_campaign(plant, 1, variation=0)["true_value"].to_numpy()
    biased = random.random((rows, sd.size)).argsort(axis=1) < biases
    sizes = random.uniform(2, 7, biased.shape) * random.choice([-1, 1], biased.shape)
    return truth + sd * (random.standard_normal(biased.shape) + sizes * biased), biased


def named_by_row(plant, readings, alpha, **options):
    """The result of isolate, with each row taken as a campaign of its own."""
    return isolate(plant, campaign_of(plant, readings), alpha=alpha, pool=False, **options)


def serial_elimination(plant, sd, readings, threshold):
    """The textbook method, in dense algebra: drop the largest measurement test while it fails."""
    matrix = balance_matrix(plant)[0].toarray() * sd
    projector = matrix.T @ np.linalg.pinv(matrix @ matrix.T) @ matrix
    named = np.zeros(readings.shape, bool)
    largest = np.zeros(len(readings))
    for row, reading in enumerate(readings / sd):
        left = projector
        while True:
            variance = np.diag(left)
            z = np.abs(left @ reading) / np.sqrt(np.where(variance > 1e-10, variance, np.inf))
            worst = z.argmax()
            largest[row] = largest[row] or z[worst]
            if z[worst] <= threshold:
                break
            named[row, worst] = True
            left = left - np.outer(left[worst], left[worst]) / variance[worst]
    return named, largest


def several_biases(rows, biases, alpha=0.1):
    """The false-alarm rate, and how often isolate and serial elimination name the right set."""
    plant, sd, _ = published_study("steam-metering")
    clean, _ = snapshots(plant, sd, rows, 0, seed=1)
    result = named_by_row(plant, clean, alpha)
    rate = np.unique(result["episode_start"]).size / rows
    # Serial elimination is given the same rate of false alarms, so that the match is fair.
    threshold = np.quantile(serial_elimination(plant, sd, clean, np.inf)[1], 1 - rate)
    readings, biased = snapshots(plant, sd, rows, biases, seed=2)
    ours = named_by_row(plant, readings, alpha)["faulty"].to_numpy()
    theirs, _ = serial_elimination(plant, sd, readings, threshold)
    return rate, (ours == biased).all(axis=1).mean(), (theirs == biased).all(axis=1).mean()


def lasting_bias(trials, sizes=(2, 7), rows=48):
    """How often the first episode names the meter that is some sd off in some rows of 500."""
    plant, sd, _ = published_study("steam-metering")
    names, random = plant["sensor"].to_numpy().tolist(), np.random.default_rng(3)
    hits = 0
    for trial in range(trials):
        sensor, start = trial % sd.size, int(random.integers(500 - rows + 1))
        size = random.uniform(*sizes) * random.choice([-1, 1]) * sd[sensor]
        faults = [Fault(names[sensor], size, start, start + rows)]
        result = isolate(plant, simulate_campaign(plant, 500, seed=trial, faults=faults))
        hits += result["episode_target"].to_numpy().tolist()[:1] == [names[sensor]]
    return hits / trials


def false_episodes(plant, trials, rows=500, alpha=0.05, **simulation):
    """The number of episodes in each of some campaigns that have no fault."""
    campaigns = (
        simulate_campaign(plant, rows, seed=10_000 + trial, **simulation) for trial in range(trials)
    )
    return np.array(
        [isolate(plant, campaign, alpha=alpha).sizes["episode"] for campaign in campaigns]
    )
