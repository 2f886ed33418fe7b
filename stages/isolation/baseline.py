"""Small standing offsets, which are subtracted rather than set aside while events are sought.

Over months, nearly every real meter shows some offset. Setting them all aside would use up the
redundancy that finds events. So the mean adjustments are taken off the readings, and only at the
end are they put down to particular meters.
"""

import numpy as np

from meterwise.stages.core.compiled import Floats, Integers
from meterwise.stages.isolation.evidence import Evidence, pieces_of
from meterwise.stages.isolation.fault_sets import best_sets
from meterwise.stages.isolation.noise import Noise, median
from meterwise.stages.isolation.scan import SMALLEST_MEAN, Sums

_MAX_CENTRINGS = 12
_STEADY_TO = 0.1


class Baseline:
    """Also holds a `typical` row, whose readings meet the balances, and its `dof`."""

    def __init__(self, evidence: Evidence) -> None:
        self._evidence, model = evidence, evidence.model
        middle = median(evidence.given[:: max(1, evidence.rows // 256)])
        middle = np.where(np.isnan(middle), np.fmax.reduce(evidence.given), middle)
        # Medians of exact values need not agree with each other, as those of one row do.
        fullest = evidence.given[np.isnan(evidence.given).sum(axis=1).argmin()]
        self.typical = np.where(model.reading_sd(middle) == 0, fullest, middle)
        self.tests = model.test(self.typical[None])
        self.dof = int(self.tests.dof[0])
        self.doubt = np.zeros(model.count)
        """The variance, per row of a window, that an offset which is only roughly steady adds."""
        self._shift = np.zeros(model.sensors)
        self._centrings = 0

    @property
    def active(self) -> bool:
        return bool(self._shift.any())

    def abandon(self) -> None:
        """Go back, for good, to the readings as given."""
        self._centrings = _MAX_CENTRINGS
        self._shift[:] = self.doubt[:] = 0.0
        self._evidence.compensate(self._shift)

    def is_off(self, sums: Sums, noise: Noise) -> bool:
        """Whether the tests have a mean that one more centring should remove."""
        total, count = sums.total[-1], sums.used[-1].astype(np.int64)
        limit = np.maximum(4 * noise.inflation(np.arange(count.size), count), 0.03**2 * count)
        sensors = self._evidence.model.sensors
        return self._centrings < _MAX_CENTRINGS and (total**2 > limit * count)[:sensors].any()

    def centre(self) -> bool:
        """Take the mean adjustments off the readings. False if that has been done too often."""
        if self._centrings == _MAX_CENTRINGS:
            return False
        self._centrings += 1
        evidence, model = self._evidence, self._evidence.model
        total, count = np.zeros((2, model.sensors))
        for run in model.runs(evidence.rows):
            reading, aside = evidence.reading[run], evidence.aside[run]
            adjustment = reading - model.readings(evidence.test(run, aside).estimate)
            sd = model.reading_sd(reading)
            counts = ~aside[:, : model.sensors] & (sd > 0) & (reading != 0) & ~np.isnan(adjustment)
            total += np.divide(adjustment, sd, np.zeros_like(sd), where=counts).sum(axis=0)
            count += counts.sum(axis=0)
        self._shift += total / np.maximum(count, 1)
        evidence.compensate(self._shift)
        self.doubt = (_STEADY_TO * np.nan_to_num(self._as_one_row().z[0])) ** 2
        return True

    def culprits(self, cost: Floats) -> Integers:
        """The fewest hypotheses that explain the offsets. `cost` is for all the rows pooled."""
        cost = np.maximum(cost / self._evidence.rows, SMALLEST_MEAN**2)
        first, nothing = np.zeros(1, np.int64), np.zeros((1, 0), np.int64)
        return best_sets(self._as_one_row(), first, first + 1, cost[None], nothing, 0.0)[0][0]

    def _as_one_row(self) -> Evidence:
        """A row with the offsets and no noise, in which the lasting faults are set aside."""
        model = self._evidence.model
        lasting = self._evidence.aside.mean(axis=0) > 0.5
        closed = model.readings(model.test(self.typical[None], lasting[None]).estimate[0])
        closed = np.where(np.isnan(closed + self.typical), self.typical, closed)
        row = Evidence(model, (closed + self._shift * model.reading_sd(closed))[None])
        row.set_aside(pieces_of(np.flatnonzero(lasting), 0, 1))
        return row
