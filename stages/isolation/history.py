"""What a sensor's own readings say: that it froze, or that it alone among equals moved."""

import numpy as np

from meterwise.stages.core.compiled import Flags, Floats, Integers
from meterwise.stages.isolation.evidence import PIECE, Evidence, Pieces, pieces_of, runs_of
from meterwise.stages.isolation.noise import median, scatter

SPIKE_ROWS = 3

_MIN_FROZEN_ROWS, _MIN_CHANGES = 8, 20
_CONFIRMED = 0.1
_UNUSUAL = 4.0


def frozen_runs(evidence: Evidence) -> Pieces:
    """Where a sensor that otherwise moves repeats one value for far longer than it ever does.

    Zero is left out, since a stopped flow reads just that. So is a value that the balances confirm.
    """
    reading, found = evidence.given, [np.empty(0, PIECE)]
    repeats = np.count_nonzero((reading[1:] == reading[:-1]) & (reading[1:] != 0), axis=0)
    for sensor in np.flatnonzero(repeats >= _MIN_FROZEN_ROWS // 2).tolist():
        rows = np.flatnonzero(~np.isnan(reading[:, sensor]))
        series = reading[rows, sensor]
        first = np.flatnonzero(np.diff(series, prepend=np.nan) != 0)
        length = np.diff(first, append=series.size)
        if first.size < _MIN_CHANGES or not evidence.model.reading_sd(reading[rows[:1]])[0, sensor]:
            continue
        usual = np.quantile(length, 0.95, method="lower")
        for run in np.flatnonzero((length >= _MIN_FROZEN_ROWS * usual) & (series[first] != 0)):
            start, stop = rows[first[run]], rows[first[run] + length[run] - 1] + 1
            if not median(np.abs(evidence.z[start:stop, [sensor]]))[0] < _CONFIRMED:
                found.append(pieces_of(sensor, start, stop, frozen=True))
    return np.concatenate(found)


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
    spike = matches & (stop - start <= SPIKE_ROWS) & (np.abs(jump) > _UNUSUAL * usual)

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


def excursions(evidence: Evidence, limit: float) -> Pieces:
    """Rows inside long pieces where the fault is suddenly far larger: events of their own."""
    found = [np.empty(0, PIECE)]
    pieces = evidence.pieces
    for index in np.flatnonzero((pieces["stop"] - pieces["start"] >= 32) & ~pieces["frozen"]):
        target, start, stop, _ = pieces[index].tolist()
        own = evidence.owner[start:stop, target] == index
        z = np.where(own, evidence.z[start:stop, target], np.nan)[:, None]
        level = abs(median(z)[0])
        cut = level + max(level, np.sqrt(limit) * max(1.0, scatter(z)[0]))
        first, last = runs_of(np.abs(z[:, 0]) > cut)
        if first.size <= 1 + (stop - start) // 100:
            found.append(pieces_of(target, start + first, start + last))
    return np.concatenate(found)
