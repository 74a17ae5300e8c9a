"""Has all the statements of a block see a database as it was at one moment."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from django.db import connections, transaction


@contextmanager
def snapshot(using: str) -> Iterator[bool]:
    """Gives False inside another's transaction, whose isolation can no longer be chosen."""
    connection = connections[using]
    if connection.in_atomic_block or not connection.get_autocommit():
        yield False
        return
    with ExitStack() as stack:
        if connection.vendor == "sqlite":
            with _deferring(connection):
                stack.enter_context(transaction.atomic(using))
        else:
            stack.enter_context(transaction.atomic(using))
            with connection.cursor() as cursor:
                cursor.execute("SET TRANSACTION ISOLATION LEVEL REPEATABLE READ")
        yield True


@contextmanager
def _deferring(connection: Any) -> Iterator[None]:
    """Under the project's ``"transaction_mode": "IMMEDIATE"``, reading would stop all writers."""
    chosen = connection.transaction_mode
    connection.transaction_mode = None
    try:
        yield
    finally:
        connection.transaction_mode = chosen
