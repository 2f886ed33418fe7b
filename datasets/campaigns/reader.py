"""Opening a campaign, whatever files hold it."""

import glob
import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from meterwise.datasets.campaigns.cover_lines import cover_lines
from meterwise.datasets.campaigns.doubts import doubt_about
from meterwise.datasets.campaigns.files import FileReader, FileReading
from meterwise.datasets.campaigns.joining import BLANKS, join
from meterwise.datasets.campaigns.stamps import set_stamps
from meterwise.datasets.campaigns.timing import set_times
from meterwise.datasets.entries import parse_entries
from meterwise.datasets.tables.cells import give
from meterwise.datasets.tables.opening import is_in_memory
from meterwise.datasets.tables.screening import Tally
from meterwise.datasets.tables.series import TimedReadings
from meterwise.datasets.tables.table import NoReadingsError
from meterwise.schemas.dataset import column, texts
from meterwise.schemas.errors import InputError, Problem, listing, raise_problems, suggest
from meterwise.schemas.files.job import ReadingOptions
from meterwise.schemas.models.campaign import CAMPAIGN
from meterwise.schemas.models.plant import PLANT, has_no_column, positions, replaced
from meterwise.stages.physics.clock import SECOND
from meterwise.stages.physics.covers import covers_of
from meterwise.stages.physics.stocks import read_at_the_end

_Path = str | PathLike[str]
_Source = _Path | pd.DataFrame | xr.Dataset
_MOST_CAUSES = 20
"""Each sensor lists this many causes. A column of free text would otherwise give one a row."""

_NOT_FOR_READING = ("sensor_systematic", "sensor_failure_rate", "sensor_line")
"""A change of any other of a sensor's fields has the files read again."""

_ONLY_FOR_AVERAGING = ("sensor_sd_absolute", "sensor_sd_relative", "sensor_bound")
"""A mean of snapshots is stored with an sd, which starts from the stated one."""

_MOST_UNUSED = 1000
"""So many names of other tags are kept, among which a job may look for a missing meter."""


