"""The readings' errors as the parameters' fit needs them: what averages out, and what lasts."""

import numpy as np

from meterwise.schemas.models.plant import calibration, has_no_column
from meterwise.stages.compiled import Floats, Integers
from meterwise.stages.estimation import robust
from meterwise.stages.estimation.error_model import ErrorModel
from meterwise.stages.estimation.lasting import LEAST_SHARE
from meterwise.stages.estimation.parameters.sums import FitRows
from meterwise.stages.model.honouring import Edited
from meterwise.stages.model.measured import Losses, MeasuredPlant
from meterwise.stages.model.samples import RowErrors
from meterwise.stages.physics.stocks import read_at_the_end
from meterwise.stages.physics.uncertainty import split_correlations


def stated_rows(
    model: MeasuredPlant,
    rows: Integers,
    reading: Floats,
    sd: Floats,
    losses: Losses | None,
    own: RowErrors,
) -> FitRows:
    """Rows that are solved with `sd`, and whose errors are as stated."""
    random = own.random(model.reading_sd.random(reading), summed=True)
    lasting = model.reading_sd.lasting(reading)
    is_constant = has_no_column(model.plant)
    lasting[:, is_constant] = model.reading_sd(reading)[:, is_constant]
    random[:, is_constant] = 0.0
    none = np.zeros((rows.size, model.leak_balances.size))
    loss, loss_sd = losses or (none, none)
    return FitRows(rows, reading, sd, loss, loss_sd, random, lasting, np.zeros(reading.shape))


def with_learnt_errors(rows: FitRows, errors: ErrorModel, own: RowErrors) -> FitRows:
    """The same with the noise that was learnt."""
    model = errors.model
    random = rows.sd if own.are_plain else np.fmax(rows.sd, rows.random)
    # An offset that was taken from the other meters leaves their errors in this one.
    is_standing = model.with_copies(errors.calibration.standing)[: model.sensors]
    lasting = np.maximum(rows.lasting, LEAST_SHARE * rows.sd * is_standing)
    return rows._replace(random=random * ~has_no_column(model.plant), lasting=lasting)


def stated_covariance(edited: Edited, model: MeasuredPlant) -> Floats:
    """That of the sensors' lasting errors, in their own sd, as the plant states it.

    A gauge has the same error in the row before, and so has a sensor whose sd alone has changed.
    """
    own_share, shared = split_correlations(model.plant)
    correlation = np.diag(own_share**2) + (shared @ shared.T).toarray()
    first = np.r_[edited.calibration, edited.calibration.size : own_share.size]
    draw = first[model.periods.source]
    return np.asarray(correlation[np.ix_(draw, draw)])


def calibrated_covariance(edited: Edited, errors: ErrorModel, estimate: Floats) -> Floats | None:
    """That of what calibration has left of those errors, or None if there was no calibration.

    It is the covariance of a usual row that is reconciled with the lasting errors alone. It is NaN
    where that row cannot tell: between gauges, and between the epochs of a sensor.
    """
    model = errors.model
    if not errors.calibration.factor.any():
        return None
    level = np.where(errors.calibration.seen, model.readings(robust.usual(estimate)), np.nan)[None]
    stated = stated_rows(model, np.zeros(1, np.int64), level, level, None, RowErrors())
    least = LEAST_SHARE * errors.sd(level, testing=False)
    sd = np.maximum(stated.lasting, least)
    is_gauge = read_at_the_end(model.plant)[model.measures[model.periods.source]]
    is_free = model.with_copies(errors.calibration.standing)
    loss = np.where(is_free[model.sensors :], np.nan, 0.0)[None]
    losses = Losses(loss, LEAST_SHARE * errors.balance_size[None])
    reading = np.where(is_free[: model.sensors], np.nan, level)
    covariance = next(model.covariances(reading, losses, np.where(is_gauge, least, sd)))
    scale = calibration(model.plant)[0] / np.where(sd[0] > 0, sd[0], np.nan)
    left = covariance[np.ix_(model.measures, model.measures)] * np.outer(scale, scale)

    has_epochs = np.zeros(model.sensors, np.bool_)
    has_epochs[: edited.origin.size] = np.bincount(edited.origin)[edited.origin] > 1
    is_open = is_gauge | has_epochs | ~(np.diag(left) > 0)
    left[is_open] = left[:, is_open] = 0.0
    left[np.ix_(is_open, is_open)] = np.nan
    return np.asarray(left)
