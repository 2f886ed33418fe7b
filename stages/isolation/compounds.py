"""One cause that upsets several tests, against separate faults that would explain them too."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.ndimage import binary_dilation

from meterwise.stages.compiled import Flags, Floats, Integers
from meterwise.stages.estimation.evidence import LastingFault, Tie, rows_of, runs_of
from meterwise.stages.isolation.constants import (
    EDGE_CREDIT,
    LEAK_PENALTIES,
    SHAPE_PENALTY,
    SPIKE_ROWS,
    SURE_ENOUGH,
    THROUGHOUT,
)
from meterwise.stages.isolation.explanation import LEAK, Explanation
from meterwise.stages.isolation.kind import Kind
from meterwise.stages.isolation.scan import faulty_runs
from meterwise.stages.isolation.scene import Misfit, Scene
from meterwise.stages.isolation.scene_noise import block_inflation, plain_faults
from meterwise.stages.isolation.separate import (
    MOST_FAULTS,
    Account,
    Suspects,
    best_account,
    is_level,
    sizes,
)

_TRIED = 3
"""So many explanations of each kind are worked out, of those that the linearised tests favour."""

_OF_THE_SEED = 0.4
"""An explanation must account for this share of the seed's test, or it is another fault's."""

_NEARLY = 0.8
"""Two faults explain at least this share of what the seed alone would, which others may swell."""

_HAS_PART = 2.0
"""A row beside a stream's spell is taken in if the tests of its ends differ by so much."""

_ROUGH = 2.0
"""The costs rest on rough priors, so their differences are divided by this to give chances."""

_LOOSEST = 3.0
"""A true cause leaves at most so many times the cost of pure noise, as hold-up fits roughly."""

_TRACE = 0.1
"""A separate fault is explained away if no more than this share of its mean is left."""

_SEEN = 2.0
"""A stream must show by so many sd even where it is least."""

_TRICKLE = 0.2
"""A stream counts as shut in a block where it has under this share of its usual flow."""


class Compound(Kind, ABC):
    """A kind that is judged by what it does to a whole scene."""

    fewest = 1
    """It must take the place of at least so many separate faults."""

    has_rivals_by_test = False
    """Whether any hypothesis with an equal test is its rival, as for a fault of one target."""

    @abstractmethod
    def explanations(self, inquiry: "Inquiry") -> Iterable[Explanation]:
        """The few that promise most."""


class _Costed(NamedTuple):
    kind: Compound
    explanation: Explanation
    account: Account


class Terms(NamedTuple):
    """The terms of an inquiry.

    Attributes
    ----------
    penalty
        That of any one fault in its rows, for all of their runs.
    fewest, fewest_for_a_stream
        Any explanation must take the place of so many separate faults, and so must one that is a
        stream of any flow.
    least_inflation
        The block means vary at least so many times more than those of white noise as stated.
    """

    penalty: float
    fewest: int
    fewest_for_a_stream: int
    least_inflation: float


