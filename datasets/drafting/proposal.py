"""A plant file as it is proposed: its entries, a remark on each guess, and what is left to do."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Any

from meterwise.datasets.yaml_text import yaml_of
from meterwise.schemas.errors import listing, printable

_LONGEST_NAME = 48
"""A label can be a whole paragraph, and a name has to fit in a table."""

_FIRST = ("name", "unit", "streams", "variables", "sensors")


@dataclass
class Proposal:
    """`content` has the keys of a plant file, and `remarks` are by section and name."""

    content: dict[str, Any] = field(default_factory=dict)
    remarks: dict[tuple[str, str], list[str]] = field(default_factory=dict)
    to_do: list[str] = field(default_factory=list)

    def section(self, name: str) -> dict[str, Any]:
        entries: dict[str, Any] = self.content.setdefault(name, {})
        return entries

    def remark(self, section: str, name: str, text: str) -> None:
        self.remarks.setdefault((section, name), []).append(text)

    def ask(self, task: str, names: Collection[str]) -> None:
        """Add a task that concerns some names, if there are any."""
        if names:
            self.to_do.append(f"{task}: {listing(names, 5)}.")

    def ends(self) -> dict[str, dict[str, int]]:
        """Each node's streams, with 1 for one that enters and -1 for one that leaves."""
        nodes: dict[str, dict[str, int]] = {}
        for name, entry in self.section("streams").items():
            for key, sign in (("from", -1), ("to", 1)):
                if entry.get(key):
                    nodes.setdefault(entry[key], {})[name] = sign
        return nodes

    def as_yaml(self, heading: str) -> str:
        """The plant file, with a line for each entry and the tasks at its top."""
        lines = [_comment(heading), *(_comment(f"- {task}") for task in self.to_do)]
        for key in dict.fromkeys([*_FIRST, *self.content]):
            value = self.content.get(key)
            if value and isinstance(value, Mapping):
                lines.append(f"{key}:")
                for name, entry in value.items():
                    remarks = "; ".join(self.remarks.get((key, name), ()))
                    remark = f"  {_comment(remarks)}" if remarks else ""
                    lines.append(f"  {yaml_of(name)}: {yaml_of(entry)}{remark}")
            elif value:
                lines.append(f"{key}: {yaml_of(value)}")
            elif key == "unit" and key in self.content:
                lines.append("unit:  # of the flows, such as t/h")
        return "\n".join(lines) + "\n"


def _comment(text: str) -> str:
    return "# " + printable(text)


def free_name(wanted: str, taken: Collection[str]) -> str:
    """A name of a readable length that is not yet taken."""
    wanted = wanted[:_LONGEST_NAME].strip()
    name = wanted
    number = 1
    while name in taken:
        number += 1
        name = f"{wanted} {number}"
    return name


def rounded(number: float, digits: int) -> str:
    """A number with so many significant digits, as a person would type it."""
    return f"{float(f'{number:.{digits}g}'):.12g}"
