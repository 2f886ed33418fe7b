"""The statistic of a record along the directions of interest, and the tests (9) and (19) on it.

The covariance comes from the record itself, as that of its batches. So nothing need be known of the
excitation, and memory does not grow with the record. Each batch is weighted by the level of the one
before, so that a loud spell does not drown the rest.
"""

from typing import NamedTuple

import numpy as np
from scipy import stats

from meterwise.stages.core.compiled import Floats
from meterwise.stages.vibration.residual import Residual
from meterwise.stages.vibration.signals import BLOCK_CELLS, Stretch

_BATCH_PER_ORDER, _MOST_BATCHES, _LONGEST_BATCH = 10, 1000, 4096
_RANK = 1e-7


class Scores(NamedTuple):
    """A record's mean score and that mean's covariance. `batches` is 0 if that is theoretical.

    `level` is the factor by which the excitation and the weights scale the mean of a change.
    """

    mean: Floats
    covariance: Floats
    batches: int
    level: float


def batch_of(residual: Residual, samples: int) -> tuple[int, int]:
    """The length of a batch, and how many a record holds."""
    length = max(
        _BATCH_PER_ORDER * (residual.order + 1), min(samples // _MOST_BATCHES, _LONGEST_BATCH)
    )
    return length, max(
        0, (samples - residual.order - residual.delay - residual.instruments) // length
    )


def basis_of(directions: Floats) -> Floats:
    """Orthonormal rows with the span of some rows. Tiny rows count as much as the others."""
    size = np.linalg.norm(directions, axis=1, keepdims=True)
    unit = directions / np.where(size > 1e-12 * size.max(initial=0), size, np.inf)
    _, strength, rows = np.linalg.svd(unit, full_matrices=False)
    return np.asarray(rows[strength > _RANK])


def scores_of(stretch: Stretch, residual: Residual, weights: Floats, estimated: bool) -> Scores:
    """`weights` turn the flattened W Z' into scores. Unless `estimated`, theirs is the identity."""
    length, batches = batch_of(residual, len(stretch))
    back = residual.delay + residual.instruments - 1
    width = residual.cancel.shape[1] + residual.instrument.shape[1]
    total, square, level, before = np.zeros(len(weights)), np.zeros((len(weights),) * 2), 0.0, None
    used = stretch.part(0, batches * length + back + residual.order + stretch.differenced)
    for block in used.blocks(
        length * max(1, 4 * BLOCK_CELLS // width // length), back + residual.order
    ):
        block /= residual.sd
        count = (len(block) - back - residual.order) // length

        def window(first: int, block: Floats = block, count: int = count) -> Floats:
            return block[first : first + count * length]

        w = np.hstack([window(back + lag) for lag in range(residual.order + 1)]) @ residual.cancel.T
        z = (
            np.hstack(
                [window(residual.instruments - 1 - lag) for lag in range(residual.instruments)]
            )
            @ residual.instrument.T
        )
        w, z = w.reshape(count, length, -1), z.reshape(count, length, -1)
        power = np.maximum((w**2).mean(axis=(1, 2)), 1e-300)
        weight = 1 / np.r_[before or power[0], power[:-1]] if estimated else np.ones(count)
        score = (w.swapaxes(1, 2) @ z).reshape(count, -1) @ weights.T * (weight / length)[:, None]
        total, square, before = total + score.sum(axis=0), square + score.T @ score, power[-1]
        level += weight @ (z**2).mean(axis=(1, 2)) / batches
    mean = total / batches
    if not estimated:
        return Scores(mean, np.eye(mean.size) / (batches * length), 0, 1.0)
    return Scores(mean, (square / batches - np.outer(mean, mean)) / (batches - 1), batches, level)


def statistic(scores: Scores, basis: Floats) -> float:
    """The chi2 test within some rows. NaN if there are too few batches for their covariance."""
    if 0 < scores.batches < batches_needed(len(basis)):
        return np.nan
    mean = basis @ scores.mean
    return float(mean @ np.linalg.solve(basis @ scores.covariance @ basis.T, mean))


def batches_needed(dof: int) -> int:
    return 10 + 3 * dof // 2


def limit(dof: int, batches: int, alpha: float) -> float:
    """Hotelling's, which allows for an estimated covariance; with no batches, the chi2's."""
    if not batches:
        return float(stats.chi2.isf(alpha, dof))
    if batches < batches_needed(dof):
        return np.nan
    return float(dof * (batches - 1) / (batches - dof) * stats.f.isf(alpha, dof, batches - dof))


def calibrated(theory: float, healthy: Floats, alpha: float) -> float:
    """From a gamma law with the moments of the healthy statistics, and never below the theory."""
    mean, variance = healthy.mean(), healthy.var(ddof=1) * (1 + 1 / healthy.size)
    return float(
        np.maximum(theory, stats.gamma.isf(alpha, mean**2 / variance, scale=variance / mean))
    )


def one_by_one(scores: Scores, directions: Floats) -> tuple[Floats, Floats, Floats, Floats]:
    """For each direction: its test and its size on its own, then both whatever the others do.

    The latter are the min-max test's, and are NaN for a direction that the others can mimic.
    """
    basis = basis_of(directions)
    own = directions @ basis.T
    with np.errstate(divide="ignore", invalid="ignore"):
        along = directions @ scores.mean
        alone = along**2 / np.einsum("ij,jk,ik->i", directions, scores.covariance, directions)
        size = along / (directions**2).sum(axis=1) / scores.level
        solver = np.linalg.pinv(own.T)
        distinct = np.abs(np.einsum("ij,ij->i", solver, own) - 1) < 1e-6
        joint = np.where(distinct, solver @ basis @ scores.mean, np.nan)
        variance = np.einsum("ij,jk,ik->i", solver, basis @ scores.covariance @ basis.T, solver)
        return alone, size, joint**2 / variance, joint / scores.level
