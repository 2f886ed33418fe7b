"""The designs found so far, and the greedy search with exchanges that finds the first good ones."""

import time
from collections.abc import Iterator, Sequence
from typing import Literal

import numpy as np

from meterwise.stages.core.compiled import Flags, Floats
from meterwise.stages.sensor_placement.requirements import Requirement
from meterwise.stages.sensor_placement.study import Study

Objective = Literal["cost", "precision", "mttf"]

_CELLS_OF_MOVES, _MTTF_MOVES = 20_000_000, 300


class DesignSearch:
    """A design's value is its cost, its mean variance or minus its MTTF: the less the better."""

    def __init__(
        self,
        study: Study,
        requirements: Sequence[Requirement],
        objective: Objective,
        budget: float,
        seconds: float,
    ) -> None:
        self.study, self.requirements, self.objective = study, requirements, objective
        self.budget = budget * (1 + 1e-12)
        full = np.ones(study.cost.size, np.bool_)
        if self.met(full):  # so that no compiling is on the clock
            self.values(full[None])
        self.deadline = time.monotonic() + seconds
        self._found: dict[bytes, float] = {}

    @property
    def seconds_left(self) -> float:
        return self.deadline - time.monotonic()

    def met(self, design: Flags) -> bool:
        return all(one.met(design) for one in self.requirements)

    def cuts(self, design: Flags) -> list[Floats] | None:
        """None if the design meets every requirement."""
        missed = [one for one in self.requirements if not one.met(design)]
        return [cut for one in missed for cut in one.cuts(design)] if missed else None

    def values(self, designs: Flags, objective: Objective | None = None) -> Floats:
        objective = objective or self.objective
        if objective == "precision":
            return np.nan_to_num(self.study.mean_variance(designs), nan=np.inf)
        if objective == "mttf":
            return -np.array([self.study.mttf(one) for one in designs])
        return np.asarray(designs @ self.study.cost)

    def keep(self, design: Flags) -> None:
        """Record a design that meets the requirements, if it is within the budget."""
        if self.study.cost[design].sum() <= self.budget and design.tobytes() not in self._found:
            self._found[design.tobytes()] = float(self.values(design[None])[0])

    def ranked(self) -> list[tuple[float, Flags]]:
        """Best first; of equals, the cheaper, then the one with the earlier candidates."""
        found = [(value, np.frombuffer(key, np.bool_)) for key, value in self._found.items()]
        return sorted(
            found,
            key=lambda one: (
                float(f"{one[0]:.11g}"),
                self.study.cost[one[1]].sum(),
                (~one[1]).tobytes(),
            ),
        )

    def repaired(self, design: Flags) -> Flags | None:
        """With the sensors added that do most for the cuts at least cost, until none is missed."""
        study, design, tried = self.study, design.copy(), design.copy()
        while (cuts := self.cuts(design)) is not None:
            weights = np.array(cuts).reshape(len(cuts), design.size)
            lacking = np.maximum(1 - weights @ design, 1e-12)[:, None]
            merit = np.minimum(weights / lacking, 1).sum(axis=0) * ~tried / (study.cost + 1e-12)
            if not merit.any() or self.seconds_left < 0:
                return None
            design = self._with(design, int(merit.argmax()))
            tried |= design
        return design

    def pruned(self, design: Flags, kept: int = -1) -> Flags:
        """Without the sensors that it can spare, dearest first. The time limit cuts this short."""
        design, chosen = design.copy(), np.flatnonzero(design)
        for candidate in chosen[np.argsort(-self.study.cost[chosen], kind="stable")].tolist():
            if candidate != kept and self.seconds_left > 0:
                design[candidate] = False
                design[candidate] = not self.met(design)
        return design

    def cheapened(self, design: Flags, until: float) -> Iterator[Flags]:
        """Each design met in adding one sensor and dropping others, while that pays."""
        cost, improved = self.study.cost, True
        yield (design := self.pruned(design))
        while improved:
            improved = False
            for candidate in np.argsort(cost, kind="stable").tolist():
                if self.seconds_left < until:
                    return
                if design[candidate] or not self.met(trial := self._with(design, candidate)):
                    continue
                trial = self.pruned(trial, kept=candidate)
                if (design & ~trial).any():
                    yield (trial := self.pruned(trial))
                    if cost[trial].sum() < cost[design].sum() * (1 - 1e-12):
                        design, improved = trial, True

    def grown(self, design: Flags, objective: Objective, budget: float) -> Iterator[Flags]:
        """Each step of adding or upgrading the sensor that gains most for its cost."""
        value = self.values(design[None], objective)[0]
        while np.isfinite(value):
            moves = self._affordable(
                [self._with(design, one) for one in self._some(~design, objective)], budget
            )
            values = self.values(moves, objective)
            merit = (value - values) / np.maximum(
                moves @ self.study.cost - design @ self.study.cost, 1e-12
            )
            better = (at for at in np.argsort(-merit) if values[at] < value - 1e-9 * abs(value))
            if (best := next((at for at in better if self.met(moves[at])), None)) is None:
                return
            design, value = moves[best], values[best]
            yield design

    def improve(self, until: float) -> None:
        """Spend the budget greedily, then drop each sensor in turn and spend it again."""
        dropped = [-1]
        while dropped and self.seconds_left > until:
            best = self.ranked()[0][1]
            start = self.repaired(best & (np.arange(best.size) != dropped.pop()))
            if start is not None:
                for step in (
                    start,
                    *self._until(self.grown(start, self.objective, self.budget), until),
                ):
                    self.keep(step)
            if (new := self.ranked()[0][1]).tobytes() != best.tobytes():
                dropped = np.flatnonzero(new).tolist()

    def _until(self, steps: Iterator[Flags], until: float) -> Iterator[Flags]:
        for step in steps:
            yield step
            if self.seconds_left < until:
                return

    def _with(self, design: Flags, candidate: int) -> Flags:
        """With a candidate, in the stead of the cheapest one there if its place is full."""
        study, design = self.study, design.copy()
        rivals = np.flatnonzero(design & (study.place == study.place[candidate]))
        if rivals.size >= study.per_place:
            design[rivals[study.cost[rivals].argmin()]] = False
        design[candidate] = True
        return design

    def _some(self, among: Flags, objective: Objective) -> list[int]:
        """All of them, or the cheapest where trying all would take too long."""
        most = _CELLS_OF_MOVES // (self.study.required.size + self.study.sensors.rate.size)
        if objective == "mttf":
            most = _MTTF_MOVES if self.study.diagram else 10
        chosen = np.flatnonzero(among)
        return list(chosen[np.argsort(self.study.cost[chosen], kind="stable")][:most].tolist())

    def _affordable(self, designs: list[Flags], budget: float) -> Flags:
        table = np.array(designs, np.bool_).reshape(len(designs), self.study.cost.size)
        return table[table @ self.study.cost <= budget]
