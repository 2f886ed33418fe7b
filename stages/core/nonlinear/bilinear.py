"""A quick way to the solution where every curve is a product of two variables.

It takes whole steps of successive linearisation inside one kernel, and holds or releases all limits
at once. It computes no sd and proves nothing: its answer is only the start from which the
safeguarded method takes its last step. A snapshot that gives any trouble keeps the start it had.
"""

from typing import NamedTuple

import numpy as np

from meterwise.stages.core.compiled import Floats, Integers
from meterwise.stages.core.linear.factorisation import (
    Precision,
    ScaledSystem,
    Scratch,
    Tables,
    assemble,
    factorise,
    substitute,
)
from meterwise.stages.core.linear.lane_kernel import LaneKernel
from meterwise.stages.core.linear.lanes import WIDTH, cells, gather, scatter, spread, where
from meterwise.stages.core.linear.pattern import Pattern

_MAX_STEPS = 30


class BilinearTerms(NamedTuple):
    """`factor * x[one] * x[other]`, with the entries that hold its two derivatives.

    `offset` is the column that holds its balance's constant, and the entries count among `varying`.
    """

    factor: Floats
    one: Integers
    other: Integers
    one_entry: Integers
    other_entry: Integers
    offset: Integers


class Guess(NamedTuple):
    """`point` and `side` are improved in place. A step under `allowed` is the last.

    The first columns are followed, of which the `needed` must be observable.
    """

    point: Floats
    side: Floats
    allowed: Floats
    low: Floats
    high: Floats
    needed: Floats


@LaneKernel
def approach(
    rows: Integers,
    pattern: Pattern,
    model: ScaledSystem,
    tables: Tables,
    own: Tables,
    scratch: Scratch,
    precision: Precision,
    products: BilinearTerms,
    guess: Guess,
    room: Floats,
) -> None:
    """`own` has a row for each lane. `room` is lanes: five for each column, one for each entry."""
    width, lanes, work = model.column_scale.size, np.arange(WIDTH), cells(room)
    coefficient, imbalance = cells(scratch.coefficient), cells(scratch.imbalance)
    deduction, hidden = cells(scratch.deduction), cells(scratch.hidden)
    point, side, reading, spreads, allowed, base = (
        0,
        width,
        2 * width,
        3 * width,
        4 * width,
        5 * width,
    )
    followed = guess.low.size
    for entry in range(model.coefficient.size):
        coefficient[entry] = model.coefficient[entry]
    for start in range(0, rows.size, WIDTH):
        batch = rows[start : start + WIDTH]
        for column in range(width):
            work[reading + column] = gather(tables.value, batch, column)
            work[spreads + column] = gather(tables.value_sd, batch, column)
            scatter(own.value, lanes, column, work[reading + column])
            scatter(own.value_sd, lanes, column, work[spreads + column])
        for column in range(followed):
            work[point + column], work[side + column] = gather(guess.point, batch, column), 0.0
            work[allowed + column] = gather(guess.allowed, batch, column)
        for index in range(model.varying.size):
            work[base + index] = (
                gather(tables.coefficient, batch, index) * model.varying_scale[index]
            )
        going, done = spread(0.0) == 0.0, spread(0.0) > 0.0
        for _ in range(_MAX_STEPS):
            for index in range(model.varying.size):
                coefficient[model.varying[index]] = work[base + index]
            for at in range(products.factor.size):
                work[point + products.offset[at]] = 0.0
            for at in range(products.factor.size):
                one, other = work[point + products.one[at]], work[point + products.other[at]]
                factor, first, second = (
                    products.factor[at],
                    products.one_entry[at],
                    products.other_entry[at],
                )
                coefficient[model.varying[first]] += other * (factor * model.varying_scale[first])
                coefficient[model.varying[second]] += one * (factor * model.varying_scale[second])
                work[point + products.offset[at]] -= one * other * factor
            for column in range(followed, width):
                if not np.isnan(own.value[0, column]):
                    scatter(own.value, lanes, column, work[point + column])
            assemble(pattern, model, own, lanes, scratch)
            clash = factorise(pattern, scratch, precision, spread(0.0))[4]
            substitute(pattern, model, scratch)

            sound, still = ~clash, going
            for column in range(followed):
                value, sd, held = (
                    work[reading + column],
                    work[spreads + column],
                    work[side + column],
                )
                scale, known = model.column_scale[column], (value == value) | (abs(held) > 0.0)
                pull, null, size = spread(0.0), spread(model.probe[column]), spread(1.0)
                for entry in range(pattern.column_start[column], pattern.column_start[column + 1]):
                    row, a = pattern.entry_row[entry], coefficient[entry]
                    pull += a * where(known, imbalance[row], deduction[row])
                    null -= a * hidden[row]
                    size += abs(a * hidden[row])
                new = where(known, value - sd * sd * pull * (1.0 / scale), pull * -scale)
                low, high = guess.low[column], guess.high[column]
                if low > -np.inf or high < np.inf:
                    limit = where(held < 0.0, low, high)
                    own_pull = where(
                        sd * (value - value + 1.0) > 0.0, (limit - value) / (sd * sd), 0.0
                    )
                    stays = where((pull * (1.0 / scale) + own_pull) * held > 0.0, 0.0, held)
                    meets = where(new < low, -1.0, where(new > high, 1.0, 0.0))
                    new, now = (
                        where(abs(held) > 0.0, limit, new),
                        where(abs(held) > 0.0, stays, meets),
                    )
                    still &= now == held
                    work[side + column] = where(going, now, held)
                    limit = where(now < 0.0, low, high)
                    scatter(own.value, lanes, column, where(abs(now) > 0.0, limit, value))
                    scatter(own.value_sd, lanes, column, where(abs(now) > 0.0, 0.0, sd))
                if guess.needed[column]:
                    sound &= (known | (abs(null) <= 1e-9 * size)) & (abs(new) < np.inf)
                    still &= abs(new - work[point + column]) <= work[allowed + column]
                    work[point + column] = where(going, new, work[point + column])
            done |= sound & still
            going &= sound & ~still
            scatter(own.totals, lanes, 0, where(going, 1.0, 0.0))
            if not own.totals[:WIDTH, 0].any():
                break
        for column in range(followed):
            old = gather(guess.point, batch, column)
            scatter(guess.point, batch, column, where(done, work[point + column], old))
            scatter(guess.side, batch, column, where(done, work[side + column], 0.0))
