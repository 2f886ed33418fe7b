"""Natural gas: its density by GERG-2008, and its standard volume and energy by ISO 6976:2016.

The library `pyaga8` solves GERG-2008. ISO 6976 is three sums over the mole fractions x:

    M = sum of x M          H = sum of x H          Z = 1 - (sum of x s)^2

A function's `fractions` are in the order of COMPONENTS. Pressures are in MPa, temperatures in K.
"""

from collections.abc import Iterator
from importlib.util import find_spec
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from meterwise.schemas.errors import InputError, Problem, install_hint

_Floats = NDArray[np.float64]
_Flags = NDArray[np.bool_]

INSTALL = install_hint("gas")

BASE_TEMPERATURES = (288.15, 273.15 + 140 / 9, 293.15)
"""15 °C, 60 °F and 20 °C. The gas is both metered and burnt at the one that is chosen."""


class Component(NamedTuple):
    """A component's constants. The last two have an entry for each base temperature.

    The molar mass is in kg/kmol, the critical temperature in K and the gross calorific value in
    kJ/mol.
    """

    molar_mass: float
    critical_temperature: float
    summation_factor: tuple[float, float, float]
    calorific_value: tuple[float, float, float]


_INERT = (0.0, 0.0, 0.0)

# Tables 1 to 3 of ISO 6976:2016, as the project iso6976-py_2016 quotes them. The critical
# temperatures are those of GERG-2008. Stored plants rely on this order.
COMPONENTS = {
    "methane": Component(16.04246, 190.6, (0.04452, 0.04437, 0.04317), (891.51, 891.46, 891.05)),
    "ethane": Component(30.06904, 305.3, (0.0919, 0.0916, 0.0895), (1562.14, 1562.06, 1561.42)),
    "propane": Component(44.09562, 369.8, (0.1344, 0.134, 0.1308), (2221.1, 2220.99, 2220.13)),
    "isobutane": Component(58.1222, 407.8, (0.1722, 0.1717, 0.1673), (2870.58, 2870.45, 2869.39)),
    "n_butane": Component(58.1222, 425.1, (0.184, 0.1834, 0.1785), (2879.76, 2879.63, 2878.58)),
    "isopentane": Component(72.14878, 460.4, (0.2251, 0.2244, 0.2189), (3531.68, 3531.52, 3530.25)),
    "n_pentane": Component(72.14878, 469.7, (0.2361, 0.2354, 0.2295), (3538.6, 3538.45, 3537.19)),
    "hexane": Component(86.17536, 507.8, (0.3001, 0.299, 0.2907), (4198.24, 4198.06, 4196.6)),
    "heptane": Component(100.20194, 540.1, (0.3668, 0.3654, 0.3547), (4857.18, 4856.98, 4855.31)),
    "octane": Component(114.22852, 569.3, (0.4346, 0.4329, 0.4198), (5516.01, 5515.78, 5513.9)),
    "nonane": Component(128.2551, 594.6, (0.503, 0.501, 0.4856), (6175.82, 6175.56, 6173.48)),
    "decane": Component(142.28168, 617.7, (0.5991, 0.5967, 0.5778), (6834.9, 6834.62, 6832.33)),
    "nitrogen": Component(28.0134, 126.2, (0.017, 0.0169, 0.0156), _INERT),
    "carbon_dioxide": Component(44.0095, 304.1, (0.0752, 0.0749, 0.073), _INERT),
    "hydrogen": Component(2.01588, 33.2, (-0.01, -0.01, -0.01), (286.15, 286.13, 285.99)),
    "oxygen": Component(31.9988, 154.6, (0.0276, 0.0275, 0.0265), _INERT),
    "carbon_monoxide": Component(
        28.0101, 132.9, (0.0217, 0.0215, 0.0203), (282.91, 282.91, 282.95)
    ),
    "water": Component(18.01528, 647.1, (0.2562, 0.2546, 0.2419), (44.431, 44.408, 44.222)),
    "hydrogen_sulfide": Component(
        34.08088, 373.1, (0.0923, 0.092, 0.0898), (562.38, 562.36, 562.19)
    ),
    "helium": Component(4.002602, 5.2, (-0.01, -0.01, -0.01), _INERT),
    "argon": Component(39.948, 150.7, (0.0273, 0.0272, 0.0262), _INERT),
}
_MOLAR_MASS, _CRITICAL_T, _SUMMATION, _CALORIFIC = map(
    np.array, zip(*COMPONENTS.values(), strict=True)
)

