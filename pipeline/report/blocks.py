"""What a section of the report is made of: charts, as plotly's plain JSON, and tables."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from html import escape
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike, NDArray

# Okabe and Ito's palette, which stays distinct under the common colour blindnesses.
BLUE, ORANGE, GREEN, RED = "#0072B2", "#E69F00", "#009E73", "#D55E00"
SKY, PURPLE, GREY, BLACK = "#56B4E9", "#CC79A7", "#8A8F98", "#222222"
COLOURS = (BLUE, ORANGE, GREEN, RED, PURPLE, SKY, BLACK, GREY)
DASHES = ("solid", "dash", "dot", "dashdot")
BAND = "rgba(0,114,178,0.22)"
MOST_BARS, MOST_ROWS = 30, 500
"""So many bars fit on a screen, and so many rows keep the page small. An export has every row."""

Figure = dict[str, Any]


@dataclass(frozen=True)
class Chart:
    """A chart of the report. `name` is its key in the result of `plots`.

    With several `views`, the reader picks one by its label.
    """

    name: str
    title: str
    caption: str
    views: Mapping[str, Figure]


@dataclass(frozen=True)
class ReportTable:
    """A table of the report, as columns by heading. Only the first `most_rows` are shown."""

    title: str
    columns: Mapping[str, Any]
    caption: str = ""
    most_rows: int = MOST_ROWS


Block = Chart | ReportTable


@dataclass(frozen=True)
class Context:
    """The inputs behind a result, where they are at hand, and the stages shown beside it."""

    model: xr.Dataset | None = None
    campaign: xr.Dataset | None = None
    stages: Collection[str] = field(default=())


def plain(text: object) -> str:
    """Escape a text for plotly, which reads tags and entities in labels, and %{fields} too."""
    return escape(str(text), quote=False).replace("%{", "&#37;{")


def labels(names: Any) -> list[str]:
    return [plain(name) for name in np.asarray(names).tolist()]


def with_unit(name: object, unit: object) -> str:
    return f"{name} ({unit})" if str(unit) else str(name)


def numbers(values: ArrayLike) -> list[Any]:
    """Values for JSON: None for what is not finite, and no more digits than a chart can show."""
    data = np.array(values, np.float64)
    finite = np.isfinite(data)
    if finite.any():
        kept = data[finite]
        # Values that vary little about a large mean need more digits to show their variation.
        # Halving them keeps the difference of two huge values from overflowing.
        spread = np.ptp(np.percentile(kept / 2, [10, 90]))
        digits = 5 + (int(np.log10(np.median(np.abs(kept)) / spread + 1)) if spread > 0 else 2)
        data[finite] = [float(f"{value:.{min(digits, 15)}g}") for value in kept.tolist()]
    return list(np.where(finite, data, None).tolist())  # type: ignore[call-overload]


def clock(times: NDArray[Any], zone: str | None) -> NDArray[Any]:
    """Times as the campaign's own clock showed them."""
    if times.dtype.kind != "M" or not zone:
        return times
    return pd.DatetimeIndex(times).tz_localize("UTC").tz_convert(zone).tz_localize(None).to_numpy()


def instants(times: NDArray[Any], zone: str | None) -> list[Any]:
    """Positions on a time axis: milliseconds of the local clock, or the numbers of the rows."""
    times = clock(times, zone)
    return list(
        (times.astype("M8[ms]").astype(np.int64) if times.dtype.kind == "M" else times).tolist()
    )


def time_axis(result: xr.Dataset) -> dict[str, Any]:
    """The axis of a result's times, or of its rows if it has no times."""
    if result["time"].dtype.kind != "M":
        return axis("row")
    return axis(with_unit("time", result.attrs.get("timezone", "")), type="date")


def axis(title: str, **settings: Any) -> dict[str, Any]:
    """A plotly axis in the report's style. `settings` are plotly's, and override it."""
    look = {"gridcolor": "#E6E8EB", "zerolinecolor": "#C9CDD2", "automargin": True}
    return {
        "title": {"text": plain(title), "standoff": 8},
        "exponentformat": "e",
        "minexponent": 6,
        "minorloglabels": "complete",
        "separatethousands": True,
        "ticklabelstandoff": 4,
        **look,
        **settings,
    }


def names_axis(title: str = "", **settings: Any) -> dict[str, Any]:
    """An axis of names, which stay in their order even if they look like numbers."""
    return axis(title, type="category", **settings)


def trace(name: str, x: Any, y: Any, colour: str, mode: str = "lines", **more: Any) -> Figure:
    """A plotly scatter trace of a single colour."""
    line, marker = more.pop("line", {}), more.pop("marker", {})
    style = {"line": {"color": colour, "width": 1.5, **line}, "marker": {"color": colour, **marker}}
    return {"type": "scatter", "name": plain(name), "x": x, "y": y, "mode": mode, **style, **more}


def figure(
    traces: Sequence[Figure], x: Figure, y: Figure, height: int = 340, **more: Any
) -> Figure:
    """A plotly figure of some traces, with `x` and `y` as its axes. `more` adds to its layout."""
    layout = {
        "xaxis": x,
        "yaxis": y,
        "height": height,
        "margin": {"l": 60, "r": 20, "t": 36, "b": 44},
        "legend": {"orientation": "h", "x": 0, "y": 1, "yanchor": "bottom"},
        "font": {"family": "system-ui, sans-serif", "size": 13, "color": BLACK},
        "plot_bgcolor": "white",
        "hovermode": "closest",
    }
    return {"data": list(traces), "layout": layout | more}


def bars(values: xr.DataArray, title: str, *, largest: bool = True, **settings: Any) -> Figure:
    """A bar chart of the largest values, or of the smallest, along their one dimension."""
    data = values.to_numpy()
    order = np.argsort(-data if largest else data, kind="stable")
    order = order[np.isfinite(data[order])][:MOST_BARS]
    bar = {"type": "bar", "orientation": "h", "marker": {"color": BLUE}}
    bar |= {"x": numbers(data[order]), "y": labels(values[values.dims[0]][order])}
    names = names_axis(autorange="reversed", dtick=1)
    return figure([bar], axis(title, **settings), names, 110 + 19 * order.size)


def heat_map(z: Any, x: Any, y: Any, titles: tuple[str, str], **more: Any) -> Figure:
    """A heat map of `z`, with the names `x` across and `y` down. `titles` are those of the axes."""
    cells = {
        "type": "heatmap",
        "z": numbers(z),
        "x": labels(x),
        "y": labels(y),
        "xgap": 1,
        "ygap": 1,
    }
    cells |= {"colorscale": "Cividis", "hoverongaps": False, "name": "", **more}
    down = names_axis(titles[1], autorange="reversed", dtick=1, showgrid=False)
    return figure([cells], names_axis(titles[0], showgrid=False), down, 150 + 19 * len(y))
