"""Each sensor's mean over each stretch, with the random and the lasting part of its error.

For weights w that add up to 1, the random variance is the sum of (w sd)^2, and the lasting sd is
the sum of w * systematic. A flow is weighted by time, and an assay by its flow too, so that the
product of their means is the mean of their product.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import xarray as xr

from meterwise.schemas.dataset import column
from meterwise.schemas.errors import InputError
from meterwise.schemas.models.plant import (
    calibration,
    has_no_column,
    linear_terms,
    positions,
    problem_at,
)
from meterwise.stages.compiled import Flags, Floats, Integers, kernel
from meterwise.stages.estimation.totals.diagnosed import Readings
from meterwise.stages.estimation.totals.products import Products
from meterwise.stages.estimation.totals.sampling import Sampling
from meterwise.stages.estimation.totals.stretches import Gaps, slot_blocks
from meterwise.stages.model.calendar import Calendar
from meterwise.stages.model.honouring import Edited
from meterwise.stages.model.roles import Roles
from meterwise.stages.physics.covers import SHARED_SAMPLING
from meterwise.stages.physics.uncertainty import ReadingSd

_SAMPLING = 1 / 12
"""The variance of a row's mean, given a snapshot, over the square of its change since the last.

It is that of a step at an unknown moment.
"""


class StretchMeans(NamedTuple):
    """Tables of stretches by sensors, in the units of the variables, unless said otherwise.

    Attributes
    ----------
    hours, period
        Each stretch's length and period.
    value, random, lasting
        The mean, or a stock's reading at the end, and the two parts of its sd.
    blame, noise
        The lasting sd that a fault adds, and the mean sd of one reading's noise.
    in_transit, is_mid_batch
        The sd of the amount that is booked too early at the stretch's end, in the variable's unit
        times hours, and whether that is a large part of a ticket.
    weight, read_hours
        The sum of the weights of its readings, and the time that they cover.
    level, spread, calibration
        By sensor alone: the mean and the standard deviation of its readings over the campaign, and
        the first sensor that has the same lasting error.
    carried, start
        By variable: the weight that it has in the period's mean, and a first guess, or NaN.
    excess
        By balance: the mean of its terms over the rows, less their value at `start`.
    parameters, parameter_sd
        By parameter: the mean of its fitted values, and of their sd.
    """

    hours: Floats
    period: Integers
    value: Floats
    random: Floats
    lasting: Floats
    blame: Floats
    noise: Floats
    in_transit: Floats
    is_mid_batch: Flags
    weight: Floats
    read_hours: Floats
    level: Floats
    spread: Floats
    calibration: Integers
    carried: Floats
    start: Floats
    excess: Floats
    parameters: Floats
    parameter_sd: Floats

    def is_pending(self, is_sampled: Flags) -> Flags:
        """Mark the stretches that lack a laboratory's result, in a period that has others."""
        is_read = np.zeros((self.period.max() + 2, is_sampled.size), np.bool_)
        np.logical_or.at(is_read, self.period, ~np.isnan(self.value))
        return np.asarray(is_sampled & is_read[self.period] & np.isnan(self.value))

    def sd_of_usual(self) -> Floats:
        """By sensor: the sd of its `level`, where that stands in for a reading."""
        random = np.nanmax(np.r_[self.random, np.zeros((1, self.level.size))], axis=0)
        return np.asarray(np.hypot(self.spread, random))

    def with_usual(self, is_wanted: Flags) -> "StretchMeans":
        """The same, with each sensor's usual level in some stretches."""
        usual_lasting = np.fmax.reduce(self.lasting, axis=0)
        return self._replace(
            value=np.where(is_wanted, self.level, self.value),
            random=np.where(is_wanted, self.sd_of_usual(), self.random),
            lasting=np.where(is_wanted, usual_lasting, self.lasting),
            blame=np.where(is_wanted, 0.0, self.blame),
        )

    def is_short_gap(self, longest: float) -> Flags:
        """Mark the stretches that lie in a gap of at most so many hours."""
        is_gap, hours = np.isnan(self.value), self.hours[:, None]
        elapsed = np.cumsum(hours, axis=0)
        since = np.maximum.accumulate(np.where(is_gap, 0.0, elapsed), axis=0)
        until = np.minimum.accumulate(np.where(is_gap, elapsed[-1], elapsed - hours)[::-1], axis=0)
        return np.asarray(is_gap & (hours > 0) & (until[::-1] - since <= longest * (1 + 1e-9)))


