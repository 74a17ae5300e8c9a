"""Tells the processes with streams to look at the clocks, once a write has committed.

A NOTIFY inside a transaction holds a lock on the whole cluster until that has committed, standbys
included. So it is sent afterwards, alone, where it waits for no disk or standby. It only cuts the
watchers' wait short: their poll finds whatever is not announced.
"""

from __future__ import annotations

import functools
import logging
import time
import weakref
from collections.abc import Callable
from typing import Any

from django_fieldspace import compat
from django_fieldspace.tracking.backends.postgresql_sql import CHANNEL

logger = logging.getLogger("django_fieldspace")

#: A process announces at most once in this long. Watchers keep looking for longer than that.
QUIET_SECONDS = 0.1
#: How the server's reply to a statement that wrote begins.
WRITES = ("INSERT", "UPDATE", "DELETE", "MERGE", "TRUNCATE", "COPY")
#: Another program's NOTIFY may hold the lock, and the writer must not wait for it.
ANNOUNCE = (
    "SELECT set_config('lock_timeout', '2ms', true), set_config('synchronous_commit', 'off', true),"
    f" pg_notify('{CHANNEL}', '')"
)
#: libpq's status of a connection with no open transaction.
IDLE = 0

_quiet_until: dict[str, float] = {}


class Announcer:
    """An execute wrapper for one connection."""

    def __init__(self) -> None:
        #: The transaction's commit hook. It is gone once Django has run it or rolled it back.
        self._hooks = weakref.WeakSet[Callable[[], None]]()

    def __call__(
        self, execute: Callable[..., Any], sql: str, params: Any, many: bool, context: Any
    ) -> Any:
        result = execute(sql, params, many, context)
        reply = getattr(context["cursor"], "statusmessage", None) or ""
        if many or reply.startswith(WRITES):
            self._announce_once_committed(context["connection"])
        return result

    def _announce_once_committed(self, connection: Any) -> None:
        if not connection.in_atomic_block:
            _announce(connection)
        elif not self._hooks and not compat.is_in_test_case(connection):
            hook = functools.partial(_announce, connection)
            self._hooks.add(hook)
            connection.on_commit(hook)


def install(connection: Any, **kwargs: Any) -> None:
    """Receives ``connection_created``."""
    wrappers = connection.execute_wrappers
    is_installed = any(isinstance(wrapper, Announcer) for wrapper in wrappers)
    if connection.vendor == "postgresql" and not is_installed:
        wrappers.insert(0, Announcer())  # Leaving an execute_wrapper() block removes the last.


def _announce(connection: Any) -> None:
    now = time.monotonic()
    driver = connection.connection
    if now < _quiet_until.get(connection.alias, 0) or driver is None:
        return
    try:
        if not driver.autocommit or driver.info.transaction_status != IDLE:
            return  # The project manages this transaction by hand, and we cannot see it end.
        _quiet_until[connection.alias] = now + QUIET_SECONDS
        with driver.cursor() as cursor:
            cursor.execute(ANNOUNCE)
    except connection.Database.Error as error:
        logger.debug("A commit was not announced, so streams will find it by polling: %s", error)
