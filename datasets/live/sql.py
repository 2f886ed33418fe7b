"""Readings from a database. The query is the user's own, and only the two times are bound to it."""

from datetime import datetime
from typing import Any

import pandas as pd

from meterwise.datasets.live.source import from_environment, missing_extra
from meterwise.schemas.errors import InputError, Problem
from meterwise.schemas.files.sources import SqlEntry


class SqlSource:
    """Runs the query for one window at a time. Nothing is ever committed."""

    def __init__(self, entry: SqlEntry) -> None:
        try:
            import sqlalchemy
        except ImportError:
            raise missing_extra("sql") from None
        self._query = sqlalchemy.text(entry.query)
        self._connection: Any = None
        try:
            url = sqlalchemy.make_url(entry.url or from_environment(entry.url_env or ""))
            self._is_sqlite = url.get_backend_name() == "sqlite"
            # Without this, SQLite would create a file that is missing.
            if self._is_sqlite and url.database and "uri" not in url.query:
                url = url.set(database=f"file:{url.database}").update_query_dict(
                    {"mode": "ro", "uri": "true"}
                )
            arguments = {"check_same_thread": False} if self._is_sqlite else {}
            self._engine = sqlalchemy.create_engine(
                url, poolclass=sqlalchemy.NullPool, connect_args=arguments
            )
        except InputError:
            raise
        except ImportError as error:
            raise InputError(
                Problem(f"the database's driver {error.name} is missing", "Install it with pip.")
            ) from None
        except Exception:  # its message would repeat the address
            fix = "Write it as postgresql+psycopg://user:password@host/database."
            raise InputError(
                Problem("the address of the database is not understood", fix)
            ) from None
        parts = url.password, url.username, url.host, url.database, url.port, *url.query.values()
        self._secrets = sorted((str(part) for part in parts if part), key=len, reverse=True)

    def rows(self, start: datetime, end: datetime) -> pd.DataFrame:
        from sqlalchemy import exc

        if self._connection is None:
            self._connection = self._engine.connect().execution_options(postgresql_readonly=True)
        connection, times = self._connection, {"start": self._bound(start), "end": self._bound(end)}
        try:
            result = connection.execute(self._query, times)
            frame = pd.DataFrame.from_records(
                result.fetchall(), columns=list(result.keys()), coerce_float=True
            )
        except exc.StatementError as error:
            # SQLite calls a wrong query an operational error, which for the others is an outage.
            is_outage = isinstance(error, exc.OperationalError | exc.InterfaceError)
            if is_outage and (not self._is_sqlite or "locked" in str(error.orig)):
                raise
            reason = str(error.orig).partition("\n")[0]
            for secret in self._secrets:
                reason = reason.replace(secret, "...")
            raise InputError(Problem(f"the query fails: {reason}", "Correct it.")) from None
        connection.rollback()
        return frame

    def _bound(self, moment: datetime) -> Any:
        # SQLite compares text. The shortest spelling of a moment comes before all its others.
        return str(moment).removesuffix(":00").removesuffix(" 00:00") if self._is_sqlite else moment

    def close(self) -> None:
        connection, self._connection = self._connection, None
        if connection is not None:
            connection.close()
