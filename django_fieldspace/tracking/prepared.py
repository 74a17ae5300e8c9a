"""Prepares the few statements that PostgreSQL takes longer to plan than to run.

Django leaves the driver's own preparing off, because a pooler can hand each transaction another
session. Here it is used only where the connection is seen to be direct.
"""

from __future__ import annotations

import weakref
from collections import Counter
from collections.abc import Sequence
from typing import Any

from django.db import DatabaseError, OperationalError

from django_fieldspace.tracking.layout import digest

#: A connection that serves one request never gets this far, and so pays nothing.
USES_BEFORE_PREPARING = 3
MOST_STATEMENTS = 100
#: Something has reset the session, or a migration has changed the type of a result.
OUTDATED = ("26000", "0A000")


class Session:
    """What has been prepared on one connection."""

    def __init__(self, options: dict[str, Any]) -> None:
        self._calls: dict[str, str] = {}
        self._uses: Counter[str] = Counter()
        self._checked = False
        resets = isinstance(options.get("pool"), dict) and options["pool"].get("reset")
        self._prepares = not (resets or options.get("prepare_threshold") is not None)

    def call_for(self, sql: str, count: int, cursor: Any) -> str:
        """What to run for a statement with ``count`` parameters. ``cursor`` is the driver's."""
        if call := self._calls.get(sql):
            return call
        if not self._prepares or len(self._calls) >= MOST_STATEMENTS:
            return sql
        if len(self._uses) >= 10 * MOST_STATEMENTS:
            self._uses.clear()
        self._uses[sql] += 1
        if self._uses[sql] < USES_BEFORE_PREPARING or not self._is_direct(cursor):
            return sql
        name = f"fieldspace_{digest(sql, 16)}"
        cursor.execute(f"PREPARE {name} AS {sql % tuple(f'${number + 1}' for number in range(count))}")
        self._calls[sql] = f"EXECUTE {name}" + (f"({', '.join(['%s'] * count)})" if count else "")
        return self._calls[sql]

    def give_up(self) -> None:
        self._calls, self._prepares = {}, False

    def _is_direct(self, cursor: Any) -> bool:
        """A pooler has to make up the process id that it tells a client, to route cancellations by."""
        if not self._checked:
            cursor.execute("SELECT pg_backend_pid()")
            self._checked, self._prepares = True, cursor.fetchone()[0] == cursor.connection.info.backend_pid
        return self._prepares


_sessions: weakref.WeakKeyDictionary[Any, Session] = weakref.WeakKeyDictionary()


def fetch_prepared(connection: Any, sql: str, params: Sequence[Any], before: str = "") -> list[tuple[Any, ...]]:
    """For a connection that binds values on the client. ``before`` is run first, in the same round trip."""
    with connection.cursor() as cursor:
        if (session := _sessions.get(connection.connection)) is None:
            session = _sessions[connection.connection] = Session(connection.settings_dict["OPTIONS"])
        with connection.wrap_database_errors:
            call = session.call_for(sql, len(params), cursor.cursor)
        try:
            cursor.execute(f"{before}; {call}" if before else call, params)
        except DatabaseError as error:
            if call is sql or sqlstate(error) not in OUTDATED:
                raise
            session.give_up()
            if not connection.get_autocommit():
                raise OperationalError("This connection's prepared statements are no longer valid.") from error
            cursor.execute(sql, params)
        if before and connection.Database.__name__ == "psycopg":  # psycopg2 keeps only the last result.
            cursor.nextset()
        return cursor.fetchall()  # type: ignore[no-any-return]


def sqlstate(error: BaseException | None) -> str | None:
    cause = error and error.__cause__
    return getattr(cause, "sqlstate", None) or getattr(cause, "pgcode", None)