def stretch_means(
    edited: Edited,
    roles: Roles,
    readings: Readings,
    calendar: Calendar,
    gaps: Gaps,
    cuts: Integers,
    shared_errors: bool = False,
) -> StretchMeans:
    """Go through the readings once, and sum them up by stretch.

    `shared_errors` is that of `Sampling`.
    """
    plant = edited.plant
    measures = positions(plant, "sensor_variable")
    reading_sd = ReadingSd(plant)
    slope, intercept = calibration(plant)
    is_stated = has_no_column(plant)
    at_end = roles.at_end[measures]
    may_be_snapshot = roles.is_rate[measures] & (edited.covers == "mean") & ~is_stated
    hours = np.add.reduceat(calendar.hours, cuts)
    ends = np.r_[cuts[1:], calendar.row.size]
    products = Products(plant, roles, cuts.size)
    sampling = Sampling(edited, roles, calendar, shared_errors)
    sums = np.zeros((8, cuts.size, measures.size))
    for slots, block, blame, change, unseen, parameters in _blocks(plant, readings, calendar):
        following = np.searchsorted(ends, np.arange(slots.start, slots.stop + 1), "right")
        stretch = following[:-1]
        is_last = np.diff(following) > 0
        weight = np.repeat(calendar.hours[slots, None], measures.size, axis=1)
        weight[:, at_end] = is_last[:, None]
        random = sampling.own_sd(slots, reading_sd.random(block) * readings.noise_factor)
        lasting = reading_sd.lasting(block)
        # All of a constant's error lasts. Tickets have errors of their own, which are added later.
        if is_stated.any():
            lasting[:, is_stated] = reading_sd(block)[:, is_stated]
            random[:, is_stated] = 0.0
        if sampling.is_amount.any():
            scale = sampling.to_usual_row(slots)
            block = (block - intercept) * scale + intercept
            random, lasting, blame = (table * scale for table in (random, lasting, blame))
        if products.is_needed:
            flows = products.add(block, calendar.hours[slots], stretch, is_last, parameters)
            weight *= flows[:, measures]
        variance = sampling.variance(slots, stretch, block, weight, random, change)
        variance += unseen * (may_be_snapshot & (random > 0))
        tables = np.stack([block, variance, lasting, blame, random])
        _add(tables, weight, calendar.hours[slots], stretch, sums)
    sampling.add_samples(sums[3])

    weight, total, square, random, lasting, blame, noise, read_hours = sums
    if (wild := np.flatnonzero(np.isinf(square).any(axis=0))).size:
        cause = f"{column(plant, 'sensor')[wild[0]]} has a reading that is too large to be totalled"
        fix = 'State its "range", which sets wild readings aside.'
        raise InputError(problem_at(plant, "sensor", wild[0], cause, fix))
    with np.errstate(divide="ignore", invalid="ignore"):
        level = total.sum(axis=0) / weight.sum(axis=0)
        spread = np.sqrt(np.maximum(square.sum(axis=0) / weight.sum(axis=0) - level**2, 0))
        # A gap that is left within a stretch counts as the stretch's mean. In truth it is one more
        # draw from the spread of the readings, whatever its length.
        unread = _squared_gap_hours(gaps, calendar, cuts, measures.size) / hours[:, None] ** 2
        variance = random / weight**2 + np.where(at_end, 0.0, unread * spread**2)
        first = int((hours > 0).argmax())
        variance[first] += (sampling.lateness(spread) / hours[first]) ** 2
        random = np.sqrt(variance)
        value = (total / weight - intercept) / slope
        lasting = lasting / weight / slope
        blame = blame / weight / slope
        noise = noise / weight / np.abs(slope)
    in_transit = sampling.in_transit(cuts, level - intercept, spread) * (hours > 0)[:, None]
    return StretchMeans(
        hours,
        calendar.period[cuts],
        value,
        random / np.abs(slope),
        lasting,
        blame,
        noise,
        in_transit / np.abs(slope),
        np.zeros(value.shape, np.bool_),
        weight,
        read_hours,
        (level - intercept) / slope,
        spread / np.abs(slope),
        np.arange(measures.size),
        *products.results(hours),
        *readings.from_rows.parameter_means(calendar, cuts),
    )


