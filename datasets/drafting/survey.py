"""The tags in some files of readings, found without a plant: their units, sizes and noise."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.stats import median_abs_deviation

from meterwise.datasets.campaigns.files import FileReader
from meterwise.datasets.campaigns.layout import tags_in
from meterwise.datasets.campaigns.reader import open_campaign
from meterwise.datasets.entries import parse_entries
from meterwise.datasets.plants.reader import open_plant
from meterwise.datasets.units import UnitError, converts, meanings_of
from meterwise.schemas.errors import InputError, Problem, raise_problems
from meterwise.schemas.files.job import ReadingOptions

MOST_TAGS = 2000
"""A historian's whole list of tags makes a draft that nobody could check."""

_MOST_ROWS = 50_000
"""The first so many rows show the noise and the sums, and keep a long campaign out of memory."""

_FLOW_UNITS = ("kg/s", "m3/s", "Nm3/s", "Sm3/s", "mol/s")
_FLOW_NAME = re.compile(r"(?i:flow|durchfluss|d[ée]bit|caudal)|(?<![A-Za-z])F[A-Z]{0,3}[-_. ]?\d")
_OTHER_NAME = re.compile(
    r"(?i:temp|press|level|dens)|(?<![A-Za-z])[TPLAD][ITCRDE]{1,3}[-_. ]?\d",
)


class Tag(NamedTuple):
    """A tag and its readings. `noise` is their sd from row to row, and 0 if they never change."""

    name: str
    unit: str
    readings: NDArray[np.float64]
    typical: float
    noise: float
    is_count: bool

    @property
    def is_flow(self) -> bool | None:
        """Whether it reads a flow, by its unit or else by its name. None if neither shows it."""
        if self.is_count:
            return False
        if self.unit:
            return any(is_like(self.unit, flow) for flow in _FLOW_UNITS)
        if _FLOW_NAME.search(self.name):
            return True
        return False if _OTHER_NAME.search(self.name) else None


def is_like(unit: str, other: str) -> bool:
    """Whether two units measure the same kind of thing."""
    try:
        return unit == other or converts(meanings_of(unit)[0], meanings_of(other)[0])
    except UnitError:
        return False


def survey(files: Sequence[Path], options: Mapping[str, Any]) -> tuple[list[Tag], list[str]]:
    """List the tags that have readings, and the names of those that have none."""
    parsed, problems = parse_entries(ReadingOptions, dict(options), "")
    raise_problems(problems)
    assert parsed is not None
    sheets = [(file, sheet) for file in files for sheet in parsed.sheet or (None,)]
    held = {sheet: tags_in(*sheet, parsed) for sheet in sheets}
    names = list(dict.fromkeys(name for tags in held.values() for name in tags))
    if not 0 < len(names) <= MOST_TAGS:
        cause = f"the readings have {len(names):,} tags, and a draft takes 1 to {MOST_TAGS:,}"
        raise InputError(Problem(cause, "Export the tags of one plant.", str(files[0])))
    # With a sensor for each name, the files are read just as a job will read them.
    sensors = {name: {"measures": "any"} for name in names}
    plant = open_plant({"variables": {"any": {}}, "sensors": sensors})
    units: dict[int, str] = {}
    # Of many files with the same tags, one shows the units.
    for sheet in {tuple(tags): sheet for sheet, tags in held.items() if tags}.values():
        units |= FileReader(plant, parsed).read(*sheet).units
    table = open_campaign(files, plant, **options)["reading"][:_MOST_ROWS].to_numpy()
    tags = []
    empty = []
    for place, name in enumerate(names):
        if np.isnan(table[:, place]).all():
            empty.append(name)
        else:
            tags.append(_tag(name, units.get(place, "").strip("-"), table[:, place]))
    if not tags:
        raise InputError(Problem("no tag has a number", "Check the export.", str(files[0])))
    return tags, empty


def _tag(name: str, unit: str, readings: NDArray[np.float64]) -> Tag:
    known = readings[~np.isnan(readings)]
    steps = np.diff(known)
    # A value that is held until the next says nothing of the noise.
    changed = known[np.r_[True, steps != 0]]
    # A second difference takes out a trend, and has six times the variance of white noise.
    bends = np.diff(changed, 2)
    noise = median_abs_deviation(bends, scale="normal") / np.sqrt(6) if bends.size else 0.0
    if changed.size > 1:
        noise = max(noise, np.abs(np.diff(changed)).min() / np.sqrt(12))  # that of rounding
    is_count = changed.size > 10 and np.mean(np.diff(changed) > 0) > 0.95
    typical = np.median(known[known != 0]) if known.any() else 0.0
    return Tag(name, unit, readings, float(typical), float(noise), bool(is_count))
