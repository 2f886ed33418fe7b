"""Numbers and periods as a sentence needs them."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from meterwise.schemas.models.campaign import describe_time


@dataclass(frozen=True)
class Finding:
    """Something to act on, and the next step. A plain sentence only gives context."""

    text: str
    step: str
    urgent: bool = False

    def __str__(self) -> str:
        return f"{self.text} {self.step}"


Line = Finding | str


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def share(part: float, whole: int) -> str:
    percent = 100 * part / whole
    return "under 0.1 %" if 0 < percent < 0.1 else f"{percent:.1f} %".replace(".0 ", " ")


def period(dataset: xr.Dataset) -> str:
    time, zone = dataset["time"].to_numpy(), dataset.attrs.get("timezone")
    if time.dtype.kind != "M":
        return counted(time.size, "row")
    ends = dict.fromkeys(describe_time(end, zone) for end in (time.min(), time.max()))
    return f"{counted(time.size, 'row')}, {' to '.join(ends)}"


def extent(dataset: xr.Dataset, gaps: int) -> str:
    missing = share(gaps, dataset.sizes["time"] * dataset.sizes["sensor"])
    return f"{period(dataset)}; {missing} of the readings are gaps."


def figure(value: float, sd: float = np.nan) -> str:
    """Three digits, or as many more as it takes to reach the first digit of `sd`."""
    if value == np.inf:
        return "unlimited"
    if not np.isfinite(value) or not 1e-6 < abs(value) < 1e12:
        return f"{value:.3g}"
    places = 2 - int(np.floor(np.log10(abs(value)) + 1e-9))
    if sd > 0:
        places = max(places, min(places + 3, -int(np.floor(np.log10(sd)))))
    return f"{round(value, places):,.{max(places, 0)}f}"
