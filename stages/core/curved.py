"""Least squares under nonlinear balances, by successive linearisation on the kernel.

About a point p, a balance with curves g(x) is linear with the further coefficients g'(p) and the
constant g(p) - g'(p) p, which enters as an exact value in a column of its own. Each solution gives
the next point. A step is kept only if the step after it is shorter (Deuflhard's monotonicity test),
and is otherwise halved.

A problem may be several periods, each a copy of the balances, whose stocks are linked.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from meterwise.schemas.curves import Curves
from meterwise.stages.core.bilinear import Guess, Products
from meterwise.stages.core.bounded import Bounded, Fit
from meterwise.stages.core.compiled import Flags, Floats, Integers
from meterwise.stages.core.least_squares import Solution
from meterwise.stages.core.system import System

MAX_STEPS = 60
TOLERANCE = 1e-6
"""The last step is under this fraction of every estimate's sd."""

_ROUNDING, _COLLAPSED = 1e-10, 1e-7
_FREE_STEPS, _LEAST_DAMPING = 3, 1 / 256
_NONE = np.zeros(0, np.int64)


class Columns(NamedTuple):
    """By column: its limits, a typical value, whether that is stated, and if it is derived."""

    low: Floats
    high: Floats
    typical: Floats
    stated: Flags
    derived: Flags
    has_stocks: bool


class Links(NamedTuple):
    """So many periods, in each of which the `opening` columns equal the last one's `closing`."""

    periods: int = 1
    closing: Integers = _NONE
    opening: Integers = _NONE


