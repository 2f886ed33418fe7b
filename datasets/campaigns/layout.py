"""How a table is laid out: which columns hold times, tags, values and quality codes."""

import re
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

from meterwise.datasets.campaigns.tags import Tags
from meterwise.datasets.tables.cells import give
from meterwise.datasets.tables.columns import ColumnGroup
from meterwise.datasets.tables.dates import MIDNIGHT, NO_DAY
from meterwise.datasets.tables.screening import is_quality_word
from meterwise.datasets.tables.table import FileTable
from meterwise.schemas.errors import listing, suggest
from meterwise.schemas.files.job import ReadingOptions

# The headings that historians use, as `_words` spells them: lower case, with single spaces.
_TIME = re.compile(
    r"((local|utc|gmt|t|unix|epoch) ?)?(time ?(stamp|string)?|date ?(time)?|stamp|ts|period|epoch|"
    r"datum|zeit(stempel)?|heure|fecha)( ?(utc|gmt|local|m?s|min|h))?"
)
_TAG = re.compile(r"(tag|var|item|point|sensor|signal|meter|variable) ?(name|path|id)?|name")
_VALUE = re.compile(r"(var|float|int|real|tag|ip trend|ip input)? ?(value|reading|wert|valeur)|val")
_QUALITY = re.compile(
    r"(\w+ )*(quality|qlevel)( ?code)?|validity|confidence|data ?integrity|qualität|status|good"
)
_OWN_QUALITY = r"quality( ?code)?|qlevel|validity|confidence|qualität|status|good|qual|q"
_UNIT = re.compile(r"(ip )?(eng\w* ?)?units? ?(abbreviation|name)?|uom|einheit")
_HOURS = re.compile(f"({NO_DAY})?" + r"\d\d?:\d\d(:\d\d([.,]\d+)?)? ?([AaPp][Mm])?")
_HAS_HOURS = re.compile(rf"(?!{NO_DAY}|.*{MIDNIGHT}$)(.*\d:\d\d|.*T\d\d)")
_ZONED = re.compile(r".*\d:\d\d.*(Z|[+-]\d\d:?\d\d)")


class LongLayout(NamedTuple):
    """The columns of a long table, which has a row for each reading.

    If it is `keyed`, a sensor is named by a row's tag together with the heading of one of `values`.
    """

    clock: tuple[int, ...]
    tag: int
    values: list[int]
    keyed: bool
    quality: int | None
    unit: int | None


def _words(name: str) -> str:
    return " ".join(re.findall(r"[^\W_]+", name)).casefold()


def _headed(header: Sequence[str], pattern: re.Pattern[str]) -> list[int]:
    return [at for at, name in enumerate(header) if pattern.fullmatch(_words(name))]


def header_score(row: Sequence[str], tags: Tags, options: ReadingOptions) -> int:
    """Score a row as the header: by the sensors, usual headings and given names that it holds."""
    named = (options.time_column, options.tag_column, options.value_column)
    long = len(row) < 50 and bool(_headed(row, _TAG) and _headed(row, _VALUE))
    given = len(
        {cell.strip().casefold() for cell in row} & {name.casefold() for name in named if name}
    )
    return tags.count(row) + 2 * long + given


def _named(table: FileTable, name: str | None, role: str) -> int | None:
    """Find the column that an option names, and refuse a name that the table lacks."""
    if name is None:
        return None
    for same in (str.strip, _words):
        if same(name) in (names := list(map(same, table.header))):
            return names.index(same(name))
    fix = suggest(name, table.header, f"The columns are {listing(table.header)}.")
    raise table.refusal(f'there is no {role} column "{name}"', fix, table.header_line)


def long_layout(table: FileTable, tags: Tags, options: ReadingOptions) -> LongLayout | None:
    """Work out the columns of a long table, or return None if the table is not long."""
    tag, value = (
        _named(table, options.tag_column, "tag"),
        _named(table, options.value_column, "value"),
    )
    # A header that names sensors belongs to a wide table.
    if tag is None and value is None and tags.count(table.header):
        return None
    header = table.header
    if tag is None:
        # A column that holds the plant's tags beats one that is merely headed like a tag column.
        holding = (at for at in range(len(header)) if any(map(tags.find, table.seen(at))))
        tag = next(iter(_headed(header, _TAG)), None)
        tag = next((at for at in holding if not table.holds_dates(at)), tag)
        if tag is None and value is None:
            return None
    if tag is None:
        raise table.refusal("no column names the tags", give("tag_column"), table.header_line)
    quality = _named(table, options.quality_column, "quality")
    quality = (
        next(iter(_quality_columns(table, {tag, value})), None) if quality is None else quality
    )
    unit = next(iter(_headed(header, _UNIT)), None)
    clock = _clock(table, {tag, value, quality, unit}, options)
    spare = [
        at for at, name in enumerate(header) if name and at not in (tag, quality, unit, *clock)
    ]
    keyed = [
        at for at in spare if any(_words(name).endswith(_words(header[at])) for name in tags.names)
    ]
    usual = _headed(header, _VALUE)
    # Some historians keep floats and integers in separate columns, and both hold readings.
    by_type = [
        at for at in usual if _words(header[at]).replace(" ", "") in ("floatvalue", "intvalue")
    ]
    values = [value] if value is not None else by_type or usual[:1] or keyed or spare
    if not clock:
        raise table.refusal("no column holds the time", give("time_column"), table.header_line)
    if values is spare and len(values) != 1:
        cause = "it is not clear which column holds the readings"
        raise table.refusal(cause, give("value_column", *(header[at] for at in spare[:4])))
    return LongLayout(clock, tag, values, values is keyed, quality, unit)


