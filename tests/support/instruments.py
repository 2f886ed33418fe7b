"""Small random plants with sensors, and their figures by dense algebra and brute force."""

from itertools import product

import numpy as np
from scipy.linalg import null_space

from support.plants import random_equations, random_network


def random_model(random):
    """Draw a small network or a small set of equations, with equal chance."""
    if random.random() < 0.5:
        return random_network(random, 4, 7)
    return random_equations(random, 4, 6)


def random_instruments(random, prefix, variables, count):
    """Draw `count` sensors or candidates. Several may measure the same variable."""
    return {
        f"{prefix}{at}": {
            "measures": f"x{variable}",
            "sd": float(random.choice([0.5, 1, 2, 3.5])),
            "gain": float(random.choice([1, 1, -2])),
            "failure_rate": float(random.choice([0.1, 1, 1, 7])),
        }
        for at, variable in enumerate(random.integers(variables, size=count))
    }


def places(sensors):
    """The position of the variable that each sensor measures."""
    return [int(sensor["measures"][1:]) for sensor in sensors]


def observable(matrix, measured):
    """Whether each variable is fixed by the balances and the measured variables."""
    rows = np.vstack([matrix, np.eye(matrix.shape[1])[list(measured)]])
    return np.abs(null_space(rows, rcond=1e-10)).max(axis=1, initial=0) < 1e-9


def working_states(matrix, sensors):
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
    # The states are in binary order, so a failure always leads to one that is already solved.
    for state in np.flatnonzero(holds):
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
    """The variance of every variable, then of every fault. It is NaN where unobservable.

    A fault is a sensor's position, or the column of a leak.
    """
    extra = [fault if np.ndim(fault) else np.zeros(len(matrix)) for fault in faults]
    matrix = np.column_stack([matrix, *extra])
    reads = (
        np.eye(matrix.shape[1])[places(sensors)] * [[sensor["gain"]] for sensor in sensors]
        if sensors
        else np.zeros((0, matrix.shape[1]))
    )
    for column, fault in enumerate(faults, matrix.shape[1] - len(faults)):
        if not np.ndim(fault):
            reads[fault, column] = 1
    basis = null_space(matrix, rcond=1e-10)
    seen = reads @ basis / np.array([sensor["sd"] for sensor in sensors])[:, None]
    _, strength, directions = np.linalg.svd(seen)
    rank = np.count_nonzero(strength > 1e-9)
    hidden = np.abs(basis @ directions[rank:].T).max(axis=1, initial=0) > 1e-9
    return np.where(
        hidden, np.nan, ((basis @ directions[:rank].T / strength[:rank]) ** 2).sum(axis=1)
    )
