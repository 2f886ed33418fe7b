"""Numbers and periods as a sentence needs them."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from meterwise.schemas.models.campaign import describe_time


@dataclass(frozen=True)
class Finding:
    """Something to act on, and the next step. A plain string, by contrast, only gives context.

    An `urgent` finding is listed first in the report.
    """

    text: str
    step: str
    urgent: bool = False

    def __str__(self) -> str:
        return f"{self.text} {self.step}"


Line = Finding | str


def counted(number: int, noun: str) -> str:
    """A number with its noun, as in "1 row" or "1,200 rows"."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def share(part: float, whole: int) -> str:
    """A part of a whole, in per cent. A part that is not zero never reads as "0 %"."""
    percent = 100 * part / whole
    return "under 0.1 %" if 0 < percent < 0.1 else f"{percent:.1f} %".replace(".0 ", " ")


def period(dataset: xr.Dataset) -> str:
    """The number of rows, and their first and last time if they have times."""
    time, zone = dataset["time"].to_numpy(), dataset.attrs.get("timezone")
    if time.dtype.kind != "M":
        return counted(time.size, "row")
    ends = dict.fromkeys(describe_time(end, zone) for end in (time.min(), time.max()))
    return f"{counted(time.size, 'row')}, {' to '.join(ends)}"


def extent(dataset: xr.Dataset, gaps: int) -> str:
    """The period of a campaign, and the share of its readings that are gaps."""
    missing = share(gaps, dataset.sizes["time"] * dataset.sizes["sensor"])
    return f"{period(dataset)}; {missing} of the readings are gaps."


def figure(value: float, sd: float = np.nan) -> str:
    """Format a number to three digits, or to up to three more to reach the first digit of `sd`."""
    if value == np.inf:
        return "unlimited"
    if not np.isfinite(value) or not 1e-6 < abs(value) < 1e12:
        return f"{value:.3g}"
    # The 1e-9 makes a value that is a rounding error short of 100 print as 100 does.
    places = 2 - int(np.floor(np.log10(abs(value)) + 1e-9))
    if sd > 0:
        places = max(places, min(places + 3, -int(np.floor(np.log10(sd)))))
    return f"{round(value, places):,.{max(places, 0)}f}"
