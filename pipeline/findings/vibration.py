"""What the stages on a structure show."""

from collections import Counter
from collections.abc import Iterator

import numpy as np
import xarray as xr

from meterwise.pipeline.findings.wording import Finding, Line, counted, figure
from meterwise.schemas.dataset import texts
from meterwise.schemas.errors import listing

_SHOWN = 10
"""How many designs get a line, so that they fit on a screen. The report's table has the rest."""


def modes_findings(result: xr.Dataset) -> Iterator[Line]:
    """List the frequency and the damping of each mode."""
    pairs = zip(
        result["frequency"].to_numpy(), 100 * result["damping_ratio"].to_numpy(), strict=True
    )
    listed = listing((f"{frequency:.4g} Hz ({damping:.1f} %)" for frequency, damping in pairs), 20)
    if listed:
        yield Finding(
            f"{counted(result.sizes['mode'], 'mode')}, with damping: {listed}.",
            "Keep these as the reference for later records.",
        )
    else:
        yield Finding("No steady mode was found.", "Record for longer, or raise lags.")


def monitor_findings(result: xr.Dataset) -> Iterator[Line]:
    """Describe the alarms, the modes that changed, and the spring or mass that explains them."""
    result = result.compute()
    alarms = result.isel(record=result["alarm"].to_numpy())
    # Healthy records alarm at the rate alpha, so only twice that rate is called urgent.
    yield Finding(
        f"{alarms.sizes['record']:,} of {counted(result.sizes['record'], 'record')} alarm, by the "
        f"{result.attrs['criterion']} "
        f"test at {100 * result.attrs['alpha']:g} % (threshold "
        f"{figure(float(result['threshold'][0]))}, {result.attrs['threshold']}).",
        "Inspect the structure if alarms come more often than that level."
        if alarms.sizes["record"]
        else "Keep monitoring.",
        urgent=alarms.sizes["record"] > 2 * result.attrs["alpha"] * result.sizes["record"],
    )
    if not alarms.sizes["record"]:
        return
    worst = alarms.isel(alarms["statistic"].argmax(...))
    yield (
        f"The first alarm starts at {float(alarms['start'][0]):,.6g} s. The strongest, at "
        f"{float(worst['start']):,.6g} s, reaches {figure(float(worst['statistic']))}."
    )
    if gross := int(result["gross"].sum()):
        yield f"In {counted(gross, 'record')} the change is gross, so check the sensors too."
    excess = (worst["mode_statistic"] / worst["mode_threshold"]).fillna(0).to_numpy()
    moved = [
        f"{float(worst['frequency'][mode]):.4g} Hz "
        f"({100 * float(worst['frequency_change'][mode]):+.2g} %)"
        for mode in np.argsort(-excess)
        if excess[mode] > 1
    ]
    if moved:
        yield (
            "In it, these modes changed, with their change of frequency to first order: "
            f"{listing(moved, 5)}."
        )
    for name, count in Counter(
        filter(None, texts(alarms["located"]) if "located" in alarms else ())
    ).most_common(3):
        change = float(alarms["change"].sel(parameter=name)[alarms["located"] == name].mean())
        yield Finding(
            f"{name} explains {counted(count, 'alarm')}, with a change of about "
            f"{100 * change:+.1f} % to first order, which understates a large one.",
            "Inspect it.",
            urgent=True,
        )


def structure_placement_findings(result: xr.Dataset) -> Iterator[Line]:
    """Describe the ranked sets of sensors on a structure, and the damage that the best finds."""
    result = result.compute()
    proof = (
        "which is all of them" if result["gap"] == 0 else "by exchanges, so a better one may exist"
    )
    first = (
        listing(texts(result["candidate"][result["selected"][0]]), 12)
        if result.sizes["design"]
        else ""
    )
    yield Finding(
        f"{counted(int(result['tried']), 'design')} tried, {proof}. Ranked by the "
        f"{result.attrs['criterion']} criterion, under the worst excitation.",
        f"Fit {first}." if first else "Ask for some designs.",
    )
    for rank in result["design"].to_numpy()[:_SHOWN]:
        design = result.sel(design=rank)
        names = listing(texts(design["candidate"][design["selected"]]), 12)
        yield f"{rank}. {names}: {100 * float(design['robustness']):.3g} % of the best score."
    if "detectable_damage" in result:
        damage = 100 * result["detectable_damage"].isel(design=0).max("excitation")
        ends = []
        for at in np.argsort(damage.to_numpy())[[0, -1]]:
            size = float(damage[at])
            loss = f"{figure(size)} %" if size < 100 else "more than all"
            ends.append(f"{loss} of {damage['spring'][at].item()}")
        yield (
            f"In {result.attrs['samples']:,} samples, the smallest loss of stiffness that the "
            f"first finds ranges from {ends[0]} to {ends[1]}."
        )
