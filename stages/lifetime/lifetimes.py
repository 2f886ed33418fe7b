"""Sensors that fail at constant rates, (34): exact integrals over time, and simulated lives."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from meterwise.stages.core.compiled import Flags, Floats, Integers
from meterwise.stages.lifetime.diagram import Diagram
from meterwise.stages.observability.matroid import Observability

_STEP = 0.1


class Life(NamedTuple):
    """One simulated life: when each variable is hidden, and the sensor that ends the required."""

    hidden_at: Floats
    end: float
    last_straw: int
    failures: int


class Sensors(NamedTuple):
    """The variable that each measures, and its failures per year."""

    measures: Integers
    rate: Floats
    variables: int

    @property
    def counts(self) -> Integers:
        return np.bincount(self.measures, minlength=self.variables)

    def only(self, chosen: Flags) -> "Sensors":
        return Sensors(self.measures[chosen], self.rate[chosen], self.variables)

    def quadrature(self) -> tuple[Floats, Floats]:
        """Times and weights that integrate R(t) to about twelve digits. The last time is infinite.

        They are the trapezoidal rule under t = exp(u - exp(-u)).
        """
        rates = self.rate[self.rate > 0] if self.rate.any() else np.ones(1)
        u = np.arange(
            -3.4, np.log((35 + np.log(rates.size)) * rates.sum() / rates.min()) + 0.2, _STEP
        )
        time = np.exp(u - np.exp(-u)) / rates.sum()
        return np.append(time, np.inf), np.append(_STEP * time * (1 + np.exp(-u)), 0.0)

    def failed(self, time: Floats) -> Floats:
        """The chance that each has failed by each time."""
        return -np.expm1(-self.rate[:, None] * np.minimum(time, 1e200))

    def blind(self, time: Floats) -> Floats:
        """The chance that a variable has lost all its sensors by each time."""
        chance = np.ones((self.variables, time.size))
        np.multiply.at(chance, self.measures, self.failed(time))
        return chance

    def mttf(self, diagram: Diagram) -> float:
        """Equation (36). It is infinite if sensors that never fail are enough."""
        time, weight = self.quadrature()
        held, _ = diagram.chance(self.blind(time))
        return np.inf if held[-1] > 0.5 else float(held @ weight)

    def lives(self, structure: Observability, required: Flags, seed: int) -> Iterator[Life]:
        """An endless seeded sample."""
        random = np.random.default_rng(seed)
        with np.errstate(divide="ignore"):
            mean = 1 / self.rate
        while True:
            fails = random.standard_exponential(mean.size) * mean
            blind_at = np.zeros(self.variables)
            np.maximum.at(blind_at, self.measures, fails)
            hidden_at = np.append(blind_at, np.inf)[structure.closers(np.argsort(blind_at))]
            end = float(hidden_at[required].min(initial=np.inf))
            straw = int(np.argmax(fails == end)) if 0 < end < np.inf else -1
            yield Life(hidden_at, end, straw, int(np.count_nonzero(fails <= end)))
