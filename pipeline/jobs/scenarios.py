"""The scenarios of a job.

They are every combination of the cases that it names, the values of its grid, its sensors out of
service and its Monte Carlo trials.
"""

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import combinations, product
from math import comb, prod
from typing import Any, NamedTuple

import xarray as xr

from meterwise.datasets.yaml_text import line_of, overlaid
from meterwise.pipeline.jobs.inputs import open_model, open_readings, stage_inputs
from meterwise.pipeline.jobs.job import Job, job_of, model_kind
from meterwise.pipeline.jobs.trials import draw_faults, trial_labels
from meterwise.pipeline.jobs.variants import changed_model, model_content
from meterwise.pipeline.stage_table import STAGES
from meterwise.schemas.dataset import texts
from meterwise.schemas.errors import InputError, Problem, listing, raise_problems, suggest
from meterwise.schemas.files.job import SweepEntry

MAX_SCENARIOS = 100_000
"""A grid multiplies quickly. The limit turns a slip into an error, not into hours of work."""

BASE = "base"

_MODELS, _READINGS = ("plant", "structure"), ("campaign", "records")


class Scenario(NamedTuple):
    """A variant of a job. `values` are what the sweep varied; `error` says why `job` is None."""

    name: str
    values: Mapping[str, Any]
    job: Job | None
    error: str = ""


@dataclass(frozen=True)
class _Choice:
    """One value along one axis of a sweep. A scenario takes a choice from each axis."""

    label: str
    values: Mapping[str, Any]
    overlay: Mapping[str, Any] = field(default_factory=dict)
    without: tuple[str, ...] = ()
    trial: int | None = None


def scenarios_of(job: Job, model: xr.Dataset) -> list[Scenario]:
    """List a job's scenarios. `model` is the job's own model, unchanged.

    A scenario that cannot be made keeps its error, so that the others still run.
    """
    sensors = next(
        texts(model[dim]) for dim in ("sensor", "candidate", "channel") if dim in model.dims
    )
    sweep, named = job.sweep, job.content.get("scenarios") or {}
    named = {BASE: None, **named} if named else {}
    counts = sorted(set(sweep.out_of_service))
    trials = sweep.monte_carlo.trials if sweep.monte_carlo else 0
    # The scenarios are counted before they are listed, since the list could fill the memory.
    total = prod(map(len, sweep.grid.values())) * max(1, len(named)) * max(1, trials)
    total *= 1 + sum(comb(len(sensors), count) for count in counts)
    if total > MAX_SCENARIOS:
        cause = f"the sweep has {total:,} scenarios, past the limit of {MAX_SCENARIOS:,}"
        raise _refusal(job, cause, "Vary fewer values, or split the job.", "sweep")

    outages = [(), *(out for count in counts for out in combinations(sensors, count))]
    axes = [
        [_Choice(name, {"case": name}, overlay or {}) for name, overlay in named.items()],
        *(_grid_axis(job, path, values) for path, values in sweep.grid.items()),
        [_outage(out) for out in outages if counts],
        [_Choice(f"trial {trial}", {"trial": trial}, trial=trial) for trial in range(trials)],
    ]
    axes = [axis for axis in axes if axis]
    if len(axes) == 1 and named:  # the name says it all
        axes = [[replace(choice, values={}) for choice in axes[0]]]
    scenarios = [_scenario(job, model, choices) for choices in product(*axes)]
    if len({scenario.name for scenario in scenarios}) < len(scenarios):
        raise _refusal(job, "the grid lists a value twice", "Remove one.", "sweep", "grid")
    return scenarios


def varied_values(scenarios: Sequence[Scenario]) -> dict[str, list[Any]]:
    """The coordinates along `scenario`: lists of names, numbers where all are, or else text."""
    columns = {}
    for name in dict.fromkeys(name for scenario in scenarios for name in scenario.values):
        given = [scenario.values.get(name) for scenario in scenarios]
        column: list[Any] = ["" if value is None else str(value) for value in given]
        if name in ("out_of_service", "injected"):
            column = [tuple(names or ()) for names in given]
        elif name != "case":
            with suppress(ValueError):
                column = [
                    value if type(value) is int else float(text or "nan")
                    for value, text in zip(given, column, strict=True)
                ]
        columns[name] = column
    return columns


def _outage(out: tuple[str, ...]) -> _Choice:
    label = f"without {' and '.join(out)}" if out else "all in service"
    return _Choice(label, {"out_of_service": out}, without=out)


def _grid_axis(job: Job, path: str, values: list[Any]) -> list[_Choice]:
    """A choice for each value that the grid gives to a dotted path, as "plant.sensors.A.sd"."""
    known = {key: job.content.get(key) for key in ("stages", "sweep", *_READINGS)}
    known |= {key: model_content(job.model) for key in _MODELS if job.content.get(key)}
    roots = [key for key in known if known[key] is not None]
    if (root := path.partition(".")[0]) not in roots or path.startswith(
        ("sweep.grid", "sweep.out")
    ):
        fix = f"Start it with one of {listing(roots)}, as in stages.isolate.alpha."
        cause = f'the grid varies "{path}", which is not in this job'
        raise _refusal(job, cause, suggest(root, roots, fix), "sweep", "grid", path)
    try:
        places = list(_places(known, path))
    except LookupError as error:
        cause = f'the grid varies "{path}", but there is no "{error.args[0]}" there'
        raise _refusal(job, cause, error.args[1], "sweep", "grid", path) from None
    # The path becomes the name of a stored coordinate, and so of a folder on disk.
    name = re.sub(r"[^\w.\- %]", "_", path.replace("*", "all"))
    if name in (*_MODELS, *_READINGS):
        name += "_file"
    choices = []
    for value in values:
        overlay: dict[str, Any] = {}
        for *parents, key in places:
            branch = overlay
            for parent in parents:
                branch = branch.setdefault(parent, {})
            branch[key] = value
        shown = _shown(value)
        choices.append(_Choice(f"{path}={shown}", {name: shown}, overlay))
    return choices


