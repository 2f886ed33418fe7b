"""The interval in which each reading puts its variable: (2) to (4) of Alhaj-Dibo, Maquin and Ragot.

A sensor reads w + offset + error, where w is the gain times the value and the error is at most
r |w| + b. The paper's (4) holds for positive values. Here each end takes the sign that it has.
"""

import numpy as np
import xarray as xr

from meterwise.schemas.dataset import texts
from meterwise.schemas.errors import Problem, listing
from meterwise.schemas.plant import calibration, problem_at
from meterwise.stages.core.compiled import Floats
from meterwise.stages.estimation.uncertainty import ReadingSd

# Covers the rounding here, that of a decimal reading, and that of a unit's factor.
_ROUNDING = 2.0**-47


def bound_problems(plant: xr.Dataset) -> list[Problem]:
    """The sensors whose bound leaves the value unlimited."""
    names, fix = texts(plant["sensor"]), "Give a percentage under 100, or a number."
    return [
        problem_at(plant, "sensor", one, f"the bound of {names[one]} is 100 % or more", fix)
        for one in np.flatnonzero(plant["sensor_bound_relative"] >= 1).tolist()
    ]


class ReadingBoxes:
    """A sensor that states only an sd is given a bound of `coverage` times that."""

    def __init__(self, plant: xr.Dataset, coverage: float) -> None:
        self._sd, self._coverage = ReadingSd(plant), coverage
        absolute, relative = (
            plant[f"sensor_bound_{one}"].to_numpy() for one in ("absolute", "relative")
        )
        self._derived = np.isnan(absolute)
        self._absolute, self._relative = np.nan_to_num(absolute), np.nan_to_num(relative)
        self._offset = plant["sensor_offset"].to_numpy()
        self._slope, intercept = calibration(plant)
        self._shift = intercept - self._offset
        self.notes = []
        if self._derived.any():
            self.notes.append(
                f"These sensors state no bound, so {coverage:g} sd is taken as theirs, which a "
                f"normal error can pass: {listing(texts(plant['sensor'][self._derived]))}."
            )

    def __call__(self, reading: Floats) -> tuple[Floats, Floats]:
        """The lower and upper ends, sensors by rows. A gap gives the whole line."""
        signal = reading - self._offset
        slack = self._absolute + self._relative * self._sd.lift(np.abs(signal)) * (
            self._absolute == 0
        )
        if self._derived.any():
            slack = np.where(self._derived, self._coverage * self._sd(reading), slack)
        slack += _ROUNDING * (np.abs(reading) + np.abs(self._offset) + np.abs(self._shift) + slack)
        signal, slack = np.ascontiguousarray(signal.T), np.ascontiguousarray(slack.T)
        relative, shift, slope = (
            one[:, None] for one in (self._relative, self._shift, self._slope)
        )
        near, far = 1 / (1 + relative), 1 / (1 - relative * (1 + _ROUNDING))
        low, high = signal - slack, signal + slack
        low = (np.minimum(low * near, low * far) - shift) / slope
        high = (np.maximum(high * near, high * far) - shift) / slope
        return np.fmax(np.minimum(low, high), -np.inf), np.fmin(np.maximum(low, high), np.inf)
