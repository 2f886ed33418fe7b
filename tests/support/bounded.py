"""Random plants under bounded errors, and their enclosures by a fresh LP for each bound."""

from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.optimize import linprog

from meterwise.datasets import open_plant
from support.plants import random_equations, random_network


class Bounded(NamedTuple):
    """A plant with bounded errors, and the same model as dense arrays.

    The balances are [lower, upper] @ x + [constants] = 0, and `truth` meets them.
    """

    plant: object
    lower: np.ndarray
    upper: np.ndarray
    constants: np.ndarray
    limits: np.ndarray
    sensors: list
    truth: np.ndarray


def random_bounded(random, most_uncertain=3):
    """Draw a plant whose true values have mixed signs.

    Some coefficients are uncertain, and some of those can be zero.
    """
    model = (random_network if random.random() < 0.4 else random_equations)(random, 5, 8)
    keep = model.matrix.any(axis=1)
    matrix, truth = model.matrix[keep], model.truth * (random.random(model.truth.size) < 0.9)
    if random.random() < 0.5:
        truth = np.where(np.abs(model.truth) < 1e-9, 0.0, model.truth)
    doubt = np.zeros((2, *matrix.shape))
    for column in random.choice(truth.size, random.integers(most_uncertain + 1)):
        reach = random.choice([0.02, 0.2, 2.0]) * np.abs(matrix[:, column])
        doubt[:, :, column] = reach * random.choice([0, 0.5, 1], (2, len(matrix)))
    lower, upper = matrix - doubt[0], matrix + doubt[1]
    constants = -matrix @ truth + np.array([[-1], [1]]) * random.choice(
        [1e-12, 1e-12, 2], len(matrix)
    )
    limits = truth + np.array([[-1], [1]]) * random.choice(
        [0, 10, 200, np.inf, np.inf, np.inf], (2, truth.size)
    )
    sensors = [
        {
            "measures": f"x{variable}",
            "bound": f"{random.choice([0, 2, 30])}% + "
            f"{random.choice([0.01, 1, 80], p=[0.3, 0.6, 0.1])}",
            "gain": float(random.choice([1, 1, -1, 2.5])),
            "offset": float(random.choice([0, 0, -7.5])),
        }
        for variable in random.choice(truth.size, random.integers(1, 2 * truth.size))
    ]
    spec = {
        "variables": {
            f"x{j}": {
                key: end for key, end in zip(("min", "max"), ends, strict=True) if np.isfinite(end)
            }
            for j, ends in enumerate(limits.T.tolist())
        },
        "equations": {
            f"e{i}": " + ".join(
                f"{[a, b]} * x{j}" for j, (a, b) in enumerate(zip(low, high, strict=True)) if a or b
            )
            + f" + {ends} = 0"
            for i, (low, high, ends) in enumerate(
                zip(lower.tolist(), upper.tolist(), constants.T.tolist(), strict=True)
            )
        },
        "sensors": {f"y{at}": sensor for at, sensor in enumerate(sensors)},
    }
    return Bounded(open_plant(spec), lower, upper, constants, limits, sensors, truth)


def bound_of(sensor):
    """The relative and the absolute part of a sensor's bound."""
    percent, absolute = sensor["bound"].split("% + ")
    return float(percent) / 100, float(absolute)


def draw_readings(random, case, rows):
    """Draw rows of readings. Half of the errors lie on their bounds, and a tenth are gaps."""
    readings = np.empty((rows, len(case.sensors)))
    for column, sensor in zip(readings.T, case.sensors, strict=True):
        relative, absolute = bound_of(sensor)
        signal = sensor["gain"] * case.truth[int(sensor["measures"][1:])]
        error = np.clip(random.uniform(-2, 2, rows), -1, 1) * (relative * abs(signal) + absolute)
        column[:] = signal + sensor["offset"] + error
    return np.where(random.random(readings.shape) < 0.1, np.nan, readings)


def box_of(case, reading):
    """The lower and upper ends that the limits and a row's readings give to each variable."""
    low, high = case.limits.copy()
    for sensor, value in zip(case.sensors, reading, strict=True):
        if not np.isnan(value):
            (relative, absolute), at = bound_of(sensor), int(sensor["measures"][1:])
            signs = product((-1, 1), repeat=2)
            ends = [
                (value - sensor["offset"] + a * absolute) / (1 + r * relative) / sensor["gain"]
                for a, r in signs
            ]
            low[at], high[at] = max(low[at], min(ends)), min(high[at], max(ends))
    return low, high


def hull_of(case, reading, only_feasibility=False):
    """Lower and upper ends over every orthant of the uncertain columns, or None if empty."""
    low, high = box_of(case, reading)
    uncertain = np.flatnonzero((case.lower != case.upper).any(axis=0))
    hull = None
    # Once the sign of each uncertain column's variable is fixed, the constraints are linear.
    for signs in product((-1, 1), repeat=uncertain.size):
        sign = np.zeros(low.size)
        sign[uncertain] = signs
        bounds = np.array(
            [
                np.where(sign > 0, np.maximum(low, 0), low),
                np.where(sign < 0, np.minimum(high, 0), high),
            ]
        )
        rows = np.vstack(
            [
                np.where(sign < 0, case.upper, case.lower),
                -np.where(sign < 0, case.lower, case.upper),
            ]
        )

        def least(cost, rows=rows, bounds=bounds):
            right = np.r_[-case.constants[0], case.constants[1]]
            return linprog(cost, rows, right, bounds=bounds.T, options={"presolve": False})

        if (bounds[0] > bounds[1]).any() or least(np.zeros(low.size)).status == 2:
            continue
        if only_feasibility:
            return True
        answers = [least(cost) for cost in np.vstack([np.eye(low.size), -np.eye(low.size)])]
        ends = np.array(
            [answer.fun if answer.status == 0 else -np.inf for answer in answers]
        ).reshape(2, -1)
        hull = ends if hull is None else np.minimum(hull, ends)
    return None if hull is None else hull * [[1], [-1]]
