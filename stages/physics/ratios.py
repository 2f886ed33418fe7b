"""Ratios that mean nothing, because their denominator cannot be told from zero."""

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from meterwise.stages.physics.nonlinear_terms import (
    DIVIDE,
    NonlinearTerms,
    Steps,
    formulas_in_order,
)

_Floats = NDArray[np.float64]

LEAST_SD_FROM_ZERO = 3.0
"""Nearer to zero than so many sd, a denominator may have either sign, and its ratio any value."""


class Denominators:
    """The denominators in the formulas of a plant's derived quantities."""

    def __init__(self, plant: xr.Dataset) -> None:
        self._formulas = formulas_in_order(plant)
        self._terms: list[tuple[int, NonlinearTerms]] = []
        if not self._formulas:
            return
        steps = Steps.of(plant)
        quantity_of = {formula.balance: formula.quantity for formula in self._formulas}
        balance_of_step = steps.balance[NonlinearTerms(steps).term_of_step]
        for step in np.flatnonzero(steps.operation == DIVIDE).tolist():
            if balance_of_step[step] in quantity_of:
                denominator = NonlinearTerms(steps.subtree(int(steps.second[step])))
                self._terms.append((quantity_of[balance_of_step[step]], denominator))

    def blank(
        self, estimate: _Floats, sd: _Floats, is_void: NDArray[np.bool_] | None = None
    ) -> None:
        """Put NaN for each such ratio in tables of rows by variables, and for all that follow.

        `is_void` marks further values that mean nothing.
        """
        if not self._terms and is_void is None:
            return
        is_void = np.zeros(estimate.shape, np.bool_) if is_void is None else is_void
        for quantity, terms in self._terms:
            value, slope = terms(estimate)
            # The variables' errors are taken as independent, which is close enough for this.
            spread = np.sqrt(((slope * sd.T[terms.column]) ** 2).sum(axis=0))
            is_void[:, quantity] |= np.abs(value[0]) <= LEAST_SD_FROM_ZERO * spread
        for formula in self._formulas:
            is_void[:, formula.quantity] |= is_void[:, formula.uses].any(axis=1)
        estimate[is_void] = sd[is_void] = np.nan
