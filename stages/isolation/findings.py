"""The record of each piece, with all that the episodes need once its section is out of memory."""

from typing import NamedTuple

import numpy as np

from meterwise.stages.core.compiled import Flags, Floats, Integers
from meterwise.stages.isolation.ambiguity import Explanations, explain
from meterwise.stages.isolation.evidence import runs_of
from meterwise.stages.isolation.search import Search
from meterwise.stages.isolation.totals import Totals, totals_of


class Finding(NamedTuple):
    """A piece, in the campaign's row numbers. `family` is the first of its exact equals."""

    target: int
    family: int
    runs: list[tuple[int, int]]
    frozen: bool
    limit: float
    totals: Totals
    explanations: Explanations


def describe(
    search: Search, which: Integers, first_row: int, counted: Flags, duration: Floats, history: bool
) -> list[Finding]:
    """A finding for each of these pieces, over the `counted` rows. One outside them has no runs."""
    evidence = search.evidence
    families, inflation = evidence.pieces["target"].tolist(), search.piece_inflation()
    explanations = explain(evidence, which, inflation[which], search.windows.priors, history)
    pieces = evidence.pieces
    totals = totals_of(evidence, counted, duration, first_row, inflation)
    limits = search.windows.limit_at(pieces["target"], pieces["stop"] - pieces["start"]).tolist()
    findings = []
    for index, explanation in zip(which.tolist(), explanations, strict=True):
        target, start, stop, frozen = pieces[index].tolist()
        if (target, start) in search.upheld:
            explanation = explanation._replace(tie_break="spike")
        runs = [(first_row + start, first_row + stop)]
        if totals[index].rows < stop - start:
            ends = runs_of((evidence.owner[start:stop, target] == index) & counted[start:stop])
            runs = [(one, other) for one, other in (runs[0][0] + np.transpose(ends)).tolist()]
        facts = runs, frozen, limits[index], totals[index], explanation
        findings.append(Finding(target, families[index], *facts))
    return findings
