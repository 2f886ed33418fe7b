"""How a table is laid out: which columns hold times, tags, values, units and quality codes."""

import re
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from meterwise.datasets.campaigns.tags import Tags, split_unit
from meterwise.datasets.tables.cells import give
from meterwise.datasets.tables.clocks import Clock, own_clocks, shared_clock
from meterwise.datasets.tables.columns import ColumnGroup
from meterwise.datasets.tables.head import is_number, words_of
from meterwise.datasets.tables.opening import open_table
from meterwise.datasets.tables.screening import is_answer, is_quality_word, is_question, names_any
from meterwise.datasets.tables.table import FileTable
from meterwise.datasets.units import is_unit
from meterwise.schemas.errors import listing, suggest
from meterwise.schemas.files.job import ReadingOptions

# The headings that historians use, as `words_of` spells them: lower case, with single spaces.
_TAG = re.compile(r"(tag|var|item|point|sensor|signal|meter|variable) ?(name|path|id)?|name")
_VALUE = re.compile(r"(var|float|int|real|tag|ip trend|ip input)? ?(value|reading|wert|valeur)|val")
_OF_QUALITY = (
    r"(?:\w*qual(?:ity|it[äeé]t?|ità)?|calidad|\w*kvalitet|kwaliteit|güte|qlevel|validity|"
    r"confidence|data ?integrity|\w*status|sts|qc|qf|\w*flags?)(?: ?(?:code|flag|detail|id))?"
)
_QUALITY = re.compile(rf"(\w+ )*{_OF_QUALITY}|good|q|state")
_OWN_QUALITY = rf"{_OF_QUALITY}|good|q"
_MOST_CODES = 16
"""A column Q with more different cells than this is a flow, and holds no quality codes."""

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


def tags_in(path: Path, sheet: str | None, options: ReadingOptions) -> list[str]:
    """List the names under which a file may hold readings, when there is no plant to go by."""
    none = Tags([])
    table = open_table(
        path,
        lambda row: header_score(row, none, options),
        encoding=options.encoding,
        separator=options.separator,
        sheet=sheet,
    )
    long = None if table.matrix else long_layout(table, none, options, {})
    if long:
        return [tag for _, tag in table.texts_in([long.tag]) if tag]
    header = table.header
    clock = shared_clock(table, (), _named(table, options.time_column, "time"))
    places = set()
    for place, name in enumerate(header):
        is_a_time = place in clock or table.holds_dates(place)
        # A tag may head its own column of times, with its readings in the next.
        if name.strip() and (not is_a_time or header[place + 1 : place + 2] == [""]):
            places.add(place)
    role = f"{_OWN_QUALITY}|{_UNIT.pattern}"
    names = _bare(header)
    headings = set(map(words_of, names))
    for place in list(places):
        words = words_of(header[place])
        after_a_tag = re.fullmatch(f"(.+?) (?:{role})", words)
        is_bare = re.fullmatch(role, words) and _may_hold_codes(table, place)
        if is_bare or (after_a_tag and {after_a_tag[1], f"{after_a_tag[1]} value"} & headings):
            places.remove(place)
    # Two headings may differ only in their units.
    return [
        (names if names.count(names[place]) == 1 else header)[place].strip()
        for place in sorted(places)
    ]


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
        tag = _tag_column(table, tags)
        if tag is None and value is None:
            return None
    if tag is None:
        raise table.refusal("no column names the tags", give("tag_column"), table.header_line)
    quality = _long_quality(table, {tag, value}, options)
    holding = (at for at in _headed(header, _PERHAPS_UNIT) if any(map(is_unit, table.seen(at))))
    unit = next((at for at in (*holding, *_headed(header, _UNIT)) if at != tag), None)
    taken = {tag, value, unit, *quality, *sd_columns.values()}
    if not (clock := shared_clock(table, taken, _named(table, options.time_column, "time"))):
        raise table.refusal("no column holds the time", give("time_column"), table.header_line)
    if value is not None:
        return LongLayout(clock, tag, [value], False, quality, unit, sd_columns)
    spare = [at for at, name in enumerate(header) if name and at not in (*taken, *clock)]
    return LongLayout(clock, tag, *_value_columns(table, tags, spare), quality, unit, sd_columns)


def _tag_column(table: FileTable, tags: Tags) -> int | None:
    """The column that holds the plant's tags, or else one that is headed like a tag column."""
    undated = [at for at in range(len(table.header)) if not table.holds_dates(at)]
    holding = [at for at in undated if any(map(tags.find, table.seen(at)))]
    headed = _headed(table.header, _TAG)
    of_words = [at for at in undated if not all(map(is_number, table.seen(at)))]
    if not holding and set(of_words) - set(headed[:1]):  # the tags may start far down
        holding = [at for at, text in table.texts_in(of_words) if tags.find(text)]
    return next(iter(holding + headed), None)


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


def _long_quality(
    table: FileTable, taken: Collection[int | None], options: ReadingOptions
) -> list[int]:
    """List a long table's columns of codes, and all that say yes or no, as "Questionable"."""
    named = _named(table, options.quality_column, "quality")
    if named is not None:
        return [named]
    free = [at for at in range(len(table.header)) if at not in taken]
    answers = [at for at in free if _holds_answers(table, at)]
    free = [at for at in free if at not in answers]
    verdicts = [at for at in free if _holds_verdicts(table, at)]
    headed = [at for at in _headed(table.header, _QUALITY) if at in free]
    coded = [at for at in headed if _may_hold_codes(table, at)] + verdicts
    if options.good_quality:  # the codes of one column have been named, and say which that is
        meant = [at for at in coded if names_any(options.good_quality, table.seen(at))]
        coded = (meant + coded)[:1] + (verdicts if meant else [])
    return list(dict.fromkeys(coded)) + answers


def _may_hold_codes(table: FileTable, column: int) -> bool:
    """Whether a column that is headed like a quality is no measurement, as a flow Q would be."""
    if any(re.fullmatch(r"-?\d*[.,]\d*[1-9]\d*|\d+e-\d+", cell) for cell in table.seen(column)):
        return False
    return words_of(table.header[column]) != "q" or len(table.texts_in([column])) <= _MOST_CODES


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
    bare = [at for at in bare if _may_hold_codes(table, at)]
    # Whatever a column is called after a sensor's name, words like Good and Bad show what it is.
    others = _companions(table, taken, r"[^\W\d]+")[0]
    own = {at: codes for at, codes in others.items() if _holds_verdicts(table, codes)} | own
    beside = {at - 1: at for at in bare}
    if (whole_row := _named(table, options.quality_column, "quality")) is not None:
        beside = beside if bare[1:] or has_own_clocks else {}
    elif len(bare) == 1 and not has_own_clocks:
        (lone,), beside = bare, {}
        # A lone "status" between two sensors is more likely that of the one on its left.
        is_vague = words_of(table.header[lone]) in ("status", "q", "flag")
        if is_vague and min(taken) < lone < max(taken):
            beside = {lone - 1: lone}
        else:
            whole_row = lone
    return ({} if whole_row is None else dict.fromkeys(taken, whole_row)) | beside | own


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
