"""Where successive linearisation starts."""

import numpy as np
from scipy import sparse

from meterwise.stages.compiled import Flags, Floats, Integers
from meterwise.stages.solvers.nonlinear.linearisation import Linearisation

_INSIDE = 1e-3
"""A start keeps this many sd from a limit: enough for a finite slope, and too little to matter."""

_LOOSE = 0.5
"""The relative sd of a guessed value. It is far above a meter's, so guesses move before
readings.
"""


def first_start(
    model: Linearisation, value: Floats, sd: Floats, coefficient: Floats
) -> tuple[Floats, Flags]:
    """The start, and which of its values that enter a nonlinear term had to be guessed.

    It is the readings; else `nominal`; else what the linear balances give or, with steam, what one
    equation gives outright; else about the mean of the like quantities in the row; else a typical
    value.
    """
    columns = model.columns
    start = np.where(np.isnan(value) & columns.stated, columns.typical, value)
    guessed = np.zeros(value.shape, np.bool_)
    rows = np.flatnonzero(np.isnan(start[:, model.sought]).any(axis=1))
    if rows.size:
        deduced = model.linear_estimates(value[rows], sd[rows], coefficient[rows])
        known = np.where(np.isnan(start[rows]), deduced, start[rows])
        if model.explicit:
            known = model.explicit.filled(known, np.isnan(known) & ~columns.derived)
        forms = np.flatnonzero(~np.isnan(columns.flow_ratio))
        if forms.size:
            known = _with_flows_from_forms(model, known, coefficient[rows], forms)
        guessed[np.ix_(rows, model.sought)] = np.isnan(known[:, model.sought])
        members = sparse.csr_array(
            (np.ones(columns.kin.size), (columns.kin, np.arange(columns.kin.size)))
        )
        total, count = (members @ table.T for table in (np.nan_to_num(known), ~np.isnan(known)))
        mean = np.divide(total, count, np.full(total.shape, np.nan), where=total != 0)
        # Equal guesses would make differences vanish, and the Jacobian singular.
        apart = np.random.default_rng(0).uniform(0.85, 1.0, columns.kin.size)
        start[rows] = np.where(np.isnan(known), mean[columns.kin].T * apart, known)
        of_streams = start[np.ix_(rows, columns.stream[forms])] * columns.flow_ratio[forms]
        start[np.ix_(rows, forms)] = np.where(
            np.isnan(known[:, forms]), of_streams, known[:, forms]
        )
        if model.explicit:  # the mean of water and steam is neither
            is_state = np.isnan(known) & ~columns.flows
            typical = np.where(is_state, columns.typical, start[rows])
            start[rows] = model.explicit.filled(typical, is_state & ~columns.derived)
    return within(model, np.where(np.isnan(start), columns.typical, start), sd), guessed


def _with_flows_from_forms(
    model: Linearisation, known: Floats, coefficient: Floats, forms: Integers
) -> Floats:
    """Fill in the streams from their volumes or wet masses, and the other way round."""
    known = known.copy()
    streams = model.columns.stream[forms]
    ratios = model.columns.flow_ratio[forms]
    for form, stream, ratio in zip(forms, streams, ratios, strict=True):
        np.copyto(known[:, stream], known[:, form] / ratio, where=np.isnan(known[:, stream]))
    loose = _LOOSE * np.abs(np.where(known != 0, known, 1.0))
    np.copyto(known, model.linear_estimates(known, loose, coefficient), where=np.isnan(known))
    known[:, forms] = np.where(
        np.isnan(known[:, forms]), known[:, streams] * ratios, known[:, forms]
    )
    return known


def other_start(
    model: Linearisation, first: Floats, guessed: Flags, sd: Floats, seed: int
) -> Floats:
    """Another start, with the guessed values scattered about those of the first.

    Seeds 0 and 1 scatter in opposite directions, as do 2 and 3.
    """
    draw = np.random.default_rng(seed // 2).normal(size=first.shape[1]) * (-1) ** seed
    scatter = np.exp((draw + np.sign(draw)) / 2)
    return within(model, np.where(guessed, first * scatter, first), sd)


def on_linear_balances(
    model: Linearisation, start: Floats, value: Floats, sd: Floats, coefficient: Floats
) -> Floats:
    """Move a start onto the linear balances. The values with no reading give way first.

    Two streams that a splitter gives one composition must start with one. Otherwise the first step
    takes their flows from the difference.
    """
    read = ~np.isnan(value)
    loose = np.where(read, sd, _LOOSE * np.abs(np.where(start != 0, start, 1.0)))
    moved = model.linear_estimates(start, loose, coefficient)
    return within(model, np.where(np.isnan(moved), start, moved), sd)


def within(model: Linearisation, start: Floats, sd: Floats) -> Floats:
    """Clip a start to the limits, and keep it just off them where a root could be steep there."""
    low, high = model.columns.low, model.columns.high
    margin = 0.0 if model.is_bilinear else np.minimum(_INSIDE * np.nan_to_num(sd), (high - low) / 2)
    return np.asarray(np.clip(start, low + margin, high - margin))
