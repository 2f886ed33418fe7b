"""A plant and its sensors as one least-squares system, in which every error is independent.

A variable's first sensor reads the variable's own column. Any other gets a column of its own, and
a balance that ties it to the variable.

Correlated errors are split in two: a part that is each sensor's own, and a part F u that a group
shares, where u are further columns with a value of 0 and an sd of 1. The shared part enters the
sensor's tying balance, with coefficients that follow its sd from row to row. A gap in a group then
needs no special case.

A leak is one more column, with an exact value of 0 for as long as there is no leak. It takes
each component with it. What a node accumulates enters as a reading of the same column.
"""

from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from scipy import sparse
from scipy.linalg.blas import dsyrk

from meterwise.schemas.dataset import column, texts
from meterwise.schemas.errors import Problem, listing
from meterwise.schemas.models.campaign import describe_time
from meterwise.schemas.models.plant import (
    calibration,
    linear_terms,
    positions,
    problem_at,
    streams_behind,
)
from meterwise.schemas.results.reconcile import ROW_STATUSES
from meterwise.stages.compiled import Flags, Floats, Integers
from meterwise.stages.model.balances import contradiction
from meterwise.stages.model.held import GIVE, Held, Pulls
from meterwise.stages.model.idle import IdleFactors
from meterwise.stages.model.periods import Periods, interpolated
from meterwise.stages.model.row_kernels import by_column
from meterwise.stages.model.ties import tie_sensors
from meterwise.stages.physics.nonlinear_terms import NonlinearTerms, Steps, with_carriage
from meterwise.stages.physics.operating_point import typical_values
from meterwise.stages.physics.ratios import Denominators
from meterwise.stages.physics.states import States
from meterwise.stages.physics.uncertainty import ReadingSd, split_correlations
from meterwise.stages.solvers.limits import LimitedSolution
from meterwise.stages.solvers.linear.lanes import WIDTH
from meterwise.stages.solvers.linear.least_squares import Solution
from meterwise.stages.solvers.linear.system import System
from meterwise.stages.solvers.nonlinear.linearisation import Columns, Links
from meterwise.stages.solvers.solver import Solver

_CELLS_IN_CACHE = 2**16  # half a megabyte for each table, so that a run stays in the L2 cache
_SPLITS = 32  # how often a run of tank rows may be halved around a bad row, to bound the time
_LONGEST_MIXING = 250  # the steps do not settle along a longer chain of unknown stocks and grades
LOOSE = 100.0  # a leak with so many times its meters' sd moves their estimates by 1e-4 sd


class SolverInputs(NamedTuple):
    """The value and the sd of each column, and the coefficients that vary, all with a row each."""

    value: Floats
    sd: Floats
    coefficient: Floats


class Losses(NamedTuple):
    """What leaves each node unmetered, as rows by leak columns. A value of NaN is unknown."""

    value: Floats
    sd: Floats

    def at(self, rows: Any) -> "Losses":
        """The losses in some of the rows."""
        return Losses(self.value[rows], self.sd[rows])


class NodeFlows(NamedTuple):
    """Rows by leak columns: what enters each node, and how much of that does not leave it.

    A balance of a tank, a component or heat also has `effects`: rows by the variables in it, times
    their usual slopes. `effect_on` gives the leak column of each.
    """

    inflow: Floats
    imbalance: Floats
    effects: Floats = np.zeros((0, 0))
    effect_on: Integers = np.zeros(0, np.int64)

    @property
    def outflow(self) -> Floats:
        """What leaves each node."""
        return self.inflow - self.imbalance


class Reconciled(NamedTuple):
    """The reconciled rows, by variable and by sensor.

    `trouble` is the status of a row that has any, and else 0. `sd` leaves out `from_parameters`,
    which is the sd that the parameters' lasting errors give each estimate.
    """

    estimate: Floats
    sd: Floats
    z: Floats
    chi2: Floats
    dof: Integers
    at_bound: NDArray[np.int8]
    bound_misfit: Floats
    bound_move: Floats
    trouble: NDArray[np.int8]
    contradictory: Flags
    point: Floats
    state_status: NDArray[np.int8]
    from_parameters: Floats


