"""Poles that are no modes: harmonics of a pick-up or a machine, and halves of a split mode."""

import numpy as np

from meterwise.stages.compiled import Flags, Floats
from meterwise.stages.vibration.identification import Complexes

_SAME_SHAPE = 0.9
"""A forced response takes a mode's shape, and so has this modal assurance with another pole."""

_FEWEST_CHANNELS = 3
"""With fewer, two true modes often look alike."""

_NARROW, _WANDER = 0.01, 0.02
"""A harmonic that comes and goes seems damped by up to the first, and off by up to the second."""

_SHARP = 0.003
"""One that is this narrow and this exact needs no likeness of shape. A frame's 1 : 3 : 5 is not."""

_FEWEST_IN_A_SERIES, _HIGHEST_MULTIPLE = 3, 10

_SPLIT = 0.06
"""Two poles of one shape within this share of each other are one mode whose frequency has moved."""


def likeness(shape: Complexes) -> Floats:
    """The modal assurance of each pair of shapes, or 0 where that says nothing."""
    unit = shape / np.linalg.norm(shape, axis=1, keepdims=True)
    alike = np.abs(unit @ unit.conj().T) ** 2 * (1 - np.eye(len(unit)))
    return np.asarray(alike * (shape.shape[1] >= _FEWEST_CHANNELS))


def are_harmonics(frequency: Floats, damping: Floats, shape: Complexes) -> Flags:
    """Mark the narrow poles that stand at whole multiples of one of them."""
    repeats = (likeness(shape) > _SAME_SHAPE).any(axis=1)
    ratio = frequency / frequency[:, None]
    multiple = ratio.round().clip(1, _HIGHEST_MULTIPLE)
    error = np.abs(ratio / multiple - 1)
    wandering = _series(error < _WANDER, damping < _NARROW)
    is_forced = 2 * (wandering & repeats).sum(axis=1) > wandering.sum(axis=1)
    exact = _series(error < _SHARP, damping < _SHARP)
    return np.asarray(wandering[is_forced].any(axis=0) | exact.any(axis=0))


def _series(is_multiple: Flags, is_narrow: Flags) -> Flags:
    """A row for each series that is long enough, which marks its poles."""
    series = is_multiple & is_narrow & is_narrow[:, None]
    return np.asarray(series[series.sum(axis=1) >= _FEWEST_IN_A_SERIES])


def are_halves(frequency: Floats, shape: Complexes, stability: Floats) -> Flags:
    """Mark the less stable of two poles that are one mode."""
    is_near = np.abs(np.log(frequency / frequency[:, None])) < _SPLIT
    is_twin = is_near & (likeness(shape) > (1 + _SAME_SHAPE) / 2)
    return np.asarray((is_twin & (stability > stability[:, None])).any(axis=1))
