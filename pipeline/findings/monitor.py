"""What monitor shows: the alarms, each with its cause."""

from collections import Counter
from collections.abc import Iterator

import numpy as np
import xarray as xr
from scipy.special import bdtrc

from meterwise.pipeline.findings.wording import Finding, Line, counted, figure
from meterwise.schemas.dataset import texts
from meterwise.schemas.errors import listing
from meterwise.schemas.models.campaign import describe_time
from meterwise.schemas.results.vibration import CHANNEL_STATES
from meterwise.stages.reconciliation.standard import U95_PER_SD
from meterwise.stages.vibration.tracking import REACH

_FAULTS = {
    "dead": ("was dead", "Check its cable and its power."),
    "gap": ("had gaps", "Check the logger."),
    "clipped": ("was clipped", "Widen its range."),
    "loose": ("showed none of its modes", "Check how it is fixed to the structure."),
    "changed_gain": ("read with another gain", "Check its amplifier, and recalibrate it."),
}

_CLEAR = 3.0
"""A record whose test is so many times its threshold is no chance alarm."""


def when(record: xr.Dataset) -> str:
    """Name a record by its date, or else by its file, or else by its start."""
    if "date" in record:
        return describe_time(record["date"].to_numpy()[()])
    return str(record["file"].item()) if "file" in record else f"{float(record['start']):,.6g} s"


def strength(result: xr.Dataset) -> xr.DataArray:
    """Each record's stronger test, over its threshold."""
    ratio = result["statistic"] / result["threshold"]
    if "frequency_statistic" in result:
        ratio = xr.apply_ufunc(
            np.fmax, ratio, result["frequency_statistic"] / result["frequency_threshold"]
        )
    return ratio


def false_alarm_rate(result: xr.Dataset) -> str:
    """What the healthy records show of it."""
    tested = int(result.get("healthy_tested", 0))
    if not tested:
        return "too few records are known to be healthy to show how often a sound one does"
    return (
        f"so do {int(result['healthy_alarms'])} of {tested} healthy ones, each against the others"
    )


def monitor_findings(result: xr.Dataset) -> Iterator[Line]:
    """Say whether the structure has changed, and then what else has raised an alarm."""
    result = result.compute()
    count, alpha, cause = (
        result.sizes["record"],
        result.attrs["alpha"],
        result["cause"].to_numpy(),
    )
    blamed = result.isel(record=cause == "structure")
    alarms = blamed.sizes["record"]
    tally = f"{alarms:,} of {counted(count, 'record')} alarm for it, "
    tally += f"and {false_alarm_rate(result)}"
    rate = max(
        alpha,
        (int(result.get("healthy_alarms", 0)) + alpha) / (int(result.get("healthy_tested", 0)) + 1),
    )
    lasts = bool(np.any(result.get("is_lasting", False))) or bdtrc(alarms - 1, count, rate) < 0.01
    is_clear = (strength(result).fillna(np.inf) > _CLEAR).to_numpy() & (cause == "structure")
    if not alarms:
        yield Finding(f"No change of the structure shows in {counted(count, 'record')}.", "")
        if "frequency_change_sd" in result and result["frequency_change_sd"].count():
            by_mode = (
                100
                * U95_PER_SD
                * result["frequency_change_sd"].to_series().groupby("mode").median()
            )
            ends = dict.fromkeys(f"{end:.2g}" for end in (by_mode.min(), by_mode.max()))
            yield (
                f"A record shows a change of frequency to ± {' to '.join(ends)} % (95 %), "
                "so a smaller one could hide."
            )
    elif lasts or is_clear[-1]:
        yield Finding(
            f"The structure has changed: {tally}."
            + " The latest alarm is clear, but it is too early to say that it lasts." * (not lasts),
            "Inspect it.",
            urgent=True,
            causes=("the structure",),
        )
        yield from _the_change(blamed)
    else:
        yield Finding(
            f"A change of the structure is not shown: {tally}."
            + " The alarm did not last." * (cause[-1] != "structure"),
            "See whether the next records alarm too.",
        )
    if "channel_state" in result:
        yield from _sensors(result)
        yield from _other_causes(result)


