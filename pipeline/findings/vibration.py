"""What modes and placement show of a structure."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from meterwise.pipeline.findings.wording import Finding, Line, counted, figure
from meterwise.schemas.dataset import texts
from meterwise.schemas.errors import listing

_SHOWN = 10
"""How many designs get a line, so that they fit on a screen. The report's table has the rest."""

_CHANGES = {
    "frequency": "the frequencies",
    "modal": "the modes",
    "stiffness": "the springs",
    "transition": "the state matrix",
}


def modes_findings(result: xr.Dataset) -> Iterator[Line]:
    """List the frequency and the damping of each mode, and any tones."""
    pairs = zip(
        result["frequency"].to_numpy(), 100 * result["damping_ratio"].to_numpy(), strict=True
    )
    listed = listing((f"{frequency:.4g} Hz ({damping:.1f} %)" for frequency, damping in pairs), 20)
    if not listed:
        yield Finding(
            "No steady mode was found.", "Record for longer, or in stronger wind or traffic."
        )
    else:
        reference = "this folder's modes.zarr" if "stability" in result else "this structure file"
        yield Finding(
            f"{counted(result.sizes['mode'], 'mode')}, with damping: {listed}.",
            f"To test later records, run monitor with {reference} as the model.",
        )
    if listed and "frequency_sd" in result:
        relative = 196 * (result["frequency_sd"] / result["frequency"]).to_numpy()
        yield f"Each frequency is known to ± {relative.max():.2g} % or better (95 %)."
    if result.sizes.get("tone"):
        tones = listing(f"{tone:.4g} Hz" for tone in result["tone_frequency"].to_numpy())
        yield f"Steady tones, such as a machine's, which are not modes: {tones}."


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
        f"{counted(int(result['tried']), 'design')} tried, {proof}. The best shows a change of "
        f"{_CHANGES[result.attrs['criterion']]} most clearly, even under its worst excitation.",
        f"Fit {first}, at a cost of {float(result['cost'][0]):,.10g}."
        if first
        else "Ask for some designs.",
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
