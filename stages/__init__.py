"""The mathematics: pure functions from datasets to datasets, lazy on a dask-backed campaign."""

from meterwise.stages.enclosure.intervals import intervals
from meterwise.stages.estimation.reconcile import reconcile
from meterwise.stages.isolation.isolate import isolate
from meterwise.stages.observability.classify import classify

__all__ = ["classify", "intervals", "isolate", "reconcile"]