def _the_change(alarms: xr.Dataset) -> Iterator[Line]:
    worst = alarms.isel(strength(alarms).fillna(0).argmax(...))
    first = when(alarms.isel(record=0))
    times = float(strength(worst))
    size = f", where the test is {times:,.1f} times its limit" * (times > 1)
    strongest = f"the strongest at {when(worst)}{size}"
    yield f"The first alarm for the structure is at {first}, and {strongest}."
    change = worst["frequency_change"].to_numpy()
    sd = (
        worst["frequency_change_sd"].to_numpy()
        if "frequency_change_sd" in worst
        else np.full(change.size, np.nan)
    )
    frequency, excess = worst["frequency"].to_numpy(), np.nan_to_num(np.abs(change) / sd)
    if moved := [
        f"{frequency[mode]:.4g} Hz by {100 * change[mode]:+.2g} % (± {196 * sd[mode]:.1g})"
        for mode in np.argsort(-excess)
        if excess[mode] > 2
    ]:
        yield f"In it, these modes have moved: {listing(moved, 5)}."
    if (lost := frequency[np.isnan(change)]).size:
        names = listing(f"{own:.4g} Hz" for own in lost)
        yield f"These have faded, or have moved by more than {100 * REACH:g} %: {names}."
    located = texts(alarms["located"]) if "located" in alarms else ()
    for name, count in Counter(filter(None, located)).most_common(3):
        own = alarms.isel(record=alarms["located"] == name)
        size = "by too much to be sized"
        if "located_change" in own and own["located_change"].notnull().any():
            size = f"by about {100 * float(own['located_change'].median()):+.2g} %"
        elif "change" in own and own["change"].sel(parameter=name).notnull().any():
            size = f"by {100 * float(own['change'].sel(parameter=name).median()):+.2g} % or more"
        yield Finding(
            f"{name} explains {counted(count, 'alarm')}, if it has changed {size}.",
            f"Inspect {name} first.",
            urgent=True,
            causes=("the structure",),
        )


def _sensors(result: xr.Dataset) -> Iterator[Line]:
    for channel in texts(result["channel"]):
        own = result.sel(channel=channel)
        for state, (fault, step) in _FAULTS.items():
            if (hit := own.isel(record=own["channel_state"] == CHANNEL_STATES.index(state))).sizes[
                "record"
            ]:
                gain = (
                    f", {figure(float(hit['channel_gain'].median()))} times as much,"
                    if state == "changed_gain"
                    else ""
                )
                yield Finding(
                    f"Sensor {channel} {fault}{gain} in {counted(hit.sizes['record'], 'record')}, "
                    f"first at {when(hit.isel(record=0))}. It is left out there.",
                    step,
                    causes=(channel,),
                )


def _other_causes(result: xr.Dataset) -> Iterator[Line]:
    counts = Counter(texts(result["cause"]))
    if counts["excitation"]:
        tone = result["tone"].where(result["cause"] == "excitation").to_series().dropna()
        what = (
            f"a new tone at {tone.median():.3g} Hz"
            if 2 * tone.size >= counts["excitation"]
            else "another spectrum"
        )
        yield f"The excitation explains {counted(counts['excitation'], 'alarm')}: it has {what}."
    if counts["conditions"]:
        yield f"Weather or a logged condition explains {counted(counts['conditions'], 'alarm')}."
    if counts["unknown"]:
        yield f"No cause is found for {counted(counts['unknown'], 'alarm')}, with no mode moved."
    if (outside := result.isel(record=result["outside_range"])).sizes["record"]:
        yield Finding(
            f"In {counted(outside.sizes['record'], 'record')}, first at "
            f"{when(outside.isel(record=0))}, {' or '.join(texts(result['condition']))} is outside "
            "the range of the healthy records, so its effect is extrapolated.",
            "Once such records are known to be sound, add them to the healthy ones.",
            causes=("range",),
        )
