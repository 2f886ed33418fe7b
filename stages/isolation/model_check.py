"""Where the model is the problem: calculated tags, and uncertainties that the residuals belie."""

from typing import Any

import numpy as np
from scipy import sparse

from meterwise.schemas.dataset import texts
from meterwise.schemas.plant import balance_matrix
from meterwise.stages.core.compiled import Flags, Floats
from meterwise.stages.isolation.balance_tests import BalanceTests
from meterwise.stages.isolation.hypotheses import Hypotheses
from meterwise.stages.isolation.noise import MIN_ROWS, median, scatter
from meterwise.stages.isolation.scan import TIE

FLAT = 0.05
"""A test whose scatter is below this, where it should be 1, compares a number with itself."""

FAR = 1.5
"""An sd is questioned when the residuals suggest this many times more or less."""

_MAX_STEPS = 60
_SIGNIFICANT = 16.0
_LEAST_FACTOR = 0.05


def check_model(model: Hypotheses, reading: Floats, aside: Flags) -> dict[str, Any]:
    """The result's variables on the model, from a sample of rows and the lasting faults in them."""
    tests = model.test(reading, aside).z
    z = tests[:, : model.sensors]
    judged = np.count_nonzero(~np.isnan(z) & ~aside[:, : model.sensors], axis=0) >= MIN_ROWS
    judged &= aside[:, : model.sensors].mean(axis=0) < 0.25  # its episodes say what is wrong
    members = _members(model)
    closes, calculated = _calculated(model, reading, tests, members)
    names = model.plant["balance"].to_numpy()[closes]
    closing = members[np.flatnonzero(closes)].toarray().T * calculated[:, None] > 0
    stated = median(model.reading_sd(reading))
    factor = _sd_factors(model, reading, aside, judged & ~calculated)
    return {
        "closes_exactly": closes,
        "calculated": calculated,
        "calculated_in": ["; ".join(names[one]) for one in closing],
        "stated_sd": stated,
        "suggested_sd": stated * factor,
    }


def _members(model: Hypotheses) -> sparse.csr_array:
    """Balances by sensors: those that enter each. A tank's gauges enter the balance of its node."""
    plant = model.plant
    members = abs(balance_matrix(plant)[0])[:, model.measures].tolil()
    balances, variables = texts(plant["balance"]), texts(plant["variable"])
    for gauge in model.periods.lagged.tolist():
        tank, _, stock = variables[model.measures[gauge]].rpartition(".")
        if stock in ("level", "inventory"):
            members[balances.index(tank), gauge] = 1.0
    return sparse.csr_array(members)


def _calculated(
    model: Hypotheses, reading: Floats, z: Floats, members: sparse.csr_array
) -> tuple[Flags, Flags]:
    """The balances that always close, and the sensors of which one must be made from the others."""

    def flat(tests: Floats) -> Flags:
        enough = np.count_nonzero(~np.isnan(tests), axis=0) >= MIN_ROWS
        return np.asarray(enough & (scatter(tests) < FLAT) & (np.abs(median(tests)) < 4 * FLAT))

    sd = model.reading_sd(reading)
    # Readings that stand still agree for a plainer reason.
    moves = (scatter(reading) > 4 * FLAT * median(sd)) & (median(sd) > 0)
    closes, still = flat(BalanceTests(model)(reading)), flat(z)
    # A tank has no node test, but the test for a leak from it does as well.
    tanks = np.isin(model.names[model.sensors :], texts(model.plant["tank_node"]))
    closes[model.leak_balances[tanks]] = still[model.sensors :][tanks]
    closes &= members @ moves > 0
    calculated = (still[: model.sensors] | (members.T @ closes > 0)) & moves

    order = np.argsort(model.measures, kind="stable")
    value = model.values(reading)
    spread = np.abs(model.values(reading + sd) - value)
    for lag in range(1, np.bincount(model.measures).max()):
        same = model.measures[order[lag:]] == model.measures[order[:-lag]]
        one, other = order[lag:][same], order[:-lag][same]
        apart = np.maximum(np.hypot(spread[:, one], spread[:, other]), 1e-300)
        copies = flat((value[:, one] - value[:, other]) / apart) & moves[one] & moves[other]
        calculated[one[copies]] = calculated[other[copies]] = True
    return closes, calculated


def _sd_factors(model: Hypotheses, reading: Floats, aside: Flags, judged: Flags) -> Floats:
    """By how much each sd should change: first all together, then the most telling, one by one.

    If just one sensor's variance is f^2 times the stated, its test's variance is 1 + (f^2 - 1) a,
    where a is the share of that test's variance that is the sensor's own.
    """
    factor = np.ones(model.sensors)
    for step in range(_MAX_STEPS if judged.any() else 0):
        tests = model.test(reading, aside, factor)
        z = np.where(aside, np.nan, tests.z)[:, : model.sensors][:, judged]
        variance, count = _variance(z)
        if not step:
            common = float(np.median(variance))
            if np.median(count) * (common - 1 - np.log(common)) > _SIGNIFICANT / 2:
                factor[judged] = max(np.sqrt(common), _LEAST_FACTOR)
                continue
        sd = model.reading_sd(reading) * factor
        own = np.nan_to_num(median((sd / tests.size_sd[:, : model.sensors])[:, judged] ** 2))
        # Sensors that the balances cannot tell apart have the same test, and change together.
        _, group = np.unique(np.round(np.log(variance) / (100 * TIE)), return_inverse=True)
        own = np.clip(np.bincount(group, own)[group], 1e-12, 1.0)
        least = np.minimum(1.0, _LEAST_FACTOR / factor[judged]) ** 2
        change = np.maximum(1 + (variance - 1) / own, np.maximum(least, 0.1))
        reached = 1 + (change - 1) * own
        gain = count * (variance - variance / reached - np.log(reached)) - np.log(change) ** 2
        if not gain.max() > _SIGNIFICANT:
            break
        factor[np.flatnonzero(judged)[group == group[gain.argmax()]]] *= np.sqrt(
            change[gain.argmax()]
        )
    far = np.abs(np.log(factor)) > np.log(FAR)
    return np.where(judged, np.where(far, factor, 1.0), np.nan)


def _variance(z: Floats) -> tuple[Floats, Floats]:
    """Each column's variance with outliers left out, and how many independent rows it is worth."""
    deviation = z - median(z)
    kept = np.abs(deviation) <= 4 * scatter(z)
    deviation = np.where(kept, deviation, 0.0)
    count, squares = np.maximum(kept.sum(axis=0), 1), (deviation**2).sum(axis=0) + 1e-12
    lag_one = (deviation[1:] * deviation[:-1]).sum(axis=0) / squares
    return squares / count, count * (1 - lag_one**2) / (1 + lag_one**2)
