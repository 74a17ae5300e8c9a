"""Learns that a database's clocks have moved, on one thread and one connection for the process."""

from __future__ import annotations

import logging
import threading
import time
from collections.abc import Callable
from contextlib import closing
from typing import Any

from django.db import connections

from django_fieldspace.conf import get_settings
from django_fieldspace.feed.activity import HEADS
from django_fieldspace.live.announcements import QUIET_SECONDS
from django_fieldspace.live.listening import Listener, can_listen
from django_fieldspace.live.unpooled import own_connection

logger = logging.getLogger("django_fieldspace")

#: The poll where Django's commits are announced, so that it is only for other programs' writes.
BACKUP_POLL_SECONDS = 0.2
#: The poll where nothing is announced. It reads one small table.
POLL_SECONDS = {"sqlite": 0.01, "postgresql": 0.005}
#: An announcement also stands for the commits that follow it closely, so look often for a while.
ALERT_SECONDS = QUIET_SECONDS * 1.5
ALERT_POLL_SECONDS = 0.005
RECONNECT_SECONDS = 0.5
#: A look that is this late has hung.
LATE_SECONDS = 1
KEEPALIVE = {
    "keepalives_idle": 10,
    "keepalives_interval": 5,
    "keepalives_count": 3,
    "connect_timeout": 5,
}


def read_heads(using: str) -> dict[str, int]:
    with connections[using].cursor() as cursor:
        cursor.execute(HEADS)
        return dict(cursor.fetchall())


class Watcher(threading.Thread):
    """Calls ``report`` with every clock's head, whenever they differ from the last report."""

    def __init__(self, using: str, report: Callable[[dict[str, int]], None]) -> None:
        super().__init__(name=f"fieldspace-watcher-{using}", daemon=True)
        self.using = using
        self.report = report
        self.stopping = threading.Event()
        self._failing = False
        self._next_look = time.monotonic()

    @property
    def is_deaf(self) -> bool:
        return self._failing or time.monotonic() > self._next_look + LATE_SECONDS

    def run(self) -> None:
        while not self.stopping.is_set():
            try:
                with closing(own_connection(self.using, KEEPALIVE)) as connection:
                    self._watch(connection)
            except Exception as error:
                if not self._failing:
                    logger.warning("Streams are waiting for database %r: %s", self.using, error)
                self._failing = True
                self.stopping.wait(RECONNECT_SECONDS)

    def _watch(self, connection: Any) -> None:
        with connection.cursor() as wrapped:
            cursor = wrapped.cursor  # The driver's, which keeps the poll out of query logs.
            listener = Listener(connection) if can_listen(connection) else None
            default = BACKUP_POLL_SECONDS if listener else POLL_SECONDS[connection.vendor]
            poll_seconds = get_settings().STREAM_POLL_SECONDS or default
            alert_until = time.monotonic() + ALERT_SECONDS
            reported = None
            while not self.stopping.is_set():
                began = time.monotonic()
                cursor.execute(HEADS)
                heads = dict(cursor.fetchall())
                self._failing = False
                if heads != reported:
                    self.report(heads)
                    reported = heads
                if listener and listener.was_notified():
                    alert_until = time.monotonic() + ALERT_SECONDS
                seconds = poll_seconds
                if listener and began < alert_until:
                    seconds = min(poll_seconds, ALERT_POLL_SECONDS)
                self._next_look = time.monotonic() + seconds
                self._wait(listener)

    def _wait(self, listener: Listener | None) -> None:
        while not self.stopping.is_set():
            seconds = min(self._next_look - time.monotonic(), RECONNECT_SECONDS)
            if seconds <= 0:
                return
            if listener is None:
                self.stopping.wait(seconds)
            elif listener.wait(seconds):
                return
