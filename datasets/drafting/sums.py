"""Finding the sums of tags that balance.

Among many tags some sum will be near zero by chance. So a sum counts only if it describes the
readings more briefly than its own terms take to name (Rissanen's minimum description length).
"""

import warnings
from itertools import combinations
from math import comb
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Table = NDArray[np.float64]

CLOSES = 0.03
"""A balance may be off by this share of its flow, which is about what two sound meters can be."""

MOST_FLOWS = 150
"""The search grows with the square of the flows, and takes some seconds for so many."""

_MOST_TERMS = 12
_BEAM = 12
"""So many partial sums are carried on for each tag, of each length."""

_BLOCKS = 200
"""The rows are averaged into so many blocks, which takes out most noise and hold-up."""

_INDEPENDENT_BLOCKS = 30
"""Neighbouring blocks are alike, so a campaign counts as at most so many observations."""

_FEWEST_BLOCKS = 3

_STANDSTILL = 0.1
"""Under this share of the usual throughput, the meters' zeros outweigh the flows."""

_LEAST_ODDS = 1.0
"""The logarithm of the odds that a sum needs. Unrelated flows then give one in few campaigns."""

_BEST_CLOSURE = 0.001
"""A sum that closes better than this share does so by luck."""

_LEVEL_WEIGHTS = (0.001, 1.0)
"""A moving plant shows its sums by how the flows move, and a steady one by their levels alone."""


class Sum(NamedTuple):
    """Columns that enter (1) and leave (-1), and the share by which they usually differ."""

    signs: dict[int, int]
    closure: float


def balanced_sums(flows: Table) -> list[Sum]:
    """List the sums that balance among the columns, which have one unit. The shortest are first."""
    blocks = _shares_of_throughput(flows)
    if len(blocks) < _FEWEST_BLOCKS:
        return []
    filled = np.nan_to_num(np.where(np.isnan(blocks), _median(blocks, 0), blocks))
    level = filled.mean(axis=0)
    moves = (filled - level).T @ (filled - level) / len(filled)
    candidates: set[tuple[int, ...]] = set()
    for weight in _LEVEL_WEIGHTS:
        for first in range(level.size):
            candidates |= _partial_sums(moves + weight * np.outer(level, level), first)
    table = np.array(sorted(candidates), float).reshape(-1, level.size)
    # Events can put a true sum out by some per cent on average, but not by a quarter.
    table = table[np.abs(table @ level) < 0.25 * np.abs(table) @ np.abs(level) / 2]
    scored = []
    for signs in table:
        columns = np.flatnonzero(signs)
        terms = blocks[:, columns] * signs[columns]
        odds, closure = _evidence(terms, level.size)
        if odds > _LEAST_ODDS and closure < CLOSES and _needs_every_term(terms, odds, level.size):
            found = Sum({int(column): int(signs[column]) for column in columns}, closure)
            scored.append((columns.size, -odds, found))
    scored.sort(key=lambda entry: entry[:2])
    # Two sums that are much alike can both hold only if the tags in which they differ balance too.
    # Otherwise the less likely one lacks a small stream, or has a look-alike in some tag's place.
    supports = {frozenset(found.signs) for *_, found in scored}
    sums = []
    for count, rank, found in scored:
        likelier = (other for _, better, other in scored if better < rank)
        differences = {frozenset(found.signs.keys() ^ other.signs.keys()) for other in likelier}
        if all(len(difference) >= count for difference in differences - supports):
            sums.append(found)
    return sums


def _median(table: Table, axis: int) -> Table:
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # nothing but gaps
        return np.asarray(np.nanmedian(table, axis=axis))


def _shares_of_throughput(flows: Table) -> Table:
    """The median of each block of rows, over the plant's throughput in it, unless it stood still.

    All flows follow the throughput, so that a sum follows it too is no evidence.
    """
    blocks = np.array(
        [_median(rows, 0) for rows in np.array_split(flows, min(_BLOCKS, len(flows)))]
    )
    usual = _median(np.abs(blocks), 0)
    throughput = _median(np.abs(blocks) / np.where(usual > 0, usual, np.nan), 1)
    is_running = throughput > _STANDSTILL
    return np.asarray(blocks[is_running] / throughput[is_running, None])


def _needs_every_term(terms: Table, odds: float, columns: int) -> bool:
    """Whether no part of a sum is as likely as the whole. A trickle added to a balance is not."""
    count = terms.shape[1]
    sizes = {2, 3, count - 2, count - 1} & set(range(2, count))
    parts = (part for size in sizes for part in combinations(range(count), size))
    return all(_evidence(terms[:, part], columns)[0] < odds for part in parts)


def _partial_sums(products: Table, first: int) -> set[tuple[int, ...]]:
    """Add one column after another to `first`, and keep the sums whose mean square is least."""
    count = len(products)
    beam = np.eye(count)[[first]]
    found = set()
    for _ in range(min(_MOST_TERMS, count) - 1):
        cross = beam @ products
        square = (cross * beam).sum(axis=1, keepdims=True) + np.diag(products)
        squares = np.where(beam != 0, np.inf, [square + 2 * cross, square - 2 * cross])
        best = np.argsort(squares, axis=None)[: 3 * _BEAM]
        best = best[np.isfinite(squares.flat[best])]
        is_taken_off, row, column = np.unravel_index(best, squares.shape)
        longer = beam[row]
        longer[np.arange(best.size), column] = 1 - 2 * is_taken_off
        beam = np.array(list(dict.fromkeys(map(tuple, longer)))[:_BEAM])
        leading = beam[np.arange(len(beam)), (beam != 0).argmax(axis=1)]
        found |= set(map(tuple, (beam * leading[:, None]).astype(int).tolist()))
    return found


def _spread(values: Table) -> Table:
    """The mean distance from the median, of the three quarters that lie nearest."""
    distance = np.sort(np.abs(values - np.median(values, axis=0)), axis=0)
    return np.asarray(distance[: 1 + 3 * len(values) // 4].mean(axis=0))


def _evidence(terms: Table, columns: int) -> tuple[float, float]:
    """The log odds of a sum over chance, and the share by which it usually fails to close."""
    terms = terms[~np.isnan(terms).any(axis=1)]
    if len(terms) < _FEWEST_BLOCKS or not terms.any():
        return -np.inf, np.inf
    flow = float(np.abs(terms).sum(axis=1).mean()) / 2
    residual = terms.sum(axis=1)
    closure = float(np.median(np.abs(residual))) / flow
    by_level = -np.log(max(closure, _BEST_CLOSURE))
    # With nothing but noise, the residual moves as much as its terms together. Half as much
    # is not yet evidence, since the throughput is itself taken from these flows.
    rounding = _BEST_CLOSURE**2 * flow
    steadier = (np.linalg.norm(_spread(terms)) + rounding) / (_spread(residual) + rounding)
    by_movement = min(len(terms) - 1, _INDEPENDENT_BLOCKS) * max(np.log(steadier / 2), 0)
    count = terms.shape[1]
    alike = comb(columns, count) * 2 ** (count - 1) * (min(columns, _MOST_TERMS) - 1)
    return float(by_level + by_movement - np.log(float(alike))), closure
