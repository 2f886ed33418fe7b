"""Each balance's own doubt: how far it may fail to close while every meter is sound.

No lag follows a level controller, a batch or a tag that is scanned late. What is left over belongs
to the balance, as a variance Q(t), and not to its meters. As Q grows the estimates tend to the
readings, so too much doubt does little harm.

The search needs a Q that a fault cannot raise. `Doubt` gives one, from two things that only
hold-up does: it follows a move that shows on both sides of the balance, and it is given back. The
estimates also take in whatever else the imbalance shows nearby (`local_doubt`).
"""

from typing import NamedTuple, Self

import numpy as np
from scipy.ndimage import maximum_filter1d, median_filter, uniform_filter1d
from scipy.signal import lfilter
from scipy.special import chdtri

from meterwise.stages.compiled import Flags, Floats
from meterwise.stages.estimation import robust
from meterwise.stages.estimation.constants import LEAST_MARGIN
from meterwise.stages.model.measured import NodeFlows
from meterwise.stages.model.periods import interpolated

MEMORIES = (1, 4, 16)
"""For how many rows a move may unsettle a balance. A longer memory is fitted as a hold-up."""

WINDOWS = (1, 5, 25, 125)
"""The rows over which an imbalance is held against the noise. A longer window shows less doubt."""

_CHANCE_OF_DOUBT = 0.003
"""The chance that noise alone puts a balance in doubt. This is 3 sd."""

_OFTEN = 0.02
"""A balance that plainly misses in this share of the rows is taken to miss slightly in others."""

_UNSEEN = 1.0
"""Such a balance keeps a doubt of up to this share of its noise, which no window would show.

It is never more than the mean doubt that the windows do show.
"""

_SHARES = 4.0 ** np.arange(-5, 1)
"""The shares of a move's square that are tried as Q. An imbalance cannot exceed its move."""

_LEAST_EVIDENCE = 40.0
"""The chi-square that a share must remove. Neighbouring rows are alike, so this is about 3 sd."""

_OUTLIER = 25.0
"""No row counts for more chi-square than this, so that a brief fault cannot buy a share."""

_SPELL_ROWS, _MOST_OF_A_SPELL = 32, 12.0
"""No spell of so many rows gives more evidence than this. Hold-up shows at every move, while an
upset that comes with a move or two is an event.
"""

_NEARBY_ROWS = 4 * MEMORIES[-1] + 1
"""In the half of these that follow a move, even the slowest side has made most of it."""

_FEWEST_EVENTS, _MOST = 4, 2 / 3
"""So many outliers, and this share of all, must come with a move before that is taken as the rule.

A spike beside a stream with no meter moves both sides of one node, and misses at two.
"""

_LEVEL_ROWS = 101
"""The running median of so many rows takes out offsets and lasting faults, and leaves hold-up."""

_BRIEF_ROWS = 9
"""The running median of so many rows takes out the misses of a few scans that follow each other."""

_GIVEN_BACK = 4.0
"""Per row, sums of hold-up vary so many times less over a long time than over a short one.

Sums of noise or of a fault never do.
"""

_NO_NOISE = 30.0
"""An imbalance that swings by so many sd in most rows is no noise, so less evidence will do."""

_BEYOND_NOISE = 3.0
"""A move or a swing counts from so many sd of the noise."""


