"""Sends a JSON object whose one long list is never in memory as a whole."""

from __future__ import annotations

from collections.abc import AsyncIterator, Callable, Iterable, Iterator
from typing import Any

from asgiref.sync import sync_to_async
from django.core.handlers.asgi import ASGIRequest
from django.db import connections
from django.http import HttpRequest, StreamingHttpResponse

from django_fieldspace.api.http import media
from django_fieldspace.contrib.gpodder.models import database


def streamed(
    request: HttpRequest,
    fields: dict[str, Any],
    name: str,
    chunks: Iterable[list[Any]],
    delivered: Callable[[], None] | None = None,
) -> StreamingHttpResponse:
    """``fields``, and the items of ``chunks`` under ``name``.

    ``delivered`` is called once the server has taken the last byte, and before it ends the
    response. So it is not called if the server stops early, and has run by the time that the client
    can ask again.
    """
    parts: Iterator[bytes] = iter(())
    if request.method != "HEAD":
        parts = _parts(fields, name, chunks, delivered)
    # Django reads an iterator of the wrong kind into a list before it sends anything.
    if isinstance(request, ASGIRequest):
        return StreamingHttpResponse(_asynchronously(parts), content_type=media.CONTENT_TYPE)
    return StreamingHttpResponse(parts, content_type=media.CONTENT_TYPE)


def _parts(
    fields: dict[str, Any],
    name: str,
    chunks: Iterable[list[Any]],
    delivered: Callable[[], None] | None,
) -> Iterator[bytes]:
    yield media.dumps({**fields, name: []}).removesuffix(b"]}")
    separator = b""
    for chunk in filter(None, chunks):
        _return_connection()
        without_brackets = media.dumps(chunk)[1:-1]
        yield separator + without_brackets
        separator = b","
    yield b"]}"
    if delivered:
        delivered()


async def _asynchronously(parts: Iterator[bytes]) -> AsyncIterator[bytes]:
    read = sync_to_async(lambda: next(parts, None))
    while (part := await read()) is not None:
        yield part


def _return_connection() -> None:
    """A few slow clients must not hold all of a pool."""
    connection = connections[database()]
    if connection.settings_dict["OPTIONS"].get("pool") and not connection.in_atomic_block:
        connection.close()
