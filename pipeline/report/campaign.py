"""The report's sections on classify, reconcile, isolate and intervals."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr

from meterwise.pipeline.report import blocks as draw
from meterwise.pipeline.report.blocks import Block, Chart, Context, ReportTable
from meterwise.pipeline.report.series import series_chart
from meterwise.pipeline.report.standard import standard_blocks
from meterwise.pipeline.report.thinning import thinned_series
from meterwise.schemas.dataset import texts
from meterwise.schemas.models.campaign import describe_time
from meterwise.schemas.results.classify import CATEGORIES
from meterwise.stages.shared_physics.nonlinear_terms import balance_members

_MOST_TARGETS, _MOST_EPISODES = 40, 3000
"""The timeline's limits: lines that fit on a screen, and bars that a browser draws quickly."""

_MOST_SIGNATURE = 60
"""The most rows and columns of a signature table. A large plant's would have millions of cells."""

_KIND_STYLES = {
    "spike": (draw.RED, "x"),
    "step": (draw.BLUE, "square"),
    "drift": (draw.GREEN, "triangle-up"),
    "frozen": (draw.PURPLE, "diamond"),
    "standing offset": (draw.GREY, "line-ns-open"),
    "leak": (draw.ORANGE, "circle"),
    "jump": (draw.BLACK, "star"),
    "gain": (draw.BLUE, "triangle-right"),
    "scale": (draw.BLACK, "hourglass"),
    "sign": (draw.BLACK, "triangle-down"),
    "swap": (draw.GREEN, "bowtie"),
    "clock": (draw.ORANGE, "pentagon"),
    "saturated": (draw.PURPLE, "square-open"),
    "noise": (draw.RED, "cross"),
}
_BAND = "The band holds the true value 95 times in 100."


def classify_blocks(result: xr.Dataset, context: Context) -> Iterator[Block]:
    """Tables of the variables, the least known first, and of the redundancy equations."""
    rank = [-CATEGORIES.index(category) for category in texts(result["category"])]
    result = result.isel(variable=np.argsort(rank, kind="stable"))
    columns = {
        "variable": texts(result["variable"]),
        "unit": texts(result["unit"]),
        "category": texts(result["category"]),
        "failures survived": result["redundancy"].where(result["redundancy"] >= 0).to_numpy(),
        "why": texts(result["witness"]),
    }
    yield ReportTable("Variables", columns)
    yield ReportTable("Redundancy equations", {"equation": texts(result["redundancy_equation"])})


def reconcile_blocks(result: xr.Dataset, context: Context) -> Iterator[Block]:
    """Charts of the estimates and of the global test. A single row gets a table."""
    if "vdi_test" in result:
        yield from standard_blocks(result, sensor_units(result, context))
    # isolate draws the same chart with the faults taken out, which is the better one.
    if "isolate" not in context.stages:
        size = (result["z"] ** 2).sum("time").to_numpy()
        worst = texts(result["sensor"][np.argsort(-size, kind="stable")])
        yield series_chart("estimates", "Readings and estimates", _BAND, result, context, worst)
    if result.sizes["time"] == 1:
        row = result.isel(time=0)
        columns = {name: row[name].to_numpy() for name in ("variable", "estimate", "sd", "unit")}
        yield ReportTable("Estimates", columns)
        return
    ratio = result["chi2"] / result["dof"].where(result["dof"] > 0)
    rows, values = thinned_series(ratio)
    times = draw.instants(result["time"].to_numpy()[rows], result.attrs.get("timezone"))
    dots = draw.trace(
        "chi-square / dof", times, draw.numbers(values), draw.BLUE, "markers", marker={"size": 4}
    )
    up = draw.axis("chi-square / dof", type="log")
    caption = "It scatters about 1 while the readings agree within their stated uncertainty."
    yield Chart(
        "global_test",
        "Global test",
        caption,
        {"": draw.figure([dots], draw.time_axis(result), up, 280)},
    )


