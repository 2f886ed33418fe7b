"""What each parameter is, and whether it has changed."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from meterwise.pipeline.findings.wording import Finding, Line, counted, figure, with_uncertainty
from meterwise.schemas.dataset import texts
from meterwise.schemas.errors import listing
from meterwise.schemas.models.campaign import describe_time
from meterwise.stages.reconciliation.standard import U95_PER_SD

_MOST_STEADY = 8
"""So many parameters that have not changed get a line each. The report's table has them all."""

_MOST_ROWS_READ = 200


def parameter_findings(result: xr.Dataset) -> Iterator[Line]:
    """Describe the parameters that have changed or are not known, and then the others."""
    if "parameter" not in result.coords:
        return
    steady = []
    for name in texts(result["parameter"]):
        rows = result[["estimate", "sd"]].sel(variable=name).compute()
        own = result.drop_dims("time").sel(parameter=name).compute()
        unknown = int(rows["estimate"].isnull().sum())
        if unknown:
            where = f" in {counted(unknown, 'row')}" if unknown < rows.sizes["time"] else ""
            yield Finding(
                f"{name} cannot be known{where}, as {own['parameter_reason'].item()}.",
                "" if where else "Measure more of what it depends on, or over a wider range.",
                causes=(name,),
            )
        if unknown == rows.sizes["time"]:
            continue
        if own["parameter_has_changed"]:
            yield _change(name, rows, own)
        else:
            steady.append(f"{_value(name, rows, own)}{_steadiness(own, rows['unit'].item())}")
    yield from steady[:_MOST_STEADY]
    if steady[_MOST_STEADY:]:
        yield f"No change is seen in {counted(len(steady) - _MOST_STEADY, 'further parameter')}."
    yield from _left_out(result)


def change_in_words(own: xr.Dataset, unit: str, signed: bool = True) -> str:
    """One parameter's change over the campaign, in per cent unless it starts near zero."""
    change = float(own["parameter_change"])
    sd = float(own["parameter_change_sd"])
    start = abs(float(own["parameter_trend"].mean()) - change / 2)
    size = change if signed else abs(change)
    if start > max(abs(change), U95_PER_SD * sd):
        return with_uncertainty(100 * size / start, 100 * sd / start, "%")
    return with_uncertainty(size, sd, unit)


def _value(name: str, rows: xr.Dataset, own: xr.Dataset) -> str:
    last = rows.dropna("time", subset=["estimate"]).isel(time=-1)
    value = with_uncertainty(float(last["estimate"]), float(last["sd"]), last["unit"].item())
    if not own["parameter_every"].item():
        return f"{name} is {value} (95 %)."
    when = describe_time(last["time"].to_numpy()[()], own.attrs.get("timezone"))
    return f"{name} is {value} (95 %) at {when}."


def _steadiness(own: xr.Dataset, unit: str) -> str:
    if own["parameter_p_value"].isnull():
        return ""
    return f" No change is seen: its trend over the campaign is {change_in_words(own, unit)}."


def _change(name: str, rows: xr.Dataset, own: xr.Dataset) -> Finding:
    unit = rows["unit"].item()
    trend = own["parameter_trend"].dropna("trend_point").to_numpy()
    change = float(own["parameter_change"])
    # A straight line tells little of a parameter that fell and was then restored.
    if abs(change) > max(U95_PER_SD * float(own["parameter_change_sd"]), 0.75 * np.ptp(trend)):
        way = "fallen" if change < 0 else "risen"
        text = f"{name} has {way} by {change_in_words(own, unit, signed=False)} over the campaign."
    else:
        sd = float(own["parameter_trend_sd"].median())
        ends = f"{figure(trend.min(), sd)} and {figure(trend.max(), sd)} {unit}".strip()
        text = f"{name} has moved between {ends}, which is more than the meters' errors explain."
    sensor = own["parameter_sensor"].item()
    step = f"Before you act on it, check that {sensor} has not drifted." if sensor else ""
    if not own["parameter_every"].item():
        step = f'That is its mean: give it "every: day" or "every: week" to follow it. {step}'
    return Finding(
        f"{text} {_value(name, rows, own)}", step.strip(), True, causes=(name,), anchor="parameters"
    )


def _left_out(result: xr.Dataset) -> Iterator[Line]:
    """Name the readings that stand out most in the rows that the fit has left out."""
    rows = np.flatnonzero(result["is_left_out"].to_numpy())
    if not rows.size:
        return
    size = abs(result["z"].isel(time=rows[:_MOST_ROWS_READ])).fillna(0.0).compute()
    top = size.max("sensor")
    count = ((size >= top * (1 - 1e-6)) & (top > 0)).sum("time").to_series()
    suspects = count[count > 0].sort_values(ascending=False, kind="stable").index
    first = describe_time(result["time"].to_numpy()[rows[0]], result.attrs.get("timezone"))
    yield Finding(
        f"The fit of the parameters leaves out {counted(rows.size, 'row')} far from the others, "
        f"first at {first}.",
        f"Look for a spike in {listing(suspects, 5)}." if suspects.size else "",
    )
