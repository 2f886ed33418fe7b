"""Following a shape that was renamed, in the entries that still call it by its old name."""

import re
from collections.abc import Mapping
from typing import Any

_NAME_IN_A_FORMULA = re.compile(r"`[^`]*`|(?<![\w.])[^\W\d][\w.]*(?![\w.]|\s*\()")

_REFERENCES = {
    "variable": [
        "streams.*.pressure_of",
        "streams.*.state_of",
        "sensors.*.measures",
        "candidates.*.measures",
        "events.*.stream",
        "required.*",
        "key",
        "key.*",
    ],
    "node": ["exchangers.*.hot", "exchangers.*.cold", "events.*.node", "areas.*.*"],
    "sensor": ["correlations.*.*", "events.*.sensor", "tickets.*.sensor"],
    "formula": [
        "equations.*",
        "derived.*",
        "derived.*.formula",
        "nodes.*.heat",
        "nodes.*.work",
        "nodes.*.loss",
    ],
}
"""Where a plant file names each kind of thing. A star stands for every entry."""


def follow_renames(content: dict[str, Any], renamed: Mapping[str, Mapping[str, str]]) -> None:
    """Put in the new names. `renamed` maps old to new, for "stream", "node" and "sensor"."""

    def variable(name: str) -> str:
        owner, dot, part = name.rpartition(".")
        owners = {**renamed["node"], **renamed["stream"]}
        return renamed["stream"].get(name, owners.get(owner, owner) + dot + part)

    def in_formula(found: re.Match[str]) -> str:
        name = found[0].strip("`")
        return found[0] if variable(name) == name else f"`{variable(name)}`"

    changes = {
        "variable": variable,
        "node": lambda name: renamed["node"].get(name, name),
        "sensor": lambda name: renamed["sensor"].get(name, name),
        "formula": lambda text: _NAME_IN_A_FORMULA.sub(in_formula, text),
    }
    for kind, places in _REFERENCES.items():
        for place in places:
            _change(content, place.split("."), changes[kind])
    for section in ("variables", "parameters"):
        if isinstance(content.get(section), dict):
            content[section] = {variable(name): entry for name, entry in content[section].items()}


def _change(entries: Any, place: list[str], change: Any) -> None:
    if not isinstance(entries, dict | list):
        return
    keys: Any = entries if isinstance(entries, dict) else range(len(entries))
    for key in keys:
        if place[0] not in ("*", key):
            continue
        if place[1:]:
            _change(entries[key], place[1:], change)
        elif isinstance(entries[key], str):
            entries[key] = change(entries[key])
