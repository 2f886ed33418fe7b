"""What a diagnosis tells an account: which readings to book, and what the balances may miss."""

from typing import Any, NamedTuple, Self

import numpy as np
import xarray as xr

from meterwise.schemas.dataset import column
from meterwise.schemas.models.plant import calibration, positions, streams_behind
from meterwise.stages.compiled import Flags, Floats, Integers
from meterwise.stages.estimation.totals.from_rows import FromRows
from meterwise.stages.estimation.totals.stretches import add_rows, slot_blocks
from meterwise.stages.model.calendar import Calendar
from meterwise.stages.model.honouring import Edited
from meterwise.stages.model.roles import Roles
from meterwise.stages.physics.covers import amount_streams
from meterwise.stages.physics.nonlinear_terms import balance_members

_BY_ROW = [
    *("faulty", "suspect", "corrected", "corrected_sd"),
    *("leak_suspect", "booked_leak", "booked_leak_sd", "accumulation", "balance_doubt"),
]

_BYTES_HELD = 2**27
"""Up to 128 MiB of a lazy diagnosis are computed once. More is computed for each pass."""

_LONG_MEMORY = 3.0
"""Noise is taken to last if over so many rows count as one. White noise often seems to have 2."""


class Readings(NamedTuple):
    """Rows by sensors, and what is known of their errors beyond the plant file.

    Attributes
    ----------
    value
        The readings.
    blame
        The lasting error that a reading may have from its part in a fault.
    noise_factor
        By sensor: how much larger than stated the random error of a long sum is.
    balance_doubt
        Rows by balances. Where a balance is in doubt, the readings may be snapshots.
    from_rows
        What the reconciled rows add to them.
    """

    value: xr.DataArray
    blame: xr.DataArray | None = None
    noise_factor: Floats | float = 1.0
    balance_doubt: xr.DataArray | None = None
    from_rows: FromRows = FromRows()


class Misses(NamedTuple):
    """What enters a balance and does not leave it by any stream: a hold-up, or a leak.

    `balance` and `is_leak` describe the columns. The rest are tables of stretches by those.

    Attributes
    ----------
    value, random, lasting
        The mean rate, and the two parts of its sd.
    stock
        The sd of what is held at the stretch's end, in the balance's unit times hours.
    """

    balance: Integers
    is_leak: Flags
    value: Floats
    random: Floats
    lasting: Floats
    stock: Floats

    @classmethod
    def none(cls, stretches: int) -> Self:
        """Balances that close exactly."""
        return cls(np.zeros(0, np.int64), np.zeros(0, np.bool_), *np.zeros((4, stretches, 0)))

    def where(self, chosen: Flags) -> "Misses":
        """Some of the columns."""
        return Misses._make(table[..., chosen] for table in self)