def _shown(value: Any) -> str:
    """A value of the grid as YAML would write it, for a scenario's name."""
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{key}: {_shown(inner)}" for key, inner in value.items()) + "}"
    if isinstance(value, list):
        return f"[{', '.join(map(_shown, value))}]"
    return "null" if value is None else str(value)


def _places(content: Any, path: str, depth: int = 0) -> Iterator[tuple[str, ...]]:
    """The keys that a dotted path leads through. Names may hold dots, and * is every entry."""
    entries = content if isinstance(content, Mapping) else {}
    first, _, rest = path.partition(".")
    keys = [key for key in entries if path == key or path.startswith(f"{key}.")]
    if first == "*" and entries:
        keys = list(entries)
    elif keys:
        # With the entries "feed" and "feed.Cu", the path "feed.Cu.min" means the longer one.
        keys = [max(keys, key=len)]
        rest = path[len(keys[0]) + 1 :]
    elif not rest and first != "*":  # a key that has its default so far
        keys = [first]
    elif (
        depth == 2
        and first != "*"
        and not any(isinstance(inner, Mapping) for inner in entries.values())
    ):
        yield first, rest  # values by name, such as stages.placement.max_sd.feed
        return
    else:
        raise LookupError(
            first, suggest(first, entries, f"There are {listing(entries) or 'none'}.")
        )
    for key in keys:
        for deeper in _places(entries.get(key), rest, depth + 1) if rest else [()]:
            yield key, *deeper


def _scenario(base: Job, model: xr.Dataset, choices: Sequence[_Choice]) -> Scenario:
    """Apply a choice from each axis to the job.

    Changes to the job file are applied here. Changes to the model file are only collected, as the
    job's `overlay`, because the workers build the models.
    """
    name = ", ".join(choice.label for choice in choices)
    values = {key: value for choice in choices for key, value in choice.values.items()}
    assert base.file is not None
    content: Any = overlaid(base.content, {"scenarios": None, "sweep": {"grid": None}})
    overlay: dict[str, Any] = {}
    for choice in choices:
        changes = {key: change for key, change in choice.overlay.items() if change != {}}
        for key in changes.keys() & _MODELS:
            if isinstance(changes[key], Mapping) and content.get(key):
                overlay = _stacked(overlay, changes.pop(key))
        # A bare file name is spelt out as {path: FILE}, so that other options merge with it.
        for key in changes.keys() & _READINGS:
            if isinstance(changes[key], str | list):
                changes[key] = {"path": changes[key]}
            if isinstance(content.get(key), str | list):
                content = overlaid(content, {key: {"path": content[key]}})
        content = overlaid(content, changes)
    try:
        job = job_of(content, base.file) if any(choice.overlay for choice in choices) else base
        if job.problems:
            raise InputError(*job.problems)
        job = replace(
            job,
            content={},
            sweep=SweepEntry(monte_carlo=job.sweep.monte_carlo),
            overlay=overlay,
            without=sum((choice.without for choice in choices), ()),
            trial=choices[-1].trial,
        )
        if job.trial is not None:
            values |= trial_labels(draw_faults(job, model))
    except InputError as error:
        return Scenario(name, values, None, " ".join(error.lines()))
    return Scenario(name, values, job)


def _stacked(first: Any, second: Any) -> Any:
    """Merge two overlays. Unlike applying them, this keeps each None, which removes an entry."""
    if not (isinstance(first, Mapping) and isinstance(second, Mapping)):
        return second
    return {**first, **{key: _stacked(first.get(key), change) for key, change in second.items()}}


def _refusal(job: Job, cause: str, fix: str, *place: str) -> InputError:
    """An error that points at the line of the job file where the keys in `place` lead."""
    return InputError(Problem(cause, fix, str(job.file), line_of(job.content, *place)))


def scenario_problems(base: Job, model: xr.Dataset) -> tuple[int, list[Problem]]:
    """How many scenarios there are, and what is wrong with their options and models."""
    scenarios, problems, seen = scenarios_of(base, model), [], set()
    for name, _, job, error in scenarios:
        try:
            # Scenarios with the same files, overlay and stages are checked once.
            key = repr((job.model, job.overlay, list(job.stages), job.readings)) if job else ""
            if job and key not in seen:
                seen.add(key)
                if job.overlay:
                    content, kind = model_content(job.model), model_kind(job.model)
                    variant = changed_model(content, job.overlay, job.model, kind)
                else:
                    variant = model if job.model == base.model else open_model(job)
                for stage in job.stages if "sensor" in variant.dims else ():
                    raise_problems(STAGES[stage].problems(stage_inputs(stage, variant)[0]))
                if job.readings != base.readings and job.readings:
                    open_readings(job, variant)
        except InputError as failure:
            error = " ".join(failure.lines())
        if error:
            line = line_of(base.content, "scenarios", name.partition(", ")[0])
            problems.append(Problem(f'scenario "{name}" fails: {error}', "", str(base.file), line))
    return len(scenarios), problems
