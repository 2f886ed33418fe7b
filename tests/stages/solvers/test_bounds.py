"""min and max, against a quadratic programme solved by SLSQP."""

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from scipy.linalg import null_space
from scipy.optimize import minimize

from meterwise.datasets import open_plant
from meterwise.schemas.results.reconcile import ROW_STATUSES
from meterwise.stages import isolate, reconcile
from meterwise.stages.solvers import limits
from support.plants import campaign_of, random_network, textbook


def by_slsqp(matrix, value, weight, low, high):
    """The least chi-square, and a point that has it, found in the balances' null space."""
    basis = null_space(matrix) if matrix.size else np.eye(value.size)
    rows, ends = np.vstack([basis, -basis]), np.r_[low, -high]
    rows, ends = rows[np.isfinite(ends)], ends[np.isfinite(ends)]
    if not basis.size:
        return weight @ value**2, 0 * value
    found = minimize(
        lambda u: (weight @ (basis @ u - value) ** 2, 2 * basis.T @ (weight * (basis @ u - value))),
        np.zeros(basis.shape[1]),
        jac=True,
        method="SLSQP",
        constraints={
            "type": "ineq",
            "fun": lambda u: rows @ u - ends + 1e-12,
            "jac": lambda u: rows,
        },
        options={"ftol": 1e-15, "maxiter": 1000},
    )
    return found.fun, basis @ found.x


@pytest.mark.parametrize("exchanges", [60, 0], ids=["active set", "HiGHS"])
@given(seed=st.integers(0, 2**32))
@example(seed=4974)  # a limit on an unobservable stream is held, and must be let go again
def test_random_plants_agree_with_an_independent_solver(exchanges, seed):
    random = np.random.default_rng(seed)
    model = random_network(random)
    count = len(model.spec["streams"])
    low, high = (random.choice(ends, count) for ends in ([0, -1, -np.inf], [2, 5, np.inf]))
    for stream, *ends in zip(model.spec["streams"].values(), low, high, strict=True):
        stream |= {
            key: end for key, end in zip(("min", "max"), ends, strict=True) if np.isfinite(end)
        }
    sd = random.uniform(0.5, 2, count)
    sensors = {
        name: {"measures": name, "sd": stream_sd}
        for name, stream_sd in zip(model.spec["streams"], sd, strict=True)
    }
    plant = open_plant(model.spec | {"sensors": sensors})
    readings = np.where(random.random((4, count)) < 0.3, np.nan, random.normal(1, 3, (4, count)))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(limits, "_MAX_EXCHANGES", exchanges)
        result = textbook(plant, campaign_of(plant, readings))
    assert result["converged"].all()
    for row, estimate in zip(readings, result["estimate"].values, strict=True):
        weight = ~np.isnan(row) / sd**2
        _, point = by_slsqp(model.matrix, np.nan_to_num(row), weight, low, high)
        np.testing.assert_allclose(
            estimate[~np.isnan(estimate)], point[~np.isnan(estimate)], atol=1e-5
        )
        assert not ((estimate < low) | (estimate > high)).any()


def limited(sd=1, **limits):
    """A splitter with a meter on each stream. `sd` is that of "top", and `limits` are by stream."""
    streams = {"feed": {"to": "n"}, "top": {"from": "n"}, "bottom": {"from": "n"}}
    sensors = {name: {"measures": name, "sd": sd if name == "top" else 1} for name in streams}
    return open_plant(
        {
            "streams": {name: streams[name] | limits.get(name, {}) for name in streams},
            "sensors": sensors,
        }
    )


@pytest.mark.parametrize(("stage", "options"), [(reconcile, {}), (isolate, {"pool": False})])
def test_the_limit_is_reported_and_the_tests_are_those_without_it(stage, options):
    plant, free = limited(top={"min": 0}), limited()
    campaign = campaign_of(plant, [[10, -1, 11], [10, 1, 9]])
    result = stage(plant, campaign, **options)
    np.testing.assert_allclose(result["estimate"], [[10.5, 0, 10.5], [10, 1, 9]])
    assert result["at_bound"].values.tolist() == [[0, -1, 0], [0, 0, 0]]
    for name in ("sd", "z", "chi2", "dof"):
        np.testing.assert_allclose(result[name], textbook(free, campaign)[name], atol=1e-12)
    if stage is reconcile:
        np.testing.assert_allclose(result["bound_misfit"], [1.5, 0])


def test_an_exact_value_outside_its_limits_gives_no_result():
    plant = limited(sd=0, top={"min": 0})
    result = textbook(plant, campaign_of(plant, [[10, -1, 11], [10, 0, 10]]))
    assert [ROW_STATUSES[code] for code in result["status"].values] == ["infeasible", "reconciled"]
    assert result["estimate"][0].isnull().all()
