"""The key results, the table of VDI 2048, the limits at work, and states that give no number."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from meterwise.pipeline.findings.wording import (
    Finding,
    Line,
    counted,
    figure,
    share,
    with_uncertainty,
)
from meterwise.schemas.dataset import texts
from meterwise.schemas.errors import listing
from meterwise.schemas.models.campaign import describe_time
from meterwise.schemas.results.reconcile import STATE_STATUSES
from meterwise.stages.reconciliation.standard import U95_PER_SD

_MOST_KEYS = 8

_FAR_MOVE = 5.0
"""No sound reading has to move by so many sd to meet a limit."""

_STATE_TROUBLES = {
    "out_of_range": (
        "Outside the range of the tables, so nothing is deduced from it",
        "Check the sensors and their units.",
    ),
    "wrong_phase": (
        "Far on the wrong side of the saturation line",
        "Check the sensors, and the phase that the plant file names.",
    ),
    "past_the_line": (
        "A little on the wrong side of the saturation line",
        "If it is saturated, say so in the plant file. Its numbers are those of the named phase.",
    ),
}


def key_findings(result: xr.Dataset) -> Iterator[Line]:
    """State each key result in the last row that has it, and the sensors that limit it."""
    for key in texts(result["key"])[:_MOST_KEYS] if "key" in result.coords else ():
        own = result[["estimate", "sd"]].sel(variable=key).compute()
        estimate, unit = own["estimate"].to_numpy(), own["unit"].item()
        if not (known := np.flatnonzero(~np.isnan(estimate))).size:
            yield Finding(f"{key} cannot be known from these readings.", "Run classify to see why.")
            continue
        last = known[-1]
        text = f"{key} is {with_uncertainty(estimate[last], own['sd'].item(last), unit)} (95 %)"
        if estimate.size > 1:
            when = describe_time(own["time"].to_numpy()[last], result.attrs.get("timezone"))
            low, high = (
                figure(end(estimate[known]), own["sd"].item(last)) for end in (np.min, np.max)
            )
            text += f" at {when}, and has run from {low} to {high}"
        yield f"{text}."
        if "key_share" in result:
            shares = result["key_share"].sel(key=key).isel(time=last).to_series().nlargest(3)
            if named := [f"{name} ({share(part, 1)})" for name, part in shares[shares > 0].items()]:
                yield Finding(
                    f"The uncertainty of {key} comes most from {listing(named)}.",
                    f"To know {key} better, improve {shares.index[0]} first.",
                    causes=(f"uncertainty of {shares.index[0]}",),
                )


def standard_findings(result: xr.Dataset) -> Iterator[Line]:
    """Give the quality figure, and name the sensors that fail their test."""
    if "quality" not in result or not (
        tested := int((quality := result["quality"].compute()).count())
    ):
        return
    failures = (result["vdi_test"] > U95_PER_SD).sum("time").to_series()
    failing = failures[failures > 0].sort_values(ascending=False, kind="stable")
    if tested == 1:
        names = f"{listing(failing.index, 5)} fail" if failing.size else "no sensor fails"
        value = figure(float(quality.max()))
        yield f"VDI 2048: the quality is {value} (at most 1 is good); {names} the test."
        return
    # A sound sensor fails in up to 5 % of the rows, so one is named at twice that.
    often = [
        f"{name} ({share(rows, tested)})" for name, rows in failing.items() if rows > 0.1 * tested
    ]
    yield (
        f"VDI 2048: the quality is usually {figure(float(quality.median()))}, and above 1 in "
        f"{share(int((quality > 1).sum()), tested)} of the rows."
        + f" These sensors often fail their test: {listing(often, 5)}."
        * bool(often)
    )


def limit_findings(result: xr.Dataset) -> Iterator[Line]:
    """Name the values that are held at min or max, and the readings that this has moved far."""
    if "at_bound" not in result:
        return
    held = (result["at_bound"] != 0).sum("time").to_series()
    held = held[held > 0].sort_values(ascending=False, kind="stable")
    if held.size:
        counts = (f"{name} ({counted(rows, 'row')})" for name, rows in held.items())
        yield f"Held at min or max: {listing(counts, 5)}."
    if "bound_move" not in result:
        return
    moved = abs(result["bound_move"]).max("time").to_series()
    moved = moved[moved > _FAR_MOVE].sort_values(ascending=False, kind="stable")
    if moved.size:
        sizes = (f"{name} (by up to {size:,.0f} sd)" for name, size in moved.items())
        yield Finding(
            f"To keep within min and max, these readings had to move far: {listing(sizes, 5)}.",
            "Check them, and whether the limits hold.",
            urgent=True,
            causes=tuple(moved.index),
        )


def state_findings(result: xr.Dataset) -> Iterator[Line]:
    """Name the states that are not real at the estimates."""
    if "state_status" not in result:
        return
    status = result["state_status"].compute()
    for name, (trouble, step) in _STATE_TROUBLES.items():
        rows = (status == STATE_STATUSES.index(name)).sum("time").to_series()
        if named := [f"{state} ({counted(n, 'row')})" for state, n in rows[rows > 0].items()]:
            yield Finding(f"{trouble}: {'; '.join(named[:5])}.", step, name != "past_the_line")
