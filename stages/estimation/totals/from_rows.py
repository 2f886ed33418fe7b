"""What the totals take from the reconciled rows: the parameters, and the states out of range."""

from typing import NamedTuple, Self

import numpy as np
import xarray as xr

from meterwise.schemas.dataset import column, texts
from meterwise.schemas.errors import listing
from meterwise.schemas.models.plant import positions
from meterwise.stages.compiled import Flags, Floats, Integers
from meterwise.stages.estimation.totals.stretches import slot_blocks
from meterwise.stages.model.calendar import Calendar
from meterwise.stages.physics.states import States, is_unreal


class FromRows(NamedTuple):
    """Each table is None where the plant or the campaign has no such thing.

    Attributes
    ----------
    is_unreal
        Rows by sensors: the readings that fix a state which gives no number. They count as gaps.
    parameters, parameter_sd
        Rows by parameters.
    """

    is_unreal: xr.DataArray | None = None
    parameters: xr.DataArray | None = None
    parameter_sd: xr.DataArray | None = None
    notes: tuple[str, ...] = ()

    @classmethod
    def of(cls, plant: xr.Dataset, reading: xr.DataArray, rows: xr.Dataset) -> Self:
        """From a result of reconcile or of isolate."""
        facts = cls()
        parameters = np.flatnonzero(column(plant, "is_parameter"))
        if parameters.size:
            fitted = rows[["estimate", "sd"]].isel(variable=parameters).compute()
            facts = facts._replace(parameters=fitted["estimate"], parameter_sd=fitted["sd"])
        if "state_status" not in rows:
            return facts
        fixes = States(plant).fixed_by[:, positions(plant, "sensor_variable")]
        unreal = is_unreal(rows["state_status"].to_numpy())
        counts = zip(texts(rows["state"]), unreal.sum(axis=0).tolist(), strict=True)
        named = [f"{state} ({count:,} of {len(unreal):,} rows)" for state, count in counts if count]
        if not named:
            return facts
        note = (
            "Where these states are out of range or cannot exist, their readings count as gaps: "
            f"{listing(named, 5)}."
        )
        return facts._replace(is_unreal=reading.copy(data=unreal @ fixes), notes=(note,))

    def sensors_with_gaps(self, sensors: int) -> Flags:
        """Mark the sensors that lose any reading."""
        if self.is_unreal is None:
            return np.zeros(sensors, np.bool_)
        return np.asarray(self.is_unreal.any("time"))

    def parameter_means(self, calendar: Calendar, cuts: Integers) -> tuple[Floats, Floats]:
        """Stretches by parameters: the mean of each while it is known, and of its sd."""
        if self.parameters is None or self.parameter_sd is None:
            return np.zeros((cuts.size, 0)), np.zeros((cuts.size, 0))
        sums = np.zeros((3, cuts.size, self.parameters.shape[1]))
        for slots, (value, sd) in slot_blocks(calendar, self.parameters, self.parameter_sd):
            stretch = np.searchsorted(cuts, np.arange(slots.start, slots.stop), "right") - 1
            hours = calendar.hours[slots, None] * ~np.isnan(value)
            for total, table in zip(sums, (np.ones(sd.shape), value, sd), strict=True):
                np.add.at(total, stretch, hours * np.nan_to_num(table))
        hours = np.where(sums[0] > 0, sums[0], np.nan)
        return sums[1] / hours, sums[2] / hours


def needs_rows(plant: xr.Dataset) -> bool:
    """Whether a plant's totals take anything from its rows."""
    return bool(column(plant, "is_parameter").any() or States(plant).names)