def open_campaign(
    path: _Source | Sequence[_Source],
    plant: xr.Dataset,
    *,
    time_column: str | None = None,
    date_format: str | None = None,
    timezone: str | None = None,
    decimal: Literal[".", ","] | None = None,
    separator: str | None = None,
    encoding: str | None = None,
    sheet: str | Sequence[str] | None = None,
    tag_column: str | None = None,
    value_column: str | None = None,
    quality_column: str | None = None,
    good_quality: str | int | Sequence[str | int] | None = None,
    file_units: Literal["check", "ignore"] | None = None,
    duplicates: Literal["first", "last", "mean"] | None = None,
    stamp: Literal["start", "end"] | None = None,
    snapshot: bool = False,
    period: str | None = None,
    day_start: str | None = None,
    max_gap: str | None = None,
    interpolation: Literal["hold", "linear", "back"] | None = None,
) -> xr.Dataset:
    """Open the readings of a plant's sensors: text, a workbook, Parquet, zarr, netCDF or a frame.

    Most files need no option. Where a file is ambiguous, an InputError names the option that
    settles it. docs/campaigns.md describes the layouts and the rules.

    Parameters
    ----------
    path
        A file, a pattern such as "2026-*.csv", a pandas DataFrame, an xarray Dataset, or a list of
        these. A DataFrame may be wide or long, with its times in the index or in a column.
    plant
        The plant, as `open_plant` gives it. Its sensors say which columns or tags to read.
    time_column
        The heading of the column that holds the time. By default it is found from the headings and
        the cells.
    date_format
        How times are written: the order "dmy", "mdy" or "ymd"; "excel" for spreadsheet serials;
        "epoch_s", "epoch_ms", "epoch_us" or "epoch_ns"; "number" for numbers that are not dates; or
        strftime codes such as "%d/%m/%Y %H:%M".
    timezone
        The zone of times that state none, such as "Europe/Paris". They are then stored in UTC.
    decimal
        The decimal mark, for a file in which every number could be read either way, like "1,060".
    separator
        The sign between the cells of a text file, or "tab" or "space".
    encoding
        The code page of a text file, such as "cp1250".
    sheet
        The sheet or sheets of a workbook. By default it is the one that names most sensors.
    tag_column
        In a long table, which has a row for each reading, the column that names the tags.
    value_column
        In a long table, the column that holds the readings.
    quality_column
        The column that holds the historian's quality codes.
    good_quality
        The quality codes of usable readings, such as 192 for OPC, or "any" to keep all. Words such
        as Good and Bad need no option.
    file_units
        With "check", the default, a unit in the file that differs from the sensor's is refused.
        With "ignore" it is not looked at. Readings are never converted.
    duplicates
        Which counts when a sensor has different readings at one time: the "first", the "last" or
        their "mean". By default they are refused.
    stamp
        Whether a time is the "start" or the "end" of its row, in the files that do not say. By
        default it is the end in a plant with tanks and in a table with counts, and else the start.
    snapshot
        The readings are values at an instant, and not means over their rows.
    period
        Average the readings over periods of this length, such as "15min", "1d" or "month",
        weighted by time. Amounts are summed.
    day_start
        The local time from which those periods count, such as "06:00". Beside times of day, a bare
        date also starts then.
    max_gap
        The longest silence that averaging bridges, such as "2h". By default it is the period or,
        if longer, three of the sensor's usual steps. In a sum of amounts it is an hour.
    interpolation
        How averaging fills the time between readings. With "hold" a value lasts until the next,
        with "linear" it is joined to the next, and with "back" it is the mean since the one before.
        The default is "linear" for snapshots, "back" if times end their rows, and else "hold".

    Returns
    -------
    xarray.Dataset
        The campaign. `reading(time, sensor)` is NaN for a gap, and lazy where the files are large,
        or wide and in order. Dated rows have a `start` and an `end`. The attribute `understood`
        says how each file was read, `covered` what time the readings cover, and `notes` what
        was assumed.

    Examples
    --------
    >>> from pathlib import Path
    >>> from meterwise.datasets import open_plant
    >>> plant = open_plant({"variables": {"feed": {}}, "sensors": {"FI-1": {"measures": "feed"}}})
    >>> rows = ["time,FI-1", "2026-03-01 08:00,10", "2026-03-01 08:45,14", "2026-03-01 09:00,Bad"]
    >>> _ = Path("readings.csv").write_text("\\n".join(rows))
    >>> open_campaign("readings.csv", plant)["reading"].values.ravel().tolist()
    [10.0, 14.0, nan]

    Over the hour, the meter read 10 for 45 minutes and 14 for 15.

    >>> open_campaign("readings.csv", plant, period="1h")["reading"].values.ravel().tolist()
    [11.0]

    A DataFrame goes through the same checks as a file.

    >>> import pandas as pd
    >>> hours = pd.date_range("2026-03-01 08:00", periods=2, freq="h", tz="Europe/Paris")
    >>> campaign = open_campaign(pd.DataFrame({"FI-1": [10, "Bad"]}, hours), plant)
    >>> campaign["reading"].values.ravel().tolist(), campaign.attrs["timezone"]
    ([10.0, nan], 'Europe/Paris')
    """
    # The options go through the model of the job file, so that both are checked alike.
    given = {name: value for name, value in locals().items() if name in ReadingOptions.model_fields}
    options, problems = parse_entries(
        ReadingOptions, {name: value for name, value in given.items() if value is not None}, ""
    )
    raise_problems(problems)
    assert options is not None
    plant, sources = PLANT.validate(plant), _sources(path)
    files, empty = _read(sources, FileReader(plant, options), options)
    series, tally = [timed for file in files for timed in file.series], Tally()
    for file in files:
        tally.add(file.tally)
    if options.good_quality not in ((), ("any",)) and not any(file.has_quality for file in files):
        cause = "good quality is named, and no column of quality codes was found"
        raise files[0].table.refusal(cause, give("quality_column"))
    timing = set_times(series, options)
    covers = _covers(files, plant, options)
    has_tanks = bool(plant.sizes["tank"])
    has_days = set_stamps(series, covers_of(plant), options, has_tanks, timing.zone)
    doubt = timing.doubt or doubt_about(series, plant, covers, timing.zone)
    if doubt and options.period:
        raise InputError(doubt)
    if all(file.holds_rates for file in files):
        plant = replaced(plant, sensor_amount_factor=np.full(covers.size, np.nan))
    else:
        _require_sd_columns(series, plant)
    joined = join(series, plant, covers, options, timing.zone, tally)

    sensors = texts(plant["sensor"])
    causes = _causes(tally, len(sensors))
    notes = [*_missing(files, plant), *(note for file in files for note in file.notes)]
    notes += [*timing.notes, *joined.notes, *_set_aside(causes, sensors)]
    if empty:
        names = listing(Path(problem.file).name for problem in empty)
        notes.append(f"These files hold no reading of the plant's sensors, and are gaps: {names}.")
    if not series[0].clock:
        notes.append("No time column was found, so rows are numbered from 0.")
    elif joined.time.dtype.kind != "M":
        notes.append("The times are plain numbers. They label the rows, and are not read as dates.")
    values = {
        "time": joined.time,
        "sensor": sensors,
        **joined.tables,
        "covers": joined.covers,
        "unusable_sensor": [sensors[owner] for owner, _ in causes],
        "unusable_cause": [cause for _, cause in causes],
        "unusable_count": list(causes.values()),
    }
    if joined.spans is not None:
        values["start"], values["end"] = (ends.view("M8[ns]") for ends in joined.spans)
        are_ranges = all(
            timed.spans is not None and timed.table.campaign is None for timed in series
        )
        if options.period or are_ranges:
            values["duration"] = joined.spans.length / SECOND
    if len(files) == 1 and files[0].table.campaign is not None and not options.period:
        values |= _as_stored(files[0].table.campaign, joined.time, sensors, joined.covers)
    spellings = iter(timing.spellings)
    attrs: dict[str, Any] = {
        "source": str(files[0].table.path) + f" and {len(sources) - 1} more" * (len(sources) > 1),
        "notes": list(dict.fromkeys(notes)),
        "understood": [line for file in files for line in _account(file, spellings, sensors)],
        "spans": _spans(sources, files),
        "habits": [
            [int(number) for number in (sensor, *habit)] for sensor, habit in joined.habits.items()
        ],
    } | ({"timezone": timing.zone} if timing.zone else {})
    attrs["covered"] = cover_lines(plant, joined, series)
    unused = list(dict.fromkeys(name for file in files for name in file.unused))
    if unused:
        attrs["unused"] = unused[:_MOST_UNUSED]
    if has_days:
        attrs["day_start"] = options.day_start or "00:00"
    if doubt:
        attrs["doubt"] = [doubt.cause, doubt.fix, doubt.file]
        attrs["notes"].append(
            f"The stage account could take no total, as {doubt.cause}. {doubt.fix}"
        )
    if joined.spans is not None and joined.time.size > 1 and joined.spans.length[0] == 0:
        attrs["first_row_opens"] = 1
    return CAMPAIGN.validate(CAMPAIGN.assemble(values, **attrs))


