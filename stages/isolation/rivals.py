"""What else would explain a fault as well, and which new meters would tell them apart."""

from itertools import combinations
from typing import NamedTuple

import numpy as np

from meterwise.schemas.dataset import column
from meterwise.schemas.models.plant import positions
from meterwise.stages.compiled import Flags, Floats, Integers
from meterwise.stages.estimation.evidence import Evidence, LastingFault
from meterwise.stages.estimation.hypotheses import Hypotheses
from meterwise.stages.isolation.clues import HINTS, cleared_by_level, singled_out
from meterwise.stages.isolation.constants import (
    EQUAL_FIT,
    LEAK_PENALTIES,
    RELATED,
    SURE_ENOUGH,
    THROUGHOUT,
)
from meterwise.stages.model.hold_up import steadied

_ROUNDING = 1e-7
_SAME_FIT = 1e-3
"""A leak and a meter of volume differ in fit by under this share, through the density alone."""

_MOST_COMPARED, _MOST_NEW_METERS = 16, 4


class Rivalry(NamedTuple):
    """How well each hypothesis would explain one lasting fault.

    `drop` is what each would take off the chi-square in the target's place, `correlation` is that
    of its test with the target's, and `ratio` is its error over the target's. That is NaN
    for one that is not related.
    """

    drop: Floats
    correlation: Floats
    ratio: Floats


class Verdict(NamedTuple):
    """Who is to blame for a fault, and how surely.

    `group` holds the target, its equals, and as many lesser rivals as make it sure enough.
    `confidence` is the chance that the culprit is in there.

    `runner_up` is the best hypothesis outside the group, or -1. `tie_break` names the clue that
    emptied the group of all but the target. `separating` lists variables for new meters.

    For each member of the group, `weights` has its share of the blame and `ratios` the error that
    it would have, over the target's.
    """

    group: tuple[int, ...]
    confidence: float
    runner_up: int
    tie_break: str
    separating: tuple[int, ...]
    weights: tuple[float, ...] = (1.0,)
    ratios: tuple[float, ...] = (1.0,)


def rivalry(evidence: Evidence, fault: LastingFault) -> Rivalry:
    """Put a fault back into the related tests, by their correlations, and fit it to each."""
    model, target, rows = evidence.model, fault.target, fault.rows
    correlation = evidence.correlations(target, rows)
    related = np.union1d(np.flatnonzero(np.abs(correlation) > RELATED), [target])
    is_found, drop = fault in evidence.faults, np.zeros(model.count)
    if fault.kind == "clock" and not is_found:
        drop[related] = _clock_drops(evidence, fault, related)
    else:
        drop[related] = _drops(evidence, fault, related, correlation[related], is_found)
    drop[model.sole_gauge & (np.arange(model.count) != target)] = 0.0
    row = [evidence.typical_row(target, rows)]
    aside = evidence.aside[row] & (np.arange(model.count) != target)
    size_sd = model.test(evidence.value[row], evidence.sd[row], aside).size_sd[0]
    ratio = np.full(model.count, np.nan)
    ratio[related] = np.sign(correlation[related]) * size_sd[related] / size_sd[target]
    is_cleared = cleared_by_level(evidence, fault, ratio)
    if (drop[~is_cleared] > drop[target] / 2).any():  # some explanation must remain
        drop[is_cleared] = 0.0
    return Rivalry(drop, correlation, ratio)


def _drops(
    evidence: Evidence, fault: LastingFault, related: Integers, correlation: Floats, is_found: bool
) -> Floats:
    """What the fault's form would take off the chi-square of each related test."""
    cells, is_target = np.ix_(fault.rows, related), related == fault.target
    z, size_sd = evidence.z[cells], evidence.size_sd[cells]
    own = z[:, is_target]
    is_open = ~np.isnan(own) & ~evidence.lone[cells].any(axis=1, keepdims=True)
    is_open = is_open & (~evidence.aside[cells] | is_target)
    if fault.error is None:
        if is_found:
            z = correlation * own + np.sqrt(1 - correlation**2) * np.nan_to_num(z) * ~is_target
        return np.asarray(np.maximum(np.sum(z**2 - 1, axis=0, where=is_open & ~np.isnan(z)), 0.0))
    shape = fault.error[:, None] / size_sd
    z = z + correlation * shape[:, is_target] * is_found
    z, shape = (np.where(is_open & ~np.isnan(z), table, 0.0) for table in (z, shape))
    return np.asarray((shape * z).sum(axis=0) ** 2 / np.maximum((shape**2).sum(axis=0), 1e-300))


