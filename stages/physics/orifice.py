"""Orifice plates and nozzles by ISO 5167. The library `fluids` gives the discharge coefficients.

    mass flow = C / sqrt(1 - beta^4) * epsilon * pi / 4 * bore^2 * sqrt(2 * density * dp)

C depends on the Reynolds number, and so on the flow. It is therefore tabled against the *ideal*
Reynolds number, which is that of the flow with C = 1 and follows from the readings alone.
The limits and the uncertainties are the standard's, as public sources quote them.
"""

from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

_Floats = NDArray[np.float64]
_Flags = NDArray[np.bool_]

TAPS = ("corner", "flange", "D and D/2")
NOZZLES = ("ISA 1932", "long radius")
KINDS = (*TAPS, *NOZZLES)
"""A function's `kind` is a position in this list."""

_SMALL_PIPE = 0.07112
_LARGEST_DROP = 0.25
"""The expansibility holds up to this ratio of dp to the absolute pressure."""

_SLACK = 1e-3
"""A Reynolds number within this share of a limit counts as on it, as no viscosity is so sure."""

_TABLED = 600
"""A spline through so many Reynolds numbers gives C to 1e-9."""

_AS_GOOD_AS_ENDLESS = 1e10
"""An orifice has no highest Reynolds number. Past this one, C changes by under 1e-4."""


class Device(NamedTuple):
    """A plate or a nozzle. Its diameters are in m, at the working temperature."""

    kind: str
    pipe: float
    bore: float

    @property
    def beta(self) -> float:
        """The ratio of the diameters, without the rounding that could put it past a limit."""
        return round(self.bore / self.pipe, 12)

    def limits(self) -> dict[str, tuple[float, float, float]]:
        """Each dimension that the standard limits, between its lowest and its highest."""
        widest = {"ISA 1932": 0.5, "long radius": 0.63}.get(self.kind, 1.0)
        least = {"ISA 1932": 0.3, "long radius": 0.2}.get(self.kind, 0.1)
        most = 0.8 if self.kind in NOZZLES else 0.75
        limits = {"pipe": (0.05, self.pipe, widest), "bore / pipe": (least, self.beta, most)}
        if self.kind in TAPS:
            limits["bore"] = (0.0125, self.bore, widest * most)
        return limits

    def reynolds_range(self) -> tuple[float, float]:
        """The lowest and the highest Reynolds number of the pipe."""
        if self.kind == "ISA 1932":
            return (7e4 if self.beta < 0.44 else 2e4), 1e7
        if self.kind == "long radius":
            return 1e4, 1e7
        if self.kind == "flange":
            return max(5000, 170_000 * self.beta**2 * self.pipe), np.inf
        return max(5000, 16_000 * self.beta**2), np.inf

    def u95(self) -> float:
        """The uncertainty of C in per cent, at a Reynolds number above 10,000."""
        beta = self.beta
        if self.kind == "ISA 1932":
            return max(0.8, 2 * beta - 0.4)
        if self.kind == "long radius":
            return 2.0
        small_pipe = 0.9 * (0.75 - beta) * max(_SMALL_PIPE - self.pipe, 0.0) / 0.0254
        return max(0.7 - beta, 0.5, 1.667 * beta - 0.5 if beta > 0.6 else 0.0) + small_pipe

    def coefficient(self, reynolds: float) -> float:
        """C at a Reynolds number of the pipe."""
        from fluids import flow_meter

        # The library takes a density, a viscosity and a flow, and needs only their Reynolds number.
        state = self.pipe, self.bore, 1.0, 1.0, reynolds * np.pi * self.pipe / 4
        if self.kind == "ISA 1932":
            return float(flow_meter.C_ISA_1932_nozzle(*state))
        if self.kind == "long radius":
            return float(flow_meter.C_long_radius_nozzle(*state))
        return float(flow_meter.C_Reader_Harris_Gallagher(*state, self.kind.split()[0]))


