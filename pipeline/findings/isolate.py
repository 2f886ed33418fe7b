"""The faults that were found, each with what to do about it."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from meterwise.pipeline.findings.keys import key_findings, limit_findings, state_findings
from meterwise.pipeline.findings.learnt import learnt_findings
from meterwise.pipeline.findings.wording import Finding, Line, counted, figure, places_for, rounded
from meterwise.schemas.dataset import texts
from meterwise.schemas.errors import listing
from meterwise.schemas.lists import lists_in
from meterwise.schemas.models.campaign import describe_time
from meterwise.stages.isolation.witnesses import LEAK
from meterwise.stages.reconciliation.standard import U95_PER_SD

_MOST_EVENTS, _MOST_OFFSETS = 10, 5
"""How many faults are described in full, which is about a screen. The rest are only counted."""

STANDING = "Standing: "
"""What leads a finding on an error that holds throughout."""

_WEAKLY_CHECKED = 30
"""A meter is barely checked if a row hides a bias of this many sd: 60 % for an sd of 2 %."""

_STEPS = {
    "jump": "Dip the tank, and look for a transfer that no meter saw.",
    "spike": "Check its wiring and its link to the historian.",
    "step": "Recalibrate it, and look for work done on it at those times.",
    "drift": "Look for fouling or wear, and recalibrate it.",
    "frozen": "Check its transmitter and its link to the historian.",
    "gain": "Check its span or its meter factor.",
    "scale": "Check the tag's unit.",
    "sign": "Check which way round it is mounted and wired.",
    "swap": "Check the wiring or the tag mapping of the two.",
    "clock": "Check the time zone or the logger's clock.",
    "saturated": "Widen the range of its transmitter.",
    "noise": "Check its impulse lines, its earthing and its damping.",
    "impossible": "Check the entry, its sign and its unit.",
    "standing offset": "Recalibrate it.",
    "leak": "Look there for a leak, or for a stream that the model lacks.",
}
_TIE_BREAKS = {
    "spike": "only its own readings show the spike",
    "frozen": "only its readings stood still",
    "out of range": "only its readings are out of range",
    "noise": "only its own readings scatter so",
    "saturated": "only its readings stop at a limit",
    "clock": "only its readings fit when they are shifted in time",
    **dict.fromkeys(("gain", "scale", "sign"), "the error is a multiple of its own flow"),
}
_MOST_SETS_APART = 3
"""More sets of calculated tags than this share a single finding, so as not to bury the faults."""

# These units are not rates, so a fault's total over time would mean nothing.
_NO_RATES = ("reading", "%", "ppm", "g/t", "°C", "degC", "°F", "K", "bar", "kPa", "m", "cm", "mm")


def episodes_of(result: xr.Dataset) -> pd.DataFrame:
    """A row for each episode. `accused` names its sensor or leak as its `alternatives` do."""
    time, result = result.indexes["time"], result.drop_dims("time").compute()
    names = [str(name) for name in result if str(name).startswith("episode_")]
    table = pd.DataFrame({name.removeprefix("episode_"): result[name].to_numpy() for name in names})
    table["alternatives"] = pd.Series(lists_in(result, "alternative", "episode_alternatives"))
    table["separating"] = pd.Series(lists_in(result, "separating_variable", "episode_separating"))
    # Episodes that could be the same sensors or leaks get the same key, whichever is named.
    table["culprits"] = [
        repr(sorted([target, *others]))
        for target, others in zip(table["target"], table["alternatives"], strict=True)
    ]
    # The span counts the rows from an episode's start to its end, faulty or not.
    table["span"] = np.searchsorted(ordered := np.sort(time), table["end"], "right")
    table["span"] -= np.searchsorted(ordered, table["start"])
    table["whole"] = table["span"] >= 0.99 * ordered.size
    is_rate = [unit.partition(" x ")[0] not in _NO_RATES for unit in table["accumulated_unit"]]
    table["total"] = table["accumulated"].where(
        ~table["kind"].isin(["noise", "clock"]) & np.array(is_rate, np.bool_)
    )
    table["number"] = result["episode"].to_numpy()
    table["accused"] = [
        LEAK * (kind == "leak") + target
        for target, kind in zip(table["target"], table["kind"], strict=True)
    ]
    # The edges of an episode are not sharp, so one that nearly reaches the last row may still hold.
    after = ordered.size - np.searchsorted(ordered, table["end"], "right")
    table["goes_on"] = (after <= 0.02 * table["span"]) & (table["kind"] != "spike")
    return table


def anchor_of(number: int) -> str:
    """The place of an episode's evidence in the report."""
    return f"episode-{number}"


def episode_finding(episodes: pd.DataFrame, zone: str | None) -> Finding:
    """Some episodes of one kind that share their explanations, as one thing to do."""
    first = episodes.iloc[0]
    accept = f'To accept it, add under "events": {first["event"]}'
    return Finding(
        STANDING * bool(first["throughout"]) + " ".join(describe(episodes, zone)),
        "Check each of these on site." if first["ambiguous"] else _STEPS[first["kind"]],
        urgent=not first["throughout"],
        is_past=not episodes["goes_on"].any(),
        causes=(first["accused"], *filter(None, [first["partner"]])),
        anchor=anchor_of(first["number"]),
        footnote=accept if first["event"] and not first["ambiguous"] else "",
    )


