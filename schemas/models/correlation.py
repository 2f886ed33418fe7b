"""What makes the correlations between sensors valid: a positive definite matrix for each group."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import sparse
from scipy.sparse.csgraph import connected_components

MAX_GROUP = 200
"""A group's matrix is dense, so the work on it grows with the cube of its size."""

_SMALLEST_EIGENVALUE = 1e-12
"""Below this a correlation matrix is singular to within rounding, and cannot be factorised."""


class CorrelatedSensors(NamedTuple):
    """Sensors linked by correlations, and their matrix. `fault` is a cause and a fix, if any."""

    sensors: NDArray[np.int64]
    matrix: NDArray[np.float64]
    fault: tuple[str, str] | None = None


def correlated_groups(
    first: ArrayLike, second: ArrayLike, value: ArrayLike
) -> Iterator[CorrelatedSensors]:
    """Yield the groups that pairs of sensors form. `first` and `second` are their positions."""
    if not np.size(value):
        return
    sensors, ends = np.unique(np.array([first, second], np.int64), return_inverse=True)
    row, column = ends.reshape(2, -1)
    upper = sparse.csr_array(
        (np.asarray(value, float), (row, column)), (sensors.size, sensors.size)
    )
    count, label = connected_components(upper, directed=False)
    for group in range(count):
        members = np.flatnonzero(label == group)
        if members.size > MAX_GROUP:
            fault = f"link more than the limit of {MAX_GROUP} sensors", "Drop the weakest ones."
            yield CorrelatedSensors(sensors[members], np.zeros((0, 0)), fault)
            continue
        half = upper[members][:, members].toarray()
        matrix = half + half.T + np.eye(members.size)
        if np.linalg.eigvalsh(matrix)[0] > _SMALLEST_EIGENVALUE:
            yield CorrelatedSensors(sensors[members], matrix)
        else:
            fault = (
                "cannot hold together: their matrix is not positive definite",
                "Weaken them, or add the pairs that are missing, which count as 0.",
            )
            yield CorrelatedSensors(sensors[members], matrix, fault)
