"""What an update has found since the one before, as plain values that can be stored as JSON."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from meterwise.schemas.dataset import column, texts
from meterwise.schemas.models.campaign import describe_time, rows_per_block

_SILENT, _FEWEST_ROWS = 2, 3
"""A tag has stopped once it is silent for so many times its longest gap, and for so many rows."""

_ROWS = 20_000
"""So many of the last rows show a tag's usual gaps. That is two weeks of minutes."""


def silent_tags(campaign: xr.Dataset, earlier: Mapping[str, Any]) -> list[dict[str, Any]]:
    """List the sensors whose readings have stopped arriving, each with the time of its last."""
    recent = campaign["reading"][-min(_ROWS, 4 * rows_per_block(campaign.sizes["sensor"])) :]
    is_read, time = recent.notnull().to_numpy(), recent["time"].to_numpy()
    before, found = {own["sensor"]: own["since"] for own in earlier.get("silent", ())}, []
    for sensor, own in zip(texts(campaign["sensor"]), is_read.T, strict=True):
        rows, since = np.flatnonzero(own), before.get(sensor)
        if rows.size:
            usual = np.diff(rows, prepend=-1).max() if rows.size > 1 else own.size
            has_stopped = own.size - 1 - rows[-1] >= max(_FEWEST_ROWS, _SILENT * usual)
            last = describe_time(time[rows[-1]], campaign.attrs.get("timezone"))
            since = last if has_stopped or since == last else None
        found += [{"sensor": sensor, "since": since, "is_new": sensor not in before}] * bool(since)
    return found


def episode_news(old: xr.Dataset | None, new: xr.Dataset) -> dict[str, Any]:
    """List the episodes that are new, go on, have just ended, or have proved to be no faults."""

    def listed(result: xr.Dataset, chosen: Any) -> list[dict[str, Any]]:
        zone, own = (
            result.attrs.get("timezone"),
            {
                name: column(result, f"episode_{name}")
                for name in ("id", "target", "kind", "start", "end")
            },
        )
        return [
            {
                "id": int(own["id"][at]),
                "target": str(own["target"][at]),
                "kind": str(own["kind"][at]),
            }
            | {end: describe_time(own[end][at], zone) for end in ("start", "end")}
            for at in np.flatnonzero(chosen)
        ]

    status, ids = column(new, "episode_status"), column(new, "episode_id")
    news: dict[str, Any] = {name: listed(new, status == name) for name in ("new", "continuing")} | {
        "ended": [],
        "withdrawn": [],
    }
    if old is not None:
        was, was_open = (
            column(old, "episode_id"),
            np.isin(column(old, "episode_status"), ("new", "continuing")),
        )
        news["ended"] = listed(new, (status == "ended") & np.isin(ids, was[was_open]))
        news["withdrawn"] = listed(
            old, ~np.isin(was, ids) & (column(old, "episode_status") != "known")
        )
    return news
