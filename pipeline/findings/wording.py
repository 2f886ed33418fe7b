"""Numbers and periods as a sentence needs them."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from meterwise.schemas.models.campaign import describe_time
from meterwise.stages.reconciliation.standard import U95_PER_SD

LEVEL = 0.05
"""The customary level of the tests that are summed up. The stored p-values allow any other."""


@dataclass(frozen=True)
class Finding:
    """Something to act on, and the next step. A plain string, by contrast, only gives context.

    Attributes
    ----------
    urgent, is_past
        An urgent finding is listed first in the report, and after it one whose trouble has ended.
    causes
        What it is about, such as a sensor's name. The report joins findings that share a cause.
    anchor
        The place in the report that holds its evidence, if that is not its stage's section.
    footnote
        What only someone at the keyboard needs, and so is left off the report's first screen.
    kind
        The heading of the table in which the report gathers findings like it.
    """

    text: str
    step: str
    urgent: bool = False
    is_past: bool = False
    causes: tuple[str, ...] = ()
    anchor: str = ""
    footnote: str = ""
    kind: str = ""

    def __str__(self) -> str:
        return " ".join(filter(None, (self.text, self.step, self.footnote)))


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


def places_for(sd: float) -> int | None:
    """The decimal places that give a 95 % uncertainty at least two digits, if there is one."""
    return max(0, 1 - int(np.floor(np.log10(U95_PER_SD * sd)))) if 1e-6 < sd < 1e9 else None


def rounded(value: float, places: int) -> str:
    # Adding 0 turns -0.0 into 0.0.
    return f"{round(value, places) + 0:,.{places}f}"


def with_uncertainty(value: float, sd: float, unit: str) -> str:
    """A value with its 95 % uncertainty to two digits, as in "245.9 ± 1.6 MW"."""
    if (places := places_for(sd)) is None:
        return f"{figure(value)} {unit}".strip()
    return f"{rounded(value, places)} ± {rounded(U95_PER_SD * sd, places)} {unit}".strip()
