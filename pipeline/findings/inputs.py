"""What was read from the plant file and the campaign."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from meterwise.pipeline.findings.wording import counted, extent, share
from meterwise.schemas.dataset import texts
from meterwise.schemas.errors import listing


def plant_findings(plant: xr.Dataset) -> Iterator[str]:
    streams, nodes = int(plant["is_stream"].sum()), int(plant["is_node"].sum())
    counts = {
        "stream": streams,
        "other variable": plant.sizes["variable"] - streams,
        "node": nodes,
        "equation": plant.sizes["balance"] - nodes,
        "sensor": plant.sizes["sensor"],
    }
    parts = ", ".join(counted(number, noun) for noun, number in counts.items() if number)
    yield f"{plant.attrs['name']}: {parts}."


def campaign_findings(campaign: xr.Dataset, gaps: xr.DataArray) -> Iterator[str]:
    """`gaps` counts each sensor's missing readings."""
    rows, missing = campaign.sizes["time"], gaps.to_numpy()
    yield extent(campaign, missing.sum())
    names = texts(campaign["sensor"])
    if worst := [one for one in np.argsort(-missing, kind="stable") if missing[one]]:
        shares = (f"{names[one]} ({share(missing[one], rows)})" for one in worst)
        yield f"Most gaps: {listing(shares, 5)}."
