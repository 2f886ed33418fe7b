"""Running a job: from the input files to a folder of results with its report."""

import json
from collections.abc import Mapping
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import xarray as xr

from meterwise.datasets.campaigns.reader import reading_settings
from meterwise.datasets.integrity import checksum
from meterwise.datasets.results.folder import (
    RECORD,
    REPORT,
    claim,
    content_of,
    open_result,
    set_damaged_aside,
    store_path,
)
from meterwise.datasets.results.transaction import PRIVATE, locked, run_mark, staged
from meterwise.datasets.stored import store, store_in_turns
from meterwise.datasets.structures.records import record_files
from meterwise.pipeline.findings.inputs import input_findings
from meterwise.pipeline.findings.summary import Summary, summarise
from meterwise.pipeline.jobs.inputs import open_model, open_readings, stage_inputs
from meterwise.pipeline.jobs.job import Job, model_files, read_job
from meterwise.pipeline.jobs.nominals import lacks_operating_point, with_nominals_from
from meterwise.pipeline.jobs.scenarios import Scenario, scenarios_of
from meterwise.pipeline.report.page import page_of
from meterwise.pipeline.running import record
from meterwise.pipeline.running.scheduler import LOCAL, Scheduler, scheduled, task
from meterwise.pipeline.running.settings import Settings
from meterwise.pipeline.running.sweep import Sweep
from meterwise.pipeline.stage_table import STAGES
from meterwise.schemas.dataset import notes_of
from meterwise.schemas.errors import Problem, raise_problems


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
    return {name: open_result(Path(out), name) for name in outcome.computed}


def run(job: Job, out: Path, settings: Settings) -> Outcome:
    """Run a job into the folder `out`, which changes only once every stage has been stored."""
    if settings.scheduler not in LOCAL:  # a cluster's workers have working folders of their own
        job, out = _absolute(job), out.absolute()
    model = open_model(job)
    scenarios = scenarios_of(job, model) if job.has_scenarios else []
    names = _store_names(job, model, scenarios)
    _require_inputs_elsewhere(job, out, names)
    # Locking writes in the folder, so a folder that is not ours is refused first. It is claimed
    # again under the lock, since another run may have finished in between.
    claim(out, names)
    failure = None
    with locked(out):
        with (
            staged(out) as scratch,
            scheduled(settings.scheduler, settings.workers, settings.progress) as scheduler,
        ):
            earlier = claim(out, names)
            damaged = set_damaged_aside(out, earlier)
            work = _Run(job, model, out, scratch, scheduler, earlier, settings.force)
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
    return Outcome(summary, computed, [name for name in damaged if written["stores"][name]])


def _store_names(job: Job, model: xr.Dataset, scenarios: list[Scenario]) -> list[str]:
    """The stores that a run may write: its model, its stages and its campaign."""
    kind = str(model.attrs["meterwise_dataset"])
    names = [*[kind] * (kind != "modes"), *job.stages]  # stored modes are an input, and stay so
    names += [name for scenario in scenarios if scenario.job for name in scenario.job.stages]
    if job.readings and "sensor" in model.dims:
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
        if "sensor" not in model.dims and job.readings:
            files["campaign"] = record_files(job.readings)
        if (logged := Path(job.campaign_options.get("conditions", ""))).is_file():
            files["campaign" if job.readings else "model"].append(logged)
        hashes = record.hashes_of((path for paths in files.values() for path in paths), scheduler)
        self._inputs = {
            role: record.described(paths, hashes) for role, paths in files.items() if paths
        }
        if job.readings:
            self._inputs["campaign"]["options"] = dict(job.campaign_options)
        self._content = {role: content_of(self._inputs.get(role)) for role in files}
        kind = self._inputs["model"]["kind"] = model.attrs["meterwise_dataset"]
        if kind in ("plant", "structure") and self._is_due(
            kind, record.fingerprint(self._content["model"])
        ):
            self._store(kind, model).compute(scheduler="synchronous")
        self.readings = self._readings() if job.readings else None
        for role, dataset in (("model", model), ("campaign", self.readings)):
            if dataset is not None and "signal" in dataset:  # records are not stored
                self._inputs[role]["summary"] = [
                    *map(str, input_findings(dataset)),
                    *notes_of(dataset),
                ]

    def stages(self) -> dict[str, int]:
        """Compute and store the stages that are due. Each stage counts 1 if computed, else 0."""
        job, tasks, computed = self._job, [], {}
        for name, options in job.stages.items():
            is_design = STAGES[name].campaign == "unused"
            borrows = is_design and bool(job.readings) and lacks_operating_point(self._model)
            readings = None if is_design and not borrows else self._content["campaign"]
            key = record.fingerprint(name, self._content["model"], readings, options)
            computed[name] = int(self._is_due(name, key))
            self._note(name, computed[name], borrows)
            if not computed[name]:
                continue
            given = stage_inputs(name, self._model, self.readings)
            if borrows and self.readings is not None:
                given = (with_nominals_from(self._model, self.readings),)
            # A stage that spreads gives a lazy result, whose blocks join the run's graph. Any other
            # stage is a single task.
            if STAGES[name].spreads:
                tasks.append(self._store(name, STAGES[name].code.function(*given, **options)))
            else:
                path = store_path(self._scratch, name)
                tasks.append(task(_compute_and_store, name, given, options, path, self._mark)())
        self._scheduler.compute(tasks)
        return computed

    def sweep(self, sweep: Sweep) -> dict[str, int]:
        """Compute and store the stages that are due in every scenario, and count the work done."""
        # A failed scenario is always tried again: its cause may lie outside the inputs.
        failed = [name for name, stage in self._earlier["stages"].items() if stage.get("failed")]
        due = [
            name for name, key in sweep.stages.items() if self._is_due(name, key) or name in failed
        ]
        stored = self.readings if self.readings is not None and "reading" in self.readings else None
        results = (
            sweep.results(due, stored, self._out / PRIVATE / "pieces", self._force) if due else {}
        )
        self._scheduler.compute([self._store(name, result) for name, result in results.items()])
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
        """The content of `run.json` for the folder, once this run is in it."""
        sums = {store.stem: checksum(store) for store in self._scratch.glob("*.zarr")}
        written = record.new_record(self._earlier, self._inputs, self._stages, self._stores, sums)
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
        """Record a store's fingerprint, and say whether the store must be computed."""
        self._stores[name] = key
        return self._force or self._earlier["stores"].get(name) != key

    def _note(self, stage: str, computed: int, borrows: bool = False) -> None:
        """Record a stage. One that was skipped keeps its earlier entry."""
        entry = record.stage_entry(self._job, stage, self._inputs, borrows)
        self._stages[stage] = entry if computed else self._earlier["stages"][stage]

    def _store(self, name: str, dataset: xr.Dataset) -> Any:
        """A delayed task that writes a dataset into the scratch folder."""
        return store(dataset.assign_attrs(run=self._mark), store_path(self._scratch, name))


def _read_and_store(job: Job, plant: xr.Dataset, path: Path, mark: str) -> None:
    store_in_turns(open_readings(job, plant).assign_attrs(run=mark), "reading", path)


def _compute_and_store(
    stage: str, given: tuple[Any, ...], options: Mapping[str, Any], path: Path, mark: str
) -> None:
    result = STAGES[stage].code.function(*given, **options)
    store(result.assign_attrs(run=mark), path).compute()
