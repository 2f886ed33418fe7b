"""Episodes and events: which episodes the user knows of, and the event that accepts each."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from meterwise.schemas.dataset import column, texts
from meterwise.stages.isolation.kinds import KINDS
from meterwise.stages.model.blocks import zone_of
from meterwise.stages.model.honouring import Edited
from meterwise.stages.model.spans import row_spans
from meterwise.stages.model.times import on_axis, spans_of


def acceptance_table(
    edited: Edited, table: Mapping[str, Any], time: NDArray[Any]
) -> dict[str, Any]:
    """The result's `episode_id`, `episode_status` and `episode_event`, from its other variables."""
    plant = edited.plant
    zone = zone_of(edited.campaign).get("timezone")
    prefix = "episode_"
    ordered, order = np.unique(time, return_index=True)
    spans = row_spans(plant, edited.campaign, time)
    covers = dict(zip(texts(plant["sensor"]), edited.covers, strict=True))
    episodes = pd.DataFrame(
        {name.removeprefix(prefix): table[name] for name in table if name.startswith(prefix)}
    )
    starts, stops = spans_of(plant, "event", time.dtype.kind == "M", zone)
    sensor, node = column(plant, "event_sensor"), column(plant, "event_node")
    firsts, lasts = table["episode_start"], table["episode_end"]
    status, events = [], []
    for at, episode in enumerate(episodes.itertuples()):
        is_sensor = KINDS[str(episode.kind)].blames_a_sensor
        names_it = (sensor if is_sensor else node) == episode.target
        names_it |= (sensor == "") & (node == "")
        cover = covers.get(str(episode.target), "mean") if is_sensor else "mean"
        begins = ordered
        if spans is not None and cover != "snapshot":
            begins = (spans.end if cover == "level" else spans.start)[order].view("M8[ns]")
        start = np.searchsorted(ordered, firsts[at])
        stop = np.searchsorted(ordered, lasts[at], "right")
        is_within = (starts <= on_axis(firsts[at])) & (on_axis(begins[stop - 1]) < stops)
        status.append("known" if (names_it & is_within).any() else "new")
        keys = _remedy(plant, episode, int(stop - start))
        if not keys:
            events.append("")
            continue
        keys |= {"from": _written(begins[start], zone)} if start else {}
        keys |= {"to": _written(begins[stop], zone)} if stop < ordered.size else {}
        events.append("{" + ", ".join(f"{key}: {value}" for key, value in keys.items()) + "}")
    return {
        "episode_id": np.arange(1, len(status) + 1),
        "episode_status": status,
        "episode_event": events,
    }


def _remedy(plant: xr.Dataset, episode: Any, span: int) -> dict[str, str]:
    """The keys that say what to do about an episode, which stretches over `span` rows."""
    name = json.dumps(episode.target, ensure_ascii=False)
    kind = KINDS[episode.kind]
    if not kind.blames_a_sensor:
        is_node = episode.target in texts(plant["balance"])
        return {"node": name, "known": "true"} if is_node else {}
    if episode.set_aside:
        # To exclude a fault that comes and goes would throw away mostly sound readings.
        return {"sensor": name, "exclude" if 2 * episode.rows >= span else "known": "true"}
    key = "gain" if kind.size == "ratio" else "offset"
    usual = column(plant, f"sensor_{key}")[texts(plant["sensor"]).index(episode.target)]
    value = usual * episode.size if key == "gain" else usual + episode.size
    return {"sensor": name, key: f"{value:.4g}"}


def _written(time: Any, zone: str | None) -> str:
    """A time as an event states it. The offset from UTC settles the hour that autumn repeats."""
    if time.dtype.kind != "M":
        return str(time)
    stamp = pd.Timestamp(time)
    return str(stamp.tz_localize("UTC").tz_convert(zone) if zone else stamp)
