"""The record of each run of rows that is at fault, kept once its section is out of memory."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from meterwise.schemas.models.campaign import rows_per_block
from meterwise.stages.compiled import Flags, Floats, Integers
from meterwise.stages.estimation import robust
from meterwise.stages.estimation.calibration import mean_row, usual_size_sd
from meterwise.stages.estimation.evidence import Evidence, LastingFault, runs_of
from meterwise.stages.estimation.hypotheses import Tests
from meterwise.stages.isolation.clues import edge_odds, fault_clues, run_clues
from meterwise.stages.isolation.compounds import Compound
from meterwise.stages.isolation.constants import (
    LARGEST_UNSEEN_LEAK,
    RELATED,
    SHAPE_PENALTY,
    SPIKE_ROWS,
)
from meterwise.stages.isolation.kinds import KINDS
from meterwise.stages.isolation.rivals import Judge, Rivalry, Verdict, equals, rivalry, with_leak
from meterwise.stages.isolation.thresholds import Thresholds

COLUMNS: dict[str, Any] = {
    "target": np.int64,
    "kind": object,
    "start": np.int64,
    "stop": np.int64,
    "fault": np.int64,  # the same for the runs of one fault, and -1 for a fault of one row
    "rows": np.int64,  # those that have a reading
    "sized": np.int64,  # those of them in which the error can be known
    "error": float,  # its mean
    "error_sd": float,
    "rms": float,
    "first_error": float,
    "last_error": float,
    "accumulated": float,
    "importance": float,
    "evidence": float,  # the chi-square that it removes, over v(L)
    "penalty": float,
    "size": float,  # a ratio, or a lag in rows
    "size_sd": float,
    "is_irregular": bool,
    "tie": object,
    **dict(zip(Verdict._fields, (object, float, np.int64, *[object] * 4), strict=True)),
}
_UNSTATED = {"fault": -1, "tie": None, "is_irregular": False, "size": np.nan, "size_sd": np.nan}
_NO_JUMP = 0.01
"""Below these odds, a meter's readings plainly failed to jump at both ends of its fault."""

_LARGEST = 1e300