def _read(
    sources: Sequence[Any], reader: FileReader, options: ReadingOptions
) -> tuple[list[FileReading], list[Problem]]:
    """Read the tables that hold readings, and say why the others are left out.

    One of a series of exports may be empty, or hold only other tags, as after an outage. A table
    that is unlike all the others and matches no sensor is more likely a mistake.
    """
    files, errors = [], []
    for source in sources:
        for sheet in options.sheet or (None,):
            try:
                files.append(reader.read(source, sheet))
            except NoReadingsError as refusal:
                errors.append(refusal)
    headers = {tuple(file.table.header) for file in files}
    names = {_without_digits(file.table.path) for file in files}
    for error in errors:
        is_alike = error.header is None or tuple(error.header) in headers
        is_alike |= len(options.sheet) < 2 and _without_digits(error.problems[0].file) in names
        if not (files and is_alike):
            raise InputError(*error.problems)
    return files, [error.problems[0] for error in errors]


def _without_digits(path: _Path) -> str:
    return re.sub(r"\d", "", Path(path).name)


def _covers(
    files: Sequence[FileReading], plant: xr.Dataset, options: ReadingOptions
) -> NDArray[Any]:
    """What each sensor's readings in these files cover."""
    covers = covers_of(plant, options.snapshot)
    is_converted = (covers == "count") | ~np.isnan(column(plant, "sensor_amount_factor"))
    are_rates = {file.holds_rates for file in files}
    if len(are_rates) > 1 and is_converted.any():
        cause = "a stored dataset holds a totaliser's rates, and a table holds its counts"
        raise InputError(Problem(cause, "Give only the tables."))
    covers[is_converted & any(are_rates)] = "mean"
    return covers


