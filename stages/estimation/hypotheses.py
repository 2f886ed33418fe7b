"""The faults that can be supposed, and their tests in each row.

A hypothesis is an error in one sensor or a leak at one node. They are numbered, sensors first. A
node is treated as a sensor that reads what it gives back from its hold-up: if the node leaks, that
reading is too high by the loss. So one table, of rows by hypotheses, holds all the values. The
other balances that hold-up can upset come last in it. They have a doubt, and no fault.
"""

import re
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from scipy import sparse

from meterwise.schemas.dataset import column, texts
from meterwise.schemas.models.plant import (
    balance_matrix,
    has_no_column,
    meters_a_flow,
    positions,
    streams_behind,
)
from meterwise.stages.compiled import Flags, Floats, Integers
from meterwise.stages.estimation import robust
from meterwise.stages.estimation.constants import FROZEN_ROWS, RUNNING
from meterwise.stages.model.balances import soft_balances
from meterwise.stages.model.held import Held
from meterwise.stages.model.measured import LOOSE, Losses, MeasuredPlant, NodeFlows, SolverInputs
from meterwise.stages.model.nodes import NodeTerms
from meterwise.stages.model.periods import interpolated
from meterwise.stages.model.samples import PLAIN, RowErrors, Samples
from meterwise.stages.physics.operating_point import BalanceResiduals, typical_values
from meterwise.stages.physics.stocks import GAUGED
from meterwise.stages.solvers.linear.least_squares import LeastSquares, Solution


