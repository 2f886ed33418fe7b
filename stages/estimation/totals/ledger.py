"""The balances of all stretches as one least-squares problem.

Each stretch has a copy of the plant's variables and equations. A mean reading y of a variable x is

    y = x + lasting * u + e,

where e is the random error, and u has an sd of 1 and is the same in all stretches of a period. A
tank's gauge has one u throughout, so that its lasting error cancels in a change of stock.
Nonlinear terms are linearised, and the problem is solved again until the solution stands still.

Whatever has no reading gets a loose guess. The kernel could leave it unknown, but its decisions on
rank are not reliable along the long chains of unknowns that the stretches make.
"""

from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy import sparse

from meterwise.schemas.dataset import column
from meterwise.schemas.errors import InputError, Problem
from meterwise.schemas.models.plant import linear_terms, positions
from meterwise.stages.compiled import Flags, Floats, Integers
from meterwise.stages.estimation.totals.diagnosed import Misses
from meterwise.stages.estimation.totals.means import StretchMeans
from meterwise.stages.model.roles import Roles
from meterwise.stages.physics.nonlinear_terms import (
    NonlinearTerms,
    Steps,
    balance_members,
    with_carriage,
)
from meterwise.stages.physics.operating_point import typical_values
from meterwise.stages.physics.uncertainty import split_correlations
from meterwise.stages.solvers.linear.least_squares import LeastSquares
from meterwise.stages.solvers.linear.system import System, scales

FIRM = 1e-4
"""A value that must hold is entered like a reading with this share of its sd."""

_MOST_STEPS = 35
"""Totals start within a few sd of their solution, so three steps are usual."""

_STEPS_WITH_NEW_SLOPES = 20
"""At a kink, as between two commodity groups of an oil, steps jump from side to side for ever. With
the slopes held they settle there.
"""

_SETTLED = 1e-11
"""The steps end when every equation holds to this share of the size of its terms."""

_LOOSE = 1e3
"""A guess has an sd of so many times its size. It then moves a known value by a millionth of the
guess's own error, and the next step removes that.
"""

_GUESS_OVER_SD = 1e4
"""The kernel takes a variance from that of its guess, and loses an sd under 1e-8 of the guess's. So
a guess is narrowed to so many times the sd that it gave, which still leaves that sd as it is.
"""

_NARROWEST = 1e-5
"""No guess narrows by more than this factor, since an exact total has no sd at all."""

_STEADY_SD, _NO_SD = 1e-3, 1e-7
"""A value is known if doubling the guesses' sd changes its own by less than the first share of
that, or the second of its size.
"""


class Estimates(NamedTuple):
    """Tables of copies by variables. What the readings do not determine is NaN."""

    value: Floats
    sd: Floats


