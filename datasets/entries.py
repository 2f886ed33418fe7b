"""Checking a file's content against its model, and wording what is wrong for the file's author."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeVar, get_args

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from meterwise.datasets.yaml_text import line_of
from meterwise.schemas.errors import Problem, listing, suggest

_Model = TypeVar("_Model", bound=BaseModel)
_Place = tuple[int | str, ...]

_SINGULAR = {
    "streams": "stream",
    "variables": "variable",
    "parameters": "parameter",
    "equations": "equation",
    "tanks": "tank",
    "components": "component",
    "sensors": "sensor",
    "candidates": "candidate",
    "correlations": "correlation",
    "events": "event",
    "exchangers": "exchanger",
    "fluids": "fluid",
    "tickets": "ticket",
    "stages": "stage",
    "scenarios": "scenario",
}
"""How a message names one entry of each section."""

_EXPECTED = {
    "float": ("a number", "Write it with a decimal point and no unit, such as 12.5."),
    "finite": ("a finite number", "Give a number, or remove the key."),
    "int": ("a whole number", "Write digits only."),
    "bool": ("true or false", "Write one of those."),
    "string": ("text", "Put it in quotes."),
    "dict": ("a mapping", 'Write "key: value" entries, with a space after the colon.'),
    "model": ("a mapping", 'Write "key: value" entries, with a space after the colon.'),
    "tuple": ("a list", "Write it in brackets, such as [a, b]."),
}
"""By the first word of pydantic's type of error: what was expected, and the fix."""


def parse_entries(
    model: type[_Model], content: Any, file: str, under: _Place = ()
) -> tuple[_Model | None, list[Problem]]:
    """Parse the entry of `content` at `under`, and list what is wrong with it.

    Faulty keys are left out and the rest is still parsed, so that later checks can add their
    findings to the same report. The model is None when nothing usable is left.
    """
    data = content
    for key in under:
        data = data[key]
    problems: list[Problem] = []
    while True:
        try:
            return model.model_validate(data), problems
        except ValidationError as failure:
            errors = failure.errors(include_url=False)
        # Only the first round is reported. Later errors merely follow from the keys left out.
        problems = problems or [_problem(model, error, content, file, under) for error in errors]
        places = [_existing(data, error["loc"]) for error in errors]
        if not all(places):
            return None, problems
        data = _without(data, places)


def _existing(data: Any, place: _Place) -> _Place:
    """Cut a place back to the deepest key that is in the data, and so can be left out."""
    for depth, key in enumerate(place):
        in_list = isinstance(data, list | tuple) and isinstance(key, int) and key < len(data)
        if not ((in_list and data[key] is not None) or (isinstance(data, Mapping) and key in data)):
            return place[:depth]
        data = data[key]
    return place


def _without(data: Any, places: Sequence[_Place]) -> Any:
    """Copy the data without the given places. Lists keep their length, so positions still hold."""
    deeper: dict[int | str, list[_Place]] = {}
    for first, *rest in places:
        deeper.setdefault(first, []).append(tuple(rest))
    copy: Any = dict(data) if isinstance(data, Mapping) else list(data)
    for key, rests in deeper.items():
        if all(rests):
            copy[key] = _without(copy[key], rests)
        elif isinstance(copy, dict):
            del copy[key]
        else:
            copy[key] = None
    return copy


def _problem(
    model: type[BaseModel], error: ErrorDetails, content: Any, file: str, under: _Place
) -> Problem:
    """Turn one of pydantic's errors into a Problem with the line of the entry."""
    place = tuple(key for key in under + error["loc"] if key != "[key]")
    cause, fix = _wording(model, error, place)
    return Problem(cause, fix, file, line_of(content, *place))


def _wording(model: type[BaseModel], error: ErrorDetails, place: _Place) -> tuple[str, str]:
    """Return the cause and the fix for one of pydantic's errors."""
    kind, given = error["type"], error["input"]
    if kind == "extra_forbidden":
        keys = _keys_at(model, error["loc"][:-1])
        fix = f"The keys are {listing(keys, 20)}." if keys else "It takes no keys."
        # In YAML's braces, "sd: 0,5" is read as "sd: 0" and a further key "5".
        if str(place[-1]).rstrip("% ").isdigit() and given is None:
            fix = "If it is the end of a number, write a decimal point in place of the comma."
        cause = f'{_subject(place[:-1])} has the unknown key "{place[-1]}"'
        return cause, suggest(str(place[-1]), keys, fix)
    if kind == "too_long" or (kind == "missing" and isinstance(place[-1], int)):
        subject = _subject(place[:-1] if kind == "missing" else place)
        form = "[sensor, sensor, coefficient]" if "correlations" in place else "[lowest, highest]"
        form = "[level, inventory]" if "strapping" in place else form
        return f"{subject} has {len(given)} items", f"Write it as {form}."
    if kind == "missing":
        return f'{_subject(place[:-1])} lacks the key "{place[-1]}"', "Add it."
    if kind == "value_error":
        return f"{_subject(place)} {error['ctx']['error']}", ""
    if given is None:
        shown = "empty"
    elif isinstance(given, str | int | float):
        shown = f'"{given}"'[:80]
    elif isinstance(given, Mapping):
        shown = "a mapping"
    else:
        shown = f"a {type(given).__name__.removeprefix('Lined').lower()}"
    limit = error["msg"].removeprefix("Input should be ")
    expected, fix = _EXPECTED.get(kind.split("_")[0], (limit, "Correct it."))
    return f"{_subject(place)} is {shown}, but must be {expected}", fix


def _subject(place: _Place) -> str:
    """Word a place for a message: ("sensors", "FI-1", "sd") is '"sd" of sensor FI-1'."""
    if not place:
        return "the file"
    if len(place) > 1 and place[0] in _SINGULAR:
        name = place[1] + 1 if isinstance(place[1], int) else place[1]
        owner, rest = [f"{_SINGULAR[str(place[0])]} {name}"], place[2:]
    else:
        owner, rest = [], place
    inner = [f"item {key + 1}" if isinstance(key, int) else f'"{key}"' for key in reversed(rest)]
    return " of ".join(inner + owner)


def _keys_at(model: type[BaseModel], place: _Place) -> list[str]:
    """List the keys that the entry at a place may have."""
    for key in place:
        fields = {field.alias or name: field for name, field in model.model_fields.items()}
        if key in fields:
            model = model_in(fields[str(key)].annotation) or model
    return [field.alias or name for name, field in model.model_fields.items()]


def model_in(annotation: Any) -> type[BaseModel] | None:
    """Find the model inside a type such as `dict[str, SensorEntry]

    None`, if there is one.
    """
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return annotation
    return next(filter(None, map(model_in, get_args(annotation))), None)
