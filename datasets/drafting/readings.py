"""Giving a draft a sensor for each tag, and streams and nodes if it has no flowsheet."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from meterwise.datasets.drafting.matching import drawn_meters, match_streams, size_in
from meterwise.datasets.drafting.proposal import Proposal, free_name, rounded
from meterwise.datasets.drafting.sums import MOST_FLOWS, Sum, balanced_sums
from meterwise.datasets.drafting.survey import Tag, is_like
from meterwise.schemas.errors import listing

_USUAL_CALIBRATION = "1%"
"""Noise shows nothing of a flow meter's calibration, which is seldom better than this."""

_EXACT = 1e-5
"""No meters agree to this share, so one tag of such a sum is computed from the others."""

_OUT_OF_BALANCE = 0.1
"""Typical readings that differ by this share at a node show a wrong match, arrow or unit."""


def from_tags(tags: Sequence[Tag]) -> Proposal:
    """Draft a plant from readings alone. Each flow is a stream, and sums that balance are nodes."""
    proposal = Proposal()
    flows = [tag for tag in tags if tag.is_flow]
    # If hardly any is plainly a flow, any that is not plainly something else may be one.
    if len(flows) < 2:
        flows = [tag for tag in tags if tag.is_flow is not False]
    streams = proposal.section("streams")
    for tag in flows:
        streams[tag.name] = {}
    for tag in tags:
        _add_sensor(proposal, tag, tag.name if tag.name in streams else "")
    balances = []
    for group in _by_kind([tag for tag in flows if tag.noise]):
        if len(group) > MOST_FLOWS:
            proposal.to_do.append(f"No sums were sought, as there are over {MOST_FLOWS} flows.")
            continue
        factors = [size_in(tag._replace(typical=1.0), group[0].unit) for tag in group]
        table = np.column_stack([tag.readings for tag in group]) * np.nan_to_num(factors)
        balances += _add_nodes(proposal, [tag.name for tag in group], balanced_sums(table))
    for balance in balances[:5]:
        proposal.to_do.append(f"Check that this is a node, and which side enters it. {balance}")
    if balances[5:]:
        proposal.to_do.append(f"Check the other {len(balances) - 5} nodes likewise.")
    loose = [name for name, entry in streams.items() if not entry]
    proposal.ask("Give these streams their ends, as in {from: pump, to: drum}", loose)
    if not all(tag.unit for tag in flows):
        proposal.content["unit"] = None
        proposal.to_do.append(
            'Give the flows their "unit" at the top, and on the sensor of each that has another.'
        )
    _ask_about_counts(proposal, tags)
    return proposal


def add_tags(proposal: Proposal, tags: Sequence[Tag]) -> None:
    """Put the tags on a flowsheet's streams. One that matches none gets a variable of its own."""
    sensors = proposal.section("sensors")
    streams = proposal.section("streams")
    by_name = {tag.name: tag for tag in tags}
    drawn = drawn_meters(proposal, tags)
    unread = [name for name in sensors if name not in drawn.values()]
    metered = {sensors[meter]["measures"]: by_name[tag] for tag, meter in drawn.items()}
    metered = {name: tag for name, tag in metered.items() if name in streams}
    units = Counter(tag.unit for tag in metered.values() or tags if tag.is_flow and tag.unit)
    unit = proposal.content.get("unit") or max(units, key=units.__getitem__, default="")
    proposal.content["unit"] = unit or None
    for name, meter in drawn.items():
        # A meter of a sketch has only a guess of its sd. One of a plant's drawing stays as it is.
        if proposal.remarks.pop(("sensors", meter), None):
            _add_sensor(proposal, by_name[name], sensors.pop(meter)["measures"])
    others = [tag for tag in tags if tag.name not in drawn]
    matches = match_streams(proposal, others, metered, unit)
    for tag in others:
        stream, reason = matches.get(tag.name, ("", ""))
        if stream:
            proposal.remark("sensors", tag.name, f"proposed by {reason}")
            metered[stream] = tag
        _add_sensor(proposal, tag, stream)
    proposed = [f"{tag} on {stream}" for tag, (stream, _) in matches.items()]
    proposal.ask("Check these matches, which were made by name and size", proposed)
    unmatched = [tag.name for tag in others if tag.is_flow is not False and tag.name not in matches]
    proposal.ask('If one of these tags reads a stream, name that under its "measures"', unmatched)
    proposal.ask('These meters have no tag in the readings. Give each its "column"', unread)
    proposal.ask(
        "The typical readings do not balance at these nodes. Check their streams and units",
        _unbalanced(proposal, {name: size_in(tag, unit) for name, tag in metered.items()}),
    )
    _ask_about_counts(proposal, tags)


