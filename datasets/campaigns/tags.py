"""Finding the plant's sensors among the names in a file."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

from meterwise.datasets.tables.table import FileTable
from meterwise.datasets.units import (
    is_unit,
)
from meterwise.schemas.errors import listing

_UNIT_AFTER = (
    re.compile(r"(.*?\S) ?\(((?:[^()]|\(\w{1,3}\)){,40})\)"),
    re.compile(r"(.*?\S) ?\[([^\[\]]{,40})\]"),
    re.compile(r"(.*?\S)(?:,| in)? ([^, ]{1,20}/[^,()]{1,20}?)(?: \([^()]{,80}\))?"),
)
"""A name and then its unit: in brackets, as in (kPa(g)), or as a rate that a remark may follow."""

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
    spaced = " ".join(text.split())
    for form in _UNIT_AFTER if re.search(r"[)\]/]", spaced) else ():
        # "FI-1 (setpoint)" is another tag.
        if (parts := form.fullmatch(spaced)) and is_unit(unit := parts[2].strip()):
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
