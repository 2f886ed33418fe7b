"""The faults that can be supposed, and their tests in each row.

A hypothesis is a bias in one sensor or a leak at one node. They are numbered, sensors first. To set
one aside is to drop the sensor's reading, or to let the node lose an unknown amount.
"""

import re
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from scipy import sparse

from meterwise.schemas.dataset import texts
from meterwise.schemas.plant import balance_matrix
from meterwise.stages.core.compiled import Flags, Floats, Integers
from meterwise.stages.core.least_squares import LeastSquares
from meterwise.stages.estimation.measured import MeasuredPlant


class Tests(NamedTuple):
    """`z` tests each hypothesis given the others that are set aside, so it also tests those.

    The fault's size is `z * size_sd`: in the reading's unit and positive for a high reading, or in
    the node's unit and positive for a loss. The rest is as in a Solution, by variable.
    """

    z: Floats
    size_sd: Floats
    estimate: Floats
    sd: Floats
    chi2: Floats
    dof: Integers
    imprecise: Flags
    contradictory: Flags


class Hypotheses(MeasuredPlant):
    """A measured plant in which faults can be tested and set aside, row by row."""

    def __init__(self, plant: xr.Dataset, leaks: bool) -> None:
        self.leak_balances = _nodes_that_can_leak(plant) if leaks else np.zeros(0, np.int64)
        super().__init__(plant, self.leak_balances)
        self.without_leaks = MeasuredPlant(plant) if self.leak_balances.size else self
        plant = self.plant
        self.sensors = plant.sizes["sensor"]
        self.names = [*texts(plant["sensor"]), *texts(plant["balance"][self.leak_balances])]
        self.count = len(self.names)
        self.measures = plant["sensor_variable"].to_numpy()
        gauges = plant["variable"].to_numpy()[self.measures[self.periods.lagged]]
        stocks = [re.sub(r"\.level$", ".inventory", name) for name in gauges]
        _, stock, readers = np.unique(stocks, return_inverse=True, return_counts=True)
        self.tank = np.full(self.count, -1)
        """The same number for the gauges of one stock, and -1 for any other hypothesis."""
        self.brief = np.zeros(self.count, np.bool_)
        """A stock's only gauge. Its lasting bias shows in no balance but as it comes and goes."""
        self.tank[self.periods.lagged], self.brief[self.periods.lagged] = stock, readers[stock] == 1
        self._tested = np.r_[self._column, np.arange(self._first_leak, self.width)]
        self._factor = np.r_[self._slope, np.full(self.leak_balances.size, -1.0)]

    def test(
        self, reading: Floats, aside: Flags | None = None, sd_factor: NDArray[Any] | None = None
    ) -> Tests:
        """`aside` is rows by hypotheses. `sd_factor` multiplies each sensor's stated sd."""
        value, sd, coefficient = self._columns(
            reading, None, None if sd_factor is None else sd_factor * self.reading_sd(reading)
        )
        places = np.zeros(0, np.int64) if aside is None else np.flatnonzero(aside)
        rows, hypotheses = np.divmod(places, self.count)
        cells = rows, self._tested[hypotheses]
        given, value[cells] = value[cells], np.nan
        solution = self._solver.tests(value, sd, coefficient)
        solution.bias_sd[cells] = np.hypot(sd[cells], solution.sd[cells])
        with np.errstate(divide="ignore", invalid="ignore"):
            z = (given - solution.estimate[cells]) / solution.bias_sd[cells]
        solution.z[cells] = np.where(np.isfinite(z), z, np.nan)

        z, size_sd = (table.take(self._tested, axis=1) for table in (solution.z, solution.bias_sd))
        z *= np.sign(self._factor)
        size_sd *= np.abs(self._factor)
        z[:, self.periods.own : self.sensors] = size_sd[:, self.periods.own : self.sensors] = np.nan
        variables = np.s_[:, : self._variables]
        return Tests(
            z, size_sd, solution.estimate[variables], solution.sd[variables], *solution[4:]
        )

    def without_echoes(self, reading: Floats, aside_before: Flags) -> Floats:
        """A level that was set aside in the row before gives this one no opening stock."""
        if not self.periods.lagged.size:
            return reading
        reading, copies = reading.copy(), self.periods.copies
        reading[:, copies] = np.where(
            aside_before[:, self.periods.lagged], np.nan, reading[:, copies]
        )
        return reading

    def values(self, reading: Floats) -> Floats:
        """What the readings say of their variables."""
        return (reading - self._intercept) / self._slope

    def readings(self, estimate: Floats) -> Floats:
        """What faultless sensors would read."""
        return estimate[..., self.measures] * self._slope + self._intercept

    def correlations(self, reading: Floats, hypotheses: Integers) -> Floats:
        """How some tests correlate with all, in one row: their response to a fault of one sd."""
        tests = self.test(reading[None])
        value, sd, coefficient = self._columns(np.tile(reading, (hypotheses.size, 1)))
        step = np.nan_to_num(tests.size_sd[0] / self._factor)[hypotheses]
        value[np.arange(hypotheses.size), self._tested[hypotheses]] += step
        z = self._solver.tests(value, sd, coefficient).z[:, self._tested] * np.sign(self._factor)
        return np.asarray(np.clip(np.nan_to_num(z - tests.z), -1.0, 1.0))


def _nodes_that_can_leak(plant: xr.Dataset) -> Integers:
    """Not those whose loss the other balances and the exact values forbid, as in a closed loop."""
    matrix, _ = balance_matrix(plant)
    height, width = matrix.shape
    nodes = np.flatnonzero(plant["is_node"])
    exact = (plant["sensor_sd_absolute"].fillna(plant["sensor_bound_absolute"]) == 0) & (
        plant["sensor_sd_relative"].fillna(plant["sensor_bound_relative"]) == 0
    )
    value = np.r_[np.full(width, np.nan), np.zeros(nodes.size)]
    value[plant["sensor_variable"].to_numpy()[exact.to_numpy()]] = 0.0
    sd = np.r_[np.zeros(width), np.ones(nodes.size)]
    leaky = sparse.hstack([matrix, sparse.eye_array(height, format="csc")[:, nodes]], format="csc")
    z = LeastSquares(leaky, np.zeros(height)).solve(value[None], sd[None]).z
    return nodes[np.isnan(z[0, width:])]
