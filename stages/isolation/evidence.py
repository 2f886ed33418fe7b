"""A section of a campaign in memory, with its tests kept current as faults are set aside."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from meterwise.stages.core.compiled import Flags, Floats, Integers
from meterwise.stages.isolation.hypotheses import Hypotheses, Tests

GROSS = 12.0
"""A test beyond this is no matter of chance."""

PIECE = np.dtype([("target", "i8"), ("start", "i8"), ("stop", "i8"), ("frozen", "?")])
Pieces = NDArray[Any]
"""Hypotheses that hold from `start` up to `stop`. Of two on one target, the shorter rules."""


def pieces_of(target: ArrayLike, start: ArrayLike, stop: ArrayLike, frozen: bool = False) -> Pieces:
    pieces = np.empty(np.broadcast(target, start, stop).size, PIECE)
    for name, values in zip(
        ("target", "start", "stop", "frozen"), (target, start, stop, frozen), strict=True
    ):
        pieces[name] = values
    return pieces


def spans(start: Integers, stop: Integers) -> tuple[Integers, Integers]:
    """All the rows of some spans, one span after another, and the span that each belongs to."""
    length = stop - start
    span = np.repeat(np.arange(length.size), length)
    return np.arange(span.size) + (start - np.cumsum(length) + length)[span], span


class Pooled(NamedTuple):
    """Windows by hypotheses: the sum of z over the root of its count, and the fault's mean size."""

    z: Floats
    size: Floats


class Evidence:
    """`z` and `size_sd` are the tests of every row, given the `pieces` that are set aside.

    `owner` gives, for each row and hypothesis, the piece that sets it aside, or -1.
    """

    def __init__(self, model: Hypotheses, reading: Floats) -> None:
        self.model, self.given, self.reading = model, reading, reading
        self.rows = len(reading)
        self.z, self.size_sd = np.empty((2, self.rows, model.count))
        self.contradictory = np.zeros(self.rows, np.bool_)
        self.owner = np.full(self.z.shape, -1, np.int32)
        self.aside = np.zeros(self.z.shape, np.bool_)
        self.pieces = np.empty(0, PIECE)
        self._painted = (np.zeros(0, np.int64),) * 2
        self._sd_factor = self._weigh() if model.reading_sd.follows_reading else None
        self._solve(np.arange(self.rows))

    def test(self, rows: Integers | slice, aside: Flags) -> Tests:
        """Some rows, with these hypotheses set aside."""
        factor = None if self._sd_factor is None else self._sd_factor[rows]
        reading = self.reading[rows]
        if self.model.periods.has_tanks:
            before = np.arange(self.rows)[rows] - 1
            reading = self.model.without_echoes(
                reading, self.aside[before] & (before >= 0)[:, None]
            )
        return self.model.test(reading, aside, factor)

    def set_aside(self, pieces: Pieces) -> None:
        """Make these the pieces. Only the rows that change are solved again."""
        order = np.argsort(pieces["start"] - pieces["stop"], kind="stable")
        rows, span = spans(pieces["start"][order], pieces["stop"][order])
        old, new = self._painted, (rows, pieces["target"][order][span])
        self.owner[old] = -1
        self.owner[new] = order[span]
        changed = np.union1d(old[0][self.owner[old] < 0], rows[~self.aside[new]])
        if self.model.periods.has_tanks:
            changed = np.union1d(changed, np.minimum(changed + 1, self.rows - 1))
        self.aside[old], self.aside[new] = False, True
        self.pieces, self._painted = pieces, new
        self._solve(changed)

    def compensate(self, shift: Floats) -> None:
        """Test the readings less `shift`, in units of their sd. A stopped flow stays at zero."""
        self.reading = self.given - shift * self.model.reading_sd(self.given) * (self.given != 0)
        self._solve(np.arange(self.rows))

    def cells(self) -> tuple[Integers, Integers, Integers]:
        """The row, hypothesis and piece of every cell that is set aside, piece by piece."""
        rows, piece = spans(self.pieces["start"], self.pieces["stop"])
        target = self.pieces["target"][piece]
        own = self.owner[rows, target] == piece
        return rows[own], target[own], piece[own]

    def own_tests(self) -> Floats:
        """Each piece's pooled z, given all the other pieces."""
        rows, target, piece = self.cells()
        z = self.z[rows, target]
        tested = ~np.isnan(z)
        count = np.bincount(piece[tested], minlength=self.pieces.size)
        total = np.bincount(piece[tested], z[tested], self.pieces.size)
        return np.asarray(total / np.sqrt(np.maximum(count, 1)))

    def pooled(
        self,
        start: Integers,
        stop: Integers,
        freed: Integers | None = None,
        taken: Integers | None = None,
    ) -> Pooled:
        """The tests of each window, in a world of its own.

        In it, the pieces in its row of `freed` are not set aside and the hypotheses in its row of
        `taken` are. Both may be padded with -1. What is set aside has a z of 0.
        """
        rows, window = spans(start, stop)
        total, count, size = np.zeros((3, start.size, self.model.count))
        for run in self.model.runs(rows.size):
            own, aside = window[run], self.aside[rows[run]]
            for piece in () if freed is None else freed[own].T:
                cells = np.arange(own.size), self.pieces["target"][piece]
                aside[cells] &= self.owner[rows[run], cells[1]] != piece
            for hypothesis in () if taken is None else taken[own].T:
                aside[hypothesis >= 0, hypothesis[hypothesis >= 0]] = True
            tests = self.test(rows[run], aside)
            counts = ~(aside | np.isnan(tests.z))
            _add_up(own, counts, (total, tests.z), (count, 1.0), (size, tests.z * tests.size_sd))
        np.maximum(count, 1.0, out=count)
        return Pooled(total / np.sqrt(count), size / count)

    def rivals(self, which: Integers) -> Pooled:
        """How well each hypothesis would do in the place of each of these pieces.

        One that tests nearly as high while the piece is set aside explains something else, and
        gets 0.
        """
        start, stop = self.pieces["start"][which], self.pieces["stop"][which]
        z, size = self.pooled(start, stop, which[:, None])
        rows, window = spans(start, stop)
        total, count = np.zeros((2, *z.shape))
        for run in self.model.runs(rows.size):
            left = self.z[rows[run]]
            counts = ~(self.aside[rows[run]] | np.isnan(left))
            _add_up(window[run], counts, (total, left), (count, 1.0))
        return Pooled(np.where(4 * total**2 <= z**2 * count, z, 0.0), size)

    def _weigh(self) -> NDArray[np.float32]:
        """Factors that take each percentage of the reconciled reading, where no fault is gross.

        A percentage of the reading itself gives a low reading a low sd. That fattens one tail of
        the tests, too little to matter in a row but enough for false alarms in a campaign. The
        estimates are independent of the tests.
        """
        model, factor = self.model, np.ones(self.given.shape, np.float32)
        for run in model.runs(self.rows):
            tests = model.without_leaks.solve(self.given[run])
            plain = ~(np.abs(tests.z) >= GROSS).any(axis=1) & (tests.dof > 0)
            with np.errstate(invalid="ignore", divide="ignore"):
                ratio = model.reading_sd(model.readings(tests.estimate)) / model.reading_sd(
                    self.given[run]
                )
            np.copyto(factor[run], np.clip(ratio, 0.5, 2.0), where=plain[:, None] & (ratio > 0))
        return factor

    def _solve(self, rows: Integers) -> None:
        for run in self.model.runs(rows.size):
            some = rows[run]
            tests = self.test(some, self.aside[some])
            self.z[some], self.size_sd[some] = tests.z, tests.size_sd
            self.contradictory[some] = tests.contradictory


