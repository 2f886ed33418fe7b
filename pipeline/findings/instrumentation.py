"""What the studies of the instrumentation show: precision, reliability and placement."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from meterwise.pipeline.findings.vibration import structure_placement_findings
from meterwise.pipeline.findings.wording import Finding, Line, counted, figure
from meterwise.schemas.dataset import texts
from meterwise.schemas.errors import listing
from meterwise.schemas.lists import lists_in
from meterwise.schemas.results.instrumentation import RELATIVE

# How many names fit in a sentence, and how many designs on a screen. The result holds them all.
_SHOWN, _DESIGNS_SHOWN = 5, 10

_AIMS = {"cost": "cost", "precision": "precision", "mttf": "mean time to failure"}


def _with_figures(
    values: xr.DataArray,
    order: xr.DataArray | None = None,
    most: int = _SHOWN,
    with_units: bool = False,
) -> str:
    """List the labels with their values, largest `order` first. NaN is left out."""
    names, data = texts(values[values.dims[0]]), values.to_numpy()
    keys = data if order is None else order.to_numpy()
    ranked = [at for at in np.argsort(-keys, kind="stable") if not np.isnan(data[at])]
    units = texts(values["unit"]) if "unit" in values.coords and with_units else [""] * len(names)
    return listing((f"{names[at]} {figure(data[at])} {units[at]}".rstrip() for at in ranked), most)


def precision_findings(result: xr.Dataset) -> Iterator[Line]:
    """Describe the estimates' sd, the sensors they rest on, and what a target would take."""
    result = result.compute()
    sd, sensors = result["sd"], result["sensor"]
    if sd.notnull().any():
        yield f"The sd of the estimates, largest first: {_with_figures(sd, with_units=True)}."
    if hidden := texts(result["variable"][sd.isnull()]):
        yield Finding(
            f"Unobservable: {listing(hidden)}.",
            "Run placement to find the meters they need.",
            causes=("unobservable variables",),
        )
    if vital := texts(sensors[(result["sd_without"].isnull() & sd.notnull()).any("variable")]):
        yield Finding(
            f"Losing any one of these makes a variable unobservable: {listing(vital)}.",
            "Keep spares for them.",
            causes=("unchecked meters",),
        )
    growth = (result["sd_without"] / sd.where(sd > 0)).fillna(1)
    # A loss that adds under 1 % to every sd is not worth a finding.
    if float(growth.max()) > 1.01:
        worst = growth.isel(growth.argmax(...))
        yield Finding(
            f"Of the failures that leave every value known, that of {worst['sensor'].item()} costs "
            f"most: the sd of {worst['variable'].item()} grows {figure(float(worst))} times.",
            "Repair that meter first if it fails.",
        )
    detectable = result["detectable_bias"].where(np.isfinite(result["detectable_bias"]))
    if detectable.notnull().any():
        order = detectable / result["reading_sd"]
        yield (
            "The least bias that is detected, in each meter's unit, with the most sd first: "
            f"{_with_figures(detectable, order)}."
        )
    if "target_sd" not in result:
        return
    if result["target_reached"]:
        ratio = result["needed_sd"] / result["reading_sd"].where(result["reading_sd"] > 0)
        # The sensors that must change most come first, whether they get better or worse.
        change = ratio.where(ratio > 1, 1 / ratio)
        yield Finding(
            "The wanted sd follow from these sensor sd: "
            f"{_with_figures(result['needed_sd'], change, 8)}.",
            "Specify the meters to those figures.",
        )
        return
    yield Finding(
        f"Of sensor precisions that give just the wanted sd, {result['target_outcome'].item()}.",
        "Change the target, or add a meter with placement.",
    )
    if result["sufficient_sd"].notnull().any():
        yield (
            "With these, none is worse than wanted: "
            f"{_with_figures(result['sufficient_sd'], most=8)}."
        )


