"""One way in to least squares: linear or not, limited or not, row by row or across periods."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from meterwise.schemas.curves import Curves
from meterwise.stages.core.bounded import Bounded, Fit
from meterwise.stages.core.compiled import Flags, Floats
from meterwise.stages.core.curved import Columns, Curved, Links
from meterwise.stages.core.least_squares import LeastSquares, Solution
from meterwise.stages.core.rescue import better_starts
from meterwise.stages.core.system import System

_NONE = np.zeros(0, np.int64)
_WINDOWS_KEPT = 2


class Solver:
    """Arrays are snapshots by columns, as in LeastSquares."""

    def __init__(self, system: System, curves: Curves | None, columns: Columns) -> None:
        self._system, self._curves, self._columns = system, curves, columns
        self._windows: dict[int, Curved] = {}

    def __getstate__(self) -> dict[str, object]:
        return self.__dict__ | {"_windows": {}}

    @cached_property
    def linear(self) -> LeastSquares:
        """The kernel of a system with no curves."""
        return self._bounded.kernel

    def tests(self, value: Floats, sd: Floats, coefficient: Floats) -> Solution:
        """Without limits. Where the steps do not converge, the tests are those of the first."""
        if self._curves is None:
            return self.linear.solve(value, sd, coefficient)
        fit, first = self._unlimited.solve(value, sd, coefficient)
        for name in ("z", "bias_sd", "chi2", "dof"):
            getattr(fit.solution, name)[fit.stalled] = getattr(first, name)[fit.stalled]
        return fit.solution._replace(imprecise=fit.stalled)

    def fit(self, value: Floats, sd: Floats, coefficient: Floats) -> Fit:
        """Within the limits, and by every means."""
        if self._curves is None:
            near = np.clip(self._columns.typical * self._columns.stated, *self._columns[:2])
            return self._bounded.solve(
                value, sd, coefficient, np.broadcast_to(near, value.shape), _NONE
            )
        fit, _ = self._curved.solve(value, sd, coefficient)
        for row in np.flatnonzero(fit.stalled).tolist():
            snapshot = value[row], sd[row], coefficient[row]
            for start in better_starts(self._curved, *snapshot):
                own, _ = self._curved.solve(
                    value[[row]], sd[[row]], coefficient[[row]], start[None]
                )
                if not own.stalled[0]:
                    fit.take([row], own, [0])
                    break
        return fit

    def across(
        self,
        value: Floats,
        sd: Floats,
        coefficient: Floats,
        start: Floats,
        links: Links,
        linked: Flags,
    ) -> Fit:
        """All the snapshots as one problem, of which they are the periods."""
        assert self._curves is not None
        if (window := self._windows.get(links.periods)) is None:
            window = Curved(self._system, self._curves, self._columns, links)
            recent = list(self._windows.items())[1 - _WINDOWS_KEPT :]
            self._windows = dict([*recent, (links.periods, window)])
        start = np.where(np.isnan(start), self._columns.typical, start)
        return window.solve(value, sd, coefficient, start, linked)[0]

    def responses(self, value: Floats, sd: Floats, coefficient: Floats) -> Iterator[Floats]:
        """As in LeastSquares, at the snapshot's solution."""
        if self._curves is None:
            return self.linear.responses(value, sd, coefficient)
        point = self.fit(value[None], sd[None], coefficient[None]).point[0]
        point = np.where(np.isnan(point), self._columns.typical, point)
        return self._curved.responses(value, sd, coefficient, point)

    @cached_property
    def _bounded(self) -> Bounded:
        return Bounded(self._system, self._columns.low, self._columns.high)

    @cached_property
    def _curved(self) -> Curved:
        assert self._curves is not None
        return Curved(self._system, self._curves, self._columns, Links())

    @cached_property
    def _unlimited(self) -> Curved:
        assert self._curves is not None
        far = np.full(self._system.width, np.inf)
        return Curved(
            self._system, self._curves, self._columns._replace(low=-far, high=far), Links()
        )
