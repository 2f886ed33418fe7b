"""The account stage: what came in, what went out, what is in stock and what was lost."""

from typing import Annotated, Any

import numpy as np
import pandas as pd
import xarray as xr

from meterwise.schemas.dataset import column
from meterwise.schemas.errors import InputError, Problem, listing, raise_problems
from meterwise.schemas.files.entry import seconds_in
from meterwise.schemas.results.account import ACCOUNT
from meterwise.stages.compiled import Floats
from meterwise.stages.estimation.totals.diagnosed import Diagnosed, Readings
from meterwise.stages.estimation.totals.from_rows import FromRows, needs_rows
from meterwise.stages.isolation.isolate import diagnosis_for, isolate
from meterwise.stages.model.balances import midpoint_notes
from meterwise.stages.model.blocks import aligned_readings, zone_of
from meterwise.stages.model.calendar import Calendar, Rule, calendar_of
from meterwise.stages.model.hold_up import states_hold_up
from meterwise.stages.model.honouring import with_events
from meterwise.stages.model.roles import Roles
from meterwise.stages.model.rows import plant_problems
from meterwise.stages.options import Within, checked, on_valid_datasets
from meterwise.stages.physics.clock import time_of_day
from meterwise.stages.physics.uncertainty import ReadingSd
from meterwise.stages.reconciliation.audit import audit_table
from meterwise.stages.reconciliation.balance_tables import with_known_losses
from meterwise.stages.reconciliation.books import Books
from meterwise.stages.reconciliation.textbook import textbook

MAX_COLUMNS = 200_000
"""Periods times variables and sensors. The problem then takes a few GB."""


@checked
def account(
    plant: xr.Dataset,
    campaign: xr.Dataset,
    diagnosis: xr.Dataset | None = None,
    *,
    every: str = "month",
    day_start: str = "00:00",
    longest_gap: str = "1h",
    alpha: Annotated[float, Within(1e-12, 0.5)] = 0.05,
    set_aside: bool = True,
) -> xr.Dataset:
    """Total each stream over each period, so that the totals close, and test the loss.

    The totals themselves are reconciled, with the opening and closing stocks. A meter's random
    error averages out over a period, and its `systematic` error does not. A sensor that states no
    `systematic` is taken to have one as large as its `sd`.

    What `isolate` singles out is left out or corrected. A leak is booked as a loss, and hold-up as
    stock. The totals keep within `min` and `max`, and their sd are those without the limits.

    Parameters
    ----------
    plant
        The plant, as `open_plant` gives it.
    campaign
        Its readings, as `open_campaign` gives them.
    diagnosis
        What `isolate` gave for these readings, or for a campaign that holds them. Without it,
        `isolate` is run with its defaults.
    every
        The period: day, week, month, quarter, year, all, or a duration such as 8h. Periods follow
        the campaign's time zone, and a week starts on Monday.
    day_start
        The local time at which an accounting day starts, such as 06:00.
    longest_gap
        A gap up to this long that no balance bridges counts as the meter's usual flow. A longer one
        leaves the total unknown.
    alpha
        The chance that a plant with no loss is said to have one in a period.
    set_aside
        Take in what `isolate` finds and learns, and say what its faults change. If false, the
        readings are booked as they stand, with the errors and the hold-up that the plant states.

    Returns
    -------
    xarray.Dataset
        For each period, the `total` and `total_sd` of each variable, the `opening` and `closing`
        stocks, each node's `imbalance`, and the plant's `loss` with its test. Each area and
        component has its own loss, and an audit trail leads from each meter to its total.

    Examples
    --------
    For two days, one meter reads 101 t/h and the other 99. Each may be off by 1 t/h throughout, so
    the difference of 48 t a day is no proof of a loss, however many rows show it.

    >>> import pandas as pd
    >>> from meterwise.datasets import open_campaign, open_plant
    >>> meter = {"sd": 0.5, "systematic": 1}
    >>> plant = open_plant({
    ...     "unit": "t/h",
    ...     "streams": {"feed": {"to": "pump"}, "product": {"from": "pump"}},
    ...     "sensors": {"A": {"measures": "feed", **meter}, "B": {"measures": "product", **meter}},
    ... })
    >>> hours = pd.date_range("2026-03-01", periods=48, freq="h")
    >>> campaign = open_campaign(pd.DataFrame({"A": 101.0, "B": 99.0}, hours), plant)
    >>> day = account(plant, campaign, every="day").sel(variable="feed").isel(period=0)
    >>> [round(float(day[name])) for name in ("total", "total_sd", "loss", "loss_sd")]
    [2400, 17, 48, 34]
    """
    raise_problems(plant_problems(plant))
    try:
        gap_hours = seconds_in(longest_gap) / 3600
    except ValueError:
        raise InputError(Problem(f'longest_gap is "{longest_gap}"', "Write it as 1h.")) from None
    if "doubt" in campaign.attrs:
        raise InputError(Problem(*campaign.attrs["doubt"]))
    if time_of_day(campaign.attrs.get("day_start", day_start)) != time_of_day(day_start):
        cause = f"the campaign's bare dates were taken to start at {campaign.attrs['day_start']}"
        raise InputError(Problem(cause, f'Open it with day_start="{day_start}".'))
    edited = with_events(plant, campaign, "totals")
    zone = zone_of(campaign)
    reading = aligned_readings(edited.plant, edited.campaign)
    rule = Rule(every, day_start, zone.get("timezone"))
    calendar = calendar_of(plant, campaign, reading["time"].to_numpy(), rule)
    _require_room(edited.plant, calendar)

    diagnosed = None
    from_rows = FromRows()
    if set_aside:
        diagnosis = diagnosis_for(plant, campaign, diagnosis)
        diagnosed = Diagnosed(edited, reading, diagnosis)
    elif states_hold_up(plant).any():  # only isolate works out what the nodes have kept back
        row_by_row = on_valid_datasets(isolate, plant, campaign, leaks=False, pool=False)
        diagnosed = Diagnosed(edited, reading, row_by_row)
    if needs_rows(plant):
        rows = diagnosis if diagnosis and set_aside else textbook(plant, campaign, False, False)
        from_rows = FromRows.of(edited.plant, reading, rows)
    readings = diagnosed.as_read if diagnosed else Readings(reading)
    as_read = Books(edited, calendar, gap_hours, readings, from_rows)
    if diagnosed and set_aside and diagnosed.has_faults:
        values, notes = _without_faults(as_read, diagnosed, alpha)
    else:
        misses = as_read.misses(diagnosed, with_leaks=False)
        values, notes = as_read.totals(misses)
        values |= as_read.losses(misses, alpha)
        if set_aside:
            values["total_change"] = 0.0 * values["total"]
            values["loss_change"] = 0.0 * values["loss"]
    values |= as_read.meters() | _periods(calendar, values["hours"])
    values = with_known_losses(edited.plant, Roles(edited.plant, calendar.usual_hours), values)
    values |= audit_table(plant, campaign, edited, calendar, values, diagnosis)

    notes = [*edited.notes, *_assumptions(plant), *calendar.notes, *notes]
    attrs = {"notes": notes, "every": every, "day_start": day_start, "alpha": alpha, **zone}
    return ACCOUNT.assemble(values, **attrs)


