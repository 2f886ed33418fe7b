"""The modes stage: frequencies, damping and shapes, from a model or from healthy records."""

from collections.abc import Sequence
from inspect import signature
from typing import Annotated, Any

import numpy as np
import xarray as xr

from meterwise.schemas.dataset import texts
from meterwise.schemas.errors import InputError, Problem
from meterwise.schemas.results.vibration import MODES
from meterwise.stages.compiled import Floats
from meterwise.stages.options import Within, checked, positions_named
from meterwise.stages.physics.dynamics import Dynamics
from meterwise.stages.vibration.baseline import learn_from
from meterwise.stages.vibration.identification import Complexes, Poles
from meterwise.stages.vibration.pieces import files_in, split, without_dead_channels
from meterwise.stages.vibration.residual import eigenmodes
from meterwise.stages.vibration.signals import Stretch
from meterwise.stages.vibration.survey import Survey, survey

_FEWEST_SAMPLES = 160
"""The fewest lags need so many."""

_CYCLES_IN_A_PIECE, _PIECES = 200, (4, 12)
"""To show how healthy frequencies scatter, one long file is cut into so many pieces, if each then
holds so many cycles of the lowest mode.
"""


@checked
def modes(
    source: xr.Dataset,
    *,
    lags: Annotated[int, Within(4, 2000)] = 60,
    max_order: Annotated[int, Within(4, 400)] = 80,
    lowest: Annotated[float | None, Within(0, 1e9)] = None,
    highest: Annotated[float | None, Within(1e-9, 1e9)] = None,
    channels: Sequence[str] | None = None,
    start: Annotated[float, Within(0, 1e12)] = 0.0,
    stop: Annotated[float | None, Within(1e-9, 1e12)] = None,
) -> xr.Dataset:
    """Give a structure's frequencies, damping and shapes, from its model or its records.

    Records need no options. They are decimated to suit the peaks of their spectrum, and fitted at
    many model orders. The modes are those that show steadily, and a machine's tones are set apart.
    The result for healthy records is also a reference for `monitor`.

    Parameters
    ----------
    source
        A structure from `open_structure`, or healthy records from `open_records`.
    lags
        Records: the samples, after decimating, over which correlations are taken.
    max_order
        Records: the highest model order.
    lowest
        Records: the lowest frequency to search, in Hz.
    highest
        Records: the highest frequency to search, in Hz.
    channels
        Records: the channels to use; else all.
    start
        Records: the seconds to leave out at the start.
    stop
        Records: the second at which to stop; else the end.

    Returns
    -------
    xarray.Dataset
        The `frequency`, the damping and the shape of each mode. From records, also their sd.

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
    if "signal" not in source:
        dynamics = Dynamics(source)
        poles = _model_poles(source, dynamics)
        table = _table(poles.frequency * dynamics.rate, poles.damping, poles.shape)
        return MODES.assemble(table | {"point": texts(source["dof"])}, notes=[])
    band = lowest or 0.0, highest or np.inf
    if band[0] >= band[1] or start >= (stop or np.inf):
        raise InputError(Problem("the band or the time ends before it starts", "Swap its ends."))
    if channels:
        places = positions_named(
            "channels", list(dict.fromkeys(channels)), texts(source["channel"]), "a channel"
        )
        source = source.isel(channel=places)
    whole = Stretch.of(source)
    whole = whole.part(round(start * whole.rate), round(stop * whole.rate) if stop else len(whole))
    if len(whole) < _FEWEST_SAMPLES:
        raise whole.refusal(
            f"the records are too short: {len(whole)} samples", "Record for longer."
        )
    files, notes = without_dead_channels(files_in(whole))
    found = survey(files, lags, max_order, *band)
    values: dict[str, Any] = {"point": files[0].channels}
    if found.modes.frequency.size:
        cycles = sum(map(len, files)) / whole.rate * found.modes.frequency[0]
        count = int(np.clip(cycles / _CYCLES_IN_A_PIECE, *_PIECES))
        pieces = files if len(files) >= _PIECES[0] else split(files, count)
        found, baseline = learn_from(found, pieces)
        values |= baseline.stored()
    values |= _table(*found.modes[:3]) | _as_identified(found)
    return MODES.assemble(values, notes=notes + found.notes)


def _table(frequency: Floats, damping: Floats, shape: Complexes) -> dict[str, Any]:
    # A shape has no scale or phase of its own, so its largest entry is made 1.
    shape = shape / shape[np.arange(len(shape)), np.abs(shape).argmax(axis=1), None]
    return {
        "mode": np.arange(1, len(shape) + 1),
        "frequency": frequency,
        "damping_ratio": damping,
        "shape": shape.real,
        "shape_imaginary": shape.imag,
    }


def _as_identified(found: Survey) -> dict[str, Any]:
    """How sure the modes are, and the evidence for them."""
    return {
        "stability": found.modes.stability,
        "frequency_sd": found.modes.frequency_sd,
        "damping_sd": found.modes.damping_sd,
        "tone_frequency": found.spectrum.tones,
        "line_frequency": found.spectrum.frequency,
        "line_power": found.spectrum.power,
        "pole_frequency": found.poles[:, 0],
        "pole_order": found.poles[:, 1],
    }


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
