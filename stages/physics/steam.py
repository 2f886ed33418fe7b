"""Water and steam by IAPWS-IF97, regions 1 to 4, for arrays and with exact derivatives.

The library `chemicals` gives the standard's free energies and their derivatives. This module picks
the region, and turns those into properties. Pressures are in MPa and temperatures in K.

Enthalpy jumps across the saturation line, so each function names its phase and never crosses it.
A little past the line a phase follows its own equation. Further out, and outside the standard's
range, it is continued with a fixed slope. That only leads a solver back: `condition` tells which
values are real.
"""

from functools import cache
from importlib.util import find_spec
from types import FunctionType, SimpleNamespace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from meterwise.schemas.errors import InputError, Problem, install_hint

_Floats = NDArray[np.float64]
_WithSlopes = tuple[_Floats, _Floats, _Floats]
"""A property, and its derivatives by the pressure and by the temperature."""

INSTALL = install_hint("steam")
SOUND, PAST_THE_LINE, WRONG_PHASE, OUT_OF_RANGE = range(4)

_R = 0.461526  # kJ/(kg K)
_CRITICAL_P, _CRITICAL_T, _CRITICAL_DENSITY = 22.064, 647.096, 322.0
_LOWEST_T, _HIGHEST_T, _HIGHEST_P = 273.15, 1073.15, 100.0
_LOWEST_P, _LOWEST_SATURATED_P = 1e-7, 611.213e-6
_REGION_3_T, _REGION_3_P = 623.15, 16.5291643
"""Region 3 starts at this point of the saturation line."""

_ON_THE_LINE = 1e-4
"""In K. A state that an equation holds on the line misses it by less, through rounding."""

_FAR_SLOPES = {"h": 3.0, "s": 0.006, "rho": -0.002}
"""Per K, where no equation holds: about those of water and steam. A density's is relative."""


def is_installed() -> bool:
    """Whether the extra `steam` is there."""
    return find_spec("chemicals") is not None


@cache
def _library() -> Any:
    """The library's functions, made to take arrays. They are plain arithmetic but for two calls."""
    try:
        from chemicals import iapws, vapor_pressure
    except ImportError:
        raise InputError(Problem("the plant needs the steam tables", INSTALL)) from None
    return SimpleNamespace(
        **{
            name.removeprefix("iapws97_"): FunctionType(
                function.__code__, function.__globals__ | {"log": np.log, "sqrt": np.sqrt}
            )
            for name, function in (vars(iapws) | vars(vapor_pressure)).items()
            if isinstance(function, FunctionType) and ("iapws97_" in name or "IAPWS" in name)
        }
    )


def saturation_pressure(temperature: _Floats) -> tuple[_Floats, _Floats]:
    """Region 4, and its slope. Beyond the ends of the line, this is its tangent."""
    inside = np.clip(temperature, _LOWEST_T, _CRITICAL_T)
    slope = _library().dPsat_IAPWS_dT(inside) / 1e6
    return _library().Psat_IAPWS(inside) / 1e6 + slope * (temperature - inside), slope


def saturation_temperature(pressure: _Floats) -> tuple[_Floats, _Floats]:
    """The inverse of `saturation_pressure`, and its slope."""
    inside = np.clip(pressure, _LOWEST_SATURATED_P, _CRITICAL_P)
    temperature = _library().Tsat_IAPWS(inside * 1e6)
    slope = 1e6 / _library().dPsat_IAPWS_dT(temperature)
    return temperature + slope * (pressure - inside), slope


def _margin(pressure: _Floats) -> tuple[_Floats, _Floats]:
    """How far past the line a phase follows its own equation, in K, and the slope of that.

    It is 24 K in a vacuum and 3 K at 16.5 MPa. It shrinks towards the critical point as the
    distance to the spinodal does, beyond which the phase has no density at all.
    """
    below = np.maximum(1 - pressure / _CRITICAL_P, 0.0)
    return 24 * below**1.5, -36 * np.sqrt(below) / _CRITICAL_P


