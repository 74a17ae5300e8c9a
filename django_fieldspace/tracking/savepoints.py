"""Savepoints for a run of small writes on PostgreSQL, where Django's would be two of every three round trips."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from django.db import connections, transaction

BEGIN = "SAVEPOINT fieldspace_step"
RELEASE = "RELEASE SAVEPOINT fieldspace_step"
UNDO = "ROLLBACK TO SAVEPOINT fieldspace_step"


class Savepoints:
    """An execute wrapper that sends each step's savepoint along with its first statement.

    Use it inside ``atomic()``. The last savepoint is left to the commit.
    """

    def __init__(self, connection: Any) -> None:
        self.connection = connection
        self._unsent: tuple[str, ...] = ()
        self._exists = self._in_step = False

    @contextmanager
    def step(self) -> Iterator[None]:
        """Does what a nested ``atomic()`` does."""
        if self._in_step:
            with transaction.atomic(self.connection.alias):
                yield
            return
        callbacks, failed = len(self.connection.run_on_commit), True
        self._in_step, self._unsent = True, (RELEASE, BEGIN) if self._exists else (BEGIN,)
        try:
            yield
            failed = self.connection.get_rollback()
        finally:
            began, self._in_step, self._unsent = not self._unsent, False, ()
            if failed:
                del self.connection.run_on_commit[callbacks:]
                self._undo(began)

    def send(self) -> None:
        """Call this before code that might write past the execute wrappers, as ``cursor.copy()`` does."""
        if unsent := self._unsent:
            self._unsent, self._exists = (), True
            with self.connection.cursor() as cursor:
                cursor.execute("; ".join(unsent))

    def __call__(self, execute: Any, sql: Any, params: Any, many: bool, context: dict[str, Any]) -> Any:
        cursor, unsent = context["cursor"].cursor, self._unsent
        if not unsent or many or not isinstance(sql, str) or hasattr(cursor, "name"):
            self.send()
            return execute(sql, params, many, context)
        try:
            result = execute("; ".join((*unsent, sql)), params, many, context)
        except Exception:
            if cursor.connection.info.transaction_status.name == "INERROR":  # If not, the driver refused a value.
                self._unsent, self._exists = (), True
            raise
        self._unsent, self._exists = (), True
        for _ in unsent:
            cursor.nextset()
        return result

    def _undo(self, began: bool) -> None:
        self.connection.set_rollback(False)
        try:
            if began:
                with self.connection.cursor() as cursor:
                    cursor.execute(UNDO)
        except BaseException:
            self.connection.set_rollback(True)
            raise


@contextmanager
def joined_savepoints(using: str) -> Iterator[Savepoints | None]:
    """None if the database or its driver cannot take several statements at once."""
    connection: Any = connections[using]
    if connection.Database.__name__ != "psycopg" or connection.settings_dict["OPTIONS"].get("server_side_binding"):
        yield None
        return
    with connection.execute_wrapper(savepoints := Savepoints(connection)):
        yield savepoints
