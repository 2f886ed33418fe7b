"""Ratios that mean nothing, because their denominator cannot be told from zero."""

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from meterwise.schemas.dataset import column
from meterwise.stages.physics.nonlinear_terms import DIVIDE, NonlinearTerms, Steps

_Floats = NDArray[np.float64]

LEAST_SD_FROM_ZERO = 3.0
"""Nearer to zero than so many sd, a denominator may have either sign, and its ratio any value."""


class Denominators:
    """The denominators in the formulas of a plant's derived quantities."""

    def __init__(self, plant: xr.Dataset) -> None:
        steps, is_derived = Steps.of(plant), column(plant, "is_derived")
        self._terms: list[NonlinearTerms] = []
        self._quantity, self._uses = np.zeros(0, np.int64), list[list[int]]()
        if not is_derived.any():
            return
        # A formula's balance is named after its quantity, and may use earlier quantities.
        position = {name: at for at, name in enumerate(column(plant, "variable")) if is_derived[at]}
        quantity = np.array([position.get(name, -1) for name in column(plant, "balance")], int)
        terms = NonlinearTerms(steps)
        divisions = np.flatnonzero(steps.operation == DIVIDE)
        divisions = divisions[quantity[steps.balance[terms.term_of_step[divisions]]] >= 0]
        self._quantity = quantity[steps.balance[terms.term_of_step[divisions]]]
        self._terms = [NonlinearTerms(steps.subtree(int(root))) for root in steps.second[divisions]]
        pairs = np.r_[
            np.c_[column(plant, "term_balance"), column(plant, "term_variable")],
            np.c_[terms.row, terms.column],
        ]
        uses = np.c_[quantity[pairs[:, 0]], pairs[:, 1]]
        self._uses = sorted(uses[(uses[:, 0] >= 0) & is_derived[uses[:, 1]]].tolist())

    def blank(
        self, estimate: _Floats, sd: _Floats, is_void: NDArray[np.bool_] | None = None
    ) -> None:
        """Put NaN for each such ratio in tables of rows by variables, and for all that follow.

        `is_void` marks further values that mean nothing.
        """
        if not self._terms and is_void is None:
            return
        is_void = np.zeros(estimate.shape, np.bool_) if is_void is None else is_void
        for quantity, terms in zip(self._quantity.tolist(), self._terms, strict=True):
            value, slope = terms(estimate)
            # The variables' errors are taken as independent, which is close enough for this.
            spread = np.sqrt(((slope * sd.T[terms.column]) ** 2).sum(axis=0))
            is_void[:, quantity] |= np.abs(value[0]) <= LEAST_SD_FROM_ZERO * spread
        for quantity, used in self._uses:
            is_void[:, quantity] |= is_void[:, used]
        estimate[is_void] = sd[is_void] = np.nan
