"""What the meters alone say of each variable, with no balance to adjust them."""

import numpy as np
import xarray as xr

from meterwise.schemas.dataset import column
from meterwise.schemas.models.plant import formulas_of, positions
from meterwise.stages.compiled import Flags, Floats
from meterwise.stages.estimation.totals.diagnosed import Misses
from meterwise.stages.estimation.totals.ledger import Ledger
from meterwise.stages.estimation.totals.means import StretchMeans
from meterwise.stages.model.roles import Roles
from meterwise.stages.physics.nonlinear_terms import balance_members


class Metered:
    """The mean readings, turned into flows, stocks and loads.

    The balances that are `also` marked may give flows that have no meter.

    Attributes
    ----------
    values
        Stretches by the variables and then the loads, with NaN for what is not known.
    """

    def __init__(
        self, plant: xr.Dataset, roles: Roles, means: StretchMeans, also: Flags | None = None
    ) -> None:
        active = _defining(plant) if also is None else _defining(plant) | also
        stretches = len(means.hours)
        self._variables = slice(plant.sizes["variable"])
        self._factors = roles.loads.T
        nothing = Misses.none(stretches)
        self._ledger = Ledger(plant, roles, means, nothing, np.tile(active, (stretches, 1)), False)
        # A mean that is exact but for the time of its parts must still be free to move.
        hours = np.where(means.hours > 0, means.hours, np.inf)[:, None]
        sd = np.hypot(means.random, means.lasting)
        self._read = self._ledger.add_readings(
            np.where(sd == 0, means.in_transit.max(axis=0) / hours, sd)
        )
        solution = self._ledger.solve()
        values = np.full(self._ledger.x.shape, np.nan) if solution is None else solution.value
        values = values[:, self._variables]
        self.values = np.c_[values, values[:, self._factors].prod(axis=1)]

    def responses(self, sensors: range) -> Floats:
        """For each of some sensors, how the `values` move if all its means rise by 1."""
        columns = [self._read[self._read[:, sensor] >= 0, sensor] for sensor in sensors]
        moved = np.nan_to_num(self._ledger.responses(columns)[..., self._variables])
        carrier, fraction = self._factors
        known = np.nan_to_num(self.values)
        loads = moved[..., carrier] * known[:, fraction] + known[:, carrier] * moved[..., fraction]
        return np.concatenate([moved, loads], axis=-1)


def _defining(plant: xr.Dataset) -> Flags:
    """Mark the equations that turn readings into flows and stocks, and conserve nothing."""
    balance, variable = balance_members(plant)
    count = plant.sizes["balance"]
    streams = np.bincount(balance, column(plant, "is_stream")[variable], count)
    has_period = np.bincount(balance, column(plant, "is_period")[variable], count) > 0
    conserves = (streams > 1) | has_period
    conserves[positions(plant, "carriage_balance")] = True
    conserves &= column(plant, "is_implied")
    # An opening stock is taken from the stretch before.
    conserves[balance[np.isin(variable, positions(plant, "stock_opening"))]] = True
    return np.asarray(~(column(plant, "is_node") | conserves | formulas_of(plant)))