def _clock_drops(evidence: Evidence, fault: LastingFault, related: Integers) -> Floats:
    """A clock's error follows the slope of the flow, and so does that of a fitted hold-up.

    So what counts is how each test's response to that slope changes in the fault's rows.
    """
    flow, lag = steadied(evidence.reading[:, [fault.target]]), round(fault.size)
    change = flow - flow.take(np.arange(len(flow)) + lag, axis=0, mode="clip")
    z = evidence.open_z[:, related]
    shape = np.where(np.isnan(z), 0.0, change / evidence.size_sd[:, related])
    inside = np.isin(np.arange(len(flow)), fault.rows)
    (shown, known), (shown_outside, known_outside) = (
        ((shape * np.nan_to_num(z))[rows].sum(axis=0), (shape**2)[rows].sum(axis=0) + 1e-12)
        for rows in (inside, ~inside)
    )
    if inside.mean() > 1 - THROUGHOUT:
        return np.asarray(shown**2 / known)
    difference = shown / known - shown_outside / known_outside
    return np.asarray(difference**2 / (1 / known + 1 / known_outside))


def equals(
    model: Hypotheses, drop: Floats, penalty: Floats, target: Integers, lasting: bool
) -> Flags:
    """For each row of `drop`, the hypotheses that are about as likely as its target.

    One that the balances cannot tell from any of those is one too, whatever its prior `penalty`.
    """
    own = np.arange(target.size), target
    own_drop, odds = drop[own][:, None], drop - penalty
    equal = odds >= odds[own][:, None] - _ROUNDING * own_drop - EQUAL_FIT
    equal = (equal | (np.abs(drop - own_drop) <= _ROUNDING * own_drop)) & (drop > 0)
    for row in range(len(drop) if lasting else 0):
        apart = np.abs(drop[row, :, None] - drop[row, equal[row]]).min(axis=1, initial=np.inf)
        equal[row] |= (apart < _SAME_FIT * own_drop[row]) & (drop[row] > 0)
    # Two gauges of one stock differ in the balances only in the row where the fault sets in.
    twins = (model.stock == model.stock[target, None]) & (model.stock >= 0)
    equal |= twins & (twins.sum(axis=1, keepdims=True) == 2) & lasting
    equal[own] = True
    return np.asarray(equal)


def _rivals(chance: Floats, equal: Flags) -> Flags:
    """In each row, the fewest hypotheses with which the `equal` ones are sure enough."""
    rest = np.where(equal, 0.0, chance)
    rivals = np.zeros(equal.shape, np.bool_)
    for _ in range(_MOST_COMPARED):
        rows = np.flatnonzero(rest.sum(axis=1) > 1 - SURE_ENOUGH)
        cells = rows, rest[rows].argmax(axis=1)
        rivals[cells], rest[cells] = True, 0.0
    return rivals


def with_leak(verdict: Verdict, sensors: int) -> Verdict:
    """Give each leak among the equals its share of the blame, by how rare a lasting one is."""
    is_leak = np.array(verdict.group) >= sensors
    weight = np.array(verdict.weights) * np.count_nonzero(~is_leak)
    weight[is_leak] = np.exp(-LEAK_PENALTIES[1] / 2)
    return verdict._replace(weights=tuple((weight / weight.sum()).tolist()))


