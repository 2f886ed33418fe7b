"""What each command does."""

import json
import re
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, Literal

from meterwise.datasets.campaigns.reader import matching_files
from meterwise.datasets.examples import example_files, template_files, write_files
from meterwise.datasets.results.folder import REPORT, STATEMENT, claim, require_record, store_path
from meterwise.pipeline import terminal
from meterwise.pipeline.brief import Passage, answers, one_screen
from meterwise.pipeline.closing import close_period, reopen_period
from meterwise.pipeline.drafting import write_draft
from meterwise.pipeline.drawing import draw_plant
from meterwise.pipeline.findings.inputs import campaign_findings, input_findings
from meterwise.pipeline.findings.names import in_words
from meterwise.pipeline.findings.summary import stale_notes
from meterwise.pipeline.findings.wording import counted
from meterwise.pipeline.jobs.inputs import check_inputs, open_model, with_fetched
from meterwise.pipeline.jobs.job import Job, is_job_file, model_kind, read_job
from meterwise.pipeline.jobs.json_schema import json_schema
from meterwise.pipeline.jobs.scenarios import scenario_problems
from meterwise.pipeline.outputs import export_results, write_report
from meterwise.pipeline.runner import Outcome, run
from meterwise.pipeline.running.settings import Settings
from meterwise.pipeline.stage_table import STAGES
from meterwise.schemas.dataset import notes_of
from meterwise.schemas.errors import InputError, Problem, listing, raise_problems
from meterwise.stages.model.doubts import plant_doubts, reading_doubts


def run_file(path: Path, out: Path, settings: Settings) -> None:
    """Run a job file into the folder `out`, and print its findings."""
    _run(read_job(path), out, settings)


def update(path: Path, out: Path, settings: Settings) -> bool:
    """Bring a folder up to date, print what is new first, and tell whether anything is."""
    return bool(_run(read_job(path), out, settings, updates=True).summary.record["news"]["alarm"])


def run_stage(
    name: str,
    model: Path,
    readings: tuple[Path, ...],
    reading_options: dict[str, Any],
    options: dict[str, Any],
    out: Path,
    settings: Settings,
) -> None:
    """Run a single stage, as a job that has no job file, and print its findings."""
    _run(Job(model, {name: options}, _files(readings), reading_options), out, settings)


def _files(readings: tuple[Path, ...]) -> tuple[Path, ...]:
    return tuple(matching_files(readings)) if readings else ()


def _run(job: Job, out: Path, settings: Settings, updates: bool = False) -> Outcome:
    """Run a job with a progress bar. Then print its findings, and where the rest is."""
    with terminal.working() as progress:
        watched = replace(settings, progress=progress)
        # A scheduler mails what an update prints, and that is to open with the news.
        if settings.verbose or not updates:
            watched = replace(watched, finished=terminal.stopwatch())
        outcome = run(job, out, watched, updates)
    summary = outcome.summary
    described = job.description if settings.verbose else re.split(r"(?<=\.)\s", job.description)[0]
    lines = [*filter(None, [described]), *summary.lines["inputs"]]
    inputs = Passage("inputs", lines, summary.notes["inputs"])
    topics = _topics(job, outcome)
    if settings.verbose:
        passages = [inputs, *answers(summary, topics), *topics.values()]
        left_out = 0
    else:
        passages, left_out = one_screen(summary, inputs, topics)
    if updates:
        passages.insert(0, Passage("news", summary.lines["news"]))
    lines = [*_skipped_work(outcome), f"The report is {out / REPORT}"]
    if "account" in summary.results:
        lines.append(f"The statement, for printing, is {out / STATEMENT}")
    stores = listing((store_path(Path(), name) for name in outcome.computed), 20)
    lines.append(f"In {out}: {stores}. For spreadsheets, run: meterwise export {_quoted(out)}")
    if left_out:
        lines.append(
            f"--verbose prints {counted(left_out, 'more line')}, which the report has too."
        )
    worded = in_words(summary.model)
    for title, texts, notes in (*passages, Passage("results", lines, summary.stale)):
        terminal.section(title, (worded(str(text)) for text in texts), map(worded, notes))
    return outcome


def _topics(job: Job, outcome: Outcome) -> dict[str, Passage]:
    """The findings of the scenarios, and of each of the job's stages."""
    summary = outcome.summary
    topics = {}
    if job.has_scenarios:
        topics["scenarios"] = Passage("scenarios", summary.lines["scenarios"])
    # The findings of a single simulated campaign would mislead, so they are not printed.
    simulated = job.sweep.monte_carlo is not None
    for name in (STAGES[name].name for name in outcome.computed):
        if name in summary.results and not (simulated and STAGES[name].campaign != "unused"):
            scenario = f', in "{summary.shown[name]}"' if name in summary.shown else ""
            topics[name] = Passage(name + scenario, summary.lines[name], summary.notes[name])
    return topics


def _skipped_work(outcome: Outcome) -> list[str]:
    """Sentences on the stages and scenarios that did not have to be computed again."""
    kept = [name for name, count in outcome.computed.items() if not count]
    lines = [f"Unchanged, so not computed again: {listing(kept, 20)}."] * bool(kept)
    lines += [f"Damaged, so computed again: {listing(outcome.mended)}."] * bool(outcome.mended)
    for name, count in outcome.computed.items():
        if 0 < count < (total := outcome.summary.record["stages"][name].get("scenarios", 1)):
            lines.append(f"{name} was computed {counted(count, 'time')} for {total:,} scenarios.")
    return lines


