"""What a dataset shows, in plain sentences."""

from collections.abc import Iterator

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from scipy.special import bdtrc, ndtri

from meterwise.schemas.campaign import describe_time
from meterwise.schemas.dataset import texts
from meterwise.schemas.errors import listing
from meterwise.schemas.results import CATEGORIES, ROW_STATUSES

_LEVEL = 0.05
_ROW_TROUBLES = {
    "no_readings": "No readings at all",
    "no_redundancy": "Nothing checks the readings",
    "ill_conditioned": "No result, as the uncertainties or coefficients span too many orders of "
    'magnitude (a sensor\'s "range" sets wild readings aside)',
}


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def _share(part: int, whole: int) -> str:
    percent = 100 * part / whole
    return "under 0.1 %" if 0 < percent < 0.1 else f"{percent:.1f} %".replace(".0 ", " ")


def _rows(dataset: xr.Dataset) -> str:
    time, zone = dataset["time"].to_numpy(), dataset.attrs.get("timezone")
    if time.dtype.kind != "M":
        return counted(time.size, "row")
    ends = dict.fromkeys(describe_time(end, zone) for end in (time.min(), time.max()))
    return f"{counted(time.size, 'row')}, {' to '.join(ends)}"


def _extent(dataset: xr.Dataset, gaps: int) -> str:
    share = _share(gaps, dataset.sizes["time"] * dataset.sizes["sensor"])
    return f"{_rows(dataset)}; {share} of the readings are gaps."


def plant_findings(plant: xr.Dataset) -> Iterator[str]:
    streams, nodes = int(plant["is_stream"].sum()), int(plant["is_node"].sum())
    counts = {
        "stream": streams,
        "other variable": plant.sizes["variable"] - streams,
        "node": nodes,
        "equation": plant.sizes["balance"] - nodes,
        "sensor": plant.sizes["sensor"],
    }
    parts = ", ".join(counted(number, noun) for noun, number in counts.items() if number)
    yield f"{plant.attrs['name']}: {parts}."


def campaign_findings(campaign: xr.Dataset, gaps: xr.DataArray) -> Iterator[str]:
    """`gaps` counts each sensor's missing readings."""
    rows, missing = campaign.sizes["time"], gaps.to_numpy()
    yield _extent(campaign, missing.sum())
    names = texts(campaign["sensor"])
    if worst := [one for one in np.argsort(-missing, kind="stable") if missing[one]]:
        shares = (f"{names[one]} ({_share(missing[one], rows)})" for one in worst)
        yield f"Most gaps: {listing(shares, 5)}."


def classify_findings(result: xr.Dataset) -> Iterator[str]:
    result = result.compute()
    names = {one: texts(result["variable"][result["category"] == one]) for one in CATEGORIES}
    parts = ", ".join(f"{len(members):,} {one}" for one, members in names.items() if members)
    yield f"{parts}; {counted(int(result['dof']), 'redundancy equation')}."
    if hidden := names["unobservable"]:
        witness = result["witness"].sel(variable=hidden[0]).to_numpy().item()
        yield f"Unknown without another sensor: {listing(hidden)}. {hidden[0]} is {witness}."
    if unchecked := names["nonredundant"]:
        yield f"Measured, but a fault there would go unseen: {listing(unchecked)}."


def reconcile_findings(result: xr.Dataset) -> Iterator[str]:
    rows = result[["status", "gaps", "unobservable", "p_value"]].compute()
    yield _extent(result, int(rows["gaps"].sum()))
    status = rows["status"].to_numpy()
    for name, trouble in _ROW_TROUBLES.items():
        if (hit := np.flatnonzero(status == ROW_STATUSES.index(name))).size:
            first = describe_time(rows["time"].to_numpy()[hit[0]], result.attrs.get("timezone"))
            yield f"{trouble}: {counted(hit.size, 'row')}, first at {first}."
    solved = status != ROW_STATUSES.index("ill_conditioned")
    if (hidden := rows["unobservable"].to_numpy()[solved]).any():
        yield (
            f"In {counted(int(np.count_nonzero(hidden)), 'row')} the readings leave up to "
            f"{counted(hidden.max(), 'variable')} unobservable, with NaN as the estimate."
        )
    if tested := int(rows["p_value"].count()):
        failed = int((rows["p_value"] < _LEVEL).sum())
        yield (
            f"The global test fails in {failed:,} of {counted(tested, 'row')} "
            f"({_share(failed, tested)}); chance alone gives {100 * _LEVEL:g} %."
        )
        yield from _outstanding_sensors(result["z"], tested)


def _outstanding_sensors(z: xr.DataArray, rows: int) -> Iterator[str]:
    """Sensors whose test is the row's largest, and significant, more often than chance allows."""
    chance = _LEVEL / z.sizes["sensor"]
    threshold = -ndtri(chance / 2)
    blocks = z.chunk(sensor=-1).data
    one_row_each = ((1,) * blocks.numblocks[0], blocks.chunks[1])
    tops = blocks.map_blocks(
        _count_tops, threshold, chunks=one_row_each, meta=np.empty((0, 0), int)
    )
    counts = tops.compute().sum(axis=0)
    notable = (counts > 0) & (bdtrc(np.maximum(counts - 1, 0), rows, chance) <= chance * (1 + 1e-9))
    if not notable.any():
        yield "No sensor's measurement test stands out."
        return
    names = texts(z["sensor"])
    ranked = [one for one in np.argsort(-counts, kind="stable") if notable[one]]
    listed = listing((f"{names[one]} ({counted(counts[one], 'row')})" for one in ranked), 5)
    yield (
        f"The largest measurement test, beyond |z| = {threshold:.1f}, belongs to: {listed}. "
        "Check these meters, and their stated uncertainty, first."
    )


def _count_tops(z: NDArray[np.float64], threshold: float) -> NDArray[np.int64]:
    size = np.abs(z)
    top = np.fmax.reduce(size, axis=1)
    failing = top > threshold
    # Sensors that the balances cannot tell apart share the top.
    return np.atleast_2d(np.count_nonzero(size[failing] >= top[failing, None] * (1 - 1e-9), axis=0))
