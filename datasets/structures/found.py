"""What the reader of any kind of records returns."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from meterwise.schemas.errors import InputError, Problem, listing

SAME_RATE = 1e-3
"""Rates this close, as a fraction, count as one, since files round their time steps."""


class RawRecords(NamedTuple):
    """A file's samples by channels, and any rate in Hz and first date that it states."""

    signal: Any
    channels: Sequence[str]
    rate: float | None
    notes: Sequence[str] = ()
    date: Any = None


def refusal(path: Path, cause: str, fix: str) -> InputError:
    return InputError(Problem(cause, fix, str(path)))


def rate_of_times(path: Path, seconds: NDArray[Any]) -> float:
    """The sampling rate that a list of times in seconds shows, if they are evenly spaced."""
    steps = np.diff(np.asarray(seconds, float))
    # A lost sample doubles a step. Anything well short of that is jitter or rounding.
    if not steps.size or not ((steps > 0) & (steps < 1.75 * steps.mean())).all():
        raise refusal(path, "the times are not evenly spaced", "Cut it at the gap, or resample it.")
    return float(1 / steps.mean())


def from_channels(
    path: Path, samples: Sequence[NDArray[Any]], names: Sequence[str], rates: Sequence[float]
) -> RawRecords:
    """Put channels side by side that a file holds one by one."""
    if (rates and np.ptp(rates) > SAME_RATE * rates[0]) or len(set(map(len, samples))) > 1:
        different = listing(f"{rate:g}" for rate in sorted(set(rates)))
        cause = f"the channels differ in sampling rate ({different} Hz) or in length"
        raise refusal(path, cause, "Resample and cut them alike.")
    return RawRecords(
        np.column_stack(samples).astype(np.float64), names, rates[0] if rates else None
    )
