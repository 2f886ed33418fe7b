"""Serial elimination over hypotheses and time: which faults hold, and in which rows.

Each round sets aside the windows that remove the most misfit, and solves their rows again. When
nothing significant is left, the pieces are revised: those that the others have made needless go,
and those that another hypothesis or another set explains better are exchanged.
"""

import numpy as np

from meterwise.stages.core.compiled import Floats, Integers
from meterwise.stages.isolation.baseline import Baseline
from meterwise.stages.isolation.evidence import Evidence, Pieces, disjoint_claims, joined, pieces_of
from meterwise.stages.isolation.extent import SHORT_RUN, Shape, extent
from meterwise.stages.isolation.fault_sets import best_sets, score_sets
from meterwise.stages.isolation.history import seen_spikes
from meterwise.stages.isolation.noise import MIN_ROWS, Noise
from meterwise.stages.isolation.scan import TIE, Sums, best_windows, unrivalled
from meterwise.stages.isolation.thresholds import Windows

MAX_ROUNDS = 1000

_MAX_REVISIONS = 4
_MAX_SET, _MAX_SET_ROWS = 8, 2048
# The noise estimate moves a little from round to round; this keeps a piece from coming and going.
_HYSTERESIS = 0.8
_SMALL_OFFSET = 3.0
_ABSURD = 1e4