class Tests(NamedTuple):
    """The measurement tests of some rows, and their estimates.

    `z` tests each hypothesis given the others that are set aside, so it also tests those.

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

    def __init__(self, plant: xr.Dataset, leaks: bool, samples: Samples | None = None) -> None:
        super().__init__(plant, soft_balances(plant))
        self._samples = samples
        plant, gauges = self.plant, self.periods.lagged
        self.sensors = plant.sizes["sensor"]
        self.names = [*texts(plant["sensor"]), *texts(plant["balance"][self.leak_balances])]
        self.count = len(self.names)
        self.is_node = column(plant, "is_node")[self.leak_balances]
        self.nodes = slice(self.sensors, self.sensors + int(self.is_node.sum()))
        self.units = np.full(self.count, "", object)
        """The unit of each sensor's readings, and of each node's balance."""
        self.units[: self.sensors] = texts(plant["sensor_unit"])
        self.units[self.nodes] = NodeTerms(plant).units
        self._residuals = BalanceResiduals(plant)
        self.measures = positions(plant, "sensor_variable")
        self.meters_a_stream = meters_a_flow(plant)
        self.is_stated = has_no_column(plant)
        """A constant repeats itself with no fault, and so do tickets and samples."""
        if samples and not samples.cells.empty:
            self.is_stated[: self.periods.own] |= samples.longest() >= FROZEN_ROWS // 2
        self.node_terms = self._node_terms[:, self.measures].tocsc()
        """Balances by sensors: the coefficient of what each measures, positive if that enters."""
        self.terms_at = np.diff(self._node_terms.indptr)
        """How many variables enter each balance linearly."""
        ratio = np.nan_to_num(column(plant, "flow_ratio")[self.measures], nan=1.0)
        streams = np.where(
            self.meters_a_stream, streams_behind(plant)[self.measures], self.measures
        )
        self.node_sensors = sparse.csr_array(abs(self._node_terms)[:, streams] / ratio)
        """The size of those. For a volume, a wet mass or a dp it is only about right."""
        by_sensor = self.node_sensors.tocsc()
        self.nodes_of = np.split(by_sensor.indices, by_sensor.indptr[1:-1])
        """For each hypothesis, the nodes whose balance it enters."""
        self.nodes_of += list(np.arange(self.leak_balances.size)[:, None])
        can_leak = np.zeros(self.is_node.size, np.bool_)
        can_leak[self.is_node] = self._can_leak()
        self.can_fail = np.r_[np.arange(self.sensors) < self.periods.own, leaks & can_leak]
        self._closed = self.sensors + np.flatnonzero(~can_leak)

        read = column(plant, "variable")[self.measures[gauges]]
        stocks = [re.sub(rf"\.({'|'.join(GAUGED)})$", ".inventory", name) for name in read]
        _, first, stock, readers = np.unique(stocks, True, True, True)
        self.stock = np.full(self.count, -1)
        """The same number for the gauges of one stock, and -1 for any other hypothesis."""
        self.stock[gauges] = stock
        self.sole_gauge = np.isin(np.arange(self.count), gauges[readers[stock] == 1])
        """A lasting error of a stock's only gauge shows in no balance but as it comes and goes."""
        self.is_datum = np.isin(self.periods.source, gauges[first])
        """One gauge of each stock. The others' calibration errors are reckoned from it."""
        self._tested = np.r_[self._column, np.arange(self._first_leak, self.width)]
        self._factor = np.r_[self._slope, np.full(self.leak_balances.size, -1.0)]

    def test(
        self, value: Floats, sd: Floats, aside: Flags | None = None, held: Held | None = None
    ) -> Tests:
        """Solve some rows. All three tables are rows by hypotheses, and a gap is NaN."""
        columns, column_sd, coefficient = self._columns(*self.parted(value, sd), held)
        places = np.zeros(0, np.int64) if aside is None else np.flatnonzero(aside)
        rows, hypotheses = np.divmod(places, self.count)
        cells = rows, self._tested[hypotheses]
        given, columns[cells] = columns[cells], np.nan
        solution = self._solver.tests(columns, column_sd, coefficient)
        solution.bias_sd[cells] = np.hypot(column_sd[cells], solution.sd[cells])
        with np.errstate(divide="ignore", invalid="ignore"):
            z = (given - solution.estimate[cells]) / solution.bias_sd[cells]
        solution.z[cells] = np.where(np.isfinite(z), z, np.nan)

        z, size_sd = (table.take(self._tested, axis=1) for table in (solution.z, solution.bias_sd))
        z *= np.sign(self._factor)
        size_sd *= np.abs(self._factor)
        size_sd[:, self._closed] = np.nan
        variables = np.s_[:, : self._variables]
        return Tests(
            z, size_sd, solution.estimate[variables], solution.sd[variables], *solution[4:]
        )

    def correlations(
        self, value: Floats, sd: Floats, aside: Flags, targets: Integers, with_aside: bool = False
    ) -> Floats:
        """How the test of each row's target correlates with all the tests of that row.

        This is their response to a fault of one sd in the target. It is 0 for those that are set
        aside, unless they are asked for.
        """
        own = np.arange(targets.size), targets
        value, aside = value.copy(), aside.copy()
        aside[own] = False
        # The fault itself is taken out first, lest it drown the response in rounding errors.
        before = self.test(value, sd, aside)
        value[own] -= np.nan_to_num(before.z[own] * before.size_sd[own])
        moved = value.copy()
        moved[own] += np.nan_to_num(before.size_sd[own])
        z = self.test(np.vstack([value, moved]), np.vstack([sd, sd]), np.vstack([aside, aside])).z
        response = z[targets.size :] - z[: targets.size]
        return np.asarray(
            np.clip(np.nan_to_num(response), -1.0, 1.0) * (self.can_fail & (with_aside | ~aside))
        )

    def imbalance_sizes(self, reading: Floats) -> Floats:
        """Roughly, the sd that the meters give each balance while the plant runs."""
        tests = self.test(*self.stated(robust.thinned(reading)))
        sign = np.where(robust.median(tests.estimate) < 0, -1.0, 1.0)
        point = sign * robust.quantile(np.abs(tests.estimate), RUNNING)
        point = np.where(np.isnan(point), typical_values(self.plant), point)
        sd = np.nan_to_num(robust.quantile(tests.sd, RUNNING))
        size = abs(self._residuals.jacobian(point)) @ sd
        return np.asarray(np.nan_to_num(size[self.leak_balances], posinf=0.0))

    def sides(self, value: Floats, sd: Floats, size: Floats, by_stream: bool) -> NodeFlows:
        """What enters each balance and how much of that does not leave, if none is enforced.

        With `by_stream`, a plain node has the effects of its variables too.
        """
        solution = self._loosened(value, sd, LOOSE * size)
        estimate = solution.estimate[:, : self._variables]
        inflow = self._residuals.inflows(estimate)[:, self.leak_balances]
        flows = NodeFlows(inflow, solution.estimate[:, self._first_leak :])
        is_tank = np.isin(self.names[self.sensors :], column(self.plant, "tank_node"))
        others = np.flatnonzero(is_tank | ~self.is_node | by_stream)
        if not others.size:
            return flows
        point = robust.usual(estimate)
        point = np.where(np.isnan(point), typical_values(self.plant), point)
        jacobian = sparse.csr_array(self._residuals.jacobian(point))
        slopes = jacobian[self.leak_balances[others]].tocoo()
        effects = estimate[:, slopes.col] * np.nan_to_num(slopes.data, posinf=0.0, neginf=0.0)
        return flows._replace(effects=effects, effect_on=others[slopes.row])

    def imbalances(self, value: Floats, sd: Floats, size: Floats) -> tuple[Floats, Floats]:
        """By how much the meters' own readings miss each balance, and the variance of that.

        Balances that an unread stream joins share their imbalance, in proportion to their squared
        `size`. The variance of a share grows with the freedom that the balances are given, and only
        the rest comes from the meters. Two solutions tell those parts apart.
        """
        balances = np.s_[:, self._first_leak :]
        size = np.broadcast_to(size, value[:, self.sensors :].shape)
        near = self._loosened(value, sd, LOOSE * size)
        variance = near.sd[balances] ** 2
        rows = np.flatnonzero((variance > LOOSE / 100 * size**2).any(axis=1))
        is_hidden = variance > 0.999 * (LOOSE * size) ** 2
        if rows.size:
            far = self._loosened(value[rows], sd[rows], 2 * LOOSE * size[rows])
            variance[rows] = (4 * variance[rows] - far.sd[balances] ** 2) / 3
        imbalance = near.estimate[balances] + value[:, self.sensors :]
        is_hidden |= np.isnan(imbalance) | ~(variance > 0)
        imbalance[is_hidden] = variance[is_hidden] = np.nan
        return imbalance, variance

    def missed(self, estimate: Floats) -> Floats:
        """What enters each balance and does not leave it, at some rows of estimates."""
        return self._residuals.residuals(estimate)[:, self.leak_balances]

    def sd_at(self, estimate: Floats, value: Floats, sd: Floats) -> Floats:
        """The sd that some errors would give the estimates, with the balances linearised there."""
        point = np.c_[estimate, np.zeros((len(value), self.width - self._variables))]
        kernel, inputs = self._solver.linearised(*self._inputs(value, sd), point)
        return kernel.solve(*inputs).sd[:, : self._variables]

    def errors_at(self, rows: Integers) -> RowErrors:
        """The errors that the readings in some rows of the campaign have of their own."""
        return self._samples.at(rows, self.periods) if self._samples else PLAIN

    def stated(
        self, reading: Floats, losses: Losses | None = None, own: RowErrors = PLAIN
    ) -> tuple[Floats, Floats]:
        """The values and the sd of all hypotheses, for readings that err as stated."""
        return self.joined(reading, own.whole(self.reading_sd, reading), losses)

    def joined(self, reading: Floats, sd: Floats, losses: Losses | None) -> tuple[Floats, Floats]:
        """The values and the sd of all hypotheses, from those of the sensors and of the nodes."""
        none = np.zeros((len(reading), self.leak_balances.size))
        loss, loss_sd = losses or (none, none)
        return np.hstack([reading, -loss]), np.hstack([sd, loss_sd])

    def parted(self, value: Floats, sd: Floats) -> tuple[Floats, Losses, Floats]:
        """The readings, the losses and the readings' sd, as `reconcile` takes them."""
        sensors, nodes = np.s_[:, : self.sensors], np.s_[:, self.sensors :]
        return value[sensors], Losses(-value[nodes], sd[nodes]), sd[sensors]

    def load(self, reading: Floats, balance: int) -> Floats:
        """Half of all that is metered in and out of a node, in some rows of readings."""
        terms = self.node_sensors[[balance]].tocoo()
        flow = np.abs(self.values(reading)[:, terms.col] * terms.data)
        flow *= self.meters_a_stream[terms.col]
        return np.asarray(np.nan_to_num(interpolated(flow)).sum(axis=1) / 2)

    def with_echoes(self, table: NDArray[Any]) -> NDArray[Any]:
        """What is done to a level is also done to the next row's opening stock."""
        if self.periods.has_tanks:
            table = table.copy()
            table[1:, self.periods.copies] = table[:-1, self.periods.lagged]
        return table

    def with_copies(self, standing: Flags) -> Flags:
        """A gauge that is off throughout is also off in its reading of the row before."""
        return standing[..., np.r_[self.periods.source, self.sensors : self.count]]

    def values(self, reading: Floats) -> Floats:
        """What the readings say of their variables."""
        return (reading - self._intercept) / self._slope

    def readings(self, estimate: Floats) -> Floats:
        """What faultless sensors would read."""
        return estimate[..., self.measures] * self._slope + self._intercept

    def _loosened(self, value: Floats, sd: Floats, freedom: Floats) -> Solution:
        """Solve with each balance free to miss by the sd `freedom`."""
        columns, column_sd, coefficient = self._inputs(value, sd)
        column_sd[:, self._first_leak :] = freedom
        leaks = np.arange(self._first_leak, self.width)
        return self._solver.near_readings(columns, column_sd, coefficient, leaks)

    def _inputs(self, value: Floats, sd: Floats) -> SolverInputs:
        return self._columns(*self.parted(value, sd))

    def _can_leak(self) -> Flags:
        """Not where the other balances and the exact values forbid it, as in a closed loop."""
        matrix, nodes = balance_matrix(self.plant)[0], self.leak_balances[self.is_node]
        height, width = matrix.shape
        value = np.r_[np.full(width, np.nan), np.zeros(nodes.size)]
        value[self.measures[self.reading_sd.is_exact]] = 0.0
        sd = np.r_[np.zeros(width), np.ones(nodes.size)]
        leaks = sparse.eye_array(height, format="csc")[:, nodes]
        system = LeastSquares(sparse.hstack([matrix, leaks], format="csc"), np.zeros(height))
        return np.isnan(system.solve(value[None], sd[None]).z[0, width:])
