"""On random networks with long gaps, against dense least squares over the stretches."""

import numpy as np
import pandas as pd
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import block_diag, null_space

from meterwise.datasets import open_plant
from meterwise.stages import account
from support.plants import random_network

PARTS, ROWS = 4, 6


@given(seed=st.integers(0, 2**32))
def test_totals_their_sd_and_what_is_unknown_agree_with_a_dense_oracle(seed):
    random = np.random.default_rng(seed)
    model = random_network(random)
    names = list(model.spec["streams"])
    size = 10.0 ** random.integers(-3, 7)
    sd, systematic = size * 10 ** random.uniform(-3, -1, (2, len(names)))
    systematic *= random.random(len(names)) < 0.7
    sensors = {
        name: {"measures": name, "sd": sd[at], "systematic": systematic[at]}
        for at, name in enumerate(names)
    }
    plant = open_plant(model.spec | {"sensors": sensors})
    readings = size * random.normal(1, 0.3, (PARTS, ROWS, len(names)))
    is_read = random.random((PARTS, len(names))) < 0.8
    readings = np.where(is_read[:, None], readings, np.nan)
    coords = {"time": pd.date_range("2026-01-01", periods=PARTS * ROWS, freq="h"), "sensor": names}
    campaign = xr.Dataset({"reading": (("time", "sensor"), np.vstack(readings))}, coords)
    result = account(plant, campaign, set_aside=False).squeeze("period")

    # The true totals of the parts are `basis @ free`, and each meter's lasting error is shared.
    closed = null_space(model.matrix) if model.matrix.size else np.eye(len(names))
    basis, read = block_diag(*[closed] * PARTS), is_read.ravel()
    covariance = np.kron(np.eye(PARTS), np.diag(ROWS * sd**2))
    covariance += np.kron(np.ones((PARTS, PARTS)), np.diag((ROWS * systematic) ** 2))
    whiten = np.linalg.inv(np.linalg.cholesky(covariance[np.ix_(read, read)]))
    summed = np.tile(np.eye(len(names)), PARTS) @ basis
    hidden = null_space(np.round(basis[read], 14), 1e-10) if read.any() else np.eye(basis.shape[1])
    seen = null_space(hidden.T) if hidden.size else np.eye(basis.shape[1])
    is_known = np.abs(summed @ hidden).sum(axis=1) < 1e-8
    gain = summed @ seen @ np.linalg.pinv(whiten @ basis[read] @ seen)
    total = gain @ whiten @ readings.sum(axis=1).ravel()[read]
    for name, expected in (("total", total), ("total_sd", np.linalg.norm(gain, axis=1))):
        expected = np.where(is_known, expected, np.nan)
        np.testing.assert_allclose(result[name], expected, rtol=1e-6, atol=1e-6 * size)
