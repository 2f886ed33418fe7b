"""Models of the YAML files: the plant file and the job file."""

import re
from itertools import pairwise
from typing import Annotated, Any, Literal, NamedTuple, Self

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainValidator,
    model_validator,
)

NUMBER = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]{1,3})?"
_PART = re.compile(rf"\s*(-?{NUMBER})\s*(%?)\s*")
_DURATION = re.compile(
    r"(?i)\s*(\d+\.?\d*)?\s*(s|sec|second|min|minute|h|hr|hour|d|day|w|week)s?\s*"
)
_SECONDS = {"s": 1, "m": 60, "h": 3600, "d": 86_400, "w": 604_800}


class Uncertainty(NamedTuple):
    """`relative * size + absolute`, where `relative` is a fraction."""

    relative: float
    absolute: float


def _uncertainty(given: object) -> Uncertainty:
    parts = [_PART.fullmatch(part) for part in re.split(r"(?<![eE])\+", str(given))]
    amounts = {part[2]: float(part[1]) for part in parts if part}
    if len(amounts) != len(parts) or float("inf") in amounts.values():
        raise ValueError(
            f'is "{given}", which is not an uncertainty. Write a number, a percentage or both, '
            "such as 0.3, 2% or 2% + 0.3."
        )
    if min(amounts.values()) < 0:
        raise ValueError(f"is {given}, but cannot be negative. Use 0 for an exact value.")
    return Uncertainty(amounts.get("%", 0.0) / 100, amounts.get("", 0.0))


def _name(given: str) -> str:
    if not given.strip():
        raise ValueError("is an empty name. Give it a name.")
    return given


def _ordered(ends: tuple[float, float]) -> tuple[float, float]:
    if not ends[0] < ends[1]:
        raise ValueError(f"runs from {ends[0]:g} to {ends[1]:g}. Write it as [lowest, highest].")
    return ends


def _nonzero(gain: float) -> float:
    if gain == 0:
        raise ValueError(
            "is 0, so the sensor would read nothing. Use 1, or -1 for a reversed meter."
        )
    return gain


def _separator(given: str) -> str:
    mark = {"tab": "\t", "\\t": "\t", "space": " "}.get(given, given)
    if len(mark) != 1 or not mark.isascii() or mark.isalnum() or mark in '"\r\n\0':
        raise ValueError(f'is "{given}". Give one ASCII sign, or tab or space.')
    return mark


def seconds_in(duration: object) -> float:
    parts = _DURATION.fullmatch(str(duration))
    seconds = float(parts[1] or 1) * _SECONDS[parts[2][0].lower()] if parts else 0.0
    if not 0.001 <= seconds <= 3e9:
        raise ValueError(f'is "{duration}". Write it as 30s, 15min, 8h or 1d.')
    return seconds


def _duration(given: str) -> str:
    seconds_in(given)
    return given


def _rising(table: tuple[tuple[float, float], ...]) -> tuple[tuple[float, float], ...]:
    if len(table) < 2 or not all(a[0] < b[0] and a[1] < b[1] for a, b in pairwise(table)):
        raise ValueError("needs two or more [level, inventory] pairs, in which both rise.")
    return table


def _alone(key: str) -> BeforeValidator:
    """Lets the value of one key stand for the whole entry."""
    return BeforeValidator(lambda given: {key: given} if isinstance(given, str | list) else given)


def _blank_as(empty: object) -> BeforeValidator:
    return BeforeValidator(lambda given: empty if given is None else given)


ONE_OR_MORE = BeforeValidator(lambda one: one if isinstance(one, list | tuple) else [one])

Name = Annotated[str, AfterValidator(_name)]
Number = Annotated[float, Field(allow_inf_nan=False)]
Amount = Annotated[Number, Field(ge=0)]
Gain = Annotated[Number, AfterValidator(_nonzero)]
Spread = Annotated[Uncertainty, PlainValidator(_uncertainty, json_schema_input_type=str)]


