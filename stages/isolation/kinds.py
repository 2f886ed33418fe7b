"""The kind and the extent of a fault on one target: those that lower the objective most."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from meterwise.schemas.dataset import column
from meterwise.stages.estimation import robust
from meterwise.stages.estimation.constants import (
    CLIP,
    FAR,
    FLAT,
    FROZEN_ROWS,
    HOLD_UP_LAGS,
    MIN_ROWS,
)
from meterwise.stages.estimation.evidence import Evidence, LastingFault, rows_of, runs_of
from meterwise.stages.estimation.noise import surprise
from meterwise.stages.isolation import shapes
from meterwise.stages.isolation.constants import (
    FIT_PASSES,
    NOISY,
    RATIO_TOLERANCE,
    RELATED,
    SHAPE_PENALTY,
    SPIKE_ROWS,
    THROUGHOUT,
)
from meterwise.stages.isolation.scan import faulty_runs
from meterwise.stages.isolation.shapes import Shape, TestedRows
from meterwise.stages.isolation.thresholds import Thresholds
from meterwise.stages.isolation.wander import EDGE_ROWS, is_wander
from meterwise.stages.solvers.compiled import Flags, Floats, Integers

FORMLESS = ("step", "drift", "noise", "gain")
"""An irregular fault of these kinds says no more than that the meter was off."""

_Form = Callable[[TestedRows, Flags], Shape | None]
# These multiply SHAPE_PENALTY. A sign or a scale has no size to fit, so it is favoured.
_PENALTIES = {"step": 0, "noise": 0, "drift": 1, "gain": 1, "clock": 1, "sign": -1, "scale": -1}


def repeat_evidence(chance: Floats | float, count: Integers) -> Floats:
    """Twice the log of the odds against `count` equal readings, if one repeats with this chance.

    Runs of a compressed tag have a heavy tail, so each doubling counts as one repeat.
    """
    return np.asarray(-2 * np.log(chance) * np.log2(np.maximum(count, 1)) * (count >= FROZEN_ROWS))


def _is_plain(series: TestedRows, shape: Shape, inside: Flags) -> bool:
    """Whether slow noise could hardly make such a fault, however much of it there seems to be."""
    error = np.abs(series.z - shape.residual)[inside]
    return shape.kind == "clock" or bool(error.mean() > NOISY / 2)


def _is_only_standing(series: TestedRows, shape: Shape, inside: Flags) -> bool:
    """Whether a fault of all the rows says no more than that the meter is off throughout.

    A line or a ratio can be fitted to any such error, so it must really describe it.
    """
    stray_rows = max(min(SPIKE_ROWS, THROUGHOUT * inside.size), THROUGHOUT**2 * inside.size)
    if np.count_nonzero(~inside) > stray_rows:
        return False
    error, left = series.z * series.sd, robust.size(shape.residual * series.sd)
    if shape.kind == "drift":
        ends = np.abs(error - shape.residual * series.sd)[[0, -1]]
        return bool(ends.max() < FAR**3 * ends.min() or FAR * left > robust.scatter(error))
    if shape.kind in ("sign", "scale"):
        return bool(left > RATIO_TOLERANCE * robust.size(series.implied))
    return shape.kind in ("step", "noise") or bool(2 * left > robust.scatter(error))


@dataclass(frozen=True)
class FaultFit:
    """Fits a fault to one target, together with the base on which its test rests.

    The base is the target's lasting error, with the prior sd `base_sd`. It may also be a standing
    offset, at the price of `standing_penalty`. `witness` is the test whose noise sets the penalty.
    That noise is divided by `leniency` for a fault that is plain to see.
    """

    evidence: Evidence
    thresholds: Thresholds
    target: int
    witness: int
    series: TestedRows
    base_sd: float
    standing_penalty: float
    leniency: float

    def best(self, starts: Sequence[Integers]) -> LastingFault | None:
        """The best fault that grows from any of some sets of rows, if one lowers the objective."""
        forms: list[_Form] = [shapes.step, shapes.drift]
        found, visited = list[LastingFault | None](), set[tuple[_Form, bytes]]()
        if self.target < self.evidence.model.sensors and self.series.rows.size:
            forms += [shapes.noise, shapes.gain, shapes.clock] if not self._is_gauge else []
            found += self._stuck()
        for rows in starts if not self.evidence.model.sole_gauge[self.target] else ():
            inside = np.zeros(self.evidence.rows, np.bool_)
            inside[rows] = True
            inside = inside[self.series.rows]
            found += [self._grown(form, inside, visited) for form in forms]
        faults = [fault for fault in found if fault and fault.score > 0]
        if not faults:
            return None
        best = max(faults, key=lambda fault: fault.score)
        steps = [fault for fault in faults if fault.kind == "step" and fault.error is not None]
        if any(self._is_mixing(fault) and 2 * fault.score > best.score for fault in faults):
            return None
        if not (best.is_irregular and best.kind in FORMLESS):
            return best
        is_echo = self._echoes(best)
        if is_echo.sum() >= MIN_ROWS:
            series = self.series._replace(z=np.where(is_echo, 0.0, self.series.z))
            start = np.setdiff1d(best.rows, self.series.rows[is_echo])
            return replace(self, series=series).best([start])
        for step in sorted(steps, key=lambda fault: -fault.score):
            if self._is_first_of_two(step, best):
                return step
        return best

    def _echoes(self, fault: LastingFault) -> Flags:
        """The rows of the series in which an irregular fault has taken in another's.

        It fits any error, so it would keep even those that a related test shows far better.
        """
        evidence, rows = self.evidence, self.series.rows
        correlation = np.abs(evidence.correlations(self.target, fault.rows))
        related = np.abs(evidence.open_z[np.ix_(rows, np.flatnonzero(correlation > RELATED))])
        own = np.abs(evidence.open_z[rows, self.target])
        is_outdone = np.fmax.reduce(related, axis=1, initial=0.0) > np.hypot(FAR * own, CLIP)
        return np.asarray(is_outdone & np.isin(rows, fault.rows) & (self.series.z != 0))

    def _is_first_of_two(self, step: LastingFault, whole: LastingFault) -> bool:
        """Whether a step and a second one beside it fit better than one irregular fault."""
        series, error = self.series, np.zeros(self.evidence.rows)
        error[step.rows] = step.error
        rest = replace(self, series=series._replace(z=series.z - error[series.rows] / series.sd))
        is_off = np.abs(rest.series.z - rest._base(~np.isin(series.rows, step.rows))) > CLIP
        second = rest._grown(shapes.step, is_off & ~np.isin(series.rows, step.rows), set())
        return bool(second and not second.is_irregular and step.score + second.score > whole.score)

    def _grown(
        self, form: _Form, inside: Flags, visited: set[tuple[_Form, bytes]]
    ) -> LastingFault | None:
        """Fit the form to the rows and the rows to the form, in turn.

        Rows that another start has `visited` would only lead to the same fault again.
        """
        shape, path = None, set[tuple[_Form, bytes]]()
        runs = runs_of(np.flatnonzero(inside))
        for _ in range(FIT_PASSES):
            if (form, inside.tobytes()) in visited:
                return None
            path.add((form, inside.tobytes()))
            base = self._base(~inside)
            series = self.series.rebased(base)
            if not inside.any() or (shape := form(series, inside)) is None:
                return None
            cost, scatter = self._cost(shape.residual, inside)
            gain = self._surprise(series.z) - cost
            if form in (shapes.gain, shapes.clock):  # these hold only where their form shows
                gain = self._surprise(series.z / scatter) + 2 * np.log(scatter) - cost
            if shape.kind == "drift":  # no row shows where it sets in, so it runs to its zero
                gain += np.where(shape.residual == series.z, -1.0, 1 / 4)
            inflation, penalty = self._price(
                inside.sum() / len(runs), _is_plain(series, shape, inside)
            )
            runs = faulty_runs(gain, inflation * penalty, inflation * CLIP)
            if shape.kind in ("drift", "clock") and len(runs) > 1:
                runs = runs[[np.argmax([gain[start:stop].sum() for start, stop in runs])]]
            before, inside = inside, np.zeros(inside.size, np.bool_)
            inside[rows_of(runs)] = True
            if np.array_equal(before, inside):
                break
        visited |= path
        if shape and shape.is_credible and inside.any():
            return self._scored(shape, base, inside, runs)
        return None

    def _scored(
        self, shape: Shape, base: float, inside: Flags, runs: Integers
    ) -> LastingFault | None:
        """The fault of this shape and these rows with its score, if it earns its penalty."""
        series, kind = self.series.rebased(base), shape.kind
        if np.isfinite(self.standing_penalty) and _is_only_standing(series, shape, inside):
            return None
        is_dead = self.target < self.evidence.model.sensors and not np.ptp(series.raw[inside])
        if is_dead and kind == "drift":  # it is the flow that has drifted
            return None
        cost, scatter = self._cost(shape.residual * shape.stretch, inside)
        if kind == "noise" and scatter < NOISY / 2:
            return None
        inflation, penalty = self._price(inside.sum() / len(runs), _is_plain(series, shape, inside))
        left = np.where(inside, cost, self._surprise(series.z)).sum()
        drop = self._without_fault - left - self._prior(base)
        extra = SHAPE_PENALTY * (_PENALTIES[kind] + (scatter > 1 and kind != "noise"))
        if not drop > inflation * penalty:
            return None

        if kind in FORMLESS and self._is_wander(series, inside):
            return None

        rows = self._rows(runs)
        # Only a mild and regular error of a live meter is subtracted. Other readings are dropped.
        is_mild = kind in ("step", "drift") or (kind == "gain" and 1 / FAR < shape.size < FAR)
        is_regular = scatter == 1 and rows.size > SPIKE_ROWS
        error = None
        if is_mild and is_regular and not (is_dead or self._is_gauge):
            fitted = (series.z - shape.residual) * series.sd
            error = np.interp(rows, series.rows[inside], fitted[inside])
        score = drop - inflation * (len(runs) * penalty + extra)
        size_sd = shape.size_sd * (np.sqrt(inflation) if kind != "clock" else 1.0)
        return LastingFault(
            self.target, kind, rows, error, drop, score, shape.size, size_sd, scatter > 1
        )

    def _is_mixing(self, fault: LastingFault) -> bool:
        """Whether a lag is the plant's own: a fraction or a temperature passes through a vessel
        more slowly than a change of flow does, and so seems always late or early.
        """
        if fault.kind != "clock" or 2 * fault.rows.size <= self.series.rows.size:
            return False
        model = self.evidence.model
        is_flow = column(model.plant, "is_stream")[model.measures[self.target]]
        is_carried = not is_flow and not model.is_node.all()
        return bool(is_carried and abs(fault.size) <= HOLD_UP_LAGS[-1])

    def _is_wander(self, series: TestedRows, inside: Flags) -> bool:
        """Whether calibration errors that wander within their stated size would do as well."""
        if not self.evidence.model.reading_sd.states_systematic.any():
            return False
        noise = self.evidence.errors.noise
        variance = noise.measured(EDGE_ROWS, self.witness) / noise.inflation(1, self.witness)
        return is_wander(series.z, inside, self.base_sd, float(variance))

    def _stuck(self) -> Iterator[LastingFault | None]:
        """A frozen or saturated reading says nothing of the flow, so any error fits it."""
        series, recording = self.series, self.evidence.errors.recording
        first = np.flatnonzero(np.diff(series.raw, prepend=np.nan) != 0)
        count = np.diff(first, append=series.raw.size)
        run = np.repeat(np.arange(first.size), count)
        if count.max() < SPIKE_ROWS or self.evidence.model.is_stated[self.target]:
            return
        odds = repeat_evidence(recording.repeats[self.target], count) * (series.raw[first] != 0)
        z = series.rebased(self._base(run != count.argmax())).z
        odds[np.bincount(run, np.abs(z) > 2 * FLAT) < count / 2] = 0.0  # the balances confirm it
        inflation, penalty = self._price(count, True)
        drop = np.maximum(np.bincount(run, self._surprise(z) - 1), 0.0) + inflation * odds
        frozen = (drop > inflation * penalty) & (count >= FROZEN_ROWS)

        # A saturated meter stays at its highest or lowest value while the others say that the flow
        # goes beyond it.
        for way in (1, -1):
            reach = way * series.raw
            at_end = reach >= reach.max() - FAR * recording.resolution[self.target]
            beyond = -way * series.rebased(self._base(~at_end)).z[at_end]
            is_limit = FROZEN_ROWS <= beyond.size < (1 - THROUGHOUT) * at_end.size
            if is_limit and beyond.mean() > max(np.sqrt(np.mean(beyond**2)) / 2, 1.0):
                yield self._dropped("saturated", at_end, odds[np.unique(run[at_end])].sum(), 1)
        if frozen.any():
            yield self._dropped("frozen", frozen[run], odds[frozen].sum(), frozen.sum())

    def _dropped(self, kind: str, inside: Flags, odds: float, penalties: int) -> LastingFault:
        """A fault whose readings are left out. `odds` is the evidence of their repeats."""
        series, base = self.series, self._base(~inside)
        inflation, penalty = self._price(inside.sum() / penalties, True)
        left = np.where(inside, 1.0, self._surprise(series.rebased(base).z)).sum()
        drop = self._without_fault - left - self._prior(base)
        drop = max(drop, 0.0) + inflation * odds
        rows = self._rows(runs_of(np.flatnonzero(inside)))
        fault = LastingFault(
            self.target, kind, rows, None, drop, drop - inflation * penalties * penalty
        )
        return replace(fault, is_irregular=True)

    def _rows(self, runs: Integers) -> Integers:
        """The section's rows for some runs of the series, across gaps but not other faults."""
        tested = self.series.rows
        rows = rows_of(np.column_stack([tested[runs[:, 0]], tested[runs[:, 1] - 1] + 1]))
        is_free = np.ones(self.evidence.rows, np.bool_)
        for fault in self.evidence.on(self.target):
            if not np.isin(fault.rows, tested).any():
                is_free[fault.rows] = False
        return rows[is_free[rows]]

    def _cost(self, residual: Floats, inside: Flags) -> tuple[Floats, float]:
        """The chi-square of each row under a fault, and the fault's scatter in sd.

        A fault that scatters far more than the noise gets that scatter as its own sd.
        """
        own = residual[inside]
        scatters = [1.0, float(np.sqrt(np.mean(own**2)))]
        scatters += [float(robust.size(own))] if scatters[1] > FAR else []
        scatter = min(
            (scatter for scatter in scatters if scatter == 1 or scatter > FAR),
            key=lambda size: self._surprise(own / size).sum() + 2 * own.size * np.log(size),
        )
        return self._surprise(residual / scatter) + 2 * np.log(scatter), scatter

    def _base(self, healthy: Flags) -> float:
        """The posterior mean of the lasting error, from the rows that have no fault."""
        healthy = healthy & (self.series.reach > 1 / 2)
        if not healthy.any():
            return 0.0
        level = float(robust.centre(self.series.z[healthy] / self.series.reach[healthy]))
        variance = self.evidence.errors.noise.averaged(healthy.sum(), self.target) / healthy.sum()
        if level**2 > self.standing_penalty * (self.base_sd**2 + variance):
            return level
        return float(level * self.base_sd**2 / (self.base_sd**2 + variance))

    def _prior(self, base: float) -> float:
        """The chi-square of the base. It holds for all rows, so it counts as a fault of all."""
        size = (base / self.base_sd) ** 2
        size = min(size, self.standing_penalty + np.log(max(size, 1.0)))
        return float(size * self._inflation(self.series.rows.size))

    @cached_property
    def _without_fault(self) -> float:
        """The objective if there is no fault, with the best base for that."""
        z, reach = self.series.z, self.series.reach
        bases = self._base(reach > 0), float(z @ reach / max(float(reach @ reach), 1e-300))
        costs = [self._surprise(self.series.rebased(base).z).sum() for base in bases]
        return float(min(np.add(costs, [self._prior(base) for base in bases])))

    def _price(self, length: Any, is_plain: bool) -> tuple[Any, Any]:
        """v(L) and the penalty. A change in most rows is as hard to see as one in the rest."""
        rows = self.series.rows.size
        if np.isfinite(self.standing_penalty):
            length = np.minimum(length, np.maximum(rows - length, rows / 8))
        leniency = self.leniency if is_plain else 1.0
        return np.maximum(self._inflation(length) / leniency, 1.0), self.thresholds.penalty(
            self.witness, length
        )

    def _inflation(self, length: Floats | int) -> Floats:
        """v(L), for a series that is in units of its own noise."""
        noise = self.evidence.errors.noise
        return noise.inflation(length, self.witness) / noise.inflation(1, self.witness)

    def _surprise(self, z: Floats) -> Floats:
        """The chi-square of each row, or less where the target's noise has heavy tails."""
        return surprise(z, self.evidence.errors.noise.knee[self.target])

    @property
    def _is_gauge(self) -> bool:
        return bool(self.evidence.model.stock[self.target] >= 0)
