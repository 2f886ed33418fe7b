"""The merit of a layout under the test that `monitor` raises its alarms by."""

import numpy as np

from meterwise.stages.compiled import Floats, Integers
from meterwise.stages.vibration.forecast import Forecast
from meterwise.stages.vibration.reference import StructureModel
from meterwise.stages.vibration.scatter import chance_of_alarm

_SIZES = np.geomspace(1, 12, 24)
"""The sizes of a change, in sd, between which the detectable one is interpolated."""


class FrequencyMerits:
    """A change is one of a spring or a part, if the model has any, and else of one frequency."""

    def __init__(self, model: StructureModel, samples: int) -> None:
        self._forecasts = [
            Forecast(model, excitation, samples) for excitation in range(len(model.force_roots))
        ]
        springs = len(model.dynamics.springs)
        self.shifts = model.dynamics.shifts()[:springs] if springs else np.eye(model.frequency.size)

    def variances(self, sensors: Integers) -> Floats:
        """Excitations by modes."""
        return np.array([forecast.variance(sensors) for forecast in self._forecasts])

    def information(self, variances: Floats) -> Floats:
        """Excitations by changes: the non-centrality that a unit change gives one record."""
        return np.asarray(1 / variances @ self.shifts.T**2)

    def power(self, variance: Floats, change: float, alpha: float) -> float:
        """The chance of an alarm, as a mean over the changes, under one excitation."""
        return float(chance_of_alarm(change * self.shifts, variance, alpha).mean())

    def detectable(self, variance: Floats, alpha: float, power: float) -> Floats:
        """The size of each change that alarms with the chance `power`."""
        sizes = []
        for shift, information in zip(self.shifts, self.information(variance), strict=True):
            if not information > 0:
                sizes.append(np.inf)
                continue
            tried = _SIZES / np.sqrt(information)
            chance = chance_of_alarm(np.outer(tried, shift), variance, alpha)
            sizes.append(np.interp(power, np.maximum.accumulate(chance), tried))
        return np.array(sizes)
