"""What `monitor` would make of a model's records, before any sensor is bought.

Its own combination of the channels and its own fit are applied to the spectrum that the model
expects, noise included. That gives the variance of each frequency, and so the test's power.
"""

import numpy as np

from meterwise.stages.compiled import Floats, Integers
from meterwise.stages.vibration.causes import STEADY_SLOPE, held_variance
from meterwise.stages.vibration.reference import StructureModel
from meterwise.stages.vibration.scatter import LEAST_SHIFT
from meterwise.stages.vibration.tracking import TAPER_COST, Tracker, band_of, fit_peak

_LINES_IN_A_PEAK = 3
"""Finer lines than so many to a half-width add nothing, so they count as averages."""

_HEALTHY_RECORDS = 10
"""The power is for a reference of so many records, whose mean has an error too."""

_UNSEEN_SCATTER = 1.2
"""So few cannot rule out a little scatter beyond theory, which raises the variance by this."""


class Forecast:
    """For one excitation, and records of so many `samples`."""

    def __init__(self, model: StructureModel, excitation: int, samples: int) -> None:
        self._model = model
        self._modes = modes = model.modes_of(np.arange(len(model.seen)))
        rate = model.dynamics.rate
        system = model.nominal
        root = model.force_roots[excitation]
        self._through = system.D @ root
        finest = rate / samples
        steps = np.maximum(finest, modes.damping * modes.frequency / _LINES_IN_A_PEAK)
        self._averages = np.maximum(steps // finest, 1).astype(int)
        self._lines: list[Floats] = []
        self._responses = []
        for frequency, damping, step in zip(*modes[:2], finest * self._averages, strict=True):
            low, high = band_of(frequency, damping, step)
            lines = np.arange(max(low, step), min(high, rate / 2), step)
            turns = np.exp(2j * np.pi * lines / rate)[:, None, None] * np.eye(len(system.F))
            self._lines.append(lines)
            self._responses.append(np.linalg.solve(turns - system.F, (system.B @ root)[None]))
        # By mode and candidate: the power at the peak. Their sum gives the usual size.
        self._peaks = np.array(
            [
                (np.abs(system.H @ response[np.abs(lines - frequency).argmin()]) ** 2).sum(axis=1)
                for frequency, lines, response in zip(
                    modes.frequency, self._lines, self._responses, strict=True
                )
            ]
        )
        differenced = (2 * np.sin(np.pi * modes.frequency / rate)) ** 2
        widths = 2 * np.pi * modes.damping * modes.frequency / rate
        self._scale = np.sqrt(differenced * widths @ self._peaks + 2 * model.noise**2).clip(1e-300)

    def variance(self, sensors: Integers) -> Floats:
        """By mode: the variance of its shift in one record, which is infinite if it is not seen."""
        modes = self._modes._replace(shape=self._modes.shape[:, sensors] + 1e-300)
        scale = self._scale[sensors]
        height = (self._peaks[:, sensors] / scale**2).sum(axis=1).clip(1e-300)
        with np.errstate(all="ignore"):
            weights, ends = Tracker(modes, scale, height).combinations(np.ones(sensors.size, bool))
        weights = np.nan_to_num(weights) / scale
        variance = np.full(height.size, np.inf)
        for mode, (frequency, damping) in enumerate(zip(*modes[:2], strict=True)):
            response = weights[mode] @ self._model.nominal.H[sensors] @ self._responses[mode]
            response += weights[mode] @ self._through[sensors]
            power = (np.abs(response) ** 2).sum(axis=1)
            power += (np.abs(weights[mode] * self._model.noise[sensors]) ** 2).sum()
            lines = self._lines[mode]
            arguments = self._averages[mode], frequency, damping, ends[mode]
            fitted = fit_peak(lines, power, lines > 0, *arguments) if lines.size > 1 else None
            if fitted and abs(fitted[0][0] - np.log(frequency)) < damping:  # else a neighbour's
                fit = TAPER_COST * fitted[1]
                coupling = fit[0, 3] / fit[3, 3]
                variance[mode] = held_variance(fit[0, 0], coupling, fit[3, 3], STEADY_SLOPE**2)
        return (_UNSEEN_SCATTER * variance + LEAST_SHIFT**2) * (1 + 1 / _HEALTHY_RECORDS)
