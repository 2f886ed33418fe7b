"""classify against brute force, and its witnesses against the balances that they quote."""

from itertools import combinations

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import null_space

from meterwise.datasets import open_plant, simulate_plant
from meterwise.datasets.plants.equations import parse_equation
from meterwise.stages import classify
from meterwise.stages.design.classify import fatal_sets
from meterwise.stages.design.classify.graph import Graph
from support.plants import equations_of, random_equations, random_network

seeds = st.integers(0, 2**32 - 1)
models = st.sampled_from([random_network, random_equations])


def rank(matrix):
    return np.linalg.matrix_rank(matrix, tol=1e-9) if matrix.size else 0


def free_to_move(matrix, columns):
    """Find those of `columns` that can change while all other variables stay put."""
    columns = np.array(sorted(columns), int)
    return (
        set(columns[np.abs(null_space(matrix[:, columns], 1e-10)).sum(axis=1) > 1e-9])
        if columns.size
        else set()
    )


def brute_force_redundancy(matrix, counts):
    """Find each variable's degree of redundancy by trying every set of lost variables."""
    redundancy = np.full(counts.size, counts.sum())
    measured, unmeasured = np.flatnonzero(counts), np.flatnonzero(counts == 0)
    for size in range(measured.size + 1):
        for lost in combinations(measured, size):
            hidden = list(free_to_move(matrix, [*lost, *unmeasured]))
            redundancy[hidden] = np.minimum(redundancy[hidden], counts[list(lost)].sum() - 1)
    return redundancy


def instrumented(spec, counts):
    """Open a plant with so many sensors on each variable."""
    sensors = {
        f"s{j}_{k}": {"measures": f"x{j}"} for j, count in enumerate(counts) for k in range(count)
    }
    return open_plant({**spec, "sensors": sensors})


def draw(seed, make):
    """Draw a model, and from 0 to 2 sensors for each of its variables."""
    random = np.random.default_rng(seed)
    model = make(random)
    unmeasured = random.choice([0.1, 0.4, 0.7])
    chances = [unmeasured, 0.85 * (1 - unmeasured), 0.15 * (1 - unmeasured)]
    return random, model, random.choice(3, model.truth.size, p=chances)


def as_row(text, width):
    """Parse an equation into its coefficients, with the constant last."""
    row = np.zeros(width + 1)
    for name, (coefficient, _) in parse_equation(text).terms.items():
        row[int(name[1:]) if name else width] = coefficient
    return row


@given(seeds, models)
def test_verdicts_match_brute_force(seed, make):
    _, model, counts = draw(seed, make)
    result = classify(instrumented(model.spec, counts))
    redundancy = brute_force_redundancy(model.matrix, counts)
    np.testing.assert_array_equal(result["redundancy"], redundancy)
    assert result["redundancy_is_exact"].all()
    names = {
        (0, False): "unobservable",
        (0, True): "deducible",
        (1, False): "nonredundant",
        (1, True): "redundant",
    }
    kinds = zip(np.minimum(counts, 1), redundancy, strict=True)
    assert result["category"].to_numpy().tolist() == [
        names[has, left >= has] for has, left in kinds
    ]
    duplicates = counts.sum() - np.count_nonzero(counts)
    assert result["dof"] == rank(model.matrix) - rank(model.matrix[:, counts == 0]) + duplicates


@given(seeds, models)
def test_equations_and_witnesses_prove_what_they_claim(seed, make):
    _, model, counts = draw(seed, make)
    counts = np.minimum(counts, 1)
    result = classify(instrumented(model.spec, counts))
    width, category = counts.size, result["category"].to_numpy()
    solutions = null_space(np.column_stack([model.matrix, model.constant]), 1e-10)

    def implied(text):
        """Check that the balances imply an equation, and give its coefficients."""
        row = as_row(text, width)
        assert np.abs(row @ solutions).max(initial=0) < 1e-9 * np.abs(row).max()
        return row[:width]

    equations = np.array(
        [implied(text) for text in result["redundancy_equation"].to_numpy()]
    ).reshape(-1, width)
    assert rank(equations) == len(equations)
    assert not equations[:, counts == 0].any()
    for column, witness in enumerate(result["witness"].to_numpy()):
        proof = witness.rpartition(": ")[2]
        if category[column] in ("redundant", "deducible"):
            used = np.flatnonzero(implied(proof))
            assert column in used
            assert "unobservable" not in category[used]
            assert category[column] == "deducible" or counts[used].all()
        else:
            members = (
                [column]
                if witness == "in no balance"
                else [int(name[1:]) for name in proof.split(", ")]
            )
            assert column in free_to_move(model.matrix, members)
            assert counts[members].sum() == counts[column]