def _as_stored(
    stored: xr.Dataset, time: NDArray[Any], sensors: list[str], covers: NDArray[Any]
) -> dict[str, Any]:
    """What a campaign that is opened again says of its readings, beside their values."""
    if "covers" not in stored or not stored.indexes["time"].is_unique:
        return {}
    blanks = {name: blank for name, blank in BLANKS.items() if name in stored and name != "reading"}
    if "duration" in stored:
        blanks["duration"] = 0.0
    tables = stored[["reading", *blanks]].reindex(time=time, sensor=sensors, fill_value=blanks)
    was = dict(zip(texts(stored["sensor"]), texts(stored["covers"]), strict=True))
    kept = [was.get(name, cover) for name, cover in zip(sensors, covers, strict=True)]
    values = {name: tables[name].transpose("time", ...).to_numpy() for name in blanks}
    return values | {"covers": kept}


def _require_sd_columns(series: Sequence[TimedReadings], plant: xr.Dataset) -> None:
    """Refuse a sensor whose readings are there, and whose `sd_column` is not."""
    owners = {owner for timed in series for owner in timed.owners}
    names = texts(plant["sensor_sd_column"])
    for timed in series:
        for owner in timed.owners:
            if owner < len(names) and names[owner] and owner + len(names) not in owners:
                sensor = texts(plant["sensor"])[owner]
                cause = f'there is no column "{names[owner]}", which gives the sd of {sensor}'
                fix = suggest(names[owner], timed.table.header, 'Add it, or remove "sd_column".')
                raise timed.table.refusal(cause, fix, timed.table.header_line)


def _spans(sources: Sequence[Any], files: Sequence[FileReading]) -> list[list[str]]:
    """The first and the last time in each file, which tell an update what it must read again."""
    ends: dict[Path, list[Any]] = defaultdict(list)
    for file in files:
        for time in (timed.time for timed in file.series):
            ends[file.table.path] += [time.min(), time.max()] if time.size else []
    found = [ends[source] if isinstance(source, Path) else [] for source in sources]
    return [[str(min(own)), str(max(own))] if own else ["", ""] for own in found]


def _sources(given: Any) -> list[Any]:
    """List the tables that are in memory, and then the files."""
    items = [given] if isinstance(given, str | PathLike) or is_in_memory(given) else list(given)
    paths = [item for item in items if not is_in_memory(item)]
    held = [item for item in items if is_in_memory(item)]
    return [*held, *(matching_files(paths) if paths or not held else ())]


def matching_files(given: _Path | Sequence[_Path]) -> list[Path]:
    """List the files named. A path that does not exist, and holds * or ?, is a pattern."""
    paths: list[Path] = []
    for path in map(Path, [given] if isinstance(given, str | PathLike) else given):
        # Only * and ? are wild, because brackets are common in the names of exports.
        pattern = glob.escape(str(path)).replace("[*]", "*").replace("[?]", "?")
        found = [] if path.exists() or pattern == glob.escape(str(path)) else glob.glob(pattern)
        paths += map(Path, sorted(found)) if found else [path]
    if not paths:
        raise InputError(Problem("no file of readings is named", "Name one."))
    return list(dict.fromkeys(paths))


