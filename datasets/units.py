"""Converting between units as plants spell them.

pint does the arithmetic, but only on the spellings in `unit_spellings.py`: left to itself it reads
MT/h as megatesla per hour. Units that are spelt alike need no conversion, so they may be anything.
"""

import math
import re
import unicodedata
from collections import defaultdict
from functools import cache
from typing import Any, NamedTuple

from meterwise.datasets.unit_spellings import AMBIGUOUS, PRESSURES, SPELLINGS

ATMOSPHERE = 101_325.0
"""The standard atmosphere in Pa, which is the zero of a gauge unless a site has its own."""

_LONGEST = 80
"""A longer text is prose, and no unit."""

_RAISED = str.maketrans("⁻⁰¹²³⁴⁵⁶⁷⁸⁹", "-0123456789")
_MULTIPLIER = re.compile(
    r"(?:[x\u00d7] ?)?(?:"
    r"10\^(?P<ten>-?\d\d?)|(?P<mantissa>\d(?:\.\d+)?)?[eE](?P<exponent>[-+]?\d\d?)|"
    r"(?P<thousands>(?:1|10|100)(?:[, ']000)+|'000)|(?P<plain>0\.\d+|[1-9]\d*(?:\.\d\d?)?)"
    r")(?![\d.,^])"
)
_POWER = re.compile(r"\^?\(?(-?[1-4])\)?(?!\d)")
_JOINTS = re.compile(r"(?:[ *()]|\.(?!\d))*")
_FLATTENED = ("103", "106", "109")
"""What is left of 10³, 10⁶ and 10⁹ when a program drops the superscript."""


class UnitError(ValueError):
    """Says why two units cannot be converted. `fix` says what to do about it."""

    fix = "Correct the unit, or use the same one for both."


class AmbiguousUnitError(UnitError):
    """A unit that has several meanings. `meanings` spells each of them plainly."""

    fix = "Write the one that you mean."

    def __init__(self, text: str, meanings: list[str]) -> None:
        super().__init__(text, meanings)
        self.text, self.meanings = text, meanings

    def __str__(self) -> str:
        return f'"{self.text}" may mean {" or ".join(self.meanings)}'


class _Unit(NamedTuple):
    """A `multiple` of a unit that pint can read, and the `zero` that its spelling states."""

    multiple: float
    name: str
    zero: str


@cache
def conversion(source: str, target: str, atmosphere: float = ATMOSPHERE) -> tuple[float, float]:
    """Return (factor, shift), with which value in `target` = factor * value in `source` + shift.

    If either unit is that of a difference, such as delta_degC, there is no shift. A gauge
    pressure counts from the `atmosphere`, in Pa.
    """
    if source == target:
        return 1.0, 0.0
    import pint  # only plants that mix units pay its half second

    old, new = _parse(source), _parse(target)
    quantity = _registry().Quantity
    try:
        # Two points give the line. A distant power of 2 keeps a shift from costing the slope
        # digits.
        zero, far = (quantity(value, old.name).m_as(new.name) for value in (0.0, 1024.0))
    except pint.PintError:
        raise UnitError(f"{source} cannot be converted to {target}") from None
    factor, zeros = (far - zero) / 1024 * old.multiple / new.multiple, {old.zero, new.zero}
    if "difference" in zeros:
        zero = 0.0
    elif zeros == {"gauge", "absolute"}:
        zero = quantity(atmosphere if old.zero == "gauge" else -atmosphere, "Pa").m_as(new.name)
    elif zeros == {"gauge", ""}:
        bare = target if old.zero else source
        if _plainly(bare).replace(" ", "_") not in PRESSURES:
            raise UnitError(f"{bare} does not say whether it is an absolute or a gauge pressure")
        raise AmbiguousUnitError(bare, [f"{bare}(a)", f"{bare}(g)"])
    return float(factor), float(zero / new.multiple)


def converts(source: str, target: str) -> bool:
    """Tell whether two units are of one kind. One that is ambiguous raises its error."""
    try:
        conversion(source, target)
    except AmbiguousUnitError:
        raise
    except UnitError:
        return False
    return True


def are_alike(first: str, second: str) -> bool:
    """Tell whether a value is the same number in both units. It may raise a UnitError."""
    factor, shift = conversion(first, second)
    return math.isclose(factor, 1, rel_tol=1e-12) and abs(shift) < 1e-9


def meanings_of(unit: str) -> list[str]:
    """List the plain units that a spelling may mean. That is the unit itself, for most."""
    try:
        _parse(unit)
    except AmbiguousUnitError as error:
        return [plain for meaning in error.meanings for plain in meanings_of(meaning)]
    except UnitError:
        pass
    return [unit]


def is_difference(unit: str) -> bool:
    """Tell whether a unit that can be converted is that of a difference, such as delta_degC."""
    return _parse(unit).zero == "difference"


def difference_of(unit: str) -> str:
    """Spell the difference of two temperatures or pressures that are in this unit."""
    name = _parse(unit).name
    if "degF" in name or "Rankine" in name:
        return "delta_degF"
    return "delta_degC" if "degC" in name or "kelvin" in name else name[1:].split(")")[0] + "(d)"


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
    """Whether a text is a known unit, though it may be an ambiguous one."""
    try:
        _parse(text)
    except UnitError as error:
        return isinstance(error, AmbiguousUnitError)
    return True


