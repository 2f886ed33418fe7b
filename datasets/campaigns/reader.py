"""Opening a campaign, whatever files hold it."""

import glob
from collections import Counter
from collections.abc import Iterator, Sequence
from os import PathLike
from pathlib import Path
from typing import Literal

import numpy as np
import xarray as xr

from meterwise.datasets.campaigns.files import FileReader, FileReading
from meterwise.datasets.campaigns.joining import join
from meterwise.datasets.campaigns.timing import set_times
from meterwise.datasets.entries import parse_entries
from meterwise.datasets.tables.cells import give
from meterwise.datasets.tables.screening import Tally
from meterwise.schemas.dataset import column, texts
from meterwise.schemas.errors import InputError, Problem, listing, raise_problems, suggest
from meterwise.schemas.files.job import ReadingOptions
from meterwise.schemas.models.campaign import CAMPAIGN
from meterwise.schemas.models.plant import PLANT

_Path = str | PathLike[str]
_MOST_CAUSES = 20


def open_campaign(
    path: _Path | Sequence[_Path],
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
    period: str | None = None,
    max_gap: str | None = None,
    interpolation: Literal["hold", "linear", "back"] | None = None,
) -> xr.Dataset:
    """Open the readings of a plant's sensors: text, a workbook, Parquet, zarr or netCDF.

    `path` is a file, a pattern such as "2026-*.csv", or several. The options settle what a file
    leaves open, and an InputError names the one it needs; docs/campaigns.md describes them.

    `reading(time, sensor)` is NaN for a gap, and lazy where the files are wide and in order. The
    attribute `understood` says how each file was read, and `notes` what was assumed.
    """
    given = {name: one for name, one in locals().items() if name in ReadingOptions.model_fields}
    if hasattr(path, "to_numpy") or hasattr(path, "data_vars"):
        raise TypeError("open_campaign reads files; a stage takes reading(time, sensor) as it is")
    options, problems = parse_entries(
        ReadingOptions, {name: one for name, one in given.items() if one is not None}, ""
    )
    raise_problems(problems)
    assert options is not None
    plant, paths = PLANT.validate(plant), matching_files(path)
    reader = FileReader(plant, options)
    files = [reader.read(one, name) for one in paths for name in options.sheet or (None,)]
    series, tally = [one for file in files for one in file.series], Tally()
    for file in files:
        tally.add(file.tally)
    if options.good_quality not in ((), ("any",)) and not any(file.has_quality for file in files):
        cause = "good quality is named, and no column of quality codes was found"
        raise files[0].table.refusal(cause, give("quality_column"))
    timing = set_times(series, options)
    are_rates = {file.holds_rates for file in files}
    if len(are_rates) > 1 and not np.isnan(column(plant, "sensor_count_factor")).all():
        cause = "a stored dataset holds a totaliser's rates, and a table holds its counts"
        raise InputError(Problem(cause, "Give only the tables."))
    joined = join(series, plant, options, timing.zone, tally, not any(are_rates))
    if joined.duration is None and np.size(files[0].table.duration) == joined.time.size:
        joined = joined._replace(duration=files[0].table.duration)

    sensors = texts(plant["sensor"])
    causes = _causes(tally)
    notes = [*_missing(files, plant), *(note for file in files for note in file.notes)]
    notes += [*timing.notes, *joined.notes, *_set_aside(causes, sensors)]
    if not series[0].clock:
        notes.append("No time column was found, so rows are numbered from 0.")
    elif joined.time.dtype.kind != "M":
        notes.append("The times are plain numbers. They label the rows, and are not read as dates.")
    values = {
        "time": joined.time,
        "sensor": sensors,
        "reading": joined.reading,
        "unusable_sensor": [sensors[owner] for owner, _ in causes],
        "unusable_cause": [cause for _, cause in causes],
        "unusable_count": list(causes.values()),
    } | ({} if joined.duration is None else {"duration": joined.duration})
    spellings = iter(timing.spellings)
    attrs = {
        "source": str(paths[0]) + f" and {len(paths) - 1} more" * (len(paths) > 1),
        "notes": list(dict.fromkeys(notes)),
        "understood": [line for file in files for line in _account(file, spellings, sensors)],
    } | ({"timezone": timing.zone} if timing.zone else {})
    return CAMPAIGN.validate(CAMPAIGN.assemble(values, **attrs))


