"""Fitting the parameters to all the rows, with an sd that carries the lasting errors.

With A the information and g the gradient of `sums.py`, an error that moves g by d moves the values
by A^-1 d. Noise does so row by row, and averages out. A lasting error does so in all rows at once.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from meterwise.schemas.dataset import column
from meterwise.stages.compiled import Flags, Floats, Integers
from meterwise.stages.estimation.constants import MIN_ROWS
from meterwise.stages.estimation.parameters import scatter
from meterwise.stages.estimation.parameters.errors import stated_covariance
from meterwise.stages.estimation.parameters.layout import Layout
from meterwise.stages.estimation.parameters.optimum import (
    NEAR_ENOUGH,
    Values,
    first_values,
    optimum,
)
from meterwise.stages.estimation.parameters.sums import FitRows, Sums, sums_at
from meterwise.stages.estimation.parameters.trend import Trend, trend_of
from meterwise.stages.model.held import GIVE, Held
from meterwise.stages.model.honouring import Edited
from meterwise.stages.model.measured import MeasuredPlant

_BYTES_HELD = 2**28
"""Up to 256 MiB of rows are kept between the passes. More are read again for each."""

_SAMPLE_ROWS, _SAMPLE_ROWS_IN_A_CELL = 2048, 64
"""A sample of so many rows brings the values within a few of their final sd."""

_LEFT_IN_A_LONG_FIT = 0.01
"""In sd. A further pass over a long campaign would change no digit that is shown."""

_SEED = 738_201_946_553
"""It makes the result repeatable. With a usual one, the draws could be those of simulated data."""

_SPIKE_ROUNDS = 3
"""A gross spike hides the lesser ones, until the fit has been made without it."""

_STANDSTILL = 1e6
"""A reading of zero with an sd in per cent is all but exact, and so gives its row over this many
times the usual information.
"""

_FROM_NOISE = 0.3
"""Past this share of its information, a value is set by noise that only looks like a change of
conditions. Its sd would then be too small by half.
"""

_REASONS = (
    "no row depends on it, or it cannot be told from another unknown",
    "the conditions vary too little, beside the noise of the readings",
    'its fit did not settle: give it a better "nominal"',
)


@dataclass(frozen=True)
class Fitted:
    """The parameters over a campaign.

    `by_cell` has a row for each cell, and `cell` gives that of each row of the campaign. `tables`
    are the parts of a result that have no dimension time.
    """

    by_cell: Held
    cell: Integers
    leverage: Floats
    is_left_out: Flags
    tables: dict[str, Any]

    def held(self, rows: Integers) -> Held:
        """The parameters in some rows."""
        held = self.by_cell.at(self.cell[rows])
        return held._replace(leverage=self.leverage[rows], is_left_out=self.is_left_out[rows])


def fit_parameters(
    edited: Edited,
    model: MeasuredPlant,
    time: NDArray[Any],
    read: Callable[[], Iterable[FitRows]],
    alpha: float,
    calibrated: Floats | None = None,
    is_pooled: bool = False,
) -> Fitted:
    """Fit the parameters to the rows that each call of `read` gives.

    `calibrated` is the covariance of the lasting errors that are left in readings which have been
    calibrated, in their own sd. Where the rows are pooled, their scatter counts beside their sd.
    """
    layout = Layout(edited.plant, edited.campaign, time)
    rows = _Passes(read, layout, model.plant.sizes["sensor"])
    on_sample = partial(sums_at, model, layout, [rows.sample])

    def on_all(value: Floats, size: Floats) -> Sums:
        return sums_at(model, layout, rows.kept(), value, size)

    values = first_values(model, layout, rows.sample)
    is_long = rows.sample.row.size < time.size / 4
    if is_long:
        values = optimum(on_sample, layout, values, within=NEAR_ENOUGH)[0]
    within = _LEFT_IN_A_LONG_FIT if is_long else 0.0
    values, sums, is_settled = optimum(on_all, layout, values, is_long, within)
    if (is_idle := _is_at_a_standstill(rows, sums)).any():
        rows.is_left_out |= is_idle
        values, sums, is_settled = optimum(on_all, layout, values, is_long, within)
    for _ in range(_SPIKE_ROUNDS if is_pooled else 0):
        is_spike = scatter.spikes(sums)
        if not is_spike.any():
            break
        rows.is_left_out |= is_spike
        values, sums, is_settled = optimum(on_all, layout, values, is_long, within)

    inverse, is_seen = layout.inverse(sums.information, values.size)
    sample = rows.sample.at(~rows.is_left_out[rows.sample.row])
    is_weak = _is_set_by_noise(model, layout, sample, values)
    doubts = np.array([~is_seen, is_weak, ~is_settled])
    is_known = is_seen & ~is_weak & is_settled

    stated = stated_covariance(edited, model)
    errors = stated if calibrated is None else np.where(np.isnan(calibrated), stated, calibrated)
    by_cell, moves = _by_cell(layout, sums, values, inverse, errors, is_pooled)
    by_cell.value[~is_known[layout.index]] = np.nan
    # What calibration has taken out of the mean may still differ from one part to the next.
    between_parts = stated if calibrated is None else stated + errors
    trends = _trends(layout, sums, values, is_known, between_parts, time)
    tables = _tables(model, layout, by_cell, trends, time, alpha)
    tables["parameter_reason"] = _reasons(layout, doubts)
    shares = np.zeros((layout.index.shape[1], moves.shape[1]))
    np.add.at(shares, layout.parameter[is_known], moves[is_known] ** 2)
    most = column(model.plant, "sensor")[model.periods.source[shares.argmax(axis=1)]]
    tables["parameter_sensor"] = np.where(shares.any(axis=1), most, "")

    whole = layout.by_value(np.diagonal(sums.information, axis1=1, axis2=2))
    weight = is_known / np.where(is_known, whole, 1.0)
    leverage = (sums.row_information * weight[layout.index][layout.cell]).sum(axis=1)
    return Fitted(by_cell, layout.cell, leverage, rows.is_left_out, tables)


class _Passes:
    """The rows of a campaign for one pass after another, and a sample of them."""

    def __init__(self, read: Callable[[], Iterable[FitRows]], layout: Layout, sensors: int) -> None:
        count = layout.cell.size
        self.is_left_out = np.zeros(count, np.bool_)
        self._read = read
        if count * sensors * 8 * len(FitRows._fields) <= _BYTES_HELD:
            self._read = partial(iter, list(read()))
        wanted = max(_SAMPLE_ROWS, _SAMPLE_ROWS_IN_A_CELL * len(layout.index))
        # Every n-th row could keep step with a laboratory's.
        is_sampled = np.random.default_rng(_SEED).random(count) < wanted / count
        parts = [block.at(is_sampled[block.row]) for block in self._read()]
        self.sample = FitRows._make(map(np.concatenate, zip(*parts, strict=True)))

    def kept(self) -> Iterator[FitRows]:
        """The rows that are not left out."""
        for block in self._read():
            is_left_out = self.is_left_out[block.row]
            yield block.at(~is_left_out) if is_left_out.any() else block


def _is_at_a_standstill(rows: _Passes, sums: Sums) -> Flags:
    """Mark the rows that fix a parameter only through a flow of zero, as in 0 = UA * noise."""
    is_idle = np.zeros(len(sums.chi2), np.bool_)
    for information in sums.row_information.T:
        if (information > 0).any():
            is_idle |= information > _STANDSTILL * np.median(information[information > 0])
    for block in rows.kept() if is_idle.any() else ():
        is_idle[block.row] &= (block.reading == 0).any(axis=1)
    return is_idle


def _is_set_by_noise(model: MeasuredPlant, layout: Layout, rows: FitRows, values: Values) -> Flags:
    """Mark the values whose information comes largely from the noise of the readings.

    A slope fitted to a steady x is of this kind. Noise that is added once more raises the
    information by as much as the readings' own has given. It is added with both signs, so that
    chance cancels.
    """
    plain = sums_at(model, layout, [rows], values.value, values.size)
    is_solved = ~np.isnan(plain.chi2)
    freedom = plain.dof[is_solved].sum() - layout.parameter.size
    if freedom < 1:
        return np.zeros(layout.parameter.size, np.bool_)
    seen = min(np.sqrt(plain.chi2[is_solved].sum() / freedom), 1.0)
    sd = seen * np.fmin(rows.sd, rows.random)
    noise = sd * np.random.default_rng(_SEED).standard_normal(sd.shape)
    noisy = [rows._replace(reading=rows.reading + sign * noise) for sign in (1, -1)]
    added = sums_at(model, layout, noisy, values.value, values.size).information / 2
    inverse, _ = layout.inverse(plain.information, values.size)
    from_noise = _sandwich(inverse, layout.matrices(added - plain.information))
    return layout.diagonal(from_noise) > _FROM_NOISE * layout.diagonal(inverse)


def _sandwich(inverse: list[Floats], middle: list[Floats]) -> list[Floats]:
    return [outer @ inner @ outer for outer, inner in zip(inverse, middle, strict=True)]


def _inflated(noise: Floats, factor: Floats) -> Floats:
    return np.asarray(noise * np.sqrt(np.outer(factor, factor)))


def _by_cell(
    layout: Layout,
    sums: Sums,
    values: Values,
    inverse: list[Floats],
    errors: Floats,
    is_pooled: bool,
) -> tuple[Held, Floats]:
    """The values with their covariance in each cell, and how far each lasting error moves them."""
    noise = sums.noise
    give = GIVE * values.size[layout.index]
    slack = give
    if is_pooled:
        around = layout.index[layout.cell]
        factor = scatter.inflation(scatter.scores(sums), around, layout.part[layout.cell])
        noise = _inflated(noise, factor)
        slack = np.fmax(give, scatter.slack(sums))
    moves, blame = (
        layout.times(inverse, layout.by_value(own)) for own in (sums.lasting, sums.blame)
    )
    lasting = moves[layout.index] @ errors @ np.swapaxes(moves[layout.index], 1, 2)
    lasting += blame[layout.index] @ np.swapaxes(blame[layout.index], 1, 2)
    random = layout.by_cell(_sandwich(inverse, layout.matrices(noise)))
    held = Held.firm(values.value[layout.index])
    return held._replace(give=give, slack=slack, noise=random, lasting=lasting), moves


def _trends(
    layout: Layout, sums: Sums, values: Values, is_known: Flags, errors: Floats, time: NDArray[Any]
) -> list[Trend]:
    """Each parameter's trend. What comes and goes within one part counts as noise."""
    part = layout.part[layout.cell]
    if time.size < MIN_ROWS and time.dtype.kind != "M":  # a few experiments have no order in time
        return [Trend(*np.full((2, part[-1] + 1), np.nan))] * layout.index.shape[1]
    if time.size >= MIN_ROWS:
        # Each row's score, had there been one value for its whole part.
        value = values.value[layout.index[layout.cell]]
        weight = sums.row_information
        total, whole = np.zeros((2, part[-1] + 1, weight.shape[1]))
        np.add.at(total, part, weight * value)
        np.add.at(whole, part, weight)
        usual = total / np.where(whole > 0, whole, 1.0)
        score = scatter.scores(sums) + np.sqrt(weight) * (value - usual[part])
        factor = scatter.inflation(score, np.zeros(score.shape, np.int64), part)
        sums = sums._replace(noise=_inflated(sums.noise, factor))
    clock = (time - time[0]).astype(np.float64)
    if not (np.diff(clock) > 0).all():
        clock = np.arange(time.size, dtype=np.float64)
    step = np.median(np.diff(clock)) if time.size > 1 else 1.0
    edges = np.r_[clock[np.diff(part, prepend=-1) > 0], clock[-1] + step]
    return [
        trend_of(parameter, layout, sums, values.value, values.size, is_known, errors, edges)
        for parameter in range(layout.index.shape[1])
    ]


