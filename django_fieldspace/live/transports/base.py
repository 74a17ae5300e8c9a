"""What the two Channels consumers share."""

from __future__ import annotations

import asyncio
from abc import ABC, abstractmethod
from typing import Any

from channels.consumer import AsyncConsumer, get_handler_name
from channels.exceptions import StopConsumer

from django_fieldspace import compat
from django_fieldspace.api.http import errors, media
from django_fieldspace.conf import get_settings
from django_fieldspace.live.admission import Application, Message, Verdict, ask, without_headers
from django_fieldspace.live.backpressure import Gate
from django_fieldspace.live.hub import get_hub
from django_fieldspace.live.shutdown import listen_for_signals, until_shutdown
from django_fieldspace.live.sources.base import Update
from django_fieldspace.live.sources.sync import SyncSubscription
from django_fieldspace.live.stream import Closed, SourceStream, Stream
from django_fieldspace.live.sync_stream import SyncStream

#: At shutdown, a client that has stopped reading is waited for this long.
PARTING_SECONDS = 1


class StreamConsumer(AsyncConsumer, ABC):
    channel_layer_alias = "unused"  # The hub hears from the database itself.
    scope: Any
    base_send: Any

    def __init__(self, application: Application) -> None:
        """``application`` is Django's own, which decides whether a stream may open."""
        super().__init__()
        self.application = application
        self.gate: Gate | None = None
        self._stream: Stream | None = None
        self._following: asyncio.Task[None] | None = None

    @abstractmethod
    async def deliver(self, update: Update) -> None: ...

    @abstractmethod
    async def beat(self) -> None:
        """Keep an idle connection open."""

    @abstractmethod
    async def end(self, closed: Closed) -> None: ...

    @abstractmethod
    async def part(self) -> None:
        """End the connection so that the client makes a new one."""

    async def __call__(self, scope: Any, receive: Any, send: Any) -> None:
        listen_for_signals()
        try:
            async with asyncio.TaskGroup() as self._tasks:
                await super().__call__(scope, receive, send)
                if self._following:
                    self._following.cancel()
        except* (StopConsumer, OSError):
            pass  # The stream has ended, or the server's ``send`` says that the client has gone.
        finally:
            self._leave()

    async def dispatch(self, message: Any) -> None:
        """Channels' own first waits for the one thread that a project's sync consumers share."""
        await getattr(self, get_handler_name(message))(message)

    async def admit(self) -> Verdict:
        """Ask whether the stream may open. If so, it has its place under the cap from now on."""
        scope: Message = self.scope
        verdict = await ask(self.application, scope, opening=True)
        if verdict.subscription is None:
            return verdict
        excess = _excess(verdict.subscription.caller)
        if excess:
            return _too_many(verdict, excess)
        if isinstance(verdict.subscription, SyncSubscription):
            self._stream = SyncStream(self, scope, verdict.subscription)
        else:
            self._stream = SourceStream(self, scope, verdict.subscription)
        return verdict

    def start_following(self) -> None:
        assert self._stream is not None
        self._following = self._tasks.create_task(self._follow(self._stream))

    async def _follow(self, stream: Stream) -> None:
        self.gate = Gate(self.base_send)
        try:
            try:
                async with until_shutdown():
                    await stream.follow(self.gate)
            finally:
                self.gate.release()
        except Closed as closed:
            self._leave()
            await self.end(closed)
        else:
            loop = asyncio.get_running_loop()
            loop.call_later(PARTING_SECONDS, compat.abort_uvicorn_connection, self.base_send)
            await self.part()
        raise StopConsumer

    def _leave(self) -> None:
        if self._stream:
            self._stream.close()
            self._stream = None


def _excess(caller: str | None) -> str | None:
    """Why this caller can have no more streams, if so."""
    settings = get_settings()
    count = get_hub().streams_by_caller[caller]
    if caller is None and count >= settings.MAX_ANONYMOUS_STREAMS:
        return f"{count} anonymous streams are open, which is the limit (MAX_ANONYMOUS_STREAMS)."
    if caller is not None and count >= settings.MAX_STREAMS_PER_USER:
        return f"You have {count} streams open, which is the limit (MAX_STREAMS_PER_USER)."
    return None


def _too_many(admitted: Verdict, message: str) -> Verdict:
    """It keeps the headers that middleware added, such as those of CORS."""
    settings = get_settings()
    headers = without_headers(admitted.headers, b"content-type", b"content-length")
    headers.append((b"Content-Type", media.CONTENT_TYPE.encode()))
    headers.append((b"Retry-After", b"%d" % settings.RETRY_AFTER_SECONDS))
    return Verdict(429, headers, media.dumps(errors.Problem(429, message).body()))
