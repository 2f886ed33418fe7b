"""From the sections' findings to episodes: a short, ranked list of things to fix."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import log_ndtr

from meterwise.schemas.dataset import texts
from meterwise.stages.core.compiled import Floats
from meterwise.stages.isolation.findings import Finding
from meterwise.stages.isolation.history import SPIKE_ROWS
from meterwise.stages.isolation.hypotheses import Hypotheses
from meterwise.stages.isolation.totals import Totals

_STANDING_MARGIN = 0.1
_RECURRENT_PIECES, _RECURRENT_SHARE = 3, 1 / 3
_HOURS = {"s": 1 / 3600, "min": 1 / 60, "h": 1.0, "hr": 1.0, "d": 24.0, "day": 24.0}


class Episode(NamedTuple):
    """`lead` is the weightiest of its findings, and gives it its target and explanations."""

    lead: Finding
    findings: list[Finding]
    start: int
    stop: int
    totals: Totals
    kind: str
    throughout: bool
    final_size: float
    set_aside: bool


def episodes_of(
    model: Hypotheses, findings: Iterable[Finding], rows: int, pool: bool, stated_sd: Floats
) -> list[Episode]:
    """Dated events come first, then what holds throughout; each by the misfit it causes."""
    families = defaultdict(list)
    for finding in findings:
        families[finding.family].append(finding)
    groups: list[list[Finding]] = []
    for family in families.values():
        family.sort(key=lambda one: (one.runs[0][0], -one.runs[-1][1]))
        groups += _recurrent(_adjoining(family), rows) if pool else [[one] for one in family]
    episodes = [_episode(model, group, rows if pool else 0, stated_sd) for group in groups]
    return sorted(
        episodes,
        key=lambda one: (
            one.throughout,
            -float(f"{one.totals.misfit:.9g}"),
            one.start,
            one.lead.target,
        ),
    )


def _ends(group: Sequence[Finding]) -> tuple[int, int]:
    return min(one.runs[0][0] for one in group), max(one.runs[-1][1] for one in group)


def _alike(one: Finding, other: Finding) -> bool:
    """Whether two findings of a family can be the same fault."""
    if one.frozen or other.frozen:
        return one.frozen == other.frozen and one.target == other.target
    return other.target in one.explanations.group and one.target in other.explanations.group


def _adjoining(family: list[Finding]) -> list[list[Finding]]:
    """Chains of findings that follow on from each other, as at the border of a section."""
    chains: list[list[Finding]] = []
    open_chains: list[tuple[list[Finding], int, int]] = []
    for finding in family:
        start, stop = finding.runs[0][0], finding.runs[-1][1]
        open_chains = [one for one in open_chains if start - one[2] <= one[2] - one[1]]
        for place, (chain, first, last) in enumerate(open_chains):
            near = start - last <= min(stop - start, (stop - start + last - first) / 8)
            if stop > last and near and _continues(chain[-1], finding):
                chain.append(finding)
                open_chains[place] = (chain, first, stop)
                break
        else:
            chains.append([finding])
            open_chains.append((chains[-1], start, stop))
    return chains


def _continues(before: Finding, after: Finding) -> bool:
    """Whether one finding takes up where another left off, with no jump in size."""
    if not _alike(before, after) or after.frozen:
        return _alike(before, after)
    end = before.totals.at(before.runs[-1][1])
    start = after.totals.at(after.runs[0][0]) * after.explanations.group[before.target]
    small, large = sorted((abs(end), abs(start)))
    noise = (before.totals.wwv / before.totals.w) ** 0.5 if before.totals.w else 0.0
    same_sign = before.totals.wb * after.totals.wb * after.explanations.group[before.target] > 0
    return same_sign and not large - small > max(small, 3 * noise)


def _recurrent(chains: list[list[Finding]], rows: int) -> list[list[Finding]]:
    """A meter that is off, time and again, for much of the campaign has one fault and not many."""
    longest = max((one for chain in chains for one in chain), key=lambda one: one.totals.rows)
    if longest.frozen or len(chains) < _RECURRENT_PIECES:
        return chains
    alike = [_alike(longest, chain[0]) for chain in chains]
    lasting = [
        chain
        for chain, belongs in zip(chains, alike, strict=True)
        if belongs and sum(one.totals.rows for one in chain) > SPIKE_ROWS
    ]
    covered = sum(one.totals.rows for chain in lasting for one in chain)
    signs = {one[0].totals.wb * one[0].explanations.group[longest.target] > 0 for one in lasting}
    # A few spells of either sign are better told one by one than as a mean that cancels.
    needed = _RECURRENT_PIECES * (len(signs) if covered < 2 * _RECURRENT_SHARE * rows else 1)
    if len(lasting) < needed or covered < _RECURRENT_SHARE * rows:
        return chains
    loudest = max(chain[0].totals.loudness for chain in lasting)
    same = [
        one and chain[0].totals.loudness <= 9 * loudest
        for chain, one in zip(chains, alike, strict=True)
    ]
    merged = [one for chain, belongs in zip(chains, same, strict=True) if belongs for one in chain]
    return [merged, *(chain for chain, belongs in zip(chains, same, strict=True) if not belongs)]


def _episode(model: Hypotheses, group: list[Finding], rows: int, stated_sd: Floats) -> Episode:
    lead, totals = group[0], group[0].totals
    if len(group) > 1:
        lead = max(group, key=lambda one: one.totals.evidence)
        ratios = [
            one.explanations.group.get(lead.target)
            or 1 / lead.explanations.group.get(one.target, 1.0)
            for one in group
        ]
        totals = reduce(Totals.plus, map(Totals.scaled, (one.totals for one in group), ratios))
    start, stop = _ends(group)
    throughout = rows > SPIKE_ROWS and max(start, rows - stop) <= _STANDING_MARGIN * rows
    unbroken = sum(last - first for one in group for first, last in one.runs) > 0.9 * (stop - start)
    final = totals.at(stop - 1) if unbroken else totals.size
    if lead.target >= model.sensors:
        kind = "leak"
    elif lead.frozen:
        kind = "frozen"
    elif model.brief[lead.target] and lead.explanations.tie_break != "spike":
        kind = "jump"
    elif stop - start <= SPIKE_ROWS:
        kind = "spike"
    elif unbroken and totals.drifts(start, stop - 1):
        kind = "drift"
    else:
        kind = "standing offset" if throughout else "step"
    # Such a meter is within its specification, and the estimates are better with it than without.
    within = (
        kind == "standing offset"
        and abs(totals.size) < stated_sd[lead.target]
        and totals.loudness < 4
    )
    return Episode(lead, group, start, stop, totals, kind, throughout, final, not within)


def episode_table(
    model: Hypotheses, episodes: Sequence[Episode], time: NDArray[Any], alpha: float
) -> dict[str, Any]:
    """The result's variables along `episode`."""
    plant = model.plant
    variables = texts(plant["variable"])
    labels = [
        *model.names[: model.sensors],
        *(f"leak at {one}" for one in model.names[model.sensors :]),
        "",
    ]
    units = [*texts(plant["sensor_unit"]), *_leak_units(model)]
    totalled = [_totalled(unit, time.dtype.kind == "M") for unit in units]
    targets = [one.lead.target for one in episodes]
    reasons = [one.lead.explanations for one in episodes]
    rows = np.array([(one.start, one.stop - 1) for one in episodes], np.int64).reshape(-1, 2)
    ends = np.sort(time[rows], axis=1)
    significance = np.sqrt([one.totals.evidence for one in episodes])
    threshold = np.sqrt([one.lead.limit for one in episodes])
    chance = np.log(alpha) + log_ndtr(-significance) - log_ndtr(-threshold)
    columns: dict[str, Any] = {
        "target": [model.names[one] for one in targets],
        "kind": [one.kind for one in episodes],
        "start": ends[:, 0],
        "end": ends[:, 1],
        "throughout": [one.throughout for one in episodes],
        "rows": [one.totals.rows for one in episodes],
        "size": [one.totals.size for one in episodes],
        "size_sd": [one.totals.size_sd for one in episodes],
        "rms": [one.totals.rms for one in episodes],
        "final_size": [one.final_size for one in episodes],
        "unit": [units[one] for one in targets],
        "accumulated": [one.totals.accumulated * totalled[one.lead.target][1] for one in episodes],
        "accumulated_unit": [totalled[one][0] for one in targets],
        "significance": significance,
        "p_value": np.exp(np.minimum(chance, 0.0)),
        "importance": [one.totals.misfit for one in episodes],
        "set_aside": [one.set_aside for one in episodes],
        "ambiguous": [len(one.group) > 1 for one in reasons],
        "alternatives": [
            "; ".join(labels[other] for other in one.group if other != target)
            for one, target in zip(reasons, targets, strict=True)
        ],
        "separating": ["; ".join(variables[other] for other in one.separating) for one in reasons],
        "tie_break": [one.tie_break for one in reasons],
        "confidence": [min(1.0, one.confidence) for one in reasons],
        "runner_up": [labels[one.runner_up] for one in reasons],
    }
    numbers = np.arange(1, len(episodes) + 1)
    return {"episode": numbers, **{f"episode_{name}": one for name, one in columns.items()}}


