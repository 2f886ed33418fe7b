"""The mathematics: pure functions from datasets to datasets, lazy on a dask-backed campaign."""

from meterwise.stages.enclosure.intervals import intervals
from meterwise.stages.estimation.reconcile import reconcile
from meterwise.stages.isolation.isolate import isolate
from meterwise.stages.observability.classify import classify
from meterwise.stages.sensitivity.precision import precision
from meterwise.stages.siting.placement import placement
from meterwise.stages.survival.reliability import reliability

__all__ = ["classify", "intervals", "isolate", "placement", "precision", "reconcile", "reliability"]
