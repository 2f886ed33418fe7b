"""What time each sensor's readings cover, as far as its plant says."""

from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from meterwise.schemas.dataset import column, texts
from meterwise.schemas.models.plant import has_no_column, positions
from meterwise.stages.physics.amounts import total_of
from meterwise.stages.physics.stocks import read_at_the_end


def amount_streams(plant: xr.Dataset) -> NDArray[np.bool_]:
    """Mark the streams in a unit such as t or m3, whose value is the amount in a row."""
    is_amount = [bool(unit) and total_of(unit) is None for unit in texts(plant["unit"])]
    return np.asarray(column(plant, "is_stream") & np.array(is_amount, np.bool_))


def covers_of(plant: xr.Dataset, snapshot: bool = False) -> NDArray[Any]:
    """One of COVERS for each sensor. With `snapshot`, what would be a mean is a snapshot."""

    def states(name: str) -> NDArray[np.bool_]:
        return np.asarray(~np.isnan(column(plant, f"sensor_{name}")))

    measures = positions(plant, "sensor_variable")
    rules = {
        "count": states("count_factor"),
        "level": read_at_the_end(plant)[measures],
        "composite": states("composite"),
        "grab": states("holds"),
        "amount": amount_streams(plant)[measures] | states("amount_factor"),
        "snapshot": (column(plant, "sensor_is_snapshot") | snapshot) & ~has_no_column(plant),
    }
    return np.select(list(rules.values()), list(rules), "mean").astype(object)
