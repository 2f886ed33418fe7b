"""The plain kernels agree with the SIMD ones, and take over when those cannot run."""

import os
import subprocess
import sys

import numpy as np
import pytest
from scipy import sparse

from meterwise.datasets import open_plant, simulate_campaign
from meterwise.stages.solvers.linear import factorisation
from meterwise.stages.solvers.linear.lane_kernel import LaneKernel
from meterwise.stages.solvers.linear.least_squares import LeastSquares
from support.plants import random_network, textbook

BLENDER = {
    "variables": {name: {"nominal": value} for name, value in (("a", 2), ("b", 3), ("c", 6))},
    "equations": {"product": "a * b = c"},
    "sensors": {name.upper(): {"measures": name, "sd": "3%"} for name in "abc"},
}


def both_ways(monkeypatch, solve):
    assert LaneKernel.use_simd, "the SIMD kernels do not work with this numba"
    fast = solve()
    with monkeypatch.context() as patch:
        patch.setattr(LaneKernel, "use_simd", False)
        return fast, solve()


@pytest.mark.parametrize("decades", [1, 6], ids=["doubles", "double-doubles"])
def test_linear_solutions_agree(monkeypatch, decades):
    random = np.random.default_rng(decades)
    for _ in range(30):
        model = random_network(random)
        sd = 10 ** random.uniform(0, decades, (11, model.truth.size))
        value = np.where(random.random(sd.shape) < 0.2, np.nan, sd * random.normal(0, 30, sd.shape))
        kernel = LeastSquares(sparse.csc_array(model.matrix), model.constant)
        fast, plain = both_ways(monkeypatch, lambda: kernel.solve(value, sd))  # noqa: B023
        for name, ours, theirs in zip(fast._fields, fast, plain, strict=True):
            np.testing.assert_allclose(ours, theirs, rtol=1e-8, atol=1e-7, err_msg=name)


def test_bilinear_solutions_agree(monkeypatch):
    plant = open_plant(BLENDER)
    campaign = simulate_campaign(plant, 21)
    fast, plain = both_ways(monkeypatch, lambda: textbook(plant, campaign))
    for name in ("estimate", "sd", "chi2"):
        np.testing.assert_allclose(fast[name], plain[name], rtol=1e-8)


def test_a_kernel_that_fails_to_compile_is_replaced(monkeypatch, caplog):
    def refuse(*_):
        raise TypeError("no such intrinsic")

    monkeypatch.setattr(LaneKernel, "use_simd", True)
    monkeypatch.setattr(factorisation.solve_rows, "_simd", refuse)
    pipe = LeastSquares(sparse.csc_array([[1.0, -1.0]]), np.zeros(1))
    np.testing.assert_allclose(pipe.solve(np.array([[98.0, 102]]), np.ones((1, 2))).estimate, 100)
    assert "no such intrinsic" in caplog.text


def test_a_numba_that_cannot_load_the_lanes_does_not_stop_the_product():
    program = """
import sys
sys.modules["meterwise.stages.solvers.linear.simd_lanes"] = None
import numpy as np, scipy.sparse
from meterwise.stages.solvers.linear.least_squares import LeastSquares
pipe = LeastSquares(scipy.sparse.csc_array([[1.0, -1.0]]), np.zeros(1))
print(pipe.solve(np.array([[98.0, 102]]), np.ones((1, 2))).estimate.round(9))
"""
    environment = os.environ | {"METERWISE_PLAIN_KERNELS": ""}
    done = subprocess.run(
        [sys.executable, "-c", program], capture_output=True, text=True, env=environment, check=True
    )
    assert done.stdout.strip() == "[[100. 100.]]"
    assert "slower ones are used" in done.stderr