_R_OF_ISO = 8.3144621
_R_OF_GERG = 8.314472
_BASE_KPA = 101.325

_COLDEST = 60.0
_HOTTEST = 700.0
_LOWEST_P = 1e-6
_HIGHEST_P = 70.0
"""The extended range of GERG-2008."""

_LEAST_BASE_Z = 0.9
"""ISO 6976 holds only for a gas whose compression factor at the base is above this."""

_WORST_TOTAL = 0.1
"""Fractions that miss a total of 1 by more are no analysis, or are in the wrong unit."""

_MOST_NEGATIVE = -0.01
"""Noise may take a trace a little below zero. A fraction below this is no noise."""

_PAST_THE_LINE = 0.02
"""In RT, which is about 3 % of the pressure. A vapour may be read so far past its line."""

_FROM_THE_GAS = 0
_FROM_THE_LIQUID = 2
"""Where the library starts its search for the density."""


def is_installed() -> bool:
    """Whether the extra `gas` is there."""
    return find_spec("pyaga8") is not None


def base_density(base: _Floats, normalise: _Floats, *fractions: _Floats) -> _Floats:
    """The density in kg/m3 at the temperature `base` and 101.325 kPa."""
    x = _normalised(fractions, normalise)
    return np.asarray(x @ _MOLAR_MASS * _BASE_KPA / (_base_z(x, base) * _R_OF_ISO * base))


def calorific_value(base: _Floats, normalise: _Floats, *fractions: _Floats) -> _Floats:
    """The gross calorific value in MJ/kg."""
    x = _normalised(fractions, normalise)
    return np.asarray(_at_base(x @ _CALORIFIC, base) / (x @ _MOLAR_MASS))


def is_no_analysis(base: _Floats, normalise: _Floats, *fractions: _Floats) -> _Flags:
    """Whether some fractions are beyond ISO 6976."""
    x = _normalised(fractions, normalise)
    return np.asarray(_are_absurd(fractions) | (_base_z(x, base) < _LEAST_BASE_Z))


def density(pressure: _Floats, temperature: _Floats, *fractions: _Floats) -> _Floats:
    """The density in kg/m3. Beyond the range, the compression factor is that at its edge."""
    x = _normalised(fractions)
    p, t = _within_range(pressure, temperature)
    moles = [_solved(state, _FROM_THE_GAS) for state in _states(p, t, x)]
    z = 1e3 * p / (np.reshape(moles, p.shape) * _R_OF_GERG * t)
    return np.asarray(1e3 * pressure * (x @ _MOLAR_MASS) / (z * _R_OF_GERG * temperature))


def isentropic_exponent(pressure: _Floats, temperature: _Floats, *fractions: _Floats) -> _Floats:
    """The exponent of p v^k = constant, which an orifice's expansibility needs."""
    exponents = []
    for state in _states(*_within_range(pressure, temperature), _normalised(fractions)):
        has_root = _solved(state, _FROM_THE_GAS) > 0
        state.calc_properties()
        exponents.append(state.kappa if has_root else np.nan)
    return np.reshape(exponents, pressure.shape)


