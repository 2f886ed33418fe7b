"""Editing the readings as a plant's events say.

A closed stream gets a further sensor, which reads exactly 0 while it is closed and has a gap
otherwise.
"""

from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from meterwise.schemas.dataset import column, texts
from meterwise.schemas.errors import listing
from meterwise.schemas.models.plant import EXACT_SENSOR, PLANT, positions, replaced
from meterwise.stages.model.times import on_axis, spans_of
from meterwise.stages.solvers.compiled import Floats, Integers


class Edits:
    """Turns a block of raw readings into what the events make of it."""

    def __init__(
        self, plant: xr.Dataset, time: NDArray[Any], duration: Floats | None, zone: str | None
    ) -> None:
        self._time, self._duration = on_axis(time), duration
        self._start, self._stop = spans_of(plant, "event", time.dtype.kind == "M", zone)
        sensors, variables = texts(plant["sensor"]), texts(plant["variable"])
        self._sensors, self._measures = sensors, positions(plant, "sensor_variable")
        self._sensor, self._stream = texts(plant["event_sensor"]), texts(plant["event_stream"])
        self._closed = {name: variables.index(name) for name in self._stream if name}
        self._excludes = column(plant, "event_excludes")
        self._stated = np.array([column(plant, f"event_{key}") for key in ("gain", "offset")])
        self._usual = np.array([column(plant, f"sensor_{key}") for key in ("gain", "offset")])
        self._corrects = ~np.isnan(self._stated).all(axis=0)
        self._states_sd = ~np.isnan(column(plant, "event_sd_absolute"))

    def __call__(self, reading: Floats, rows: Integers) -> Floats:
        edited: Floats = np.c_[reading, np.full((rows.size, len(self._closed)), np.nan)]
        for sensor, name in enumerate(self._sensors):
            events = np.flatnonzero(np.array(self._sensor) == name)
            if self._corrects[events].any():
                edited[:, sensor] = self._corrected(reading[:, sensor], rows, sensor, events)
            for event in events[self._excludes[events]]:
                edited[self.share(rows, event) > 0, sensor] = np.nan
        for place, (stream, variable) in enumerate(self._closed.items(), len(self._sensors)):
            for event in np.flatnonzero(np.array(self._stream) == stream).tolist():
                shut = self.share(rows, event) == 1
                edited[np.ix_(shut, self._measures == variable)] = np.nan
                edited[shut, place] = 0.0
        return edited

    def share(self, rows: Integers, event: int) -> Floats:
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
        """The plant with a sensor for each closed stream."""
        count, closed = len(self._closed), list(self._closed.values())
        further: dict[str, list[Any]]
        further = {f"sensor_{key}": [value] * count for key, value in EXACT_SENSOR.items()}
        further["sensor"] = [f"{stream} (closed)" for stream in self._closed]
        further["sensor_variable"] = list(self._closed)
        further["sensor_unit"] = column(plant, "unit")[closed].tolist()
        columns = {}
        for name, field in PLANT.fields.items():
            if field.dims == ("sensor",):
                blank = ["" if field.kind == "text" else np.nan] * count
                columns[name] = [*column(plant, name).tolist(), *further.get(name, blank)]
        return replaced(plant, **columns)

    def notes(self) -> list[str]:
        """Say what the events did, leaving out those that lie outside the campaign."""
        rows, names = np.arange(self._time.size), np.array([self._sensor, self._stream], object)
        is_felt = np.array([self.share(rows, at).any() for at in range(self._start.size)], bool)
        return [
            f"For the times stated under events, {what}: {listing(dict.fromkeys(named), 5)}."
            for what, named in (
                ("these sensors are left out", names[0, is_felt & self._excludes]),
                ("these sensors are corrected", names[0, is_felt & self._corrects]),
                ("these sensors have another sd", names[0, is_felt & self._states_sd]),
                ("these streams are closed", names[1, is_felt & (names[1] != "")]),
            )
            if named.size
        ]
