"""Sequential quadratic programming, for a snapshot on which successive linearisation fails.

It knows the curvature of the balances and searches along each step, so it finds an optimum from
further away. It is dense and takes one snapshot at a time. Successive linearisation then starts
again from its answer, which checks that and gives the sd and the tests.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from meterwise.stages.core.compiled import Floats
from meterwise.stages.core.nonlinear.linearisation import Linearisation
from meterwise.stages.core.nonlinear.starts import first_start

MAX_COLUMNS = 500


def better_starts(
    model: Linearisation, value: Floats, sd: Floats, coefficient: Floats
) -> Iterator[Floats]:
    """Optima from the usual start, then from typical values and from scattered ones."""
    from scipy.linalg import qr
    from scipy.optimize import minimize

    search: Any = minimize
    system, curves, columns = model.system, model.curves, model.columns
    if system.width > MAX_COLUMNS:
        return
    read, linear = ~np.isnan(value), system.matrix(coefficient).toarray()
    exact = read & (sd == 0)
    free = ~exact & ~columns.derived
    active = ~(linear[:, columns.derived] != 0).any(axis=1)
    usual = first_start(model, value[None], sd[None], coefficient[None])[0][0]
    unit = np.where(read & ~exact, sd, np.where(usual != 0, np.abs(usual), 1.0))[free]
    target, weight = np.nan_to_num(value)[free] / unit, read[free].astype(np.float64)

    def balances(scaled: Floats) -> tuple[Floats, Floats]:
        point = usual.copy()
        point[free] = scaled * unit
        total, slope = curves(point[None])
        residual, jacobian = linear @ point + system.constant, linear.copy()
        residual[curves.balances] += total[:, 0]
        jacobian[curves.row, curves.column] += slope[:, 0]
        # Where a curve is undefined, a large residual sends the search back.
        return np.nan_to_num(residual[active], nan=1e30), np.nan_to_num(
            jacobian[active][:, free]
        ) * unit

    scatter = np.random.default_rng(0).lognormal(0, 1, usual.size)
    for start in (usual, columns.typical, columns.typical * scatter):
        first = np.clip(start, columns.low, columns.high)[free] / unit
        with np.errstate(all="ignore"):
            jacobian = balances(first)[1]
            size = np.linalg.norm(jacobian, axis=1)
            if not (np.isfinite(size).all() and size.any()):
                continue
            size[size == 0] = 1.0
            _, triangle, order = qr((jacobian / size[:, None]).T, mode="economic", pivoting=True)
            own = order[: np.count_nonzero(np.abs(np.diag(triangle)) > 1e-10)]
            found = search(
                lambda x: (weight @ (x - target) ** 2 / 2, weight * (x - target)),
                first,
                jac=True,
                method="SLSQP",
                bounds=list(zip(columns.low[free] / unit, columns.high[free] / unit, strict=True)),
                constraints={
                    "type": "eq",
                    "fun": lambda x, own=own, size=size: (balances(x)[0] / size)[own],
                    "jac": lambda x, own=own, size=size: (balances(x)[1] / size[:, None])[own],
                },
                options={"ftol": 1e-14, "maxiter": 300},
            )
        if np.isfinite(found.x).all():
            point = usual.copy()
            point[free] = found.x * unit
            yield point
