"""A job's scenarios as one dask graph, in which equal work is one task.

Each task leaves its result as a piece on disk, named by its fingerprint. A piece that is already
there is not computed again, which is what resumes an interrupted sweep.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import xarray as xr

from meterwise.datasets.campaigns.reader import reading_settings
from meterwise.datasets.plants.tables import plant_tables
from meterwise.datasets.results.gather import ScenarioPiece, gather
from meterwise.datasets.results.pieces import Header, discard, read_header, save_piece
from meterwise.datasets.yaml_text import overlaid
from meterwise.pipeline.jobs.inputs import open_model, open_readings, stage_inputs
from meterwise.pipeline.jobs.job import Job, model_files, model_kind
from meterwise.pipeline.jobs.scenarios import Scenario, varied_values
from meterwise.pipeline.jobs.trials import draw_faults, simulated
from meterwise.pipeline.jobs.variants import changed_model, in_service, model_content, named_files
from meterwise.pipeline.running.record import fingerprint, hashes_of
from meterwise.pipeline.running.scheduler import Scheduler
from meterwise.pipeline.running.steps import Step, as_tasks
from meterwise.pipeline.stage_table import STAGES
from meterwise.schemas.errors import InputError, Problem
from meterwise.schemas.models.campaign import CELLS_PER_BLOCK


@dataclass(frozen=True)
class Failure:
    cause: str


class Sweep:
    """`stages` gives each stage's fingerprint, and `computed` counts the scenarios it took."""

    def __init__(
        self, job: Job, model: xr.Dataset, scenarios: Sequence[Scenario], scheduler: Scheduler
    ) -> None:
        self._base, self._model, self._scenarios, self._scheduler = job, model, scenarios, scheduler
        self._contents: dict[Path, Any] = {}
        self._steps: dict[tuple[str, str], Step] = {}
        jobs = {one.name: one.job for one in scenarios if one.job}
        files = {name: self._model_files(job) for name, job in jobs.items()}
        paths = [one for name, job in jobs.items() for one in (*files[name], *job.readings)]
        self._hashes = hashes_of([*paths, *job.readings], scheduler)
        self._model_keys = {
            name: fingerprint([self._hash(one) for one in files[name]], job.overlay)
            for name, job in jobs.items()
        }
        wanted = {*job.stages, *(stage for one in jobs.values() for stage in one.stages)}
        self._keys = {
            stage: {
                name: self._key(name, job, stage)
                for name, job in jobs.items()
                if stage in job.stages
            }
            for stage in STAGES
            if stage in wanted
        }
        listed = [(one.name, one.values, one.error) for one in scenarios]
        self.stages = {stage: fingerprint(listed, keys) for stage, keys in self._keys.items()}
        self.computed = dict.fromkeys(self.stages, 0)

    def results(
        self, stages: Sequence[str], stored: xr.Dataset | None, folder: Path, force: bool
    ) -> dict[str, xr.Dataset]:
        """Compute what `folder` lacks, and gather. `stored` is the job's own campaign."""
        folder.mkdir(exist_ok=True)
        pieces: dict[str, ScenarioPiece | str] = {}
        tasks: dict[str, Step] = {}
        for scenario in self._scenarios:
            for stage in stages:
                key = self._keys[stage].get(scenario.name)
                if key is None or key in pieces or key in tasks:
                    continue
                if not force and (header := read_header(folder / key)):
                    pieces[key] = ScenarioPiece(folder / key, header)
                else:
                    tasks[key] = self._unit(scenario, stage, stored, folder / key)
                    self.computed[stage] += 1
        outcomes = self._scheduler.compute(as_tasks(list(tasks.values())), Failure)
        for key, one in zip(tasks, outcomes, strict=True):
            pieces[key] = (
                one.cause if isinstance(one, Failure) else ScenarioPiece(folder / key, one)
            )

        causes = [one.error for one in self._scenarios if one.error]
        causes += [one for one in pieces.values() if isinstance(one, str)]
        if stages == list(self.stages) and all(isinstance(one, str) for one in pieces.values()):
            problems = map(Problem, list(dict.fromkeys(causes))[:5])
            raise InputError(Problem("every scenario failed", file=str(self._base.file)), *problems)
        varied = varied_values(self._scenarios)
        return {
            stage: gather(
                stage,
                {
                    one.name: one.error or pieces.get(self._keys[stage].get(one.name, ""))
                    for one in self._scenarios
                },
                varied,
            )
            for stage in stages
        }

    def with_other_readings(self) -> list[str]:
        """The scenarios that name a campaign of their own, or read the job's in their own way."""
        own = self._base.readings, self._base.campaign_options
        jobs = [(one.name, one.job) for one in self._scenarios if one.job]
        return [name for name, job in jobs if (job.readings, job.campaign_options) != own]

    def tidy(self, folder: Path) -> None:
        """Delete the pieces of these stages that no scenario has any use for."""
        wanted = {key for keys in self._keys.values() for key in keys.values()}
        ours = {*self.stages, "partial"}
        found = folder.iterdir() if folder.is_dir() else ()
        discard([one for one in found if one.name.split("-")[0] in ours and one.name not in wanted])

    def _hash(self, path: Path) -> str:
        return self._hashes.get(path) or f"no {path}"

    def _content(self, path: Path) -> Any:
        if path not in self._contents:
            self._contents[path] = _guarded(model_content, path)
        return self._contents[path]

    def _model_files(self, job: Job) -> list[Path]:
        if job.model == self._base.model and not job.overlay:
            return model_files(job.model, self._model)
        content = overlaid(self._content(job.model), job.overlay)
        return [*(plant_tables(job.model) or [job.model]), *named_files(content, job.model)]

    def _readings_key(self, job: Job) -> str:
        if job.trial is not None:
            return fingerprint(job.sweep.monte_carlo, job.trial)
        return fingerprint([self._hash(one) for one in job.readings], job.campaign_options)

    def _key(self, scenario: str, job: Job, stage: str) -> str:
        readings = None if STAGES[stage].campaign == "unused" else self._readings_key(job)
        if readings and job.trial is not None:
            readings += repr(draw_faults(job, self._model))
        parts = self._model_keys[scenario], job.without, readings, job.stages[stage]
        return f"{stage}-{fingerprint(*parts)}"

    def _shared(self, kind: str, key: str, make: Callable[[], Step]) -> Step:
        if (kind, key) not in self._steps:
            self._steps[kind, key] = make()
        return self._steps[kind, key]

    def _given(self, key: str, value: Any) -> Step:
        """A value that enters the graph once, however many tasks use it."""
        return self._shared("given", key, lambda: Step(_itself, value))

    def _unit(self, scenario: Scenario, stage: str, stored: xr.Dataset | None, path: Path) -> Step:
        job, model_key = scenario.job, self._model_keys[scenario.name]
        assert job is not None
        base = self._given("model", self._model)

        def model() -> Step:
            if job.overlay:
                content = self._given(f"content of {job.model}", self._content(job.model))
                return Step(_guarded, _changed, job, content)
            return base if job.model == self._base.model else Step(_guarded, open_model, job)

        def readings() -> Step:
            if job.trial is not None:
                return Step(_guarded, simulated, job, draw_faults(job, self._model), own)
            return self._shared("readings", key, opened)

        def opened() -> Step:
            if stored is not None and key == self._readings_key(self._base):
                return Step(_guarded, _held, stored)
            return Step(_guarded, _opened, job, base)

        own = self._shared("model", model_key, model)
        if STAGES[stage].campaign == "unused" or not (job.readings or job.trial is not None):
            return Step(_guarded, _stage, stage, job, path, own)
        key = self._readings_key(job)
        read = self._shared(key, model_key, readings)
        if job.trial is not None or own is base:
            return Step(_guarded, _stage, stage, job, path, own, read)
        return Step(_guarded, _stage_on_fitting, stage, job, path, own, base, read)