def isolate_findings(result: xr.Dataset) -> Iterator[Line]:
    """Describe the faults, then the unchecked meters, doubts on the model, and what was learnt."""
    yield from key_findings(result)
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
        yield Finding(
            "No fault was found.", "Use the reconciled values, and run again on new readings."
        )
    else:
        found = counted(len(table), "episode")
        yield f"{found}. A {scope} with no fault has a {chance} chance of any."
    known, table = table[table["status"] == "known"], table[table["status"] != "known"]
    events, offsets = table[~table["throughout"]], table[table["throughout"]]
    for title, part, most in (("", events, _MOST_EVENTS), (STANDING, offsets, _MOST_OFFSETS)):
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


def describe(episodes: pd.DataFrame, zone: str | None) -> Iterator[str]:
    """Word some episodes of one kind that share their explanations.

    The first is the most important. It is described in full, and the others are counted.
    """
    first: Any = next(episodes.itertuples())
    start, end = (describe_time(episodes[edge].to_numpy()[0], zone) for edge in ("start", "end"))
    when = "" if first.whole else f" at {start}" if start == end else f" from {start} to {end}"
    if first.occurrences > 1:
        when = f" {first.occurrences:,} times{when}"
    if first.rows < 0.9 * first.span:
        when += f", in {first.rows:,} of {first.span:,} rows"
    total = ""
    if first.rows > 1 and np.isfinite(first.total):
        total = f", {figure(abs(first.total))} {first.accumulated_unit} in all"
    yield f"{_what(first)}{when}{total}."
    if len(episodes) > 1:
        starts = (describe_time(time, zone) for time in np.sort(episodes["start"].iloc[1:]))
        more = counted(len(episodes) - 1, "more spike" if first.kind == "spike" else "more episode")
        yield f"It has {more}" + ("." if first.kind == "spike" else f", from {listing(starts, 4)}.")
    if first.ambiguous:
        others = [
            f"a {other}" if other.startswith("leak at ") else other for other in first.alternatives
        ]
        places = first.separating
        cure = "a new meter on" if len(places) == 1 else "new meters on"
        advice = f"; {cure} {listing(places)} would tell them apart" if first.separating else ""
        yield f"This is ambiguous: {listing(others, 5)} would look the same{advice}."
    elif first.tie_break:
        yield f"The balances alone could not say so, but {_TIE_BREAKS[first.tie_break]}."
    if first.confidence < 0.9 and first.runner_up:
        yield f"The naming is {100 * first.confidence:.0f} % sure; next comes {first.runner_up}."
    if not first.set_aside and first.kind in ("gain", "standing offset"):
        yield "Its readings were corrected, and kept."


def _what(episode: Any) -> str:
    """The start of an episode's sentence: which sensor or node did what, and by how much."""

    def amount(size: float) -> str:
        return f"{figure(abs(size), episode.size_sd)} {episode.unit}".rstrip()

    if episode.kind == "frozen":
        return f"{episode.target} was frozen"
    if episode.kind == "sign":
        return f"{episode.target} read with its sign reversed"
    if episode.kind == "swap":
        return f"{episode.target} had changed places with {episode.partner}"
    if episode.kind in ("gain", "scale"):
        return f"{episode.target} read {figure(episode.size, episode.size_sd)} times the true value"
    if episode.kind == "clock":
        return (
            f"{episode.target} was {amount(episode.size)} {'late' if episode.size > 0 else 'early'}"
        )
    if episode.kind == "impossible":
        limit = "above its max" if episode.size > 0 else "below its min"
        return f"{episode.target} read an impossible value, {amount(episode.size)} {limit},"
    if np.isnan(episode.size):
        return f"{episode.target} was off by an amount that other faults hide"
    doubt = f"(± {float(f'{U95_PER_SD * episode.size_sd:.2g}'):,g})"
    way = "high" if episode.size > 0 else "low"
    if episode.kind == "noise":
        return f"{episode.target} scattered by {amount(episode.size)} (rms)"
    if episode.kind == "saturated":
        return f"{episode.target} was at the end of its range, {amount(episode.size)} {way},"
    if episode.kind == "jump":
        moved = f"{amount(episode.size)} {'up' if episode.size > 0 else 'down'}"
        return f"{episode.target} jumped {moved} {doubt} against the flows"
    if episode.kind == "leak":
        verb = "lost" if episode.size > 0 else "gained"
        end = (
            f", reaching {amount(episode.final_size)} by the end,"
            if episode.final_size != episode.size
            else ""
        )
        return f'Node "{episode.target}" {verb} {amount(episode.size)} {doubt}{end}'
    if episode.kind == "drift":
        # The size is the mean of a straight ramp, which gives its start from its end.
        ends = 2 * episode.size - episode.final_size, episode.final_size
        # Both ends get the digits of the larger, since they are known equally well.
        places = places_for(max(map(abs, ends)) / 20)
        start, end = (figure(own) if places is None else rounded(own, places) for own in ends)
        return (
            f"The error of {episode.target} drifted from {start} to {end} {episode.unit}".rstrip()
        )
    if episode.rms > 2 * abs(episode.size):
        return f"{episode.target} read {amount(episode.rms)} off (rms), by varying amounts"
    return f"{episode.target} read {amount(episode.size)} {way} {doubt}"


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
    places = [
        names or ("",) for names in lists_in(calculated, "calculated_balance", "calculated_in")
    ]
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
