"""The plant and the readings that a stage should see, and the way back from its result."""

from collections.abc import Callable
from functools import wraps
from typing import Any, Literal, NamedTuple, ParamSpec

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from meterwise.schemas.dataset import column, texts
from meterwise.schemas.errors import InputError, listing
from meterwise.schemas.models.campaign import CAMPAIGN
from meterwise.schemas.models.plant import (
    meters_a_flow,
    problem_at,
    replaced,
)
from meterwise.schemas.results.isolate import VERDICTS
from meterwise.stages.compiled import Floats, Integers
from meterwise.stages.model.blocks import aligned_readings, zone_of
from meterwise.stages.model.calendar import Rule, calendar_of
from meterwise.stages.model.edits import Edits
from meterwise.stages.model.epochs import Epochs
from meterwise.stages.model.samples import Samples, samples_of
from meterwise.stages.model.spans import row_hours, row_spans, sensor_covers
from meterwise.stages.model.spread import with_fitted_spread
from meterwise.stages.model.tickets import Tickets
from meterwise.stages.physics.uncertainty import states_no_error

_Arguments = ParamSpec("_Arguments")

View = Literal["rows", "bounds", "trends", "totals"]
"""What a stage looks at. A recalibration changes nothing in single rows, and only totals can use a
ticket that reaches over several rows. No reading that rows share gives sure bounds in one of them.
"""


class Edited(NamedTuple):
    """A plant and a campaign as the events leave them.

    The first `own` sensors are the user's. `origin` and `calibration` are those of `Epochs`.
    `covers` says what time the readings of each sensor cover.
    """

    plant: xr.Dataset
    campaign: xr.Dataset
    notes: list[str]
    own: int
    origin: Integers
    calibration: Integers
    samples: Samples
    covers: NDArray[Any]

    def by_own_sensor(self, table: Floats) -> Floats:
        """A table of rows by sensors, with each epoch's numbers in its own sensor's column."""
        joined = table[:, : self.own].copy()
        for epoch in np.flatnonzero(self.origin[self.own :] < self.own) + self.own:
            own = joined[:, self.origin[epoch]]
            np.copyto(own, table[:, epoch], where=np.isnan(own))
        return joined

    def by_epoch(self, table: NDArray[Any], blank: float) -> NDArray[Any]:
        """A table by the user's sensors, with each column repeated for the sensor's epochs."""
        is_own = self.origin < self.own
        return np.where(is_own, table[..., np.where(is_own, self.origin, 0)], blank)

    def folded(self, result: xr.Dataset) -> xr.Dataset:
        """A stage's result for the user's own sensors, with the notes on what was edited."""
        result.attrs["notes"] = [*self.notes, *result.attrs.get("notes", ())]
        if self.origin.size == self.own or "sensor" not in result.dims:
            return result
        further = np.flatnonzero(self.origin != np.arange(self.origin.size))
        epochs = dict(zip(further.tolist(), self.origin[further].tolist(), strict=True))
        folded = result.isel(sensor=slice(self.own))
        for name, array in result.data_vars.items():
            if "sensor" in array.dims:
                folded[name] = xr.apply_ufunc(
                    _joined,
                    array.variable,
                    kwargs={"name": name, "has_time": "time" in array.dims, "epochs": epochs},
                    input_core_dims=[["sensor"]],
                    output_core_dims=[["sensor"]],
                    dask="parallelized",
                    output_dtypes=[array.dtype],
                    dask_gufunc_kwargs={"allow_rechunk": True},
                    keep_attrs=True,
                )[..., : self.own].transpose(*array.dims)
        if "gaps" in folded:
            reading = self.campaign["reading"][:, self.origin < self.own]
            folded["gaps"] = folded["gaps"].copy(
                data=(self.own - (~np.isnan(reading.data)).sum(axis=1)).astype(np.int32)
            )
        names = texts(result["sensor"])
        return _renamed(folded, {names[epoch]: names[own] for epoch, own in epochs.items()})


