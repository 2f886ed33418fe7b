"""The work of one run: computing and storing what is due."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import xarray as xr

from meterwise.datasets.campaigns.reader import reading_settings
from meterwise.datasets.integrity import KnownSums, sha256
from meterwise.datasets.results.folder import (
    DIAGNOSIS,
    UNCLOSED,
    content_of,
    open_result,
    store_path,
)
from meterwise.datasets.results.transaction import PRIVATE
from meterwise.datasets.stored import store, store_in_turns
from meterwise.datasets.structures.records import record_files
from meterwise.pipeline.findings.inputs import input_findings
from meterwise.pipeline.findings.summary import BYTES_OF_A_VARIABLE
from meterwise.pipeline.jobs.inputs import open_readings, stage_inputs
from meterwise.pipeline.jobs.job import Job, model_files
from meterwise.pipeline.jobs.nominals import lacks_operating_point, with_nominals_from
from meterwise.pipeline.jobs.unused_tags import with_unused_tags
from meterwise.pipeline.running import record
from meterwise.pipeline.running.closings import CLOSED, read_closings
from meterwise.pipeline.running.scheduler import Scheduler, task
from meterwise.pipeline.running.settings import Settings
from meterwise.pipeline.running.sweep import Sweep
from meterwise.pipeline.stage_table import STAGES
from meterwise.schemas.dataset import notes_of
from meterwise.schemas.errors import InputError, Problem
from meterwise.stages.reconciliation.days import with_days


class Work:
    """Fills the scratch folder with the stores that the folder lacks, or holds for other inputs."""

    def __init__(
        self,
        job: Job,
        model: xr.Dataset,
        out: Path,
        scratch: Path,
        scheduler: Scheduler,
        earlier: Mapping[str, Any],
        settings: Settings,
        known: KnownSums,
    ) -> None:
        self._known = known
        self._job, self._model, self._out, self._scratch = job, model, out, scratch
        self._scheduler, self._earlier, self._force = scheduler, earlier, settings.force
        self._finished = settings.finished
        self._closings = read_closings(out, earlier)
        self._mark = scratch.name.removeprefix("partial-")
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
        hashes = record.hashes_of((path for paths in files.values() for path in paths), known)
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
            used = [name for name, variable in model.variables.items() if variable.size]
            self._store(kind, model[used] if kind == "plant" else model)
        self.readings = self._readings() if job.readings else None
        for role, dataset in (("model", model), ("campaign", self.readings)):
            if dataset is not None and "signal" in dataset:  # records are not stored
                self._inputs[role]["summary"] = [
                    *map(str, input_findings(dataset)),
                    *notes_of(dataset),
                ]

    def stages(self) -> dict[str, int]:
        """Compute and store the stages that are due. Each stage counts 1 if computed, else 0."""
        job = self._job
        if DIAGNOSIS in job.stages and self._holds_the_same_isolate():
            stages = dict(job.stages)
            stages["isolate"] = stages.pop(DIAGNOSIS)
            job = self._job = replace(job, stages=stages)
        computed: dict[str, int] = {}
        if job.diagnosis in job.stages:  # the others read its result from the store
            computed = self._compute([job.diagnosis], set())
        others = [name for name in job.stages if name != job.diagnosis]
        dependent = {name for name in others if job.diagnosis_options(name) is not None}
        computed |= self._compute(others, dependent if computed.get(job.diagnosis) else set())
        return {name: computed[name] for name in job.stages}

    def _holds_the_same_isolate(self) -> bool:
        """Whether the folder's result of isolate is the very diagnosis that the job needs."""
        wanted = self._fingerprint(DIAGNOSIS, self._content["campaign"])
        return not self._force and self._earlier["stores"].get("isolate") == wanted

    def _compute(self, names: list[str], outdated: set[str]) -> dict[str, int]:
        """Compute together those of some stages that are due, or known to be `outdated`."""
        tasks = {}
        computed = {}
        for name in names:
            is_design = STAGES[name].campaign == "unused"
            borrows = is_design and bool(self._job.readings) and lacks_operating_point(self._model)
            readings = None if is_design and not borrows else self._content["campaign"]
            is_due = self._is_due(name, self._fingerprint(name, readings))
            if name == "account" and self._closings.log:
                is_due |= self._is_due(UNCLOSED, self._stores[name])
            computed[name] = int(is_due or name in outdated)
            self._note(name, computed[name], borrows)
            if not computed[name]:
                continue
            given = stage_inputs(name, self._model, self.readings)
            if borrows and self.readings is not None:
                given = (with_nominals_from(self._model, self.readings),)
            if self._job.diagnosis_options(name) is not None:
                given = (*given, self._diagnosis())
            tasks[name] = self._task(name, given, self._job.stages[name])
            if tasks[name] is None:
                del tasks[name]
                self._finished(STAGES[name].name)
        steps = [STAGES[name].name for name in tasks]
        self._scheduler.compute(list(tasks.values()), finished=lambda i: self._finished(steps[i]))
        return computed

    def _fingerprint(self, stage: str, readings: Any) -> str:
        """The fingerprint of a stage's result, given the content of its readings."""
        options = self._job.stages[stage], self._job.diagnosis_options(stage)
        return record.fingerprint(STAGES[stage].name, self._content["model"], readings, options)

    def _diagnosis(self) -> xr.Dataset:
        """The result of isolate, as this run has stored it or as the folder holds it."""
        name = self._job.diagnosis
        is_new = store_path(self._scratch, name).exists()
        return open_result(self._scratch if is_new else self._out, name, BYTES_OF_A_VARIABLE)

    def _task(self, name: str, given: tuple[Any, ...], options: Mapping[str, Any]) -> Any:
        """The task that computes a stage and stores it, or None if that is already done."""
        if not STAGES[name].spreads:
            path = store_path(self._scratch, name)
            return task(_compute_and_store, name, given, options, path, self._mark)()
        # A stage that spreads gives a lazy result, whose blocks join the run's graph.
        result = STAGES[name].run(*given, **options)
        if STAGES[name].name == "isolate":
            result = with_unused_tags(result, self._job, *given)
        elif name == "account":
            result = with_days(result, *given, **options)
            if self._closings.log:
                self._store(UNCLOSED, result).compute()
                result = self._closings.put_into(result)
        return self._store(name, STAGES[name].validated(result))

    def sweep(self, sweep: Sweep) -> dict[str, int]:
        """Compute and store the stages that are due in every scenario, and count the work done."""
        if self._closings.log and "account" in sweep.stages:
            cause = "periods have been closed here, and scenarios would replace their account"
            raise InputError(Problem(cause, "Choose another folder.", str(self._out)))
        if sweep.own_files:
            self._inputs["scenarios"] = record.described(sweep.own_files, sweep.own_files)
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
        if due:
            self._finished("scenarios")
        for name in sweep.stages:
            self._note(name, name in due)
        for name, result in results.items():
            causes = zip(result["scenario"].values, result["scenario_error"].values, strict=True)
            self._stages[name] |= {
                "scenarios": result.sizes["scenario"],
                "failed": {scenario: cause for scenario, cause in causes if cause},
                "other_readings": sweep.with_other_readings(),
                "own_inputs": sweep.with_own_inputs(),
            }
        return sweep.computed

    def record(self) -> dict[str, Any]:
        """The content of `run.json` for the folder, once this run is in it."""
        sums = {store.stem: sha256(store, self._known) for store in self._scratch.glob("*.zarr")}
        if self._closings.log:
            sums[CLOSED] = sha256(self._out / CLOSED)
        written = record.new_record(self._earlier, self._inputs, self._stages, self._stores, sums)
        if self._job.fetched:
            written["inputs"]["campaign"]["notes"] = self._job.fetched.notes
        return written | {"description": self._job.description}

    def _readings(self) -> xr.Dataset:
        """A campaign is read once, into the folder, where the stages and the report find it."""
        if "sensor" not in self._model.dims:
            return open_readings(self._job, self._model)
        key = record.fingerprint(
            self._content["campaign"], reading_settings(self._model, self._job.campaign_options)
        )
        if not self._is_due("campaign", key):
            return open_result(self._out, "campaign")
        path = store_path(self._scratch, "campaign")
        self._scheduler.call(_read_and_store, self._job, self._model, path, self._mark)
        self._finished("reading")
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
    store_in_turns(open_readings(job, plant).assign_attrs(run=mark), path)


def _compute_and_store(
    stage: str, given: tuple[Any, ...], options: Mapping[str, Any], path: Path, mark: str
) -> None:
    result = STAGES[stage].validated(STAGES[stage].run(*given, **options))
    store(result.assign_attrs(run=mark), path).compute()
