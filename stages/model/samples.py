"""The readings that are not plain means of their rows, or that have an sd of their own.

A *sample* is one reading, however many rows repeat it. In each of those the true value departs
from it by the sample's own error, which all its rows share, and by a *spread*, since the truth
moves on while the reading stays.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import dask
import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from meterwise.schemas.dataset import texts
from meterwise.schemas.models.campaign import rows_per_block
from meterwise.schemas.models.plant import meters_a_flow
from meterwise.stages.compiled import Flags, Floats, Integers
from meterwise.stages.model.periods import Periods
from meterwise.stages.physics.uncertainty import ReadingSd

_FORGETS = 24
"""Most of a grab sample goes stale with a time constant of the time between samples over this.

Samples so rare cannot show how fast the truth moves. This errs on the side of a fast one: twice
a week, it is three and a half hours.
"""

_SLOW_SHARE = 0.25
"""So much of the change between two grab samples is taken to grow in step with the time."""

_COLUMNS = ("row", "sensor", "value", "is_repeat", "own_sd", "split_sd")


class RowErrors(NamedTuple):
    """Rows by sensors: each reading's own sd or NaN, its spread, and the rows that share it.

    `spread_rows` is for how many rows the truth stays on one side of the reading.
    The tables have no columns if every reading is a plain one.
    """

    own_sd: Floats = np.zeros((0, 0))
    spread: Floats = np.zeros((0, 0))
    shared_by: Floats = np.zeros((0, 0))
    spread_rows: Floats = np.zeros((0, 0))

    @property
    def are_plain(self) -> bool:
        """Whether no reading has errors of its own."""
        return not self.own_sd.size

    def at(self, index: Any) -> "RowErrors":
        """Some rows, or some rows and sensors."""
        return self if self.are_plain else RowErrors(*(table[index] for table in self))

    def random(self, usual_sd: Floats, summed: bool = False) -> Floats:
        """The sd of each reading's noise, given that which its sensor usually has.

        A test that is `summed` over the rows must count a sample once, so it gives each of the n
        rows n times its variance. The same goes for the rows in which the spread lasts.
        """
        if self.are_plain:
            return usual_sd
        variance = np.where(np.isnan(self.own_sd), usual_sd, self.own_sd) ** 2
        if summed:
            variance = variance * self.shared_by + self.spread**2 * self.spread_rows
        else:
            variance = variance + self.spread**2
        return np.asarray(np.sqrt(variance))

    def whole(self, stated: ReadingSd, reading: Floats, sensor: Any = slice(None)) -> Floats:
        """The sd of each reading's whole error in one row."""
        if self.are_plain:
            return stated(reading, sensor)
        lasting = stated.lasting(reading, sensor) * stated.states_systematic[sensor]
        return np.asarray(np.hypot(self.random(stated.random(reading, sensor)), lasting))


PLAIN = RowErrors()


class Samples(NamedTuple):
    """The cells of a campaign that hold such readings, in order of their rows.

    Attributes
    ----------
    cells
        For each, its `row` and `sensor`, the number of its `sample`, the rows that it is
        `shared_by`, its `spread` and `spread_rows`, and the campaign's `own_sd` and `split_sd`.
        `factor` is what the events multiply its reading by.
    origin
        For each column of the tables that are asked for, the sensor that fills it.
    """

    cells: pd.DataFrame
    origin: Integers

    def table(self, name: str, rows: Integers, blank: float) -> Floats:
        """One column of the cells, as some rows by sensors. A row of -1 is blank."""
        row = self.cells["row"].to_numpy()
        first = np.searchsorted(row, rows)
        count = np.searchsorted(row, rows, "right") - first
        chosen = np.arange(count.sum()) + np.repeat(first + count - count.cumsum(), count)
        sensor = self.cells["sensor"].to_numpy()[chosen]
        table = np.full((rows.size, self.origin.max() + 1), blank, np.float64)
        table[np.repeat(np.arange(rows.size), count), sensor] = self.cells[name].to_numpy()[chosen]
        return table[:, self.origin]

    def at(self, rows: Integers, periods: Periods | None = None) -> RowErrors:
        """The errors in some rows, for the sensors of a plant or of its `periods`."""
        if self.cells.empty:
            return PLAIN
        tables = []
        for name, blank in zip(RowErrors._fields, (np.nan, 0.0, 1.0, 1.0), strict=True):
            table = self.table(name, rows, blank)
            if periods and periods.has_tanks:
                before = self.table(name, rows - 1, blank)[:, periods.lagged]
                table = np.c_[table, before, np.full(rows.size, blank)]
            tables.append(table)
        return RowErrors(*tables)

    def longest(self) -> Floats:
        """The most rows that share a reading of each sensor."""
        longest = np.ones(self.origin.max() + 1)
        np.maximum.at(longest, self.cells["sensor"].to_numpy(), self.cells["shared_by"].to_numpy())
        return longest[self.origin]


_NO_CELLS = pd.DataFrame(columns=list(_COLUMNS))


