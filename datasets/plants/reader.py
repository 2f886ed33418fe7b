"""Opening a plant: from a YAML file, a mapping of the same form, or a stored dataset."""

from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any

import xarray as xr

from meterwise.datasets.entries import parse_entries
from meterwise.datasets.plants.builder import PlantBuilder
from meterwise.datasets.stored import open_stored
from meterwise.datasets.yaml_text import read_yaml
from meterwise.schemas.errors import InputError, Problem, raise_problems
from meterwise.schemas.files import PlantFile
from meterwise.schemas.plant import PLANT


def open_plant(source: str | PathLike[str] | Mapping[str, Any]) -> xr.Dataset:
    """Read and validate a plant.

    `source` is a plant file, a mapping with the same keys, or the `plant.zarr` of a result folder.
    Raises an InputError that lists every problem found.

    >>> plant = open_plant({"streams": {"feed": {"to": "tank"}, "out": {"from": "tank"}}})
    >>> plant["balance"].values.tolist()
    ['tank']
    """
    plant, problems = read_plant(source)
    raise_problems(problems)
    assert plant is not None
    return plant


def read_plant(
    source: str | PathLike[str] | Mapping[str, Any],
) -> tuple[xr.Dataset | None, list[Problem]]:
    """As much of a plant as is usable, and what is wrong with the rest."""
    content: Any = source
    file, name, problems = "", "plant", list[Problem]()
    try:
        if not isinstance(source, Mapping):
            path = Path(source)
            if path.is_dir():
                return PLANT.validate(open_stored(path, PLANT.name).load()), []
            file, name = str(path), path.stem
            content, problems = read_yaml(path)
        parsed, faults = parse_entries(PlantFile, content, file)
        if parsed is None:
            return None, problems + faults
        builder = PlantBuilder(parsed, content, file)
        plant = PLANT.validate(builder.build(name))
    except InputError as error:
        return None, [*problems, *error.problems]
    return plant, problems + faults + builder.problems
