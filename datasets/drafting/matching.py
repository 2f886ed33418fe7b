"""Proposing which tag measures which stream of a flowsheet, by their names and their sizes."""

import re
from collections.abc import Sequence

import numpy as np

from meterwise.datasets.campaigns.tags import Tags
from meterwise.datasets.drafting.proposal import Proposal
from meterwise.datasets.drafting.survey import Tag, is_like
from meterwise.datasets.units import UnitError, conversion

_SAME_SIZE = 0.1
"""Size alone matches a tag that is within this share of a stream's flow, if no other pair is."""

_OTHER_SIZE = 3.0
"""A name does not match a tag that is so many times more or less than the stream's flow."""

_ENOUGH_NAME = 0.5
"""The share of the words in a stream's name that a tag must have."""

_FILLERS = {"to", "from", "of", "the", "flow", "rate"}


def size_in(tag: Tag, unit: str) -> float:
    """A tag's typical reading in some unit. It is NaN if that is the unit of something else."""
    if not tag.unit or not unit or tag.unit == unit:
        return tag.typical
    try:
        return tag.typical * conversion(tag.unit, unit)[0]
    except UnitError:
        return np.nan


def drawn_meters(proposal: Proposal, tags: Sequence[Tag]) -> dict[str, str]:
    """Map each tag that a meter of the flowsheet is named for to that meter."""
    sensors = proposal.section("sensors")
    names = list(sensors)
    columns = Tags([sensors[name].get("column", name) for name in names])
    matches = {tag.name: columns.find(tag.name) for tag in tags}
    # Of several tags that could be one meter's, the closest spelling wins.
    claims = sorted(
        (match.distance, match.owners[0], tag) for tag, match in matches.items() if match
    )
    meters: dict[str, str] = {}
    for _, owner, tag in claims:
        if names[owner] not in meters.values():
            meters[tag] = names[owner]
    return meters


def match_streams(
    proposal: Proposal, tags: Sequence[Tag], metered: dict[str, Tag], unit: str
) -> dict[str, tuple[str, str]]:
    """Map tags to a stream and the reason. `metered` has the streams whose tags are known.

    Each match can give another stream its size, through a node, so they are made one at a time.
    """
    metered = dict(metered)
    streams = proposal.section("streams")
    tags = [tag for tag in tags if tag.is_flow is not False]
    tags = [tag for tag in tags if not (tag.unit and unit) or is_like(tag.unit, unit)]
    names = list(streams)
    likeness = np.array([[_likeness(tag.name, name) for name in names] for tag in tags])
    likeness = likeness.reshape(len(tags), len(names))
    typical = np.array([size_in(tag, unit) for tag in tags])
    is_open = np.ones(likeness.shape, bool) & [name not in metered for name in names]
    matches = {}
    while is_open.any():
        sizes = _sizes(proposal, metered, unit)
        with np.errstate(divide="ignore", invalid="ignore"):
            off = np.abs(np.log(typical[:, None] / [sizes.get(name, np.nan) for name in names]))
        by_name = np.where((likeness >= _ENOUGH_NAME) & ~(off > np.log(_OTHER_SIZE)), likeness, 0)
        by_size = off < _SAME_SIZE
        score = np.where(is_open, by_name + by_size / 4, 0)
        # A pair is plain if each is the other's only best.
        is_best = (score == score.max(axis=0), score == score.max(axis=1, keepdims=True))
        is_plain = is_best[0] & is_best[1] & (score > 0)
        is_plain &= (is_best[0].sum(axis=0) == 1) & (is_best[1].sum(axis=1, keepdims=True) == 1)
        if not is_plain.any():
            break
        row, column = np.unravel_index(np.argmax(score * is_plain), score.shape)
        reasons = {"name": by_name[row, column], "size": by_size[row, column]}
        reason = " and ".join(reason for reason, holds in reasons.items() if holds)
        matches[tags[row].name] = names[column], reason
        metered[names[column]] = tags[row]
        is_open[row] = False
        is_open[:, column] = False
    return matches


def _words(name: str) -> set[str]:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)
    return set(re.findall(r"[^\W\d_]+|\d+", spaced.casefold())) - _FILLERS


def _likeness(tag: str, stream: str) -> float:
    """The share of a stream's words that a tag has, with a little more for having no others."""
    wanted = _words(stream)
    held = _words(tag)
    shared = wanted & held
    # "Line 1" is not "Line 2", and a number alone, as in FI-1, says nothing of "Line 1".
    if all(word.isdigit() for word in shared) or any(word.isdigit() for word in wanted - held):
        return 0.0
    return len(shared) / len(wanted) + 0.1 * len(shared) / len(held)


def _sizes(proposal: Proposal, metered: dict[str, Tag], unit: str) -> dict[str, float]:
    """Each stream's flow: by its tag, by its nominal value, or as the last one at some node."""
    streams = proposal.section("streams")
    sizes = {name: float(entry["nominal"]) for name, entry in streams.items() if "nominal" in entry}
    sizes |= {name: size_in(tag, unit) for name, tag in metered.items()}
    nodes = proposal.ends().values()
    count = -1
    while count < len(sizes):
        count = len(sizes)
        for signs in nodes:
            unknown = [name for name in signs if name not in sizes]
            if len(unknown) == 1:
                rest = sum(sign * sizes.get(name, 0.0) for name, sign in signs.items())
                sizes[unknown[0]] = -rest / signs[unknown[0]]
    return sizes
