"""Closing a period of a folder's account, and reopening it."""

import json
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from datetime import datetime
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from meterwise.datasets.integrity import sha256
from meterwise.datasets.results.folder import (
    RECORD,
    UNCLOSED,
    open_result,
    require_record,
    require_whole,
    store_path,
)
from meterwise.datasets.results.transaction import locked, staged
from meterwise.datasets.stored import store
from meterwise.pipeline.findings.periods import period_keys
from meterwise.pipeline.findings.summary import summarise
from meterwise.pipeline.report.page import pages_of, require_own_statement
from meterwise.pipeline.running.closings import (
    CLOSED,
    Closings,
    LogEntry,
    read_closings,
    write_closings,
)
from meterwise.pipeline.stage_table import STAGES
from meterwise.schemas.dataset import column
from meterwise.schemas.errors import InputError, Problem, listing
from meterwise.schemas.results.account import ACCOUNT
from meterwise.stages.reconciliation.closed import ClosedPeriod, one_period, with_latest

_RUN_IT = "Run a job that has the stage account into this folder."


def close_period(results: str | PathLike[str], period: str, *, by: str, why: str = "") -> None:
    """Freeze a period's figures, as `meterwise close` does.

    Later runs into the folder give them unchanged. What later readings or events would have
    changed is the `adjustment` of the first open period.

    Parameters
    ----------
    results
        A folder of results that holds an account.
    period
        The period's start, as far as is needed to tell it from the others, such as "2026-03".
        Periods are closed in order, and only once the readings have reached their end.
    by
        Who closes it.
    why
        A remark for the log.

    Examples
    --------
    >>> from pathlib import Path
    >>> from meterwise.pipeline import run_job
    >>> plant = "{unit: t/d, streams: {feed: {}}, sensors: {A: {measures: feed, sd: 1}}}"
    >>> job = "{plant: plant.yaml, campaign: days.csv, stages: {account: {every: day}}}"
    >>> _ = Path("plant.yaml").write_text(plant), Path("job.yaml").write_text(job)
    >>> _ = Path("days.csv").write_text("time,A\\n2026-03-01,100\\n2026-03-02,100\\n")
    >>> _ = run_job("job.yaml", "books")
    >>> close_period("books", "2026-03-01", by="the accountant")
    >>> _ = Path("days.csv").write_text("time,A\\n2026-03-01,103\\n2026-03-02,100\\n")
    >>> feed = run_job("job.yaml", "books")["account"].sel(variable="feed")
    >>> [feed[name].values.round().tolist() for name in ("total", "adjustment")]
    [[100.0, 100.0], [0.0, 3.0]]
    """
    folder = Path(results)
    with _books_in(folder) as (record, closings, unclosed):
        account = closings.put_into(unclosed)
        place = _place_of(period, account)
        _require_next(account, place, closings)
        entry = _logged("closed", period_keys(account)[place], by, why)
        marks = {"is_closed": [True], "closed_by": [entry.by], "closed_on": [entry.when]}
        figures = one_period(account, place).assign(ACCOUNT.assemble(marks).variables)
        periods = (*closings.periods, ClosedPeriod(figures, xr.Dataset()))
        periods = tuple(with_latest(unclosed, closed) for closed in periods)
        _store(folder, record, unclosed, Closings(periods, (*closings.log, entry)))


def reopen_period(results: str | PathLike[str], period: str, *, by: str, why: str) -> None:
    """Let the last closed period follow the readings again, as `meterwise reopen` does.

    Parameters
    ----------
    results
        A folder of results in which periods have been closed.
    period
        The period's start, as for `close_period`.
    by
        Who reopens it.
    why
        The reason, for the log.

    Examples
    --------
    >>> from pathlib import Path
    >>> from meterwise.pipeline import run_job
    >>> plant = "{unit: t/d, streams: {feed: {}}, sensors: {A: {measures: feed, sd: 1}}}"
    >>> job = "{plant: plant.yaml, campaign: days.csv, stages: {account: {every: day}}}"
    >>> _ = Path("plant.yaml").write_text(plant), Path("job.yaml").write_text(job)
    >>> _ = Path("days.csv").write_text("time,A\\n2026-03-01,100\\n2026-03-02,100\\n")
    >>> _ = run_job("job.yaml", "reopened")
    >>> close_period("reopened", "2026-03-01", by="the accountant")
    >>> reopen_period("reopened", "2026-03-01", by="the accountant", why="a ticket was missing")
    >>> run_job("job.yaml", "reopened")["account"]["is_closed"].values.tolist()
    [False, False]
    """
    folder = Path(results)
    if not why.strip():
        raise InputError(Problem("reopening needs a reason", "Give it with --why."))
    with _books_in(folder) as (record, closings, unclosed):
        account = closings.put_into(unclosed)
        place = _place_of(period, account)
        keys = period_keys(account)
        closed = np.flatnonzero(account["is_closed"])
        if place not in closed:
            raise InputError(Problem(f"{keys[place]} is not closed", "There is nothing to reopen."))
        if place != closed[-1]:
            cause = f"{keys[closed[-1]]} was closed after {keys[place]}, and builds on it"
            raise InputError(Problem(cause, f"Reopen {keys[closed[-1]]} first."))
        entry = _logged("reopened", keys[place], by, why)
        _store(folder, record, unclosed, Closings(closings.periods[:-1], (*closings.log, entry)))


