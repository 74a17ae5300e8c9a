"""Keeps a streamed response from holding memory, or a connection that others wait for."""

from __future__ import annotations

from collections.abc import AsyncIterator, Iterator

from asgiref.sync import sync_to_async
from django.db import connections


async def asynchronously(parts: Iterator[bytes]) -> AsyncIterator[bytes]:
    """Yield the parts one at a time. Django would read a plain iterator into a list first."""
    next_part = sync_to_async(lambda: next(parts, None))
    while (part := await next_part()) is not None:
        yield part


def return_pooled_connections() -> None:
    """Give pooled connections back, so that a few slow clients cannot hold them all."""
    for connection in connections.all(initialized_only=True):
        if connection.settings_dict["OPTIONS"].get("pool") and not connection.in_atomic_block:
            connection.close()
