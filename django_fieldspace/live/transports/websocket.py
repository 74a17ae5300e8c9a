"""Streams as WebSocket messages, each one JSON object."""

from __future__ import annotations

import time
from typing import Any

from channels.exceptions import StopConsumer
from channels.generic.websocket import AsyncWebsocketConsumer

from django_fieldspace import compat, documents
from django_fieldspace.api.http import errors, media
from django_fieldspace.live.sources.base import Update
from django_fieldspace.live.stream import Closed
from django_fieldspace.live.transports.base import StreamConsumer
from django_fieldspace.live.views import is_stream

LONGEST_MESSAGE = 4096
MESSAGES_A_SECOND = 100
REFUSED_AT_HANDSHAKE = (401, 403, 404)
NOT_UNDERSTOOD = errors.Problem(
    400, 'This socket only sends. The one message that it takes is {"type": "ping"}.'
)
STOPPING = errors.Problem(503, "This server is stopping. Reconnect.")
FLOODED = errors.Problem(429, f"This socket takes at most {MESSAGES_A_SECOND} messages a second.")


class WebSocketConsumer(StreamConsumer, AsyncWebsocketConsumer):
    """Serves a router's ``ws`` URLs, and refuses any other.

    A stream that ends gets an error message, then the close code 4000 plus the HTTP status.
    """

    _second = 0
    _received = 0

    async def connect(self) -> None:
        if "scheme" not in self.scope and compat.daphne_is_secure(self.base_send):
            self.scope = {**self.scope, "scheme": "wss"}
        if not is_stream(self.scope):
            await self.close()
            return
        verdict = await self.admit()
        if verdict.status in REFUSED_AT_HANDSHAKE:
            await self.close()
            return
        await self.accept()
        if verdict.subscription is None:
            await self.end(Closed.by(verdict))
        else:
            self.start_following()

    async def websocket_disconnect(self, message: Any) -> None:
        raise StopConsumer  # As in dispatch(), there is no database connection to give back.

    async def receive(self, text_data: str | None = None, bytes_data: bytes | None = None) -> None:
        if self._count_message() > MESSAGES_A_SECOND:  # Daphne would queue them without limit.
            await self.end(Closed.of(FLOODED))
            raise StopConsumer
        is_congested = self.gate is not None and not self.gate.open.is_set()
        if self._stream is None or is_congested:  # Replies must not pile up either.
            return
        if _is_ping(text_data or ""):
            await self._say({"type": "pong"})
        else:
            await self._say({"type": "error", **NOT_UNDERSTOOD.body()})

    async def deliver(self, update: Update) -> None:
        for text in update.messages:
            await self.send(text)

    async def beat(self) -> None:
        """The server pings at the level of the protocol."""

    async def end(self, closed: Closed) -> None:
        await self._say({"type": "error", **closed.body})
        await self.close(4000 + closed.status)

    async def part(self) -> None:
        await self.end(Closed.of(STOPPING))

    def _count_message(self) -> int:
        second = int(time.monotonic())
        if second != self._second:
            self._second = second
            self._received = 0
        self._received += 1
        return self._received

    async def _say(self, message: dict[str, Any]) -> None:
        await self.send(media.dumps(message).decode())


def _is_ping(text: str) -> bool:
    try:
        message = documents.loads(text[:LONGEST_MESSAGE])
    except documents.DocumentError:
        return False
    return isinstance(message, dict) and message.get("type") == "ping"