def _quality_columns(table: FileTable, taken: Collection[int | None]) -> list[int]:
    """List the columns that are headed like quality codes, or hold only words like Good and Bad."""
    named = _headed(table.header, _QUALITY)
    worded = [
        at
        for at in range(len(table.header))
        if at not in named
        and (seen := set(table.seen(at)[:20]))
        and all(map(is_quality_word, seen))
    ]
    return [at for at in (*named, *worded) if at not in taken]


def wide_groups(
    table: FileTable, columns: Mapping[int, int], options: ReadingOptions
) -> list[ColumnGroup]:
    """Group the sensors' columns of a wide table by their time column, each with its quality.

    `columns` maps each sensor to the column that its name heads. If that column holds times, the
    readings are in the next.
    """
    columns = {
        owner: at + 1 if table.holds_dates(at) and table.header[at + 1 : at + 2] == [""] else at
        for owner, at in columns.items()
    }
    taken, words = set(columns.values()), list(map(_words, table.header))
    clocks = {} if options.time_column else _own_clocks(table, taken)
    shared = () if clocks else _clock(table, taken, options)
    # Quality codes are a sensor's own ("FI-1 quality"), stand beside it, or serve the whole row.
    suffixed = {
        found[1]: at
        for at, name in enumerate(words)
        if at not in taken and (found := re.fullmatch(f"(.+?) ({_OWN_QUALITY})", name))
    }
    bare = [
        at for at, name in enumerate(words) if re.fullmatch(_OWN_QUALITY, name) and at not in taken
    ]
    named = _named(table, options.quality_column, "quality")
    # A lone "status" or "Q" is as likely to be something else, such as a flow.
    if named is None and len(bare) == 1 and not clocks and words[bare[0]] not in ("status", "q"):
        named = bare[0]
    members = defaultdict(list)
    for owner, at in columns.items():
        beside = at + 1 if at + 1 in bare and (bare[1:] or clocks) else named
        stem = re.sub(" (value ?y?|avg|average|mean|pv)$", "", words[at])
        quality = suffixed.get(words[at], suffixed.get(stem, beside))
        members[clocks.get(at, shared)].append((at, owner, quality))
    return [ColumnGroup(clock, *zip(*triples, strict=True)) for clock, triples in members.items()]


def _time_columns(table: FileTable, taken: Collection[int | None]) -> list[int]:
    usual = _headed(table.header, _TIME)
    spare = (at for at in range(len(table.header)) if at not in taken)
    return [at for at in spare if at in usual or table.holds_dates(at) or _holds_hours(table, at)]


def _holds_hours(table: FileTable, column: int) -> bool:
    return any(map(_HOURS.fullmatch, table.seen(column)[:1]))


def _own_clocks(table: FileTable, taken: set[int]) -> dict[int, tuple[int, ...]]:
    """Map each column of readings to its own time column. It is empty if they all share one."""
    runs: list[list[int]] = []
    for at in _time_columns(table, taken):
        if runs and runs[-1][-1] == at - 1:
            runs[-1].append(at)
        else:
            runs.append([at])
    # Neighbouring time columns are one clock, such as a date and its hour.
    if len(runs) < 2:
        return {}
    if min(taken) < runs[0][0]:  # each time stands after its values
        nearest = {at: next((run for run in runs if run[0] > at), runs[-1]) for at in taken}
    elif any(any(table.seen(at)) for at in range(runs[1][-1] + 1, len(table.header))):
        nearest = {at: next(run for run in reversed(runs) if run[0] < at) for at in taken}
    else:
        return {}
    return {at: _best(table, run) for at, run in nearest.items()}


def _clock(
    table: FileTable, taken: Collection[int | None], options: ReadingOptions
) -> tuple[int, ...]:
    """Choose the time column that all readings share, with its hours if they stand apart."""
    named, choices = _named(table, options.time_column, "time"), _time_columns(table, taken)
    return _best(table, choices, named) if choices or named is not None else ()


def _best(table: FileTable, choices: Sequence[int], named: int | None = None) -> tuple[int, ...]:
    """Choose the column that says most about the time, with the hours if they stand apart."""

    def has_hours(column: int) -> bool:
        return table.holds_dates(column) and any(map(_HAS_HOURS.match, table.seen(column)))

    def merit(column: int) -> tuple[bool, ...]:
        zoned = (
            any(map(_ZONED.fullmatch, table.seen(column)[:1]))
            or offset_in(table.header[column]) is not None
        )
        usual = _TIME.fullmatch(_words(table.header[column])) is not None
        return has_hours(column), zoned, usual, table.holds_dates(column)

    best = max(choices, key=merit) if named is None else named
    hours = [at for at in (best, *choices) if _holds_hours(table, at)]
    days = [
        at
        for at in (best, *choices)
        if table.holds_dates(at) and not has_hours(at) and at not in hours
    ]
    return (days[0], hours[0]) if days and hours and best in (days[0], hours[0]) else (best,)


def offset_in(name: str) -> int | None:
    """Return the minutes ahead of UTC that a column's name states, as "Time (GMT-05:00)" does."""
    found = re.search(r"(?i)(?<![a-z])(?:utc|gmt)(?![a-z]) ?(?:([+-]) ?(\d\d?):?(\d\d)?)?", name)
    if found is None:
        return None
    sign = -1 if found[1] == "-" else 1
    return sign * (60 * int(found[2] or 0) + int(found[3] or 0))


def counts_time(name: str) -> bool:
    """Whether a column's name gives its numbers a unit, as "time (h)" does."""
    return _words(name).split()[-1:] in (["min"], ["h"], ["s"], ["sec"], ["hours"], ["seconds"])
