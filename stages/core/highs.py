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
