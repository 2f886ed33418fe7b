"""The rows and the periods for which the meter table and the node table are given."""

from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from meterwise.pipeline.findings.periods import latest_whole
from meterwise.pipeline.findings.summary import RECENT_ROWS
from meterwise.pipeline.report.global_test import over_limit
from meterwise.schemas.models.campaign import describe_time
from meterwise.stages.reconciliation.comparison import compared

_MOST_PERIODS, _MOST_LINES = 12, 1500
"""So many periods get a table, if they have no more lines than this together."""

_MOST_CELLS = 300_000
"""The means of a large plant are over fewer rows, so that they take a tenth of a second."""


class Stretches:
    """The latest rows of a result, and the row with the worst global test, beside their readings.

    `chosen` gives positions among these `rows` by a title: for the latest together, for the last
    that has a result, and for the worst.
    """

    def __init__(self, plant: xr.Dataset, campaign: xr.Dataset, result: xr.Dataset) -> None:
        time, zone = result["time"].to_numpy(), result.attrs.get("timezone")
        count = min(time.size, RECENT_ROWS, max(1, _MOST_CELLS // plant.sizes["variable"]))
        title = f"means of {'all' if count == time.size else 'the last'} {count:,} rows"
        chosen = {title: np.arange(time.size - count, time.size)} if count > 1 else {}
        last, ratio = last_solved(result), np.nan_to_num(over_limit(result))
        title = f"last row: {describe_time(time[last], zone)}" if time.size > 1 else "the one row"
        chosen[title] = np.array([last])
        if (worst := int(ratio.argmax())) != last and ratio[worst] > 0:
            chosen[f"worst row: {describe_time(time[worst], zone)}"] = np.array([worst])
        self.result, self.rows = result, np.unique(np.concatenate(list(chosen.values())))
        self.chosen = {title: self.rows.searchsorted(rows) for title, rows in chosen.items()}
        self.meters, self.nodes, self.estimate = compared(plant, campaign, result, self.rows)
        self._tables: dict[str, NDArray[Any]] = {}

    def table(self, name: str) -> NDArray[Any]:
        """These rows of one of the result's variables."""
        if name not in self._tables:
            self._tables[name] = self.result[name][self.rows].to_numpy()
        return self._tables[name]


def last_solved(result: xr.Dataset) -> int:
    """The position of the last row that has a result, or of the last row if none has."""
    solved = np.flatnonzero(result["converged"].to_numpy() & (result["dof"].to_numpy() > 0))
    return int(solved[-1]) if solved.size else result.sizes["time"] - 1


def mean_of(table: NDArray[Any]) -> NDArray[np.float64]:
    """The mean of each column's numbers, or NaN if it has none."""
    count = np.count_nonzero(~np.isnan(table), axis=0)
    return np.asarray(np.nansum(table, axis=0) / np.where(count > 0, count, np.nan))


def latest_periods(account: xr.Dataset) -> list[int]:
    """The positions of an account's latest periods. The last whole one leads."""
    most = min(_MOST_PERIODS, max(1, _MOST_LINES // account.sizes["variable"]))
    latest = list(range(account.sizes["period"]))[::-1]
    if latest_whole(account) != latest[0]:
        latest[:2] = latest[:2][::-1]
    return latest[:most]
