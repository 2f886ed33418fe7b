"""The isolate stage: which meter lies or which node leaks, since when and by how much."""

from dataclasses import replace
from functools import partial
from typing import Annotated, Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from meterwise.schemas.dataset import column
from meterwise.schemas.errors import InputError, Problem, listing, raise_problems
from meterwise.schemas.results.isolate import ISOLATE
from meterwise.stages.estimation.constants import MIN_ROWS
from meterwise.stages.estimation.hypotheses import Hypotheses
from meterwise.stages.estimation.learning import for_estimates
from meterwise.stages.estimation.model_check import check_model, what_was_learnt
from meterwise.stages.estimation.parameters.errors import calibrated_covariance
from meterwise.stages.estimation.parameters.fit import fit_parameters
from meterwise.stages.estimation.rows import DTYPES, BlockEstimator
from meterwise.stages.isolation.acceptance import acceptance_table
from meterwise.stages.isolation.constants import SURE_ENOUGH
from meterwise.stages.isolation.episodes import (
    blame_of,
    episode_table,
    episodes_of,
    occurrence_table,
    standing_gains,
    with_episodes,
)
from meterwise.stages.isolation.examiner import Examination, examine
from meterwise.stages.isolation.loss_rises import losing_nodes, with_loss_rises
from meterwise.stages.isolation.origin import marked, rows_for
from meterwise.stages.isolation.progress import Progress
from meterwise.stages.isolation.stock_tests import with_stock_tests
from meterwise.stages.model.blocks import aligned_readings, map_rows, zone_of
from meterwise.stages.model.hold_up import HoldUp
from meterwise.stages.model.honouring import Edited, with_events
from meterwise.stages.model.rows import assumptions, plant_problems, row_layout
from meterwise.stages.model.spans import row_hours
from meterwise.stages.options import Within, checked, on_valid_datasets


@checked
def isolate(
    plant: xr.Dataset,
    campaign: xr.Dataset,
    *,
    alpha: Annotated[float, Within(1e-12, 0.5)] = 0.05,
    leaks: bool = True,
    pool: bool = True,
) -> xr.Dataset:
    """Name the meters that lie and the nodes that leak: since when, and by how much.

    The nodes' hold-up and the meters' calibration errors and noise are learnt from the campaign.
    The faults are sought, and the true values are estimated, under that one error model.

    Parameters
    ----------
    plant
        The plant, as `open_plant` gives it.
    campaign
        Its readings, in order of time.
    alpha
        The chance that a campaign with no fault gives any episode.
    leaks
        Consider a leak at each node, beside a fault in each sensor.
    pool
        Pool the evidence over time. If false, each row is a campaign of its own, with its errors as
        stated.

    Returns
    -------
    xarray.Dataset
        The ranked episodes, what was learnt, and the estimates and tests of each row. The episodes
        are sought at once. The variables along time are lazy if the campaign is.

    Examples
    --------
    >>> from meterwise.datasets import Fault, simulate_campaign, simulate_plant
    >>> plant = simulate_plant(12)
    >>> result = isolate(plant, simulate_campaign(plant, 200, faults=[Fault("F3", 30, 50, 90)]))
    >>> result["episode_target"].item(), result["episode_kind"].item(), int(result["faulty"].sum())
    ('F3', 'step', 40)
    """
    return resumed(plant, campaign, None, 0, alpha=alpha, leaks=leaks, pool=pool)[0]


def resumed(
    plant: xr.Dataset,
    campaign: xr.Dataset,
    earlier: Progress | None,
    unchanged: int,
    *,
    alpha: float,
    leaks: bool,
    pool: bool,
) -> tuple[xr.Dataset, Progress]:
    """`isolate`, going on from an `earlier` run whose first so many rows are `unchanged`.

    The result is that of `isolate`, less any first rows that are as the earlier run gave them.
    """
    raise_problems(plant_problems(plant))
    edited = with_events(plant, campaign, "trends")
    diagnosis, progress = _diagnosis(edited, earlier, unchanged, alpha, leaks, pool)
    skipped = aligned_readings(plant, campaign).sizes["time"] - diagnosis.sizes["time"]
    if skipped:
        campaign = campaign.isel(time=slice(skipped, None))
        edited = edited._replace(campaign=edited.campaign.isel(time=slice(skipped, None)))
    return marked(edited.folded(diagnosis), plant, campaign), progress


def diagnosis_for(plant: xr.Dataset, campaign: xr.Dataset, given: xr.Dataset | None) -> xr.Dataset:
    """The `given` diagnosis, once it is known to be of these inputs, or else a new one."""
    if given is None:
        return on_valid_datasets(isolate, plant, campaign)
    return rows_for(given, plant, campaign)


