"""Running a job: from the input files to a folder of results with its report."""

import json
from contextlib import suppress
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import xarray as xr

from meterwise.datasets.integrity import KnownSums
from meterwise.datasets.live.fetching import mark_as_told
from meterwise.datasets.results.folder import (
    DIAGNOSIS,
    RECORD,
    REPORT,
    STATEMENT,
    claim,
    open_result,
    set_damaged_aside,
    store_path,
)
from meterwise.datasets.results.transaction import PRIVATE, locked, staged
from meterwise.pipeline.findings.summary import Summary, summarise
from meterwise.pipeline.jobs.inputs import open_model, with_fetched
from meterwise.pipeline.jobs.job import Job, read_job, with_diagnosis
from meterwise.pipeline.jobs.scenarios import Scenario, scenarios_of
from meterwise.pipeline.report.page import is_our_page, pages_of, require_own_statement
from meterwise.pipeline.running.scheduler import LOCAL, scheduled
from meterwise.pipeline.running.settings import Settings
from meterwise.pipeline.running.sweep import Sweep
from meterwise.pipeline.running.work import Work
from meterwise.pipeline.stage_table import STAGES
from meterwise.pipeline.updating.update import Update
from meterwise.schemas.errors import InputError, Problem, raise_problems

NEWS, FETCHED, _SUMS = "summary.json", "fetched", "sums.json"


class Outcome(NamedTuple):
    """What a run found. `computed` counts each stage's scenarios that could not be skipped.

    `mended` lists the stores that were damaged, and have been computed again.
    """

    summary: Summary
    computed: dict[str, int]
    mended: list[str]


def run_job(
    job: str | PathLike[str],
    out: str | PathLike[str],
    *,
    scheduler: str = "threads",
    workers: int | None = None,
    force: bool = False,
) -> dict[str, xr.Dataset]:
    """Run a job file into the folder `out`, as `meterwise run` does but in silence.

    The folder gets a zarr store for each stage, the record `run.json`, and `report.html`. A stage
    whose inputs and options are unchanged since the last run there is not computed again.

    Parameters
    ----------
    job
        The job file. The paths in it are relative to its own folder.
    out
        The folder for the results. It is made if it does not exist.
    scheduler
        Where the work is done: "threads", "processes", or the address of a dask.distributed
        scheduler. The results do not depend on it.
    workers
        How many threads or processes to use. By default there is one for each core. Leave it out
        for a cluster, which has its own workers.
    force
        Compute again even what is unchanged.

    Returns
    -------
    dict of str to xarray.Dataset
        The stored result of each stage, by the stage's name, opened lazily. If the job has
        scenarios, each result has a dimension "scenario".

    Raises
    ------
    InputError
        If the job or its inputs have problems. The folder is then left as it was.

    Examples
    --------
    Two equally good meters on either side of a pump are reconciled to their mean.

    >>> from pathlib import Path
    >>> _ = Path("plant.yaml").write_text('''
    ... streams: {feed: {to: pump}, product: {from: pump}}
    ... sensors: {A: {measures: feed, sd: 1}, B: {measures: product, sd: 1}}
    ... ''')
    >>> _ = Path("readings.csv").write_text("A,B\\n101,99\\n")
    >>> _ = Path("job.yaml").write_text(
    ...     "{plant: plant.yaml, campaign: readings.csv, stages: {reconcile: {}}}"
    ... )
    >>> results = run_job("job.yaml", "out")
    >>> results["reconcile"]["estimate"].to_numpy().round(6).tolist()
    [[100.0, 100.0]]
    """
    outcome = run(read_job(Path(job)), Path(out), Settings(scheduler, workers, force))
    return {name: open_result(Path(out), name) for name in outcome.computed if name != DIAGNOSIS}


def update_job(
    job: str | PathLike[str],
    out: str | PathLike[str],
    *,
    scheduler: str = "threads",
    workers: int | None = None,
    force: bool = False,
) -> dict[str, Any]:
    """Bring the folder `out` up to date with a job's readings, as `meterwise update` does.

    Parameters
    ----------
    job
        The job file. Its campaign is a historian, or files that grow in number.
    out
        The folder for the results. It is started if it does not exist.
    scheduler
        Where the work is done, as for `run_job`.
    workers
        How many threads or processes to use.
    force
        Fetch and compute everything again. Rows that the historian has deleted then go, and
        those that it has purged stay.

    Returns
    -------
    dict
        What is new, as `summary.json` in the folder holds it.

    Examples
    --------
    >>> from pathlib import Path
    >>> plant = "{streams: {feed: {}}, sensors: {A: {measures: feed, sd: 1}}}"
    >>> job = "{plant: plant.yaml, campaign: 'day-*.csv', stages: {reconcile: {}}}"
    >>> _ = Path("plant.yaml").write_text(plant), Path("job.yaml").write_text(job)
    >>> _ = Path("day-1.csv").write_text("time,A\\n2026-03-01,101\\n2026-03-02,99\\n")
    >>> update_job("job.yaml", "daily")["full_run"]
    'there were no earlier results'
    >>> _ = Path("day-3.csv").write_text("time,A\\n2026-03-03,100\\n")
    >>> update_job("job.yaml", "daily")["new_rows"]
    1
    """
    outcome = run(read_job(Path(job)), Path(out), Settings(scheduler, workers, force), updates=True)
    return dict(outcome.summary.record["news"])


