"""The isolate stage: which meter lies or which node leaks, since when and by how much."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import dask
import numpy as np
import xarray as xr

from meterwise.schemas.errors import InputError, Problem, raise_problems
from meterwise.schemas.isolate import ISOLATE
from meterwise.schemas.plant import PLANT
from meterwise.stages.blocks import Section, aligned_readings, map_rows, zone_of
from meterwise.stages.core.compiled import Floats
from meterwise.stages.estimation.reconcile import assumptions, plant_problems, windows
from meterwise.stages.isolation import rows
from meterwise.stages.isolation.balance_tests import BalanceTests
from meterwise.stages.isolation.episodes import Episode, durations, episode_table, episodes_of
from meterwise.stages.isolation.hypotheses import Hypotheses
from meterwise.stages.isolation.model_check import check_model
from meterwise.stages.isolation.noise import MIN_ROWS, median
from meterwise.stages.isolation.sections import Examiner, Report
from meterwise.stages.options import require_within


def isolate(
    plant: xr.Dataset,
    campaign: xr.Dataset,
    *,
    alpha: float = 0.05,
    leaks: bool = True,
    pool: bool = True,
) -> xr.Dataset:
    """Find the faults in a campaign, and estimate the true values with them set aside.

    `alpha` is the chance that a campaign with no fault gives any episode at all. `leaks` adds a
    leak at each node to the hypotheses. With `pool` false, each row is a campaign of its own.

    The episodes are sought at once, in one pass over the readings. The variables along time are
    lazy if the campaign is.

    >>> from meterwise.datasets import Fault, simulate_campaign, simulate_plant
    >>> plant = simulate_plant(12)
    >>> result = isolate(plant, simulate_campaign(plant, 200, faults=[Fault("F3", 30, 50, 90)]))
    >>> result["episode_target"].item(), result["episode_kind"].item(), int(result["faulty"].sum())
    ('F3', 'step', 40)
    """
    require_within(alpha=(alpha, 1e-12, 0.5))
    plant = PLANT.validate(plant)
    raise_problems(plant_problems(plant))
    reading = aligned_readings(plant, campaign)
    time = reading["time"].to_numpy()
    if not time.size:
        raise InputError(Problem("the campaign has no rows", "Check the selection."))
    model = Hypotheses(plant, leaks)
    plant, reading = model.plant, model.periods.readings(reading, campaign)

    unknown = np.zeros(model.sensors, np.bool_)
    examiner = Examiner(model, time.size, alpha, pool, dict(campaign.attrs), lively=unknown)
    reports = _examine(examiner, reading)
    sample = np.concatenate([one.sample for one in reports])
    checks = check_model(model, sample, np.concatenate([one.sample_aside for one in reports]))
    findings = (finding for one in reports for finding in one.findings)
    episodes = episodes_of(model, findings, time.size, pool, checks["stated_sd"])

    nodes = np.flatnonzero(plant["is_node"])
    coords = {name: plant[name].to_numpy() for name in ("variable", "unit", "sensor", "balance")}
    coords["node"] = coords["balance"][nodes]
    tables = {
        **coords,
        **episode_table(model, episodes, time, alpha),
        **_verdicts(model, reports, episodes),
        **checks,
    }
    part = ISOLATE.part(tables)
    part.validate(part.assemble(tables))
    dtypes = rows.DTYPES | ({"at_bound": np.int8} if model.has_limits else {})
    task = rows.Rows(
        model,
        BalanceTests(model),
        np.searchsorted(nodes, model.leak_balances),
        coords,
        dtypes,
        *rows.marks(episodes),
    )
    values = map_rows(task, reading, ISOLATE, coords, dtypes, windows(model, time.size))
    notes = [*assumptions(model, time.size), *_caveats(reports, time, pool)]
    if model.periods.has_tanks:
        notes.append("A level gauge that drifts steadily looks like a leak from its tank.")
    attrs = {"alpha": alpha, "pool": int(pool), "notes": notes, **zone_of(campaign)}
    return model.periods.own_part(ISOLATE.assemble({**values, **tables}, **attrs))


def _examine(examiner: Examiner, reading: xr.DataArray) -> Sequence[Report]:
    """A report on each section. One in which a lively sensor never moves is searched again."""
    sections = examiner.sections()
    reports = _reports(examiner, reading, sections)
    lively = np.logical_or.reduce([one.motion.lively for one in reports])
    stuck = [
        at for at, one in enumerate(reports) if examiner.pool and (one.motion.still & lively).any()
    ]
    again = _reports(replace(examiner, lively=lively), reading, [sections[at] for at in stuck])
    for at, report in zip(stuck, again, strict=True):
        reports[at] = report
    return reports


def _reports(examiner: Examiner, reading: xr.DataArray, sections: list[Section]) -> list[Report]:
    time = reading["time"].to_numpy()
    duration = durations(time)
    lazy = reading.chunks is not None
    examine: Any = dask.delayed(examiner, name="examine", traverse=False) if lazy else examiner
    reports = []
    for section in sections:
        seen = slice(section.first, section.last)
        reports.append(examine(section, reading.data[seen], time[seen], duration[seen]))
    return list(dask.compute(*reports)) if lazy else reports


def _verdicts(
    model: Hypotheses, reports: Sequence[Report], episodes: Sequence[Episode]
) -> dict[str, Any]:
    tested = np.sum([one.tested for one in reports], axis=0)
    verdict = np.where(tested > 0, "no fault found", "unchecked").astype(object)
    verdict[[other for one in episodes for other in one.lead.explanations.group]] = "suspect"
    verdict[[one.lead.target for one in episodes if len(one.lead.explanations.group) == 1]] = (
        "faulty"
    )
    detectable: Floats = median(np.array([one.detectable for one in reports]))
    sensors = slice(model.sensors)
    return {
        "verdict": verdict[sensors],
        "checked_rows": tested[sensors],
        "detectable_bias": detectable[sensors],
    }


def _caveats(reports: Sequence[Report], time: Any, pool: bool) -> list[str]:
    notes = []
    if not all(one.settled for one in reports):
        notes.append("The search reached its limit of rounds, so some faults may be missing.")
    if pool and 1 < time.size < MIN_ROWS:
        notes.append(
            f"With under {MIN_ROWS} rows the noise cannot be measured. It is taken as stated, and "
            "as independent from row to row."
        )
    if pool and np.any(time[1:] < time[:-1]):
        notes.append("The time steps back. Episodes follow the order of the rows, not the clock.")
    return notes
