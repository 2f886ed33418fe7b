"""What the table of stages says of a stage and its options.

Entries name their code as "module:attribute", so that listing the commands imports none of it.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from pkgutil import resolve_name
from typing import Any, Literal


@dataclass(frozen=True)
class Option:
    """A keyword argument of a stage. Its type is `type`, or else that of its default."""

    name: str
    default: bool | int | float | str | None
    help: str
    within: tuple[float, float] | tuple[None, None] = (None, None)
    choices: tuple[str, ...] = ()
    type: Any = None

    @property
    def kind(self) -> Any:
        if self.type:
            return self.type | None
        return Literal[self.choices] if self.choices else self.default.__class__


@dataclass(frozen=True)
class Stage:
    """`problems` lists what keeps a plant from this stage, and `findings` words a stored result.

    `report` draws it. A stage that `spreads` makes dask tasks of its own; any other is one task.
    `models` are the kinds of dataset that it takes first. `trial` holds the options with which it
    is quick enough for `check` to run it, and so to find what is wrong with its other options.
    """

    name: str
    help: str
    function: str
    schema: str
    problems: str
    findings: str
    report: str
    campaign: Literal["needed", "optional", "unused"] = "unused"
    options: tuple[Option, ...] = ()
    models: tuple[str, ...] = ("plant",)
    spreads: bool = False
    trial: Mapping[str, Any] | None = None

    def load(self, part: Literal["function", "schema", "problems", "findings", "report"]) -> Any:
        return resolve_name(f"meterwise.{getattr(self, part)}")
