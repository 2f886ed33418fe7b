"""Readings from the history of an OPC UA server, which is only ever read."""

import asyncio
import logging
from collections.abc import Sequence
from datetime import UTC, datetime
from typing import Any

import pandas as pd

from meterwise.datasets.live.source import from_environment, missing_extra
from meterwise.schemas.errors import InputError, Problem
from meterwise.schemas.files.entry import seconds_in
from meterwise.schemas.files.sources import OpcUaEntry

_NO_HISTORY = ("BadNodeIdUnknown", "BadHistoryOperationUnsupported", "BadNoData")
"""A tag that gives one of these has gaps, and is reported as a missing column is."""

_REFUSED = ("BadUserAccessDenied", "BadIdentityTokenRejected", "BadIdentityTokenInvalid")


class OpcUaSource:
    """Reads the raw history of some tags, as a long table with the status codes as quality."""

    def __init__(self, entry: OpcUaEntry, tags: Sequence[str], zone: str | None) -> None:
        try:
            from asyncua import ua
        except ImportError:
            raise missing_extra("opcua") from None
        # Its log lines hold the server's address.
        logging.getLogger("asyncua").setLevel(logging.CRITICAL + 1)
        self._entry, self._zone, self._nodes = entry, zone or "UTC", {}
        self._url = entry.url or from_environment(entry.url_env or "")
        names = entry.user_env, entry.password_env, entry.certificate_env, entry.key_env
        self._user, self._password, *self._files = (
            name and from_environment(name) for name in names
        )
        for tag in tags:
            try:
                self._nodes[tag] = ua.NodeId.from_string(entry.prefix + tag)
            except (ua.UaError, ValueError):
                fix = (
                    'Give the sensor a "column" such as ns=2;s=FI-101, or the campaign a "prefix".'
                )
                raise InputError(Problem(f'"{entry.prefix}{tag}" is not a node id', fix)) from None

    def rows(self, start: datetime, end: datetime) -> pd.DataFrame:
        from asyncua import ua

        first, last = (self._in_utc(moment) for moment in (start, end))
        try:
            rows = asyncio.run(self._read(first, last))
        except ua.UaStatusCodeError as error:
            if type(error).__name__ in _REFUSED:
                raise InputError(
                    Problem("the server refuses this user", "Check the name and the password.")
                ) from None
            raise
        return pd.DataFrame(rows, columns=["time", "tag", "value", "quality"])

    def _in_utc(self, moment: datetime) -> datetime:
        stamp = pd.Timestamp(moment)
        if stamp.tz is None:
            stamp = stamp.tz_localize(self._zone, ambiguous=True, nonexistent="shift_forward")
        return stamp.to_pydatetime().astimezone(UTC)

    async def _read(self, first: datetime, last: datetime) -> list[tuple[Any, ...]]:
        """One session for each window, so that none is left open if the run is cut off."""
        from asyncua import Client, ua

        client, rows = Client(self._url, seconds_in(self._entry.timeout)), []
        if self._user:
            client.set_user(self._user)
            client.set_password(self._password or "")
        if self._files[0]:
            from asyncua.crypto import security_policies

            policy = getattr(security_policies, f"SecurityPolicy{self._entry.security}")
            await client.set_security(policy, *self._files)
        async with client:
            for tag, node in self._nodes.items():
                try:
                    # Only with no limit on the count does the library follow the pages.
                    history = await client.get_node(node).read_raw_history(first, last, 0, False)
                except ua.UaStatusCodeError as error:
                    if type(error).__name__ not in _NO_HISTORY:
                        raise
                    continue
                # A page may repeat the last value of the one before, and the end is included.
                by_time = {own.SourceTimestamp or own.ServerTimestamp: own for own in history}
                rows += [
                    (when, tag, own.Value.Value if own.Value else None, own.StatusCode.name)
                    for when, own in by_time.items()
                    if first <= when < last
                ]
        return rows

    def close(self) -> None:
        """No session outlives its window, so there is nothing to close."""
