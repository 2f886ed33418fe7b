"""The compiled steps around the solver, against SciPy and NumPy."""

import numpy as np
from scipy.stats import chi2

from meterwise.stages.model.row_kernels import count_missing, global_test


def test_the_p_value_holds_to_the_far_tail():
    statistic = np.r_[0, np.geomspace(1e-8, 3000, 200), np.inf, np.nan]
    statistic, dof = (own.ravel() for own in np.meshgrid(statistic, np.arange(260)))
    np.testing.assert_allclose(global_test(statistic, dof), chi2.sf(statistic, dof), 1e-11, 1e-300)


def test_only_the_counted_columns_have_gaps():
    random = np.random.default_rng(0)
    table = np.where(random.random((40, 150)) < 0.3, np.nan, 1.0)[:, :131]
    counted = random.random(131) < 0.8
    assert count_missing(table, counted).tolist() == np.isnan(table[:, counted]).sum(1).tolist()
