"""Which variables belong to a moment, as a level does, and not to a period, as a flow does."""

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from meterwise.schemas.dataset import column, texts
from meterwise.schemas.models.plant import positions
from meterwise.stages.physics.amounts import total_of
from meterwise.stages.physics.nonlinear_terms import balance_members

GAUGED = ("inventory", "level", "volume", "standard_volume")
"""The variables of a tank that say how much it holds."""


def read_at_the_end(plant: xr.Dataset) -> NDArray[np.bool_]:
    """Mark the stocks, and all that an equation with no rate in it ties to one.

    With `T1.inventory = area * level * density`, that is the level and the density too.
    """
    is_stock = column(plant, "is_stock")
    if not is_stock.any():
        return is_stock.copy()
    is_rate = np.array([total_of(unit) is not None for unit in texts(plant["unit"])])
    is_other = is_rate | column(plant, "is_stream") | column(plant, "is_period")
    balance, variable = balance_members(plant)
    ties = ~np.isin(balance, balance[(is_other | column(plant, "is_derived"))[variable]])
    ties &= ~column(plant, "is_implied")[balance]
    size = is_stock.size + plant.sizes["balance"]
    links = (np.ones(ties.sum()), (variable[ties], is_stock.size + balance[ties]))
    group = connected_components(sparse.coo_array(links, (size, size)), directed=False)[1]
    found = np.isin(group[: is_stock.size], group[: is_stock.size][is_stock])
    found[positions(plant, "stock_opening")] = False
    return found
