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
    """A new argument with no default changes the first line, as it would break a caller."""
    parameters = inspect.signature(function).parameters.values()
    yield f"{name} needs ({', '.join(x.name for x in parameters if x.default is x.empty)})"
    for place, one in enumerate(parameters):
        if one.default is not one.empty:
            where = "" if one.kind == one.KEYWORD_ONLY else f" in place {place}"
            yield f"{name} takes {one.name}={one.default!r}{where}"


def variables(name, schema):
    for variable, field in schema.fields.items():
        yield f"{name} has {variable}({', '.join(field.dims)}): {field.kind}"
        yield from (f"{name} codes {variable} {at} as {x}" for at, x in enumerate(field.codes))


def keys(path, model):
    for name, field in model.model_fields.items():
        yield f"key {(own := f'{path}.{field.alias or name}')}{' (required)' * field.is_required()}"
        if inner := model_in(field.annotation):
            yield from keys(own, inner)


def surface():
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
        needed = " ".join(one.name for one in parameters if one.default == "required")
        yield f"meterwise {name} needs ({needed})"
        optional = (one for one in parameters if one.default != "required")
        yield from (f"meterwise {name} {one.name} {one.default}".rstrip() for one in optional)
    yield from (f"example {name}" for name in get_args(Example))


if __name__ == "__main__":
    old = PROMISED.read_text("utf-8").splitlines() if PROMISED.exists() else []
    PROMISED.write_text("".join(f"{line}\n" for line in sorted({*old, *surface()})), "utf-8")
