"""Streams as server-sent events."""

from __future__ import annotations

from typing import Any

from channels.exceptions import StopConsumer

from django_fieldspace.live.admission import SCOPE_KEY, Message, without_headers
from django_fieldspace.live.sources.base import Update, event
from django_fieldspace.live.stream import Closed
from django_fieldspace.live.transports.base import StreamConsumer
from django_fieldspace.live.views import is_stream

RECONNECT = b"retry: 2000\n\n"


class EventStreamConsumer(StreamConsumer):
    """Serves a router's ``stream`` URLs. Any other request goes to the application as it is."""

    async def __call__(self, scope: Any, receive: Any, send: Any) -> None:
        # Inside LiveMiddleware, a project's routing can bring an admission's request back here.
        if scope["method"] == "GET" and SCOPE_KEY not in scope and is_stream(scope):
            await super().__call__(scope, receive, send)
        else:
            await self.application(scope, receive, send)

    async def http_request(self, message: Message) -> None:
        if message.get("more_body"):
            return
        verdict = await self.admit()
        start = {"type": "http.response.start", "status": verdict.status}
        if verdict.subscription is None:
            await self.send({**start, "headers": verdict.headers})
            await self.send({"type": "http.response.body", "body": verdict.body})
            raise StopConsumer
        headers = without_headers(verdict.headers, b"etag", b"content-length")
        await self.send({**start, "headers": headers})
        await self._write(RECONNECT)
        self.start_following()

    async def http_disconnect(self, message: Message) -> None:
        raise StopConsumer

    async def deliver(self, update: Update) -> None:
        if update.events:
            await self._write(update.events)

    async def beat(self) -> None:
        await self._write(b": heartbeat\n\n")

    async def end(self, closed: Closed) -> None:
        await self.send({"type": "http.response.body", "body": event("closed", closed.body)})

    async def part(self) -> None:
        await self.send({"type": "http.response.body"})

    async def _write(self, chunk: bytes) -> None:
        await self.send({"type": "http.response.body", "body": chunk, "more_body": True})
