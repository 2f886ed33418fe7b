"""The search for the faults that last: add the one that lowers the objective most, and repeat.

A scan gives each hypothesis a seed, which is where its test looks worst. Seeds are taken in order,
and each grows into a fault of some kind. Those that an earlier one might explain wait for the next
round, so the number of rounds grows far more slowly than the plant.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from meterwise.stages.estimation import robust
from meterwise.stages.estimation.constants import CLIP, SURE
from meterwise.stages.estimation.evidence import Evidence, LastingFault
from meterwise.stages.estimation.learning import calibrate, usual_size_sd
from meterwise.stages.isolation import scan
from meterwise.stages.isolation.clues import edge_odds, fault_clues, plain_jumps, singled_out
from meterwise.stages.isolation.constants import (
    EQUAL_FIT,
    MOST_EQUALS_FITTED,
    MOST_FAILURES,
    NOISY,
    RELATED,
    SEARCH_ROUNDS,
    SHAPE_PENALTY,
)
from meterwise.stages.isolation.kinds import FORMLESS, FaultFit, repeat_evidence
from meterwise.stages.isolation.rivals import Rivalry, equals, rivalry
from meterwise.stages.isolation.shapes import TestedRows
from meterwise.stages.isolation.swaps import as_swap
from meterwise.stages.isolation.thresholds import Thresholds
from meterwise.stages.solvers.compiled import Flags, Floats, Integers

STUCK_KINDS = ("frozen", "saturated")
"""These show in a sensor's own readings, whatever the balances say."""

OWN_KINDS = (*STUCK_KINDS, "sign", "scale", "gain", "clock")
"""These forms fit one sensor's own readings, so they tell it from its equals in the balances."""


