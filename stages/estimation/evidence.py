"""The tests of some rows, given the error model and the faults that have been found so far."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter1d

from meterwise.stages.compiled import Flags, Floats, Integers, kernel
from meterwise.stages.estimation import robust
from meterwise.stages.estimation.constants import SHOULDER
from meterwise.stages.estimation.error_model import ErrorModel
from meterwise.stages.model.samples import PLAIN, RowErrors

_LOOSENED = 1.15
"""If doubling the samples' sd widens a test by this factor, a tenth of its variance is theirs."""


class Tie(NamedTuple):
    """A fault's part in a cause that upsets several tests, such as a swap or a missing stream.

    `name` and `partner` are those of its episode, and a part with no name has none. `rivals` names
    the other causes, if the `confidence` in this one is too low to name it alone.
    """

    name: str
    partner: str
    confidence: float
    rivals: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class LastingFault:
    """A fault that lasts, over `rows` of a section.

    While the search goes on, its `error` in those rows is subtracted, so that the meter still
    helps to check the others. A fault whose error is None has no such form, and its rows are
    dropped. `drop` is what it takes off the chi-square, and `score` is that less its penalties.
    `size` is the ratio of a gain or a scale, or the rows by which a clock is late. A fault with a
    `tie` is not fitted again on its own.
    """

    target: int
    kind: str
    rows: Integers
    error: Floats | None
    drop: float
    score: float
    size: float = np.nan
    size_sd: float = np.nan
    is_irregular: bool = False
    tie: Tie | None = None


