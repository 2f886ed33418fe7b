"""The kernel against exact rational arithmetic, where floating-point oracles give out."""

from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from meterwise.schemas import InputError
from meterwise.stages.solvers.linear import pattern
from meterwise.stages.solvers.linear.least_squares import LeastSquares
from support import rational
from support.plants import random_equations, random_network

seeds = st.integers(0, 2**32 - 1)


def assert_exact(solution, row, expected, unit=1.0):
    """Compare a row with the rational solution, which is None for a contradiction."""
    assert not solution.imprecise[row]
    assert solution.contradictory[row] == (expected is None)
    if expected is None:
        return
    assert solution.dof[row] == expected["dof"]
    spread = np.nan_to_num(expected["sd"])
    for name, floor in (("estimate", spread + unit), ("sd", 1e-3 * unit), ("z", 30), ("chi2", 1)):
        got, wanted = getattr(solution, name)[row], expected[name]
        np.testing.assert_array_equal(np.isnan(got), np.isnan(wanted), err_msg=name)
        assert not np.any(np.abs(got - wanted) > 1e-8 * (np.abs(wanted) + floor)), name


def snapshots(random, columns, decades):
    """Three rows of values and sd, with some gaps and some exact values."""
    sd = 10 ** random.uniform(0, decades, (3, columns))
    value = sd * random.normal(0, 30, sd.shape)
    value[random.random(sd.shape) < random.choice([0, 0.1, 0.4])] = np.nan
    sd[random.random(sd.shape) < random.choice([0, 0.15])] = 0
    return value, sd


@given(seeds, st.sampled_from([0, 2, 4, 6]))
def test_networks_with_sd_over_six_orders_of_magnitude(seed, decades):
    random = np.random.default_rng(seed)
    model = random_network(random)
    value, sd = snapshots(random, model.truth.size, decades)
    solution = LeastSquares(sparse.csc_array(model.matrix), model.constant).solve(value, sd)
    for row in range(len(value)):
        assert_exact(
            solution, row, rational.solve(model.matrix, model.constant, value[row], sd[row])
        )


@given(seeds)
def test_equations_in_wildly_different_units(seed):
    random = np.random.default_rng(seed)
    tenths = rational.exact(np.round(100 * random_equations(random).matrix)) / 100
    rows, columns = (random.integers(-9, 10, size).tolist() for size in tenths.shape)
    matrix = tenths * [[Fraction(10) ** (i + j) for j in columns] for i in rows]
    unit = 10.0 ** -np.array(columns)
    value, sd = (table * unit for table in snapshots(random, len(columns), 3))
    constant = np.zeros(len(rows))
    solution = LeastSquares(sparse.csc_array(matrix.astype(float)), constant).solve(value, sd)
    for row in range(len(value)):
        assert_exact(solution, row, rational.solve(matrix, constant, value[row], sd[row]), unit)


def test_a_coarse_meter_between_fine_ones_far_from_the_outside():
    matrix = np.eye(4, 5) - np.eye(4, 5, 1)
    value, sd = np.array([[10.0, 11, 3e7, 9, 12]]), np.array([[1.0, 1, 1e8, 1, 1]])
    solution = LeastSquares(sparse.csc_array(matrix), np.zeros(4)).solve(value, sd)
    assert_exact(solution, 0, rational.solve(matrix, np.zeros(4), value[0], sd[0]))


def test_nearly_parallel_unknowns_are_still_told_apart():
    matrix = np.array([[1, 1, -1, 0], [1, 1 + 2.0**-27, 0, -1]])
    value, sd = np.array([[np.nan, np.nan, 3, 4]]), np.ones((1, 4))
    solution = LeastSquares(sparse.csc_array(matrix), np.zeros(2)).solve(value, sd)
    assert_exact(solution, 0, rational.solve(matrix, np.zeros(2), value[0], sd[0]))


def test_a_row_beyond_the_arithmetic_is_refused_and_spares_its_neighbours():
    matrix = sparse.csc_array(np.eye(2, 3) - np.eye(2, 3, 1))
    value = np.array([[10.0, 3.4e38, 11], [10, 12, 11], [10, 1e300, 11]])
    solution = LeastSquares(matrix, np.zeros(2)).solve(value, 0.02 * value)
    assert solution.imprecise.tolist() == [True, False, True]
    assert np.isnan(solution.estimate[[0, 2]]).all()
    assert np.isfinite(solution.estimate[1]).all()


def test_each_row_can_bring_its_own_coefficients():
    random = np.random.default_rng(1)
    matrix = sparse.csc_array(random.uniform(1, 2, (3, 6)))
    varying = np.array([0, 4, 11])
    coefficient = random.uniform(-3, 3, (11, 3))
    value, sd = random.normal(size=(11, 6)), random.uniform(1, 2, (11, 6))
    value[::2, 1] = np.nan
    solution = LeastSquares(matrix, np.ones(3), varying).solve(value, sd, coefficient)
    for row in range(11):
        row_matrix = matrix.copy()
        row_matrix.data[varying] = coefficient[row]
        assert_exact(
            solution, row, rational.solve(row_matrix.toarray(), np.ones(3), value[row], sd[row])
        )


def test_bias_estimate_is_the_gap_to_what_the_others_deduce():
    system = LeastSquares(sparse.csc_array([[1.0, -1, -1]]), np.zeros(1))
    solution = system.solve(np.array([[107.0, 60, 40]]), np.array([[1.0, 2, 2]]))
    assert solution.bias_sd[0, 0] == pytest.approx(3)
    assert (solution.z * solution.bias_sd)[0, 0] == pytest.approx(7)


def test_wrong_shapes_never_reach_the_kernel():
    system = LeastSquares(sparse.csc_array([[1.0, -1]]), np.zeros(1))
    with pytest.raises(ValueError, match="shape"):
        system.solve(np.ones((2, 3)), np.ones((2, 3)))


def test_too_much_fill_is_refused(monkeypatch):
    monkeypatch.setattr(pattern, "MAX_FACTOR_ENTRIES", 500)
    matrix = sparse.random_array((100, 200), density=0.03, rng=0, format="csc")
    with pytest.raises(InputError, match="too densely linked"):
        LeastSquares(matrix, np.zeros(100))
