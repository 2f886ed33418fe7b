"""Carrying the episodes of isolate from one update to the next."""

from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from meterwise.schemas.dataset import column
from meterwise.schemas.lists import lists_in

_STILL_ON = 3
"""An episode goes on if it reaches to within so many rows of the last. Ends are uncertain."""

_SUMS = ("rows", "accumulated", "importance")


def matches(old: xr.Dataset, new: xr.Dataset) -> NDArray[np.int64]:
    """For each new episode, the position of the old one that it is, or -1.

    The two overlap in time, and share their target or could be each other. The closest go first.
    """
    times = [np.c_[column(own, "episode_start"), column(own, "episode_end")] for own in (old, new)]
    targets = [column(own, "episode_target").tolist() for own in (old, new)]
    rivals = [lists_in(own, "alternative", "episode_alternatives") for own in (old, new)]
    pairs = []
    for at, (start, end) in enumerate(times[1]):
        for before in np.flatnonzero((times[0][:, 0] <= end) & (start <= times[0][:, 1])).tolist():
            is_same = targets[0][before] == targets[1][at]
            if (
                is_same
                or targets[1][at] in rivals[0][before]
                or targets[0][before] in rivals[1][at]
            ):
                is_standing = (
                    column(own, "episode_kind")[place] == "standing offset"
                    for own, place in ((old, before), (new, at))
                )
                apart = abs(times[0][before, 0] - start)
                pairs.append((not is_same, len(set(is_standing)), apart, at, before))
    found, taken = np.full(len(times[1]), -1), set()
    for *_, at, before in sorted(pairs):
        if found[at] < 0 and before not in taken:
            found[at] = before
            taken.add(before)
    return found


def with_history(old: xr.Dataset, new: xr.Dataset, time: NDArray[Any], last_id: int) -> xr.Dataset:
    """Give the episodes of a fresh result their old ids, and say whether each goes on."""
    before = matches(old, new)
    is_new = before < 0
    ids = np.where(is_new, last_id + np.cumsum(is_new), np.r_[column(old, "episode_id"), 0][before])
    end = column(new, "episode_end")
    goes_on = end >= time[max(0, time.size - 1 - _STILL_ON)]
    # A fault that comes and goes is still there if it has come again.
    has_recurred = (
        column(new, "episode_occurrences") > np.r_[column(old, "episode_occurrences"), 0][before]
    )
    is_known = column(new, "episode_status") == "known"
    status = np.select(
        [is_known, is_new, goes_on | has_recurred], ["known", "new", "continuing"], "ended"
    )
    return new.assign(
        episode_id=new["episode_id"].copy(data=ids.astype(np.int64)),
        episode_status=new["episode_status"].copy(data=status.astype(object)),
    )


def joined(old: xr.Dataset, tail: xr.Dataset, settled: Any) -> xr.Dataset:
    """Add to the result for the latest rows the old episodes that those rows cannot judge.

    An old episode that ended before the time `settled` stays as it was. One that began before the
    tail and goes on in it keeps its start.
    """
    first = tail["time"].to_numpy()[0]
    before, tail = matches(old, tail), tail.copy()
    start, end = column(old, "episode_start"), column(old, "episode_end")
    is_settled = end < settled
    repeats = np.r_[is_settled, False][before] & (column(tail, "episode_end") < settled)
    is_carried = np.isin(np.arange(end.size), before[~repeats])
    stays = (is_settled | (start < first)) & ~is_carried

    earlier = {name: column(old, f"occurrence_{name}") for name in ("episode", "start", "end")}
    owner = earlier["episode"] - 1
    fields = {
        name: column(tail, f"episode_{name}").copy()
        for name in ("start", "kind", "throughout", "occurrences", *_SUMS)
    }
    for at in np.flatnonzero((before >= 0) & ~repeats).tolist():
        if start[was := before[at]] >= first:
            continue
        own = owner == was
        lengths = [
            (np.minimum(earlier["end"], limit) - earlier["start"])[own].astype(float).clip(-1) + 1
            for limit in (first, end[was])
        ]
        for name in _SUMS:
            part = column(old, f"episode_{name}")[was] * lengths[0].sum() / lengths[1].sum()
            fields[name][at] += round(part) if name == "rows" else part
        fields["occurrences"][at] += np.count_nonzero(own & (earlier["end"] < first))
        # The tail alone takes a fault that fills it for one that has always been there.
        for name in ("start", "throughout", *["kind"] * bool(fields["throughout"][at])):
            fields[name][at] = column(old, f"episode_{name}")[was]
    tail = tail.assign(
        {f"episode_{name}": tail[f"episode_{name}"].copy(data=own) for name, own in fields.items()}
    )

    tables = [_table(old).isel(episode=stays), _table(tail).isel(episode=~repeats)]
    widths = {
        dim: max(own.sizes[dim] for own in tables) for dim in tables[0].sizes if dim != "episode"
    }
    blank: Any = ""
    padded = [
        own.pad(
            {dim: (0, width - own.sizes[dim]) for dim, width in widths.items()},
            constant_values=blank,
        )
        for own in tables
    ]
    episodes = xr.concat(padded, "episode")
    order = np.lexsort(
        (-column(episodes, "episode_importance"), column(episodes, "episode_throughout"))
    )
    rank = np.argsort(order) + 1
    old_rank, tail_rank = np.zeros(end.size, np.int64), np.zeros(before.size, np.int64)
    old_rank[stays], tail_rank[~repeats] = np.split(rank, [stays.sum()])
    old_rank[before[(before >= 0) & ~repeats]] = tail_rank[(before >= 0) & ~repeats]

    kept = stays[owner] | (is_carried[owner] & (earlier["start"] < first))
    late = {name: column(tail, f"occurrence_{name}") for name in earlier}
    late["episode"], earlier["episode"] = tail_rank[late["episode"] - 1], old_rank[owner]
    earlier["end"] = np.where(stays[owner], earlier["end"], np.minimum(earlier["end"], first))
    occurrences = {
        f"occurrence_{name}": (
            "occurrence",
            np.r_[earlier[name][kept], late[name][late["episode"] > 0]],
            tail[f"occurrence_{name}"].attrs,
        )
        for name in earlier
    }
    was_blamed = np.isin(column(tail, "sensor"), column(old, "episode_target")[stays])
    verdict = tail["verdict"].where(
        ~was_blamed | (column(tail, "verdict") == "faulty"), column(old, "verdict")
    )
    episodes = episodes.isel(episode=order).assign_coords(
        episode=("episode", np.arange(1, order.size + 1), tail["episode"].attrs)
    )
    return (
        tail.drop_dims(["episode", "occurrence"])
        .merge(episodes)
        .assign(occurrences)
        .assign(verdict=verdict)
    )


def _table(result: xr.Dataset) -> xr.Dataset:
    table = result[[name for name in result.data_vars if "episode" in result[name].dims]].compute()
    return table.map(
        lambda own: own.astype(object) if own.dtype.kind in "UT" else own, keep_attrs=True
    ).drop_vars("episode")
