"""Weighted least squares under linear balances, for many snapshots with one sparsity pattern."""

from collections.abc import Iterator
from copy import copy
from functools import lru_cache
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse

from meterwise.stages.compiled import Flags, Floats, Integers
from meterwise.stages.solvers.linear import factorisation
from meterwise.stages.solvers.linear.bilinear import BilinearTerms, Guess, approach
from meterwise.stages.solvers.linear.lanes import WIDTH, allocate
from meterwise.stages.solvers.linear.pattern import analyse
from meterwise.stages.solvers.linear.scaling import RANK_TOLERANCE, equilibrate
from meterwise.stages.solvers.linear.workspace import Precision, ScaledSystem, Scratch, Tables

# Plain doubles only take the decisions that are beyond doubt. Pivots are squares, so theirs is too.
_DOUBLE = Precision(
    roundoff=2.0**-53, zero_pivot=1e-13, zero_probe=1e-13, clear_probe=1e-7, trusts_zeros=False
)
_DOUBLE_DOUBLE = Precision(
    roundoff=2.0**-104,
    zero_pivot=RANK_TOLERANCE**2,
    zero_probe=RANK_TOLERANCE,
    clear_probe=RANK_TOLERANCE,
    trusts_zeros=True,
)
_DEFINITE = _DOUBLE_DOUBLE._replace(inherited=0.0)
"""Along a long chain of balances, inherited sizes grow far past the true rounding error. Where all
columns have a value the factorisation is Cholesky's, which is stable, and can do without them.
"""

_RESPONSES_AT_ONCE = 16 * WIDTH
"""Enough rows to spread the cost of a call, and few enough to keep a large plant in memory."""

_MOST_SETTLED = 256
"""Settling an sd takes a solution for each column, so a wider system goes without."""

_SMALL = 5000
"""Systems with up to this many entries, rows and columns are cached. Larger ones would hold much
memory.
"""


class Solution(NamedTuple):
    """The results of least squares, with a row for each snapshot. What cannot be known is NaN.

    `z` is each column's likelihood-ratio test for a bias, and `bias_sd` the sd of that bias's
    estimate, which is `z * bias_sd`. Rows that are `imprecise` (too ill-conditioned for 32 digits)
    or `contradictory` (their exact values break a balance) hold NaN throughout, and no `dof`.
    """

    estimate: Floats
    sd: Floats
    z: Floats
    bias_sd: Floats
    chi2: Floats
    dof: Integers
    imprecise: Flags
    contradictory: Flags


