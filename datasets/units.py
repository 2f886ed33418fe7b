"""Converting between units as plants spell them.

pint does the arithmetic, but only on the spellings listed here: left to itself it reads MT/h as
megatesla per hour. Units that are spelt alike need no conversion, so they may be anything.
"""

import re
from functools import cache
from typing import Any

_SPELLINGS = {
    "milligram": "mg",
    "gram": "g",
    "kilogram": "kg Kg KG",
    "metric_ton": "t T te mt MT tonne tonnes",
    "kilometric_ton": "kt",
    "pound": "lb lbs lbm LB",
    "kilopound": "klb klbs KLB",
    "short_ton": "short_ton",
    "long_ton": "long_ton",
    "millisecond": "ms",
    "second": "s sec",
    "minute": "min MIN minute",
    "hour": "h H hr HR hour",
    "day": "d D day",
    "year": "a y yr year",
    "millimeter": "mm",
    "centimeter": "cm",
    "decimeter": "dm",
    "meter": "m",
    "kilometer": "km",
    "inch": "in",
    "foot": "ft",
    "meter**3": "M3",
    "milliliter": "ml mL",
    "liter": "l L",
    "hectoliter": "hl hL",
    "kiloliter": "kl kL",
    "megaliter": "Ml ML",
    "gallon": "gal",
    "oil_barrel": "bbl",
    "normal_cubic_meter": "Nm3 NM3",
    "kilonormal_cubic_meter": "kNm3",
    "standard_cubic_meter": "Sm3",
    "kilostandard_cubic_meter": "kSm3",
    "standard_cubic_foot": "scf SCF",
    "megastandard_cubic_foot": "MMscf MMSCF",
    "mole": "mol",
    "kilomole": "kmol",
    "metric_ton/hour": "tph TPH",
    "metric_ton/day": "tpd TPD",
    "kilopound/hour": "kpph KPPH",
    "gallon/minute": "gpm GPM",
    "gallon/hour": "gph GPH",
    "megagallon/day": "mgd MGD",
    "megaliter/day": "MLD",
    "liter/second": "lps LPS",
    "liter/minute": "lpm LPM",
    "oil_barrel/day": "bpd BPD",
    "foot**3/second": "cfs CFS",
    "foot**3/minute": "cfm CFM",
    "Btu": "Btu BTU",
    "megaBtu": "MMBtu MMBTU",
    "degC": "degC °C ℃ C",
    "degF": "degF °F ℉ F",
    "kelvin": "K",
    "percent": "%",
    "ppm": "ppm",
    "hertz": "Hz",
    "dimensionless": "1 - fraction",
}
"""pint's name for each unit, and the spellings that mean it. Add a new spelling here."""

_AS_PINT_SPELLS_THEM = (
    "W kW MW GW J kJ MJ GJ TJ Wh kWh MWh GWh kcal Gcal Pa hPa kPa MPa mbar bar psi atm V kV A kA"
)
_TABLE = {word: meaning for meaning, words in _SPELLINGS.items() for word in words.split()} | {
    word: word for word in _AS_PINT_SPELLS_THEM.split()
}
_FACTOR = re.compile(r"(?:([0-9]{1,4}) ?)?(.*?[^0-9-])(-?[1-4])?")
_SUPERSCRIPTS = str.maketrans("⁻¹²³·", "-123*", "^")


class UnitError(ValueError):
    """Says why two units cannot be converted."""


@cache
def conversion(source: str, target: str) -> tuple[float, float]:
    """Return (factor, shift), with which value in `target` = factor * value in `source` + shift."""
    if source == target:
        return 1.0, 0.0
    import pint  # only plants that mix units pay its half second

    try:
        (source_size, source_unit), (target_size, target_unit) = _parse(source), _parse(target)
        # Two points give the line. A distant power of 2 keeps a shift from costing the slope
        # digits.
        zero, far = (
            _registry().Quantity(value, source_unit).m_as(target_unit) for value in (0.0, 1024.0)
        )
    except pint.PintError:
        raise UnitError(f"{source} cannot be converted to {target}") from None
    return float((far - zero) / 1024 * source_size / target_size), float(zero / target_size)


def rate_of(amount: str, time: str, rate: str) -> tuple[str, float]:
    """Return the unit of an amount, and the factor from so much per `time` to the unit `rate`.

    With no `amount`, it is the one in the rate's unit. A rate with no unit is per hour.
    """
    counted, _, per = rate.rpartition("/")
    if not rate:
        return amount, conversion("h", time)[0]
    if counted and amount in ("", counted):
        return counted, conversion(per.strip(), time)[0]
    if not amount:
        raise UnitError(f"{rate} does not show what is counted")
    return amount, conversion(f"{amount}/{time}", rate)[0]


def is_unit(text: str) -> bool:
    """Whether a text is a unit that can be converted."""
    try:
        return bool(_factors(text))
    except UnitError:
        return False


@cache
def _registry() -> Any:
    import pint

    registry: Any = pint.UnitRegistry()
    # Reference conditions differ between sites, so these convert neither to each other nor to m3.
    for name in ("normal_cubic_meter", "standard_cubic_meter", "standard_cubic_foot"):
        registry.define(f"{name} = [{name}]")
    return registry


def _parse(text: str) -> tuple[float, Any]:
    size, unit = _factors(text)
    return size, _registry().Unit(unit)


def _factors(text: str) -> tuple[float, str]:
    """Parse a unit such as "m3/15 min" into a multiple of one that pint can read."""
    size, units = 1.0, []
    for place, side in enumerate(text.replace("**", "").translate(_SUPERSCRIPTS).split("/")):
        sign = -1 if place else 1
        for factor in side.strip(" ()").split("*"):
            count, word, power = 1, factor.strip(), 1
            if word not in _TABLE and (parts := _FACTOR.fullmatch(word)):
                count, word, power = int(parts[1] or 1), parts[2], int(parts[3] or 1)
            if word not in _TABLE or not count:
                raise UnitError(f'"{text}" is not a unit that can be converted')
            size *= count**sign
            units.append(f"({_TABLE[word]})**{sign * power}")
    return size, " * ".join(units)