class Doubt(NamedTuple):
    """What a campaign has shown of each balance that may hold something up.

    Attributes
    ----------
    steady
        The variance that it has at all times, as behind a batch vessel.
    kept
        What each row adds to the variance of a long sum of those misses.
    share
        The share of the square of a recent move that adds to this.
    memory
        For how many rows the imbalance stays alike.
    least_move
        A move below this size is noise.
    is_scanned_apart
        Whether a sudden move may upset any balance for a row, as the tags are read out of step.
    """

    steady: Floats
    kept: Floats
    share: Floats
    memory: Floats
    least_move: Floats
    is_scanned_apart: bool = False

    @property
    def follows_moves(self) -> Flags:
        """The balances whose doubt changes from row to row."""
        return (self.share > 0) | self.is_scanned_apart

    @classmethod
    def none(cls, count: int) -> Self:
        """Balances that always close."""
        return cls(
            np.zeros(count), np.zeros(count), np.zeros(count), np.ones(count), np.zeros(count)
        )

    @classmethod
    def of(cls, sides: NodeFlows, imbalance: Floats, variance: Floats) -> Self:
        """Learn from each row's `imbalance`, of which the error model explains a `variance`."""
        noise = np.nan_to_num(np.sqrt(robust.median(variance)))
        changes = [robust.size(np.diff(side, axis=0)) for side in (sides.inflow, sides.outflow)]
        least_move = _BEYOND_NOISE * np.maximum(noise, np.maximum(*changes) / np.sqrt(2))
        steady, kept, memory = _given_back(imbalance, noise)

        level = np.nan_to_num(interpolated(imbalance))
        level = np.column_stack([median_filter(series, _LEVEL_ROWS) for series in level.T])
        square = (imbalance - level) ** 2 / (variance + steady)
        share, best = np.zeros(noise.size), np.full(noise.size, _LEAST_EVIDENCE)
        for rows in MEMORIES:
            moves = _moves(sides, np.full(noise.size, rows), least_move) / (variance + steady)
            own_share, evidence = _fitted_share(square, moves)
            is_better = (evidence > best) & (steady == 0)
            share[is_better] = own_share[is_better]
            best[is_better] = evidence[is_better]
            memory[is_better] = rows
        sudden = _moves(sides, np.ones(noise.size), least_move)
        is_apart = _is_scanned_apart(imbalance - level, variance, sudden)
        return cls(steady, kept, share, memory, least_move, is_apart)

    def variance(self, sides: NodeFlows) -> Floats:
        """Q, as rows by balances."""
        moves = _moves(sides, self.memory, self.least_move)
        imbalance = np.nan_to_num(interpolated(sides.imbalance))
        # Hold-up cannot exceed its move, so a miss beyond all that moves nearby is not excused.
        largest = np.sqrt(maximum_filter1d(moves, _NEARBY_ROWS, axis=0))
        swing = np.minimum(_swing(sides.inflow), _swing(sides.outflow))
        most = np.maximum(largest, swing) + self.least_move
        is_event = np.abs(imbalance - np.median(imbalance, axis=0)) > most
        passing = self.share * moves * ~is_event
        if self.is_scanned_apart:
            # A miss that lasts is not excused, or a plant that never rests would hide it.
            sudden = _moves(sides, np.ones(self.memory.size), self.least_move) / LEAST_MARGIN
            level = median_filter(imbalance, (_BRIEF_ROWS, 1), mode="mirror")
            lasting = np.abs(level - np.median(level, axis=0))
            is_lasting = lasting > np.maximum(np.abs(imbalance - level), self.least_move)
            passing = np.maximum(passing, sudden * ~is_lasting)
        return self.steady + passing


def local_doubt(
    imbalance: Floats, variance: Floats, holds_up: Flags, noise_carry: float, rows: int
) -> Floats:
    """The excess of each squared imbalance over its `variance`, in the windows that show one.

    A balance is in doubt wherever it shows a little, if it `holds_up` or often shows much. For any
    other it takes more than noise would show anywhere in a campaign of so many `rows`.
    """
    square = imbalance**2 / variance
    tries = len(WINDOWS) * rows * holds_up.size
    excess = _excess(square, _CHANCE_OF_DOUBT / tries, noise_carry)
    is_unsettled = holds_up | (np.count_nonzero(excess, axis=0) > _OFTEN * len(square))
    excess[:, is_unsettled] = _excess(square[:, is_unsettled], _CHANCE_OF_DOUBT, noise_carry)
    usual = np.minimum(excess.mean(axis=0), _UNSEEN) * is_unsettled
    return np.asarray(np.nan_to_num(np.maximum(excess, usual) * variance))


def _excess(square: Floats, chance: float, noise_carry: float) -> Floats:
    """How far the squared tests nearby are above 1, where noise has so small a chance of it."""
    is_known = ~np.isnan(square)
    square, excess = np.nan_to_num(square), np.zeros(square.shape)
    memory = (1 + noise_carry**2) / (1 - noise_carry**2)  # of the squares of AR(1) noise
    for rows in WINDOWS:
        # A wider window sees only what is left, so that a brief upset is not smeared over it.
        mean = uniform_filter1d(square / (1 + excess), rows, axis=0, mode="constant")
        known = uniform_filter1d(is_known * 1.0, rows, axis=0, mode="constant")
        freedom = np.maximum(np.arange(rows + 1) / memory, 1.0)
        limit = (chdtri(freedom, chance) / freedom)[np.rint(known * rows).astype(np.int64)]
        mean /= np.maximum(known, 1 / rows)
        excess = np.where(mean > limit, np.maximum(excess, mean - 1), excess)
    return excess


