"""A stage's options are its keyword-only parameters, each stated once in its own definition.

The annotation gives an option's type and range, the signature its default, and the docstring its
help. The command line, the job file and the reference all read them from there.
"""

import ast
import math
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import wraps
from importlib.util import find_spec
from pathlib import Path
from types import GenericAlias, NoneType, UnionType
from typing import (
    Annotated,
    Any,
    Literal,
    NamedTuple,
    ParamSpec,
    TypeVar,
    Union,
    get_args,
    get_origin,
)

from meterwise.schemas.errors import Problem, listing, raise_problems, suggest

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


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


class Definition(NamedTuple):
    """What a stage's source says of it: its summary line, its options and whether it reads rows."""

    summary: str
    options: tuple[Option, ...]
    campaign: Literal["needed", "optional", "unused"]


def checked(stage: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Make a stage refuse an option that is out of its range, or not among its choices."""
    options = {
        name: Option.annotated(name, stage.__annotations__[name])
        for name in stage.__kwdefaults__ or ()
    }

    @wraps(stage)
    def checking(*datasets: _Arguments.args, **given: _Arguments.kwargs) -> _Result:
        known = [name for name in given if name in options]
        raise_problems(problem for name in known for problem in options[name].problems(given[name]))
        return stage(*datasets, **given)

    return checking


def read_definition(module: str, name: str) -> Definition:
    """Read a stage's function from its source, since importing it would load NumPy and the rest."""
    spec = find_spec(module)
    assert spec is not None
    (function,) = (
        statement
        for statement in ast.parse(Path(str(spec.origin)).read_bytes()).body
        if isinstance(statement, ast.FunctionDef) and statement.name == name
    )
    docstring, arguments = ast.get_docstring(function) or "", function.args
    described = parameter_help(docstring)
    known = {kind.__name__: kind for kind in (Mapping, Sequence, Within)}
    known_forms = {"Annotated": Annotated, "Literal": Literal}
    options = []
    for argument, default in zip(arguments.kwonlyargs, arguments.kw_defaults, strict=True):
        if not (argument.annotation and default and argument.arg in described):
            raise TypeError(
                f"the option {argument.arg} of {module}.{name} needs a type, a default, and an "
                "entry under Parameters in the docstring"
            )
        try:
            annotation = eval(ast.unparse(argument.annotation), {**known, **known_forms})
            value = ast.literal_eval(default)
        except (NameError, TypeError, ValueError) as error:
            raise TypeError(
                f"the option {argument.arg} of {module}.{name} needs a literal default, and a type "
                f"that uses only built-in names and {listing([*known, *known_forms])}: {error}"
            ) from None
        first_sentence = re.split(r"(?<=\.) (?=[A-Z`\"])", described[argument.arg])[0]
        option = Option.annotated(argument.arg, annotation)
        options.append(option._replace(default=value, help=first_sentence.replace("`", "")))
    summary = docstring.partition("\n")[0]
    if len(arguments.args) < 2:
        return Definition(summary, tuple(options), "unused")
    required = len(arguments.args) - len(arguments.defaults)
    return Definition(summary, tuple(options), "needed" if required > 1 else "optional")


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
