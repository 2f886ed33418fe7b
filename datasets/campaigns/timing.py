"""Giving every series of a campaign its times, on one clock."""

from collections.abc import Sequence
from typing import NamedTuple

import pandas as pd

from meterwise.datasets.campaigns.layout import counts_time, offset_in
from meterwise.datasets.tables.cells import CellError, give
from meterwise.datasets.tables.columns import TimedReadings
from meterwise.datasets.tables.dates import Times, UnclearOrderError, to_times
from meterwise.datasets.tables.zones import in_utc, zone_named
from meterwise.schemas.errors import InputError, Problem
from meterwise.schemas.files.job import ReadingOptions


class Timing(NamedTuple):
    """How the times of a campaign were understood.

    With a `zone`, times are in UTC. `spellings` says how each series wrote them.
    """

    zone: str | None
    spellings: list[str]
    notes: list[str]


def set_times(series: Sequence[TimedReadings], options: ReadingOptions) -> Timing:
    """Parse the time stamps of every series into its `time`, in UTC if their zone is known."""
    if options.timezone is not None and not zone_named(options.timezone):
        fix = "Use a name such as Europe/Paris or UTC."
        raise InputError(Problem(f'"{options.timezone}" is not a time zone', fix))
    parsed, unsure, notes = _parsed(series, options.date_format), 0, []
    zones: list[str | None] = []
    for timed, (index, spelling, _) in zip(series, parsed, strict=True):
        if isinstance(index, pd.DatetimeIndex):
            # A zone comes from the cells, else the heading, else the file, and last from the
            # option.
            if (
                not index.tz
                and (ahead := offset_in(timed.table.header[timed.clock[-1]])) is not None
            ):
                index = (index - pd.Timedelta(minutes=ahead)).tz_localize("UTC")
            file_zone = timed.table.zone and (
                timed.table.zone if timed.table.zone_is_local else "UTC"
            )
            if not index.tz and (local := file_zone or options.timezone):
                try:
                    index, count = in_utc(index, local, timed.owner_of_row)
                except CellError as error:
                    raise timed.located(error) from None
                unsure += count
            zones.append(
                (timed.table.zone or getattr(index.tz, "key", "UTC")) if index.tz else None
            )
            index = (index.tz_convert(None) if index.tz else index).as_unit("ns")
        timed.time = index.to_numpy()
        if options.date_format is None and spelling.startswith(("epoch", "spreadsheet")):
            fix = give("date_format", "number")
            notes.append(
                f"The times are numbers, and were read as {spelling}. If they are not dates: {fix}"
            )
    kinds = {(timed.time.dtype.kind == "M", bool(timed.clock)) for timed in series}
    if len(kinds) > 1 or len(set(map(bool, zones))) > 1:
        cause = "some of the times are dates in a known zone, and some are not"
        raise series[-1].table.refusal(
            cause, f"Export all alike. For local times: {give('timezone')}"
        )
    if unsure:
        notes.append(
            f"{unsure:,} times lie in an hour that the clocks repeat, and occur only once. They "
            "are taken as the first of the two."
        )
    zone = (options.timezone or zones[0]) if any(zones) else None
    return Timing(zone, [times.spelling for times in parsed], list(dict.fromkeys(notes)))


def _parsed(series: Sequence[TimedReadings], date_format: str | None) -> list[Times]:
    """Parse each series' times. If one cannot show whether the day is first, the others may."""
    first: list[Times | InputError] = []
    for timed in series:
        try:
            first.append(_times(timed, date_format))
        except UnclearOrderError as error:
            first.append(timed.located(error))
    shown = {outcome.order for outcome in first if isinstance(outcome, Times) and outcome.order}
    if len(shown) != 1 and (
        errors := [outcome for outcome in first if isinstance(outcome, InputError)]
    ):
        raise errors[0]
    pairs = zip(series, first, strict=True)
    return [
        outcome if isinstance(outcome, Times) else _times(timed, min(shown))
        for timed, outcome in pairs
    ]


def _times(series: TimedReadings, date_format: str | None) -> Times:
    """Parse one series' times, or number its rows if it has no time column."""
    if not series.clock:
        return Times(pd.RangeIndex(len(series.values)), "none")
    table = series.table
    try:
        times = to_times(series.stamps(), date_format, table.decimal)
        serials = times.spelling == "spreadsheet serials" and date_format is None
        # Numbers under "time (s)" can fall in the range of a spreadsheet's dates by chance.
        if serials and counts_time(table.header[series.clock[0]]):
            return to_times(series.stamps(), "number", table.decimal)
    except UnclearOrderError:
        raise
    except CellError as error:
        raise series.located(error) from None
    return times