def reading_settings(
    plant: xr.Dataset, options: Mapping[str, Any]
) -> dict[str, tuple[object, ...]]:
    """Give, for each sensor, all that the plant says about how to take its readings from a file."""
    unused = _NOT_FOR_READING if options.get("period") else _NOT_FOR_READING + _ONLY_FOR_AVERAGING
    fields = [name for name in PLANT.fields if name.startswith("sensor_")]
    names = [name for name in fields if not name.startswith(unused)]
    columns = [map(str, column(plant, name).tolist()) for name in names]
    stocks = read_at_the_end(plant)[positions(plant, "sensor_variable")].tolist()
    return dict(
        zip(column(plant, "sensor").tolist(), zip(*columns, stocks, strict=True), strict=True)
    )


def _causes(tally: Tally, sensors: int) -> dict[tuple[int, str], int]:
    """Count the unusable readings by sensor and cause. The rarest of many causes count as one."""
    causes, listed = Counter[tuple[int, str]](), Counter[int]()
    commonest_first = sorted(
        (owner, -count, cause) for (owner, cause), count in tally.causes.items() if owner < sensors
    )
    for owner, _, cause in commonest_first:
        count = tally.causes[owner, cause]
        listed[owner] += 1
        causes[owner, cause if listed[owner] <= _MOST_CAUSES else "other text"] += count
    return causes


def _set_aside(causes: dict[tuple[int, str], int], sensors: list[str]) -> Iterator[str]:
    """Yield a note on the readings that became gaps, if there are any."""
    by_cause, by_sensor = Counter[str](), Counter[str]()
    for (owner, cause), count in causes.items():
        by_cause[cause] += count
        by_sensor[sensors[owner]] += count
    if causes:
        why, where = (
            listing((f"{name} ({count:,})" for name, count in counts.most_common()), 4)
            for counts in (by_cause, by_sensor)
        )
        yield f"Set aside as gaps: {why}; in {where}."


def _missing(files: Sequence[FileReading], plant: xr.Dataset) -> Iterator[str]:
    """Yield a note on the sensors that no file holds, if there are any."""
    found = {owner for file in files for timed in file.series for owner in timed.owners}
    found |= set(np.flatnonzero(has_no_column(plant)).tolist())
    if missing := [
        name for at, name in enumerate(texts(plant["sensor_column"])) if at not in found
    ]:
        hint = suggest(missing[0], (name for file in files for name in file.unused))
        yield (
            f"No column was found for {listing(missing)}, so every reading of theirs is a gap."
            + f" For {missing[0]}: {hint}" * bool(hint)
        )


def _account(file: FileReading, spellings: Iterator[str], sensors: list[str]) -> Iterator[str]:
    """Yield the lines that tell the user how a file was understood."""
    table = file.table
    parts = [table.form, file.layout]
    parts += [f"header on line {table.header_line}"] * bool(table.header_line)
    parts += [f"units on line {table.units_line}"] * bool(table.units_line)
    parts += ["decimal commas"] * (table.decimal == ",")
    yield f"{table.path.name}: {'; '.join(parts)}."
    clocks: dict[str, None] = {}  # an ordered set
    for timed, spelling in zip(file.series, spellings, strict=False):
        if timed.clock:
            headings = (table.header[at] or f"column {at + 1}" for at in timed.clock)
            clocks[f"{' and '.join(headings)}, {spelling}"] = None
    if clocks:
        yield f"Times: {listing(clocks, 3)}."
    owners = {owner for timed in file.series for owner in timed.owners}
    matched = sorted(owner for owner in owners if owner < len(sensors))
    names = listing(sensors[owner] for owner in matched)
    yield f"Matched {len(matched):,} of {len(sensors):,} sensors: {names}."
    if file.unused:
        yield f"Not in the plant, and ignored: {listing(file.unused)}."
