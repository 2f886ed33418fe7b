"""The variables that meterwise adds to a plant, such as `shed.accumulation`, in plain words."""

import re
from collections.abc import Callable

import xarray as xr

from meterwise.schemas.dataset import column, texts

_MADE_UP = re.compile(r"\.(accumulation|lost|opening_|extent_)")


def in_words(model: xr.Dataset | None) -> Callable[[str], str]:
    """Make the function that puts such names in words, wherever they stand in a text."""
    if model is None or "sensor" not in model.dims:
        return str
    tanks = set(texts(model["tank_node"]))
    nodes = set(column(model, "balance")[column(model, "is_node")].tolist())
    words = {}
    for name, is_lost in zip(texts(model["variable"]), column(model, "is_lost"), strict=True):
        owner, _, part = name.rpartition(".")
        if '"' in name or "\\" in name:  # a chart's JSON spells those otherwise
            continue
        if is_lost:
            words[name] = f"loss at {owner}"
        elif owner in tanks and part == "accumulation":
            words[name] = f"stock change of {owner}"
        elif owner in tanks and part.startswith("opening_"):
            words[name] = f"opening {part.removeprefix('opening_')} of {owner}"
        elif owner in nodes and re.fullmatch(r"extent_\d+", part):
            words[name] = f"rate of reaction {part.removeprefix('extent_')} in {owner}"
    if not words:
        return str
    names = "|".join(map(re.escape, sorted(words, key=len, reverse=True)))
    pattern = re.compile(rf"(?<![\w.])(?:{names})(?!\.?\w)")

    def worded(text: str) -> str:
        if not _MADE_UP.search(text):  # far quicker than trying every name
            return text
        return pattern.sub(lambda name: words[name[0]], text)

    return worded