def reliability_findings(result: xr.Dataset) -> Iterator[Line]:
    """Describe the mean time to failure (MTTF), and the sensors on which it depends most."""
    result = result.compute()
    mttf, margin, without_redundancy = (
        float(result[name]) for name in ("mttf", "mttf_margin", "mttf_without_redundancy")
    )
    subject = counted(int(result["required"].sum()), "required variable")
    if mttf == np.inf:
        yield Finding(
            "The MTTF is infinite: no failure that can happen hides a required variable.",
            "Check that the failure rates are meant to be zero.",
        )
        return
    doubt = "" if result["is_exact"] else f" (± {figure(margin)}, simulated)"
    yield Finding(
        f"The MTTF of the {subject} is {figure(mttf)} years{doubt}, against "
        f"{figure(without_redundancy)} with no redundancy. That is the mean time until, with no "
        "repairs, one of them can no longer be known.",
        "Repair failed meters well within that time."
        if mttf
        else "Run placement: a required variable is unobservable already.",
    )
    if not mttf:
        return
    if result["is_exact"]:
        tolerated = result["tolerated"].to_numpy()
        counts = (
            f"{count:,.0f} {name}{'' if count == 1 else 's'}"
            for name, count in zip(
                ("single failure", "pair", "triple"), tolerated[1:], strict=False
            )
        )
        survived = listing(counts) or "no failure"
        yield f"Every required value stays known through {survived}."
    if fatal := list(map(" with ".join, lists_in(result, "fatal_sensor"))):
        yield (
            f"{'The' if result['fatal_sets_are_all'] else 'Some of the'} smallest fatal sets: "
            f"{listing(fatal, _SHOWN)}."
        )
    yield Finding(
        "The meters whose failure is likeliest to cost a required value, with the chance in %: "
        f"{_with_figures(100 * result['importance'])}.",
        "Back these up first.",
    )
    shortest = result["variable_mttf"].where(result["required"])
    yield f"The shortest-lived variables, in years: {_with_figures(shortest, -shortest)}."


def _rms(result: xr.Dataset, value: xr.DataArray) -> str:
    """The rms sd of a design with its unit, which is per cent if it is relative."""
    if (unit := result.attrs["rms_unit"]) == RELATIVE:
        return f"{figure(100 * float(value))} %"
    return f"{figure(float(value))} {unit}".rstrip()


def placement_findings(result: xr.Dataset) -> Iterator[Line]:
    """Describe the ranked designs, the cost front, and the best single sensor to add."""
    # Only the placement of sensors on a structure has a score.
    if "score" in result:
        yield from structure_placement_findings(result)
        return
    result = result.compute()
    if not result.sizes["candidate"]:
        yield Finding("There are no candidates to choose from.", 'List some under "candidates".')
    count, names = result.sizes["design"], result["candidate"]
    if count:
        proof = "The first is proven optimal"
        if result["gap"] > 0:
            proof = (
                "The search stopped short of a proof: a design could beat the first by "
                f"{figure(100 * float(result['gap']))} %"
            )
        elif not result["ranks_are_proven"]:
            proof += ", and the others are only the best that were found"
        bought = listing(texts(names[result["selected"][0]]))
        aim = _AIMS[result.attrs["objective"]]
        text = f"{counted(count, 'design')} for new sensors, ranked by {aim}. {proof}."
        if bought:
            step = f"Buy {bought}, for {float(result['cost'][0]):,.10g}."
            yield Finding(text, step, causes=("purchases",))
        else:
            yield Finding(f"{text} Nothing need be bought.", "")
    for rank in result["design"].to_numpy()[:_DESIGNS_SHOWN]:
        design = result.sel(design=rank)
        figures = [f"cost {float(design['cost']):,.10g}"]
        figures += [f"rms sd {_rms(result, design['rms_sd'])}"] * bool(design["rms_sd"].notnull())
        about = "" if design["mttf_is_exact"] else "about "
        figures.append(f"MTTF {about}{figure(float(design['mttf']))} years")
        yield (
            f"{rank}. {', '.join(figures)}: "
            f"{listing(texts(names[design['selected']])) or 'buy nothing'}."
        )
    if result.sizes["point"] > 1:
        last = result.isel(point=-1)
        gains = f"an MTTF of {figure(float(last['front_mttf']))} years"
        if last["front_rms_sd"].notnull():
            gains = f"an rms sd of {_rms(result, last['front_rms_sd'])} and {gains}"
        yield (
            f"The cost front has {result.sizes['point']} points, up to "
            f"{float(last['front_cost']):,.10g} for {gains}."
        )
    if (result["next_rank"] == 1).any():
        best = result.isel(candidate=int(result["next_rank"].argmin(...)["candidate"]))
        effects = []
        if best["next_observable"]:
            gained = counted(int(best["next_observable"]), "required variable")
            effects.append(f"makes {gained} observable")
        if best["next_gain"] > 1e-9:  # less than this is rounding
            effects.append(f"takes {100 * float(best['next_gain']):.2g} % off the typical (rms) sd")
        if effects:
            yield Finding(
                f"Alone, {best['candidate'].item()} does most for its cost: "
                f"it {' and '.join(effects)}.",
                "With one sensor only, buy that.",
                causes=("purchases",),
            )
