"""The search for the faults that last: add the one that lowers the objective most, and repeat.

A scan gives each hypothesis a seed, which is where its test looks worst. Seeds are taken in order,
and each grows into a fault of some kind. Those that an earlier one might explain wait for the next
round, so the number of rounds grows far more slowly than the plant.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from meterwise.stages.compiled import Floats, Integers
from meterwise.stages.estimation.calibration import calibrate, usual_size_sd
from meterwise.stages.estimation.evidence import Evidence, LastingFault
from meterwise.stages.isolation.choice import best_target, has_equals, inquiries
from meterwise.stages.isolation.constants import MOST_FAILURES, SEARCH_ROUNDS
from meterwise.stages.isolation.fit import FaultFit
from meterwise.stages.isolation.kinds import KINDS
from meterwise.stages.isolation.rivals import rivalry
from meterwise.stages.isolation.seeds import Seed, seeds_of, starts_of
from meterwise.stages.isolation.series import TestedRows
from meterwise.stages.isolation.thresholds import Thresholds

_UPSET = 1 / 6
"""A seed waits if another fault has moved its test by this share."""


class Change(NamedTuple):
    """A fault that a round has added or removed, and how far that moves the other tests.

    In the rows from `first` to `last`, it moves each test by `reach` sd.
    """

    first: int
    last: int
    reach: Floats


class FaultSearch:
    """Finds the lasting faults of `evidence`, and leaves them in it.

    With `standing`, the thresholds of one row, the lasting errors are fitted along with them.
    Without, as in one section of a long campaign, those are taken as known. `leniency` lowers the
    thresholds. Above 1 it makes this a first look, whose finds must be borne out by another search.
    """

    def __init__(
        self,
        evidence: Evidence,
        thresholds: Thresholds,
        standing: Thresholds | None,
        leniency: float = 1.0,
    ) -> None:
        self._evidence = evidence
        self._thresholds = thresholds
        self._calibrates = bool(standing)
        self._leniency = leniency
        self._standing_penalty = np.full(evidence.model.count, np.inf)
        if standing:
            self._standing_penalty = standing.penalty(slice(None), 1)
        self._standing = evidence.errors.calibration.standing.copy()
        self._usual_sd = usual_size_sd(evidence)
        self._failures = np.zeros(evidence.model.count, np.int64)
        self._tried: set[tuple[int, tuple[tuple[int, int], ...], bool]] = set()
        self._grown = self._tried.copy()
        self._unrivalled: set[int] = set()

    def run(self) -> bool:
        """Search, and say whether the search came to rest."""
        evidence = self._evidence
        stale = list(evidence.faults)
        for _ in range(SEARCH_ROUNDS):
            while stale:
                stale = self._refit(stale)
            changes = self._add()
            if not changes:
                return True
            self._settle()
            stale = [fault for fault in evidence.faults if _is_reached(fault, changes)]
        return False

    def _settle(self) -> None:
        """Solve again with the new faults, and drop any standing offset that they explain."""
        evidence = self._evidence
        evidence.refresh()
        if self._calibrates:
            calibrate(evidence, self._standing.copy())
            weak = self._standing & ~(self._standing_z() ** 2 > self._standing_penalty)
            if weak.any():
                self._standing &= ~weak
                self._failures += weak
                calibrate(evidence, self._standing.copy())
        self._usual_sd = usual_size_sd(evidence)

    def _standing_z(self) -> Floats:
        """The test of each hypothesis's lasting error against what calibration allows."""
        model = self._evidence.model
        calibration = self._evidence.errors.calibration
        with np.errstate(divide="ignore", invalid="ignore"):
            z = np.nan_to_num(calibration.size / calibration.size_sd, posinf=0, neginf=0)
        is_datum = np.pad(model.is_datum, (0, model.count - model.sensors))
        return np.where(model.can_fail & ~model.sole_gauge & ~is_datum, z, 0.0)

    def _base_sd(self) -> Floats:
        """The prior sd of the level on which each test rests, in the sd of one row."""
        errors = self._evidence.errors
        if not self._calibrates:
            return errors.noise.wander
        return np.fmax(errors.calibration.size_sd / self._usual_sd, errors.noise.wander)

    def _add(self) -> list[Change]:
        """One round of new faults."""
        changes: list[Change] = []
        for seed in self._seeds():
            key = seed.target, seed.windows, seed.stands
            # A target whose faults keep failing to last would only go round in circles.
            is_spent = key in self._tried or self._failures[seed.target] >= MOST_FAILURES
            if is_spent or self._is_explained(seed, changes):
                continue
            made = self._grow(seed, changes)
            if made is None:
                continue
            changes += made
            # A standing error may still be there, under the fault that it has just given.
            if not (made and seed.stands) or key in self._grown:
                self._tried.add(key)
            self._grown.add(key)
        return changes

    def _seeds(self) -> list[Seed]:
        standing = self._standing_z() ** 2
        standing[(standing <= self._standing_penalty) | self._standing] = 0.0
        base_sd = self._base_sd() if self._calibrates else None
        return seeds_of(self._evidence, self._thresholds, self._leniency, standing, base_sd)

    def _grow(self, seed: Seed, changes: Sequence[Change]) -> list[Change] | None:
        """Enter what explains a seed best, if anything does. None says that it must wait."""
        evidence = self._evidence
        fault = self._new_fault(seed.target, starts_of(evidence, seed, self._calibrates))
        culprit = None
        least = float(self._standing_penalty.min())
        is_first_look = self._leniency > 1
        for inquiry in inquiries(evidence, self._thresholds, seed, fault, least, is_first_look):
            # The faults that this round has entered are not yet out of the tests.
            if any(np.isinf(change.reach[inquiry.suspects()]).any() for change in changes):
                return None
            tied = inquiry.faults(KINDS.values())
            if any(_is_reached(part, changes) for part in tied):
                return None
            if tied:
                return self._enter(tied, max(seed.drop, fault.drop if fault else 0.0))
            culprit = inquiry.culprit()
            # Beside an offset that is not yet known, a fit takes the load's moves for a fault.
            if seed.stands and culprit is not None and inquiry.is_an_offset(culprit):
                return self._accept_standing(seed)
        # The highest test may be that of an innocent meter beside the guilty one, or between two.
        if culprit is not None and culprit != seed.target:
            moved = self._new_fault(culprit, [fault.rows if fault else np.arange(evidence.rows)])
            if moved and _is_reached(moved, changes):
                return None
            fault = moved or fault
        if not fault:
            return self._accept_standing(seed) if seed.stands else []
        return self._accept(fault, changes, is_chosen=fault.target == culprit)

    def _new_fault(
        self, target: int, starts: Sequence[Integers], without: Sequence[LastingFault] = ()
    ) -> LastingFault | None:
        """Fit a fault to a target, from any of some sets of rows.

        It is first sought beside the target's other faults, whose sizes it may have spoilt.
        """
        fit = self._fit(target, target, without)
        taken = [fault.rows for fault in self._evidence.on(target) if fault not in without]
        is_nested = any(np.isin(fault.rows, rows).any() for fault in without for rows in taken)
        if taken and not is_nested:
            is_free = ~np.isin(fit.series.rows, np.concatenate(taken))
            beside = replace(fit, series=fit.series.where(is_free))
            fault = beside.best(starts)
            if fault:
                return fault
        return fit.best(starts)

    def _is_explained(self, seed: Seed, changes: Sequence[Change]) -> bool:
        """Whether a change in this round may have removed the seed, which must then wait."""
        rows = self._evidence.rows
        first, last = (0, rows) if seed.stands else (np.min(seed.windows), np.max(seed.windows))
        for change in changes:
            # Even faults in different rows move each other's base.
            overlap = np.sqrt((last - first) * (change.last - change.first)) / rows
            overlap = 1.0 if first <= change.last and change.first <= last else overlap
            if overlap * change.reach[seed.target] > _UPSET * np.sqrt(max(seed.drop, 0.0)):
                return True
        return False

    def _accept_standing(self, seed: Seed) -> list[Change]:
        """Enter an error that holds throughout, as an offset."""
        rows = np.arange(self._evidence.rows)
        correlation = self._evidence.correlations(seed.target, rows)
        self._standing[seed.target] = True
        return [Change(0, rows.size, _reach(correlation, seed.target, seed.drop))]

    def _accept(
        self, fault: LastingFault, changes: Sequence[Change], is_chosen: bool
    ) -> list[Change] | None:
        """Enter a new fault, on the target and with the company that suit it best.

        None says that it must wait.
        """
        evidence = self._evidence
        rivals = rivalry(evidence, fault)
        drop = max(rivals.drop.max(), fault.drop)
        best = best_target(evidence, self._thresholds, self._fit, fault, rivals, is_chosen)
        if best is None:
            return []
        if best.target != fault.target and _is_reached(best, changes):
            return None
        is_plain = best is fault and fault.kind == "step"
        if is_plain and not has_equals(evidence, self._thresholds, fault, rivals):
            self._unrivalled.add(fault.target)
        fault = best
        # Two faults on one target may be two halves of one, as when a drift was taken for a step.
        for other in evidence.on(fault.target):
            if other.tie:
                continue
            both = np.union1d(fault.rows, other.rows)
            joined = self._fit(fault.target, fault.target, [other]).best([both, other.rows])
            if joined and joined.score > fault.score + other.score:
                evidence.faults.remove(other)
                self._failures[fault.target] += 1
                return self._enter([joined], drop)
        return self._enter([fault], drop)

    def _enter(self, faults: Sequence[LastingFault], drop: float) -> list[Change]:
        """Add faults to the evidence, and say how far they move the other tests."""
        evidence = self._evidence
        changes = []
        for fault in faults:
            # A reading may have been set aside in these rows for what is really this fault.
            correlation = evidence.correlations(fault.target, fault.rows, with_aside=True)
            reach = _reach(correlation, fault.target, drop)
            changes.append(Change(fault.rows[0], fault.rows[-1] + 1, reach))
        evidence.faults += faults
        return changes

    def _refit(self, faults: Sequence[LastingFault]) -> list[LastingFault]:
        """Fit some faults again given all the others, and return those that are still to do.

        The weakest comes first, as it is the likeliest to go. Those that it may upset wait.
        """
        evidence = self._evidence
        changes: list[Change] = []
        waiting = []
        for fault in sorted(faults, key=lambda fault: fault.score):
            # Nothing tests a sole gauge once it is dropped.
            if fault.tie or evidence.model.sole_gauge[fault.target]:
                continue
            if _is_reached(fault, changes):
                waiting.append(fault)
                continue
            span = np.arange(fault.rows[0], fault.rows[-1] + 1)
            starts = [fault.rows]
            if span.size > fault.rows.size:  # it may also hold in the rows between its spells
                starts.append(span)
            new = (
                None
                if self._was_misjudged(fault)
                else self._new_fault(fault.target, starts, [fault])
            )
            evidence.faults.remove(fault)
            if new:
                evidence.faults.append(new)
                correlation = np.zeros(evidence.model.count)
            else:  # only a fault that goes moves the other tests
                self._failures[fault.target] += 1
                correlation = evidence.correlations(fault.target, span)
            reach = _reach(correlation, fault.target, fault.drop)
            changes.append(Change(span[0], span[-1] + 1, reach))
        if changes:
            self._settle()
        return waiting

    def _was_misjudged(self, fault: LastingFault) -> bool:
        """Whether its target stood out only through another fault, which has since been found.

        It is then sought again, so that the clues can choose among its equals.
        """
        if fault.target not in self._unrivalled:
            return False
        if not has_equals(self._evidence, self._thresholds, fault, rivalry(self._evidence, fault)):
            return False
        self._unrivalled.remove(fault.target)
        self._tried.clear()
        return True

    def _fit(self, target: int, witness: int, without: Sequence[LastingFault] = ()) -> FaultFit:
        """Prepare a fit to `target`, with the faults `without` put back into its test."""
        evidence = self._evidence
        series = TestedRows.of(evidence, target, without, self._calibrates)
        priors = float(self._base_sd()[target]), float(self._standing_penalty[target])
        return FaultFit(
            KINDS, evidence, self._thresholds, target, witness, series, *priors, self._leniency
        )


def _is_reached(fault: LastingFault, changes: Sequence[Change]) -> bool:
    """Whether any change moves the test of a fault's target by more than one sd."""
    return any(change.reach[fault.target] > 1 for change in changes)


def _reach(correlation: Floats, target: int, drop: float) -> Floats:
    """How many sd each test moves when a fault that removes `drop` comes or goes."""
    reach = np.abs(correlation) * np.sqrt(max(drop, 0.0))
    reach[target] = np.inf
    return np.asarray(reach)