@lru_cache(maxsize=256)
def _curve(device: Device) -> Any:
    """C against the logarithm of the ideal Reynolds number."""
    from scipy.interpolate import CubicSpline

    low, high = device.reynolds_range()
    reynolds = np.geomspace(0.9 * low, min(1.1 * high, _AS_GOOD_AS_ENDLESS), _TABLED)
    coefficient = np.array([device.coefficient(number) for number in reynolds.tolist()])
    return CubicSpline(np.log(reynolds / coefficient), coefficient)


def _coefficient(device: Device, ideal: _Floats) -> _Floats:
    """Beyond the table C stays as it is at the end, so that no flow is no trouble."""
    curve = _curve(device)
    return np.asarray(curve(np.clip(np.log(np.abs(ideal)), curve.x[0], curve.x[-1])))


def _with_its_error(device: Device, ideal: _Floats, factor: _Floats) -> _Floats:
    """C, where `factor` is the ratio of the true C to the standard's at a high flow."""
    coefficient = _coefficient(device, ideal)
    growth: _Floats | float = 1.0
    if device.kind in TAPS and device.beta > 0.5:
        # The standard adds 0.5 % below 10,000. A step there could keep a solver from settling.
        growth += np.interp(np.abs(ideal) * coefficient, [1e4, 1.05e4], [0.5, 0]) / device.u95()
    return coefficient * (1 + (factor - 1) * growth)


def _is_beyond_reynolds(device: Device, ideal: _Floats, factor: _Floats) -> _Flags:
    low, high = device.reynolds_range()
    reynolds = np.abs(ideal) * _coefficient(device, ideal)
    return np.asarray((reynolds < low * (1 - _SLACK)) | (reynolds > high * (1 + _SLACK)))


def _expansibility(device: Device, drop: _Floats, kappa: _Floats, factor: _Floats) -> _Floats:
    """Epsilon, where `drop` is dp over the absolute pressure.

    Its own error lasts as that of C does, and no balance can tell the two apart. So the `factor` on
    C stands for both, and here adds what is needed to make their uncertainties add in quadrature.
    """
    drop = np.clip(np.abs(drop), 1e-12, 0.9)
    beta4 = device.beta**4
    logarithm = np.log1p(-drop)
    if device.kind in TAPS:
        epsilon = 1 + (0.351 + 0.256 * beta4 + 0.93 * beta4**2) * np.expm1(logarithm / kappa)
        u95 = 3.5 * drop / kappa
    else:
        # The library's form of this loses its digits, and so its slope, as dp goes to zero.
        thinning = np.exp(2 * logarithm / kappa)
        work = -np.expm1(logarithm * (kappa - 1) / kappa) / drop * kappa / (kappa - 1)
        epsilon = np.sqrt(thinning * (1 - beta4) / (1 - beta4 * thinning) * work)
        u95 = 2 * drop
    return np.asarray(epsilon * (1 + (factor - 1) * (np.hypot(1, u95 / device.u95()) - 1)))


def _is_too_steep(device: Device, drop: _Floats, kappa: _Floats, factor: _Floats) -> _Flags:
    return np.asarray(np.abs(drop) > _LARGEST_DROP)


def _by_device(function: Callable[..., Any], *arguments: _Floats) -> Any:
    """Call a function on tables of devices by rows. The last three are kind, pipe and bore."""
    *states, kinds, pipes, bores = arguments
    results = []
    for place, rows in enumerate(zip(*states, strict=True)):
        device = Device(KINDS[int(kinds[place, 0])], pipes.item(place, 0), bores.item(place, 0))
        results.append(function(device, *rows))
    return np.array(results)


discharge_coefficient = partial(_by_device, _with_its_error)
is_beyond_reynolds = partial(_by_device, _is_beyond_reynolds)
expansibility = partial(_by_device, _expansibility)
is_too_steep = partial(_by_device, _is_too_steep)
