"""One file of a campaign: its series of readings, and an account of how it was understood."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from meterwise.datasets.campaigns.layout import (
    header_score,
    long_layout,
    wide_groups,
    wide_units,
)
from meterwise.datasets.campaigns.long_table import LongReader
from meterwise.datasets.campaigns.stated_units import other_quantities, title_units, unit_note
from meterwise.datasets.campaigns.tags import Tags, split_unit
from meterwise.datasets.campaigns.transposed import turned
from meterwise.datasets.results.tables import headings
from meterwise.datasets.tables.cells import give
from meterwise.datasets.tables.columns import ColumnGroup, read_columns
from meterwise.datasets.tables.head import words_of
from meterwise.datasets.tables.opening import EXPORTED_ESTIMATES, open_table, table_in_memory
from meterwise.datasets.tables.screening import GOOD_WORD, Screen, Tally
from meterwise.datasets.tables.series import TimedReadings
from meterwise.datasets.tables.table import FileTable
from meterwise.schemas.dataset import column, texts
from meterwise.schemas.errors import listing
from meterwise.schemas.files.job import ReadingOptions
from meterwise.schemas.models.plant import calibration, positions


@dataclass
class FileReading:
    """What was read from one file.

    An "owner", in `series` and `tally`, is a sensor's position in the plant. That of its column of
    sd is greater by the number of sensors. `unused` lists the file's other names. If the file
    `holds_rates`, its totalisers are rates and no longer counts. `units` has those that the file
    states, by owner.
    """

    table: FileTable
    series: list[TimedReadings] = field(default_factory=list)
    tally: Tally = field(default_factory=Tally)
    layout: str = ""
    unused: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    holds_rates: bool = False
    has_quality: bool = False
    units: dict[int, str] = field(default_factory=dict)


class FileReader:
    """Reads the files of a campaign, one at a time, for the sensors of one plant."""

    def __init__(self, plant: xr.Dataset, options: ReadingOptions) -> None:
        self._plant, self._options = plant, options
        self._tags, self._sensors = Tags(texts(plant["sensor_column"])), texts(plant["sensor"])
        counts = ~np.isnan(column(plant, "sensor_count_factor"))
        self._is_count = counts.copy()
        counts |= ~np.isnan(column(plant, "sensor_amount_factor"))
        self._units: list[str] = np.where(
            counts, column(plant, "sensor_count_unit"), column(plant, "sensor_unit")
        ).tolist()
        # A totaliser's range is that of its rate.
        low = np.where(counts, -np.inf, column(plant, "sensor_range_min"))
        high = np.where(counts, np.inf, column(plant, "sensor_range_max"))
        low = np.r_[low, np.zeros(low.size)]
        high = np.r_[high, np.full(high.size, np.inf)]
        self._screen = Screen(low, high, options.good_quality, self._tags.owner)

    def read(self, source: Any, sheet: str | None) -> FileReading:
        """Read a file or a frame: as exported estimates, as a long table or as a wide one."""
        options = self._options
        if isinstance(source, Path):
            table = open_table(
                source,
                lambda row: header_score(row, self._tags, options),
                encoding=options.encoding,
                separator=options.separator,
                sheet=sheet,
            )
        else:
            table = table_in_memory(source)
        table = table if table.matrix else turned(table, self._tags)
        found = FileReading(table, holds_rates=bool(table.matrix))
        if self._is_export(table):
            self._estimates(found)
        elif not self._long(found):
            self._wide(found)
        if not found.series:
            raise table.no_readings("the table has no rows")
        if options.file_units != "ignore" and table.title:
            unstated = {owner for timed in found.series for owner in timed.owners}
            unstated = (unstated & set(range(len(self._sensors)))) - found.units.keys()
            self._check_units(found, title_units(table, self._tags, unstated, self._units))
        self._judge_quality(found)
        found.notes += table.notes
        for kind, count in (
            ("of totals or of words", found.tally.skipped_rows),
            ("with a number and no tag", found.tally.untagged_rows),
        ):
            if count:
                found.notes.append(f"Rows {kind} were left out of {table.path.name}: {count:,}.")
        return found

    def _long(self, found: FileReading) -> bool:
        """Read the table into `found` if it has a row for each reading, and say whether it has."""
        table = found.table
        sd_columns = self._sd_columns(table)
        layout = None if table.matrix else long_layout(table, self._tags, self._options, sd_columns)
        if layout is None:
            return False
        reader = LongReader(table, layout, self._tags, self._screen, self._options.decimal)
        for at in layout.values if "%" in self._units else ():
            table.expect_percentages([at], layout.tag, partial(self._is_percent, reader, at))
        read = reader.read()
        is_checked = self._options.file_units != "ignore"
        if unwanted := other_quantities(read.units if is_checked else (), self._units):
            counts = (
                f"{self._sensors[owner]} in {unit} ({read.units[owner, unit]:,})"
                for owner, unit in unwanted
            )
            found.notes.append(
                f"These rows of {table.path.name} are not in the sensor's unit, and were left out: "
                f"{listing(counts)}."
            )
            read = reader.read(unwanted)
        found.series, found.tally = [timed for _, timed in read.series], read.tally
        found.has_quality = bool(layout.quality)
        found.unused = [tag for tag, owner in read.tags.items() if owner < 0]
        if read.tags and not read.series:
            raise self._no_match(table, "tag", found.unused)
        self._check_names(found, {tag: owner for tag, owner in read.tags.items() if owner >= 0})
        self._check_units(found, sorted(read.units.keys() - unwanted))
        for at, timed in read.series:
            if at not in layout.values:
                continue
            stated = (split_unit(table.header[at])[1], *table.units[at : at + 1])
            self._check_units(found, [(owner, unit) for owner in timed.owners for unit in stated])
        roles: dict[str, Sequence[int]] = {
            "tags": [layout.tag],
            "readings": layout.values,
            "quality": layout.quality,
        }
        found.layout = "long, with " + ", ".join(
            f"{role} under {listing(table.header[at] for at in columns)}"
            for role, columns in roles.items()
            if columns
        )
        return True

    def _sd_columns(self, table: FileTable) -> dict[int, int]:
        """Map the sensors that name an `sd_column` to it, if the table has it."""
        headings = [words_of(split_unit(name)[0]) for name in table.header]
        wanted = enumerate(
            words_of(split_unit(n)[0]) for n in texts(self._plant["sensor_sd_column"])
        )
        return {owner: headings.index(name) for owner, name in wanted if name and name in headings}

    def _is_percent(self, reader: LongReader, column: int, tag: str) -> bool:
        return (owner := reader.owner(tag, column)) >= 0 and self._units[owner] == "%"

    def _wide(self, found: FileReading) -> None:
        """Read a table that has a column for each sensor into `found`."""
        table, tags = found.table, self._tags
        if table.matrix:  # labelled as sensors, not as an export's columns
            held = set(table.header)
            pairs = zip(self._sensors, tags.names, strict=True)
            tags = Tags([name if name in held else other for name, other in pairs])
        if not (columns := tags.columns(table)):
            raise self._no_match(table, "column", table.header)
        sd_columns = {
            owner + len(self._sensors): place
            for owner, place in self._sd_columns(table).items()
            if owner in columns
        }
        groups = wide_groups(table, columns | sd_columns, self._options)
        if not groups[0].clock and tags.count(table.seen(min(columns.values()))):
            cause = "the tags run down the first column, and no row above them holds dates"
            fix = "Head each column with its month or day, as 2026-03 or 2026-03-13."
            raise table.refusal(cause, fix, table.header_line)
        places = {
            owner: at
            for group in groups
            for owner, at in zip(group.owners, group.columns, strict=True)
            if owner in columns
        }
        if tags is self._tags:
            self._check_names(found, {table.header[at]: owner for owner, at in columns.items()})
        self._check_units(
            found,
            [(owner, unit) for owner, at in places.items() for unit in table.units[at : at + 1]],
        )
        shown = table.shown_units(list(places.values()))
        self._check_units(
            found, [(owner, shown[at]) for owner, at in places.items() if at in shown]
        )
        unit_columns = wide_units(table, set(places.values()))
        owner_of = {unit_columns[at]: owner for owner, at in places.items() if at in unit_columns}
        stated = table.texts_in(list(owner_of))
        self._check_units(
            found, [(owner_of[at], unit) for at, unit in stated if unit != table.header[at]]
        )
        table.expect_percentages([at for owner, at in places.items() if self._units[owner] == "%"])
        found.series, found.tally = read_columns(table, groups, self._screen, self._options.decimal)
        used = {
            *columns.values(),
            *sd_columns.values(),
            *owner_of,
            *(at for group in groups for at in (*group.clock, *group.quality)),
        }
        found.unused = [name for at, name in enumerate(table.header) if name and at not in used]
        found.layout = "wide" if len(groups) == 1 else f"wide, with {len(groups)} time columns"
        if coded := sorted({at for group in groups for at in group.quality if at is not None}):
            found.has_quality = True
            found.layout += f", with quality under {listing(table.header[at] for at in coded)}"

    def _is_export(self, table: FileTable) -> bool:
        """Tell whether the table holds estimates that meterwise wrote, in place of readings."""
        if table.matrix == "estimate":
            return True
        variables = self._plant.sizes["variable"]
        named = {table.path.stem, table.sheet} & set(EXPORTED_ESTIMATES)
        if table.header[:1] != ["time"] or (not named and self._tags.count(table.header)):
            return False
        return self._variables(table).count(table.header[1:]) == variables

    def _variables(self, table: FileTable) -> Tags:
        """The plant's variables, as an export heads them."""
        return Tags(
            headings(texts(self._plant["variable"]), "variable", () if table.matrix else ["time"])
        )

    def _estimates(self, found: FileReading) -> None:
        """Read exported estimates: each sensor gets that of its variable, in its own unit."""
        table, plant = found.table, self._plant
        columns = self._variables(table).columns(table)
        measures = positions(plant, "sensor_variable").tolist()
        owners = tuple(at for at, variable in enumerate(measures) if variable in columns)
        if not owners:
            raise self._no_match(table, "column", table.header)
        clock = tuple(at for at, name in enumerate(table.header) if name == "time")[-1:]
        places = tuple(columns[measures[owner]] for owner in owners)
        names, units = texts(plant["variable"]), texts(plant["unit"])
        for variable, at in columns.items() if self._options.file_units != "ignore" else ():
            stated = "".join(table.units[at : at + 1])
            found.notes += filter(
                None, [unit_note(table, names[variable], stated, units[variable])]
            )
        unlimited = np.full(len(measures), np.inf)
        group = ColumnGroup(clock, places, owners, (None,) * len(owners))
        screen = Screen(-unlimited, unlimited)
        found.series, found.tally = read_columns(table, [group], screen, ".")
        slope, intercept = (by_sensor[list(owners)] for by_sensor in calibration(plant))
        for series in found.series:
            series.values = series.values * slope + intercept
        found.layout, found.holds_rates = "exported estimates", True
        found.notes.append(
            f"{table.path.name} holds estimates, so each sensor reads that of its variable."
        )

    def _judge_quality(self, found: FileReading) -> None:
        """Refuse quality codes of which the user has not said which are good."""
        codes = [code for code, _ in found.tally.codes.most_common()]
        # A column that is empty throughout holds no codes.
        if self._options.good_quality or codes == [""] or all(map(GOOD_WORD.match, codes)):
            return
        shown = listing(code or "empty" for code in codes)
        cause = f"the quality codes are {shown}, and historians differ on which is good"
        usual = "It is 0 in IP.21, 1 in WinCC, 100 in PHD and 192 in OPC; any keeps all."
        raise found.table.refusal(cause, f"{give('good_quality')} {usual}")

    def _check_names(self, found: FileReading, owners: Mapping[str, int]) -> None:
        """Check the units that stand in names, and note the names that matched only loosely."""
        matches = {text: match for text in owners if (match := self._tags.find(text))}
        self._check_units(found, [(owners[text], match.unit) for text, match in matches.items()])
        if loose := [text for text, match in matches.items() if match.is_loose]:
            pairs = (f'"{text}" as {self._sensors[owners[text]]}' for text in loose)
            found.notes.append(f"These names are spelt otherwise, and were read: {listing(pairs)}.")

    def _check_units(self, found: FileReading, stated: Iterable[tuple[int, str]]) -> None:
        for owner, unit in stated if self._options.file_units != "ignore" else ():
            if unit:
                found.units.setdefault(owner, unit)
            key = "totaliser" if self._is_count[owner] else "unit"
            if note := unit_note(found.table, self._sensors[owner], unit, self._units[owner], key):
                found.notes.append(note)

    def _no_match(self, table: FileTable, kind: str, names: list[str]) -> Exception:
        wanted = listing(filter(None, self._tags.names), 5) or "none"
        held = listing(filter(None, names), 5) or "none"
        cause = f"no {kind} matches a sensor: the plant reads {wanted}, and the file has {held}"
        fix = 'Use the sensors\' names there, or give each sensor its "column".'
        error = table.no_readings(cause, " ".join([fix, *table.notes]))
        error.header = table.header if table.sample or table.matrix else None
        return error
