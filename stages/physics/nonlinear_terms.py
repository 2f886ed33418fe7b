"""What a plant's nonlinear terms mean: their values and exact derivatives, for many rows at once.

A nonlinear term is a tree of steps, each an operation on earlier steps, whose last step enters a
balance with a coefficient. All the steps of one depth and operation are done in one call, and the
derivatives come from one pass back down (reverse-mode differentiation).
"""

from collections.abc import Callable, Iterator
from graphlib import TopologicalSorter
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from scipy import sparse

from meterwise.schemas.dataset import column
from meterwise.schemas.errors import InputError, Problem
from meterwise.schemas.models.plant import (
    OPERATIONS,
    OPERATORS,
    calibration,
    formulas_of,
    look_up,
    positions,
)
from meterwise.stages.physics.correlations import CORRELATIONS
from meterwise.stages.physics.functions import FUNCTIONS, signed_root

_Floats = NDArray[np.float64]
_Integers = NDArray[np.int64]

CONSTANT, VARIABLE, ADD, MULTIPLY, DIVIDE, POWER, TABLE = map(OPERATIONS.index, OPERATORS)
_SQRT = OPERATIONS.index("sqrt")
OF_STEAM = [OPERATIONS.index(name) for name, function in FUNCTIONS.items() if function.takes]
OF_CORRELATIONS = {OPERATIONS.index(name): own for name, own in CORRELATIONS.items()}
_ARGUMENTS = OPERATIONS.index("arguments")

_SMALLEST_SIZE = 1e-3
"""At a reading of zero, an sd in per cent is taken of this much, lest it be zero."""

# Like a function's `evaluate`, each gives the result and its derivative by each operand.
_ARITHMETIC: dict[int, Callable[..., tuple[Any, ...]]] = {
    ADD: lambda a, b: (a + b, 1.0, 1.0),
    MULTIPLY: lambda a, b: (a * b, b, a),
    DIVIDE: lambda a, b: (a / b, 1 / b, -a / b / b),
    POWER: lambda a, b: (a**b, b * a ** (b - 1), a**b * np.log(a)),
}


class Steps(NamedTuple):
    """The plant's nonlinear terms as arrays, with each uncertain number at its midpoint.

    Each step has an `operation`, the operands `first` and `second`, and a `number` if it is a
    constant. Each term has its last step `root`, its `balance` and its `coefficient`. `tables`
    holds each tank's strapping table, as a row of levels over a row of inventories.

    `blur` is empty unless the plant `has_properties`, where roots are those of flow meters. It then
    gives each step that is a variable the sd of its reading at zero. In a formula it is NaN. Such a
    plant `is_smooth` if its typed equations hold only sums, products, steam and those roots.
    """

    operation: _Integers
    first: _Integers
    second: _Integers
    number: _Floats
    root: _Integers
    balance: _Integers
    coefficient: _Floats
    tables: dict[int, _Floats]
    blur: _Floats = np.zeros(0)
    is_smooth: bool = False

    @property
    def has_properties(self) -> bool:
        """Whether any step calls the steam tables or a correlation."""
        return bool(np.isin(self.operation, [*OF_STEAM, *OF_CORRELATIONS]).any())

    @classmethod
    def of(cls, plant: xr.Dataset) -> "Steps":
        """Read the steps of a plant."""

        def middle(dim: str) -> _Floats:
            return np.asarray((column(plant, f"{dim}_lower") + column(plant, f"{dim}_upper")) / 2)

        def whole(name: str) -> _Integers:
            return column(plant, name).astype(np.int64)

        operation, first, second = (
            whole(f"step_{name}") for name in ("operation", "first", "second")
        )
        for code, operand, labels in ((VARIABLE, first, "variable"), (TABLE, second, "tank_node")):
            is_named = operation == code
            operand[is_named] = look_up(plant, column(plant, "step_name")[is_named], labels)
        if (code := operation.max(initial=0)) >= len(OPERATIONS):
            cause = f"the plant uses operation {code}, which this release does not know"
            fix = "Upgrade meterwise, or open the plant from its plant file."
            raise InputError(Problem(cause, fix, str(plant.attrs.get("source", ""))))
        knots = np.array([column(plant, "knot_level"), column(plant, "knot_inventory")])
        tanks = positions(plant, "knot_tank")
        tables = {int(tank): knots[:, tanks == tank] for tank in np.unique(tanks)}
        terms = whole("curve_step"), positions(plant, "curve_balance"), middle("curve")
        steps = cls(operation, first, second, middle("step"), *terms, tables)
        if not steps.has_properties:
            return steps
        return steps._replace(blur=_blur(plant, steps), is_smooth=_is_smooth(plant, steps))

    def arguments(self, step: int) -> list[int]:
        """The steps that give a step its operands, however many those are."""
        operands = [self.first[step], self.second[step]][: _arity(self.operation[step])]
        while operands and self.operation[operands[-1]] == _ARGUMENTS:
            operands[-1:] = self.first[operands[-1]], self.second[operands[-1]]
        return list(map(int, operands))

    def subtree(self, root: int) -> "Steps":
        """The steps below one step, as the only term of balance 0."""
        kept, waiting = [], [root]
        while waiting:
            kept.append(step := waiting.pop())
            waiting += [self.first[step], self.second[step]][: _arity(self.operation[step])]
        order, place = np.sort(kept), np.zeros(self.operation.size, np.int64)
        place[order] = np.arange(order.size)
        arity = np.array([_arity(operation) for operation in self.operation[order]])
        first, second = (
            np.where(arity > at, place[operand[order] * (arity > at)], operand[order])
            for at, operand in enumerate((self.first, self.second))
        )
        term = place[[root]], np.zeros(1, np.int64), np.ones(1)
        return Steps(self.operation[order], first, second, self.number[order], *term, self.tables)

    def with_products(
        self, balance: _Integers, left: _Integers, right: _Integers, coefficient: _Floats
    ) -> "Steps":
        """A copy with further terms, each `coefficient` times the product of two variables."""
        leaf = self.operation.size + 3 * np.arange(balance.size)
        return Steps(
            np.r_[self.operation, np.tile([VARIABLE, VARIABLE, MULTIPLY], balance.size)],
            np.r_[self.first, np.c_[left, right, leaf].ravel()],
            np.r_[self.second, np.c_[0 * leaf, 0 * leaf, leaf + 1].ravel()],
            np.r_[self.number, np.zeros(3 * balance.size)],
            np.r_[self.root, leaf + 2],
            np.r_[self.balance, balance],
            np.r_[self.coefficient, coefficient],
            self.tables,
            np.r_[self.blur, np.zeros(3 * balance.size)] if self.blur.size else self.blur,
            self.is_smooth,
        )


