"""Tests across periods, for the tanks that single rows cannot test.

A row's balance needs the stock itself at both of its ends. Where the stock comes through an
equation, or is surveyed now and then, the tank's imbalance is summed as an account sums it. The
campaign is cut at the stock's readings into 1, 4, 16, ... spans, so that both a slow loss and one
bad survey stand out in some span.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import xarray as xr
from scipy import sparse
from scipy.special import ndtri

from meterwise.schemas.dataset import column, texts
from meterwise.schemas.models.plant import calibration, positions
from meterwise.stages.compiled import Flags, Floats, Integers
from meterwise.stages.estimation.hypotheses import Hypotheses
from meterwise.stages.estimation.totals.diagnosed import Misses, Readings
from meterwise.stages.estimation.totals.imbalance import Imbalances, imbalances
from meterwise.stages.estimation.totals.means import stretch_means
from meterwise.stages.estimation.totals.stretches import (
    Gaps,
    cut_at_stock_readings,
    cut_stretches,
    find_gaps,
)
from meterwise.stages.isolation.occurrences import joined, table_of
from meterwise.stages.isolation.progress import Report
from meterwise.stages.isolation.rivals import Verdict
from meterwise.stages.model.blocks import aligned_readings
from meterwise.stages.model.calendar import Rule, calendar_of
from meterwise.stages.model.honouring import Edited
from meterwise.stages.model.nodes import NodeTerms
from meterwise.stages.model.roles import Roles
from meterwise.stages.model.spans import row_hours
from meterwise.stages.physics.stocks import GAUGED

SHARE_OF_ALPHA = 0.1
"""These tests together add so much of alpha to the chance of a false alarm."""

_MOST_SPANS, _MOST_COLUMNS = 256, 20_000
"""Each span is a copy of the plant in one problem. So many cost about a second."""

_FEWEST_EVEN_SPANS = 16


class Scale(NamedTuple):
    """The spans of one length: the first and the last row of each, and their imbalances."""

    first: Integers
    last: Integers
    found: Imbalances


class SpanCutter:
    """Cuts a campaign into spans, and sums the imbalances in each as an account does."""

    def __init__(self, edited: Edited, reading: xr.DataArray) -> None:
        plant = edited.plant
        self._edited = edited
        self.reading = reading
        self.time = reading["time"].to_numpy()
        self._calendar = calendar_of(plant, edited.campaign, self.time, Rule("all", "00:00", None))
        self.roles = Roles(plant, self._calendar.usual_hours)
        self._measures = positions(plant, "sensor_variable")
        self._budget = _MOST_COLUMNS // (plant.sizes["variable"] + self._measures.size)

    @classmethod
    def of(cls, edited: Edited) -> Self | None:
        """None for rows that are not in order of time."""
        reading = aligned_readings(edited.plant, edited.campaign)
        time = reading["time"].to_numpy()
        return None if time.size < 2 or (time[1:] <= time[:-1]).any() else cls(edited, reading)

    @cached_property
    def _gaps(self) -> Gaps:
        return find_gaps(self.reading, self._calendar)

    def ever_shorter(self, anchors: Integers) -> Iterator[Scale]:
        """Yield spans which end at `anchors`: the rows in which a stock is read."""
        most = max(1, min(anchors.size - 1, self._budget, _MOST_SPANS))
        for count in sorted({min(4**power, most) for power in range(5)}):
            yield self.scale(
                anchors[np.linspace(0, anchors.size - 1, count + 1).round().astype(int)]
            )

    def even_ends(self) -> Integers:
        """The ends of equal spans, which are whole days if the campaign is long enough."""
        rows = self.time.size
        step = rows / min(max(self._budget, _FEWEST_EVEN_SPANS), _MOST_SPANS)
        in_a_day = 24 / self._calendar.usual_hours
        if rows >= _FEWEST_EVEN_SPANS * in_a_day:
            step = np.ceil(step / in_a_day) * in_a_day
        ends = np.arange(step, rows, max(step, 1.0)).round().astype(np.int64) - 1
        return np.unique(np.r_[0, ends.clip(0), rows - 1])

    def scale(self, ends: Integers) -> Scale:
        """The spans between some rows."""
        calendar = self._calendar
        roles = self.roles
        row = np.maximum.accumulate(calendar.row)  # a hole belongs with the row before it
        period = np.where(calendar.period < 0, -1, np.searchsorted(ends[1:-1], row))
        spans = calendar._replace(period=period, starts=np.arange(ends.size - 1))
        cuts = cut_stretches(spans, self._gaps, roles.is_rate[self._measures], 0.0, self._budget)
        cuts = cut_at_stock_readings(cuts, self._gaps, roles.at_end[self._measures])
        means = stretch_means(self._edited, roles, Readings(self.reading), spans, self._gaps, cuts)
        missing = imbalances(self._edited.plant, roles, means, Misses.none(cuts.size))
        return Scale(np.minimum(ends[:-1] + 1, ends[1:]), ends[1:], missing)


def with_stock_tests(
    model: Hypotheses, edited: Edited, report: Report, alpha: float
) -> tuple[Report, list[str]]:
    """Add an occurrence for each such tank that does not balance, and give a note on the tanks."""
    plant = edited.plant
    cutter = SpanCutter.of(edited) if plant.sizes["tank"] else None
    if cutter is None:
        return report, []
    reading = cutter.reading
    roles = cutter.roles
    gauges = np.flatnonzero(roles.at_end[positions(plant, "sensor_variable")])
    is_read = np.asarray(~np.isnan(reading.data[:, gauges]))
    tanks = _not_tested_by_rows(plant, gauges, is_read)
    if not tanks or not is_read.any():
        return report, []
    scales = list(cutter.ever_shorter(np.flatnonzero(is_read.any(axis=1))))
    sides = NodeTerms(plant)
    covered = sum(scale.found.covered.sum(axis=0) for scale in scales)
    nodes = [node for node in map(sides.names.index, tanks) if np.asarray(covered)[node] > 0]
    if not nodes:
        return report, []

    tests = len(nodes) * sum(scale.first.size for scale in scales) / SHARE_OF_ALPHA
    penalty = ndtri(alpha / tests / 2) ** 2
    hours = row_hours(plant, edited.campaign, cutter.time)
    tested, records = report.tested.copy(), []
    for node in nodes:
        involved = np.flatnonzero(np.any([scale.found.moves[:, node] for scale in scales], axis=0))
        new = involved[tested[involved] == 0]
        tested[new] = np.asarray((~np.isnan(reading.data[:, new])).sum(axis=0))
        group = [model.sensors + node, *involved.tolist()]
        scores = [_scores(scale, node, is_explained(report, group, scale)) for scale in scales]
        best = int(np.argmax([np.abs(score).max() for score in scores]))
        span = int(np.abs(scores[best]).argmax())
        if not scores[best][span] ** 2 > penalty:
            continue
        record = _bad_survey(model, scales[best], scores[best], node, sides.names[node])
        if record is None:
            spans = _run_around(span, scores[best])
            per_hour = roles.per_hour[sides.typical[node]]
            record = _blamed(model, group, sides.entering[[node]] - sides.leaving[[node]])
            record |= _sized(scales[best], spans, node, record.pop("ratio") / per_hour, hours)
        records.append(record | {"evidence": scores[best][span] ** 2, "penalty": penalty})
    note = (
        "These tanks are tested between readings of their stock, and not row by row: "
        f"{', '.join(sides.names[node] for node in nodes)}. Only the worst spell is reported for "
        "each."
    )
    occurrences = joined([report.occurrences, table_of(records)])
    return report._replace(occurrences=occurrences, tested=tested), [note]


def _not_tested_by_rows(plant: xr.Dataset, gauges: Integers, is_read: Flags) -> list[str]:
    """List the tanks whose stock is read at both ends of fewer than half of the rows."""
    measured = column(plant, "variable")[positions(plant, "sensor_variable")[gauges]]
    tanks = []
    for tank in texts(plant["tank_node"]):
        is_own = np.isin(measured, [f"{tank}.{part}" for part in GAUGED])
        has_stock = is_read[:, is_own].sum(axis=1) > 0
        tanks += [tank] * bool(np.mean(has_stock[1:] & has_stock[:-1]) < 0.5)
    return tanks


def is_explained(report: Report, group: list[int], scale: Scale) -> Flags:
    """Mark the spans in which the rows have already shown a fault in one of a `group`."""
    runs = report.occurrences
    is_theirs = np.array([not set(group).isdisjoint(own) for own in runs["group"]], np.bool_)
    start, stop = (runs[edge].to_numpy()[is_theirs, None] for edge in ("start", "stop"))
    return np.asarray(((start <= scale.last) & (stop >= scale.first)).any(axis=0))


def _scores(scale: Scale, node: int, is_known: Flags) -> Floats:
    """A node's imbalance in each span, in sd, or 0 where it is not to be tested."""
    value, sd = scale.found.value[:, node], scale.found.sd[:, node]
    is_tested = (sd > 0) & ~is_known
    return np.where(is_tested, value / np.where(is_tested, sd, 1.0), 0.0)


