"""What was read from the plant file and the campaign."""

from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import xarray as xr

from meterwise.pipeline.findings.wording import counted, extent, period, share
from meterwise.schemas.dataset import texts
from meterwise.schemas.errors import listing

_MOST_SENSORS = 20
"""How many sensors get a line on their unusable readings. More would fill the screen."""


def input_findings(dataset: xr.Dataset) -> Iterator[str]:
    """One sentence on a plant, a campaign, a structure or records."""
    if "reading" in dataset:
        yield f"{Path(dataset.attrs['source']).name}: {period(dataset)}."
    elif "sensor" in dataset.dims:
        yield from _plant(dataset)
    elif "shape_imaginary" in dataset:
        yield f"A stored reference: {counted(dataset.sizes['mode'], 'mode')}."
    else:
        rate, sizes = float(dataset["sampling_rate"]), dataset.sizes
        dims = (
            ("file", "channel", "condition")
            if "signal" in dataset
            else ("dof", "spring", "excitation", "candidate")
        )
        parts = [counted(sizes[dim], dim) for dim in dims if sizes.get(dim, 0) > (dim == "file")]
        parts += [f"{sizes['time'] / rate:,.6g} s"] if "signal" in dataset else []
        yield f"{dataset.attrs['name']}: {', '.join(parts)}, sampled at {rate:.6g} Hz."


def _plant(plant: xr.Dataset) -> Iterator[str]:
    """A sentence that counts a plant's streams, nodes, equations and sensors."""
    streams, nodes = int(plant["is_stream"].sum()), int(plant["is_node"].sum())
    counts = {
        "stream": streams,
        "other variable": plant.sizes["variable"] - streams,
        "node": nodes,
        "tank": plant.sizes["tank"],
        "equation": plant.sizes["balance"] - nodes,
        "sensor": plant.sizes["sensor"],
    }
    parts = ", ".join(counted(number, noun) for noun, number in counts.items() if number)
    yield f"{plant.attrs['name']}: {parts}."


def campaign_findings(campaign: xr.Dataset, gaps: xr.DataArray) -> Iterator[str]:
    """Describe how a campaign was read, its gaps and the readings that were set aside.

    `gaps` counts each sensor's missing readings.
    """
    rows, missing = campaign.sizes["time"], gaps.to_numpy()
    yield from campaign.attrs.get("understood", ())
    yield from campaign.attrs.get("covered", ())
    zone = campaign.attrs.get("timezone")
    yield extent(campaign, missing.sum()) + f" Times are shown in {zone}." * bool(zone)
    names = texts(campaign["sensor"])
    if worst := [sensor for sensor in np.argsort(-missing, kind="stable") if missing[sensor]]:
        shares = (f"{names[sensor]} ({share(missing[sensor], rows)})" for sensor in worst)
        yield f"Most gaps: {listing(shares, 5)}."
    causes = defaultdict(list)
    parts = (campaign[f"unusable_{part}"].to_numpy() for part in ("sensor", "cause", "count"))
    for sensor, cause, count in zip(*parts, strict=True):
        causes[sensor].append(f"{cause} ({count:,})")
    for sensor in list(causes)[:_MOST_SENSORS]:
        yield f"Set aside in {sensor}: {listing(causes[sensor], 5)}."
    if len(causes) > _MOST_SENSORS:
        yield f"Likewise in {counted(len(causes) - _MOST_SENSORS, 'more sensor')}."
