"""Telling the user what time each sensor's readings were taken to cover."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
import xarray as xr

from meterwise.datasets.campaigns.joining import JoinedReadings
from meterwise.datasets.tables.series import TimedReadings
from meterwise.schemas.dataset import column, texts
from meterwise.schemas.errors import listing
from meterwise.stages.physics.clock import DAY, HOUR, SECOND

_UNITS = {"d": DAY, "h": HOUR, "min": 60 * SECOND, "s": SECOND}

_WORDS = {
    "mean": "means over {row}",
    "amount": "amounts in {row}",
    "snapshot": "values at an instant",
    "level": "stocks at {moment}",
    "count": "counts at {moment}, of which the differences are used",
    "composite": "composite samples of {composite}, each counted once",
    "grab": "samples that stand until the next{holds}",
}


def cover_lines(
    plant: xr.Dataset, joined: JoinedReadings, series: Sequence[TimedReadings]
) -> list[str]:
    """A line for each group of sensors whose readings cover the same."""
    if joined.spans is None:
        return []
    names = texts(plant["sensor"])
    tables = {owner: timed for timed in reversed(series) for owner in timed.owners}
    row_length = np.median(joined.spans.length)
    groups = defaultdict(list)
    for sensor in sorted(tables.keys() & range(len(names))):
        timed = tables[sensor]
        step = joined.steps.get(sensor, row_length)
        length = f"the {_worded(step)}" if step else "the time"
        row = f"{length} {'from' if timed.stamp == 'start' else 'up to'} their time"
        holds = SECOND * column(plant, "sensor_holds")[sensor]
        words = _WORDS[joined.covers[sensor]].format(
            row=row if timed.spans is None else "the period that each row states",
            moment="their time" if timed.spans is None else "the end of each row",
            composite=_worded(np.nan_to_num(SECOND * column(plant, "sensor_composite")[sensor])),
            holds=f", for at most {_worded(holds)}" if holds > 0 else "",
        )
        groups[words].append(names[sensor])
    return [f"{listing(sensors)}: {words}." for words, sensors in groups.items()]


def _worded(length: float) -> str:
    if 28 * DAY <= length <= 31 * DAY + HOUR:
        return "month"
    unit = next((unit for unit, size in _UNITS.items() if length >= size), "s")
    return f"{length / _UNITS[unit]:.3g} {unit}"
