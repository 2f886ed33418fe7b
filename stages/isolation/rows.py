"""The row-by-row results of isolate: the tests as read, and the estimates without the faults."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.special import ndtr

from meterwise.schemas.results.isolate import ISOLATE
from meterwise.schemas.results.reconcile import ROW_STATUSES
from meterwise.stages.estimation.constants import SHOULDER
from meterwise.stages.estimation.error_model import ErrorModel
from meterwise.stages.estimation.evidence import rows_of
from meterwise.stages.estimation.hypotheses import Hypotheses, Tests
from meterwise.stages.model.balance_tests import BalanceTests
from meterwise.stages.model.blocks import empty_rows
from meterwise.stages.model.hold_up import HoldUp, following_rows
from meterwise.stages.model.row_kernels import global_test
from meterwise.stages.model.rows import row_status
from meterwise.stages.solvers.compiled import Flags, Floats, Integers

_ILL_CONDITIONED = ROW_STATUSES.index("ill_conditioned")
_Block = dict[str, NDArray[Any]]

DTYPES: dict[str, type] = {
    **dict.fromkeys(("faulty", "suspect", "leak_suspect", "ambiguous", "converged"), np.bool_),
    **dict.fromkeys(("bias", "bias_sd", "leak", "leak_sd", "estimate", "sd"), np.float64),
    **dict.fromkeys(
        ("z", "balance_z", "chi2", "p_value", "p_measurement", "p_balance"), np.float64
    ),
    "clean_p_value": np.float64,
    "dof": np.int32,
    "status": np.int8,
}


class FaultSpans(NamedTuple):
    """The rows that each fault covers.

    Each span is (hypothesis, start, stop). `aside` has those that are set aside, and `rivals` those
    that would explain the readings as well.

    `gain` is the ratio by which each sensor is off throughout, and mostly 1.
    """

    aside: Integers
    rivals: Integers
    gain: Floats

    @classmethod
    def of(cls, model: Hypotheses, occurrences: pd.DataFrame, episodes: pd.DataFrame) -> Self:
        """From the occurrences, with the labels of their episodes."""
        runs = occurrences[episodes["set_aside"][occurrences["episode"]].to_numpy()]
        rivals = runs[["group", "start", "stop"]].explode("group")
        kept, gain = (
            episodes[~episodes["set_aside"] & (episodes["kind"] == "gain")],
            np.ones(model.sensors),
        )
        gain[kept["target"]] = kept["size"]
        return cls(runs[["target", "start", "stop"]].to_numpy(), rivals.to_numpy(np.int64), gain)


@dataclass(frozen=True)
class BlockEstimator:
    """Computes one block. `stated` is the hold-up with which reconcile would test the readings."""

    errors: ErrorModel
    stated: HoldUp
    spans: FaultSpans
    coords: Mapping[str, NDArray[Any]]
    dtypes: Mapping[str, type]

    def __call__(self, given: Floats, time: NDArray[Any], first: int) -> _Block:
        model, count, sensors = self.errors.model, len(given), self.errors.model.sensors
        out = empty_rows(ISOLATE, count, self.coords, self.dtypes)
        if not count:
            return out
        reading, follows = self.errors.recording.clipped(given), following_rows(time)
        trouble = self._test_as_read(out, reading, follows)

        aside, suspect = (self._mask(table, first, count) for table in self.spans[:2])
        present = ~np.isnan(reading)
        aside[:, :sensors] &= present
        suspect[:, :sensors] &= present
        out["faulty"][:], out["ambiguous"][:] = aside[:, :sensors], (suspect & ~aside).any(axis=1)
        out["suspect"][:], out["leak_suspect"][:] = suspect[:, :sensors], suspect[:, sensors:]

        aside = model.with_echoes(aside)
        # With nothing learnt, only the rows that hold a fault differ from those as read.
        refines = model.has_limits or model.plant.sizes["curve"]
        is_plain = self.errors.is_as_stated and (self.spans.gain == 1).all() and not refines
        rows = np.flatnonzero(aside.any(axis=1)) if is_plain else np.arange(count)
        aside, reading = aside[rows], reading[rows] / self.spans.gain
        value, sd = self.errors.corrected(reading, follows[rows], aside, testing=False)
        value[:, sensors:] += self.errors.calibration.fixed[sensors:]  # a standing leak is aside
        dof = self._estimate(out, rows, value, sd, aside, trouble)
        places, faulty = np.nonzero(out["faulty"][rows])
        out["bias"][rows[places], faulty] += given[rows[places], faulty] - value[places, faulty]
        if refines:
            self._refine(out, value, sd, aside, trouble)
        if self.errors.calibration.estimate_sd.any():
            self._add_lasting_sd(out)
        empty = ~present[:, : model.periods.own].any(axis=1)
        for name, values in row_status(trouble, empty, dof).items():
            out[name][:] = values
        return out

    @cached_property
    def _balance_tests(self) -> BalanceTests:
        return BalanceTests(self.errors.model.plant)

    def _test_as_read(self, out: _Block, reading: Floats, follows: Flags) -> NDArray[np.int8]:
        """The tests and the estimates that reconcile gives. It returns each row's trouble."""
        model, losses, trouble = self.errors.model, None, np.empty(len(reading), np.int8)
        if self.stated.nodes.size:
            losses = self.stated.losses(model.node_flows(reading), follows)
        for run in model.runs(len(reading)):
            tests = model.test(*model.stated(reading[run], losses and losses.at(run)))
            out["z"][run], out["chi2"][run] = tests.z[:, : model.sensors], tests.chi2
            out["z"][run, model.periods.own :], out["dof"][run] = np.nan, tests.dof
            out["estimate"][run], out["sd"][run] = tests.estimate, tests.sd
            trouble[run] = tests.imprecise * _ILL_CONDITIONED
            out["balance_z"][run] = self._balance_tests(reading[run])
            out["p_measurement"][run] = _largest_test(out["z"][run])
            out["p_balance"][run] = _largest_test(out["balance_z"][run])
        out["p_value"][:] = out["clean_p_value"][:] = global_test(out["chi2"], out["dof"])
        return trouble

    def _estimate(
        self,
        out: _Block,
        rows: Integers,
        value: Floats,
        sd: Floats,
        aside: Flags,
        trouble: NDArray[np.int8],
    ) -> NDArray[np.int32]:
        """The estimates and the faults' sizes in some rows. It returns the dof of all rows."""
        model, sensors, dof = self.errors.model, self.errors.model.sensors, out["dof"].copy()
        for name in ("bias", "bias_sd", "leak", "leak_sd"):
            out[name].fill(np.nan)
        for run in model.runs(rows.size):
            tests, own = model.test(value[run], sd[run], aside[run]), rows[run]
            if self._discount_outliers(tests, sd[run], aside[run]):
                tests = model.test(value[run], sd[run], aside[run])
            out["estimate"][own], out["sd"][own], dof[own] = tests.estimate, tests.sd, tests.dof
            out["clean_p_value"][own] = global_test(tests.chi2, tests.dof)
            trouble[own] = tests.imprecise * _ILL_CONDITIONED
            is_sized = aside[run] & model.can_fail & ~np.isnan(tests.z)
            size_sd = np.where(is_sized, tests.size_sd, np.nan)
            for ending, table in (("", tests.z * size_sd), ("_sd", size_sd)):
                out["bias" + ending][own] = table[:, :sensors]
                out["leak" + ending][own] = table[:, sensors:]
        return dof

    def _discount_outliers(self, tests: Tests, sd: Floats, aside: Flags) -> bool:
        """Under heavy tails, widen the sd of each row's worst reading until its test is usual."""
        heavy = np.isfinite(self.errors.noise.knee) & self.errors.model.can_fail
        heavy[self.errors.model.sensors :] = False
        if not heavy.any():
            return False
        size = np.nan_to_num(np.abs(tests.z)) * (heavy & ~aside)
        rows = np.flatnonzero(size.max(axis=1) > SHOULDER[0])
        cells = rows, size[rows].argmax(axis=1)
        sd[cells] = np.sqrt(sd[cells] ** 2 + tests.size_sd[cells] ** 2 * (size[cells] ** 2 - 1))
        return bool(rows.size)

    def _refine(
        self, out: _Block, value: Floats, sd: Floats, aside: Flags, trouble: NDArray[np.int8]
    ) -> None:
        """The estimates as reconcile gives them: within the limits, and with the stocks linked."""
        model, count = self.errors.model, len(value)
        value = np.where(aside, np.nan, value)
        if model.periods.has_tanks:  # a gauge may have jumped for good, so the stock starts anew
            value[(aside & model.sole_gauge).any(axis=1), model.periods.own : model.sensors] = (
                np.nan
            )
        for run in [slice(0, count)] if model.periods.has_tanks else model.runs(count):
            found = model.reconcile(*model.parted(value[run], sd[run]))
            for name in out.keys() & {"estimate", "sd", "at_bound", "state_status"}:
                out[name][run] = getattr(found, name)
            trouble[run] = found.trouble

    def _add_lasting_sd(self, out: _Block) -> None:
        """Add the calibration error that no balance can see. It grows with the flow."""
        model, calibration = self.errors.model, self.errors.calibration
        scaled = np.flatnonzero(calibration.usual_sd > 0)
        for run in model.runs(len(out["sd"])):
            growth = np.ones(out["sd"][run].shape)
            sd = model.reading_sd.lasting(model.readings(out["estimate"][run]))
            growth[:, model.measures[scaled]] = sd[:, scaled] / calibration.usual_sd[scaled]
            out["sd"][run] = np.sqrt(out["sd"][run] ** 2 + (growth * calibration.estimate_sd) ** 2)

    def _mask(self, table: Integers, first: int, count: int) -> Flags:
        """Some spans as rows by hypotheses, for the block that starts at the row `first`."""
        runs = np.clip(table[:, 1:] - first, 0, count)
        mask = np.zeros((count, self.errors.model.count), np.bool_)
        mask[rows_of(runs), np.repeat(table[:, 0], np.diff(runs)[:, 0])] = True
        return mask


def _largest_test(z: Floats) -> Floats:
    """The chance of a largest |z| like each row's, by Sidak's rule. It is never too small."""
    largest = np.fmax.reduce(np.abs(z), axis=1, initial=np.nan)
    with np.errstate(divide="ignore", invalid="ignore"):
        spared = np.count_nonzero(~np.isnan(z), axis=1) * np.log1p(-2 * ndtr(-largest))
    return np.asarray(-np.expm1(spared))