def isolate_blocks(result: xr.Dataset, context: Context) -> Iterator[Block]:
    """A timeline of the faults, the estimates, and tables of episodes, sensors and hold-up."""
    tables = result.drop_dims("time").compute()
    episode = {
        str(name).removeprefix("episode_"): variable.to_numpy()
        for name, variable in tables.items()
        if variable.dims == ("episode",)
    }
    zone = result.attrs.get("timezone")
    if tables.sizes["episode"]:
        yield _timeline(result, episode)
    first = episode["target"][np.argsort(episode["throughout"], kind="stable")].tolist()
    caption = (
        f"The estimates leave out the readings that were set aside, and correct the rest. {_BAND}"
    )
    yield series_chart("estimates", "Readings and estimates", caption, result, context, first)
    ends = {
        end: [describe_time(time, zone) for time in episode[end][: draw.MOST_ROWS]]
        for end in ("start", "end")
    }
    columns = {
        "rank": tables["episode"].to_numpy(),
        "sensor or node": episode["target"],
        "kind": episode["kind"],
        **ends,
        "times": episode["occurrences"],
        "size": episode["size"],
        "± sd": episode["size_sd"],
        "unit": episode["unit"],
        "in all": episode["accumulated"],
        "its unit": episode["accumulated_unit"],
        "looks the same": episode["alternatives"],
    }
    yield ReportTable("Episodes", columns)
    order = np.argsort(tables["verdict"].to_numpy() == "no fault found", kind="stable")
    tables = tables.isel(sensor=order)
    columns = {
        "sensor": texts(tables["sensor"]),
        "verdict": texts(tables["verdict"]),
        "stated sd": tables["stated_sd"].to_numpy(),
        "suggested sd": tables["suggested_sd"].to_numpy(),
        "calibration error": tables["calibration_error"].to_numpy(),
        "bias that one row shows": tables["detectable_bias"].to_numpy(),
        "unit": sensor_units(tables, context),
    }
    yield ReportTable("Sensors", columns)
    if (holding := tables["hold_up_rows"].to_numpy() > 0).any():
        nodes = tables.isel(node=holding)
        columns = {
            "node": texts(nodes["node"]),
            "minutes of throughput": nodes["hold_up_time"].to_numpy(),
            "rows": nodes["hold_up_rows"].to_numpy(),
        }
        yield ReportTable("Hold-up", columns)


def sensor_units(result: xr.Dataset, context: Context) -> list[str]:
    """The unit of each sensor of a result, or blanks if the plant is not at hand."""
    plant, units = context.model, {}
    if plant is not None:
        units = dict(zip(texts(plant["sensor"]), texts(plant["sensor_unit"]), strict=True))
    return [units.get(sensor, "") for sensor in texts(result["sensor"])]


def _segments(starts: list[Any], ends: list[Any]) -> list[Any]:
    """One coordinate of separate line segments in a single trace. None lifts plotly's pen."""
    return [point for start, end in zip(starts, ends, strict=True) for point in (start, end, None)]


def _timeline(result: xr.Dataset, episode: dict[str, Any]) -> Chart:
    """A chart with a line for each sensor or node, and a bar for each time it was at fault."""
    # An episode that comes and goes gets a bar for each of its occurrences.
    if (parents := result["occurrence_episode"].to_numpy() - 1).size:
        times = {end: result[f"occurrence_{end}"].to_numpy() for end in ("start", "end")}
        episode = {name: values[parents] for name, values in episode.items()} | times
    order = np.argsort(episode["throughout"], kind="stable")
    targets = list(dict.fromkeys(episode["target"][order].tolist()))
    shown = order[np.isin(episode["target"][order], targets[:_MOST_TARGETS])][:_MOST_EPISODES]
    zone, traces = result.attrs.get("timezone"), list[draw.Figure]()
    for kind, (colour, symbol) in _KIND_STYLES.items():
        if not (of_kind := shown[episode["kind"][shown] == kind]).size:
            continue
        starts, ends = (draw.instants(episode[end][of_kind], zone) for end in ("start", "end"))
        x = _segments(starts, ends)
        bar_names = draw.labels(episode["target"][of_kind])
        y = _segments(bar_names, bar_names)
        sizes = zip(episode["size"][of_kind], episode["unit"][of_kind], strict=True)
        text = [draw.plain(f"{size:+.3g} {unit}") for size, unit in sizes for _ in range(3)]
        style = {"line": {"width": 5}, "marker": {"symbol": symbol, "size": 9}, "hovertext": text}
        traces.insert(0, draw.trace(kind, x, y, colour, "lines+markers", **style))
    names = draw.labels(targets[:_MOST_TARGETS])
    down = draw.names_axis(categoryarray=names, range=[len(names) - 0.4, -0.6], dtick=1)
    time = result["time"].to_numpy()
    first, last = draw.instants(np.array([time.min(), time.max()]), zone)
    margin = (last - first) / 100 or 1
    across = draw.time_axis(result) | {"range": [first - margin, last + margin]}
    caption = "Events come first, the most important at the top."
    if shown.size < order.size:
        caption += f" {shown.size:,} of {order.size:,} occurrences are drawn."
    view = draw.figure(traces, across, down, 130 + 22 * len(names), showlegend=True)
    return Chart("episodes", "When each fault held", caption, {"": view})


