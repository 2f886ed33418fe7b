"""What a classification shows."""

from collections.abc import Iterator

import xarray as xr

from meterwise.pipeline.findings.wording import Finding, Line, counted
from meterwise.schemas.dataset import texts
from meterwise.schemas.errors import listing
from meterwise.schemas.results.classify import CATEGORIES


def classify_findings(result: xr.Dataset) -> Iterator[Line]:
    result = result.compute()
    names = {one: texts(result["variable"][result["category"] == one]) for one in CATEGORIES}
    parts = ", ".join(f"{len(members):,} {one}" for one, members in names.items() if members)
    yield f"{parts}; {counted(int(result['dof']), 'redundancy equation')}."
    if hidden := names["unobservable"]:
        witness = result["witness"].sel(variable=hidden[0]).to_numpy().item()
        yield Finding(
            f"Unknown without another sensor: {listing(hidden)}. {hidden[0]} is {witness}.",
            "Run placement to find the cheapest meters that would show them.",
        )
    if unchecked := names["nonredundant"]:
        yield Finding(
            f"Measured, but a fault there would go unseen: {listing(unchecked)}.",
            "Calibrate those meters on a schedule, or add a second one.",
        )
    if not (hidden or unchecked):
        yield Finding(
            "Every variable can be known, and every meter is checked.",
            "Keep reconciling campaigns to test them.",
        )
