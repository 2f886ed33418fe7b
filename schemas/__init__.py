"""What valid data is: a schema for every dataset, models of the YAML files, and the error types."""

from typing import TYPE_CHECKING

from meterwise.schemas.errors import InputError, Problem
from meterwise.schemas.exports import lazily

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

__getattr__ = lazily(
    __name__,
    {
        "campaign": "CAMPAIGN",
        "dataset": "FORMAT_VERSION",
        "design": "PLACEMENT PRECISION RELIABILITY",
        "intervals": "INTERVALS",
        "isolate": "ISOLATE",
        "plant": "PLANT",
        "results": "CLASSIFY RECONCILE",
        "scenarios": "one_scenario",
        "structure": "RECORDS STRUCTURE",
        "vibration": "MODES MONITOR STRUCTURE_PLACEMENT",
    },
)
__dir__ = __all__.copy
