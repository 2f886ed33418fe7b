"""What the lines above and below a table state about its data. Their cells are joined by tabs."""

import re
from collections.abc import Sequence

from meterwise.datasets.tables.screening import Validity
from meterwise.datasets.units import is_unit

_NUMBER = r"-?\d+(?:\.\d+|,\d+(?![\d.]|\s*[,;]))?(?:e[-+]?\d+)?"
_NUMBERS = rf"({_NUMBER}(?:(?:, |[;\t] ?| or |,(?=-)){_NUMBER})*)"
_JOINT = r"""[ \t:="']+"""
_NO_DATA = r"(?:missing|no[ _]?data|null|invalid)"
_FILLS = (
    rf"(?:{_NO_DATA}|fill)[ _]?(?:data[ _]?)?value(?: code)?{_JOINT}{_NUMBERS}",
    rf"no[ _]?data{_JOINT}{_NUMBERS}",
    rf"missing(?: data| values)?(?: is| are)?(?: \w+ed)? (?:as|by|with|is|are) {_NUMBERS}",
    rf"(?<![\w.-])({_NUMBER}) ?(?:=|means|indicates|denotes) ?{_NO_DATA}",
)
"""As in "missing_value = -9999". "Missing values: 3" is a count, and matches none of them."""

_RANGE = rf"valid[ _]range{_JOINT}\[?(-?[\d.]*\d)(?:[,;\t ]+| to )(-?[\d.]*\d)"
_ZONE = r"\b(?:time[ _]?zone|zeitzone|tz|time(?:stamp)?s? (?:(?:are|is)(?: in)?|in))\b\W*(.+)"
_OFFSET = r"\b(?:utc|gmt) offset[ \t:=]+([-+]?)(\d.*)"
_MULTIPLIER = r"^\W*(?:multiplier|scale[ _]?factor|scaling)\b(.*)"


def validity_in(lines: Sequence[str]) -> Validity | None:
    """Return the fill values and the valid range that the lines state, if they state any."""
    lists = [found[1] for form in _FILLS for found in _matches(form, lines)]
    fills = [
        number.replace(",", ".") for text in lists for number in re.findall(_NUMBER, text.lower())
    ]
    try:
        ends = [float(end) for found in _matches(_RANGE, lines)[:1] for end in found.groups()]
    except ValueError:
        ends = []
    return Validity(tuple(map(float, fills)), *ends) if fills or ends else None


def zones_in(lines: Sequence[str]) -> list[str]:
    """List the words by which the lines name a time zone."""
    offsets = [f"UTC{found[1] or '+'}{found[2]}" for found in _matches(_OFFSET, lines)]
    return offsets + [found[1].replace("\t", " ") for found in _matches(_ZONE, lines)]


def multiplier_in(lines: Sequence[str]) -> str | None:
    """Return a factor other than 1 by which the lines say that the numbers must be multiplied."""
    rests = " ".join(found[1] for found in _matches(_MULTIPLIER, lines))
    factors = re.findall(_NUMBER, rests)
    return next((factor for factor in factors if float(factor.replace(",", ".")) != 1), None)


def units_in(line: str) -> tuple[list[str], list[str]]:
    """Split a line into the units that it states, and its other phrases.

    A unit counts if it is a rate, or if the line speaks of units. "Elevation (ft)" does not.
    """
    phrases = [part.strip(" #.") for part in re.split(r"[\t,;:=()\[\]]| in ", line)]
    is_about_units = re.match(r"(?i)\W*(units?\b|all .* in )", line) is not None
    units = [
        phrase
        for phrase in phrases
        if ("/" in phrase or is_about_units) and not phrase[:1].isdigit() and is_unit(phrase)
    ]
    return units, [phrase for phrase in phrases if phrase and phrase not in units]


def _matches(form: str, lines: Sequence[str]) -> list[re.Match[str]]:
    return [found for line in lines if (found := re.search(form, line, re.IGNORECASE))]