class Seed(NamedTuple):
    """Where the search starts on one hypothesis.

    `drop` is roughly what a fault in one of the `windows` would take off the chi-square.
    """

    target: int
    drop: float
    windows: tuple[tuple[int, int], ...]
    stands: bool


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
    Without, as in one section of a long campaign, those are taken as known. A `leniency` above 1
    makes this a first look, whose finds must be borne out by another search.
    """

    def __init__(
        self,
        evidence: Evidence,
        thresholds: Thresholds,
        standing: Thresholds | None,
        leniency: float = 1.0,
    ) -> None:
        self._evidence, self._thresholds, self._calibrates = evidence, thresholds, bool(standing)
        self._leniency = leniency
        self._standing_penalty = np.full(evidence.model.count, np.inf)
        if standing:
            self._standing_penalty = standing.penalty(slice(None), 1)
        self._standing = evidence.errors.calibration.standing.copy()
        self._usual_sd = usual_size_sd(evidence)
        self._failures = np.zeros(evidence.model.count, np.int64)
        self._tried: set[tuple[int, tuple[tuple[int, int], ...], bool]] = set()

    def run(self) -> bool:
        """Search, and say whether the search came to rest."""
        evidence = self._evidence
        for _ in range(SEARCH_ROUNDS):
            if not (changes := self._add()):
                return True
            self._settle()
            stale = [fault for fault in evidence.faults if _is_reached(fault, changes)]
            while stale:
                stale = self._refit(stale)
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
        calibration, model = self._evidence.errors.calibration, self._evidence.model
        with np.errstate(divide="ignore", invalid="ignore"):
            z = np.nan_to_num(calibration.size / calibration.size_sd, posinf=0, neginf=0)
        return np.asarray(z * (model.can_fail & ~model.sole_gauge & ~self._is_datum))

    @property
    def _is_datum(self) -> Flags:
        model = self._evidence.model
        return np.pad(model.is_datum, (0, model.count - model.sensors))

    def _base_sd(self) -> Floats:
        """The prior sd of the level on which each test rests, in the sd of one row."""
        errors = self._evidence.errors
        if not self._calibrates:
            return errors.noise.wander
        return np.fmax(errors.calibration.size_sd / self._usual_sd, errors.noise.wander)

    def _seeds(self) -> list[Seed]:
        """The hypotheses whose tests look worst, with the most promising first."""
        evidence, rows = self._evidence, self._evidence.rows
        noise, z, absorbed = evidence.errors.noise, evidence.open_z, np.zeros(evidence.model.count)
        if self._calibrates:
            absorbed = np.clip(1 - noise.inflation(rows) / rows / self._base_sd() ** 2, 0.0, 1.0)
            z = z - absorbed * robust.mean(z)
        windows, is_seeded, repeat_odds = self._worst_windows(noise.normalised(z), absorbed)
        standing = self._standing_z() ** 2
        stands = (standing > self._standing_penalty) & ~self._standing
        if stands.any():
            # All standing offsets share one scale, so that their order is that of their own tests.
            standing *= rows * np.nanmedian(self._base_sd()[stands] ** 2)

        seeds = []
        for target in np.flatnonzero(is_seeded.any(axis=1) | stands).tolist():
            own_windows = tuple(map(tuple, windows[target, is_seeded[target]].tolist()))
            _, scatters, repeats = is_seeded[target]
            drops = [(stands[target] * standing[target], rows)]
            for start, stop in own_windows:
                own = z[start:stop, target]
                drops.append((np.nansum(own**2 - 1) * scatters, stop - start))
                drops.append((np.nansum(own) ** 2 / (stop - start), stop - start))
            drop, length = max(drops, key=lambda pair: pair[0])
            prior = self._thresholds.priors.penalty(target, length) - repeat_odds[target] * repeats
            # Rounding keeps the order of hypotheses that are equal but for their last digits.
            drop = float(f"{drop - prior * noise.inflation(length, target):.9g}")
            seeds.append(Seed(target, drop, own_windows, stands[target]))
        return sorted(seeds, key=lambda seed: -seed.drop)

    def _worst_windows(self, z: Floats, absorbed: Floats) -> tuple[Integers, Flags, Floats]:
        """Each hypothesis's windows of the worst level, scatter and repeats, and which are faulty.

        The last array is the evidence of the repeats.
        """
        evidence, thresholds = self._evidence, self._thresholds
        model, noise = evidence.model, evidence.errors.noise
        every, nodes = np.arange(model.count), model.count - model.sensors

        def price(length: Integers) -> Floats:
            inflation = np.maximum(noise.inflation(length) / self._leniency, 1.0)
            return np.asarray(inflation * thresholds.penalty(every, length))

        lengths, strides = thresholds.length[1:], thresholds.stride[1:]
        level, score = scan.worst_levels(z, absorbed, lengths, strides, price(lengths[:, None]))
        scatter, odds = scan.worst_scatter(z, noise.inflation(1), NOISY)
        repeats, count = scan.longest_repeats(evidence.reading)
        repeat_odds = np.pad(repeat_evidence(evidence.errors.recording.repeats, count), (0, nodes))
        is_faulty = [
            score > 0,
            odds * noise.inflation(1) > price(np.maximum(np.diff(scatter)[:, 0], 1)),
            (repeat_odds > thresholds.penalty(every, 1)) & model.can_fail,
        ]
        windows = np.stack([level, scatter, np.pad(repeats, ((0, nodes), (0, 0)))], axis=1)
        return windows, np.column_stack(is_faulty), repeat_odds

    def _add(self) -> list[Change]:
        """One round of new faults."""
        evidence, changes = self._evidence, list[Change]()
        for seed in self._seeds():
            key = seed.target, seed.windows, seed.stands
            # A target whose faults keep failing to last would only go round in circles.
            is_spent = key in self._tried or self._failures[seed.target] >= MOST_FAILURES
            if is_spent or self._is_explained(seed, changes):
                continue
            self._tried.add(key)
            starts = [np.arange(*window) for window in seed.windows]
            if self._calibrates:
                # A fault that fills most rows looks like a standing offset with a fault outside.
                every = np.arange(evidence.rows)
                starts += [np.setdiff1d(every, rows) for rows in starts[:1]] + [every]
            if any(2 * (stop - start) > evidence.rows for start, stop in seed.windows):
                # Several events may be spread over so wide a window, with sound rows between them.
                z = evidence.open_z[:, seed.target]
                starts.append(np.flatnonzero(np.abs(z - robust.median(z)) > SURE))
            if fault := self._new_fault(seed.target, starts):
                if not (made := self._accept(fault, changes)):
                    self._tried.remove(key)
                changes += made
            elif seed.stands:
                changes += self._accept_standing(seed)
        return changes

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
            beside = replace(fit, series=TestedRows._make(column[is_free] for column in fit.series))
            if fault := beside.best(starts):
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
            if overlap * change.reach[seed.target] > np.sqrt(max(seed.drop, 0.0)) / (2 * CLIP):
                return True
        return False

    def _accept_standing(self, seed: Seed) -> list[Change]:
        """Enter an error that holds throughout, as a swap if it is one and else as an offset."""
        evidence, rows = self._evidence, np.arange(self._evidence.rows)
        fault = LastingFault(seed.target, "step", rows, None, seed.drop, seed.drop)
        correlation = evidence.correlations(seed.target, rows)
        if swap := as_swap(evidence, fault, correlation, self._price(fault)):
            return self._enter(swap, seed.drop)
        self._standing[seed.target] = True
        return [Change(0, rows.size, _reach(correlation, seed.target, seed.drop))]

    def _accept(self, fault: LastingFault, changes: Sequence[Change]) -> list[Change]:
        """Enter a new fault, on the target and with the company that suit it best."""
        evidence = self._evidence
        rivals = rivalry(evidence, fault)
        drop = max(rivals.drop.max(), fault.drop)
        if swap := as_swap(evidence, fault, rivals.correlation, self._price(fault)):
            return self._enter(swap, drop)
        seeded, fault = fault.target, self._best_target(fault, rivals)
        if fault.target != seeded and _is_reached(fault, changes):
            return []
        # Two faults on one target may be two halves of one, as when a drift was taken for a step.
        for other in evidence.on(fault.target):
            if other.kind == "swap":
                continue
            both = np.union1d(fault.rows, other.rows)
            joined = self._fit(fault.target, fault.target, [other]).best([both, other.rows])
            if joined and joined.score > fault.score + other.score:
                evidence.faults.remove(other)
                self._failures[fault.target] += 1
                return self._enter([joined], drop)
        return self._enter([fault], drop)

    def _best_target(self, fault: LastingFault, rivals: Rivalry) -> LastingFault:
        """The rival that fits best; among equals, the one whose own readings show the fault."""
        evidence, witness, size = self._evidence, fault.target, fault.rows.size
        drop = rivals.drop / evidence.errors.noise.measured(size, witness)
        prior = self._thresholds.priors.penalty(slice(None), size)
        # A sound meter jumps too if the flow does while another is stuck, so this is capped.
        edges = 2 * np.log(edge_odds(evidence, fault, rivals.ratio))
        edges[evidence.model.sensors :] = min(edges[witness], 0.0)  # they only compare the meters
        odds = drop - prior + np.clip(edges, -SHAPE_PENALTY, SHAPE_PENALTY) / 2
        best = int(odds.argmax())
        # The balances are seldom so sure that they outweigh a plain jump in one meter's readings.
        is_near = (odds > odds[best] - 2 * SHAPE_PENALTY) & (np.abs(rivals.correlation) > RELATED)
        jumped = np.flatnonzero(plain_jumps(evidence, fault, rivals.ratio) & is_near)
        if fault.kind in FORMLESS and jumped.size == 1 and edges[jumped] >= edges[is_near].max():
            return self._moved(fault, int(jumped[0]), witness) or fault
        if fault.kind not in STUCK_KINDS and odds[best] > odds[witness] + EQUAL_FIT:
            fault = self._moved(fault, best, witness) or fault
        equal = equals(evidence.model, drop[None], prior, np.array([fault.target]), lasting=True)
        if equal.sum() == 1 or fault.kind in STUCK_KINDS:
            return fault
        others = np.setdiff1d(np.flatnonzero(equal[0]), [fault.target])[:MOST_EQUALS_FITTED]
        fits = [fault, *(self._moved(fault, other, witness) for other in others.tolist())]
        by_target = {own.target: own for own in fits if own}
        top = max(by_target.values(), key=lambda own: own.score + SHAPE_PENALTY * (own is fault))
        if top.kind in OWN_KINDS:
            return top
        (named,), _ = singled_out(fault_clues(evidence, fault, rivals.ratio), equal)
        if named < 0:
            meters = [target for target in by_target if target < evidence.model.sensors]
            named = max(meters, key=lambda target: edges[target], default=named)
        return by_target.get(int(named), fault)

    def _moved(self, fault: LastingFault, target: int, witness: int) -> LastingFault | None:
        """A fault as fitted to another target, unless that loses most of what it explained."""
        moved = self._fit(target, witness).best([fault.rows])
        return moved if moved and 2 * moved.score > fault.score else None

    def _enter(self, faults: Sequence[LastingFault], drop: float) -> list[Change]:
        """Add faults to the evidence, and say how far they move the other tests."""
        evidence, changes = self._evidence, []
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
        evidence, changes, waiting = self._evidence, list[Change](), list[LastingFault]()
        for fault in sorted(faults, key=lambda own: own.score):
            # A swap has nothing to fit, and nothing tests a sole gauge once it is dropped.
            if fault.kind == "swap" or evidence.model.sole_gauge[fault.target]:
                continue
            if _is_reached(fault, changes):
                waiting.append(fault)
                continue
            span = np.arange(fault.rows[0], fault.rows[-1] + 1)
            starts = [fault.rows] + [span] * (span.size > fault.rows.size)
            new = self._new_fault(fault.target, starts, [fault])
            evidence.faults.remove(fault)
            evidence.faults += [new] if new else []
            self._failures[fault.target] += not new
            gone = (
                np.zeros(evidence.model.count) if new else evidence.correlations(fault.target, span)
            )
            changes.append(Change(span[0], span[-1] + 1, _reach(gone, fault.target, fault.drop)))
        if changes:
            self._settle()
        return waiting

    def _fit(self, target: int, witness: int, without: Sequence[LastingFault] = ()) -> FaultFit:
        """Prepare a fit to `target`, with the faults `without` put back into its test."""
        evidence = self._evidence
        series = TestedRows.of(evidence, target, without, self._calibrates)
        priors = float(self._base_sd()[target]), float(self._standing_penalty[target])
        return FaultFit(
            evidence, self._thresholds, target, witness, series, *priors, self._leniency
        )

    def _price(self, fault: LastingFault) -> float:
        """What a fault must take off the chi-square: v(L) times the penalty."""
        inflation = self._evidence.errors.noise.inflation(fault.rows.size, fault.target)
        return float(inflation * self._thresholds.penalty(fault.target, fault.rows.size))


def _is_reached(fault: LastingFault, changes: Sequence[Change]) -> bool:
    """Whether any change moves the test of a fault's target by more than one sd."""
    return any(change.reach[fault.target] > 1 for change in changes)


def _reach(correlation: Floats, target: int, drop: float) -> Floats:
    """How many sd each test moves when a fault that removes `drop` comes or goes."""
    reach = np.abs(correlation) * np.sqrt(max(drop, 0.0))
    reach[target] = np.inf
    return np.asarray(reach)