class LeastSquares:
    """The system `matrix @ x + constant = 0`, prepared once and then solved for any snapshots.

    `varying` lists positions in `matrix.data` whose coefficients each snapshot supplies; `matrix`
    holds typical values for them. The columns in `tested` get a `z` even where they are exact, so
    no exact values may determine them. Instances are read-only, so threads may share one.
    """

    def __init__(
        self,
        matrix: sparse.csc_array,
        constant: Floats,
        varying: Integers | None = None,
        tested: Integers | None = None,
    ) -> None:
        height, width = matrix.shape
        varying = np.zeros(0, np.int64) if varying is None else varying.astype(np.int64)
        self._pattern, place = analyse(matrix)
        row_scale, column_scale = equilibrate(matrix)
        entry_scale = row_scale[matrix.indices] * np.repeat(column_scale, np.diff(matrix.indptr))
        # A fixed seed makes the probes, and so every result, repeatable.
        random = np.random.default_rng(0)
        count = max(height, width)
        self._model = ScaledSystem(
            coefficient=matrix.data * entry_scale,
            constant=(constant * row_scale)[np.argsort(place)],
            column_scale=column_scale,
            varying=varying,
            varying_scale=entry_scale[varying],
            probe=random.uniform(0.5, 1.5, count) * random.choice([-1.0, 1.0], count),
            fixed=np.full(width, np.nan),
            tested_above=np.zeros(width),
        )
        if tested is not None:
            self._model.tested_above[tested] = -1.0
        self._sd_needed: Integers | None = None
        if not varying.size:
            self._note_what_needs_no_reading()

    @property
    def column_scale(self) -> Floats:
        """Sizes of the columns under which all coefficients are near 1."""
        return self._model.column_scale

    def solve(self, value: Floats, sd: Floats, coefficient: Floats | None = None) -> Solution:
        """Reconcile `value` (snapshots by columns), NaN where there is none, with the given `sd`.

        An sd of zero is an exact value. To drop a reading, set its value to NaN.
        """
        tables = self._tables(value, sd, coefficient)
        self._run(tables)
        rows = np.flatnonzero(tables.totals[:, 2] == factorisation.UNSETTLED)
        if self._sd_needed is not None:
            is_needed = (tables.sd[np.ix_(rows, self._sd_needed)] < 0).any(axis=1)
            tables.sd[rows[~is_needed]] = np.abs(tables.sd[rows[~is_needed]])
            tables.totals[rows[~is_needed], 2] = factorisation.SOLVED
            rows = rows[is_needed]
        if rows.size and value.shape[1] > _MOST_SETTLED:
            tables.sd[rows] = self.solve_definite(*(table[rows] for table in tables[:3])).sd
            tables.totals[rows, 2] = factorisation.SOLVED
        else:
            for row in rows.tolist():
                self._settle(tables, row)
        return _solution(tables)

    def solve_definite(self, value: Floats, sd: Floats, coefficient: Floats) -> Solution:
        """Reconcile snapshots of a long system in which every column has a value.

        An sd far below those of the values keeps few digits, since settling it would take a
        solution for each value.
        """
        tables, rows = self._tables(value, sd, coefficient), np.arange(len(value))
        inputs = self._pattern, self._model, tables, self._scratch(2), _DEFINITE
        factorisation.solve_rows.run(2, rows, *inputs)
        np.abs(tables.sd, out=tables.sd)
        tables.totals[tables.totals[:, 2] == factorisation.UNSETTLED, 2] = factorisation.SOLVED
        return _solution(tables)

    def responses(
        self, value: Floats, sd: Floats, coefficient: Floats, rough: bool = False
    ) -> Iterator[Floats]:
        """How far one snapshot's estimates move when each of its values moves by one sd.

        Yields blocks of the matrix G, a row for each uncertain value. The estimates' covariance
        is G'G. A `rough` one is quicker, and may lose variances far below those of the values.
        """
        # The estimates are linear in the values, so with no constants a lone sd gives its response.
        unshifted = copy(self)
        unshifted._model = self._model._replace(
            constant=np.zeros_like(self._model.constant), fixed=0.0 * self._model.fixed
        )
        uncertain = np.flatnonzero(~np.isnan(value) & (sd > 0))
        for start in range(0, uncertain.size, _RESPONSES_AT_ONCE):
            columns = uncertain[start : start + _RESPONSES_AT_ONCE]
            moved, *rest = (np.tile(row, (columns.size, 1)) for row in (0 * value, sd, coefficient))
            moved[np.arange(columns.size), columns] = sd[columns]
            tables = self._tables(moved, *rest)
            unshifted._run(tables, factorisation.DOUBTFUL if rough else factorisation.UNSETTLED)
            tables.estimate[tables.totals[:, 2] == factorisation.DOUBTFUL] = np.nan
            yield tables.estimate

    def approach(
        self, value: Floats, sd: Floats, coefficient: Floats, products: BilinearTerms, guess: Guess
    ) -> None:
        """Improve `guess` in place, for these balances with some products added. See `bilinear`."""
        tables, lanes = self._tables(value, sd, coefficient), np.zeros(WIDTH, np.int64)
        batch_tables = self._tables(value[lanes], sd[lanes], coefficient[lanes])
        room = allocate(5 * value.shape[1] + coefficient.shape[1], 1)
        room.fill(0.0)
        inputs = self._pattern, self._model, tables, batch_tables, self._scratch(1)
        approach.run(1, np.arange(len(value)), *inputs, _DOUBLE, products, guess, room)

    def testing(self, columns: Integers) -> "LeastSquares":
        """The same system, with these columns among the `tested`."""
        other, above = copy(self), self._model.tested_above.copy()
        above[columns] = -1.0
        other._model = self._model._replace(tested_above=above)
        return other

    def needing_sd_of(self, columns: Integers) -> "LeastSquares":
        """The same system, which spends no time on the digits of any other column's sd."""
        other = copy(self)
        other._sd_needed = columns
        return other

    def _tables(self, value: Floats, sd: Floats, coefficient: Floats | None) -> Tables:
        """Check the inputs' shapes, and set them beside empty outputs as the kernel needs them."""
        count = len(value)
        coefficient = np.zeros((count, 0)) if coefficient is None else coefficient
        shape = (count, self._model.column_scale.size)
        # The kernel does not check its bounds.
        if not (value.shape == sd.shape == shape):
            raise ValueError(f"value and sd must have the shape {shape}")
        if coefficient.shape != (count, self._model.varying.size):
            raise ValueError("coefficient must have a column for each varying entry")
        inputs = (np.require(table, np.float64, ["C", "W"]) for table in (value, sd, coefficient))
        return Tables._make([*inputs, *np.empty((4, *shape)), np.empty((count, 3))])

    def _scratch(self, parts: int) -> Scratch:
        """Allocate the kernel's working memory, for doubles (1 part) or double-doubles (2)."""
        height, width = self._model.constant.size, self._model.column_scale.size
        counts = [self._pattern.factor_row.size] * 3 + [height] * 7
        plain = [height] * 4 + [self._model.coefficient.size, width, width]
        return Scratch._make([*_carved(counts, parts), *_carved(plain, 1)])

    def _run(self, tables: Tables, doubt: float = factorisation.UNSETTLED) -> Scratch:
        """Solve every row in doubles, then those in doubt in double-doubles."""
        rows = np.arange(len(tables.value))
        for parts, precision in ((1, _DOUBLE), (2, _DOUBLE_DOUBLE)):
            scratch = self._scratch(parts)
            factorisation.solve_rows.run(
                parts, rows, self._pattern, self._model, tables, scratch, precision
            )
            rows = np.flatnonzero(tables.totals[:, 2] >= doubt)
            if not rows.size:
                return scratch
        if (rows := np.flatnonzero(tables.totals[:, 2] == factorisation.DOUBTFUL)).size:
            return self._compare_precisions(tables, rows)
        return scratch

    def _compare_precisions(self, tables: Tables, rows: Integers) -> Scratch:
        """Measure the rounding error of rows whose estimate of it has grown along a long chain.

        The rows are solved in both precisions, with no inherited sizes. Where doubles get six
        digits of the finer answer, that answer has many more, and it is kept.
        """
        rough, fine = (self._tables(*(table[rows] for table in tables[:3])) for _ in range(2))
        for parts, found, precision in ((1, rough, _DOUBLE), (2, fine, _DOUBLE_DOUBLE)):
            scratch = self._scratch(parts)
            inputs = self._pattern, self._model, found, scratch, precision._replace(inherited=0.0)
            factorisation.solve_rows.run(parts, np.arange(rows.size), *inputs)
        agree = rough.totals[:, 1] == fine.totals[:, 1]
        for one, other, slack in (
            (rough.estimate, fine.estimate, np.abs(fine.sd)),
            (rough.z, fine.z, 1.0),
            (rough.bias_sd, fine.bias_sd, 0.0),
        ):
            with np.errstate(invalid="ignore", over="ignore"):
                is_close = np.abs(one - other) <= 1e-6 * (np.abs(other) + slack)
            agree &= (is_close | np.isnan(one) & np.isnan(other)).all(axis=1)
        for table, result in zip(tables[3:], fine[3:], strict=True):
            table[rows[agree]] = result[agree]
        return scratch

    def _settle(self, tables: Tables, row: int) -> None:
        """Recompute the sd that cancelled too much in the kernel.

        Each variance is found as a sum of squared responses, in which nothing can cancel.
        """
        doubtful = np.flatnonzero(tables.sd[row] < 0)
        snapshot = (tables.value[row], tables.value_sd[row], tables.coefficient[row])
        variance = sum((part[:, doubtful] ** 2).sum(axis=0) for part in self.responses(*snapshot))
        tables.sd[row, doubtful] = np.sqrt(variance)
        if np.isfinite(variance).all():
            tables.totals[row, 2] = factorisation.SOLVED

    def _note_what_needs_no_reading(self) -> None:
        """Blank the balances that repeat others, and mark the columns the balances fix alone.

        Both give true zeros that plain doubles cannot vouch for, so without this every snapshot of
        a closed loop or a dead end would take the slower arithmetic.
        """
        nothing = np.full((1, self._model.column_scale.size), np.nan)
        tables = self._tables(nothing, nothing, None)
        repeated = self._run(tables).deduces[:, 0] == 0
        if tables.totals[0, 2] == factorisation.SOLVED:
            self._model.coefficient[repeated[self._pattern.entry_row]] = 0.0
            self._model.constant[repeated] = 0.0
            self._model.fixed[:] = tables.estimate[0] / self._model.column_scale


