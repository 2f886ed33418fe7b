"""The best set of simultaneous faults in each of many windows, by beam search.

Serial elimination commits to the largest test, which two faults can hand to an innocent third
meter. Here the best few sets of each size are all extended. A set scores the misfit it removes,
less a cost for each member.
"""

import numpy as np

from meterwise.schemas.campaign import rows_per_block
from meterwise.stages.core.compiled import Floats, Integers
from meterwise.stages.isolation.evidence import Evidence
from meterwise.stages.isolation.scan import TIE

WIDTH = 8

SEVERAL = 2 * np.log(5)
"""What a set of two or more costs on top: one fault is taken as five times likelier than several.

Without it, an innocent meter would be named beside a real fault with nearly the chance alpha.
"""


def best_sets(
    evidence: Evidence,
    start: Integers,
    stop: Integers,
    cost: Floats,
    freed: Integers,
    several: float = SEVERAL,
) -> tuple[list[Integers], Floats]:
    """Each window's set and its score. `cost` is windows by hypotheses; `freed` as in `pooled`."""
    sets, scores = [], [np.zeros(0)]
    step = rows_per_block(4 * WIDTH * evidence.model.count)
    for first in range(0, start.size, step):
        some = slice(first, first + step)
        found, score = _search(evidence, start[some], stop[some], cost[some], freed[some], several)
        sets += found
        scores.append(score)
    return sets, np.concatenate(scores)


def score_sets(
    evidence: Evidence, start: Integers, stop: Integers, cost: Floats, freed: Integers
) -> Floats:
    """The score of the pieces in each row of `freed`, as a set over that whole window."""
    members = np.where(freed >= 0, evidence.pieces["target"][freed], -1)
    score: Floats = -SEVERAL * (np.count_nonzero(freed >= 0, axis=1) > 1)
    for depth, member in enumerate(members.T):
        live = np.flatnonzero(member >= 0)
        z = evidence.pooled(start[live], stop[live], freed[live], members[live, :depth]).z
        score[live] += z[np.arange(live.size), member[live]] ** 2 - cost[live, member[live]]
    return score


def _search(
    evidence: Evidence,
    start: Integers,
    stop: Integers,
    cost: Floats,
    freed: Integers,
    several: float,
) -> tuple[list[Integers], Floats]:
    count = evidence.model.count
    best, sets = np.zeros(start.size), [np.zeros(0, np.int64)] * start.size
    live = np.arange(start.size)
    members, score = np.zeros((live.size, 1, 0), np.int64), np.zeros((live.size, 1))
    while live.size:
        window, place = np.nonzero(np.isfinite(score))
        own = live[window]
        gain = evidence.pooled(start[own], stop[own], freed[own], members[window, place]).z ** 2
        extended = np.full((*score.shape, count), -np.inf)
        extended[window, place] = np.where(
            gain > 0, score[window, place, None] + gain - cost[own], -np.inf
        )
        choice, score = _distinct_best(extended.reshape(live.size, -1))
        score -= several * (members.shape[2] == 1)
        parent, added = np.divmod(choice, count)
        members = np.dstack([members[np.arange(live.size)[:, None], parent], added])
        for index in np.flatnonzero(score[:, 0] > best[live]):
            best[live[index]], sets[live[index]] = score[index, 0], members[index, 0]
        # A fault can hide behind another, so a member that earns half its cost is followed up.
        hopeful = score[:, 0] > best[live] - cost[live, added[:, 0]] / 2 - several * (
            members.shape[2] == 2
        )
        live, members, score = live[hopeful], members[hopeful], score[hopeful]
    return sets, best


def _distinct_best(score: Floats) -> tuple[Integers, Floats]:
    """Each row's best places. One set reached twice, or two equivalent sets, count once."""
    most = min(4 * WIDTH, score.shape[1])
    top = np.argpartition(-score, most - 1, axis=1)[:, :most]
    for repeat in range(2):
        value = np.take_along_axis(score, top, axis=1)
        order = np.argsort(-value, axis=1, kind="stable")
        top, value = np.take_along_axis(top, order, 1), np.take_along_axis(value, order, 1)
        if not repeat:
            rows, places = np.nonzero(np.isclose(value[:, 1:], value[:, :-1], TIE, TIE))
            score[rows, top[rows, places + 1]] = -np.inf
    return top[:, :WIDTH], value[:, :WIDTH]
