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
from django_fieldspace.api.media_types import JSON
from django_fieldspace.api.sync.views import LONGEST_SUBSCRIPTIONS
from django_fieldspace.conf import get_settings
from django_fieldspace.live.admission import (
    BODY_KEY,
    SCOPE_KEY,
    Application,
    Message,
    ViewResponse,
)
from django_fieldspace.live.hub import get_hub
from django_fieldspace.live.servers import (
    Backpressure,
    listen_for_signals,
    until_shutdown,
    without_headers,
)
from django_fieldspace.live.sources import AdmittedSync, Update, event
from django_fieldspace.live.stream import Closed, SourceStream, Stream, SyncStream
from django_fieldspace.live.views import is_stream
from django_fieldspace.models import documents

#: At shutdown, a client that has stopped reading is waited for this long.
SHUTDOWN_GRACE_SECONDS = 1
RECONNECT = b"retry: 2000\n\n"

# For WebSockets
LONGEST_MESSAGE = 4096
MESSAGES_A_SECOND = 100
#: A socket that offers this subprotocol sends the body of a POST, within so many seconds.
SUBSCRIBING = "fieldspace.subscriptions"
SUBSCRIBING_SECONDS = 10
REFUSED_AT_HANDSHAKE = (401, 403, 404)
NOT_UNDERSTOOD = errors.Problem(
    400, 'This socket only sends. The one message that it takes is {"type": "ping"}.'
)
NOT_SUBSCRIBED = errors.Problem(
    400, f"Send the subscriptions as the first message, within {SUBSCRIBING_SECONDS} seconds."
)
STOPPING = errors.Problem(503, "This server is stopping. Reconnect.")
FLOODED = errors.Problem(429, f"This socket takes at most {MESSAGES_A_SECOND} messages a second.")


class StreamConsumer(AsyncConsumer, ABC):
    """What the two consumers share: admitting a stream, following it, and ending it."""

    channel_layer_alias = "unused"  # The hub hears from the database itself.
    scope: Any
    base_send: Any

    def __init__(self, application: Application) -> None:
        """``application`` is Django's own, which decides whether a stream may open."""
        super().__init__()
        self.application = application
        self.backpressure: Backpressure | None = None
        self._stream: Stream | None = None
        self._following: asyncio.Task[None] | None = None

    @abstractmethod
    async def deliver(self, update: Update) -> None: ...

    @abstractmethod
    async def heartbeat(self) -> None:
        """Keep an idle connection open."""

    @abstractmethod
    async def end(self, closed: Closed) -> None: ...

    @abstractmethod
    async def end_for_shutdown(self) -> None:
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
            self._close_stream()

    async def dispatch(self, message: Any) -> None:
        """Call the handler. Channels' own first waits for the thread that sync consumers share."""
        await getattr(self, get_handler_name(message))(message)

    async def admit(self) -> ViewResponse:
        """Run the stream's request. If it is let in, it counts against the cap from now on."""
        scope: Message = self.scope
        response = await get_hub().openings.run(self.application, scope)
        if response.admitted is None:
            return response
        problem = _cap_problem(response.admitted.caller)
        if problem:
            return _too_many(response, problem)
        if isinstance(response.admitted, AdmittedSync):
            self._stream = SyncStream(self, scope, response.admitted)
        else:
            self._stream = SourceStream(self, scope, response.admitted)
        get_hub().count_stream(self._stream.caller, +1)
        return response

    def start_following(self) -> None:
        assert self._stream is not None
        self._following = self._tasks.create_task(self._follow(self._stream))

    async def _follow(self, stream: Stream) -> None:
        self.backpressure = Backpressure(self.base_send)
        try:
            try:
                async with until_shutdown():
                    await stream.follow(self.backpressure)
            finally:
                self.backpressure.release()
        except Closed as closed:
            self._close_stream()
            await self.end(closed)
        else:
            loop = asyncio.get_running_loop()
            loop.call_later(SHUTDOWN_GRACE_SECONDS, compat.abort_uvicorn_connection, self.base_send)
            await self.end_for_shutdown()
        raise StopConsumer

    def _close_stream(self) -> None:
        stream, self._stream = self._stream, None
        if stream:
            get_hub().count_stream(stream.caller, -1)
            stream.close()


def _cap_problem(caller: str | None) -> str | None:
    """Return why this caller can have no more streams, or None if they can."""
    settings = get_settings()
    count = get_hub().streams_by_caller[caller]
    if caller is None and count >= settings.MAX_ANONYMOUS_STREAMS:
        return f"{count} anonymous streams are open, which is the limit (MAX_ANONYMOUS_STREAMS)."
    if caller is not None and count >= settings.MAX_STREAMS_PER_USER:
        return f"You have {count} streams open, which is the limit (MAX_STREAMS_PER_USER)."
    return None


def _too_many(admitted: ViewResponse, message: str) -> ViewResponse:
    """Return a 429 that keeps the headers that middleware added, such as those of CORS."""
    headers = without_headers(admitted.headers, b"content-type", b"content-length")
    headers.append((b"Content-Type", media.CONTENT_TYPE.encode()))
    headers.append((b"Retry-After", b"%d" % get_settings().RETRY_AFTER_SECONDS))
    return ViewResponse(429, headers, media.dumps(errors.Problem(429, message).body()))


