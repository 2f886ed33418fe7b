"""An account with its closed periods put back as they were closed.

What has changed in them since is the adjustment of the first open period: the sum of their latest
figures, less the totals and the adjustments that have been booked.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from meterwise.schemas.dataset import column, notes_of, texts
from meterwise.schemas.errors import InputError, Problem, listing
from meterwise.schemas.results.account import ACCOUNT, ADJUSTMENTS

_LABELS = ("period", "variable", "sensor", "node", "tank", "area", "component")
_BLANK = {"float": np.nan, "integer": 0, "flag": False, "text": ""}
_CALENDAR = ("every", "day_start", "timezone")

_LATE = ", in a closed period"

_Labels = Mapping[str, "pd.Index[Any]"]


class ClosedPeriod(NamedTuple):
    """A period's `figures` as they were closed, and its `latest` totals that are known."""

    figures: xr.Dataset
    latest: xr.Dataset


def one_period(account: xr.Dataset, period: int) -> xr.Dataset:
    """The part of an account that belongs to one period."""
    part = account.isel(period=[period]).drop_dims("day", errors="ignore")
    if "entry" not in part.dims:
        return part
    return part.isel(entry=column(part, "entry_period") == column(part, "period")[0])


def with_latest(account: xr.Dataset, closed: ClosedPeriod) -> ClosedPeriod:
    """A closed period with what an account now gives for it, if that covers as much of it."""
    figures = closed.figures
    places = np.flatnonzero(column(account, "period") == column(figures, "period")[0])
    if not places.size or account["hours"][places[0]] < (1 - 1e-9) * figures["hours"][0]:
        return closed
    now = account[[name for name in ADJUSTMENTS if name in account]].isel(period=places)
    labels = _labels([now, closed.latest])
    values: dict[str, Any] = dict(labels)
    for name in (name for name in ADJUSTMENTS if name in now or name in closed.latest):
        # What the plant no longer has is nothing. What is no longer known stays as it was.
        new = _laid_out([now], name, labels, blank=0.0)
        values[name] = np.where(np.isnan(new), _laid_out([closed.latest], name, labels), new)
    return closed._replace(latest=ACCOUNT.assemble(values))


def with_closed(account: xr.Dataset, closed: Sequence[ClosedPeriod]) -> xr.Dataset:
    """The account of today's inputs, with some `closed` periods, which are in order of time."""
    if not closed:
        return account
    frozen = [period.figures for period in closed]
    _require_alike(account, frozen)
    starts = np.concatenate([column(figures, "period") for figures in frozen])
    still_open = account.isel(period=~np.isin(column(account, "period"), starts))
    labels = _labels([account, *frozen])
    values: dict[str, Any] = dict(labels)
    parts = [*frozen, still_open]
    for name, field in ACCOUNT.fields.items():
        if (
            name in labels
            or "entry" in field.dims
            or not any(name in part.variables for part in parts)
        ):
            continue
        if "day" in field.dims:
            values[name] = column(account, name)
        else:
            blank = 0.0 if name in ADJUSTMENTS.values() else None
            values[name] = _laid_out(parts, name, labels, blank)

    changes = _changes([with_latest(account, period) for period in closed], labels, values)
    first_open = int(np.searchsorted(labels["period"], starts[-1], "right"))
    values |= _entries(account, frozen, labels["period"][first_open:][:1].to_numpy())
    notes = list(notes_of(account))
    if first_open < labels["period"].size:
        for name, change in changes.items():
            values.setdefault(ADJUSTMENTS[name], np.zeros(values[name].shape))[first_open] = change
        _open_with_closing_stocks(values, first_open)
    elif changes["total"].any():
        changed = listing(labels["variable"][changes["total"] != 0], 5)
        notes.append(f"Changes to closed periods wait for the next period to open: {changed}.")
    values = {name: np.asarray(table) for name, table in values.items()}
    return ACCOUNT.assemble(values, **account.attrs | {"notes": notes})


def _labels(parts: Sequence[xr.Dataset]) -> _Labels:
    labels = {}
    for dim in _LABELS:
        listed = [column(part, dim) for part in parts if dim in part.coords]
        if listed and dim == "period":
            labels[dim] = pd.Index(np.unique(np.concatenate(listed)))
        elif listed:
            names = (str(name) for own in listed for name in own)
            labels[dim] = pd.Index(list(dict.fromkeys(names)), dtype=object)
    return labels


def _laid_out(parts: Sequence[xr.Dataset], name: str, labels: _Labels, blank: Any = None) -> Any:
    """One variable of some accounts on common labels. A later one overrides an earlier one."""
    field = ACCOUNT.fields[name]
    blank = _BLANK[field.kind] if blank is None else blank
    shape = [labels[dim].size for dim in field.dims]
    table = np.full(shape, blank, object if field.kind == "text" else None)
    for part in (part for part in parts if name in part.variables):
        places = (labels[dim].get_indexer(pd.Index(column(part, dim))) for dim in field.dims)
        table[np.ix_(*places) or ...] = column(part, name)
    return table


