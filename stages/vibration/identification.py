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
"""The Hankel matrix is dense and square: 128 MB at this size, with work that grows as its cube."""

_SAMPLES_PER_LAG = 20
"""The fewest samples for each covariance that is estimated. With fewer, noise passes for modes."""

_MAX_DAMPING = 0.15
"""Structures are lightly damped. A pole that is damped more than this is taken to fit noise."""

_MIN_DAMPING = 1e-4
"""A pole that is damped less than this is a steady tone, such as a machine's, or is unstable."""

_SAME_FREQUENCY = 0.01
"""Two poles are one mode if their frequencies agree to this fraction. More would merge close
modes."""

_SAME_SHAPE = 0.95
"""Their shapes must also have this modal assurance criterion, which is a squared cosine."""

_SAME_DAMPING = 1.5
"""Their damping must agree within this factor. It is wide, as damping is the least well
estimated."""

_STABLE = 0.5
"""A mode must show at this share of the orders, since the low ones cannot hold every mode."""

_ABOVE_NOISE = 0.3
"""A pole must account for this part of a correlation's sampling error, which is 1 /
sqrt(samples)."""

Complexes = NDArray[np.complex128]


class Poles(NamedTuple):
    """The discrete eigenvalues of some modes, one of each conjugate pair.

    `shape` is modes by channels. `stability` is the share of the model orders at which each shows.
    """

    value: Complexes
    shape: Complexes
    stability: Floats

    @property
    def frequency(self) -> Floats:
        """The natural frequency of each mode, in cycles a sample."""
        return np.asarray(np.abs(np.log(self.value)) / (2 * np.pi))

    @property
    def damping(self) -> Floats:
        """The damping ratio of each mode."""
        return np.asarray(-np.log(self.value).real / np.abs(np.log(self.value)))


def identify(stretch: Stretch, lags: int, max_order: int) -> Poles:
    """Find the modes that some records show steadily.

    The Hankel matrix of the covariances, (7), is the observability matrix O = (H; H F; H F^2; ...)
    times another, by (8). So its leading singular vectors are an O, and F solves O[:-1] F = O[1:]
    in blocks. The poles are the eigenvalues of F, and the shapes are H times its eigenvectors.

    `lags` is the number of block rows, and of block columns, in the Hankel matrix.
    """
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
    # Orders are even, as each mode is a pair of poles.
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
    poles = _stable(Poles(*(np.concatenate(field) for field in zip(*found, strict=True))), top)
    return poles._replace(shape=poles.shape * sd)


def _stable(poles: Poles, top: int) -> Poles:
    """Keep the centre of each cluster of poles that most model orders share.

    On the way in, `stability` holds the order at which each pole was found.
    """
    plausible = (poles.damping > _MIN_DAMPING) & (poles.damping < _MAX_DAMPING)
    poles = Poles._make(field[plausible] for field in poles)
    unit = poles.shape / np.linalg.norm(poles.shape, axis=1, keepdims=True)
    apart = np.abs(np.log(poles.frequency[:, None] / poles.frequency))
    similar = np.abs(unit @ unit.conj().T) ** 2
    alike = (apart < _SAME_FREQUENCY) & (similar > _SAME_SHAPE)
    alike &= np.abs(np.log(poles.damping[:, None] / poles.damping)) < np.log(_SAME_DAMPING)
    by_order = poles.stability[:, None] == np.arange(2, top + 1, 2)
    left, centres, shares = np.ones(poles.value.size, np.bool_), [], []
    while left.any():
        # A pole's support is the number of orders that have one like it.
        support = np.count_nonzero((alike & left) @ by_order.astype(np.float32), axis=1) * left
        if support.max() < max(2, _STABLE * top / 2):
            break
        members = np.flatnonzero(alike[support.argmax()] & left)
        distance = np.abs(poles.value[members, None] - poles.value[members]).sum(axis=1)
        centres.append(centre := members[distance.argmin()])
        shares.append(support.max() / (top / 2))
        # High orders split a mode in two. What lies in its bandwidth, with its shape, is it.
        bandwidth = 2 * max(_SAME_FREQUENCY, poles.damping[centre])
        twins = (apart[centre] < bandwidth) & (similar[centre] > 0.8)
        left &= ~twins & ~alike[support.argmax()]
    order = np.argsort(poles.frequency[centres])
    return Poles(poles.value[centres][order], poles.shape[centres][order], np.array(shares)[order])