class EventStreamConsumer(StreamConsumer):
    """Serves a router's ``stream`` URLs. Any other request goes to the application as it is."""

    _body = b""

    async def __call__(self, scope: Any, receive: Any, send: Any) -> None:
        # Inside LiveMiddleware, a project's routing can bring an admission's request back here.
        if SCOPE_KEY not in scope and is_stream(scope):
            await super().__call__(scope, receive, send)
        else:
            await self.application(scope, receive, send)

    async def http_request(self, message: Message) -> None:
        if self.scope["method"] == "POST" and len(self._body) <= LONGEST_SUBSCRIPTIONS:
            self._body += message.get("body", b"")  # The view refuses one that is too long.
        if message.get("more_body"):
            return
        if self._body:
            self.scope = {**self.scope, BODY_KEY: self._body}
        response = await self.admit()
        start = {"type": "http.response.start", "status": response.status}
        if response.admitted is None:
            await self.send({**start, "headers": response.headers})
            await self.send({"type": "http.response.body", "body": response.body})
            raise StopConsumer
        headers = without_headers(response.headers, b"etag", b"content-length")
        await self.send({**start, "headers": headers})
        await self._write(RECONNECT)
        self.start_following()

    async def http_disconnect(self, message: Message) -> None:
        raise StopConsumer

    async def deliver(self, update: Update) -> None:
        if update.events:
            await self._write(update.events)

    async def heartbeat(self) -> None:
        await self._write(b": heartbeat\n\n")

    async def end(self, closed: Closed) -> None:
        await self.send({"type": "http.response.body", "body": event("closed", closed.body)})

    async def end_for_shutdown(self) -> None:
        await self.send({"type": "http.response.body"})

    async def _write(self, chunk: bytes) -> None:
        await self.send({"type": "http.response.body", "body": chunk, "more_body": True})


class WebSocketConsumer(StreamConsumer, AsyncWebsocketConsumer):
    """Serves a router's ``ws`` URLs, with one JSON object a message, and refuses any other.

    A stream that ends gets an error message, then the close code 4000 plus the HTTP status.
    """

    _second = 0
    _received = 0
    #: Set while the socket's subscriptions are awaited.
    _deadline: asyncio.Task[None] | None = None

    async def connect(self) -> None:
        if "scheme" not in self.scope and compat.daphne_is_secure(self.base_send):
            self.scope = {**self.scope, "scheme": "wss"}
        is_subscribing = SUBSCRIBING in self.scope.get("subprotocols", ())
        if is_subscribing:
            self.scope = {**self.scope, "method": "POST"}
        if not is_stream(self.scope):
            await self.close()
        elif is_subscribing:
            await self.accept(SUBSCRIBING)
            self._deadline = self._tasks.create_task(self._end_unless_subscribed())
        else:
            await self._open()

    async def _open(self) -> None:
        response = await self.admit()
        if response.status in REFUSED_AT_HANDSHAKE:
            await self.close()
            return
        await self.accept()
        await self._follow_if_admitted(response)

    async def _subscribe(self, body: bytes) -> None:
        """Make the socket's request as a POST of this body. The view refuses a long one."""
        body = body[: LONGEST_SUBSCRIPTIONS + 1]
        headers = without_headers(self.scope["headers"], b"content-type", b"content-length")
        headers += [(b"content-type", JSON.encode()), (b"content-length", b"%d" % len(body))]
        self.scope = {**self.scope, "headers": headers, BODY_KEY: body}
        await self._follow_if_admitted(await self.admit())

    async def _end_unless_subscribed(self) -> None:
        await asyncio.sleep(SUBSCRIBING_SECONDS)
        self._deadline = None
        await self.end(Closed.of(NOT_SUBSCRIBED))
        raise StopConsumer

    async def _follow_if_admitted(self, response: ViewResponse) -> None:
        if response.admitted is None:
            await self.end(Closed.from_response(response))
        else:
            self.start_following()

    async def websocket_disconnect(self, message: Any) -> None:
        if self._deadline:
            self._deadline.cancel()
        raise StopConsumer  # As in dispatch(), there is no database connection to give back.

    async def receive(self, text_data: str | None = None, bytes_data: bytes | None = None) -> None:
        if self._count_message() > MESSAGES_A_SECOND:  # Daphne would queue them without limit.
            await self.end(Closed.of(FLOODED))
            raise StopConsumer
        if self._deadline:
            self._deadline.cancel()
            self._deadline = None
            await self._subscribe(bytes_data or (text_data or "").encode())
            return
        is_congested = self.backpressure is not None and not self.backpressure.writable.is_set()
        if self._stream is None or is_congested:  # Replies must not pile up either.
            return
        if _is_ping(text_data or ""):
            await self._send_json({"type": "pong"})
        else:
            await self._send_json({"type": "error", **NOT_UNDERSTOOD.body()})

    async def deliver(self, update: Update) -> None:
        for text in update.messages:
            await self.send(text)

    async def heartbeat(self) -> None:
        """Do nothing: the server pings at the level of the protocol."""

    async def end(self, closed: Closed) -> None:
        await self._send_json({"type": "error", **closed.body})
        await self.close(4000 + closed.status)

    async def end_for_shutdown(self) -> None:
        await self.end(Closed.of(STOPPING))

    def _count_message(self) -> int:
        second = int(time.monotonic())
        if second != self._second:
            self._second = second
            self._received = 0
        self._received += 1
        return self._received

    async def _send_json(self, message: dict[str, Any]) -> None:
        await self.send(media.dumps(message).decode())


def _is_ping(text: str) -> bool:
    try:
        message = documents.loads(text[:LONGEST_MESSAGE])
    except documents.DocumentError:
        return False
    return isinstance(message, dict) and message.get("type") == "ping"
