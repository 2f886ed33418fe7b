"""The modes stage: frequencies, damping and shapes, from a model or from healthy records."""

from typing import Annotated

import numpy as np
import xarray as xr

from meterwise.schemas.dataset import texts
from meterwise.schemas.models.structure import STRUCTURE
from meterwise.schemas.results.vibration import MODES
from meterwise.stages.options import Within, checked
from meterwise.stages.shared_physics.dynamics import Dynamics
from meterwise.stages.vibration.identification import Poles, identify
from meterwise.stages.vibration.residual import eigenmodes
from meterwise.stages.vibration.signals import Stretch

LAGS, MAX_ORDER = 60, 80
"""The defaults of `modes`, with which `monitor` identifies its reference too."""


@checked
def modes(
    source: xr.Dataset,
    *,
    lags: Annotated[int, Within(4, 2000)] = 60,
    max_order: Annotated[int, Within(4, 400)] = 80,
) -> xr.Dataset:
    """Give a structure's frequencies, damping and shapes, from its model or its records.

    Records are fitted at many model orders, and the modes are those that show steadily at most of
    them.

    Parameters
    ----------
    source
        A structure from `open_structure`, or healthy records from `open_records`.
    lags
        Records: a number of samples that spans a few periods of the lowest mode.
    max_order
        Records: the highest model order.

    Returns
    -------
    xarray.Dataset
        The `frequency`, the damping and the shape of each mode.
    """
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
