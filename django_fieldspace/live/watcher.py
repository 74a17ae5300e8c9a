"""Learns that a database's clocks have moved, on one thread and one connection for the whole process."""

from __future__ import annotations

import logging
import threading
from collections.abc import Callable
from contextlib import closing
from typing import Any

from django.db import connections

from django_fieldspace.conf import get_settings
from django_fieldspace.feed.activity import HEADS
from django_fieldspace.tracking.postgresql_sql import CHANNEL

logger = logging.getLogger("django_fieldspace")

#: PostgreSQL also notifies. SQLite has only the poll, which reads one small table from a local file.
POLL_SECONDS = {"postgresql": 1.0, "sqlite": 0.02}
RECONNECT_SECONDS = 0.5


class Watcher(threading.Thread):
    """Calls ``report`` with every clock's head, whenever they differ from the last report.

    Notifications only cut the wait short. If they are lost, as behind a pooler, the poll finds the change.
    """

    def __init__(self, using: str, report: Callable[[dict[str, int]], None]) -> None:
        super().__init__(name=f"fieldspace-watcher-{using}", daemon=True)
        self.using, self.report, self.stopping = using, report, threading.Event()

    def run(self) -> None:
        failing = False
        while not self.stopping.is_set():
            try:
                with closing(self._connect()) as connection:
                    failing = False
                    self._watch(connection)
            except Exception as error:
                if not failing:
                    logger.warning("Streams are waiting for database %r: %s", self.using, error)
                failing = True
                self.stopping.wait(RECONNECT_SECONDS)

    def _connect(self) -> Any:
        """A connection outside any pool, since it is held for as long as there are streams."""
        wrapper: Any = connections[self.using]
        if wrapper.vendor == "sqlite":
            return wrapper.get_new_connection(wrapper.get_connection_params())
        keepalive = {"keepalives_idle": 10, "keepalives_interval": 5, "keepalives_count": 3, "connect_timeout": 5}
        parameters = {**keepalive, **wrapper.get_connection_params(), "application_name": "fieldspace hub"}
        connection = wrapper.Database.connect(**parameters)
        connection.autocommit = True
        with connection.cursor() as cursor:
            if role := wrapper.settings_dict["OPTIONS"].get("assume_role"):
                cursor.execute("SELECT set_config('role', %s, false)", [role])
            cursor.execute(f"LISTEN {CHANNEL}")
        return connection

    def _watch(self, connection: Any) -> None:
        seconds, reported = get_settings().STREAM_POLL_SECONDS or POLL_SECONDS[connections[self.using].vendor], None
        while not self.stopping.is_set():
            with closing(connection.cursor()) as cursor:
                cursor.execute(HEADS)
                heads = dict(cursor.fetchall())
            if heads != reported:
                self.report(reported := heads)
            if callable(getattr(connection, "notifies", None)):
                list(connection.notifies(timeout=seconds, stop_after=1))
            else:
                self.stopping.wait(seconds)
