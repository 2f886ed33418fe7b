"""What a classification shows."""

from collections.abc import Iterator

import xarray as xr

from meterwise.pipeline.findings.wording import Finding, Line, counted
from meterwise.schemas.dataset import texts
from meterwise.schemas.errors import listing
from meterwise.schemas.results.classify import CATEGORIES


def classify_findings(result: xr.Dataset) -> Iterator[Line]:
    """Count the variables of each category, and name the unobservable and unchecked ones."""
    result = result.compute()
    names = {
        category: texts(result["variable"][result["category"] == category])
        for category in CATEGORIES
    }
    parts = ", ".join(
        f"{len(members):,} {category}" for category, members in names.items() if members
    )
    yield f"{parts}; {counted(int(result['dof']), 'redundancy equation')}."
    if unobservable := names["unobservable"]:
        first = unobservable[0]
        witness = result["witness"].sel(variable=first).to_numpy().item()
        yield Finding(
            f"Unknown without another sensor: {listing(unobservable)}. {first} is {witness}.",
            "Run placement to find the cheapest meters that would show them.",
            causes=("unobservable variables",),
        )
    if unchecked := names["nonredundant"]:
        yield Finding(
            f"Measured, but a fault there would go unseen: {listing(unchecked)}.",
            "Calibrate those meters on a schedule, or add a second one.",
            causes=("unchecked meters",),
        )
    if not (unobservable or unchecked):
        yield "Every variable can be known, and every meter is checked."
