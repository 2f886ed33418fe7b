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
    """With a `zone`, times are in UTC. `spellings` says how each series wrote them."""

    zone: str | None
    spellings: list[str]
    notes: list[str]


def set_times(series: Sequence[TimedReadings], options: ReadingOptions) -> Timing:
    if options.timezone is not None and not zone_named(options.timezone):
        fix = "Use a name such as Europe/Paris or UTC."
        raise InputError(Problem(f'"{options.timezone}" is not a time zone', fix))
    parsed, unsure, notes = _parsed(series, options.date_format), 0, []
    zones: list[str | None] = []
    for one, (index, spelling, _) in zip(series, parsed, strict=True):
        if isinstance(index, pd.DatetimeIndex):
            if not index.tz and (ahead := offset_in(one.table.header[one.clock[-1]])) is not None:
                index = (index - pd.Timedelta(minutes=ahead)).tz_localize("UTC")
            own = one.table.zone and (one.table.zone if one.table.zone_is_local else "UTC")
            if not index.tz and (local := own or options.timezone):
                try:
                    index, count = in_utc(index, local, one.owner_of_row)
                except CellError as error:
                    raise one.located(error) from None
                unsure += count
            zones.append((one.table.zone or getattr(index.tz, "key", "UTC")) if index.tz else None)
            index = (index.tz_convert(None) if index.tz else index).as_unit("ns")
        one.time = index.to_numpy()
        if options.date_format is None and spelling.startswith(("epoch", "spreadsheet")):
            fix = give("date_format", "number")
            notes.append(
                f"The times are numbers, and were read as {spelling}. If they are not dates: {fix}"
            )
    kinds = {(one.time.dtype.kind == "M", bool(one.clock)) for one in series}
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
    return Timing(zone, [one.spelling for one in parsed], list(dict.fromkeys(notes)))


def _parsed(series: Sequence[TimedReadings], date_format: str | None) -> list[Times]:
    """Where a column cannot show the order of day and month, the others may."""
    first: list[Times | InputError] = []
    for one in series:
        try:
            first.append(_times(one, date_format))
        except UnclearOrderError as error:
            first.append(one.located(error))
    shown = {one.order for one in first if isinstance(one, Times) and one.order}
    if len(shown) != 1 and (errors := [one for one in first if isinstance(one, InputError)]):
        raise errors[0]
    pairs = zip(series, first, strict=True)
    return [own if isinstance(own, Times) else _times(one, min(shown)) for one, own in pairs]


def _times(series: TimedReadings, date_format: str | None) -> Times:
    if not series.clock:
        return Times(pd.RangeIndex(len(series.values)), "none")
    table = series.table
    try:
        times = to_times(series.stamps(), date_format, table.decimal)
        serials = times.spelling == "spreadsheet serials" and date_format is None
        if serials and counts_time(table.header[series.clock[0]]):
            return to_times(series.stamps(), "number", table.decimal)
    except UnclearOrderError:
        raise
    except CellError as error:
        raise series.located(error) from None
    return times
