"""Tests across periods, for the tanks that single rows cannot test.

A row's balance needs the stock itself at both of its ends. Where the stock comes through an
equation, or is surveyed now and then, the tank's imbalance is summed as an account sums it. The
campaign is cut at the stock's readings into 1, 4, 16, ... spans, so that both a slow loss and one
bad survey stand out in some span.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from scipy.special import ndtr

from meterwise.schemas.dataset import column, texts
from meterwise.schemas.lists import joined, padded
from meterwise.schemas.models.plant import positions
from meterwise.schemas.results.isolate import ISOLATE
from meterwise.stages.estimation.totals.imbalance import Imbalances, imbalances
from meterwise.stages.estimation.totals.means import stretch_means
from meterwise.stages.estimation.totals.stretches import (
    cut_at_stock_readings,
    cut_stretches,
    find_gaps,
)
from meterwise.stages.model.calendar import Calendar, Rule, calendar_of
from meterwise.stages.model.roles import Roles
from meterwise.stages.solvers.compiled import Flags, Floats, Integers

_SHARE_OF_ALPHA = 0.1
"""These tests together add so much of alpha to the chance of a false alarm."""

_MOST_SPANS, _MOST_COLUMNS = 256, 20_000
"""Each span is a copy of the plant in one problem. So many cost about a second."""


class _Scale(NamedTuple):
    """The spans of one length: the first and the last row of each, and their imbalances."""

    first: Integers
    last: Integers
    found: Imbalances


def with_stock_tests(
    plant: xr.Dataset,
    campaign: xr.Dataset,
    reading: xr.DataArray,
    tables: dict[str, Any],
    alpha: float,
    leaks: bool,
) -> tuple[dict[str, Any], list[str]]:
    """Add to the result's tables an episode for each such tank that does not balance."""
    time = reading["time"].to_numpy()
    if not plant.sizes["tank"] or time.size < 2 or (time[1:] <= time[:-1]).any():
        return tables, []
    calendar = calendar_of(plant, campaign, time, Rule("all", "00:00", None))
    roles = Roles(plant, calendar.usual_hours)
    gauges = np.flatnonzero(roles.at_end[positions(plant, "sensor_variable")])
    is_read = np.asarray(~np.isnan(reading.data[:, gauges]))
    tanks = _not_tested_by_rows(plant, gauges, is_read)
    if not tanks or not is_read.any():
        return tables, []
    scales = list(_scales(plant, roles, reading, calendar, np.flatnonzero(is_read.any(axis=1))))
    nodes = texts(plant["balance"][column(plant, "is_node")])
    tanks = [
        tank
        for tank in tanks
        if any(scale.found.covered[:, nodes.index(tank)].any() for scale in scales)
    ]
    tests = len(tanks) * sum(scale.first.size for scale in scales) / _SHARE_OF_ALPHA
    tables = {**tables, **{name: tables[name].copy() for name in ("verdict", "checked_rows")}}
    for tank in tanks:
        node = nodes.index(tank)
        involved = np.flatnonzero(np.any([scale.found.moves[:, node] for scale in scales], axis=0))
        new = involved[tables["checked_rows"][involved] == 0]
        tables["verdict"][new] = "no fault found"
        tables["checked_rows"][new] = np.asarray((~np.isnan(reading.data[:, new])).sum(axis=0))
        # The gauges come first, so that one is named if leaks are not considered.
        involved = involved[np.argsort(~np.isin(involved, gauges), kind="stable")]
        sensors = column(plant, "sensor")[involved].tolist()
        scores = [
            _scores(scale, node, _is_explained(tables, [tank, *sensors], time, scale))
            for scale in scales
        ]
        best = int(np.argmax([np.abs(score).max() for score in scores]))
        span = int(np.abs(scores[best]).argmax())
        if (chance := 2 * ndtr(-abs(scores[best][span])) * tests) < alpha:
            row = _episode(scales[best], _run_around(span, scores[best]), node, time) | {
                "p_value": chance
            }
            row["error_unit"] = row["unit"] = f"{row['accumulated_unit']}/h"
            named = [tank] * leaks + sensors
            row |= {"target": named[0], "kind": "leak" if leaks else "step"}
            tables = _with_episode(tables, row, named[1:])
            is_clear = tables["verdict"][involved] == "no fault found"
            tables["verdict"][involved[is_clear]] = "suspect"
    note = (
        f"These tanks are tested between readings of their stock, and not row by row: "
        f"{', '.join(tanks)}. Only the worst spell is reported for each, and no "
        "reading is set aside for it."
    )
    return tables, [note] * bool(tanks)


def _not_tested_by_rows(plant: xr.Dataset, gauges: Integers, is_read: Flags) -> list[str]:
    """List the tanks whose stock is read at both ends of fewer than half of the rows."""
    measured = column(plant, "variable")[positions(plant, "sensor_variable")[gauges]]
    tanks = []
    for tank in texts(plant["tank_node"]):
        is_own = np.isin(measured, [f"{tank}.inventory", f"{tank}.level"])
        has_stock = is_read[:, is_own].sum(axis=1) > 0
        tanks += [tank] * bool(np.mean(has_stock[1:] & has_stock[:-1]) < 0.5)
    return tanks


