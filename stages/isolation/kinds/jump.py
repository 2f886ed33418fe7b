"""A shift of a stock's only gauge. The balances see only the row in which it moved."""

from meterwise.stages.isolation.kind import Kind


class Jump(Kind):
    name = "jump"
    says = "{target} jumped {amount} {way} {doubt} against the flows"
    ways = ("up", "down")
    advice = "Dip the tank, and look for a transfer that no meter saw."
