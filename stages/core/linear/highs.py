"""The one way a HiGHS model is set up."""

import highspy
import numpy as np
from scipy import sparse

from meterwise.stages.core.compiled import Floats


def new_model(
    matrix: sparse.csc_array, row_lower: Floats, row_upper: Floats, **options: bool | float | str
) -> highspy.Highs:
    """A silent model on one thread, as dask does the threading. Its columns are free."""
    model = highspy.Highs()
    for name, value in {"output_flag": False, "parallel": "off", **options}.items():
        model.setOptionValue(name, value)
    width, rows = matrix.shape[1], matrix.tocsr()
    model.addVars(width, np.full(width, -np.inf), np.full(width, np.inf))
    starts, columns = rows.indptr[:-1].astype(np.int32), rows.indices.astype(np.int32)
    model.addRows(starts.size, row_lower, row_upper, rows.nnz, starts, columns, rows.data)
    return model


def least_squares_within(
    matrix: sparse.csc_array, right: Floats, target: Floats, low: Floats, high: Floats
) -> tuple[Floats | None, bool]:
    """The x within limits that meets `matrix @ x = right` and is nearest to `target`.

    A target of NaN does not count. The x is None if the solver fails, and the flag is false if
    there is none.
    """
    if (low > high).any():
        return None, False
    size = 1 / np.maximum(abs(matrix).max(axis=1).toarray().ravel(), 1e-300)
    matrix, right = sparse.csc_array(sparse.diags_array(size) @ matrix), right * size
    options = {"qp_regularization_value": 1e-12, "qp_iteration_limit": 1000 + 20 * target.size}
    model, columns = (
        new_model(matrix, right, right, **options),
        np.arange(target.size, dtype=np.int32),
    )
    model.changeColsBounds(columns.size, columns, low, high)
    model.changeColsCost(columns.size, columns, -np.nan_to_num(target))
    curved = columns[~np.isnan(target)]
    starts = np.searchsorted(curved, np.arange(columns.size + 1)).astype(np.int32)
    shape = highspy.HessianFormat.kTriangular
    model.passHessian(columns.size, curved.size, shape, starts, curved, np.ones(curved.size))
    model.run()
    if model.getModelStatus() == highspy.HighsModelStatus.kOptimal:
        return np.array(model.getSolution().col_value), True
    return None, model.getModelStatus() != highspy.HighsModelStatus.kInfeasible
