"""The variables and equations of a meter that reads a pressure drop.

With a `constant`, flow = constant * C * sqrt(density * dp). With its dimensions it follows ISO
5167, and C = C(Reynolds number) * C_factor. A sensor reads that factor as 1, with the standard's
uncertainty as its lasting error, so every stage treats the plate as one more instrument.
"""

import math

from meterwise.datasets.plants.draft import Draft
from meterwise.datasets.plants.forms import EquationError, Form
from meterwise.datasets.plants.gases import Gases
from meterwise.datasets.plants.instruments import U95_PER_SD
from meterwise.datasets.plants.oils import amount_of_a_volume
from meterwise.datasets.plants.steam_units import SteamUnits
from meterwise.datasets.plants.stream_fluids import PHASES, StreamFluids
from meterwise.datasets.units import conversion
from meterwise.schemas.errors import listing, suggest
from meterwise.schemas.files.plant import OrificeEntry, PlantFile, SensorEntry
from meterwise.stages.physics.orifice import KINDS, NOZZLES, TAPS, Device

_USUAL_DROP = 10_000.0
"""In Pa. It only starts the solver off, and is about half of what most transmitters span."""

_USUAL_READING, _USUAL_DENSITY = 100.0, 150.0
"""Likewise for a `constant`: a dp in any unit, and a density between those of steam and water."""

_GAS_VISCOSITY = 0.011
"""In mPa s. A quarter more changes C by about 0.01 % at the Reynolds numbers of a gas."""

_STEAM_EXPONENT = 1.3
"""That of superheated steam is within 3 % of this, which changes the flow by under 0.1 %."""

_RANDOM_SHARE = 0.1
"""So much of a plate's sd counts as noise, as a row can only test a reading that may give way."""

_variable, _number = Form.variable, Form.number


