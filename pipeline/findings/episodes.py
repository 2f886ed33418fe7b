"""An episode of isolate in words: what happened, what else it may be, and what to do."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from meterwise.pipeline.findings.wording import Finding, counted, figure, places_for, rounded
from meterwise.schemas.dataset import texts
from meterwise.schemas.errors import listing
from meterwise.schemas.lists import lists_in
from meterwise.schemas.models.campaign import describe_time
from meterwise.stages.isolation.compounds import Compound
from meterwise.stages.isolation.constants import SURE_ENOUGH
from meterwise.stages.isolation.explanation import LEAK
from meterwise.stages.isolation.kinds import KINDS
from meterwise.stages.reconciliation.standard import U95_PER_SD

STANDING = "Standing: "
"""What leads a finding on an error that holds throughout."""

MISTAKE = "Throughout: "
"""What leads one that points at the plant file."""

_HEADINGS = {"": "faults", STANDING: "standing errors", MISTAKE: "likely mistakes"}

_LAST_ROWS = 200
"""A sensor is taken to have read on to the end, unless it stops within so many last rows."""

_CLUES = {
    "spike": "only its own readings show the spike",
    "out of range": "only its readings are out of range",
    "noise": "only its own readings scatter so",
    **{name: kind.clue for name, kind in KINDS.items() if kind.clue},
}

# These units are not rates, so a fault's total over time would mean nothing.
_NO_RATES: tuple[str, ...] = (
    "reading",
    "%",
    "ppm",
    "g/t",
    "°C",
    "degC",
    "°F",
    "K",
    "bar",
    "kPa",
    "m",
    "cm",
    "mm",
)
_NO_RATES += ("bara", "barg", "mbar", "psia", "psig", "Pa", "MPa", "kg/m3", "mol%", "1")


def episodes_of(result: xr.Dataset) -> pd.DataFrame:
    """A row for each episode. `accused` names its sensor or leak as its `alternatives` do."""
    time = result.indexes["time"]
    silent = _rows_since_last_test(result)
    result = result.drop_dims("time").compute()
    names = [str(name) for name in result if str(name).startswith("episode_")]
    table = pd.DataFrame({name.removeprefix("episode_"): result[name].to_numpy() for name in names})
    table["alternatives"] = pd.Series(lists_in(result, "alternative"))
    table["separating"] = pd.Series(lists_in(result, "separating_variable"))
    # Episodes that could be the same sensors or leaks get the same key, whichever is named.
    table["culprits"] = [
        repr(sorted([target, *others]))
        for target, others in zip(table["target"], table["alternatives"], strict=True)
    ]
    # The span counts the rows from an episode's start to its end, faulty or not.
    table["span"] = np.searchsorted(ordered := np.sort(time), table["end"], "right")
    table["span"] -= np.searchsorted(ordered, table["start"])
    table["whole"] = table["span"] >= 0.99 * ordered.size
    kinds = [KINDS[kind] for kind in table["kind"]]
    is_rate = [unit.partition(" x ")[0] not in _NO_RATES for unit in table["accumulated_unit"]]
    table["total"] = table["accumulated"].where(
        np.array([kind.size in ("error", "ratio") for kind in kinds], np.bool_)
        & np.array(is_rate, np.bool_)
    )
    table["number"] = result["episode"].to_numpy()
    table["is_mistake"] = table["throughout"] & np.array(
        [kind.is_a_mistake for kind in kinds], bool
    )
    nodes = set(texts(result["node"]))
    for role, name in (("accused", "target"), ("accomplice", "partner")):
        table[role] = [
            own if kind.blames_a_sensor else (LEAK + own) * (own in nodes)
            for own, kind in zip(table[name], kinds, strict=True)
        ]
    table["cause"] = [_cause(episode) for episode in table.itertuples()]
    targets = table.groupby("cause")["target"].agg(list)
    table["companions"] = [
        [other for other in targets[cause] if other != target]
        for cause, target in zip(table["cause"], table["target"], strict=True)
    ]
    metered = texts(result["variable"][result["is_metered"]]) if "is_metered" in result else []
    table["metered"] = table["separating"].map(set(metered).intersection)
    # The edges of an episode are not sharp, so one that nearly reaches the last row may still hold.
    after = ordered.size - np.searchsorted(ordered, table["end"], "right")
    after -= np.array([silent.get(target, 0) for target in table["target"]], np.int64)
    table["goes_on"] = (after <= 0.02 * table["span"]) & (table["kind"] != "spike")
    return table


def _rows_since_last_test(result: xr.Dataset) -> dict[str, int]:
    """For each sensor, the rows at the end that could not have shown whether its fault goes on."""
    if "z" not in result or not result.sizes["episode"] or not result.sizes["time"]:
        return {}
    is_tested = ~np.isnan(result["z"].transpose("time", ...)[-_LAST_ROWS:].to_numpy())
    return dict(zip(texts(result["sensor"]), is_tested[::-1].argmax(axis=0).tolist(), strict=True))


def _cause(episode: Any) -> str:
    """A key that is the same for the episodes of one cause, such as the two of a swap."""
    kind = KINDS[episode.kind]
    if not (isinstance(kind, Compound) and kind.blames_a_sensor):
        return str(episode.number)
    shared = sorted([episode.target, episode.partner]) if episode.partner else episode.size
    return repr((episode.kind, episode.start, shared))


def anchor_of(number: int) -> str:
    """The place of an episode's evidence in the report."""
    return f"episode-{number}"


