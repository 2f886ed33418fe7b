"""The rows of a table of mode shapes that best tell the modes apart."""

from typing import Any

import numpy as np
from scipy import linalg

from meterwise.stages.compiled import Floats, Integers


def kammer_rows(shapes: Floats, count: int) -> list[int]:
    """Effective independence: the row that adds least to telling the modes apart goes, in turn."""
    kept = list(range(len(shapes)))
    while len(kept) > count:
        # With fewer sensors than modes each is needed alike, and the ridge keeps the strongest.
        left, strength, _ = np.linalg.svd(shapes[kept], full_matrices=False)
        share = strength**2 / (strength**2 + 1e-6 * strength[0] ** 2)
        del kept[int((left**2 @ share).argmin())]
    return kept


def most_independent(seen: Any, count: int) -> Integers:
    """The rows that pivoting picks first, in several rounds if more are wanted than the rank."""
    left = np.arange(len(seen))
    picked: list[int] = []
    while len(picked) < count and left.size:
        order = linalg.qr(seen[left].T, mode="r", pivoting=True)[1][: seen.shape[1]]
        picked += left[order].tolist()
        # Their neighbours in a fine mesh see just the same, and would only be twins.
        unit = seen[left] / np.linalg.norm(seen[left], axis=1, keepdims=True).clip(1e-300)
        left = np.delete(
            left,
            np.r_[order, np.flatnonzero((np.abs(unit @ unit[order].conj().T) > 0.99).any(axis=1))],
        )
    return np.array(picked[:count])
