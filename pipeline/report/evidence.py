"""A picture for each episode: the meter against what the others imply, beside its rivals."""

import textwrap
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from meterwise.pipeline.findings.episodes import describe, episode_finding
from meterwise.pipeline.findings.wording import figure
from meterwise.pipeline.report import blocks as draw
from meterwise.pipeline.report.blocks import Chart, Context, Figure
from meterwise.schemas.errors import listing
from meterwise.schemas.models.campaign import describe_time
from meterwise.stages.isolation.explanation import LEAK
from meterwise.stages.isolation.witnesses import Testimony, Witnesses
from meterwise.stages.reconciliation.standard import U95_PER_SD

_MOST_PICTURES, _MOST_OF_A_LARGE_PLANT, _LARGE = 30, 8, 500
"""Each picture adds about 0.1 MB to the page, and takes some solutions of the whole plant."""

_ROWS_A_PART, _LEAST_MARGIN = 160, 24
"""The most rows drawn before, during and after an episode, and the least on either side."""

_MOST_RIVALS, _TITLE_WIDTH = 2, 105

_MOST_HEARD = 6
"""The rivals to draw are chosen from so many explanations, each of which takes a solution."""


class _Window(NamedTuple):
    """The rows to draw, and for each whether it is before (-1), in (0) or after (1) the episode."""

    rows: NDArray[np.int64]
    part: NDArray[np.int64]


def evidence_charts(
    result: xr.Dataset, episodes: pd.DataFrame, context: Context
) -> Iterator[Chart]:
    """Draw the most important episodes. Each meter or leak gets one before any gets a second."""
    if (inputs := context.inputs_of(result)) is None:
        return
    time = result["time"].to_numpy()
    is_drawn = (episodes["accused"] != "") | (episodes["accomplice"] != "")
    episodes = episodes[(episodes["end"] >= time.min()) & is_drawn]
    repeat = episodes.groupby(["culprits", "kind"]).cumcount()
    rank = episodes[repeat == 0].groupby("throughout").cumcount().reindex(episodes.index)
    most = _MOST_PICTURES if result.sizes["variable"] <= _LARGE else _MOST_OF_A_LARGE_PLANT
    episodes = episodes.loc[np.sort(rank.sort_values(kind="stable").index[:most])]
    if episodes.empty:
        return
    windows = [_window(result, episode) for episode in episodes.itertuples()]
    witnesses = Witnesses(*inputs, result, np.unique(np.concatenate([own.rows for own in windows])))
    for at, window in enumerate(windows):
        yield _chart(result, episodes.iloc[[at]], window, witnesses)


