"""Editing the readings as a plant's events say.

A closed stream gets a further sensor, which reads exactly 0 while it is closed and has a gap
otherwise.
"""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from meterwise.schemas.dataset import column, texts
from meterwise.schemas.errors import listing
from meterwise.schemas.models.plant import (
    EXACT_SENSOR,
    PLANT,
    meters_a_flow,
    positions,
    replaced,
    streams_behind,
)
from meterwise.stages.compiled import Floats, Integers
from meterwise.stages.model.times import Moments, SortedRows, spans_of
from meterwise.stages.physics.clock import Spans


class Edits:
    """Turns a block of raw readings into what the events make of it."""

    def __init__(
        self,
        plant: xr.Dataset,
        time: NDArray[Any],
        spans: Spans | None,
        covers: NDArray[Any],
        zone: str | None,
    ) -> None:
        self._moments = Moments.of(time, spans)
        self._start, self._stop = spans_of(plant, "event", time.dtype.kind == "M", zone)
        sensors, variables = texts(plant["sensor"]), texts(plant["variable"])
        self._sensors = sensors
        self._streams = streams_behind(plant)[positions(plant, "sensor_variable")]
        self._sensor, self._stream = texts(plant["event_sensor"]), texts(plant["event_stream"])
        self._closed = {name: variables.index(name) for name in self._stream if name}
        self._event_sensor = pd.Index(sensors).get_indexer(pd.Index(self._sensor))
        # A stream is closed in a row if it is so for all the time that the flow meters cover.
        flows = covers[meters_a_flow(plant)]
        of_flows = "snapshot" if flows.size and (flows == "snapshot").all() else "mean"
        self._covers = np.r_[covers, [of_flows]][self._event_sensor]
        self._excludes = column(plant, "event_excludes")
        self._stated = np.array([column(plant, f"event_{key}") for key in ("gain", "offset")])
        self._usual = np.array([column(plant, f"sensor_{key}") for key in ("gain", "offset")])
        self._corrects = ~np.isnan(self._stated).all(axis=0)
        self._states_sd = ~np.isnan(column(plant, "event_sd_absolute"))

    def __call__(self, reading: Floats, rows: Integers) -> Floats:
        edited: Floats = np.c_[reading, np.full((rows.size, len(self._closed)), np.nan)]
        block = self.block(rows)
        near = np.zeros(self._start.size, np.bool_)
        for cover, sorted_rows in block.items():
            near |= sorted_rows.near(self._start, self._stop) & (self._covers == cover)
        for sensor in np.unique(self._event_sensor[near & self._corrects]).tolist():
            events = np.flatnonzero(near & (self._event_sensor == sensor))
            own = block[self._covers[events[0]]]
            edited[:, sensor] = self._corrected(reading[:, sensor], own, sensor, events)
        for event in np.flatnonzero(near & self._excludes).tolist():
            places, share = self.share(block, event)
            edited[places[share > 0], self._event_sensor[event]] = np.nan
        for place, (stream, variable) in enumerate(self._closed.items(), len(self._sensors)):
            for event in np.flatnonzero(near & (np.array(self._stream) == stream)).tolist():
                places, share = self.share(block, event)
                shut = places[share == 1]
                edited[np.ix_(shut, self._streams == variable)] = np.nan
                edited[shut, place] = 0.0
        return edited

    def block(self, rows: Integers) -> dict[str, SortedRows]:
        """Some rows, ready to be searched for the events of sensors that cover this or that."""
        return {
            cover: SortedRows(*(moments[rows] for moments in self._moments.read(cover)))
            for cover in set(self._covers)
        }

    def share_factors(self, cells: pd.DataFrame) -> Floats:
        """What becomes of the cells of flows whose readings reach over several rows.

        What was counted has all passed while the stream was open. If any of that time is left out,
        so is the whole count.
        """
        rows, place = np.unique(cells["row"], return_inverse=True)
        edited = self(np.ones((rows.size, len(self._sensors))), rows)
        sensor = cells["sensor"].to_numpy()
        is_shut = np.zeros(sensor.size, np.bool_)
        for closer, variable in enumerate(self._closed.values(), len(self._sensors)):
            is_shut |= (edited[place, closer] == 0) & (self._streams[sensor] == variable)
        is_left_out = np.isnan(edited[place, sensor]) & ~is_shut
        sample = cells["sample"]
        hours = cells["hours"].groupby(sample).transform("sum")
        open_hours = (cells["hours"] * ~is_shut).groupby(sample).transform("sum")
        is_lost = pd.Series(is_left_out, cells.index).groupby(sample).transform("any")
        factor = ~is_shut * hours / open_hours.replace(0, np.nan)
        return np.where(is_lost, np.nan, factor)

    def share(self, block: dict[str, SortedRows], event: int) -> tuple[Integers, Floats]:
        """The rows of a block that an event may touch, and the share of each that it covers."""
        return block[self._covers[event]].covered(self._start[event], self._stop[event])

    def _corrected(
        self, reading: Floats, block: SortedRows, sensor: int, events: Integers
    ) -> Floats:
        """What the sensor would have read with its usual gain and offset."""
        usual = self._usual[:, sensor]
        change = np.zeros((2, reading.size))
        for key, stated in enumerate(self._stated):
            # Events that overlap state the same value, and their common time counts once.
            reached = -np.inf
            for event in sorted(events[~np.isnan(stated[events])], key=self._start.__getitem__):
                places, share = block.covered(max(self._start[event], reached), self._stop[event])
                change[key, places] += share * (stated[event] - usual[key])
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
        block = self.block(np.arange(self._moments.time.size))
        names = np.array([self._sensor, self._stream], object)
        shares = (self.share(block, event)[1] for event in range(self._start.size))
        is_felt = np.array([share.any() for share in shares], bool)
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
