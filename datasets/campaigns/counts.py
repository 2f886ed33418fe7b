"""A totaliser's counts as measurements: the rise from each sound count to the next."""

from collections import Counter
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from meterwise.stages.physics.clock import Spans, Times

_Floats = NDArray[np.float64]

_FASTEST = 3
"""A real rise may be this many times the usual high rate. A glitch implies far more."""

_SLIP = 0.1
"""A fall of under this share of the usual rise is a slip of the count, and no reset."""

_RARELY = 0.1
"""A flow that stands still in over this share of the steps is one that comes and goes."""

_LEAP = 100
"""A rise that no fall takes back must be this many times too fast before it is doubted."""

_MOST_LEAPS = 2
"""A bad first count and a bad last one make two. More leaps are taken as batches."""


class Rises(NamedTuple):
    """What was counted in some spans, and how many counts were set aside for each cause."""

    spans: Spans
    amount: _Floats
    set_aside: Counter[str]


def rises(time: Times, count: _Floats, rollover: float) -> Rises:
    """Take the differences of the sound counts, however far apart they are.

    A fall that is taken back marks bad counts. Any other is a roll-over or a reset, and the flow
    across a reset is unknown.
    """
    is_read = np.isfinite(count)
    is_possible = is_read & (np.isinf(rollover) | ((count >= 0) & (count <= rollover)))
    # If most counts lie beyond the roll-over, it is that which is wrong.
    is_kept = is_possible if 2 * is_possible.sum() > is_read.sum() else is_read
    time = time[is_kept]
    count = count[is_kept]
    causes = Counter({"bad count": int((is_read & ~is_kept).sum())})
    fastest = _FASTEST * _high_rate(time, count)
    count, causes["count slipped"] = _without_slips(count)
    is_sound = _sound_counts(time, count, fastest)
    causes["bad count"] += int((~is_sound).sum())
    time = time[is_sound]
    count = count[is_sound]
    is_stuck = _stuck_counts(time, count, fastest)
    causes["count stuck"] = int(is_stuck.sum())
    time = time[~is_stuck]
    rise = np.diff(count[~is_stuck])
    took = np.diff(time)

    wrapped = rise + rollover
    rolls = (rise < -rollover / 2) & (wrapped >= 0) & (wrapped <= fastest * took)
    rise = np.where(rolls, wrapped, rise)
    causes["count reset"] = int((rise < 0).sum())
    is_leap = _leaps(rise, took, fastest)
    causes["count leapt"] = int(is_leap.sum())
    # In a long silence the count may have gone round once more, and nothing would show it.
    is_unclear = np.isfinite(fastest) & (fastest / _FASTEST * took > rollover)
    causes["count may have rolled over"] = int(is_unclear.sum())
    is_known = (rise >= 0) & ~is_leap & ~is_unclear
    return Rises(Spans(time[:-1], time[1:]).at(is_known), rise[is_known], +causes)


def _high_rate(time: Times, count: _Floats) -> float:
    """A high quantile of the rate, since the highest may be a glitch. So may any beside a fall."""
    rise = np.diff(count)
    falls = np.r_[False, rise < 0, False]
    is_clear = (rise > 0) & ~falls[:-2] & ~falls[2:]
    chosen = is_clear if is_clear.any() else rise > 0
    if not chosen.any():
        return np.inf
    return float(np.quantile((rise / np.diff(time))[chosen], 0.95, method="lower"))


def _without_slips(count: _Floats) -> tuple[_Floats, int]:
    """Hold the count where it slips back by its last digit, or by little else."""
    rise = np.diff(count)
    if not (rise < 0).any():
        return count, 0
    digits = (places for places in range(7) if np.array_equal(count.round(places), count))
    slip = 1.5 * 10.0 ** -next(digits, 7)
    if (rise > 0).any():
        slip = max(slip, _SLIP * np.quantile(rise[rise > 0], 0.5, method="lower"))
    is_fall = (rise < -slip) | ((rise < 0) & (count[1:] == 0))
    runs = np.split(count, np.flatnonzero(is_fall) + 1)
    held = np.concatenate([np.maximum.accumulate(run) for run in runs])
    return held, int((held != count).sum())


