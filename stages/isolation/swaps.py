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
        (before, chi2_before), (after, chi2_after) = (
            _solved(evidence, sample, swapped) for swapped in ([], pair)
        )
        # A swap has no size to fit, so it must leave next to nothing of the fault.
        shown = robust.median(before[:, fault.target] ** 2)
        left = np.nanmax(np.r_[0.0, robust.median(after[:, [fault.target, *pair]] ** 2)])
        removed = robust.median(chi2_before - chi2_after)
        if left > min(shown / CLIP, CLIP**2 + shown / 1000) or removed < 0.9 * shown - CLIP * left:
            continue
        every = np.arange(evidence.rows)
        (before, chi2_before), (after, chi2_after) = (
            _solved(evidence, every, swapped) for swapped in ([], pair)
        )
        gain = np.nan_to_num(chi2_before - chi2_after)
        rows = rows_of(faulty_runs(gain, price, price / CLIP))
        if (
            rows.size >= FROZEN_ROWS
            and _steadies(before[:, pair], after[:, pair], rows)
            and _cross_over(evidence.reading[:, pair], rows)
        ):
            drop, (first, second) = float(gain[rows].sum()), pair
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


def _solved(evidence: Evidence, rows: Integers, pair: list[int]) -> tuple[Floats, Floats]:
    """The tests and the chi-square with a pair swapped back, and with no calibration.

    The calibration errors were fitted with the swap in the rows, and have taken up some of it.
    """
    errors, sensors = evidence.errors, slice(evidence.model.sensors)
    value, sd, reading = evidence.value[rows], evidence.sd[rows], evidence.reading[rows]
    value[:, sensors] += reading - errors.calibrated(reading)
    value[:, sensors] -= errors.calibration.fixed[sensors] * ~np.isin(np.arange(sensors.stop), pair)
    value[:, pair] = value[:, pair[::-1]]
    sd[:, pair] = errors.sd(value[:, sensors], testing=True)[:, pair]
    tests = evidence.model.test(value, sd, evidence.aside[rows])
    return tests.z, tests.chi2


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