class Diagnosed:
    """A campaign's readings as a diagnosis leaves them.

    Attributes
    ----------
    as_read
        The readings as they stand, with the errors that were learnt.
    booked
        Those for the totals. A reading that is surely faulty is a gap, and the others that have a
        part in a fault are corrected by their share. A custody meter's keep their error, as blame.
    tested
        Those for the loss. What a leak would explain as well is not corrected.
    is_rival
        Rows by sensors: the readings that are left uncorrected for that reason.
    """

    def __init__(self, edited: Edited, reading: xr.DataArray, diagnosis: xr.Dataset) -> None:
        self._diagnosis = diagnosis
        self.has_faults = bool(diagnosis.sizes["episode"])
        self._nodes = np.flatnonzero(column(edited.plant, "is_node"))
        balance, variable = balance_members(edited.plant)
        self._of_amounts = np.zeros(edited.plant.sizes["balance"], np.bool_)
        self._of_amounts[balance[amount_streams(edited.plant)[variable]]] = True
        rows = diagnosis[_BY_ROW]
        self._rows = rows.compute() if rows.nbytes <= _BYTES_HELD else rows

        def by_epoch(table: Any, blank: float) -> xr.DataArray:
            return reading.copy(data=edited.by_epoch(table.data, blank))

        memory = column(diagnosis, "noise_memory")
        noise = np.maximum(column(diagnosis, "noise_factor"), 1.0)
        noise = noise * np.sqrt(np.where(memory > _LONG_MEMORY, memory, 1.0))
        self.as_read = Readings(
            reading, None, edited.by_epoch(noise, 1.0), self._rows["balance_doubt"]
        )

        corrected = by_epoch(self._rows["corrected"], np.nan).where(reading.notnull())
        blame = by_epoch(self._rows["corrected_sd"], np.nan).fillna(0.0)
        value = corrected.fillna(reading.where(~by_epoch(self._rows["faulty"], False)))
        self.booked = self.as_read._replace(value=value, blame=blame)
        is_custody = column(edited.plant, "sensor_is_as_read")
        if is_custody.any() and self.has_faults:
            error = reading - value.fillna(reading.copy(data=_expected(edited.plant, diagnosis)))
            is_kept = reading["sensor"].copy(data=is_custody) & (error != 0)
            self.booked = self.booked._replace(
                value=value.where(~is_kept, reading), blame=blame.where(~is_kept, error.fillna(0.0))
            )

        may_leak = self._rows["leak_suspect"].any("node")
        is_rival = by_epoch(self._rows["suspect"] & may_leak, False) & corrected.notnull()
        # Metal that goes astray looks like a wrong assay, and lost heat like a wrong temperature.
        may_be_lost = _reads_what_is_carried(edited.plant) & edited.by_epoch(
            _is_biased(diagnosis), False
        )
        if may_be_lost.any():
            is_rival |= (
                (value != reading) & reading.notnull() & reading["sensor"].copy(data=may_be_lost)
            )
        is_followed = edited.by_epoch(_is_off_throughout(diagnosis), False)
        self.tested = self.as_read._replace(
            value=value.where(~is_rival, reading), blame=blame.where(~is_rival | is_followed, 0.0)
        )
        self.is_rival = is_rival

    def misses(self, calendar: Calendar, cuts: Integers, with_leaks: bool) -> Misses:
        """Sum up the hold-ups and the leaks by stretch, and keep those that are ever there."""
        steady = column(self._diagnosis, "steady_doubt")
        memory = np.maximum(column(self._diagnosis, "doubt_rows"), 1.0)
        held, variance, leak, leak_sd = np.zeros((4, cuts.size, steady.size))
        at_nodes = np.zeros((3, cuts.size, self._nodes.size))
        names = "balance_doubt", "accumulation", "booked_leak", "booked_leak_sd"
        per_row = calendar.usual_hours / calendar.row_hours()[:, None]
        for slots, blocks in slot_blocks(calendar, *(self._rows[name] for name in names)):
            stretch = np.searchsorted(cuts, np.arange(slots.start, slots.stop), "right") - 1
            hours = calendar.hours[slots, None] * np.where(self._of_amounts, per_row[slots], 1.0)
            doubt, *by_node = (np.nan_to_num(block) for block in blocks)
            # Only the steady doubt is known to be given back. The rest adds up like noise.
            add_rows(variance, stretch, np.maximum(doubt**2 - steady**2, 0) * hours**2 * memory)
            for sums, block in zip(at_nodes, by_node, strict=True):
                add_rows(sums, stretch, block * hours[:, self._nodes])
        held[:, self._nodes], leak[:, self._nodes], leak_sd[:, self._nodes] = at_nodes

        hours = np.add.reduceat(calendar.hours, cuts)[:, None]
        stock = steady * memory * calendar.usual_hours * (hours > 0)
        variance[(hours > 0).argmax()] += stock[-1] ** 2  # what was held at the very start
        per_hour = 1 / np.where(hours > 0, hours, np.inf)
        nothing = np.zeros(held.shape)
        misses = Misses(
            np.tile(np.arange(steady.size), 2),
            np.repeat([False, True], steady.size),
            np.c_[held, leak] * per_hour,
            np.c_[np.sqrt(variance), nothing] * per_hour,
            np.c_[nothing, leak_sd] * per_hour,
            np.c_[stock, nothing],
        )
        is_there = (misses.random + misses.lasting > 0).any(axis=0)
        return misses.where(is_there & (with_leaks | ~misses.is_leak))


def _expected(plant: xr.Dataset, diagnosis: xr.Dataset) -> Any:
    """Rows by sensors: what each would read of the estimates."""
    slope, intercept = calibration(plant)
    return diagnosis["estimate"].data[:, positions(plant, "sensor_variable")] * slope + intercept


def _reads_what_is_carried(plant: xr.Dataset) -> Flags:
    """Mark the sensors of fractions, and of the states that give an enthalpy."""
    roles = Roles(plant, 1.0)
    fractions = roles.loads[:, 1]
    owner = column(plant, "owner")
    is_carried = np.isin(owner, owner[fractions]) & (owner != "") & (streams_behind(plant) < 0)
    is_carried[fractions] = True
    return np.asarray(is_carried[positions(plant, "sensor_variable")])


def _is_biased(diagnosis: xr.Dataset) -> Flags:
    """The sensors that may have an error which lasts, and which only the balances show."""
    is_lasting = np.isin(
        column(diagnosis, "episode_kind"), ("step", "drift", "gain", "standing offset")
    )
    named = (
        column(diagnosis, name)[is_lasting].ravel() for name in ("episode_target", "alternative")
    )
    return np.isin(column(diagnosis, "sensor"), np.concatenate(list(named)))


def _is_off_throughout(diagnosis: xr.Dataset) -> Flags:
    """The sensors that take all the blame for an error that was always there.

    That is a calibration error for all we know, so the loss is as uncertain as the error is large.
    """
    is_chosen = column(diagnosis, "episode_throughout") & (column(diagnosis, "episode_weight") == 1)
    return np.isin(column(diagnosis, "sensor"), column(diagnosis, "episode_target")[is_chosen])
