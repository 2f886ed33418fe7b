"""Checking the units that a file states against those of the plant's sensors."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence
from contextlib import suppress
from itertools import product

from meterwise.datasets.campaigns.tags import Tags
from meterwise.datasets.tables import titles
from meterwise.datasets.tables.cells import give
from meterwise.datasets.tables.table import FileTable
from meterwise.datasets.units import (
    AmbiguousUnitError,
    UnitError,
    are_alike,
    conversion,
    is_unit,
    meanings_of,
)

OwnerUnit = tuple[int, str]
"""A sensor's position in the plant, and a unit that the file states for it."""


def other_quantities(stated: Iterable[OwnerUnit], expected: Sequence[str]) -> list[OwnerUnit]:
    """Of a tag's rows in several units, find those that are not in the sensor's own.

    A tag such as a pumping station can stand for both its water and its power.
    """
    verdicts: dict[int, dict[str, bool | None]] = defaultdict(dict)
    for owner, unit in sorted(stated):
        if unit not in ("", "-"):
            verdicts[owner][unit] = agrees(unit, expected[owner])
    return [
        (owner, unit)
        for owner, by_unit in verdicts.items()
        for unit, verdict in by_unit.items()
        if not verdict and any(by_unit.values())
    ]


def title_units(
    table: FileTable, tags: Tags, owners: Collection[int], expected: Sequence[str]
) -> list[OwnerUnit]:
    """Find the units that a table's title gives to some sensors.

    A line that names no sensor holds for all that measure its kind of quantity.
    """
    if factor := titles.multiplier_in(table.title):
        cause = f"the title says that the numbers are to be multiplied by {factor}"
        fix = (
            f'Give the sensors a unit such as "{factor} kg/h". Then: {give("file_units", "ignore")}'
        )
        raise table.refusal(cause, fix)
    named, general = [], []
    for units, phrases in map(titles.units_in, table.title):
        sensors = [
            owner for owner in map(tags.owner, phrases if units else ()) if owner is not None
        ]
        named += [(owner, units[0]) for owner in sensors if owner in owners]
        general += [] if sensors else units
    for owner in set(owners) - {owner for owner, _ in named} if general else ():
        fitting = [unit for unit in general if _converts(unit, expected[owner])]
        if fitting and all(agrees(unit, expected[owner]) is False for unit in fitting):
            named.append((owner, fitting[0]))
    return named


def _converts(stated: str, expected: str) -> bool:
    with suppress(UnitError):
        return bool(conversion(meanings_of(stated)[0], meanings_of(expected)[0]))
    return False


def agrees(stated: str, expected: str) -> bool | None:
    """Tell whether a file's unit is the plant's. It is None if that can only be assumed."""
    if stated in ("", "-") or not expected or stated.split() == expected.split():
        return True
    if not (is_unit(stated) and is_unit(expected)):
        return stated.casefold() == expected.casefold() or None
    pairs = list(product(meanings_of(stated), meanings_of(expected)))
    for pair in pairs:
        try:
            if are_alike(*pair):
                return len(pairs) == 1 or None
        except AmbiguousUnitError as error:  # a bare "bar" beside "barg"
            other = pair[error.text == pair[0]]
            return None if any(are_alike(plain, other) for plain in error.meanings) else False
        except UnitError:
            continue
    return False


def unit_note(
    table: FileTable, name: str, stated: str, expected: str, key: str = "unit"
) -> str | None:
    """Refuse a unit that differs from the plant's, which its `key` states.

    One that cannot be compared gets a note.
    """
    if (verdict := agrees(stated, expected)) is not False:
        assumed = f"The file gives {name} in {stated}, which is taken to mean {expected}."
        return None if verdict else assumed
    cause = f'the file gives "{name}" in {stated}, and the plant in {expected}'
    fix = f'Give the sensor "unit: {stated}", with its sd and range in that unit.'
    if key == "totaliser":
        fix = f'Give the sensor "totaliser: {stated}", and any rollover in that unit.'
    try:
        conversion(stated, expected)
    except AmbiguousUnitError as error:
        fix = f"{error}. Give the sensor the unit that is meant."
    except UnitError:
        fix = f'If the column is a count, give the sensor "totaliser: {stated}". '
        fix += f'If it is the amount in each row, give it "unit: {stated}".'
        if key == "totaliser":
            fix = 'If the column is a rate, remove "totaliser" from the sensor.'
    fix += f" If the file is wrong: {give('file_units', 'ignore')}"
    raise table.refusal(cause, fix, table.units_line or table.header_line)
