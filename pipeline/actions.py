"""What each command does. This module loads the numerical stack, so `cli` imports it late."""

from itertools import chain
from pathlib import Path
from typing import Any

from meterwise.datasets import examples, result_folder
from meterwise.datasets.export import export_csv
from meterwise.datasets.text import require_folder
from meterwise.pipeline import terminal
from meterwise.pipeline.findings.inputs import campaign_findings, plant_findings
from meterwise.pipeline.findings.vibration import input_findings
from meterwise.pipeline.findings.wording import counted
from meterwise.pipeline.inputs import Inputs, check_inputs, open_inputs
from meterwise.pipeline.job import Job, is_job_file, model_kind, read_job
from meterwise.pipeline.runner import run
from meterwise.pipeline.stage_table import STAGES
from meterwise.schemas.dataset import notes_of
from meterwise.schemas.errors import InputError, Problem, listing


def run_file(path: Path, out: Path) -> None:
    _run(read_job(path), out)


def run_stage(
    name: str,
    model: Path,
    campaign: Path | None,
    reading: dict[str, Any],
    options: dict[str, Any],
    out: Path,
) -> None:
    _run(Job(model, {name: options}, campaign, reading), out)


def _run(job: Job, out: Path) -> None:
    with terminal.working():
        inputs = open_inputs(job)
        outcome = run(job, inputs, out)
        found = {
            name: list(STAGES[name].load("findings")(one)) for name, one in outcome.results.items()
        }
    _describe(inputs)
    for name, result in outcome.results.items():
        terminal.section(name, found[name], notes_of(result))
    stores = listing((result_folder.store_path(Path(), name) for name in outcome.results), 20)
    terminal.section(
        "results",
        [f"In {out}: {stores}. For spreadsheets, run: meterwise export {_quoted(out)}"],
        [f"{name}.zarr there is from another model. Run {name} again." for name in outcome.stale],
    )


def _describe(inputs: Inputs) -> None:
    opened = [dataset for dataset in inputs if dataset is not None]
    lines = (
        plant_findings(inputs.model)
        if inputs.kind == "plant"
        else chain(*map(input_findings, opened))
    )
    terminal.section("inputs", lines, notes_of(*opened))


def check(path: Path, campaign: Path | None, reading: dict[str, Any]) -> None:
    if not is_job_file(path):
        alone, paired = (
            ("classify", "reconcile") if model_kind(path) == "plant" else ("modes", "monitor")
        )
        stage = paired if campaign else alone
        job = Job(path, {stage: {}}, campaign, reading)
    elif campaign or reading:
        cause = "a job file names its own campaign, and how to read it"
        raise InputError(Problem(cause, "Give the job file alone, or a plant file.", str(path)))
    else:
        job = read_job(path)
    with terminal.working():
        inputs, gaps = check_inputs(job)
    _describe(inputs if gaps is None else inputs._replace(campaign=None))
    if inputs.campaign is not None and gaps is not None:
        terminal.section(
            "campaign", campaign_findings(inputs.campaign, gaps), notes_of(inputs.campaign)
        )
    terminal.say("No problems found.")


def new(folder: Path) -> None:
    job = examples.write_example(examples.STARTER, folder)
    terminal.say(
        f"Wrote plant.yaml, readings.csv and job.yaml in {folder}. {examples.STARTER.story}"
    )
    terminal.say(f"Next: meterwise run {_quoted(job)} -o {_quoted(folder / 'out')}")


def demo(name: str, out: Path) -> None:
    result_folder.earlier_stages(out, ["plant", "structure", *STAGES])
    if name == "platform":
        job, story = examples.write_platform(out / "inputs"), examples.PLATFORM_STORY
    else:
        job, story = examples.write_example(examples.DEMO, out / "inputs"), examples.DEMO.story
    terminal.section("demo", [story, f"The job is {job}."])
    run_file(job, out)


def export(results: Path, out: Path | None) -> None:
    record = result_folder.read_record(results)
    if record is None:
        fix = "Name the folder that a run wrote with -o."
        raise InputError(Problem(f"there is no {result_folder.RECORD} here", fix, str(results)))
    out = out or results / "csv"
    require_folder(out)
    datasets = {name: result_folder.open_result(results, name) for name in record["stages"]}
    for name in datasets.keys() & STAGES.keys():  # zarr keeps no order, and columns need one
        fields = STAGES[name].load("schema").fields
        known = [one for one in fields if one in datasets[name].data_vars]
        datasets[name] = datasets[name][list(dict.fromkeys([*known, *datasets[name].data_vars]))]
    with result_folder.staged(out) as scratch:
        files = [
            path.name for name, one in datasets.items() for path in export_csv(one, scratch, name)
        ]
    terminal.say(f"Wrote {counted(len(files), 'file')} in {out}: {listing(files, 20)}.")


def _quoted(path: Path) -> str:
    return f'"{path}"' if " " in str(path) else str(path)
