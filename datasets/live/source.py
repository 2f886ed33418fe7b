"""What all historians share: their secrets, and requests that may fail or hang."""

import os
import threading
import time
from collections.abc import Callable
from datetime import datetime
from typing import Any, Protocol

import pandas as pd

from meterwise.schemas.errors import InputError, Problem

WAITS = (0.5, 2.0)
"""The seconds before each further try. A scheduler's next run will do for a longer outage."""


class Source(Protocol):
    """A historian. It connects when it is first asked, and again after `close`."""

    def rows(self, start: datetime, end: datetime) -> pd.DataFrame: ...

    def close(self) -> None: ...


def from_environment(name: str) -> str:
    """The value of an environment variable that the job names."""
    if not (value := os.environ.get(name)):
        # The name is left out, since a secret may have been written in its place by mistake.
        cause = "a variable that the campaign names under a key ending in _env is not set"
        raise InputError(Problem(cause, "Set it where the job runs, as a scheduler has its own."))
    return value


def missing_extra(extra: str) -> InputError:
    fix = f'Install it with: pip install "meterwise[{extra}]"'
    return InputError(Problem(f"a campaign from {extra} needs a further library", fix))


def patiently(source: Source, start: datetime, end: datetime, timeout: float) -> pd.DataFrame:
    """Fetch one window, with a few tries. A driver's message may hold secrets, and is dropped."""
    for wait in (*WAITS, 0.0):
        outcome = _within(lambda: source.rows(start, end), timeout)
        if isinstance(outcome, pd.DataFrame):
            return outcome
        if isinstance(outcome, InputError):
            raise outcome from None
        _within(source.close, min(timeout, 2.0))
        time.sleep(wait)
    why = f"no answer in {timeout:g} s" if outcome is None else type(outcome).__name__
    rows = f"the rows from {start:%Y-%m-%d %H:%M}"
    cause = f"the historian failed {len(WAITS) + 1} times for {rows} ({why})"
    raise InputError(Problem(cause, "The last results are kept. Run again when it answers."))


def close(source: Source) -> None:
    """End the connection, without waiting long for a server that has gone."""
    _within(source.close, 2.0)


def _within(work: Callable[[], Any], seconds: float) -> Any:
    """The result of some work, or its error, or None if it takes too long and is left behind."""
    outcome: list[Any] = []

    def attempt() -> None:
        try:
            outcome.append(work())
        except Exception as error:  # each driver has errors of its own
            outcome.append(error)

    thread = threading.Thread(target=attempt, daemon=True)
    thread.start()
    thread.join(seconds)
    return outcome[0] if outcome else None
