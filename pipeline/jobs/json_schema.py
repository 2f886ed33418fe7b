"""JSON Schemas of the YAML files, with which an editor completes keys and marks slips."""

from typing import Any

from pydantic import create_model

from meterwise.pipeline.jobs.job import options_model
from meterwise.pipeline.stage_table import STAGES
from meterwise.schemas.files.entry import Entry
from meterwise.schemas.files.job import JobFile
from meterwise.schemas.files.plant import PlantFile
from meterwise.schemas.files.structure import StructureFile

_TEXT = {"type": ["string", "number", "boolean"]}


def json_schema(file: str) -> dict[str, Any]:
    """`file` is "plant", "structure" or "job"."""
    stages: dict[str, Any] = {name: (options_model(name) | None, None) for name in STAGES}
    listed = create_model("Stages", __base__=Entry, **stages)
    job = create_model("Job", __base__=JobFile, stages=(listed, ...))
    models: dict[str, type[Entry]] = {"plant": PlantFile, "structure": StructureFile, "job": job}
    schema = _as_yaml_has_it(models[file].model_json_schema())
    dialect = "https://json-schema.org/draft/2020-12/schema"
    return {"$schema": dialect, **schema, "type": "object", "title": f"meterwise {file} file"}


def _as_yaml_has_it(schema: Any, key: str = "") -> Any:
    """Allow what the reader does: any scalar as text, blank entries, and one item for a list."""
    if isinstance(schema, list):
        return [_as_yaml_has_it(one) for one in schema]
    if not isinstance(schema, dict):
        return schema
    loose = {name: _as_yaml_has_it(one, name) for name, one in schema.items()}
    kind = None if key in ("properties", "$defs", "default") else schema.get("type")
    if kind == "string" and "enum" not in schema:
        return loose | _TEXT
    if kind == "object":
        short = key in ("components", "tanks") or {"path", "formula"} & {
            *schema.get("properties", ())
        }
        return loose | {"type": ["object", "null", *(["string", "array"] if short else [])]}
    if kind == "array":
        return {"anyOf": [loose, loose.get("items", {"type": "number"}), {"type": "null"}]}
    return loose
