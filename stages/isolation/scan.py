"""Kernels along time: running sums, the best windows, and where a fault begins and ends."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from meterwise.stages.core.compiled import Flags, Floats, Integers, kernel

SMALLEST_MEAN = 0.1
"""A mean z below this is never reported, however many rows show it: every real meter has one."""

TIE = 1e-9
"""Fits that agree to this fraction are the same fit."""

_EDGE_CREDIT = 3.0
_STRETCH = 128


class Sums(NamedTuple):
    """Running sums and counts of each column's z, with a row of zeros on top."""

    total: Floats
    used: NDArray[np.float32]

    @classmethod
    def of(cls, z: Floats, skip: Flags, reuse: "Sums | None" = None) -> "Sums":
        """NaN and the cells in `skip` do not count."""
        shape = (len(z) + 1, z.shape[1])
        sums = reuse or cls(np.zeros(shape), np.zeros(shape, np.float32))
        _accumulate(z, skip, *sums)
        return sums

    def over(self, column: Integers, start: Integers, stop: Integers) -> tuple[Floats, Floats]:
        total, count = (table[stop, column] - table[start, column] for table in self)
        return np.asarray(total, np.float64), count.astype(np.float64)


@kernel
def _accumulate(z: Floats, skip: Flags, total: Floats, count: NDArray[np.float32]) -> None:
    for row in range(z.shape[0]):
        values, skipped, before, after = z[row], skip[row], total[row], total[row + 1]
        fewer, more = count[row], count[row + 1]
        for column in range(z.shape[1]):
            value = values[column]
            counts = (value == value) & ~skipped[column]
            # One absurd reading would wipe out the digits of every later sum.
            after[column] = before[column] + (min(max(value, -1e6), 1e6) if counts else 0.0)
            more[column] = fewer[column] + np.float32(counts)


@kernel
def best_windows(
    total: Floats,
    count: NDArray[np.float32],
    length: Integers,
    stride: Integers,
    limit: Floats,
    handicap: Floats,
) -> tuple[Integers, Floats]:
    """For every window in which some column passes its `limit`, the best such column.

    `limit` and `handicap` are lengths by columns. Returns rows of (column, start, stop), and each
    one's sum^2 / count less its handicap.
    """
    rows, columns = total.shape[0] - 1, total.shape[1]
    room = 0
    for level in range(length.size):
        room += (rows - length[level]) // stride[level] + 2
    windows, gains, found = np.empty((room, 3), np.int64), np.empty(room), 0
    # All lengths visit one stretch of rows before the next, while it is in the cache.
    for stretch in range(0, rows + stride.max(), _STRETCH):
        for level in range(length.size):
            last, bar = rows - length[level], limit[level]
            first = -(-stretch // stride[level]) * stride[level]
            for step in range(first, min(stretch + _STRETCH, last + stride[level]), stride[level]):
                start = min(step, last)
                stop = start + length[level]
                before, after, fewer, more = total[start], total[stop], count[start], count[stop]
                passing = 0
                for column in range(columns):
                    size = after[column] - before[column]
                    passing += size * size > bar[column] * (more[column] - fewer[column])
                best, top = -1, 0.0
                for column in range(columns if passing else 0):
                    size, used = after[column] - before[column], more[column] - fewer[column]
                    if size * size > bar[column] * used and abs(size) > SMALLEST_MEAN * used:
                        gain = size * size / used - handicap[level, column]
                        if gain > top + TIE * top:
                            best, top = column, gain
                if best >= 0:
                    windows[found, 0], windows[found, 1], windows[found, 2] = best, start, stop
                    gains[found] = top * (1 - 1e-13 * length[level])  # of equals, the shortest
                    found += 1
    return windows[:found], gains[:found]


@kernel
def unrivalled(start: Integers, stop: Integers, order: Integers, rows: int) -> Flags:
    """Which windows overlap none that comes before them in `order`."""
    taken = np.zeros(rows, np.bool_)
    free = np.ones(start.size, np.bool_)
    for window in order:
        for row in range(start[window], stop[window]):
            free[window] &= not taken[row]
            taken[row] = True
    return free


@kernel
def faulty_runs(score: Floats, penalty: float, from_first: bool, to_last: bool) -> Integers:
    """The (start, stop) runs whose scores have the highest sum, less a penalty for each run.

    This is Viterbi's algorithm for two states. A run that reaches an end of the campaign's rows
    (`from_first`, `to_last`) needs one change fewer, and is credited for it.
    """
    rows = score.size
    entered, left = np.zeros(rows, np.bool_), np.zeros(rows + 1, np.bool_)
    healthy, faulty = 0.0, (_EDGE_CREDIT if from_first else 0.0) - penalty
    for row in range(rows):
        entered[row], left[row] = healthy - penalty >= faulty, faulty > healthy
        healthy, faulty = max(healthy, faulty), max(faulty, healthy - penalty) + score[row]
    inside = faulty + (_EDGE_CREDIT if to_last and score[-1] > -_EDGE_CREDIT else 0.0) > healthy
    runs, found, stop = np.empty((rows, 2), np.int64), 0, rows
    for row in range(rows - 1, -1, -1):
        if inside and (entered[row] or row == 0):
            runs[found, 0], runs[found, 1] = row, stop
            found += 1
            inside = False
        elif not inside and left[row] and row > 0:
            inside, stop = True, row
    return runs[:found]
