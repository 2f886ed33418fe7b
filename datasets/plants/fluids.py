"""The variables and equations of water, of steam and of the fluids that have a heat capacity.

Each such stream has an enthalpy h, and an equation of state that is named after it. A node whose
streams all have one gets the balance

    sum of flow * h in - sum of flow * h out + heat - work - loss = 0,

in the unit of its flows times kJ/kg.
"""

from collections import defaultdict
from collections.abc import Mapping
from contextlib import suppress

from meterwise.datasets.plants.draft import Draft, Place
from meterwise.datasets.plants.equations import Formulas, parse_formula
from meterwise.datasets.plants.forms import EquationError, Form, Interval
from meterwise.datasets.plants.process import Node
from meterwise.datasets.plants.steam_units import SteamUnits
from meterwise.datasets.plants.stream_fluids import PHASES, StreamFluids
from meterwise.datasets.units import UnitError, conversion
from meterwise.schemas.errors import listing, suggest
from meterwise.schemas.files.plant import PlantFile, VariableEntry

_SIGNS = {"heat": 1, "work": -1, "loss": -1}

_variable, _number = Form.variable, Form.number


class Fluids:
    """Adds to a draft the states of the streams, and the energy balances of the nodes."""

    def __init__(
        self,
        draft: Draft,
        parsed: PlantFile,
        nodes: Mapping[str, Node],
        formulas: Formulas,
        fluids: StreamFluids,
    ) -> None:
        self._draft, self._parsed, self._nodes, self._formulas = draft, parsed, nodes, formulas
        self._fluids = fluids
        self._fluid = fluids.streams("water", "cp")
        self._powers: dict[str, list[Form]] = defaultdict(list)

    def add_states(self) -> None:
        """Add the variables of each stream's state."""
        parsed = self._parsed
        for name, fluid in self._fluid.items():
            if fluid in PHASES:
                self._draft.add_part(name, "p", parsed.pressure_unit)
            self._draft.add_part(name, "T", parsed.temperature_unit)
            if fluid == "wet steam":
                self._draft.add_part(name, "x", "1", nominal=0.9, min=0, max=1)
            self._draft.add_part(name, "h", "kJ/kg")

    def add_powers(self) -> None:
        """Add each exchanger's duty, and any heat or work that is new."""
        parsed = self._parsed
        power = VariableEntry(unit=parsed.power_unit)
        for name, sides in parsed.exchangers.items():
            self._draft.add_made(f"{name}.duty", power, ("exchangers", name))
            for node, sign in ((sides.hot, -1), (sides.cold, 1)):
                if self._can_balance(("exchangers", name), node):
                    self._powers[node].append(_variable(f"{name}.duty") * _number(sign))
        for node, terms in parsed.nodes.items():
            for key, sign in _SIGNS.items():
                if (text := getattr(terms, key)) and self._can_balance(("nodes", node), node):
                    form = self._power(("nodes", node, key), f"the {key} of {node}", text, power)
                    form = self._named(f"{node}.{key}", form, power, ("nodes", node, key))
                    self._powers[node].append(form * _number(sign))

    def _named(self, name: str, form: Form, power: VariableEntry, place: Place) -> Form:
        """Give a formula or a number a variable, so that it has a line in the statement."""
        terms = list(form.without_zeros().terms)
        is_plain = len(terms) == 1 and isinstance(terms[0], str)
        if not terms or name in self._draft.position or (is_plain and terms[0] not in self._fluid):
            return form
        self._draft.add_variable(name, power, power.unit or "", place)
        self._draft.define(name, form, f"the {place[2]} of {place[1]}", place)
        return _variable(name)

    def _can_balance(self, place: Place, node: str) -> bool:
        if node not in self._nodes:
            if place[0] == "exchangers":  # one under "nodes" is reported with the hold-up
                fix = suggest(node, self._nodes, 'Name it under "from" or "to" of a stream.')
                self._draft.report(place, f'"{node}", under exchangers, is not a node', fix)
            return False
        cause = f'"{node}" has heat or work, and no energy balance'
        if bare := [name for name in self._nodes[node].streams if name not in self._fluid]:
            fix = f'Give a "fluid" to {listing(bare)}: water, steam, or one that has a "cp".'
            self._draft.report(place, cause, fix)
        elif node in self._parsed.tanks:
            self._draft.report(place, cause, "A tank stores heat: write its equation yourself.")
        return not bare

    def _power(self, place: Place, subject: str, text: str, power: VariableEntry) -> Form:
        """Parse a heat or a work, with its variables brought to the plant's unit of power."""
        draft = self._draft
        try:
            form = parse_formula(text, self._formulas)
            if len(names := form.names()) == 1 and names[0] not in draft.position:
                draft.add_variable(names[0], power, power.unit or "", place)
            if not all(draft.is_variable(place, f"{subject} uses", name) for name in names):
                return Form()
            form = SteamUnits(draft, {}).converted(form)
        except EquationError as error:
            draft.report(place, f"{subject} {error.args[0]}", error.args[1])
            return Form()
        for name in (name for name in names if name in form.terms and draft.unit[name]):
            with suppress(UnitError):  # any other kind, such as a flow of fuel, has its own factor
                factor = Interval.exactly(conversion(draft.unit[name], power.unit or "")[0])
                form.terms[name] = form.terms[name].times(factor)
        return form

    def add_balances(self) -> None:
        """Add the equations of state, and then the energy balances."""
        draft = self._draft
        for name in self._fluid:
            try:
                self._add_state(name)
            except (EquationError, UnitError) as error:
                # The cause is a unit of the whole plant, or the lack of the tables: say it once.
                fix = error.fix if isinstance(error, UnitError) else error.args[1]
                draft.report(("streams", name), f"the state of {name}: {error.args[0]}", fix)
                break
        left_out = []
        for name, node in self._nodes.items():
            carrying = [stream for stream in node.streams if stream in self._fluid]
            if carrying and (len(carrying) < len(node.streams) or name in self._parsed.tanks):
                left_out.append(name)
            elif carrying and name in self._parsed.reactions and not self._powers[name]:
                draft.notes.append(
                    f'"{name}" has no energy balance, as it has reactions and no "heat" for them.'
                )
            # Where all streams have one state, the mass balance already says all there is to say.
            elif len(set(map(self._fluids.source, carrying))) > 1 or self._powers[name]:
                self._add_energy(name, node)
        if left_out:
            draft.notes.append(
                "These nodes have no energy balance, as they are tanks or have a stream with no "
                f"fluid: {listing(left_out)}."
            )

    def _add_state(self, name: str) -> None:
        fluid = self._fluid[name]
        p, temperature, x = (_variable(f"{name}.{part}") for part in ("p", "T", "x"))
        is_saturated = fluid in PHASES and " " in fluid
        self._fluids.share_state(name, "p", "x" if is_saturated else "T")
        if fluid not in PHASES:
            factor, shift = conversion(self._parsed.temperature_unit, "°C")
            warmth = Form.total([temperature * _number(factor), _number(shift)])
            self._define(name, "h", warmth * _number(self._parsed.fluids[fluid].cp or 0.0))
            return
        if is_saturated:
            self._define(name, "T", temperature := Form.nonlinear("T_sat", p))
        liquid, vapour = (
            Form.nonlinear(f"h_{own}", p, temperature) for own in ("liquid", "vapour")
        )
        wet = Form.total([(_number(1) - x) * liquid, x * vapour])
        self._define(name, "h", {"liquid": liquid, "vapour": vapour, "": wet}[PHASES[fluid]])

    def _define(self, name: str, part: str, form: Form) -> None:
        form = SteamUnits(self._draft, {}).converted(_variable(f"{name}.{part}") - form)
        self._draft.add_balance(
            f"{name}.{part}", "equation of state", ("streams", name), form.terms
        )

    def _add_energy(self, name: str, node: Node) -> None:
        draft, place = self._draft, ("streams", next(iter(node.streams)))
        parts = [
            _variable(stream) * _variable(f"{stream}.h") * _number(factor)
            for stream, factor in node.streams.items()
        ]
        try:
            # One kg/s of a fluid with 1 kJ/kg is 1 kW.
            factor = conversion(self._parsed.power_unit, "kW")[0] / conversion(node.unit, "kg/s")[0]
        except UnitError as error:
            cause = f'the energy balance of "{name}" needs mass flows and a power: {error}'
            draft.report(place, cause, 'Give its streams a "unit" such as kg/s or t/h.')
            return
        form = Form.total([*parts, Form.total(self._powers[name]) * _number(factor)])
        draft.add_balance(f"{name}.energy", "in = out, of energy", place, form.terms)
        # A leak from this node is taken to have the enthalpy of its first outlet.
        draft.add(
            "carriage_", node=name, balance=f"{name}.energy", variable=f"{node.first_outlet}.h"
        )
