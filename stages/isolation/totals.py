"""Sums over a fault's rows, which add up across pieces and give its size, shape and weight."""

from typing import Any, NamedTuple

import numpy as np

from meterwise.stages.core.compiled import Flags, Floats
from meterwise.stages.isolation.evidence import Evidence

_MIN_DRIFT_ROWS = 16
_DRIFT_LIMIT = 3.5**2


class Totals(NamedTuple):
    """Over the tested rows: b is a row's estimate of the fault, w its weight and t its number."""

    tested: float
    w: float
    wb: float
    wbb: float
    wt: float
    wtt: float
    wtb: float
    quantity: float  # b times the row's duration
    untested_duration: float
    rows: float
    inflated_w: float = 0.0  # w times the inflation of the piece's noise
    evidence: float = 0.0  # the square of the pooled z, over that inflation

    def plus(self, other: "Totals") -> "Totals":
        return Totals._make(one + two for one, two in zip(self, other, strict=True))

    def scaled(self, ratio: float) -> "Totals":
        """For an equivalent fault, whose size is `ratio` times this one's."""
        powers = (0, -2, -1, 0, -2, -2, -1, 1, 0, 0, -2, 0)
        return Totals._make(one * ratio**power for one, power in zip(self, powers, strict=True))

    @property
    def size(self) -> float:
        return self.wb / self.w if self.w else np.nan

    @property
    def size_sd(self) -> float:
        if not self.w:
            return np.nan
        return float((self._spread(self.wbb - self.wb**2 / self.w) / self.w) ** 0.5)

    @property
    def accumulated(self) -> float:
        return self.quantity + self.size * self.untested_duration

    def drift(self, first: float, last: float) -> tuple[float, float] | None:
        """The row at which a growing fault was zero, and its slope; None if it does not grow."""
        if self.tested < _MIN_DRIFT_ROWS:
            return None
        middle = self.wt / self.w
        spread, trend = self.wtt - self.wt * middle, self.wtb - self.wb * middle
        slope = trend / spread
        left = self.wbb - self.wb**2 / self.w - slope * trend
        if slope * trend <= _DRIFT_LIMIT * self._spread(
            left
        ) or left > slope * trend + 2 * self.tested * self._spread(0.0):
            return None
        early, late = (self.size + slope * (row - middle) for row in (first, last))
        return (middle - self.size / slope, slope) if abs(early) < 0.6 * abs(late) else None

    def _spread(self, misfit: float) -> float:
        """The noise's inflation, or the scatter about the fit if that is more."""
        return max(self.inflated_w / self.w, misfit / max(1.0, self.tested - 1))


def totals_of(
    evidence: Evidence, counted: Flags, duration: Floats, first_row: int, inflation: Floats
) -> list[Totals]:
    """Each piece's totals over the `counted` rows. Rows are numbered from `first_row`."""
    rows, target, piece = evidence.cells()
    count = evidence.pieces.size
    share = np.bincount(piece, counted[rows], count) / np.maximum(
        np.bincount(piece, None, count), 1
    )
    rows, target, piece = (one[counted[rows]] for one in (rows, target, piece))
    z, sd = evidence.z[rows, target], evidence.size_sd[rows, target]
    tested = ~np.isnan(z)
    b, w = np.where(tested, z * sd, 0.0), np.where(tested, sd, np.inf) ** -2.0
    t, span = (first_row + rows).astype(np.float64), duration[rows]
    terms = (
        tested,
        w,
        w * b,
        w * b * b,
        w * t,
        w * t * t,
        w * t * b,
        b * span,
        ~tested * span,
        None,
    )
    sums: list[Any] = [np.bincount(piece, term, count) for term in terms]
    sums += [sums[1] * inflation, share * evidence.own_tests() ** 2 / inflation]
    return [Totals._make(row) for row in np.transpose(sums).tolist()]