def is_out_of_range(pressure: _Floats, temperature: _Floats, *fractions: _Floats) -> _Flags:
    """Whether a state is beyond GERG-2008, or is a liquid. The dew point is not checked."""
    outside = (pressure < _LOWEST_P) | (pressure > _HIGHEST_P)
    outside |= (temperature < _COLDEST) | (temperature > _HOTTEST)
    outside |= _are_absurd(fractions)
    x = _normalised(fractions)
    # Kay's rule gives the mixture's critical temperature, above which there is no liquid.
    cold = ~outside & (temperature < x @ _CRITICAL_T) & ~np.isnan(pressure)
    outside[cold] = list(map(_is_liquid, _states(pressure[cold], temperature[cold], x[cold])))
    return np.asarray(outside)


def _is_liquid(state: Any) -> bool:
    """Whether there is no vapour, or a liquid whose Gibbs energy is clearly below the vapour's."""
    liquid = vapour = np.inf
    for start in (_FROM_THE_GAS, _FROM_THE_LIQUID):
        if _solved(state, start) > 0:
            state.calc_properties()
            if state.d2p_dd2 > 0:  # an isotherm is convex on its liquid branch
                liquid = state.g
            else:
                vapour = state.g
    return bool(
        vapour == np.inf or liquid < vapour - _PAST_THE_LINE * _R_OF_GERG * state.temperature
    )


def _within_range(pressure: _Floats, temperature: _Floats) -> tuple[_Floats, _Floats]:
    return np.clip(pressure, _LOWEST_P, _HIGHEST_P), np.clip(temperature, _COLDEST, _HOTTEST)


def _normalised(fractions: tuple[_Floats, ...], is_wanted: Any = True) -> _Floats:
    """The fractions along a last axis: none negative, and with a total of 1 if that is wanted."""
    x = np.maximum(np.stack(fractions, axis=-1), 0.0)
    return np.asarray(x / np.where(is_wanted, x.sum(axis=-1), 1.0)[..., None])


def _are_absurd(fractions: tuple[_Floats, ...]) -> _Flags:
    is_negative = np.min(fractions, axis=0) < _MOST_NEGATIVE
    return np.asarray(is_negative | (np.abs(np.sum(fractions, axis=0) - 1) > _WORST_TOTAL))


def _at_base(table: _Floats, base: _Floats) -> _Floats:
    """Pick from a last axis that runs over the base temperatures."""
    nearest = np.abs(base[..., None] - BASE_TEMPERATURES).argmin(axis=-1, keepdims=True)
    return np.take_along_axis(table, nearest, axis=-1)[..., 0]


def _base_z(x: _Floats, base: _Floats) -> _Floats:
    return 1 - _at_base(x @ _SUMMATION, base) ** 2


def _states(pressure: _Floats, temperature: _Floats, x: _Floats) -> Iterator[Any]:
    """Yield the library's gas, set to each state in turn."""
    try:
        import pyaga8
    except ImportError:
        raise InputError(Problem("the plant needs the equation of natural gas", INSTALL)) from None
    gas = pyaga8.Gerg2008()
    composition = pyaga8.Composition()
    x = x.reshape(-1, len(COMPONENTS))
    is_known = ~np.isnan(x.sum(axis=1) + pressure.ravel() + temperature.ravel())
    present = x[is_known].any(axis=0)
    names = np.array(list(COMPONENTS))[present].tolist()
    last = None
    rows = zip(is_known, pressure.flat, temperature.flat, x[:, present].tolist(), strict=True)
    for known, p, t, fractions in rows:
        if known and fractions != last:
            for name, fraction in zip(names, fractions, strict=True):
                setattr(composition, name, fraction)
            gas.set_composition(composition)
            last = fractions
        gas.pressure = 1e3 * p if known else 0.0
        gas.temperature = t if known else _HOTTEST
        yield gas


def _solved(state: Any, start: int) -> float:
    """The density in mol/L, or NaN if the state is unknown or no density gives its pressure."""
    if not state.pressure:
        return np.nan
    try:
        state.calc_density(start)
    except RuntimeError:
        return np.nan
    return float(state.d)
