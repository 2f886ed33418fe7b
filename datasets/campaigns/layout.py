"""How a table is laid out: which columns hold times, tags, values, units and quality codes."""

import re
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

from meterwise.datasets.campaigns.tags import Tags, split_unit
from meterwise.datasets.tables.cells import give
from meterwise.datasets.tables.clocks import Clock, own_clocks, shared_clock
from meterwise.datasets.tables.columns import ColumnGroup
from meterwise.datasets.tables.head import is_number, words_of
from meterwise.datasets.tables.screening import is_answer, is_quality_word, is_question
from meterwise.datasets.tables.table import FileTable
from meterwise.datasets.units import is_unit
from meterwise.schemas.errors import listing, suggest
from meterwise.schemas.files.job import ReadingOptions

# The headings that historians use, as `words_of` spells them: lower case, with single spaces.
_TAG = re.compile(r"(tag|var|item|point|sensor|signal|meter|variable) ?(name|path|id)?|name")
_VALUE = re.compile(r"(var|float|int|real|tag|ip trend|ip input)? ?(value|reading|wert|valeur)|val")
_QUALITY = re.compile(
    r"(\w+ )*(\w*quality|qlevel)( ?(code|flag|detail))?|validity|confidence|data ?integrity|"
    r"qualität|status|qc( flag)?|flag|good"
)
_OWN_QUALITY = (
    r"quality(?: ?code| flag)?|qlevel|validity|confidence|qualität|status|good|qual|q|"
    r"qc(?: flag)?|flag"
)
_UNIT = re.compile(r"(?:ip )?(?:eng\w* ?)?units? ?(?:abbreviation|name)?|uom|einheit")
_PERHAPS_UNIT = re.compile(r".*(unit|uom|einheit|unidad).*|eg?u")
"""Such a column holds units only if its cells are some, since a plant has units too."""


class LongLayout(NamedTuple):
    """The columns of a long table, which has a row for each reading.

    If it is `keyed`, a sensor is named by a row's tag together with the heading of one of `values`.
    `sd_columns` maps sensors to the columns that hold the sd of their readings.
    """

    clock: Clock
    tag: int
    values: list[int]
    keyed: bool
    quality: list[int]
    unit: int | None
    sd_columns: Mapping[int, int]


def _headed(header: Sequence[str], pattern: re.Pattern[str]) -> list[int]:
    return [at for at, name in enumerate(header) if pattern.fullmatch(words_of(name))]


def _bare(header: Sequence[str]) -> list[str]:
    return [split_unit(name)[0] for name in header]


def header_score(row: Sequence[str], tags: Tags, options: ReadingOptions) -> int:
    """Score a row as the header: by the sensors, usual headings and given names that it holds."""
    named = (options.time_column, options.tag_column, options.value_column)
    long = len(row) < 50 and bool(_headed(row, _TAG) and _headed(_bare(row), _VALUE))
    given = len(
        {cell.strip().casefold() for cell in row} & {name.casefold() for name in named if name}
    )
    return tags.count(row) + 2 * long + given


def _named(table: FileTable, name: str | None, role: str) -> int | None:
    """Find the column that an option names, and refuse a name that the table lacks."""
    if name is None:
        return None
    for same in (str.strip, words_of):
        if same(name) in (names := list(map(same, table.header))):
            return names.index(same(name))
    fix = suggest(name, table.header, f"The columns are {listing(table.header)}.")
    raise table.refusal(f'there is no {role} column "{name}"', fix, table.header_line)


def long_layout(
    table: FileTable, tags: Tags, options: ReadingOptions, sd_columns: Mapping[int, int]
) -> LongLayout | None:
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
    quality = _long_quality(table, {tag, value}, _named(table, options.quality_column, "quality"))
    holding = (at for at in _headed(header, _PERHAPS_UNIT) if any(map(is_unit, table.seen(at))))
    unit = next((at for at in (*holding, *_headed(header, _UNIT)) if at != tag), None)
    taken = {tag, value, unit, *quality, *sd_columns.values()}
    if not (clock := shared_clock(table, taken, _named(table, options.time_column, "time"))):
        raise table.refusal("no column holds the time", give("time_column"), table.header_line)
    if value is not None:
        return LongLayout(clock, tag, [value], False, quality, unit, sd_columns)
    spare = [at for at, name in enumerate(header) if name and at not in (*taken, *clock)]
    return LongLayout(clock, tag, *_value_columns(table, tags, spare), quality, unit, sd_columns)


def _value_columns(table: FileTable, tags: Tags, spare: list[int]) -> tuple[list[int], bool]:
    """Choose the columns of a long table that hold readings, and say whether they are keyed."""
    bare = _bare(table.header)
    usual = [at for at in _headed(bare, _VALUE) if at in spare]
    # Some historians keep floats and integers in separate columns, and both hold readings.
    by_type = [
        at for at in usual if words_of(bare[at]).replace(" ", "") in ("floatvalue", "intvalue")
    ]
    if usual:
        return by_type or usual[:1], False
    names = [words_of(name) for name in tags.names]
    if keyed := [
        at
        for at in spare
        if any(name.endswith((words_of(bare[at]), words_of(table.header[at]))) for name in names)
    ]:
        return keyed, True
    numeric = [
        at for at in spare if not table.holds_text([at]) or any(map(is_number, table.seen(at)))
    ]
    if len(choices := numeric or spare) != 1:
        fix = give("value_column", *(table.header[at] for at in choices[:4]))
        raise table.refusal("it is not clear which column holds the readings", fix)
    return choices, False