class Recorder:
    """Describes the faults in the rows of `evidence` that are `owned`.

    `given` are the readings before wild ones were clipped, and `duration` is each row's length.
    """

    def __init__(
        self,
        evidence: Evidence,
        thresholds: Thresholds,
        given: Floats,
        duration: Floats,
        owned: slice,
    ) -> None:
        self._evidence, self._model, self._thresholds = evidence, evidence.model, thresholds
        self._given, self._duration, self._owned = given, duration, owned
        self._judge = Judge(evidence.model)

    def lasting(self) -> pd.DataFrame:
        """The runs of the faults that the search has found."""
        faults = enumerate(self._evidence.faults)
        return table_of([run for number, fault in faults for run in self._runs(number, fault)])

    def spikes(self, spikes: Flags) -> pd.DataFrame:
        """The faults of one row, given as rows by hypotheses."""
        aside = self._model.with_echoes(self._evidence.aside | spikes)
        rows, targets = np.nonzero(spikes[self._owned])
        step, rows = rows_per_block(8 * self._model.count), rows + self._owned.start
        parts = [slice(first, first + step) for first in range(0, rows.size, step)]
        return joined([self._spikes(rows[part], targets[part], aside) for part in parts])

    def standing(self, thresholds: Thresholds, rows: int, duration: float) -> pd.DataFrame:
        """The standing offsets, for a campaign of so many rows and of this whole duration."""
        evidence, model = self._evidence, self._model
        calibration, mean = evidence.errors.calibration, mean_row(evidence)
        targets = np.flatnonzero(calibration.standing)
        if not targets.size:
            return joined([])
        value, sd = (np.tile(row, (targets.size, 1)) for row in (mean.value, mean.sd))
        aside = model.with_copies(calibration.standing) & ~model.with_copies(
            np.arange(model.count) == targets[:, None]
        )
        tests = model.test(value, sd, aside)
        drop = np.nan_to_num(tests.z**2) * (model.can_fail & ~aside)
        drop[:, model.sole_gauge] = 0.0
        # A test that is high for some other reason is no rival, however high it is.
        drop *= np.abs(model.correlations(value, sd, aside, targets)) > RELATED
        prior = thresholds.priors.penalty(slice(None), 1)
        equal = equals(model, drop, prior, targets, lasting=True)
        ratio = _ratios(tests, targets)
        verdicts = self._judge.verdicts(targets, drop, prior, equal, {}, (value, sd, aside), ratio)
        is_small = np.abs(calibration.size) < LARGEST_UNSEEN_LEAK * np.abs(mean.sound)
        verdicts = [
            with_leak(verdict, model.sensors) if is_small[target] else verdict
            for target, verdict in zip(targets, verdicts, strict=True)
        ]
        is_off = ~np.isnan(evidence.z)
        is_off[:, : model.sensors] &= evidence.reading != 0
        error, share = calibration.size[targets], is_off.mean(axis=0)[targets]
        columns = {
            "target": targets,
            "kind": np.where(targets < model.sensors, "standing offset", "leak"),
            "start": 0,
            "stop": rows,
            **dict.fromkeys(("rows", "sized"), np.round(share * rows)),
            **dict.fromkeys(("error", "first_error", "last_error"), error),
            "error_sd": calibration.fixed_sd[targets],
            "rms": np.abs(error),
            "accumulated": error * duration * share,
            "importance": share * rows * (error / usual_size_sd(evidence)[targets]) ** 2,
            "evidence": (error / calibration.size_sd[targets]) ** 2,
            "penalty": thresholds.penalty(targets, 1),
        }
        return table_of(columns | _columns(verdicts))

    def _runs(self, number: int, fault: LastingFault) -> Iterator[dict[str, Any]]:
        """A record for each unbroken run of a lasting fault."""
        evidence, target = self._evidence, fault.target
        error = evidence.error(target, evidence.on(target))
        size_sd, length = evidence.size_sd[:, target], fault.rows.size
        inflation = evidence.errors.noise.inflation(length, target)
        # The error is reckoned from a base, which the other rows give with an error of their own.
        averaged = evidence.errors.noise.measured(length, target)
        averaged *= evidence.rows / max(evidence.rows - length, evidence.rows / 8)
        verdict, kind = self._verdict(fault), fault.kind
        if target >= self._model.sensors and not fault.tie:
            kind = "leak"
        elif KINDS[kind].is_formless and length <= SPIKE_ROWS:
            kind = "spike"
        for start, stop in np.clip(runs_of(fault.rows), self._owned.start, self._owned.stop):
            rows = start + np.flatnonzero(~np.isnan(evidence.value[start:stop, target]))
            sized = rows[~np.isnan(error[rows])]
            if not rows.size:
                continue
            own = error[sized] + self._taken_off(sized, np.full(sized.size, target), error[sized])
            mean, count = (own / sized.size).sum() if sized.size else np.nan, max(sized.size, 1)
            ends = np.array([mean, mean])
            if fault.kind == "drift" and sized.size > SPIKE_ROWS:
                line = np.polyfit(sized - start, own, 1, w=1 / size_sd[sized])
                ends = np.polyval(line, [0, stop - start - 1])
            yield {
                "target": target,
                "kind": kind,
                "start": start,
                "stop": stop,
                "fault": self._owned.start + number,
                "rows": rows.size,
                "sized": sized.size,
                "error": mean,
                "error_sd": np.sqrt(averaged * (size_sd[sized] ** 2).sum()) / count,
                "rms": np.hypot.reduce(own / np.sqrt(count), initial=0.0),
                "first_error": ends[0],
                "last_error": ends[1],
                "accumulated": own @ self._duration[sized],
                "importance": ((error[sized] / size_sd[sized]) ** 2).sum(),
                "evidence": fault.drop / inflation * (stop - start) / length,
                "penalty": self._thresholds.penalty(target, length),
                "size": fault.size,
                "size_sd": fault.size_sd,
                "is_irregular": fault.is_irregular,
                "tie": fault.tie,
                **verdict._asdict(),
            }

    def _verdict(self, fault: LastingFault) -> Verdict:
        """What else would explain a lasting fault as well."""
        evidence, target = self._evidence, np.array([fault.target])
        kind = KINDS[fault.kind]
        if fault.tie and isinstance(kind, Compound) and not kind.has_rivals_by_test:
            return Verdict((fault.target,), fault.tie.confidence, -1, "", ())
        rivals = rivalry(evidence, fault)
        drop = rivals.drop[None] / evidence.errors.noise.measured(fault.rows.size, fault.target)
        prior = self._thresholds.priors.penalty(slice(None), fault.rows.size)
        equal = equals(self._model, drop, prior, target, lasting=True)
        edges = edge_odds(evidence, fault, rivals.ratio)
        is_doubtful = edges[fault.target] < _NO_JUMP and self._is_tangled(fault, rivals)
        if kind.clue and not is_doubtful and self._shows_its_form(fault):
            return Verdict((fault.target,), 1.0, -1, fault.kind * int(equal.sum() > 1), ())
        row = [evidence.typical_row(fault.target, fault.rows)]
        value = evidence.value[row]
        if fault.error is not None:
            value[0, fault.target] += fault.error[np.searchsorted(fault.rows, row[0])]
        clues, tables = fault_clues(evidence, fault, rivals.ratio), (value, evidence.sd[row])
        # The edges weigh the meters against each other. Only if none has jumped is it a leak.
        is_meter = equal[0] & (np.arange(edges.size) < self._model.sensors)
        clues["steady"] &= (clues["steady"] & (edges < 1))[is_meter].all()
        rows = *tables, evidence.aside[row]
        (verdict,) = self._judge.verdicts(
            target, drop, prior, equal, clues, rows, rivals.ratio[None], edges
        )
        is_alone = len(verdict.group) == 1
        return verdict._replace(confidence=1 / 2) if is_doubtful and is_alone else verdict

    def _shows_its_form(self, fault: LastingFault) -> bool:
        """At a flow that never moves, a gain is no different from any other steady error."""
        if fault.kind != "gain":
            return True
        reading = self._evidence.reading[fault.rows, fault.target]
        swing = (reading - robust.mean(reading)) * (1 - 1 / fault.size)
        return bool(np.nansum((swing / self._evidence.size_sd[fault.rows, fault.target]) ** 2) > 1)

    def _is_tangled(self, fault: LastingFault, rivals: Rivalry) -> bool:
        """Whether a related fault shares its rows, so that other sets of faults may fit as well."""
        return any(
            other.target != fault.target
            and abs(rivals.correlation[other.target]) > RELATED / 3
            and np.isin(fault.rows, other.rows).mean() > 1 / 2
            for other in self._evidence.faults
        )

    def _spikes(self, rows: Integers, targets: Integers, all_aside: Flags) -> pd.DataFrame:
        """The records of some spikes, each given by its row and its target."""
        evidence, model = self._evidence, self._model
        own, runs = (np.arange(rows.size), targets), np.column_stack([rows, rows + 1])
        value, sd, aside = evidence.value[rows], evidence.sd[rows], all_aside[rows]
        aside[own] = False
        tests = model.test(value, sd, aside)
        drop = np.nan_to_num(tests.z**2) * (model.can_fail & ~aside)
        size = tests.z * tests.size_sd
        clues = run_clues(evidence, runs, size) if evidence.errors.pooled else {}
        prior = self._thresholds.priors.penalty(slice(None), 1)
        equal = equals(model, drop, prior, targets, lasting=False)
        # A test that keeps half its size once the spike is set aside is high for another reason.
        equal &= ~(4 * model.test(value, sd, all_aside[rows]).z ** 2 > drop)
        equal[own] = True
        prior = prior - SHAPE_PENALTY * clues.get("spike", 0.0)
        ratio = _ratios(tests, targets)
        verdicts = self._judge.verdicts(
            targets, drop, prior, equal, clues, (value, sd, aside), ratio
        )

        error = size[own] + self._taken_off(rows, targets, size[own])
        for fault in evidence.faults:
            if fault.error is not None and (hit := targets == fault.target).any():
                error[hit] += np.isin(rows[hit], fault.rows) * np.interp(
                    rows[hit], fault.rows, fault.error
                )
        kind = np.where(targets < model.sensors, "spike", "leak").astype(object)
        # After a gauge's spike the level comes back, and the next row fails the other way.
        back = np.nan_to_num(evidence.z[np.minimum(rows + 1, evidence.rows - 1), targets])
        kind[model.sole_gauge[targets] & ~(back / tests.z[own] < -0.5)] = "jump"
        columns = {
            "target": targets,
            "kind": kind,
            "start": rows,
            "stop": rows + 1,
            **dict.fromkeys(("rows", "sized"), 1),
            **dict.fromkeys(("error", "first_error", "last_error"), error),
            "error_sd": tests.size_sd[own],
            "rms": np.abs(error),
            "accumulated": error * self._duration[rows],
            "importance": drop[own],
            "evidence": drop[own] / evidence.errors.noise.inflation(1, targets),
            "penalty": self._thresholds.penalty(targets, 1),
        }
        return table_of(columns | _columns(verdicts))

    def _taken_off(self, rows: Integers, targets: Integers, error: Floats) -> Floats:
        """What the tests do not see of an error, because it was clipped or taken as calibration.

        A calibration error in per cent was taken of the faulty reading, and not of the true flow.
        """
        cells = rows, np.minimum(targets, self._model.sensors - 1)
        excess = np.clip(self._given[cells], -_LARGEST, _LARGEST) - self._evidence.reading[cells]
        reading, lasting = self._evidence.reading[cells], self._model.reading_sd.lasting
        wider = lasting(reading, cells[1]) - lasting(reading - error, cells[1])
        excess += self._evidence.errors.calibration.relative[cells[1]] * wider
        return np.where(targets < self._model.sensors, excess, 0.0)


def _ratios(tests: Tests, targets: Integers) -> Floats:
    """In each row, the error that each hypothesis would have over that of the row's target."""
    size = tests.z * tests.size_sd
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.asarray(size / size[np.arange(targets.size), targets, None])


def joined(tables: list[pd.DataFrame]) -> pd.DataFrame:
    """Some tables of occurrences as one."""
    filled = [table for table in tables if len(table)]
    return pd.concat(filled, ignore_index=True) if filled else table_of([])


def _columns(verdicts: list[Verdict]) -> dict[str, Any]:
    return {name: [getattr(verdict, name) for verdict in verdicts] for name in Verdict._fields}


def table_of(content: dict[str, Any] | list[dict[str, Any]]) -> pd.DataFrame:
    """Occurrences, from columns or from records. A single value fills its column."""
    if isinstance(content, list):
        records = [_UNSTATED | record for record in content]
        content = {name: [record[name] for record in records] for name in COLUMNS}
    content = _UNSTATED | content
    columns = {name: np.empty(len(content["target"]), kind) for name, kind in COLUMNS.items()}
    for name, column in columns.items():
        given = content[name]
        column[:] = np.fromiter(given, column.dtype) if isinstance(given, list) else given
    return pd.DataFrame(columns, copy=False)
