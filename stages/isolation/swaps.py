"""Two sensors that have changed places, which one fault on either cannot explain."""

import numpy as np

from meterwise.stages.estimation import robust
from meterwise.stages.estimation.constants import CLIP, FROZEN_ROWS
from meterwise.stages.estimation.evidence import Evidence, LastingFault, rows_of
from meterwise.stages.isolation.constants import SWAP_CANDIDATES, SWAP_PAIRS, SWAP_ROWS
from meterwise.stages.isolation.scan import faulty_runs
from meterwise.stages.solvers.compiled import Floats, Integers


def as_swap(
    evidence: Evidence, fault: LastingFault, correlation: Floats, price: float
) -> list[LastingFault]:
    """The two faults of a swap that explains what `fault` would, or none.

    `correlation` is that of the fault's test with all, and `price` the penalty of one run.
    """
    rows = fault.rows[~np.isnan(evidence.open_z[fault.rows, fault.target])]
    if rows.size < FROZEN_ROWS or fault.kind in ("frozen", "saturated"):
        return []
    sample = rows[np.linspace(0, rows.size - 1, SWAP_ROWS).astype(np.int64)]
    pairs = _likely_pairs(evidence, fault.target, sample, correlation)
    if fault.error is not None and evidence.rows - fault.rows.size >= FROZEN_ROWS:
        # A swap that has a date reverses the gap between the two readings. The fault's own ends
        # need not be that date, as the error fades wherever the two flows are alike.
        pairs = [pair for pair in pairs if _gap_reverses(evidence.reading[:, pair])]
    for pair in pairs:
        if not _clears(*_swapped_back(evidence, sample, pair), fault.target, pair):
            continue
        before, after, gain = _swapped_back(evidence, np.arange(evidence.rows), pair)
        rows = rows_of(faulty_runs(np.nan_to_num(gain), price, price / CLIP))
        if (
            rows.size >= FROZEN_ROWS
            # The swap may claim far more rows than the fault had, and must hold in those too.
            and _clears(before[rows], after[rows], gain[rows], fault.target, pair)
            and _steadies(before[:, pair], after[:, pair], rows)
            and _cross_over(evidence.reading[:, pair], rows)
        ):
            drop, (first, second) = float(np.nansum(gain[rows])), pair
            return [
                LastingFault(own, "swap", rows, None, drop, drop - price, partner=other)
                for own, other in ((first, second), (second, first))
            ]
    return []


def _likely_pairs(
    evidence: Evidence, target: int, rows: Integers, correlation: Floats
) -> list[list[int]]:
    """The pairs whose swap would lower the chi-square most, as the linearised tests predict.

    One of the two must be closely related to the target, which keeps the work in step with the
    size of the plant.
    """
    sensors = slice(evidence.model.periods.own)
    z, size_sd = evidence.open_z[rows, sensors], evidence.size_sd[rows, sensors]
    reading = evidence.reading[rows, sensors]
    shown = robust.mean(evidence.z[rows, target] ** 2)
    found = []
    firsts = np.argsort(-np.abs(correlation[sensors]))[:SWAP_CANDIDATES]
    row = np.full(firsts.size, evidence.typical_row(target, rows))
    links = evidence.model.correlations(
        evidence.value[row], evidence.sd[row], evidence.aside[row], firsts
    )
    for first, link in zip(firsts.tolist(), links[:, sensors], strict=True):
        difference = reading[:, [first]] - reading
        own, other = difference / size_sd[:, [first]], -difference / size_sd
        drop = own * (2 * z[:, [first]] - own) + other * (2 * z - other) - 2 * link * own * other
        drop = robust.mean(drop)
        if drop.max() > shown / 2:
            found.append((-drop.max(), *sorted([first, int(drop.argmax())])))
    return [pair for _, *pair in sorted(set(found))[:SWAP_PAIRS]]


def _swapped_back(
    evidence: Evidence, rows: Integers, pair: list[int]
) -> tuple[Floats, Floats, Floats]:
    """The tests before and after a pair is swapped back, and the fall in the chi-square.

    The calibration errors are left out: they were fitted with the swap in the rows, and have taken
    up some of it.
    """
    errors = evidence.errors
    sensors = slice(evidence.model.sensors)
    reading = evidence.reading[rows]
    as_read = evidence.value[rows]
    as_read[:, sensors] += reading - errors.calibrated(reading)
    is_other = ~np.isin(np.arange(sensors.stop), pair)
    as_read[:, sensors] -= errors.calibration.fixed[sensors] * is_other
    swapped = as_read.copy()
    swapped[:, pair] = as_read[:, pair[::-1]]
    # Both are judged by one sd. Else a swap would gain by handing a large reading to a meter with a
    # large percentage, even where it leaves every balance as it was.
    sd = evidence.sd[rows]
    sd[:, pair] = errors.sd(swapped[:, sensors], testing=True, own=evidence.own.at(rows))[:, pair]
    before = evidence.model.test(as_read, sd, evidence.aside[rows])
    after = evidence.model.test(swapped, sd, evidence.aside[rows])
    return before.z, after.z, before.chi2 - after.chi2


def _clears(before: Floats, after: Floats, gain: Floats, target: int, pair: list[int]) -> bool:
    """Whether a swap leaves next to nothing of a fault, as it must: it has no size to fit."""
    shown = robust.median(before[:, target] ** 2)
    left = np.nanmax(np.r_[0.0, robust.median(after[:, [target, *pair]] ** 2)])
    is_small = left <= min(shown / CLIP, CLIP**2 + shown / 1000)
    return bool(is_small and robust.median(gain) >= 0.9 * shown - CLIP * left)


def _steadies(before: Floats, after: Floats, rows: Integers) -> bool:
    """Whether a pair's tests scatter no more once it is swapped back in these rows.

    Two levels may match by chance, but the moves of two readings would not. The scatter is compared
    with that in the same rows before, and with that in the other rows.
    """
    usual, others = robust.scatter(before[rows]), np.delete(before, rows, axis=0)
    if len(others) >= FROZEN_ROWS:
        usual = np.fmax(usual, robust.scatter(others))
    return not (robust.scatter(after[rows]) > usual * (1 + CLIP / np.sqrt(2 * rows.size))).any()


def _gap_reverses(pair: Floats) -> bool:
    """Whether each of two readings is the higher one for some run of rows."""
    gap = pair[: len(pair) - len(pair) % FROZEN_ROWS] @ np.array([1.0, -1.0])
    typical = robust.median(gap.reshape(-1, FROZEN_ROWS).T)
    return bool((typical > 0).any() and (typical < 0).any())


def _cross_over(pair: Floats, rows: Integers) -> bool:
    """Whether each reading takes up the other's at the ends, as chance likenesses do not."""
    for edge in (rows[0], rows[-1] + 1):
        if min(edge, len(pair) - edge) >= FROZEN_ROWS:
            before, after = (
                robust.median(pair[row : row + FROZEN_ROWS]) for row in (edge - FROZEN_ROWS, edge)
            )
            gap, gap_after = before[0] - before[1], after[0] - after[1]
            # Each moves towards the other by half of the whole. One that stays put is no partner.
            moved = (after - before) * np.array([-1, 1]) * np.sign(gap - gap_after)
            if gap * gap_after > 0 or moved.min() < moved.sum() / 4:
                return False
    return True
