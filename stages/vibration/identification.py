"""Covariance-driven subspace identification, with the physical modes picked by their stability.

A model is fitted at every even order. A physical mode keeps its frequency, damping and shape from
one order to the next, and a mode that only fits noise does not.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import fft, linalg, sparse

from meterwise.stages.compiled import Flags, Floats, Integers
from meterwise.stages.vibration.signals import Stretch, covariance_parts, stacked

MAX_HANKEL_ROWS = 4000
"""The Hankel matrix is dense and square: 128 MB at this size, with work that grows as its cube."""

SAMPLES_PER_LAG = 20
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

_SLIGHT_DAMPING = 0.003
"""This is added to both first. Damping that slight hardly shows within the lags."""

_STABLE = 0.5
"""A mode must show at this share of the orders, since the low ones cannot hold every mode."""

_ABOVE_NOISE = 0.3
"""A pole must account for this part of a correlation's sampling error, which is 1 /
sqrt(samples)."""

_EXPLAINED, _EXPLAINED_SD = (0.1, 0.3), 4.5
"""A mode must make a share of the spectrum at its frequency, which lies between these two. Within
them it is so many times the spectrum's own relative error, of which noise reaches up to 3.5.
"""

_PARTS = 24
"""The scatter between so many spells of the records gives each sd, to within 15 %."""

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


class Identified(NamedTuple):
    """The steady `poles`, and in `every` all the plausible ones, with their orders as stability.

    `frequency_sd` is in cycles a sample. A pole `is_strong` if it makes much of the spectrum.
    """

    poles: Poles
    frequency_sd: Floats
    damping_sd: Floats
    is_strong: Flags
    every: Poles


def identify(stretches: Sequence[Stretch], lags: int, max_order: int) -> Identified:
    """Find the modes that some records show steadily.

    The Hankel matrix of the covariances, (7), is the observability matrix O = (H; H F; H F^2; ...)
    times another, by (8). So its leading singular vectors are an O, and F solves O[:-1] F = O[1:]
    in blocks. The poles are the eigenvalues of F, and the shapes are H times its eigenvectors.

    `lags` is the number of block rows, and of block columns, in the Hankel matrix.
    """
    stretch, samples = stretches[0], sum(map(len, stretches))
    count = len(stretch.channels)
    if lags * count > MAX_HANKEL_ROWS:
        cause = f"{lags} lags of {count} channels is past the limit of {MAX_HANKEL_ROWS:,} rows"
        raise stretch.refusal(cause, "Use fewer lags or channels.")
    if samples < (needed := 2 * SAMPLES_PER_LAG * lags):
        cause = f"the records are too short: {samples:,} samples, where {lags} lags need {needed:,}"
        raise stretch.refusal(cause, "Record for longer, or use fewer lags.")
    # The first lags are left out, as sensor noise and its differences reach them.
    parts = covariance_parts(stretches, 2 * lags + 1, _PARTS)
    sd = np.sqrt(np.diag(parts[:, 0].sum(axis=0)))
    parts /= np.outer(sd, sd)
    hankel = stacked(parts.sum(axis=0), np.arange(lags) + 2, -np.arange(lags))
    # Orders are even, as each mode is a pair of poles.
    top = min(max_order, (lags - 1) * count) // 2 * 2
    _, basis = linalg.eigh(hankel @ hankel.T, subset_by_index=(len(hankel) - top, len(hankel) - 1))
    basis = basis[:, ::-1]
    fits = _FitsByOrder(parts, hankel, basis)
    found = [fits.poles_at(order, samples) for order in range(2, top + 1, 2)]
    every = Poles(*(np.concatenate(field) for field in zip(*found, strict=True)))
    plausible = (every.damping > _MIN_DAMPING) & (every.damping < _MAX_DAMPING)
    every = Poles._make(field[plausible] for field in every)
    modes, least = [], np.clip(_EXPLAINED_SD * np.sqrt((2 * lags + 2) / samples), *_EXPLAINED)
    for centre, members, share in _clusters(every, top):
        # High orders have spare poles, which blur any one pole's share and sd, but not the centre.
        some = [
            (every.value[at], int(every.stability[at]))
            for at in members[members.size * np.array([1, 2, 3]) // 6]
        ]
        is_strong = np.median([fits.explained(*own) for own in some]) > least
        modes.append((every.frequency[centre], centre, share, is_strong, *fits.scatter(*some[0])))
    frequency, centres, shares, strong, relative_sd, damping_sd = np.reshape(
        sorted(modes), (-1, 6)
    ).T
    kept = centres.astype(np.int64)
    poles = Poles(every.value[kept], every.shape[kept] * sd, shares)
    return Identified(poles, frequency * relative_sd, damping_sd, strong > 0, every)


class _FitsByOrder:
    """The models of every order, from the leading singular vectors of a Hankel matrix."""

    def __init__(self, parts: Floats, hankel: Floats, basis: Floats) -> None:
        self._parts, self._covariance, self._count = parts, parts.sum(axis=0), parts.shape[-1]
        # One QR serves every order, as each order's columns are the first of the next's.
        self._q, self._r = np.linalg.qr(basis[: -self._count])
        self._shifted, self._across = self._q.T @ basis[self._count :], basis.T @ hankel
        self._output = basis[: self._count]
        self._eigen: dict[int, tuple[Complexes, Complexes, Complexes]] = {}

    def poles_at(self, order: int, samples: int) -> Poles:
        """The poles of one order that stand above the noise, with that order as stability."""
        kept = np.s_[:order, :order]
        value, right = np.linalg.eig(linalg.solve_triangular(self._r[kept], self._shifted[kept]))
        shape = (self._output[:, :order] @ right).T
        reach = np.linalg.solve(right, self._across[:order, : self._count])
        self._eigen[order] = value.astype(complex), right.astype(complex), reach.astype(complex)
        part = np.linalg.norm(shape, axis=1) * np.linalg.norm(reach, axis=1)
        stands = (value.imag > 0) & (part > _ABOVE_NOISE / np.sqrt(samples))
        return Poles(self._eigen[order][0][stands], shape[stands], np.full(stands.sum(), order))

    def explained(self, pole: complex, order: int) -> float:
        """The share of the spectrum that a pole makes, at its frequency and along its shape."""
        value, right, reach = self._eigen[order]
        own, lag = np.abs(value - pole).argmin(), np.arange(len(self._covariance))
        window = (1 - lag / lag.size) * (pole / abs(pole)) ** -lag
        window[0] = 0.5
        half = np.tensordot(window, self._covariance, 1)
        shape = self._output[:, :order] @ right[:, own]
        along = np.linalg.pinv(half + half.conj().T, 1e-10, hermitian=True) @ shape
        made = np.vdot(along, shape) * (reach[own] @ along) * (window @ pole ** (lag - 2.0))
        return float(made.real / np.vdot(along, half @ along).real)

    def scatter(self, pole: complex, order: int) -> Floats:
        """The sd of a pole's frequency over that frequency, and the sd of its damping ratio.

        To first order it moves by w (dH[1:] - pole dH[:-1]) v, where the row w and the column v
        pick its mode out of O and out of the other factor of the Hankel matrix H. Each spell of the
        records gives one such move.
        """
        value, right, _ = self._eigen[order]
        own, across = np.abs(value - pole).argmin(), self._across[:order]
        left = linalg.solve_triangular(self._r[:order, :order], np.linalg.inv(right)[own], "T")
        row = (self._q[:, :order] @ left).reshape(-1, self._count)
        row = np.pad(row, ((1, 0), (0, 0))) - pole * np.pad(row, ((0, 1), (0, 0)))
        column = right[:, own] / (across**2).sum(axis=1) @ across  # whose rows are orthogonal
        # All blocks on one antidiagonal of H are one covariance, so its weight is a convolution.
        spectra = fft.fft([row, column.reshape(row.shape)], 2 * len(row), axis=1)
        weights = fft.ifft(spectra[0][:, :, None] * spectra[1][:, None], axis=0).ravel()
        weights /= pole * np.log(pole)
        moves = self._parts[:, 2:].reshape(len(self._parts), -1) @ np.c_[weights.real, weights.imag]
        return np.asarray(np.sqrt(len(moves)) * moves.std(axis=0, ddof=1))


def _clusters(poles: Poles, top: int) -> Iterator[tuple[int, Integers, float]]:
    """Yield the centre and the members of each cluster that many orders share, and that share.

    `stability` holds the order at which each pole was found.
    """
    unit = poles.shape / np.linalg.norm(poles.shape, axis=1, keepdims=True)
    apart = np.abs(np.log(poles.frequency[:, None] / poles.frequency))
    similar = np.abs(unit @ unit.conj().T) ** 2
    alike = (apart < _SAME_FREQUENCY) & (similar > _SAME_SHAPE)
    damping = poles.damping + _SLIGHT_DAMPING
    alike &= np.abs(np.log(damping[:, None] / damping)) < np.log(_SAME_DAMPING)
    by_order = poles.stability[:, None] == np.arange(2, top + 1, 2)
    links = sparse.csr_array(alike, dtype=np.float32)
    left = np.ones(poles.value.size, np.bool_)
    while left.any():
        # A pole's support is the number of orders that have one like it.
        support = np.count_nonzero(links @ (by_order & left[:, None]), axis=1) * left
        if support.max() < max(2, _STABLE * top / 2):
            break
        members = np.flatnonzero(alike[support.argmax()] & left)
        distance = np.abs(poles.value[members, None] - poles.value[members]).sum(axis=1)
        yield (centre := members[distance.argmin()]), members, support.max() / (top / 2)
        # High orders split a mode in two. What lies in its bandwidth, with its shape, is it.
        bandwidth = 2 * max(_SAME_FREQUENCY, poles.damping[centre])
        twins = (apart[centre] < bandwidth) & (similar[centre] > 0.8)
        left &= ~twins & ~alike[support.argmax()]
