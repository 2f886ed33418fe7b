"""The mathematics: pure functions from datasets to datasets, lazy on a dask-backed campaign."""

from importlib import import_module
from typing import TYPE_CHECKING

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

_PACKAGES = {
    "intervals": "enclosure",
    "reconcile": "estimation",
    "isolate": "isolation",
    "classify": "observability",
    "precision": "sensitivity",
    "placement": "siting",
    "reliability": "survival",
    "modes": "vibration",
    "monitor": "vibration",
}


def __getattr__(name: str) -> object:
    """Load a stage on first use: no job should wait for the solvers of the others."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_PACKAGES[name]}.{name}"), name)


def __dir__() -> list[str]:
    return __all__
