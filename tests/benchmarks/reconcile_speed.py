"""reconcile against a dense NumPy solve per row, and a network of 30,000 streams. One thread."""

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.harness import best_times, heading, report
from meterwise.datasets import simulate_campaign, simulate_plant
from meterwise.schemas.models.plant import balance_matrix
from meterwise.stages import classify
from support.plants import textbook


def dense_row(matrix, reading):
    """Estimate, sd and z the textbook way: project the gaps out, solve, then deduce the gaps."""
    gap = np.isnan(reading)
    measured, value = matrix[:, ~gap], reading[~gap]
    variance = (0.02 * value) ** 2
    reduced = measured
    if gap.any():
        left, strength, right = np.linalg.svd(matrix[:, gap])
        rank = np.count_nonzero(strength > 1e-9)
        reduced = left[:, rank:].T @ measured
    weighted = np.linalg.solve((reduced * variance) @ reduced.T, reduced)
    pull, form = (reduced @ value) @ weighted, np.einsum("ij,ij->j", reduced, weighted)
    estimate, spread, z = np.full((3, reading.size), np.nan)
    estimate[~gap], spread[~gap] = value - variance * pull, variance - variance**2 * form
    z[~gap] = pull / np.sqrt(np.where(form * variance > 1e-14, form, np.nan))
    if gap.any():
        deduce = -(right[:rank].T / strength[:rank]) @ (left[:, :rank].T @ measured)
        scaled = deduce * variance
        hidden = np.where(np.abs(right[rank:]).sum(axis=0) > 1e-9, np.nan, 0.0)
        estimate[gap] = deduce @ estimate[~gap] + hidden
        shrink = np.einsum("ij,ij->i", scaled @ reduced.T, scaled @ weighted.T)
        spread[gap] = np.einsum("ij,ij->i", scaled, deduce) - shrink + hidden
    return estimate, np.sqrt(spread), z


def against_dense(streams, rows, dense_rows, target):
    """Check that reconcile agrees with the dense solve, and time both per row."""
    plant = simulate_plant(streams, sd="2%")
    campaign = simulate_campaign(plant, rows, gaps=0.02)
    matrix = balance_matrix(plant)[0].toarray()
    sample = campaign["reading"].to_numpy()[:dense_rows]

    def dense():
        return [dense_row(matrix, reading) for reading in sample]

    result = textbook(plant, campaign)
    for name, expected in zip(("estimate", "sd", "z"), np.swapaxes(dense(), 0, 1), strict=True):
        np.testing.assert_allclose(result[name][:dense_rows], expected, rtol=1e-6, atol=1e-8)
    ours, theirs = best_times(lambda: textbook(plant, campaign), dense)
    ours, theirs = ours / rows, theirs / dense_rows
    report(
        f"{streams:,} streams, {rows:,} rows: reconcile, validation included", ours * 1e6, "us/row"
    )
    report(f"{streams:,} streams: dense NumPy", theirs * 1e6, "us/row")
    report(f"{streams:,} streams: ratio", theirs / ours, "x", at_least=target)


def large_network(measured):
    """Time classify and a single row of reconcile, with this share of the streams measured."""
    plant = simulate_plant(30_000, measured=measured)
    campaign = simulate_campaign(plant, 1)
    times = best_times(lambda: classify(plant), lambda: textbook(plant, campaign), repeats=2)
    for stage, seconds in zip(("classify", "reconcile one row"), times, strict=True):
        report(f"30,000 streams, {measured:.0%} measured: {stage}", seconds, "s", at_most=5)


if __name__ == "__main__":
    heading("One thread, sd of 2 %, 2 % gaps")
    with threadpool_limits(1):
        against_dense(100, 100_000, 2000, target=65)
        against_dense(1000, 10_000, 15, target=1200)
        large_network(1.0)
        large_network(0.7)
