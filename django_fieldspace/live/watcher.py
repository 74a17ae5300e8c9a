"""Learns that a database's clocks have moved, by polling and by notifications."""

from __future__ import annotations

import functools
import logging
import selectors
import threading
import time
import weakref
from collections import deque
from collections.abc import Callable
from contextlib import closing
from typing import Any

from django.db import DEFAULT_DB_ALIAS, connections

from django_fieldspace import compat
from django_fieldspace.backends import features_for, operations_for
from django_fieldspace.backends.base import HEADS
from django_fieldspace.conf import get_settings

logger = logging.getLogger("django_fieldspace")

#: A process announces at most once in this long. Watchers keep looking for longer than that.
QUIET_SECONDS = 0.1

#: The poll where Django's commits are announced, so that it is only for other programs' writes.
BACKUP_POLL_SECONDS = 0.2
#: An announcement also stands for the commits that follow it closely, so look often for a while.
ALERT_SECONDS = QUIET_SECONDS * 1.5
ALERT_POLL_SECONDS = 0.005
RECONNECT_SECONDS = 0.5
#: A look that is this late has hung.
LATE_SECONDS = 1

_quiet_until: dict[str, float] = {}


class Watcher(threading.Thread):
    """Calls ``report`` with every clock's head, whenever they differ from the last report.

    A process has one for each database, with a connection of its own.
    """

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
                with closing(own_connection(self.using, keep_alive=True)) as connection:
                    self._watch(connection)
            except Exception as error:
                if not self._failing:
                    logger.warning("Streams are waiting for database %r: %s", self.using, error)
                self._failing = True
                self.stopping.wait(RECONNECT_SECONDS)

    def _watch(self, connection: Any) -> None:
        with connection.cursor() as wrapped:
            cursor = wrapped.cursor  # The driver's, which keeps the poll out of query logs.
            operations = operations_for(connection)
            listener = Listener(connection, self.using) if operations.can_listen() else None
            default = BACKUP_POLL_SECONDS if listener else operations.features.poll_seconds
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


class Listener:
    """Waits for a database's notifications.

    The driver takes them in as it runs a statement. Only the last one is kept.
    """

    def __init__(self, connection: Any, using: str = DEFAULT_DB_ALIAS) -> None:
        self._driver = connection.connection
        self._received: deque[object] = deque(maxlen=1)
        operations_for(using).listen(self._driver, self._received)

    def wait(self, seconds: float) -> bool:
        """Whether the server has sent something in that time."""
        with selectors.DefaultSelector() as selector:
            selector.register(self._driver.fileno(), selectors.EVENT_READ)
            return bool(selector.select(seconds))

    def was_notified(self) -> bool:
        """Whether a notification has come since this was last asked."""
        notified = bool(self._received)
        self._received.clear()
        return notified


def own_connection(using: str, *, keep_alive: bool = False) -> Any:
    """Give this thread a connection outside the pool, which it never has to wait for.

    Call this on a thread of your own.
    """
    usual = connections.create_connection(using)
    options = operations_for(usual).unpooled_options(keep_alive=keep_alive)
    settings = {**usual.settings_dict, "OPTIONS": options, "AUTOCOMMIT": True}
    # For this thread alone. A receiver of connection_created may look it up by its alias.
    connections[using] = type(usual)(settings, using)
    return connections[using]


def read_heads(using: str) -> dict[str, int]:
    with connections[using].cursor() as cursor:
        cursor.execute(HEADS)
        return dict(cursor.fetchall())


class Announcer:
    """An execute wrapper that tells the watchers to look at the clocks, once a write commits.

    A notification inside a transaction holds a lock on the whole cluster until that has committed,
    standbys included. So it is sent afterwards, alone, where it waits for no disk or standby. It
    only cuts the watchers' wait short: their poll finds whatever is not announced.
    """

    def __init__(self) -> None:
        #: The transaction's commit hook. It is gone once Django has run it or rolled it back.
        self._hooks = weakref.WeakSet[Callable[[], None]]()

    def __call__(
        self, execute: Callable[..., Any], sql: str, params: Any, many: bool, context: Any
    ) -> Any:
        result = execute(sql, params, many, context)
        if many or operations_for(context["connection"]).has_written(context["cursor"]):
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
    """Receive ``connection_created``, and give the connection an ``Announcer``."""
    wrappers = connection.execute_wrappers
    is_installed = any(isinstance(wrapper, Announcer) for wrapper in wrappers)
    if features_for(connection).can_notify and not is_installed:
        wrappers.insert(0, Announcer())  # Leaving an execute_wrapper() block removes the last.


def _announce(connection: Any) -> None:
    now = time.monotonic()
    if now < _quiet_until.get(connection.alias, 0) or connection.connection is None:
        return
    operations = operations_for(connection)
    try:
        # Otherwise the project manages this transaction by hand, and we cannot see it end.
        if operations.can_notify_now():
            _quiet_until[connection.alias] = now + QUIET_SECONDS
            operations.notify()
    except connection.Database.Error as error:
        logger.debug("A commit was not announced, so streams will find it by polling: %s", error)
