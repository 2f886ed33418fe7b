"""The variables and equations of an oil, in a stream or in a tank.

    standard_volume = volume * correction(base_density, T, p)
    mass = standard_volume * base_density

Where a plant counts its oil in a unit of volume, that is the standard volume.
"""

from meterwise.datasets.plants.draft import Draft, Place
from meterwise.datasets.plants.forms import Form
from meterwise.datasets.units import UnitError, conversion, converts
from meterwise.schemas.files.plant import PlantFile, VariableEntry
from meterwise.stages.physics.oil import OILS

USUAL_DENSITY = 850.0
"""In kg/m3. It only starts the solver off, and lies within the range of every kind of oil."""

_ROOM_TEMPERATURE = 293.15

_variable, _number = Form.variable, Form.number


def add_oil_variables(draft: Draft, parsed: PlantFile, name: str, has_pressure: bool) -> None:
    """Add the variables of a stream of oil."""
    per_volume = amount_of_a_volume(draft.unit[name], "m3/h", "kg/h")
    ratio = 1 / per_volume[0] / (USUAL_DENSITY if per_volume[1] else 1.0)
    draft.add_part(name, "volume", "m3/h", flow_ratio=ratio)
    draft.add_part(name, "standard_volume", "m3/h", flow_ratio=ratio)
    draft.add_part(name, "base_density", "kg/m3", USUAL_DENSITY)
    draft.add_part(name, "T", parsed.temperature_unit, usual_temperature(parsed))
    if has_pressure:
        pressure = draft.number_in(2 * draft.atmosphere, "Pa(a)", parsed.pressure_unit)
        draft.add_part(name, "p", parsed.pressure_unit, pressure)
    if f"{name}.density" in draft.asked_for or parsed.streams[name].orifice:
        draft.add_part(name, "density", "kg/m3", USUAL_DENSITY)


def add_oil_equations(
    draft: Draft, prefix: str, amount: str, oil: str, place: Place, units: tuple[str, str]
) -> None:
    """Tie the `amount` of a stream or a tank to the variables whose names start with `prefix`.

    `units` are those of their volume, and of that volume times kg/m3.
    """
    pressure = _number(0)
    if f"{prefix}p" in draft.position:
        pressure = draft.in_unit(f"{prefix}p", "MPa(a)") - _number(draft.atmosphere / 1e6)
    base_density = _variable(f"{prefix}base_density")
    correction = Form.nonlinear(
        "volume_correction",
        base_density,
        draft.in_unit(f"{prefix}T", "K"),
        pressure,
        _number(OILS.index(oil)),
        _number(draft.base_temperature),
    )
    volume = _variable(f"{prefix}volume")
    draft.define(f"{prefix}standard_volume", volume * correction, "by API MPMS 11.1", place)
    if f"{prefix}density" in draft.position and place[0] == "streams":
        draft.define(f"{prefix}density", base_density * correction, "by API MPMS 11.1", place)
    factor, is_mass = amount_of_a_volume(draft.unit[amount], *units)
    held = _variable(f"{prefix}standard_volume") * _number(factor)
    form = _variable(amount) - (held * base_density if is_mass else held)
    draft.add_balance(f"{prefix}amount", "from the standard volume", place, form.terms)


def amount_of_a_volume(unit: str, volume_unit: str, mass_unit: str) -> tuple[float, bool]:
    """The factor to `unit` from the mass or else from the volume, and whether it is the mass."""
    if converts(mass_unit, unit):
        return conversion(mass_unit, unit)[0], True
    if converts(volume_unit, unit):
        return conversion(volume_unit, unit)[0], False
    error = UnitError(f'it needs a unit like {mass_unit} or {volume_unit}, and has "{unit}"')
    error.fix = 'Give it or the whole plant such a "unit".'
    raise error


def usual_temperature(parsed: PlantFile) -> float:
    """A first guess at a temperature, in the plant's unit."""
    factor, shift = conversion("K", parsed.temperature_unit)
    return factor * _ROOM_TEMPERATURE + shift


def stock_entries(parsed: PlantFile, volume_unit: str) -> dict[str, VariableEntry]:
    """The stocks that a tank of oil has beside its inventory and its level."""
    return {
        "volume": VariableEntry(unit=volume_unit),
        "standard_volume": VariableEntry(unit=volume_unit),
        "base_density": VariableEntry(unit="kg/m3"),
        "T": VariableEntry(unit=parsed.temperature_unit),
    }
