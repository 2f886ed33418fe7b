"""The variables and equations of a natural gas.

    density = GERG-2008(p, T, fractions)            mass = volume * density
    standard_volume = mass / base density           energy = mass * calorific value

A fraction is a number, unless the file asks for it: of one stream, as in `export.methane`, or of
all streams that carry the gas, as in `sales_gas.methane`.
"""

from collections.abc import Mapping

import numpy as np

from meterwise.datasets.plants.draft import Draft
from meterwise.datasets.plants.forms import Form
from meterwise.datasets.plants.oils import amount_of_a_volume, usual_temperature
from meterwise.datasets.plants.stream_fluids import StreamFluids
from meterwise.datasets.units import conversion
from meterwise.schemas.errors import listing, suggest
from meterwise.schemas.files.plant import PlantFile, VariableEntry
from meterwise.stages.physics import gas
from meterwise.stages.physics.correlations import CORRELATIONS

_USUAL_BAR = 20.0
"""It only starts the solver off, between the pressures of distribution and of transmission."""

_variable, _number = Form.variable, Form.number


class Gases:
    """Adds the streams of gas to a draft."""

    def __init__(self, draft: Draft, parsed: PlantFile, fluids: StreamFluids) -> None:
        self._draft = draft
        self._parsed = parsed
        self._fluids = fluids
        self._stated = {}
        for fluid, entry in parsed.fluids.items():
            if entry.composition and self._is_usable(fluid, entry.composition):
                self._stated[fluid] = dict.fromkeys(gas.COMPONENTS, 0.0) | entry.fractions
                self._add_fractions(fluid)
        self.streams = [name for name, fluid in fluids.fluid.items() if fluid in self._stated]

    def add_variables(self, name: str) -> None:
        """Add the variables of one stream."""
        draft = self._draft
        parsed = self._parsed
        fluid = self._fluids.fluid[name]
        base_density = _value(self._of_analysis("gas_base_density", fluid, self._numbers(fluid)))
        heat = _value(self._of_analysis("gas_calorific_value", fluid, self._numbers(fluid)))
        factor, is_mass = amount_of_a_volume(draft.unit[name], "Sm3/h", "kg/h")
        mass = (1.0 if is_mass else base_density) / factor
        density = _USUAL_BAR * base_density
        draft.add_part(name, "volume", "m3/h", flow_ratio=mass / density)
        draft.add_part(name, "standard_volume", "m3/h", flow_ratio=mass / base_density)
        draft.add_part(name, "density", "kg/m3", density)
        power = mass * heat * conversion("MJ/h", parsed.power_unit)[0]
        draft.add_part(name, "energy", parsed.power_unit, flow_ratio=power or np.nan)
        pressure = draft.number_in(_USUAL_BAR, "bara", parsed.pressure_unit)
        draft.add_part(name, "p", parsed.pressure_unit, pressure)
        draft.add_part(name, "T", parsed.temperature_unit, usual_temperature(parsed))
        for component, fraction in self._stated[fluid].items():
            if self._fluids.is_wanted(name, component):
                draft.add_part(name, component, "1", fraction)

    def add_equations(self, name: str) -> None:
        """Add the equations of one stream."""
        draft = self._draft
        fluid = self._fluids.fluid[name]
        place = ("streams", name)
        self._fluids.share_state(name, "p", "T", *gas.COMPONENTS)
        fractions = self._fractions(name)
        density = Form.nonlinear("gas_density", *self._state(name), *fractions)
        draft.define(f"{name}.density", density, "by GERG-2008", place)

        per_stream = self.mass_per_unit(name)
        mass = _variable(f"{name}.volume") * _variable(f"{name}.density")
        form = _variable(name) - mass / per_stream
        draft.add_balance(f"{name}.amount", "from the volume", place, form.terms)

        factor, is_mass = amount_of_a_volume(draft.unit[name], "Sm3/h", "kg/h")
        standard = _variable(name) / _number(factor)
        if is_mass:
            standard = standard / self._of_analysis("gas_base_density", fluid, fractions)
        draft.define(f"{name}.standard_volume", standard, "by ISO 6976", place)
        heat = self._of_analysis("gas_calorific_value", fluid, fractions)
        heat = heat * _number(conversion("MJ/h", self._parsed.power_unit)[0])
        draft.define(f"{name}.energy", _variable(name) * per_stream * heat, "by ISO 6976", place)

    def mass_per_unit(self, name: str) -> Form:
        """The kg/h in one unit of a stream, which is a mass or a standard volume."""
        factor, is_mass = amount_of_a_volume(self._draft.unit[name], "Sm3/h", "kg/h")
        if is_mass:
            return _number(1 / factor)
        fluid = self._fluids.fluid[name]
        return self._of_analysis("gas_base_density", fluid, self._fractions(name)) / _number(factor)

    def isentropic_exponent(self, name: str) -> Form:
        """It hardly depends on the composition, so the stated one serves."""
        fractions = self._numbers(self._fluids.fluid[name])
        return Form.nonlinear("gas_exponent", *self._state(name), *fractions)

    def _is_usable(self, fluid: str, composition: Mapping[str, float]) -> bool:
        place = ("fluids", fluid, "composition")
        unknown = [name for name in composition if name not in gas.COMPONENTS]
        for name in unknown:
            fix = suggest(name, gas.COMPONENTS, f"Give {listing(gas.COMPONENTS, 21)}.")
            cause = f'the gas {fluid} holds "{name}", which GERG-2008 does not know'
            self._draft.report((*place, name), cause, fix)
        if not gas.is_installed():
            self._draft.report(place, f"{fluid} needs the equation of natural gas", gas.INSTALL)
        if unknown:
            return False
        fractions = self._parsed.fluids[fluid].fractions
        x = [np.array(fractions.get(name, 0.0)) for name in gas.COMPONENTS]
        if gas.is_no_analysis(np.array(self._draft.base_temperature), np.array(True), *x):
            cause = f"the gas {fluid} is too heavy for ISO 6976, and no gas at the base conditions"
            self._draft.report(place, cause, "Check its composition.")
        return True

    def _add_fractions(self, fluid: str) -> None:
        """Add the fractions that are measured once, for all the streams of a gas."""
        for component, fraction in self._stated[fluid].items():
            name = f"{fluid}.{component}"
            if name in self._draft.asked_for and fluid not in self._parsed.streams:
                self._draft.add_made(name, VariableEntry(unit="1"), ("fluids", fluid))
                self._draft.describe(name, first_guess=fraction)

    def _numbers(self, fluid: str) -> list[Form]:
        return [_number(fraction) for fraction in self._stated[fluid].values()]

    def _fractions(self, name: str) -> list[Form]:
        """Each of a stream's fractions: its own, or else its gas's, or else the stated one."""
        fluid = self._fluids.fluid[name]
        fractions = self._numbers(fluid)
        for place, component in enumerate(gas.COMPONENTS):
            for variable in (f"{fluid}.{component}", f"{name}.{component}"):
                if variable in self._draft.position:
                    fractions[place] = _variable(variable)
        return fractions

    def _state(self, name: str) -> tuple[Form, Form]:
        return self._draft.in_unit(f"{name}.p", "MPa(a)"), self._draft.in_unit(f"{name}.T", "K")

    def _of_analysis(self, correlation: str, fluid: str, fractions: list[Form]) -> Form:
        """A property by ISO 6976. With no fraction that is measured, it is a number."""
        settings = self._draft.base_temperature, self._parsed.fluids[fluid].normalise
        arguments = [*map(_number, settings), *fractions]
        if not all(argument.constant for argument in arguments):
            return Form.nonlinear(correlation, *arguments)
        numbers = (np.array(_value(argument)) for argument in arguments)
        return _number(float(CORRELATIONS[correlation].value(*numbers)))


def _value(number: Form) -> float:
    return float(number.terms[None].lower)
