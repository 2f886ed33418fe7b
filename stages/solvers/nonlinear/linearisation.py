"""Nonlinear balances as the linear ones that the kernel solves at a point.

About a point p, a balance with nonlinear terms g(x) is linear with the further coefficients g'(p)
and the constant g(p) - g'(p) p. That constant, the offset, enters as an exact value in a column of
its own. A problem may be several periods, each a copy of the balances, whose stocks are tied by a
slack that is exactly zero.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from meterwise.stages.compiled import Flags, Floats, Integers
from meterwise.stages.physics.nonlinear_terms import NonlinearTerms
from meterwise.stages.physics.operating_point import ExplicitVariables
from meterwise.stages.solvers.limits import LimitedLeastSquares, LimitedSolution
from meterwise.stages.solvers.linear.bilinear import BilinearTerms, Guess
from meterwise.stages.solvers.linear.least_squares import Solution
from meterwise.stages.solvers.linear.system import System, scales

_STEADY = 1e-3
"""The Jacobian may change by this share over the last step. The sd come from it, so they are
then right to about as much.
"""

_STILL = 1e-10
"""With steam, a value under this share of its typical one is zero. What rounding leaves of a flow
at a standstill would give slopes that are too small for the kernel to judge.
"""

_NONE = np.zeros(0, np.int64)


class Columns(NamedTuple):
    """What is known of each column before any reading.

    It has limits and a `typical` value, which is `stated` if the plant gives it, and it is
    `derived` if a formula defines it. Columns of one `kin` hold like quantities, and those in
    `flows` are likely to be positive. The one that is the `period` is a row's length. A column
    that gives the flow of a `stream` in another form is usually `flow_ratio` times that.
    """

    low: Floats
    high: Floats
    typical: Floats
    stated: Flags
    derived: Flags
    kin: Integers
    flows: Flags
    period: Flags
    stream: Integers
    flow_ratio: Floats

    @property
    def has_stocks(self) -> bool:
        """Whether the plant has tanks."""
        return bool(self.period.any())


class Links(NamedTuple):
    """How periods are joined: each one's `opening` columns equal the last one's `closing`."""

    periods: int = 1
    closing: Integers = _NONE
    opening: Integers = _NONE


class Linearisation:
    """A nonlinear system, prepared so that it can be linearised and solved at any point.

    `nonlinear` lists the columns that enter a nonlinear term. Those of them that are not derived
    are `sought`: they need a start.
    """

    def __init__(
        self, system: System, terms: NonlinearTerms, columns: Columns, links: Links
    ) -> None:
        self.system, self.terms, self.columns = system, terms, columns
        self._width, self.periods, self._links = system.width, links.periods, links
        # A row's length is exact. As a column it would still tie all the tanks to each other.
        self._is_length = columns.period[terms.column]
        term_row, term_column = terms.row[~self._is_length], terms.column[~self._is_length]
        # A derivative shares the entry of a linear term in the same place, or else gets a new one.
        keys = system.row * system.width + system.column
        order, term_keys = np.argsort(keys), term_row * system.width + term_column
        new = ~np.isin(term_keys, keys)
        place = np.zeros(term_keys.size, np.int64)
        place[~new] = order[np.searchsorted(keys[order], term_keys[~new])]
        place[new] = keys.size + np.arange(np.count_nonzero(new))
        system = system.extended(term_row[new], term_column[new], 0.0)
        self._linear = system.entry[place]
        # These values only guide the scaling, since each snapshot supplies its own.
        usual = np.where(columns.typical != 0, columns.typical, 1.0)
        entry = np.abs(self._linear + terms(usual[None])[1][~self._is_length, 0])
        system.entry[place] = np.where(np.isfinite(entry) & (entry > 0), entry, 1.0)
        system = system._replace(varying=np.r_[system.varying, place])

        self._offsets = system.width + np.arange(terms.balances.size)
        system = system.extended(terms.balances, self._offsets, 1.0)
        # Each tie reads: slack + opening stock - closing stock of the period before = 0.
        ties = system.constant.size + np.arange(links.opening.size)
        system = system.extended(ties, system.width + np.arange(ties.size), 1.0)
        system = system.extended(ties, links.opening, 1.0)
        self._block, later = system.width, np.arange(1, links.periods)[:, None]
        rows = ties + system.constant.size * later
        before = links.closing + self._block * (later - 1)
        system = system.repeated(links.periods).extended(rows.ravel(), before.ravel(), -1.0)
        extra = np.full(self._block - self._width, np.inf)
        low, high = np.r_[columns.low, -extra], np.r_[columns.high, extra]
        self.limited = LimitedLeastSquares(
            system, np.tile(low, links.periods), np.tile(high, links.periods), links.periods
        )

        self.nonlinear = np.unique(terms.column)
        self._wanted = (self._block * np.arange(links.periods)[:, None] + self.nonlinear).ravel()
        derived = self.system.row[columns.derived[self.system.column]]
        # These balances only define a derived quantity, and constrain nothing else.
        self._defining = np.isin(terms.balances, derived)
        self.sought = self.nonlinear[~columns.derived[self.nonlinear]]
        self.explicit, self._has_no_pole = None, terms.steps.is_smooth
        if terms.steps.has_properties:
            matrix = self.system.matrix(np.ones(self.system.varying.size))
            self.explicit = ExplicitVariables(matrix, self.system.constant, terms)
            self._linear_part = matrix.tocsr()[terms.balances]
        products = self._as_products()
        self.is_bilinear = products is not None
        self._products = products if links.periods == 1 and not columns.has_stocks else None

    def sizes(self, point: Floats) -> Floats:
        """A size for each value that fits those beside it in the balances, whatever its unit."""
        padded = np.zeros((len(point), self.periods, self._block))
        padded[..., : self._width] = point.reshape(len(point), self.periods, self._width)
        size = scales(self.limited.kernel, padded.reshape(len(point), self.periods * self._block))
        return size.reshape(padded.shape)[..., : self._width].reshape(point.shape)

    def slack(self, rows: int, linked: Flags | None) -> Floats:
        """The slack of each period's stocks: zero, or unknown where a period follows no other."""
        slack = np.zeros((rows, self._links.opening.size))
        return slack if linked is None else np.where(linked[:, None], slack, np.nan)

    def is_steady(self, point: Floats, new: Floats, anchor: Floats, unit: Floats) -> Flags:
        """Whether the Jacobian is nearly the same at both points, as it is not beside a pole."""
        if self.is_bilinear or self._has_no_pole:
            return np.ones(len(point), np.bool_)
        terms, held = self.terms, anchor.reshape(-1, self._width)
        before, after = (terms(values.reshape(held.shape), held)[1] for values in (point, new))
        unit = unit.reshape(held.shape).T[terms.column]
        with np.errstate(invalid="ignore"):
            change = terms.entry_sums @ (np.abs(after - before) * unit)
            steady = change <= _STEADY * (terms.entry_sums @ (np.abs(before) * unit) + 1e-300)
        return np.asarray(steady[~self._defining].all(axis=0).reshape(len(point), -1).all(axis=1))

    def responses(
        self, value: Floats, sd: Floats, coefficient: Floats, point: Floats
    ) -> Iterator[Floats]:
        """As in LeastSquares, for one period linearised at its `point`."""
        inputs = self.kernel_inputs(value[None], sd[None], coefficient[None], point[None])
        return self.limited.kernel.responses(*(table[0] for table in inputs))

    def kernel_inputs(
        self, value: Floats, sd: Floats, coefficient: Floats, point: Floats
    ) -> list[Floats]:
        """The kernel's value, sd and coefficient, for single periods linearised at `point`."""
        return self._inputs(point, point, value, sd, coefficient, np.zeros((len(value), 0)))[0]

    def _as_products(self) -> BilinearTerms | None:
        """The nonlinear terms, if all but those of formulas are products of two variables."""
        terms = self.terms
        balance, factor, left, right = terms.products()
        binding = ~np.isin(balance, terms.balances[self._defining])
        if (left[binding] < 0).any() or not binding.any():
            return None
        keys, first = terms.row * self._width + terms.column, self.system.varying.size
        entries = (
            first + np.searchsorted(keys, balance * self._width + variable)[binding]
            for variable in (left, right)
        )
        offset = self._offsets[np.searchsorted(terms.balances, balance[binding])]
        return BilinearTerms(
            factor[binding], left[binding], right[binding], next(entries), next(entries), offset
        )

    def approach(
        self, point: Floats, allowed: Floats, value: Floats, sd: Floats, coefficient: Floats
    ) -> Any:
        """Move `point` near the solution where that is quick, and return the limits held."""
        if self._products is None:
            return np.zeros(point.shape, np.int8)
        columns, count = self.columns, len(value)
        needed = np.isin(np.arange(self._width), [self._products.left, self._products.right])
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
        self.limited.kernel.approach(
            np.hstack([value, np.broadcast_to(np.where(self._defining, np.nan, 0.0), more)]),
            np.hstack([sd, np.zeros(more)]),
            np.hstack([coefficient, np.broadcast_to(self._linear, (count, self._linear.size))]),
            self._products,
            guess,
        )
        return guess.side.astype(np.int8)

    def by_problem(self, table: Floats) -> Floats:
        """Turn a table with a row for each period into one with a row for each problem."""
        return table.reshape(len(table) // self.periods, table.shape[1] * self.periods)

    def _inputs(self, point: Floats, anchor: Floats, *given: Floats) -> tuple[list[Floats], Flags]:
        """The kernel's value, sd and coefficient at a point, and the problems undefined there."""
        rows = len(point) * self.periods
        point, anchor, value, sd, coefficient, slack = (
            table.reshape(rows, table.shape[1] // self.periods) for table in (point, anchor, *given)
        )
        if self.explicit:
            point = np.where(np.abs(point) < _STILL * np.abs(self.columns.typical), 0.0, point)
        point = np.where(self.columns.period, value, point) if self.columns.has_stocks else point
        total, slope = self.terms(point, anchor, in_range=True)
        slope[self._is_length] = 0.0
        with np.errstate(all="ignore"):
            offset = total - self.terms.entry_sums @ (slope * point.T[self.terms.column])
        # A formula that is undefined, or a correlation out of range, leaves only its result open.
        undefined = ~np.isfinite(offset)
        if undefined.any():
            offset[undefined], slope[self.terms.entry_sums.T @ undefined > 0] = np.nan, 0.0
        tables = (
            np.hstack([value, offset.T, slack]),
            np.hstack([sd, np.zeros((rows, self._block - self._width))]),
            np.hstack([coefficient, slope[~self._is_length].T + self._linear]),
        )
        # With no length, as in the first row, a tank's balance says nothing.
        has_length = ~np.isnan(value[:, self.columns.period]).any(axis=1)
        undefined &= has_length | (self.terms.entry_sums @ self._is_length == 0)[:, None]
        is_needed = ~(self._defining | self.terms.has_range)
        lost = undefined[is_needed].any(axis=0).reshape(-1, self.periods).any(axis=1)
        return [self.by_problem(table) for table in tables], lost

    def at(self, point: Floats, anchor: Floats, side: Any, *given: Floats) -> LimitedSolution:
        """Solve the balances as linearised at `point`.

        `anchor` picks the segment of each strapping table, and `side` is a guess at the limits
        held. `given` is the value, sd, coefficient and slack.
        """
        (value, sd, coefficient), lost = self._inputs(point, anchor, *given)
        near = np.nan_to_num(value).reshape(-1, self._block)
        near[:, : self._width] = point.reshape(-1, self._width)
        if self.terms.has_range.any():
            # An equation that is left out must not drag along the values that it leaves open.
            is_out = np.isnan(value.reshape(near.shape)[:, self._offsets])
            meeting = (
                -near[:, : self._width] @ self._linear_part.T
                - self.system.constant[self.terms.balances]
            )
            near[:, self._offsets] = np.where(is_out, meeting, near[:, self._offsets])
        closed = np.roll(near[:, self._links.closing], 1, axis=0)
        closed[:: self.periods] = 0.0
        slack = closed - near[:, self._links.opening]
        near[:, self._block - closed.shape[1] :] = slack
        likely = np.zeros(near.shape, np.int8)
        likely[:, : self._width] = side.reshape(-1, self._width)
        guesses = near.reshape(value.shape), self._wanted, likely.reshape(value.shape)
        fit = self.limited.solve(value, sd, coefficient, *guesses)
        fit.solution.imprecise[:] |= lost | fit.stalled

        def without_extras(table: Floats) -> Floats:
            return table.reshape(len(point), -1, self._block)[..., : self._width].reshape(
                point.shape
            )

        return rearranged(fit, without_extras)

    def linear_estimates(self, value: Floats, sd: Floats, coefficient: Floats) -> Floats:
        """The estimates from the linear balances alone."""
        if self.periods > 1:
            return np.full(value.shape, np.nan)
        return self.linear_solution(value, sd, coefficient)[0]

    def linear_solution(self, value: Floats, sd: Floats, coefficient: Floats) -> list[Floats]:
        """Those estimates and their sd, for single periods."""
        free = np.full((len(value), self._block - self._width), np.nan)
        slopes = np.zeros((len(value), self._linear.size))
        tables = (np.hstack(pair) for pair in ((value, free), (sd, free), (coefficient, slopes)))
        return [table[:, : self._width] for table in self.limited.kernel.solve(*tables)[:2]]


def rearranged(fit: LimitedSolution, change: Callable[[Any], Any]) -> LimitedSolution:
    """A copy of a fit, with `change` applied to each table that has an entry for every column."""
    solution = Solution._make([*map(change, fit.solution[:4]), *fit.solution[4:]])
    return fit._replace(solution=solution, point=change(fit.point), side=change(fit.side))
