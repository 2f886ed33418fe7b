"""Sparse Gaussian elimination that keeps its equations, so that they can be read or searched.

Clearing column c from equation e with the pivot equation p gives e - (e_c / p_c) p. The column in
the fewest equations goes first, and the shortest equation is its pivot, which keeps fill-in low.
"""

import heapq
from collections import defaultdict
from collections.abc import Iterable, Mapping

from meterwise.stages.solvers.linear.scaling import RANK_TOLERANCE

CONSTANT = -1
"""The column that holds an equation's constant term."""

Equation = dict[int, tuple[float, float]]
"""For each column, its coefficient and the largest term that went into it. Treated as frozen."""

_PIVOT_THRESHOLD = 0.25
"""A pivot is at least this share of the largest coefficient in its column, so no multiple passes
4. A lower share leaves more choice of short equations, and lets rounding errors grow.
"""


def without(equation: Equation, column: int, pivot: Equation) -> Equation:
    """Subtract the multiple of `pivot` that clears a column. Sums that cancel are dropped."""
    result = dict(equation)
    multiple = result.pop(column)[0] / pivot[column][0]
    for other, (coefficient, _) in pivot.items():
        if other != column:
            term = multiple * coefficient
            value, size = result.get(other, (0.0, 0.0))
            value, size = value - term, max(size, abs(term))
            if abs(value) > RANK_TOLERANCE * size:
                result[other] = (value, size)
            else:
                result.pop(other, None)
    return result


class SparseElimination:
    """A changing set of numbered equations, which should be equilibrated, indexed by column.

    `work` counts the coefficients handled, as a measure of effort that is the same everywhere.
    """

    def __init__(self, rows: Mapping[int, Equation]) -> None:
        self.rows: dict[int, Equation] = {}
        self.holding: dict[int, set[int]] = defaultdict(set)
        self.work = 0
        self.replace(rows)

    def replace(self, changes: Mapping[int, Equation]) -> dict[int, Equation]:
        """Put in new equations, where an empty one removes. Returns the changes that undo this."""
        undo = {}
        for row, new in changes.items():
            old = undo[row] = self.rows.pop(row, {})
            for column in old.keys() - new.keys():
                self.holding[column].discard(row)
            for column in new.keys() - old.keys():
                self.holding[column].add(row)
            if new:
                self.rows[row] = new
            self.work += 1 + len(old) + len(new)
        return undo

    def pivot(self, row: int, column: int) -> dict[int, Equation]:
        """Spend an equation on clearing a column from the rest. Returns changes that undo it."""
        spent = self.rows[row]
        others = self.holding[column] - {row}
        return self.replace(
            {row: {}, **{other: without(self.rows[other], column, spent) for other in others}}
        )

    def eliminate(self, columns: Iterable[int]) -> list[tuple[int, int, Equation]]:
        """Clear the columns, sparsest first. Returns each pivot's row, column and equation."""
        waiting = set(columns)
        queue = sorted((len(self.holding[column]), column) for column in waiting)
        pivots = []
        while queue:
            count, column = heapq.heappop(queue)
            # A heap cannot update a count, so a column is pushed again and its stale entries are
            # skipped.
            if column not in waiting or count != len(self.holding[column]) or not count:
                continue
            size = {row: abs(self.rows[row][column][0]) for row in self.holding[column]}
            least = _PIVOT_THRESHOLD * max(size.values())
            row = min(
                (len(self.rows[candidate]), candidate)
                for candidate in size
                if size[candidate] >= least
            )[1]
            spent = self.pivot(row, column)[row]
            pivots.append((row, column, spent))
            waiting.remove(column)
            for other in waiting.intersection(spent):
                heapq.heappush(queue, (len(self.holding[other]), other))
        return pivots
