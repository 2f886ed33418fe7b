"""Scaling that frees rank decisions from the units of variables and the size of equations."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from meterwise.stages.core.compiled import Floats

RANK_TOLERANCE = 1e-11
"""A sum that cancels to this fraction of its terms is zero. Every rank decision uses it."""

_LARGEST_EXPONENT = 200


def equilibrate(matrix: sparse.csc_array) -> tuple[Floats, Floats]:
    """Row and column factors that bring the entries as near to 1 as they can all be.

    The factors minimise the sum of squared logarithms of the scaled entries (Curtis and Reid's
    criterion), so any rescaling of rows or columns leads to the same scaled matrix. They are
    rounded to powers of two, which makes applying them exact.
    """
    height, width = matrix.shape
    entries = matrix.tocoo()
    present = entries.data != 0
    logarithm = np.log2(np.abs(entries.data[present]))
    if not logarithm.any():
        return np.ones(height), np.ones(width)
    ends = np.column_stack([entries.row[present], height + entries.col[present]]).ravel()
    incidence = sparse.csr_array(
        (np.ones(ends.size), ends, np.arange(0, ends.size + 1, 2)),
        shape=(logarithm.size, height + width),
    )
    # Each connected part leaves one factor free; the small ridge settles it.
    normal = incidence.T @ incidence + 1e-11 * sparse.eye_array(height + width)
    exponent = spsolve(normal.tocsc(), -(incidence.T @ logarithm), permc_spec="MMD_AT_PLUS_A")
    factor = np.exp2(np.clip(np.round(exponent), -_LARGEST_EXPONENT, _LARGEST_EXPONENT))
    return factor[:height], factor[height:]