def _leak_units(model: Hypotheses) -> list[str]:
    """A node's balance is in the unit of the streams that have a coefficient of 1 in it."""
    plant = model.plant
    plain = np.abs(plant["term_lower"].to_numpy()) == 1
    balance, variable = (
        plant[f"term_{one}"].to_numpy()[plain].tolist() for one in ("balance", "variable")
    )
    units, stream = texts(plant["unit"]), dict(zip(balance, variable, strict=True))
    return [units[stream[one]] for one in model.leak_balances.tolist()]


def _totalled(unit: str, dated: bool) -> tuple[str, float]:
    """The unit of a rate summed over hours, or over rows; and the factor that brings it there."""
    quantity, _, period = unit.rpartition("/")
    if dated and quantity and period in _HOURS:
        return quantity, 1 / _HOURS[period]
    return (
        f"{unit} x {'h' if dated else 'rows'}" if unit else f"reading x {'h' if dated else 'rows'}",
        1.0,
    )


def durations(time: NDArray[Any]) -> Floats:
    """How long each row stands for, in hours, or 1 if rows are not dated.

    A row lasts until the next. One before a lone jump in time gets the longer step beside it.
    """
    if time.dtype.kind != "M":
        return np.ones(time.size)
    if time.size < 2:
        return np.full(time.size, np.nan)
    step = np.abs(np.diff(time) / np.timedelta64(1, "h"))
    beside = np.maximum(np.r_[0.0, step[:-1]], np.r_[step[1:], 0.0])
    step = np.where((step > 10 * beside) & (beside > 0), beside, step)
    return np.append(step, step[-1])
