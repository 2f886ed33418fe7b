"""The amount that a rate adds up to, from the spelling of its unit."""

import re
from typing import NamedTuple

_PER_HOUR = {
    **dict.fromkeys(("s", "sec", "second"), 3600.0),
    **dict.fromkeys(("min", "minute"), 60.0),
    **dict.fromkeys(("h", "hr", "hour"), 1.0),
    **dict.fromkeys(("d", "day"), 1 / 24),
    "week": 1 / 168,
    **dict.fromkeys(("a", "y", "yr", "year"), 1 / 8766),
}
_AS_QUOTIENTS = {
    **{f"tp{letter}": f"t/{letter}" for letter in "hda"},
    **{f"gp{letter}": f"gal/{time}" for letter, time in zip("mhd", ("min", "h", "d"), strict=True)},
    **{f"lp{letter}": f"L/{time}" for letter, time in zip("smh", ("s", "min", "h"), strict=True)},
    **{f"cf{letter}": f"ft3/{time}" for letter, time in zip("smh", ("s", "min", "h"), strict=True)},
    "pph": "lb/h",
    "kpph": "klb/h",
    "mgd": "MMgal/d",
    "mld": "ML/d",
    "cmh": "m3/h",
    "bph": "bbl/h",
    "bpd": "bbl/d",
    "bopd": "bbl/d",
    "kbpd": "kbbl/d",
    "kbd": "kbbl/d",
    "cmd": "m3/d",
    "afd": "acre ft/d",
    "imgd": "1e6 imp gal/d",
    "scmh": "Sm3/h",
    "usgpm": "gal/min",
    "igpm": "imp gal/min",
    "acfm": "ft3/min",
    "mmscmd": "MMSm3/d",
}
_QUOTIENTS = (
    r"(?P<amount>.+?) ?(?:/| per ) ?\(?(?P<count>[1-9]\d*)? ?(?P<time>[a-z]+)\)?",
    r"(?P<amount>.+?)[ *.·](?P<count>)(?P<time>[a-z]+)(?:\^?-1|⁻¹)",
    r"(?P<amount>[kM]*scf|M+cf)(?P<count>)(?P<time>[hd]|m)",
)


class Total(NamedTuple):
    """The `unit` of a rate's total, and the amount that a rate of 1 makes in an hour."""

    unit: str
    per_hour: float


def total_of(unit: str) -> Total | None:
    """Return what a unit adds up to over time, or None if it is not that of a rate."""
    if re.fullmatch("[kMG]?W", unit):
        return Total(f"{unit}h", 1.0)
    for form in _QUOTIENTS:
        parts = re.fullmatch(form, _AS_QUOTIENTS.get(unit.lower(), unit), re.IGNORECASE)
        # Speeds and frequencies are per time too, but nobody accounts for them.
        if parts and parts["amount"] not in ("1", "m", "ft", "km"):
            time = "min" if "cf" in unit.lower() and parts["time"].lower() == "m" else parts["time"]
            if per_hour := _PER_HOUR.get(time.lower()):
                return Total(parts["amount"], per_hour / int(parts["count"] or 1))
    return None