def _add_sensor(proposal: Proposal, tag: Tag, stream: str) -> None:
    entry = {"measures": stream}
    if not stream:
        variables = proposal.section("variables")
        streams = proposal.section("streams")
        is_free = tag.name not in variables and tag.name not in streams
        entry["measures"] = tag.name if is_free else free_name(tag.name, {*variables, *streams})
        variables[entry["measures"]] = {}
    if tag.unit:
        entry["unit"] = tag.unit
    entry["sd"] = rounded(tag.noise or 0.01 * abs(tag.typical) or 1.0, 2)
    if stream:
        entry["systematic"] = _USUAL_CALIBRATION
    proposal.section("sensors")[tag.name] = entry
    basis = "from its noise" if tag.noise else "as it never changes"
    proposal.remark("sensors", tag.name, f"reads {rounded(tag.typical, 3)}; sd is a guess, {basis}")


def _ask_about_counts(proposal: Proposal, tags: Sequence[Tag]) -> None:
    counts = [tag.name for tag in tags if tag.is_count]
    proposal.ask('These only rise. If one counts a flow, give it "totaliser: UNIT"', counts)


def _by_kind(flows: Sequence[Tag]) -> list[list[Tag]]:
    """Group the flows that can be added, such as all those of mass."""
    groups: list[list[Tag]] = []
    for tag in flows:
        alike = [
            group
            for group in groups
            if bool(tag.unit) == bool(group[0].unit) and is_like(tag.unit, group[0].unit)
        ]
        if alike:
            alike[0].append(tag)
        else:
            groups.append([tag])
    return [group for group in groups if len(group) > 1]


def _add_nodes(proposal: Proposal, names: list[str], sums: list[Sum]) -> list[str]:
    """Make a node of each sum that is new, and that leaves each stream with one end of each kind.

    Return the balances in words.
    """
    streams = proposal.section("streams")
    taken: list[list[int]] = []
    balances = []
    for found in sums:
        row = [found.signs.get(place, 0) for place in range(len(names))]
        if np.linalg.matrix_rank(np.array([*taken, row])) == len(taken):
            continue
        # Readings cannot show which side enters, so the side with fewer streams is tried first.
        first = -1 if sum(row) > 0 else 1
        for side in (first, -first):
            ends = {
                names[place]: "to" if sign == side else "from"
                for place, sign in found.signs.items()
            }
            if any(end in streams[name] for name, end in ends.items()):
                continue
            node = f"node {len(proposal.ends()) + 1}"
            for name, end in ends.items():
                streams[name] = dict(sorted({**streams[name], end: node}.items()))
                proposal.remarks["streams", name] = ["proposed, and its direction is a guess"]
            taken.append(row)
            balances.append(_in_words(node, ends, found.closure))
            break
    return balances


def _in_words(node: str, ends: dict[str, str], closure: float) -> str:
    sides = ([name for name in ends if ends[name] == end] for end in ("to", "from"))
    equation = " = ".join(" + ".join(side) or "0" for side in sides)
    if closure < _EXACT:
        return f"{node}: {equation}, exactly. Remove any of {listing(ends)} that is only computed."
    return f"{node}: {equation}, to {rounded(100 * closure, 1)} %."


def _unbalanced(proposal: Proposal, sizes: dict[str, float]) -> list[str]:
    nodes = []
    for node, signs in proposal.ends().items():
        flows = np.array([sign * sizes.get(name, np.nan) for name, sign in signs.items()])
        if abs(flows.sum()) > _OUT_OF_BALANCE * np.abs(flows).sum() / 2:
            nodes.append(node)
    return nodes