def run(job: Job, out: Path, settings: Settings, updates: bool = False) -> Outcome:
    """Run a job into the folder `out`, which changes only once every stage has been stored.

    If it `updates`, only what new readings can change is computed, and the record says what is new.
    """
    if settings.scheduler not in LOCAL:  # a cluster's workers have working folders of their own
        job, out = _absolute(job), out.absolute()
    model = open_model(job)
    if updates and (
        job.has_scenarios or not (job.readings or job.historian) or "sensor" not in model.dims
    ):
        cause = "update needs a plant with a campaign, and no scenarios"
        raise InputError(Problem(cause, 'Use "meterwise run" for this job.', str(job.file or "")))
    scenarios = scenarios_of(job, model) if job.has_scenarios else []
    job = with_diagnosis(job, claim(out, ()))
    names = _store_names(job, model, scenarios)
    _require_inputs_elsewhere(job, out, names)
    # Locking writes in the folder, so a folder that is not ours is refused first. It is claimed
    # again under the lock, since another run may have finished in between.
    if "news" not in claim(out, names) and updates and (out / NEWS).exists():
        raise InputError(Problem("meterwise did not write this file", "Move it.", str(out / NEWS)))
    failure = None
    with locked(out):
        job = with_fetched(
            job, model, out / PRIVATE / FETCHED, afresh=not updates or settings.force
        )
        with (
            staged(out) as scratch,
            scheduled(settings.scheduler, settings.workers, settings.progress) as scheduler,
        ):
            earlier, known = claim(out, names), _known_sums(out) if updates else KnownSums({})
            damaged = set_damaged_aside(out, earlier, known)
            kind = Update if updates else Work
            work = kind(job, model, out, scratch, scheduler, earlier, settings, known)
            sweep = Sweep(job, model, scenarios, scheduler) if scenarios else None
            computed = work.sweep(sweep) if sweep else work.stages()
            written = work.record()
            (scratch / RECORD).write_text(json.dumps(written, indent=2) + "\n", "utf-8")
            if updates:
                (scratch / NEWS).write_text(json.dumps(written["news"], indent=2) + "\n", "utf-8")
            try:
                summary = summarise(written, [scratch, out], STAGES, updates)
                pages = pages_of(summary)
            except OSError:
                raise
            except Exception as error:  # a fault in the report must not cost the results
                failure = error
                pages = {REPORT: "<!doctype html><p>The report could not be made.</p>"}
            if STATEMENT in pages:
                require_own_statement(out)
            for name, page in pages.items():
                (scratch / name).write_text(page, "utf-8")
        if STATEMENT not in pages and is_our_page(out / STATEMENT):
            (out / STATEMENT).unlink()  # it is of an account that is now out of date
        if job.fetched:
            mark_as_told(out / PRIVATE / FETCHED)
        if updates:
            with suppress(OSError):  # it only saves time
                (out / PRIVATE / _SUMS).write_text(json.dumps(known), "utf-8")
        if not updates and "news" in earlier:
            (out / NEWS).unlink(missing_ok=True)
        if sweep:
            sweep.tidy(out / PRIVATE / "pieces")
    if failure:
        raise failure
    mended = [name for name in damaged if written["stores"][name]]
    return Outcome(summary, computed, mended)


def _known_sums(out: Path) -> KnownSums:
    """The sums from the last run, which spare an update reading years of unchanged files."""
    with suppress(OSError, ValueError, TypeError):
        return KnownSums(dict(json.loads((out / PRIVATE / _SUMS).read_bytes())))
    return KnownSums({})


def _store_names(job: Job, model: xr.Dataset, scenarios: list[Scenario]) -> list[str]:
    """The stores that a run may write: its model, its stages and its campaign."""
    kind = str(model.attrs["meterwise_dataset"])
    names = list(job.stages)
    if kind != "modes":  # stored modes are an input, and stay so
        names.insert(0, kind)
    names += [name for scenario in scenarios if scenario.job for name in scenario.job.stages]
    if (job.readings or job.historian) and "sensor" in model.dims:
        names.append("campaign")
    return list(dict.fromkeys(names))


def _absolute(job: Job) -> Job:
    return replace(
        job,
        model=job.model.absolute(),
        readings=tuple(path.absolute() for path in job.readings),
        file=job.file and job.file.absolute(),
    )


def _require_inputs_elsewhere(job: Job, out: Path, names: list[str]) -> None:
    """Refuse a job that reads from a store which it would itself replace."""
    stores = [store_path(out, name).resolve() for name in names]
    raise_problems(
        Problem("this input would be replaced by a result", "Choose another folder.", str(path))
        for path in (job.model, *job.readings)
        if any(path.resolve().is_relative_to(replaced) for replaced in stores)
    )
