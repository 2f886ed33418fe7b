"""Sums over a fault's rows, which add up across pieces and give its size, shape and weight."""

from typing import Any, NamedTuple

import numpy as np

from meterwise.stages.core.compiled import Flags, Floats
from meterwise.stages.isolation.evidence import GROSS, Evidence

_MIN_TREND_ROWS = 16
_TREND_LIMIT = 3.5**2
_DRIFT_RATIO = 0.6


class Totals(NamedTuple):
    """Over the tested rows: b is a row's estimate of the fault, v its variance and t its number.

    The weight w is 1, and less only where gaps make a row's estimate poor. Weights of 1 / v would
    let rows of low flow, with their small percentage errors, decide the size.
    """

    tested: float
    w: float
    wb: float
    wbb: float
    wt: float
    wtt: float
    wtb: float
    wwv: float
    misfit: float  # b^2 / v, with any percentage taken of the true value
    quantity: float  # b times the row's duration
    untested_duration: float
    rows: float  # those with a reading
    inflated_wwv: float  # times the inflation of the piece's noise
    evidence: float  # the square of the pooled z, over that inflation

    def plus(self, other: "Totals") -> "Totals":
        return Totals._make(one + two for one, two in zip(self, other, strict=True))

    def scaled(self, ratio: float) -> "Totals":
        """For an equivalent fault, whose size is `ratio` times this one's."""
        linear = {name: getattr(self, name) * ratio for name in ("wb", "wtb", "quantity")}
        square = {name: getattr(self, name) * ratio**2 for name in ("wbb", "wwv", "inflated_wwv")}
        return self._replace(**linear, **square)

    @property
    def size(self) -> float:
        return self.wb / self.w if self.w else np.nan

    @property
    def size_sd(self) -> float:
        if not self.w:
            return np.nan
        return float((self._spread(self.wbb - self.wb**2 / self.w) / self.w) ** 0.5)

    @property
    def rms(self) -> float:
        """Of the fault itself, without the noise of its estimates."""
        return float(max((self.wbb - self.wwv) / self.w, self.size**2) ** 0.5) if self.w else np.nan

    @property
    def loudness(self) -> float:
        """The mean square of its tests."""
        return self.misfit / max(1.0, self.tested)

    @property
    def accumulated(self) -> float:
        return self.quantity + self.size * self.untested_duration

    @property
    def slope(self) -> float:
        """Per row, if a straight line is significant and describes the fault well; else 0."""
        if self.tested < _MIN_TREND_ROWS:
            return 0.0
        middle = self.wt / self.w
        trend = self.wtb - self.wb * middle
        explained = trend**2 / (self.wtt - self.wt * middle)
        left = self.wbb - self.wb**2 / self.w - explained
        fits = _TREND_LIMIT * self._spread(left) < explained and left < explained + 2 * self.wwv
        return explained / trend if fits else 0.0

    def at(self, row: float) -> float:
        """The size in one row, along that line."""
        return self.size + (slope * (row - self.wt / self.w) if (slope := self.slope) else 0.0)

    def drifts(self, first: float, last: float) -> bool:
        """Whether the size changes between these rows by a good part of itself."""
        early, late = self.at(first), self.at(last)
        return abs(late - early) > (1 - _DRIFT_RATIO) * max(abs(early), abs(late))

    def _spread(self, misfit: float) -> float:
        """The variance that a row adds to a sum: the noise's, or the scatter's if that is more."""
        return max(self.inflated_wwv / self.w, misfit / max(1.0, self.w - 1))


def totals_of(
    evidence: Evidence, counted: Flags, duration: Floats, first_row: int, inflation: Floats
) -> list[Totals]:
    """Each piece's totals over the `counted` rows. Rows are numbered from `first_row`."""
    rows, target, piece = evidence.cells()
    count, sensors = evidence.pieces.size, evidence.model.sensors

    def sums(term: Any) -> Any:
        return np.bincount(piece, term, count)

    share = sums(counted[rows]) / np.maximum(sums(None), 1)
    read = (target >= sensors) | ~np.isnan(evidence.given[rows, np.minimum(target, sensors - 1)])
    rows, target, piece = (one[counted[rows] & read] for one in (rows, target, piece))
    z = evidence.z[rows, target]
    tested = ~np.isnan(z)
    z, sd = np.where(tested, z, 0.0), np.where(tested, evidence.size_sd[rows, target], 1.0)
    b, t, span = z * sd, (first_row + rows).astype(np.float64), duration[rows]
    # The variance in the rows where the fault shows.
    usual = (sums(b * b) + 1e-300) / (sums(z * z) + 1e-300)
    w = tested * np.minimum(1.0, 4 * usual[piece] / sd**2)
    # A percentage of a wild reading is wild too, and would make the worst faults look mild.
    misfit, gross = z * z, np.flatnonzero((np.abs(z) > GROSS) & (target < sensors))
    given = evidence.given[rows[gross], target[gross]]
    stated, true = (
        evidence.model.reading_sd(one, target[gross]) for one in (given, given - b[gross])
    )
    misfit[gross] = b[gross] ** 2 / (np.maximum(sd[gross] ** 2 - stated**2, 0.0) + true**2)
    moments = [sums(w * one) for one in (1.0, b, b * b, t, t * t, t * b, w * sd**2)]
    columns = [sums(tested), *moments, *map(sums, (misfit, b * span, ~tested * span, None))]
    columns += [moments[-1] * inflation, share * evidence.own_tests() ** 2 / inflation]
    return [Totals._make(row) for row in np.transpose(columns).tolist()]
