"""Finding the plant's sensors among the names in a file, and checking the units stated there."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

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
from meterwise.schemas.errors import listing

_UNIT_AFTER = re.compile(
    r"(?s)(.*?\S)(?: ?\(((?:[^()]|\(\w{1,3}\)){,40})\)| ?\[([^\[\]]{,40})\]|"
    r"(?:,| in) ([^,]{1,20}/[^,]{1,20}))"
)
"""A name and then its unit: in brackets, which may hold a pair as in (kPa(g)), or after a comma."""

_VALUE_AFTER = re.compile(r"(?is)(.*\S)[ ._|:]+(?:value ?y?|avg|average|mean)\s*")
_JOINT = re.compile(r"(?<=[^\W_])[-_.:/\\\s]+(?=[^\W_])|(?<=[^\W\d_])(?=\d)")


class TagMatch(NamedTuple):
    """The names that a text could be, and the unit that stood after it, if any.

    `distance` is 0 for an exact spelling. It grows by 1 for each looser spelling of `_spellings`,
    and by 3 for each further try with a unit or a word such as "Value" cut off the end.
    """

    owners: list[int]
    distance: int
    unit: str = ""

    @property
    def is_loose(self) -> bool:
        """Whether it matched only with joining marks ignored, as FI_101 matches FI-101."""
        return self.distance % 3 == 2


def split_unit(text: str) -> tuple[str, str]:
    """Split a heading into a name and the unit after it, which is empty if there is none."""
    parts = _UNIT_AFTER.fullmatch(" ".join(text.split()))
    # "FI-1 (setpoint)" is another tag.
    if parts and is_unit(unit := (parts[2] or parts[3] or parts[4] or "").strip()):
        return parts[1], unit
    return text, ""


def _spellings(text: str) -> tuple[str, str, str]:
    """Spell a name exactly, then without case and extra spaces, then without joining marks."""
    # A CSV export puts an apostrophe before a name that a spreadsheet would run as a formula.
    exact = re.sub(r"^'(?=[=+\-@])", "", unicodedata.normalize("NFC", text.strip()))
    plain = " ".join(exact.split()).casefold()
    return exact, plain, _JOINT.sub(" ", plain)


class Tags:
    """Looks up the texts of a file among the names sought. An "owner" is a name's position.

    Names are matched exactly, then apart from case and spacing, then apart from joining marks too.
    """

    def __init__(self, names: Sequence[str]) -> None:
        self.names = list(names)
        self._owners: list[dict[str, list[int]]] = [defaultdict(list) for _ in range(3)]
        for owner, name in enumerate(names):
            for table, spelling in zip(self._owners, _spellings(name), strict=True):
                table[spelling].append(owner)

    def find(self, text: str) -> TagMatch | None:
        """Return the closest match of a text, or None if it is none of the names."""
        name, unit = split_unit(text)
        # The unit is stated even if the plant's `column` holds the whole heading.
        tries = [(text, unit), (name, unit)] if unit else [(text, "")]
        tries += [
            (value[1], unit) for name, unit in tries if (value := _VALUE_AFTER.fullmatch(name))
        ]
        for step, (name, unit) in enumerate(tries):
            for distance, spelling in enumerate(_spellings(name)):
                if owners := self._owners[distance].get(spelling):
                    return TagMatch(owners, 3 * step + distance, unit)
        return None

    def owner(self, text: str) -> int | None:
        return found.owners[0] if (found := self.find(text)) else None

    def count(self, row: Sequence[str]) -> int:
        """Count the different names that a row holds."""
        return len({match.owners[0] for cell in row if cell and (match := self.find(cell))})

    def find_unique(self, text: str, table: FileTable) -> TagMatch | None:
        """Find a text as `find` does, but refuse one that could be either of two names."""
        found = self.find(text)
        if found and found.owners[1:]:
            names = " or ".join(f'"{self.names[owner]}"' for owner in found.owners[:2])
            cause = f'"{text}" could be {names}'
            raise table.refusal(cause, "Spell it exactly.", table.header_line)
        return found

    def columns(self, table: FileTable) -> dict[int, int]:
        """Map each name that heads a column to that column. The closest spelling wins."""
        claims: dict[int, list[tuple[int, int]]] = defaultdict(list)
        for column, text in enumerate(table.header):
            if text and (found := self.find_unique(text, table)):
                claims[found.owners[0]].append((found.distance, column))
        for owner, matches in claims.items():
            closest = min(matches)[0]
            if len(rivals := [at + 1 for distance, at in matches if distance == closest]) > 1:
                cause = f'"{self.names[owner]}" heads columns {listing(rivals)}'
                raise table.refusal(cause, "Remove or rename all but one.", table.header_line)
        return {owner: min(matches)[1] for owner, matches in sorted(claims.items())}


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


def unit_note(table: FileTable, name: str, stated: str, expected: str) -> str | None:
    """Refuse a unit that differs from the plant's. One that cannot be compared gets a note."""
    if (verdict := agrees(stated, expected)) is not False:
        assumed = f"The file gives {name} in {stated}, which is taken to mean {expected}."
        return None if verdict else assumed
    cause = f'the file gives "{name}" in {stated}, and the plant in {expected}'
    fix = f'Give the sensor "unit: {stated}", with its sd and range in that unit.'
    try:
        conversion(stated, expected)
    except AmbiguousUnitError as error:
        fix = f"{error}. Give the sensor the unit that is meant."
    except UnitError:
        fix = 'If the column is a count, give the sensor "totaliser".'
    fix += f" If the file is wrong: {give('file_units', 'ignore')}"
    raise table.refusal(cause, fix, table.units_line or table.header_line)
