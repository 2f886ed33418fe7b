"""Where a fault really holds, in and around the window that detected it."""

from typing import Literal

import numpy as np

from meterwise.stages.core.compiled import Floats, Integers
from meterwise.stages.isolation.scan import faulty_runs

SHORT_RUN = 16

Shape = Literal["loud", "patchy", "steady"]
"""Single rows show the fault; or short runs of rows do, and not all of them; or only the whole."""


def extent(
    z: Floats, start: int, stop: int, limit: float, alone: float, pooled: float
) -> tuple[Integers, Shape]:
    """Rows of (start, stop), from a test in every row that is NaN where it does not count.

    `limit` is for the square of one row's test. `alone` and `pooled` are the noise's inflation for
    one row and for a short run.
    """
    first, last = max(0, 2 * start - stop - 2), min(z.size, 2 * stop - start + 2)
    inner = z[start:stop][~np.isnan(z[start:stop])]
    sign = np.sign(inner.sum())
    inner = sign * inner
    shape: Shape = "steady"
    level, variance, floor = inner.mean(), pooled, -3 * np.sqrt(alone)
    high = np.sort(inner[inner > np.sqrt(limit * alone)])
    means = inner[: inner.size - inner.size % SHORT_RUN].reshape(-1, SHORT_RUN).mean(axis=1)
    if 2 * high.sum() > inner.sum():
        level, shape = high[high.size // 10], "loud"
        variance, floor = level**2 / limit, -level
    elif (
        means.size > 3
        and (raised := (means.clip(0) ** 2).mean() - pooled / SHORT_RUN) > 1.5 * level**2
    ):
        level, shape = raised / level, "patchy"
    # The log-likelihood ratio of each row, for a shift of `level` against none.
    score = np.nan_to_num(level * (np.maximum(sign * z[first:last], floor) - level / 2) / variance)
    if shape == "steady":
        limit = min(limit, level**2 * inner.size / variance)
    runs = first + faulty_runs(score, 0.45 * limit, first == 0, last == z.size)
    return runs[(runs[:, 0] < stop) & (runs[:, 1] > start)], shape