@given(seeds, models)
def test_verdicts_do_not_depend_on_units_or_on_the_scale_of_equations(seed, make):
    random, model, counts = draw(seed, make)
    rows, columns = (10 ** random.uniform(-9, 9, size) for size in model.matrix.shape)
    scaled = equations_of(rows[:, None] * model.matrix * columns, rows * model.constant)
    plain, other = (classify(instrumented(spec, counts)) for spec in (model.spec, scaled))
    for name in ("category", "redundancy", "dof"):
        np.testing.assert_array_equal(plain[name], other[name])


@given(seeds)
def test_cycles_are_the_minimal_sets_that_can_move(seed):
    model = random_network(np.random.default_rng(seed), 5, 8)
    result = classify(open_plant(model.spec))
    minimal = []
    for size in range(1, model.truth.size + 1):
        for members in map(set, combinations(range(model.truth.size), size)):
            holds_a_smaller = any(cycle <= members for cycle in minimal)
            if free_to_move(model.matrix, members) and not holds_a_smaller:
                minimal.append(members)
    cycles, basis = (
        [set(np.flatnonzero(row)) for row in result[name].to_numpy()]
        for name in ("cycles", "fundamental_cycles")
    )
    assert sorted(map(sorted, cycles)) == sorted(map(sorted, minimal))
    assert len(basis) == model.truth.size - rank(model.matrix)
    assert all(cycle in minimal for cycle in basis)


@pytest.mark.parametrize("measured", [0.5, 0.7, 1.0])
def test_graph_and_elimination_agree_on_a_larger_network(measured, monkeypatch):
    plant = simulate_plant(200, seed=3, measured=measured)
    by_graph = classify(plant)
    monkeypatch.setattr(Graph, "of", lambda matrix: None)
    by_elimination = classify(plant)
    assert (by_graph.attrs["method"], by_elimination.attrs["method"]) == ("graph", "elimination")
    for name in ("category", "redundancy", "redundancy_is_exact", "dof"):
        np.testing.assert_array_equal(by_graph[name], by_elimination[name])


def test_a_search_cut_short_gives_labelled_lower_bounds(monkeypatch):
    matrix = np.random.default_rng(0).uniform(1, 2, (6, 10))
    plant = instrumented(equations_of(matrix, np.zeros(6)), np.ones(10, int))
    np.testing.assert_array_equal(classify(plant)["redundancy"], 6)
    monkeypatch.setattr(fatal_sets, "WORK_BUDGET", 2000)
    result = classify(plant)
    assert not result["redundancy_is_exact"].any()
    assert ((result["redundancy"] >= 1) & (result["redundancy"] < 6)).all()
    assert "lower bound" in result.attrs["notes"][0]


def test_a_dense_rank_deficient_system():
    random = np.random.default_rng(5)
    matrix = random.normal(size=(50, 30)) @ random.normal(size=(30, 70))
    result = classify(
        instrumented(equations_of(matrix, np.zeros(50)), np.minimum(np.arange(70) // 20, 1))
    )
    assert result["dof"] == 10
    assert set(result["category"].to_numpy()) == {"redundant", "deducible"}


def test_a_big_network_gets_short_witnesses_and_no_cycle_matrices():
    streams = {f"x{k}": {"from": f"n{k}", "to": f"n{(k + 1) % 600}"} for k in range(600)}
    result = classify(open_plant({"streams": streams}))
    assert "fundamental_cycles" not in result
    assert "up to 500 streams" in result.attrs["notes"][0]
    assert result["witness"][0].item().endswith(", ...")
