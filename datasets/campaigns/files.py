"""One file of a campaign: its series of readings, and an account of how it was understood."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import xarray as xr

from meterwise.datasets.campaigns.layout import header_score, long_layout, wide_groups
from meterwise.datasets.campaigns.long_table import read_long
from meterwise.datasets.campaigns.tags import Tags, unit_note
from meterwise.datasets.tables.cells import give
from meterwise.datasets.tables.columns import ColumnGroup, TimedReadings, read_columns
from meterwise.datasets.tables.opening import EXPORTED_ESTIMATES, open_table
from meterwise.datasets.tables.screening import GOOD_WORD, Screen, Tally
from meterwise.datasets.tables.table import FileTable
from meterwise.datasets.tables.zones import zone_named
from meterwise.schemas.dataset import column, texts
from meterwise.schemas.errors import listing
from meterwise.schemas.files.job import ReadingOptions
from meterwise.schemas.models.plant import calibration


@dataclass
class FileReading:
    """What was read from one file.

    An "owner", in `series` and `tally`, is a sensor's position in the plant. `unused` lists the
    file's other names. If the file `holds_rates`, its totalisers are rates and no longer counts.
    """

    table: FileTable
    series: list[TimedReadings] = field(default_factory=list)
    tally: Tally = field(default_factory=Tally)
    layout: str = ""
    unused: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    holds_rates: bool = False
    has_quality: bool = False


class FileReader:
    """Reads the files of a campaign, one at a time, for the sensors of one plant."""

    def __init__(self, plant: xr.Dataset, options: ReadingOptions) -> None:
        self._plant, self._options = plant, options
        self._tags, self._sensors = Tags(texts(plant["sensor_column"])), texts(plant["sensor"])
        counts = ~np.isnan(column(plant, "sensor_count_factor"))
        self._units = np.where(
            counts, column(plant, "sensor_count_unit"), column(plant, "sensor_unit")
        )
        # A totaliser's range is that of its rate.
        low = np.where(counts, -np.inf, column(plant, "sensor_range_min"))
        high = np.where(counts, np.inf, column(plant, "sensor_range_max"))
        self._screen = Screen(low, high, options.good_quality, self._tags.owner)

    def read(self, path: Path, sheet: str | None) -> FileReading:
        """Read a file as exported estimates, as a long table or as a wide one, whichever it is."""
        options = self._options
        table = open_table(
            path,
            lambda row: header_score(row, self._tags, options),
            self._tags.names,
            encoding=options.encoding,
            separator=options.separator,
            sheet=sheet,
        )
        found = FileReading(table, holds_rates=bool(table.matrix))
        if self._is_export(table):
            self._estimates(found)
        elif not self._long(found):
            self._wide(found)
        if not found.series:
            raise table.refusal("the table has no rows", "Check the export.")
        self._judge_quality(found)
        found.notes += table.notes
        if skipped := found.tally.skipped_rows:
            found.notes.append(
                f"Rows of totals or of words were left out of {path.name}: {skipped:,}."
            )
        return found

    def _long(self, found: FileReading) -> bool:
        """Read the table into `found` if it has a row for each reading, and say whether it has."""
        table = found.table
        layout = None if table.matrix else long_layout(table, self._tags, self._options)
        if layout is None:
            return False
        read = read_long(table, layout, self._tags, self._screen, self._options.decimal)
        found.series, found.tally = read.series, read.tally
        found.has_quality = layout.quality is not None
        found.unused = [tag for tag, owner in read.tags.items() if owner < 0]
        if read.tags and not read.series:
            raise self._no_match(table, "tag", found.unused)
        self._check_names(found, {tag: owner for tag, owner in read.tags.items() if owner >= 0})
        self._check_units(found, sorted(read.units))
        roles: dict[str, Sequence[int | None]] = {
            "tags": [layout.tag],
            "readings": layout.values,
            "quality": [layout.quality],
        }
        found.layout = "long, with " + ", ".join(
            f"{role} under {listing(table.header[at] for at in columns if at is not None)}"
            for role, columns in roles.items()
            if columns != [None]
        )
        return True

    def _wide(self, found: FileReading) -> None:
        """Read a table that has a column for each sensor into `found`."""
        table, tags = found.table, self._tags
        if table.matrix:  # labelled as sensors, not as an export's columns
            held = set(table.header)
            pairs = zip(self._sensors, tags.names, strict=True)
            tags = Tags([name if name in held else other for name, other in pairs])
        if not (columns := tags.columns(table)):
            raise self._no_match(table, "column", table.header)
        groups = wide_groups(table, columns, self._options)
        if not groups[0].clock and tags.count(table.seen(min(columns.values()))):
            cause = "the tags run down the first column, and the times along the top"
            raise table.refusal(cause, "Transpose the table.", table.header_line)
        places = {
            owner: at
            for group in groups
            for owner, at in zip(group.owners, group.columns, strict=True)
        }
        if tags is self._tags:
            self._check_names(found, {table.header[at]: owner for owner, at in columns.items()})
        self._check_units(
            found,
            [(owner, unit) for owner, at in places.items() for unit in table.units[at : at + 1]],
        )
        table.expect_percentages([at for owner, at in places.items() if self._units[owner] == "%"])
        found.series, found.tally = read_columns(table, groups, self._screen, self._options.decimal)
        used = {
            *columns.values(),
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
        return Tags(texts(self._plant["variable"])).count(table.header[1:]) == variables

    def _estimates(self, found: FileReading) -> None:
        """Read exported estimates: each sensor gets that of its variable, in its own unit."""
        table, plant = found.table, self._plant
        columns = Tags(texts(plant["variable"])).columns(table)
        measures = column(plant, "sensor_variable").tolist()
        owners = tuple(at for at, variable in enumerate(measures) if variable in columns)
        if not owners:
            raise self._no_match(table, "column", table.header)
        clock = (table.header.index("time"),) if "time" in table.header else ()
        places = tuple(columns[measures[owner]] for owner in owners)
        unlimited = np.full(len(measures), np.inf)
        group = ColumnGroup(clock, places, owners, (None,) * len(owners))
        screen = Screen(-unlimited, unlimited)
        found.series, found.tally = read_columns(table, [group], screen, ".")
        slope, intercept = (by_sensor[list(owners)] for by_sensor in calibration(plant))
        for series in found.series:
            series.values = series.values * slope + intercept
        if table.units and zone_named(table.units[0]):
            table.zone = table.units[0]
            table.zone_is_local = True
        found.layout, found.holds_rates = "exported estimates", True
        found.notes.append(
            f"{table.path.name} holds estimates, so each sensor reads that of its variable."
        )

    def _judge_quality(self, found: FileReading) -> None:
        """Refuse a mix of quality codes of which the user has not said which are good."""
        if self._options.good_quality:
            return
        codes = [code for code, _ in found.tally.codes.most_common()]
        if not (unknown := [code for code in codes if not GOOD_WORD.match(code)]):
            return
        # With one code throughout there is nothing to choose between, so a note is enough.
        if len(codes) > 1:
            shown = listing(code or "empty" for code in codes)
            cause = f"the quality codes are {shown}, and historians differ on which is good"
            usual = "It is 0 in IP.21, 1 in WinCC, 100 in PHD and 192 in OPC; any keeps all."
            raise found.table.refusal(cause, f"{give('good_quality')} {usual}")
        if unknown[0]:
            found.notes.append(
                f"Every reading has the quality {unknown[0]}, which is taken as good."
            )

    def _check_names(self, found: FileReading, owners: Mapping[str, int]) -> None:
        """Check the units that stand in names, and note the names that matched only loosely."""
        matches = {text: match for text in owners if (match := self._tags.find(text))}
        self._check_units(found, [(owners[text], match.unit) for text, match in matches.items()])
        if loose := [text for text, match in matches.items() if match.is_loose]:
            pairs = (f'"{text}" as {self._sensors[owners[text]]}' for text in loose)
            found.notes.append(f"These names are spelt otherwise, and were read: {listing(pairs)}.")

    def _check_units(self, found: FileReading, stated: Iterable[tuple[int, str]]) -> None:
        for owner, unit in stated if self._options.file_units != "ignore" else ():
            if note := unit_note(found.table, self._sensors[owner], unit, self._units[owner]):
                found.notes.append(note)

    def _no_match(self, table: FileTable, kind: str, names: list[str]) -> Exception:
        wanted = listing(filter(None, self._tags.names), 5) or "none"
        held = listing(filter(None, names), 5) or "none"
        cause = f"no {kind} matches a sensor: the plant reads {wanted}, and the file has {held}"
        fix = 'Use the sensors\' names there, or give each sensor its "column".'
        return table.refusal(cause, fix, table.header_line)
