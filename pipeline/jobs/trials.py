"""A Monte Carlo trial: its faults, drawn from the seed and its number, and its readings."""

from typing import Any

import numpy as np
import xarray as xr

from meterwise.datasets.campaigns.simulator import Fault, simulate_campaign
from meterwise.datasets.structures.simulator import simulate_records
from meterwise.pipeline.jobs.job import Job
from meterwise.schemas.dataset import texts
from meterwise.schemas.errors import InputError, Problem
from meterwise.schemas.files.job import MonteCarloEntry
from meterwise.schemas.models.plant import balance_matrix, calibration
from meterwise.stages.options import positions
from meterwise.stages.reconciliation.uncertainty import ReadingSd

MAX_CELLS = 10**8

_SD_OF_A_FAULT, _SHARE_OF_A_SPRING = (2.0, 7.0), (0.01, 0.1)


def draw_faults(job: Job, model: xr.Dataset) -> list[Fault]:
    """Sizes are in sd, or for a structure the fraction that a spring loses."""
    plan, random = _plan(job, 0)
    if "signal" in model:
        raise InputError(Problem("monte_carlo needs a model", "Give a structure file."))
    vibrates = "spring" in model.dims
    kind = "spring" if vibrates else "node" if plan.kind == "leak" else "sensor"
    pool = texts(model["balance"][model["is_node"]] if kind == "node" else model[kind])
    if plan.targets:
        pool = [pool[one] for one in positions("targets", plan.targets, pool, f"a {kind}")]
    low, high = sorted(plan.size or (_SHARE_OF_A_SPRING if vibrates else _SD_OF_A_FAULT))
    length = plan.rows if vibrates else plan.length or max(1, plan.rows // 10)
    width = max(model.sizes.get(dim, 0) for dim in ("variable", "sensor", "dof", "candidate"))
    for wrong, cause in (
        (plan.rows * width > MAX_CELLS, f"rows is past the limit of {MAX_CELLS // width:,} here"),
        (plan.faults > len(pool), f"faults is {plan.faults}, among {len(pool)} {kind}s"),
        (length > plan.rows, f"length is {length}, in {plan.rows} rows"),
        (vibrates and high >= 1, "size is the fraction that a spring loses, and must be under 1"),
    ):
        if wrong:
            raise InputError(Problem(f"in monte_carlo, {cause}", "Lower it.", str(job.file)))
    start = int(random.integers(plan.rows - length + 1))
    faults = []
    for target in random.permutation(len(pool))[: plan.faults]:
        size, sign = random.uniform(low, high), random.choice([-1.0, 1.0])
        size *= sign if kind == "sensor" else 1.0
        faults.append(Fault(pool[target], float(size), start, start + length, plan.kind))
    return faults


def trial_labels(faults: list[Fault]) -> dict[str, Any]:
    """What a trial injected, as coordinates. Size and rows are those of its first fault."""
    labels: dict[str, Any] = {"injected": "; ".join(one.target for one in faults)}
    for part in ("size", "start", "stop") if faults else ():
        labels[f"injected_{part}"] = getattr(faults[0], part)
    return labels


def simulated(job: Job, faults: list[Fault], model: xr.Dataset) -> xr.Dataset:
    """The trial's campaign, or records."""
    plan, random = _plan(job, 1)
    seed = int(random.integers(2**31))
    if "spring" in model.dims:
        damage = {one.target: one.size for one in faults}
        return simulate_records(model, plan.rows, seed=seed, damage=damage)
    sd = _fault_sd(model) if faults else {}
    return simulate_campaign(
        model,
        plan.rows,
        seed=seed,
        faults=[
            Fault(
                one.target,
                one.size * sd.get((one.kind == "leak", one.target), 1.0),
                one.start,
                one.stop,
                one.kind,
            )
            for one in faults
        ],
        gaps=plan.gaps,
        autocorrelation=plan.autocorrelation,
        variation=plan.variation,
    )[["reading"]]


def _plan(job: Job, stream: int) -> tuple[MonteCarloEntry, np.random.Generator]:
    plan = job.sweep.monte_carlo
    assert plan is not None
    assert job.trial is not None
    return plan, np.random.default_rng([plan.seed, job.trial, stream])


def _fault_sd(plant: xr.Dataset) -> dict[tuple[bool, str], float]:
    """The sd of each sensor's typical reading and, under True, of each node's imbalance."""
    truth = simulate_campaign(plant, 1, variation=0.0)["true_value"].to_numpy()[0]
    measures, (slope, intercept) = plant["sensor_variable"].to_numpy(), calibration(plant)
    sd = ReadingSd(plant)(truth[measures] * slope + intercept)
    imbalance = np.sqrt(balance_matrix(plant)[0][:, measures].power(2) @ (sd / slope) ** 2)
    return {
        (is_leak, name): float(size)
        for is_leak, dim, sizes in ((False, "sensor", sd), (True, "balance", imbalance))
        for name, size in zip(texts(plant[dim]), sizes, strict=True)
    }