def _run_around(span: int, scores: Floats) -> slice:
    """The spans next to the worst one that are off in the same direction, by half as much."""
    apart = np.flatnonzero(scores / scores[span] < 0.5)
    return slice(
        apart[apart < span].max(initial=-1) + 1, apart[apart > span].min(initial=scores.size)
    )


def _bad_survey(
    model: Hypotheses, scale: Scale, scores: Floats, node: int, tank: str
) -> dict[str, Any] | None:
    """The spike of a stock's reading, if the worst span is taken back by the one beside it."""
    worst = int(np.abs(scores).argmax())
    beside = [span for span in (worst - 1, worst + 1) if 0 <= span < scores.size]
    undoing = [span for span in beside if scores[span] / scores[worst] < -0.5]
    read = column(model.plant, "variable")[model.measures[: model.periods.own]]
    gauges = np.flatnonzero(read == f"{tank}.inventory")
    if not undoing or gauges.size != 1:
        return None
    before = min(worst, undoing[0])
    lost, sd = (table[before : before + 2, node] for table in (scale.found.value, scale.found.sd))
    slope = calibration(model.plant)[0][gauges[0]]
    error = slope * (lost[1] - lost[0]) / 2
    return {
        "target": gauges[0],
        "kind": "spike",
        "start": scale.last[before],
        "stop": scale.last[before] + 1,
        **dict.fromkeys(("rows", "sized"), 1),
        **dict.fromkeys(("error", "first_error", "last_error"), error),
        "error_sd": abs(slope) * sd.mean(),
        "rms": abs(error),
        "accumulated": np.nan,
        "importance": scores[worst] ** 2,
        **Verdict((int(gauges[0]),), 1.0, -1, "", ())._asdict(),
    }