def _blur(plant: xr.Dataset, steps: Steps) -> _Floats:
    absolute, relative = (column(plant, f"sensor_sd_{part}") for part in ("absolute", "relative"))
    sd = np.where(absolute > 0, absolute, relative * _SMALLEST_SIZE) / np.abs(calibration(plant)[0])
    # With no sensor or an exact one, the blur only has to keep the slope finite.
    by_variable = np.full(plant.sizes["variable"], 1e-12)
    np.fmax.at(by_variable, positions(plant, "sensor_variable"), sd)
    is_leaf = steps.operation == VARIABLE
    blur = np.where(is_leaf, by_variable[steps.first * is_leaf], 0.0)
    blur[formulas_of(plant)[_balance_of_steps(steps)]] = np.nan
    return blur


def _is_smooth(plant: xr.Dataset, steps: Steps) -> bool:
    is_typed = ~(formulas_of(plant) | column(plant, "is_implied"))
    smooth = [CONSTANT, VARIABLE, ADD, MULTIPLY, _SQRT, *OF_STEAM]
    return bool(np.isin(steps.operation[is_typed[_balance_of_steps(steps)]], smooth).all())


def _balance_of_steps(steps: Steps) -> _Integers:
    # A term's steps are stored together and end in its root, so a step belongs to the next root.
    return steps.balance[np.searchsorted(steps.root, np.arange(steps.operation.size))]


