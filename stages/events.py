"""Honouring a plant's events, by editing the readings before a stage sees them.

A closed stream gets a further sensor, which reads exactly 0 while it is closed and has a gap
otherwise. That sensor is taken out of the result again.
"""

from collections.abc import Callable
from datetime import datetime
from functools import wraps
from typing import Any, ParamSpec

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from meterwise.schemas.dataset import column, texts
from meterwise.schemas.errors import InputError, listing
from meterwise.schemas.files.events import moment
from meterwise.schemas.models.campaign import CAMPAIGN
from meterwise.schemas.models.plant import EXACT_SENSOR, PLANT, problem_at, replaced
from meterwise.stages.blocks import aligned_readings, zone_of
from meterwise.stages.core.compiled import Floats, Integers

_Arguments = ParamSpec("_Arguments")


def honours_events(stage: Callable[_Arguments, xr.Dataset]) -> Callable[_Arguments, xr.Dataset]:
    """Make a stage that takes a plant and a campaign see the readings as the events leave them."""
    call: Callable[..., xr.Dataset] = stage

    @wraps(stage)
    def honouring(plant: xr.Dataset, campaign: xr.Dataset, **options: Any) -> xr.Dataset:
        if not isinstance(plant, xr.Dataset) or not plant.sizes.get("event"):
            return call(plant, campaign, **options)
        edited, campaign, notes = with_events(PLANT.validate(plant), campaign)
        result = call(edited, campaign, **options)
        result.attrs["notes"] = [*notes, *result.attrs.get("notes", ())]
        return result.isel(sensor=slice(plant.sizes["sensor"]), missing_dims="ignore")

    return honouring  # type: ignore[return-value]


def with_events(
    plant: xr.Dataset, campaign: xr.Dataset
) -> tuple[xr.Dataset, xr.Dataset, list[str]]:
    """The plant and the campaign as the events leave them, and notes on what was done.

    The plant that is returned keeps only the `known` part of its events, which edits nothing.
    """
    if not plant.sizes["event"]:
        return plant, campaign, []
    reading, zone = aligned_readings(plant, campaign), zone_of(campaign)
    duration = campaign["duration"].to_numpy() if "duration" in campaign else None
    edit = _Edit(plant, reading["time"].to_numpy(), duration, zone.get("timezone"))
    edited_plant, rows = edit.plant(plant), np.arange(len(reading))
    if reading.chunks is None:
        edited = edit(reading.data, rows[:, None])
    else:
        blocks = reading.data.rechunk({1: -1})
        by_block = da.from_array(rows[:, None], (blocks.chunks[0], 1))
        chunks = blocks.chunks[0], (edited_plant.sizes["sensor"],)
        edited = da.map_blocks(edit, blocks, by_block, chunks=chunks, meta=np.zeros((0, 0)))
    values = {"time": reading["time"].to_numpy(), "sensor": column(edited_plant, "sensor")}
    values |= {"reading": edited} | ({} if duration is None else {"duration": duration})
    return edited_plant, CAMPAIGN.assemble(values, **campaign.attrs | zone), edit.notes()


def on_axis(time: NDArray[Any]) -> Floats:
    """Times as numbers that can be compared with `event_spans`: seconds, if they are dates."""
    if time.dtype.kind == "M":
        return np.asarray((time - np.datetime64(0, "s")) / np.timedelta64(1, "s"))
    return time.astype(np.float64)


def event_spans(plant: xr.Dataset, is_dated: bool, zone: str | None) -> Floats:
    """Each event's start and stop on a campaign's axis, as two rows."""
    spans = np.full((2, plant.sizes["event"]), [[-np.inf], [np.inf]])
    for end, name in enumerate(("event_start", "event_stop")):
        for event, text in enumerate(texts(plant[name])):
            try:
                spans[end, event] = _placed(text, is_dated, zone) if text else spans[end, event]
            except ValueError as error:
                cause = f"an event has the time {text}, {error.args[0]}"
                raise InputError(problem_at(plant, "event", event, cause, error.args[1])) from None
    return spans


def _placed(text: str, is_dated: bool, zone: str | None) -> float:
    when = moment(text)
    if isinstance(when, datetime) != is_dated:
        if is_dated:
            raise ValueError("and the rows have dates", "Write it as 2026-03-06 10:00.")
        raise ValueError("and the rows have no dates", "Give the number of a row.")
    if not isinstance(when, datetime):
        return when
    if when.tzinfo and not zone:
        raise ValueError("and the readings have no time zone", "Leave out its offset from UTC.")
    if when.tzinfo:
        return when.timestamp()
    placed = pd.Timestamp(when).tz_localize(zone or "UTC", ambiguous="NaT", nonexistent="NaT")
    if pd.isna(placed):
        fix = "Add its offset from UTC, as in 2026-10-25 02:30+01:00."
        raise ValueError(f"which the clocks of {zone} repeat or skip", fix)
    return placed.timestamp()