def episode_finding(episodes: pd.DataFrame, zone: str | None) -> Finding:
    """Some episodes of one kind that share their explanations, as one thing to do."""
    first = episodes.iloc[0]
    accept = f'To accept it, add under "events": {first["event"]}'
    is_plain = not (first["ambiguous"] or first["edit"] or first["companions"])
    causes = first["accused"], first["accomplice"], *first["companions"]
    return Finding(
        _title(first) + " ".join(describe(episodes, zone)),
        _next_step(first),
        urgent=bool(first["is_mistake"] or not first["throughout"]),
        is_past=not episodes["goes_on"].any(),
        causes=tuple(filter(None, dict.fromkeys(causes))),
        anchor=anchor_of(first["number"]),
        footnote=accept if first["event"] and is_plain else "",
        kind=_HEADINGS[_title(first)],
    )


def _title(episode: Any) -> str:
    if episode["is_mistake"]:
        return MISTAKE
    return STANDING if episode["throughout"] else ""


def _next_step(episode: Any) -> str:
    """What to look for on site, and what to change in the plant file."""
    kind, edit = KINDS[episode["kind"]], episode["edit"]
    step = kind.advice
    if episode["ambiguous"]:
        may_leak = any(
            name.startswith(LEAK) for name in [episode["accused"], *episode["alternatives"]]
        )
        step = "Check each of these on site" + ", and look for a leak" * may_leak + "."
    if not edit:
        return step
    if kind.slip:
        step += f" It may as well be a slip in the plant file, in {kind.slip}."
    return f"{step} To mend the plant file: {edit}"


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
    what = _what(first)
    yield f"{what if when.startswith(' ') else what.removesuffix(',')}{when}{total}."
    if len(episodes) > 1:
        starts = (describe_time(time, zone) for time in np.sort(episodes["start"].iloc[1:]))
        more = counted(len(episodes) - 1, "more spike" if first.kind == "spike" else "more episode")
        subject = "It has" if episodes["target"].nunique() == 1 else "The same suspects have"
        yield f"{subject} {more}" + (
            "." if first.kind == "spike" else f", from {listing(starts, 4)}."
        )
    if first.tag:
        yield f'The unused tag "{first.tag}" reads what is missing, and closes the balance.'
    if first.ambiguous:
        yield f"This is ambiguous: {_rivals(first)} would look the same{_cure(first)}."
    elif first.tie_break:
        yield f"The balances alone could not say so, but {_CLUES[first.tie_break]}."
    if first.confidence < SURE_ENOUGH:
        runner_up = f"; next comes {first.runner_up}" if first.runner_up else ""
        yield f"The naming is {100 * first.confidence:.0f} % sure{runner_up}."
    if not first.set_aside and KINDS[first.kind].is_corrected:
        yield "Its readings were corrected, and kept."


def _rivals(episode: Any) -> str:
    """The leaks come first, so that none is hidden among many meters."""
    leaks = [f"a {other}" for other in episode.alternatives if other.startswith(LEAK)]
    others = [other for other in episode.alternatives if not other.startswith(LEAK)]
    if leaks and others:  # "a leak at A, B" would be read as two leaks
        return f"{listing(leaks, len(leaks))}, or an error of {listing(others, 4)},"
    return listing([*leaks, *others], max(5, len(leaks)))


def _cure(episode: Any) -> str:
    """The new meters that would tell the rivals apart."""
    unmetered = [place for place in episode.separating if place not in episode.metered]
    metered = [place for place in episode.separating if place in episode.metered]
    meters = []
    for places, which in ((unmetered, "new"), (metered, "second")):
        if places:
            count = f"a {which} meter" if len(places) == 1 else f"{which} meters"
            meters.append(f"{count} on {listing(places)}")
    return f"; {' and '.join(meters)} would tell them apart" if meters else ""


def _what(episode: Any) -> str:
    """The start of an episode's sentence: its kind's words, with the braces filled in."""
    kind = KINDS[episode.kind]
    is_sized = any(part in kind.says for part in ("{amount}", "{error}", "{ratio}", "{last}"))
    if is_sized and np.isnan(episode.size):
        return f"{episode.target} was off by an amount that other faults hide"

    def amount(size: float) -> str:
        return f"{figure(abs(size), episode.size_sd)} {episode.unit}".rstrip()

    way = kind.ways[0] if episode.size > 0 else kind.ways[1]
    doubt = f"(± {float(f'{U95_PER_SD * episode.size_sd:.2g}'):,g})"
    error = f"{amount(episode.size)} {way} {doubt}"
    if episode.rms > 2 * abs(episode.size):
        error = f"{amount(episode.rms)} off (rms), by varying amounts"
    trend = ""
    if episode.final_size != episode.size:
        trend = f", reaching {amount(episode.final_size)} by the end,"
    first, last = _ends(episode)
    return kind.says.format(
        target=episode.target,
        partner=episode.partner,
        place=f'"{episode.partner}"' if episode.partner else "the outside",
        companions=listing(episode.companions),
        amount=amount(episode.size),
        ratio=figure(episode.size, episode.size_sd),
        way=way,
        doubt=doubt,
        error=error,
        trend=trend,
        first=first,
        last=f"{last} {episode.unit}".rstrip(),
    )


def _ends(episode: Any) -> list[str]:
    """An error at its start and at its end, if its size is the mean of a straight ramp."""
    ends = 2 * episode.size - episode.final_size, episode.final_size
    # Both get the digits of the larger, since they are known equally well.
    places = places_for(max(map(abs, ends)) / 20)
    return [figure(own) if places is None else rounded(own, places) for own in ends]
