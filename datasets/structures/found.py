"""What the reader of any kind of records returns."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from meterwise.schemas.errors import InputError, Problem, listing

SAME_RATE = 1e-3
"""Rates this close, as a fraction, count as one, since files round their time steps."""

_DAYS = (32_874, 73_051), (726_834, 767_011)
"""The years 1990 to 2099, as a spreadsheet counts the days and as MATLAB does."""

_LEAST_STEP = 1e-4
"""As days this is under 9 s. As seconds it would mean over 10 kHz, so days are more likely."""

_REPEATS = 0.05
"""Rounding repeats at least this share of the times. Fewer are rows that were written twice."""

_SECONDS = {"s": 1.0, "sec": 1.0, "seconds": 1.0, "ms": 1e-3, "ns": 1e-9, "min": 60.0}
_SECONDS |= dict.fromkeys(("us", "\u03bcs"), 1e-6)


class RawRecords(NamedTuple):
    """A file's samples by channels, and any rate in Hz and first date that it states."""

    signal: Any
    channels: Sequence[str]
    rate: float | None
    notes: Sequence[str] = ()
    date: Any = None


def refusal(path: Path, cause: str, fix: str) -> InputError:
    return InputError(Problem(cause, fix, str(path)))


def uneven_steps(seconds: NDArray[Any]) -> NDArray[np.int64]:
    """The places at which some times step too far, or not forward.

    Times that are rounded more coarsely than their step repeat, but keep to a straight line.
    """
    steps = np.diff(seconds)
    if (steps == 0).any() and (steps >= 0).all() and steps.any():
        count = np.arange(seconds.size)
        off_line = seconds - np.polyval(np.polyfit(count, seconds, 1), count)
        if np.ptp(off_line) < 1.05 * steps[steps > 0].min() and np.mean(steps == 0) > _REPEATS:
            return np.zeros(0, np.int64)
    # A lost sample doubles a step. Anything well short of that is jitter or rounding.
    return np.flatnonzero(~((steps > 0) & (steps < 1.75 * steps.mean())))


def rate_of_times(path: Path, seconds: NDArray[Any]) -> float:
    """The sampling rate that a list of times in seconds shows, if they are evenly spaced."""
    seconds = np.asarray(seconds, float) - (seconds[0] if len(seconds) else 0)
    if seconds.size < 2 or uneven_steps(seconds).size:
        raise refusal(path, "the times are not evenly spaced", "Cut it at the gap, or resample it.")
    if np.diff(seconds).all():
        return float((seconds.size - 1) / seconds[-1])
    return float(1 / np.polyfit(np.arange(seconds.size), seconds, 1)[0])


def seconds_in(path: Path, unit: str | None, time: Any) -> float:
    """The seconds in one unit of a clock that starts with these two or more `time`s."""
    if unit in _SECONDS:
        return _SECONDS[unit]
    is_a_day = any(first < time[0] < last for first, last in _DAYS)
    if not unit and is_a_day and abs(time[1] - time[0]) < _LEAST_STEP:
        return 86_400.0
    if unit or abs(time[0]) > 1e11:  # too late for an epoch in seconds
        fix = 'State it in s or ms, as in the heading "time (s)".'
        raise refusal(path, "the unit of the time is not known", fix)
    return 1.0


def without_clocks(path: Path, found: RawRecords, rate: float | None) -> RawRecords:
    """Take out any channel that counts the samples, or the time at a `rate`."""
    start = np.asarray(found.signal[:50])
    steps = np.diff(start, axis=0)
    has_names = not all(map(str.isdigit, found.channels or ()))
    if len(start) <= 5 or (found.rate and has_names):  # then the file has said what is what
        return found
    is_clock = (steps > 0).all(axis=0) & np.isclose(steps, steps[0], rtol=1e-4, atol=0).all(axis=0)
    for place in np.flatnonzero(is_clock).tolist():
        ticks = np.array([1 / rate, 1e3 / rate, 1] if rate else [])
        if is_clock.all() or not np.isclose(ticks, steps[0, place], rtol=SAME_RATE, atol=0).any():
            cause = f'"{found.channels[place]}" counts steadily, so it is no channel'
            raise refusal(path, cause, 'Name it "time (s)" or "time (ms)", or remove it.')
    if not is_clock.any():
        return found
    kept = np.flatnonzero(~is_clock).tolist()
    return found._replace(signal=found.signal[:, kept], channels=[found.channels[k] for k in kept])


def from_channels(
    path: Path,
    samples: Sequence[NDArray[Any]],
    names: Sequence[str],
    rates: Sequence[float],
    starts: Sequence[float] = (),
) -> RawRecords:
    """Put channels side by side that a file holds one by one. `starts` are in seconds."""
    if rates and starts and np.ptp(starts) * rates[0] > 0.5:
        late = names[int(np.argmax(starts))]
        cause = f"the channels differ in their start: that of {late} is {np.ptp(starts):g} s later"
        raise refusal(path, cause, "Cut them alike, or save each run in a file of its own.")
    if len(set(names)) < len(names) or not all(names):
        names = [str(number + 1) for number in range(len(names))]
    if (rates and np.ptp(rates) > SAME_RATE * rates[0]) or len(set(map(len, samples))) > 1:
        different = listing(f"{rate:g}" for rate in sorted(set(rates)))
        cause = f"the channels differ in sampling rate ({different} Hz) or in length"
        raise refusal(path, cause, "Resample and cut them alike.")
    return RawRecords(
        np.column_stack(samples).astype(np.float64), names, rates[0] if rates else None
    )
