"""The healthy state that records are held against: a model, or modes identified from records."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy import linalg

from meterwise.schemas.models.structure import STRUCTURE
from meterwise.stages.core.compiled import Floats, Integers
from meterwise.stages.shared_physics.dynamics import Dynamics
from meterwise.stages.vibration.identification import identify
from meterwise.stages.vibration.residual import (
    InstrumentalStatistic,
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
_BLIND = 1e-8
_USUAL_RESIDUAL = 600
_IDENTIFIED_ORDER = 12


class Reference(NamedTuple):
    """`spread` is known if there is a model. Means are by mode, and by parameter."""

    residual: InstrumentalStatistic
    spread: Spread | None
    frequency: Floats
    modes: list[Floats]
    parameters: Floats


class StructureModel:
    """A structure, with all that does not depend on the choice of sensors."""

    def __init__(self, structure: xr.Dataset) -> None:
        self.dynamics = dynamics = Dynamics(STRUCTURE.validate(structure))
        self.nominal = dynamics.sampled()
        self._noise, self.notes = dynamics.noise()
        self._roots = [dynamics.force_root(one) for one in range(structure.sizes["excitation"])]
        self.parameters = [*dynamics.springs, *dynamics.masses]
        value, right, _ = eigenmodes(self.nominal.F)
        if not value.size:
            raise dynamics.refusal("the state matrix has no mode", "Check it.")
        self.frequency = np.abs(np.log(value)) * dynamics.rate / (2 * np.pi)
        # What each candidate would read of each mode, were all of the mode's shape at its place.
        self._unit = np.abs(structure["candidate_gain"].to_numpy())[:, None] * np.ones(value.size)
        if dynamics.is_physical:
            self._unit = np.abs(dynamics.sampled(unit_shapes=True).H @ right)
        self.seen = self.nominal.H @ right / self._unit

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

    def sizes(
        self, chosen: Integers, order: int | None, instruments: int | None
    ) -> tuple[int, int]:
        """The least order loses nothing, since only the sum of the two counts. Instruments gain."""
        sensors, states = chosen.size, len(self.nominal.F)
        output = self.nominal.H[chosen]
        output = output / np.maximum(np.linalg.norm(output, axis=1, keepdims=True), 1e-300)
        blocks = observability(self.nominal.F, output, states)

        def rank(order: int) -> int:  # sensors that repeat each other see no more than one does
            return int(np.linalg.matrix_rank(blocks[:order].reshape(-1, states), rtol=1e-11))

        seen = rank(states)
        least = next(
            one for one in range(max(1, -(-seen // sensors)), states + 1) if rank(one) >= seen
        )
        if order is not None and order < least:
            cause = (
                f"an order of {order} is too low for {len(self.nominal.F)} states and {sensors} "
                "sensors"
            )
            raise self.dynamics.refusal(cause, f"Use at least {least}.")
        order = order or least
        width = sensors * ((order + 1) * sensors - seen)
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
        sizes = self.sizes(sensors, order, instruments)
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
    residual = InstrumentalStatistic(transition, output, sd, delay, cancel, instrument, reach)
    modes = list(residual.mode_means())
    return Reference(residual, None, poles.frequency * stretch.rate, modes, modes[0][:0])
