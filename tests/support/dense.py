"""Dense least squares for one snapshot, in the null space of the balances: the oracle."""

import numpy as np
from scipy.linalg import null_space, solve_triangular
from scipy.stats import chi2 as chi2_distribution


def reconcile_row(matrix, constant, reads, reading, covariance):
    """Solve `matrix @ x + constant = 0` and `reading = reads @ x + error`, with NaN for a gap."""
    sd = np.sqrt(np.diag(covariance))
    exact, noisy = ~np.isnan(reading) & (sd == 0), ~np.isnan(reading) & (sd > 0)
    rows, right = np.vstack([matrix, reads[exact]]), np.r_[-constant, reading[exact]]
    origin = np.linalg.lstsq(rows, right, rcond=1e-10)[0]
    basis = null_space(rows, rcond=1e-10)

    # A variable is unobservable if it moves along a direction that no reading sees.
    _, strength, directions = np.linalg.svd(reads[noisy] @ basis)
    rank = np.count_nonzero(strength > 1e-9)
    hidden = np.abs(basis @ directions[rank:].T).max(axis=1, initial=0) > 1e-9
    basis = basis @ directions[:rank].T

    root = np.linalg.cholesky(covariance[np.ix_(noisy, noisy)])
    whiten = solve_triangular(root, np.eye(noisy.sum()), lower=True)
    # The first `rank` columns of q span what the model can fit, and the rest the residuals.
    q, r = np.linalg.qr(whiten @ reads[noisy] @ basis, mode="complete")
    whitened = whiten @ (reading[noisy] - reads[noisy] @ origin)
    spread = basis @ solve_triangular(r[:rank], np.eye(rank))
    estimate = origin + spread @ (q[:, :rank].T @ whitened)
    residual, signature = q[:, rank:].T @ whitened, q[:, rank:].T @ whiten
    length = np.linalg.norm(signature, axis=0)
    z = np.full(reading.size, np.nan)
    z[noisy] = residual @ signature / np.where(length * sd[noisy] > 1e-9, length, np.nan)

    spread[hidden] = estimate[hidden] = np.nan
    dof = residual.size
    return {
        "estimate": estimate,
        "sd": np.where(hidden, np.nan, np.linalg.norm(spread, axis=1)),
        "z": z,
        "chi2": residual @ residual,
        "dof": dof,
        "p_value": chi2_distribution.sf(residual @ residual, dof) if dof else np.nan,
        "covariance": np.where(hidden | hidden[:, None], np.nan, spread @ spread.T),
    }


def assert_row_agrees(result, row, expected, size):
    """Assert that a row of a result agrees with the oracle to 1e-8 relative.

    True zeros get 1e-11 of `size`, a typical value, for the oracle's rounding.
    """
    floors = {"estimate": size, "sd": size, "covariance": size**2 / 100, "z": 100, "chi2": 100}
    for name, wanted in expected.items():
        if name in result:
            floor = 1e-11 * floors.get(name, 1)
            got = result[name].to_numpy()[row]
            np.testing.assert_allclose(got, wanted, rtol=1e-8, atol=floor, err_msg=name)
