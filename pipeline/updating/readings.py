"""Finding what has changed in a campaign, while reading as few of its files as will do."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from meterwise.pipeline.jobs.inputs import open_readings
from meterwise.pipeline.jobs.job import Job
from meterwise.schemas.dataset import column
from meterwise.schemas.errors import InputError
from meterwise.schemas.models.campaign import rows_per_block
from meterwise.stages.physics.clock import DAY, period_length

_AS_READ = {"time", "start", "end", "reading", "reading_sd"}


class Tail(NamedTuple):
    """The stored campaign's first `kept` rows still hold, and `rows` follow them."""

    kept: int
    rows: xr.Dataset


def latest_rows(
    job: Job, plant: xr.Dataset, old: xr.Dataset, was: Mapping[str, Any], now: Mapping[str, Any]
) -> Tail | None:
    """Read the files that are new or changed, and those beside them. None if all must be read.

    `was` and `now` are the campaign's entries in the record.
    """
    sums = [[file["sha256"] for file in (own, *own.get("with", ()))] for own in (was, now)]
    time, spans = old["time"].to_numpy(), old.attrs.get("spans", ())
    if time.dtype.kind != "M" or len(spans) != len(sums[0]) or not np.all(spans):
        return None
    known = dict(zip(sums[0], np.array(spans, "M8[ns]"), strict=True))
    files = dict(zip(sums[1], job.readings, strict=True))
    if "covers" not in old or "doubt" in old.attrs or reaches_over_rows(old):
        return None
    reach = [job.campaign_options.get(name) for name in ("period", "max_gap")]
    context = np.timedelta64(DAY + 3 * sum(map(period_length, filter(None, reach))), "ns")
    try:
        if changed := [own for own in files if own not in known]:
            fresh = open_readings(
                replace(job, readings=tuple(files[own] for own in changed)), plant
            )
            known |= dict(zip(changed, np.array(fresh.attrs["spans"], "M8[ns]"), strict=True))
        start = min(known[own][0] for own in {*changed, *known.keys() - files.keys()})
        chosen = tuple(path for own, path in files.items() if known[own][1] >= start - 2 * context)
        rows = open_readings(replace(job, readings=chosen), plant)
    except (InputError, ValueError):  # a few files may be unclear where all together are not
        return None
    kept = int(np.searchsorted(time, start - context))
    rows = rows.isel(
        time=slice(int(np.searchsorted(rows["time"].to_numpy(), start - context)), None)
    )
    if (
        not kept
        or set(old) != set(rows)
        or "doubt" in rows.attrs
        or old.attrs.get("timezone") != rows.attrs.get("timezone")
    ):
        return None
    spans = [known[own].astype(str).tolist() for own in sums[1]]
    notes = [
        *rows.attrs["notes"],
        "What is said of gaps and units covers the files that were read last.",
    ]
    return Tail(kept, rows.assign_attrs(spans=spans, notes=notes, source=old.attrs["source"]))


def reaches_over_rows(campaign: xr.Dataset) -> bool:
    """Whether it may have counts or samples, whose values and sd depend on rows far away."""
    covers = set(column(campaign, "covers"))
    is_shared = "is_repeat" in campaign or "split_sd" in campaign
    return is_shared or bool(covers & {"count", "composite", "grab"})


def first_change(old: xr.Dataset, new: xr.Dataset, start: int) -> int:
    """The first row from `start` on in which two campaigns differ, or else the shorter's end."""
    stop, step = min(old.sizes["time"], new.sizes["time"]), rows_per_block(old.sizes["sensor"])
    for first in range(start, stop, step):
        parts = [own.isel(time=slice(first, min(stop, first + step))) for own in (old, new)]
        differs = np.zeros(parts[0].sizes["time"], np.bool_)
        for name in _AS_READ & old.variables.keys() & new.variables.keys():
            was, now = (column(own, name).reshape(differs.size, -1) for own in parts)
            differs |= ((was != now) & ((was == was) | (now == now))).any(axis=1)
        if differs.any():
            return first + int(differs.argmax())
    return stop
