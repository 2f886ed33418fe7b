"""A stage's options are its keyword-only parameters, each stated once in its own definition.

The annotation gives an option's type and range, the signature its default, and the docstring its
help. The command line, the job file and the reference all read them from there.
"""

import inspect
import math
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import cache, wraps
from types import GenericAlias, NoneType, UnionType
from typing import (
    Annotated,
    Any,
    Literal,
    NamedTuple,
    ParamSpec,
    Union,
    get_args,
    get_origin,
)

import xarray as xr

from meterwise.schemas.errors import Problem, listing, raise_problems, suggest
from meterwise.schemas.models.campaign import valid_campaign
from meterwise.schemas.models.plant import PLANT
from meterwise.schemas.models.structure import RECORDS, STRUCTURE
from meterwise.schemas.results.vibration import MODES

_Arguments = ParamSpec("_Arguments")


class Within(NamedTuple):
    """The range of a number, or of each number in a list or mapping. It goes in `Annotated`."""

    least: float
    most: float = math.inf


class Option(NamedTuple):
    """`type` is a plain type, a `Literal`, `list[...]` or `dict[str, ...]`."""

    name: str
    type: Any
    within: Within | None
    default: bool | int | float | str | None = None
    help: str = ""
    is_optional: bool = False

    @classmethod
    def annotated(cls, name: str, annotation: Any) -> "Option":
        """From a parameter's annotation. Of a union, the last type other than None counts."""
        within = None
        if get_origin(annotation) is Annotated:
            annotation, within = get_args(annotation)
        is_optional = NoneType in get_args(annotation)
        if get_origin(annotation) in (Union, UnionType):
            annotation = [member for member in get_args(annotation) if member is not NoneType][-1]
        if container := {Mapping: dict, Sequence: list}.get(get_origin(annotation)):
            annotation = GenericAlias(container, get_args(annotation))
        return cls(name, annotation, within, is_optional=is_optional)

    @property
    def accepts(self) -> Any:
        """The type, or None as well if that is the default."""
        return self.type | None if self.default is None else self.type

    def problems(self, value: Any) -> Iterator[Problem]:
        """What is wrong with a value that is given for this option."""
        is_left_out = value is None and self.is_optional
        if (
            get_origin(self.type) is Literal
            and value not in get_args(self.type)
            and not is_left_out
        ):
            yield Problem(
                f'{self.name} is "{value}"', f"Give one of {listing(get_args(self.type))}."
            )
        if self.within and value is not None:
            if isinstance(value, Mapping):
                numbers = [(f"{self.name} of {key}", number) for key, number in value.items()]
            else:
                is_many = get_origin(self.type) is list and isinstance(value, Iterable)
                numbers = [(self.name, number) for number in (value if is_many else [value])]
            for name, number in numbers:
                yield from range_problems(name, number, self.within)


def checked(stage: Callable[_Arguments, xr.Dataset]) -> Callable[_Arguments, xr.Dataset]:
    """Make a public stage validate its datasets, and refuse an option that is out of its range."""

    @wraps(stage)
    def checking(*datasets: _Arguments.args, **options: _Arguments.kwargs) -> xr.Dataset:
        call = inspect.signature(stage).bind(*datasets, **options)
        valid = map(_valid, call.arguments, call.args)
        return on_valid_datasets(checking, *valid, **call.kwargs)

    return checking


def on_valid_datasets(stage: Any, *datasets: Any, **options: Any) -> xr.Dataset:
    """Call a public stage from within, where its datasets have been validated already."""
    given = [option for option in options_of(stage) if option.name in options]
    raise_problems(problem for own in given for problem in own.problems(options[own.name]))
    result: xr.Dataset = stage.__wrapped__(*datasets, **options)
    return result


def _valid(parameter: str, dataset: Any) -> Any:
    """A stage's argument, checked against the schema of its kind."""
    if dataset is None or parameter == "diagnosis":  # it is checked against its own inputs
        return dataset
    if parameter == "campaign":
        return valid_campaign(dataset)
    names = getattr(dataset, "variables", ())
    if parameter == "plant":
        return (STRUCTURE if "force_variance" in names else PLANT).validate(dataset)
    if parameter == "records" or "signal" in names:
        return RECORDS.validate(dataset)
    return (MODES if "point" in getattr(dataset, "dims", ()) else STRUCTURE).validate(dataset)


@cache
def options_of(stage: Callable[..., Any]) -> tuple[Option, ...]:
    """A stage's options. The help of each is the first sentence on it in the docstring."""
    described = parameter_help(inspect.getdoc(stage) or "")
    options = []
    for name, parameter in inspect.signature(stage).parameters.items():
        if parameter.kind is parameter.KEYWORD_ONLY:
            sentence = re.split(r"(?<=\.) (?=[A-Z`\"])", described.get(name, ""))[0]
            option = Option.annotated(name, parameter.annotation)
            options.append(
                option._replace(default=parameter.default, help=sentence.replace("`", ""))
            )
    return tuple(options)


def parameter_help(docstring: str) -> dict[str, str]:
    """The text of each entry in the Parameters section of a numpydoc docstring."""
    section = re.search(r"(?ms)^Parameters\n-+\n(.*?)(?=^\w[\w ]*\n-+$|\Z)", docstring)
    entries = re.findall(
        r"(?m)^\**(\w[\w, ]*?)(?: :.*)?\n((?: +.*\n?|\n)+)", section[1] if section else ""
    )
    return {name: " ".join(text.split()) for names, text in entries for name in names.split(", ")}


def range_problems(name: str, number: float, within: Within) -> list[Problem]:
    """The problem of a number that is out of its range, if it is."""
    ending = f" to {within.most:g}" if within.most < math.inf else " upwards"
    fix = f"Give a number from {within.least:g}{ending}."
    return [] if within.least <= number <= within.most else [Problem(f"{name} is {number}", fix)]


def positions_named(
    option: str, given: Iterable[str], names: Sequence[str], kind: str
) -> list[int]:
    """Where the names given in an option stand among those of the plant."""
    given, place = [str(name) for name in given], {name: at for at, name in enumerate(names)}
    raise_problems(
        Problem(
            f'{option} names "{name}", which is not {kind}', suggest(name, names, "Check the name.")
        )
        for name in given
        if name not in place
    )
    return [place[name] for name in given]
