"""The forms in which a stream's flow is metered: as a volume, as a pressure drop or as wet mass."""

from collections.abc import Callable

from meterwise.datasets.plants.draft import Draft
from meterwise.datasets.plants.forms import EquationError, Form
from meterwise.datasets.plants.gases import Gases
from meterwise.datasets.plants.oils import add_oil_equations, add_oil_variables
from meterwise.datasets.plants.orifices import Orifices
from meterwise.datasets.plants.stream_fluids import StreamFluids
from meterwise.datasets.units import UnitError
from meterwise.schemas.files.plant import PlantFile, SensorEntry

_USUAL_MOISTURE = 8.0
"""In per cent. It only starts the solver off."""


def add_metering(draft: Draft, parsed: PlantFile, fluids: StreamFluids) -> dict[str, SensorEntry]:
    """Add the oils, the gases, the orifices and the wet streams. Return the plates' sensors."""
    oils = fluids.streams("oil")
    gases = Gases(draft, parsed, fluids)
    orifices = Orifices(draft, parsed, fluids, gases)

    def add_oil(name: str) -> None:
        has_pressure = (
            fluids.is_wanted(name, "p") or parsed.streams[fluids.source(name)].pressure_of
        )
        add_oil_variables(draft, parsed, name, bool(has_pressure))

    def tie_oil(name: str) -> None:
        fluids.share_state(name, "base_density", "T", "p")
        add_oil_equations(draft, f"{name}.", name, oils[name], ("streams", name), ("m3/h", "kg/h"))

    failed = set(fluids.streams("gas")) - set(gases.streams)

    def for_each(names: list[str], subject: str, add: Callable[[str], None]) -> None:
        """A stream that fails is left out of the later steps, and so is reported once."""
        for name in (name for name in names if name not in failed):
            try:
                add(name)
            except UnitError as error:
                draft.report(("streams", name), f"the {subject} of {name}: {error}", error.fix)
                failed.add(name)
            except EquationError as error:
                cause = f"the {subject} of {name} {error.args[0]}"
                draft.report(("streams", name), cause, error.args[1])
                failed.add(name)

    for_each(list(oils), "oil", add_oil)
    for_each(gases.streams, "gas", gases.add_variables)
    for_each(list(oils), "oil", tie_oil)
    for_each(gases.streams, "gas", gases.add_equations)
    for_each([name for name, own in parsed.streams.items() if own.orifice], "orifice", orifices.add)
    for name, stream in parsed.streams.items():
        if stream.wet:
            _add_moisture(draft, name)
    draft.incomplete |= failed
    return orifices.sensors


def _add_moisture(draft: Draft, name: str) -> None:
    """dry = wet - wet * moisture / 100, where the stream itself is the dry mass."""
    draft.add_part(name, "wet", draft.unit[name], flow_ratio=100 / (100 - _USUAL_MOISTURE))
    draft.add_part(name, "moisture", "%", _USUAL_MOISTURE, min=0, max=100)
    wet = Form.variable(f"{name}.wet")
    water = wet * Form.variable(f"{name}.moisture") / Form.number(100)
    form = Form.variable(name) - (wet - water)
    draft.add_balance(f"{name}.dry", "from the wet mass", ("streams", name), form.terms)
