"""What else would explain each piece as well, and what would tell the explanations apart."""

from itertools import combinations
from typing import NamedTuple

import numpy as np

from meterwise.stages.core.compiled import Flags, Floats, Integers
from meterwise.stages.isolation.evidence import Evidence, disjoint_claims
from meterwise.stages.isolation.history import clues
from meterwise.stages.isolation.scan import TIE
from meterwise.stages.isolation.thresholds import Priors

EQUAL_FIT = 2 * np.log(1.5)
"""Explanations fit equally well when the odds between them are under three to two."""

_MAX_COMPARED = 16
_MAX_NEW_METERS = 4


class Explanations(NamedTuple):
    """`group` maps each equally good hypothesis to its size over that of the piece's target.

    `confidence` is the chance that the fault is in the group, and `runner_up` the best hypothesis
    outside it, or -1. `tie_break` names the clue that emptied the group of all but the target.
    `separating` lists variables on which new meters would tell the group's members apart.
    """

    group: dict[int, float]
    confidence: float
    runner_up: int
    tie_break: str = ""
    separating: tuple[int, ...] = ()


def explain(
    evidence: Evidence, which: Integers, inflation: Floats, priors: Priors, history: bool
) -> list[Explanations]:
    """The explanations of some pieces. With `history`, pieces may change target among equals."""
    pieces = evidence.pieces.copy()
    z, size = evidence.rivals(which)
    own = np.arange(which.size), pieces["target"][which]
    gain = z**2 / inflation[:, None]
    equal = (
        (gain >= (1 - TIE) * gain[own][:, None] - EQUAL_FIT) & (gain > 0) & (gain[own] > 0)[:, None]
    )
    length = (pieces["stop"] - pieces["start"])[which, None]
    equal &= ~(priors.brief & (length > 1))
    twins = (evidence.model.tank == evidence.model.tank[own[1], None]) & (evidence.model.tank >= 0)
    equal |= twins & (length > 1) & (twins.sum(axis=1, keepdims=True) == 2)
    frozen = pieces["frozen"][which]
    tie_break = np.where(frozen & (equal.sum(axis=1) > 1), "frozen", "").astype(object)
    equal[frozen], equal[own] = False, True

    handicap = priors.handicap(np.arange(evidence.model.count), length)
    handicap[own] *= ~frozen
    odds = np.where((gain > 0) | equal, gain - handicap, -np.inf) / 2
    odds = np.exp(odds - odds.max(axis=1, keepdims=True))
    confidence = np.where(frozen, 1.0, odds.sum(axis=1, where=equal) / odds.sum(axis=1))
    rest = np.where(equal, 0.0, odds)
    runner_up = np.where((rest.max(axis=1) > 1e-3) & ~frozen, rest.argmax(axis=1), -1)

    if history:
        named, clue = _singled_out(evidence, which, equal, size)
        moving = np.flatnonzero(named >= 0)
        claims = [np.flatnonzero(row).tolist() for row in equal[moving]]
        moving = moving[disjoint_claims(pieces[which[moving]], claims)]
        pieces["target"][which[moving]] = named[moving]
        decided = moving[clue[moving] != "jump"]
        tie_break[decided], equal[decided] = clue[decided], False
        equal[decided, named[decided]] = True
        evidence.set_aside(pieces)

    found = []
    separating: dict[tuple[int, ...], tuple[int, ...]] = {}
    for place, piece in enumerate(which.tolist()):
        members, target = tuple(np.flatnonzero(equal[place]).tolist()), pieces["target"][piece]
        if members not in separating:
            separating[members] = _separating(evidence, piece, members)
        sizes = size[place]
        group = {
            one: float(sizes[one] / sizes[target]) if sizes[target] else 1.0 for one in members
        }
        likely = float(confidence[place]), int(runner_up[place])
        found.append(Explanations(group, *likely, tie_break[place], separating[members]))
    return found


def _singled_out(
    evidence: Evidence, which: Integers, equal: Flags, size: Floats
) -> tuple[Integers, Floats]:
    """For each piece, the one sensor among equals that shows a clue, or -1; and the clue."""
    named, clue = np.full(which.size, -1), np.full(which.size, "", object)
    tied = equal[:, : evidence.model.sensors] & (equal.sum(axis=1) > 1)[:, None]
    place, sensor = np.nonzero(tied)
    if place.size:
        shown = clues(evidence, evidence.pieces[which[place]], sensor, size[place, sensor])
        for name, shows in shown.items():
            alone = np.bincount(place[shows], minlength=which.size) == 1
            chosen = shows & (alone & (named < 0))[place]
            named[place[chosen]], clue[place[chosen]] = sensor[chosen], name
    return named, clue


def _separating(evidence: Evidence, piece: int, members: tuple[int, ...]) -> tuple[int, ...]:
    """Each explanation implies other true values. Meters go where those differ."""
    if len(members) < 2:
        return ()
    model, members = evidence.model, members[:_MAX_COMPARED]
    target, start, stop, _ = evidence.pieces[piece].tolist()
    row = start + int(np.nan_to_num(np.abs(evidence.z[start:stop, target])).argmax())
    aside = np.tile(evidence.aside[row], (len(members), 1))
    aside[:, target] = False
    aside[np.arange(len(members)), members] = True
    tests = evidence.test(np.full(len(members), row), aside)
    one, other = np.array(list(combinations(range(len(members)), 2))).T
    change = np.abs(tests.estimate[one] - tests.estimate[other])
    change /= np.maximum(np.maximum(tests.sd[one], tests.sd[other]), 1e-300)
    change = np.nan_to_num(change)
    splits = change > np.maximum(0.3 * change.max(axis=1, keepdims=True), 1e-6)

    # Between equals: a listed candidate, then a place that has no meter yet.
    variables = np.arange(change.shape[1])
    liking = 0.5 * np.isin(variables, model.plant["candidate_variable"].to_numpy())
    liking += 0.25 * ~np.isin(variables, model.measures)
    chosen: list[int] = []
    while splits.any() and len(chosen) < _MAX_NEW_METERS:
        chosen.append(int(np.argmax(splits.sum(axis=0) + liking)))
        splits = splits[~splits[:, chosen[-1]]]
    return tuple(chosen)
