"""How a sound plant's readings depart from its balances, as far as a campaign shows it."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from meterwise.stages.estimation.constants import SEARCH_DOUBT
from meterwise.stages.estimation.hypotheses import Hypotheses
from meterwise.stages.estimation.noise import Noise
from meterwise.stages.estimation.recording import Recording
from meterwise.stages.model.hold_up import ACCUMULATION_DOUBT, HoldUp
from meterwise.stages.solvers.compiled import Flags, Floats, Integers


class Calibration(NamedTuple):
    """The lasting errors, by hypothesis.

    `relative` is each calibration error in its own systematic sd. A hypothesis that is `standing`
    is off by more than that sd allows, and its error is `fixed`, in its unit. The balances put the
    lasting error of each at `size`, and calibration alone would move that by `size_sd`. `shift` is
    how much of its size the corrections take out. `fixed_sd` and `estimate_sd` are the lasting sd
    of an offset and of each variable's estimate, where the sensors' systematic sd are `usual_sd`.
    """

    relative: Floats
    fixed: Floats
    standing: Flags
    size: Floats
    size_sd: Floats
    shift: Floats
    fixed_sd: Floats
    estimate_sd: Floats
    usual_sd: Floats

    @classmethod
    def none(cls, model: Hypotheses) -> Self:
        """No lasting error at all."""
        relative, fixed, size, size_sd, shift, fixed_sd = np.zeros((6, model.count))
        estimate_sd, usual_sd = np.zeros(model.plant.sizes["variable"]), np.zeros(model.sensors)
        return cls(
            relative, fixed, fixed > 0, size, size_sd, shift, fixed_sd, estimate_sd, usual_sd
        )


@dataclass(frozen=True)
class ErrorModel:
    """All that is known of the errors of a sound plant.

    `sd_factor` is each sensor's noise over its stated sd. `noise` is that of the tests.

    Unless the rows are `pooled`, each stands alone, and its errors are as stated.
    """

    model: Hypotheses
    pooled: bool
    recording: Recording
    hold_up: HoldUp
    sd_factor: Floats
    calibration: Calibration
    noise: Noise

    @property
    def is_as_stated(self) -> bool:
        """Whether nothing was learnt that would change an estimate."""
        recording, calibration = self.recording, self.calibration
        learnt = (
            self.sd_factor != 1,
            calibration.relative,
            calibration.fixed,
            recording.resolution,
            recording.cut_off,
            np.isfinite(self.noise.knee),
            self.model.reading_sd.states_systematic,
        )
        return not (self.hold_up.nodes.size or (self.pooled and any(map(np.any, learnt))))

    def sd(self, reading: Floats, testing: bool, sensor: Integers | slice = slice(None)) -> Floats:
        """The sd of the readings' noise. For `testing` it is never less than stated."""
        if not self.pooled:
            return self.model.reading_sd(reading, sensor)
        sd = self.model.reading_sd.random(reading, sensor)
        sd *= np.maximum(self.sd_factor[sensor], 1.0 if testing else 0.0)
        return (
            np.hypot(sd, least) if (least := self.recording.least_sd(reading, sensor)).any() else sd
        )

    def corrected(
        self, reading: Floats, follows: Flags, aside: Flags, testing: bool
    ) -> tuple[Floats, Floats]:
        """The values and the sd of all hypotheses, with hold-up and lasting errors allowed for."""
        model, calibration, losses = self.model, self.calibration, None
        sd, value = self.sd(reading, testing), self.calibrated(reading)
        if self.hold_up.nodes.size:
            flows = model.node_flows(np.where(aside[:, : model.sensors], np.nan, value))
            doubt = SEARCH_DOUBT if testing else ACCUMULATION_DOUBT
            losses = self.hold_up.losses(flows, follows, doubt)
        value, sd = model.joined(value, sd, losses)
        value[:, model.sensors :] -= calibration.fixed[model.sensors :]
        return value, sd

    def calibrated(self, reading: Floats) -> Floats:
        """The readings less their lasting errors. A meter that is cut off stays at zero."""
        sensors = slice(self.model.sensors)
        error = self.model.reading_sd.lasting(reading)
        error *= self.calibration.relative[sensors]
        error += self.calibration.fixed[sensors]
        if self.recording.cut_off.any():
            error[(reading == 0) & (self.recording.cut_off > 0)] = 0.0
        return np.subtract(reading, error, out=error)
