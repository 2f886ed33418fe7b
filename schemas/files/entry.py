"""What the entries of all files are made of: names, numbers, uncertainties and durations."""

import re
from typing import Annotated, Any, NamedTuple

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, PlainValidator

NUMBER = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]{1,3})?"
_PART = re.compile(rf"\s*(-?{NUMBER})\s*(%?)\s*")
_DURATION = re.compile(
    r"(?i)\s*(\d+\.?\d*)?\s*(s|sec|second|min|minute|h|hr|hour|d|day|w|week)s?\s*"
)
_SECONDS = {"s": 1, "m": 60, "h": 3600, "d": 86_400, "w": 604_800}


CALENDAR_PERIODS = {
    "day": ("D", 86_400),
    "week": ("W-MON", 604_800),
    "month": ("MS", 2_629_800),
    "quarter": ("QS", 7_889_400),
    "year": ("YS", 31_557_600),
}
"""The periods that have a name: what pandas calls each, and its mean length in seconds."""


class Uncertainty(NamedTuple):
    """An uncertainty of `relative * size + absolute`, where `relative` is a fraction."""

    relative: float
    absolute: float


def _uncertainty(given: object) -> Uncertainty:
    """Parse "0.3", "2%" or "2% + 0.3"."""
    # The plus in an exponent, as in 1e+3, does not separate two parts.
    parts = [_PART.fullmatch(part) for part in re.split(r"(?<![eE])\+", str(given))]
    amounts = {part[2]: float(part[1]) for part in parts if part}
    if len(amounts) != len(parts) or float("inf") in amounts.values():
        raise ValueError(
            f'is "{given}", which is not an uncertainty. Write a number, a percentage or both, '
            "such as 0.3, 2% or 2% + 0.3."
        )
    if min(amounts.values()) < 0:
        raise ValueError(f"is {given}, but cannot be negative. Use 0 for an exact value.")
    return Uncertainty(amounts.get("%", 0.0) / 100, amounts.get("", 0.0))


def _name(given: str) -> str:
    if not given.strip():
        raise ValueError("is an empty name. Give it a name.")
    return given


def _nonzero(gain: float) -> float:
    if gain == 0:
        raise ValueError(
            "is 0, so the sensor would read nothing. Use 1, or -1 for a reversed meter."
        )
    return gain


def seconds_in(duration: object) -> float:
    """Parse a duration such as "15min", from a millisecond up to about a century."""
    parts = _DURATION.fullmatch(str(duration))
    seconds = float(parts[1] or 1) * _SECONDS[parts[2][0].lower()] if parts else 0.0
    if not 0.001 <= seconds <= 3e9:
        raise ValueError(f'is "{duration}". Write it as 30s, 15min, 8h or 1d.')
    return seconds


def alone(key: str) -> BeforeValidator:
    """Let the value of one key stand for the whole entry."""
    return BeforeValidator(lambda given: {key: given} if isinstance(given, str | list) else given)


def blank_as(empty: object) -> BeforeValidator:
    """Read a key that has nothing after it as `empty`."""
    return BeforeValidator(lambda given: empty if given is None else given)


def key(meaning: str, default: Any = None, **settings: Any) -> Any:
    """Declare a key of an entry. The reference page and the JSON Schema give its meaning."""
    return Field(default, description=meaning, **settings)


ONE_OR_MORE = BeforeValidator(lambda given: given if isinstance(given, list | tuple) else [given])

Name = Annotated[str, AfterValidator(_name)]
Number = Annotated[float, Field(allow_inf_nan=False)]
Positive = Annotated[Number, Field(gt=0)]
Amount = Annotated[Number, Field(ge=0)]
Gain = Annotated[Number, AfterValidator(_nonzero)]
Spread = Annotated[Uncertainty, PlainValidator(_uncertainty, json_schema_input_type=str)]


class Entry(BaseModel):
    """A mapping in a user's file: frozen, and with no unknown key."""

    model_config = ConfigDict(frozen=True, extra="forbid", coerce_numbers_to_str=True)