def _without_faults(
    as_read: Books, diagnosed: Diagnosed, alpha: float
) -> tuple[dict[str, Any], list[str]]:
    """The totals and the losses with the faults taken out, and what that has changed."""
    booked = as_read.of(diagnosed.booked)
    misses = booked.misses(diagnosed, with_leaks=True)
    values, notes = booked.totals(misses)
    values |= as_read.of(diagnosed.tested).losses(misses, alpha)
    values["loss_rival"] = as_read.is_marked(diagnosed.is_rival)

    reading = diagnosed.as_read.value
    is_changed = as_read.is_marked(reading.notnull() & (diagnosed.booked.value != reading))
    effect = _fault_effect(as_read.meters(), booked.meters(), values)
    values["fault_effect"] = np.where(is_changed, effect, 0.0)

    misses = as_read.misses(diagnosed, with_leaks=False)
    with_faults = as_read.losses(misses, alpha)
    values |= {name: table for name, table in with_faults.items() if "metered" in name}
    values["loss_change"] = values["loss"] - with_faults["loss"]
    try:
        values["total_change"] = values["total"] - as_read.totals(misses)[0]["total"]
    except InputError:  # with their faults, the readings may have no solution at all
        values["total_change"] = np.nan * values["total"]
    return values, notes


def _fault_effect(before: dict[str, Any], after: dict[str, Any], values: dict[str, Any]) -> Floats:
    """Periods by sensors: what correcting each, or bridging its faulty readings, has added."""
    measures = pd.Index(values["variable"]).get_indexer(before["sensor_measures"])
    corrected = np.where(
        np.isnan(after["filled_total"]), values["total"][:, measures], after["filled_total"]
    )
    is_same = np.isclose(after["measured_total"], before["measured_total"], 1e-9, 0, equal_nan=True)
    # With a gap of its own, a sensor is compared over the time in which it has readings.
    is_mean = ~values["is_total"][measures]
    in_part = np.where(is_mean, corrected, after["measured_total"]) - before["measured_total"]
    whole = corrected - before["filled_total"]
    return np.where(is_same, 0.0, np.where(np.isnan(whole), in_part, whole))


def _periods(calendar: Calendar, hours: Floats) -> dict[str, Any]:
    """How much of each period the rows cover. None is closed until it is stored."""
    lacking = np.zeros(hours.size)
    lacking[0] += calendar.lacking[0]
    lacking[-1] += calendar.lacking[1]
    is_over = np.ones(hours.size, np.bool_)
    is_over[-1] = not calendar.lacking[1]
    return {
        "period_share": hours / (hours + lacking),
        "is_over": is_over,
        "is_closed": np.zeros(hours.size, np.bool_),
    }


def _require_room(plant: xr.Dataset, calendar: Calendar) -> None:
    width = plant.sizes["variable"] + plant.sizes["sensor"]
    if calendar.starts.size * width > MAX_COLUMNS:
        cause = (
            f"{calendar.starts.size:,} periods of {width:,} variables and sensors are past the "
            f"limit of {MAX_COLUMNS:,} in all"
        )
        raise InputError(Problem(cause, "Choose a longer period, or a shorter campaign."))


def _assumptions(plant: xr.Dataset) -> list[str]:
    reading_sd = ReadingSd(plant)
    notes = [*reading_sd.notes, *midpoint_notes(plant)]
    silent = ~reading_sd.states_systematic & ~reading_sd.is_exact
    if silent.any():
        notes.append(
            "These sensors state no systematic error, and are taken to have one as large as their "
            f"sd: {listing(column(plant, 'sensor')[silent], 5)}."
        )
    return notes