def _moves(sides: NodeFlows, memory: Floats, least_move: Floats) -> Floats:
    """The square of how far both sides of each balance have moved lately.

    A faulty meter moves only its own side. But a stock may make up for a flow on the same side, and
    so may a fraction. There any two variables count, of which a faulty meter moves only one.
    """
    by_side = np.array([_moved(side, memory) for side in (sides.inflow, sides.outflow)])
    moved = by_side.min(axis=0)
    moved[-2:] = by_side.max(axis=0)[-2:]  # here the other side has had no time to follow
    if sides.effect_on.size:
        effects = _moved(sides.effects, memory[sides.effect_on])
        for balance in np.unique(sides.effect_on).tolist():
            in_order = np.sort(effects[:, sides.effect_on == balance], axis=1)
            moved[:, balance] = np.maximum(moved[:, balance], in_order[:, -2:].min(axis=1))
    return np.asarray(np.maximum(moved**2 - least_move**2, 0.0))


def _swing(series: Floats) -> Floats:
    """The range of each series in the rows nearby."""
    series = np.nan_to_num(interpolated(series))
    above, below = (maximum_filter1d(way * series, _NEARBY_ROWS, axis=0) for way in (1, -1))
    return np.asarray(above + below)


def _moved(series: Floats, memory: Floats) -> Floats:
    """How far each series is from where it has been over its last `memory` rows."""
    series = np.nan_to_num(interpolated(series))
    series = series - series[:1]
    recent = np.empty(series.shape)
    for rows in np.unique(memory).tolist():
        kept = rows / (1 + rows)
        recent[:, memory == rows] = lfilter([1 - kept], [1, -kept], series[:, memory == rows], 0)
    # One side follows the other by a row or two.
    return np.asarray(maximum_filter1d(np.abs(series - recent) * (1 + 1 / memory), 5, axis=0))


def _fitted_share(square: Floats, moves: Floats) -> tuple[Floats, Floats]:
    """The likeliest share by which the `moves` raise each squared imbalance, and its evidence."""
    is_known: Flags = ~np.isnan(square + moves)
    # Noise that is larger than stated is there when nothing moves too.
    at_rest = np.where(is_known & (moves == 0), np.sqrt(square), np.nan)
    scatter = np.maximum(robust.size(at_rest), 1.0) ** 2
    rows, balances = np.nonzero(is_known & (moves > 0))
    square, moves = (table[rows, balances] / scatter[balances] for table in (square, moves))

    spells = -(-len(is_known) // _SPELL_ROWS)

    def deviance(share: float) -> Floats:
        variance = 1 + share * moves
        terms = np.minimum(square / variance, _OUTLIER) + np.log(variance)
        sums = np.bincount(balances * spells + rows // _SPELL_ROWS, terms, scatter.size * spells)
        return sums.reshape(scatter.size, spells).astype(np.float64)

    by_spell = deviance(0.0) - np.array([deviance(share) for share in _SHARES])
    evidence = np.minimum(by_spell, _MOST_OF_A_SPELL).sum(axis=2)
    return _SHARES[evidence.argmax(axis=0)], evidence.max(axis=0)


def _is_scanned_apart(miss: Floats, variance: Floats, moves: Floats) -> bool:
    """Whether the balances' outliers come with sudden `moves`, as when tags are read out of step.

    Only some of the moves fall between two scans, so no share fits them all.
    """
    is_outlier = miss**2 > _OUTLIER * variance
    is_covered = is_outlier & (miss**2 < 2 * moves)
    events = np.count_nonzero(np.diff(is_covered.any(axis=1) * 1) > 0)
    return bool(events >= _FEWEST_EVENTS and is_covered.sum() > _MOST * is_outlier.sum())


def _given_back(imbalance: Floats, noise: Floats) -> tuple[Floats, Floats, Floats]:
    """`steady`, `kept` and `memory`, of each imbalance whose running sum stays bounded."""
    lengths = 2 ** np.arange(int(np.log2(len(imbalance) / 12)) + 1)
    # For white noise, each of these is the variance of one row.
    spectrum = np.array(
        [
            robust.size(robust.bends(imbalance, rows, max(1, rows // 4))) ** 2 * rows / 6
            for rows in lengths.tolist()
        ]
    )
    peak, memory = spectrum.max(axis=0), lengths[spectrum.argmax(axis=0)]
    needed = np.where(peak > (_NO_NOISE * noise) ** 2, np.sqrt(_GIVEN_BACK), _GIVEN_BACK)
    is_bounded = (peak > needed * spectrum[-1]) & (peak > (_BEYOND_NOISE * noise) ** 2)
    is_bounded &= spectrum[-1] > 0
    return peak / memory * is_bounded, spectrum[-1] * is_bounded, np.where(is_bounded, memory, 1.0)
