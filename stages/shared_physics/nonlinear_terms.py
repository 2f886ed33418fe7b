"""What a plant's nonlinear terms mean: their values and exact derivatives, for many rows at once.

A curve is a tree of steps, each an operation on earlier steps, whose last step enters a balance
with a coefficient. All the steps of one depth and operation are done in one call, and the
derivatives come from one pass back down (reverse-mode differentiation).
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from scipy import sparse

from meterwise.schemas.dataset import column
from meterwise.schemas.models.plant import OPERATIONS

_Floats = NDArray[np.float64]
_Integers = NDArray[np.int64]

CONSTANT, VARIABLE, ADD, MULTIPLY, DIVIDE, POWER, LOGMEAN, EXP, LOG, SQRT, TABLE = range(
    len(OPERATIONS)
)


class Steps(NamedTuple):
    """The plant's variables of these names, with each uncertain number at its midpoint."""

    operation: _Integers
    first: _Integers
    second: _Integers
    number: _Floats
    root: _Integers
    balance: _Integers
    coefficient: _Floats
    tables: dict[int, _Floats]

    @classmethod
    def of(cls, plant: xr.Dataset) -> "Steps":
        def middle(dim: str) -> _Floats:
            return np.asarray((column(plant, f"{dim}_lower") + column(plant, f"{dim}_upper")) / 2)

        def whole(name: str) -> _Integers:
            return column(plant, name).astype(np.int64)

        knots = np.array([column(plant, "knot_level"), column(plant, "knot_inventory")])
        tables = {int(x): knots[:, whole("knot_tank") == x] for x in np.unique(whole("knot_tank"))}
        steps = (whole(f"step_{name}") for name in ("operation", "first", "second"))
        curves = whole("curve_step"), whole("curve_balance"), middle("curve")
        return cls(next(steps), next(steps), next(steps), middle("step"), *curves, tables)

    def with_products(
        self, balance: _Integers, one: _Integers, other: _Integers, coefficient: _Floats
    ) -> "Steps":
        """With further curves, each the product of two variables."""
        leaf = self.operation.size + 3 * np.arange(balance.size)
        return Steps(
            np.r_[self.operation, np.tile([VARIABLE, VARIABLE, MULTIPLY], balance.size)],
            np.r_[self.first, np.c_[one, other, leaf].ravel()],
            np.r_[self.second, np.c_[0 * leaf, 0 * leaf, leaf + 1].ravel()],
            np.r_[self.number, np.zeros(3 * balance.size)],
            np.r_[self.root, leaf + 2],
            np.r_[self.balance, balance],
            np.r_[self.coefficient, coefficient],
            self.tables,
        )


class NonlinearTerms:
    """`balances` are those that hold a curve. The Jacobian has entries at `row` and `column`."""

    def __init__(self, steps: Steps) -> None:
        self._steps, count = steps, steps.operation.size
        operation, first, second = (one.tolist() for one in steps[:3])
        depth, curve = [0] * count, np.zeros(count, np.int64)
        for at in range(count):
            operands = [first[at], second[at]][: _operands(operation[at])]
            depth[at] = 1 + max((depth[one] for one in operands), default=-1)
        curve[steps.root] = np.arange(steps.root.size)
        for at in reversed(range(count)):
            curve[[first[at], second[at]][: _operands(operation[at])]] = curve[at]
        rank = np.array(depth, np.int64) * len(OPERATIONS) + steps.operation
        self._levels = [(x % len(OPERATIONS), np.flatnonzero(rank == x)) for x in np.unique(rank)]

        self._leaves = np.flatnonzero(steps.operation == VARIABLE)
        places = np.c_[steps.balance[curve[self._leaves]], steps.first[self._leaves]]
        entries, entry = np.unique(places, axis=0, return_inverse=True)
        self.row, self.column = entries.T.copy()
        self.balances, balance = np.unique(steps.balance, return_inverse=True)
        self._into_entries = _summing(entry.ravel(), np.ones(entry.size))
        self._into_balances = _summing(balance, steps.coefficient)
        self.entry_sums = _summing(
            np.unique(self.row, return_inverse=True)[1], np.ones(self.row.size)
        )
        """Adds up a figure for each entry into one for each of `balances`."""

    def __call__(self, values: _Floats, anchor: _Floats | None = None) -> tuple[_Floats, _Floats]:
        """From rows by variables to the curves' sum in each of `balances`, and the Jacobian.

        Both are by rows last, and NaN where a curve is undefined. A strapping table is followed
        along the segment in which the `anchor` lies, if one is given.
        """
        steps = self._steps
        value = np.empty((steps.operation.size, len(values)))
        slopes = []
        with np.errstate(all="ignore"):
            for operation, own in self._levels:
                first, second = steps.first[own], steps.second[own]
                if operation == CONSTANT:
                    value[own] = steps.number[own, None]
                elif operation == VARIABLE:
                    value[own] = values.T[first]
                elif operation == TABLE:
                    held = (values if anchor is None else anchor).T[steps.first[first]]
                    value[own], slope = np.stack(list(self._tabled(second, value[first], held)), 1)
                    slopes.append((own, first, slope))
                else:
                    other = value[second] if _operands(operation) == 2 else 0.0
                    value[own], *partial = _applied(operation, value[first], other)
                    slopes += [(own, *x) for x in zip((first, second), partial, strict=False)]
            pull = np.empty_like(value)
            pull[steps.root] = steps.coefficient[:, None]
            for own, operand, slope in reversed(slopes):
                pull[operand] = pull[own] * slope
        return self._into_balances @ value[steps.root], self._into_entries @ pull[self._leaves]

    def products(self) -> tuple[_Integers, _Floats, _Integers, _Integers]:
        """Each curve's balance and coefficient, and its two variables: -1 if it is no product."""
        steps, root = self._steps, self._steps.root
        is_product = steps.operation[root] == MULTIPLY
        operands = np.array([steps.first[root], steps.second[root]]) * is_product
        is_product &= (steps.operation[operands] == VARIABLE).all(axis=0)
        one, other = np.where(is_product, steps.first[operands], -1)
        return steps.balance, steps.coefficient, one, other

    def _tabled(self, tanks: _Integers, levels: _Floats, anchors: _Floats) -> Iterator[_Floats]:
        for tank, level, anchor in zip(tanks.tolist(), levels, anchors, strict=True):
            yield np.array(along_table(self._steps.tables[tank], level, anchor))