def intervals_blocks(result: xr.Dataset, context: Context) -> Iterator[Block]:
    """The enclosures over time, and tables of the first inconsistent row, if there is one."""
    counts = result[["faulty", "suspect"]].sum("time").compute()
    worst = texts(counts["sensor"][np.argsort(-counts["suspect"].to_numpy(), kind="stable")])
    caption = (
        "If every error is within its bound, but for those set aside, the true value is inside."
    )
    if result.sizes["time"] > 1:
        yield series_chart("enclosures", "Enclosures", caption, result, context, worst)
    at = int(np.argmin(result["consistent"].to_numpy()))
    row = result.isel(time=at).compute()
    when = describe_time(result["time"].to_numpy()[at], result.attrs.get("timezone"))
    which = "" if row["consistent"] else "This is the first row that holds a fault."
    if result.sizes["time"] == 1:
        yield _enclosures(row, caption)
    columns = {name: row[name].to_numpy() for name in ("variable", "lower", "upper", "unit")}
    yield ReportTable(f"Enclosures at {when}", columns, which)
    yield from _signature(row, context, when)
    columns = {
        "sensor": counts["sensor"].to_numpy(),
        "rows faulty": counts["faulty"].to_numpy(),
        "rows suspect": counts["suspect"].to_numpy(),
    }
    named = counts["suspect"].to_numpy() > 0
    yield ReportTable(
        "Sensors outside their bounds",
        {heading: column[named] for heading, column in columns.items()},
    )


def _enclosures(row: xr.Dataset, caption: str) -> Chart:
    """A chart of a single row's enclosures, with a view for each unit."""
    views = {}
    for unit in dict.fromkeys(texts(row["unit"])):
        of_unit = row.isel(variable=np.flatnonzero(row["unit"] == unit)[: 2 * draw.MOST_BARS])
        x = _segments(draw.numbers(of_unit["lower"]), draw.numbers(of_unit["upper"]))
        names = draw.labels(of_unit["variable"])
        y = _segments(names, names)
        style = {"line": {"width": 6}, "marker": {"symbol": "line-ns-open", "size": 11}}
        bars = draw.trace("enclosure", x, y, draw.BLUE, "lines+markers", **style)
        down = draw.names_axis(autorange="reversed", dtick=1)
        height = 120 + 22 * of_unit.sizes["variable"]
        views[unit or "no unit"] = draw.figure(
            [bars], draw.axis(draw.with_unit("true value", unit)), down, height
        )
    return Chart("enclosures", "Enclosures", caption, views)


def _signature(row: xr.Dataset, context: Context, when: str) -> Iterator[Block]:
    """The signature table of a row: each residual, and the sensors that enter it.

    The exact method forms no combined residuals, so its table has the balances alone.
    """
    sensors, plant = texts(row["sensor"]), context.model
    if "signature" in row:
        names, holds = texts(row["residual"]), row["signature"].to_numpy()
        lower, upper = row["signature_lower"].to_numpy(), row["signature_upper"].to_numpy()
    elif plant is not None and texts(plant["balance"]) == texts(row["balance"]):
        names = texts(row["balance"])
        lower, upper = row["residual_lower"].to_numpy(), row["residual_upper"].to_numpy()
        measured = dict(zip(texts(plant["sensor"]), plant["sensor_variable"].values, strict=True))
        terms = balance_members(plant)
        holds = np.zeros((len(names), len(sensors)), np.bool_)
        for at, sensor in enumerate(sensors):
            holds[terms[0][terms[1] == measured.get(sensor, -1)], at] = True
    else:
        return
    abnormal, known = (lower > 0) | (upper < 0), np.isfinite(upper - lower)
    rows = np.argsort(~abnormal, kind="stable")[:_MOST_SIGNATURE]
    # If there are too many sensors, those that enter an abnormal residual are kept first.
    weight = 2 * holds[rows[abnormal[rows]]].any(axis=0) + holds[rows].any(axis=0)
    kept = np.sort(np.argsort(-weight, kind="stable")[:_MOST_SIGNATURE])
    table: dict[str, Any] = {
        "residual": [names[at] for at in rows],
        "from": lower[rows],
        "to": upper[rows],
        "state": np.where(abnormal, "abnormal", np.where(known, "normal", "undetermined"))[rows],
    }
    marks = np.where(abnormal[rows], "✖", "•")
    # The space keeps a sensor that is called "state" or "from" from replacing that column.
    table |= {f"{sensors[at]} ": np.where(holds[rows, at], marks, "") for at in kept}
    caption = (
        "A residual, in its balance's unit, is abnormal if it excludes zero. Marks show who enters."
    )
    if rows.size < len(names) or kept.size < len(sensors):
        caption += " Only the part around the abnormal ones is shown."
    yield ReportTable(f"Signature table at {when}", table, caption)
