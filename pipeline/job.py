"""A job: the inputs, and the stages to run on them. It comes from a job file or a command line."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from pydantic import Field, create_model

from meterwise.datasets.entries import parse_entries
from meterwise.datasets.yaml_text import line_of, read_yaml
from meterwise.pipeline.stage_table import STAGES, Stage
from meterwise.schemas.errors import InputError, Problem, listing, suggest
from meterwise.schemas.files import Entry, JobFile


@dataclass(frozen=True)
class Job:
    """`stages` holds every option of each stage. `problems` are those of the job file itself."""

    plant: Path
    stages: Mapping[str, Mapping[str, Any]]
    campaign: Path | None = None
    campaign_options: Mapping[str, Any] = field(default_factory=dict)
    file: Path | None = None
    problems: tuple[Problem, ...] = ()


def is_job_file(path: Path) -> bool:
    """Whether a file holds a job, as opposed to a plant."""
    if not path.is_file() or path.suffix.lower() == ".inp":
        return False
    content, _ = read_yaml(path)
    return isinstance(content, dict) and bool(content.keys() & {"plant", "stages", "campaign"})


def read_job(path: Path) -> Job:
    """Read a job file. If it names no plant, nothing more can be checked and it raises at once."""
    content, problems = read_yaml(path)
    file = str(path)
    if isinstance(content, dict) and content.keys() & {"streams", "variables", "sensors"}:
        fix = 'Run "meterwise reconcile PLANT READINGS -o OUT". "meterwise new" writes a job file.'
        raise InputError(Problem("this is a plant file, not a job file", fix, file))
    parsed, faults = parse_entries(JobFile, content, file)
    problems += faults
    if parsed is None:
        raise InputError(*problems)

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

    campaign = parsed.campaign
    return Job(
        plant=path.parent / Path(parsed.plant).expanduser(),
        stages={name: stages[name] for name in STAGES if name in stages},
        campaign=path.parent / Path(campaign.path).expanduser() if campaign else None,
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
    return create_model(stage.name, __base__=Entry, **fields)
