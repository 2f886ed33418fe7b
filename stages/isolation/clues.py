"""What the sensors' own readings say, when the balances cannot tell which of them is at fault."""

import numpy as np

from meterwise.schemas.dataset import column
from meterwise.stages.compiled import Flags, Floats, Integers
from meterwise.stages.estimation import robust
from meterwise.stages.estimation.constants import UNUSUAL, USUAL_ROWS
from meterwise.stages.estimation.evidence import Evidence, LastingFault, runs_of
from meterwise.stages.isolation.constants import SPIKE_ROWS

_EDGE_ROWS = 5
"""The median of so many rows is taken on each side of a fault's edge."""

_MISDATING = 32
"""An edge may lie so many rows from the fitted one, with a chance that falls as the square."""

_MOST_RUNS = 8
"""The edges of so many runs of a fault are weighed, which is ample."""

_UNSEEN_EDGE = 0.05
"""The odds that a fault sets in gradually, or further away, so that no jump is seen."""

_SUREST = 1e12
"""No edge gives higher odds, so that their product stays in range."""

_FREEDOM = 4
"""The degrees of freedom of a reading's change from row to row."""

_LEVEL_BLOCKS = 8
"""A level is measured in so many blocks, whose scatter also holds the process's slow moves."""

_CLEARLY = 5.0
"""With that few blocks, a guilty sensor's level is so many sd off once in 5,000 faults."""

HINTS = ("jump",)
"""Such a clue picks the one to name, and rules no other out: a leak makes a meter jump too."""