def _guarded(function: Callable[..., Any], *arguments: Any) -> Any:
    """The function's result, or why it or one of its inputs failed. A failing disk stops all."""
    if failed := [one for one in arguments if isinstance(one, Failure)]:
        return failed[0]
    try:
        return function(*arguments)
    except InputError as error:
        return Failure(" ".join(error.lines()))
    except OSError:
        raise
    except Exception as error:
        return Failure(f"meterwise failed with {type(error).__name__}: {error}.")


def _itself(value: Any) -> Any:
    return value


def _changed(job: Job, content: Any) -> xr.Dataset:
    return changed_model(content, job.overlay, job.model, model_kind(job.model))


def _held(readings: xr.Dataset) -> xr.Dataset:
    """A campaign of one block is held in memory. A longer one is read by each task as it goes."""
    small = sum(one.size for one in readings.data_vars.values()) <= CELLS_PER_BLOCK
    return readings.compute() if small else readings


def _opened(job: Job, model: xr.Dataset) -> xr.Dataset:
    return _held(open_readings(job, model))


def _stage_on_fitting(
    stage: str, job: Job, path: Path, model: xr.Dataset, base: xr.Dataset, readings: Any
) -> Header:
    """Use the readings as opened for the job's own model, unless this one reads them otherwise."""
    if "sensor" in model.dims and reading_settings(model).items() - reading_settings(base).items():
        readings = _opened(job, model)
    return _stage(stage, job, path, model, readings)


def _stage(stage: str, job: Job, path: Path, *inputs: xr.Dataset) -> Header:
    model, *readings = (one if "reading" in one else in_service(one, job.without) for one in inputs)
    given = stage_inputs(stage, model, *readings)
    return save_piece(STAGES[stage].code.function(*given, **job.stages[stage]), path)
