"""Lists of names in a dataset.

A list is stored as a row of a table of text, padded with empty text. Beside it stands the same list
joined by semicolons, which is for reading: a name may itself hold a semicolon.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from meterwise.schemas.dataset import Field

_JOINT = "; "


def name_list(dim: str, rank: str, description: str) -> Field:
    """Declare a list of names for each entry of `dim`. Results of format 1 do not have it."""
    return Field((dim, rank), "text", f"{description}, padded with empty text", optional=True)


def padded(lists: Sequence[Sequence[str]]) -> NDArray[Any]:
    """Lay out lists as the rows of a table."""
    table = np.full((len(lists), max([1, *map(len, lists)])), "", object)
    for row, names in zip(table, lists, strict=True):
        row[: len(names)] = list(names)
    return table


def joined(lists: Sequence[Sequence[str]]) -> list[str]:
    return [_JOINT.join(names) for names in lists]


def lists_in(result: xr.Dataset, name: str, text_name: str) -> list[tuple[str, ...]]:
    """Return the lists that the variable `name` holds.

    A result of format 1 has only the joined text `text_name`, so there it has to be split.
    """
    if name in result:
        rows = result[name].to_numpy().tolist()
    else:
        rows = [text.split(_JOINT) for text in result[text_name].to_numpy().tolist()]
    return [tuple(filter(None, row)) for row in rows]
