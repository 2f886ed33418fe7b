"""Opening a plant: from a YAML file, tables, a mapping of the same form, or a stored dataset."""

import json
import os
from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any

import xarray as xr

from meterwise.datasets.drawings.pages import is_drawing
from meterwise.datasets.drawings.reader import read_drawing
from meterwise.datasets.entries import parse_entries
from meterwise.datasets.plants.books import with_lost_streams
from meterwise.datasets.plants.builder import PlantBuilder
from meterwise.datasets.plants.epanet import read_network
from meterwise.datasets.plants.register import is_a_register, with_register
from meterwise.datasets.plants.tables import DATED, plant_tables, read_tables, with_table
from meterwise.datasets.stored import open_input
from meterwise.datasets.yaml_text import LinedDict, read_yaml
from meterwise.schemas.errors import InputError, Problem, raise_problems
from meterwise.schemas.files.plant import PlantFile, SensorEntry
from meterwise.schemas.models.plant import PLANT, in_its_table

NAMED_FILES = (*DATED, "register", "network")
"""The keys of a plant file that may name another file."""


def open_plant(source: str | PathLike[str] | Mapping[str, Any]) -> xr.Dataset:
    """Read and validate a plant: its streams, its equations and its sensors.

    Parameters
    ----------
    source
        A plant file in YAML, a mapping with the same keys, a workbook, a folder of CSV tables, a
        draw.io drawing, an EPANET .inp file, or the `plant.zarr` of a result folder.

    Returns
    -------
    xarray.Dataset
        The plant, which the stages take as their first argument.

    Raises
    ------
    InputError
        If anything is wrong. It lists every problem found, each with its line.

    Examples
    --------
    >>> plant = open_plant(
    ...     {
    ...         "streams": {"feed": {"to": "drum"}, "product": {"from": "drum"}},
    ...         "sensors": {"FI-1": {"measures": "feed", "sd": "2%"}},
    ...     }
    ... )
    >>> [plant[name].values.tolist() for name in ("variable", "balance", "sensor")]
    [['feed', 'product'], ['drum'], ['FI-1']]
    """
    plant, problems = read_plant(source)
    raise_problems(problems)
    assert plant is not None
    return plant


def read_plant(
    source: str | PathLike[str] | Mapping[str, Any],
) -> tuple[xr.Dataset | None, list[Problem]]:
    """Read as much of a plant as is usable, and list what is wrong with the rest."""
    problems: list[Problem] = []
    try:
        if isinstance(source, Mapping):
            plant, problems = build_plant(source, "")
        elif Path(source).is_dir() and not plant_tables(Path(source)):
            plant = open_input(Path(source), PLANT.name)
        else:
            content, problems = plant_content(Path(source))
            plant, faults = build_plant(content, str(Path(source)))
            problems += faults
            if plant is not None and hasattr(content, "layout"):
                plant.attrs["layout"] = json.dumps(content.layout)
        return None if plant is None else PLANT.validate(plant), problems
    except InputError as error:
        return None, [*problems, *error.problems]


def plant_content(path: Path) -> tuple[Any, list[Problem]]:
    """Read what a file of any format says, under the keys of a plant file."""
    if tables := plant_tables(path):
        return read_tables(tables)
    if is_drawing(path):
        return read_drawing(path)
    return (read_network(path), []) if path.suffix.lower() == ".inp" else read_yaml(path)


def path_from(new: Path, old: Path, name: str) -> str:
    """Respell a path that is relative to one folder for a file in another."""
    if Path(name).expanduser().is_absolute():
        return name
    return Path(os.path.relpath((old / name).resolve(), new.resolve())).as_posix()


def spelt_out_content(path: Path) -> Mapping[str, Any]:
    """A valid plant file's content, with the streams and sensors of its network and register."""
    content = plant_content(path)[0]
    if isinstance(content.get("register"), str):
        register = path.parent / Path(content["register"]).expanduser()
        content = with_table(content, "register", register)[0]
    return {
        key: entry
        for key, entry in _with_implied_streams(content, str(path))[0].items()
        if key != "network"
    }


def build_plant(content: Any, file: str) -> tuple[xr.Dataset | None, list[Problem]]:
    """Build as much of a plant as is usable from a file's content, and list its problems."""
    files, faults = [], list[Problem]()
    for section in (*DATED, "register") if isinstance(content, Mapping) else ():
        if isinstance(content.get(section), str):
            files.append(str(Path(file).parent / Path(content[section]).expanduser()))
            try:
                content, problems = with_table(content, section, Path(files[-1]))
            except InputError as error:
                return None, list(error.problems)
            faults += problems
    plant, problems = _build(content, file)
    if plant is not None and files:
        plant.attrs["files"] = [*plant.attrs.get("files", ()), *files]
    tables = getattr(content, "tables", [])
    if plant is not None and tables:
        plant.attrs["tables"] = tables
    return plant, faults + [in_its_table(problem, tables) for problem in problems]


def _build(content: Any, file: str) -> tuple[xr.Dataset | None, list[Problem]]:
    """Merge in any EPANET network, parse the entries, and assemble the dataset."""
    try:
        content, network = _with_implied_streams(content, file)
        parsed, faults = parse_entries(PlantFile, content, file)
        if parsed is None:
            return None, faults
        builder = PlantBuilder(with_lost_streams(_with_every_stream(parsed)), content, file)
        plant = builder.build(Path(file).stem or "plant")
        plant.attrs |= {"files": [str(network)]} if network else {}
    except InputError as error:
        return None, list(error.problems)
    return plant, faults + builder.problems


def _with_implied_streams(content: Any, file: str) -> tuple[Any, Path | None]:
    """Add the streams of any EPANET network and any register. Also return the network's file."""
    network = None
    if isinstance(content, Mapping) and isinstance(content.get("network"), str):
        network = Path(file).parent / Path(content["network"]).expanduser()
        content = _with_network(content, read_network(network))
    if is_a_register(content):
        content = with_register(content, file)
    return content, network


def _with_network(content: Mapping[str, Any], network: LinedDict) -> LinedDict:
    """Add an EPANET network's streams. The file's entry for one of them adds to its settings."""
    stated = content.get("streams") or {}
    merged, streams = LinedDict({"unit": network["unit"], **content}), LinedDict(network["streams"])
    merged.lines, streams.lines = getattr(content, "lines", {}), getattr(stated, "lines", {})
    merged.notes = [*getattr(content, "notes", ()), *network.notes]
    if isinstance(stated, Mapping):
        for name, entry in stated.items():
            known = name in streams and isinstance(entry or {}, Mapping)
            streams[name] = {**streams[name], **(entry or {})} if known else entry
        merged["streams"] = streams
    return merged


def _with_every_stream(parsed: PlantFile) -> PlantFile:
    """Apply `every_stream`: a sensor, named like its stream, on each stream that has none."""
    if parsed.every_stream is None:
        return parsed
    measured = {sensor.measures for sensor in parsed.sensors.values()} | parsed.sensors.keys()
    forms = ("volume", "standard_volume", "energy", "wet", "dp")
    for name, stream in parsed.streams.items():
        has_forms = stream.fluid or stream.state_of or stream.wet or stream.orifice
        if has_forms and any(f"{name}.{form}" in measured for form in forms):
            measured.add(name)
    settings = dict(parsed.every_stream)
    added = {
        name: SensorEntry.model_construct(measures=name, **settings)
        for name in parsed.streams
        if name not in measured
    }
    return parsed.model_copy(update={"sensors": {**parsed.sensors, **added}})