def property_of(name: str, phase: str, pressure: _Floats, temperature: _Floats) -> _WithSlopes:
    """The "h", "s" or "rho" of the "liquid" or the "vapour", in kJ/kg, kJ/(kg K) or kg/m3."""
    p, sign = np.clip(pressure, _LOWEST_P, _HIGHEST_P), 1 if phase == "liquid" else -1
    line = _library().Tsat_IAPWS(1e6 * np.clip(p, _LOWEST_SATURATED_P, _CRITICAL_P))
    margin, margin_slope = _margin(p)
    edge = line + sign * margin
    is_past = (p < _CRITICAL_P) & (sign * (temperature - edge) > 0)
    held = np.clip(np.where(is_past, edge, temperature), _LOWEST_T, _HIGHEST_T)
    value, by_p, by_t = _by_region(name, phase, p, held)
    if (is_far := held != temperature).any():
        line_slope = saturation_temperature(p)[1] * (p > _LOWEST_SATURATED_P)
        held_by_p = np.where(is_past & (held == edge), line_slope + sign * margin_slope, 0.0)
        beyond, along, slope = temperature - held, by_p + by_t * held_by_p, _FAR_SLOPES[name]
        if name == "rho":
            factor = np.exp(slope * beyond)
            value, along, far_slope = value * factor, along * factor, slope * value * factor
        else:
            value, far_slope = value + slope * beyond, np.full(value.shape, slope)
        by_p, by_t = along - far_slope * held_by_p, np.where(is_far, far_slope, by_t)
    return value, np.where(p == pressure, by_p, 0.0), by_t


def viscosity(temperature: _Floats, density: _Floats) -> _Floats:
    """In Pa s, by the IAPWS formulation of 2008 for industrial use."""
    from chemicals.viscosity import mu_IAPWS

    state = np.clip(temperature, _LOWEST_T, _HIGHEST_T), np.clip(density, 0.0, 1100.0)
    return np.asarray(np.vectorize(mu_IAPWS, [np.float64])(*state))


def condition(function: str, *arguments: _Floats) -> NDArray[np.int8]:
    """Whether a function's value is real. An argument that is NaN counts as SOUND."""
    first = arguments[0]
    if function in ("T_sat", "p_sat"):
        ends = (
            (_LOWEST_SATURATED_P, _CRITICAL_P) if function == "T_sat" else (_LOWEST_T, _CRITICAL_T)
        )
        return np.asarray(OUT_OF_RANGE * ((first < ends[0]) | (first > ends[1])), np.int8)
    p, temperature = arguments
    is_outside = (p < _LOWEST_P) | (p > _HIGHEST_P)
    is_outside |= (temperature < _LOWEST_T - _ON_THE_LINE) | (
        temperature > _HIGHEST_T + _ON_THE_LINE
    )
    past = (temperature - saturation_temperature(p)[0]) * (1 if "liquid" in function else -1)
    past = np.where(p < _CRITICAL_P, past - _ON_THE_LINE, 0.0)
    codes = [OUT_OF_RANGE, WRONG_PHASE, PAST_THE_LINE]
    return np.select([is_outside, past > _margin(p)[0], past > 0], codes, SOUND).astype(np.int8)


def _by_region(name: str, phase: str, p: _Floats, temperature: _Floats) -> _WithSlopes:
    is_liquid = (p >= _CRITICAL_P) | (phase == "liquid")
    is_vapour = (p >= _CRITICAL_P) | (phase == "vapour")
    is_low = p <= _REGION_3_P
    in_1 = is_liquid & (is_low | (temperature <= _REGION_3_T))
    border = _library().boundary_2_3_reverse(1e6 * np.maximum(p, _REGION_3_P))
    in_2 = is_vapour & ~in_1 & (is_low | (temperature >= border))
    in_3 = ~(in_1 | in_2 | np.isnan(p + temperature))
    found = np.full((3, *p.shape), np.nan)
    for region, chosen in ((1, in_1), (2, in_2), (3, in_3)):
        if chosen.any():
            state = p[chosen], temperature[chosen]
            found[:, chosen] = (
                _from_helmholtz(name, phase, *state)
                if region == 3
                else _from_gibbs(name, region, *state)
            )
    return found[0], found[1], found[2]


