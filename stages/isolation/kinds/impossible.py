"""A reading that its variable's min or max rules out. `limits` finds those, with no balance."""

from meterwise.stages.isolation.kind import Kind


class Impossible(Kind):
    name = "impossible"
    says = "{target} read an impossible value, {amount} {way},"
    ways = ("above its max", "below its min")
    advice = "Check the entry, its sign and its unit."