def run_clues(evidence: Evidence, runs: Integers, size: Floats) -> dict[str, Flags]:
    """The clues, strongest first, each as runs by hypotheses. Only `steady` speaks for a meter.

    `size` is the error that each hypothesis would have in each run, if it were the guilty one.
    """
    model, reading, plant = evidence.model, evidence.reading, evidence.model.plant
    size, (start, stop) = size[:, : model.sensors], runs.T

    def at(rows: Integers) -> Floats:
        inside = (rows >= 0) & (rows < evidence.rows)
        return np.where(inside[:, None], reading.take(rows, axis=0, mode="clip"), np.nan)

    rise, fall = at(start) - at(start - 1), at(stop - 1) - at(stop)
    rises, falls = (np.abs(edge - size) < np.abs(size) / 2 for edge in (rise, fall))
    spike = (rises | np.isnan(rise)) & (falls | np.isnan(fall)) & (rises | falls)
    spike &= np.abs(size) > UNUSUAL * evidence.errors.recording.roughness
    spike &= (stop - start <= SPIKE_ROWS)[:, None]

    middle = at((start + stop - 1) // 2)
    low, high = (column(plant, f"sensor_range_{end}") for end in ("min", "max"))
    # At an end of its range, a sensor is saturated only if the truth lies beyond that end.
    outside = ((middle <= low) & (size > 0)) | ((middle >= high) & (size < 0))
    value = model.values(middle)
    outside |= (middle < low) | (value < column(plant, "minimum")[model.measures])
    outside |= (middle > high) | (value > column(plant, "maximum")[model.measures])
    clues = {"out of range": outside, "spike": spike, "jump": rises | falls}
    # A fault this large would have shown at its ends, had it been in this meter.
    is_calm = np.fmax(np.abs(rise), np.abs(fall)) < np.abs(size) / 4
    clues["steady"] = is_calm & (np.abs(size) > UNUSUAL * evidence.errors.recording.roughness)
    nodes = (0, 0), (0, model.count - model.sensors)
    return {name: np.pad(shown, nodes) for name, shown in clues.items()}


def fault_clues(evidence: Evidence, fault: LastingFault, ratio: Floats) -> dict[str, Flags]:
    """The clues of a lasting fault, by hypothesis. `ratio` is each error over the target's."""
    runs = runs_of(fault.rows)
    own = [fault] if fault in evidence.faults else []
    error = evidence.error(fault.target, own)
    size = np.array([robust.median(error[start:stop]) for start, stop in runs[:64]])
    by_run = run_clues(evidence, runs[:64], size[:, None] * ratio)
    clues = {name: shown.mean(axis=0) > 0.5 for name, shown in by_run.items()}
    # Scatter in the balance must come from a meter that scatters as much itself.
    rows = fault.rows[fault.rows > 0][:512]
    change = np.sqrt(robust.mean((evidence.reading[rows] - evidence.reading[rows - 1]) ** 2))
    expected = np.sqrt(robust.mean((error[rows] - error[rows - 1]) ** 2))
    is_rough = change > np.fmax(
        UNUSUAL / 2 * evidence.errors.recording.roughness,
        np.abs(ratio[: change.size]) * expected / 2,
    )
    is_rough = np.pad(is_rough & fault.is_irregular, (0, ratio.size - change.size))
    jump, plain = clues.pop("jump"), plain_jumps(evidence, fault, ratio)
    jump = plain if plain.any() else jump
    clues["steady"] &= fault.kind == "step" and not fault.is_irregular
    if fault.kind == "noise":
        return {**clues, "noise": is_rough, "jump": jump}
    return {**clues, "jump": is_rough if is_rough.any() else jump}


def would_stand_out(evidence: Evidence, fault: LastingFault, ratio: Floats) -> Flags:
    """The sensors in which a fault would be far larger than their usual change from row to row."""
    model = evidence.model
    error = evidence.error(fault.target, [fault] if fault in evidence.faults else [])
    size = ratio[: model.sensors] * robust.median(error[fault.rows])
    stands_out = np.abs(size) > UNUSUAL * evidence.errors.recording.roughness
    return np.pad(stands_out, (0, model.count - model.sensors))


def plain_jumps(evidence: Evidence, fault: LastingFault, ratio: Floats) -> Flags:
    """The sensors that jump where a long fault starts or ends, by just the error that they would
    have, and by far more than they usually move. A few rows of wrong dating do not matter.
    """
    model, start, stop = evidence.model, fault.rows[0], fault.rows[-1] + 1
    jumps = np.zeros(model.count, np.bool_)
    if fault.rows.size < 2 * _EDGE_ROWS:
        return jumps
    sensors = np.flatnonzero(np.abs(ratio[: model.sensors]) > 0)
    reading = evidence.reading[:, sensors]
    before, after, _ = robust.box_means(reading, _EDGE_ROWS, 1 + evidence.rows // USUAL_ROWS)
    usual = np.fmax(robust.size(after - before), evidence.errors.recording.resolution[sensors])
    error = evidence.error(fault.target, [fault] if fault in evidence.faults else [])
    for inside, outside in (
        (slice(start, start + _EDGE_ROWS), slice(max(start - _EDGE_ROWS, 0), start)),
        (slice(stop - _EDGE_ROWS, stop), slice(stop, stop + _EDGE_ROWS)),
    ):
        size = ratio[sensors] * robust.median(error[inside])
        change = robust.median(reading[inside]) - robust.median(reading[outside])
        jumps[sensors] |= (np.abs(change - size) < np.abs(size) / 2) & (
            abs(change) > UNUSUAL * usual
        )
    return jumps


def edge_odds(evidence: Evidence, fault: LastingFault, ratio: Floats) -> Floats:
    """How much likelier each sensor's own changes at the ends of a fault are, if it is guilty.

    A flow's own changes have heavy tails, so they are taken as Student's t.
    """
    model, odds = evidence.model, np.ones(evidence.model.count)
    error = evidence.error(fault.target, [fault] if fault in evidence.faults else [])
    roughness = evidence.errors.recording.roughness
    roughness = np.where(roughness > 0, roughness, np.nan)
    runs = runs_of(fault.rows)
    runs = runs[runs[:, 1] - runs[:, 0] >= _EDGE_ROWS][:_MOST_RUNS].tolist()
    edges = [(start, slice(start, min(stop, start + _MISDATING)), 1) for start, stop in runs]
    edges += [(stop, slice(max(start, stop - _MISDATING), stop), -1) for start, stop in runs]
    for edge, inside, way in edges:
        if not 0 < edge < evidence.rows:
            continue
        rows = np.arange(max(edge - _MISDATING, 1), min(edge + _MISDATING + 1, evidence.rows))
        chance = 1 / (1 + abs(rows - edge)) ** 2
        change = (evidence.reading[rows] - evidence.reading[rows - 1]) / roughness
        size = way * ratio[: model.sensors] * robust.median(error[inside]) / roughness
        by_row = (_FREEDOM + change**2) / (_FREEDOM + (change - size) ** 2)
        by_row **= (_FREEDOM + 1) / 2
        at_edge = np.average(np.nan_to_num(by_row, nan=1.0), 0, chance)
        odds[: model.sensors] *= np.minimum(_UNSEEN_EDGE + at_edge, _SUREST)
    return odds


def cleared_by_level(evidence: Evidence, fault: LastingFault, ratio: Floats) -> Flags:
    """The laboratory's results whose level has plainly not moved by the error that they would have.

    A meter in a control loop may stay level while it lies, so this clears no other sensor.
    """
    model = evidence.model
    cleared = np.zeros(model.count, np.bool_)
    is_sampled = np.isfinite(
        [column(model.plant, f"sensor_{key}") for key in ("composite", "holds")]
    )
    sensors = np.flatnonzero(is_sampled.any(axis=0) & (np.abs(ratio[: model.sensors]) > 0))
    sensors = sensors[model.stock[sensors] < 0]
    outside = np.setdiff1d(np.arange(evidence.rows), fault.rows)
    if fault.error is None or not sensors.size:
        return cleared
    # Each block must hold several samples, or its neighbours would share its error.
    length = 1 if evidence.own.are_plain else evidence.own.shared_by[:, sensors].max()
    if min(outside.size, fault.rows.size) < _LEVEL_BLOCKS * length:
        return cleared
    levels = []
    for rows in (fault.rows, outside):
        blocks = np.array_split(evidence.reading[np.ix_(rows, sensors)], _LEVEL_BLOCKS)
        levels.append(np.array([robust.mean(block) for block in blocks]))
    change = robust.mean(levels[0]) - robust.mean(levels[1])
    variance = sum(robust.mean((level - robust.mean(level)) ** 2) for level in levels)
    size = ratio[sensors] * fault.error.mean()
    is_far = np.abs(size - change) > _CLEARLY * np.sqrt(variance / (_LEVEL_BLOCKS - 1))
    cleared[sensors] = is_far & (np.abs(change) < np.abs(size) / 2)
    return cleared


def singled_out(clues: dict[str, Flags], equal: Flags) -> tuple[Integers, np.ndarray]:
    """In each row of `equal`, the one member that shows a clue, or else -1; and that clue."""
    named, reason = np.full(len(equal), -1), np.full(len(equal), "", object)
    for name in [name for name in clues if name != "steady"]:
        shown = clues[name] & equal
        alone = (shown.sum(axis=1) == 1) & (equal.sum(axis=1) > 1) & (named < 0)
        named[alone], reason[alone] = shown[alone].argmax(axis=1), name
    return named, reason
