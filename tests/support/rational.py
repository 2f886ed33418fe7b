"""Least squares in exact rational arithmetic: an oracle with no rounding and no tolerance.

It works in the null space of the balances, where the product works with their multipliers.
"""

from fractions import Fraction

import numpy as np


def exact(array):
    """An array of the fractions that equal these numbers exactly."""
    return np.vectorize(Fraction, otypes=[object])(np.asarray(array, dtype=object))


def row_reduce(matrix):
    """The reduced row echelon form without its zero rows, and its pivot columns."""
    matrix, pivots = matrix.copy(), []
    for column in range(matrix.shape[1]):
        top = len(pivots)
        below = [row for row in range(top, len(matrix)) if matrix[row, column] != 0]
        if below:
            matrix[[top, below[0]]] = matrix[[below[0], top]]
            matrix[top] = matrix[top] / matrix[top, column]
            for row in range(len(matrix)):
                if row != top and matrix[row, column] != 0:
                    matrix[row] = matrix[row] - matrix[row, column] * matrix[top]
            pivots.append(column)
    return matrix[: len(pivots)], pivots


def null_space(matrix):
    """A basis of the null space, with a column for each column that is no pivot."""
    reduced, pivots = row_reduce(matrix)
    free = [column for column in range(matrix.shape[1]) if column not in pivots]
    basis = exact(np.zeros((matrix.shape[1], len(free)), int))
    for index, column in enumerate(free):
        basis[column, index] = Fraction(1)
        basis[pivots, index] = -reduced[:, column]
    return basis


def solve(matrix, constant, value, sd):
    """One snapshot of `matrix @ x + constant = 0`, or None if its exact values clash."""
    width = len(value)
    known = ~np.isnan(value)
    fixed, noisy = np.flatnonzero(known & (sd == 0)), np.flatnonzero(known & (sd > 0))
    y = exact(np.where(known, value, 0))
    rows = np.vstack([exact(matrix), exact(np.eye(width, dtype=int)[fixed])])
    right = np.concatenate([-exact(constant), y[fixed]])
    reduced, pivots = row_reduce(np.column_stack([rows, right]))
    if width in pivots:
        return None
    origin = exact(np.zeros(width, int))
    origin[pivots] = reduced[:, -1]
    basis = null_space(rows)
    # A variable is unobservable if it moves along a direction that no reading sees.
    hidden = (basis @ null_space(basis[noisy]) != 0).any(axis=1)
    basis = basis[:, row_reduce(basis[noisy])[1]]
    size = basis.shape[1]
    weight = 1 / exact(sd[noisy]) ** 2
    normal = (basis[noisy].T * weight) @ basis[noisy]
    inverse = row_reduce(np.hstack([normal, np.eye(size, dtype=int)]) + Fraction(0))[0][:, size:]
    estimate = origin + basis @ (inverse @ (basis[noisy].T @ (weight * (y - origin)[noisy])))
    variance = ((basis @ inverse) * basis).sum(axis=1)
    adjustment, spread = (y - estimate)[noisy], 1 / weight - variance[noisy]
    z = np.full(width, np.nan)
    z[noisy] = [
        float(a) / float(s) ** 0.5 if s else np.nan for a, s in zip(adjustment, spread, strict=True)
    ]
    return {
        "estimate": np.where(hidden, np.nan, estimate.astype(float)),
        "sd": np.where(hidden, np.nan, np.sqrt(variance.astype(float))),
        "z": z,
        "chi2": float((adjustment**2 * weight).sum()),
        "dof": len(noisy) - size,
    }
