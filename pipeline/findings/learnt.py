"""What isolate has learnt of a plant that is no fault: its hold-up, its noise and its historian."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from meterwise.pipeline.findings.wording import Line, counted
from meterwise.schemas.dataset import texts
from meterwise.schemas.errors import listing

_MOST_NODES = 4
"""How many more nodes follow the largest hold-up, so that the finding stays a single line."""

_LONG_MEMORY = 3.0
"""Noise is called lasting if over this many rows count as one. Only the wording depends on it."""


def learnt_findings(result: xr.Dataset) -> Iterator[Line]:
    """A line on the nodes' hold-up and one on the meters, where there is anything to say."""
    rows, minutes = result["hold_up_rows"].to_numpy(), result["hold_up_time"].to_numpy()
    nodes, largest = texts(result["node"]), np.argsort(-rows, kind="stable")
    if holding := [node for node in largest.tolist() if rows[node] > 0]:
        first, *others = holding
        line = f"{nodes[first]} holds about {_duration(rows[first], minutes[first])} of throughput"
        more = (f"{nodes[node]} {_duration(rows[node], minutes[node])}" for node in others)
        yield f"Hold-up: {line}" + (f"; {listing(more, _MOST_NODES)}." if others else ".")
    effects = {
        "noise that lasts over several rows": result["noise_memory"] > _LONG_MEMORY,
        "frequent outliers": result["heavy_tails"],
        "rounding or compression": result["resolution"] > 0,
        "a low-flow cut-off": result["cut_off"] > 0,
    }
    seen = [
        f"{effect} ({counted(int(sensors.sum()), 'sensor')})"
        for effect, sensors in effects.items()
        if sensors.any()
    ]
    if seen:
        yield f"Allowed for, and no fault: {listing(seen)}."


def _duration(rows: float, minutes: float) -> str:
    """A time to two digits, in s, min or h. It is in rows if the campaign has no clock."""
    amount, unit = (rows, "rows") if np.isnan(minutes) else (minutes, "min")
    if unit == "min" and not 1 <= minutes < 120:
        amount, unit = (60 * minutes, "s") if minutes < 1 else (minutes / 60, "h")
    return f"{float(f'{amount:.2g}'):g} {unit}"
