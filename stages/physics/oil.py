"""The volume of an oil at its temperature and pressure, by API MPMS 11.1 (2004).

    CTL = exp(-a dt (1 + 0.8 a (dt + shift)))        a = K0 / rho^2 + K1 / rho + K2
    CPL = 1 / (1 - F p)

Here rho is the density at 60 °F, dt the temperature above 60 °F, and F the compressibility. The
constants are those of the standard's section 11.1.6.1, as public programs quote them. Nothing is
rounded. Temperatures come in K, gauge pressures in MPa and densities in kg/m3.
"""

import numpy as np
from numpy.polynomial.polynomial import polyval
from numpy.typing import NDArray

_Floats = NDArray[np.float64]

OILS = ("crude", "oil product", "lubricant")
"""The standard's three kinds. A function's `kind` is a position in this list."""

_GROUPS = np.array(
    [
        # K0, K1 and K2
        [341.0957, 0.0, 0.0],  # crude
        [192.4571, 0.2438, 0.0],  # gasolines
        [1489.067, 0.0, -0.0018684],  # the transition zone
        [330.301, 0.0, 0.0],  # jet fuels
        [103.872, 0.2701, 0.0],  # fuel oils
        [0.0, 0.34878, 0.0],  # lubricants
    ]
)
_PRODUCT_LIMITS = (770.352, 787.5195, 838.3127)
"""The densities at which one group of products ends and the next begins."""

_LIGHTEST = 610.6
_LIGHTEST_LUBRICANT = 800.9
_HEAVIEST = 1163.5
_COLDEST = 223.15
_HOTTEST = 423.15
_HIGHEST_PSIG = 1500.0

_ROUNDING = 1e-6
"""A state that is on a limit may miss it by so much, once its unit has been converted."""

_SIXTY = 273.15 + 140 / 9
_PSI_IN_A_MPA = 145.03773773020922
_TO_IPTS_68 = (
    0,
    -0.148759,
    -0.267408,
    1.08076,
    1.269056,
    -4.089591,
    -1.871251,
    7.438081,
    -3.536296,
)
_SIXTY_IN_IPTS_68 = 60.0068749
_SHIFT = 0.01374979547
"""The correlations were fitted on the temperature scale of 1968. These three allow for that."""

_MOST_STEPS = 12
"""Each step towards the density at 60 °F divides its error by 25 or more."""

_SETTLED = 1e-8
"""In kg/m3. The standard itself stops at 1e-6, which would show in the derivatives."""


def volume_correction(
    base_density: _Floats, temperature: _Floats, pressure: _Floats, kind: _Floats, base: _Floats
) -> _Floats:
    """The volume at the `base` temperature and no gauge pressure, over the volume as it is."""
    density = density_at_60(base_density, kind, base)
    to_sixty = ctl(density, temperature, kind) * cpl(density, temperature, pressure, kind)
    return np.asarray(to_sixty * density / base_density)


def is_out_of_range(
    base_density: _Floats, temperature: _Floats, pressure: _Floats, kind: _Floats, base: _Floats
) -> NDArray[np.bool_]:
    """Whether a state lies outside the standard's limits."""
    density = density_at_60(base_density, kind, base)
    lightest = np.where(kind == OILS.index("lubricant"), _LIGHTEST_LUBRICANT, _LIGHTEST)
    outside = (density < lightest - _ROUNDING) | (density > _HEAVIEST + _ROUNDING)
    outside |= (temperature < _COLDEST - _ROUNDING) | (temperature > _HOTTEST + _ROUNDING)
    return np.asarray(outside | (pressure * _PSI_IN_A_MPA > _HIGHEST_PSIG + _ROUNDING))


def density_at_60(base_density: _Floats, kind: _Floats, base: _Floats) -> _Floats:
    """The density at 60 °F of an oil that has `base_density` at the temperature `base`."""
    # At 60 °F the correction is 1 by definition, where the formula misses that in its last digits.
    warmer = _above_sixty(base) * (np.abs(base - _SIXTY) > _ROUNDING)
    density = base_density
    for _ in range(_MOST_STEPS):
        before = density
        density = base_density / _shrinkage(density, warmer, kind)
        if not (np.abs(density - before) > _SETTLED).any():
            break
    return density


def ctl(density: _Floats, temperature: _Floats, kind: _Floats) -> _Floats:
    """The correction for the temperature of the liquid, given its density at 60 °F."""
    return _shrinkage(density, _above_sixty(temperature), kind)


def cpl(density: _Floats, temperature: _Floats, pressure: _Floats, kind: _Floats) -> _Floats:
    """The correction for the pressure on the liquid. A vacuum counts as no gauge pressure."""
    if not (pressure > 0).any():
        return 1 + 0 * pressure
    old_density = _on_the_old_scale(density, kind)[0]
    degrees = _old_fahrenheit(temperature)
    exponent = -1.9947 + 0.00013427 * degrees + (793920 + 2326 * degrees) / old_density**2
    return np.asarray(1 / (1 - 1e-5 * np.exp(exponent) * np.maximum(pressure, 0) * _PSI_IN_A_MPA))


def _shrinkage(density: _Floats, warmer: _Floats, kind: _Floats) -> _Floats:
    """The volume at 60 °F over that at a temperature which is so many °F `warmer`."""
    expansion = _on_the_old_scale(density, kind)[1]
    return np.asarray(np.exp(-expansion * warmer * (1 + 0.8 * expansion * (warmer + _SHIFT))))


def _above_sixty(temperature: _Floats) -> _Floats:
    return _old_fahrenheit(temperature) - _SIXTY_IN_IPTS_68


def _old_fahrenheit(temperature: _Floats) -> _Floats:
    """A temperature in °F on the scale of 1968."""
    celsius = temperature - 273.15
    # The polynomial runs wild beyond its range, where a solver's steps may pass.
    shift = polyval(np.clip(celsius, -180, 630) / 630, _TO_IPTS_68)
    return np.asarray(1.8 * (celsius - shift) + 32)


def _on_the_old_scale(density: _Floats, kind: _Floats) -> tuple[_Floats, _Floats]:
    """The density at 60 °F on the scale of 1968, and the expansion per °F there."""
    density = np.clip(density, _LIGHTEST / 2, 2 * _HEAVIEST)  # likewise
    of_products = 1 + np.searchsorted(_PRODUCT_LIMITS, density, "right")
    group = np.choose(np.nan_to_num(kind).astype(np.int64), [0, of_products, len(_GROUPS) - 1])
    k0, k1, k2 = _GROUPS.T[:, group]
    a = _SHIFT / 2 * ((k0 / density + k1) / density + k2)
    b = (2 * k0 + k1 * density) / (k0 + (k1 + k2 * density) * density)
    shifted = density * (1 + np.expm1(a * (1 + 0.8 * a)) / (1 + a * (1 + 1.6 * a) * b))
    return shifted, (k0 / shifted + k1) / shifted + k2
