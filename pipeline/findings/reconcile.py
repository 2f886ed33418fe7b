"""What a reconciled campaign shows."""

from collections.abc import Iterator

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from scipy.special import bdtrc, ndtri

from meterwise.pipeline.findings.keys import (
    key_findings,
    limit_findings,
    standard_findings,
    state_findings,
)
from meterwise.pipeline.findings.parameters import parameter_findings
from meterwise.pipeline.findings.wording import LEVEL, Finding, Line, counted, extent, share
from meterwise.schemas.dataset import texts
from meterwise.schemas.errors import listing
from meterwise.schemas.models.campaign import describe_time
from meterwise.schemas.results.reconcile import ROW_STATUSES
from meterwise.stages.reconciliation.steadiness import NOT_STEADY, is_unsteady

_ROW_TROUBLES = {
    "no_readings": "No readings at all",
    "no_redundancy": "Nothing checks the readings",
    "ill_conditioned": "No result, as the uncertainties or coefficients span too many orders of "
    'magnitude (a sensor\'s "range" sets wild readings aside)',
    "not_converged": "No result, as no solution of the equations was found (look for a wild "
    'reading, exact values that disagree, or a poor "nominal")',
    "infeasible": "No result, as the exact values cannot be met within min and max",
    "unlinked": "Each period is balanced alone, as they could not be solved together",
    "impossible_state": "No result, as a state of water or steam cannot exist",
}


def reconcile_findings(result: xr.Dataset) -> Iterator[Line]:
    """Describe the rows with no result, the global test, and the sensors that stand out."""
    rows = result[["status", "converged", "gaps", "unobservable", "p_value"]].compute()
    yield from key_findings(result)
    yield from parameter_findings(result)
    yield extent(result, int(rows["gaps"].sum()))
    yield from state_findings(result)
    yield from standard_findings(result)
    status = rows["status"].to_numpy()
    for name, trouble in _ROW_TROUBLES.items():
        if (hit := np.flatnonzero(status == ROW_STATUSES.index(name))).size:
            first = describe_time(rows["time"].to_numpy()[hit[0]], result.attrs.get("timezone"))
            yield f"{trouble}: {counted(hit.size, 'row')}, first at {first}."
    yield from limit_findings(result)
    solved = rows["converged"].to_numpy()
    if (unobservable := rows["unobservable"].to_numpy()[solved]).any():
        yield Finding(
            f"In {counted(int(np.count_nonzero(unobservable)), 'row')} the readings leave up to "
            f"{counted(unobservable.max(), 'variable')} unobservable, with NaN as the estimate.",
            "Close the gaps in the readings, or add a meter.",
            causes=("unobservable variables",),
        )
    tested = int(rows["p_value"].count())
    if not tested:
        return
    failed = int((rows["p_value"] < LEVEL).sum())
    yield (
        f"The global test fails in {failed:,} of {counted(tested, 'row')} "
        f"({share(failed, tested)}); chance alone gives {100 * LEVEL:g} %."
    )
    if "standard" not in result.attrs:  # isolate names the causes, and tells hold-up from a fault
        yield "That test is of the readings as they stand. The estimates are without the faults."
        return
    if NOT_STEADY not in result.attrs.get("notes", ()) and is_unsteady(result):
        yield NOT_STEADY
    yield from _outstanding_sensors(result, tested)


def _outstanding_sensors(result: xr.Dataset, rows: int) -> Iterator[Line]:
    """Name the sensors whose test is the row's largest, and fails, more often than by chance.

    Each of n sensors is tested at the level p = 0.05 / n (Bonferroni's correction). A sensor that
    tops k rows is named if P(X >= k) <= p, where X is binomial over the rows with chance p.
    """
    z = result["z"]
    chance, threshold = LEVEL / z.sizes["sensor"], _threshold(z)
    counts = _count_tops(z, threshold)
    tail = bdtrc(np.maximum(counts - 1, 0), rows, chance)
    # With a single row the tail equals `chance`, and rounding must not decide the test.
    notable = (counts > 0) & (tail <= chance * (1 + 1e-9))
    if not notable.any():
        yield Finding(
            "No sensor's measurement test stands out.",
            "Run isolate to pool the rows and find smaller biases."
            if z.sizes["time"] > 1
            else "With more rows, isolate would find smaller biases.",
        )
        return
    names = texts(z["sensor"])
    ranked = [sensor for sensor in np.argsort(-counts, kind="stable") if notable[sensor]]
    listed = listing(
        (f"{names[sensor]} ({counted(counts[sensor], 'row')})" for sensor in ranked), 5
    )
    yield Finding(
        f"The largest measurement test, beyond |z| = {threshold:.1f}, belongs to: {listed}.",
        "Check these meters, and their stated uncertainty, first.",
    )


def _threshold(z: xr.DataArray) -> float:
    return float(-ndtri(LEVEL / z.sizes["sensor"] / 2))


def _count_tops(z: xr.DataArray, threshold: float) -> NDArray[np.int64]:
    """Count, for each sensor, the rows where its |z| is the largest and fails."""
    size = abs(z).fillna(0.0)
    top = size.max("sensor", skipna=False)
    # Sensors that the balances cannot tell apart share the top.
    return np.asarray(((size >= top * (1 - 1e-9)) & (top > threshold)).sum("time"))