class NonlinearTerms:
    """Evaluates a plant's nonlinear terms and their Jacobian.

    `balances` are those that hold such a term. The Jacobian has entries at `row` and `column`.
    """

    def __init__(self, steps: Steps) -> None:
        self.steps, count = steps, steps.operation.size
        operation, first, second = (part.tolist() for part in steps[:3])
        depth, term = [0] * count, np.zeros(count, np.int64)
        for step in range(count):
            operands = [first[step], second[step]][: _arity(operation[step])]
            depth[step] = 1 + max((depth[operand] for operand in operands), default=-1)
        term[steps.root] = np.arange(steps.root.size)
        for step in reversed(range(count)):
            term[[first[step], second[step]][: _arity(operation[step])]] = term[step]
        # Steps of equal rank share a depth and an operation, so one array call does them all.
        rank = np.array(depth, np.int64) * len(OPERATIONS) + steps.operation
        self._levels = [
            (level % len(OPERATIONS), np.flatnonzero(rank == level)) for level in np.unique(rank)
        ]

        self._arguments = {
            level[0]: np.transpose([steps.arguments(step) for step in level.tolist()])
            for operation, level in self._levels
            if operation in OF_CORRELATIONS
        }

        self.term_of_step = term
        self._leaves = np.flatnonzero(steps.operation == VARIABLE)
        places = np.c_[steps.balance[term[self._leaves]], steps.first[self._leaves]]
        entries, entry = np.unique(places, axis=0, return_inverse=True)
        self.row, self.column = entries.T.copy()
        self.balances, balance = np.unique(steps.balance, return_inverse=True)
        self._into_entries = _summing(entry.ravel(), np.ones(entry.size))
        self._into_balances = _summing(balance, steps.coefficient)
        self.entry_sums = _summing(
            np.unique(self.row, return_inverse=True)[1], np.ones(self.row.size)
        )
        """Adds up a figure for each entry into one for each of `balances`."""
        calls = np.isin(steps.operation, list(OF_CORRELATIONS))
        self.has_range = np.isin(self.balances, steps.balance[term[calls]])
        """Marks those of `balances` that hold a correlation."""

    def __call__(
        self, values: _Floats, anchor: _Floats | None = None, in_range: bool = False
    ) -> tuple[_Floats, _Floats]:
        """The sum of the terms in each of `balances`, and the Jacobian's entries.

        `values` is rows by variables. Both results have the rows last, and are NaN where a term is
        undefined. A strapping table is followed along the segment in which the `anchor` lies, if
        one is given. With `in_range`, a correlation is undefined outside its range.
        """
        steps = self.steps
        is_outside = np.zeros((steps.operation.size, len(values)), np.bool_) if in_range else None
        value, slopes = self.forward(values, anchor, is_outside)
        with np.errstate(all="ignore"):
            # A step's adjoint is the derivative of its balance by that step. In a tree each step
            # has one user, so the chain rule is a product with no sum.
            adjoint = np.zeros_like(value)
            adjoint[steps.root] = steps.coefficient[:, None]
            for level, operand, slope in reversed(slopes):
                adjoint[operand] = adjoint[level] * slope
        return self._into_balances @ value[steps.root], self._into_entries @ adjoint[self._leaves]

    def forward(
        self, values: _Floats, anchor: _Floats | None = None, is_outside: Any = None
    ) -> tuple[_Floats, list[Any]]:
        """The value of every step, with the rows last, and the slopes by their operands.

        Given the table `is_outside`, a correlation out of range is marked in it, and is NaN.
        """
        steps, slopes = self.steps, list[Any]()
        value = np.empty((steps.operation.size, len(values)))
        blur = np.repeat(steps.blur[:, None], len(values), axis=1)
        with np.errstate(all="ignore"):
            for operation, level in self._levels:
                first, second = steps.first[level], steps.second[level]
                operands: Any = (first, second)[: _arity(operation)]
                partials: list[Any] = []
                if operation == CONSTANT:
                    value[level] = steps.number[level, None]
                elif operation == VARIABLE:
                    value[level] = values.T[first]
                elif operation == _ARGUMENTS:  # the call that they belong to takes them itself
                    value[level] = 0.0
                    operands = ()
                elif operation in OF_CORRELATIONS:
                    operands, partials = self._correlated(level, value, blur, is_outside)
                elif operation == TABLE:
                    held = (values if anchor is None else anchor).T[steps.first[first]]
                    value[level], *partials = np.stack(
                        list(self._tabled(second, value[first], held)), 1
                    )
                else:
                    evaluate = (
                        _ARITHMETIC.get(operation) or FUNCTIONS[OPERATIONS[operation]].evaluate
                    )
                    value[level], *partials = evaluate(*(value[operand] for operand in operands))
                if operation == _SQRT and blur.size:
                    is_flow = ~np.isnan(steps.blur[level, None])
                    signed = signed_root(value[first], np.fmax(blur[first], 1e-150))
                    value[level], *partials = np.where(is_flow, signed, [value[level], *partials])
                for operand, slope in zip(operands, partials, strict=True):
                    slopes.append((level, operand, slope))
                    if blur.size:
                        blur[level] += np.nan_to_num(np.abs(slope) * blur[operand])
        return value, slopes

    def _correlated(
        self, level: _Integers, value: _Floats, blur: _Floats, is_outside: Any
    ) -> tuple[_Integers, list[_Floats]]:
        """Fill in the `value` of some calls, and return the operands that vary, with the slopes."""
        correlation = OF_CORRELATIONS[self.steps.operation[level[0]]]
        operands = self._arguments[level[0]]
        varying = np.flatnonzero((self.steps.operation[operands] != CONSTANT).any(axis=1))
        if not value.size:
            return operands[:0], []
        arguments = list(value[operands])
        result = correlation.value(*arguments)
        slopes = [correlation.slope(arguments, result, place) for place in varying.tolist()]
        if is_outside is not None:
            is_outside[level] = correlation.is_outside(arguments, result, blur[operands[0]])
            result[is_outside[level]] = np.nan
        value[level] = result
        return operands[varying], slopes

    def products(self) -> tuple[_Integers, _Floats, _Integers, _Integers]:
        """Each term's balance and coefficient, and its two variables: -1 if it is no product."""
        steps, root = self.steps, self.steps.root
        is_product = steps.operation[root] == MULTIPLY
        operands = np.array([steps.first[root], steps.second[root]]) * is_product
        is_product &= (steps.operation[operands] == VARIABLE).all(axis=0)
        left, right = np.where(is_product, steps.first[operands], -1)
        return steps.balance, steps.coefficient, left, right

    def variables_by_term(self) -> tuple[_Integers, _Integers]:
        """The term and the variable of each use of a variable, in the order in which they stand."""
        return self.term_of_step[self._leaves], self.steps.first[self._leaves]

    def _tabled(self, tanks: _Integers, levels: _Floats, anchors: _Floats) -> Iterator[_Floats]:
        for tank, level, anchor in zip(tanks.tolist(), levels, anchors, strict=True):
            yield np.array(along_table(self.steps.tables[tank], level, anchor))


