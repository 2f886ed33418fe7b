"""Which fluid each stream carries, and which streams have one state."""

from collections.abc import Mapping

from meterwise.datasets.plants.draft import Draft
from meterwise.datasets.plants.forms import Form
from meterwise.datasets.plants.process import Node
from meterwise.schemas.errors import listing, suggest
from meterwise.schemas.files.plant import PlantFile
from meterwise.stages.physics.oil import OILS

PHASES = {
    "water": "liquid",
    "steam": "vapour",
    "wet steam": "",
    "saturated water": "liquid",
    "saturated steam": "vapour",
}


class StreamFluids:
    """Settles the fluids, and reports the keys that do not fit them.

    Attributes
    ----------
    fluid
        The name of the fluid of each stream that has one.
    leader
        For a stream that has the state of another, that other.
    """

    def __init__(self, draft: Draft, parsed: PlantFile, nodes: Mapping[str, Node]) -> None:
        self._draft = draft
        self._parsed = parsed
        self.leader = {name: own.state_of for name, own in parsed.streams.items() if own.state_of}
        for node in (nodes[name] for name in parsed.splitters if name and name in nodes):
            inlets = [name for name, factor in node.streams.items() if factor > 0]
            for outlet in node.streams.keys() - inlets if len(inlets) == 1 else ():
                self.leader.setdefault(outlet, inlets[0])
        fluids = {name: self._fluid_of(name) for name in parsed.streams}
        self.fluid = {name: fluid for name, fluid in fluids.items() if fluid}

    def kind(self, fluid: str) -> str:
        """Whether a fluid is "water", an "oil", a "gas", or has a constant "cp". Else nothing."""
        if fluid in PHASES:
            return "water"
        if fluid in self._parsed.fluids:  # so a crude that is given a cp exchanges heat
            return "cp" if self._parsed.fluids[fluid].cp else "gas"
        return "oil" if fluid in OILS else ""

    def streams(self, *kinds: str) -> dict[str, str]:
        """The streams that carry these kinds, each with its fluid."""
        return {name: fluid for name, fluid in self.fluid.items() if self.kind(fluid) in kinds}

    def source(self, name: str) -> str:
        """The stream whose state this one has, at the end of any chain."""
        seen = {name}
        while name in self.leader and self.leader[name] not in seen:
            name = self.leader[name]
            seen.add(name)
        return name

    def is_wanted(self, name: str, part: str) -> bool:
        """Whether the file asks for a part of the state, of this stream or one that shares it."""
        sharing = [name]
        if self.leader:
            sharing = [other for other in self.fluid if self.source(other) == self.source(name)]
        return any(f"{stream}.{part}" in self._draft.asked_for for stream in sharing)

    def share_state(self, name: str, *parts: str) -> None:
        """Add the equations of `state_of` for these parts, or that of `pressure_of`."""
        other = self._parsed.streams[name].pressure_of
        if name in self.leader:
            for part in parts:
                self._share(name, part, self.leader[name])
        elif other and self._has_own_pressure(other, name):
            self._share(name, "p", other)
        elif other:
            fix = "Name a stream that has a pressure of its own."
            self._draft.report(("streams", name), f'{name} has the pressure of "{other}"', fix)

    def _has_own_pressure(self, other: str, follower: str) -> bool:
        streams = self._parsed.streams
        seen = {follower}
        last = other
        while last in streams and last not in seen:
            seen.add(last)
            last = self.leader.get(last) or streams[last].pressure_of or ""
        return last != follower and f"{other}.p" in self._draft.position

    def _share(self, name: str, part: str, other: str) -> None:
        if f"{name}.{part}" in self._draft.position:
            form = Form.variable(f"{other}.{part}")
            self._draft.define(f"{name}.{part}", form, f"as in {other}", ("streams", name))

    def _fluid_of(self, name: str) -> str:
        """A stream's fluid, or nothing if it has none or its keys are wrong."""
        streams = self._parsed.streams
        entry = streams[name]
        source = self.source(name)
        fluid = (streams[source].fluid if source in streams else None) or ""
        cause = fix = ""
        if entry.fluid and not self.kind(entry.fluid):
            cause = f'has the fluid "{entry.fluid}"'
            fix = f"Give {listing([*PHASES, *OILS], 8)}, or a name under fluids."
            fix = suggest(entry.fluid, [*PHASES, *OILS, *self._parsed.fluids], fix)
        elif entry.state_of and (not fluid or source in self.leader):
            cause = f'has the state of "{entry.state_of}"'
            fix = "Name a stream that has a fluid."
        elif entry.fluid and entry.fluid != fluid:
            cause = f"has the state of {source}, and another fluid"
            fix = f"Give {source} this one."
        elif entry.pressure_of and self.kind(fluid) in ("", "cp"):
            cause = "has a key that needs water or steam, an oil or a gas"
            fix = 'Give it that "fluid".'
        if cause:
            self._draft.report(("streams", name), f"stream {name} {cause}", fix)
        return fluid if self.kind(fluid) else ""