def matching_files(given: _Path | Sequence[_Path]) -> list[Path]:
    """A path that does not exist, and holds * or ?, is a pattern."""
    paths: list[Path] = []
    for one in map(Path, [given] if isinstance(given, str | PathLike) else given):
        pattern = glob.escape(str(one)).replace("[*]", "*").replace("[?]", "?")
        found = [] if one.exists() or pattern == glob.escape(str(one)) else glob.glob(pattern)
        paths += map(Path, sorted(found)) if found else [one]
    if not paths:
        raise InputError(Problem("no file of readings is named", "Name one."))
    return list(dict.fromkeys(paths))


def reading_settings(plant: xr.Dataset) -> dict[str, tuple[object, ...]]:
    """For each sensor, all that the plant says about how its readings are taken from a file."""
    names = "column range_min range_max unit gain offset unit_factor variable count_factor rollover"
    columns = [map(str, column(plant, f"sensor_{name}").tolist()) for name in names.split()]
    stocks = column(plant, "is_stock")[column(plant, "sensor_variable")].tolist()
    return dict(zip(texts(plant["sensor"]), zip(*columns, stocks, strict=True), strict=True))


def _causes(tally: Tally) -> dict[tuple[int, str], int]:
    """By sensor, the commonest first. The rarest of very many count as one."""
    causes, listed = Counter[tuple[int, str]](), Counter[int]()
    for (owner, cause), count in sorted(tally.causes.items(), key=lambda x: (x[0][0], -x[1], x[0])):
        listed[owner] += 1
        causes[owner, cause if listed[owner] <= _MOST_CAUSES else "other text"] += count
    return causes


def _set_aside(causes: dict[tuple[int, str], int], sensors: list[str]) -> Iterator[str]:
    by_cause, by_sensor = Counter[str](), Counter[str]()
    for (owner, cause), count in causes.items():
        by_cause[cause] += count
        by_sensor[sensors[owner]] += count
    if causes:
        why, where = (
            listing((f"{name} ({count:,})" for name, count in one.most_common()), 4)
            for one in (by_cause, by_sensor)
        )
        yield f"Set aside as gaps: {why}; in {where}."


def _missing(files: Sequence[FileReading], plant: xr.Dataset) -> Iterator[str]:
    found = {owner for file in files for one in file.series for owner in one.owners}
    if missing := [x for at, x in enumerate(texts(plant["sensor_column"])) if at not in found]:
        hint = suggest(missing[0], (name for file in files for name in file.unused))
        yield (
            f"No column was found for {listing(missing)}, so every reading of theirs is a gap."
            + f" For {missing[0]}: {hint}" * bool(hint)
        )


def _account(file: FileReading, spellings: Iterator[str], sensors: list[str]) -> Iterator[str]:
    table = file.table
    parts = [table.form, file.layout]
    parts += [f"header on line {table.header_line}"] * bool(table.header_line)
    parts += [f"units on line {table.units_line}"] * bool(table.units_line)
    parts += ["decimal commas"] * (table.decimal == ",")
    yield f"{table.path.name}: {'; '.join(parts)}."
    clocks = {
        f"{' and '.join(table.header[at] or f'column {at + 1}' for at in one.clock)}, {spelling}": 0
        for one, spelling in zip(file.series, spellings, strict=False)
        if one.clock
    }
    if clocks:
        yield f"Times: {listing(clocks, 3)}."
    matched = sorted({owner for one in file.series for owner in one.owners})
    names = listing(sensors[one] for one in matched)
    yield f"Matched {len(matched):,} of {len(sensors):,} sensors: {names}."
    if file.unused:
        yield f"Not in the plant, and ignored: {listing(file.unused)}."
