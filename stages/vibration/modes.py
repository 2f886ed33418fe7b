"""The modes stage: frequencies, damping and shapes, from a model or from healthy records."""

import numpy as np
import xarray as xr

from meterwise.schemas.dataset import texts
from meterwise.schemas.dynamics import Dynamics
from meterwise.schemas.structure import STRUCTURE
from meterwise.schemas.vibration import MODES
from meterwise.stages.options import require_within
from meterwise.stages.vibration.identification import Poles, identify
from meterwise.stages.vibration.residual import eigenmodes
from meterwise.stages.vibration.signals import Stretch

LAGS, MAX_ORDER = 60, 80


def modes(source: xr.Dataset, *, lags: int = LAGS, max_order: int = MAX_ORDER) -> xr.Dataset:
    """The modes of a structure, or those that records show steadily at orders up to `max_order`.

    The `lags` should span a few periods of the lowest mode.
    """
    require_within(lags=(lags, 4, 2000), max_order=(max_order, 4, 400))
    notes, extra = [], {}
    if "signal" in source:
        stretch = Stretch.of(source, differenced=True)
        poles, rate, points = identify(stretch, lags, max_order), stretch.rate, stretch.channels
        extra["stability"] = poles.stability
        if not poles.value.size or poles.frequency[0] * lags < 1:
            notes.append(
                f"{lags} lags span {lags / rate:.3g} s. Slower modes may be missed: raise lags, "
                "or decimate."
            )
    else:
        dynamics = Dynamics(STRUCTURE.validate(source))
        rate, points = dynamics.rate, texts(source["dof"])
        if dynamics.is_physical:
            damping = float(source["damping_ratio"])
            value = np.exp(dynamics.pulsation * (1j * np.sqrt(1 - damping**2) - damping) / rate)
            poles = Poles(value, dynamics.shapes.T.astype(np.complex128), np.zeros(0))
        else:
            value, right, _ = eigenmodes(source["transition"].to_numpy())
            poles = Poles(value, right.T, np.zeros(0))
    shape = (
        poles.shape
        / poles.shape[np.arange(len(poles.shape)), np.abs(poles.shape).argmax(axis=1), None]
    )
    values = {
        "mode": np.arange(1, len(shape) + 1),
        "point": points,
        "frequency": poles.frequency * rate,
        "damping_ratio": poles.damping,
        "shape": shape.real,
        "shape_imaginary": shape.imag,
        **extra,
    }
    return MODES.validate(MODES.assemble(values, notes=notes))
