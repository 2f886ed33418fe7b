"""The information of a design, against the paper's formulas in arithmetic of 80 digits."""

from itertools import combinations

import mpmath
import numpy as np
import pytest

from meterwise.datasets import open_structure
from meterwise.stages import placement

MASSES, ORDER, INSTRUMENTS, RATE, DAMPING = 5, 5, 6, 60, 0.02


def array(matrix):
    return np.array(matrix.tolist(), object)


def solved(left, right):
    return array(mpmath.matrix(left.tolist()) ** -1) @ right


def exact_model(mass, spring):
    """F, the covariance of the state, and the derivative of F by each spring, in displacements."""
    links, root = np.eye(MASSES, dtype=int) - np.eye(MASSES, k=-1, dtype=int), np.diag(mass**0.5)
    inverse, stiffness = np.diag(1 / mass), links.T @ np.diag(spring) @ links
    squares, axes = map(
        array, mpmath.eigsy(mpmath.matrix((root @ inverse @ stiffness @ inverse @ root).tolist()))
    )
    damping = root @ axes @ np.diag(2 * DAMPING * squares[:, 0] ** 0.5) @ axes.T @ root

    def sampled(spring):
        flow = np.zeros((3 * MASSES,) * 2, object)
        flow[:MASSES, MASSES : 2 * MASSES] = np.eye(MASSES, dtype=int)
        forces = -links.T @ np.diag(spring) @ links, -damping, np.eye(MASSES, dtype=int)
        flow[MASSES : 2 * MASSES] = inverse @ np.hstack(forces)
        return np.hsplit(
            array(mpmath.expm(mpmath.matrix(flow.tolist()) / RATE))[: 2 * MASSES], [2 * MASSES]
        )

    (transition, push), step = sampled(spring), mpmath.mpf("1e-35")
    state, power = push @ push.T, transition
    for _ in range(22):
        state, power = state + power @ state @ power.T, power @ power
    slopes = [
        (sampled(spring * (1 + step * own))[0] - transition) / step
        for own in np.eye(MASSES, dtype=int)
    ]
    powers, moved = [np.eye(2 * MASSES, dtype=int).astype(object)], [0 * np.array(slopes)]
    for _ in range(2 * ORDER + INSTRUMENTS):
        moved += [moved[-1] @ transition + powers[-1] @ np.array(slopes)] * (len(moved) <= ORDER)
        powers.append(powers[-1] @ transition)
    return np.array(powers), np.array([own @ state for own in powers]), np.array(moved)


def exact_information(powers, lagged, moved, pair):
    """The diagonal of M' inverse(Sigma) M, with W in the autoregressive form of the paper."""

    def covariance(rows, columns):
        def block(lag):
            return lagged[lag][np.ix_(pair, pair)] if lag >= 0 else block(-lag).T

        return np.block([[block(row - column) for column in columns] for row in rows])

    seen = np.vstack(powers[:ORDER, pair])
    cancel = np.hstack([-solved(seen.T, powers[ORDER, pair].T).T, np.eye(2, dtype=int)])
    future, past = np.arange(ORDER + 1), -np.arange(INSTRUMENTS)
    sigma = sum(
        np.kron(cancel @ covariance(future + lag, future) @ cancel.T, covariance(past + lag, past))
        for lag in range(-ORDER, ORDER + 1)
    )
    reach = np.hstack([lagged[-time][:, pair] for time in past])
    means = np.array(
        [(cancel @ np.vstack(own[:, pair]) @ reach).ravel() for own in moved.swapaxes(0, 1)]
    )
    return (means.T * solved(sigma, means.T)).sum(axis=0).astype(float)


@pytest.mark.parametrize("seed", range(3))
def test_the_information_is_right_or_is_labelled_as_a_lower_bound(seed):
    mass, spring = 10 ** np.random.default_rng(seed).uniform(-0.5, 0.5, (2, MASSES)) * [[1], [1000]]
    ends = ["ground", *(f"m{at}" for at in range(MASSES))]
    springs = {
        f"k{at}": {"between": ends[at : at + 2], "stiffness": k} for at, k in enumerate(spring)
    }
    content = {"masses": dict(zip(ends[1:], mass, strict=True)), "springs": springs}
    structure = open_structure(content | {"damping_ratio": DAMPING, "sampling_rate": RATE})
    result = placement(
        structure, sensors=2, criterion="stiffness", order=ORDER, instruments=INSTRUMENTS
    )
    pairs = [np.flatnonzero(design).tolist() for design in result["selected"].values]
    assert sorted(pairs) == list(map(list, combinations(range(MASSES), 2)))
    with mpmath.workdps(80):
        model = exact_model(*(np.array(list(map(mpmath.mpf, own))) for own in (mass, spring)))
        ratio = result["information"].values[:, 0] / [
            exact_information(*model, own) for own in pairs
        ]
    is_bound = result["information_is_bound"].values[:, 0]
    np.testing.assert_allclose(ratio[~is_bound], 1, rtol=1e-3)
    assert (ratio[is_bound] < 1.001).all()
    assert is_bound.sum() <= 3
