"""The findings of a stage that words none of its own: its main figures, as they stand."""

from collections import Counter
from collections.abc import Iterator

import numpy as np
import xarray as xr

from meterwise.pipeline.findings.wording import Line, figure
from meterwise.schemas.errors import listing


def plain_findings(result: xr.Dataset) -> Iterator[Line]:
    """A line for each variable that is a single value, or has one dimension other than time."""
    for name in sorted(map(str, result.data_vars)):
        values = result[name]
        if values.ndim > 1 or "time" in values.dims or not values.size:
            continue
        title = f"{name} ({values.attrs['long_name']})"
        if values.dtype.kind in "fiu":
            yield _numbers(title, values)
        elif values.dtype.kind == "b" and values.ndim:
            flagged = values[values.dims[0]].to_numpy()[values.to_numpy()]
            yield f"{title}: {listing(flagged, 5) or 'none'}."
        else:
            counts = Counter(map(str, values.to_numpy().reshape(-1))).most_common()
            entries = (text + f" ({count:,})" * values.ndim for text, count in counts)
            yield f"{title}: {listing(entries, 5)}."


def _numbers(title: str, values: xr.DataArray) -> str:
    numbers = values.to_numpy().reshape(-1)
    unit = f" {unit}" if (unit := values.attrs.get("units", "1")) != "1" else ""
    shown = figure if values.dtype.kind == "f" else "{:,}".format
    if not values.ndim:
        return f"{title}: {shown(numbers[0])}{unit}."
    labels = values[values.dims[0]].to_numpy()
    largest_first = np.argsort(-numbers.astype(float), kind="stable")
    entries = (f"{labels[at]} {shown(numbers[at])}{unit}" for at in largest_first)
    return f"{title}, largest first: {listing(entries, 5)}."
