"""The row-by-row results of isolate: the tests as read, and the estimates without the faults."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr

from meterwise.schemas.isolate import ISOLATE
from meterwise.stages.blocks import empty_rows
from meterwise.stages.core.compiled import Flags, Floats, Integers
from meterwise.stages.estimation.reconcile import global_test, row_status
from meterwise.stages.isolation.balance_tests import BalanceTests
from meterwise.stages.isolation.episodes import Episode
from meterwise.stages.isolation.evidence import spans
from meterwise.stages.isolation.hypotheses import Hypotheses

DTYPES: dict[str, type] = {
    **dict.fromkeys(("faulty", "suspect", "leak_suspect", "ambiguous"), np.bool_),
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
    aside: Integers
    rivals: Integers

    def __call__(self, reading: Floats, time: NDArray[Any], first: int) -> dict[str, NDArray[Any]]:
        model, count, sensors = self.model, len(reading), self.model.sensors
        out = empty_rows(ISOLATE, count, self.coords, DTYPES)
        imprecise = np.empty(count, np.bool_)
        for run in model.runs(count):
            some = np.ascontiguousarray(reading[run])
            tests = model.test(some)
            for name in ("estimate", "sd", "chi2", "dof"):
                out[name][run] = getattr(tests, name)
            out["z"][run], imprecise[run] = tests.z[:, :sensors], tests.imprecise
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
        touched = np.flatnonzero(aside.any(axis=1))
        for run in model.runs(touched.size):
            rows = touched[run]
            tests = model.test(reading[rows], aside[rows])
            out["estimate"][rows], out["sd"][rows] = tests.estimate, tests.sd
            out["clean_p_value"][rows] = global_test(tests.chi2, tests.dof)
            dof[rows], imprecise[rows] = tests.dof, tests.imprecise
            sd = np.where(aside[rows] & ~np.isnan(tests.z), tests.size_sd, np.nan)
            for ending, table in (("", tests.z * sd), ("_sd", sd)):
                out["bias" + ending][rows] = table[:, :sensors]
                out["leak" + ending][rows[:, None], self.nodes] = table[:, sensors:]
        out["status"][:] = row_status(imprecise, present.sum(axis=1) == 0, dof)
        return out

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
