"""The plant file."""

import re
from itertools import pairwise
from typing import Annotated, Self

from pydantic import AfterValidator, BeforeValidator, Field, PlainValidator, model_validator

from meterwise.schemas.files.entry import (
    ONE_OR_MORE,
    Amount,
    Entry,
    Gain,
    Name,
    Number,
    Positive,
    Spread,
    alone,
    blank_as,
    key,
    seconds_in,
)


def _ordered(ends: tuple[float, float]) -> tuple[float, float]:
    if not ends[0] < ends[1]:
        raise ValueError(f"runs from {ends[0]:g} to {ends[1]:g}. Write it as [lowest, highest].")
    return ends


def _rising(table: tuple[tuple[float, float], ...]) -> tuple[tuple[float, float], ...]:
    if len(table) < 2 or not all(a[0] < b[0] and a[1] < b[1] for a, b in pairwise(table)):
        raise ValueError("needs two or more [level, inventory] pairs, in which both rise.")
    return table


def _by_name(given: object) -> object:
    return dict.fromkeys(map(str, given)) if isinstance(given, list) else given or {}


class VariableEntry(Entry):
    unit: Name | None = key("its unit; for a tank, that of the inventory")
    nominal: Number | None = key("a typical value")
    min: Number | None = key("the lowest that it can be")
    max: Number | None = key("the highest that it can be")

    @model_validator(mode="after")
    def _limits_in_order(self) -> Self:
        if self.min is not None and self.max is not None and self.min > self.max:
            raise ValueError(f"has min {self.min:g} above max {self.max:g}. Swap or correct them.")
        return self


class StreamEntry(VariableEntry):
    source: Name | None = key("the node that it leaves; else the outside", alias="from")
    to: Name | None = key("the node that it enters; else the outside")

    @model_validator(mode="after")
    def _two_ends(self) -> Self:
        if self.source is not None and self.source == self.to:
            raise ValueError(
                f'leaves and enters the same node, "{self.to}". Correct "from" or "to".'
            )
        return self


class InstrumentEntry(Entry):
    sd: Spread | None = key("standard deviation of the error; 0 is an exact value")
    u95: Spread | None = key("1.96 sd, in place of sd")
    systematic: Spread | None = key("sd of the error that is the same in all rows; 0 for none")
    bound: Spread | None = key("largest possible error")
    gain: Gain = key("it reads gain * value + offset; -1 is a reversed meter", 1.0)
    offset: Number = key("see gain", 0.0)
    unit: Name | None = key("of the reading, offset, range and uncertainties; else the variable's")
    column: Name | None = key("its column or tag in a campaign; else its name")
    range: Annotated[tuple[float, float], AfterValidator(_ordered)] | None = key(
        "[lowest, highest]; a reading outside is a gap"
    )
    failure_rate: Amount | None = key("failures a year")
    totaliser: Annotated[Name, BeforeValidator(str)] | None = key(
        "the unit of its count, or true, if it counts an amount"
    )
    rollover: Positive | None = key("the count at which a totaliser starts again")

    @model_validator(mode="after")
    def _keys_agree(self) -> Self:
        if self.sd is not None and self.u95 is not None:
            raise ValueError("has both sd and u95. Keep one: u95 is 1.96 sd.")
        if self.rollover is not None and self.totaliser is None:
            raise ValueError('has a rollover, and is no totaliser. Add "totaliser: UNIT".')
        return self


class SensorEntry(InstrumentEntry):
    measures: Name = key("the stream or variable", ...)


class CandidateEntry(SensorEntry):
    cost: Amount | None = key("its price")


class TankEntry(VariableEntry):
    area: Positive | None = key("inventory for each level_unit of level")
    strapping: Annotated[tuple[tuple[Number, Number], ...], AfterValidator(_rising)] = key(
        "[level, inventory] pairs, in place of area", ()
    )
    level_unit: Name = key("unit of the level", "m")

    @model_validator(mode="after")
    def _one_shape(self) -> Self:
        if self.area and self.strapping:
            raise ValueError("has both an area and a strapping table. Keep one.")
        return self


def _seconds_or_zero(duration: object) -> float:
    return 0.0 if re.fullmatch(r"0+(\.0*)? *[a-z]*", str(duration)) else seconds_in(duration)


_Duration = Annotated[float, PlainValidator(_seconds_or_zero, json_schema_input_type=str | int)]


class NodeEntry(Entry):
    lag: _Duration | None = key("time constant of its hold-up, such as 20min")
    delay: _Duration | None = key("time that the flow takes to pass through it")


class ComponentEntry(Entry):
    unit: Name = key("unit of its fraction in a stream", "%")
    nominal: Amount | None = key("a typical fraction")


class DerivedEntry(Entry):
    formula: Name = key("an expression in the variables; it may stand for the whole entry", ...)
    unit: Name | None = key("unit of the result")


_NAMED, _LISTED, _BY_NAME = blank_as({}), blank_as(()), BeforeValidator(_by_name)
_Correlation = tuple[Name, Name, Annotated[Number, Field(gt=-1, lt=1)]]
_Seconds = Annotated[float, PlainValidator(seconds_in, json_schema_input_type=str)]


class PlantFile(Entry):
    name: str | None = key("for the report; else the file's")
    unit: Name | None = key("of every stream that names no other")
    network: Name | None = key("an EPANET file that gives the streams")
    every_stream: InstrumentEntry | None = key("a sensor for each stream that has none")
    streams: Annotated[dict[Name, Annotated[StreamEntry, _NAMED]], _NAMED] = key(
        "flows between nodes, each of which gets a balance", {}
    )
    variables: Annotated[dict[Name, Annotated[VariableEntry, _NAMED]], _NAMED] = key(
        "quantities that are not streams", {}
    )
    equations: Annotated[dict[Name, str], _NAMED] = key("further equations, by name", {})
    tanks: Annotated[dict[Name, Annotated[TankEntry, _NAMED]], _BY_NAME] = key(
        "nodes that hold an inventory", {}
    )
    nodes: Annotated[dict[Name, Annotated[NodeEntry, _NAMED]], _NAMED] = key(
        "what is known of the hold-up of nodes that are no tanks", {}
    )
    period: _Seconds = key("a row's length, where there are no dates", "1h", validate_default=True)
    components: Annotated[dict[Name, Annotated[ComponentEntry, _NAMED]], _BY_NAME] = key(
        "what the streams carry, each with a balance at every node", {}
    )
    splitters: Annotated[tuple[Name | None, ...], ONE_OR_MORE, _LISTED] = key(
        "nodes that keep the composition", ()
    )
    closure: bool = key("whether the components add up to the whole", False)
    derived: Annotated[dict[Name, Annotated[DerivedEntry, alone("formula")]], _NAMED] = key(
        "quantities to compute from the estimates", {}
    )
    sensors: Annotated[dict[Name, SensorEntry], _NAMED] = key(
        "any number may measure one variable", {}
    )
    correlations: Annotated[tuple[_Correlation | None, ...], _LISTED] = key(
        "[sensor, sensor, correlation of their errors]", ()
    )
    candidates: Annotated[dict[Name, CandidateEntry], _NAMED] = key(
        "sensors that could be bought", {}
    )
    required: Annotated[tuple[Name | None, ...], _LISTED] = key(
        "the variables that must stay observable", ()
    )
