"""A job: the inputs, and the stages to run on them. It comes from a job file or a command line."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cache
from pathlib import Path
from typing import Annotated, Any, get_origin

import xarray as xr
from pydantic import Field, create_model

from meterwise.datasets.campaigns.reader import matching_files
from meterwise.datasets.drawings.pages import is_drawing
from meterwise.datasets.entries import parse_entries
from meterwise.datasets.live.fetching import Fetched
from meterwise.datasets.plants.tables import plant_tables
from meterwise.datasets.results.folder import DIAGNOSIS
from meterwise.datasets.stored import stored_attributes
from meterwise.datasets.structures.records import reader_by_content, record_files
from meterwise.datasets.text import read_text, reading
from meterwise.datasets.yaml_text import line_of, read_yaml
from meterwise.pipeline.jobs.addresses import refuse_stray_addresses
from meterwise.pipeline.stage_table import STAGES
from meterwise.schemas.errors import InputError, Problem, listing, suggest
from meterwise.schemas.files.entry import ONE_OR_MORE, Entry
from meterwise.schemas.files.job import CampaignEntry, JobFile, SweepEntry

RECORD_SUFFIXES: tuple[str, ...] = (
    ".csv",
    ".tsv",
    ".txt",
    ".npz",
    ".uff",
    ".unv",
    ".parquet",
    ".xlsx",
)
RECORD_SUFFIXES += (".npy", ".mat", ".tdms", ".uff58", ".dat", ".lvm")
_SOURCE_KEYS = {"path", "sql", "opcua", "start", "to", "overlap", "delay"}


@dataclass(frozen=True)
class Job:
    """The input files of a run, and the stages to run on them.

    `stages` holds every option of each stage. `problems` are those of the job file itself.

    `content` is that file's, and `sweep` its parsed entry. A scenario is a job too: `overlay`
    changes its model file, `without` names the sensors that are out of service, and `trial` is the
    number of the simulated campaign that it reads.

    A job with a `historian` has no `readings` until they are `fetched`. `delay` is its campaign's.
    """

    model: Path
    stages: Mapping[str, Mapping[str, Any]]
    readings: tuple[Path, ...] = ()
    campaign_options: Mapping[str, Any] = field(default_factory=dict)
    file: Path | None = None
    description: str = ""
    problems: tuple[Problem, ...] = ()
    content: Mapping[str, Any] = field(default_factory=dict, repr=False)
    sweep: SweepEntry = field(default_factory=SweepEntry)
    overlay: Mapping[str, Any] = field(default_factory=dict)
    without: tuple[str, ...] = ()
    trial: int | None = None
    historian: CampaignEntry | None = field(default=None, repr=False)
    fetched: Fetched | None = None
    delay: str | None = None

    @property
    def diagnosis(self) -> str:
        """The name under which its `isolate` is stored."""
        return "isolate" if "isolate" in self.stages else DIAGNOSIS

    def diagnosis_options(self, stage: str) -> Mapping[str, Any] | None:
        """The options of the `isolate` that a stage builds on, or None if it stands alone."""
        if not STAGES[stage].needs_diagnosis(self.stages[stage]):
            return None
        return self.stages.get(self.diagnosis, options_model("isolate")().model_dump())

    @property
    def has_scenarios(self) -> bool:
        """Whether the job names scenarios or has a sweep."""
        return bool(self.content.get("scenarios")) or self.sweep != SweepEntry()


def with_diagnosis(job: Job, earlier: Mapping[str, Any]) -> Job:
    """Add a diagnosis to a job whose stages build on `isolate`, if it does not name that.

    A single command has no way to give its options, so it takes those of the folder's `earlier`
    isolate.
    """
    needed = [options for options in map(job.diagnosis_options, job.stages) if options is not None]
    if not needed or "isolate" in job.stages or job.has_scenarios:
        return job
    options = dict(needed[0])
    if job.file is None and "isolate" in earlier["stages"]:
        options |= earlier["stages"]["isolate"]["options"]
    return replace(job, stages={**job.stages, DIAGNOSIS: options})


def is_job_file(path: Path) -> bool:
    """Whether a file holds a job, as opposed to a plant."""
    if not path.is_file() or is_drawing(path) or path.suffix.lower() in (".inp", *RECORD_SUFFIXES):
        return False
    content, _ = read_yaml(path)
    return isinstance(content, dict) and bool(
        content.keys() & {"plant", "structure", "records", "stages", "campaign"}
    )


def model_kind(path: Path) -> str:
    """Whether a path holds a "plant", a "structure", "records", or the "modes" of such records."""
    if plant_tables(path) or is_drawing(path):
        return "plant"
    if path.is_dir():
        kind = stored_attributes(path).get("meterwise_dataset")
        return str(kind) if kind in ("plant", "structure", "modes") else "records"
    suffixes = [suffix.lower() for suffix in path.suffixes[-2:]]  # two, as in .csv.gz
    is_yaml = path.suffix.lower() in (".yaml", ".yml")
    if (set(suffixes) & set(RECORD_SUFFIXES) and not is_yaml) or _looks_like_records(path):
        return "records"
    # A look at the text spares parsing a big plant twice.
    keys = path.is_file() and re.search(
        r"(?m)^[^\w\s#]*(sampling_rate|masses|matrices)\W*:", read_text(path)
    )
    return "structure" if keys else "plant"


def _looks_like_records(path: Path) -> bool:
    """Whether this is a pattern, or a file that begins as some format of records does."""
    if not path.is_file():
        return bool({"*", "?"} & set(str(path)))
    with reading(path), path.open("rb") as file:
        return reader_by_content(file.read(128)) is not None


def model_files(path: Path, model: xr.Dataset) -> list[Path]:
    """The files from which a model was read. A stored model counts as a single file."""
    if tables := plant_tables(path):
        return tables
    if "signal" in model:
        return record_files(path)
    return [path, *map(Path, () if path.is_dir() else model.attrs.get("files", ()))]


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
    return job_of(content, path, problems)


def job_of(content: Any, path: Path, found: Iterable[Problem] = ()) -> Job:
    """Make a job from a job file's content. `found` are the file's problems so far.

    Most problems are kept in the job, to be reported with those of its inputs. It raises only if it
    cannot tell which model is meant.
    """
    file = str(path)
    refuse_stray_addresses(content, file)
    parsed, entry_problems = parse_entries(JobFile, content, file)
    problems = [*found, *entry_problems]
    if parsed is None:
        raise InputError(*problems)
    model = parsed.plant or parsed.structure or (parsed.records and parsed.records.path)
    if not model or ((parsed.plant or parsed.campaign) and (parsed.structure or parsed.records)):
        cause = 'a job needs "plant", with any "campaign", or else "structure" or "records" or both'
        raise InputError(*problems, Problem(cause, "Give one of the two.", file))

    def report(cause: str, fix: str, *place: str) -> None:
        problems.append(Problem(cause, fix, file, line_of(content, *place)))

    simulates = isinstance(content.get("sweep"), Mapping) and "monte_carlo" in content["sweep"]
    has_readings = simulates or content.get("campaign") is not None
    if simulates and (parsed.campaign or parsed.records):
        cause = "monte_carlo simulates its own readings, and the job names some too"
        report(cause, "Remove one of the two.", "sweep", "monte_carlo")
    stages = {}
    for name in parsed.stages:
        if name not in STAGES:
            fix = suggest(name, STAGES, f"The stages are {listing(STAGES, 20)}.")
            report(f'"{name}" is not a stage', fix, "stages", name)
            continue
        if STAGES[name].campaign == "needed" and not has_readings:
            report(f"stage {name} needs readings", 'Add "campaign: FILE".', "stages", name)
        # A stage that is listed with no options is null in YAML, and is parsed as {}.
        content["stages"][name] = content["stages"][name] if parsed.stages[name] else {}
        options, entry_problems = parse_entries(
            options_model(name), content, file, ("stages", name)
        )
        problems += entry_problems
        stages[name] = options.model_dump() if options else {}
    if not content["stages"]:
        report("the job has no stages", f"Add one of {listing(STAGES, 20)}.", "stages")

    campaign = parsed.campaign or parsed.records
    files = parsed.campaign.path if parsed.campaign else ()
    if parsed.records and parsed.structure:
        files = (parsed.records.path,)
    named = [path.parent / Path(name).expanduser() for name in files]
    reading_options = (
        campaign.model_dump(exclude=_SOURCE_KEYS, exclude_defaults=True, mode="json")
        if campaign
        else {}
    )
    if (logged := path.parent / reading_options.get("conditions", "")).is_file():
        reading_options["conditions"] = str(logged)
    day_start = stages.get("account", {}).get("day_start", "00:00")
    if parsed.campaign and day_start != "00:00":
        reading_options.setdefault("day_start", day_start)
    historian = parsed.campaign if parsed.campaign and not parsed.campaign.path else None
    if historian and (content.get("scenarios") or content.get("sweep")):
        fix = "Run the job without them, and give the stored campaign.zarr to a second job."
        report("scenarios cannot be run on a historian's readings", fix, "campaign")
    # The stages run in the order of STAGES, whatever their order in the file.
    return Job(
        model=path.parent / Path(model).expanduser(),
        stages={name: stages[name] for name in STAGES if name in stages},
        readings=tuple(matching_files(named)) if named else (),
        campaign_options=reading_options,
        file=path,
        description=(parsed.description or "").strip(),
        problems=tuple(problems),
        content=content,
        sweep=parsed.sweep,
        historian=historian,
        delay=parsed.campaign.delay if parsed.campaign else None,
    )


@cache
def options_model(name: str) -> type[Entry]:
    """The pydantic model that checks a stage's options in a job file."""
    fields: dict[str, Any] = {}
    for option in STAGES[name].options:
        # The stage itself checks the range of the numbers in a list or a mapping.
        least, most = (
            option.within if option.within and not get_origin(option.type) else (None, None)
        )
        field = Field(option.default, ge=least, le=most, description=option.help)
        is_list = get_origin(option.type) is list  # one entry needs no brackets
        fields[option.name] = (
            Annotated[option.accepts, ONE_OR_MORE] if is_list else option.accepts,
            field,
        )
    return create_model(name, __base__=Entry, **fields)