class Orifices:
    """Adds the orifices to a draft. `sensors` then has those that stand for their plates."""

    def __init__(self, draft: Draft, parsed: PlantFile, fluids: StreamFluids, gases: Gases) -> None:
        self._draft = draft
        self._parsed = parsed
        self._fluids = fluids
        self._gases = gases
        self.sensors: dict[str, SensorEntry] = {}

    def add(self, name: str) -> None:
        """Add the orifice of one stream, whose fluid already has its variables."""
        entry = self._parsed.streams[name].orifice
        assert entry is not None
        if entry.constant:
            self._add_by_constant(name, entry)
        else:
            self._add_by_standard(name, entry)

    def _add_by_constant(self, name: str, entry: OrificeEntry) -> None:
        draft = self._draft
        usual_flow = (entry.constant or 0.0) * math.sqrt(_USUAL_DENSITY * _USUAL_READING)
        draft.add_part(name, "dp", entry.unit, flow_ratio=_USUAL_READING / usual_flow)
        if f"{name}.C" in draft.asked_for:
            draft.add_part(name, "C", "", nominal=1.0)
        flow = Form.nonlinear("sqrt", self._density(name, entry) * _variable(f"{name}.dp"))
        if f"{name}.C" in draft.position:
            flow = flow * _variable(f"{name}.C")
        self._add_flow(name, flow * _number(entry.constant or 0.0))

    def _add_by_standard(self, name: str, entry: OrificeEntry) -> None:
        draft = self._draft
        place = ("streams", name)
        device = _device(entry)
        density = self._density(name, entry)
        if f"{name}.density" not in draft.position and not density.constant:
            # The steam tables are costly, and three terms need this.
            draft.add_part(name, "density", "kg/m3")
            draft.define(f"{name}.density", density, "equation of state", place)
            density = _variable(f"{name}.density")
        area = math.pi / 4 * device.bore**2 / math.sqrt(1 - device.beta**4)
        self._add_variables(name, entry, device, area)

        drop = draft.in_unit(f"{name}.dp", "Pa(d)")
        ideal = Form.nonlinear("sqrt", drop * density * _number(2)) * _number(area)
        settings = (
            _variable(f"{name}.C_factor"),
            *map(_number, (KINDS.index(device.kind), *device[1:])),
        )
        exponent = self._exponent(name, entry)
        if exponent:
            ratio = drop / draft.in_unit(f"{name}.p", "Pa(a)")
            epsilon = Form.nonlinear("expansibility", ratio, exponent, *settings)
            draft.define(f"{name}.expansibility", epsilon, "by ISO 5167", place)
            ideal = ideal * _variable(f"{name}.expansibility")
        reynolds = ideal * _number(4 / math.pi / device.pipe) / self._viscosity(name, entry)
        coefficient = Form.nonlinear("discharge_coefficient", reynolds, *settings)
        draft.define(f"{name}.C", coefficient, "by ISO 5167", place)
        mass = _variable(f"{name}.C") * ideal * _number(3600)
        self._add_flow(name, mass / self._mass_per_unit(name, density))

    def _add_variables(self, name: str, entry: OrificeEntry, device: Device, area: float) -> None:
        draft = self._draft
        is_gas = self._exponent(name, entry) is not None
        usual_mass = 3600 * 0.6 * area * math.sqrt(2 * _USUAL_DROP * (20 if is_gas else 900))
        per_unit = self._mass_per_unit(name, _number(900)).constant
        usual_flow = usual_mass / (float(per_unit.lower) if per_unit else 1.0)
        usual_drop = draft.number_in(_USUAL_DROP, "Pa(d)", entry.unit)
        draft.add_part(name, "dp", entry.unit, flow_ratio=usual_drop / usual_flow)
        draft.add_part(name, "C", "", 0.6 if device.kind in TAPS else 0.97)
        factor = f"{name}.C_factor"
        draft.add_part(name, "C_factor", "", nominal=1.0)
        if is_gas:
            draft.add_part(name, "expansibility", "", 1.0)
        if is_gas and f"{name}.p" not in draft.position:
            pressure = draft.number_in(20, "bara", self._parsed.pressure_unit)
            draft.add_part(name, "p", self._parsed.pressure_unit, pressure)
        is_measured = any(sensor.measures == factor for sensor in self._parsed.sensors.values())
        if not is_measured and factor not in self._parsed.parameters:
            sd = device.u95() / 100 / U95_PER_SD
            errors = {"sd": _RANDOM_SHARE * sd, "systematic": math.sqrt(1 - _RANDOM_SHARE**2) * sd}
            self.sensors[factor] = SensorEntry.model_validate(
                {"measures": factor, "value": 1, **errors}
            )

    def _add_flow(self, name: str, flow: Form) -> None:
        form = _variable(name) - flow
        text = "flow from the pressure drop"
        self._draft.add_balance(f"{name}.orifice", text, ("streams", name), form.terms)

    def _kind(self, name: str) -> str:
        return self._fluids.kind(self._fluids.fluid.get(name, ""))

    def _density(self, name: str, entry: OrificeEntry) -> Form:
        """In kg/m3, upstream of the plate."""
        kind = self._kind(name)
        if kind in ("", "cp"):
            if not entry.density:
                fix = 'Give it a "fluid" that has one, or give the orifice a "density".'
                raise EquationError("needs the density of its stream", fix)
            return _number(entry.density)
        if entry.density:
            raise EquationError("has a density, and so has its fluid", "Remove it here.")
        if kind != "water":
            return _variable(f"{name}.density")
        phase = PHASES[self._fluids.fluid[name]]
        if not phase:
            raise EquationError("is in wet steam", "Write its equation yourself.")
        state = _variable(f"{name}.p"), _variable(f"{name}.T")
        return SteamUnits(self._draft, {}).converted(Form.nonlinear(f"rho_{phase}", *state))

    def _viscosity(self, name: str, entry: OrificeEntry) -> Form:
        """In Pa s."""
        if entry.viscosity:
            return _number(entry.viscosity / 1000)
        if self._kind(name) == "gas":
            return _number(_GAS_VISCOSITY / 1000)
        if self._kind(name) == "water":
            state = self._draft.in_unit(f"{name}.T", "K"), _variable(f"{name}.density")
            return Form.nonlinear("water_viscosity", *state)
        fix = 'Give the orifice a "viscosity" in mPa s, at the working temperature.'
        raise EquationError("needs a viscosity, on which its discharge coefficient depends", fix)

    def _exponent(self, name: str, entry: OrificeEntry) -> Form | None:
        """The isentropic exponent, or None for a liquid."""
        if entry.isentropic_exponent:
            return _number(entry.isentropic_exponent)
        if self._kind(name) == "gas":
            return self._gases.isentropic_exponent(name)
        is_steam = PHASES.get(self._fluids.fluid.get(name, "")) == "vapour"
        return _number(_STEAM_EXPONENT) if is_steam else None

    def _mass_per_unit(self, name: str, density: Form) -> Form:
        """The kg/h in one unit of the stream, which may be a volume."""
        if self._kind(name) == "gas":
            return self._gases.mass_per_unit(name)
        factor, is_mass = amount_of_a_volume(self._draft.unit[name], "m3/h", "kg/h")
        if is_mass:
            return _number(1 / factor)
        if self._kind(name) == "oil" and not density.constant:
            density = _variable(f"{name}.base_density")
        return density / _number(factor)


def _device(entry: OrificeEntry) -> Device:
    """The plate or the nozzle, if the standard covers it."""
    given, kinds = (entry.nozzle, NOZZLES) if entry.nozzle else (entry.taps, TAPS)
    spelt = {kind.casefold(): kind for kind in kinds} | ({} if entry.nozzle else {"d": TAPS[-1]})
    kind = spelt.get(str(given).casefold())
    if kind is None:
        fix = suggest(str(given), kinds, f"Give {listing(kinds)}.")
        raise EquationError(f'is of the kind "{given}"', fix)
    device = Device(kind, entry.pipe or 0.0, entry.bore or 0.0)
    for dimension, (low, size, high) in device.limits().items():
        if not low <= size <= high:
            cause = f"has {size:.4g} as its {dimension}, where ISO 5167 covers {low:g} to {high:g}"
            raise EquationError(cause, 'Give the diameters in m, or else a "constant".')
    conversion(entry.unit, "Pa(d)")
    return device