@cache
def _registry() -> Any:
    import pint

    registry: Any = pint.UnitRegistry()
    # Reference conditions differ between sites, so these convert neither to each other nor to m3.
    for name in ("normal_cubic_meter", "standard_cubic_meter", "standard_cubic_foot"):
        registry.define(f"{name} = [{name}]")
    registry.define("ksc = force_kilogram / centimeter**2")
    registry.define("ppb = 1e-9")
    registry.define("permille = 1e-3")
    registry.define("acre_foot_intl = 43560 * foot**3")
    return registry


@cache
def _lexicon() -> tuple[re.Pattern[str], dict[str, list[str]]]:
    """Make the pattern of the longest spelling at a place, and list the spellings by lower case."""
    words, in_any_case = sorted([*SPELLINGS, *AMBIGUOUS], key=len, reverse=True), defaultdict(list)
    for word in words:
        in_any_case[word.casefold()].append(word)
    choices = (
        f"(?{'i' * (len(word) > 2)}:{re.escape(word).replace('_', '[ _]')})" for word in words
    )
    return re.compile(rf"(?:{'|'.join(choices)})(?![^\W\d])"), in_any_case


def _plainly(text: str) -> str:
    """Respell a unit with one sign for a power, one for a product and one for a quotient."""
    text = re.sub("[⁻⁰¹²³⁴-⁹]+", lambda raised: "^" + raised[0].translate(_RAISED), text)
    # The ordinal sign often stands in for a degree, and NFKC would make it the letter o.
    text = unicodedata.normalize("NFKC", text.replace("º", "°")).replace("\u2212", "-")
    text = re.sub("[·⋅]", "*", " ".join(text.split()).replace("**", "^").replace("° ", "°"))
    # On a pressure gauge, kg/cm2 is a force, and a g after it is no gram.
    text = re.sub(r"(?i)^k(?:gf?|p) ?/ ?cm\^?2", "ksc", text)
    # A volume of gas, such as Nm^3, is one word, and is not the cube of anything.
    return re.sub(r"(?i)(?<=m)\^3", "3", re.sub("(?i) per ", "/", text))


@cache
def _parse(given: str) -> _Unit:
    """Parse a unit such as "10³ m3/15 min". All that follows a slash divides."""
    unknown = UnitError(f'"{given}" is not a unit that can be converted')
    if len(given) > _LONGEST:
        raise unknown
    text = "1" if given.strip() == "-" else _plainly(given)
    multiple, factors, start = 1.0, [], 0
    for place, side in enumerate(text.split("/")):
        sign, stop = -1 if place else 1, start + len(side)
        if (at := _end_of(_JOINTS, text, start, stop)) == stop:
            raise unknown
        if number := _MULTIPLIER.match(text, at, stop):
            if number[0] in _FLATTENED and number.end() < stop:
                _refuse_ambiguous(given, text, number, [f"10^{number[0][2]} ", f"{number[0]}.0 "])
            multiple, at = multiple * _value(number) ** sign, number.end()
        while (at := _end_of(_JOINTS, text, at, stop)) < stop:
            if not (found := _lexicon()[0].match(text, at, stop)):
                raise unknown
            word, power = _word(given, text, found), _POWER.match(text, found.end(), stop)
            factors.append((word, sign * (int(power[1]) if power else 1)))
            at = (power or found).end()
        start = stop + 1
    # A bare number, as in "FI-1 (2)", is a unit only as 1 or as a power of ten.
    if not (factors or re.fullmatch(r"1|1[eE]-\d+|10\^-\d+", text)):
        raise unknown
    name = " * ".join(f"({SPELLINGS[word][0]})**{power}" for word, power in factors)
    is_alone = len(factors) == 1 and factors[0][1] == 1
    zero = SPELLINGS[factors[0][0]][1] if is_alone else ""
    return _Unit(multiple, name or "dimensionless", zero)


def _end_of(pattern: re.Pattern[str], text: str, start: int, stop: int) -> int:
    return found.end() if (found := pattern.match(text, start, stop)) else start


def _value(number: re.Match[str]) -> float:
    """Return the value of a multiplier. It is never 0, so that it can divide."""
    if number["thousands"]:
        return float(int(re.sub(r"\D", "", number["thousands"])) or 1000)
    value = float(
        number["plain"] or f"{number['mantissa'] or 1}e{number['ten'] or number['exponent']}"
    )
    if not value:
        raise UnitError(f'"{number.string}" is not a unit that can be converted')
    return value


def _word(given: str, text: str, found: re.Match[str]) -> str:
    """Return the spelling that was found, as it is listed, and refuse an ambiguous one."""
    written = found[0].replace(" ", "_")
    listed = _lexicon()[1].get(written.casefold(), [])
    # Where two spellings differ by case alone, any third way to write them could be either.
    choices = [written] if written in listed else listed
    meanings = [meaning for word in choices for meaning in AMBIGUOUS.get(word, (word,))]
    if not meanings:
        raise UnitError(f'"{given}" is not a unit that can be converted')
    if len(meanings) > 1:
        _refuse_ambiguous(given, text, found, meanings)
    return meanings[0]


def _refuse_ambiguous(given: str, text: str, part: re.Match[str], meanings: list[str]) -> None:
    before, after = text[: part.start()], text[part.end() :]
    spelt = (" ".join(f"{before}{meaning}{after}".split()) for meaning in meanings)
    raise AmbiguousUnitError(given, list(spelt))