class Inquiry:
    """Compares the explanations of a scene."""

    def __init__(self, scene: Scene, misfit: Misfit, terms: Terms) -> None:
        self.scene = scene
        self._terms = terms
        self._penalty = penalty = terms.penalty
        plain = plain_faults(scene, misfit, penalty)
        self._is_crowded = len(plain) > MOST_FAULTS
        self._inflation = max(block_inflation(scene, misfit, plain), terms.least_inflation)
        self.misfit = self._scaled(misfit)
        is_node = ~scene.is_meter
        # A meter that is always off has some form of error. One that fails for a spell may not.
        rough_price = np.full(is_node.size, 2 * SHAPE_PENALTY * scene.is_throughout)
        price = penalty + LEAK_PENALTIES[1] * is_node
        self._suspects = Suspects(
            scene.reading, scene.is_meter, np.zeros_like(is_node), price, rough_price, *scene.edges
        )

    @cached_property
    def nodes(self) -> Integers:
        """The members that are nodes."""
        return np.flatnonzero(~self.scene.is_meter)

    @cached_property
    def least_drop(self) -> float:
        """What an explanation must take off the chi-square, to be worth working out."""
        if self._terms.fewest < 2:
            return self._penalty
        mean, seed = self.misfit.mean, self.scene.seed
        return float(
            _NEARLY * mean.scores[0, seed] ** 2 / mean.information[seed, seed] + self._penalty
        )

    def best_transfers(self, first: Integers, second: Integers, flow: Floats | None) -> Integers:
        """Of many errors that are `flow` too high in one member and as much too low in another,
        the few that take most off the chi-square. If `flow` is None, it is fitted.
        """
        drop = np.zeros(first.size)
        responses = []
        for part, is_mean in zip(self.misfit, (True, False), strict=True):
            scores = np.pad(part.scores, ((0, 0), (0, 1)))
            information = np.pad(part.information, (0, 1))
            score = scores[:, first] - scores[:, second]
            own = information[first, first] + information[second, second]
            weight = own - 2 * information[first, second]
            weight = np.where(weight > 1e-9 * own, weight, np.nan)
            if flow is None:
                error = score / weight
            else:
                error = flow.mean(axis=0)[None] if is_mean else flow - flow.mean(axis=0)
            drop += np.sum(error * (2 * score - error * weight), axis=0)
            seed = self.scene.seed
            responses.append(error * (information[seed, first] - information[seed, second]))
        drop[~self.explains_the_seed(*responses)] = np.nan
        order = np.argsort(-np.nan_to_num(drop), kind="stable")[:_TRIED]
        return order[drop[order] > self.least_drop]

    def explains_the_seed(self, in_mean: Floats, in_moves: Floats) -> Flags:
        """Whether some errors have a part in the seed's fault, given the scores that each would
        give it, as rows by errors.
        """
        seed = self.scene.seed
        shown, whole = np.zeros(in_mean.shape[1]), 0.0
        for part, response in zip(self.misfit, (in_mean, in_moves), strict=True):
            if part.information[seed, seed] <= 0:  # a single reading does not move
                continue
            own = part.scores[:, seed] / np.sqrt(part.information[seed, seed])
            shown += own @ response / np.sqrt(part.information[seed, seed])
            whole += max(own @ own - own.size, 0.0)
        return np.asarray(shown > _OF_THE_SEED * whole)

    def weight(self, member: int) -> float:
        """One over the variance of a member's mean error."""
        return float(self.misfit.mean.information[member, member])

    def flow(self, members: list[int]) -> Floats:
        """By block, what the first of some members would have to lose, and a second to gain."""
        return self._size(self._direction(members))

    def share_of_load(self, members: list[int]) -> tuple[float, float]:
        """That flow as a share of the first member's load, and the square of that share's test.

        Both are 0 if it is too large to be a side stream.
        """
        load = self.scene.load(members[0], self.scene.values)
        direction = self._direction(members)[None]
        shown = known = 0.0
        for part, shape in zip(
            self.misfit, (load.mean(keepdims=True), load - load.mean()), strict=True
        ):
            _, scores, information = part.along(direction)
            shown += shape @ scores[:, 0]
            known += shape @ shape * information.item()
        return (shown / known, shown**2 / known) if abs(shown) < known / 2 else (0.0, 0.0)

    def runs_all_along(self, members: list[int]) -> bool:
        """Whether that flow keeps one direction in nearly all the blocks."""
        flow = self.flow(members)
        least = np.quantile(flow * np.sign(flow.mean()), THROUGHOUT)
        weight = self.misfit.mean.along(self._direction(members)[None]).information.item()
        is_seen = weight * least**2 > _SEEN**2
        return bool(is_seen and least > _TRICKLE * abs(flow.mean()))

    def suspects(self) -> Integers:
        """The hypotheses of the separate faults that would explain the scene."""
        return np.asarray(self.scene.members[list(self._separate.faults)])

    def culprit(self) -> int | None:
        """Of the separate faults, the one that does most to the seed's test.

        A lone fault with a date is better judged row by row.
        """
        chosen, mean = list(self._separate.faults), self.misfit.mean
        if len(chosen) < (1 if self.scene.is_throughout else 2):
            return None
        response = sizes(mean, self._separate.faults) * mean.information[self.scene.seed, chosen]
        largest = np.argmax(response * mean.scores[0, self.scene.seed])
        return int(self.scene.members[chosen[largest]])

    def is_an_offset(self, hypothesis: int) -> bool:
        """Whether one of the separate faults is the same error in all the rows."""
        level = is_level(self.misfit, self._suspects, self._separate.faults)
        return self.scene.is_throughout and hypothesis in self.suspects()[level]

    @cached_property
    def _separate(self) -> Account:
        if self._is_crowded:  # its faults are left to be found one by one
            return Account(np.inf, ())
        return best_account(self.misfit, self._suspects)

    def faults(self, kinds: Iterable[Kind]) -> list[LastingFault]:
        """The faults of the best explanation, or none if separate faults do as well."""
        separate = self._separate
        if not self._terms.fewest <= len(separate.faults) < MOST_FAULTS:
            return []
        proposed = [
            (kind, explanation)
            for kind in kinds
            if isinstance(kind, Compound)
            for explanation in kind.explanations(self)
        ]
        findings = [
            _Costed(kind, explanation, account)
            for kind, explanation in proposed
            for account in self._with(explanation, list(separate.faults))
            if len(separate.faults) - len(account.faults) >= self._fewest(kind, explanation)
        ]
        findings.sort(key=lambda finding: finding.account.cost)
        # An explanation that only renames one of the separate faults has their very cost.
        if not findings or not findings[0].account.cost < separate.cost - 1e-3:
            return []
        best = findings[0]
        if not self._closes_the_balances(best):
            return []
        replaced = sorted(set(separate.faults) - set(best.account.faults))
        rivals = [(finding.account.cost, finding.explanation.labels) for finding in findings]
        rivals.append((separate.cost, [self._label(member) for member in replaced]))
        drop = self.misfit.mean.chi2 + self.misfit.moves.chi2 - best.account.cost
        return list(self._entered(best, sorted(rivals), drop))

    def _closes_the_balances(self, finding: _Costed) -> bool:
        """Of two accounts that both fit badly, the better one is no evidence for its cause."""
        balances = np.linalg.matrix_rank(self.misfit.moves.information, hermitian=True)
        expected = balances * len(self.scene.values) + finding.explanation.price
        expected += self._penalty * (1 + len(finding.account.faults))
        return bool(finding.account.cost < _LOOSEST * expected)

    def _fewest(self, kind: Compound, explanation: Explanation) -> int:
        terms = self._terms
        return max(kind.fewest, terms.fewest if explanation.errors else terms.fewest_for_a_stream)

    def _with(self, explanation: Explanation, others: list[int]) -> Iterator[Account]:
        """The cost of an explanation, with those of the `others` that are needed beside it."""
        scene, members = self.scene, explanation.members
        directions = np.eye(scene.members.size)[others]
        suspects = self._suspects.where(others)
        price = self._penalty + explanation.price
        if explanation.errors is None:
            directions = np.vstack([directions, self._direction(members)])
            suspects = self._suspects.where([*others, members[0]])
            suspects.price[-1] = 0.0
            suspects.is_stream[-1] = True
            if len(members) == 2 and self.share_of_load(members)[0]:  # as through an open valve
                suspects.reading[:, -1] = scene.load(members[0], scene.values)
            misfit = self.misfit
            given = [len(others)]
        else:
            error = explanation.errors(scene.values)
            if scene.is_throughout and not self._holds_all_along(members, error):
                return
            values = scene.values.copy()
            values[:, scene.members[members]] -= error
            left = scene.misfit(values)
            # With a value missing, a block fits whatever the explanation is.
            if left is None or np.isnan(error).mean() > 1 / 2:
                return
            for source in explanation.sources:
                unit = np.eye(scene.model.count)[[scene.members[source]]]
                direction = np.eye(scene.members.size)[source]
                direction[members] -= (explanation.errors(unit) - explanation.errors(0 * unit))[0]
                left = scene.with_noise_moved(left, source, direction)
            misfit = self._scaled(left)
            given = []
            price += self._suspects.where(members).unseen_jumps(error).sum()
        misfit = Misfit(*(part.along(directions) for part in misfit))
        cost, faults = best_account(misfit, suspects, tuple(given))
        # The hold-up that was fitted to wrong readings leaves a trace of their faults.
        before = sizes(self.misfit.mean, tuple(others))
        kept = [
            others[fault]
            for fault, size in zip(faults, sizes(misfit.mean, faults), strict=True)
            if fault < len(others) and abs(size) > _TRACE * abs(before[fault])
        ]
        yield Account(cost + price, tuple(kept))

    def _holds_all_along(self, members: list[int], error: Floats) -> bool:
        """Whether nearly every block shows at least half of some errors, as far as it can."""
        error = np.nan_to_num(error)
        largest = error[np.abs(error[:, 0]).argmax()]
        if not largest[0]:
            return False
        direction = np.zeros(self.scene.members.size)
        direction[members] = largest / largest[0]
        mean = self.misfit.mean.along(direction[None])
        if not mean.information.item() > 0:
            return False
        allowed = np.abs(error[:, 0]) / 2 + np.sqrt(self._penalty / mean.information.item())
        return bool(np.mean(np.abs(self._size(direction) - error[:, 0]) > allowed) <= THROUGHOUT)

    def _size(self, direction: Floats) -> Floats:
        """By block, the error along one direction that fits best."""
        mean, moves = (part.along(direction[None]) for part in self.misfit)
        return np.ravel(mean.scores / mean.information + moves.scores / moves.information)

    def _entered(
        self, best: _Costed, rivals: list[tuple[float, list[str]]], drop: float
    ) -> Iterator[LastingFault]:
        """A fault for each role. `rivals` are the costs and the labels of all explanations."""
        explanation, evidence = best.explanation, self.scene.evidence
        rows, errors = self._extent(explanation)
        is_taken = evidence.aside[np.ix_(rows, self.scene.members[explanation.members])]
        if is_taken.any(axis=1).sum() > rows.size / 2:
            return
        odds = np.exp((rivals[0][0] - np.array([cost for cost, _ in rivals])) / (2 * _ROUGH))
        chance = odds / odds.sum()
        likely = rivals[: np.searchsorted(np.cumsum(chance), SURE_ENOUGH) + 1]
        others = [label for _, labels in likely for label in labels]
        others = [label for label in dict.fromkeys(others) if label not in explanation.labels]
        for place, role in enumerate(explanation.roles if rows.size else ()):
            label = explanation.label or role.name
            confidence = min(float(chance @ [label in labels for _, labels in rivals]), 1.0)
            doubts = tuple(others) if confidence < SURE_ENOUGH else ()
            target = int(self.scene.members[role.member])
            yield LastingFault(
                target,
                best.kind.name,
                rows,
                np.nan_to_num(errors[rows, place]) if explanation.is_mild else None,
                drop * float(evidence.errors.noise.inflation(rows.size, target)),
                drop,
                explanation.size,
                explanation.size_sd,
                is_irregular=explanation.errors is None,
                tie=Tie(role.name, role.partner, confidence, doubts),
            )

    def _extent(self, explanation: Explanation) -> tuple[Integers, Floats]:
        """The rows that an explanation fits better than no fault does, and its errors in all."""
        scene, evidence = self.scene, self.scene.evidence
        if explanation.errors is None:
            ends = np.nan_to_num(evidence.z[:, scene.members[explanation.members]])
            z = ends[:, 0] - ends[:, 1:].sum(axis=1)
            is_inside = np.isin(np.arange(evidence.rows), scene.rows)
            # A spell that is too brief to be found alone, and has about the same flow, is one more.
            usual = np.median(ends[is_inside], axis=0)
            is_alike = (np.abs(ends - usual) < np.abs(usual) / 2).all(axis=1)
            is_inside |= is_alike & (z**2 > 2 * self._penalty / len(runs_of(scene.rows)))
            # A valve seldom moves just between two rows, so the next may have part of the flow.
            is_inside = binary_dilation(is_inside, iterations=SPIKE_ROWS, mask=z > _HAS_PART)
            return np.flatnonzero(is_inside), np.zeros((0, 0))
        every = np.arange(evidence.rows)
        errors = explanation.errors(scene.values_in(every))
        if scene.is_throughout:
            return every, errors
        value = scene.values_in(every) - scene.base
        before = scene.model.test(value, evidence.sd, evidence.aside).chi2
        value[:, scene.members[explanation.members]] -= np.nan_to_num(errors)
        gain = before - scene.model.test(value, evidence.sd, evidence.aside).chi2
        seed = int(scene.members[scene.seed])
        inflation = float(evidence.errors.noise.inflation(scene.rows.size, seed))
        price = inflation * self._penalty / len(runs_of(scene.rows))
        runs = faulty_runs(np.nan_to_num(gain), price, inflation * EDGE_CREDIT)
        return rows_of(runs), errors

    def _direction(self, members: list[int]) -> Floats:
        direction = np.zeros(self.scene.members.size)
        direction[members] = [1.0, -1.0][: len(members)]
        return direction

    def _label(self, member: int) -> str:
        name: str = self.scene.names[member]
        return name if self.scene.is_meter[member] else LEAK + name

    def _scaled(self, misfit: Misfit) -> Misfit:
        """Calibration, and not noise, is what blurs the mean of all the rows."""
        scene = self.scene
        slow = scene.evidence.errors.noise.measured(scene.rows.size, int(scene.members[scene.seed]))
        mean = misfit.mean.scaled(1.0 if scene.is_throughout else max(self._inflation, slow))
        return Misfit(mean, misfit.moves.scaled(self._inflation))
