"""Streams as WebSocket messages, each one JSON object."""

from __future__ import annotations

import asyncio
from typing import Any

from channels.generic.websocket import AsyncWebsocketConsumer

from django_fieldspace import documents
from django_fieldspace.api import errors, media
from django_fieldspace.live.admission import Application, ask
from django_fieldspace.live.sources import Update
from django_fieldspace.live.stream import Closed, Stream, over_the_cap

LONGEST_MESSAGE = 4096
NOT_UNDERSTOOD = errors.Problem(400, 'This socket only sends. The one message that it takes is {"type": "ping"}.')


class SocketStream(Stream):
    async def deliver(self, update: Update) -> None:
        for text in update.messages:
            await self.send({"type": "websocket.send", "text": text})

    async def beat(self) -> None:
        """The server pings at the level of the protocol."""


class StreamConsumer(AsyncWebsocketConsumer):
    """A stream that is refused or ends gets an error message, then the close code 4000 plus the HTTP status."""

    channel_layer_alias = "unused"  # The hub hears from the database itself.

    def __init__(self, application: Application) -> None:
        super().__init__()
        self.application = application
        self.stream: SocketStream | None = None
        self.task: asyncio.Task[None] | None = None

    async def __call__(self, scope: Any, receive: Any, send: Any) -> None:
        try:
            await super().__call__(scope, receive, send)
        finally:
            if self.task:
                self.task.cancel()
            if self.stream:
                self.stream.close()

    async def connect(self) -> None:
        scope: Any = self.scope
        send: Any = self.base_send
        answer = await ask(self.application, scope, opening=True)
        if answer.status in (401, 403, 404):
            return await self.close()
        refusal = Closed.by(answer) if answer.subscription is None else None
        if answer.subscription and (problem := over_the_cap(answer.subscription)):
            refusal = Closed.of(problem)
        elif answer.subscription:
            self.stream = SocketStream(self.application, scope, send, answer.subscription)
        await self.accept()
        if refusal:
            return await self._end(refusal)
        self.task = asyncio.create_task(self._follow())
        return None

    async def receive(self, text_data: str | None = None, bytes_data: bytes | None = None) -> None:
        if self.stream is None or self.stream.is_congested:  # Replies must not pile up either.
            return
        try:
            message = documents.loads((text_data or "")[:LONGEST_MESSAGE])
        except documents.DocumentError:
            message = None
        if isinstance(message, dict) and message.get("type") == "ping":
            await self._say({"type": "pong"})
        else:
            await self._say({"type": "error", **NOT_UNDERSTOOD.body()})

    async def _follow(self) -> None:
        assert self.stream is not None
        try:
            await self.stream.follow()
        except Closed as closed:
            await self._end(closed)

    async def _end(self, closed: Closed) -> None:
        await self._say({"type": "error", **closed.body})
        await self.close(4000 + closed.status)

    async def _say(self, message: dict[str, Any]) -> None:
        await self.send(media.dumps(message).decode())


async def refuse(scope: Any, receive: Any, send: Any) -> None:
    """For a WebSocket to a path that has none, which Django itself would answer with a traceback."""
    await receive()
    await send({"type": "websocket.close"})
