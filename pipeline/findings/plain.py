"""The findings of a stage that words none of its own: its main figures, as they stand."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from meterwise.pipeline.findings.wording import Line, figure
from meterwise.schemas.errors import listing


def plain_findings(result: xr.Dataset) -> Iterator[Line]:
    """A line for each number that stands alone, and for each list of numbers by name."""
    for name in sorted(map(str, result.data_vars)):
        values = result[name]
        if values.dtype.kind not in "fiu" or values.ndim > 1 or "time" in values.dims:
            continue
        numbers = values.to_numpy().reshape(-1)
        unit = f" {unit}" if (unit := values.attrs.get("units", "1")) != "1" else ""
        shown = figure if values.dtype.kind == "f" else "{:,}".format
        title = f"{name} ({values.attrs['long_name']})"
        if not values.ndim:
            yield f"{title}: {shown(numbers[0])}{unit}."
        elif numbers.size:
            labels = values[values.dims[0]].to_numpy()
            largest_first = np.argsort(-numbers.astype(float), kind="stable")
            entries = (f"{labels[at]} {shown(numbers[at])}{unit}" for at in largest_first)
            yield f"{title}, largest first: {listing(entries, 5)}."
