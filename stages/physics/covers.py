"""What time each sensor's readings cover, as far as its plant says, and what snapshots miss."""

from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from meterwise.schemas.dataset import column, texts
from meterwise.schemas.models.plant import has_no_column, positions, streams_behind
from meterwise.stages.physics.amounts import total_of
from meterwise.stages.physics.stocks import GAUGED, read_at_the_end

SHARED_SAMPLING = 3
"""Meters that see one step share its error, so it does not average out among so many."""

_Floats = NDArray[np.float64]


def amount_streams(plant: xr.Dataset) -> NDArray[np.bool_]:
    """Mark the streams in a unit such as t or m3, whose value is the amount in a row."""
    is_amount = [bool(unit) and total_of(unit) is None for unit in texts(plant["unit"])]
    stream = streams_behind(plant)
    # A wet mass is in its stream's unit. A pressure drop is no amount.
    is_like = (stream >= 0) & (column(plant, "unit") == column(plant, "unit")[stream])
    return np.asarray(is_like & np.array(is_amount, np.bool_))


def covers_of(plant: xr.Dataset, snapshot: bool = False) -> NDArray[Any]:
    """One of COVERS for each sensor. With `snapshot`, what would be a mean is a snapshot."""

    def states(name: str) -> NDArray[np.bool_]:
        return np.asarray(~np.isnan(column(plant, f"sensor_{name}")))

    measures = positions(plant, "sensor_variable")
    # A sample of a tank's contents may stand for some time. How much it holds never does.
    is_gauge = np.array(
        [name.rpartition(".")[2] in GAUGED for name in texts(plant["sensor_variable"])], np.bool_
    )
    rules = {
        "count": states("count_factor"),
        "level": read_at_the_end(plant)[measures] & (is_gauge | ~states("holds")),
        "composite": states("composite"),
        "grab": states("holds"),
        "amount": amount_streams(plant)[measures] | states("amount_factor"),
        "snapshot": (column(plant, "sensor_is_snapshot") | snapshot) & ~has_no_column(plant),
    }
    return np.select(list(rules.values()), list(rules), "mean").astype(object)


def snapshot_variance(change: _Floats, noise: _Floats) -> tuple[_Floats, _Floats]:
    """The variance of each row's mean given its snapshot, and how many meters share each error.

    `change` is that from the row before. The part of it that the next row takes back is scatter,
    which a snapshot catches by chance. The rest is a step at an unknown moment, and adds a twelfth
    of its square.
    """
    square = (change**2).sum(axis=0)
    square[square == 0] = np.inf
    taken_back = np.clip(-(change[1:] * change[:-1]).sum(axis=0) / square, 0.0, 0.5)
    scatter = np.maximum(taken_back - np.nansum(noise**2, axis=0) / square, 0.0)
    # An error that meters on one line share does not average out among them.
    sharing = np.maximum(((change.T @ change) ** 2 / np.outer(square, square)).sum(axis=0), 1.0)
    return change**2 * (scatter + (1 - 2 * taken_back) / 12), sharing
