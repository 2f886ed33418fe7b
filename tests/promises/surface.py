"""The public surface, a promise to a line. Running this adds the new ones to surface.txt."""

import inspect
from importlib import import_module
from pathlib import Path
from typing import get_args

from meterwise.datasets.entries import model_in
from meterwise.pipeline.cli import Example
from meterwise.pipeline.reference import commands
from meterwise.schemas.dataset import Schema
from meterwise.schemas.files.job import JobFile
from meterwise.schemas.files.plant import PlantFile
from meterwise.schemas.files.structure import StructureFile
from meterwise.schemas.results.scenarios import SCENARIOS

PROMISED = Path(__file__).with_name("surface.txt")


def arguments(name, function):
    """The promises of a function: the arguments that it needs, and each that has a default.

    A new argument with no default changes the first line, as it would break a caller.
    """
    parameters = inspect.signature(function).parameters.values()
    needed = [parameter.name for parameter in parameters if parameter.default is parameter.empty]
    yield f"{name} needs ({', '.join(needed)})"
    for place, parameter in enumerate(parameters):
        if parameter.default is not parameter.empty:
            where = "" if parameter.kind == parameter.KEYWORD_ONLY else f" in place {place}"
            yield f"{name} takes {parameter.name}={parameter.default!r}{where}"


def variables(name, schema):
    """The promises of a schema: each variable's dimensions, kind and codes."""
    for variable, field in schema.fields.items():
        yield f"{name} has {variable}({', '.join(field.dims)}): {field.kind}"
        yield from (
            f"{name} codes {variable} {at} as {meaning}" for at, meaning in enumerate(field.codes)
        )


def keys(path, model):
    """The promises of a file: each of its keys, as a dotted path."""
    for name, field in model.model_fields.items():
        key = f"{path}.{field.alias or name}"
        yield f"key {key}{' (required)' * field.is_required()}"
        if inner := model_in(field.annotation):
            yield from keys(key, inner)


def surface():
    """Every promise that this version makes."""
    for package in ("datasets", "pipeline", "schemas", "stages"):
        module = import_module(f"meterwise.{package}")
        for name in module.__all__:
            yield (full := f"{package}.{name}")
            if isinstance(thing := getattr(module, name), Schema):
                yield from variables(full, thing)
            elif callable(thing):
                yield from arguments(full, thing)
    yield from variables("a sweep", SCENARIOS)
    for path, model in (("plant", PlantFile), ("structure", StructureFile), ("job", JobFile)):
        yield from keys(path, model)
    for name, (_, parameters) in commands().items():
        needed = " ".join(
            parameter.name for parameter in parameters if parameter.default == "required"
        )
        yield f"meterwise {name} needs ({needed})"
        optional = (parameter for parameter in parameters if parameter.default != "required")
        yield from (
            f"meterwise {name} {parameter.name} {parameter.default}".rstrip()
            for parameter in optional
        )
    yield from (f"example {name}" for name in get_args(Example))


if __name__ == "__main__":
    old = PROMISED.read_text("utf-8").splitlines() if PROMISED.exists() else []
    PROMISED.write_text("".join(f"{line}\n" for line in sorted({*old, *surface()})), "utf-8")