class Curved:
    """Arrays have a row for each period, so a problem is `links.periods` rows of them."""

    def __init__(self, system: System, curves: Curves, columns: Columns, links: Links) -> None:
        self.system, self.curves, self.columns = system, curves, columns
        self._width, self._periods, self._links = system.width, links.periods, links
        keys = system.row * system.width + system.column
        order, sought = np.argsort(keys), curves.row * system.width + curves.column
        new = ~np.isin(sought, keys)
        place = np.zeros(sought.size, np.int64)
        place[~new] = order[np.searchsorted(keys[order], sought[~new])]
        place[new] = keys.size + np.arange(np.count_nonzero(new))
        system = system.extended(curves.row[new], curves.column[new], 0.0)
        self._linear = system.entry[place]
        usual = np.where(columns.typical != 0, columns.typical, 1.0)
        entry = np.abs(self._linear + curves(usual[None])[1][:, 0])
        system.entry[place] = np.where(np.isfinite(entry) & (entry > 0), entry, 1.0)
        system = system._replace(varying=np.r_[system.varying, place])

        self._offsets = system.width + np.arange(curves.balances.size)
        system = system.extended(curves.balances, self._offsets, 1.0)
        ties = system.constant.size + np.arange(links.opening.size)
        system = system.extended(ties, system.width + np.arange(ties.size), 1.0)
        system = system.extended(ties, links.opening, 1.0)
        self._block, later = system.width, np.arange(1, links.periods)[:, None]
        rows, before = (
            ties + system.constant.size * later,
            links.closing + self._block * (later - 1),
        )
        system = system.repeated(links.periods).extended(rows.ravel(), before.ravel(), -1.0)
        extra = np.full(self._block - self._width, np.inf)
        low, high = np.r_[columns.low, -extra], np.r_[columns.high, extra]
        self._inner = Bounded(
            system, np.tile(low, links.periods), np.tile(high, links.periods), links.periods
        )

        self._curved = np.unique(curves.column)
        self._wanted = (self._block * np.arange(links.periods)[:, None] + self._curved).ravel()
        derived = self.system.row[columns.derived[self.system.column]]
        self._defining = np.isin(curves.balances, derived)
        self._products = (
            self._as_products() if links.periods == 1 and not columns.has_stocks else None
        )

    def solve(
        self,
        value: Floats,
        sd: Floats,
        coefficient: Floats,
        start: Floats | None = None,
        linked: Flags | None = None,
    ) -> tuple[Fit, Solution]:
        """The fit, and the tests of the first linearisation. `linked` rows follow the one before.

        The totals and the flags have an entry for each problem.
        """
        count = len(value) // self._periods
        slack = np.zeros((len(value), self._block - self._width - self._offsets.size))
        if linked is not None:
            slack[~linked] = np.nan
        given = [self._by_problem(one) for one in (value, sd, coefficient, slack)]
        point = self._by_problem(self.start(value, sd, coefficient) if start is None else start)
        size = np.abs(point) + np.abs(np.tile(self.columns.typical, self._periods))
        size = np.where(size > 0, size, 1.0)
        counts = np.tile(~self.columns.derived, self._periods)
        weight = counts / np.where(~np.isnan(given[0]) & (given[1] > 0), given[1], size)
        side = np.zeros(point.shape, np.int8)
        if self._products and start is None and count:
            side = self._approach(
                point, TOLERANCE / 8 / np.maximum(weight, 1e-300), value, sd, coefficient
            )
        # The other columns enter linearly, so they are right as soon as these are.
        ignored = ~np.tile(np.isin(np.arange(self._width), self._curved), self._periods)
        kept, step, anchor = point.copy(), np.zeros_like(point), point.copy()
        length, damping, going = np.full(count, np.inf), np.ones(count), np.arange(count)
        for turn in range(MAX_STEPS):
            # At the corner of a table, the steps would cross it back and forth for ever.
            anchor = point.copy() if turn < _FREE_STEPS else anchor
            fit = self._linearised(
                point[going], anchor[going], side[going], *(one[going] for one in given)
            )
            if not turn:
                first, result = Solution._make(one.copy() for one in fit.solution), fit
                result.stalled[:] = True
            new = np.where(np.isnan(fit.point), point[going], fit.point)
            move = new - point[going]
            sound = ~(fit.solution.imprecise | fit.solution.contradictory | fit.infeasible)
            allowed = TOLERANCE * np.nan_to_num(fit.solution.sd) + _ROUNDING * (
                size[going] + np.abs(new)
            )
            allowed[np.isnan(fit.solution.sd)] *= 10
            done = sound & ((np.abs(move) <= allowed) | ignored).all(axis=1)
            side[going] = fit.side
            if turn:
                result.take(going[done], fit, done)
            result.stalled[going[done]] = False
            if done.all():
                break
            with np.errstate(over="ignore"):
                far = np.linalg.norm(move * weight[going], axis=1)
            better = sound & ((far < length[going]) | (turn < _FREE_STEPS) | (far < TOLERANCE))
            good = going[better]
            kept[good], step[good], length[good] = point[good], move[better], far[better]
            damping[going] = np.where(
                better, np.minimum(1.0, 1.5 * damping[going]), damping[going] / 2
            )
            going = going[~done & (damping[going] >= _LEAST_DAMPING) & np.isfinite(length[going])]
            if not going.size:
                break
            point[going] = kept[going] + damping[going, None] * step[going]
        _blank(result, result.stalled)
        result.solution.contradictory[:] = result.infeasible[:] = (
            False  # it may be the point's fault
        )
        self._hide_collapsed(result, given, size)
        return _rearranged(result, lambda table: table.reshape(value.shape)), first

    def start(self, value: Floats, sd: Floats, coefficient: Floats) -> Floats:
        """The readings; else `nominal`; else what linear balances give; else a typical value."""
        columns = self.columns
        start = np.where(np.isnan(value) & columns.stated, columns.typical, value)
        sought = self._curved[~columns.derived[self._curved]]
        rows = np.flatnonzero(np.isnan(start[:, sought]).any(axis=1))
        if rows.size:
            deduced = self._without_curves(value[rows], sd[rows], coefficient[rows])
            start[rows] = np.where(np.isnan(start[rows]), deduced, start[rows])
        return np.clip(np.where(np.isnan(start), columns.typical, start), columns.low, columns.high)

    def responses(
        self, value: Floats, sd: Floats, coefficient: Floats, point: Floats
    ) -> Iterator[Floats]:
        """As in LeastSquares, for one period linearised at its `point`."""
        slack = np.zeros((1, 0))
        inputs, _ = self._inputs(
            point[None], point[None], value[None], sd[None], coefficient[None], slack
        )
        return self._inner.kernel.responses(*(one[0] for one in inputs))

    def _as_products(self) -> Products | None:
        """The curves, if all but those of formulas are products of two variables."""
        curves = self.curves
        balance, factor, one, other = curves.products()
        own = ~np.isin(balance, curves.balances[self._defining])
        if (one[own] < 0).any() or not own.any():
            return None
        keys, first = curves.row * self._width + curves.column, self.system.varying.size
        entries = (
            first + np.searchsorted(keys, balance * self._width + x)[own] for x in (one, other)
        )
        offset = self._offsets[np.searchsorted(curves.balances, balance[own])]
        return Products(factor[own], one[own], other[own], next(entries), next(entries), offset)

    def _approach(
        self, point: Floats, allowed: Floats, value: Floats, sd: Floats, coefficient: Floats
    ) -> Any:
        """Moves the point close to the solution, and returns the limits held there."""
        assert self._products is not None
        columns, count = self.columns, len(value)
        needed = np.isin(np.arange(self._width), [self._products.one, self._products.other])
        needed |= np.isfinite(columns.low) | np.isfinite(columns.high)
        guess = Guess(
            point,
            np.zeros(point.shape),
            allowed,
            columns.low,
            columns.high,
            needed.astype(np.float64),
        )
        more = (count, self._offsets.size)
        self._inner.kernel.approach(
            np.hstack([value, np.broadcast_to(np.where(self._defining, np.nan, 0.0), more)]),
            np.hstack([sd, np.zeros(more)]),
            np.hstack([coefficient, np.broadcast_to(self._linear, (count, self._linear.size))]),
            self._products,
            guess,
        )
        return guess.side.astype(np.int8)

    def _by_problem(self, table: Floats) -> Floats:
        return table.reshape(len(table) // self._periods, table.shape[1] * self._periods)

    def _inputs(self, point: Floats, anchor: Floats, *given: Floats) -> tuple[list[Floats], Flags]:
        """The kernel's value, sd and coefficient at a point, and the problems undefined there."""
        rows = len(point) * self._periods
        point, anchor, value, sd, coefficient, slack = (
            one.reshape(rows, one.shape[1] // self._periods) for one in (point, anchor, *given)
        )
        total, slope = self.curves(point, anchor)
        with np.errstate(all="ignore"):
            offset = total - self.curves.entry_sums @ (slope * point.T[self.curves.column])
        # A formula that is undefined only leaves its own result unknown.
        undefined = ~np.isfinite(offset)
        if undefined.any():
            offset[undefined], slope[self.curves.entry_sums.T @ undefined > 0] = np.nan, 0.0
        tables = (
            np.hstack([value, offset.T, slack]),
            np.hstack([sd, np.zeros((rows, self._block - self._width))]),
            np.hstack([coefficient, slope.T + self._linear]),
        )
        lost = undefined[~self._defining].any(axis=0).reshape(-1, self._periods).any(axis=1)
        return [self._by_problem(one) for one in tables], lost

    def _linearised(self, point: Floats, anchor: Floats, side: Any, *given: Floats) -> Fit:
        (value, sd, coefficient), lost = self._inputs(point, anchor, *given)
        near = np.nan_to_num(value).reshape(-1, self._block)
        near[:, : self._width] = point.reshape(-1, self._width)
        closed = np.roll(near[:, self._links.closing], 1, axis=0)
        closed[:: self._periods] = 0.0
        near[:, self._block - closed.shape[1] :] = (
            closed - near[:, self._links.opening]
        )  # the slack
        likely = np.zeros(near.shape, np.int8)
        likely[:, : self._width] = side.reshape(-1, self._width)
        guesses = near.reshape(value.shape), self._wanted, likely.reshape(value.shape)
        fit = self._inner.solve(value, sd, coefficient, *guesses)
        fit.solution.imprecise[:] |= lost | fit.stalled

        def own(table: Floats) -> Floats:
            return table.reshape(len(point), -1, self._block)[..., : self._width].reshape(
                point.shape
            )

        return _rearranged(fit, own)

    def _without_curves(self, value: Floats, sd: Floats, coefficient: Floats) -> Floats:
        """The estimates from the linear balances alone."""
        if self._periods > 1:
            return np.full(value.shape, np.nan)
        free = np.full((len(value), self._block - self._width), np.nan)
        slopes = np.zeros((len(value), self._linear.size))
        tables = (np.hstack(one) for one in ((value, free), (sd, free), (coefficient, slopes)))
        return self._inner.kernel.solve(*tables).estimate[:, : self._width]

    def _hide_collapsed(self, fit: Fit, given: list[Floats], size: Floats) -> None:
        """With no meter to set their scale, flows of zero fit any assays. That is no estimate."""
        solution = fit.solution
        zero = np.isnan(given[0]) & (np.abs(solution.estimate) + solution.sd <= _COLLAPSED * size)
        if self._periods == 1 and (rows := np.flatnonzero(zero[:, self._curved].any(axis=1))).size:
            hidden = zero[rows] & np.isnan(self._without_curves(*(one[rows] for one in given[:3])))
            hidden |= self.columns.derived & hidden.any(axis=1, keepdims=True)
            for table in (solution.estimate, solution.sd):
                table[rows] = np.where(hidden, np.nan, table[rows])
            fit.side[rows] *= ~hidden


def _rearranged(fit: Fit, change: Callable[[Any], Any]) -> Fit:
    """With a change made to each table that has an entry for every column."""
    solution = Solution._make([*map(change, fit.solution[:4]), *fit.solution[4:]])
    return fit._replace(solution=solution, point=change(fit.point), side=change(fit.side))


def _blank(fit: Fit, rows: Flags) -> None:
    """Leave no result in these rows."""
    for table in (*fit.solution[:5], fit.point):
        table[rows] = np.nan
    fit.solution.dof[rows] = fit.side[rows] = 0
    fit.solution.imprecise[rows] = False
