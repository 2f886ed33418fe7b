"""The variables and equations that follow from declaring tanks and components.

A stock has a closing and an opening value in every period. What one tank gains over the period, as
a rate, is its accumulation, which leaves its node's balance as a stream would.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from meterwise.datasets.plants.draft import Draft, Place
from meterwise.datasets.plants.forms import Form
from meterwise.datasets.units import UnitError, conversion, rate_of
from meterwise.schemas.errors import suggest
from meterwise.schemas.files.plant import PlantFile, TankEntry, VariableEntry
from meterwise.stages.physics.nonlinear_terms import along_table

PERIOD = "period"

_variable, _number = Form.variable, Form.number


class Node(NamedTuple):
    """A node's balance, in minus out: its `unit`, and the signed factor of each of its streams."""

    unit: str
    streams: dict[str, float]

    @property
    def first_outlet(self) -> str:
        """The first stream that leaves it or, if none does, its first stream."""
        outlets = (name for name, factor in self.streams.items() if factor < 0)
        return next(outlets, next(iter(self.streams)))


class Process:
    """Adds to a draft the variables and equations that tanks and components imply.

    An entry under `variables` that has the name of a variable made here changes its settings.
    """

    def __init__(self, draft: Draft, parsed: PlantFile, nodes: Mapping[str, Node]) -> None:
        self._draft, self._parsed, self._nodes = draft, parsed, nodes
        self.tanks = {
            name: tank
            for name, tank in parsed.tanks.items()
            if self._is_node(("tanks", name), name)
        }
        self._factors: dict[str, float] = {}
        self._mass_factors: dict[str, float] = {}
        # With closure, the last component's balances follow from the others.
        self._balanced = list(parsed.components)[: -1 if parsed.closure else None]

    def add_variables(self) -> None:
        """Add each stream's composition, each tank's stocks, and the length of the period."""
        parsed = self._parsed
        for owner in parsed.streams if parsed.components else ():
            for name, entry in self._fractions():
                self.add_variable(f"{owner}.{name}", entry, ("streams", owner))
        for name, tank in self.tanks.items():
            self._add_tank(name, tank)
        if self.tanks:
            hours = VariableEntry(unit="h", nominal=parsed.period / 3600)
            self._draft.add_variable(PERIOD, hours, "h", ("tanks",), "period")

    def add_balances(self) -> None:
        """Add the equations of the tanks, of the components at each node, and of closure."""
        draft, parsed = self._draft, self._parsed
        for at, (name, tank) in enumerate(self.tanks.items()):
            gain = _variable(f"{name}.inventory") - _variable(f"{name}.opening_inventory")
            rate = _variable(f"{name}.accumulation") * _variable(PERIOD)
            form = rate - gain * _number(self._factors[name])
            self._equation(
                f"{name}.stock", "accumulation x period = change of inventory", name, form
            )
            for end in ("", "opening_") if tank.area or tank.strapping else ():
                level = _variable(f"{name}.{end}level")
                held = (
                    level * _number(tank.area)
                    if tank.area
                    else Form.nonlinear("table", level, tank=at)
                )
                if tank.density:
                    held *= _variable(f"{name}.{end}density") * _number(self._mass_factors[name])
                form = _variable(f"{name}.{end}inventory") - held
                self._equation(f"{name}.{end}gauge", "inventory from level", name, form)
        splitters = {
            name
            for at, name in enumerate(parsed.splitters)
            if name and self._is_node(("splitters", at), name) and self._can_split(at, name)
        }
        for name, node in self._nodes.items():
            for component in self._balanced:
                add_equations = self._split if name in splitters else self._mix
                add_equations(name, node, component)
        owners = [f"{name}." for name in (*parsed.streams, *self.tanks)]
        owners += [f"{name}.opening_" for name in self.tanks]
        if parsed.closure and not parsed.components:
            draft.report(("closure",), "closure needs components", 'Add them under "components".')
        for owner in owners if parsed.closure and parsed.components else ():
            parts = (
                _variable(owner + component) * _number(1 / (fraction.max or 1))
                for component, fraction in self._fractions()
            )
            form = Form.total(parts) - _number(1)
            draft.add_balance(f"{owner}closure", "the parts add up to 1", ("closure",), form.terms)

    def add_hold_up(self) -> None:
        """Enter what `nodes` states. Once a lag or a delay is stated, the other is 0."""
        draft = self._draft
        for name, entry in self._parsed.nodes.items():
            place = ("nodes", name)
            if not self._is_node(place, name) or (entry.lag is None and entry.delay is None):
                continue
            if name in self.tanks:
                cause = f'"{name}" is a tank, whose hold-up is its inventory'
                draft.report(place, cause, 'Remove it from "nodes" or from "tanks".')
            draft.columns["balance_lag"][draft.balances[name]] = entry.lag or 0.0
            draft.columns["balance_delay"][draft.balances[name]] = entry.delay or 0.0

    def _is_node(self, place: Place, name: str) -> bool:
        if name not in self._nodes:
            fix = suggest(name, self._nodes, 'Name it under "from" or "to" of a stream.')
            self._draft.report(place, f'"{name}", under {place[0]}, is not a node', fix)
        return name in self._nodes

    def _can_split(self, at: int, name: str) -> bool:
        inlets = sum(factor > 0 for factor in self._nodes[name].streams.values())
        if fits := inlets == 1 and name not in self.tanks:
            return fits
        cause = f'the splitter "{name}" must have one stream in, and no tank'
        self._draft.report(("splitters", at), cause, "Mix its feeds in a node before it.")
        return False

    def _fractions(self) -> list[tuple[str, VariableEntry]]:
        """Describe each component's fraction: from 0 up to the whole, if its unit has one."""
        found = []
        for name, entry in self._parsed.components.items():
            try:
                whole = 100.0 if entry.unit == "%" else conversion("1", entry.unit)[0]
            except UnitError as error:
                whole = None
                if self._parsed.closure:
                    self._draft.report(("components", name), f"for closure, {error}", error.fix)
            found.append(
                (name, VariableEntry(unit=entry.unit, nominal=entry.nominal, min=0, max=whole))
            )
        return found

    def add_variable(
        self, name: str, entry: VariableEntry, place: Place, role: str = ""
    ) -> VariableEntry:
        """Add a variable, with any settings that the file gives it under `variables`."""
        if settings := self._parsed.variables.get(name):
            if settings.unit not in (None, entry.unit):
                cause = f"the unit of {name} is set elsewhere in the file"
                self._draft.report(("variables", name, "unit"), cause, "Remove it here.")
            entry = entry.model_copy(
                update=settings.model_dump(exclude_unset=True, exclude={"unit"})
            )
        self._draft.add_variable(name, entry, entry.unit or "", place, role)
        return entry

    def _add_tank(self, name: str, tank: TankEntry) -> None:
        """Add a tank's stocks, each with a closing and an opening value, and its accumulation."""
        draft, place, flow_unit = self._draft, ("tanks", name), self._nodes[name].unit
        unit, self._factors[name] = "", 1.0
        try:
            unit, self._factors[name] = rate_of(tank.unit or "", "h", flow_unit)
        except UnitError as error:
            draft.report(place, f"tank {name} does not fit its streams: {error}", error.fix)
        per_volume = self._mass_of_a_volume(name, tank, unit)
        inventory = VariableEntry(
            unit=unit or None, nominal=tank.nominal, min=tank.min, max=tank.max
        )
        # The flag links a stock's opening value to the row before. A level needs no link, because
        # it follows from the inventory.
        stocks = [("inventory", inventory, True)]
        if tank.area or tank.strapping:
            knots = np.array(tank.strapping or [(0, 0), (1, tank.area)], float).T
            held = np.array(np.nan if tank.nominal is None else tank.nominal / per_volume)
            nominal = (
                None if tank.nominal is None else float(along_table(knots[::-1], held, held)[0])
            )
            stocks.append(("level", VariableEntry(unit=tank.level_unit, nominal=nominal), False))
        if tank.density:
            stocks.append(
                ("density", VariableEntry(unit=tank.density_unit, nominal=tank.density), True)
            )
        stocks += [(part, entry, part in self._balanced) for part, entry in self._fractions()]
        for part, entry, linked in stocks:
            entry = self.add_variable(f"{name}.{part}", entry, place, "stock")
            # The limits already hold for this value as the closing one of the row before.
            unlimited = entry.model_copy(update={"min": None, "max": None})
            draft.add_variable(f"{name}.opening_{part}", unlimited, entry.unit or "", place)
            closing, opening = f"{name}.{part}", f"{name}.opening_{part}"
            draft.add("stock_", closing=closing, opening=opening, is_linked=linked)
        self.add_variable(
            f"{name}.accumulation", VariableEntry(unit=flow_unit or None, nominal=0), place
        )
        for level, amount in tank.strapping:
            draft.add("knot_", tank=name, level=level, inventory=amount)
        draft.add("tank_", node=name, accumulation=f"{name}.accumulation")

    def _mass_of_a_volume(self, name: str, tank: TankEntry, unit: str) -> float:
        """Settle the factor from volume times density to mass, and return a typical mass."""
        self._mass_factors[name] = 1.0
        if not tank.density:
            return 1.0
        try:
            self._mass_factors[name] = conversion(tank.density_unit, f"{unit}/{tank.volume_unit}")[
                0
            ]
        except UnitError as error:
            cause = f"tank {name} has a density, so its inventory must be a mass: {error}"
            self._draft.report(("tanks", name), cause, "Give its streams a unit such as t/h.")
        return self._mass_factors[name] * tank.density

    def _equation(self, name: str, text: str, node: str, form: Form) -> None:
        first = next(iter(self._nodes[node].streams), "")
        place = ("tanks", node) if node in self.tanks else ("streams", first)
        self._draft.add_balance(name, text, place, form.terms)

    def _mix(self, name: str, node: Node, component: str) -> None:
        """Add a component's balance: the sum of flow times fraction equals what a tank gains."""
        parts = [
            _variable(stream) * _variable(f"{stream}.{component}") * _number(factor)
            for stream, factor in node.streams.items()
        ]
        if name in self.tanks:
            closing, opening = (
                _variable(f"{name}.{end}inventory") * _variable(f"{name}.{end}{component}")
                for end in ("", "opening_")
            )
            parts.append((opening - closing) / _variable(PERIOD) * _number(self._factors[name]))
        self._equation(f"{name}.{component}", f"in = out, of {component}", name, Form.total(parts))
        # A leak from this node is taken to have the composition of the carrier.
        carrier = name if name in self.tanks else node.first_outlet
        self._draft.add(
            "carriage_", node=name, balance=f"{name}.{component}", variable=f"{carrier}.{component}"
        )

    def _split(self, name: str, node: Node, component: str) -> None:
        """Add the equations that give each outlet of a splitter the fraction of its inlet."""
        inlet = next(stream for stream, factor in node.streams.items() if factor > 0)
        for outlet in (stream for stream in node.streams if stream != inlet):
            form = _variable(f"{outlet}.{component}") - _variable(f"{inlet}.{component}")
            self._equation(f"{name}.{outlet}.{component}", "the composition is kept", name, form)


def made_names(parsed: PlantFile) -> Sequence[str]:
    """List the variables made here whose settings the file may change."""
    parts = ("inventory", "level", "accumulation", *parsed.components)
    names = [f"{stream}.{part}" for stream in parsed.streams for part in parsed.components]
    names += [f"{name}.duty" for name in parsed.exchangers]
    if any(stream.fluid for stream in parsed.streams.values()):
        names += [
            f"{name}.{part}" for name in parsed.streams for part in ("p", "T", "x", "h", "dp", "C")
        ]
    names += [f"{name}.density" for name, tank in parsed.tanks.items() if tank.density]
    return names + [f"{tank}.{part}" for tank in parsed.tanks for part in parts]
