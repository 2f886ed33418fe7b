"""The report's section on a sweep: its scenarios side by side."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import xarray as xr

from meterwise.pipeline.report import blocks as draw
from meterwise.pipeline.report.blocks import Block, Chart, Figure, ReportTable

_MOST_LISTED, _MOST_LINES, _MOST_POINTS = 2000, 8, 5000


def scenario_blocks(table: pd.DataFrame) -> Iterator[Block]:
    figures = sorted(table.attrs["figures"], key=lambda one: -table[one].nunique())
    views = {one: _side_by_side(table, one) for one in figures}
    caption = (
        f"Where there are many, the {draw.MOST_BARS} largest are drawn."
        if len(table) > draw.MOST_BARS
        else ""
    )
    yield Chart("scenarios", "Scenarios side by side", "" if _across(table) else caption, views)
    if len(table) > _MOST_LISTED:
        table = table.sort_values("failure", ascending=False, kind="stable")
    named = [one for one in table.attrs["varied"] if one.startswith("injected")]
    names = [*named, *table.attrs["figures"], *["failure"] * bool(table["failure"].any())]
    columns = {"scenario": table.index.to_numpy()}
    columns |= {
        one.replace("injected_size", "injected size (sd, or share of a spring)").replace(
            "_", " "
        ): table[one].to_numpy()
        for one in names
    }
    yield ReportTable("Key figures", columns, most_rows=_MOST_LISTED)


def _across(table: pd.DataFrame) -> str | None:
    """The varied number that the figures are drawn against, if there is one."""
    if "injected_size" in table:
        return "injected_size"
    numeric = [one for one in table.attrs["varied"] if table[one].dtype.kind in "fi"]
    return max(numeric, key=lambda one: table[one].nunique(), default=None)


def _side_by_side(table: pd.DataFrame, title: str) -> Figure:
    if (across := _across(table)) is None:
        return draw.bars(
            xr.DataArray(table[title].to_numpy(), {"scenario": table.index.to_numpy()}), title
        )
    if across == "injected_size":
        size = table[across].abs()
        means = (
            table.assign(**{across: size})
            .groupby(pd.qcut(size, 10, labels=False, duplicates="drop").fillna(0))[[across, title]]
            .mean()
        )
        x, y = draw.numbers(means[across]), draw.numbers(means[title])
        line = draw.trace("mean of the trials", x, y, draw.BLUE, "lines+markers")
        return draw.figure(
            [line],
            draw.axis("size of the fault (sd, or share of a spring)"),
            draw.axis(title),
            showlegend=True,
        )
    others = [one for one in table.attrs["varied"] if one != across]
    labels = table[others].astype(str).agg(", ".join, axis=1) if others else np.full(len(table), "")
    groups, mode = list(table.groupby(labels, sort=False)), "lines+markers"
    if len(groups) > _MOST_LINES:
        groups, mode = [("", table[:: -(-len(table) // _MOST_POINTS)])], "markers"
    traces = []
    for at, (name, group) in enumerate(groups):
        group = group.sort_values(across)
        x, y = draw.numbers(group[across]), draw.numbers(group[title])
        style = {"line": {"dash": draw.DASHES[at % 4]}, "hovertext": draw.labels(group.index)}
        traces.append(draw.trace(str(name), x, y, draw.COLOURS[at], mode, **style))
    return draw.figure(traces, draw.axis(across), draw.axis(title))
