"""The states at which a plant's equations call the steam tables or a correlation.

A row has no result if it rests on a state of steam that cannot exist. A correlation that is out of
range only costs the row that one equation, which the solver has already left out.
"""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from scipy import sparse

from meterwise.schemas.dataset import column, texts
from meterwise.schemas.models.plant import OPERATIONS, formulas_of, positions
from meterwise.schemas.results.reconcile import STATE_STATUSES
from meterwise.stages.physics import steam
from meterwise.stages.physics.functions import FUNCTIONS
from meterwise.stages.physics.nonlinear_terms import (
    OF_CORRELATIONS,
    OF_STEAM,
    VARIABLE,
    NonlinearTerms,
    Steps,
    balance_members,
)

_Floats = NDArray[np.float64]
_Flags = NDArray[np.bool_]

IDLE = STATE_STATUSES.index("idle")

_STILL = 3.0
"""A flow within so many sd of zero may be standing still, and then needs no real state."""

_TYPICAL_PRESSURE, _OFF_THE_LINE = 2.0, 100.0
"""In MPa and K. A guess only has to lie in the right phase, well away from its limits."""


class Checked(NamedTuple):
    """What the states of some rows come to.

    `status` is by state. A row `is_impossible` if a balance rests on a state of steam that is not
    real, and `is_doubtful` if on one a little past the line. It `is_out_of_range` if a correlation
    is. `is_void` marks a formula or an enthalpy that rests on a state that is not real.
    """

    status: NDArray[np.int8]
    is_impossible: _Flags
    is_doubtful: _Flags
    is_out_of_range: _Flags
    is_void: _Flags


class States:
    """Each call that has a range. Calls of one subject on the same variables share a name.

    Attributes
    ----------
    variables
        Those in which any state is given.
    fixed_by
        States by variables: those in which each is given. A state in a formula alone has none.
    """

    def __init__(self, plant: xr.Dataset) -> None:
        steps = Steps.of(plant)
        names = texts(plant["variable"])
        ranged = [code for code, own in OF_CORRELATIONS.items() if own.is_out_of_range]
        self._calls = np.flatnonzero(np.isin(steps.operation, OF_STEAM))
        # An opening stock is the closing one of the row before, and is named there.
        openings = set(positions(plant, "stock_opening").tolist())
        self._ranged = [
            call
            for call in np.flatnonzero(np.isin(steps.operation, ranged)).tolist()
            if openings.isdisjoint(_named_by(steps, call))
        ]
        self.has_correlations = bool(self._ranged)
        calls = [*self._calls.tolist(), *self._ranged]
        used = [_named_by(steps, call) for call in calls]
        labels = [
            f"{_subject(steps.operation[call])} at {', '.join(names[place] for place in own[:2])}"
            for call, own in zip(calls, used, strict=True)
        ]
        self.names: list[str] = list(dict.fromkeys(labels))
        self.variables = sorted({variable for own in used for variable in own})
        self.fixed_by = np.zeros((len(self.names), len(names)), np.bool_)
        if not calls:
            return
        self._terms = NonlinearTerms(steps)
        self._functions = [OPERATIONS[operation] for operation in steps.operation[self._calls]]
        self._state = [self.names.index(label) for label in labels]
        self._find_owners(plant)
        self._balances = steps.balance[self._terms.term_of_step[calls]]
        for state, own, is_formula in zip(
            self._state, used, formulas_of(plant)[self._balances], strict=True
        ):
            self.fixed_by[state, own] |= not is_formula

    def _find_owners(self, plant: xr.Dataset) -> None:
        """Find the flows that carry each call's state, and any variable that the call defines."""
        terms, is_stream = self._terms, column(plant, "is_stream")
        place = {name: at for at, name in enumerate(texts(plant["variable"]))}
        by_term, by_balance = terms.variables_by_term(), balance_members(plant)
        carriers = sparse.lil_array((is_stream.size, self._calls.size))
        self._defined = np.full(self._calls.size, -1)
        for call, term in enumerate(terms.term_of_step[self._calls].tolist()):
            balance = terms.steps.balance[term]
            # A formula and a stream's equation of state are named after their variable.
            name = str(column(plant, "balance")[balance])
            is_implied, own = column(plant, "is_implied")[balance], place.get(name, -1)
            if own >= 0 and (is_implied or column(plant, "is_derived")[own]):
                self._defined[call] = own
            for near in (
                by_term[1][by_term[0] == term],
                by_balance[1][by_balance[0] == balance],
                np.array([place.get(name.rpartition(".")[0], 0)] * int(is_implied), int),
                np.arange(is_stream.size),
            ):
                if (flows := near[is_stream[near]]).size:
                    carriers[flows, call] = 1.0
                    break
        self._carriers, self._is_stream = carriers.tocsr(), is_stream
        self._is_formula = (self._defined >= 0) & column(plant, "is_derived")[self._defined]

    def check(self, estimate: _Floats, sd: _Floats) -> Checked:
        """Judge the states at some rows' estimates. One that is unknown counts as sound."""
        status = np.zeros((len(estimate), len(self.names)), np.int8)
        is_idle, is_void = np.zeros(status.shape, np.bool_), np.zeros(estimate.shape, np.bool_)
        worst = np.zeros(len(estimate), np.int8)
        is_out_of_range = np.zeros(len(estimate), np.bool_)
        if self.names:
            steps = self._terms.steps
            is_outside = np.zeros((steps.operation.size, len(estimate)), np.bool_)
            value = self._terms.forward(estimate, None, is_outside)[0]
            for step, state in zip(self._ranged, self._state[self._calls.size :], strict=True):
                status[is_outside[step], state] = steam.OUT_OF_RANGE
                is_out_of_range |= is_outside[step]
            moves = (np.abs(estimate) > _STILL * sd) & self._is_stream
            # An unknown flow may be moving, unless all the known ones stand still.
            moves |= np.isnan(estimate) & moves.any(axis=1, keepdims=True)
            moving = moves.astype(float) @ self._carriers
            stands = (moving == 0) & (self._carriers.sum(axis=0) > 0)
        for call, step in enumerate(self._calls.tolist()):
            function, state = self._functions[call], self._state[call]
            operands = (steps.first[step], steps.second[step])[: FUNCTIONS[function].arity]
            found = steam.condition(function, *value[list(operands)])
            counted = found * ~stands[:, call]
            if self._is_formula[call]:
                is_void[:, self._defined[call]] |= counted > steam.PAST_THE_LINE
            else:
                worst = np.maximum(worst, counted)
                if self._defined[call] >= 0:
                    is_void[:, self._defined[call]] |= found > steam.PAST_THE_LINE
            status[:, state] = np.maximum(status[:, state], counted)
            is_idle[:, state] |= found > counted
        status[is_idle & (status == steam.SOUND)] = IDLE
        is_doubtful = worst == steam.PAST_THE_LINE
        return Checked(status, worst > steam.PAST_THE_LINE, is_doubtful, is_out_of_range, is_void)

    def balances_of(self, states: _Flags) -> NDArray[np.int64]:
        """The balances that hold some of the states."""
        return self._balances[states[self._state]] if self.names else np.zeros(0, np.int64)


