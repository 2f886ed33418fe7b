"""An account's periods in words, and the words for a figure that covers a part of one."""

import numpy as np
import xarray as xr

from meterwise.schemas.models.campaign import describe_time
from meterwise.stages.compiled import Flags

WHOLE = 0.995
"""A share that would be shown as 100 %."""


def period_keys(result: xr.Dataset, in_full: bool = False) -> list[str]:
    """Each period's local start, as it is typed in a command."""
    zone = result.attrs.get("timezone")
    starts = [describe_time(start, zone) for start in result["period"].values]
    length = {"year": 4, "quarter": 7, "month": 7, "week": 10, "day": 10}.get(result.attrs["every"])
    return starts if in_full else [start[:length] for start in starts]


def period_names(result: xr.Dataset) -> list[str]:
    """Name each period by its start, as "March 2026", and say if the rows cover only a part."""
    if result["period"].dtype.kind != "M":
        return ["the campaign"]
    starts = period_keys(result, in_full=True)
    unit = result.attrs["every"] if result.attrs["every"] in ("day", "week") else "period"
    names = [f"the {unit} from {start[:16].removesuffix(' 00:00')}" for start in starts]
    if result.attrs["every"] == "month":
        names = [f"{np.datetime64(start[:7]).item():%B %Y}" for start in starts]
    elif result.attrs["every"] == "quarter":
        names = [f"Q{(int(start[5:7]) + 2) // 3} {start[:4]}" for start in starts]
    elif result.attrs["every"] == "year":
        names = [start[:4] for start in starts]
    hours = result["hours"].to_numpy()
    for place in np.flatnonzero(unfinished(result)).tolist():
        part = f"{hours[place]:,.0f} h"
        if "period_share" in result:
            whole = hours[place] / result["period_share"].item(place)
            length, unit = (24, "days") if whole > 48 else (1, "h")
            part = f"{hours[place] / length:.3g} of {whole / length:.3g} {unit}"
        names[place] += f" ({part})"
    return names


def unfinished(result: xr.Dataset) -> Flags:
    """Mark the periods of which the rows cover only a part."""
    if "period_share" in result:
        return np.asarray(result["period_share"] < 1)
    hours = result["hours"].to_numpy()  # format 2 did not store it. February is not short.
    return np.asarray(hours < 0.85 * hours.max())


def latest_whole(result: xr.Dataset) -> int:
    """The last period, or the one before it if the last is not over or has many unknown totals."""
    last = result.sizes["period"] - 1
    known = result["total"].count("variable").to_numpy()
    return last - int(last > 0 and (unfinished(result)[last] or 2 * known[last] < known[last - 1]))


def part_of_the_time(share: float) -> str:
    """What a figure adds if it covers only a share of its period."""
    return f", over the {100 * share:.0f} % of the time that can be tested" * bool(share < WHOLE)