def _from_gibbs(name: str, region: int, p: _Floats, temperature: _Floats) -> _WithSlopes:
    """Regions 1 and 2, from the Gibbs energy g(tau, pi) as in tables 3 and 12 of the standard."""
    unit_p, unit_t = (16.53, 1386.0) if region == 1 else (1.0, 540.0)
    tau, pi = unit_t / temperature, p / unit_p

    def g(derivative: str) -> Any:
        """The library's function of this name. Region 2 adds an ideal part to a residual one."""
        if region == 1:
            return getattr(_library(), f"{derivative}_region1")(tau, pi)
        residual = getattr(_library(), f"{derivative.replace('G', 'Gr')}_region2")(tau, pi)
        if "pi" in derivative:  # of the ideal part, only log(pi) depends on the pressure
            return residual + {"dG_dpi": 1 / pi, "d2G_dpi2": -1 / pi**2}.get(derivative, 0.0)
        return residual + getattr(_library(), f"{derivative.replace('G', 'G0')}_region2")(tau, pi)

    mixed = g("d2G_dpidtau")
    if name == "rho":
        by_pi = g("dG_dpi")
        rho = 1000 * unit_p / (_R * temperature * by_pi)
        by_t = -rho * (1 - tau * mixed / by_pi) / temperature
        return rho, -rho * g("d2G_dpi2") / by_pi / unit_p, by_t
    by_tau, heat_capacity = g("dG_dtau"), -_R * tau**2 * g("d2G_dtau2")
    if name == "h":
        return _R * unit_t * by_tau, _R * unit_t * mixed / unit_p, heat_capacity
    by_p = _R * (tau * mixed - g("dG_dpi")) / unit_p
    return _R * (tau * by_tau - g("G")), by_p, heat_capacity / temperature


def _from_helmholtz(name: str, phase: str, p: _Floats, temperature: _Floats) -> _WithSlopes:
    """Region 3, from the Helmholtz energy f(tau, delta) as in table 31 of the standard."""
    rho = _density(phase, p, temperature)
    tau, delta = _CRITICAL_T / temperature, rho / _CRITICAL_DENSITY

    def f(derivative: str) -> Any:
        return getattr(_library(), f"{derivative}_region3")(tau, delta)

    by_delta, p_by_rho = f("dA_ddelta"), _pressure(rho, temperature)[1]
    p_by_t = rho * _R * delta * (by_delta - tau * f("d2A_ddeltadtau")) / 1000
    if name == "rho":
        return rho, 1 / p_by_rho, -p_by_t / p_by_rho
    expansion = 1000 * p_by_t / (p_by_rho * rho**2)  # dv/dT, in kJ/(kg MPa K)
    heat_capacity = -_R * tau**2 * f("d2A_dtau2") + temperature * p_by_t * expansion
    if name == "h":
        enthalpy = _R * temperature * (tau * f("dA_dtau") + delta * by_delta)
        return enthalpy, 1000 / rho - temperature * expansion, heat_capacity
    return _R * (tau * f("dA_dtau") - f("A")), -expansion, heat_capacity / temperature


def _pressure(rho: _Floats, temperature: _Floats) -> tuple[_Floats, _Floats]:
    """The pressure in region 3, and its derivative by the density."""
    tau, delta = _CRITICAL_T / temperature, rho / _CRITICAL_DENSITY
    first = delta * _library().dA_ddelta_region3(tau, delta)
    second = delta**2 * _library().d2A_ddelta2_region3(tau, delta)
    return rho * _R * temperature * first / 1000, _R * temperature * (2 * first + second) / 1000


def _density(phase: str, p: _Floats, temperature: _Floats) -> _Floats:
    """Solve region 3 for the density, by Newton's method.

    Below the critical point an isotherm has up to three roots. Steps that start on the phase's own
    side reach its root first, since the isotherm bends away from them.
    """
    dilute, dense = 80.0, 780.0  # region 3 spans 113 to 762 kg/m3
    is_above = p > _pressure(np.full(p.shape, _CRITICAL_DENSITY), temperature)[0]
    rho = np.where(np.where(p < _CRITICAL_P, phase == "liquid", is_above), dense, dilute)
    going = np.arange(rho.size)
    for _ in range(80):  # the triple root at the critical point takes about 60 steps
        found, slope = _pressure(rho[going], temperature[going])
        step = (p[going] - found) / slope
        rho[going] = np.clip(rho[going] + step, dilute, dense)
        if not (going := going[np.abs(step) > 1e-8]).size:
            break
    return rho
