"""The report's sections on a structure: modes, monitor and placement."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from meterwise.pipeline.report import blocks as draw
from meterwise.pipeline.report.blocks import Block, Chart, Context, ReportTable
from meterwise.pipeline.report.thinning import thinned_series
from meterwise.schemas.dataset import texts
from meterwise.schemas.errors import listing

# These keep the charts legible and the page small. The stored result holds everything.
_MOST_MODES, _MOST_DESIGNS, _MOST_PARAMETERS, _MOST_EXCITATIONS = 30, 40, 100, 8


def modes_blocks(result: xr.Dataset, context: Context) -> Iterator[Block]:
    """A chart of each mode's shape, and a table of frequencies and damping."""
    views = {}
    for number in result["mode"].to_numpy()[:_MOST_MODES]:
        mode = result.sel(mode=number)
        shape = {"type": "bar", "x": draw.labels(mode["point"]), "y": draw.numbers(mode["shape"])}
        up = draw.axis("amplitude, 1 at its largest", range=[-1.05, 1.05])
        view = draw.figure([shape | {"marker": {"color": draw.BLUE}}], draw.names_axis(), up, 300)
        views[f"mode {number}, {float(mode['frequency']):.4g} Hz"] = view
    yield Chart("mode_shapes", "Mode shapes", "The real part of each shape.", views)
    columns = {
        "mode": result["mode"].to_numpy(),
        "frequency (Hz)": result["frequency"].to_numpy(),
        "damping (%)": 100 * result["damping_ratio"].to_numpy(),
    }
    if "stability" in result:
        columns["orders that show it (%)"] = 100 * result["stability"].to_numpy()
    yield ReportTable("Modes", columns)


def monitor_blocks(result: xr.Dataset, context: Context) -> Iterator[Block]:
    """The control chart, and the tests of each parameter and mode in the worst record."""
    result = result.compute()
    rows = np.unique(thinned_series(result["statistic"]).rows)
    start, statistic, limit, alarm = (
        result[name].to_numpy()[rows] for name in ("start", "statistic", "threshold", "alarm")
    )
    x, single = draw.numbers(start), rows.size == 1
    crosses = {"symbol": "x", "size": 9}
    traces = [
        draw.trace("test", x, draw.numbers(statistic), draw.BLUE, "lines+markers"),
        draw.trace(
            "threshold",
            x,
            draw.numbers(limit),
            draw.BLACK,
            "markers" if single else "lines",
            line={"dash": "dash"},
        ),
        draw.trace(
            "alarm",
            draw.numbers(start[alarm]),
            draw.numbers(statistic[alarm]),
            draw.RED,
            "markers",
            marker=crosses,
        ),
    ]
    view = draw.figure(
        traces, draw.axis("start of the record (s)"), draw.axis("chi-square test", type="log")
    )
    caption = f"A healthy record alarms {100 * result.attrs['alpha']:g} times in 100."
    yield Chart("control_chart", "Control chart", caption, {"": view})
    worst = result.isel(result["statistic"].fillna(0).argmax(...))
    where = f"the record at {float(worst['start']):,.6g} s"
    if "parameter" in result.dims:
        view = draw.bars(
            worst["parameter_statistic"] / worst["parameter_threshold"], "test over its threshold"
        )
        caption = f"In {where}, the strongest. A change shows in its neighbours' tests too."
        yield Chart("parameters", "Which spring or mass", caption, {"": view})
    columns = {
        "mode": worst["mode"].to_numpy(),
        "frequency (Hz)": worst["frequency"].to_numpy(),
        "change of frequency (%)": 100 * worst["frequency_change"].to_numpy(),
        "test": worst["mode_statistic"].to_numpy(),
        "threshold": worst["mode_threshold"].to_numpy(),
    }
    yield ReportTable(f"Modes in {where}", columns)


def structure_placement_blocks(result: xr.Dataset) -> Iterator[Block]:
    """A heat map of what each design sees under each excitation, and a table of the designs."""
    result = result.compute()
    fitted = [
        listing(texts(result["candidate"][selected]), 8)
        for selected in result["selected"].to_numpy()
    ]
    rows = [f"{rank}. {names}" for rank, names in enumerate(fitted[:_MOST_DESIGNS], 1)]
    views = {}
    for excitation in texts(result["excitation"])[:_MOST_EXCITATIONS] if rows else ():
        information = result["information"].sel(excitation=excitation)[
            :_MOST_DESIGNS, :_MOST_PARAMETERS
        ]
        best = information.max("design")
        key = {
            "colorbar": {"title": {"text": "% of best"}, "thickness": 14},
            "zmin": 0,
            "zmax": 100,
        }
        views[f"excitation {excitation}"] = draw.heat_map(
            (100 * information / best.where(best > 0)).round(1),
            information["parameter"],
            rows,
            ("", "design"),
            **key,
        )
    caption = (
        "How well each design sees a change in each mode or spring, against the best for that one."
    )
    yield Chart("design_map", "Designs by mode", caption, views)
    columns = {
        "rank": result["design"].to_numpy(),
        "sensors": fitted,
        "cost": result["cost"].to_numpy(),
        "worst score, of the best (%)": 100 * result["robustness"].to_numpy(),
        "least power (%)": 100 * result["power"].to_numpy().min(axis=1, initial=1),
    }
    for excitation in texts(result["excitation"])[:_MOST_EXCITATIONS]:
        columns[f"rank under {excitation}"] = result["rank"].sel(excitation=excitation).to_numpy()
    yield ReportTable("Ranked designs", columns)
