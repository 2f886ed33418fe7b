"""The global test's finite sum against SciPy's series."""

import numpy as np
from scipy.stats import chi2

from meterwise.stages.reconciliation.row_kernels import global_test


def test_the_p_value_holds_to_the_far_tail():
    statistic = np.r_[0, np.geomspace(1e-8, 3000, 200), np.inf, np.nan]
    statistic, dof = (own.ravel() for own in np.meshgrid(statistic, np.arange(260)))
    np.testing.assert_allclose(global_test(statistic, dof), chi2.sf(statistic, dof), 1e-11, 1e-300)
