"""A plant and its sensors as one least-squares system, in which every error is independent.

A variable's first sensor reads the variable's own column. Any other gets a column of its own, and
a balance that ties it to the variable.

Correlated errors are split in two: a part that is each sensor's own, and a part F u that a group
shares, where u are further columns with a value of 0 and an sd of 1. The shared part enters the
sensor's tying balance, with coefficients that follow its sd from row to row. A gap in a group then
needs no special case.

A leak is one more column, with an exact value of 0 for as long as there is no leak.
"""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from scipy import sparse

from meterwise.schemas.campaign import describe_time
from meterwise.schemas.dataset import column, texts
from meterwise.schemas.errors import Problem, listing
from meterwise.schemas.plant import balance_matrix, calibration, problem_at, sensor_groups
from meterwise.stages.balances import contradiction
from meterwise.stages.core.compiled import Floats, Integers
from meterwise.stages.core.lanes import WIDTH
from meterwise.stages.core.least_squares import Solution, prepared
from meterwise.stages.estimation.uncertainty import ReadingSd

_CELLS_IN_CACHE = 2**16


class Columns(NamedTuple):
    value: Floats
    sd: Floats
    coefficient: Floats


class MeasuredPlant:
    """Reconciles readings (rows by sensors, in the sensors' units, NaN for a gap).

    `leaks` lists the balances that get a leak column. Those columns come last.
    """

    def __init__(self, plant: xr.Dataset, leaks: Integers | None = None) -> None:
        leaks = np.zeros(0, np.int64) if leaks is None else leaks
        self.plant, self.reading_sd = plant, ReadingSd(plant)
        self._slope, self._intercept = calibration(plant)
        balances, constant = balance_matrix(plant)
        self._balances, self._variables = balances.shape
        measures = column(plant, "sensor_variable")
        own_share, shared = _split_correlations(plant)
        self._own_sd = own_share / np.abs(self._slope)

        independent = np.flatnonzero(own_share == 1)
        direct = independent[np.unique(measures[independent], return_index=True)[1]]
        tied = np.setdiff1d(np.arange(measures.size), direct)
        self._column = measures.astype(np.int64)
        self._column[tied] = self._variables + np.arange(tied.size)
        self._first_shared = self._variables + tied.size
        self._first_leak = self._first_shared + shared.shape[1]

        self._matrix = balances
        if tied.size or leaks.size:
            losses = -sparse.eye_array(self._balances, format="csc")[:, leaks]
            reads = sparse.eye_array(self._variables, format="csr")[measures[tied]]
            self._matrix = sparse.block_array(
                [
                    [balances, None, None, losses],
                    [reads, -sparse.eye_array(tied.size), shared[tied], None],
                ],
                format="csc",
            )
        self._constant = np.r_[constant, np.zeros(tied.size)]
        varying = np.arange(*self._matrix.indptr[[self._first_shared, self._first_leak]])
        self._varying_sensor = tied[self._matrix.indices[varying] - self._balances]
        self._varying_factor = self._matrix.data[varying] / self._slope[self._varying_sensor]
        tested = np.arange(self._first_leak, self.width)
        self._system = prepared(self._matrix, self._constant, varying, tested)

        # Taking columns is much quicker than assigning them. Sensor 0 stands in for "none".
        self._source = np.zeros(self.width, np.int64)
        self._source[self._column] = np.arange(measures.size)
        self._unmeasured = np.setdiff1d(np.arange(self._variables), self._column)

    @property
    def width(self) -> int:
        """The number of columns in the system."""
        return int(self._matrix.shape[1])

    def solve(self, reading: Floats) -> Solution:
        """`estimate` and `sd` by variable; `z` and `bias_sd` by sensor, as the sensor reads."""
        solution = self._system.solve(*self._columns(reading))
        z, bias_sd = (table.take(self._column, axis=1) for table in (solution.z, solution.bias_sd))
        z *= np.sign(self._slope)
        bias_sd *= np.abs(self._slope)
        variables = np.s_[:, : self._variables]
        return solution._replace(
            estimate=solution.estimate[variables], sd=solution.sd[variables], z=z, bias_sd=bias_sd
        )

    def covariances(self, reading: Floats) -> Iterator[Floats]:
        """The covariance of the estimates, row by row."""
        for snapshot in zip(*self._columns(reading), strict=True):
            covariance = np.zeros((self._variables, self._variables))
            for response in self._system.responses(*snapshot):
                part = np.ascontiguousarray(response[:, : self._variables])
                covariance += part.T @ part
            yield covariance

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

    def _columns(self, reading: Floats, sd_factor: NDArray[Any] | None = None) -> Columns:
        reading = np.ascontiguousarray(reading)
        sd = self.reading_sd(reading)
        if sd_factor is not None:
            sd *= sd_factor
        coefficient = np.nan_to_num(sd[:, self._varying_sensor]) * self._varying_factor
        value = reading - self._intercept
        value /= self._slope
        sd *= self._own_sd
        value, sd = value.take(self._source, axis=1), sd.take(self._source, axis=1)
        value[:, self._unmeasured] = np.nan
        value[:, self._first_shared :] = 0.0
        sd[:, self._first_shared : self._first_leak] = 1.0
        sd[:, self._first_leak :] = 0.0
        return Columns(value, sd, coefficient)


def _split_correlations(plant: xr.Dataset) -> tuple[Floats, sparse.csr_array]:
    """Each sensor's own share s of its sd, and F, such that diag(s^2) + F F' is the correlation."""
    count = plant.sizes["sensor"]
    own_share = np.ones(count)
    blocks = [sparse.csr_array((count, 0))]
    for group in sensor_groups(plant):
        own = np.linalg.eigvalsh(group.matrix)[0] / 2
        own_share[group.sensors] = np.sqrt(own)
        factor = np.linalg.cholesky(group.matrix - own * np.eye(group.sensors.size))
        members = sparse.eye_array(count, format="csc")[:, group.sensors]
        blocks.append((members @ sparse.csr_array(factor)).tocsr())
    return own_share, sparse.hstack(blocks, format="csr") if blocks[1:] else blocks[0]
