"""Reshaping long pieces by the course of their faults: onsets, changes of level and excursions."""

import numpy as np

from meterwise.stages.core.compiled import Floats, Integers
from meterwise.stages.isolation.evidence import PIECE, Evidence, Pieces, pieces_of, runs_of
from meterwise.stages.isolation.noise import MIN_ROWS, median, scatter
from meterwise.stages.isolation.totals import totals_of

_MIN_LEVEL_ROWS = 8


def split_at_changes(evidence: Evidence, limit: float) -> Pieces:
    """The pieces, each cut where a steady fault jumps to another steady level, twice or half it."""
    parts = [np.delete(evidence.pieces, long := _long(evidence))]
    for index in long.tolist():
        target, start, stop, _ = evidence.pieces[index].tolist()
        z = _own_tests(evidence, index)
        rows = np.flatnonzero(~np.isnan(z))
        sd = evidence.size_sd[start + rows, target]
        cuts = _change(z[rows] * sd, float(np.mean(sd**2)), limit) if rows.size else []
        ends = start + np.array([0, *rows[cuts], stop - start])
        parts.append(pieces_of(target, ends[:-1], ends[1:]))
    return np.concatenate(parts)


def _change(size: Floats, noise: float, limit: float) -> list[int]:
    """The best cut, if there is one. It must beat a straight line, and leave little but noise."""
    count = size.size
    if count < 2 * _MIN_LEVEL_ROWS:
        return []
    centred, before = size - size.mean(), np.arange(_MIN_LEVEL_ROWS, count - _MIN_LEVEL_ROWS + 1)
    gain = np.cumsum(centred)[before - 1] ** 2 * count / (before * (count - before))
    cut, time = int(before[gain.argmax()]), np.arange(count) - (count - 1) / 2
    line = (centred @ time) ** 2 / (time @ time)
    small, large = sorted(abs(part.mean()) for part in np.split(size, [cut]))
    steady = centred @ centred - gain.max() < 1.5 * noise * count
    if not (
        steady and gain.max() > line + limit * noise and large - small > max(small, 3 * noise**0.5)
    ):
        return []
    return [cut]


def with_onsets(evidence: Evidence, inflation: Floats) -> Pieces:
    """The pieces, with each growing or fading fault followed to where it is zero."""
    pieces, everywhere = evidence.pieces.copy(), np.ones(evidence.rows, np.bool_)
    totals = totals_of(evidence, everywhere, np.ones(evidence.rows), 0, inflation)
    for index in np.flatnonzero(~pieces["frozen"]).tolist():
        target, start, stop, _ = pieces[index].tolist()
        if not (totals[index].slope and totals[index].drifts(start, stop)):
            continue
        zero = start - totals[index].at(start) / totals[index].slope
        reach = max(0, 3 * start - 2 * stop), min(evidence.rows, 3 * stop - 2 * start)
        zero = int(np.clip(np.ceil(zero), *reach))
        taken = np.flatnonzero(evidence.aside[:, target])
        if zero < start:
            pieces["start"][index] = taken[taken < start].max(initial=zero - 1) + 1
        elif zero > stop:
            pieces["stop"][index] = taken[taken >= stop].min(initial=zero)
    return pieces


def excursions(evidence: Evidence, limit: float) -> Pieces:
    """Rows inside long pieces where the fault is suddenly far larger: events of their own."""
    found = [np.empty(0, PIECE)]
    for index in _long(evidence).tolist():
        target, start, stop, _ = evidence.pieces[index].tolist()
        z = _own_tests(evidence, index)[:, None]
        level = abs(median(z)[0])
        cut = level + max(level, np.sqrt(limit) * max(1.0, scatter(z)[0]))
        first, last = runs_of(np.abs(z[:, 0]) > cut)
        if first.size <= 1 + (stop - start) // 100:
            found.append(pieces_of(target, start + first, start + last))
    return np.concatenate(found)


def _long(evidence: Evidence) -> Integers:
    pieces = evidence.pieces
    return np.flatnonzero((pieces["stop"] - pieces["start"] >= MIN_ROWS) & ~pieces["frozen"])


def _own_tests(evidence: Evidence, index: int) -> Floats:
    target, start, stop, _ = evidence.pieces[index].tolist()
    own = evidence.owner[start:stop, target] == index
    return np.where(own, evidence.z[start:stop, target], np.nan)