class Search:
    """Works on `evidence`, whose pieces are the answer. `settled` is false if it gave up."""

    def __init__(self, evidence: Evidence, windows: Windows, baseline: Baseline) -> None:
        self.evidence, self.windows, self.baseline = evidence, windows, baseline
        self.noise = Noise.stated(evidence.model.count)
        self.settled = True
        self._all = np.arange(evidence.model.count)
        self.upheld: set[tuple[int, int]] = set()
        """The target and start of spikes that only their own readings saved from a rival set."""
        self._sums: Sums | None = None
        self._tried = np.zeros(0, np.int64)

    def over_time(self) -> None:
        """Pool the rows."""
        self._drop_absurd()
        revisions, self._tried = 0, np.zeros(0, np.int64)
        for _ in range(MAX_ROUNDS):
            if self._grow():
                continue
            revisions += 1
            if revisions > _MAX_REVISIONS or not self._revise():
                return
        self.settled = False

    def row_by_row(self) -> None:
        """Take each row as a campaign of its own."""
        evidence = self.evidence
        cost = self.cost(self._all, np.array(1))
        rows = np.flatnonzero((evidence.z**2 > cost).any(axis=1))
        costs = np.broadcast_to(cost, (rows.size, cost.size))
        sets, _ = best_sets(evidence, rows, rows + 1, costs, np.zeros((rows.size, 0), np.int64))
        evidence.set_aside(_pieces_of_sets(sets, rows, rows + 1))
        for _ in range(_MAX_REVISIONS):
            if not (self.prune(1.0) | self.exchange()):
                return

    def inflation(self, target: Integers, length: Integers) -> Floats:
        """The variance of a pooled z under no fault."""
        return self.noise.inflation(target, length) + self.baseline.doubt[target] * length

    def piece_inflation(self) -> Floats:
        pieces = self.evidence.pieces
        return self.noise.inflation(pieces["target"], pieces["stop"] - pieces["start"])

    def cost(self, target: Integers, length: Integers) -> Floats:
        """What the square of a pooled z must pass."""
        return self.windows.limit_at(target, length) * self.inflation(target, length)

    def prune(self, fraction: float = _HYSTERESIS) -> bool:
        """Remove the pieces that are not significant given the rest, weakest first."""
        count = self.evidence.pieces.size
        while True:
            pieces = self.evidence.pieces
            cost = self.cost(pieces["target"], pieces["stop"] - pieces["start"])
            strength = self.evidence.own_tests() ** 2 / cost
            weak = np.flatnonzero((strength < fraction) & ~pieces["frozen"])
            if not weak.size:
                return pieces.size < count
            self.evidence.set_aside(np.delete(pieces, self._first(pieces, weak, -strength[weak])))

    def _drop_absurd(self) -> None:
        """Set aside readings such as 1e30 first, one to a row: sums cannot rank such tests."""
        evidence = self.evidence
        rows = np.flatnonzero((np.abs(evidence.z) > _ABSURD).any(axis=1))
        while rows.size:
            size = np.where(evidence.aside[rows], 0.0, np.nan_to_num(np.abs(evidence.z[rows])))
            top = size.max(axis=1)
            worst = np.argmax(size >= (1 - TIE) * top[:, None], axis=1)[top > _ABSURD]
            rows = rows[top > _ABSURD]
            evidence.set_aside(np.r_[evidence.pieces, pieces_of(worst, rows, rows + 1)])

    def _grow(self) -> bool:
        """Set aside the significant windows that no better one overlaps."""
        evidence, windows = self.evidence, self.windows
        sums = self._sums = Sums.of(evidence.z, evidence.aside, self._sums)
        self.noise = Noise.fit(sums, self.baseline.dof)
        if self.baseline.active and self.baseline.is_off(sums, self.noise):
            return self.baseline.centre()
        limit = self.cost(self._all, windows.length[:, None])
        handicap = windows.priors.handicap(self._all, windows.length[:, None])
        found, gain = best_windows(*sums, windows.length, windows.stride, limit, handicap)
        candidates = pieces_of(*found.T)
        fresh = np.flatnonzero(~np.isin(self._keys(candidates), self._tried))
        candidates = candidates[self._first(candidates, fresh, gain[fresh])]
        if not candidates.size:
            return False

        parts = [evidence.pieces]
        for window in candidates:
            target, start, stop, _ = window.tolist()
            pieces, shape = self._refined(window, sums)
            covered = (pieces["stop"] - pieces["start"]).sum()
            if shape == "steady" and covered > 0.9 * evidence.rows >= MIN_ROWS:
                total, count = sums.over(target, start, stop)
                free = np.count_nonzero(evidence.aside[:, target]) < evidence.rows / 3
                if free and abs(total) < _SMALL_OFFSET * count and self.baseline.centre():
                    return True
            parts.append(pieces)
        self._tried = np.r_[self._tried, self._keys(candidates)]
        evidence.set_aside(np.concatenate(parts))
        return True

    def _refined(self, window: np.void, sums: Sums) -> tuple[Pieces, Shape]:
        target, start, stop, _ = window.tolist()
        evidence, limit = self.evidence, self.windows.limit[0]
        near = evidence.z[max(0, start - 1) : stop + 1, target]
        if stop - start == 1 and np.count_nonzero(4 * near**2 > limit) == 1:
            return np.array([window]), "loud"
        z = np.where(evidence.aside[:, target], np.nan, evidence.z[:, target])
        noise = self.inflation(np.array(target), np.array([1, min(stop - start, SHORT_RUN)]))
        runs, shape = extent(z, start, stop, limit, *noise.tolist())
        pieces = pieces_of(target, runs[:, 0], runs[:, 1])
        # Patches pass for noise until they are set aside, so they are judged after that.
        if shape != "patchy":
            total, count = sums.over(pieces["target"], pieces["start"], pieces["stop"])
            pieces = pieces[total**2 > count * self.cost(pieces["target"], runs[:, 1] - runs[:, 0])]
        return (pieces if pieces.size else np.array([window])), shape

    def _revise(self) -> bool:
        self.evidence.set_aside(joined(self.evidence))
        changed = self.prune() | self._regroup() | self.exchange()
        return self.prune() | changed

    def exchange(self, among: Integers | None = None) -> bool:
        """Give pieces to the hypothesis that explains them best; of equals, to the first."""
        evidence = self.evidence
        pieces = evidence.pieces.copy()
        loose = np.flatnonzero(~pieces["frozen"]) if among is None else among
        gain = evidence.rivals(loose).z ** 2
        gain -= self.windows.priors.handicap(
            self._all, (pieces["stop"] - pieces["start"])[loose, None]
        )
        top = gain.max(axis=1)
        best = np.argmax(gain >= top[:, None] - TIE * np.abs(top[:, None]), axis=1)
        better = (best != pieces["target"][loose]) & (top > 0)
        advance = top - gain[np.arange(loose.size), pieces["target"][loose]]
        if not better.any():
            return False
        tied = advance <= TIE * top
        chosen = self._first(pieces, loose[better & ~tied], advance[better & ~tied])
        wanted = pieces["target"].copy()
        wanted[loose] = best
        if not chosen.size:
            chosen = loose[better][
                disjoint_claims(pieces[loose[better]], best[better, None].tolist())
            ]
        pieces["target"][chosen] = wanted[chosen]
        evidence.set_aside(pieces)
        return True

    def _regroup(self) -> bool:
        """Search again for the best set, wherever a few pieces share a window."""
        evidence, pieces = self.evidence, self.evidence.pieces
        groups = [one for one in _sharing_a_window(pieces) if len(one) <= _MAX_SET]
        if not groups:
            return False
        freed = np.full((len(groups), max(map(len, groups))), -1)
        for row, group in zip(freed, groups, strict=True):
            row[: len(group)] = group
        start, stop = pieces["start"][freed[:, 0]], pieces["stop"][freed[:, 0]]
        cost = self.cost(self._all, (stop - start)[:, None])
        sets, score = best_sets(evidence, start, stop, cost, freed)
        advance = score - score_sets(evidence, start, stop, cost, freed)
        differs = [
            set(found.tolist()) != set(pieces["target"][group].tolist())
            for found, group in zip(sets, groups, strict=True)
        ]
        better = np.flatnonzero(differs & (advance > 1 + 1e-3 * score))
        seen = seen_spikes(evidence)
        for one in better.tolist():
            for piece in groups[one]:
                if seen[piece] and pieces["target"][piece] not in sets[one]:
                    self.upheld.add((int(pieces["target"][piece]), int(pieces["start"][piece])))
                    better = better[better != one]
        better = self._first(pieces[freed[:, 0]], better, advance[better])
        if not better.size:
            return False
        gone = [piece for one in better for piece in groups[one]]
        new = _pieces_of_sets([sets[one] for one in better], start[better], stop[better])
        evidence.set_aside(np.concatenate([np.delete(pieces, gone), new]))
        return True

    def _first(self, pieces: Pieces, among: Integers, merit: Floats) -> Integers:
        """Those of the pieces `among` that overlap none of higher merit."""
        start, stop = pieces["start"][among], pieces["stop"][among]
        order = np.argsort(-merit, kind="stable")
        return among[unrivalled(start, stop, order, self.evidence.rows)]

    def _keys(self, pieces: Pieces) -> Integers:
        size = self.evidence.rows + 1
        return np.asarray((pieces["target"] * size + pieces["start"]) * size + pieces["stop"])


def _pieces_of_sets(sets: list[Integers], start: Integers, stop: Integers) -> Pieces:
    sizes = [one.size for one in sets]
    targets = np.concatenate([np.zeros(0, np.int64), *sets])
    return pieces_of(targets, np.repeat(start, sizes), np.repeat(stop, sizes))


def _sharing_a_window(pieces: Pieces) -> list[list[int]]:
    """Groups of two or more pieces whose ends lie within a fifth of their length of the first's."""
    length = pieces["stop"] - pieces["start"]
    groups: list[list[int]] = []
    ends = np.column_stack([pieces["start"], pieces["stop"]]).tolist()
    active: list[list[int]] = []
    for index in np.argsort(pieces["start"], kind="stable").tolist():
        if pieces["frozen"][index] or length[index] > _MAX_SET_ROWS:
            continue
        start, stop = ends[index]
        active = [one for one in active if 5 * (start - ends[one[0]][0]) <= length[one[0]]]
        for group in active:
            if 5 * abs(stop - ends[group[0]][1]) <= length[group[0]]:
                group.append(index)
                break
        else:
            active.append([index])
            groups.append(active[-1])
    return [group for group in groups if len(group) > 1]
