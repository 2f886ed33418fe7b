"""The report's section on a sweep: its scenarios side by side."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import xarray as xr

from meterwise.pipeline.report import blocks as draw
from meterwise.pipeline.report.blocks import Block, Chart, Figure, ReportTable

_MOST_LISTED, _MOST_POINTS = 2000, 5000
"""The most scenarios in the table and in a chart, so that a large sweep's page stays quick."""

_MOST_LINES = len(draw.COLOURS)
"""Each line needs a colour of its own. With more, the scenarios are drawn as dots."""


def scenario_blocks(table: pd.DataFrame) -> Iterator[Block]:
    """A chart and a table of the key figures. `table` is as `comparison` gives it."""
    figures = sorted(table.attrs["figures"], key=lambda title: -table[title].nunique())
    views = {title: _side_by_side(table, title) for title in figures}
    caption = (
        f"Where there are many, the {draw.MOST_BARS} largest are drawn."
        if len(table) > draw.MOST_BARS
        else ""
    )
    yield Chart("scenarios", "Scenarios side by side", "" if _across(table) else caption, views)
    if len(table) > _MOST_LISTED:
        # The table will be cut short, so the failures go first.
        table = table.sort_values("failure", ascending=False, kind="stable")
    named = [name for name in table.attrs["varied"] if name.startswith("injected")]
    names = [*named, *table.attrs["figures"], *["failure"] * bool(table["failure"].any())]
    columns = {"scenario": table.index.to_numpy()}
    for name in names:
        heading = name.replace("injected_size", "injected size (sd, or share of a spring)")
        columns[heading.replace("_", " ")] = table[name].to_numpy()
    yield ReportTable("Key figures", columns, most_rows=_MOST_LISTED)


def _across(table: pd.DataFrame) -> str | None:
    """The varied number that the figures are drawn against, if there is one."""
    if "injected_size" in table:
        return "injected_size"
    numeric = [name for name in table.attrs["varied"] if table[name].dtype.kind in "fi"]
    return max(numeric, key=lambda name: table[name].nunique(), default=None)


def _side_by_side(table: pd.DataFrame, title: str) -> Figure:
    """Draw a key figure against the number that was varied, or as bars if there is none."""
    if (across := _across(table)) is None:
        return draw.bars(
            xr.DataArray(table[title].to_numpy(), {"scenario": table.index.to_numpy()}), title
        )
    if across == "injected_size":
        size = table[across].abs()
        # A single trial either names its fault or not, so the trend shows only in their means.
        decile = pd.qcut(size, 10, labels=False, duplicates="drop").fillna(0)
        means = table.assign(**{across: size}).groupby(decile)[[across, title]].mean()
        x, y = draw.numbers(means[across]), draw.numbers(means[title])
        line = draw.trace("mean of the trials", x, y, draw.BLUE, "lines+markers")
        return draw.figure(
            [line],
            draw.axis("size of the fault (sd, or share of a spring)"),
            draw.axis(title),
            showlegend=True,
        )
    others = [name for name in table.attrs["varied"] if name != across]
    labels = np.array([", ".join(map(str, row)) for row in table[others].to_numpy(object)])
    groups = [(str(name), group) for name, group in table.groupby(labels, sort=False)]
    mode = "lines+markers"
    if len(groups) > _MOST_LINES:
        groups, mode = [("", table[:: -(-len(table) // _MOST_POINTS)])], "markers"
    traces = []
    for at, (name, group) in enumerate(groups):
        group = group.sort_values(across)
        x, y = draw.numbers(group[across]), draw.numbers(group[title])
        style = {"line": {"dash": draw.DASHES[at % 4]}, "hovertext": draw.labels(group.index)}
        traces.append(draw.trace(name, x, y, draw.COLOURS[at], mode, **style))
    return draw.figure(traces, draw.axis(across), draw.axis(title))
