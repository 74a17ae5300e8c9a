"""Keeps a streamed response out of memory under ASGI."""

from __future__ import annotations

from collections.abc import AsyncIterator, Iterator

from asgiref.sync import sync_to_async


async def asynchronously(parts: Iterator[bytes]) -> AsyncIterator[bytes]:
    """Yield the parts one at a time. Django would read a plain iterator into a list first."""
    next_part = sync_to_async(lambda: next(parts, None))
    while (part := await next_part()) is not None:
        yield part