def _sound_counts(time: Times, count: _Floats, fastest: float) -> NDArray[np.bool_]:
    """Mark the counts that belong to no spike and to no drop-out."""
    count = count.copy()
    is_sound = np.ones(count.size, np.bool_)
    # The briefest go first, lest the jump back from a drop-out seem to take back a reset.
    lengths = {}
    for top in np.flatnonzero(np.diff(count) < 0).tolist():
        bad = _glitch(time, count, top, fastest)
        lengths[top] = bad.stop - bad.start if bad else count.size
    for top in sorted(lengths, key=lengths.__getitem__):
        bad = _glitch(time, count, top, fastest) if count[top + 1] < count[top] else None
        if bad:
            is_sound[bad] = False
            # A later fall must be judged against sound counts.
            ends = [bad.start - 1, bad.stop]
            count[bad] = np.interp(time[bad], time[ends], count[ends])
    return is_sound


def _glitch(time: Times, count: _Floats, top: int, fastest: float) -> slice | None:
    """The fewest counts without which the fall after `top` is gone, if a jump takes it back."""
    fall = count[top] - count[top + 1]
    may_be_reset = count[top + 1] <= fastest * (time[top + 1] - time[top])
    # Either the counts after the fall are too low, or those before it are too high.
    low = slice(top + 1, top + 1 + _run(count[top + 1 :], count[top], 1))
    high = slice(top + 1 - _run(count[top::-1], count[top + 1], -1), top + 1)
    choices = []
    for bad in (low, high):
        if bad.start == 0 or bad.stop == count.size:
            continue
        rise = np.diff(count[bad.start - 1 : bad.stop + 1])
        took = np.diff(time[bad.start - 1 : bad.stop + 1])
        # After a real reset the count also gets back to where it was, but at its own pace.
        is_jump = (rise >= fall / 2) & ((rise > fastest / 2 * took) | ~may_be_reset)
        pace = rise.sum() / took.sum()
        if is_jump.any() and (pace <= fastest or rise.sum() < fall / 2):
            # Of two counts that may each be the bad one, the wrong choice leaves a jump beside it.
            around = np.r_[
                max(bad.start - 2, 0) : bad.start, bad.stop : min(bad.stop + 2, time.size)
            ]
            peak = (np.diff(count[around]) / np.diff(time[around])).max()
            choices.append((bad.stop - bad.start, peak, bad))
    return min(choices, key=lambda choice: choice[:2])[2] if choices else None


def _stuck_counts(time: Times, count: _Floats, fastest: float) -> NDArray[np.bool_]:
    """Mark the counts that stand still and then catch up at a rate which the flow never has.

    A flow that often stops may also have a rare high rate, so its counts are left as they are.
    """
    is_new = np.diff(count, prepend=np.nan) != 0
    first = np.flatnonzero(is_new)
    rise = np.diff(count[first])
    catches_up = rise > fastest / 2 * (time[first[1:]] - time[first[1:] - 1])
    catches_up &= rise <= fastest / 2 * np.diff(time[first])
    is_stuck = ~is_new & np.r_[catches_up, False][np.cumsum(is_new) - 1]
    stops = np.count_nonzero(~is_new & ~is_stuck)
    return np.asarray(is_stuck & (stops <= _RARELY * count.size))


def _run(count: _Floats, level: float, sign: int) -> int:
    """How many counts come before the first that reaches a level from below, or from above."""
    seen = 64
    while True:
        reaches = sign * count[:seen] >= sign * level
        if reaches.any():
            return int(reaches.argmax())
        if seen >= count.size:
            return count.size
        seen *= 8


def _leaps(rise: _Floats, took: Times, fastest: float) -> NDArray[np.bool_]:
    """Mark a rise that dwarfs all the others together, as when a meter is exchanged."""
    is_leap = rise > _LEAP * fastest * took
    is_leap &= rise > _FASTEST * rise[~is_leap & (rise > 0)].sum()
    return np.asarray(is_leap & (is_leap.sum() <= _MOST_LEAPS))
