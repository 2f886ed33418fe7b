"""What sets a simulated plant apart from the textbook's: moves, hold-up, and a historian."""

from dataclasses import dataclass

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.linalg import splu

from meterwise.schemas.dataset import column
from meterwise.schemas.errors import InputError, Problem
from meterwise.schemas.models.plant import balance_matrix

_Floats = NDArray[np.float64]
_RAMP_ROWS = 6
"""A change of load takes this many rows: slow enough for a ramp, and short beside a campaign."""

_LOADS = (0.75, 1.15)
"""The range of set-points, over the nominal flow. A plant turns down further than it turns up."""


@dataclass(frozen=True)
class FieldConditions:
    """The ways in which a real plant and its sound meters depart from the textbook.

    Parameters
    ----------
    moves
        How often the load is ramped to a new set-point.
    shutdowns
        The first row and the row after the last of each time that the plant stands still.
    tails
        The degrees of freedom of Student's t, which the noise follows. It must be above 2.
    calibration
        The sd of each sensor's lasting error, in its stated sd, unless it states `systematic`.
    cut_off
        A stream's reading below this share of its usual size is given as zero.
    rounding
        The step to which readings are rounded, in the sensor's usual sd.
    deadband
        A reading is held until it has moved by so many of the sensor's usual sd.

    Examples
    --------
    A plant that stands still from row 20 to row 29 has no flow there.

    >>> from meterwise.datasets import simulate_campaign, simulate_plant
    >>> conditions = FieldConditions(moves=2, shutdowns=((20, 30),))
    >>> campaign = simulate_campaign(simulate_plant(6), 48, conditions=conditions)
    >>> bool((campaign["true_value"][20:30] == 0).all())
    True
    """

    moves: int = 0
    shutdowns: tuple[tuple[int, int], ...] = ()
    tails: float = np.inf
    calibration: float = 0.0
    cut_off: float = 0.0
    rounding: float = 0.0
    deadband: float = 0.0

    def __post_init__(self) -> None:
        amounts = self.moves, self.calibration, self.cut_off, self.rounding, self.deadband
        if not (self.tails > 2 and min(amounts) >= 0):
            raise ValueError("tails must be above 2, and no field condition can be negative")


def load_of(conditions: FieldConditions, rows: int, random: np.random.Generator) -> _Floats:
    """Draw the load of each row: the factor on all flows, which is 0 in a shutdown."""
    row, load = np.arange(rows), np.ones(rows)
    for start in np.sort(random.integers(rows, size=conditions.moves)):
        load += (random.uniform(*_LOADS) - load) * np.clip((row - start) / _RAMP_ROWS, 0, 1)
    for start, stop in conditions.shutdowns:
        load *= np.clip(np.maximum(start - row, row + 1 - stop) / _RAMP_ROWS, 0, 1)
    return load


def moved(plant: xr.Dataset, steady: _Floats, load: _Floats, seconds: float) -> _Floats:
    """Scale steady flows by the load, and apply the lag and the delay that the nodes state.

    With rows of `seconds` and a = lag / (lag + seconds), a node passes on

        passed[t] = a * passed[t - 1] + (1 - a) * inflow[t - delay]

    A delay that is no whole number of rows is interpolated. What a node holds back is missing from
    its outlets in proportion to their flows.
    """
    nodes = np.flatnonzero(column(plant, "is_node"))
    lag, delay = (np.nan_to_num(column(plant, f"balance_{key}")[nodes]) for key in ("lag", "delay"))
    if (load == 1).all() and not (lag + delay).any():
        return steady
    if nodes.size < plant.sizes["balance"] or plant.sizes["curve"]:
        cause = "load moves and hold-up are only simulated for a plant of streams and nodes"
        raise InputError(Problem(cause, 'Leave out "nodes", the moves and the shutdowns.'))
    flow = steady * np.where(column(plant, "is_stream"), load[:, None], 1.0)
    if not (lag + delay).any():
        return flow
    matrix = balance_matrix(plant)[0].tocsr()
    inlets, outlets = matrix.maximum(0), (-matrix).maximum(0)
    size = np.abs(flow).mean(axis=0)
    shares = (
        outlets.sign().multiply(size).T.multiply(1 / np.maximum(outlets @ size, 1e-300)).tocsr()
    )

    kept, node = lag / (lag + seconds), np.arange(nodes.size)
    whole, part = np.divmod(delay / seconds, 1.0)
    # Part of a change passes a node within the same row and can come back by a recycle, so each row
    # needs a linear solve over all nodes.
    at_once = (1 - kept) * (1 - part) * (whole == 0)
    passing = sparse.eye_array(nodes.size) - sparse.diags_array(at_once) @ inlets @ shares
    try:
        solver = splu(passing.tocsc())
    except RuntimeError:
        cause = "hold-up cannot be simulated beside a closed loop that has none"
        raise InputError(Problem(cause, "Give a node of that loop a lag.")) from None
    steady_inflow = flow @ inlets.T
    inflow, passed = steady_inflow.copy(), steady_inflow[0]
    for row in range(1, len(flow)):
        early, late = (
            inflow[np.maximum(row - rows, 0).astype(int), node] for rows in (whole, whole + 1)
        )
        passed = kept * passed + (1 - kept) * ((1 - part) * early + part * late)
        change = shares @ solver.solve(passed - steady_inflow[row])
        flow[row] += change
        inflow[row] += inlets @ change
        passed = passed + at_once * (inlets @ change)
    return flow


def recorded(
    conditions: FieldConditions, reading: _Floats, usual_sd: _Floats, is_flow: NDArray[np.bool_]
) -> _Floats:
    """Apply the low-flow cut-off, the rounding and the historian's deadband to the readings."""
    if conditions.cut_off:
        low = np.abs(reading) < conditions.cut_off * np.median(np.abs(reading), axis=0)
        reading = np.where(low & is_flow, 0.0, reading)
    if conditions.rounding:
        step = np.where(usual_sd > 0, conditions.rounding * usual_sd, np.nan)
        reading = np.where(usual_sd > 0, np.round(reading / step) * step, reading)
    # Each row is compared with the value last passed on, so this cannot be vectorised.
    for row in range(1, len(reading) if conditions.deadband else 0):
        held = np.abs(reading[row] - reading[row - 1]) < conditions.deadband * usual_sd
        reading[row, held] = reading[row - 1, held]
    return reading