def _window(result: xr.Dataset, episode: Any) -> _Window:
    """Choose rows evenly from before, during and after, and always from the occurrences."""
    time = result["time"].to_numpy()
    order = np.argsort(time, kind="stable")

    def span(start: Any, end: Any) -> NDArray[np.int64]:
        ends = np.array([start, end], time.dtype)
        return np.arange(
            time[order].searchsorted(ends[0]), time[order].searchsorted(ends[1], "right")
        )

    def evenly(places: NDArray[np.int64]) -> NDArray[np.int64]:
        return places[:: max(1, -(-places.size // _ROWS_A_PART))]

    inside = span(episode.start, episode.end)
    margin = max(_LEAST_MARGIN, inside.size // 2)
    before = np.arange(max(0, inside[0] - margin), inside[0])
    after = np.arange(inside[-1] + 1, min(time.size, inside[-1] + 1 + margin))
    chosen = [evenly(before), evenly(inside), evenly(after)]
    if episode.occurrences > 1:
        is_own = result["occurrence_episode"].to_numpy() == episode.number
        starts = result["occurrence_start"].to_numpy()[is_own]
        chosen.append(evenly(time[order].searchsorted(starts[starts >= time.min()])))
    places = np.unique(np.concatenate(chosen))
    return _Window(order[places], (places > inside[-1]).astype(np.int64) - (places < inside[0]))


def _chart(
    result: xr.Dataset, episodes: pd.DataFrame, window: _Window, witnesses: Witnesses
) -> Chart:
    episode, zone = episodes.iloc[0], result.attrs.get("timezone")
    finding, accused = episode_finding(episodes, zone), episode["accused"] or episode["accomplice"]
    headings = {accused: "the explanation chosen"}
    headings.setdefault(episode["accomplice"], "the other of the two")
    headings |= dict.fromkeys(episode["alternatives"], "fits as well")
    headings.setdefault(episode["runner_up"], "fits less well")
    during = window.part == 0
    testimonies = {
        name: witnesses.on(name, accused, window.rows, during)
        for name in [name for name in headings if witnesses.knows(name)][:_MOST_HEARD]
    }
    # To the balances a small stream may be wrong by many times its flow. A reader doubts that.
    reversing = [
        name
        for name in testimonies
        if name in episode["alternatives"] and _is_reversed(testimonies[name], during)
    ]
    headings |= dict.fromkeys(reversing, "fits only with a flow reversed")
    shown = sorted(testimonies, key=reversing.__contains__)[: 1 + _MOST_RIVALS]
    heard = [testimonies[name] for name in shown]

    x = draw.instants(result["time"].to_numpy()[window.rows], zone)
    rivals = listing(sorted(episode["alternatives"], key=reversing.__contains__), 5)
    words = [
        next(describe(episodes, zone)),
        f"These fit as well: {rivals}." * bool(rivals),
        finding.step.partition(" To mend")[0],
    ]
    title = textwrap.wrap(" ".join(filter(None, words)), _TITLE_WIDTH, max_lines=6)
    view = draw.figure([], {}, {}, 470 + 18 * len(title), annotations=[], shapes=[])
    view["layout"] |= {
        "title": {"text": "<br>".join(map(draw.plain, title)), "font": {"size": 14}}
        | {"x": 0.01, "y": 1, "yanchor": "top", "pad": {"t": 18}},
        "margin": {"l": 60, "r": 20, "t": 66 + 18 * len(title), "b": 90},
        "legend": {"orientation": "h", "x": 0, "y": -0.17, "yanchor": "top"},
    }
    for at, (name, testimony) in enumerate(zip(shown, heard, strict=True)):
        panel = _Panel(view, at, len(shown), draw.time_axis(result))
        panel.head(name, headings[name] * (len(shown) > 1))
        panel.shade(x, window.part)
        panel.fill(x, testimony, name.startswith(LEAK) and name not in result["sensor"].values)
    caption = [_before_and_after(heard[0], window.part), _on_rivals(episode, len(shown))]
    caption += ["Each row is balanced alone, so hold-up shows as scatter."] * bool(
        (result["hold_up_rows"] > 0).any()
    )
    heading = f"{episode['number']}. {episode['target']}: {episode['kind']}"
    if not episode["throughout"]:
        heading += f", {describe_time(episodes['start'].to_numpy()[0], zone)}"
    below = " ".join(filter(None, [*caption, finding.footnote]))
    return Chart(f"episode_{episode['number']}", heading, below, {"": view}, finding.anchor, True)


def _is_reversed(testimony: Testimony, during: NDArray[np.bool_]) -> bool:
    """Whether an explanation mostly needs a true value of the other sign than the reading's."""
    claimed, excess = testimony.claimed[during], testimony.excess[during]
    return bool(np.mean(claimed * (claimed - excess) < 0) > 0.5)


def _before_and_after(testimony: Testimony, part: NDArray[np.int64]) -> str:
    means = [
        f"{figure(float(known.mean()))} {when}"
        for code, when in enumerate(("before", "during", "after"), -1)
        if (known := testimony.excess[(part == code) & ~np.isnan(testimony.excess)]).size
    ]
    if not means:
        return "No other meter checks it in these rows, so the evidence is in its own readings."
    return f"The mean {draw.with_unit('difference', testimony.unit)} is {', '.join(means)}."


def _on_rivals(episode: Any, panels: int) -> str:
    if episode["ambiguous"]:
        return "The balances cannot tell the explanations apart."
    if panels == 1:
        return "No other meter or leak comes near to explaining it."
    return f"This meter or node is the cause with a chance of {100 * episode['confidence']:.0f} %."


class _Panel:
    """One column of the picture: the two values above, and their difference below."""

    def __init__(self, view: Figure, at: int, count: int, across: Figure) -> None:
        self._view, self._is_first = view, at == 0
        self._x, self._upper, self._lower = (
            f"{number}" * (number > 1) for number in (at + 1, 2 * at + 1, 2 * at + 2)
        )
        gap = 0.08
        width = (1 - gap * (count - 1)) / count
        self._domain = [round(at * (width + gap), 4), min(1, round(at * (width + gap) + width, 4))]
        place = {"domain": self._domain, "anchor": f"y{self._lower}"}
        view["layout"][f"xaxis{self._x}"] = across | place | {"automargin": False, "title": None}

    def head(self, name: str, role: str) -> None:
        room = int(90 * (self._domain[1] - self._domain[0]))
        name = name if len(name) <= room else name[: room - 1] + "…"
        text = f"<b>{draw.plain(name)}</b>" + f"<br>{role}" * bool(role)
        place = {"xref": "paper", "yref": "paper", "x": self._domain[0], "y": 1}
        look = {"xanchor": "left", "yanchor": "bottom", "showarrow": False}
        self._view["layout"]["annotations"].append({"text": text, "align": "left"} | place | look)

    def shade(self, x: list[Any], part: NDArray[np.int64]) -> None:
        inside = np.flatnonzero(part == 0)
        before, after = x[max(inside[0] - 1, 0)], x[min(inside[-1] + 1, len(x) - 1)]
        self._view["layout"]["shapes"].append(
            {"type": "rect", "xref": f"x{self._x}", "yref": "paper", "y0": 0, "y1": 1}
            | {"x0": (before + x[inside[0]]) // 2, "x1": -(-(x[inside[-1]] + after) // 2)}
            | {"fillcolor": "rgba(213,94,0,0.09)", "line": {"width": 0}, "layer": "below"}
            | {"name": "the episode", "showlegend": self._is_first}
        )

    def fill(self, x: list[Any], testimony: Testimony, is_leak: bool) -> None:
        claimed, excess, sd, unit = testimony
        names = ("flow in", "flow out") if is_leak else ("reading", "what the other meters imply")
        known = {trace["name"] for trace in self._view["data"]}
        dots = {"size": 4 if len(x) > 60 else 7}
        lone = "lines" if len(x) > 60 else "lines+markers"
        for axis, trace in (
            (self._upper, draw.trace(names[1], x, draw.numbers(claimed - excess), draw.BLUE, lone)),
            (
                self._upper,
                draw.trace(names[0], x, draw.numbers(claimed), draw.RED, "markers", marker=dots),
            ),
            (self._lower, draw.sound_range(x, U95_PER_SD * sd)),
            (
                self._lower,
                draw.trace(
                    "difference", x, draw.numbers(excess), draw.BLACK, "markers", marker=dots
                ),
            ),
        ):
            place = {"xaxis": f"x{self._x}", "yaxis": f"y{axis}"}
            self._view["data"].append(trace | place | {"showlegend": trace["name"] not in known})
        for axis, title, domain in (
            (self._upper, unit or "value", [0.46, 1]),
            (self._lower, "difference", [0, 0.4]),
        ):
            self._view["layout"][f"yaxis{axis}"] = draw.axis(
                title, domain=domain, anchor=f"x{self._x}"
            )
