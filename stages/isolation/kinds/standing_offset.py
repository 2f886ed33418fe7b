"""A lasting error that is larger than the meter's systematic sd allows."""

from meterwise.stages.isolation.kind import Kind


class StandingOffset(Kind):
    name = "standing offset"
    says = "{target} read {error}"
    advice = "Recalibrate it."
    is_corrected = True