class Formula(NamedTuple):
    """The positions of a derived quantity, of its balance and of the quantities that it uses."""

    quantity: int
    balance: int
    uses: list[int]


def balance_members(plant: xr.Dataset) -> tuple[_Integers, _Integers]:
    """The pairs of a balance and a variable that it holds, linearly or not, as two arrays."""
    terms = NonlinearTerms(Steps.of(plant))
    linear = np.c_[positions(plant, "term_balance"), positions(plant, "term_variable")]
    pairs = np.r_[linear, np.c_[terms.row, terms.column]]
    pairs = pairs[np.sort(np.unique(pairs, axis=0, return_index=True)[1])]
    return pairs[:, 0], pairs[:, 1]


def formulas_in_order(plant: xr.Dataset) -> list[Formula]:
    """The formulas of the derived quantities, each after those whose results it uses."""
    is_derived = column(plant, "is_derived")
    if not is_derived.any():
        return []
    balances = np.flatnonzero(formulas_of(plant))
    quantities = look_up(plant, column(plant, "balance")[balances], "variable")
    holder, member = balance_members(plant)
    formulas = {}
    for quantity, balance in zip(quantities.tolist(), balances.tolist(), strict=True):
        used = member[(holder == balance) & is_derived[member] & (member != quantity)]
        formulas[quantity] = Formula(quantity, balance, used.tolist())
    order = TopologicalSorter({quantity: formula.uses for quantity, formula in formulas.items()})
    return [formulas[quantity] for quantity in order.static_order()]


def along_table(knots: _Floats, level: _Floats, anchor: _Floats) -> tuple[_Floats, _Floats]:
    """The value and slope of the line through the two knots around `anchor`, or the nearest two."""
    segment = np.searchsorted(knots[0, 1:-1], anchor, "right")
    slope = (np.diff(knots[1]) / np.diff(knots[0]))[segment]
    return knots[1, segment] + slope * (level - knots[0, segment]), slope


def _arity(operation: int) -> int:
    """How many earlier steps an operation takes."""
    if operation in _ARITHMETIC or operation in OF_CORRELATIONS or operation == _ARGUMENTS:
        return 2
    if operation in (CONSTANT, VARIABLE):
        return 0
    return 1 if operation == TABLE else FUNCTIONS[OPERATIONS[operation]].arity


def _summing(target: _Integers, weight: _Floats) -> sparse.csr_array:
    """The matrix that adds each element of a vector, times its weight, into its `target`."""
    shape = (target.max(initial=-1) + 1, target.size)
    return sparse.csr_array((weight, (target, np.arange(target.size))), shape)


def with_carriage(plant: xr.Dataset, steps: Steps, leaks: _Integers, columns: _Integers) -> Steps:
    """Add the terms by which the `columns`, which leave the balances `leaks`, carry components."""
    node, balance, carried = (
        positions(plant, f"carriage_{name}") for name in ("node", "balance", "variable")
    )
    term, leak = np.nonzero(node[:, None] == leaks)
    return steps.with_products(balance[term], columns[leak], carried[term], -np.ones(term.size))
