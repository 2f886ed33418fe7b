"""JSON Schemas of the YAML files, with which an editor completes keys and marks slips."""

from typing import Any

from pydantic import create_model

from meterwise.pipeline.jobs.job import options_model
from meterwise.pipeline.stage_table import STAGES
from meterwise.schemas.files.entry import Entry
from meterwise.schemas.files.job import JobFile
from meterwise.schemas.files.plant import OrificeEntry, PlantFile
from meterwise.schemas.files.structure import StructureFile

_TEXT = {"type": ["string", "number", "boolean"]}


def json_schema(file: str) -> dict[str, Any]:
    """The JSON Schema of a YAML file. `file` is "plant", "structure" or "job"."""
    stages: dict[str, Any] = {name: (options_model(name) | None, None) for name in STAGES}
    listed = create_model("Stages", __base__=Entry, **stages)
    job = create_model("Job", __base__=JobFile, stages=(listed, ...))
    models: dict[str, type[Entry]] = {"plant": PlantFile, "structure": StructureFile, "job": job}
    schema = _as_yaml_has_it(models[file].model_json_schema())
    dialect = "https://json-schema.org/draft/2020-12/schema"
    return {"$schema": dialect, **schema, "type": "object", "title": f"meterwise {file} file"}


def _as_yaml_has_it(schema: Any, key: str = "") -> Any:
    """Loosen pydantic's schema to what the YAML reader accepts.

    That is any scalar as text, a blank entry, and a single item in place of a list. `key` is the
    key under which this part of the schema stands.
    """
    if isinstance(schema, list):
        return [_as_yaml_has_it(inner) for inner in schema]
    if not isinstance(schema, dict):
        return schema
    loose = {name: _as_yaml_has_it(inner, name) for name, inner in schema.items()}
    # Under these keys "type" could be the name of a field, and not a keyword.
    kind = None if key in ("properties", "$defs", "default") else schema.get("type")
    if kind == "string" and "enum" not in schema:
        return loose | _TEXT
    if kind == "object":
        properties = set(schema.get("properties", ()))
        # These may be cut short, as "campaign: FILE" stands for "campaign: {path: FILE}".
        has_short_form = key in ("components", "tanks") or properties & {"path", "formula"}
        short_forms = ["string", "array"] if has_short_form else []
        if schema.get("title") == OrificeEntry.__name__:  # which may be only its constant
            short_forms = ["number"]
        return loose | {"type": ["object", "null", *short_forms]}
    if kind == "array":
        return {"anyOf": [loose, loose.get("items", {"type": "number"}), {"type": "null"}]}
    return loose