def _blamed(model: Hypotheses, group: list[int], terms: sparse.csr_array) -> dict[str, Any]:
    """Name the leak, which comes first in its `group`, or else a meter. `terms` are its node's.

    The `ratio` is the named one's error over the leak. Only that of a flow meter is known.
    """
    slope, _ = calibration(model.plant)
    coefficient = terms.toarray()[0, model.measures[group[1:]]]
    ratios = np.r_[1.0, slope[group[1:]] / np.where(coefficient != 0, coefficient, np.nan)]
    order = np.argsort(np.isnan(ratios), kind="stable")
    order = order[model.can_fail[group][order]]
    suspects = tuple(np.array(group)[order].tolist())
    weights = tuple(np.eye(order.size)[0].tolist())
    verdict = Verdict(suspects, 1.0, -1, "", (), weights, tuple(ratios[order] / ratios[order[0]]))
    kind = "leak" if suspects[0] == group[0] else "step"
    return {"target": suspects[0], "kind": kind, "ratio": ratios[order[0]], **verdict._asdict()}


def _sized(scale: Scale, spans: slice, node: int, factor: float, lengths: Floats) -> dict[str, Any]:
    """The figures of some spans' imbalance. `factor` turns an amount per hour into the error."""
    found, start, stop = scale.found, scale.first[spans][0], scale.last[spans][-1] + 1
    # The spans share lasting errors, and the sum of their sd is the most that the whole can have.
    lost, sd, hours = (table[spans, node].sum() for table in (found.value, found.sd, found.covered))
    error = factor * lost / hours
    return {
        "start": start,
        "stop": stop,
        **dict.fromkeys(("rows", "sized"), stop - start),
        **dict.fromkeys(("error", "first_error", "last_error"), error),
        "error_sd": abs(factor) * sd / hours,
        "rms": abs(error),
        "accumulated": error * lengths[start:stop].sum(),
        "importance": (lost / sd) ** 2,
    }