@contextmanager
def _books_in(folder: Path) -> Iterator[tuple[dict[str, Any], Closings, xr.Dataset]]:
    """Lock a folder, and give its record, its closings and the account of its latest inputs."""
    require_record(folder)  # before the lock, which writes in the folder
    with locked(folder):
        record = require_record(folder)
        closings = read_closings(folder, record)
        if "account" not in record["stages"]:
            raise InputError(Problem("there is no account here", _RUN_IT, str(folder)))
        name = UNCLOSED if closings.log else "account"
        if record["stages"]["account"]["stale"] or not store_path(folder, name).exists():
            raise InputError(Problem("the account here is out of date", _RUN_IT, str(folder)))
        require_whole(folder, record)
        require_own_statement(folder)
        account = open_result(folder, name).load()
        if "is_closed" not in account:
            raise InputError(Problem("this account is an older release's", _RUN_IT, str(folder)))
        is_dated = account["period"].dtype.kind == "M" and account.attrs["every"] != "all"
        if "scenario" in account.dims or not is_dated:
            cause = "only an account by days, weeks or months, with no scenarios, can be closed"
            raise InputError(Problem(cause, "Run such a job into another folder.", str(folder)))
        yield (
            record,
            closings,
            ACCOUNT.assemble(
                {str(name): column(account, str(name)) for name in account.variables},
                **account.attrs,
            ),
        )


def _place_of(period: str, account: xr.Dataset) -> int:
    keys = period_keys(account)
    starts = period_keys(account, in_full=True)
    typed = period.strip().replace("T", " ")
    places = [place for place, start in enumerate(starts) if typed and start.startswith(typed)]
    if len(places) != 1:
        cause = f'"{period}" names {"several periods" if places else "no period"} of this account'
        raise InputError(Problem(cause, f"Its periods are {listing(keys[::-1], 12)}."))
    return places[0]


def _require_next(account: xr.Dataset, place: int, closings: Closings) -> None:
    keys = period_keys(account)
    period = account.isel(period=place)
    if period["is_closed"]:
        cause = f"{keys[place]} was closed by {period['closed_by'].item()}"
        raise InputError(Problem(cause, 'To change it, use "meterwise reopen".'))
    due = int(np.flatnonzero(account["is_closed"])[-1]) + 1 if closings.periods else 0
    if place < due:
        cause = f"{keys[place]} lies before the closed periods"
        raise InputError(Problem(cause, "Reopen those first."))
    if place > due:
        cause = f"{keys[place]} opens with the stocks of the periods before it, which are open"
        raise InputError(Problem(cause, f"Close {keys[due]} first."))
    if not period["is_over"]:
        cause = f"the readings do not reach the end of {keys[place]}"
        raise InputError(Problem(cause, "Add the rest, and run the job again."))


def _logged(action: str, period: str, by: str, why: str) -> LogEntry:
    if not by.strip():
        raise InputError(Problem("the log needs a name", "Give it with --by."))
    now = datetime.now().astimezone().isoformat(" ", "seconds")
    return LogEntry(action, period, by.strip(), now, why.strip())


def _store(
    folder: Path, record: Mapping[str, Any], unclosed: xr.Dataset, closings: Closings
) -> None:
    """Change the closings, the account and the pages together, or not at all."""
    accounts = {UNCLOSED: unclosed, "account": ACCOUNT.validate(closings.put_into(unclosed))}
    with staged(folder) as scratch:
        write_closings(closings, scratch / CLOSED)
        sums = {CLOSED: sha256(scratch / CLOSED)}
        for name, account in accounts.items():
            store(account, store_path(scratch, name)).compute()
            sums[name] = sha256(store_path(scratch, name))
        record = {
            **record,
            "stores": record["stores"] | {UNCLOSED: record["stores"]["account"]},
            "sha256": record.get("sha256", {}) | sums,
        }
        (scratch / RECORD).write_text(json.dumps(record, indent=2) + "\n", "utf-8")
        for name, page in pages_of(summarise(record, [scratch, folder], STAGES)).items():
            (scratch / name).write_text(page, "utf-8")
