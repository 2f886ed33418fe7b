"""The correlations that oils, gases and orifices put into a plant's equations.

Each is a plain function of arrays that goes on smoothly past its range, and a test of that range.
Its derivatives are taken by differences. A row that is out of range does without the equation.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from meterwise.stages.physics import gas, oil, orifice, steam

_Floats = NDArray[np.float64]

_STEP = 1e-7
"""Of an argument's size. The slope is then right to about as much, which is far below any sd."""

_LEAST_SIZE = 0.1
"""An argument near zero, such as a trace's fraction, counts as so large for its step."""

_STANDS_STILL = 8.0
"""A flow under so many of its sd comes from a dp under 4 sd, which noise alone can give."""


class Correlation(NamedTuple):
    """A function of `arity` arguments, each of which is a table of calls by rows.

    A state is named by its `subject`, and by the variables in its first `named` arguments. One that
    `may_stand_still` has a flow as its first argument, and needs no range where that is zero.
    """

    arity: int
    value: Callable[..., _Floats]
    is_out_of_range: Callable[..., Any] | None = None
    subject: str = ""
    named: int = 1
    may_stand_still: bool = False

    def slope(self, arguments: list[_Floats], value: _Floats, place: int) -> _Floats:
        """The derivative by one of the arguments, at which the correlation has this `value`."""
        moved = list(arguments)
        moved[place] = arguments[place] + _STEP * (np.abs(arguments[place]) + _LEAST_SIZE)
        return (self.value(*moved) - value) / (moved[place] - arguments[place])

    def is_outside(self, arguments: list[_Floats], value: _Floats, blur: _Floats) -> Any:
        """Mark the states that are out of range. `blur` is the sd of the first argument at zero."""
        if self.is_out_of_range is None:
            return np.zeros(value.shape, np.bool_)
        has_no_value = np.isnan(value) & ~np.isnan(arguments).any(axis=0)
        is_outside = self.is_out_of_range(*arguments) | has_no_value
        if self.may_stand_still:
            is_outside &= np.abs(arguments[0]) > _STANDS_STILL * np.nan_to_num(blur)
        return is_outside


_GAS = 2 + len(gas.COMPONENTS)

CORRELATIONS = {
    "volume_correction": Correlation(5, oil.volume_correction, oil.is_out_of_range, "oil", 2),
    "gas_density": Correlation(_GAS, gas.density, gas.is_out_of_range, "gas", 2),
    "gas_exponent": Correlation(_GAS, gas.isentropic_exponent),
    "gas_base_density": Correlation(_GAS, gas.base_density, gas.is_no_analysis, "analysis", _GAS),
    "gas_calorific_value": Correlation(
        _GAS, gas.calorific_value, gas.is_no_analysis, "analysis", _GAS
    ),
    "discharge_coefficient": Correlation(
        5, orifice.discharge_coefficient, orifice.is_beyond_reynolds, "Reynolds number", 1, True
    ),
    "expansibility": Correlation(6, orifice.expansibility, orifice.is_too_steep, "pressure ratio"),
    "water_viscosity": Correlation(2, steam.viscosity),
}
"""By the name of their operation. The end of `functions.py` gives each its stored code."""
