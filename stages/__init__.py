"""The mathematics: pure functions from datasets to datasets, lazy on a dask-backed campaign."""

from typing import TYPE_CHECKING

from meterwise.schemas.exports import lazily

if TYPE_CHECKING:
    from meterwise.stages.enclosure.intervals import intervals
    from meterwise.stages.estimation.reconcile import reconcile
    from meterwise.stages.isolation.isolate import isolate
    from meterwise.stages.observability.classify import classify
    from meterwise.stages.sensitivity.precision import precision
    from meterwise.stages.siting.placement import placement
    from meterwise.stages.survival.reliability import reliability
    from meterwise.stages.vibration.modes import modes
    from meterwise.stages.vibration.monitor import monitor

__all__ = [
    "classify",
    "intervals",
    "isolate",
    "modes",
    "monitor",
    "placement",
    "precision",
    "reconcile",
    "reliability",
]

__getattr__ = lazily(
    __name__,
    {
        "enclosure.intervals": "intervals",
        "estimation.reconcile": "reconcile",
        "isolation.isolate": "isolate",
        "observability.classify": "classify",
        "sensitivity.precision": "precision",
        "siting.placement": "placement",
        "survival.reliability": "reliability",
        "vibration.modes": "modes",
        "vibration.monitor": "monitor",
    },
)
__dir__ = __all__.copy