def _joined(table: NDArray[Any], name: str, has_time: bool, epochs: dict[int, int]) -> NDArray[Any]:
    """Join each epoch's results into those of its sensor, along the last axis.

    What describes the instrument stays that of the present epoch.
    """
    table = table.copy()
    rank = np.vectorize(VERDICTS.index, [int])
    for epoch, sensor in epochs.items():
        own, other = table[..., sensor], table[..., epoch]
        if table.dtype.kind == "b":
            own |= other
        elif has_time:
            np.copyto(own, other, where=pd.isna(own))
        elif name == "verdict":  # the worse of the two
            np.copyto(own, other, where=rank(other) < rank(own))
        elif name == "checked_rows":
            own += other
    return table


def _renamed(result: xr.Dataset, names: dict[str, str]) -> xr.Dataset:
    """Give the epochs their sensor's name again, wherever a text mentions them."""

    def plain(text: str) -> str:
        for epoch, sensor in names.items():
            text = text.replace(epoch, sensor)
        return text

    for name, array in result.data_vars.items():
        if array.dtype.kind in "OUT" and array.size:
            result[name] = array.copy(data=np.vectorize(plain, [array.dtype])(array.values))
    return result.assign_attrs(notes=list(map(plain, result.attrs["notes"])))


def honours_events(stage: Callable[_Arguments, xr.Dataset]) -> Callable[_Arguments, xr.Dataset]:
    """Make a stage that works with bounds see the readings as the events leave them."""
    call: Callable[..., xr.Dataset] = stage

    @wraps(stage)
    def honouring(plant: xr.Dataset, campaign: xr.Dataset, **options: Any) -> xr.Dataset:
        edited = with_events(plant, campaign, "bounds")
        return edited.folded(call(edited.plant, edited.campaign, **options))

    return honouring  # type: ignore[return-value]


def _has_edits(plant: xr.Dataset) -> bool:
    stated = (name for name in ("sensor_value", "sensor_ticket_factor") if name in plant.variables)
    return bool(plant.sizes.get("event")) or any(
        np.isfinite(column(plant, n)).any() for n in stated
    )


def with_events(
    plant: xr.Dataset, campaign: xr.Dataset, view: View = "rows", present: int = -1
) -> Edited:
    """Enter the constants and the tickets, and apply the events.

    The plant that is returned keeps only the events that say `known`. Where a sensor's sd changes,
    it keeps the one that it has in the row `present`.
    """
    own = plant.sizes["sensor"]
    reading = aligned_readings(plant, campaign)
    zone = zone_of(campaign)
    time = reading["time"].to_numpy()
    spans = row_spans(plant, campaign, time)
    covers = sensor_covers(plant, campaign)
    cells = samples_of(plant, campaign, reading, covers, row_hours(plant, campaign, time))
    if cells.empty and not _has_edits(plant):
        sensors = np.arange(own)
        plant = _with_usual_sd(plant, cells, view)
        return Edited(plant, campaign, [], own, sensors, sensors, Samples(cells, sensors), covers)
    is_flow = meters_a_flow(plant)
    has_no_sd = states_no_error(plant)
    plant, stated, notes = _stated_readings(
        _with_usual_sd(plant, cells, view), campaign, time, view
    )
    edits = Edits(plant, time, spans, covers, zone.get("timezone"))
    plant = edits.plant(plant)
    epochs = Epochs(plant, edits, time.size, present, view in ("trends", "totals"))
    plant = epochs.plant(plant).isel(event=column(plant, "event_is_known"))
    if not cells.empty:
        cells["factor"] = 1.0
        is_spread = is_flow[cells["sensor"]] & (covers[cells["sensor"]] != "grab")
        is_spread &= cells["shared_by"] > 1
        cells.loc[is_spread, "factor"] = edits.share_factors(cells[is_spread])
        cells.loc[(cells["spread"] > 0) & (view == "bounds"), "factor"] = np.nan
    by_own_sensor = Samples(cells, np.arange(own))

    def edit(block: Floats, rows: Integers) -> Floats:
        block = block.copy()
        rows = rows[:, 0]
        factor = np.ones(block.shape)
        if not cells.empty:
            factor = by_own_sensor.table("factor", rows, 1.0)
            block *= factor
            block[np.isnan(by_own_sensor.table("own_sd", rows, np.nan)) & has_no_sd] = np.nan
        for sensor, values in stated.items():
            block[:, sensor] = values[rows]
        block = edits(block, rows)
        # A count goes on through the rows in which its stream is closed, and has nothing in them.
        block[:, :own][factor == 0] = 0.0
        return epochs(block, rows)

    if reading.chunks is None:
        edited = edit(reading.data, np.arange(time.size)[:, None])
    else:
        blocks = reading.data.rechunk({1: -1})
        by_block = da.arange(time.size, chunks=blocks.chunks[:1])[:, None]
        chunks = blocks.chunks[0], (plant.sizes["sensor"],)
        edited = da.map_blocks(edit, blocks, by_block, chunks=chunks, meta=np.zeros((0, 0)))
    values = {"time": time, "sensor": column(plant, "sensor"), "reading": edited}
    if spans is not None:
        values |= {"start": spans.start.view("M8[ns]"), "end": spans.end.view("M8[ns]")}
    campaign = CAMPAIGN.assemble(values, **campaign.attrs | zone)
    covers = np.r_[covers, np.full(epochs.origin.max() + 1 - own, "mean", object)]
    samples = Samples(cells, epochs.origin)
    if view in ("rows", "trends") and not cells.empty:
        samples = with_fitted_spread(plant, campaign, samples, covers == "grab")
    notes += edits.notes()
    origins = epochs.origin, epochs.calibration
    return Edited(plant, campaign, notes, own, *origins, samples, covers[epochs.origin])


