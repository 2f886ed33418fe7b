"""The modes stage: frequencies, damping and shapes, from a model or from healthy records."""

from inspect import signature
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

    Examples
    --------
    A mass of 1 kg on a spring of 400 N/m swings at 20 rad/s, which is 3.18 Hz.

    >>> from meterwise.datasets import open_structure, simulate_records
    >>> structure = open_structure({
    ...     "masses": {"m": 1},
    ...     "springs": {"k": {"between": ["ground", "m"], "stiffness": 400}},
    ...     "damping_ratio": 0.02,
    ...     "sampling_rate": 20,
    ... })
    >>> round(modes(structure)["frequency"].item(), 2)
    3.18

    Records of its motion give the same, with no model.

    >>> round(modes(simulate_records(structure, 50_000))["frequency"].item(), 1)
    3.2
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
        poles, rate, points = _model_poles(source, dynamics), dynamics.rate, texts(source["dof"])
    # A shape has no scale or phase of its own, so its largest entry is made 1.
    peak = np.abs(poles.shape).argmax(axis=1)
    shape = poles.shape / poles.shape[np.arange(len(peak)), peak, None]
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


LAGS, MAX_ORDER = (signature(modes).parameters[name].default for name in ("lags", "max_order"))
"""The defaults of `modes`, with which `monitor` identifies its reference too."""


def _model_poles(structure: xr.Dataset, dynamics: Dynamics) -> Poles:
    """Give the poles of a model: from its masses and springs, or else from its state matrix.

    A mode of pulsation w and damping ratio z has the pole exp(w (i sqrt(1 - z^2) - z) / rate).
    """
    if dynamics.is_physical:
        damping = float(structure["damping_ratio"])
        exponent = dynamics.pulsation * (1j * np.sqrt(1 - damping**2) - damping) / dynamics.rate
        return Poles(np.exp(exponent), dynamics.shapes.T.astype(np.complex128), np.zeros(0))
    value, right, _ = eigenmodes(structure["transition"].to_numpy())
    return Poles(value, right.T, np.zeros(0))