class Ledger:
    """Copies of a plant's variables, as `x[copy, variable]`, and the equations between them.

    The first copies are the stretches. `active` says for each copy which balances hold in it. After
    the plant's variables come the `loads` of the roles, unless it is not `with_loads`, and then the
    `missed`, one for each column of the `misses`.
    """

    def __init__(
        self,
        plant: xr.Dataset,
        roles: Roles,
        means: StretchMeans,
        misses: Misses,
        active: Flags,
        with_loads: bool = True,
    ) -> None:
        self._plant, self._roles, self._means = plant, roles, means
        own, loads = plant.sizes["variable"], len(roles.loads) * with_loads
        self.loads = own + np.arange(loads)
        self.missed = own + loads + np.arange(misses.balance.size)
        width = own + loads + self.missed.size
        self.x = np.arange(len(active) * width).reshape(len(active), -1)
        self.value, self.sd = np.full(self.x.size, np.nan), np.ones(self.x.size)
        self._entries: list[tuple[Integers, Integers, Floats]] = []
        self._rows = 0
        self._kernel: LeastSquares | None = None
        self._held_slope: Floats | None = None
        self.guess_sd = np.full(self.x.shape, np.inf)
        self.point, self._read_sd = np.zeros(self.x.shape), np.zeros(width)
        self.point[:, :own] = _first_guess(plant, means)
        active = active.copy()
        # A first row of no length gives only the stocks. Its other equations may have no solution.
        active[np.flatnonzero(means.hours == 0)] &= _is_of_stocks_alone(plant, roles)
        self._add_balances(active, misses.balance)
        self._add_known_values()
        self._add_misses(misses)

    def add_rows(self, count: int, row: Integers, place: Integers, entry: Floats | float) -> None:
        """Add `count` linear equations, of which `row` counts from 0, on the columns `place`."""
        row, place, entries = (part.ravel() for part in np.broadcast_arrays(row, place, entry))
        kept = entries != 0
        self._entries.append((self._rows + row[kept], place[kept], entries[kept].astype(float)))
        self._rows += count

    def add_readings(self, random: Floats, lasting: Floats | None = None) -> Integers:
        """Tie each mean reading to its variable, and return its column, or -1 where it is a gap."""
        means, measures = self._means, positions(self._plant, "sensor_variable")
        stretch, sensor = np.nonzero(~np.isnan(means.value))
        own_share, shared = split_correlations(self._plant)
        sd, ties = random[stretch, sensor], np.arange(stretch.size)
        read = self._new_columns(means.value[stretch, sensor], sd * own_share[sensor])
        parts = [
            (ties, read, -np.ones(ties.size)),
            (ties, self.x[stretch, measures[sensor]], np.ones(ties.size)),
        ]
        parts.append(self._draws(shared[sensor], stretch, stretch, sd))
        if lasting is not None:
            factors = sparse.hstack([sparse.diags_array(own_share), shared], format="csr")
            draw = np.where(self._roles.at_end[measures[sensor]], -2, means.period[stretch])
            size, calibration = lasting[stretch, sensor], means.calibration[sensor]
            parts.append(self._draws(factors[calibration], draw + 2, stretch, size))
            blamed = sparse.eye_array(measures.size, format="csr")[sensor]
            # A gauge's blame is that of one reading, and so must not cancel in a change of stock.
            draw = np.where(draw == -2, stretch, draw + 1)
            parts.append(self._draws(blamed, draw, stretch, means.blame[stretch, sensor]))
            parts.append(self._transits(means.in_transit, stretch, sensor))
        self.add_rows(ties.size, *map(np.concatenate, zip(*parts, strict=True)))
        self.point[stretch, measures[sensor]] = means.value[stretch, sensor]
        np.maximum.at(self._read_sd, measures[sensor], sd)
        columns = np.full(means.value.shape, -1)
        columns[stretch, sensor] = read
        return columns

    def solve(self) -> Estimates | None:
        """Return every x with its sd, or None if the steps do not settle."""
        others = np.zeros(self.value.size - self.x.size)
        self._held_slope = None
        for step in range(_MOST_STEPS):
            if step == _STEPS_WITH_NEW_SLOPES:
                self._held_slope = np.nan_to_num(self._terms(self.point)[1], posinf=0, neginf=0)
            slope, self.value[self._constants] = self._linearised()
            kernel, size = self._prepared(slope), self._sizes()
            guess = np.r_[self.point.ravel(), others]
            value = np.tile(np.where(np.isnan(self.value), guess, self.value), (2, 1))
            loose = _LOOSE * size
            widest = loose[self.x]
            loose[self.x] = self.guess_sd = np.minimum(self.guess_sd, widest)
            sd = np.where(np.isnan(self.value), np.outer([1, 2], loose), self.sd)
            solution = kernel.solve_definite(value, sd, np.tile(slope, (2, 1)))
            if solution.contradictory.any():
                cause = "the totals of the exact sensors break a balance"
                raise InputError(Problem(cause, "Run reconcile, which names them and the row."))
            if solution.imprecise.any():
                return None
            self.point[...], others = (
                solution.estimate[0, self.x],
                solution.estimate[0, self.x.size :],
            )
            narrow, wide = solution.sd[:, self.x]
            is_resolved = self._fit_guesses(narrow, widest)
            # The first step only brings the guesses near, so that they no longer pull.
            if step and is_resolved and self._is_settled(slope):
                is_known = wide - narrow <= _STEADY_SD * narrow + _NO_SD * size[self.x]
                # The guesses' effect on an sd falls with their variance, so it can be taken out.
                sd = np.maximum((4 * wide - narrow) / 3, 0.0)
                return Estimates(*np.where(is_known, [self.point, sd], np.nan))
        return None

    def responses(self, columns: list[Integers]) -> Floats:
        """How each x moves if the values in some columns rise by 1: a table for each list."""
        value, slope = np.zeros((len(columns), self.value.size)), self._linearised()[0]
        for case, places in enumerate(columns):
            value[case, places] = self.sd[places] > 0  # an exact value cannot move
        sd = np.where(np.isnan(self.value), _LOOSE * self._sizes(), self.sd)
        inputs = (np.tile(row, (len(columns), 1)) for row in (sd, slope))
        return self._prepared(slope).solve_definite(value, *inputs).estimate[:, self.x]

    def _fit_guesses(self, sd: Floats, widest: Floats) -> bool:
        """Fit each guess to the `sd` that it gave, and tell whether all were near enough before."""
        used = self.guess_sd
        self.guess_sd = np.clip(_GUESS_OVER_SD * sd, _NARROWEST * widest, widest)
        change = (self.guess_sd / used)[np.isnan(self.value[self.x])]
        return bool(((change > 1e-2) & (change < 3)).all())

    def _sizes(self) -> Floats:
        """Give each column a size: its variable's largest value so far, or else a neighbour's."""
        assert self._kernel is not None
        measured = np.abs(np.nan_to_num(self.value)) + np.where(np.isnan(self.value), 0.0, self.sd)
        likely = scales(self._kernel, measured[None])[0, self.x].max(axis=0)
        own = np.abs(self.point).max(axis=0)
        # What is nearly zero, such as a loss, may still be as uncertain as the flows beside it.
        size = np.maximum(own, np.where(self._read_sd > 0, self._read_sd, likely))
        return np.concatenate([np.tile(size, len(self.x)), np.ones(self.value.size - self.x.size)])

    def _prepared(self, slope: Floats) -> LeastSquares:
        """Prepare the problem, once. No equation can be added afterwards."""
        if self._kernel is None:
            row, place, entry = map(np.concatenate, zip(*self._entries, strict=True))
            entry[: slope.size] = np.where(slope != 0, slope, 1.0)
            varying = np.arange(slope.size)
            system = System(row, place, entry, np.zeros(self._rows), self.value.size, varying)
            self._kernel = system.prepared()
        return self._kernel

    def _new_columns(self, value: Floats, sd: Floats) -> Integers:
        self.value, self.sd = np.r_[self.value, value], np.r_[self.sd, sd]
        return np.arange(self.value.size - value.size, self.value.size)

    def _draws(
        self, factors: sparse.csr_array, draw: Integers, stretch: Integers, size: Floats
    ) -> tuple[Integers, Integers, Floats]:
        """Make an error with an sd of 1 for each factor in each draw, and return its entries.

        One column for a whole draw would tie all its stretches to each other. So each stretch gets
        a copy, which equals the one before, and the problem stays banded.
        """
        entries, stretches = factors.tocoo(), len(self._means.hours)
        kept = size[entries.row] != 0
        row, factor = entries.row[kept].astype(np.int64), entries.col[kept]
        keys = (draw[row] * factors.shape[1] + factor) * stretches + stretch[row]
        keys, which = np.unique(keys, return_inverse=True)
        is_copy = np.diff(keys // stretches, prepend=-1) == 0
        columns = self._new_columns(np.where(is_copy, np.nan, 0.0), np.ones(keys.size))
        copies = columns[is_copy]
        self.add_rows(
            copies.size,
            np.arange(copies.size),
            np.array([copies, copies - 1]),
            np.array([[1.0], [-1.0]]),
        )
        return row, columns[which], entries.data[kept] * size[row]

    def _add_misses(self, misses: Misses) -> None:
        """Enter each hold-up and each leak as if a meter had read it."""
        stretch, miss = np.indices(misses.value.shape).reshape(2, -1)
        ties = np.arange(stretch.size)
        read = self._new_columns(misses.value.ravel(), misses.random.ravel())
        each = sparse.eye_array(self.missed.size, format="csr")[miss]
        parts = [
            (ties, read, -np.ones(ties.size)),
            (ties, self.x[stretch, self.missed[miss]], np.ones(ties.size)),
            self._draws(each, self._means.period[stretch] + 1, stretch, misses.lasting.ravel()),
            self._transits(misses.stock, stretch, miss),
        ]
        self.add_rows(ties.size, *map(np.concatenate, zip(*parts, strict=True)))
        self.point[stretch, self.missed[miss]] = misses.value.ravel()

    def _transits(
        self, doubt: Floats, stretch: Integers, sensor: Integers
    ) -> tuple[Integers, Integers, Floats]:
        """Make an error for each amount under way, which the stretches on both sides share."""
        means = self._means
        places = np.full(doubt.shape, -1)
        places[doubt > 0] = self._new_columns(np.zeros((doubt > 0).sum()), doubt[doubt > 0])
        ending, starting = (
            places[stretch, sensor],
            np.where(stretch, places[stretch - 1, sensor], -1),
        )
        per_hour, ties = (
            1 / np.where(means.hours > 0, means.hours, 1.0)[stretch],
            np.arange(stretch.size),
        )
        kept = np.r_[ending, starting] >= 0
        return (
            np.r_[ties, ties][kept],
            np.r_[ending, starting][kept],
            np.r_[per_hour, -per_hour][kept],
        )

    def _add_balances(self, active: Flags, missing: Integers) -> None:
        """Add each copy's equations. The entries that change from step to step come first."""
        plant, roles, own = self._plant, self._roles, self._plant.sizes["balance"]
        loads, (matrix, constant) = self.loads.size, linear_terms(plant)
        missed = -sparse.eye_array(own, format="csc")[:, missing]
        linear = sparse.block_array(
            [[matrix, None, missed], [None, -sparse.eye_array(loads), None]], format="coo"
        )
        carriers, fractions = roles.loads[:loads].T
        products = own + np.arange(loads), carriers, fractions, np.ones(loads)
        steps = Steps.of(plant).with_products(*products)
        self._terms = terms = NonlinearTerms(with_carriage(plant, steps, missing, self.missed))
        # The loads belong to the component balances, and so go with the nodes.
        with_loads = active[:, column(plant, "is_node")].any(axis=1, keepdims=True)
        active = np.c_[active, np.repeat(with_loads, loads, axis=1)]
        row = np.cumsum(active).reshape(active.shape) - 1

        # A variable may stand in a balance both linearly and not, and then has one entry for both.
        places = [
            rows.astype(np.int64) * linear.shape[1] + columns
            for rows, columns in (linear.coords, (terms.row, terms.column))
        ]
        _, in_linear, in_terms = np.intersect1d(places[0], places[1], return_indices=True)
        self._linear_slope = np.zeros(terms.row.size)
        self._linear_slope[in_terms] = linear.data[in_linear]
        # A stretch's length is exact. As a column it would still tie all the tanks to each other.
        is_length = np.isin(terms.column, np.flatnonzero(column(plant, "is_period")))
        self._has_slope = active[:, terms.row]
        self._has_slope[: len(self._means.hours)] &= ~is_length | (self._linear_slope != 0)
        copy, entry = np.nonzero(self._has_slope)
        self._slope_row = row[copy, terms.row[entry]]
        self._slope_column = self.x[copy, terms.column[entry]]
        parts: list[tuple[Integers, Integers, Floats]]
        parts = [(self._slope_row, self._slope_column, np.ones(copy.size))]
        is_fixed = ~np.isin(np.arange(linear.nnz), in_linear)
        copy, entry = np.nonzero(active[:, linear.row] & is_fixed)
        coefficient = linear.data[entry].astype(np.float64)
        fixed = row[copy, linear.row[entry]], self.x[copy, linear.col[entry]], coefficient

        # Each constant is an exact column of its own, so that it can change between the steps.
        self._constant = np.tile(np.r_[constant, np.zeros(loads)], (len(active), 1))
        self._constant[: len(self._means.hours), :own] += self._means.excess
        is_nonlinear = np.isin(np.arange(own + loads), terms.balances)
        self._has_constant = active & (is_nonlinear | (self._constant != 0))
        self._constant_row = row[self._has_constant]
        self._constants = self._new_columns(*np.zeros((2, self._constant_row.size)))
        parts += [fixed, (self._constant_row, self._constants, np.ones(self._constants.size))]
        self.add_rows(int(active.sum()), *map(np.concatenate, zip(*parts, strict=True)))

    def _add_known_values(self) -> None:
        """Enter each stretch's length, the first guesses, and stand-ins for what has no flow."""
        means, own = self._means, self._plant.sizes["variable"]
        x, point = self.x[: len(means.hours), :own], self.point[: len(means.hours), :own]
        point[...] = np.where(np.isnan(means.start), point, means.start)
        is_period = column(self._plant, "is_period")
        # The first row may only give the opening stocks, and then any length will do.
        point[:, is_period] = np.where(means.hours > 0, means.hours, 1.0)[:, None]
        self.value[x[:, is_period]], self.sd[x[:, is_period]] = point[:, is_period], 0.0
        # No flow needs no assay. Left unknown, it would make the product of the two unknown.
        is_idle = (means.carried == 0) & (self._roles.carrier >= 0) & (means.hours > 0)[:, None]
        self.value[x[is_idle]], self.sd[x[is_idle]] = point[is_idle], np.abs(point[is_idle])

    def _linearised(self) -> tuple[Floats, Floats]:
        """Return the slopes and the constants of g(x) = g(point) + slope (x - point)."""
        terms, constant = self._terms, self._constant.copy()
        if not terms.row.size:
            return np.zeros(0), constant[self._has_constant]
        value, slope = (np.nan_to_num(table, posinf=0, neginf=0) for table in terms(self.point))
        if self._held_slope is not None:
            slope = self._held_slope
        offset = value - terms.entry_sums @ (slope * self._has_slope.T * self.point.T[terms.column])
        constant[:, terms.balances] += offset.T
        return (slope.T + self._linear_slope)[self._has_slope], constant[self._has_constant]

    def _is_settled(self, used: Floats) -> bool:
        """Tell whether the equations that were used hold at the new point as the true ones do."""
        (slope, constant), x = self._linearised(), self.point.ravel()[self._slope_column]
        rows, old = np.r_[self._slope_row, self._constant_row], self.value[self._constants]
        change = np.bincount(rows, np.r_[(slope - used) * x, constant - old])
        size = np.bincount(rows, np.abs(np.r_[used * x, old]))
        return bool((np.abs(change) <= _SETTLED * size).all())


def _is_of_stocks_alone(plant: xr.Dataset, roles: Roles) -> Flags:
    balance, variable = balance_members(plant)
    others = np.bincount(balance, ~roles.at_end[variable], plant.sizes["balance"])
    return np.asarray(others == 0)


def _first_guess(plant: xr.Dataset, means: StretchMeans) -> Floats:
    """Each variable as it is usually read. A stream that is never read is like the others."""
    level = np.full(plant.sizes["variable"], np.nan)
    np.fmax.at(level, positions(plant, "sensor_variable"), means.level)
    level[positions(plant, "stock_opening")] = level[positions(plant, "stock_closing")]
    level[level == 0] = np.nan  # a product with a factor of 0 would have no slope
    nominal = column(plant, "nominal")
    level = np.where(np.isnan(level), nominal, level)
    return typical_values(plant.assign(nominal=plant["nominal"].copy(data=level)))
