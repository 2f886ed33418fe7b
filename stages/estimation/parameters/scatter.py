"""What the rows' own estimates of the parameters show, beyond the errors that were expected.

A row's *score* is how far it alone would move a parameter, in its own sd.
"""

import numpy as np
import pandas as pd
from scipy.ndimage import median_filter

from meterwise.stages.compiled import Flags, Floats, Integers
from meterwise.stages.estimation import robust
from meterwise.stages.estimation.parameters.sums import Sums

_SPIKE = 5.5
"""Normal noise gives a score of this size once in 25 million rows."""

_NEIGHBOURS = 9
"""The median of so many rows follows a step in the parameter, and not a spike of up to four."""

_SILENT = 1e-6
"""A row with under this share of the usual information has no score, but only rounding."""

_FEWEST_PAIRS = 8

_SCATTERS = 1.5
"""Scores whose variance is under this may be noise that is a little above its stated size."""


def scores(sums: Sums) -> Floats:
    """Rows by parameters, with NaN where a row says nothing."""
    information = sums.row_information
    is_heard = information > _SILENT * information.mean(axis=0)
    return np.asarray(sums.row_gradient / np.sqrt(np.where(is_heard, information, np.nan)))


def spikes(sums: Sums) -> Flags:
    """Mark the rows whose score stands far out from those of their neighbours."""
    is_spike = np.zeros(len(sums.chi2), np.bool_)
    for score in scores(sums).T:
        rows = np.flatnonzero(~np.isnan(score))
        if rows.size > _NEIGHBOURS:
            apart = score[rows] - median_filter(score[rows], _NEIGHBOURS, mode="mirror")
            usual = max(robust.size(apart[:, None]).item(), 1.0)
            is_spike[rows] |= np.abs(apart) > _SPIKE * usual
    return is_spike


def inflation(score: Floats, around: Integers, part: Integers) -> Floats:
    """By parameter: the variance of a long sum of scores, over that of independent unit ones.

    The scores are taken about their mean in each group of `around`. With v their variance and r
    the correlation of neighbours, it is v (1 + r) / (1 - r). The median over the campaign's parts
    is taken, so that a step in one of them does not pass for noise.
    """
    factors = []
    for own, groups in zip(score.T, around.T, strict=True):
        rows = pd.DataFrame({"score": own, "group": groups, "part": part}).dropna()
        by_group = rows.groupby(["part", "group"])["score"]
        count = by_group.transform("size")
        rows["square"] = (rows["score"] - by_group.transform("mean")) ** 2 * count / (count - 1)
        rows["change"] = by_group.diff() ** 2 / 2
        by_part = rows.groupby("part").agg(
            variance=("square", "mean"), change=("change", "mean"), pairs=("change", "count")
        )
        by_part = by_part[by_part["pairs"] >= _FEWEST_PAIRS]
        # Half the squared change from row to row is v (1 - r).
        memory = (2 * by_part["variance"] / by_part["change"] - 1).clip(1, by_part["pairs"])
        factors.append((by_part["variance"] * memory).median())
    return np.asarray(np.fmax(factors, 1.0))


def slack(sums: Sums) -> Floats:
    """By parameter: the sd with which it seems to move about its value, or 0."""
    score = scores(sums)
    variance = robust.mean(score**2)
    information = robust.mean(np.where(np.isnan(score), np.nan, sums.row_information))
    is_shown = variance > _SCATTERS
    return np.asarray(np.sqrt(is_shown * np.abs(variance - 1) / np.where(is_shown, information, 1)))