def is_unreal(status: Any) -> Any:
    """Mark the states that give no number, in any kind of array."""
    return (status == steam.WRONG_PHASE) | (status == steam.OUT_OF_RANGE)


def _subject(operation: int) -> str:
    if operation in OF_CORRELATIONS:
        return OF_CORRELATIONS[operation].subject
    function = OPERATIONS[operation]
    return "saturation" if "sat" in function else function.partition("_")[2]


def _named_by(steps: Steps, call: int) -> list[int]:
    """The variables in which a call's state is given."""
    arguments = steps.arguments(call)
    if steps.operation[call] in OF_CORRELATIONS:
        arguments = arguments[: OF_CORRELATIONS[steps.operation[call]].named]
    variables = (place for step in arguments for place in _variables_of(steps.subtree(step)))
    return list(dict.fromkeys(variables))


def _variables_of(steps: Steps) -> list[int]:
    return list(dict.fromkeys(steps.first[steps.operation == VARIABLE].tolist()))


def with_real_states(steps: Steps, values: _Floats, is_free: _Flags) -> _Floats:
    """Move the free pressures and temperatures to values at which their states are real."""
    values, is_free = values.copy(), is_free.copy()
    spread = np.random.default_rng(0).uniform(0.5, 1.0, values.size)
    for step in np.flatnonzero(np.isin(steps.operation, OF_STEAM)).tolist():
        function, pressure = FUNCTIONS[OPERATIONS[steps.operation[step]]], _TYPICAL_PRESSURE
        for kind, operand in zip(function.takes, (steps.first, steps.second), strict=False):
            argument = steps.subtree(int(operand[step]))
            if argument.has_properties or not (own := _variables_of(argument)):
                continue
            terms = NonlinearTerms(argument)
            found, slope = (table[:, 0] for table in terms(values[None]))
            wanted = pressure * spread[own[0]]
            if kind == "temperature":
                away = (1 if "vapour" in function.name else -1) * _OFF_THE_LINE * spread[own[0]]
                line = steam.saturation_temperature(np.array(pressure))[0]
                wanted = max(line + away, (line + 273.15) / 2)
            if is_free[own[0]] and (by_own := slope[terms.column == own[0]][0]):
                values[own[0]] += (wanted - found[0]) / by_own
                found, is_free[own[0]] = np.array([wanted]), False
            pressure = float(found[0]) if kind == "pressure" else pressure
    return values
