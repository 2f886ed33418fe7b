"""Custody figures, which stand in the books as their meters give them.

The other totals take up the difference from the reconciled figure. In a period in which they
cannot, they stay as they were reconciled, and the difference is booked as lost.
"""

from typing import NamedTuple

import numpy as np
import xarray as xr

from meterwise.schemas.dataset import column
from meterwise.schemas.models.plant import positions, streams_behind
from meterwise.stages.compiled import Flags, Floats
from meterwise.stages.estimation.totals.ledger import FIRM, Estimates, Ledger
from meterwise.stages.estimation.totals.means import StretchMeans
from meterwise.stages.estimation.totals.metered import Metered
from meterwise.stages.model.roles import Roles

_FURTHEST = 4.0
"""A total is moved by at most so many of its sd. Sound meters need more once in 16,000 periods."""


class AsRead(NamedTuple):
    """Periods by the ledger's columns: the means to book, and the part that no balance takes up."""

    mean: Floats
    unbalanced: Floats


def as_read(
    plant: xr.Dataset, roles: Roles, means: StretchMeans, ledger: Ledger, free: Estimates
) -> AsRead:
    """Move the `free` solution of a ledger to the custody figures, and hold it there."""
    stretches = len(means.hours)
    booked = free.value[stretches:].copy()
    unbalanced = np.zeros(booked.shape)
    if not column(plant, "sensor_is_as_read").any():
        return AsRead(booked, unbalanced)
    is_fixed, target = _custody_figures(plant, roles, means)
    variables = np.flatnonzero(is_fixed)
    x = ledger.x[:stretches, variables]
    firm = FIRM * free.sd[:stretches, variables]
    is_read = ~np.isnan(target) & (firm > 0) & (means.period >= 0)[:, None]
    is_read &= np.isnan(ledger.value[x])

    is_taken_up = np.ones(len(booked), np.bool_)
    while True:  # each round gives up on a further period, or is the last
        is_held = is_read & is_taken_up[means.period, None]
        ledger.value[x[is_read]] = np.where(is_held, target, np.nan)[is_read]
        ledger.sd[x[is_read]] = np.where(is_held, firm, 1.0)[is_read]
        solution = (ledger.solve() if is_held.any() else None) or free
        is_off = (is_held & (np.abs(solution.value[:stretches, variables] - target) > firm)).any(1)
        moved = np.abs(solution.value - free.value)[stretches:]
        room = _FURTHEST * free.sd[stretches:] + 1e-12 * np.fmax.reduce(np.abs(booked), axis=None)
        fails = (moved > room).any(axis=1) & is_taken_up
        fails[means.period[is_off]] = True
        if not fails.any():
            break
        is_taken_up &= ~fails

    booked = np.where(np.isnan(booked), np.nan, solution.value[stretches:])
    left = np.where(is_read, target - solution.value[:stretches, variables], 0.0)
    hours = np.bincount(means.period + 1, means.hours)[means.period + 1]
    weight = means.hours / np.where(hours > 0, hours, 1.0)
    np.add.at(unbalanced, (means.period[:, None], variables), left * weight[:, None])
    return AsRead(booked + unbalanced, unbalanced * ~is_taken_up[:, None])


def _custody_figures(plant: xr.Dataset, roles: Roles, means: StretchMeans) -> tuple[Flags, Floats]:
    """Mark the variables that are booked as read, and give their means by stretch."""
    is_custody = column(plant, "sensor_is_as_read")
    measures = positions(plant, "sensor_variable")
    streams = streams_behind(plant)[measures]
    is_fixed = np.zeros(plant.sizes["variable"], np.bool_)
    is_fixed[measures[is_custody]] = True
    is_fixed[streams[is_custody]] = True
    is_fixed &= roles.is_rate
    is_a_check = np.isin(streams, streams[is_custody]) & ~is_custody
    alone = means._replace(value=np.where(is_a_check, np.nan, means.value))
    return is_fixed, Metered(plant, roles, alone).values[:, np.flatnonzero(is_fixed)]
