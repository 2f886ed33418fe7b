"""The healthy state that records are held against: a model, or modes identified from records."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy import linalg

from meterwise.schemas.dataset import texts
from meterwise.schemas.errors import InputError, listing
from meterwise.stages.compiled import Floats, Integers
from meterwise.stages.options import positions_named
from meterwise.stages.physics.dynamics import Dynamics
from meterwise.stages.vibration.residual import (
    InstrumentalStatistic,
    Spread,
    eigenmodes,
    null_space,
    observability,
    theoretical,
    whitener,
)
from meterwise.stages.vibration.signals import Stretch, covariance_parts, stacked
from meterwise.stages.vibration.survey import Modes

MAX_RESIDUAL = 3000
"""The most terms in W Z'. Their covariance is dense, and the work on it grows as the cube of
this."""

_STEP = 1e-5
"""The relative step of a central difference. Near the cube root of the machine's precision, it
balances rounding against truncation."""

_BLIND = 1e-8
"""A sensor that sees less than this of a mode is at its node: what is left is rounding."""

_USUAL_RESIDUAL = 600
"""The terms in W Z' up to which instruments are added by default. More add power, but cost time."""

_IDENTIFIED_ORDER = 12
"""The least default order without a model. The samples that it spans leave room to cancel the
identified modes and still have a residual."""


class TooLargeError(InputError):
    """The paper's statistic would have too many terms."""


class Reference(NamedTuple):
    """A healthy state, as the test needs it.

    `spread` is known only if there is a model. `modes` and `parameters` hold the mean of the
    statistic under a unit change in each mode, and in each spring or mass.
    """

    residual: InstrumentalStatistic
    spread: Spread | None
    frequency: Floats
    modes: list[Floats]
    parameters: Floats


