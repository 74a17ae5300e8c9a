"""Limits the time for which a block of code may keep a database busy."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from typing import Any

from django.db import Error, connections


class OutOfTime(Exception):
    """The message names the limit."""


class Deadline:
    """Interrupts the running statement when it passes, and lets no other begin.

    A timer does that on both databases, and behind a pooler, with no statement of its own.
    """

    def __init__(self, message: str) -> None:
        self.message = message
        self.has_passed = False
        self._drivers: set[Any] = set()
        self._lock = threading.Lock()

    def __call__(
        self, execute: Callable[..., Any], sql: str, params: Any, many: bool, context: Any
    ) -> Any:
        """Run a statement, as a wrapper for ``execute_wrapper()``."""
        # What Django sends to leave a savepoint must get through, and not be interrupted.
        is_unwinding = isinstance(sql, str) and sql.startswith(("ROLLBACK", "RELEASE"))
        with self._lock:
            if is_unwinding:
                self._drivers.clear()
            elif self.has_passed:
                raise OutOfTime(self.message)
            else:
                self._drivers.add(context["connection"].connection)
        return execute(sql, params, many, context)

    def expire(self) -> None:
        with self._lock:
            self.has_passed = True
            for driver in self._drivers:
                with suppress(Exception):  # The connection has been lost.
                    (getattr(driver, "interrupt", None) or driver.cancel)()

    def disarm(self) -> None:
        with self._lock:
            self._drivers.clear()


_active: ContextVar[tuple[Deadline, ...]] = ContextVar("deadlines", default=())


@contextmanager
def within(seconds: float, databases: Iterable[str], message: str) -> Iterator[None]:
    """Raise ``OutOfTime`` if the block's statements run past so many seconds.

    On PostgreSQL, an open transaction then needs rolling back.
    """
    deadline = Deadline(message)
    timer = threading.Timer(seconds, deadline.expire)
    token = _active.set((*_active.get(), deadline))
    try:
        with ExitStack() as wrappers:
            for using in databases:
                wrappers.enter_context(connections[using].execute_wrapper(deadline))
            if seconds > 0:
                timer.start()
            else:
                deadline.expire()
            yield
    except Error as error:
        if deadline.has_passed:
            raise OutOfTime(message) from error
        raise
    finally:
        deadline.disarm()
        timer.cancel()
        _active.reset(token)


def blame(error: Exception) -> Exception:
    """Return ``OutOfTime`` for a database's error that a deadline caused, or else the error."""
    for deadline in _active.get():
        if deadline.has_passed and isinstance(error, Error):
            return OutOfTime(deadline.message)
    return error
