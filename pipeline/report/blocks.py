"""What a section of the report is made of: charts, as plotly's plain JSON, and tables."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from html import escape
from typing import Any, NamedTuple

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

_MOST_TICKS = 12

Figure = dict[str, Any]


@dataclass(frozen=True)
class Chart:
    """A chart of the report. `name` is its key in the result of `plots`.

    With several `views`, the reader picks one by its label. A chart with an `anchor` is folded
    under its title, and links open it. A wide one scrolls on a small screen.
    """

    name: str
    title: str
    caption: str
    views: Mapping[str, Figure]
    anchor: str = ""
    is_wide: bool = False


class Link(NamedTuple):
    """A text that leads to a place in the page, and there picks the rows and chart of `about`."""

    text: str
    anchor: str
    about: str = ""

    def __str__(self) -> str:
        return self.text


@dataclass(frozen=True)
class ReportTable:
    """A table of the report, as columns by heading. Only the first `most_rows` are shown.

    Attributes
    ----------
    sd
        For some of the columns, the sd of each number, which decides its digits.
    about, is_marked
        For each row, the name by which a link picks it, and whether it calls for attention.
    """

    title: str
    columns: Mapping[str, Any]
    caption: str = ""
    most_rows: int = MOST_ROWS
    sd: Mapping[str, Any] = field(default_factory=dict)
    about: Sequence[str] = ()
    is_marked: Sequence[bool] = ()

    @property
    def length(self) -> int:
        return max(map(len, self.columns.values()))


@dataclass(frozen=True)
class TableViews:
    """Tables of the same kind, of which the reader picks one by its title."""

    title: str
    tables: Sequence[ReportTable]


Block = Chart | ReportTable | TableViews


@dataclass(frozen=True)
class Context:
    """The inputs behind a result, where they are at hand, and the results shown beside it.

    If a scenario has changed the model, nothing may be computed from the one that is here.
    """

    model: xr.Dataset | None = None
    campaign: xr.Dataset | None = None
    stages: Mapping[str, xr.Dataset] = field(default_factory=dict)
    is_changed: bool = False

    def inputs_of(self, result: xr.Dataset) -> tuple[xr.Dataset, xr.Dataset] | None:
        """The plant and the campaign, if both are at hand and are those of the result."""
        plant, campaign = self.model, self.campaign
        if plant is None or campaign is None or self.is_changed:
            return None
        same_rows = "time" not in result.dims or np.array_equal(campaign["time"], result["time"])
        same_sensors = np.array_equal(plant["sensor"], result["sensor"])
        # Closed periods keep the streams that the plant had then.
        is_same = "is_closed" not in result or np.array_equal(plant["variable"], result["variable"])
        return (plant, campaign) if same_rows and same_sensors and is_same else None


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
        halves, tenth = np.sort(kept / 2), kept.size // 10
        spread, typical = halves[-1 - tenth] - halves[tenth], 2 * abs(halves[kept.size // 2])
        digits = 5 + (int(np.log10(typical / spread + 1)) if spread > 0 else 2)
        data[finite] = _to_digits(kept, min(digits, 15))
    return list(np.where(finite, data, None).tolist())  # type: ignore[call-overload]


def _to_digits(values: NDArray[Any], digits: int) -> NDArray[Any]:
    """Round to significant digits. Powers of ten are exact up to 1e22, so the texts are short."""
    places = digits - 1 - np.floor(np.log10(np.where(values == 0, 1, np.abs(values))))
    scale = 10.0 ** np.abs(places).clip(max=300)
    with np.errstate(over="ignore"):
        ends = np.round(values * scale) / scale, np.round(values / scale) * scale
    return np.asarray(np.where(places >= 0, *ends))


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


def segments(starts: Sequence[Any], ends: Sequence[Any]) -> list[Any]:
    """One coordinate of separate line segments in a single trace. None lifts plotly's pen."""
    return [point for start, end in zip(starts, ends, strict=True) for point in (start, end, None)]


def band(
    name: str, x: Sequence[Any], lower: Sequence[Any], upper: Sequence[Any], **more: Any
) -> Figure:
    """A band between two lines. Each unbroken stretch is a shape, so that a gap stays a gap.

    `x` has the places of the lower line, and then those of the upper one.
    """
    across: list[Any] = []
    up: list[Any] = []
    known = np.array([None not in ends for ends in zip(lower, upper, strict=True)], np.bool_)
    edges = np.flatnonzero(np.diff(known, prepend=False, append=False)).tolist()
    for start, stop in zip(edges[::2], edges[1::2], strict=True):
        for line, low, high in ((across, x[: len(lower)], x[len(lower) :]), (up, lower, upper)):
            line += [*low[start:stop], *high[start:stop][::-1], low[start], None]
    shape = {"fill": "toself", "fillcolor": BAND, "hoverinfo": "skip", "line": {"width": 0.5}}
    return trace(name, across, up, BAND, "lines", **shape | more)


def sound_range(x: Sequence[Any], limit: NDArray[Any]) -> Figure:
    """The band about zero in which sound meters keep a difference. It runs on across gaps."""
    known = np.flatnonzero(~np.isnan(limit))
    places, lower, upper = (
        [x[at] for at in known.tolist()],
        numbers(-limit[known]),
        numbers(limit[known]),
    )
    return band("range of sound meters (95 %)", places + places, lower, upper)


def time_axis(result: xr.Dataset) -> dict[str, Any]:
    """The axis of a result's times, or of its rows if it has no times."""
    if result["time"].dtype.kind != "M":
        return counting_axis("row", result["time"].to_numpy())
    return axis(with_unit("time", result.attrs.get("timezone", "")), type="date")


def period_axis(account: xr.Dataset) -> dict[str, Any]:
    """The axis of an account's periods, on which a month is written as a month."""
    if account.attrs["every"] == "month":
        step = 1 + account.sizes["period"] // _MOST_TICKS
        return axis("month", type="date", tickformat="%b %Y", dtick=f"M{step}")
    return axis(with_unit("start of the period", account.attrs.get("timezone", "")), type="date")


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


def counting_axis(title: str, places: NDArray[Any]) -> dict[str, Any]:
    """An axis of rows or records. If they are few, plotly would put ticks between them."""
    return axis(title, tickvals=places.tolist()) if places.size <= _MOST_TICKS else axis(title)


def ratio_axis() -> dict[str, Any]:
    """The axis of a test over its limit."""
    return axis("test ÷ its limit", type="log", exponentformat="none")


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