def _diagnosis(
    edited: Edited, earlier: Progress | None, unchanged: int, alpha: float, leaks: bool, pool: bool
) -> tuple[xr.Dataset, Progress]:
    """The result, for a plant and a campaign as the events leave them."""
    plant = edited.plant
    campaign = edited.campaign
    reading = aligned_readings(plant, campaign)
    time = reading["time"].to_numpy()
    if not time.size:
        raise InputError(Problem("the campaign has no rows", "Check the selection."))

    # Learn the error model and search for the faults. Each needs the other, so they take turns.
    model = Hypotheses(plant, leaks, edited.samples)
    with_periods = model.periods.readings(reading, campaign)
    hours = row_hours(plant, campaign, time)
    earlier = earlier.up_to(unchanged) if earlier else None
    examined = examine(model, with_periods, hours, dict(campaign.attrs), alpha, pool, earlier)
    stock_notes: list[str] = []
    if pool:
        report, stock_notes = with_stock_tests(model, edited, examined.report, alpha)
        report = with_loss_rises(model, edited, report, alpha) if leaks else report
        examined = examined._replace(report=report)
    pooled = examined.sample.errors.pooled
    errors = for_estimates(examined.sample)

    # Join the faults into episodes, and make the tables that have no dimension time.
    occurrences = with_episodes(examined.report.occurrences, time.size, pooled)
    causes = episodes_of(occurrences, time.size, pooled)
    episodes = causes[causes["is_listed"]]
    coords, dtypes = row_layout(model)
    dtypes |= DTYPES
    coords["balance"] = column(plant, "balance")
    coords["node"] = coords["balance"][column(plant, "is_node")]
    tables = {
        **coords,
        **episode_table(model, episodes, time, alpha),
        **occurrence_table(occurrences, episodes, time),
        **_verdicts(model, examined, episodes),
        **check_model(examined.sample),
        **what_was_learnt(examined.sample, errors, time),
    }
    tables |= acceptance_table(edited, tables, time)

    # Estimate every row under that error model, with the faults taken out.
    stated = HoldUp.stated(model.plant, model.leak_balances, time)
    # A known loss is estimated in every row, and so has already taken up any rise.
    blame = blame_of(model, occurrences[~occurrences["target"].isin(losing_nodes(model))], causes)
    gain = standing_gains(model, causes)
    progress = Progress(examined.basis, examined.by_section, blame, gain)
    task = BlockEstimator(errors, stated, blame, gain, time.size, coords, dtypes)
    as_before = progress.first_difference(earlier, unchanged) if earlier else 0
    if model.parameters.size:
        read = partial(task.fit_rows, with_periods)
        left = calibrated_covariance(edited, errors, examined.sample.estimate)
        fitted = fit_parameters(edited, model, time, read, alpha, left, errors.pooled)
        task = replace(task, fitted=fitted)
        tables |= fitted.tables
        as_before = 0  # every row rests on all the others
    sections = [section for section in task.sections() if section.last >= min(as_before, time.size)]
    values = map_rows(task, with_periods, ISOLATE, coords, dtypes, sections)
    notes = [*assumptions(model, time.size), *_caveats(model, examined, time), *stock_notes]
    attrs = {"alpha": alpha, "pool": int(pool), "notes": notes, **zone_of(campaign)}
    return model.periods.own_part(ISOLATE.assemble({**values, **tables}, **attrs)), progress


def _verdicts(model: Hypotheses, examined: Examination, episodes: pd.DataFrame) -> dict[str, Any]:
    """What is said of each sensor. A later line overrides an earlier one."""
    tested = examined.report.tested
    groups = set(episodes["group"])
    rivals = {name for tie in episodes["tie"] if tie for name in tie.rivals}
    is_sure = (episodes["group"].map(len) == 1) & (episodes["confidence"] >= SURE_ENOUGH)
    verdict = np.where(tested > 0, "no fault found", "unchecked").astype(object)
    verdict[[member for group in groups for member in group]] = "suspect"
    verdict[np.isin(model.names, list(rivals))] = "suspect"
    verdict[episodes["target"][is_sure]] = "faulty"
    sensors = slice(model.sensors)
    return {
        "verdict": verdict[sensors],
        "checked_rows": tested[sensors],
        "detectable_bias": examined.detectable[sensors],
    }


def _caveats(model: Hypotheses, examined: Examination, time: NDArray[Any]) -> list[str]:
    notes = []
    pooled = examined.sample.errors.pooled
    silent = ~model.reading_sd.states_systematic & ~model.reading_sd.is_exact
    names = column(model.plant, "sensor")[silent & model.can_fail[: model.sensors]]
    if pooled and names.size:
        notes.append(
            'These sensors state no "systematic", so each may be off throughout by as much as its '
            f"sd with no fault: {listing(names, 3)}."
        )
    if not examined.report.is_settled:
        notes.append("The search reached its limit of rounds, so some faults may be missing.")
    if pooled and time.size < MIN_ROWS:
        notes.append(
            f"With under {MIN_ROWS} rows the noise cannot be measured. It is taken as stated, and "
            "as independent from row to row."
        )
    if pooled and np.any(time[1:] < time[:-1]):
        notes.append("The time steps back. Episodes follow the order of the rows, not the clock.")
    if losing_nodes(model).size:
        notes.append("At a node that is known to lose, a leak is a rise above its usual loss.")
    if model.periods.has_tanks:
        notes.append("A level gauge that drifts steadily looks like a leak from its tank.")
    return notes
