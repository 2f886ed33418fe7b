"""Finding each sensor's column, and the time column, among a table's names."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import NamedTuple

from meterwise.schemas.errors import InputError, Problem, listing, raise_problems, suggest

_TIME_NAMES = ("time", "timestamp", "datetime", "date time", "date_time", "date", "period")


class Match(NamedTuple):
    """The position of each sensor's column, None where it has none, and a note on those."""

    positions: list[int | None]
    notes: list[str]


def _plain(name: str) -> str:
    return " ".join(name.split()).casefold()


def match_columns(wanted: Sequence[str], header: Sequence[str], file: str, line: int = 0) -> Match:
    """Match names exactly, or else apart from case and spacing where that leaves no doubt."""
    exact, loose = defaultdict(list), defaultdict(list)
    claimed = set(wanted)
    for position, name in enumerate(header):
        exact[name.strip()].append(position)
        if name.strip() not in claimed:
            loose[_plain(name)].append(position)
    owners: dict[int, str] = {}
    positions: list[int | None] = []
    problems = []
    for name in wanted:
        found = exact.get(name) or loose.get(_plain(name), [])
        positions.append(found[0] if found else None)
        if len(found) > 1:
            cause = f'"{name}" heads columns {listing(position + 1 for position in found)}'
            problems.append(Problem(cause, "Remove or rename all but one.", file, line))
        elif found and owners.setdefault(found[0], name) != name:
            cause = f'the column "{header[found[0]]}" could be "{owners[found[0]]}" or "{name}"'
            problems.append(Problem(cause, "Spell it exactly.", file, line))
    raise_problems(problems)

    missing = [name for name, position in zip(wanted, positions, strict=True) if position is None]
    unused = [name for position, name in enumerate(header) if position not in owners]
    if not owners:
        cause = (
            f"no column matches a sensor: the plant reads {listing(wanted, 5) or 'nothing'}, and "
            f"the file has {listing(header, 5) or 'no columns'}"
        )
        fix = 'Head the columns with the sensors\' names, or give each sensor its "column".'
        raise InputError(Problem(cause, fix, file, line))
    if not missing:
        return Match(positions, [])
    note = f"No column was found for {listing(missing)}, so every reading of theirs is a gap."
    if hint := suggest(missing[0], unused):
        note += f" For {missing[0]}: {hint}"
    return Match(positions, [note])


def find_time_column(
    header: Sequence[str],
    taken: Sequence[int | None],
    named: str | None,
    holds_dates: Callable[[int], bool],
    file: str,
) -> int | None:
    """The column the user named, or one with a usual name for time, or the first with dates."""
    spare = sorted(set(range(len(header))) - set(taken))
    for name in _TIME_NAMES if named is None else (_plain(named),):
        for position in spare:
            if _plain(header[position]) == name:
                return position
    if named is not None:
        fix = suggest(named, header, f"The columns are {listing(header)}.")
        raise InputError(Problem(f'there is no time column "{named}"', fix, file))
    return next(filter(holds_dates, spare), None)
