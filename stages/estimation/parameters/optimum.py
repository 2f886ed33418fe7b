"""The values of the parameters that give all the rows the least chi-square."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from meterwise.schemas.dataset import column
from meterwise.stages.compiled import Flags, Floats
from meterwise.stages.estimation.parameters.layout import Layout
from meterwise.stages.estimation.parameters.sums import FitRows, Sums
from meterwise.stages.model.measured import MeasuredPlant
from meterwise.stages.physics.operating_point import typical_values

_MOST_STEPS = 60
"""A sound fit takes five to ten. This leaves room for a poor start, whose steps are halved."""

_TOLERANCE = 1e-7
"""The last step is under this share of the value, or of the sd that one row would give it."""

NEAR_ENOUGH = 0.1
"""A fit that makes no more headway stands, if its next step would be under so many sd."""

_LEAST_DAMPING = 2.0**-12

_ROWS_FOR_A_START = 512


class Values(NamedTuple):
    """By value: where it stands, the size by which it is scaled, and its limits."""

    value: Floats
    size: Floats
    low: Floats
    high: Floats


def first_values(model: MeasuredPlant, layout: Layout, sample: FitRows) -> Values:
    """Start from what the rows say one by one, or else from the nominal values."""
    plant = model.plant
    wanted = max(_ROWS_FOR_A_START, 4 * len(layout.index))
    rows = sample.at(slice(None, None, 1 + sample.row.size // wanted))
    alone = model.solve(rows.reading, rows.sd)
    table = pd.DataFrame(
        {
            "value": layout.index[layout.cell[rows.row]].ravel(),
            "estimate": alone.estimate[:, model.parameters].ravel(),
            "sd": alone.sd[:, model.parameters].ravel(),
        }
    )
    # At a standstill a row says next to nothing, and its estimate may be anything.
    by_parameter = table.groupby(layout.parameter[table["value"]])
    table = table[table["sd"] <= 3 * by_parameter["sd"].transform("median")]
    own = table.groupby("value").median().reindex(range(layout.parameter.size))
    own = own.fillna(own.groupby(layout.parameter).transform("median"))
    variable = model.parameters[layout.parameter]
    typical = typical_values(plant)[variable]
    low, high = (column(plant, end)[variable] for end in ("minimum", "maximum"))
    value = np.clip(np.where(own["estimate"].isna(), typical, own["estimate"]), low, high)
    size = np.fmax(np.abs(value), own["sd"].to_numpy())
    return Values(value, np.where(size > 0, size, 1.0), low, high)


def optimum(
    sums_at: Callable[[Floats, Floats], Sums],
    layout: Layout,
    start: Values,
    is_near: bool = False,
    within: float = 0.0,
) -> tuple[Values, Sums, Flags]:
    """Take Gauss-Newton steps. Returns the values, their sums, and which have come to rest.

    Each set of tied values has its own damping. From a start that `is_near`, the steps shrink by a
    steady ratio, so the pass that would only confirm the last one is saved. A value that is
    `within` so many sd of the optimum needs no further pass.
    """
    value, size, low, high = start
    sums = sums_at(value, size)
    damping = np.ones(layout.tie.max() + 1)
    before = np.zeros(value.size)
    for _ in range(_MOST_STEPS):
        step, sd = _step(layout, sums, Values(value, size, low, high))
        rows = layout.by_value(np.bincount(layout.cell)[:, None] + 0.0 * layout.index)
        allowed = _TOLERANCE * (np.abs(value) + sd * np.sqrt(rows)) + within * sd
        left = np.abs(step)
        if is_near:
            left = left * np.minimum(left / np.where(before > 0, before, 1e-300), 1.0)
        is_going = (np.bincount(layout.tie, left > allowed) > 0) & (damping >= _LEAST_DAMPING)
        if not is_going.any():
            break
        trial = value + (damping * is_going)[layout.tie] * step
        new = sums_at(trial, np.maximum(size, np.abs(trial)))
        is_better = _is_better(layout, new, sums) & is_going
        sums.take(new, is_better[layout.tie[layout.index[:, 0]]], layout)
        value = np.where(is_better[layout.tie], trial, value)
        size = np.maximum(size, np.abs(value))
        before = np.abs(step) * (is_better & (damping == 1))[layout.tie]
        damping = np.where(is_better, np.minimum(2 * damping, 1.0), damping / (1 + is_going))
    is_restless = np.bincount(layout.tie, left > NEAR_ENOUGH * sd) > 0
    value = np.where(left <= allowed, value + step, value)
    return Values(value, size, low, high), sums, ~is_restless[layout.tie]


def _step(layout: Layout, sums: Sums, values: Values) -> tuple[Floats, Floats]:
    """The step within the limits, and each value's sd. One that presses on a limit stays there."""
    value, size, low, high = values
    gradient = layout.by_value(sums.gradient)
    is_held = ((value <= low) & (gradient < 0)) | ((value >= high) & (gradient > 0))
    inverse, _ = layout.inverse(sums.information, size * ~is_held)
    step = np.clip(value + layout.times(inverse, gradient), low, high) - value
    return step, np.sqrt(layout.diagonal(inverse))


def _is_better(layout: Layout, new: Sums, old: Sums) -> Flags:
    """By set: whether the rows that both solve fit no worse, and most of them are still solved."""
    tie = layout.tie[layout.index[layout.cell, 0]]
    change = np.bincount(tie, np.nan_to_num(new.chi2 - old.chi2))
    rounding = 1e-9 * np.bincount(tie, np.nan_to_num(old.chi2) + 1)
    solved, before = (np.bincount(tie, ~np.isnan(sums.chi2)) for sums in (new, old))
    return np.asarray((change <= rounding) & (2 * solved >= before))