def _tables(
    model: MeasuredPlant,
    layout: Layout,
    by_cell: Held,
    trends: list[Trend],
    time: NDArray[Any],
    alpha: float,
) -> dict[str, Any]:
    names = column(model.plant, "variable")[model.parameters]
    part = layout.part[layout.cell]
    parts = np.arange(part[-1] + 1)
    middles = (np.searchsorted(part, parts) + np.searchsorted(part, parts, "right")) // 2
    value, sd, change, change_sd, p_value = map(np.array, zip(*trends, strict=True))
    spread = np.where(by_cell.sd() > 0, by_cell.sd(), np.nan)
    correlation = (by_cell.noise + by_cell.lasting) / spread[:, :, None] / spread[:, None, :]
    is_there = ~np.isnan(correlation)
    cells = np.where(is_there.any(axis=0), is_there.sum(axis=0), np.nan)
    return {
        "parameter": names,
        "other_parameter": names,
        "trend_point": parts + 1,
        "trend_time": time[middles],
        "parameter_every": column(model.plant, "every")[model.parameters],
        "parameter_correlation": np.clip(np.nansum(correlation, axis=0) / cells, -1, 1),
        "parameter_trend": value,
        "parameter_trend_sd": sd,
        "parameter_change": change,
        "parameter_change_sd": change_sd,
        "parameter_p_value": p_value,
        "parameter_has_changed": p_value < alpha / names.size,
    }


def _reasons(layout: Layout, doubts: Flags) -> list[str]:
    """For each parameter, the commonest reason why a value of it is not known."""
    reasons = []
    for parameter in range(layout.index.shape[1]):
        own = doubts[:, (layout.parameter == parameter) & doubts.any(axis=0)]
        reasons.append(_REASONS[np.bincount(own.argmax(axis=0)).argmax()] if own.size else "")
    return reasons
