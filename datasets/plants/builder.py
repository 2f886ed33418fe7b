"""Turning a parsed plant file into the plant dataset, with every check that spans entries."""

from collections import Counter, defaultdict
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from meterwise.datasets.plants.equations import EquationError, Linear, parse_equation
from meterwise.datasets.units import UnitError, conversion
from meterwise.datasets.yaml_text import line_of
from meterwise.schemas.correlation import correlated_groups
from meterwise.schemas.errors import Problem, listing, suggest
from meterwise.schemas.files import CandidateEntry, PlantFile, SensorEntry, VariableEntry
from meterwise.schemas.plant import PLANT

_U95_PER_SD = 1.96
_MAX_SUGGESTIONS = 50
_UNIT_FIX = "Correct the unit, or use the same one for both."


class PlantBuilder:
    """Collects the dataset's columns and all problems. Faulty entries are left out as it goes."""

    def __init__(self, parsed: PlantFile, content: Mapping[str, Any], file: str) -> None:
        self.problems: list[Problem] = []
        self._parsed, self._content, self._file = parsed, content, file
        self._columns: dict[str, list[Any]] = {name: [] for name in PLANT.fields}
        self._variables: dict[str, VariableEntry] = {**parsed.variables, **parsed.streams}
        names = dict.fromkeys([*parsed.streams, *parsed.variables])
        self._position = {name: position for position, name in enumerate(names)}
        self._nodes: dict[str, list[tuple[str, float]]] = defaultdict(list)
        for name, stream in parsed.streams.items():
            for node, sign in ((stream.source, -1.0), (stream.to, 1.0)):
                if node is not None:
                    self._nodes[node].append((name, sign))
        self._unit = self._settle_units()

    def build(self, default_name: str) -> xr.Dataset:
        self._add_variables()
        self._add_nodes()
        self._add_equations()
        self._add_instruments("sensor", self._parsed.sensors)
        self._add_instruments("candidate", self._parsed.candidates)
        self._add_correlations()
        name = self._parsed.name or default_name
        return PLANT.assemble(
            self._columns,
            name=name,
            source=self._file,
            notes=[*getattr(self._content, "notes", ()), *self._notes()],
        )

    def _add(self, prefix: str = "", **row: object) -> None:
        for name, value in row.items():
            self._columns[prefix + name].append(value)

    def _report(self, place: tuple[object, ...], cause: str, fix: str) -> None:
        self.problems.append(Problem(cause, fix, self._file, line_of(self._content, *place)))

    def _report_unknown(
        self, place: tuple[object, ...], lead: str, name: str, sections: tuple[str, ...]
    ) -> None:
        """Report a name, unless it is only missing because its own entry was faulty."""
        declared = [one for key in sections if isinstance(one := self._content.get(key), Mapping)]
        if any(name in section for section in declared):
            return
        fix = f'Declare it under "{sections[0]}".'
        if len(self.problems) < _MAX_SUGGESTIONS:
            fix = suggest(name, (str(key) for section in declared for key in section), fix)
        if place[0] == "equations" and any(
            str(key).startswith((f"{name}-", f"{name} ")) for one in declared for key in one
        ):
            fix = "Put `backticks` around a name that holds a sign or a space."
        kinds = " or ".join(section.removesuffix("s") for section in sections)
        self._report(place, f'{lead} "{name}", which is not a {kinds}', fix)

    def _is_variable(self, place: tuple[object, ...], lead: str, name: str) -> bool:
        if name not in self._position:
            self._report_unknown(place, lead, name, ("streams", "variables"))
        return name in self._position

    def _settle_units(self) -> dict[str, str]:
        """Each variable's unit: its own, the plant's, its first sensor's, or its neighbours'."""
        parsed = self._parsed
        unit = {name: entry.unit or "" for name, entry in self._variables.items()}
        for name in parsed.streams:
            unit[name] = unit[name] or parsed.unit or ""
        for sensor in (*parsed.sensors.values(), *parsed.candidates.values()):
            if sensor.unit and unit.get(sensor.measures) == "":
                unit[sensor.measures] = sensor.unit
        if len({bool(unit[name]) for name in parsed.streams}) < 2:
            return unit

        links = [
            (self._position[ends[0][0]], self._position[name])
            for ends in self._nodes.values()
            for name, _ in ends
        ]
        first, second = np.array(links, np.int64).reshape(-1, 2).T
        graph = sparse.coo_array((np.ones(first.size), (first, second)), (len(unit), len(unit)))
        part = dict(
            zip(self._position, connected_components(graph, directed=False)[1], strict=True)
        )
        stated = defaultdict(set)
        for name in parsed.streams:
            if unit[name]:
                stated[part[name]].add(unit[name])
        for name in parsed.streams:
            if not unit[name] and len(options := sorted(stated[part[name]])) > 1:
                cause = f"stream {name} has no unit, and those it joins use {listing(options)}"
                self._report(("streams", name), cause, 'Give it or the whole plant a "unit".')
            elif not unit[name]:
                unit[name] = "".join(options)
        return unit

    def _add_variables(self) -> None:
        parsed = self._parsed
        required = {
            name
            for index, name in enumerate(parsed.required)
            if name and self._is_variable(("required", index), '"required" lists', name)
        }
        for name in self._position:
            entry, stream = self._variables[name], parsed.streams.get(name)
            if stream and name in parsed.variables:
                self._report(("variables", name), f'"{name}" is already a stream', "Rename one.")
            self._add(
                variable=name,
                unit=self._unit[name],
                is_stream=stream is not None,
                is_stock=False,
                from_node=(stream and stream.source) or "",
                to_node=(stream and stream.to) or "",
                nominal=_given(entry.nominal, np.nan),
                minimum=_given(entry.min, -np.inf),
                maximum=_given(entry.max, np.inf),
                is_required=name in required,
                variable_line=line_of(self._content, "streams" if stream else "variables", name),
            )
        if not (self._content.get("streams") or self._content.get("variables")):
            self._report((), "the plant has no streams or variables", 'Add them under "streams".')

    def _add_balance(
        self, name: str, text: str, line: int, terms: Mapping[str | None, tuple[float, float]]
    ) -> None:
        balance = len(self._columns["balance"])
        for variable, (lower, upper) in terms.items():
            if variable is not None:
                position = self._position[variable]
                self._add("term_", balance=balance, variable=position, lower=lower, upper=upper)
        lower, upper = terms.get(None, (0.0, 0.0))
        self._add(balance=name, is_node=not text, balance_text=text, balance_line=line)
        self._add(constant_lower=lower, constant_upper=upper)

    def _add_nodes(self) -> None:
        """In minus out, in the unit that most of the node's streams have."""
        for node, ends in self._nodes.items():
            units = [self._unit[name] for name, _ in ends]
            common = units[0] if len(set(units)) == 1 else Counter(units).most_common(1)[0][0]
            terms: dict[str | None, tuple[float, float]] = {}
            for (name, sign), unit in zip(ends, units, strict=True):
                try:
                    factor, shift = conversion(unit, common) if unit and common else (1.0, 0.0)
                    if shift:
                        raise UnitError(f"{unit} and {common} cannot be added")
                    terms[name] = (sign * factor, sign * factor)
                except UnitError as error:
                    cause = f'stream {name} does not fit the others at node "{node}": {error}'
                    self._report(("streams", name, "unit"), cause, _UNIT_FIX)
            self._add_balance(node, "", line_of(self._content, "streams", ends[0][0]), terms)

    def _add_equations(self) -> None:
        for name, text in self._parsed.equations.items():
            place = ("equations", name)
            try:
                form = parse_equation(text)
                lead = f"equation {name} uses"
                known = [self._is_variable(place, lead, key) for key in form.terms if key]
                if not all(known):
                    continue
                terms = {
                    key: (float(ends.lower), float(ends.upper))
                    for key, ends in form.terms.items()
                    if any(ends)
                }
                if not any(terms):
                    raise EquationError("ties no variable to anything", "Correct or remove it.")
                if name in self._nodes:
                    raise EquationError("has the name of a node", "Rename one of them.")
                self._check_bare_units(form)
                self._add_balance(name, text, line_of(self._content, *place), terms)
            except EquationError as error:
                self._report(place, f"equation {name} {error.args[0]}", error.args[1])

    def _check_bare_units(self, form: Linear) -> None:
        """Equations are taken as written, so adding unlike units with no factor is a slip."""
        stated = [(name, unit) for name in form.bare if (unit := self._unit[name])]
        for name, unit in stated[1:]:
            try:
                alike = np.allclose(conversion(unit, stated[0][1]), (1, 0), rtol=1e-12, atol=0)
            except UnitError:
                alike = False
            if not alike:
                raise EquationError(
                    f"adds {stated[0][0]} in {stated[0][1]} and {name} in {unit}",
                    "Give them one unit (their sensors can keep their own), or write the factor "
                    f'that converts them, as in "3.6 * {name}".',
                )

    def _add_instruments(self, kind: str, entries: Mapping[str, SensorEntry]) -> None:
        columns: dict[str, str] = {}
        for name, entry in entries.items():
            place = (kind + "s", name)
            if not self._is_variable(
                (*place, "measures"), f"{kind} {name} measures", entry.measures
            ):
                continue
            column = entry.column or name
            if kind == "sensor" and columns.setdefault(column, name) != name:
                cause = f'sensors {columns[column]} and {name} both read the column "{column}"'
                self._report(place, cause, "One reading cannot count twice: correct the column.")
            if kind == "candidate" and name in self._parsed.sensors:
                self._report(place, f'"{name}" is already a sensor', "Rename the candidate.")
            unit, factor, shift = entry.unit or self._unit[entry.measures], 1.0, 0.0
            try:
                factor, shift = conversion(self._unit[entry.measures], unit)
            except UnitError as error:
                cause = f"{kind} {name} cannot measure {entry.measures}: {error}"
                self._report((*place, "unit"), cause, _UNIT_FIX)
            count_unit, count_factor = "", np.nan
            try:
                count_unit, count_factor = _counting(entry.totaliser, unit)
            except UnitError as error:
                cause = f"{kind} {name} cannot count in {entry.totaliser}: {error}"
                fix = 'Give the unit of the count under "totaliser", and of the rate under "unit".'
                self._report((*place, "totaliser"), cause, fix)
            u95 = entry.u95 or (np.nan, np.nan)
            sd = entry.sd or (u95[0] / _U95_PER_SD, u95[1] / _U95_PER_SD)
            bound, limits = entry.bound or (np.nan, np.nan), entry.range or (-np.inf, np.inf)
            self._columns[kind].append(name)
            self._add(
                kind + "_",
                variable=self._position[entry.measures],
                unit=unit,
                unit_factor=factor,
                unit_shift=shift,
                gain=entry.gain,
                offset=entry.offset,
                sd_relative=sd[0],
                sd_absolute=sd[1],
                bound_relative=bound[0],
                bound_absolute=bound[1],
                range_min=limits[0],
                range_max=limits[1],
                count_unit=count_unit,
                count_factor=count_factor,
                rollover=entry.rollover or np.inf,
                failure_rate=_given(entry.failure_rate, np.nan),
                column=column,
                line=line_of(self._content, *place),
            )
            if isinstance(entry, CandidateEntry):
                self._add(candidate_cost=_given(entry.cost, np.nan))

    def _add_correlations(self) -> None:
        sensors = self._columns["sensor"]
        position = {name: index for index, name in enumerate(sensors)}
        seen: dict[frozenset[int], int] = {}
        for index, entry in enumerate(self._parsed.correlations):
            if entry is None:
                continue
            place, (first, second, value) = ("correlations", index), entry
            if unknown := [name for name in (first, second) if name not in position]:
                for name in unknown:
                    self._report_unknown(place, "a correlation names", name, ("sensors",))
            elif first == second:
                self._report(place, f"{first} is correlated with itself", "Name two sensors.")
            elif seen.setdefault(frozenset((position[first], position[second])), index) != index:
                self._report(place, f"{first} and {second} are correlated twice", "Remove one.")
            else:
                self._add(
                    "pair_", first=position[first], second=position[second], correlation=value
                )
        pairs = (self._columns[f"pair_{key}"] for key in ("first", "second", "correlation"))
        for group in correlated_groups(*pairs):
            if group.fault:
                members = set(group.sensors.tolist())
                last = max(index for pair, index in seen.items() if pair <= members)
                cause = f"the correlations of {listing(sensors[one] for one in group.sensors)} "
                self._report(("correlations", last), cause + group.fault[0], group.fault[1])

    def _notes(self) -> list[str]:
        dead_ends = [node for node, ends in self._nodes.items() if len(ends) == 1]
        if not dead_ends:
            return []
        return [
            f"Only one stream touches each of these nodes, which forces its flow to zero: "
            f'{listing(dead_ends)}. For a stream from or to the outside, leave out "from" or "to".'
        ]


def _counting(totaliser: str | None, rate_unit: str) -> tuple[str, float]:
    """The unit of a count, and what turns its rise per second into the rate.

    "true" counts what the rate's unit does. A rate with no unit is per hour.
    """
    if totaliser is None or totaliser.lower() in ("false", "no"):
        return "", np.nan
    amount, _, per = rate_unit.rpartition("/")
    unit = amount if totaliser.lower() in ("true", "yes") else totaliser
    if not rate_unit:
        return unit, 3600.0
    if unit == amount and per and amount:
        return unit, conversion(per.strip(), "s")[0]
    if not unit:
        raise UnitError(f"{rate_unit} does not show what is counted")
    return unit, conversion(f"{unit}/s", rate_unit)[0]


def _given(value: float | None, otherwise: float) -> float:
    return otherwise if value is None else value
