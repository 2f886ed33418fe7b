"""The audit trail: what each event and each correction has done to a meter's total."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from meterwise.schemas.dataset import column, texts
from meterwise.schemas.models.campaign import describe_time
from meterwise.schemas.models.plant import calibration, positions, streams_behind
from meterwise.stages.compiled import Floats, Integers
from meterwise.stages.model.blocks import aligned_readings, zone_of
from meterwise.stages.model.calendar import Calendar
from meterwise.stages.model.edits import Edits
from meterwise.stages.model.honouring import Edited, with_events
from meterwise.stages.model.roles import Roles
from meterwise.stages.model.spans import row_spans
from meterwise.stages.physics.covers import amount_streams

_Entry = tuple[int, str, bool, str, str, float]
_KEYS = ["period", "name", "is_by_hand", "change", "note", "effect"]


class _Events:
    """A plant's events, set against the readings with them and without them."""

    def __init__(
        self, plant: xr.Dataset, campaign: xr.Dataset, edited: Edited, calendar: Calendar
    ) -> None:
        self._plant = plant
        self._calendar = calendar
        self._origin = edited.origin
        self._roles = Roles(plant, calendar.usual_hours)
        self._measures = positions(plant, "sensor_variable")
        bare = with_events(plant.isel(event=slice(0)), campaign, "totals")
        self._before = aligned_readings(bare.plant, bare.campaign)
        self._after = aligned_readings(edited.plant, edited.campaign)
        time = self._before["time"].to_numpy()
        zone = zone_of(campaign).get("timezone")
        edits = Edits(plant, time, row_spans(plant, campaign, time), bare.covers, zone)
        block = edits.block(np.arange(time.size))
        shares = (edits.share(block, event) for event in range(plant.sizes["event"]))
        self.rows = [rows[share > 0] for rows, share in shares]

    def by_sensor(self) -> dict[int, list[int]]:
        """The events of each sensor that has any. Those that remove readings come last."""
        plant = self._plant
        stream = np.r_[column(plant, "variable"), [None]][streams_behind(plant)[self._measures]]
        is_own = column(plant, "sensor")[:, None] == column(plant, "event_sensor")
        is_own |= stream[:, None] == column(plant, "event_stream")
        order = np.lexsort((column(plant, "event_excludes"), column(plant, "event_stream") != ""))
        sensors = np.flatnonzero(is_own.any(axis=1)).tolist()
        return {sensor: order[is_own[sensor, order]].tolist() for sensor in sensors}

    def figures(self, sensor: int, events: list[int]) -> Floats:
        """A sensor's figure in each period: as it was logged, and after each of some events."""
        before = self._before[:, sensor].to_numpy()
        after = np.fmax.reduce(self._after[:, self._origin == sensor].to_numpy(), axis=1)
        cause = np.full(before.size, np.nan)
        for place, event in enumerate(events):
            if _changes_readings(self._plant, event):
                cause[self.rows[event]] = place
        # A count or a sample is changed as a whole, and so also in rows beside the event's.
        cause = pd.Series(cause).ffill().bfill().to_numpy()
        stages = (np.where(cause < done, after, before) for done in range(len(events) + 1))
        return np.array([self._figure(sensor, reading) for reading in stages])

    def periods_of(self, event: int) -> Integers:
        periods = np.unique(self._calendar.period[np.isin(self._calendar.row, self.rows[event])])
        is_a_moment = column(self._plant, "event_recalibrates")[event]
        return periods[periods >= 0][: 1 if is_a_moment else None]

    def _figure(self, sensor: int, reading: Floats) -> Floats:
        calendar = self._calendar
        variable = self._measures[sensor]
        slope, intercept = (part[sensor] for part in calibration(self._plant))
        value = np.where(calendar.row >= 0, (reading[calendar.row] - intercept) / slope, np.nan)
        weight = calendar.hours
        if self._roles.at_end[variable]:
            weight = 1.0 * (np.diff(calendar.period, append=-2) != 0)
        elif amount_streams(self._plant)[variable]:
            weight = weight * calendar.usual_hours / calendar.row_hours()
        total = np.bincount(calendar.period + 1, np.nan_to_num(value) * weight)[1:]
        if self._roles.is_rate[variable]:
            return np.asarray(total * self._roles.per_hour[variable])
        whole = np.bincount(calendar.period + 1, ~np.isnan(value) * weight)[1:]
        return np.asarray(total / np.where(whole > 0, whole, np.nan))


