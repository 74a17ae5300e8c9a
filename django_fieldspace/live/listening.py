"""Waits for PostgreSQL's notifications, alike with psycopg 3 and psycopg2."""

from __future__ import annotations

import selectors
from collections import deque
from typing import Any

from django_fieldspace.tracking.backends.postgresql_sql import CHANNEL


class Listener:
    """Either driver takes notifications in as it runs a statement. Only the last one is kept."""

    def __init__(self, connection: Any) -> None:
        self._driver = connection.connection
        self._received: deque[object] = deque(maxlen=1)
        if hasattr(self._driver, "add_notify_handler"):
            self._driver.add_notify_handler(self._received.append)
        else:
            self._driver.notifies = self._received
        with self._driver.cursor() as cursor:
            cursor.execute(f"LISTEN {CHANNEL}")

    def wait(self, seconds: float) -> bool:
        """Whether the server has sent something in that time."""
        with selectors.DefaultSelector() as selector:
            selector.register(self._driver.fileno(), selectors.EVENT_READ)
            return bool(selector.select(seconds))

    def was_notified(self) -> bool:
        """Since this was last asked."""
        notified = bool(self._received)
        self._received.clear()
        return notified


def can_listen(connection: Any) -> bool:
    """Not through a pooler, which would hand the notifications to its other clients.

    One shows itself by making up the process id that it tells a client.
    """
    if connection.vendor != "postgresql":
        return False
    driver = connection.connection
    with driver.cursor() as cursor:
        cursor.execute("SELECT pg_backend_pid()")
        return bool(cursor.fetchone() == (driver.info.backend_pid,))
