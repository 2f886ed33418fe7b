"""What each command does. This module loads the numerical stack, so `cli` imports it late."""

import json
from dataclasses import replace
from pathlib import Path
from typing import Any

from meterwise.datasets.campaigns.reader import matching_files
from meterwise.datasets.examples import example_files, template_files, write_files
from meterwise.datasets.results.folder import REPORT, claim, store_path
from meterwise.pipeline import terminal
from meterwise.pipeline.findings.inputs import campaign_findings, input_findings
from meterwise.pipeline.findings.wording import counted
from meterwise.pipeline.jobs.inputs import check_inputs
from meterwise.pipeline.jobs.job import Job, is_job_file, model_kind, read_job
from meterwise.pipeline.jobs.json_schema import json_schema
from meterwise.pipeline.jobs.scenarios import scenario_problems
from meterwise.pipeline.outputs import export_results, write_report
from meterwise.pipeline.running.runner import Outcome, Settings, run
from meterwise.pipeline.running.scheduler import reuse_freed_memory
from meterwise.pipeline.stage_table import STAGES
from meterwise.schemas.dataset import notes_of
from meterwise.schemas.errors import InputError, Problem, listing, raise_problems


def run_file(path: Path, out: Path, how: dict[str, Any]) -> None:
    _run(read_job(path), out, how)


def run_stage(
    name: str,
    model: Path,
    readings: tuple[Path, ...],
    reading: dict[str, Any],
    options: dict[str, Any],
    out: Path,
    how: dict[str, Any],
) -> None:
    _run(Job(model, {name: options}, _files(readings), reading), out, how)


def _files(readings: tuple[Path, ...]) -> tuple[Path, ...]:
    return tuple(matching_files(readings)) if readings else ()


def _run(job: Job, out: Path, how: dict[str, Any]) -> None:
    reuse_freed_memory()
    with terminal.working() as progress:
        outcome = run(job, out, replace(Settings(**how), progress=progress))
    summary = outcome.summary
    terminal.section(
        "inputs",
        [*filter(None, [job.description]), *summary.lines["inputs"]],
        summary.notes["inputs"],
    )
    simulated = job.sweep.monte_carlo is not None
    for name in outcome.computed:
        if name in summary.results and not (simulated and STAGES[name].campaign != "unused"):
            scenario = f', in "{summary.shown[name]}"' if name in summary.shown else ""
            terminal.section(name + scenario, summary.lines[name], summary.notes[name])
    if job.has_scenarios:
        terminal.section("scenarios", summary.lines["scenarios"])
    stores = listing((store_path(Path(), name) for name in outcome.computed), 20)
    terminal.section(
        "results",
        [
            *_reuse(outcome),
            f"In {out}: {stores}. For spreadsheets, run: meterwise export {_quoted(out)}",
            f"The report is {out / REPORT}",
        ],
        [
            f"{name}.zarr there is from another model or campaign. Run {name} again."
            for name in summary.stale
        ],
    )


def _reuse(outcome: Outcome) -> list[str]:
    kept = [name for name, count in outcome.computed.items() if not count]
    lines = [f"Unchanged, so not computed again: {listing(kept, 20)}."] * bool(kept)
    for name, count in outcome.computed.items():
        if 0 < count < (total := outcome.summary.record["stages"][name].get("scenarios", 1)):
            lines.append(f"{name} was computed {counted(count, 'time')} for {total:,} scenarios.")
    return lines


def check(path: Path, readings: tuple[Path, ...], reading: dict[str, Any]) -> None:
    if not is_job_file(path):
        alone, paired = (
            ("classify", "reconcile") if model_kind(path) == "plant" else ("modes", "monitor")
        )
        job = Job(path, {paired if readings else alone: {}}, _files(readings), reading)
    elif readings or reading:
        cause = "a job file names its own campaign, and how to read it"
        raise InputError(Problem(cause, "Give the job file alone, or a plant file.", str(path)))
    else:
        job = read_job(path)
    with terminal.working():
        inputs, gaps = check_inputs(job)
        count, problems = scenario_problems(job, inputs.model) if job.has_scenarios else (0, [])
    raise_problems(problems)
    opened = [one for one in (inputs if gaps is None else inputs[:1]) if one is not None]
    lines = [line for one in opened for line in input_findings(one)]
    terminal.section(
        "inputs", lines + [f"{counted(count, 'scenario')}."] * bool(count), notes_of(*opened)
    )
    if inputs.campaign is not None and gaps is not None:
        terminal.section(
            "campaign", campaign_findings(inputs.campaign, gaps), notes_of(inputs.campaign)
        )
    terminal.say("No problems found.")


def schema(file: str) -> None:
    print(json.dumps(json_schema(file), indent=2))


def new(folder: Path, format: str) -> None:
    files = template_files(format)
    write_files(files, folder)
    terminal.say(f"Wrote {listing(files)} in {folder}. The readings are simulated, with no fault.")
    terminal.say(f"Next: meterwise run {_quoted(folder / 'job.yaml')} -o {_quoted(folder / 'out')}")


def demo(name: str, out: Path, how: dict[str, Any]) -> None:
    claim(out, ["plant", "structure", "campaign", *STAGES])
    write_files(example_files(name), folder := out / "inputs" / name)
    terminal.section("demo", [f"The job is {folder / 'job.yaml'}."])
    run_file(folder / "job.yaml", out, how)


def report(results: Path) -> None:
    with terminal.working():
        path = write_report(results)
    terminal.say(f"Wrote {path}")


def export(results: Path, out: Path | None, format: Any) -> None:
    is_book = out is not None and out.suffix.lower() == ".xlsx"
    with terminal.working():
        files = export_results(results, out, format=format or ("xlsx" if is_book else "csv"))
    where = f" in {files[0].parent}: {listing((one.name for one in files), 20)}" if files else ""
    terminal.say(f"Wrote {counted(len(files), 'file')}{where}.")


def _quoted(path: Path) -> str:
    return f'"{path}"' if " " in str(path) else str(path)
