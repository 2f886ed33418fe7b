"""What valid data is: a schema for every dataset, models of the YAML files, and the error types."""

from importlib import import_module
from typing import TYPE_CHECKING

from meterwise.schemas.errors import InputError, Problem

if TYPE_CHECKING:
    from meterwise.schemas.campaign import CAMPAIGN
    from meterwise.schemas.dataset import FORMAT_VERSION
    from meterwise.schemas.design import PLACEMENT, PRECISION, RELIABILITY
    from meterwise.schemas.intervals import INTERVALS
    from meterwise.schemas.isolate import ISOLATE
    from meterwise.schemas.plant import PLANT
    from meterwise.schemas.results import CLASSIFY, RECONCILE
    from meterwise.schemas.scenarios import one_scenario
    from meterwise.schemas.structure import RECORDS, STRUCTURE
    from meterwise.schemas.vibration import MODES, MONITOR, STRUCTURE_PLACEMENT

__all__ = [
    "CAMPAIGN",
    "CLASSIFY",
    "FORMAT_VERSION",
    "INTERVALS",
    "ISOLATE",
    "MODES",
    "MONITOR",
    "PLACEMENT",
    "PLANT",
    "PRECISION",
    "RECONCILE",
    "RECORDS",
    "RELIABILITY",
    "STRUCTURE",
    "STRUCTURE_PLACEMENT",
    "InputError",
    "Problem",
    "one_scenario",
]

_MODULES = {
    "CAMPAIGN": "campaign",
    "FORMAT_VERSION": "dataset",
    "INTERVALS": "intervals",
    "ISOLATE": "isolate",
    "PLANT": "plant",
    "one_scenario": "scenarios",
    **dict.fromkeys(("PLACEMENT", "PRECISION", "RELIABILITY"), "design"),
    **dict.fromkeys(("RECORDS", "STRUCTURE"), "structure"),
    **dict.fromkeys(("MODES", "MONITOR", "STRUCTURE_PLACEMENT"), "vibration"),
}


def __getattr__(name: str) -> object:
    """Load the dataset schemas on first use: the command line starts without xarray."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_MODULES.get(name, 'results')}"), name)
