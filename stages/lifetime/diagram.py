"""A decision diagram of the failures that leave some variables observable, without listing them.

Variables are decided one at a time, blind or not, in an order that keeps few balances open. All
that matters of the past is what its blind columns span in the open balances, so equal spans merge.
In a network these are partitions of the open nodes. Two spans are kept: that of all blind columns,
and that of the blind ones that are not required. A required variable is hidden as soon as a new
blind column lies in the first, unless it is not required and lies in the second too.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from meterwise.stages.core.compiled import Flags, Floats, Integers, kernel, subroutine
from meterwise.stages.observability.matroid import PRIME, inverse

MAX_OPEN, MAX_LEVELS = 12, 3000
MAX_NODES, MAX_NODES_IN_A_LEVEL = 400_000, 20_000

LOST, HELD = 0, 1
_ROOT = 2
_STARTS_TRIED = 8


class VariableOrder(NamedTuple):
    """The order of the variables, and for each level what happens to the open balances.

    They are kept in the order in which they close. `place` says where those of the level before go,
    `column` is the variable's entries in them, and the first `closing` of them then close.
    """

    variable: Integers
    width: Integers
    closing: Integers
    place: Integers
    column: Integers


def sweep_of(matrix: sparse.csc_array) -> VariableOrder | None:
    """None if no order was found that keeps few enough balances open."""
    height, levels = matrix.shape
    if levels > MAX_LEVELS:
        return None
    rows = [one.tolist() for one in np.split(matrix.indices, matrix.indptr[1:-1])]
    best: tuple[float, Integers, Integers, Integers] | None = None
    for position in _row_orders(matrix):
        ends = [sorted((position[row] for row in own), reverse=True) for own in rows]
        order = np.array(sorted(range(levels), key=ends.__getitem__))
        levels_of = np.repeat(np.argsort(order), np.diff(matrix.indptr))
        first, last = np.full(height, levels), np.full(height, -1)
        np.minimum.at(first, matrix.indices, levels_of)
        np.maximum.at(last, matrix.indices, levels_of)
        used = last >= 0
        change = np.bincount(first[used], None, levels + 1) - np.bincount(
            last[used] + 1, None, levels + 1
        )
        width = np.cumsum(change)
        if width.max() <= MAX_OPEN and (best is None or (3.0**width).sum() < best[0]):
            best = (3.0**width).sum(), order, first, last
    if best is None:
        return None

    _, order, first, last = best
    sweep = VariableOrder(
        order, *np.zeros((2, levels), np.int64), *np.zeros((2, levels, MAX_OPEN), np.int64)
    )
    kept: list[int] = []
    for level, variable in enumerate(order.tolist()):
        open_ = sorted({*kept, *rows[variable]}, key=lambda row: (last[row], row))
        sweep.width[level], sweep.closing[level] = (
            len(open_),
            sum(last[row] == level for row in open_),
        )
        sweep.place[level, : len(kept)] = [open_.index(row) for row in kept]
        entries = matrix.data[matrix.indptr[variable] : matrix.indptr[variable + 1]]
        sweep.column[level, [open_.index(row) for row in rows[variable]]] = entries
        kept = open_[sweep.closing[level] :]
    return sweep


def _row_orders(matrix: sparse.csc_array) -> Iterator[list[int]]:
    """Each balance's position: by bandwidth, and then greedily from a few starts."""
    ones = sparse.csr_array(matrix.astype(np.bool_).astype(np.int64))
    linked = sparse.csr_array(ones @ ones.T)
    height = linked.shape[0]
    if not height:
        yield []
        return
    banded = reverse_cuthill_mckee(linked, symmetric_mode=True)
    yield np.argsort(banded).tolist()
    neighbours = [set(one.tolist()) for one in np.split(linked.indices, linked.indptr[1:-1])]
    for start in banded[:: -max(1, height // _STARTS_TRIED)].tolist():
        waiting = [set(one) for one in neighbours]
        left, position, open_, row = set(range(height)), [0] * height, set[int](), start
        while len(open_) <= MAX_OPEN:
            position[row] = height - len(left)
            left.remove(row)
            if not left:
                yield position
                break
            for other in neighbours[row]:
                waiting[other].discard(row)
            open_ = {one for one in (*open_, row) if waiting[one]}
            near = set().union(*(waiting[one] for one in open_)) or {min(left)}
            row = min(
                (
                    (len(waiting[one]) > 1) - sum(waiting[other] == {one} for other in open_),
                    len(waiting[one]),
                    one,
                )
                for one in near
            )[2]


class Diagram(NamedTuple):
    """Node n leads to `child[n, 0]` if its variable is measured, and `child[n, 1]` if it is blind.

    The nodes of level l start at `start[l]`. The nodes LOST and HELD are the ends.
    """

    variable: Integers
    start: Integers
    child: Integers

    @classmethod
    def of(
        cls, sweep: VariableOrder, measured: Flags, required: Flags, most: int = MAX_NODES
    ) -> "Diagram | None":
        """None if it needs more than `most` nodes."""
        start, child = _build(sweep, measured[sweep.variable], required[sweep.variable], most)
        return cls(sweep.variable, start, child) if start.size else None

    def chance(self, blind: Floats, slopes: bool = False) -> tuple[Floats, Floats]:
        """From each variable's chance of being blind (variables by cases), that of holding.

        With `slopes`, also how much it falls as each variable's chance goes from 0 to 1.
        """
        step = max(8, 2**22 // len(self.child))
        held, slope = np.empty(blind.shape[1]), np.zeros(blind.shape)
        for first in range(0, held.size, step):
            some = slice(first, first + step)
            part = np.ascontiguousarray(blind[self.variable, some])
            held[some], slope[self.variable, some] = _evaluate(self.start, self.child, part, slopes)
        return held, slope

    def tolerated(self, sensors: Integers) -> Floats:
        """How many sets of 0, 1, 2, ... failed sensors are survived."""
        total = int(sensors.sum())
        counts, held = np.eye(1, total + 1), np.zeros((1, total + 1))
        for level, count in enumerate(sensors[self.variable].tolist()):
            children = self.child[self.start[level] : self.start[level + 1]]
            following = np.zeros((_ROOT + self.start[level + 2] - self.start[level + 1], total + 1))
            places = np.where(children < _ROOT, children, children - self.start[level + 1] + _ROOT)
            ways = 1.0
            for failed in range(count + 1):
                stop = total + 1 - failed
                np.add.at(
                    following[:, failed:], places[:, int(failed == count)], ways * counts[:, :stop]
                )
                following[HELD, failed:] += ways * held[0, :stop]
                ways *= (count - failed) / (failed + 1)
            counts, held = following[_ROOT:], following[HELD : HELD + 1]
        return np.asarray(np.round(held[0]))

    def smallest_losses(self, sensors: Integers) -> Iterator[list[int]]:
        """Every set of variables with the fewest sensors whose loss hides a required one."""
        weight = sensors[self.variable]
        fewest = np.r_[0.0, np.full(len(self.child) - 1, np.inf)]
        for level in reversed(range(weight.size)):
            nodes = slice(self.start[level], self.start[level + 1])
            kept, lost = fewest[self.child[nodes]].T
            fewest[nodes] = np.minimum(kept, lost + weight[level])
        paths: list[tuple[int, int, list[int]]] = [(_ROOT, 0, [])] if fewest[_ROOT] < np.inf else []
        while paths:
            node, level, chosen = paths.pop()
            if node == LOST:
                yield chosen
                continue
            kept, lost = self.child[node].tolist()
            if fewest[kept] == fewest[node]:
                paths.append((kept, level + 1, chosen))
            if weight[level] and fewest[lost] + weight[level] == fewest[node]:
                paths.append((lost, level + 1, [*chosen, int(self.variable[level])]))


@subroutine
def _absorb(span: Integers, column: Integers, work: Integers, width: int) -> bool:
    """Add a column to a span in reduced echelon form, row k for pivot k. False if it was in it."""
    lead = -1
    for k in range(width):
        work[k] = column[k]
    for k in range(width):
        if work[k] and span[k, k]:
            factor = PRIME - work[k]
            for j in range(k, width):
                work[j] = (work[j] + factor * span[k, j]) % PRIME
        elif work[k] and lead < 0:
            lead = k
    if lead < 0:
        return False
    scale = inverse(work[lead])
    for j in range(lead, width):
        span[lead, j] = work[j] * scale % PRIME
    for k in range(lead):
        if span[k, lead]:
            factor = PRIME - span[k, lead]
            for j in range(lead, width):
                span[k, j] = (span[k, j] + factor * span[lead, j]) % PRIME
    return True


@kernel
def _build(
    sweep: VariableOrder, measured: Flags, required: Flags, most: int
) -> tuple[Integers, Integers]:
    levels, last_required = measured.size, -1
    for level in range(levels):
        last_required = level if required[level] else last_required
    start, child = np.full(levels + 2, _ROOT + 1), np.zeros((most + _ROOT + 1, 2), np.int64)
    start[0] = _ROOT
    states, kept = np.zeros((1, 2, 0, 0), np.int64), 0
    spans, work = np.zeros((2, MAX_OPEN, MAX_OPEN), np.int64), np.zeros(MAX_OPEN, np.int64)
    for level in range(levels):
        width, closing, place = sweep.width[level], sweep.closing[level], sweep.place[level]
        count, left, found = start[level + 1] - start[level], width - closing, 0
        following = np.empty((2 * count, 2, left, left), np.int64)
        keys, table = np.empty(2 * count, np.int64), np.full(4 * count + 1, -1)
        for state in range(count):
            for side in range(2):
                for k in range(width):
                    for j in range(width):
                        spans[side, k, j] = 0
                for k in range(kept):
                    for j in range(k, kept):
                        spans[side, place[k], place[j]] = states[state, side, k, j]
            for blind in range(0 if measured[level] else 1, 2):
                node = -1
                if blind and (
                    required[level] or _absorb(spans[1], sweep.column[level], work, width)
                ):
                    node = -1 if _absorb(spans[0], sweep.column[level], work, width) else LOST
                key, differ = 0, False
                for k in range(left):
                    for j in range(k, left):
                        one, other = (
                            spans[0, closing + k, closing + j],
                            spans[1, closing + k, closing + j],
                        )
                        following[found, 0, k, j], following[found, 1, k, j] = one, other
                        key = (key ^ (key >> 29) ^ (one << 31) ^ other) * 0x5851F42D4C957F2D + 1
                        differ |= one != other
                if node < 0 and level >= last_required and not differ:
                    node = HELD
                if node < 0:
                    slot = (key >> 17) % table.size
                    while table[slot] >= 0 and keys[table[slot]] != key:
                        slot = (slot + 1) % table.size
                    if table[slot] < 0:
                        table[slot], keys[found] = found, key
                        found += 1
                    node = start[level + 1] + table[slot]
                child[start[level] + state, blind] = node
            if not measured[level]:
                child[start[level] + state, 0] = child[start[level] + state, 1]
        start[level + 2] = start[level + 1] + found
        if found > MAX_NODES_IN_A_LEVEL or start[level + 2] > most:
            return start[:0], child[:0]
        states, kept = following, left
    return start, child[: start[-1]].copy()


@kernel
def _evaluate(
    start: Integers, child: Integers, blind: Floats, slopes: bool
) -> tuple[Floats, Floats]:
    levels, cases = blind.shape
    holds, slope = np.empty((len(child), cases)), np.zeros(blind.shape)
    for case in range(cases):
        holds[LOST, case], holds[HELD, case] = 0.0, 1.0
    for level in range(levels - 1, -1, -1):
        for node in range(start[level], start[level + 1]):
            own, kept, lost, chance = (
                holds[node],
                holds[child[node, 0]],
                holds[child[node, 1]],
                blind[level],
            )
            for case in range(cases):
                own[case] = kept[case] + chance[case] * (lost[case] - kept[case])
    if slopes:
        reach = np.zeros(holds.shape)
        for case in range(cases):
            reach[_ROOT, case] = 1.0
        for level in range(levels):
            for node in range(start[level], start[level + 1]):
                one, other = child[node, 0], child[node, 1]
                for case in range(cases):
                    slope[level, case] += reach[node, case] * (
                        holds[one, case] - holds[other, case]
                    )
                    reach[one, case] += reach[node, case] * (1 - blind[level, case])
                    reach[other, case] += reach[node, case] * blind[level, case]
    return holds[_ROOT].copy(), slope
