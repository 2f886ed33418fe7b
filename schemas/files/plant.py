"""The keys of a plant file, and the checks that need only one entry."""

import re
from itertools import pairwise
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, PlainValidator, model_validator

from meterwise.schemas.files.entry import (
    CALENDAR_PERIODS,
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
from meterwise.schemas.files.events import EventEntry, TicketEntry

_Seconds = Annotated[float, PlainValidator(seconds_in, json_schema_input_type=str)]


def _ordered(ends: tuple[float, float]) -> tuple[float, float]:
    if not ends[0] < ends[1]:
        raise ValueError(f"runs from {ends[0]:g} to {ends[1]:g}. Write it as [lowest, highest].")
    return ends


def _rising(table: tuple[tuple[float, float], ...]) -> tuple[tuple[float, float], ...]:
    if len(table) < 2 or not all(a[0] < b[0] and a[1] < b[1] for a, b in pairwise(table)):
        raise ValueError("needs two or more [level, inventory] pairs, in which both rise.")
    return table


def _by_name(given: object) -> object:
    """Let a list of names stand for entries that have no settings."""
    return dict.fromkeys(map(str, given)) if isinstance(given, list) else given or {}


class VariableEntry(Entry):
    """A quantity that is estimated, such as a temperature."""

    unit: Name | None = key("its unit; for a tank, that of the inventory")
    nominal: Number | None = key("a typical value")
    min: Number | None = key("the lowest that it can be")
    max: Number | None = key("the highest that it can be")

    @model_validator(mode="after")
    def _limits_in_order(self) -> Self:
        if self.min is not None and self.max is not None and self.min > self.max:
            raise ValueError(f"has min {self.min:g} above max {self.max:g}. Swap or correct them.")
        return self


def _period(every: str) -> str:
    if every not in CALENDAR_PERIODS:
        try:
            seconds_in(every)
        except ValueError:
            raise ValueError(f'is "{every}". Give day, week, month or a time such as 8h.') from None
    return every


class ParameterEntry(VariableEntry):
    """A quantity that many rows share, such as an exchanger's UA or a meter's factor."""

    every: Annotated[Name, AfterValidator(_period)] | None = key(
        "day, week, month or a time such as 8h, for one value in each; else there is one in all"
    )


class OrificeEntry(Entry):
    """An orifice or a nozzle: its dimensions for ISO 5167, or else a constant."""

    pipe: Positive | None = key("inner diameter of the pipe in m, at the working temperature")
    bore: Positive | None = key("diameter of the bore in m, likewise")
    taps: Name | None = key("for a plate: corner, flange, or D and D/2")
    nozzle: Name | None = key("for a nozzle, in place of taps: ISA 1932 or long radius")
    viscosity: Positive | None = key("in mPa s; water, steam and gas need none")
    density: Positive | None = key("in kg/m3, for a stream whose fluid gives none")
    isentropic_exponent: Annotated[Number, Field(gt=1)] | None = key(
        "for a gas that is no fluid of the plant's"
    )
    constant: Positive | None = key("gives flow = constant * C * sqrt(density in kg/m3 * dp)")
    unit: Name = key("unit of the pressure drop", "mbar")

    @model_validator(mode="after")
    def _one_description(self) -> Self:
        of_standard = self.model_fields_set - {"constant", "unit", "density"}
        if self.constant and of_standard:
            raise ValueError(f'has both "constant" and "{min(of_standard)}". Keep one.')
        if not (
            self.constant or (self.pipe and self.bore and bool(self.taps) != bool(self.nozzle))
        ):
            raise ValueError(
                'needs "pipe", "bore" and one of "taps" and "nozzle", or a "constant".'
            )
        return self


def _as_constant(given: object) -> object:
    return {"constant": given} if isinstance(given, str | int | float) else given


class StreamEntry(VariableEntry):
    """A flow between two nodes, or between a node and the outside."""

    source: Name | None = key("the node that it leaves; leave it out for a feed", alias="from")
    to: Name | None = key("the node that it enters; leave it out for a product")
    fluid: Name | None = key(
        "water, steam, wet steam, saturated water, saturated steam, crude, oil product, lubricant, "
        "or a name under fluids"
    )
    wet: bool = key("it is weighed wet; the stream itself is then the dry mass", False)
    pressure_of: Name | None = key("a stream that has the same pressure")
    state_of: Name | None = key("a stream that has the same fluid in the same state")
    orifice: Annotated[OrificeEntry, BeforeValidator(_as_constant)] | None = key(
        "a meter that reads a pressure drop; `orifice: 0.09` gives only its constant"
    )

    @model_validator(mode="after")
    def _two_ends(self) -> Self:
        if self.source is not None and self.source == self.to:
            raise ValueError(
                f'leaves and enters the same node, "{self.to}". Correct "from" or "to".'
            )
        if self.pressure_of and self.state_of:
            raise ValueError("has both pressure_of and state_of. Keep one.")
        return self


class InstrumentEntry(Entry):
    """How an instrument reads and errs, apart from what it measures."""

    # A new key also gets a field in `_instruments` of schemas/models/plant.py, which is stored as
    # sensor_NAME, and a line in datasets/plants/instruments.py that fills it. If it concerns the
    # sd, `ReadingSd` in stages/physics/uncertainty.py is the one place that uses it.
    sd: Spread | None = key("standard deviation of the error; 0 is an exact value")
    u95: Spread | None = key("95 % uncertainty, which is 1.96 sd; give this or sd")
    systematic: Spread | None = key("sd of the error that is the same in all rows; 0 for none")
    bound: Spread | None = key("largest possible error")
    gain: Gain = key("it reads gain * value + offset; -1 is a reversed meter", 1.0)
    offset: Number = key("what it reads when the true value is 0", 0.0)
    unit: Name | None = key(
        "unit of the reading, offset, range and uncertainties; else that of the variable"
    )
    column: Name | None = key("its column or tag in a campaign; else its name")
    range: Annotated[tuple[float, float], AfterValidator(_ordered)] | None = key(
        "[lowest, highest]; a reading outside is a gap"
    )
    failure_rate: Amount | None = key("failures a year")
    totaliser: Annotated[Name, BeforeValidator(str)] | None = key(
        "for a meter that counts a running total: the unit of the count, or true"
    )
    rollover: Positive | None = key("the count at which a totaliser starts again")
    snapshot: bool = key("its readings are values at an instant, and not means", False)
    composite: _Seconds | None = key("the time over which each sample is collected, such as 12h")
    holds: _Seconds | None = key("the longest time for which a grab sample stands, such as 7d")
    sd_column: Name | None = key("a column that gives each reading its own sd")

    @model_validator(mode="after")
    def _keys_agree(self) -> Self:
        if self.sd is not None and self.u95 is not None:
            raise ValueError("has both sd and u95. Keep one: u95 is 1.96 sd.")
        if self.rollover is not None and self.totaliser is None:
            raise ValueError('has a rollover, and is no totaliser. Add "totaliser: UNIT".')
        kinds = ("totaliser", "snapshot", "composite", "holds")
        given = [name for name in kinds if getattr(self, name)]
        if self.totaliser and self.sd_column:
            given.append("sd_column")
        if len(given) > 1:
            raise ValueError(f'has both "{given[0]}" and "{given[1]}". Keep one.')
        return self


_Booked = Annotated[
    Literal["reconciled", "as_read"], BeforeValidator(lambda given: str(given).replace(" ", "_"))
]
_BOOKED = "as_read keeps a custody meter's totals in the books as they are"


class RegisterEntry(InstrumentEntry):
    """A meter of the register, which stands for a stream and its sensor."""

    parent: Name | None = key("the meter upstream, or the node that it draws from")
    feeds: Name | None = key("the node that it feeds; leave it out for a customer's meter")
    booked: _Booked = key(_BOOKED, "reconciled")


class SensorEntry(InstrumentEntry):
    """An instrument that is installed."""

    measures: Name = key("the stream or variable that it measures", ...)
    value: Number | None = key("a constant reading, in place of a column")
    tickets: Annotated[Name, BeforeValidator(str)] | None = key(
        "for a sensor that measures batches and has no column: the unit of its tickets, or true"
    )
    booked: _Booked = key(_BOOKED, "reconciled")

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        sources = ("value", "tickets", "totaliser" if self.totaliser else "column")
        if len(given := [name for name in sources if getattr(self, name) is not None]) > 1:
            raise ValueError(f'has both "{given[0]}" and "{given[1]}". Keep one.')
        for name in ("snapshot", "composite", "holds", "sd_column"):
            if getattr(self, name) and (self.tickets or self.value is not None):
                raise ValueError(f'has "{name}", and reads no column. Remove it.')
        if self.tickets and self.offset:
            raise ValueError("has tickets and an offset. Correct the tickets instead.")
        return self


class CandidateEntry(SensorEntry):
    """An instrument that could be bought."""

    cost: Amount | None = key("its price")


class TankEntry(VariableEntry):
    """A node that holds an inventory, and how that follows from its level."""

    area: Positive | None = key("cross-section: the inventory that one unit of level holds")
    strapping: Annotated[tuple[tuple[Number, Number], ...], AfterValidator(_rising)] = key(
        "[level, inventory] pairs, in place of area", ()
    )
    level_unit: Name = key("unit of the level", "m")
    fluid: Name | None = key("crude, oil product or lubricant, to correct its volume")
    density: Positive | None = key(
        "a typical density; with it, area or strapping gives a volume, and the inventory is a mass"
    )
    density_unit: Name = key("unit of the density", "kg/m3")
    volume_unit: Name = key("unit of the volume that area or strapping gives, with a density", "m3")

    @model_validator(mode="after")
    def _one_shape(self) -> Self:
        if self.area and self.strapping:
            raise ValueError("has both an area and a strapping table. Keep one.")
        if self.density and not (self.fluid or self.area or self.strapping):
            raise ValueError('has a density and no volume. Add "area" or "strapping".')
        return self


def _seconds_or_zero(duration: object) -> float:
    return 0.0 if re.fullmatch(r"0+(\.0*)? *[a-z]*", str(duration)) else seconds_in(duration)


_Duration = Annotated[float, PlainValidator(_seconds_or_zero, json_schema_input_type=str | int)]


_Power = Annotated[
    Name, BeforeValidator(lambda v: str(v) if isinstance(v, int | float) else v, str | float)
]


class NodeEntry(Entry):
    """A node's hold-up, the terms of its energy balance, and whether it is known to lose."""

    loses: bool = key("a loss is expected here; it is estimated, and is no fault", False)
    lag: _Duration | None = key("time constant of its hold-up, such as 20min")
    delay: _Duration | None = key("time that the flow takes to pass through it")
    heat: _Power | None = key("the heat that it takes up: a number, a name or a formula")
    work: _Power | None = key("the work that it delivers, which is negative for a pump")
    loss: _Power | None = key("the heat that it loses to its surroundings")


class ExchangerEntry(Entry):
    """Two nodes, of which one gives heat to the other."""

    hot: Name = key("the node that gives the heat", ...)
    cold: Name = key("the node that takes it up", ...)


_WORST_TOTAL = 0.015
"""Rounding and omitted traces may leave the fractions so far from the whole. More is a slip."""


class FluidEntry(Entry):
    """A natural gas, or a fluid whose heat capacity is constant."""

    cp: Positive | None = key("its heat capacity, in kJ/(kg K)")
    composition: dict[Name, Amount] = key("a gas's mole fractions, which add up to 1 or 100", {})
    normalise: bool = key("whether its fractions are scaled to a total of 1", True)

    @property
    def fractions(self) -> dict[str, float]:
        """The composition in parts of 1."""
        whole = 100.0 if sum(self.composition.values()) > 10 else 1.0
        return {name: fraction / whole for name, fraction in self.composition.items()}

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        if bool(self.cp) == bool(self.composition):
            raise ValueError('needs either "cp" or "composition". Give one.')
        if self.composition and abs(sum(self.fractions.values()) - 1) > _WORST_TOTAL:
            total = sum(self.composition.values())
            raise ValueError(f"has fractions that add up to {total:g}. Make that 1 or 100.")
        return self


class ComponentEntry(Entry):
    """A substance that the streams carry."""

    unit: Name = key("unit of its fraction in a stream", "%")
    nominal: Amount | None = key("a typical fraction")
    formula: Name | None = key("its chemical formula, for reactions; else its name")


class DerivedEntry(Entry):
    """A quantity that is computed from the estimates, such as a yield."""

    formula: Name = key("an expression in the variables; `NAME: FORMULA` is short for it", ...)
    unit: Name | None = key("unit of the result")


_NAMED, _LISTED, _BY_NAME = blank_as({}), blank_as(()), BeforeValidator(_by_name)
_Correlation = tuple[Name, Name, Annotated[Number, Field(gt=-1, lt=1)]]


class PlantFile(Entry):
    """A whole plant file."""

    name: str | None = key("name shown in the report; else that of the file")
    unit: Name | None = key("unit of every stream that states none")
    network: Name | None = key("an EPANET file that gives the streams")
    every_stream: InstrumentEntry | None = key(
        "settings of a sensor that is put on each stream that has none"
    )
    streams: Annotated[dict[Name, Annotated[StreamEntry, _NAMED]], _NAMED] = key(
        "flows between nodes; each node gets a balance", {}
    )
    variables: Annotated[dict[Name, Annotated[VariableEntry, _NAMED]], _NAMED] = key(
        "quantities that are not streams", {}
    )
    parameters: Annotated[dict[Name, Annotated[ParameterEntry, _NAMED]], _BY_NAME] = key(
        "quantities that are the same in many rows", {}
    )
    equations: Annotated[dict[Name, str], _NAMED] = key("further equations, by name", {})
    tanks: Annotated[dict[Name, Annotated[TankEntry, _NAMED]], _BY_NAME] = key(
        "nodes that hold an inventory", {}
    )
    nodes: Annotated[dict[Name, Annotated[NodeEntry, _NAMED]], _NAMED] = key(
        "the lag and the delay of nodes that are not tanks, their heat and work, and losses", {}
    )
    areas: Annotated[dict[Name, Annotated[tuple[Name | None, ...], ONE_OR_MORE]], _NAMED] = key(
        "for each part of the plant that has a balance of its own, its nodes or other areas", {}
    )
    register_: Annotated[dict[Name, Annotated[RegisterEntry, _NAMED]], _NAMED] = key(
        "meters and their parents; or the CSV file or workbook that lists them",
        {},
        alias="register",
    )
    exchangers: Annotated[dict[Name, ExchangerEntry], _NAMED] = key("heat exchangers, by name", {})
    fluids: Annotated[dict[Name, FluidEntry], _NAMED] = key("gases, and fluids with a cp", {})
    base_temperature: Name = key("that of standard volumes: 15 degC, 20 degC or 60 degF", "15 degC")
    pressure_unit: Name = key("unit of the pressures of streams", "bara")
    atmospheric_pressure: Name | None = key(
        "the zero of gauge pressures, such as 97.8 kPa; else 101.325 kPa"
    )
    temperature_unit: Name = key("unit of the temperatures of streams", "°C")
    power_unit: Name = key("unit of heat and work", "MW")
    functions: Annotated[dict[Name, str], _NAMED] = key(
        "formulas that equations may call, each headed as in hf(p)", {}
    )
    period: _Seconds = key(
        "time that a row covers, if the readings have no dates", "1h", validate_default=True
    )
    components: Annotated[dict[Name, Annotated[ComponentEntry, _NAMED]], _BY_NAME] = key(
        "what the streams carry, each with a balance at every node", {}
    )
    reactions: Annotated[dict[Name, Annotated[tuple[str, ...], ONE_OR_MORE]], _NAMED] = key(
        "for a node, its reactions among the components, such as 2 H2 + O2 -> 2 H2O", {}
    )
    splitters: Annotated[tuple[Name | None, ...], ONE_OR_MORE, _LISTED] = key(
        "nodes whose outlets all have the composition and the state of their inlet", ()
    )
    closure: bool = key("whether the components add up to the whole", False)
    derived: Annotated[dict[Name, Annotated[DerivedEntry, alone("formula")]], _NAMED] = key(
        "quantities to compute from the estimates", {}
    )
    sensors: Annotated[dict[Name, SensorEntry], _NAMED] = key(
        "the installed sensors, by name; several may measure one variable", {}
    )
    correlations: Annotated[tuple[_Correlation | None, ...], _LISTED] = key(
        "[sensor, sensor, correlation of their errors]", ()
    )
    events: Annotated[tuple[EventEntry | None, ...], _LISTED] = key(
        "what is known of certain times; or the CSV file or workbook that lists it", ()
    )
    tickets: Annotated[tuple[TicketEntry | None, ...], _LISTED] = key(
        "the batches that moved; or the CSV file or workbook that lists them", ()
    )
    candidates: Annotated[dict[Name, CandidateEntry], _NAMED] = key(
        "sensors that could be bought", {}
    )
    required: Annotated[tuple[Name | None, ...], _LISTED] = key(
        "the variables that must stay observable", ()
    )
    key_results: Annotated[tuple[Name | None, ...], ONE_OR_MORE, _LISTED] = key(
        "the results that the plant is measured for", (), alias="key"
    )
