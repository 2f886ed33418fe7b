"""Each row's best estimates under the error model, and the tests of its readings as read."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from scipy.special import ndtr

from meterwise.schemas.results.isolate import ISOLATE
from meterwise.stages.compiled import Flags, Floats
from meterwise.stages.estimation.blame import Blame
from meterwise.stages.estimation.constants import SHOULDER
from meterwise.stages.estimation.doubt import WINDOWS, local_doubt
from meterwise.stages.estimation.error_model import ErrorModel
from meterwise.stages.estimation.hypotheses import Tests
from meterwise.stages.estimation.lasting import lasting_sd
from meterwise.stages.estimation.parameters.errors import stated_rows, with_learnt_errors
from meterwise.stages.estimation.parameters.fit import Fitted
from meterwise.stages.estimation.parameters.sums import FitRows
from meterwise.stages.model.balance_tests import BalanceTests
from meterwise.stages.model.blocks import Section, empty_rows, sections_of
from meterwise.stages.model.held import Held
from meterwise.stages.model.hold_up import HoldUp, following_rows, steadied
from meterwise.stages.model.measured import Losses, Reconciled
from meterwise.stages.model.row_kernels import global_test
from meterwise.stages.model.rows import (
    count_unknowns,
    enter_parameters,
    row_status,
    rows_at_once,
    windows,
)
from meterwise.stages.model.samples import RowErrors

_Block = dict[str, NDArray[Any]]

DTYPES: dict[str, type] = {
    **dict.fromkeys(("faulty", "suspect", "leak_suspect", "ambiguous"), np.bool_),
    **dict.fromkeys(("bias", "bias_sd", "leak", "leak_sd"), np.float64),
    **dict.fromkeys(("corrected", "corrected_sd", "booked_leak", "booked_leak_sd"), np.float64),
    **dict.fromkeys(("accumulation", "balance_doubt"), np.float64),
    **dict.fromkeys(("balance_z", "p_measurement", "p_balance", "clean_p_value"), np.float64),
}
"""What the rows of a diagnosis have beside those of a reconciliation."""

_FARTHEST = 3.0
"""A percentage is taken of a value within so many sd of the reading."""


@dataclass(frozen=True)
class BlockEstimator:
    """Computes one block of a campaign of so many `rows`.

    `stated` is the hold-up with which the textbook tests the readings. `gain` is the ratio by which
    each sensor is off throughout, and mostly 1. The parameters are `fitted` to the `fit_rows`.
    """

    errors: ErrorModel
    stated: HoldUp
    blame: Blame
    gain: Floats
    rows: int
    coords: Mapping[str, NDArray[Any]]
    dtypes: Mapping[str, type]
    fitted: Fitted | None = None

    def sections(self) -> list[Section]:
        """The blocks to compute, each with the neighbouring rows on which its own depend."""
        margin = max(self.errors.hold_up.reach, WINDOWS[-1])
        seen = max(rows_at_once(self.errors.model), 8 * margin)
        if self.errors.model.periods.has_tanks:
            return sections_of(self.rows, seen, 8)
        return sections_of(self.rows, seen, seen // margin)

    def __call__(self, given: Floats, time: NDArray[Any], first: int) -> _Block:
        errors = self.errors
        model = errors.model
        rows = first + np.arange(len(given))
        held = self.fitted.held(rows) if self.fitted else None
        out = empty_rows(ISOLATE, len(given), self.coords, self.dtypes)
        reading = errors.recording.clipped(given)
        self._test_as_read(out, reading, following_rows(time), model.errors_at(rows), held)

        value, sd = self._without_faults(out, given, time, first)
        found = self._reconciled(*model.parted(value, sd), held and held.for_estimates())
        for name in out.keys() & {*found._fields} - {"z", "chi2", "dof"}:
            out[name][:] = getattr(found, name)
        lasting = np.full(found.sd.shape, np.nan if held else 0.0)
        if errors.calibration.factor.any():
            lasting = lasting_sd(errors, found.estimate, value)
        if held:  # a row alone may not give the lasting error of what rests on the parameters
            is_open = np.isnan(lasting) | np.isnan(found.from_parameters)
            lasting = np.where(is_open, found.from_parameters, lasting)
        if lasting.any():
            out["sd"][:] = np.hypot(found.sd, np.nan_to_num(lasting))
        if held:
            enter_parameters(out, model, held)
        out |= count_unknowns(model, reading, out["estimate"])
        out |= row_status(found.trouble, out["gaps"] == model.periods.own, out["dof"])
        return out

    def fit_rows(self, reading: xr.DataArray) -> Iterator[FitRows]:
        """The rows of the campaign, as the estimates will take them."""
        model = self.errors.model
        time = reading["time"].to_numpy()
        for first, start, stop, last in self.sections():
            given = np.asarray(reading.data[first:last], np.float64)
            out = empty_rows(ISOLATE, len(given), self.coords, self.dtypes)
            value, losses, sd = model.parted(
                *self._without_faults(out, given, time[first:last], first)
            )
            rows = np.arange(first, last)
            block = stated_rows(model, rows, value, sd, losses, model.errors_at(rows))
            block = block._replace(blame=model.with_echoes(out["corrected_sd"]))
            if self.errors.pooled:
                block = with_learnt_errors(block, self.errors, model.errors_at(rows))
            yield block.at(slice(start - first, stop - first))

    def _without_faults(
        self, out: _Block, given: Floats, time: NDArray[Any], first: int
    ) -> tuple[Floats, Floats]:
        """The values and the sd of all hypotheses. The faults are described in `out`."""
        errors, model = self.errors, self.errors.model
        sensors, balances = np.s_[:, : model.sensors], np.s_[:, model.sensors :]
        reading, follows = errors.recording.clipped(given), following_rows(time)
        own = model.errors_at(first + np.arange(len(given)))
        blame = self.blame.by_row(first, len(given))
        is_there = np.c_[
            ~np.isnan(reading), np.ones((len(given), model.count - model.sensors), bool)
        ]
        blame = blame.where(is_there[blame.start, blame.suspect])
        aside = blame.where(blame.is_aside & (blame.suspect == blame.target)).marks(is_there.shape)
        suspect = blame.where(blame.is_aside | blame.is_shared).marks(is_there.shape)
        out["faulty"][:], out["suspect"][:] = aside[sensors], suspect[sensors]
        out["leak_suspect"][:] = suspect[:, model.nodes]
        out["ambiguous"][:] = np.isin(np.arange(len(given)), blame.start[blame.is_shared])

        # First the named faults are taken out, which gives their sizes and the true flows.
        aside, fixed = model.with_echoes(aside), errors.calibration.fixed
        doubt = errors.doubt_of(reading)
        value, sd = errors.corrected(reading / self.gain, follows, aside, doubt, own, testing=False)
        value[balances] += fixed[model.sensors :]  # a standing leak is set aside, not corrected
        out["accumulation"][:] = 0.0 - value[:, model.nodes]
        tests = model.test(value, sd, aside)
        self._describe_faults(out, given, value, tests, aside)

        if errors.pooled:
            self._weigh_by_estimates(value, sd, tests, aside, own)
            sd[sensors] = np.hypot(sd[sensors], errors.recording.stale_sd(reading, sd[sensors]))
        shared = blame.where(blame.is_shared | (blame.suspect >= model.sensors))
        doubt = sd[balances] ** 2  # without that of a suspected leak, which is booked apart
        self._share_blame(out, reading, value, sd, tests, aside, shared)
        if errors.pooled and model.leak_balances.size:
            nearby = self._local_doubt(value, sd, own)
            doubt += nearby
            sd[balances] = np.sqrt(sd[balances] ** 2 + nearby)
        out["balance_doubt"].fill(0.0)
        out["balance_doubt"][:, model.leak_balances] = np.sqrt(doubt)

        # A gauge may have jumped for good, so its stock starts anew.
        value[(aside & model.sole_gauge).any(axis=1), model.periods.own : model.sensors] = np.nan
        return value, sd

    @cached_property
    def _balance_tests(self) -> BalanceTests:
        return BalanceTests(self.errors.model.plant)

    def _test_as_read(
        self, out: _Block, reading: Floats, follows: Flags, own: RowErrors, held: Held | None
    ) -> None:
        """The textbook's tests, of the readings as they stand and with the stated errors."""
        model, losses = self.errors.model, None
        if self.stated.nodes.size:
            losses = self.stated.losses(model.node_flows(reading, self.stated.nodes), follows)
        for run in model.runs(len(reading)):
            stated = model.stated(reading[run], losses and losses.at(run), own.at(run))
            tests = model.test(*stated, held=held and held.at(run))
            out["z"][run] = tests.z[:, : model.sensors]
            out["chi2"][run], out["dof"][run] = tests.chi2, tests.dof
            out["balance_z"][run] = self._balance_tests(reading[run], own.at(run))
        if model.periods.has_tanks:  # a level is tested by the periods on both sides of it
            out["z"][:] = self._reconciled(
                *model.parted(*model.stated(reading, losses, own)), held
            ).z
            out["z"][:, model.periods.own :] = np.nan
        out["p_value"][:] = global_test(out["chi2"], out["dof"])
        out["p_measurement"][:] = _largest_test(out["z"])
        out["p_balance"][:] = _largest_test(out["balance_z"])

    def _describe_faults(
        self, out: _Block, given: Floats, value: Floats, tests: Tests, aside: Flags
    ) -> None:
        """The size of each fault that is set aside, and the global test without them."""
        model, sensors = self.errors.model, np.s_[:, : self.errors.model.sensors]
        size_sd = np.where(aside & model.can_fail & ~np.isnan(tests.z), tests.size_sd, np.nan)
        size = tests.z * size_sd
        out["bias"][:] = size[sensors] + (given - value[sensors])
        out["bias_sd"][:] = size_sd[sensors]
        out["leak"][:], out["leak_sd"][:] = size[:, model.nodes], size_sd[:, model.nodes]
        out["clean_p_value"][:] = global_test(tests.chi2, tests.dof)

    def _weigh_by_estimates(
        self, value: Floats, sd: Floats, tests: Tests, aside: Flags, own: RowErrors
    ) -> None:
        """Take each percentage of the estimate, and widen the sd of outliers under heavy tails."""
        errors, model, sensors = (
            self.errors,
            self.errors.model,
            np.s_[:, : self.errors.model.sensors],
        )
        # A balance whose doubt is not yet known may have dragged an estimate far from the truth.
        reach = np.where(aside[sensors], np.inf, _FARTHEST * sd[sensors])
        adjustment = np.clip(model.readings(tests.estimate) - value[sensors], -reach, reach)
        sd[sensors] = errors.sd(
            value[sensors], False, level=value[sensors] + np.nan_to_num(adjustment), own=own
        )

        is_heavy = (np.isfinite(errors.noise.knee) & model.can_fail)[: model.sensors]
        if not is_heavy.any():
            return
        z, size_sd = np.nan_to_num(tests.z[sensors]), tests.size_sd[sensors]
        # An outlier shows in the meter's own readings too, and a hold-up does not.
        shows = (value[sensors] - steadied(value[sensors])) * np.sign(z) > np.abs(z) * size_sd / 2
        size = np.abs(z) * (is_heavy & shows & ~aside[sensors])
        rows = np.flatnonzero(size.max(axis=1) > SHOULDER[0])
        cells = rows, size[rows].argmax(axis=1)
        sd[cells] = np.sqrt(sd[cells] ** 2 + size_sd[cells] ** 2 * (size[cells] ** 2 - 1))

    def _share_blame(
        self,
        out: _Block,
        reading: Floats,
        value: Floats,
        sd: Floats,
        tests: Tests,
        aside: Flags,
        shared: Blame,
    ) -> None:
        """Take the faults out of `value` and `sd`, and record the readings that this corrects."""
        model, sensors = self.errors.model, np.s_[:, : self.errors.model.sensors]
        taken_off = np.zeros(value.shape)
        taken_off[sensors] = (
            reading - reading / self.gain + self.errors.calibration.fixed[sensors[1]]
        )
        share, doubt = np.zeros((2, *value.shape))
        if shared.start.size:
            error = np.where(aside, tests.z * tests.size_sd, taken_off)
            share, doubt = shared.shared_out(error, tests.size_sd, model.sensors)
            is_suspect = shared.marks(value.shape)
            # A share of the target's correction takes the place of the whole.
            is_named = shared.where(shared.suspect == shared.target).marks(value.shape)
            change = share - taken_off * (is_named & ~aside)
            taken_off += change
            has_rival = shared.where(shared.is_shared).marks(value.shape)
            aside = model.with_echoes(np.where(is_suspect, ~has_rival, aside))
            value -= model.with_echoes(change)
            sd[:] = np.hypot(sd, model.with_echoes(doubt))
        value[aside] = np.nan
        is_corrected = ((taken_off != 0) | (doubt > 0))[sensors] & ~np.isnan(value[sensors])
        out["corrected"][:] = np.where(is_corrected, reading - taken_off[sensors], np.nan)
        # A correction was taken from the other meters, so the reading cannot confirm their level.
        doubt = np.maximum(doubt, np.abs(taken_off))
        out["corrected_sd"][:] = np.where(is_corrected, doubt[sensors], np.nan)
        out["booked_leak"][:] = np.where(out["leak_suspect"], share[:, model.nodes], np.nan)
        out["booked_leak_sd"][:] = np.where(out["leak_suspect"], doubt[:, model.nodes], np.nan)

    def _local_doubt(self, value: Floats, sd: Floats, own: RowErrors) -> Floats:
        """The variance that each balance shows in the rows nearby, beyond all that was learnt."""
        errors, model = self.errors, self.errors.model
        known = sd[:, model.sensors :] ** 2
        if not own.are_plain:  # a sample's error lasts for its rows, and is no miss of the balance
            sd = np.c_[sd[:, : model.sensors] * np.sqrt(own.shared_by), sd[:, model.sensors :]]
        imbalance, variance = model.imbalances(value, sd, np.sqrt(errors.balance_size**2 + known))
        holds_up = errors.doubt.follows_moves | (errors.doubt.steady > 0)
        holds_up[errors.hold_up.nodes] = True
        return local_doubt(imbalance, variance + known, holds_up, errors.noise_carry, self.rows)

    def _reconciled(
        self, reading: Floats, losses: Losses, sd: Floats, held: Held | None
    ) -> Reconciled:
        """The estimates within the limits, and with the stocks linked from row to row."""
        model, parts = self.errors.model, []
        runs = [Section(run.start, run.start, run.stop, run.stop) for run in model.runs(len(sd))]
        for first, start, stop, last in windows(model, len(sd)) or runs:
            seen = slice(first, last)
            found = model.reconcile(
                reading[seen], losses.at(seen), sd[seen], held and held.at(seen)
            )
            parts.append([table[start - first : stop - first] for table in found])
        return Reconciled._make(map(np.concatenate, zip(*parts, strict=True)))


def _largest_test(z: Floats) -> Floats:
    """The chance of a largest |z| like each row's, by Sidak's rule. It is never too small."""
    largest = np.fmax.reduce(np.abs(z), axis=1, initial=np.nan)
    with np.errstate(divide="ignore", invalid="ignore"):
        spared = np.count_nonzero(~np.isnan(z), axis=1) * np.log1p(-2 * ndtr(-largest))
    return np.asarray(-np.expm1(spared))
