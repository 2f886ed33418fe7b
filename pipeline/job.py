"""A job: the inputs, and the stages to run on them. It comes from a job file or a command line."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Any, get_origin

from pydantic import BeforeValidator, Field, create_model

from meterwise.datasets.entries import parse_entries
from meterwise.datasets.stored import stored_kind
from meterwise.datasets.yaml_text import line_of, read_yaml
from meterwise.pipeline.stage import Stage
from meterwise.pipeline.stage_table import STAGES
from meterwise.schemas.errors import InputError, Problem, listing, suggest
from meterwise.schemas.files import Entry, JobFile

RECORD_SUFFIXES = (".csv", ".txt", ".npz", ".uff", ".unv")


@dataclass(frozen=True)
class Job:
    """`stages` holds every option of each stage. `problems` are those of the job file itself."""

    model: Path
    stages: Mapping[str, Mapping[str, Any]]
    campaign: Path | None = None
    campaign_options: Mapping[str, Any] = field(default_factory=dict)
    file: Path | None = None
    problems: tuple[Problem, ...] = ()


def is_job_file(path: Path) -> bool:
    """Whether a file holds a job, as opposed to a plant."""
    if not path.is_file() or path.suffix.lower() in (".inp", *RECORD_SUFFIXES):
        return False
    content, _ = read_yaml(path)
    return isinstance(content, dict) and bool(
        content.keys() & {"plant", "structure", "records", "stages", "campaign"}
    )


def model_kind(path: Path) -> str:
    """Whether a path holds a "plant", a "structure" or "records"."""
    if path.is_dir():
        kind = stored_kind(path)
        return kind if kind in ("plant", "structure") else "records"
    if path.suffix.lower() in RECORD_SUFFIXES:
        return "records"
    # A look at the text spares parsing a big plant twice.
    keys = path.is_file() and re.search(
        rb"(?m)^[^\w\s#]*(sampling_rate|masses|matrices)\W*:", path.read_bytes().replace(b"\0", b"")
    )
    return "structure" if keys else "plant"


def read_job(path: Path) -> Job:
    """Read a job file. If it names no plant, nothing more can be checked and it raises at once."""
    content, problems = read_yaml(path)
    file = str(path)
    if isinstance(content, dict) and content.keys() & {
        "streams",
        "variables",
        "sensors",
        "sampling_rate",
    }:
        fix = 'Run "meterwise reconcile PLANT READINGS -o OUT". "meterwise new" writes a job file.'
        raise InputError(Problem("this is a plant file or a structure, not a job file", fix, file))
    parsed, faults = parse_entries(JobFile, content, file)
    problems += faults
    if parsed is None:
        raise InputError(*problems)
    model = parsed.plant or parsed.structure or (parsed.records and parsed.records.path)
    if not model or ((parsed.plant or parsed.campaign) and (parsed.structure or parsed.records)):
        cause = 'a job needs "plant", with any "campaign", or else "structure" or "records" or both'
        raise InputError(*problems, Problem(cause, "Give one of the two.", file))

    def report(cause: str, fix: str, *place: str) -> None:
        problems.append(Problem(cause, fix, file, line_of(content, *place)))

    stages = {}
    for name in parsed.stages:
        if name not in STAGES:
            fix = suggest(name, STAGES, f"The stages are {listing(STAGES, 20)}.")
            report(f'"{name}" is not a stage', fix, "stages", name)
            continue
        if STAGES[name].campaign == "needed" and content.get("campaign") is None:
            report(f"stage {name} needs readings", 'Add "campaign: FILE".', "stages", name)
        content["stages"][name] = parsed.stages[name] and content["stages"][name]
        options, faults = parse_entries(
            _options_model(STAGES[name]), content, file, ("stages", name)
        )
        problems += faults
        stages[name] = options.model_dump() if options else {}
    if not content["stages"]:
        report("the job has no stages", f"Add one of {listing(STAGES, 20)}.", "stages")

    campaign = parsed.campaign or parsed.records
    return Job(
        model=path.parent / Path(model).expanduser(),
        stages={name: stages[name] for name in STAGES if name in stages},
        campaign=path.parent / Path(campaign.path).expanduser()
        if campaign and campaign.path is not model
        else None,
        campaign_options=campaign.model_dump(exclude={"path"}, exclude_none=True)
        if campaign
        else {},
        file=path,
        problems=tuple(problems),
    )


def _options_model(stage: Stage) -> type[Entry]:
    fields: dict[str, Any] = {
        one.name: (one.kind, Field(one.default, ge=one.within[0], le=one.within[1]))
        for one in stage.options
    }
    for one in stage.options:
        if get_origin(one.type) is list:  # one entry needs no brackets
            listed = BeforeValidator(lambda given: [given] if isinstance(given, str) else given)
            fields[one.name] = (Annotated[one.kind, listed], None)
    return create_model(stage.name, __base__=Entry, **fields)