class MeasuredPlant:
    """Reconciles readings (rows by sensors, in the sensors' units, NaN for a gap).

    `leaks` lists the balances that get a leak column. Those columns come last. With tanks, the
    sensors are those of `periods.plant`.
    """

    def __init__(self, plant: xr.Dataset, leaks: Integers | None = None) -> None:
        leaks = np.zeros(0, np.int64) if leaks is None else leaks
        self.periods = Periods(plant)
        plant = self.periods.plant
        self.plant, self.reading_sd = plant, ReadingSd(plant)
        self.has_limits = bool(
            np.isfinite([column(plant, "minimum"), column(plant, "maximum")]).any()
        )
        self._slope, self._intercept = calibration(plant)
        self._denominators, self._idle = Denominators(plant), IdleFactors(plant)
        self.states = States(plant)
        balances, constant = linear_terms(plant)
        self._balances, self._variables = balances.shape
        self.leak_balances, self._node_terms = leaks, balances.tocsr()[leaks]
        measures = positions(plant, "sensor_variable")
        own_share, shared = split_correlations(plant)
        self._own_sd = own_share / np.abs(self._slope)

        self.parameters = np.flatnonzero(column(plant, "is_parameter"))
        # A parameter's own column must be free to take its fitted value.
        is_independent = (own_share == 1) & ~np.isin(measures, self.parameters)
        self._column, tied, ties = tie_sensors(measures, self._variables, is_independent)
        self._first_shared = self._variables + tied.size
        self._first_leak = self._first_shared + shared.shape[1]

        self._matrix = balances
        if tied.size or leaks.size:
            losses = -sparse.eye_array(self._balances, format="csc")[:, leaks]
            self._matrix = sparse.block_array(
                [
                    [balances, None, None, losses],
                    [ties[:, : self._variables], ties[:, self._variables :], shared[tied], None],
                ],
                format="csc",
            )
        self._constant = np.r_[constant, np.zeros(tied.size)]
        varying = np.arange(*self._matrix.indptr[[self._first_shared, self._first_leak]])
        self._varying_sensor = tied[self._matrix.indices[varying] - self._balances]
        self._varying_factor = self._matrix.data[varying] / self._slope[self._varying_sensor]
        # Along a chain of correlations, scaling by these factors would compound without end.
        self._matrix.data[varying] = 1.0
        tested = self._first_leak + np.flatnonzero(column(plant, "is_node")[leaks])
        system = System.of(self._matrix, self._constant, varying, tested)
        self._solver = Solver(system, self._nonlinear_terms(leaks), self._column_facts(tied))

        # Taking columns is much quicker than assigning them. Sensor 0 stands in for "none".
        self._source = np.zeros(self.width, np.int64)
        self._source[self._column] = np.arange(measures.size)
        self._conversion = np.array([self._intercept, self._slope, self._own_sd])[
            :, self._source
        ].copy()
        self._conversion[0, np.setdiff1d(np.arange(self._variables), self._column)] = np.nan
        self._is_in_order = np.array_equal(self._column, np.arange(measures.size)) and bool(
            (self._slope > 0).all()
        )

    @property
    def width(self) -> int:
        """The number of columns in the system."""
        return int(self._matrix.shape[1])

    def solve(
        self, reading: Floats, reading_sd: Floats | None = None, held: Held | None = None
    ) -> Solution:
        """Reconcile some rows without the limits, and test their readings.

        `estimate` and `sd` by variable; `z` and `bias_sd` by sensor, as the sensor reads.
        """
        solution = self._solver.tests(*self._columns(reading, None, reading_sd, held))
        z, bias_sd = (table.take(self._column, axis=1) for table in (solution.z, solution.bias_sd))
        z *= np.sign(self._slope)
        bias_sd *= np.abs(self._slope)
        variables = np.s_[:, : self._variables]
        return solution._replace(
            estimate=solution.estimate[variables], sd=solution.sd[variables], z=z, bias_sd=bias_sd
        )

    def node_flows(self, reading: Floats, nodes: Integers) -> NodeFlows:
        """The flows through the nodes when the balances of some `nodes` are not enforced.

        Each of those leaks gets an sd far above that of its node's meters. So a measured stream
        keeps its reading, and any other takes the value that closes its nodes best.
        """
        value, sd, coefficient = self._columns(reading)
        own = np.s_[:, : self._variables]
        meter_sd = np.where(np.isnan(value[own]), 0.0, sd[own])
        node_sd = meter_sd @ abs(self._node_terms[nodes]).T
        widest = node_sd.max(axis=1, keepdims=True, initial=0.0)
        sd[:, self._first_leak + nodes] = LOOSE * np.where(node_sd > 0, node_sd, widest)
        estimate = self._solver.tests(value, sd, coefficient).estimate
        inflow = estimate[own] @ self._node_terms.maximum(0).T
        return NodeFlows(inflow, estimate[:, self._first_leak :])

    def pulls(
        self, reading: Floats, losses: Losses, reading_sd: Floats, held: Floats, size: Floats
    ) -> Pulls:
        """Solve with the parameters `held`, each of which has a `size`."""
        value, sd, _ = inputs = self._columns(reading, losses, reading_sd)
        value[:, self.parameters] = held
        sd[:, self.parameters] = GIVE * size
        solution, point = self._solver.without_limits(*inputs)
        counts = ~np.isnan(value - solution.estimate) & (sd > 0)
        weight = counts / np.where(counts, sd, 1.0)
        slope = -self._solver.slopes(inputs, point, self.parameters, size)
        slope[np.arange(self.parameters.size), :, self.parameters] += 1.0
        slope *= weight
        adjustment = np.where(counts, value - solution.estimate, 0.0) * weight
        per_reading = weight[:, self._column] / self._slope
        of_sensors = slope[..., self._column]
        return Pulls(solution.chi2, solution.dof, adjustment, slope, of_sensors, per_reading)

    def reconcile(
        self,
        reading: Floats,
        losses: Losses | None = None,
        reading_sd: Floats | None = None,
        held: Held | None = None,
    ) -> Reconciled:
        """Within the limits. With tanks the rows must follow each other, and are solved as one."""
        value, sd, coefficient = inputs = self._columns(reading, losses, reading_sd, held)
        idle = self._idle.stand_in(value, sd)
        fit = self._solver.fit(*inputs)
        own = np.s_[..., : self._variables]
        moves = self._parameter_slopes(inputs, fit.point, held) if held else None
        solution, added_chi2, moved = fit.solution, np.zeros(len(value)), np.zeros((len(value), 0))
        if self.has_limits:
            added_chi2 = fit.chi_square(value, sd) - solution.chi2
            # A difference this small is rounding, and no limit is at work.
            added_chi2[added_chi2 < 1e-7 * (1 + solution.chi2)] = 0.0
            is_moved = (added_chi2[:, None] > 0) & (sd > 0)
            moved = np.divide(fit.point - value, sd, np.zeros(sd.shape), where=is_moved)
            moved = np.nan_to_num(moved[:, self._column]) * np.sign(self._slope)
        trouble = np.zeros(len(value), np.int8)
        trouble[solution.imprecise] = ROW_STATUSES.index("ill_conditioned")
        trouble[fit.stalled] = ROW_STATUSES.index("not_converged")
        trouble[fit.infeasible] = ROW_STATUSES.index("infeasible")
        for table in (solution.estimate, solution.sd, added_chi2):
            table[trouble > 0] = np.nan
        if self.periods.has_tanks:
            self._link(
                fit, SolverInputs(value, sd, coefficient), ~np.isnan(reading[:, -1]), trouble
            )
        solution.estimate[idle] = solution.sd[idle] = solution.z[idle] = np.nan
        z = solution.z[:, : self._column.size]
        if not self._is_in_order:
            z = solution.z.take(self._column, axis=1) * np.sign(self._slope)
        from_parameters = np.zeros((len(value), 0))
        if held and moves is not None:
            from_parameters = held.widen(solution.sd[own], moves)
        states = self._blank(solution.estimate[own], solution.sd[own], fit.point[own], trouble)
        if self.states.names and (rows := np.flatnonzero(fit.stalled)).size:
            # The readings themselves may show why there is no solution.
            states[rows] = self.states.check(value[rows][own], sd[rows][own]).status
        return Reconciled(
            solution.estimate[own],
            solution.sd[own],
            z,
            solution.chi2,
            solution.dof,
            fit.side[own],
            added_chi2,
            moved,
            trouble,
            solution.contradictory,
            fit.point[own],
            states,
            from_parameters,
        )

    def _parameter_slopes(self, inputs: SolverInputs, point: Floats, held: Held) -> Floats:
        """Parameters by rows by variables: how the estimates follow each parameter."""
        size = np.abs(np.nan_to_num(held.value)) + np.nan_to_num(held.sd()) + held.give
        size[size == 0] = 1.0
        return self._solver.slopes(inputs, point, self.parameters, size)[..., : self._variables]

    def _blank(
        self, estimate: Floats, sd: Floats, point: Floats, trouble: NDArray[Any]
    ) -> NDArray[np.int8]:
        """Erase the estimates that mean nothing, and return the status of each state."""
        judged = estimate
        if self.states.has_correlations:
            # What a correlation gives is unknown once that is left out, but shows why it was.
            judged = np.where(np.isnan(estimate) & self._is_only_deduced, point, estimate)
        states = self.states.check(judged, sd)
        trouble[states.is_out_of_range] = ROW_STATUSES.index("out_of_range")
        trouble[states.is_doubtful] = ROW_STATUSES.index("doubtful_state")
        trouble[states.is_impossible] = ROW_STATUSES.index("impossible_state")
        is_void = states.is_void | states.is_impossible[:, None] if self.states.names else None
        self._denominators.blank(estimate, sd, is_void)
        return states.status

    @cached_property
    def _is_only_deduced(self) -> Flags:
        """Mark the variables of states that have no sensor, and that a full row determines."""
        typical = typical_values(self.plant)
        measures = positions(self.plant, "sensor_variable")
        inputs = self._columns((typical[measures] * self._slope + self._intercept)[None])
        point = np.r_[typical, np.zeros(self.width - self._variables)]
        kernel, (value, sd, coefficient) = self._solver.linearised(*inputs, point[None])
        # Only the pattern matters, and typical values that are exact could contradict each other.
        sd[:, self._column] = 1 + np.abs(value[:, self._column])
        is_deduced = ~np.isnan(kernel.solve(value, sd, coefficient).sd[0, : self._variables])
        is_deduced[measures] = False
        return np.asarray(is_deduced & self.states.fixed_by.any(axis=0))

    def _link(
        self, fit: LimitedSolution, inputs: SolverInputs, follows: Flags, trouble: NDArray[Any]
    ) -> None:
        """Solve each run of sound rows again, with every level read once and shared by two rows."""
        closing = positions(self.plant, "stock_closing")
        opening = positions(self.plant, "stock_opening")
        independent = column(self.plant, "stock_is_linked")
        tables: list[Any] = [*fit.solution[:3], fit.side]
        value, sd, coefficient = inputs
        value[:, self._column[self.periods.copies]] = np.nan
        # A row alone leaves an unread stock arbitrary. Its neighbours give a far better start.
        point = interpolated(fit.solution.estimate)
        point[1:, opening] = point[:-1, closing]
        point = np.where(np.isnan(point), fit.point, point)
        is_linked = (trouble == 0) & ~self._is_far_from_surveys(value)
        edges = np.flatnonzero(np.diff(is_linked, prepend=False, append=False)).reshape(-1, 2)
        runs, tries = edges.tolist(), _SPLITS + len(edges)
        while runs:
            start, stop = runs.pop(0)
            if stop - start < 2:
                continue
            first, run, tries = np.arange(start, stop) == start, slice(start, stop), tries - 1
            links = Links(stop - start, closing[independent], opening[independent])
            inputs = SolverInputs(value[run], sd[run], coefficient[run])
            own = self._solver.across(*inputs, point[run], links, follows[run] & ~first)
            if not own.stalled[0]:
                follows[start] = False
                for table, found in zip(tables, (*own.solution[:3], own.side), strict=True):
                    table[run] = found
            elif tries > len(runs) + 1:  # one row, such as that of an empty tank, can spoil the run
                middle = (start + stop) // 2
                runs += [[start, middle], [middle + 1, stop]]
                trouble[middle] = ROW_STATUSES.index("unlinked")
            else:
                trouble[run] = ROW_STATUSES.index("unlinked")
        unknown = np.ix_(~follows, np.r_[opening, self._column[-1]])
        fit.solution.estimate[unknown] = fit.solution.sd[unknown] = np.nan

    def _is_far_from_surveys(self, value: Floats) -> Flags:
        """Mark the rows of a long run in which no stock is read, if the stocks have components."""
        is_read = ~np.isnan(value[:, self._column[self.periods.lagged]]).all(axis=1)
        run = np.cumsum(is_read)
        is_mixed = np.isin(
            column(self.plant, "tank_node"), column(self.plant, "carriage_node")
        ).any()
        return np.asarray(is_mixed & ~is_read & (np.bincount(run)[run] > _LONGEST_MIXING))

    def _nonlinear_terms(self, leaks: Integers) -> NonlinearTerms | None:
        """The plant's nonlinear terms, and those by which a leak carries each component away."""
        if not self.plant.sizes["curve"]:
            return None
        columns = self._first_leak + np.arange(leaks.size)
        return NonlinearTerms(with_carriage(self.plant, Steps.of(self.plant), leaks, columns))

    def _column_facts(self, tied: Integers) -> Columns:
        """The limits and the typical value of each column, from which the solver starts."""
        plant, more = self.plant, self.width - self._variables

        def padded(values: NDArray[Any], filling: float) -> Any:
            return np.r_[values, np.full(more, filling, values.dtype)]

        typical = padded(typical_values(plant), 0.0)
        typical[self._column[tied]] = typical[positions(plant, "sensor_variable")[tied]]
        parts = (name.rpartition(".")[2] * ("." in name) for name in column(plant, "variable"))
        # Variables of one unit and one role can lend each other a starting value.
        kinds = zip(
            column(plant, "unit").tolist(), parts, column(plant, "is_stream").tolist(), strict=True
        )
        kin = 1 + np.unique(list(map(repr, kinds)), return_inverse=True)[1]
        return Columns(
            padded(column(plant, "minimum"), -np.inf),
            padded(column(plant, "maximum"), np.inf),
            typical,
            padded(~np.isnan(column(plant, "nominal")), True),
            padded(column(plant, "is_derived"), False),
            padded(kin, 0),
            padded(streams_behind(plant) >= 0, False),
            padded(column(plant, "is_period"), False),
            padded(streams_behind(plant), -1),
            padded(column(plant, "flow_ratio"), np.nan),
        )

    def covariances(
        self,
        reading: Floats,
        losses: Losses | None = None,
        reading_sd: Floats | None = None,
        held: Held | None = None,
    ) -> Iterator[Floats]:
        """The covariance of the estimates, row by row."""
        inputs = self._columns(reading, losses, reading_sd, held)
        if held:
            moves = self._parameter_slopes(inputs, self._solver.fit(*inputs).point, held)
        for row, snapshot in enumerate(zip(*inputs, strict=True)):
            # All the responses together would be as large again as the covariance.
            covariance = np.zeros((self._variables, self._variables), order="F")
            for part in self._solver.responses(*snapshot):
                dsyrk(1.0, part[:, : self._variables].T, 1.0, covariance, overwrite_c=True)
            covariance += np.triu(covariance, 1).T
            if held:
                covariance += moves[:, row].T @ (held.noise + held.lasting)[row] @ moves[:, row]
            yield covariance

    def variance_shares(
        self,
        reading: Floats,
        losses: Losses | None,
        reading_sd: Floats,
        point: Floats,
        variables: Integers,
    ) -> Floats:
        """Each sensor's share of the variance of some estimates, as rows by those by sensors.

        Force an estimate away from its optimum, and the readings resist. With C their covariance
        and r the change of the reconciled ones, chi-square rises by r' C^-1 r. Each sensor's term
        in that sum is its share. It can be negative where errors are correlated.
        """
        value, sd, _ = inputs = self._columns(reading, losses, reading_sd)
        self._idle.stand_in(value, sd)
        padded = np.c_[point, np.zeros((len(point), self.width - self._variables))]
        with np.errstate(divide="ignore", invalid="ignore"):
            weight = np.where(~np.isnan(value) & (sd > 0), 1 / sd**2, 0.0)
            shares, measures = [], positions(self.plant, "sensor_variable")
            for move in np.nan_to_num(self._solver.moves(*inputs, padded, variables)):
                terms = move[:, measures] * (move * weight)[:, self._column]
                shares.append(terms / (move**2 * weight).sum(axis=1, keepdims=True))
        return np.where(np.isnan(reading)[:, None], np.nan, np.stack(shares, axis=1))

    def runs(self, rows: int) -> Iterator[slice]:
        """Runs of rows that are solved fastest: many to a call, and few enough for the cache."""
        step = WIDTH * max(2, _CELLS_IN_CACHE // (WIDTH * self.width))
        return (slice(start, start + step) for start in range(0, rows, step))

    def contradiction(self, reading: Floats, time: object, campaign: Mapping[str, Any]) -> Problem:
        """Names the exact sensors that cannot all hold in a row. `campaign` is its attributes."""
        value, sd, _ = self._columns(reading[None])
        exact = np.where(sd[0] == 0, value[0], np.nan)[: self._first_shared]
        matrix = self._matrix[:, : self._first_shared]
        balances, columns = contradiction(matrix, self._constant, exact)
        balances, sensors = balances[balances < self._balances], np.sort(self._source[columns])

        names = texts(self.plant["sensor"])
        values = listing(f"{names[sensor]} = {reading[sensor]:.12g}" for sensor in sensors)
        where = describe_time(time, campaign.get("timezone"))
        if source := campaign.get("source"):
            where += f" in {source}"
        broken = "contradict each other"
        if balances.size:
            broken = f"break the balance of {listing(self.plant['balance'].to_numpy()[balances])}"
        cause = f"the exact values {values} {broken}, at {where}"
        fix = "Correct the reading, or give one of these sensors an sd above 0."
        return problem_at(self.plant, "sensor", sensors[0] if sensors.size else 0, cause, fix)

    def _columns(
        self,
        reading: Floats,
        losses: Losses | None = None,
        reading_sd: Floats | None = None,
        held: Held | None = None,
    ) -> SolverInputs:
        """The system's inputs. `reading_sd` takes the place of the stated sd."""
        reading = np.require(reading, np.float64, ["C", "W"])
        sd = self.reading_sd(reading) if reading_sd is None else reading_sd
        coefficient = np.fmax(sd[:, self._varying_sensor], 0.0) * self._varying_factor
        value, sd = by_column(reading, sd, self._source, self._conversion)
        if self.periods.has_tanks:  # with no row before, any length will do
            first = np.isnan(reading[:, -1])
            value[first, self._column[-1]], sd[first, self._column[-1]] = self.periods.hours, 0.0
        value[:, self._first_shared :] = 0.0
        sd[:, self._first_shared : self._first_leak] = 1.0
        value[:, self._first_leak :], sd[:, self._first_leak :] = losses or (0.0, 0.0)
        if held:
            value[:, self.parameters] = held.value
            sd[:, self.parameters] = held.give
        return SolverInputs(value, sd, coefficient)
