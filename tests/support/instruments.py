"""Small random plants with sensors, and their figures by dense algebra and brute force."""

from itertools import product

import numpy as np
from scipy.linalg import null_space

from support.plants import random_equations, random_network


def random_model(random):
    if random.random() < 0.5:
        return random_network(random, 4, 7)
    return random_equations(random, 4, 6)


def random_instruments(random, prefix, variables, count):
    return {
        f"{prefix}{at}": {
            "measures": f"x{one}",
            "sd": float(random.choice([0.5, 1, 2, 3.5])),
            "gain": float(random.choice([1, 1, -2])),
            "failure_rate": float(random.choice([0.1, 1, 1, 7])),
        }
        for at, one in enumerate(random.integers(variables, size=count))
    }


def places(sensors):
    return [int(one["measures"][1:]) for one in sensors]


def observable(matrix, measured):
    rows = np.vstack([matrix, np.eye(matrix.shape[1])[list(measured)]])
    return np.abs(null_space(rows, rcond=1e-10)).max(axis=1, initial=0) < 1e-9


def survivals(matrix, sensors):
    """Every pattern of working sensors, and what each leaves observable."""
    working = np.array(list(product((False, True), repeat=len(sensors))), bool).reshape(
        2 ** len(sensors), -1
    )
    at, seen = np.array(places(sensors), int), {}
    keys = [frozenset(at[row].tolist()) for row in working]
    for key in set(keys):
        seen[key] = observable(matrix, key)
    return working, np.array([seen[key] for key in keys])


def markov(working, holds, rate):
    """The mean time to failure, and each sensor's chance of being last, by a Markov chain."""
    count = working.shape[1]
    time, last = np.zeros(len(working)), np.zeros(working.shape)
    for state in np.flatnonzero(
        holds
    ):  # in the order of `survivals`, failures lead to earlier states
        alive = np.flatnonzero(working[state] & (rate > 0))
        if not alive.size:
            time[state] = np.inf
            continue
        following, chance = state - 2 ** (count - 1 - alive), rate[alive] / rate[alive].sum()
        time[state] = 1 / rate[alive].sum() + chance @ time[following]
        last[state] = chance @ last[following]
        last[state, alive] += chance * ~holds[following]
    return time[-1], last[-1]


def variances(matrix, sensors, faults=()):
    """Of every variable, then of every fault; NaN where it is unobservable.

    A fault is a sensor's position, or the column of a leak.
    """
    extra = [one if np.ndim(one) else np.zeros(len(matrix)) for one in faults]
    matrix = np.column_stack([matrix, *extra])
    reads = (
        np.eye(matrix.shape[1])[places(sensors)] * [[one["gain"]] for one in sensors]
        if sensors
        else np.zeros((0, matrix.shape[1]))
    )
    for column, one in enumerate(faults, matrix.shape[1] - len(faults)):
        if not np.ndim(one):
            reads[one, column] = 1
    basis = null_space(matrix, rcond=1e-10)
    seen = reads @ basis / np.array([one["sd"] for one in sensors])[:, None]
    _, strength, directions = np.linalg.svd(seen)
    rank = np.count_nonzero(strength > 1e-9)
    hidden = np.abs(basis @ directions[rank:].T).max(axis=1, initial=0) > 1e-9
    return np.where(
        hidden, np.nan, ((basis @ directions[:rank].T / strength[:rank]) ** 2).sum(axis=1)
    )