def at_estimates(plant: xr.Dataset, means: StretchMeans, estimate: Floats) -> StretchMeans:
    """The means, with each percentage taken of the `estimate`, by stretch and variable.

    A lasting error that grew with each stretch's noisy mean would fit that noise, and lower all the
    totals. A constant and a ticket keep their own errors.
    """
    reading_sd = ReadingSd(plant)
    slope, intercept = calibration(plant)
    level = estimate[:, positions(plant, "sensor_variable")]
    level = np.where(np.isnan(level) | has_no_column(plant), means.value, level)
    before, after = (value * slope + intercept for value in (means.value, level))
    lasting = means.lasting + (reading_sd.lasting(after) - reading_sd.lasting(before)) / slope
    # The noise of a flow that turns is larger than that at its mean, so the change is added.
    change = (reading_sd.random(after) - reading_sd.random(before)) / np.abs(slope)
    factor = 1 + change / np.where(means.noise > 0, means.noise, np.inf)
    return means._replace(random=means.random * np.abs(factor), lasting=lasting)


def _blocks(
    plant: xr.Dataset, readings: Readings, calendar: Calendar
) -> Iterator[tuple[slice, Floats, Floats, Floats, Floats | float, Floats]]:
    """Yield each block's slots, its readings, their blame and their change since the row before.

    Then comes the variance that they have if the balances show them to be snapshots, and last the
    parameters.
    """
    given = {"value": readings.value, "blame": readings.blame, "doubt": readings.balance_doubt}
    given["parameters"] = readings.from_rows.parameters
    count = int(column(plant, "is_parameter").sum())
    tables = {name: table for name, table in given.items() if table is not None}
    last = np.full((1, readings.value.shape[1]), np.nan)
    is_node = column(plant, "is_node")
    terms = linear_terms(plant)[0].tocsr()[np.flatnonzero(is_node)]
    effect = terms[:, positions(plant, "sensor_variable")] / calibration(plant)[0]
    for slots, parts in slot_blocks(calendar, *tables.values()):
        blocks = dict(zip(tables, parts, strict=True))
        value = blocks["value"]
        sampling: Floats | float = 0.0
        change = np.diff(value, axis=0, prepend=last)
        change[np.isnan(change)] = 0.0
        if "doubt" in blocks and blocks["doubt"].any():
            variance = _SAMPLING * change**2
            variance *= (blocks["doubt"] > 0).any(axis=1, keepdims=True)
            # Snapshots would upset the nodes as much. A smaller doubt has another cause.
            expected = effect.power(2) @ variance.sum(axis=0)
            seen = np.nansum(blocks["doubt"][:, is_node] ** 2, axis=0)
            share = (seen / np.where(expected > 0, expected, np.inf)).max(initial=0.0)
            sampling = SHARED_SAMPLING * min(share, 1.0) * variance
        last = value[-1:]
        parameters = blocks.get("parameters", np.full((len(value), count), np.nan))
        yield slots, value, blocks.get("blame", np.zeros(value.shape)), change, sampling, parameters


@kernel
def _add(tables: Floats, weight: Floats, hours: Floats, stretch: Integers, sums: Floats) -> None:
    """Add some rows to the sums of w, w y, w y^2, w^2 variance, w times each sd, and hours read.

    The `tables` are y, the variance, and three kinds of sd.
    """
    for row in range(len(weight)):
        place = stretch[row]
        for sensor in range(weight.shape[1]):
            value = tables[0, row, sensor]
            share = weight[row, sensor]
            if not np.isnan(value):
                sums[0, place, sensor] += share
                sums[1, place, sensor] += share * value
                sums[2, place, sensor] += share * value * value
                sums[3, place, sensor] += share * share * tables[1, row, sensor]
                for kind in range(3):
                    sums[4 + kind, place, sensor] += share * tables[2 + kind, row, sensor]
                sums[7, place, sensor] += hours[row]


def _squared_gap_hours(gaps: Gaps, calendar: Calendar, cuts: Integers, sensors: int) -> Floats:
    """Sum the squared lengths of the gaps in each stretch. One may reach over several stretches."""
    elapsed, ends = np.r_[0.0, np.cumsum(calendar.hours)], np.r_[cuts[1:], calendar.row.size]
    first, last = (np.searchsorted(cuts, at, "right") - 1 for at in (gaps.first, gaps.stop - 1))
    head = elapsed[np.minimum(gaps.stop, ends[first])] - elapsed[gaps.first]
    tail = (elapsed[gaps.stop] - elapsed[cuts[last]]) * (last > first)
    places = np.r_[first, last] * sensors + np.tile(gaps.sensor, 2)
    squares = np.bincount(places, np.r_[head, tail] ** 2, cuts.size * sensors)
    return squares.reshape(cuts.size, sensors).astype(np.float64)
