"""A plant dataset as it is being written: its columns, and the problems found so far."""

import re
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from meterwise.datasets.plants.forms import Form, Interval, NonlinearTerm, Term
from meterwise.datasets.units import ATMOSPHERE, UnitError, conversion
from meterwise.datasets.yaml_text import line_of
from meterwise.schemas.errors import Problem, suggest
from meterwise.schemas.files.plant import PlantFile, StreamEntry, VariableEntry
from meterwise.schemas.models.plant import OPERATIONS, PLANT
from meterwise.stages.physics.gas import BASE_TEMPERATURES

Place = tuple[object, ...]
"""The keys that lead to an entry of the file."""

_MAX_SUGGESTIONS = 50
"""Past so many problems no spelling is suggested: the search is slow, and they are not shown."""

_THINNEST_AIR, _DENSEST_AIR = 45e3, 160e3
"""In Pa, from a mine at 6,000 m in the Andes to the bottom of the deepest shaft."""


class Draft:
    """The columns of a plant dataset while they are filled in, and the problems found so far.

    `position` and `unit` are given for each variable so far, and `balances` has each balance's
    position. `atmosphere` is the site's pressure in Pa, and `base_temperature` is in K.

    `asked_for` has the names that the file measures or gives settings to. Some variables, such as
    the pressure of an oil, exist only then. The streams that are `incomplete` lack some of theirs,
    through a problem that has been reported.
    """

    def __init__(self, parsed: PlantFile, content: Mapping[str, Any], file: str) -> None:
        self.content, self.file = content, file
        self._settings = {**parsed.variables, **parsed.parameters}
        instruments = (*parsed.sensors.values(), *parsed.candidates.values())
        self.asked_for = {*self._settings, *(sensor.measures for sensor in instruments)}
        self.problems: list[Problem] = []
        self.notes: list[str] = []
        self.incomplete: set[str] = set()
        self.columns: dict[str, list[Any]] = {name: [] for name in PLANT.fields}
        self.position: dict[str, int] = {}
        self.unit: dict[str, str] = {}
        self.balances: dict[str, int] = {}
        self.atmosphere = ATMOSPHERE
        if parsed.atmospheric_pressure:
            self._set_atmosphere(parsed.atmospheric_pressure)
        self.base_temperature = self._base_temperature(parsed.base_temperature)

    def add(self, prefix: str = "", **row: object) -> None:
        """Append each value to the column whose name is `prefix` and its keyword."""
        for name, value in row.items():
            self.columns[prefix + name].append(value)

    def _set_atmosphere(self, stated: str) -> None:
        """Take the site's pressure from a text such as "97.8 kPa"."""
        parts = re.fullmatch(r"(\d+(?:\.\d*)?) *([^\d,].*)", stated.strip())
        with suppress(UnitError):
            factor, shift = conversion(parts[2] if parts else "", "Pa(a)")
            pressure = float(parts[1]) * factor if parts else 0.0
            if not shift and _THINNEST_AIR < pressure < _DENSEST_AIR:
                self.atmosphere = pressure
                return
        cause = f'"{stated}" is no absolute pressure that the air at a site can have'
        self.report(("atmospheric_pressure",), cause, "Write it as 97.8 kPa or 14.2 psia.")

    def _base_temperature(self, stated: str) -> float:
        parts = re.fullmatch(r"(\d+(?:\.\d*)?) *(\D.*)", stated.strip())
        with suppress(UnitError):
            kelvin = self.number_in(float(parts[1]), parts[2], "K") if parts else 0.0
            for base in BASE_TEMPERATURES:
                if abs(kelvin - base) < 0.01:
                    return base
        cause = f'"{stated}" is no base temperature that the tables have'
        self.report(("base_temperature",), cause, "Give 15 degC, 20 degC or 60 degF.")
        return BASE_TEMPERATURES[0]

    def number_in(self, number: float, unit: str, wanted: str) -> float:
        """Convert a number to another unit, at this site."""
        factor, shift = conversion(unit, wanted, self.atmosphere)
        return factor * number + shift

    def in_unit(self, name: str, wanted: str) -> Form:
        """A variable as an expression in another unit."""
        factor, shift = conversion(self.unit[name], wanted, self.atmosphere)
        parts = Form.variable(name) * Form.number(factor), Form.number(shift)
        return Form.total(parts).without_zeros()

    def line(self, place: Place) -> int:
        return line_of(self.content, *place)

    def report(self, place: Place, cause: str, fix: str) -> None:
        self.problems.append(Problem(cause, fix, self.file, self.line(place)))

    def report_unknown(self, place: Place, lead: str, name: str, sections: tuple[str, ...]) -> None:
        """Report a name, unless it is only missing because its own entry was faulty."""
        declared = (self.content.get(section) for section in (*sections, "parameters"))
        if any(isinstance(entries, Mapping) and name in entries for entries in declared):
            return
        if name.rpartition(".")[0] in self.incomplete:
            return
        known = self.position if "variables" in sections else self.columns["sensor"]
        fix = f'Declare it under "{sections[0]}".'
        if len(self.problems) < _MAX_SUGGESTIONS:
            fix = suggest(name, known, fix)
        # In an equation, a name such as FI-101 is read as FI minus 101.
        if place[0] in ("equations", "derived") and any(
            key.startswith((f"{name}-", f"{name} ")) for key in known
        ):
            fix = "Put `backticks` around a name that holds a sign or a space."
        kinds = " or ".join(section.removesuffix("s") for section in sections)
        self.report(place, f'{lead} "{name}", which is not a {kinds}', fix)

    def is_variable(self, place: Place, lead: str, name: str) -> bool:
        """Tell whether a name is a variable, and report it if not. `lead` opens the message."""
        if name not in self.position:
            self.report_unknown(place, lead, name, ("streams", "variables"))
        return name in self.position

    def add_variable(
        self, name: str, entry: VariableEntry, unit: str, place: Place, role: str = ""
    ) -> None:
        """Add a variable. `role` is "stock", "period" or "derived", if it is one of those."""
        if name in self.position:
            self.report(place, f'"{name}" is already a stream or variable', "Rename one.")
            return
        self.position[name], self.unit[name] = len(self.position), unit
        stream = entry if isinstance(entry, StreamEntry) else None
        self.add(
            "",
            variable=name,
            unit=unit,
            is_stream=stream is not None,
            **{
                f"is_{flag}": flag == role
                for flag in ("stock", "period", "derived", "required", "key", "lost")
            },
            from_node=(stream and stream.source) or "",
            to_node=(stream and stream.to) or "",
            nominal=stated(entry.nominal, np.nan),
            minimum=stated(entry.min, -np.inf),
            maximum=stated(entry.max, np.inf),
            variable_line=self.line(place),
        )
        self.add(is_parameter=False, every="", owner="", flow_ratio=np.nan, first_guess=np.nan)

    def add_made(
        self, name: str, entry: VariableEntry, place: Place, role: str = ""
    ) -> VariableEntry:
        """Add a variable that a key implies, with any settings that the file gives it."""
        settings = self._settings.get(name)
        if settings:
            if settings.unit not in (None, entry.unit):
                cause = f"the unit of {name} is set elsewhere in the file"
                self.report(("variables", name, "unit"), cause, "Remove it here.")
            changes = settings.model_dump(exclude_unset=True, include={"nominal", "min", "max"})
            entry = entry.model_copy(update=changes)
        self.add_variable(name, entry, entry.unit or "", place, role)
        return entry

    def add_part(
        self,
        stream: str,
        part: str,
        unit: str,
        first_guess: float = np.nan,
        flow_ratio: float = np.nan,
        **settings: float,
    ) -> None:
        """Add a variable that describes a stream, such as `diesel.volume`."""
        name = f"{stream}.{part}"
        entry = VariableEntry.model_validate({"unit": unit or None, **settings})
        self.add_made(name, entry, ("streams", stream))
        self.describe(name, owner=stream, first_guess=first_guess, flow_ratio=flow_ratio)

    def describe(self, name: str, **columns: object) -> None:
        """Change some columns of a variable."""
        for key, value in columns.items():
            self.columns[key][self.position[name]] = value

    def define(self, name: str, form: Form, text: str, place: Place) -> None:
        """Add the equation that gives a variable, under that variable's name."""
        self.add_balance(name, text, place, (Form.variable(name) - form).terms)

    def add_balance(self, name: str, text: str, place: Place, terms: Mapping[Term, Any]) -> None:
        """Add a balance, whose terms each have a lower and an upper coefficient.

        A node's balance has no `text`. The term None is the constant.
        """
        if name in self.balances:
            kind = "node" if self.columns["is_node"][self.balances[name]] else "balance"
            self.report(place, f"equation {name} has the name of a {kind}", "Rename one of them.")
            return
        self.balances[name] = len(self.balances)
        for term, (lower, upper) in terms.items():
            ends = {"lower": float(lower), "upper": float(upper)}
            if isinstance(term, NonlinearTerm) and (lower or upper):
                self.add("curve_", balance=name, step=self._term_step(term), **ends)
            elif isinstance(term, str) and (lower or upper):
                self.add("term_", balance=name, variable=term, **ends)
        lower, upper = terms.get(None, (0.0, 0.0))
        self.add(balance=name, is_node=not text, balance_text=text, balance_line=self.line(place))
        self.add(is_implied=bool(text) and place[0] not in ("equations", "derived"))
        self.add(constant_lower=float(lower), constant_upper=float(upper))
        self.add(balance_lag=np.nan, balance_delay=np.nan)

    def _step(
        self, operation: str, first: int = 0, second: int = 0, ends: Any = (0, 0), name: str = ""
    ) -> int:
        """Append a step of the evaluation of the nonlinear terms, and return its position."""
        self.add("step_", operation=OPERATIONS.index(operation), first=first, second=second)
        self.add("step_", lower=float(ends[0]), upper=float(ends[1]), name=name)
        return len(self.columns["step_operation"]) - 1

    def _term_step(self, term: str | NonlinearTerm) -> int:
        """Add the steps that evaluate a term, and return the position of the last."""
        if isinstance(term, str):
            return self._step("variable", name=term)
        first, *others = (self._sum_step(Form(dict(operand))) for operand in term.operands)
        while len(others) > 1:
            others[-2:] = [self._step("arguments", others[-2], others[-1])]
        tank = self.columns["tank_node"][term.tank] if term.operation == "table" else ""
        return self._step(term.operation, first, others[0] if others else 0, name=tank)

    def _sum_step(self, form: Form) -> int:
        """Add the steps that evaluate a sum of terms, and return the position of the last."""
        steps = []
        for term, ends in form.terms.items():
            if term is None:
                steps.append(self._step("constant", ends=ends))
            elif ends == Interval.exactly(1):
                steps.append(self._term_step(term))
            else:
                factor = self._step("constant", ends=ends)
                steps.append(self._step("multiply", factor, self._term_step(term)))
        while len(steps) > 1:  # in pairs, so that a long sum is not a deep one
            steps = [*steps[2:], self._step("add", steps[0], steps[1])]
        return steps[0]


def stated(value: float | None, otherwise: float) -> float:
    """Return the value, or `otherwise` if the file states none. A stated 0 is kept."""
    return otherwise if value is None else value
