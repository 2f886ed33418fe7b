"""One set of readings, summed up by stretch, and the parts of an account that follow from it."""

from typing import Any

import numpy as np
import xarray as xr

from meterwise.schemas.dataset import column
from meterwise.schemas.errors import listing
from meterwise.schemas.models.plant import meters_a_flow, positions
from meterwise.stages.compiled import Flags
from meterwise.stages.estimation.totals.batches import Batches
from meterwise.stages.estimation.totals.diagnosed import Diagnosed, Misses, Readings
from meterwise.stages.estimation.totals.from_rows import FromRows
from meterwise.stages.estimation.totals.imbalance import carried_imbalances, imbalances
from meterwise.stages.estimation.totals.means import StretchMeans, stretch_means
from meterwise.stages.estimation.totals.period_means import reconciled_means
from meterwise.stages.estimation.totals.sampling import split_rows
from meterwise.stages.estimation.totals.stretches import (
    add_rows,
    cut_at_stock_readings,
    cut_stretches,
    find_gaps,
    slot_blocks,
)
from meterwise.stages.model.blocks import zone_of
from meterwise.stages.model.calendar import Calendar
from meterwise.stages.model.honouring import Edited
from meterwise.stages.model.roles import Roles
from meterwise.stages.model.tickets import Tickets
from meterwise.stages.physics.nonlinear_terms import balance_members
from meterwise.stages.reconciliation.account_tables import (
    by_period,
    by_sensor,
    filled_table,
    measured_table,
    metered_table,
    missed_table,
    totals_table,
)
from meterwise.stages.reconciliation.balance_tables import (
    carried_table,
    loss_table,
    with_custody_sd,
)

_COLUMNS_FOR_GAPS = 20_000
"""Cutting out gaps may add so many columns to the problem, which costs some seconds."""

_LINKED_BALANCES = 1000
"""A meter's calibration links its balances in all stretches, and their cost is the cube of this."""


