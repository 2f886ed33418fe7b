"""Kernels that a later process loads from the disk."""

import subprocess
import sys

import numba
import pytest

from meterwise.stages.solvers.compiled import _NEWEST_TRIED

PROGRAM = """
import sys
import numpy as np
from meterwise.stages.model.row_kernels import count_missing, global_test

print(count_missing(np.array([[np.nan, 1.0, np.nan]]), np.array([True, True, False]))[0])
print("numba.np.arraymath" in sys.modules)
if sys.argv[1:]:
    print(round(global_test(np.array([2.0]), np.array([2]))[0], 4))
"""


@pytest.mark.skipif(numba.version_info.short > _NEWEST_TRIED, reason="this numba loads as usual")
def test_a_cached_kernel_runs_without_the_compiler_and_another_still_compiles(
    tmp_path, monkeypatch
):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    first, second = (
        subprocess.check_output([sys.executable, "-c", PROGRAM, *more], text=True).split()
        for more in ([], ["more"])
    )
    assert first == ["1", "True"]
    # With two degrees of freedom, the chance is exp(-chi2 / 2).
    assert second == ["1", "False", "0.3679"]
