"""Turning a parsed plant file into the plant dataset, with every check that spans entries."""

from collections import Counter, defaultdict
from collections.abc import Mapping
from itertools import combinations
from typing import Any

import numpy as np
import xarray as xr
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from meterwise.datasets.plants.books import add_books
from meterwise.datasets.plants.draft import Draft, Place
from meterwise.datasets.plants.equations import (
    NamedFormula,
    parse_equation,
    parse_formula,
    parse_function,
)
from meterwise.datasets.plants.events import add_events
from meterwise.datasets.plants.fluids import Fluids
from meterwise.datasets.plants.forms import EquationError, Form, Term
from meterwise.datasets.plants.instruments import add_instruments
from meterwise.datasets.plants.metering import add_metering
from meterwise.datasets.plants.process import Node, Process
from meterwise.datasets.plants.reactions import add_reactions
from meterwise.datasets.plants.steam_units import SteamUnits
from meterwise.datasets.plants.stream_fluids import StreamFluids
from meterwise.datasets.plants.tickets import add_tickets
from meterwise.datasets.units import UnitError, are_alike, conversion
from meterwise.schemas.errors import listing
from meterwise.schemas.files.plant import PlantFile, VariableEntry
from meterwise.schemas.models.plant import PLANT


class PlantBuilder:
    """Builds the plant dataset from a parsed file, and collects every problem on the way.

    A faulty entry is left out and the rest is still built, so that one report can list them all.
    """

    def __init__(self, parsed: PlantFile, content: Mapping[str, Any], file: str) -> None:
        self._parsed = parsed
        self._draft = Draft(parsed, content, file)
        self.problems = self._draft.problems
        # Each node's streams, with the sign that they have in its balance: in minus out.
        self._ends: dict[str, list[tuple[str, float]]] = defaultdict(list)
        for name, stream in parsed.streams.items():
            for node, sign in ((stream.source, -1.0), (stream.to, 1.0)):
                if node is not None:
                    self._ends[node].append((name, sign))
        self._unit = self._settle_units()
        self._formulas: dict[str, NamedFormula] = {}

    def build(self, default_name: str) -> xr.Dataset:
        """Add the variables, then the balances, then the sensors, and return the dataset."""
        draft, parsed = self._draft, self._parsed
        nodes = {name: self._node(name) for name in self._ends}
        process = Process(draft, parsed, nodes)
        self._add_functions()
        stream_fluids = StreamFluids(draft, parsed, nodes)
        fluids = Fluids(draft, parsed, nodes, self._formulas, stream_fluids)
        self._add_stated_variables()
        process.add_variables()
        made = add_reactions(draft, parsed, nodes)
        for name, node in nodes.items():
            terms: dict[Term, Any] = {
                stream: (factor, factor) for stream, factor in node.streams.items()
            }
            terms |= {f"{name}.accumulation": (-1, -1)} if name in process.tanks else {}
            terms |= made.get(name, Form()).terms
            draft.add_balance(name, "", ("streams", self._ends[name][0][0]), terms)
        fluids.add_states()
        plates = add_metering(draft, parsed, stream_fluids)
        parsed = parsed.model_copy(update={"sensors": {**parsed.sensors, **plates}})
        self._add_stated_variables(with_parts=True)
        fluids.add_powers()
        self._add_last_variables()
        process.add_balances(made)
        fluids.add_balances()
        process.add_hold_up()
        for name, text in parsed.equations.items():
            self._add_equation(("equations", name), name, text)
        for name, entry in parsed.derived.items():
            self._add_equation(("derived", name), name, entry.formula)
        for key, names in (("required", parsed.required), ("key", parsed.key_results)):
            for at, listed in enumerate(names):
                if listed and draft.is_variable((key, at), f'"{key}" lists', listed):
                    draft.columns[f"is_{key}"][draft.position[listed]] = True
        add_instruments(draft, parsed)
        add_books(draft, parsed)
        add_events(draft, parsed)
        add_tickets(draft, parsed)
        notes = [*getattr(draft.content, "notes", ()), *self._notes(process), *draft.notes]
        name = parsed.name or default_name
        # A lag and a total both involve time, so rows that have no dates need a length.
        period = {"period": parsed.period} if parsed.nodes or parsed.period != 3600 else {}
        return PLANT.assemble(draft.columns, name=name, source=draft.file, notes=notes, **period)

    def _settle_units(self) -> dict[str, str]:
        """Take each variable's unit from itself, the plant, its first sensor or its neighbours."""
        parsed = self._parsed
        unit = {
            name: entry.unit or ""
            for name, entry in {**parsed.variables, **parsed.parameters, **parsed.streams}.items()
        }
        for name in parsed.streams:
            unit[name] = unit[name] or parsed.unit or ""
        for sensor in (*parsed.sensors.values(), *parsed.candidates.values()):
            if sensor.unit and unit.get(sensor.measures) == "":
                unit[sensor.measures] = sensor.unit
        if len({bool(unit[name]) for name in parsed.streams}) < 2:
            return unit

        # Only some streams have a unit. The others take that of their connected part of the
        # network.
        position = {name: at for at, name in enumerate(unit)}
        links = [
            (position[ends[0][0]], position[name])
            for ends in self._ends.values()
            for name, _ in ends
        ]
        first, second = np.array(links, np.int64).reshape(-1, 2).T
        graph = sparse.coo_array((np.ones(first.size), (first, second)), (len(unit), len(unit)))
        part = dict(zip(position, connected_components(graph, directed=False)[1], strict=True))
        stated = defaultdict(set)
        for name in parsed.streams:
            if unit[name]:
                stated[part[name]].add(unit[name])
        for name in parsed.streams:
            if not unit[name] and len(options := sorted(stated[part[name]])) > 1:
                cause = f"stream {name} has no unit, and those it joins use {listing(options)}"
                self._draft.report(("streams", name), cause, 'Give it or the whole plant a "unit".')
            elif not unit[name]:
                unit[name] = "".join(options)
        return unit

    def _add_functions(self) -> None:
        for head, text in self._parsed.functions.items():
            try:
                name, formula = parse_function(head, text, self._formulas)
                self._formulas[name] = formula
            except EquationError as error:
                self._draft.report(
                    ("functions", head), f"function {head} {error.args[0]}", error.args[1]
                )

    def _add_stated_variables(self, with_parts: bool = False) -> None:
        """Add the streams, the variables and the parameters.

        A name such as `feed.T` may only give settings to a variable that another key implies. So
        those wait until the rest is made, and are then added `with_parts` if nothing has made them.
        """
        draft = self._draft
        parsed = self._parsed
        for name, stream in {} if with_parts else parsed.streams.items():
            draft.add_variable(name, stream, self._unit[name], ("streams", name))
        owners = {*parsed.streams, *parsed.tanks, *parsed.reactions, *parsed.fluids}
        duties = {f"{name}.duty" for name in parsed.exchangers}
        for section in ("variables", "parameters"):
            for name, entry in getattr(parsed, section).items():
                is_part = name.rpartition(".")[0] in owners
                is_due = is_part and name not in draft.position if with_parts else not is_part
                if is_due and name not in duties:
                    draft.add_variable(name, entry, self._unit[name], (section, name))

    def _add_last_variables(self) -> None:
        """Mark the parameters, and add the derived quantities."""
        draft = self._draft
        parsed = self._parsed
        for name, entry in parsed.parameters.items():
            if name in draft.columns["stock_closing"]:
                cause = f"{name} is a tank's, and changes from row to row"
                draft.report(("parameters", name), cause, "Make it no parameter.")
            draft.describe(name, is_parameter=True, every=entry.every or "")
        for name, derived in parsed.derived.items():
            place = ("derived", name)
            draft.add_variable(name, VariableEntry(), derived.unit or "", place, "derived")
        if not any(map(draft.content.get, ("streams", "variables", "parameters"))):
            draft.report((), "the plant has no streams or variables", 'Add them under "streams".')

    def _node(self, node: str) -> Node:
        """Form a node's balance, in minus out, in the unit that most of its streams have."""
        units = [self._unit[name] for name, _ in self._ends[node]]
        common = units[0] if len(set(units)) == 1 else Counter(units).most_common(1)[0][0]
        factors = {}
        for (name, sign), unit in zip(self._ends[node], units, strict=True):
            factors[name] = sign
            try:
                factor, shift = conversion(unit, common) if unit and common else (1.0, 0.0)
                # Units with different zeros, such as degC and K, have no common sum.
                if shift:
                    raise UnitError(f"{unit} and {common} cannot be added")
                factors[name] *= factor
            except UnitError as error:
                cause = f'stream {name} does not fit the others at node "{node}": {error}'
                self._draft.report(("streams", name, "unit"), cause, error.fix)
        return Node(common, factors)

    def _add_equation(self, place: Place, name: str, text: str) -> None:
        """Add an equation or a derived formula as a balance, or report what is wrong."""
        draft, is_derived = self._draft, place[0] == "derived"
        subject = f"{'the formula of' if is_derived else 'equation'} {name}"
        try:
            form = (parse_formula if is_derived else parse_equation)(text, self._formulas)
            known = [
                draft.is_variable(place, f"{subject} uses", variable) for variable in form.names()
            ]
            if not all(known):
                return
            for variable in form.names():
                at = draft.position[variable]
                if draft.columns["is_derived"][at] and not (
                    is_derived and at < draft.position[name]
                ):
                    fix = "Only a later formula may use it. Declare it as a variable instead."
                    raise EquationError(f'uses "{variable}", which is derived', fix)
            if not any(term and any(ends) for term, ends in form.terms.items()):
                raise EquationError("ties no variable to anything", "Correct or remove it.")
            form = Form.variable(name) - form if is_derived else form
            self._check_bare_units(form)
            stated = {
                kind: getattr(self._parsed, f"{kind}_unit")
                for kind in ("pressure", "temperature")
                if f"{kind}_unit" in self._parsed.model_fields_set
            }
            form = SteamUnits(draft, stated).converted(form)
            draft.add_balance(name, f"{name} = {text}" if is_derived else text, place, form.terms)
        except EquationError as error:
            draft.report(place, f"{subject} {error.args[0]}", error.args[1])

    def _check_bare_units(self, form: Form) -> None:
        """Refuse a sum of unlike units with no factor, since equations are taken as written."""
        named: dict[str, str] = {}
        for name in form.bare:
            named.setdefault(self._draft.unit[name], name)
        # Every pair is compared, since a difference is alike to both degC and K.
        for first, unit in combinations(filter(None, named), 2):
            try:
                alike = are_alike(unit, first)
            except UnitError:
                alike = False
            if not alike:
                name = named[unit]
                raise EquationError(
                    f"adds {named[first]} in {first} and {name} in {unit}",
                    "Give them one unit (their sensors can keep their own), or write the factor "
                    f'that converts them, as in "3.6 * {name}".',
                )

    def _notes(self, process: Process) -> list[str]:
        """Point out nodes with a single stream, which are nearly always a slip."""
        dead_ends = [
            node
            for node, ends in self._ends.items()
            if len(ends) == 1 and node not in process.tanks
        ]
        if not dead_ends:
            return []
        return [
            f"Only one stream touches each of these nodes, which forces its flow to zero: "
            f'{listing(dead_ends)}. For a stream from or to the outside, leave out "from" or "to".'
        ]
