"""Running a job: from the input files to a folder of results with its report."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import xarray as xr

from meterwise.datasets.campaigns.reader import reading_settings
from meterwise.datasets.results.folder import RECORD, REPORT, claim, open_result, store_path
from meterwise.datasets.results.transaction import PRIVATE, locked, run_mark, staged
from meterwise.datasets.stored import store, store_in_turns
from meterwise.pipeline.findings.inputs import input_findings
from meterwise.pipeline.findings.summary import Summary, summarise
from meterwise.pipeline.jobs.inputs import open_model, open_readings, stage_inputs
from meterwise.pipeline.jobs.job import Job, model_files, read_job
from meterwise.pipeline.jobs.scenarios import scenarios_of
from meterwise.pipeline.report.page import page_of
from meterwise.pipeline.running import record
from meterwise.pipeline.running.scheduler import LOCAL, Progress, Scheduler, scheduled, task
from meterwise.pipeline.running.sweep import Sweep
from meterwise.pipeline.stage_table import STAGES
from meterwise.schemas.dataset import notes_of
from meterwise.schemas.errors import Problem, raise_problems


@dataclass(frozen=True)
class Settings:
    """How to run. None of it changes a result."""

    scheduler: str = "threads"
    workers: int | None = None
    force: bool = False
    progress: Progress | None = None


class Outcome(NamedTuple):
    """`computed` counts, for each stage of the job, the scenarios that could not be skipped."""

    summary: Summary
    computed: dict[str, int]


def run_job(
    job: str | PathLike[str],
    out: str | PathLike[str],
    *,
    scheduler: str = "threads",
    workers: int | None = None,
    force: bool = False,
) -> dict[str, xr.Dataset]:
    """Run a job file into the folder `out`, as `meterwise run` does but in silence.

    `scheduler` is "threads", "processes" or the address of a dask.distributed scheduler. With
    `force`, what is unchanged is computed again. Returns each stage's stored result, opened lazily.
    Bad input raises an InputError and leaves the folder as it was.
    """
    outcome = run(read_job(Path(job)), Path(out), Settings(scheduler, workers, force))
    return {name: open_result(Path(out), name) for name in outcome.computed}


def run(job: Job, out: Path, settings: Settings) -> Outcome:
    """The folder changes only once every stage has been stored."""
    if settings.scheduler not in LOCAL:  # a cluster's workers have working folders of their own
        job, out = _absolute(job), out.absolute()
    model = open_model(job)
    scenarios = scenarios_of(job, model) if job.has_scenarios else []
    names = [name for one in scenarios if one.job for name in one.job.stages]
    names = [str(model.attrs["meterwise_dataset"]), *job.stages, *names]
    names = list(
        dict.fromkeys(names + ["campaign"] * bool(job.readings and "sensor" in model.dims))
    )
    _require_inputs_elsewhere(job, out, names)
    claim(out, names)
    failure = None
    with locked(out):
        with (
            staged(out) as scratch,
            scheduled(settings.scheduler, settings.workers, settings.progress) as scheduler,
        ):
            work = _Run(job, model, out, scratch, scheduler, claim(out, names), settings.force)
            sweep = Sweep(job, model, scenarios, scheduler) if scenarios else None
            computed = work.sweep(sweep) if sweep else work.stages()
            written = work.record()
            (scratch / RECORD).write_text(json.dumps(written, indent=2) + "\n", "utf-8")
            try:
                summary = summarise(written, [scratch, out])
                page = page_of(summary)
            except OSError:
                raise
            except Exception as error:  # a fault in the report must not cost the results
                failure, page = error, "<!doctype html><p>The report could not be made.</p>"
            (scratch / REPORT).write_text(page, "utf-8")
        if sweep:
            sweep.tidy(out / PRIVATE / "pieces")
    if failure:
        raise failure
    return Outcome(summary, computed)


def _absolute(job: Job) -> Job:
    return replace(
        job,
        model=job.model.absolute(),
        readings=tuple(one.absolute() for one in job.readings),
        file=job.file and job.file.absolute(),
    )


def _require_inputs_elsewhere(job: Job, out: Path, names: list[str]) -> None:
    stores = [store_path(out, name).resolve() for name in names]
    raise_problems(
        Problem("this input would be replaced by a result", "Choose another folder.", str(path))
        for path in (job.model, *job.readings)
        if any(path.resolve().is_relative_to(one) for one in stores)
    )


class _Run:
    """Fills the scratch folder with the stores that the folder lacks, or holds for other inputs."""

    def __init__(
        self,
        job: Job,
        model: xr.Dataset,
        out: Path,
        scratch: Path,
        scheduler: Scheduler,
        earlier: Mapping[str, Any],
        force: bool,
    ) -> None:
        self._job, self._model, self._out, self._scratch = job, model, out, scratch
        self._scheduler, self._earlier, self._force = scheduler, earlier, force
        self._mark = run_mark(scratch)
        self._stores: dict[str, str] = {}
        self._stages: dict[str, Any] = {}
        files = {
            "job": [job.file] if job.file else [],
            "model": model_files(job.model, model),
            "campaign": list(job.readings),
        }
        hashes = record.hashes_of((one for some in files.values() for one in some), scheduler)
        self._inputs = {
            role: record.described(some, hashes) for role, some in files.items() if some
        }
        if job.readings:
            self._inputs["campaign"]["options"] = dict(job.campaign_options)
        self._content = {role: record.content_of(self._inputs.get(role)) for role in files}
        kind = self._inputs["model"]["kind"] = model.attrs["meterwise_dataset"]
        if kind != "records" and self._is_due(kind, record.fingerprint(self._content["model"])):
            self._store(kind, model).compute(scheduler="synchronous")
        self.readings = self._readings() if job.readings else None
        for role, one in (("model", model), ("campaign", self.readings)):
            if one is not None and "signal" in one:  # records are not stored
                self._inputs[role]["summary"] = [*map(str, input_findings(one)), *notes_of(one)]

    def stages(self) -> dict[str, int]:
        job, tasks, computed = self._job, [], {}
        for name, options in job.stages.items():
            readings = None if STAGES[name].campaign == "unused" else self._content["campaign"]
            key = record.fingerprint(name, self._content["model"], readings, options)
            computed[name] = int(self._is_due(name, key))
            self._note(name, computed[name])
            if not computed[name]:
                continue
            given = stage_inputs(name, self._model, self.readings)
            if STAGES[name].spreads:
                tasks.append(self._store(name, STAGES[name].code.function(*given, **options)))
            else:
                path = store_path(self._scratch, name)
                tasks.append(task(_compute_and_store, name, given, options, path, self._mark)())
        self._scheduler.compute(tasks)
        return computed

    def sweep(self, sweep: Sweep) -> dict[str, int]:
        failed = [name for name, one in self._earlier["stages"].items() if one.get("failed")]
        due = [
            name for name, key in sweep.stages.items() if self._is_due(name, key) or name in failed
        ]
        stored = self.readings if self.readings is not None and "reading" in self.readings else None
        results = (
            sweep.results(due, stored, self._out / PRIVATE / "pieces", self._force) if due else {}
        )
        self._scheduler.compute([self._store(name, one) for name, one in results.items()])
        for name in sweep.stages:
            self._note(name, name in due)
        for name, result in results.items():
            causes = zip(result["scenario"].values, result["scenario_error"].values, strict=True)
            self._stages[name] |= {
                "scenarios": result.sizes["scenario"],
                "failed": {scenario: cause for scenario, cause in causes if cause},
                "other_readings": sweep.with_other_readings(),
            }
        return sweep.computed

    def record(self) -> dict[str, Any]:
        written = record.new_record(self._earlier, self._inputs, self._stages, self._stores)
        return written | {"description": self._job.description}

    def _readings(self) -> xr.Dataset:
        """A campaign is read once, into the folder, where the stages and the report find it."""
        if "sensor" not in self._model.dims:
            return open_readings(self._job, self._model)
        key = record.fingerprint(self._content["campaign"], reading_settings(self._model))
        if not self._is_due("campaign", key):
            return open_result(self._out, "campaign")
        path = store_path(self._scratch, "campaign")
        self._scheduler.call(_read_and_store, self._job, self._model, path, self._mark)
        return open_result(self._scratch, "campaign")

    def _is_due(self, name: str, key: str) -> bool:
        self._stores[name] = key
        return self._force or self._earlier["stores"].get(name) != key

    def _note(self, stage: str, computed: int) -> None:
        entry = record.stage_entry(self._job, stage, self._inputs)
        self._stages[stage] = entry if computed else self._earlier["stages"][stage]

    def _store(self, name: str, dataset: xr.Dataset) -> Any:
        return store(dataset.assign_attrs(run=self._mark), store_path(self._scratch, name))


def _read_and_store(job: Job, plant: xr.Dataset, path: Path, mark: str) -> None:
    store_in_turns(open_readings(job, plant).assign_attrs(run=mark), "reading", path)


def _compute_and_store(
    stage: str, given: tuple[Any, ...], options: Mapping[str, Any], path: Path, mark: str
) -> None:
    result = STAGES[stage].code.function(*given, **options)
    store(result.assign_attrs(run=mark), path).compute()
