"""10,000 rows of the assay circuit, against scipy's SLSQP on each of the first 300."""

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.harness import best_times, heading, report
from meterwise.datasets import open_plant, simulate_campaign
from support.circuit import CircuitBySlsqp, example
from support.plants import textbook

ROWS, RIVAL_ROWS = 10_000, 300

if __name__ == "__main__":
    heading("Nonlinear reconciliation, on one thread")
    spec = example("assay-circuit")
    del spec["derived"]
    plant, rival = open_plant(spec), CircuitBySlsqp(spec)
    campaign, found = simulate_campaign(plant, ROWS), {}
    readings = campaign["reading"].to_numpy()[:RIVAL_ROWS]
    with threadpool_limits(1):
        ours, theirs = best_times(
            lambda: found.update(ours=textbook(plant, campaign)),
            lambda: found.update(theirs=[rival.solve(row)[0] for row in readings]),
            repeats=3,
        )
    result = found["ours"].sel(variable=rival.names)
    assert result["converged"].all()
    apart = np.abs(result["estimate"][:RIVAL_ROWS] - found["theirs"]) / result["sd"]
    report("reconcile, with sd and tests", 1e6 * ours / ROWS, "µs/row")
    report("SLSQP with exact Jacobians, estimates only", 1e6 * theirs / RIVAL_ROWS, "µs/row")
    report("ratio", theirs / RIVAL_ROWS / (ours / ROWS), "x", at_least=50)
    report("largest difference between the optima", float(apart.max()), "sd", at_most=1e-3)
