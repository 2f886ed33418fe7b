"""What a sensor's own readings say: that it froze, or that it alone among equals moved."""

from typing import NamedTuple

import numpy as np

from meterwise.stages.core.compiled import Flags, Floats, Integers
from meterwise.stages.isolation.evidence import PIECE, Evidence, Pieces, pieces_of
from meterwise.stages.isolation.noise import MIN_ROWS, median, scatter

SPIKE_ROWS = 3

_MIN_FROZEN_ROWS, _MIN_CHANGES = 8, 10
_CONFIRMED, _LEFT_BEHIND = 0.1, 1.5
_UNUSUAL = 4.0


class Motion(NamedTuple):
    """How often each sensor's reading changes from row to row, and how often it repeats."""

    changes: Integers
    repeats: Integers

    @classmethod
    def of(cls, reading: Floats) -> "Motion":
        before, after = reading[:-1], reading[1:]
        changes, repeats = (before < after) | (before > after), (before == after) & (after != 0)
        return cls(changes.sum(axis=0), repeats.sum(axis=0))

    @property
    def lively(self) -> Flags:
        return self.changes > np.maximum(_MIN_CHANGES, self.repeats / _MIN_FROZEN_ROWS)

    @property
    def still(self) -> Flags:
        """With too few changes to tell what is usual for it."""
        return (self.changes < _MIN_CHANGES) & (self.repeats >= _MIN_FROZEN_ROWS)


def frozen_runs(evidence: Evidence, motion: Motion, lively: Flags) -> Pieces:
    """Where a sensor that otherwise moves repeats one value for far longer than it ever does.

    Zero is left out, since a stopped flow reads just that. So is a value that the balances confirm.
    A sensor never seen to move may be a value entered by hand: it is frozen only if the flow moves.
    """
    reading, found = evidence.given, [np.empty(0, PIECE)]
    repeats = motion.repeats[: evidence.model.periods.own]
    for sensor in np.flatnonzero(repeats >= _MIN_FROZEN_ROWS // 2).tolist():
        rows = np.flatnonzero(~np.isnan(reading[:, sensor]))
        series = reading[rows, sensor]
        first = np.flatnonzero(np.diff(series, prepend=np.nan) != 0)
        length = np.diff(first, append=series.size)
        if not evidence.model.reading_sd(reading[rows[0]])[sensor]:
            continue
        still = motion.still[sensor]
        usual = 1 if still else np.quantile(length, 0.95, method="lower")
        for run in np.flatnonzero((length >= _MIN_FROZEN_ROWS * usual) & (series[first] != 0)):
            start, stop = rows[first[run]], rows[first[run] + length[run] - 1] + 1
            z = evidence.z[start : stop : 1 + (stop - start) // 512]
            if median(np.abs(z[:, [sensor]]))[0] < _CONFIRMED:
                continue
            if not still or lively[sensor] or _left_behind(z, sensor):
                found.append(pieces_of(sensor, start, stop, frozen=True))
    return np.concatenate(found)


def _left_behind(z: Floats, sensor: int) -> bool:
    """Whether a sensor's test swings widely, and no less than any test that swings with it."""
    spread = scatter(z)
    if len(z) < MIN_ROWS or not spread[sensor] > _LEFT_BEHIND:
        return False
    swings = np.nan_to_num(z - median(z))
    sizes = np.linalg.norm(swings, axis=0)
    related = np.abs(swings[:, sensor] @ swings) > 0.5 * sizes * sizes[sensor]
    return bool(sizes[sensor] >= 0.99 * sizes[related].max())


def clues(evidence: Evidence, pieces: Pieces, sensor: Integers, size: Floats) -> dict[str, Flags]:
    """For each piece, whether its `sensor`'s history shows the fault of `size` that it would have.

    A "jump" at either end of a lasting fault is a hint only: a leak makes a meter jump too.
    """
    model, reading = evidence.model, evidence.given
    start, stop = pieces["start"], pieces["stop"]

    def at(rows: Integers) -> Floats:
        inside = (rows >= 0) & (rows < evidence.rows)
        return np.where(inside, reading[np.clip(rows, 0, evidence.rows - 1), sensor], np.nan)

    jumps = np.array([at(start) - at(start - 1), at(stop - 1) - at(stop)])
    jump = median(jumps)
    matches = np.abs(jump - size) < np.abs(size) / 2
    step = max(1, evidence.rows // 512)
    usual = scatter(reading[1::step] - reading[:-1:step])[sensor]
    # A gauge that jumps and stays is no spike.
    matches &= ~model.brief[sensor] | ~(np.abs(jumps[1] - size) > np.abs(size) / 2)
    spike = matches & (stop - start <= SPIKE_ROWS) & (np.abs(jump) > _UNUSUAL * usual)

    matches |= model.brief[sensor] & (np.abs(jumps[0] - size) < np.abs(size) / 2)

    plant, variable = model.plant, model.measures[sensor]
    middle = reading[(start + stop - 1) // 2]
    given, value = (
        table[np.arange(sensor.size), sensor] for table in (middle, model.values(middle))
    )
    low, high = (plant[f"sensor_range_{end}"].to_numpy()[sensor] for end in ("min", "max"))
    # At an end of its range, a sensor is saturated only if the truth lies beyond that end.
    outside = ((given <= low) & (size > 0)) | ((given >= high) & (size < 0))
    outside |= (given < low) | (given > high)
    outside |= value < plant["minimum"].to_numpy()[variable]
    outside |= value > plant["maximum"].to_numpy()[variable]
    return {"out of range": outside, "spike": spike, "jump": matches}


def seen_spikes(evidence: Evidence) -> Flags:
    """Which pieces are spikes that can be seen in their sensor's own readings."""
    pieces = evidence.pieces
    seen = pieces["target"] < evidence.model.sensors
    cells = pieces["start"][seen], pieces["target"][seen]
    size = evidence.z[cells] * evidence.size_sd[cells]
    seen[seen] = clues(evidence, pieces[seen], cells[1], size)["spike"]
    return seen