class Entry(BaseModel):
    """A mapping in a user's file: frozen, and with no unknown key."""

    model_config = ConfigDict(frozen=True, extra="forbid", coerce_numbers_to_str=True)


class VariableEntry(Entry):
    unit: Name | None = None
    nominal: Number | None = None
    min: Number | None = None
    max: Number | None = None

    @model_validator(mode="after")
    def _limits_in_order(self) -> Self:
        if self.min is not None and self.max is not None and self.min > self.max:
            raise ValueError(f"has min {self.min:g} above max {self.max:g}. Swap or correct them.")
        return self


class StreamEntry(VariableEntry):
    source: Name | None = Field(None, alias="from")
    to: Name | None = None

    @model_validator(mode="after")
    def _two_ends(self) -> Self:
        if self.source is not None and self.source == self.to:
            raise ValueError(
                f'leaves and enters the same node, "{self.to}". Correct "from" or "to".'
            )
        return self


class InstrumentEntry(Entry):
    sd: Spread | None = None
    u95: Spread | None = None
    bound: Spread | None = None
    gain: Gain = 1.0
    offset: Number = 0.0
    unit: Name | None = None
    column: Name | None = None
    range: Annotated[tuple[float, float], AfterValidator(_ordered)] | None = None
    failure_rate: Amount | None = None
    totaliser: Name | None = None
    rollover: Annotated[Number, Field(gt=0)] | None = None

    @model_validator(mode="after")
    def _keys_agree(self) -> Self:
        if self.sd is not None and self.u95 is not None:
            raise ValueError("has both sd and u95. Keep one: u95 is 1.96 sd.")
        if self.rollover is not None and self.totaliser is None:
            raise ValueError('has a rollover, and is no totaliser. Add "totaliser: UNIT".')
        return self


class SensorEntry(InstrumentEntry):
    measures: Name


class CandidateEntry(SensorEntry):
    cost: Amount | None = None


class TankEntry(VariableEntry):
    """`unit`, `nominal`, `min` and `max` are those of the inventory."""

    area: Annotated[Number, Field(gt=0)] | None = None
    strapping: Annotated[tuple[tuple[Number, Number], ...], AfterValidator(_rising)] = ()
    level_unit: Name = "m"

    @model_validator(mode="after")
    def _one_shape(self) -> Self:
        if self.area and self.strapping:
            raise ValueError("has both an area and a strapping table. Keep one.")
        return self


class ComponentEntry(Entry):
    unit: Name = "%"
    nominal: Amount | None = None


class DerivedEntry(Entry):
    formula: Name
    unit: Name | None = None


def _by_name(given: object) -> object:
    return dict.fromkeys(map(str, given)) if isinstance(given, list) else given or {}


class PlantFile(Entry):
    name: str | None = None
    unit: Name | None = None
    network: Name | None = None
    every_stream: InstrumentEntry | None = None
    streams: Annotated[dict[Name, Annotated[StreamEntry, _blank_as({})]], _blank_as({})] = {}
    variables: Annotated[dict[Name, Annotated[VariableEntry, _blank_as({})]], _blank_as({})] = {}
    equations: Annotated[dict[Name, str], _blank_as({})] = {}
    tanks: Annotated[
        dict[Name, Annotated[TankEntry, _blank_as({})]], BeforeValidator(_by_name)
    ] = {}
    period: Annotated[float, PlainValidator(seconds_in, json_schema_input_type=str)] = 3600.0
    components: Annotated[
        dict[Name, Annotated[ComponentEntry, _blank_as({})]], BeforeValidator(_by_name)
    ] = {}
    splitters: Annotated[tuple[Name | None, ...], ONE_OR_MORE, _blank_as(())] = ()
    closure: bool = False
    derived: Annotated[dict[Name, Annotated[DerivedEntry, _alone("formula")]], _blank_as({})] = {}
    sensors: Annotated[dict[Name, SensorEntry], _blank_as({})] = {}
    correlations: Annotated[
        tuple[tuple[Name, Name, Annotated[Number, Field(gt=-1, lt=1)]] | None, ...], _blank_as(())
    ] = ()
    candidates: Annotated[dict[Name, CandidateEntry], _blank_as({})] = {}
    required: Annotated[tuple[Name | None, ...], _blank_as(())] = ()