class _Edit:
    """Turns a block of raw readings into what the events make of it."""

    def __init__(
        self, plant: xr.Dataset, time: NDArray[Any], duration: Floats | None, zone: str | None
    ) -> None:
        self._time, self._duration = on_axis(time), duration
        self._start, self._stop = event_spans(plant, time.dtype.kind == "M", zone)
        sensors, variables = texts(plant["sensor"]), texts(plant["variable"])
        self._sensors, self._measures = sensors, column(plant, "sensor_variable")
        self._sensor, self._stream = texts(plant["event_sensor"]), texts(plant["event_stream"])
        self._closed = {name: variables.index(name) for name in self._stream if name}
        self._excludes = column(plant, "event_excludes")
        self._stated = np.array([column(plant, f"event_{key}") for key in ("gain", "offset")])
        self._usual = np.array([column(plant, f"sensor_{key}") for key in ("gain", "offset")])
        self._corrects = ~np.isnan(self._stated).all(axis=0)

    def __call__(self, reading: Floats, rows: Integers) -> Floats:
        rows = rows[:, 0]
        edited: Floats = np.c_[reading, np.full((rows.size, len(self._closed)), np.nan)]
        for sensor, name in enumerate(self._sensors):
            events = np.flatnonzero(np.array(self._sensor) == name)
            if self._corrects[events].any():
                edited[:, sensor] = self._corrected(reading[:, sensor], rows, sensor, events)
            for event in events[self._excludes[events]]:
                edited[self._share(rows, event) > 0, sensor] = np.nan
        for place, (stream, variable) in enumerate(self._closed.items(), len(self._sensors)):
            for event in np.flatnonzero(np.array(self._stream) == stream).tolist():
                shut = self._share(rows, event) == 1
                edited[np.ix_(shut, self._measures == variable)] = np.nan
                edited[shut, place] = 0.0
        return edited

    def _share(self, rows: Integers, event: int) -> Floats:
        """The share of each row that an event covers. Only an averaged row is covered in part."""
        return self._share_of(rows, self._start[event], self._stop[event])

    def _share_of(self, rows: Integers, start: float, stop: float) -> Floats:
        time = self._time[rows]
        if self._duration is None:
            return ((start <= time) & (time < stop)).astype(np.float64)
        end = time + self._duration[rows]
        covered = np.maximum(np.minimum(end, stop) - np.maximum(time, start), 0.0)
        return np.asarray(covered / (end - time))

    def _corrected(self, reading: Floats, rows: Integers, sensor: int, events: Integers) -> Floats:
        """What the sensor would have read with its usual gain and offset."""
        usual = self._usual[:, sensor]
        change = np.zeros((2, rows.size))
        for key, stated in enumerate(self._stated):
            # Events that overlap state the same value, and their common time counts once.
            reached = -np.inf
            for event in sorted(events[~np.isnan(stated[events])], key=self._start.__getitem__):
                share = self._share_of(rows, max(self._start[event], reached), self._stop[event])
                change[key] += share * (stated[event] - usual[key])
                reached = max(reached, self._stop[event])
        gain, offset = usual[:, None] + change
        value = (reading - offset) / np.where(gain != 0, gain, np.nan)
        return np.where(change.any(axis=0), usual[0] * value + usual[1], reading)

    def plant(self, plant: xr.Dataset) -> xr.Dataset:
        """The plant with a sensor for each closed stream, and with no event that edits."""
        count, closed = len(self._closed), list(self._closed.values())
        further: dict[str, list[Any]]
        further = {f"sensor_{key}": [value] * count for key, value in EXACT_SENSOR.items()}
        further["sensor"] = [f"{stream} (closed)" for stream in self._closed]
        further["sensor_variable"] = closed
        further["sensor_unit"] = column(plant, "unit")[closed].tolist()
        columns = {}
        for name, field in PLANT.fields.items():
            if field.dims == ("sensor",):
                blank = ["" if field.kind == "text" else np.nan] * count
                columns[name] = [*column(plant, name).tolist(), *further.get(name, blank)]
        events = plant.sizes["event"]
        columns |= {f"event_{key}": [np.nan] * events for key in ("gain", "offset")}
        columns |= {"event_excludes": [False] * events, "event_stream": [""] * events}
        return replaced(plant, **columns).isel(event=column(plant, "event_is_known"))

    def notes(self) -> list[str]:
        """Say what the events did, leaving out those that lie outside the campaign."""
        rows, names = np.arange(self._time.size), np.array([self._sensor, self._stream], object)
        is_felt = np.array([self._share(rows, event).any() for event in range(self._start.size)])
        return [
            f"For the times stated under events, {what}: {listing(dict.fromkeys(named), 5)}."
            for what, named in (
                ("these sensors are left out", names[0, is_felt & self._excludes]),
                ("these sensors are corrected", names[0, is_felt & self._corrects]),
                ("these streams are closed", names[1, is_felt & (names[1] != "")]),
            )
            if named.size
        ]