def _entries(account: xr.Dataset, frozen: Sequence[xr.Dataset], first_open: Any) -> dict[str, Any]:
    """The audit trail. An event that is new to a closed period is listed in the first open one."""
    names = [name for name, field in ACCOUNT.fields.items() if "entry" in field.dims]
    old, new = (
        pd.DataFrame(
            {name: np.concatenate([column(part, name) for part in parts]) for name in names}
        )
        for parts in (frozen, [account])
    )
    is_late = new["entry_period"].isin([column(figures, "period")[0] for figures in frozen])
    listed = set(zip(old["entry_name"], old["entry_change"], strict=True))
    late = new[is_late & new["entry_is_by_hand"].astype(bool) & bool(first_open.size)]
    is_new = [
        listed.isdisjoint({(name, change), (name, change + _LATE)})
        for name, change in zip(late["entry_name"], late["entry_change"], strict=True)
    ]
    late = late[np.array(is_new, np.bool_)]
    if not late.empty:
        late = late.assign(entry_period=first_open[0], entry_change=late["entry_change"] + _LATE)
    table = pd.concat([part for part in (old, late, new[~is_late]) if not part.empty] or [old])
    return {name: table[name].to_numpy() for name in names}


def _changes(
    closed: Sequence[ClosedPeriod], labels: _Labels, values: Mapping[str, Any]
) -> dict[str, Any]:
    """By how much each kind of total has changed in the closed periods, and is not yet booked."""
    changes = {}
    is_closed = values["is_closed"]
    for name in (name for name in ADJUSTMENTS if name in values):
        latest = np.nan_to_num(_laid_out([period.latest for period in closed], name, labels))
        booked = np.nan_to_num(values[name]) + np.nan_to_num(values.get(ADJUSTMENTS[name], 0.0))
        change = (latest - booked)[is_closed].sum(axis=0)
        is_real = np.abs(change) > 1e-9 * np.abs(booked[is_closed]).sum(axis=0)
        if "variable" in ACCOUNT.fields[name].dims:
            is_real = (is_real.T & values["is_total"]).T
        changes[name] = np.where(is_real, change, 0.0)
    return changes


def _open_with_closing_stocks(values: dict[str, Any], period: int) -> None:
    """Let a period open with the stocks that the one before was closed with."""
    between = (values["period"][period] - values["period"][period - 1]) / pd.Timedelta("1h")
    if between > 1.5 * values["hours"][period - 1] / values["period_share"][period - 1]:
        return  # a period is missing in between
    names = values["variable"]
    for tank in values["tank"]:
        prefix = f"{tank}.opening_"
        for name in (name for name in names if name.startswith(prefix)):
            opening = names.get_loc(name)
            closing = names.get_loc(f"{tank}.{name.removeprefix(prefix)}")
            for table in (table for table in ("total", "component_total") if table in values):
                stock = values[table][period - 1, closing]
                change = np.nan_to_num(values[table][period, opening] - stock)
                values[ADJUSTMENTS[table]][period, opening] = change
                for own in (values[table], values[f"{table}_sd"]):
                    own[period, opening] = np.where(
                        np.isnan(stock), own[period, opening], own[period - 1, closing]
                    )
    is_known = ~np.isnan(values["closing"][period - 1])
    for ending in ("", "_sd"):
        values[f"opening{ending}"][period, is_known] = values[f"closing{ending}"][
            period - 1, is_known
        ]


def _require_alike(account: xr.Dataset, frozen: Sequence[xr.Dataset]) -> None:
    """Refuse an account whose periods or units are not those of the closed ones."""
    fix = "Change it back, reopen the closed periods, or choose another folder."
    for key in _CALENDAR:
        was = frozen[-1].attrs.get(key)
        if account.attrs.get(key) != was:
            cause = f'the closed periods have {key} "{was}", and not "{account.attrs.get(key)}"'
            raise InputError(Problem(cause, fix))
    starts = np.concatenate([column(figures, "period") for figures in frozen])
    periods = column(account, "period")
    if (
        periods.dtype.kind != "M"
        or not np.isin(periods[(periods >= starts[0]) & (periods <= starts[-1])], starts).all()
    ):
        raise InputError(Problem("the campaign's periods do not fit the closed ones", fix))
    units = dict(zip(texts(account["variable"]), texts(account["unit"]), strict=True))
    for figures in frozen:
        for name, unit in zip(texts(figures["variable"]), texts(figures["unit"]), strict=True):
            if units.get(name, unit) != unit:
                cause = f'{name} was closed in "{unit}", and is now in "{units[name]}"'
                raise InputError(Problem(cause, fix))
