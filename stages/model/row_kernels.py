"""Small steps around the solver, compiled because in NumPy they would take as long as it does."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import chdtrc, erfc

from meterwise.stages.solvers.compiled import Flags, Floats, Integers, kernel

_MOST_TERMS, _LARGEST_CHI2 = 100, 1400.0
"""Beyond these, SciPy's series is the quicker one, or exp(-chi2 / 2) underflows."""


def by_column(
    reading: Floats, sd: Floats, source: Integers, conversion: Floats
) -> tuple[Floats, Floats]:
    """Each column's value and sd, from those of the sensor that is its `source`.

    The rows of `conversion` are each column's intercept, its slope and the factor of its sd.
    """
    if sd.shape != reading.shape or source.max(initial=0) >= reading.shape[1]:
        raise ValueError("the readings and their sd must have a column for each sensor")
    value, value_sd = np.empty((2, len(reading), source.size))
    _convert(
        reading,
        np.require(sd, np.float64, ["C", "W"]),
        source.view(np.uint64),
        conversion,
        value,
        value_sd,
    )
    return value, value_sd


@kernel
def _convert(
    reading: Floats, sd: Floats, source: Any, conversion: Floats, value: Floats, value_sd: Floats
) -> None:
    intercept, slope, factor = conversion[0], conversion[1], conversion[2]
    # These two are the usual case, for which the compiler makes a quicker copy of the loop.
    in_order = unscaled = True
    for column in range(source.size):
        in_order &= source[column] == column
        unscaled &= slope[column] == 1.0
    for row in range(len(reading)):
        for column in range(source.size):
            sensor = np.uint64(column) if in_order else source[column]
            value[row, column] = reading[row, sensor] - intercept[column]
            value_sd[row, column] = sd[row, sensor] * factor[column]
        for column in range(0 if unscaled else source.size):
            if slope[column] != 1.0:
                value[row, column] /= slope[column]


def count_missing(table: Floats, counted: Flags) -> Integers:
    """The number of NaN in each row, among the `counted` columns."""
    if table.shape[1] != counted.size:
        raise ValueError("there must be a flag for each column")
    counts = np.empty(len(table), np.int64)
    _count_missing(np.require(table, np.float64, ["C", "W"]), counted, counts)
    return counts


@kernel
def _count_missing(table: Floats, counted: Flags, counts: Integers) -> None:
    for row in range(len(table)):
        count = 0
        for column in range(counted.size):
            count += np.isnan(table[row, column]) & counted[column]
        counts[row] = count


def global_test(chi2: Floats, dof: NDArray[Any]) -> Floats:
    """The chance of a chi-square this large if all is sound, or NaN where nothing is tested.

    For a whole number of degrees of freedom it is a finite sum (Abramowitz and Stegun, "Handbook of
    mathematical functions", 26.4.4 and 26.4.5).
    """
    chi2, dof = np.array(chi2, np.float64), np.array(dof, np.int64)
    is_summed = (dof <= 2 * _MOST_TERMS) & (chi2 >= 0) & (chi2 < _LARGEST_CHI2)
    chance, half = np.empty(chi2.shape), np.where(is_summed, chi2, 0.0) / 2
    _finite_sum(half, dof * is_summed, chance)
    is_odd = dof % 2 == 1
    chance[is_odd] += erfc(np.sqrt(half[is_odd]))
    chance[~is_summed] = chdtrc(dof[~is_summed], chi2[~is_summed])
    return np.where(dof == 0, np.nan, np.minimum(chance, 1.0))


@kernel
def _finite_sum(half: Floats, dof: Integers, total: Floats) -> None:
    """The sum of exp(-h) h^a / Gamma(a + 1) over a = dof / 2 - 1, dof / 2 - 2, ... >= 0."""
    for row in range(half.size):
        power, term = dof[row] % 2 / 2, np.exp(-half[row])
        if power:
            term *= 2 * np.sqrt(half[row] / np.pi)
        summed = 0.0
        for _ in range(dof[row] // 2):
            summed += term
            power += 1.0
            term *= half[row] / power
        total[row] = summed
