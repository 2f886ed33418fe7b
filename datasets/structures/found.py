"""What the reader of any kind of records returns."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from meterwise.schemas.errors import InputError, Problem

SAME_RATE = 1e-3
"""Rates this close, as a fraction, count as one, since files round their time steps."""


class RawRecords(NamedTuple):
    """The samples by channels that a file holds, and its sampling rate in Hz if it states one."""

    signal: Any
    channels: Sequence[str]
    rate: float | None
    notes: Sequence[str] = ()


def refusal(path: Path, cause: str, fix: str) -> InputError:
    return InputError(Problem(cause, fix, str(path)))
