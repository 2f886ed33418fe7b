"""A fault of a few rows. Those of a single row are sought last, by `snapshots`."""

from meterwise.stages.isolation.kind import Kind


class Spike(Kind):
    name = "spike"
    says = "{target} read {error}"
    advice = "Check its wiring and its link to the historian."