class Judge:
    """Gives verdicts, and remembers the separating meters of each group."""

    def __init__(self, model: Hypotheses) -> None:
        self._model, self._separating = model, dict[tuple[int, ...], tuple[int, ...]]()

    def verdicts(
        self,
        target: Integers,
        drop: Floats,
        penalty: Floats,
        equal: Flags,
        clues: dict[str, Flags],
        rows: tuple[Floats, Floats, Flags],
        ratio: Floats,
        edges: Floats | float = 1.0,
    ) -> list[Verdict]:
        """One for each target. `rows` are the value, sd and aside of a row of each fault.

        `ratio` is the error that each hypothesis would have, over the target's. `edges` are the
        odds that the sensors' own readings give each.
        """
        odds = np.where((drop > 0) | equal, drop - penalty, -np.inf) / 2
        odds = np.exp(odds - odds.max(axis=1, keepdims=True))
        chance = odds / odds.sum(axis=1, keepdims=True)
        named, clue = singled_out(clues, equal)
        decided = (named == target) & ~np.isin(clue, HINTS)
        clue[~decided] = ""
        members = equal | _rivals(chance, equal)
        # A clue that picks the target out of its equals does so out of lesser rivals too.
        is_lesser = members & ~equal & ~decided[:, None]
        is_meter = np.arange(equal.shape[1]) < self._model.sensors
        confidence = chance.sum(axis=1, where=members)
        rest = np.where(members, 0.0, odds)
        runner_up = np.where(rest.max(axis=1) > 1e-3, rest.argmax(axis=1), -1)
        if np.ndim(edges):  # these weigh a jump more finely than the hint does
            named = np.where(decided, named, -1)
        fit = np.where(equal, 1.0, odds / odds.max(axis=1, where=equal, initial=1e-300)[:, None])
        sharing = equal | (is_lesser & is_meter)
        weight = self._weights(target, sharing, named, clues, ratio, rows[1] * edges * fit)
        leak_chance = chance * (is_lesser & ~is_meter)
        weight = weight * (1 - leak_chance.sum(axis=1, keepdims=True)) + leak_chance
        found = []
        for at, own in enumerate(target.tolist()):
            group = (own,) if decided[at] else tuple(np.flatnonzero(members[at]).tolist())
            if group not in self._separating:
                row = (table[at] for table in rows)
                self._separating[group] = self._new_meters(own, group, *row)
            likely = min(float(confidence[at]), 1.0), int(runner_up[at])
            shares = (tuple(table[at, list(group)].tolist()) for table in (weight, ratio))
            found.append(Verdict(group, *likely, clue[at], self._separating[group], *shares))
        return found

    def _weights(
        self,
        target: Integers,
        equal: Flags,
        named: Integers,
        clues: dict[str, Flags],
        ratio: Floats,
        sd: Floats,
    ) -> Floats:
        """Share out the blame for each fault among its `equal` explanations.

        One that a clue has `named` takes it all. Otherwise a meter is as likely as its error would
        be small for it, as under a Cauchy prior. A leak is rarer, so it takes the blame only where
        no meter can: each would have been seen to jump, and none did.
        """
        every, is_leak = np.arange(equal.shape[1]), np.arange(equal.shape[1]) >= self._model.sensors
        could_be = equal & ~is_leak & ~clues.get("steady", np.False_)
        with np.errstate(divide="ignore", invalid="ignore"):
            weight = np.nan_to_num(sd / np.abs(ratio), posinf=0.0) * could_be
        weight = np.where(weight.any(axis=1, keepdims=True), weight, equal & is_leak)
        is_open = (named < 0) & weight.any(axis=1) & (target < self._model.sensors)
        chosen = np.where(named < 0, target, named)
        weight = np.where(is_open[:, None], weight, every == chosen[:, None])
        return np.asarray(weight / weight.sum(axis=1, keepdims=True))

    def _new_meters(
        self, target: int, group: tuple[int, ...], value: Floats, sd: Floats, aside: Flags
    ) -> tuple[int, ...]:
        """Each explanation implies other true values. Meters go where those differ."""
        if len(group) < 2:
            return ()
        model, group = self._model, group[:_MOST_COMPARED]
        value, sd = (np.tile(row, (len(group), 1)) for row in (value, sd))
        aside = np.tile(aside, (len(group), 1))
        aside[:, target] = False
        aside[np.arange(len(group)), group] = True
        tests = model.test(value, sd, aside)
        first, second = np.array(list(combinations(range(len(group)), 2))).T
        change = np.abs(tests.estimate[first] - tests.estimate[second])
        change /= np.maximum(np.maximum(tests.sd[first], tests.sd[second]), 1e-300)
        change = np.nan_to_num(change)
        splits = change > np.maximum(RELATED * change.max(axis=1, keepdims=True), 1e-6)

        # No instrument reads a parameter, an enthalpy, or the coefficients of an orifice.
        plant = model.plant
        has_no_meter = (column(plant, "owner") != "") & (column(plant, "unit") == "")
        splits &= ~(
            (has_no_meter & np.isnan(column(plant, "flow_ratio"))) | column(plant, "is_parameter")
        )
        splits &= ~column(plant, "is_derived")
        splits &= ~np.char.endswith(column(plant, "variable").astype(str), ".h")

        # Between equals: a listed candidate, then a place that has no meter yet.
        variables = np.arange(change.shape[1])
        liking = 0.5 * np.isin(variables, positions(model.plant, "candidate_variable"))
        liking += 0.25 * ~np.isin(variables, model.measures)
        chosen: list[int] = []
        while splits.any() and len(chosen) < _MOST_NEW_METERS:
            chosen.append(int(np.argmax(splits.sum(axis=0) + liking)))
            splits = splits[~splits[:, chosen[-1]]]
        return tuple(chosen)
