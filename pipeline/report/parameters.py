"""The report's section on the parameters: a chart of each one's trend, and a table of them all."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr

from meterwise.pipeline.findings.parameters import change_in_words
from meterwise.pipeline.report import blocks as draw
from meterwise.pipeline.report.blocks import Block, Chart, Figure, ReportTable
from meterwise.schemas.dataset import texts
from meterwise.stages.reconciliation.standard import U95_PER_SD

_MOST_VALUES = 2000
"""More values than this are thinned, as a chart has no more pixels."""

_CAPTION = (
    "The band holds the true value 95 times in 100. Most of it is lasting error, which moves all "
    "values alike. Each point is fitted to one part of the campaign, and its bar leaves that out."
)


def parameter_blocks(result: xr.Dataset) -> Iterator[Block]:
    """Those that have changed come first."""
    tables = result.drop_dims("time").compute()
    tables = tables.isel(
        parameter=np.argsort(~tables["parameter_has_changed"].values, kind="stable")
    )
    names = texts(tables["parameter"])
    rows = result[["estimate", "sd"]].sel(variable=names).compute()
    views = {
        name: _trend(name, rows.sel(variable=name), tables.sel(parameter=name))
        for name in names
        if rows["estimate"].sel(variable=name).notnull().any()
    }
    if result.sizes["time"] > 1:
        yield Chart("parameters", "Trend", _CAPTION, views)
    last = rows.to_dataframe().groupby("variable", sort=False).last().loc[names]
    columns: dict[str, Any] = {
        "parameter": names,
        "latest value": last["estimate"].to_numpy(),
        "±": U95_PER_SD * last["sd"].to_numpy(),
        "unit": texts(rows["unit"]),
        "one value": [
            f"every {every}" if every else "in all" for every in tables["parameter_every"].values
        ],
        "trend": [],
        "verdict": [],
        "rests most on": texts(tables["parameter_sensor"]),
    }
    for name, unit in zip(names, columns["unit"], strict=True):
        own = tables.sel(parameter=name)
        is_tested = bool(own["parameter_p_value"].notnull())
        columns["trend"].append(change_in_words(own, unit) if is_tested else "")
        verdict = "changed" if own["parameter_has_changed"] else "no change seen"
        columns["verdict"].append(verdict if is_tested else own["parameter_reason"].item())
    sd = dict.fromkeys(("latest value", "±"), last["sd"].to_numpy())
    changed = tables["parameter_has_changed"].values.tolist()
    yield ReportTable("Parameters", columns, sd=sd, is_marked=changed)


def _trend(name: str, rows: xr.Dataset, own: xr.Dataset) -> Figure:
    zone = own.attrs.get("timezone")
    # The first and the last row of each value are enough to draw it.
    is_new = np.diff(rows["estimate"].fillna(0.0).to_numpy()) != 0
    kept = np.flatnonzero(np.r_[True, is_new] | np.r_[is_new, True])
    rows = rows.isel(time=kept[:: 1 + kept.size // (2 * _MOST_VALUES)])
    x = draw.instants(rows["time"].to_numpy(), zone)
    value = rows["estimate"].to_numpy()
    spread = U95_PER_SD * rows["sd"].to_numpy()
    bars = {"array": draw.numbers(U95_PER_SD * own["parameter_trend_sd"]), "color": draw.RED}
    traces = [
        draw.band("95 %", x + x, draw.numbers(value - spread), draw.numbers(value + spread)),
        draw.trace("estimate", x, draw.numbers(value), draw.BLUE),
        draw.trace(
            "parts of the campaign",
            draw.instants(own["trend_time"].to_numpy(), zone),
            draw.numbers(own["parameter_trend"]),
            draw.RED,
            "markers",
            error_y=bars,
        ),
    ]
    across = draw.time_axis(rows.assign_attrs(own.attrs))
    return draw.figure(traces, across, draw.axis(draw.with_unit(name, rows["unit"].item())))