def check(path: Path, readings: tuple[Path, ...], reading_options: dict[str, Any]) -> None:
    """Raise every problem of a job, or of a model and its readings. If none, describe them."""
    if not is_job_file(path):
        # A model file is checked as the input of the most basic stage that it could be given to.
        if model_kind(path) == "plant":
            stage = "reconcile" if readings else "classify"
        else:
            stage = "monitor" if readings else "modes"
        job = Job(path, {stage: {}}, _files(readings), reading_options)
    elif readings or reading_options:
        cause = "a job file names its own campaign, and how to read it"
        raise InputError(Problem(cause, "Give the job file alone, or a plant file.", str(path)))
    else:
        job = read_job(path)
    with terminal.working(), TemporaryDirectory() as scratch:
        if job.historian:  # its first window shows whether the address and the query work
            job = with_fetched(job, open_model(job), Path(scratch), afresh=True, only_a_sample=True)
        inputs, gaps = check_inputs(job)
        count, problems = scenario_problems(job, inputs.model) if job.has_scenarios else (0, [])
    raise_problems(problems)
    # A campaign whose gaps were counted gets a section of its own below.
    described = inputs if gaps is None else (inputs.model,)
    opened = [dataset for dataset in described if dataset is not None]
    lines = [line for dataset in opened for line in input_findings(dataset)]
    if count:
        lines.append(f"{counted(count, 'scenario')}.")
    terminal.section(
        "inputs", lines, [*notes_of(*opened), *(job.fetched.notes if job.fetched else ())]
    )
    if inputs.campaign is not None and gaps is not None:
        terminal.section(
            "campaign", campaign_findings(inputs.campaign, gaps), notes_of(inputs.campaign)
        )
    doubts = plant_doubts(inputs.model) if inputs.kind == "plant" else []
    if inputs.kind == "plant" and inputs.campaign is not None:
        doubts += reading_doubts(inputs.model, inputs.campaign)
    terminal.section("likely mistakes", InputError(*doubts).lines())
    if doubts:
        terminal.say(
            f"The inputs can be run, but look at {counted(len(doubts), 'likely mistake')}."
        )
    else:
        terminal.say("No problems found.")


def schema(file: str) -> None:
    """Print the JSON Schema of a "plant", "structure" or "job" file."""
    print(json.dumps(json_schema(file), indent=2))


def new(folder: Path, format: str) -> None:
    """Write a plant, readings and a job file to start from."""
    files = template_files(format)
    write_files(files, folder)
    terminal.say(f"Wrote {listing(files)} in {folder}. The readings are simulated, with no fault.")
    _say_how_to_run(folder)


def draft(sources: list[Path], folder: Path, reading_options: dict[str, Any]) -> None:
    """Draft a plant and a job from a drawing, a simulation or readings, and list what is left."""
    with terminal.working():
        proposal = write_draft(sources, folder, reading_options)
    counts = {
        "node": len(proposal.ends()),
        "stream": len(proposal.section("streams")),
        "sensor": len(proposal.section("sensors")),
    }
    parts = ", ".join(counted(count, noun) for noun, count in counts.items())
    terminal.say(f"Wrote {folder / 'plant.yaml'} ({parts}) and {folder / 'job.yaml'}.")
    tasks = (f"- {task}" for task in proposal.to_do)
    terminal.section("left to do, as listed in plant.yaml", tasks)
    _say_how_to_run(folder)


def _say_how_to_run(folder: Path) -> None:
    terminal.say(f"Next: meterwise run {_quoted(folder / 'job.yaml')} -o {_quoted(folder / 'out')}")


def draw(plant: Path, out: Path, results: Path | None, force: bool) -> None:
    """Draw a plant, with any results."""
    with terminal.working():
        draw_plant(plant, out, results, force=force)
    terminal.say(f"Wrote {out}. In draw.io, Edit Data (Ctrl+M) shows a shape's keys.")


def demo(name: str, out: Path, settings: Settings) -> None:
    """Write a bundled example's inputs under `out`, and run its job there."""
    # A folder that holds someone else's files is refused before any input is written in it.
    claim(out, ["plant", "structure", "campaign", *STAGES])
    write_files(example_files(name), folder := out / "inputs" / name)
    terminal.say(f"The job is {folder / 'job.yaml'}.")
    run_file(folder / "job.yaml", out, settings)
    if name == "steam":
        terminal.say("For the other examples, run: meterwise demo --help")


def report(results: Path) -> None:
    """Build the report of a folder of results again."""
    with terminal.working():
        path = write_report(results)
    terminal.say(f"Wrote {path}")


def close(results: Path, period: str, by: str, why: str) -> None:
    """Close a period of a folder's account."""
    with terminal.working():
        close_period(results, period, by=by, why=why)
    terminal.say(f"Closed {period}. Its statement is in {results / STATEMENT}")


def reopen(results: Path, period: str, by: str, why: str) -> None:
    """Reopen the last closed period of a folder's account."""
    with terminal.working():
        reopen_period(results, period, by=by, why=why)
    terminal.say(f"Reopened {period}. Its figures are again those of the latest run.")


def export(
    results: Path, out: Path | None, format: Literal["csv", "parquet", "netcdf", "xlsx"] | None
) -> None:
    """Export a folder of results. The default is CSV, or a workbook if `out` ends in .xlsx."""
    is_book = out is not None and out.suffix.lower() == ".xlsx"
    with terminal.working():
        files = export_results(results, out, format=format or ("xlsx" if is_book else "csv"))
    where = f" in {files[0].parent}: {listing((file.name for file in files), 20)}" if files else ""
    terminal.say(f"Wrote {counted(len(files), 'file')}{where}.")
    for note in stale_notes(require_record(results)):
        terminal.say(f"Note: {note}")


def _quoted(path: Path) -> str:
    """A path as it must be typed in a shell."""
    return f'"{path}"' if " " in str(path) else str(path)
