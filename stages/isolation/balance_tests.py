"""The node test: each balance's imbalance over its sd, straight from the readings."""

import numpy as np
from scipy import sparse

from meterwise.schemas.models.plant import balance_matrix, calibration
from meterwise.stages.core.compiled import Floats
from meterwise.stages.isolation.hypotheses import Hypotheses


class BalanceTests:
    """Several readings of one variable count as their weighted mean."""

    def __init__(self, model: Hypotheses) -> None:
        plant, self._model = model.plant, model
        matrix, self._constant = balance_matrix(plant)
        self._slope = calibration(plant)[0]
        self._terms = abs(matrix).tocsr()
        self._reads = sparse.eye_array(matrix.shape[1], format="csc")[:, model.measures].tocsr()
        by_sensor = matrix[:, model.measures]
        self._by_sensor, self._squares = by_sensor.tocsr(), by_sensor.power(2).tocsr()
        self._pair = [plant[f"pair_{end}"].to_numpy() for end in ("first", "second")]
        both = by_sensor[:, self._pair[0]].multiply(by_sensor[:, self._pair[1]])
        self._cross = sparse.csr_array(both.multiply(2 * plant["pair_correlation"].to_numpy()))
        self._shared = np.unique(model.measures).size < model.sensors
        self._unread = self._terms @ (self._reads.sum(axis=1) == 0) > 0

    def __call__(self, reading: Floats) -> Floats:
        """Rows by balances, positive where more enters than leaves. NaN unless all is measured."""
        value = np.ascontiguousarray(self._model.values(reading).T)
        sd = np.ascontiguousarray((self._model.reading_sd(reading) / self._slope).T)
        with np.errstate(divide="ignore", invalid="ignore"):
            if self._shared:
                weight = np.where(np.isnan(value), 0.0, 1 / np.maximum(sd**2, 1e-200))
                weight /= (self._reads @ weight)[self._model.measures]
                value, sd = weight * np.nan_to_num(value), weight * np.nan_to_num(sd)
            variance = self._squares @ sd**2 + self._cross @ (sd[self._pair[0]] * sd[self._pair[1]])
            z = (self._by_sensor @ value + self._constant[:, None]) / np.sqrt(variance)
        z[~(variance > 0) | self._unread[:, None]] = np.nan
        return np.asarray(z.T)
