"""The global test against its limit, over time."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from scipy.special import chdtri

from meterwise.pipeline.findings.wording import LEVEL
from meterwise.pipeline.report import blocks as draw
from meterwise.pipeline.report.blocks import Chart

_MOST_DOTS, _RUNS = 1500, 250
"""More rows than this are drawn in runs. Their extremes would all fail, so a quantile is drawn."""

_LEAST_RATIO = 0.01
"""A row that closes exactly would stretch the axis over many decades."""

_LARGEST_P = 1 - 1e-15
"""A p-value is rounded to 1 well before its test reaches 0, so such a row is drawn as this."""


def over_limit(result: xr.Dataset) -> NDArray[np.float64]:
    """Each row's global test ÷ its limit at 95 %, or NaN where nothing is tested."""
    dof = result["dof"].to_numpy()
    limits = np.r_[np.nan, chdtri(np.arange(1, dof.max(initial=0) + 1), LEVEL)]
    return np.asarray(result["chi2"].to_numpy() / limits[dof])


def global_test_chart(result: xr.Dataset) -> Iterator[Chart]:
    """Draw the test of the readings as they are and, after isolate, without the faults."""
    ratio, time = over_limit(result), result["time"].to_numpy()
    if np.count_nonzero(tested := ~np.isnan(ratio)) < 2:
        return
    is_long = time.size > _MOST_DOTS
    runs = np.array_split(np.arange(time.size), _RUNS) if is_long else []

    def reduced(values: NDArray[Any], quantile: float) -> NDArray[Any]:
        if not is_long:
            return values
        known = (values[run][~np.isnan(values[run])] for run in runs)
        return np.array([np.quantile(own, quantile) if own.size else np.nan for own in known])

    series = {"as read": (reduced(ratio, 1 - LEVEL), draw.BLUE)}
    if "clean_p_value" in result:
        # Only a p-value is stored for these. It is drawn as the test that would have that p-value.
        dof = reduced(np.where(tested, result["dof"], np.nan), 0.5)
        p_value = reduced(result["clean_p_value"].to_numpy(), LEVEL).clip(1e-300, _LARGEST_P)
        series["as read"] = series["as read"][0], draw.ORANGE
        series["without the faults"] = chdtri(dof, p_value) / chdtri(dof, LEVEL), draw.BLUE
    x = draw.instants(
        time[[run[0] for run in runs]] if is_long else time, result.attrs.get("timezone")
    )
    mode, dots = "lines" if is_long else "markers", {"size": 3.5 if time.size > 50 else 7}
    traces = [
        draw.trace(name, x, draw.numbers(values.clip(_LEAST_RATIO)), colour, mode, marker=dots)
        for name, (values, colour) in series.items()
    ]
    traces.append(draw.trace("limit", [min(x), max(x)], [1, 1], draw.BLACK, line={"dash": "dash"}))
    caption = "With sound meters, 1 row in 20 lies above the limit."
    if is_long:
        caption = "Of the rows at each point, 95 % lie lower. Sound meters keep it near the limit."
    if "clean_p_value" in result:
        caption += " Blue goes by the noise that the readings show, and not by the stated sd."
    view = draw.figure(traces, draw.time_axis(result), draw.ratio_axis(), 240)
    yield Chart("global_test", "Global test", caption, {"": view})