class Books:
    """Cuts the periods at the gaps of some readings, and takes their means.

    A gap of up to `gap_hours` that no balance bridges counts as the meter's usual flow.
    """

    def __init__(
        self,
        edited: Edited,
        calendar: Calendar,
        gap_hours: float,
        readings: Readings,
        from_rows: FromRows,
    ) -> None:
        self._edited = edited
        self._calendar = calendar
        self._gap_hours = gap_hours
        plant = edited.plant
        self._roles = roles = Roles(plant, calendar.usual_hours)
        measures = positions(plant, "sensor_variable")
        self._at_end = roles.at_end[measures]

        self._readings = readings
        self._from_rows = from_rows
        readings = readings._replace(from_rows=from_rows)
        if from_rows.is_unreal is not None:
            readings = readings._replace(value=readings.value.where(~from_rows.is_unreal))
        gaps = find_gaps(readings.value, calendar)
        tickets = Tickets(plant, zone_of(edited.campaign).get("timezone"))
        batches = Batches(plant, tickets, edited.origin, calendar)
        most = _COLUMNS_FOR_GAPS // (plant.sizes["variable"] + measures.size)
        balances_of_a_variable = np.bincount(balance_members(plant)[1]).max(initial=0)
        most = min(most, _LINKED_BALANCES // max(int(balances_of_a_variable) - 1, 1))
        self._is_sampled = np.isin(edited.covers, ("composite", "grab"))
        is_bridged = roles.is_rate[measures] | meters_a_flow(plant) | self._is_sampled
        is_bridged = (is_bridged | from_rows.sensors_with_gaps(measures.size)) & ~self._at_end
        cuts = cut_stretches(calendar, gaps, is_bridged, gap_hours, most)
        cuts = np.union1d(cuts, batches.around(cuts))
        self._cuts = cut_at_stock_readings(cuts, gaps, self._at_end)

        def means_of(shared_errors: bool) -> StretchMeans:
            means = stretch_means(
                edited, roles, readings, calendar, gaps, self._cuts, shared_errors
            )
            return batches.entered(means, self._cuts)._replace(calibration=edited.calibration)

        self._means = self._means_for_loss = means_of(shared_errors=True)
        is_closed = "factor" in edited.samples.cells and (edited.samples.cells["factor"] == 0).any()
        if is_closed or "snapshot" in edited.covers or split_rows(calendar, self._cuts).any():
            self._means_for_loss = means_of(shared_errors=False)
        is_pending = self._means_for_loss.is_pending(self._is_sampled & ~self._at_end)
        self._means_for_loss = self._means_for_loss.with_usual(is_pending)
        self._hours = by_period(self._means, self._means.hours[:, None])
        self._has_batches = (
            tickets.sensors.size and self._means.in_transit[:, tickets.sensors].any()
        )

    def of(self, readings: Readings) -> "Books":
        """The books of other readings of the same campaign."""
        return Books(self._edited, self._calendar, self._gap_hours, readings, self._from_rows)

    def misses(self, diagnosed: Diagnosed | None, with_leaks: bool) -> Misses:
        """What the balances miss in these stretches."""
        if diagnosed is None:
            return Misses.none(self._cuts.size)
        return diagnosed.misses(self._calendar, self._cuts, with_leaks)

    def totals(self, misses: Misses) -> tuple[dict[str, Any], list[str]]:
        """The reconciled figures, and notes on what had to be assumed for the gaps."""
        plant, roles, hours = self._edited.plant, self._roles, self._hours
        periods = reconciled_means(
            plant, roles, self._means, misses, self._gap_hours, self._is_sampled
        )
        measured = measured_table(self._edited, roles, self._means, hours)
        values = {
            "period": self._calendar.starts,
            "hours": hours[:, 0],
            "measured_share": measured["measured_share"],
            **totals_table(plant, roles, periods, hours),
            **missed_table(plant, roles, misses, periods, hours),
        }
        if column(plant, "sensor_is_as_read").any():
            means = self._means
            blamed = means._replace(lasting=np.hypot(means.lasting, means.blame))
            sd = filled_table(self._edited, roles, blamed, hours)["filled_total_sd"]
            values = with_custody_sd(plant, values, sd)
        return values, self._notes(periods.assumed_hours)

    def losses(self, misses: Misses, alpha: float) -> dict[str, Any]:
        """What the meters say of each balance, with the tests."""
        plant = self._edited.plant
        inputs = plant, self._roles, self._means_for_loss
        total = imbalances(*inputs, misses)
        carried = carried_imbalances(*inputs, misses, total.metered)
        completed = next(iter(carried.values()), total).metered
        return {
            **loss_table(self._edited, total, self._hours, alpha),
            **carried_table(plant, carried, self._hours),
            **metered_table(*inputs, total.metered, completed),
        }

    def meters(self) -> dict[str, Any]:
        """What each meter says on its own."""
        if self._from_rows.is_unreal is not None:
            whole = self._from_rows._replace(is_unreal=None)
            return Books(
                self._edited, self._calendar, self._gap_hours, self._readings, whole
            ).meters()
        arguments = self._edited, self._roles, self._means, self._hours
        values = measured_table(*arguments) | filled_table(*arguments)
        del values["measured_share"]  # that is a share of the booked totals
        return values

    def is_marked(self, marks: xr.DataArray) -> Flags:
        """Periods by the user's sensors: whether a table of rows by sensors has any mark there."""
        counts = np.zeros((len(self._hours) + 1, marks.shape[1]))
        for slots, (block,) in slot_blocks(self._calendar, marks * 1.0):
            add_rows(counts, self._calendar.period[slots], block > 0)
        return by_sensor(self._edited, counts[:-1]) > 0

    def _notes(self, assumed_hours: float) -> list[str]:
        edited, plant, means = self._edited, self._edited.plant, self._means
        notes = list(self._from_rows.notes)
        if assumed_hours:
            notes.append(
                f"For {assumed_hours:.3g} h in all, short gaps and missing samples that no balance "
                "bridges count as the meter's usual reading. The sd of the totals allow for that."
            )
        read_hours = by_sensor(edited, means.read_hours)
        is_partial = (read_hours > 0) & (read_hours < (1 - 1e-9) * means.hours[:, None])
        partial = np.flatnonzero(is_partial.any(axis=0) & ~self._at_end[: edited.own])
        if partial.size:
            notes.append(
                "For these sensors, gaps count as the mean of the readings around them, and the sd "
                f"of the totals allow for that: {listing(column(plant, 'sensor')[partial], 5)}."
            )
        if self._has_batches:
            notes.append(
                "A ticket that reaches over the end of a period is shared out by time, unless a "
                "balance tells more. The sd allow for that, and no loss is tested during a large "
                "one."
            )
        return notes