def samples_of(
    plant: xr.Dataset,
    campaign: xr.Dataset,
    reading: xr.DataArray,
    covers: NDArray[Any],
    hours: Floats,
) -> pd.DataFrame:
    """The `cells` of Samples, with a first guess at each spread. `hours` is each row's length."""
    is_flow = meters_a_flow(plant)
    # Snapshots of one instant meet the balances. They are out of step only with a mean or a tank.
    are_mixed = bool(plant.sizes["tank"]) or (is_flow & (covers != "snapshot")).any()
    is_listed = np.isin(covers, ("composite", "grab")) | ((covers == "snapshot") & are_mixed)
    if not is_listed.any() and not {"is_repeat", "reading_sd", "split_sd"} & set(campaign):
        return _NO_CELLS
    cells = pd.concat(_cells(campaign, reading, is_listed, covers), ignore_index=True)
    if cells.empty:
        return _NO_CELLS
    cells = cells.sort_values(["sensor", "row"], ignore_index=True)
    follows = (cells["row"].diff() == 1) & (cells["sensor"].diff() == 0)
    cells["sample"] = (~(cells.pop("is_repeat") & follows)).cumsum() - 1
    cells["shared_by"] = cells.groupby("sample")["row"].transform("size").astype(float)
    cells["spread_rows"] = cells["shared_by"]
    cells["hours"] = np.nan_to_num(hours[cells["row"]], nan=1.0)
    stated = ReadingSd(plant)
    spreads = []
    for sensor, own in cells.groupby("sensor"):
        index = np.array([sensor])
        sd = np.nan_to_num(stated.random(own[["value"]].to_numpy(), index)[:, 0])
        sd = np.where(own["own_sd"].isna(), sd, own["own_sd"])
        spreads.append(_spread(own, sd, covers[index[0]], reading[:, index[0]]))
    cells["spread"] = np.concatenate(spreads)
    return cells.sort_values(["row", "sensor"], ignore_index=True)


def _cells(
    campaign: xr.Dataset, reading: xr.DataArray, is_listed: Flags, covers: NDArray[Any]
) -> Iterator[pd.DataFrame]:
    """Yield the cells block by block. All readings of a sensor that is listed are cells."""
    sensors = texts(reading["sensor"])

    def stated(name: str, blank: Any) -> Any:
        if name not in campaign:
            return np.broadcast_to(blank, reading.shape)
        table = campaign[name].reindex(sensor=sensors, fill_value=blank)
        return table.transpose("time", "sensor").data

    tables = [reading.data, stated("is_repeat", False)]
    tables += [stated("reading_sd", np.nan), stated("split_sd", 0.0)]
    step = 4 * rows_per_block(len(sensors))
    for first in range(0, len(reading), step):
        # A row on either side shows whether a reading goes on, or was cut at its start.
        seen = slice(max(first - 1, 0), first + step + 1)
        value, is_repeat, own_sd, split_sd = dask.compute(*(table[seen] for table in tables))
        is_repeat = is_repeat == 1
        if "covers" not in campaign:  # made by hand, so only equal values show a repeat
            is_sample = np.isin(covers, ("composite", "grab"))
            is_repeat = (np.diff(value, axis=0, prepend=np.nan) == 0) & is_sample
        is_cell = is_listed | is_repeat | ~np.isnan(own_sd) | (split_sd > 0)
        is_cell[:-1] |= is_repeat[1:]
        is_cell[1:] |= split_sd[:-1] > 0
        is_cell &= ~np.isnan(value)
        is_cell[: first - seen.start] = is_cell[first + step - seen.start :] = False
        row, sensor = np.nonzero(is_cell)
        columns = (table[row, sensor] for table in (value, is_repeat, own_sd, split_sd))
        yield pd.DataFrame(dict(zip(_COLUMNS, (row + seen.start, sensor, *columns), strict=True)))


def _spread(cells: pd.DataFrame, sd: Floats, cover: str, reading: xr.DataArray) -> Floats:
    """How far the truth may lie from one sensor's readings, by how those vary among themselves."""
    value = cells["value"].to_numpy()
    is_first = cells["sample"].diff().to_numpy() != 0
    if cover == "snapshot":
        # The mean of a row differs from its end by a third of the square of a random change in it.
        change = np.diff(value, prepend=value[:1]) ** 2
        change = np.maximum(change, np.r_[change[1:], 0.0])
        return np.asarray(np.sqrt(np.maximum(change - 4 * sd**2, 0.0) / 3))
    if cover == "grab":
        return _stale_sd(cells, sd, is_first)
    is_shared = cells["shared_by"].to_numpy() > 1
    split = cells["split_sd"].to_numpy()
    is_adjacent = cells["row"].diff().to_numpy() == 1
    mixed = np.hypot(split, np.roll(split, 1) * is_adjacent)
    if not is_shared.any():
        return np.asarray(mixed)
    return np.where(is_shared, np.maximum(float(np.nanstd(reading.to_numpy())), sd), mixed)


def _stale_sd(cells: pd.DataFrame, sd: Floats, is_first: Flags) -> Floats:
    """A grab sample's spread, which grows with its age towards the usual change between two."""
    hours = cells["hours"].to_numpy()
    elapsed = np.cumsum(hours)
    taken = (elapsed - hours)[is_first]
    age = elapsed - hours / 2 - taken[np.cumsum(is_first) - 1]
    usual = np.median(np.diff(taken)) if taken.size > 1 else elapsed[-1]
    changes = np.diff(cells["value"].to_numpy()[is_first])
    noise = np.mean(sd**2)
    moved = 0.0
    if changes.size:
        # Few changes show their size poorly, which widens the interval as Student's t does.
        moved = np.mean(changes**2) * (1 + 2 / changes.size) - 2 * noise
    age = age / (usual or 1.0)
    grown = (1 - _SLOW_SHARE) * -np.expm1(-_FORGETS * age) + 2 * _SLOW_SHARE * age
    return np.asarray(np.sqrt(max(moved, noise / 4) * grown))
