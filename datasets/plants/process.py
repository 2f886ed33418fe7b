"""The variables and equations that follow from declaring tanks and components.

A stock has a closing and an opening value in every period. What one tank gains over the period, as
a rate, is its accumulation, which leaves its node's balance as a stream would.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from meterwise.datasets.plants.books import lost_at
from meterwise.datasets.plants.draft import Draft, Place
from meterwise.datasets.plants.forms import Form
from meterwise.datasets.plants.oils import (
    USUAL_DENSITY,
    add_oil_equations,
    amount_of_a_volume,
    stock_entries,
    usual_temperature,
)
from meterwise.datasets.units import UnitError, conversion, rate_of
from meterwise.schemas.errors import listing, suggest
from meterwise.schemas.files.plant import PlantFile, TankEntry, VariableEntry
from meterwise.stages.physics.nonlinear_terms import along_table
from meterwise.stages.physics.oil import OILS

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
        self._oil_units: dict[str, tuple[str, str]] = {}
        self._made: Mapping[str, Form] = {}
        # With closure, the last component's balances follow from the others.
        self._balanced = list(parsed.components)[: -1 if parsed.closure else None]

    def add_variables(self) -> None:
        """Add each stream's composition, each tank's stocks, and the length of the period."""
        parsed = self._parsed
        for owner in parsed.streams if parsed.components else ():
            for name, entry in self._fractions():
                self._draft.add_made(f"{owner}.{name}", entry, ("streams", owner))
        for name, tank in self.tanks.items():
            self._add_tank(name, tank)
        if self.tanks:
            hours = VariableEntry(unit="h", nominal=parsed.period / 3600)
            self._draft.add_variable(PERIOD, hours, "h", ("tanks",), "period")

    def add_balances(self, made: Mapping[str, Form]) -> None:
        """Add the equations of the tanks, of the components at each node, and of closure.

        `made` is what the reactions add to each balance.
        """
        draft, parsed = self._draft, self._parsed
        self._made = made
        for number, name in enumerate(self.tanks):
            gain = _variable(f"{name}.inventory") - _variable(f"{name}.opening_inventory")
            rate = _variable(f"{name}.accumulation") * _variable(PERIOD)
            form = rate - gain * _number(self._factors[name])
            self._equation(
                f"{name}.stock", "accumulation x period = change of inventory", name, form
            )
            self._add_gauge(name, f"{name}.", number)
            self._add_gauge(name, f"{name}.opening_", number)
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

    def _add_gauge(self, name: str, prefix: str, number: int) -> None:
        """Add the equations from a tank's level to its inventory, at one end of the period."""
        tank = self.tanks[name]
        is_oil = name in self._oil_units
        if is_oil:
            place = ("tanks", name)
            inventory = f"{prefix}inventory"
            add_oil_equations(
                self._draft, prefix, inventory, tank.fluid or "", place, self._oil_units[name]
            )
        if not (tank.area or tank.strapping):
            return
        level = _variable(f"{prefix}level")
        held = Form.nonlinear("table", level, tank=number)
        if tank.area:
            held = level * _number(tank.area)
        if tank.density and not tank.fluid:
            held *= _variable(f"{prefix}density") * _number(self._mass_factors[name])
        gauged = "volume" if is_oil else "inventory"
        form = _variable(prefix + gauged) - held
        self._equation(f"{prefix}gauge", f"{gauged} from level", name, form)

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

    def _add_tank(self, name: str, tank: TankEntry) -> None:
        """Add a tank's stocks, each with a closing and an opening value, and its accumulation."""
        draft, place, flow_unit = self._draft, ("tanks", name), self._nodes[name].unit
        unit, self._factors[name] = "", 1.0
        try:
            unit, self._factors[name] = rate_of(tank.unit or "", "h", flow_unit)
        except UnitError as error:
            draft.report(place, f"tank {name} does not fit its streams: {error}", error.fix)
        if tank.fluid:
            per_volume = self._oil_in_a_volume(name, tank, unit)
        else:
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
        if name in self._oil_units:
            for part, entry in stock_entries(self._parsed, tank.volume_unit).items():
                stocks.append((part, entry, "volume" not in part))
        elif tank.density:
            stocks.append(
                ("density", VariableEntry(unit=tank.density_unit, nominal=tank.density), True)
            )
        stocks += [(part, entry, part in self._balanced) for part, entry in self._fractions()]
        for part, entry, linked in stocks:
            entry = self._draft.add_made(f"{name}.{part}", entry, place, "stock")
            # The limits already hold for this value as the closing one of the row before.
            unlimited = entry.model_copy(update={"min": None, "max": None})
            draft.add_variable(f"{name}.opening_{part}", unlimited, entry.unit or "", place)
            closing, opening = f"{name}.{part}", f"{name}.opening_{part}"
            draft.add("stock_", closing=closing, opening=opening, is_linked=linked)
        if name in self._oil_units:
            for prefix in (f"{name}.", f"{name}.opening_"):
                draft.describe(f"{prefix}base_density", first_guess=self._usual_density(tank))
                draft.describe(f"{prefix}T", first_guess=usual_temperature(self._parsed))
        self._draft.add_made(
            f"{name}.accumulation", VariableEntry(unit=flow_unit or None, nominal=0), place
        )
        for level, amount in tank.strapping:
            draft.add("knot_", tank=name, level=level, inventory=amount)
        draft.add("tank_", node=name, accumulation=f"{name}.accumulation")

    def _oil_in_a_volume(self, name: str, tank: TankEntry, unit: str) -> float:
        """Settle the units of a tank of oil, and return a typical inventory of a unit of volume."""
        place = ("tanks", name)
        if tank.fluid not in OILS:
            fix = suggest(tank.fluid or "", OILS, f"Give {listing(OILS)}, or leave it out.")
            self._draft.report(place, f'tank {name} has the fluid "{tank.fluid}"', fix)
            return 1.0
        units = tank.volume_unit, f"{tank.volume_unit}*kg/m3"
        try:
            factor, is_mass = amount_of_a_volume(unit, *units)
            usual_temperature(self._parsed)
            density = self._usual_density(tank)
        except UnitError as error:
            self._draft.report(place, f"tank {name} holds oil: {error}", error.fix)
            return 1.0
        self._oil_units[name] = units
        return factor * density if is_mass else factor

    def _usual_density(self, tank: TankEntry) -> float:
        if not tank.density:
            return USUAL_DENSITY
        return self._draft.number_in(tank.density, tank.density_unit, "kg/m3")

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
        parts.append(self._made.get(f"{name}.{component}", Form()))
        self._equation(f"{name}.{component}", f"in = out, of {component}", name, Form.total(parts))
        # A leak from this node is taken to have the composition of the carrier.
        carrier = name if name in self.tanks else node.first_outlet
        self._draft.add(
            "carriage_", node=name, balance=f"{name}.{component}", variable=f"{carrier}.{component}"
        )
        if lost_at(name) in node.streams and lost_at(name) != carrier:
            form = _variable(f"{lost_at(name)}.{component}") - _variable(f"{carrier}.{component}")
            self._equation(f"{lost_at(name)}.{component}", "the composition is kept", name, form)

    def _split(self, name: str, node: Node, component: str) -> None:
        """Add the equations that give each outlet of a splitter the fraction of its inlet."""
        inlet = next(stream for stream, factor in node.streams.items() if factor > 0)
        for outlet in (stream for stream in node.streams if stream != inlet):
            form = _variable(f"{outlet}.{component}") - _variable(f"{inlet}.{component}")
            self._equation(f"{name}.{outlet}.{component}", "the composition is kept", name, form)