class ReadingOptions(Entry):
    """How to read a campaign: the options of `open_campaign`."""

    time_column: Name | None = None
    date_format: Name | None = None
    timezone: Name | None = None
    decimal: Literal[".", ","] | None = None
    separator: Annotated[str, AfterValidator(_separator)] | None = None
    encoding: Name | None = None
    sheet: Annotated[tuple[Name, ...], ONE_OR_MORE] = ()
    tag_column: Name | None = None
    value_column: Name | None = None
    quality_column: Name | None = None
    good_quality: Annotated[tuple[str, ...], ONE_OR_MORE] = ()
    file_units: Literal["check", "ignore"] | None = None
    duplicates: Literal["first", "last", "mean"] | None = None
    period: Annotated[str, AfterValidator(_duration)] | None = None
    max_gap: Annotated[str, AfterValidator(_duration)] | None = None
    interpolation: Literal["hold", "linear"] | None = None


class CampaignEntry(ReadingOptions):
    path: Annotated[tuple[Name, ...], ONE_OR_MORE, Field(min_length=1)]


class RecordsEntry(Entry):
    path: Name
    sampling_rate: Annotated[Number, Field(gt=0)] | None = None
    decimal: Literal[".", ","] | None = None


def _span(given: object) -> object:
    return given if isinstance(given, list | tuple) else [given, given]


Count = Annotated[int, Field(ge=1)]


class MonteCarloEntry(Entry):
    """Simulated campaigns, or records of a structure, each with its own seed and faults."""

    trials: Count
    rows: Count = 500
    seed: Annotated[int, Field(ge=0, lt=2**53)] = 0
    faults: Annotated[int, Field(ge=0)] = 1
    kind: Literal["step", "drift", "frozen", "leak"] = "step"
    size: Annotated[tuple[Amount, Amount] | None, BeforeValidator(_span)] = None
    length: Count | None = None
    targets: Annotated[tuple[Name, ...], ONE_OR_MORE] = ()
    gaps: Annotated[Number, Field(ge=0, le=1)] = 0.0
    autocorrelation: Annotated[Number, Field(gt=-1, lt=1)] = 0.0
    variation: Amount = 0.05


class SweepEntry(Entry):
    grid: dict[Name, Annotated[list[Any], ONE_OR_MORE, Field(min_length=1)]] = Field(default={})
    out_of_service: Annotated[tuple[Annotated[int, Field(ge=1, le=2)], ...], ONE_OR_MORE] = ()
    monte_carlo: MonteCarloEntry | None = None


class OverlayEntry(Entry):
    """A scenario. A mapping changes what the job or its model file says, and a path replaces it."""

    plant: Any = None
    structure: Any = None
    campaign: Any = None
    records: Any = None
    stages: dict[Name, Any] = Field(default={})


class JobFile(Entry):
    """`structure` names a structure file, or healthy records that stand for one."""

    description: str | None = None
    plant: Name | None = None
    structure: Name | None = None
    campaign: Annotated[CampaignEntry | None, _alone("path")] = None
    records: Annotated[RecordsEntry | None, _alone("path")] = None
    stages: dict[Name, Annotated[dict[str, Any], _blank_as({})]]
    scenarios: Annotated[dict[Name, Annotated[OverlayEntry, _blank_as({})]], _blank_as({})] = {}
    sweep: Annotated[SweepEntry, _blank_as({})] = SweepEntry()
