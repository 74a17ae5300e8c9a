"""Prepares the few statements that PostgreSQL takes longer to plan than to run.

Those are the head, a first page and the reading back of a write. It saves a sixth of a small page.
``FAST_PATHS = False`` turns it off.

Django leaves the driver's own preparing off, because a pooler can hand each transaction another
session. Here it is used only where the connection is seen to be direct.
"""

from __future__ import annotations

import weakref
from collections import Counter
from collections.abc import Sequence
from typing import Any

from django.db import DatabaseError, OperationalError
from django.db.backends.base.base import BaseDatabaseWrapper

from django_fieldspace.digests import digest
from django_fieldspace.sqlstates import sqlstate

#: A connection that serves one request never gets this far, and so pays nothing.
USES_BEFORE_PREPARING = 3
MOST_STATEMENTS = 100
#: Something has reset the session, or a migration has changed the type of a result.
OUTDATED = ("26000", "0A000")


class PreparedStatements:
    """What has been prepared on one connection."""

    def __init__(self, options: dict[str, Any]) -> None:
        self._calls: dict[str, str] = {}
        self._uses: Counter[str] = Counter()
        self._checked = False
        pool = options.get("pool")
        pool_resets = isinstance(pool, dict) and pool.get("reset")
        driver_prepares = options.get("prepare_threshold") is not None
        self._prepares = not (pool_resets or driver_prepares)

    def call_for(self, sql: str, count: int, cursor: Any) -> str:
        """What to run for a statement with ``count`` parameters. ``cursor`` is the driver's."""
        if sql in self._calls:
            return self._calls[sql]
        if not self._prepares or len(self._calls) >= MOST_STATEMENTS:
            return sql
        if len(self._uses) >= 10 * MOST_STATEMENTS:
            self._uses.clear()
        self._uses[sql] += 1
        if self._uses[sql] < USES_BEFORE_PREPARING or not self._is_direct(cursor):
            return sql
        name = f"fieldspace_{digest(sql, 16)}"
        numbered = sql % tuple(f"${number + 1}" for number in range(count))
        cursor.execute(f"PREPARE {name} AS {numbered}")
        call = f"EXECUTE {name}"
        if count:
            placeholders = ", ".join(["%s"] * count)
            call += f"({placeholders})"
        self._calls[sql] = call
        return call

    def give_up(self) -> None:
        self._calls = {}
        self._prepares = False

    def _is_direct(self, cursor: Any) -> bool:
        """A pooler makes up the process id that it tells a client, to route cancellations by."""
        if not self._checked:
            cursor.execute("SELECT pg_backend_pid()")
            (real_pid,) = cursor.fetchone()
            self._prepares = real_pid == cursor.connection.info.backend_pid
            self._checked = True
        return self._prepares


_by_connection: weakref.WeakKeyDictionary[Any, PreparedStatements] = weakref.WeakKeyDictionary()


def fetch_prepared(
    connection: BaseDatabaseWrapper, sql: str, params: Sequence[Any]
) -> list[tuple[Any, ...]]:
    """For a connection that binds values on the client."""
    with connection.cursor() as cursor:
        statements = _by_connection.get(connection.connection)
        if statements is None:
            statements = PreparedStatements(connection.settings_dict["OPTIONS"])
            _by_connection[connection.connection] = statements
        with connection.wrap_database_errors:
            call = statements.call_for(sql, len(params), cursor.cursor)
        try:
            cursor.execute(call, params)
        except DatabaseError as error:
            if call is sql or sqlstate(error) not in OUTDATED:
                raise
            statements.give_up()
            if not connection.get_autocommit():
                raise OperationalError(
                    "This connection's prepared statements are no longer valid."
                ) from error
            cursor.execute(sql, params)
        return cursor.fetchall()  # type: ignore[no-any-return]
