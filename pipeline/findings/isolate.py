"""The faults that were found, each with what to do about it."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from meterwise.pipeline.findings.episodes import MISTAKE, STANDING, episode_finding, episodes_of
from meterwise.pipeline.findings.keys import key_findings, limit_findings, state_findings
from meterwise.pipeline.findings.learnt import learnt_findings
from meterwise.pipeline.findings.parameters import parameter_findings
from meterwise.pipeline.findings.wording import Finding, Line, counted, figure
from meterwise.schemas.dataset import texts
from meterwise.schemas.errors import listing
from meterwise.schemas.lists import lists_in

_MOST_EVENTS, _MOST_OFFSETS = 10, 5
"""How many faults are described in full, which is about a screen. The rest are only counted."""

_WEAKLY_CHECKED = 30
"""A meter is barely checked if a row hides a bias of this many sd: 60 % for an sd of 2 %."""

_MOST_SETS_APART = 3
"""More sets of calculated tags than this share a single finding, so as not to bury the faults."""


def isolate_findings(result: xr.Dataset) -> Iterator[Line]:
    """Describe the faults, then the unchecked meters, doubts on the model, and what was learnt."""
    yield from key_findings(result)
    yield from parameter_findings(result)
    yield from state_findings(result)
    yield from limit_findings(result)
    table, result = episodes_of(result), result.drop_dims("time").compute()
    zone, chance = result.attrs.get("timezone"), f"{100 * result.attrs['alpha']:.2g} %"
    scope = "campaign" if result.attrs["pool"] else "row"
    if not result["checked_rows"].any():
        yield Finding(
            "No balance checks any reading, so no fault could be sought.",
            "Run placement to add redundancy.",
        )
    elif table.empty:
        yield "No fault was found."
    else:
        found = counted(len(table), "episode")
        yield f"{found}. A {scope} with no fault has a {chance} chance of any."
    known, table = table[table["status"] == "known"], table[table["status"] != "known"]
    table = table.drop_duplicates("cause")
    is_mistake = table["is_mistake"]
    for title, part, most in (
        (MISTAKE, table[is_mistake], _MOST_EVENTS),
        ("", table[~table["throughout"]], _MOST_EVENTS),
        (STANDING, table[table["throughout"] & ~is_mistake], _MOST_OFFSETS),
    ):
        # A meter that fails again and again is still one thing to fix.
        groups = [group for _, group in part.groupby(["culprits", "kind"], sort=False)]
        for group in groups[:most]:
            yield episode_finding(group, zone)
        if rest := groups[most:]:
            targets = listing(dict.fromkeys(group["target"].iloc[0] for group in rest), 5)
            yield f"{title}{counted(sum(map(len, rest)), 'lesser episode')}, on {targets}."
    if len(known):
        targets = listing(dict.fromkeys(known["target"]), 5)
        yield f"Known from the events: {counted(len(known), 'episode')}, on {targets}."
    yield from _unchecked(result)
    yield from _model_problems(result)
    yield from learnt_findings(result)


def _unchecked(result: xr.Dataset) -> Iterator[Line]:
    """Name the sensors in which a fault would go unseen, or would have to be very large."""
    sensors = result["sensor"]
    if unchecked := texts(sensors[result["verdict"] == "unchecked"]):
        yield Finding(
            f"Unchecked, so a fault there would go unseen: {listing(unchecked)}.",
            "Test them by other means.",
            causes=("unchecked meters",),
        )
    if weak := texts(sensors[result["detectable_bias"] > _WEAKLY_CHECKED * result["stated_sd"]]):
        yield f"Barely checked (a row shows no bias under {_WEAKLY_CHECKED} sd): {listing(weak)}."


def _model_problems(result: xr.Dataset) -> Iterator[Line]:
    """Name the tags that seem calculated from others, and those whose stated sd seems wrong."""
    calculated = result.isel(sensor=result["calculated"].to_numpy())
    places = [names or ("",) for names in lists_in(calculated, "calculated_balance")]
    named = dict.fromkeys(name for balances in places for name in balances)
    sets = {name: [name in balances for balances in places] for name in named}
    if len(sets) > _MOST_SETS_APART:
        sets = {listing(filter(None, sets), 3): [True] * len(places)}
    for balance, members in sets.items():
        where = f" (see the balance of {balance})" if balance else ""
        yield Finding(
            f"These agree too well to be all measured{where}: "
            f"{listing(texts(calculated['sensor'][members]))}.",
            "Remove the tags that are calculated from the others, as they check nothing.",
        )
    stated, suggested = result["stated_sd"].to_numpy(), result["suggested_sd"].to_numpy()
    doubted = np.flatnonzero(~np.isnan(suggested) & (suggested != stated))
    if doubted.size:
        doubted = doubted[np.argsort(-np.abs(np.log(suggested[doubted] / stated[doubted])))]
        names = texts(result["sensor"])
        changes = (
            f"{names[sensor]} {figure(suggested[sensor])} (stated {figure(stated[sensor])})"
            for sensor in doubted
        )
        count = counted(doubted.size, "sensor")
        yield Finding(
            f"The residuals suggest another sd for {count}: {listing(changes, 5)}.",
            "Review those in the plant file. Where the noise is less than stated, the rest may "
            'belong under "systematic".',
        )
