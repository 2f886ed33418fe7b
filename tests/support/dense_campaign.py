"""All the rows of a small plant as one dense least-squares problem: the oracle for a campaign.

It takes a `MixedPlant`, and knows nothing of stretches, sparse factors or guesses.
"""

import numpy as np
from scipy.linalg import null_space, solve_triangular

_STEPS = 6
_TINY = 1e-30


def _nothing(x):
    return np.zeros(0)


class DenseFit:
    """Fits the readings that are `used`, by sensor and row, with the `covariance` of two of them.

    That function takes each reading as a sensor and an array of rows.
    """

    def __init__(self, mixed, used, covariance):
        self._mixed = mixed
        names = list(mixed.truth)
        # Each variable is counted in its own size, so that no decision on rank depends on a unit.
        self._size = np.repeat([abs(mixed.truth[name]).max() for name in names], mixed.rows)
        self._start = np.concatenate([mixed.truth[name] for name in names]) / self._size
        rows = {
            sensor: np.flatnonzero(used[sensor] & ~np.isnan(meter.value))
            for sensor, meter in mixed.meters.items()
        }
        places = np.concatenate(
            [
                names.index(meter.variable) * mixed.rows + rows[sensor]
                for sensor, meter in mixed.meters.items()
            ]
        )
        read = np.concatenate([meter.value[rows[sensor]] for sensor, meter in mixed.meters.items()])
        whole = np.block([[covariance(a, rows[a], b, rows[b]) for b in rows] for a in rows])
        root = np.linalg.cholesky(whole)
        self._design = solve_triangular(root, np.diag(self._size)[places], lower=True)
        self._read = solve_triangular(root, read, lower=True)

    def of(self, wanted, limited=None, limit=np.inf):
        """The estimate and the sd of `wanted(x)`, while `limited(x)` keeps under a limit.

        The sd is that without the limit. What the readings do not determine is NaN.
        """
        point = self._solved(_nothing)
        if limited:
            point = self._within(limited, limit, point)
        _, spread, hidden = self._step(_nothing, point)
        _, slope = self._linearised(wanted, point)
        sd = np.linalg.norm(slope @ spread, axis=1)
        is_hidden = np.linalg.norm(slope @ hidden, axis=1) > 1e-7 * np.linalg.norm(slope, axis=1)
        estimate = wanted(self._table(point))
        return np.where(is_hidden, np.nan, estimate), np.where(is_hidden, np.nan, sd)

    def _within(self, limited, limit, point):
        """Hold each value at the limit if it would pass it when all the others are as they are."""
        held = limited(self._table(point)) > limit

        def solved(chosen):
            return self._solved(lambda x: limited(x)[chosen] - limit)

        while True:
            before = held.copy()
            for place in range(held.size):
                held[place] = False
                held[place] = limited(self._table(solved(held)))[place] > limit
            if (held == before).all():
                return solved(held)

    def _solved(self, further):
        point = self._start
        for _ in range(_STEPS if "components" in self._mixed.features else 1):
            point = self._step(further, point)[0]
        return point

    def _step(self, further, point):
        """A Gauss-Newton step in the null space of the equations, and of some `further` ones.

        It gives the new point, the root of its covariance, and the directions that nothing sees.
        """

        def equations(x):
            return np.concatenate([equation(x) for equation in (*self._mixed.equations, further)])

        value, slope = self._linearised(equations, point)
        length = np.linalg.norm(slope, axis=1)
        slope /= length[:, None]
        point = point - np.linalg.lstsq(slope, value / length, rcond=1e-10)[0]
        free = null_space(slope, rcond=1e-10)
        left, strength, right = np.linalg.svd(self._design @ free)
        rank = np.count_nonzero(strength > 1e-9 * strength[0])
        spread = free @ right[:rank].T / strength[:rank]
        point = point + spread @ (left[:, :rank].T @ (self._read - self._design @ point))
        return point, spread, free @ right[rank:].T

    def _linearised(self, function, point):
        """A function's value and its exact Jacobian, by a complex step."""
        steps = point + 1j * _TINY * np.eye(point.size)
        values = np.array([function(self._table(step)) for step in steps])
        return values[0].real, values.imag.T / _TINY

    def _table(self, point):
        rows = (point * self._size).reshape(-1, self._mixed.rows)
        return dict(zip(self._mixed.truth, rows, strict=True))
