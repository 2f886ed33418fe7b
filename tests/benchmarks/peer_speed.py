"""reconcile against difflow on steam-metering. It needs `pip install difflow`.

difflow gets its best: one Gauss-Newton step, which is exact for linear balances; no correction for
differentiability; and the whole campaign compiled and batched by JAX. Compiling is not timed.
"""

import os

import numpy as np

from benchmarks.harness import best_times, heading, report
from meterwise.datasets import open_plant, simulate_campaign
from meterwise.schemas.models.plant import balance_matrix
from support.plants import case, textbook

BATCH = 250


def compiled_difflow(matrix, typical):
    """A function that gives difflow's estimates and sd for a whole campaign."""
    import jax

    jax.config.update("jax_enable_x64", True)
    from difflow.reconciliation import core

    def balances(x, params=None):
        return matrix @ x

    row_scale = core.auto_scaling(balances, typical, 0.02 * typical).r

    def row(reading):
        missing = jax.numpy.isnan(reading)
        sd = jax.numpy.where(missing, np.inf, 0.02 * abs(reading))
        scaling = core.Scaling(jax.numpy.where(missing, typical, sd), row_scale)
        settings = {"x0": typical, "scaling": scaling, "n_steps": 1, "correct": False}
        estimate, _ = core.solve_reconciliation(balances, reading, sd, **settings)
        covariance = core.reconciled_covariance(balances, estimate, sd, scaling=scaling)
        return estimate, jax.numpy.sqrt(covariance.diagonal())

    every = jax.jit(lambda readings: jax.lax.map(row, readings, batch_size=BATCH))
    return lambda readings: jax.block_until_ready(every(readings))


def compare(plant, peer, rows):
    campaign = simulate_campaign(plant, rows, gaps=0.01)
    readings = campaign["reading"].to_numpy()
    result = textbook(plant, campaign)
    whole = result["unobservable"].to_numpy() == 0  # difflow gives no part of any other row
    for name, table in zip(("estimate", "sd"), peer(readings), strict=True):
        np.testing.assert_allclose(result[name][whole], np.asarray(table)[whole], rtol=1e-6)
    ours, theirs = best_times(lambda: textbook(plant, campaign), lambda: peer(readings), repeats=3)
    report(f"{rows:,} rows: reconcile, with tests, validated", 1e6 * ours / rows, "µs/row")
    report("difflow: estimates and sd", 1e6 * theirs / rows, "µs/row")
    report("ratio", theirs / ours, "x", at_least=20)


if __name__ == "__main__":
    heading("steam-metering with an sd of 2 % and 1 % gaps, on one core")
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:1])
    spec = case("steam-metering")["plant"]
    spec["sensors"] = {name: {"measures": name, "sd": "2%"} for name in spec["streams"]}
    plant = open_plant(spec)
    peer = compiled_difflow(balance_matrix(plant)[0].toarray(), plant["nominal"].to_numpy())
    # Validating the plant takes a fixed time, which is most of that of the shorter campaign.
    for rows in (20_000, 200_000):
        compare(plant, peer, rows)
