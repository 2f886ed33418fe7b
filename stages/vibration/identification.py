"""Covariance-driven subspace identification, with the physical modes picked by their stability.

A model is fitted at every even order. A physical mode keeps its frequency, damping and shape from
one order to the next, and a mode that only fits noise does not.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from meterwise.stages.core.compiled import Floats
from meterwise.stages.vibration.signals import Stretch, covariances, stacked

MAX_HANKEL_ROWS = 4000

_SAMPLES_PER_LAG = 20
_MAX_DAMPING, _MIN_DAMPING = 0.15, 1e-4
_SAME_FREQUENCY, _SAME_SHAPE, _SAME_DAMPING = 0.01, 0.95, 1.5
_STABLE, _ABOVE_NOISE = 0.5, 0.3

Complexes = NDArray[np.complex128]


class Poles(NamedTuple):
    """Discrete eigenvalues, one of each conjugate pair, and their shapes as modes by channels."""

    value: Complexes
    shape: Complexes
    stability: Floats

    @property
    def frequency(self) -> Floats:
        """In cycles a sample."""
        return np.asarray(np.abs(np.log(self.value)) / (2 * np.pi))

    @property
    def damping(self) -> Floats:
        return np.asarray(-np.log(self.value).real / np.abs(np.log(self.value)))


def identify(stretch: Stretch, lags: int, max_order: int) -> Poles:
    """`lags` is the number of block rows, and of block columns, in the Hankel matrix."""
    count = len(stretch.channels)
    if lags * count > MAX_HANKEL_ROWS:
        cause = f"{lags} lags of {count} channels is past the limit of {MAX_HANKEL_ROWS:,} rows"
        raise stretch.refusal(cause, "Use fewer lags or channels.")
    if len(stretch) < (needed := 2 * _SAMPLES_PER_LAG * lags):
        cause = (
            f"the records are too short: {len(stretch):,} samples, where {lags} lags need "
            f"{needed:,}"
        )
        raise stretch.refusal(cause, "Record for longer, or use fewer lags.")
    # The first lags are left out, as sensor noise and its differences reach them.
    covariance = covariances(stretch, 2 * lags + 1)
    sd = np.sqrt(np.diag(covariance[0]))
    hankel = stacked(covariance / np.outer(sd, sd), np.arange(lags) + 2, -np.arange(lags))
    top = min(max_order, (lags - 1) * count) // 2 * 2
    _, basis = linalg.eigh(hankel @ hankel.T, subset_by_index=(len(hankel) - top, len(hankel) - 1))
    basis = basis[:, ::-1]
    # One QR serves every order, as each order's columns are the first of the next's.
    q, r = np.linalg.qr(basis[:-count])
    shifted, reach = q.T @ basis[count:], basis.T @ hankel[:, :count]
    found = []
    for order in range(2, top + 1, 2):
        value, vectors = np.linalg.eig(
            linalg.solve_triangular(r[:order, :order], shifted[:order, :order])
        )
        shape = (basis[:count, :order] @ vectors).T
        # The part of the covariance that each pole accounts for.
        part = np.linalg.norm(shape, axis=1) * np.linalg.norm(
            np.linalg.solve(vectors, reach[:order]), axis=1
        )
        kept = (value.imag > 0) & (part > _ABOVE_NOISE / np.sqrt(len(stretch)))
        found.append((value[kept], shape[kept], np.full(np.count_nonzero(kept), order)))
    poles = _stable(Poles(*(np.concatenate(one) for one in zip(*found, strict=True))), top)
    return poles._replace(shape=poles.shape * sd)


def _stable(poles: Poles, top: int) -> Poles:
    """The centre of each cluster that most orders share. `stability` comes in as the order."""
    poles = Poles._make(
        one[(poles.damping > _MIN_DAMPING) & (poles.damping < _MAX_DAMPING)] for one in poles
    )
    unit = poles.shape / np.linalg.norm(poles.shape, axis=1, keepdims=True)
    apart = np.abs(np.log(poles.frequency[:, None] / poles.frequency))
    similar = np.abs(unit @ unit.conj().T) ** 2
    alike = (apart < _SAME_FREQUENCY) & (similar > _SAME_SHAPE)
    alike &= np.abs(np.log(poles.damping[:, None] / poles.damping)) < np.log(_SAME_DAMPING)
    by_order = poles.stability[:, None] == np.arange(2, top + 1, 2)
    left, centres, shares = np.ones(poles.value.size, np.bool_), [], []
    while left.any():
        support = np.count_nonzero((alike & left) @ by_order.astype(np.float32), axis=1) * left
        if support.max() < max(2, _STABLE * top / 2):
            break
        members = np.flatnonzero(alike[support.argmax()] & left)
        centres.append(
            members[np.abs(poles.value[members, None] - poles.value[members]).sum(axis=1).argmin()]
        )
        shares.append(support.max() / (top / 2))
        # High orders split a mode in two. What lies in its bandwidth, with its shape, is it.
        twins = (apart[centres[-1]] < 2 * max(_SAME_FREQUENCY, poles.damping[centres[-1]])) & (
            similar[centres[-1]] > 0.8
        )
        left &= ~twins & ~alike[support.argmax()]
    order = np.argsort(poles.frequency[centres])
    return Poles(poles.value[centres][order], poles.shape[centres][order], np.array(shares)[order])