def _scales(
    plant: xr.Dataset, roles: Roles, reading: xr.DataArray, calendar: Calendar, anchors: Integers
) -> Iterator[_Scale]:
    """Yield ever shorter spans, which end at `anchors`: the rows in which a stock is read."""
    measures, gaps = positions(plant, "sensor_variable"), find_gaps(reading, calendar)
    budget = _MOST_COLUMNS // (plant.sizes["variable"] + measures.size)
    most, row = max(1, min(anchors.size - 1, budget, _MOST_SPANS)), calendar.row
    row = np.maximum.accumulate(row)  # a hole belongs with the row before it
    for count in sorted({min(4**power, most) for power in range(5)}):
        ends = anchors[np.linspace(0, anchors.size - 1, count + 1).round().astype(int)]
        period = np.where(calendar.period < 0, -1, np.searchsorted(ends[1:-1], row))
        spans = calendar._replace(period=period, starts=np.arange(count))
        cuts = cut_stretches(spans, gaps, roles.is_rate[measures], 0.0, budget)
        cuts = cut_at_stock_readings(cuts, gaps, roles.at_end[measures])
        means = stretch_means(plant, roles, reading, spans, gaps, cuts)
        yield _Scale(np.minimum(ends[:-1] + 1, ends[1:]), ends[1:], imbalances(plant, roles, means))


def _is_explained(tables: dict[str, Any], names: list[str], time: Any, scale: _Scale) -> Flags:
    """Mark the spans in which the rows have already shown a fault in one of `names`."""
    named = np.isin(np.c_[tables["episode_target"], tables["alternative"]], names).sum(axis=1) > 0
    chosen = named[tables["occurrence_episode"] - 1]
    start, end = (tables[f"occurrence_{edge}"][chosen, None] for edge in ("start", "end"))
    return np.asarray(((start <= time[scale.last]) & (end >= time[scale.first - 1])).any(axis=0))


def _scores(scale: _Scale, node: int, is_explained: Flags) -> Floats:
    """A node's imbalance in each span, in sd, or 0 where it is not to be tested."""
    value, sd = scale.found.value[:, node], scale.found.sd[:, node]
    is_tested = (sd > 0) & ~is_explained
    return np.where(is_tested, value / np.where(is_tested, sd, 1.0), 0.0)


def _run_around(span: int, scores: Floats) -> slice:
    """The spans next to the worst one that are off in the same direction, by half as much."""
    apart = np.flatnonzero(scores / scores[span] < 0.5)
    return slice(
        apart[apart < span].max(initial=-1) + 1, apart[apart > span].min(initial=scores.size)
    )


def _episode(scale: _Scale, spans: slice, node: int, time: Any) -> dict[str, Any]:
    """The figures of the episode that the imbalance of some spans makes."""
    found, first, last = scale.found, scale.first[spans][0], scale.last[spans][-1]
    # The spans share lasting errors, and the sum of their sd is the most that the whole can have.
    lost, sd, hours = (table[spans, node].sum() for table in (found.value, found.sd, found.covered))
    return {
        **dict.fromkeys(("size", "final_size", "mean_error"), lost / hours),
        **dict.fromkeys(("occurrences", "confidence"), 1),
        "start": time[first],
        "end": time[last],
        "rows": last + 1 - first,
        "size_sd": sd / hours,
        "rms": abs(lost) / hours,
        "accumulated": lost,
        "accumulated_unit": found.unit[node],
        "significance": abs(lost) / sd,
        "importance": (lost / sd) ** 2,
    }


def _with_episode(tables: dict[str, Any], row: dict[str, Any], others: list[str]) -> dict[str, Any]:
    """Append an episode to the result's tables. What `row` does not give is empty or false."""
    rank = len(tables["episode"]) + 1
    row = row | {"ambiguous": bool(others), "alternatives": joined([others])[0]}
    added = {"episode": rank, "occurrence_episode": rank}
    added |= {f"occurrence_{edge}": row[edge] for edge in ("start", "end")}
    for name in tables:
        if name.startswith("episode_"):
            blank = "" if ISOLATE.fields[name].kind == "text" else False
            added[name] = row.get(name.removeprefix("episode_"), blank)
    # Plain lists get the types that the schema states when the result is assembled.
    longer: dict[str, Any] = {name: [*tables[name], value] for name, value in added.items()}
    part = ISOLATE.part(longer).assemble(longer)
    longer = {name: part[name].to_numpy() for name in longer}
    for name, names in (("alternative", others), ("separating_variable", [])):
        longer[name] = padded([*(list(filter(None, own)) for own in tables[name]), names])
    return tables | longer
