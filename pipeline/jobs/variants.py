"""A scenario's model: the model file under an overlay, and with some sensors out of service."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import xarray as xr

from meterwise.datasets.plants.reader import build_plant, plant_content
from meterwise.datasets.plants.tables import plant_tables
from meterwise.datasets.structures.reader import build_structure
from meterwise.datasets.yaml_text import overlaid
from meterwise.pipeline.jobs.job import model_kind
from meterwise.schemas.dataset import texts
from meterwise.schemas.errors import InputError, Problem, raise_problems, suggest
from meterwise.schemas.models.plant import without_sensors

# The sections of a model file whose entries have names, and so can be removed by name.
_NAMED: tuple[str, ...] = ("streams", "variables", "equations", "tanks", "components", "derived")
_NAMED += ("sensors", "candidates", "parameters", "reactions", "masses", "springs")
_OTHER_UNCERTAINTY = {"sd": "u95", "u95": "sd"}


def model_content(path: Path) -> Any:
    """The content of a model file, to which an overlay can be applied."""
    if (path.is_dir() and not plant_tables(path)) or model_kind(path) == "records":
        fix = "Name the file that describes the plant or the structure."
        raise InputError(
            Problem("a scenario cannot change a stored dataset or records", fix, str(path))
        )
    return plant_content(path)[0]


def changed_model(content: Any, overlay: Mapping[str, Any], path: Path, kind: str) -> xr.Dataset:
    """Build the plant or structure that a file's content describes under an overlay."""
    overlay, removed = dict(overlay), []
    if isinstance(sensors := overlay.get("sensors"), Mapping):
        removed = [name for name, entry in sensors.items() if entry is None]
        overlay["sensors"] = {name: _with_one_uncertainty(entry) for name, entry in sensors.items()}
    raise_problems(_needless_removals(content, overlay, path))
    changed = overlaid(content, overlay)
    if kind == "structure":
        return build_structure(changed, str(path))
    # A sensor that is removed takes its correlations with it.
    if removed and isinstance(pairs := changed.get("correlations"), list):
        changed["correlations"] = [
            pair
            for pair in pairs
            if not isinstance(pair, list) or set(removed).isdisjoint(pair[:2])
        ]
    plant, problems = build_plant(changed, str(path))
    raise_problems(problems)
    assert plant is not None
    if not (removed and changed.get("every_stream")):
        return plant
    # every_stream has put a sensor back on each stream that lost one.
    listed = content.get("sensors") or {}
    return without_sensors(
        plant, {*removed, *(listed[name]["measures"] for name in removed if name in listed)}
    )


def named_files(content: Any, path: Path) -> list[Path]:
    """The other files that a model file's content names."""
    matrices = content.get("matrices")
    names = [content.get("network"), content.get("transition")]
    names += list(matrices.values()) if isinstance(matrices, Mapping) else []
    return [path.parent / Path(name).expanduser() for name in names if isinstance(name, str)]


def in_service(dataset: xr.Dataset, without: tuple[str, ...]) -> xr.Dataset:
    """A plant, a structure or records, less some sensors."""
    if not without:
        return dataset
    if "sensor" in dataset.dims:
        return without_sensors(dataset, without)
    dim = "candidate" if "candidate" in dataset.dims else "channel"
    return dataset.isel(
        {dim: [at for at, name in enumerate(texts(dataset[dim])) if name not in without]}
    )


def _with_one_uncertainty(entry: Any) -> Any:
    """Make a sensor's overlay remove its u95 if it gives an sd, and the other way round."""
    if not isinstance(entry, Mapping):
        return entry
    removed = [other for key, other in _OTHER_UNCERTAINTY.items() if entry.get(key) is not None]
    return dict.fromkeys(removed) | dict(entry)


def _needless_removals(content: Any, overlay: Mapping[str, Any], path: Path) -> Iterator[Problem]:
    """A problem for each entry that an overlay removes and the model lacks.

    A misspelt name must not pass for a scenario that changes nothing.
    """
    for section in _NAMED:
        if not isinstance(entries := overlay.get(section), Mapping):
            continue
        known = list(content.get(section) or ())
        if section == "sensors" and content.get("every_stream"):
            plant, _ = build_plant(content, str(path))
            known = known if plant is None else texts(plant["sensor"])
        for name in entries:
            if entries[name] is None and name not in known:
                cause = f'the scenario removes "{name}", which is not among the {section} here'
                yield Problem(cause, suggest(name, known, "Check the name."), str(path))
