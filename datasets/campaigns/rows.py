"""Choosing a campaign's rows: periods of one length, or those that its fastest sensors have."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from meterwise.datasets.campaigns.averaging import distinct_times
from meterwise.datasets.campaigns.sensor_series import Pace, SensorSeries, SeriesReader
from meterwise.datasets.tables.cells import give
from meterwise.schemas.errors import InputError, Problem
from meterwise.schemas.files.job import ReadingOptions
from meterwise.stages.physics import clock
from meterwise.stages.physics.clock import HOUR, Spans, Stamp, Times

MAX_CELLS = 2 * 10**8
"""The most readings that are rearranged. So many take about 20 GB of temporary files."""

_NO_TIMES = np.zeros(0, np.int64)


class Rows(NamedTuple):
    """A campaign's rows, each with its time and its span.

    Attributes
    ----------
    stamp
        Which end of its row a time is.
    base, base_time, parent
        The rows of the fastest sensors, and the one of them that each row is part of, or -1.
    by_end
        Whether the files differ in their stamps, so that readings are matched by their ends.
    read_until
        With periods, the moment up to which the last reading holds.
    may_end_empty
        Whether the last row is to go if it has no reading.
    """

    time: Times
    spans: Spans
    stamp: Stamp
    base: Spans = Spans(_NO_TIMES, _NO_TIMES)
    base_time: Times = _NO_TIMES
    parent: NDArray[np.int64] = _NO_TIMES
    by_end: bool = False
    read_until: int = 0
    may_end_empty: bool = False

    def place_of(self, series: SensorSeries) -> NDArray[np.int64]:
        """The base row of each reading: the one with its time, or that holds its time, or -1."""
        time = series.time
        if self.by_end and series.pace.is_regular:
            time = series.spans.end
        place = np.searchsorted(self.base_time, time).clip(max=self.base_time.size - 1)
        return np.where(self.base_time[place] == time, place, self.base.holder(time))

    def are_those_of(self, series: SensorSeries) -> bool:
        """Whether each reading covers one base row exactly, or the one that only opens."""
        if not self.base_time.size:
            return False
        place = self.place_of(series)
        own = self.base.at(place)
        starts_alike = (own.start == series.spans.start) | (own.length == 0)
        return bool(((place >= 0) & starts_alike & (own.end == series.spans.end)).all())

    def extended(
        self, measured: Iterable[Spans], gaugings: Iterable[Times], are_counts: bool
    ) -> "Rows":
        """With rows for the `measured` time that none covers, and one that ends at each gauging.

        Rows that only counts set, as `are_counts` says, are also cut wherever a measurement ends.
        """
        base = self.base
        pieces = [Spans(_NO_TIMES, _NO_TIMES)]
        for spans in measured:
            covered = _covered(base, spans.end) - _covered(base, spans.start)
            cuts = are_counts & ~(np.isin(spans.start, base.end) & np.isin(spans.end, base.end))
            pieces.append(spans.at((covered < spans.length) | cuts))
        further = Spans(*map(np.concatenate, zip(*pieces, strict=True)))
        gauged = _NO_TIMES
        for moments in gaugings:
            gauged = np.union1d(gauged, np.setdiff1d(moments, base.end))
        if not further.start.size and not gauged.size:
            return self
        ends = np.concatenate(further)
        ends = ends[(base.holder(ends) < 0) | are_counts]
        edges = distinct_times(np.concatenate([*base, ends, gauged]))
        spans = Spans(edges[:-1], edges[1:])
        parent = base.holder(spans.start)
        begun = np.searchsorted(np.sort(further.start), spans.end)
        ended = np.searchsorted(np.sort(further.end), spans.start, "right")
        is_gauged = np.isin(spans.end, np.r_[gauged, base.end])
        kept = (parent >= 0) | (begun > ended) | is_gauged
        spans = spans.at(kept)
        parent = parent[kept]
        opens = base.end.size > 0 and base.length[0] == 0
        if opens:  # the row that only gave the opening stocks may now have time before it
            parent[spans.end == base.end[0]] = 0
        if edges[0] in gauged or (opens and edges[0] == base.end[0]):
            spans = Spans(np.r_[edges[0], spans.start], np.r_[edges[0], spans.end])
            parent = np.r_[-1 if edges[0] in gauged else 0, parent]
        time = spans.start if self.stamp == "start" else spans.end
        return self._replace(time=time, spans=spans, parent=parent)


def require_room(cells: int, what: str, fix: str) -> None:
    """Refuse to rearrange more than MAX_CELLS."""
    if cells > MAX_CELLS:
        cause = f"rearranging {cells:,} {what} is past the limit of {MAX_CELLS:,}"
        raise InputError(Problem(cause, fix))


def rows_of_periods(
    extent: tuple[int, int],
    step: int,
    are_sums: bool,
    options: ReadingOptions,
    zone: str | None,
    width: int,
) -> Rows:
    """The periods that cover an `extent` of time, in which readings come as often as `step`.

    A sum, or a mean of a long period, must not stand for time that was never read. So the first
    row and the last are then only as long as the readings go.
    """
    first, last = extent
    every = options.period or ""
    length = clock.period_length(every)
    require_room((last - first) // length * width, "means", "Choose a longer period.")
    day_start = options.day_start or "00:00"
    edges = clock.period_edges(first, max(first, last - 1), every, day_start, zone)
    spans = Spans(edges[:-1].copy(), edges[1:].copy())
    if (are_sums or length > HOUR) and step and first < last:
        least = 1 if are_sums else min(step, length)
        if first - edges[0] >= least:
            spans.start[0] = first
        if edges[-1] - last >= least:
            spans.end[-1] = last
    is_begun = 2 * (last - edges[-2]) <= length or length <= HOUR
    return Rows(
        edges[:-1], spans, "start", read_until=last + (step or length), may_end_empty=is_begun
    )


def rows_of_sensors(
    reader: SeriesReader,
    covers: NDArray[Any],
    fast: Sequence[int],
    paces: Mapping[int, Pace],
    zone: str | None,
) -> Rows:
    """A row for each time that any of the `fast` sensors has.

    `paces` are theirs and those of the levels. A level or a count closes a row, so beside those a
    row bears the time at which it ends, unless the file itself gives its range.
    """
    is_instant = {sensor: covers[sensor] in ("level", "count") for sensor in paces}
    manners = {
        "range" if pace.has_ranges else "end" if is_instant[sensor] else pace.stamp
        for sensor, pace in paces.items()
    }
    by_end = len(manners) > 1
    stamp: Stamp = "start"
    if by_end or manners == {"end"} or any(pace.stamp == "end" for pace in paces.values()):
        stamp = "end"

    def stamped(sensor: int) -> tuple[Times, Spans]:
        time, spans, pace = reader.rows(sensor)
        is_moved = by_end and (pace.has_ranges or not is_instant[sensor])
        return spans.end if is_moved else time, spans

    time = _NO_TIMES
    for sensor in fast:
        time = distinct_times(np.concatenate([time, stamped(sensor)[0]]))
        require_room(time.size * covers.size, "cells", f"Average them: {give('period')}")
    are_amounts = any(covers[sensor] == "amount" for sensor in fast)
    start, end = (ends.copy() for ends in clock.implied_spans(time, stamp, are_amounts, zone))
    means = [sensor for sensor in fast if not is_instant[sensor]]
    is_told = any(
        (paces[sensor].is_told or paces[sensor].stamp == "start") and paces[sensor].first < time[0]
        for sensor in means
    )
    if stamp == "end" and not is_told:
        start[:1] = end[:1]  # the first row only gives the opening stocks and counts
    for sensor in fast:
        if paces[sensor].has_ranges:
            times, spans = stamped(sensor)
            places = np.searchsorted(time, times)
            start[places] = spans.start
            end[places] = spans.end
    if stamp == "end":
        start[1:] = np.maximum(start[1:], end[:-1])
    else:
        start, end = Spans(start, end).without_overlaps()
    spans = Spans(start, end)
    return Rows(time, spans, stamp, spans, time, np.arange(time.size), by_end, may_end_empty=by_end)


def _covered(spans: Spans, moments: Times) -> Times:
    """How much time the spans cover before each moment."""
    before = np.r_[0, np.cumsum(spans.length)]
    begun = np.searchsorted(spans.start, moments, "right")
    to_come = np.maximum(np.r_[np.iinfo(np.int64).min // 2, spans.end][begun] - moments, 0)
    return np.asarray(before[begun] - to_come)
