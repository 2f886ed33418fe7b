"""The row-by-row results of isolate: the tests as read, and the estimates without the faults."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr

from meterwise.schemas.isolate import ISOLATE
from meterwise.schemas.results import ROW_STATUSES
from meterwise.stages.blocks import empty_rows
from meterwise.stages.core.compiled import Flags, Floats, Integers
from meterwise.stages.estimation.measured import Losses
from meterwise.stages.estimation.reconcile import global_test, row_status
from meterwise.stages.isolation.balance_tests import BalanceTests
from meterwise.stages.isolation.episodes import Episode
from meterwise.stages.isolation.evidence import spans
from meterwise.stages.isolation.hypotheses import Hypotheses

_ILL_CONDITIONED = ROW_STATUSES.index("ill_conditioned")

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


def marks(episodes: Iterable[Episode]) -> tuple[Integers, Integers]:
    """Rows of (hypothesis, start, stop): what is set aside, and what would do as well."""
    aside, rivals = [], []
    for episode in episodes:
        for finding in episode.findings if episode.set_aside else ():
            group = finding.explanations.group
            target = episode.lead.target if episode.lead.target in group else finding.target
            aside += [(target, *run) for run in finding.runs]
            rivals += [(one, *run) for one in group if one != target for run in finding.runs]
    return np.array(aside, np.int64).reshape(-1, 3), np.array(rivals, np.int64).reshape(-1, 3)


@dataclass(frozen=True)
class Rows:
    """Computes one block. `nodes` gives each leak hypothesis its place among the plant's nodes."""

    model: Hypotheses
    balance_tests: BalanceTests
    nodes: Integers
    coords: Mapping[str, NDArray[Any]]
    dtypes: Mapping[str, type]
    aside: Integers
    rivals: Integers

    def __call__(self, reading: Floats, time: NDArray[Any], first: int) -> dict[str, NDArray[Any]]:
        model, count, sensors = self.model, len(reading), self.model.sensors
        out = empty_rows(ISOLATE, count, self.coords, self.dtypes)
        trouble = np.empty(count, np.int8)
        for run in model.runs(count):
            some = np.ascontiguousarray(reading[run])
            tests = model.test(some)
            for name in ("estimate", "sd", "chi2", "dof"):
                out[name][run] = getattr(tests, name)
            out["z"][run], trouble[run] = tests.z[:, :sensors], tests.imprecise * _ILL_CONDITIONED
            out["balance_z"][run] = self.balance_tests(some)
            out["p_measurement"][run] = _largest_test(out["z"][run])
            out["p_balance"][run] = _largest_test(out["balance_z"][run])
        out["p_value"][:] = out["clean_p_value"][:] = global_test(out["chi2"], out["dof"])

        aside, rivals = (self._mask(table, first, count) for table in (self.aside, self.rivals))
        present = ~np.isnan(reading)
        aside[:, :sensors] &= present
        rivals[:, :sensors] &= present
        out["faulty"][:], out["ambiguous"][:] = aside[:, :sensors], (rivals & ~aside).any(axis=1)
        rivals |= aside
        out["suspect"][:], out["leak_suspect"][:] = rivals[:, :sensors], False
        out["leak_suspect"][:, self.nodes] = rivals[:, sensors:]
        for name in ("bias", "bias_sd", "leak", "leak_sd"):
            out[name].fill(np.nan)
        dof = out["dof"].copy()
        before = np.roll(aside, 1, axis=0) & (np.arange(count) > 0)[:, None]
        reading = model.without_echoes(reading, before)
        touched = np.flatnonzero((aside | before & model.periods.has_tanks).any(axis=1))
        for run in model.runs(touched.size):
            rows = touched[run]
            tests = model.test(reading[rows], aside[rows])
            out["estimate"][rows], out["sd"][rows] = tests.estimate, tests.sd
            out["clean_p_value"][rows] = global_test(tests.chi2, tests.dof)
            dof[rows], trouble[rows] = tests.dof, tests.imprecise * _ILL_CONDITIONED
            sd = np.where(aside[rows] & ~np.isnan(tests.z), tests.size_sd, np.nan)
            for ending, table in (("", tests.z * sd), ("_sd", sd)):
                out["bias" + ending][rows] = table[:, :sensors]
                out["leak" + ending][rows[:, None], self.nodes] = table[:, sensors:]
        if model.has_limits or model.plant.sizes["curve"]:
            self._refine(out, reading, aside, trouble)
        empty = ~present[:, : model.periods.own].any(axis=1)
        for name, values in row_status(trouble, empty, dof).items():
            out[name][:] = values
        return out

    def _refine(
        self, out: dict[str, NDArray[Any]], reading: Floats, aside: Flags, trouble: NDArray[np.int8]
    ) -> None:
        """The estimates as reconcile gives them: within the limits, and with the stocks linked."""
        model, count = self.model, len(reading)
        clean = np.where(aside[:, : model.sensors], np.nan, reading)
        if model.periods.has_tanks:  # a gauge may have jumped for good, so the stock starts anew
            jumped = (aside & model.brief).any(axis=1)
            clean[jumped, model.periods.own :] = np.nan
        for run in [slice(0, count)] if model.periods.has_tanks else model.runs(count):
            found = model.reconcile(
                clean[run],
                Losses(
                    np.where(aside[run, model.sensors :], np.nan, 0.0),
                    0.0 * aside[run, model.sensors :],
                ),
            )
            for name in out.keys() & {"estimate", "sd", "at_bound"}:
                out[name][run] = getattr(found, name)
            trouble[run] = found.trouble

    def _mask(self, table: Integers, first: int, count: int) -> Flags:
        start, stop = np.clip(table[:, 1:].T - first, 0, count)
        rows, span = spans(start, stop)
        mask = np.zeros((count, self.model.count), np.bool_)
        mask[rows, table[span, 0]] = True
        return mask


def _largest_test(z: Floats) -> Floats:
    """The chance of a largest |z| like each row's, by Sidak's rule. It is never too small."""
    largest = np.fmax.reduce(np.abs(z), axis=1, initial=np.nan)
    with np.errstate(divide="ignore", invalid="ignore"):
        spared = np.count_nonzero(~np.isnan(z), axis=1) * np.log1p(-2 * ndtr(-largest))
    return np.asarray(-np.expm1(spared))