class Evidence:
    """The measurement tests of a section, kept current as faults are found.

    All tables are rows by hypotheses.

    `value` and `sd` are what was solved. `z` holds every test, also of what is `aside`. `open_z`
    holds only those that could show a new lasting fault: it is NaN for what is aside and for a lone
    outlier, which is left to the search for spikes. `own` has the errors that the readings have of
    their own.
    """

    def __init__(
        self, errors: ErrorModel, reading: Floats, follows: Flags, own: RowErrors = PLAIN
    ) -> None:
        self.own = own
        self.errors, self.model, self.follows = errors, errors.model, follows
        self.reading, self.rows = errors.recording.clipped(reading), len(reading)
        self.faults: list[LastingFault] = []
        shape = self.rows, self.model.count
        self.value, self.sd, self.z, self.size_sd, self.open_z = np.empty((5, *shape))
        self.estimate = np.empty((self.rows, self.model.plant.sizes["variable"]))
        self.contradictory = np.empty(self.rows, np.bool_)
        self.doubt = errors.doubt_of(self.reading)
        # A held reading is as far off for several rows, which a sum of tests must allow for.
        stale = errors.recording.stale_sd(self.reading, errors.sd(self.reading, testing=True))
        self.stale_sd = stale * np.sqrt(errors.recording.scan_rows) * errors.pooled
        self._solved: tuple[ErrorModel | None, set[LastingFault]] = None, set()
        self.refresh()
        self.rests_on_samples = self._resting_on_samples()

    def _resting_on_samples(self) -> Flags:
        """Mark the tests that samples weigh on. Their rows say nothing of the meters' noise."""
        if self.own.are_plain:
            return np.zeros(self.model.count, np.bool_)
        rows = slice(None, None, 1 + self.rows // 256)
        own = self.own.at(rows)
        sd = self.sd[rows].copy()
        sd[:, : self.model.sensors][(own.shared_by > 1) | (own.spread > 0)] *= 2
        looser = self.model.test(self.value[rows], sd, self.aside[rows]).size_sd
        return np.asarray(robust.median(looser / self.size_sd[rows]) > _LOOSENED)

    def refresh(self) -> None:
        """Solve again, after a change of the faults or of the error model."""
        model, sensors = self.model, self.model.sensors
        aside = np.zeros((self.rows, model.count), np.bool_)
        for fault in self.faults:
            aside[fault.rows, fault.target] |= fault.error is None
        self.aside = model.with_echoes(aside)
        rows, is_due = self._changed_rows()
        reading, leak = self.without_faults(rows)
        aside = self.aside[rows]
        value, sd = self.errors.corrected(
            reading, self.follows[rows], aside, self.doubt[rows], self.own.at(rows), True
        )
        value[:, sensors:] += leak
        if self.stale_sd.any():
            sd[:, :sensors] = np.hypot(sd[:, :sensors], self.stale_sd[rows])
        if not is_due.all():
            rows = rows[is_due]
            aside = aside[is_due]
            value, sd = value[is_due], sd[is_due]
        for run in model.runs(rows.size):
            tests, own = model.test(value[run], sd[run], aside[run]), rows[run]
            tests.z[:, ~model.can_fail] = np.nan
            self.value[own], self.sd[own] = value[run], sd[run]
            self.z[own], self.size_sd[own] = tests.z, tests.size_sd
            self.estimate[own], self.contradictory[own] = tests.estimate, tests.contradictory
        self.lone = _lone_outliers(self.z, self.aside, SHOULDER[1], self.open_z)
        self._solved = self.errors, set(self.faults)

    def without_faults(self, rows: Integers) -> tuple[Floats, Floats]:
        """The readings and the balances' own values in some rows, less the regular faults."""
        value = np.zeros((rows.size, self.model.count))
        value[:, : self.model.sensors] = self.reading[rows]
        for fault in self.faults:
            if fault.error is not None:
                _, places, own = np.intersect1d(rows, fault.rows, True, return_indices=True)
                value[places, fault.target] -= fault.error[own]
        return value[:, : self.model.sensors], value[:, self.model.sensors :]

    def kept_readings(self) -> Floats:
        """The readings less their regular faults, with a gap where one is set aside."""
        reading = self.without_faults(np.arange(self.rows))[0]
        return np.where(self.aside[:, : self.model.sensors], np.nan, reading)

    def _changed_rows(self) -> tuple[Integers, Flags]:
        """The rows to look at, and those of them that are to be solved again.

        If only some faults have changed, those are their rows and what a hold-up carries them to.
        """
        errors, faults = self._solved
        if errors is not self.errors or self.model.periods.has_tanks:
            return np.arange(self.rows), np.ones(self.rows, np.bool_)
        is_changed = np.zeros(self.rows, np.bool_)
        for fault in faults ^ set(self.faults):
            is_changed[fault.rows] = True
        reach = errors.hold_up.reach if errors.hold_up.nodes.size else 0
        is_due = maximum_filter1d(is_changed, 2 * reach + 1)
        rows = np.flatnonzero(maximum_filter1d(is_due, 2 * reach + 1))
        return rows, is_due[rows]

    def error(self, target: int, without: Sequence[LastingFault] = ()) -> Floats:
        """A hypothesis's error in each row, as it is when some of its faults are not subtracted."""
        error = self.z[:, target] * self.size_sd[:, target]
        for fault in without:
            if fault.error is not None:
                error[fault.rows] += fault.error
        return error

    def on(self, target: int) -> list[LastingFault]:
        """The faults of one hypothesis."""
        return [fault for fault in self.faults if fault.target == target]

    def typical_row(self, target: int, rows: Integers) -> int:
        """Of some rows, one in which the target is tested as well as it usually is."""
        size_sd = self.size_sd[rows[:: 1 + rows.size // 64], target]
        order = np.argsort(size_sd)[: max(1, np.count_nonzero(~np.isnan(size_sd)))]
        return int(rows[:: 1 + rows.size // 64][order[order.size // 3]])

    def correlations(self, target: int, rows: Integers, with_aside: bool = False) -> Floats:
        """How one test correlates with all, in a typical one of some rows."""
        row = [self.typical_row(target, rows)]
        tables = self.value[row], self.sd[row], self.aside[row]
        return np.asarray(self.model.correlations(*tables, np.array([target]), with_aside)[0])


def runs_of(rows: Integers) -> Integers:
    """The start and the stop of each unbroken run in some ordered rows."""
    starts = np.flatnonzero(np.diff(rows, prepend=-2) > 1)
    return np.column_stack(
        [rows[starts], rows[np.r_[starts[1:], rows.size][: starts.size] - 1] + 1]
    )


def rows_of(runs: Integers) -> Integers:
    """All the rows in some runs, each given by its start and its stop."""
    length = runs[:, 1] - runs[:, 0]
    return np.asarray(np.arange(length.sum()) + np.repeat(runs[:, 1] - length.cumsum(), length))


@kernel
def _lone_outliers(z: Floats, aside: Flags, least: float, open_z: Floats) -> Flags:
    """The tests above `least` of which neither neighbour shows half. It fills `open_z` too."""
    rows, columns = z.shape
    lone = np.zeros((rows, columns), np.bool_)
    for row in range(rows):
        before, after = abs(row - 1), row + 1 if row + 1 < rows else row - 1
        for column in range(columns):
            own = z[row, column]
            if abs(own) > least and rows > 1:
                lone[row, column] = not (
                    z[before, column] / own > 0.5 or z[after, column] / own > 0.5
                )
            closed = lone[row, column] or aside[row, column]
            open_z[row, column] = np.nan if closed else z[row, column]
    return lone
