"""The report's sections on a structure: its modes, and where to put its sensors."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from meterwise.pipeline.report import blocks as draw
from meterwise.pipeline.report.blocks import Block, Chart, Context, ReportTable
from meterwise.pipeline.report.thinning import thinned_series
from meterwise.schemas.dataset import texts
from meterwise.schemas.errors import listing
from meterwise.stages.reconciliation.standard import U95_PER_SD

# These keep the charts legible and the page small. The stored result holds everything.
_MOST_MODES, _MOST_DESIGNS, _MOST_PARAMETERS, _MOST_EXCITATIONS = 30, 40, 100, 8
_MOST_POINTS = 6000


def mode_table(result: xr.Dataset) -> ReportTable:
    """Each mode's frequency and damping, with their uncertainties if they come from records."""
    columns = {"mode": result["mode"].to_numpy()}
    sd = {}
    for heading, name, factor in (
        ("frequency (Hz)", "frequency", 1),
        ("damping (%)", "damping_ratio", 100),
    ):
        columns[heading] = factor * result[name].to_numpy()
        if (spread := result.get(f"{name.removesuffix('_ratio')}_sd")) is not None:
            sd[heading] = sd[f"± {heading}"] = factor * spread.to_numpy()
            columns[f"± {heading}"] = U95_PER_SD * sd[heading]
    if "stability" in result:
        columns["models that show it (%)"] = 100 * result["stability"].to_numpy().round(2)
    return ReportTable("Modes", columns, sd=sd)


def modes_blocks(result: xr.Dataset, context: Context) -> Iterator[Block]:
    """A table of the modes, the evidence for them in the records, and each one's shape."""
    yield mode_table(result := result.compute())
    if result.sizes.get("line"):
        yield _spectrum(result)
    if result.sizes.get("pole"):
        yield _stabilisation(result)
    views = {}
    for number in result["mode"].to_numpy()[:_MOST_MODES]:
        mode = result.sel(mode=number)
        shape = {"type": "bar", "x": draw.labels(mode["point"]), "y": draw.numbers(mode["shape"])}
        up = draw.axis("amplitude, 1 at its largest", range=[-1.05, 1.05])
        view = draw.figure([shape | {"marker": {"color": draw.BLUE}}], draw.names_axis(), up, 300)
        views[f"mode {number}, {float(mode['frequency']):.4g} Hz"] = view
    caption = "How far each point moves in the mode. Bars of opposite sign move against each other."
    yield Chart("mode_shapes", "Mode shapes", caption, views)


def _frequency_axis(result: xr.Dataset) -> draw.Figure:
    """An axis that takes in the modes with a margin. It is logarithmic if they span decades."""
    frequency = result["frequency"].to_numpy()
    if not frequency.size:
        return draw.axis("frequency (Hz)", type="log")
    low, high = frequency.min() / 2, frequency.max() * 1.3
    if high > 30 * low:
        return draw.axis("frequency (Hz)", type="log", range=np.log10([low, high]).tolist())
    return draw.axis("frequency (Hz)", range=[0, float(high)])


def _spectrum(result: xr.Dataset) -> Chart:
    lines = result[["line_frequency", "line_power"]].sortby("line_frequency")
    frequency, power = lines["line_frequency"].to_numpy(), lines["line_power"].to_numpy()
    rows, values = thinned_series(lines["line_power"])
    is_few = frequency.size <= _MOST_POINTS
    x, y = (frequency, power) if is_few else (frequency[rows], values)
    traces = [draw.trace("spectrum", draw.numbers(x), draw.numbers(y), draw.GREY)]
    for name, picked, colour, symbol in (
        ("mode", result["frequency"].to_numpy(), draw.BLUE, "triangle-down"),
        ("machine tone", np.asarray(result.get("tone_frequency", ())), draw.ORANGE, "x"),
    ):
        if picked.size:
            height = draw.numbers(1.6 * np.interp(picked, frequency, power))
            label = {
                "text": [str(at + 1) * (name == "mode") for at in range(picked.size)],
                "textposition": "top center",
            }
            marker = {"symbol": symbol, "size": 10}
            traces.append(
                draw.trace(
                    name,
                    draw.numbers(picked),
                    height,
                    colour,
                    "markers+text",
                    marker=marker,
                    **label,
                )
            )
    up = draw.axis("power of all channels", type="log", showticklabels=False, dtick=1)
    view = draw.figure(traces, _frequency_axis(result), up, 360)
    caption = "A mode shows as a peak. Each line of the grid is ten times the power of the last."
    return Chart("spectrum", "Spectrum", caption, {"": view})


def _stabilisation(result: xr.Dataset) -> Chart:
    poles = result[["pole_frequency", "pole_order"]]
    poles = poles.isel(pole=slice(None, None, -(-poles.sizes["pole"] // _MOST_POINTS)))
    x, y = draw.numbers(poles["pole_frequency"]), draw.numbers(poles["pole_order"])
    picked = draw.numbers(result["frequency"])
    heights = [0] * len(picked), [max(y) + 2] * len(picked)
    traces = [
        draw.trace(
            "mode",
            draw.segments(picked, picked),
            draw.segments(*heights),
            draw.SKY,
            line={"width": 3},
        ),
        draw.trace("pole of a fitted model", x, y, draw.BLACK, "markers", marker={"size": 3}),
    ]
    view = draw.figure(traces, _frequency_axis(result), draw.axis("order of the model"), 360)
    caption = "Ever larger models are fitted. A real mode stays put, and so forms a column."
    return Chart("stabilisation", "Stabilisation diagram", caption, {"": view})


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