def _add_up(window: Integers, counts: Flags, *tables: tuple[Floats, Floats | float]) -> None:
    """Add each row's values, where they count, to its window's row of each table."""
    firsts = np.flatnonzero(np.diff(window, prepend=-1))
    for table, values in tables:
        kept = np.where(counts, values, 0.0)
        table[window[firsts]] += (
            kept if firsts.size == window.size else np.add.reduceat(kept, firsts)
        )


def runs_of(flags: Flags) -> tuple[Integers, Integers]:
    """The start and stop of each run of true values."""
    edges = np.flatnonzero(np.diff(flags, prepend=False, append=False))
    return edges[::2], edges[1::2]


def disjoint_claims(pieces: Pieces, claims: list[list[int]]) -> Integers:
    """The pieces that claim no hypothesis in rows where an earlier one does."""
    taken: dict[int, int] = {}
    granted = []
    for place in np.argsort(pieces["start"], kind="stable").tolist():
        _, start, stop, _ = pieces[place].tolist()
        if all(taken.get(one, 0) <= start for one in claims[place]):
            taken.update(dict.fromkeys(claims[place], stop))
            granted.append(place)
    return np.array(granted, np.int64)


def joined(evidence: Evidence) -> Pieces:
    """The pieces, with those of one target and sign made one where they touch or nearly do.

    A piece far stronger than one that encloses it is an event of its own, and stays.
    """
    rows, _, owner = evidence.cells()
    present, first_cell, count = np.unique(owner, return_index=True, return_counts=True)
    pieces, mean = evidence.pieces[present], evidence.own_tests()[present] / np.sqrt(count)
    pieces["start"], pieces["stop"] = rows[first_cell], rows[first_cell + count - 1] + 1
    kept: list[list[int]] = []
    levels: list[float] = []
    nested = []
    for index in np.lexsort((-pieces["stop"], pieces["start"], pieces["target"])).tolist():
        piece, level = list(pieces[index].tolist()), float(mean[index])
        target, start, stop, frozen = piece
        if kept and kept[-1][0] == target:
            _, first, last, was_frozen = kept[-1]
            alike = level * levels[-1] > 0 and not (frozen or was_frozen)
            if stop <= last:
                if not (was_frozen or (alike and abs(level) < 3 * abs(levels[-1]))):
                    nested.append(piece)
                continue
            if alike and 4 * (start - last) <= min(stop - start, last - first):
                kept[-1][2], levels[-1] = stop, max(level, levels[-1], key=abs)
                continue
        kept.append(piece)
        levels.append(level)
    return np.array([tuple(piece) for piece in kept + nested], PIECE)