def _carved(counts: list[int], parts: int) -> list[Floats]:
    """Scratch memory for several arrays, from one allocation."""
    memory = allocate(sum(counts), parts)
    return [memory[start:stop] for start, stop in pairwise(accumulate(counts, initial=0))]


def _solution(tables: Tables) -> Solution:
    """Gather the kernel's outputs, with NaN throughout the rows that failed."""
    chi2, dof, status = tables.totals.T
    results = (tables.estimate, tables.sd, tables.z, tables.bias_sd, chi2)
    failed = np.flatnonzero(status != factorisation.SOLVED)
    if failed.size:
        for result in results:
            result[failed] = np.nan
        dof[failed] = 0
    return Solution(
        *results,
        dof=dof.astype(np.int64),
        imprecise=status >= factorisation.UNSETTLED,
        contradictory=status == factorisation.CONTRADICTORY,
    )


def prepared(
    matrix: sparse.csc_array, constant: Floats, varying: Integers, tested: Integers
) -> LeastSquares:
    """Prepare a system, or reuse it where scenarios of a small plant share their balances."""
    if matrix.nnz + sum(matrix.shape) > _SMALL:
        return LeastSquares(matrix, constant, varying, tested)
    numbers = (np.asarray(array, np.float64) for array in (matrix.data, constant))
    places = (
        np.asarray(array, np.int64) for array in (matrix.indices, matrix.indptr, varying, tested)
    )
    return _remembered(matrix.shape, *(array.tobytes() for array in (*numbers, *places)))


@lru_cache(maxsize=16)
def _remembered(shape: tuple[int, int], *parts: bytes) -> LeastSquares:
    """Prepare a system from its arrays as bytes, which unlike arrays can be the key of a cache."""
    data, constant = (np.frombuffer(part).copy() for part in parts[:2])
    rows, starts, varying, tested = (np.frombuffer(part, np.int64).copy() for part in parts[2:])
    return LeastSquares(sparse.csc_array((data, rows, starts), shape), constant, varying, tested)
