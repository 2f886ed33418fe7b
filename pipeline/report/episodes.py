"""The report's section on isolate: the episodes with their evidence, and what was learnt."""

from collections.abc import Iterator
from itertools import cycle
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from meterwise.pipeline.findings.episodes import anchor_of, episodes_of
from meterwise.pipeline.report import blocks as draw
from meterwise.pipeline.report.blocks import Block, Chart, Context, Link, ReportTable
from meterwise.pipeline.report.campaign import BAND, sensor_units
from meterwise.pipeline.report.evidence import evidence_charts
from meterwise.pipeline.report.global_test import global_test_chart
from meterwise.pipeline.report.series import series_chart
from meterwise.schemas.dataset import texts
from meterwise.stages.isolation.kinds import KINDS
from meterwise.stages.reconciliation.standard import U95_PER_SD

_MOST_TARGETS, _MOST_EPISODES = 40, 3000
"""The timeline's limits: lines that fit on a screen, and bars that a browser draws quickly."""

_COLOURS = (draw.RED, draw.BLUE, draw.GREEN, draw.BLACK, draw.PURPLE, draw.ORANGE, draw.GREY)
_SYMBOLS = ("x", "square", "triangle-up", "star", "diamond", "circle", "bowtie", "hourglass")
"""Each kind takes the next of both, which gives 56 different pairs."""


def isolate_blocks(result: xr.Dataset, context: Context) -> Iterator[Block]:
    """The episodes and their evidence, the estimates, and what was learnt of meters and nodes."""
    episodes, tables = episodes_of(result), result.drop_dims("time").compute()
    yield from global_test_chart(result)
    if len(episodes):
        yield _timeline(result, {str(name): own.to_numpy() for name, own in episodes.items()})
        yield episode_table(episodes, result.attrs.get("timezone"))
        yield from evidence_charts(result, episodes, context)
    first = episodes.sort_values("throughout", kind="stable")["target"].tolist()
    caption = (
        f"The estimates leave out the readings that were set aside, and correct the rest. {BAND}"
    )
    yield series_chart("estimates", "Readings and estimates", caption, result, context, first)
    tables = tables.isel(
        sensor=np.argsort(tables["verdict"] == "no fault found", kind="stable").data
    )
    columns = {
        "meter": texts(tables["sensor"]),
        "verdict": texts(tables["verdict"]),
        "stated sd": tables["stated_sd"].to_numpy(),
        "suggested sd": tables["suggested_sd"].to_numpy(),
        "calibration error": tables["calibration_error"].to_numpy(),
        "bias that one row shows": tables["detectable_bias"].to_numpy(),
        "unit": sensor_units(tables, context),
    }
    digits = dict.fromkeys(list(columns)[2:6], tables["stated_sd"].to_numpy() / U95_PER_SD)
    caption = "The calibration errors are too small to be faults, unless an episode says otherwise."
    yield ReportTable("What was learnt of each meter", columns, caption, sd=digits)
    if (holding := tables["hold_up_rows"].to_numpy() > 0).any():
        nodes = tables.isel(node=holding)
        columns = {
            "node": texts(nodes["node"]),
            "minutes of throughput": nodes["hold_up_time"].to_numpy(),
            "rows": nodes["hold_up_rows"].to_numpy(),
        }
        yield ReportTable("Hold-up", columns)


def episode_table(episodes: pd.DataFrame, zone: str | None) -> ReportTable:
    """The episodes in the order of their importance, each with a link to its evidence."""
    named = zip(episodes["target"], episodes["number"], strict=True)
    sd = episodes["size_sd"].to_numpy()
    columns = {
        "rank": episodes["number"].to_numpy(),
        "meter or node": [Link(target, anchor_of(number)) for target, number in named],
        "kind": episodes["kind"].to_numpy(),
        "start": draw.clock(episodes["start"].to_numpy(), zone),
        "end": draw.clock(episodes["end"].to_numpy(), zone),
        "state": np.select(
            [episodes["status"] == "known", episodes["goes_on"]], ["known", "goes on"], "ended"
        ),
        "times": episodes["occurrences"].to_numpy(),
        "size": episodes["size"].to_numpy(),
        "±": U95_PER_SD * sd,
        "unit": episodes["unit"].to_numpy(),
        "in all": episodes["total"].to_numpy(),
        "its unit": np.where(episodes["total"].isna(), "", episodes["accumulated_unit"]),
        "looks the same": ["; ".join(others) for others in episodes["alternatives"]],
    }
    caption = "The first has distorted the readings most, for its size and its length together."
    if episodes["throughout"].any() and not episodes["throughout"].all():
        caption = (
            "Mistakes in the plant file come first, then faults with a date, and then the others "
            "that hold throughout. Each group is "
            "ranked by how much it has distorted the readings, for its size and its length."
        )
    return ReportTable("Episodes", columns, caption, sd={"size": sd, "±": sd})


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
    for kind, colour, symbol in zip(KINDS, cycle(_COLOURS), cycle(_SYMBOLS)):
        if not (of_kind := shown[episode["kind"][shown] == kind]).size:
            continue
        starts, ends = (draw.instants(episode[end][of_kind], zone) for end in ("start", "end"))
        x = draw.segments(starts, ends)
        bar_names = draw.labels(episode["target"][of_kind])
        y = draw.segments(bar_names, bar_names)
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
    caption = "The most important are at the top, and those that hold throughout come last."
    if shown.size < order.size:
        caption += f" {shown.size:,} of {order.size:,} occurrences are drawn."
    view = draw.figure(traces, across, down, 130 + 22 * len(names), showlegend=True)
    return Chart("episodes", "When each fault held", caption, {"": view})
