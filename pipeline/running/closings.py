"""`closed.json`: a folder's closed periods, and the log of who has closed and reopened them."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from meterwise.datasets.integrity import sha256
from meterwise.datasets.stored import require_known_format
from meterwise.datasets.text import reading
from meterwise.schemas.dataset import FORMAT_VERSION
from meterwise.schemas.errors import InputError, Problem
from meterwise.schemas.results.account import ACCOUNT
from meterwise.stages.reconciliation.closed import ClosedPeriod, with_closed

CLOSED = "closed.json"

_RESTORE = "Restore it from a copy. Nothing else holds the closed figures and their log."


class LogEntry(NamedTuple):
    """That someone has "closed" or "reopened" a period."""

    action: str
    period: str
    by: str
    when: str
    why: str

    def __str__(self) -> str:
        why = f': "{self.why}"' if self.why else "."
        return f"{self.by} {self.action} {self.period} on {self.when}{why}"


class Closings(NamedTuple):
    """The closed periods in order of time, and the log."""

    periods: tuple[ClosedPeriod, ...] = ()
    log: tuple[LogEntry, ...] = ()

    def put_into(self, account: xr.Dataset) -> xr.Dataset:
        """An account with these periods as they were closed, and with the log."""
        return with_closed(account, self.periods).assign_attrs(log=list(map(str, self.log)))


def read_closings(folder: Path, record: Mapping[str, Any]) -> Closings:
    """Read what is closed in a folder, which must be as its `record` last saw it."""
    path = folder / CLOSED
    written = record.get("sha256", {}).get(CLOSED)
    if not path.exists():
        if written:
            raise InputError(Problem("this file of closed periods is missing", _RESTORE, str(path)))
        return Closings()
    with reading(path):
        if written and sha256(path) != written:
            raise InputError(
                Problem("this file of closed periods was altered", _RESTORE, str(path))
            )
        text = path.read_bytes()
    try:
        content = json.loads(text)
        require_known_format(content["format_version"], path)
        periods = (
            ClosedPeriod(**{part: _as_dataset(period[part]) for part in ClosedPeriod._fields})
            for period in content["periods"]
        )
        return Closings(tuple(periods), tuple(LogEntry(**entry) for entry in content["log"]))
    except InputError:
        raise
    except (ValueError, KeyError, TypeError):
        fix = "Move it, or choose another folder."
        raise InputError(Problem("meterwise did not write this file", fix, str(path))) from None


def write_closings(closings: Closings, path: Path) -> None:
    content = {
        "format_version": FORMAT_VERSION,
        "log": [entry._asdict() for entry in closings.log],
        "periods": [
            {part: _as_lists(dataset) for part, dataset in period._asdict().items()}
            for period in closings.periods
        ],
    }
    path.write_text(json.dumps(content) + "\n", "utf-8")


def _as_lists(dataset: xr.Dataset) -> dict[str, Any]:
    """JSON keeps every digit of a float. What is not known is null."""
    values = {}
    for name, variable in dataset.variables.items():
        data = variable.to_numpy()
        data = data.astype(str) if data.dtype.kind == "M" else data.astype(object)
        values[str(name)] = np.where(pd.isna(data), None, data).tolist()  # type: ignore[call-overload]
    kept = ("every", "day_start", "timezone", "alpha")
    attrs = {key: dataset.attrs[key] for key in kept if key in dataset.attrs}
    return {"attrs": attrs, "sizes": dict(dataset.sizes), "values": values}


def _as_dataset(content: Mapping[str, Any]) -> xr.Dataset:
    types = {"float": float, "integer": int, "flag": bool, "text": object, "time": "M8[ns]"}
    values = {}
    for name, lists in content["values"].items():
        field = ACCOUNT.fields[name]
        shape = [content["sizes"][dim] for dim in field.dims]
        values[name] = np.array(lists, types[field.kind]).reshape(shape)  # type: ignore[call-overload]
    return ACCOUNT.assemble(values, **content["attrs"])