def audit_table(
    plant: xr.Dataset,
    campaign: xr.Dataset,
    edited: Edited,
    calendar: Calendar,
    values: dict[str, Any],
    diagnosis: xr.Dataset | None,
) -> dict[str, Any]:
    """Each meter's raw total, and an entry for each change to it, given an account's `values`."""
    raw = values["measured_total"].copy()
    entries: list[_Entry] = []
    if plant.sizes["event"]:
        entries += _by_hand(plant, _Events(plant, campaign, edited, calendar), raw)
    if diagnosis is not None and "fault_effect" in values:
        entries += _corrections(diagnosis, calendar, values["fault_effect"])
    table = pd.DataFrame(entries, columns=_KEYS).sort_values("period", kind="stable")
    return {
        "raw_total": raw,
        **{f"entry_{key}": table[key].tolist() for key in _KEYS[1:]},
        "entry_period": calendar.starts[table["period"].to_numpy(np.int64)],
    }


def _by_hand(plant: xr.Dataset, events: _Events, raw: Floats) -> Iterator[_Entry]:
    """The entries of the events. The `raw` totals of their sensors are filled in."""
    notes = texts(plant["event_note"])
    unlisted = set(range(len(notes)))
    for sensor, own in events.by_sensor().items():
        name = str(column(plant, "sensor")[sensor])
        figures = events.figures(sensor, own)
        effects = np.diff(figures, axis=0)
        raw[:, sensor] = np.where((effects != 0).any(axis=0), figures[0], raw[:, sensor])
        unlisted -= set(own)
        for event, effect in zip(own, effects, strict=True):
            periods = np.union1d(events.periods_of(event), np.flatnonzero(np.nan_to_num(effect)))
            for period in periods.tolist():
                yield period, name, True, _in_words(plant, event), notes[event], effect[period]
    for event in sorted(unlisted):
        name = column(plant, "event_stream")[event] or column(plant, "event_node")[event]
        for period in events.periods_of(event).tolist():
            yield period, name, True, _in_words(plant, event), notes[event], np.nan


def _changes_readings(plant: xr.Dataset, event: int) -> bool:
    stated = [column(plant, f"event_{key}")[event] for key in ("gain", "offset")]
    removes = column(plant, "event_excludes")[event] or column(plant, "event_stream")[event]
    return bool(removes or not np.isnan(stated).all())


def _in_words(plant: xr.Dataset, event: int) -> str:
    def stated(key: str) -> Any:
        return column(plant, f"event_{key}")[event]

    parts = {
        "left out": stated("excludes"),
        f"{stated('stream')} closed": stated("stream"),
        f"corrected for a gain of {stated('gain'):g}": not np.isnan(stated("gain")),
        f"corrected for an offset of {stated('offset'):g}": not np.isnan(stated("offset")),
        "given another sd": not np.isnan(stated("sd_absolute")),
        "recalibrated": stated("recalibrates"),
        "marked as known": stated("is_known"),
    }
    ends = [
        f"{word} {stated(end)}" for word, end in (("from", "start"), ("to", "stop")) if stated(end)
    ]
    return " ".join([" and ".join(words for words, holds in parts.items() if holds), *ends])


def _corrections(diagnosis: xr.Dataset, calendar: Calendar, effect: Floats) -> Iterator[_Entry]:
    """The entries of what `isolate` has taken out, each with the episodes that it comes from."""
    zone = diagnosis.attrs.get("timezone")
    sensors = texts(diagnosis["sensor"])
    targets = column(diagnosis, "episode_target")
    rivals = column(diagnosis, "alternative")
    time = column(diagnosis, "time")
    for period, sensor in np.argwhere(effect != 0).tolist():
        rows = calendar.row[(calendar.period == period) & (calendar.row >= 0)]
        is_felt = column(diagnosis, "episode_start") <= time[rows[-1]]
        is_felt &= column(diagnosis, "episode_end") >= time[rows[0]]
        is_named = targets == sensors[sensor]
        causes = []
        for episode in np.flatnonzero(
            is_felt & (is_named | (rivals == sensors[sensor]).any(axis=1))
        ):
            kind, start, end = (
                column(diagnosis, f"episode_{key}")[episode] for key in ("kind", "start", "end")
            )
            times = f"from {describe_time(start, zone)} to {describe_time(end, zone)}"
            causes.append(f"{kind} of {targets[episode]} {times}")
        is_sure = (is_felt & is_named & ~column(diagnosis, "episode_ambiguous")).any()
        change = "corrected for a fault" if is_sure else "given its share of an ambiguous fault"
        yield period, sensors[sensor], False, change, "; ".join(causes[:3]), effect[period, sensor]
