"""Beside the best designs: which one sensor to buy next, and what more money would buy."""

from itertools import islice, product
from typing import Any

import numpy as np

from meterwise.stages.core.compiled import Flags
from meterwise.stages.siting.search import Objective, Search
from meterwise.stages.siting.study import Study

MAX_NEXT_CELLS = 50_000_000
MAX_ENUMERATED, MAX_STEPS = 10, 20

_AT_ONCE = 256


def next_sensor(study: Study) -> dict[str, Any]:
    """Each candidate on its own, added to the sensors there are. NaN past the limit on the work."""
    count, required = study.cost.size, study.required
    seen, gain, rank = np.full((3, count), np.nan)
    if count * (required.size + study.sensors.rate.size) <= MAX_NEXT_CELLS:
        nothing = np.zeros(count, np.bool_)
        blind = study.counts(nothing) == 0
        hidden = study.structure.hidden(blind)
        known, before = ~hidden[required], np.count_nonzero(hidden & required)
        for candidate, place in enumerate(study.place.tolist()):
            still = (
                study.structure.hidden(hidden & (np.arange(blind.size) != place))
                if hidden[place]
                else hidden
            )
            seen[candidate] = before - np.count_nonzero(still & required)

        def mean_variance(designs: Flags) -> Any:
            return study.variances(designs)[:, required][:, known] @ study.weight[known]

        now = mean_variance(nothing[None])[0]
        gain[:] = np.nan if study.sd_problems else 0.0
        for first in range(0, count if now > 0 else 0, _AT_ONCE):
            designs = np.eye(min(_AT_ONCE, count - first), count, first, np.bool_)
            gain[first : first + _AT_ONCE] = np.clip(
                1 - np.sqrt(mean_variance(designs) / now), 0, 1
            )
        worth = np.nan_to_num(gain).round(12) / (study.cost + 1e-12)
        rank[np.lexsort((study.cost, -worth, -seen))] = np.arange(1, count + 1)
    return {"next_observable": seen, "next_gain": gain, "next_rank": rank}


def front(search: Search, known: list[Flags]) -> tuple[Flags, bool]:
    """Designs that meet the requirements, each better than all cheaper ones, whatever the budget.

    Also whether all designs were tried. If not, the cheapest of those `known` is grown greedily.
    """
    study, count = search.study, search.study.cost.size
    benefit: Objective = "mttf" if search.objective == "mttf" or study.sd_problems else "precision"
    if (
        exact := bool(known)
        and count <= MAX_ENUMERATED
        and (benefit == "precision" or bool(study.diagram))
    ):
        every = map(np.array, product((False, True), repeat=count))
        known = [
            one.astype(np.bool_)
            for one in every
            if study.fits(one.astype(np.bool_)) and search.met(one.astype(np.bool_))
        ]
    elif (
        known
        and count * study.required.size <= MAX_NEXT_CELLS // MAX_STEPS
        and (benefit == "precision" or study.diagram)
    ):
        cheapest = min(known, key=lambda one: study.cost[one].sum())
        known = [*known, *islice(search.grown(cheapest, benefit, np.inf), MAX_STEPS)]
    designs = np.array(known, np.bool_).reshape(len(known), count)
    values, kept, best = search.values(designs, benefit), [], np.inf
    for at in np.lexsort((values, (designs @ study.cost).round(9))).tolist():
        if not kept or values[at] < best - 1e-9 * abs(best):
            kept.append(at)
            best = values[at]
    return designs[kept], exact
