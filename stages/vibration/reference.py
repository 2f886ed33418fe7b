"""The healthy state that records are held against: a model, or modes identified from records."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy import linalg

from meterwise.schemas.dynamics import Dynamics
from meterwise.schemas.structure import STRUCTURE
from meterwise.stages.core.compiled import Floats, Integers
from meterwise.stages.vibration.identification import identify
from meterwise.stages.vibration.residual import (
    Residual,
    Spread,
    eigenmodes,
    null_space,
    observability,
    theoretical,
    whitener,
)
from meterwise.stages.vibration.signals import Stretch, covariances, stacked

MAX_RESIDUAL = 3000

_STEP = 1e-5
_BLIND, _NOISE_FLOOR = 1e-8, 0.01
_USUAL_RESIDUAL = 600
_IDENTIFIED_ORDER = 12


class Reference(NamedTuple):
    """`spread` is known if there is a model. Means are by mode, and by parameter."""

    residual: Residual
    spread: Spread | None
    frequency: Floats
    modes: list[Floats]
    parameters: Floats


class Model:
    """A structure, with all that does not depend on the choice of sensors."""

    def __init__(self, structure: xr.Dataset) -> None:
        self.dynamics = dynamics = Dynamics(STRUCTURE.validate(structure))
        self.nominal = dynamics.sampled()
        self._noise = structure["candidate_noise"].to_numpy()
        self._roots = [dynamics.force_root(one) for one in range(structure.sizes["excitation"])]
        self.notes: list[str] = []
        inputs, moving = (
            dynamics.shapes.shape[1],
            int(np.count_nonzero(np.diag(structure.get("mass", [])))),
        )
        if inputs < max(moving, self._noise.size):
            self._add_noise_floor(structure)
        self.parameters = [*dynamics.springs, *dynamics.masses]
        value, right, _ = eigenmodes(self.nominal.F)
        self.frequency = np.abs(np.log(value)) * dynamics.rate / (2 * np.pi)
        # What each candidate would read of each mode, were all of the mode's shape at its place.
        self._unit = np.abs(structure["candidate_gain"].to_numpy())[:, None] * np.ones(value.size)
        if dynamics.is_physical:
            self._unit = np.abs(dynamics.sampled(unit_shapes=True).H @ right)
        self.seen = self.nominal.H @ right / self._unit

    def _add_noise_floor(self, structure: xr.Dataset) -> None:
        """With modes left out, or more sensors than modes, noiseless ones would know too much."""
        model, root, gain = (
            self.nominal,
            self._roots[0],
            np.abs(structure["candidate_gain"].to_numpy()),
        )
        state = linalg.solve_discrete_lyapunov(model.F, model.B @ root @ root.T @ model.B.T)
        rms = (
            np.sqrt(
                ((model.H @ state) * model.H).sum(axis=1).clip(0)
                + ((model.D @ root) ** 2).sum(axis=1)
            )
            / gain
        )
        quantity = structure["candidate_quantity"].to_numpy()
        floor = _NOISE_FLOOR * gain * (rms * (quantity[:, None] == quantity)).max(axis=1)
        if (self._noise == 0).any():
            self._noise = np.where(self._noise > 0, self._noise, floor)
            self.notes.append(
                f"Sensors that state no noise are given {100 * _NOISE_FLOOR:g} % of the largest "
                "rms of their quantity, as the model has fewer modes than masses or candidates."
            )

    @cached_property
    def _slopes(self) -> list[Floats]:
        """Of F and of H, against a relative change of each parameter."""
        pairs = [
            [self.dynamics.sampled({name: step}) for step in (_STEP, -_STEP)]
            for name in self.parameters
        ]
        return [
            np.array([(up[part] - down[part]) / (2 * _STEP) for up, down in pairs]).reshape(
                -1, *self.nominal[part].shape
            )
            for part in (0, 2)
        ]

    def require_sight(self, sensors: Integers, who: str) -> None:
        if (blind := np.flatnonzero((np.abs(self.seen[sensors]) < _BLIND).all(axis=0))).size:
            cause = f"{who} are blind to mode {blind[0] + 1} ({self.frequency[blind[0]]:.4g} Hz)"
            raise self.dynamics.refusal(cause, "Add a sensor where that mode moves.")

    def sizes(self, sensors: int, order: int | None, instruments: int | None) -> tuple[int, int]:
        """The least order loses nothing, since only the sum of the two counts. Instruments gain."""
        least = -(-len(self.nominal.F) // sensors)
        if order is not None and order < least:
            cause = (
                f"an order of {order} is too low for {len(self.nominal.F)} states and {sensors} "
                "sensors"
            )
            raise self.dynamics.refusal(cause, f"Use at least {least}.")
        order = order or least
        width = sensors * ((order + 1) * sensors - len(self.nominal.F))
        instruments = instruments or max(least, min(max(3 * least, 16), _USUAL_RESIDUAL // width))
        if width * instruments > MAX_RESIDUAL:
            cause = (
                f"the residual would have {width * instruments:,} terms, past the limit of "
                f"{MAX_RESIDUAL:,}"
            )
            raise self.dynamics.refusal(cause, 'Lower order or instruments, or keep fewer "modes".')
        return order, instruments

    def reference(
        self, sensors: Integers, excitation: int, order: int | None, instruments: int | None
    ) -> Reference:
        sizes = self.sizes(sensors.size, order, instruments)
        residual, spread = theoretical(
            self.nominal, sensors, self._noise, self._roots[excitation], *sizes
        )
        parameters = residual.mean(self._slopes[0], self._slopes[1][:, sensors])
        return Reference(
            residual,
            spread,
            self.frequency,
            list(residual.mode_means(self._unit[sensors])),
            parameters,
        )


def identified(
    stretch: Stretch, order: int | None, instruments: int | None, lags: int, max_order: int
) -> Reference:
    """From healthy records alone. What the picked modes leave out is a mean to subtract."""
    poles, count = identify(stretch, lags, max_order), len(stretch.channels)
    if not poles.value.size:
        raise stretch.refusal(
            "the healthy records show no steady mode", "Record for longer, or decimate them."
        )
    least = 2 * poles.value.size // count + 1
    order = max(order or max(2 * least, _IDENTIFIED_ORDER), least)
    instruments, delay = instruments or order, 2
    covariance = covariances(stretch, order + instruments + delay)
    sd = np.sqrt(np.diag(covariance[0]))
    covariance /= np.outer(sd, sd)
    transition = linalg.block_diag(
        *(
            np.array([[one.real, one.imag], [-one.imag, one.real]], np.float64)
            for one in poles.value
        )
    )
    shape = poles.shape / sd / np.linalg.norm(poles.shape / sd, axis=1, keepdims=True)
    output = np.dstack([shape.real.T, shape.imag.T]).reshape(count, -1)
    blocks = observability(transition, output, order + 1)
    future, past = np.arange(order + 1), -delay - np.arange(instruments)

    def whitened(rows: Floats, times: Integers) -> Floats:
        strength, axes = np.linalg.eigh(rows @ stacked(covariance, times, times) @ rows.T)
        return whitener(axes * np.sqrt(strength.clip(0)), 1e-3) @ rows

    cancel, instrument = (
        whitened(null_space(blocks), future),
        whitened(np.eye(instruments * count), past),
    )
    reach = (
        np.linalg.pinv(blocks.reshape(-1, len(transition)))
        @ stacked(covariance, future, past)
        @ instrument.T
    )
    residual = Residual(transition, output, sd, delay, cancel, instrument, reach)
    modes = list(residual.mode_means())
    return Reference(residual, None, poles.frequency * stretch.rate, modes, modes[0][:0])
