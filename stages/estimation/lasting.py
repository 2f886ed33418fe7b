"""The part of each estimate's sd that comes from the lasting errors that no balance can see."""

import numpy as np

from meterwise.schemas.dataset import column
from meterwise.schemas.models.plant import positions
from meterwise.stages.compiled import Floats
from meterwise.stages.estimation.error_model import ErrorModel
from meterwise.stages.physics.stocks import read_at_the_end

LEAST_SHARE = 1e-3
"""A lasting sd counts as at least this share of the noise. Exact values could contradict."""


def lasting_sd(errors: ErrorModel, estimate: Floats, value: Floats) -> Floats:
    """Reconcile the lasting errors alone, at each row's estimates.

    They were fitted to the mean of all rows, in which the balances are firm and no meter has a gap.
    `value` is what the rows' own solution had, by hypothesis. What they do not give is NaN.
    """
    model, calibration = errors.model, errors.calibration
    sensors, balances = np.s_[:, : model.sensors], np.s_[:, model.sensors :]
    level = model.readings(estimate)
    # A standing offset was taken from the other meters, so it has no lasting error of its own.
    is_free = model.with_copies(calibration.standing)
    counts = (calibration.seen | ~np.isnan(value[sensors])) & ~is_free[: model.sensors]
    least = LEAST_SHARE * errors.sd(level, testing=False)
    lasting = np.maximum(model.reading_sd.lasting(level) * calibration.factor, least)
    true, sd = model.joined(np.where(counts, level, np.nan), lasting, None)
    true[balances] = np.where(is_free[model.sensors :], np.nan, -model.missed(estimate))
    sd[balances] = LEAST_SHARE * errors.balance_size
    if not model.periods.has_tanks:
        return model.sd_at(estimate, true, sd)

    # A gauge's lasting error is in the stock, and cancels in the change of stock.
    is_stock = read_at_the_end(model.plant)
    is_stock[positions(model.plant, "stock_opening")] = True
    unlinked = true.copy()
    unlinked[balances][
        :, np.isin(model.names[model.sensors :], column(model.plant, "tank_node"))
    ] = np.nan
    of_stocks = model.sd_at(estimate, unlinked, sd)
    sd[sensors] = np.where(is_stock[model.measures], least, lasting)
    return np.where(is_stock, of_stocks, model.sd_at(estimate, true, sd))
