"""What the enclosures show."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from meterwise.pipeline.findings.wording import Finding, Line, counted, period
from meterwise.schemas.dataset import texts
from meterwise.schemas.errors import listing
from meterwise.schemas.models.campaign import describe_time
from meterwise.schemas.results.intervals import STATUSES

_SHOWN = 12
"""How many enclosures of a single row are listed: a small plant whole, in two or three lines."""

_TROUBLES = {
    "unexplained": (
        "No diagnosis explains {}, first at {}, so the enclosure there is NaN.",
        "Check the bounds and the balances, or raise max_faults with the exact method.",
    ),
    "undecided": (
        "The search for a diagnosis reached its limit in {}, first at {}.",
        "Lower max_faults, or use the signature method.",
    ),
}


def intervals_findings(result: xr.Dataset) -> Iterator[Line]:
    """Describe the rows that break the bounds, the sensors to blame, and the enclosures."""
    counts = result[["faulty", "suspect"]].sum("time")
    counts["unbounded"] = (result["upper"] - result["lower"] == np.inf).sum("time")
    counts = counts.assign(status=result["status"], tight=result["tight"]).compute()
    status = counts["status"].to_numpy()
    rows = {name: np.flatnonzero(status == code) for code, name in enumerate(STATUSES)}

    def first(name: str) -> str:
        return describe_time(result["time"].to_numpy()[rows[name][0]], result.attrs.get("timezone"))

    yield f"{period(result)}; {rows['consistent'].size:,} consistent with the bounds."
    if rows["consistent"].size == status.size:
        yield Finding(
            "No reading is proved to be outside its bound.",
            "Take the enclosures as the limits of the true values.",
        )
    if rows["explained"].size:
        if faulty := _ranked(counts["faulty"]):
            worst = str(counts["faulty"].to_series().idxmax())
            text = f"Outside their bounds: {faulty}."
            yield Finding(text, "Check these meters.", urgent=True, causes=(worst,))
        if suspect := _ranked(counts["suspect"] - counts["faulty"]):
            yield Finding(
                f"Suspect, with others that would explain the row as well: {suspect}.",
                "Check the most often named first.",
            )
        if "diagnosis" in result:
            table = result["diagnosis"].isel(time=rows["explained"][0]).compute()
            sets = (
                " with ".join(texts(table["sensor"][blamed])) for blamed in table if blamed.any()
            )
            yield f"The minimal diagnoses at {first('explained')}: {listing(sets, 6)}."
    for name, (trouble, step) in _TROUBLES.items():
        if rows[name].size:
            yield Finding(
                trouble.format(counted(rows[name].size, "row"), first(name)), step, urgent=True
            )
    if unbounded := _ranked(counts["unbounded"]):
        yield Finding(
            f"Not bounded by the readings: {unbounded}.",
            "Measure them, or state their min and max.",
        )
    enclosed = np.r_[rows["consistent"], rows["explained"]]
    outer = np.count_nonzero(~counts["tight"].to_numpy()[enclosed])
    if outer and result.attrs["method"] == "exact":
        yield f"In {counted(int(outer), 'row')} the enclosure is sure, but may not be the tightest."
    if status.size == 1 == enclosed.size:
        ends = zip(
            texts(result["variable"]),
            *(result[end].to_numpy()[0] for end in ("lower", "upper")),
            strict=True,
        )
        # Rounding hides the solver's noise around zero, and adding 0 turns -0.0 into 0.0.
        shown = (
            f"{name} [{round(lower, 8) + 0:.4g}, {round(upper, 8) + 0:.4g}]"
            if upper - lower > 1e-3
            else f"{name} [{lower:.4g}, {upper:.4g}]"
            for name, lower, upper in ends
        )
        yield f"Enclosures, to four digits: {listing(shown, _SHOWN)}."


def _ranked(count: xr.DataArray) -> str:
    """List the names with their counts of rows, the largest first, without the zeros."""
    names, rows = texts(count[count.dims[0]]), count.to_numpy()
    order = [at for at in np.argsort(-rows, kind="stable") if rows[at]]
    return listing((f"{names[at]} ({counted(rows[at], 'row')})" for at in order), 5)
