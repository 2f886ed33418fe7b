"""Which spring, part or mass the shifts point to, and by how much it must have changed."""

import numpy as np
from scipy import optimize, stats

from meterwise.stages.vibration.causes import Examined
from meterwise.stages.vibration.reference import StructureModel

_LIMITS = (-0.9, 1.0)
"""The relative changes that are tried."""

_MODEL_SHARE = 0.1
"""A fit may miss each shift by this share of the largest, since no model is exact."""


def located_by_shifts(model: StructureModel, found: Examined) -> str:
    """The one whose shares of the modes' energy fit the shifts best. That bears a wrong model."""
    shift, sd = found.verdict.residual, found.verdict.sd
    seen = ~np.isnan(shift + sd)
    if seen.sum() < 2:
        return ""
    sd = np.hypot(sd[seen], _MODEL_SHARE * np.abs(shift[seen]).max())
    directions = model.dynamics.shifts()[:, seen] / sd
    length = np.linalg.norm(directions, axis=1).clip(1e-300)
    along = directions @ (shift[seen] / sd)
    is_possible = (along > _LIMITS[0] * length**2) & (along < _LIMITS[1] * length**2)
    return model.parameters[int((np.abs(along) / length * is_possible).argmax())] * bool(
        is_possible.any()
    )


def refitted_change(model: StructureModel, part: str, found: Examined) -> float:
    """The relative change of one part that gives the fitted frequencies, or NaN if none does."""
    shift, sd = found.verdict.residual, found.verdict.sd
    if not (seen := ~np.isnan(shift + sd)).any():
        return np.nan

    def misses(change: float) -> np.ndarray:
        poles = np.linalg.eigvals(model.dynamics.sampled({part: change}).F)
        frequency = (
            np.sort(np.abs(np.log(poles.astype(complex))))[::2] * model.dynamics.rate / (2 * np.pi)
        )
        return np.asarray((np.log(frequency / model.frequency) - shift)[seen])

    best = optimize.minimize_scalar(
        lambda change: ((misses(change) / sd[seen]) ** 2).sum(),
        bounds=_LIMITS,
        options={"xatol": 1e-4},
    )
    variance = sd[seen] ** 2 + (_MODEL_SHARE * np.abs(shift[seen]).max()) ** 2
    fits = (misses(best.x) ** 2 / variance).sum() < stats.chi2.isf(1e-3, seen.sum())
    # One frequency can be matched by any part, so a lost mode then leaves the size open.
    is_inside = _LIMITS[0] + 0.01 < best.x < _LIMITS[1] - 0.01 and (
        seen.sum() > 1 or not found.lost
    )
    return float(best.x) if fits and is_inside else np.nan
