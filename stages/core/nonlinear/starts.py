"""Where successive linearisation starts."""

import numpy as np
from scipy import sparse

from meterwise.stages.core.compiled import Flags, Floats
from meterwise.stages.core.nonlinear.linearisation import Linearisation

_INSIDE, _LOOSE = 1e-3, 0.5


def first_start(
    model: Linearisation, value: Floats, sd: Floats, coefficient: Floats
) -> tuple[Floats, Flags]:
    """The start, and which of its values that enter a curve had to be guessed.

    It is the readings; else `nominal`; else what the linear balances give; else about the mean of
    the like quantities in the row; else a typical value.
    """
    columns = model.columns
    start = np.where(np.isnan(value) & columns.stated, columns.typical, value)
    guessed = np.zeros(value.shape, np.bool_)
    rows = np.flatnonzero(np.isnan(start[:, model.sought]).any(axis=1))
    if rows.size:
        deduced = model.without_curves(value[rows], sd[rows], coefficient[rows])
        own = np.where(np.isnan(start[rows]), deduced, start[rows])
        guessed[np.ix_(rows, model.sought)] = np.isnan(own[:, model.sought])
        members = sparse.csr_array(
            (np.ones(columns.kin.size), (columns.kin, np.arange(columns.kin.size)))
        )
        total, count = (members @ one.T for one in (np.nan_to_num(own), ~np.isnan(own)))
        mean = np.divide(total, count, np.full(total.shape, np.nan), where=total != 0)
        apart = np.random.default_rng(0).uniform(0.85, 1.0, columns.kin.size)
        start[rows] = np.where(np.isnan(own), mean[columns.kin].T * apart, own)
    return within(model, np.where(np.isnan(start), columns.typical, start), sd), guessed


def other_start(
    model: Linearisation, first: Floats, guessed: Flags, sd: Floats, seed: int
) -> Floats:
    """With the guessed values scattered about those of the first. Seeds pair off as opposites."""
    draw = np.random.default_rng(seed // 2).normal(size=first.shape[1]) * (-1) ** seed
    scatter = np.exp((draw + np.sign(draw)) / 2)
    return within(model, np.where(guessed, first * scatter, first), sd)


def on_linear_balances(
    model: Linearisation, start: Floats, value: Floats, sd: Floats, coefficient: Floats
) -> Floats:
    """Moved to meet the linear balances, the values with no reading first.

    Two streams that a splitter gives one composition must start with one. Otherwise the first step
    takes their flows from the difference.
    """
    read = ~np.isnan(value)
    loose = np.where(read, sd, _LOOSE * np.abs(np.where(start != 0, start, 1.0)))
    moved = model.without_curves(start, loose, coefficient)
    return within(model, np.where(np.isnan(moved), start, moved), sd)


def within(model: Linearisation, start: Floats, sd: Floats) -> Floats:
    """Within the limits, and just off them where a curve such as a root could be steep there."""
    low, high = model.columns.low, model.columns.high
    margin = 0.0 if model.is_bilinear else np.minimum(_INSIDE * np.nan_to_num(sd), (high - low) / 2)
    return np.asarray(np.clip(start, low + margin, high - margin))
