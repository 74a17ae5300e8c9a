"""Asks Django whether a stream may open, or stay open, by running its request to the end.

So a stream gets the middleware, authentication and permissions that REST does, and by the time that it
streams, the request's thread and database connection have been given back.
"""

from __future__ import annotations

import asyncio
import time
import weakref
from collections.abc import Awaitable, Callable, Hashable, MutableMapping
from dataclasses import dataclass, field
from typing import Any, TypeAlias

from django_fieldspace.live.sources import Subscription
from django_fieldspace.live.views import SCOPE_KEY, Admission

Message: TypeAlias = MutableMapping[str, Any]
Receive: TypeAlias = Callable[[], Awaitable[Message]]
Send: TypeAlias = Callable[[Message], Awaitable[None]]
Application: TypeAlias = Callable[[Message, Receive, Send], Awaitable[None]]


_running: set[asyncio.Future[None]] = set()
#: These differ between two connections of one client, and have no bearing on access.
PER_CONNECTION = (b"sec-websocket-key", b"last-event-id")


@dataclass
class Answer:
    status: int = 500
    headers: list[tuple[bytes, bytes]] = field(default_factory=list)
    body: bytes = b""
    subscription: Subscription | None = None


async def ask(application: Application, scope: Message, *, opening: bool) -> Answer:
    admission, answer = Admission(scope["type"] == "websocket", opening), Answer()
    secure = scope.get("scheme") in ("wss", "https")
    request = {**scope, "type": "http", "method": "GET", "scheme": "https" if secure else "http", SCOPE_KEY: admission}
    # A refusal's body is passed on inside a stream too, so it must not be compressed.
    request["headers"] = [pair for pair in scope["headers"] if pair[0].lower() != b"accept-encoding"]
    incoming: asyncio.Queue[Message] = asyncio.Queue()
    incoming.put_nowait({"type": "http.request"})

    async def collect(message: Message) -> None:
        if message["type"] == "http.response.start":
            answer.status, answer.headers = message["status"], list(message["headers"])
        else:
            answer.body += message.get("body", b"")

    # Django gives a request's database connection back only if the request is left to finish.
    running = asyncio.ensure_future(application(request, incoming.get, collect))
    _running.add(running)
    running.add_done_callback(_running.discard)
    await asyncio.shield(running)
    answer.subscription = admission.subscription if answer.status == 200 else None
    admission.subscription = None
    return answer


class Rechecks:
    """Asks again for open streams: a few at a time, and once for all the streams that made the same request."""

    def __init__(self) -> None:
        self._turns = asyncio.Semaphore(2)
        self._latest: weakref.WeakValueDictionary[Hashable, Recheck] = weakref.WeakValueDictionary()

    def newer_than(self, moment: float, application: Application, scope: Message) -> Recheck:
        """A recheck is shared for as long as some stream holds on to it."""
        headers = tuple((bytes(name), bytes(value)) for name, value in scope["headers"] if name not in PER_CONNECTION)
        key = (scope["type"], scope["path"], scope["query_string"], headers, (scope.get("client") or [None])[0])
        if (latest := self._latest.get(key)) is None or latest.began <= moment:
            latest = self._latest[key] = Recheck(time.monotonic(), asyncio.create_task(self._ask(application, scope)))
        return latest

    async def _ask(self, application: Application, scope: Message) -> Answer:
        async with self._turns:
            return await ask(application, scope, opening=False)


@dataclass
class Recheck:
    began: float
    answer: asyncio.Task[Answer]
