"""Whether a parameter has really changed over the campaign.

It is fitted anew with one value for each of a few equal parts, from the sums that are at hand. A
lasting error moves all parts alike, and cancels. It does not where the load has changed, or where a
sensor was calibrated anew, so the parts are compared under their full covariance.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, ndtr

from meterwise.stages.compiled import Flags, Floats
from meterwise.stages.estimation.constants import WANDER
from meterwise.stages.estimation.parameters.layout import Layout, pseudo_inverse
from meterwise.stages.estimation.parameters.sums import Sums


class Trend(NamedTuple):
    """A parameter in each part, with the sd of its departure from the others.

    `change` is that along a straight line, from the start of the first part to the end of the last.
    `p_value` is the chance of such a change, or of such departures, if it has not changed.
    """

    value: Floats
    sd: Floats
    change: float = np.nan
    change_sd: float = np.nan
    p_value: float = np.nan


def trend_of(
    parameter: int,
    layout: Layout,
    sums: Sums,
    value: Floats,
    size: Floats,
    is_known: Flags,
    errors: Floats,
    edges: Floats,
) -> Trend:
    """One parameter's trend.

    `value`, `size` and `is_known` are by value. `errors` is the covariance of the sensors' lasting
    errors, in their own sd. `edges` are the times at which the parts begin and end.
    """
    parts = edges.size - 1
    count = layout.index.shape[1]
    is_split = layout.is_periodic | (np.arange(count) == parameter)
    index = parts * np.arange(count) + layout.part[:, None] * is_split
    design = (index[..., None] == np.arange(parts * count)) * 1.0
    design[~is_known[layout.index[:, parameter]]] = 0.0
    usual = np.median(value[layout.index], axis=0)
    apart = value[layout.index] - usual

    def matrix(table: Floats) -> Floats:
        return np.asarray(np.tensordot(design, table @ design, ([0, 1], [0, 1])))

    sizes = np.repeat(size[layout.index].max(axis=0), parts)
    inverse, is_found = pseudo_inverse(matrix(sums.information), sizes)
    own = slice(parts * parameter, parts * (parameter + 1))
    kept = np.flatnonzero(is_found[own])
    gain = inverse[own][kept]

    def response(table: Floats) -> Floats:
        return np.asarray(gain @ np.tensordot(design, table, ([0, 1], [0, 1])))

    level = usual[parameter] + response(
        sums.gradient + (sums.information @ apart[..., None])[..., 0]
    )
    lasting = response(sums.lasting)
    blame = response(sums.blame)
    covariance = gain @ matrix(sums.noise) @ gain.T + lasting @ errors @ lasting.T + blame @ blame.T
    # No meter keeps its calibration perfectly, so a part of each lasting error comes and goes.
    covariance += np.diag(WANDER**2 * (lasting**2).sum(axis=1))

    trend = Trend(*np.full((2, parts), np.nan))
    trend.value[kept] = level
    if kept.size < 2:
        return trend
    centring = np.eye(kept.size) - 1 / kept.size
    trend.sd[kept] = np.sqrt(np.abs(np.diag(centring @ covariance @ centring)))
    middle = (edges[kept] + edges[kept + 1]) / 2 / (edges[kept[-1] + 1] - edges[kept[0]])
    return _tested(trend, level, covariance, middle)


def _tested(trend: Trend, level: Floats, covariance: Floats, time: Floats) -> Trend:
    """Test for a steady change and for any change, each with half of the chance."""
    differences = np.diff(np.eye(level.size), axis=0)
    weight = np.linalg.pinv(differences @ covariance @ differences.T, hermitian=True)
    rise = np.diff(level)
    run = np.diff(time)
    if not run @ weight @ run > 0:
        return trend
    change_sd = float(run @ weight @ run) ** -0.5
    change = float(run @ weight @ rise) * change_sd**2
    steady = 2 * ndtr(-abs(change) / change_sd)
    of_any_form = chdtrc(rise.size, rise @ weight @ rise)
    p_value = min(min(rise.size, 2) * min(steady, of_any_form), 1.0)
    return trend._replace(change=change, change_sd=change_sd, p_value=float(p_value))