def _with_usual_sd(plant: xr.Dataset, cells: pd.DataFrame, view: View) -> xr.Dataset:
    """Give a sensor that states no sd the median of its column. That gives no sure bound."""
    absolute = column(plant, "sensor_sd_absolute").copy()
    is_bare = states_no_error(plant) & (column(plant, "sensor_sd_column") != "")
    if view == "bounds" or not is_bare.any():
        return plant
    for sensor in np.flatnonzero(is_bare).tolist():
        stated = cells["own_sd"][cells["sensor"] == sensor].dropna()
        if stated.empty:
            name = column(plant, "sensor")[sensor]
            cause = f"the campaign gives no sd for any reading of {name}"
            raise InputError(problem_at(plant, "sensor", sensor, cause, 'Give it an "sd" as well.'))
        absolute[sensor] = stated.median()
    relative = np.where(is_bare, 0.0, column(plant, "sensor_sd_relative"))
    return replaced(plant, sensor_sd_absolute=absolute, sensor_sd_relative=relative)


def _stated_readings(
    plant: xr.Dataset, campaign: xr.Dataset, time: Any, view: View
) -> tuple[xr.Dataset, dict[int, Floats], list[str]]:
    """The readings of the sensors that have no column, and the plant with the sd that fits them."""
    constants = column(plant, "sensor_value")
    stated = {
        sensor: np.broadcast_to(constants[sensor], time.shape)
        for sensor in np.flatnonzero(~np.isnan(constants)).tolist()
    }
    zone = zone_of(campaign).get("timezone")
    tickets = Tickets(plant, zone)
    if not tickets.sensors.size:
        return plant, stated, []
    if time.dtype.kind != "M":
        cause = "this sensor issues tickets, and the rows have no dates"
        raise InputError(problem_at(plant, "sensor", tickets.sensors[0], cause, "Date the rows."))
    calendar = calendar_of(plant, campaign, time, Rule("all", "00:00", zone))
    edges, is_row = calendar.edges(), calendar.row >= 0
    seconds = np.where(calendar.hours > 0, calendar.hours * 3600, np.nan)
    relative = column(plant, "sensor_sd_relative").copy()
    for sensor in tickets.sensors.tolist():
        booked = tickets.booked(sensor, edges)
        is_whole = (booked.in_transit[:-1] == 0) & (booked.in_transit[1:] == 0)
        rate = np.where(is_whole | (view == "totals"), booked.amount / seconds, np.nan)
        stated[sensor] = rate[is_row]
        if square := (booked.amount[is_whole] ** 2).sum():
            relative[sensor] = np.sqrt(booked.variance[is_whole].sum() / square)
    note = (
        "Tickets give a reading only in the rows that hold them whole, with one percentage as its "
        f"sd. The account uses all of them: {listing(column(plant, 'sensor')[tickets.sensors], 5)}."
    )
    return replaced(plant, sensor_sd_relative=relative), stated, [note] * (view != "totals")
