"""Tests of whether a node that is known to lose has lost more than usual, as after a burst.

Its loss is free in every row, so no row can show that. The campaign is cut into spans, and the
spell of spans whose mean loss stands highest above that of the others is tested.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri

from meterwise.schemas.dataset import column
from meterwise.schemas.models.plant import calibration
from meterwise.stages.compiled import Flags, Floats, Integers
from meterwise.stages.estimation.hypotheses import Hypotheses
from meterwise.stages.isolation.occurrences import joined, table_of
from meterwise.stages.isolation.progress import Report
from meterwise.stages.isolation.rivals import Verdict
from meterwise.stages.isolation.stock_tests import SHARE_OF_ALPHA, Scale, SpanCutter, is_explained
from meterwise.stages.model.honouring import Edited
from meterwise.stages.model.nodes import NodeTerms
from meterwise.stages.model.spans import row_hours

_FEWEST_SPANS = 8
"""With fewer, the usual scatter of the loss cannot be told from a rise."""

_MOST_SPELLS = 3

_WHOLE = 0.99
"""A span counts if the node is measured for this share of it, so that it has its usual day."""


class _Spell(NamedTuple):
    """Some of the tested spans, how much higher their rate of loss is, and the sd of that."""

    spans: slice
    rise: float
    sd: float


def losing_nodes(model: Hypotheses) -> Integers:
    """The hypotheses of a leak at the nodes that are known to lose."""
    loses = column(model.plant, "from_node")[column(model.plant, "is_lost")]
    return model.sensors + np.flatnonzero(np.isin(model.names[model.nodes], loses))


def with_loss_rises(model: Hypotheses, edited: Edited, report: Report, alpha: float) -> Report:
    """Add an occurrence of a leak for each spell in which such a node has lost more."""
    targets = losing_nodes(model)
    cutter = SpanCutter.of(edited) if targets.size else None
    if cutter is None:
        return report
    fine = cutter.scale(cutter.even_ends())
    whole = cutter.scale(np.array([0, fine.last[-1]])).found
    sides = NodeTerms(edited.plant)
    hours = row_hours(edited.plant, edited.campaign, cutter.time)
    lengths = np.diff(np.cumsum(hours)[np.r_[0, fine.last]])
    tests = targets.size * fine.first.size**2 / 2 / SHARE_OF_ALPHA
    penalty = ndtri(alpha / tests) ** 2
    records = []
    for target in targets.tolist():
        node = target - model.sensors
        involved = np.flatnonzero(fine.found.moves[:, node]).tolist()
        covered = fine.found.covered[:, node]
        is_tested = (covered > _WHOLE * lengths) & ~is_explained(report, involved, fine)
        if is_tested.sum() < _FEWEST_SPANS:
            continue
        in_an_hour = cutter.roles.per_hour[sides.typical[node]]
        rate = fine.found.value[is_tested, node] / covered[is_tested] / in_an_hour
        lasting = whole.sd[0, node] / whole.covered[0, node] / in_an_hour
        verdict = _verdict(model, target, sides.entering[[node]].toarray()[0], report.tested == 0)
        for spell in _spells(rate, lasting, penalty):
            record = _sized(spell, fine, np.flatnonzero(is_tested), hours)
            records.append(record | {"target": target, "penalty": penalty, **verdict._asdict()})
    return report._replace(occurrences=joined([report.occurrences, table_of(records)]))


def _spells(rate: Floats, lasting: float, penalty: float) -> Iterator[_Spell]:
    """The spells that are significant. Each is levelled before the next is sought."""
    rate = rate.copy()
    for _ in range(_MOST_SPELLS):
        spell = _highest(rate, lasting)
        if not spell.rise > np.sqrt(penalty) * spell.sd:
            return
        yield spell
        rate[spell.spans] -= spell.rise


def _highest(rate: Floats, lasting: float) -> _Spell:
    count = rate.size
    sums = np.r_[0.0, np.cumsum(rate - rate.mean())]
    first, stop = np.triu_indices(count + 1, 1)
    inside = stop - first
    score = (sums[stop] - sums[first]) / np.sqrt(inside * np.maximum(count - inside, 1))
    best = score.argmax()
    spans = slice(first[best], stop[best])
    is_inside = np.zeros(count, np.bool_)
    is_inside[spans] = True
    if is_inside.all():
        return _Spell(spans, 0.0, np.inf)
    parts = rate[is_inside], rate[~is_inside]
    sizes = np.array([part.size for part in parts])
    residual = rate - np.where(is_inside, parts[0].mean(), parts[1].mean())
    variance = residual.var(ddof=2) * (1 / sizes).sum()
    # Meters that are read now and then spread their counts evenly. What that books too early or
    # too late shows in the running sum of the residuals, and each end of the spell has as much.
    variance += 2 * np.cumsum(residual).var() * (1 / sizes**2).sum()
    # The meters' lasting errors cancel, unless the flow or a calibration has changed.
    variance += lasting**2
    return _Spell(spans, parts[0].mean() - parts[1].mean(), np.sqrt(variance))


def _verdict(model: Hypotheses, target: int, entering: Floats, is_unchecked: Flags) -> Verdict:
    """The leak, and as its rivals the meters of its inlets that nothing else checks."""
    sensors = slice(model.periods.own)
    coefficient = entering[model.measures[sensors]]
    rivals = np.flatnonzero((coefficient > 0) & is_unchecked[sensors])
    ratios = calibration(model.plant)[0][rivals] / coefficient[rivals]
    weights = (1.0, *[0.0] * rivals.size)
    return Verdict((target, *rivals.tolist()), 1.0, -1, "", (), weights, (1.0, *ratios))


def _sized(spell: _Spell, scale: Scale, tested: Integers, hours: Floats) -> dict[str, Any]:
    """A spell that reaches the last span that could be tested is taken to go on."""
    spans = tested[spell.spans]
    start = scale.first[spans[0]]
    stop = hours.size if spans[-1] == tested[-1] else scale.last[spans[-1]] + 1
    return {
        "kind": "leak",
        "start": start,
        "stop": stop,
        **dict.fromkeys(("rows", "sized"), stop - start),
        **dict.fromkeys(("error", "first_error", "last_error", "rms"), spell.rise),
        "error_sd": spell.sd,
        "accumulated": spell.rise * hours[start:stop].sum(),
        **dict.fromkeys(("importance", "evidence"), (spell.rise / spell.sd) ** 2),
    }