def _long_quality(table: FileTable, taken: Collection[int | None], named: int | None) -> list[int]:
    """List a long table's one column of codes, and all that say yes or no, as "Questionable"."""
    if named is not None:
        return [named]
    free = [at for at in range(len(table.header)) if at not in taken]
    answers = [at for at in free if _holds_answers(table, at)]
    coded = [*_headed(table.header, _QUALITY), *(at for at in free if _holds_verdicts(table, at))]
    return [at for at in coded if at in free and at not in answers][:1] + answers


def _holds_answers(table: FileTable, column: int) -> bool:
    seen = table.seen(column)
    return is_question(table.header[column]) and bool(seen) and all(map(is_answer, seen))


def _holds_verdicts(table: FileTable, column: int) -> bool:
    """Tell whether a column holds only words like Good and Bad."""
    return bool(seen := set(table.seen(column)[:20])) and all(map(is_quality_word, seen))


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
    taken = set(columns.values())
    clocks = {} if options.time_column else own_clocks(table, taken)
    shared = (
        () if clocks else shared_clock(table, taken, _named(table, options.time_column, "time"))
    )
    quality = _wide_quality(table, taken, bool(clocks), options)
    members = defaultdict(list)
    for owner, at in columns.items():
        members[clocks.get(at, shared)].append((at, owner, quality.get(at)))
    return [
        ColumnGroup(clock, places, owners, codes)
        for clock, triples in members.items()
        for places, owners, codes in [zip(*triples, strict=True)]
    ]


def _wide_quality(
    table: FileTable, taken: set[int], has_own_clocks: bool, options: ReadingOptions
) -> dict[int, int]:
    """Map columns of readings to their quality codes.

    These are a sensor's own ("FI-1 quality"), or stand beside it, or serve the whole row.
    """
    own, bare = _companions(table, taken, _OWN_QUALITY)
    # Whatever a column is called after a sensor's name, words like Good and Bad show what it is.
    others = _companions(table, taken, r"[^\W\d]+")[0]
    own = {at: codes for at, codes in others.items() if _holds_verdicts(table, codes)} | own
    beside = {at - 1: at for at in bare}
    if (whole_row := _named(table, options.quality_column, "quality")) is not None:
        beside = beside if bare[1:] or has_own_clocks else {}
    elif len(bare) == 1 and not has_own_clocks:
        (lone,), beside = bare, {}
        # A lone "status" or "Q" may be something else, such as a pump's state or a flow.
        if words_of(table.header[lone]) not in ("status", "q", "flag"):
            whole_row = lone
        elif options.good_quality or any(map(is_quality_word, table.seen(lone))):
            is_between = min(taken) < lone < max(taken)
            whole_row, beside = (None, {lone - 1: lone}) if is_between else (lone, {})
    return ({} if whole_row is None else dict.fromkeys(taken, whole_row)) | beside | own


def unused_status(table: FileTable, used: Collection[int | None]) -> list[str]:
    """List the headings "status" of columns that were not taken for quality codes."""
    return [
        name
        for at, name in enumerate(table.header)
        if words_of(name) == "status" and at not in used
    ]


def wide_units(table: FileTable, taken: set[int]) -> dict[int, int]:
    """Map columns of readings to the columns that state their units."""
    own, bare = _companions(table, taken, _UNIT.pattern)
    return {at - 1: at for at in bare if at - 1 in taken} | own


def _companions(table: FileTable, taken: set[int], role: str) -> tuple[dict[int, int], list[int]]:
    """Find the columns whose headings start or end with a `role`, such as "quality".

    Those that hold the name of a column of readings are mapped from it. The rest have the
    role alone as their heading, and are listed.
    """
    words = {at: words_of(name) for at, name in enumerate(table.header) if at not in taken}
    suffixed = {
        found[1]: at
        for at, name in words.items()
        if (found := re.fullmatch(f"(.+?) ({role})", name))
    }
    prefixed = (re.fullmatch(f"(?:{role}) (.+)", name) for name in words.values())
    suffixed = {found[1]: at for at, found in zip(words, prefixed, strict=True) if found} | suffixed
    own = {}
    for at in taken if suffixed else ():
        name = words_of(split_unit(table.header[at])[0])
        stem = re.sub(" (value ?y?|avg|average|mean|pv)$", "", name)
        for spelling in (stem, name, words_of(table.header[at])):
            if spelling in suffixed:
                own[at] = suffixed[spelling]
    return own, [at for at, name in words.items() if re.fullmatch(role, name)]