class StructureModel:
    """A structure, with all that does not depend on the choice of sensors."""

    def __init__(self, structure: xr.Dataset) -> None:
        self.dynamics = dynamics = Dynamics(structure)
        self.nominal = dynamics.sampled()
        self.noise, self.notes = dynamics.noise()
        self.force_roots = [
            dynamics.force_root(excitation) for excitation in range(structure.sizes["excitation"])
        ]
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
        """The derivatives of F and of H against a relative change of each spring and mass."""
        pairs = [
            [self.dynamics.sampled({name: step}) for step in (_STEP, -_STEP)]
            for name in self.parameters
        ]
        return [
            np.array([(up[part] - down[part]) / (2 * _STEP) for up, down in pairs]).reshape(
                -1, *self.nominal[part].shape
            )
            # F and H are the first and the third of a StateSpace.
            for part in (0, 2)
        ]

    def require_sight(self, sensors: Integers, who: str) -> None:
        """Raise an error if some mode moves none of these sensors. `who` names them in it."""
        if (blind := np.flatnonzero((np.abs(self.seen[sensors]) < _BLIND).all(axis=0))).size:
            cause = f"{who} are blind to mode {blind[0] + 1} ({self.frequency[blind[0]]:.4g} Hz)"
            raise self.dynamics.refusal(cause, "Add a sensor where that mode moves.")

    def sizes(
        self, chosen: Integers, order: int | None, instruments: int | None
    ) -> tuple[int, int]:
        """Choose or check the autoregressive order and the number of instruments for some sensors.

        The default order is the least at which they see every state that they can. That loses
        nothing, since only the sum of the two numbers counts, and more instruments add power.
        """
        sensors, states = chosen.size, len(self.nominal.F)
        output = self.nominal.H[chosen]
        output = output / np.maximum(np.linalg.norm(output, axis=1, keepdims=True), 1e-300)
        blocks = observability(self.nominal.F, output, states)

        def rank(order: int) -> int:  # sensors that repeat each other see no more than one does
            return int(np.linalg.matrix_rank(blocks[:order].reshape(-1, states), rtol=1e-11))

        seen = rank(states)
        lowest_possible = max(1, -(-seen // sensors))
        least = next(trial for trial in range(lowest_possible, states + 1) if rank(trial) >= seen)
        if order is not None and order < least:
            cause = (
                f"an order of {order} is too low for {len(self.nominal.F)} states and {sensors} "
                "sensors"
            )
            raise self.dynamics.refusal(cause, f"Use at least {least}.")
        order = order or least
        # Each instrument adds this many terms: the channels times the entries of W.
        width = sensors * ((order + 1) * sensors - seen)
        instruments = instruments or max(least, min(max(3 * least, 16), _USUAL_RESIDUAL // width))
        if width * instruments > MAX_RESIDUAL:
            cause = (
                f"the residual would have {width * instruments:,} terms, past the limit of "
                f"{MAX_RESIDUAL:,}"
            )
            fix = 'Lower order or instruments, or keep fewer "modes".'
            raise TooLargeError(*self.dynamics.refusal(cause, fix).problems)
        return order, instruments

    def _sensors(self, channels: list[str]) -> Integers:
        candidates = texts(self.dynamics.structure["candidate"])
        sensors = np.array(
            positions_named("the records", channels, candidates, "a candidate of the structure")
        )
        self.require_sight(sensors, f"the sensors {listing(channels)}")
        return sensors

    def modes_at(self, channels: list[str]) -> Modes:
        """The modes, with their shapes as some channels read them."""
        return self.modes_of(self._sensors(channels))

    def modes_of(self, sensors: Integers) -> Modes:
        """The same for some candidates, by their positions."""
        value = eigenmodes(self.nominal.F)[0]
        damping = (-np.log(value).real / np.abs(np.log(value))).clip(1e-6, 1 - 1e-9)
        shape = (self.seen * self._unit)[sensors].T
        return Modes(self.frequency, damping, shape, *np.zeros((3, value.size)))

    def reference_for(
        self,
        channels: list[str],
        excitation: str | None,
        order: int | None,
        instruments: int | None,
    ) -> Reference:
        """Build the healthy state for some channels, under a named excitation or else the first."""
        names = texts(self.dynamics.structure["excitation"])
        at = (
            positions_named("excitation", [excitation], names, "an excitation")[0]
            if excitation
            else 0
        )
        return self.reference(self._sensors(channels), at, order, instruments)

    def reference(
        self, sensors: Integers, excitation: int, order: int | None, instruments: int | None
    ) -> Reference:
        """Build the healthy state that some sensors would see under one excitation."""
        sizes = self.sizes(sensors, order, instruments)
        residual, spread = theoretical(
            self.nominal, sensors, self.noise, self.force_roots[excitation], *sizes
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
    stretches: Sequence[Stretch], modes: Modes, order: int | None, instruments: int | None
) -> Reference:
    """Build the healthy state from healthy records and their modes.

    Whatever those modes leave out gives the statistic a mean, which `monitor` subtracts.
    """
    poles, count = modes.poles(stretches[0].rate), len(stretches[0].channels)
    least = 2 * poles.size // count + 1
    order = max(order or max(2 * least, _IDENTIFIED_ORDER), least)
    # Sensor noise reaches one lag back, and differencing the records adds another.
    instruments, delay = instruments or order, 2
    covariance = covariance_parts(stretches, order + instruments + delay, 1)[0]
    sd = np.sqrt(np.diag(covariance[0]))
    covariance /= np.outer(sd, sd)
    # In the modal basis, each pair of poles is a 2 by 2 block of the real matrix F.
    transition = linalg.block_diag(
        *(np.array([[pole.real, pole.imag], [-pole.imag, pole.real]], np.float64) for pole in poles)
    )
    shape = modes.shape / sd / np.linalg.norm(modes.shape / sd, axis=1, keepdims=True)
    output = np.dstack([shape.real.T, shape.imag.T]).reshape(count, -1)
    blocks = observability(transition, output, order + 1)
    future, past = np.arange(order + 1), -delay - np.arange(instruments)

    def whitened(rows: Floats, times: Integers) -> Floats:
        """Recombine some rows so that they give unit covariance on the samples at `times`."""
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
    means = list(residual.mode_means())
    return Reference(residual, None, modes.frequency, means, means[0][:0])
