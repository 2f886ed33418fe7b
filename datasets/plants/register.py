"""A register of meters, each with its parent, as the streams and the sensors that it stands for."""

from collections.abc import Mapping
from typing import Any

from meterwise.datasets.yaml_text import LinedDict, line_of, overlaid
from meterwise.schemas.errors import Problem, raise_problems, suggest
from meterwise.schemas.files.plant import RegisterEntry


def with_register(content: Mapping[str, Any], file: str) -> LinedDict:
    """Give each meter a stream of its own name, from what its parent feeds to what it feeds.

    A meter takes the settings of `every_stream`, unless `sensors` has an entry for it. The
    register's own columns add to either.
    """
    register = {meter: entry or {} for meter, entry in content["register"].items()}
    ends = _ends(content, register, file)
    merged: LinedDict = overlaid(content, {"register": None})
    merged.notes = list(getattr(content, "notes", ()))
    for section in ("streams", "sensors"):
        merged[section] = overlaid(content.get(section), {})
        merged.lines.setdefault(section, line_of(content, "register"))
    for meter, entry in register.items():
        settings = {key: entry[key] for key in entry if key not in ("parent", "feeds")}
        is_listed = meter in merged["sensors"]
        usual = {} if is_listed else content.get("every_stream") or {}
        implied = {"streams": ends[meter], "sensors": {"measures": meter, **usual, **settings}}
        for section, keys in implied.items():
            stated = merged[section].get(meter) or {}
            merged[section][meter] = {**keys, **stated} if isinstance(stated, Mapping) else stated
            merged[section].lines.setdefault(meter, line_of(content, "register", meter))
    return merged


def is_a_register(content: Any) -> bool:
    """Whether a file has a register of the right form. Any other is reported with its entries."""
    if not isinstance(content, Mapping) or not isinstance(content.get("register"), Mapping):
        return False
    sections = (content.get(key) for key in ("streams", "sensors", "every_stream"))
    entries = content["register"].values()
    return all(isinstance(part or {}, Mapping) for part in (*sections, *entries)) and all(
        isinstance(entry.get(key) or "", str | int)
        and entry.keys() <= RegisterEntry.model_fields.keys()
        for entry in filter(None, entries)
        for key in ("parent", "feeds")
    )


def _ends(
    content: Mapping[str, Any], register: Mapping[str, Any], file: str
) -> dict[str, dict[str, Any]]:
    """Each meter's `from` and `to`. A parent that names no node feeds one that is named for it."""
    parents = {meter: str(entry.get("parent") or "") for meter, entry in register.items()}
    feeds = {meter: str(entry.get("feeds") or "") for meter, entry in register.items()}
    for parent in set(parents.values()) & feeds.keys():
        feeds[parent] = feeds[parent] or f"behind {parent}"
    nodes = set(feeds.values())
    for stream in (content.get("streams") or {}).values():
        nodes |= {str(stream.get("to"))} if isinstance(stream, Mapping) else set()
    problems = []
    for meter, parent in parents.items():
        line = line_of(content, "register", meter)
        if parent == meter:
            fix = "Leave it empty for a meter that nothing feeds."
            problems.append(Problem(f"{meter} is its own parent", fix, file, line))
        elif parent and parent not in register and parent not in nodes:
            cause = f'the parent of {meter} is "{parent}", which is neither a meter nor a node'
            fix = suggest(parent, register, "Add it to the register.") if len(problems) < 50 else ""
            problems.append(Problem(cause, fix, file, line))
    raise_problems(problems)
    return {
        meter: {"from": feeds.get(parent, parent) or None, "to": feeds[meter] or None}
        for meter, parent in parents.items()
    }
