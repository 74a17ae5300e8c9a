"""The Channels consumers that carry a stream as server-sent events or over a WebSocket."""

from __future__ import annotations

import asyncio
import time
from abc import ABC, abstractmethod
from typing import Any

from channels.consumer import AsyncConsumer, get_handler_name
from channels.exceptions import StopConsumer
from channels.generic.websocket import AsyncWebsocketConsumer

from django_fieldspace import compat
from django_fieldspace.api.http import errors, media
from django_fieldspace.conf import get_settings
from django_fieldspace.live.admission import (
    SCOPE_KEY,
    Application,
    Message,
    Verdict,
    ask,
    without_headers,
)
from django_fieldspace.live.hub import get_hub
from django_fieldspace.live.shutdown import listen_for_signals, until_shutdown
from django_fieldspace.live.sources import SyncSubscription, Update, event
from django_fieldspace.live.stream import Closed, Gate, SourceStream, Stream, SyncStream
from django_fieldspace.live.views import is_stream
from django_fieldspace.models import documents

# What the two Channels consumers share.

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


# Streams as server-sent events.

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


# Streams as WebSocket messages, each one JSON object.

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
