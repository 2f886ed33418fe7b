"""Whether a reconciled campaign is plainly not steady at its row length."""

import numpy as np
import xarray as xr

_ROWS, _FEWEST_ROWS = 4096, 32
_CELLS, _ROWS_OF_A_LARGE_PLANT = 2**16, 128
"""A large plant is judged on fewer rows, so that this takes less time than reconciling them."""

_PLAIN_CORRELATION, _PLAIN_SIGNIFICANCE = 0.3, 5.0
_LARGEST_Z = 10.0

NOT_STEADY = (
    "The plant is not steady at this row length: its imbalances follow the changes of its load, "
    "as when nodes hold something up. The tests and the sd are too sure while the load moves. "
    'Leave "standard" out, so that the hold-up is learnt, or state each node\'s lag and delay '
    'under "nodes".'
)


def is_unsteady(result: xr.Dataset) -> bool:
    """Whether some measurement test follows the rate of change of the load, in the first rows.

    With hold-up, a feed reads high for as long as the load rises. A meter's bias, gain or noise is
    the same whichever way the load moves, so none of those can pass for it.
    """
    count = np.clip(_CELLS // result.sizes["variable"], _ROWS_OF_A_LARGE_PLANT, _ROWS)
    if result.sizes["time"] < _FEWEST_ROWS:
        return False
    z, estimate = (np.asarray(result.variables[name].data[:count]) for name in ("z", "estimate"))
    estimate = np.nan_to_num(np.abs(estimate), nan=-1.0)
    known = (estimate[2:] >= 0) & (estimate[:-2] >= 0)
    usual = np.maximum(np.sort(estimate, axis=0)[9 * len(estimate) // 10], 1e-300)
    change = np.clip(estimate[2:] - estimate[:-2], -usual, usual) / usual
    rise = (change * known).sum(axis=1, keepdims=True)
    z = np.nan_to_num(np.clip(z[1:-1], -_LARGEST_Z, _LARGEST_Z))
    z, rise = z - z.mean(axis=0), rise - rise.mean()
    with np.errstate(divide="ignore", invalid="ignore"):
        z_spread = z.std(axis=0)
        z, rise = z / z_spread, rise / rise.std()
        correlation = np.abs(np.mean(z * rise, axis=0))
        # Two slow series have fewer independent rows, by Bartlett's formula.
        memory = np.mean(z[1:] * z[:-1], axis=0) * np.mean(rise[1:] * rise[:-1])
        independent = len(z) * (1 - np.abs(memory)) / (1 + np.abs(memory))
    plain = (correlation > _PLAIN_CORRELATION) & (z_spread > 1)
    return bool((plain & (correlation**2 * independent > _PLAIN_SIGNIFICANCE**2)).any())