def balance_members(plant: xr.Dataset) -> tuple[_Integers, _Integers]:
    """Each balance and variable such that the one holds the other, linearly or not."""
    curves = NonlinearTerms(Steps.of(plant))
    linear = np.c_[column(plant, "term_balance"), column(plant, "term_variable")]
    pairs = np.r_[linear, np.c_[curves.row, curves.column]]
    pairs = pairs[np.sort(np.unique(pairs, axis=0, return_index=True)[1])]
    return pairs[:, 0], pairs[:, 1]


def along_table(knots: _Floats, level: _Floats, anchor: _Floats) -> tuple[_Floats, _Floats]:
    """The value and slope of the line through the two knots around `anchor`, or the nearest two."""
    at = np.searchsorted(knots[0, 1:-1], anchor, "right")
    slope = (np.diff(knots[1]) / np.diff(knots[0]))[at]
    return knots[1, at] + slope * (level - knots[0, at]), slope


def log_mean(a: Any, b: Any) -> tuple[Any, Any, Any]:
    """(a - b) / log(a / b) and its derivatives, by a series where a is near b."""
    t, middle = (a - b) / (a + b), (a + b) / 2
    near, square = np.abs(t) < 0.01, t * t
    tail = 1 / 3 + square * (4 / 45 + square * 44 / 945)
    ratio = np.where(near, 1 - square * tail, t / np.arctanh(t))
    slope = np.where(
        near,
        -t * (2 / 3 + square * (16 / 45 + square * 88 / 315)),
        ratio / t * (1 - ratio / (1 - square)),
    )
    return middle * ratio, (ratio + slope * (1 - t)) / 2, (ratio - slope * (1 + t)) / 2


def _operands(operation: int) -> int:
    return 0 if operation <= VARIABLE else 2 if operation <= LOGMEAN else 1


def _summing(target: _Integers, weight: _Floats) -> sparse.csr_array:
    shape = (target.max(initial=-1) + 1, target.size)
    return sparse.csr_array((weight, (target, np.arange(target.size))), shape)


def _applied(operation: int, a: _Floats, b: Any) -> tuple[Any, ...]:
    """The result, and its derivative by each operand."""
    if operation == ADD:
        return a + b, 1.0, 1.0
    if operation == MULTIPLY:
        return a * b, b, a
    if operation == DIVIDE:
        return a / b, 1 / b, -a / b / b
    if operation == POWER:
        return a**b, b * a ** (b - 1), a**b * np.log(a)
    if operation == LOGMEAN:
        return log_mean(a, b)
    if operation == EXP:
        return (result := np.exp(a)), result
    return (np.log(a), 1 / a) if operation == LOG else (np.sqrt(a), 0.5 / np.sqrt(a))
