"""What a node gains or gives back while the flow through it changes.

When the inflow q of a node steps up, the outflow follows late. Let r(k) be the share of the step
that has not yet come out after k rows. The node then accumulates

    h(t) = sum over k of r(k) * (q(t - k) - q(t - k - 1)),

and its balance is in - out = h. The sum of r is the residence time in rows. At steady state h is
zero, so it cannot hide a bias or a leak.
"""

from typing import Any, NamedTuple, Self

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from scipy.ndimage import maximum_filter1d

from meterwise.schemas.dataset import column
from meterwise.schemas.errors import raise_problems
from meterwise.schemas.models.plant import problem_at
from meterwise.stages.compiled import Flags, Floats, Integers
from meterwise.stages.model.measured import Losses, NodeFlows
from meterwise.stages.physics.clock import LONGEST_STEP

ACCUMULATION_DOUBT = 0.2
"""The sd of an accumulation, as a share of its recent size. No real vessel is a linear filter."""

UNSEEN_MOVE = 0.1
"""The sd of the load's change before the first row, or during a jump in time, over the load."""

LONGEST_MEMORY = 2**14
"""The most rows that a node may remember. Every block of results is computed with so many more."""

_LAGS_TO_SETTLE = 7  # after seven time constants, under a thousandth of a step is left


class HoldUp(NamedTuple):
    """The nodes that hold something up, as positions among a plant's leak columns.

    `retained` is r(k) of the module's formula, as lags by nodes.
    """

    nodes: Integers
    retained: Floats

    @classmethod
    def stated(cls, plant: xr.Dataset, leak_balances: Integers, time: NDArray[Any]) -> Self:
        """A delay followed by a first-order lag, for each node that states one under `nodes`."""
        seconds = row_seconds(time, plant.attrs.get("period", 3600.0))
        lag, delay = (column(plant, f"balance_{name}")[leak_balances] for name in ("lag", "delay"))
        nodes = np.flatnonzero(states_hold_up(plant)[leak_balances])
        lag, delay = lag[nodes] / seconds, delay[nodes] / seconds
        memory = np.ceil(delay + _LAGS_TO_SETTLE * lag) + 1
        cause = f"the hold-up of this node lasts over {LONGEST_MEMORY:,} rows of {seconds:g} s"
        fix = 'Average the rows with "--period", or make the node a tank.'
        raise_problems(
            problem_at(plant, "balance", balance, cause, fix)
            for balance in leak_balances[nodes[memory > LONGEST_MEMORY]].tolist()
        )
        # A delay that ends within a row is shared between that row and the next.
        lags = np.arange(int(memory.max(initial=1)))[:, None]
        whole, part = np.divmod(delay, 1.0)
        kept = lag / (1 + lag)
        early, late = (kept ** np.maximum(lags + 1 - rows, 0) for rows in (whole, whole + 1))
        return cls(nodes, (1 - part) * early + part * late)

    @property
    def reach(self) -> int:
        """A row's accumulation and its sd depend on the flows of at most so many rows around it."""
        return 2 * len(self.retained) + 4

    def losses(self, flows: NodeFlows, follows: Flags, doubt: float = ACCUMULATION_DOUBT) -> Losses:
        """Each node's accumulation and its sd.

        Parameters
        ----------
        flows
            What enters and leaves each node, by its meters.
        follows
            Whether each row follows on from the one before.
        doubt
            The sd of the accumulation as a share of its recent size.
        """
        losses = Losses(*np.zeros((2, *flows.inflow.shape)))
        flow, outflow = (steadied(side[:, self.nodes]) for side in (flows.inflow, flows.outflow))
        # No node takes in twice what ever leaves it. An inflow meter that says so is at fault.
        most = maximum_filter1d(np.abs(outflow), 2 * len(self.retained) + 1, axis=0)
        flow = np.clip(flow, outflow - most, outflow + most)
        accumulation = filtered(changes(flow, follows), self.retained)
        # The accumulation passes through zero when the load turns, and its error does not.
        weights = self.retained / self.retained.sum(axis=0)
        size = np.maximum(accumulation**2, filtered(accumulation**2, weights))
        size[:-1] = np.maximum(size[:-1], size[1:])
        size[1:] = np.maximum(size[1:], size[:-1])
        unseen = filtered(UNSEEN_MOVE * np.abs(flow) * ~follows[:, None], self.retained)
        losses.value[:, self.nodes] = accumulation
        losses.sd[:, self.nodes] = np.sqrt(doubt**2 * size + unseen**2)
        return losses


def states_hold_up(plant: xr.Dataset) -> Flags:
    """Whether each balance is that of a node with a lag or a delay in the plant file."""
    return np.asarray(column(plant, "balance_lag") + column(plant, "balance_delay") > 0)


def row_seconds(time: NDArray[Any], undated: float = np.nan) -> float:
    """The usual length of a row, or `undated` if the times do not tell."""
    steps = (
        np.abs(np.diff(time) / np.timedelta64(1, "s")) if time.dtype.kind == "M" else np.zeros(0)
    )
    return float(np.median(steps[steps > 0])) if steps.any() else undated


def following_rows(time: NDArray[Any]) -> Flags:
    """Whether each row follows on from the one before, with no jump in time."""
    follows = np.arange(time.size) > 0
    if time.dtype.kind == "M":
        step = np.diff(time) / np.timedelta64(1, "s")
        follows[1:] = (step > 0) & (step <= LONGEST_STEP * row_seconds(time, 0.0))
    return follows


def steadied(flow: Floats) -> Floats:
    """The running median of five rows, which keeps steps and ramps and drops spikes.

    A gap takes the last value before it, or else the first one after it.
    """
    known = ~np.isnan(flow)
    last_known = np.where(known, np.arange(len(flow))[:, None], known.argmax(axis=0))
    filled = np.take_along_axis(flow, np.maximum.accumulate(last_known, axis=0), axis=0)
    padded = np.pad(np.nan_to_num(filled), ((2, 2), (0, 0)), mode="edge")
    a, b, middle, c, d = (padded[shift : shift + len(flow)] for shift in range(5))
    # The median of five lies between the second and the third of the outer four values.
    inner = (
        np.maximum(np.minimum(a, b), np.minimum(c, d)),
        np.minimum(np.maximum(a, b), np.maximum(c, d)),
    )
    return np.asarray(np.clip(middle, np.minimum(*inner), np.maximum(*inner)))


def changes(flow: Floats, follows: Flags) -> Floats:
    """The change from row to row, which is taken as zero across a jump in time."""
    return np.asarray(np.diff(flow, axis=0, prepend=flow[:1]) * follows[:, None])


def filtered(series: Floats, weights: Floats) -> Floats:
    """Each column of `series` convolved with its column of `weights`, starting from rest."""
    result = np.empty(series.shape)
    for at in range(series.shape[1]):
        result[:, at] = np.convolve(series[:, at], weights[: len(series), at])[: len(series)]
    return result
