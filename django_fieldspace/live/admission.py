"""Asks Django whether a stream may open, or stay open, by running its request to the end.

So a stream gets the middleware, authentication and permissions that REST does. By the time that it
streams, the request's thread and database connection have been given back.
"""

from __future__ import annotations

import asyncio
from collections.abc import Awaitable, Callable, MutableMapping
from dataclasses import dataclass, field
from typing import Any, TypeAlias

from django_fieldspace.live import tickets
from django_fieldspace.live.sources.base import Subscription
from django_fieldspace.live.sources.sync import SyncSubscription

Message: TypeAlias = MutableMapping[str, Any]
Receive: TypeAlias = Callable[[], Awaitable[Message]]
Send: TypeAlias = Callable[[Message], Awaitable[None]]
Application: TypeAlias = Callable[[Message, Receive, Send], Awaitable[None]]
Headers: TypeAlias = list[tuple[bytes, bytes]]

SCOPE_KEY = "django_fieldspace"
#: What a Channels ``URLRouter`` adds on the way to the consumer. The request is routed afresh.
ROUTING_KEYS = ("path_remaining", "url_route")

_running: set[asyncio.Future[None]] = set()


@dataclass
class Admission:
    """Passed to the view in the ASGI scope, and filled in by it."""

    websocket: bool
    #: False when the access of an open stream is checked again.
    opening: bool
    subscription: Subscription | SyncSubscription | None = None


@dataclass
class Verdict:
    """Django's response. It has a subscription if the stream is let in."""

    status: int = 500
    headers: Headers = field(default_factory=list)
    body: bytes = b""
    subscription: Subscription | SyncSubscription | None = None


async def ask(application: Application, scope: Message, *, opening: bool) -> Verdict:
    admission = Admission(scope["type"] == "websocket", opening)
    request = _as_get(scope, admission)
    lent = tickets.headers_for(scope["query_string"], request["headers"], opening=opening)
    request["headers"] = lent or request["headers"]
    verdict = Verdict()
    incoming: asyncio.Queue[Message] = asyncio.Queue()
    incoming.put_nowait({"type": "http.request"})

    async def collect(message: Message) -> None:
        if message["type"] == "http.response.start":
            verdict.status = message["status"]
            verdict.headers = list(message["headers"])
        else:
            verdict.body += message.get("body", b"")

    # Django gives a request's database connection back only if the request is left to finish.
    running = asyncio.ensure_future(application(request, incoming.get, collect))
    _running.add(running)
    running.add_done_callback(_running.discard)
    await asyncio.shield(running)
    if verdict.status == 200:
        verdict.subscription = admission.subscription
    admission.subscription = None
    if lent:  # A ticket's holder must not be handed the session behind it.
        verdict.headers = without_headers(verdict.headers, b"set-cookie")
    return verdict


def _as_get(scope: Message, admission: Admission) -> Message:
    request = {name: value for name, value in scope.items() if name not in ROUTING_KEYS}
    request["type"] = "http"
    request["method"] = "GET"
    request["scheme"] = "https" if scope.get("scheme") in ("wss", "https") else "http"
    # A refusal's body is passed on inside a stream too, so it must not be compressed.
    request["headers"] = without_headers(scope["headers"], b"accept-encoding")
    request[SCOPE_KEY] = admission
    return request


def without_headers(headers: Headers, *names: bytes) -> Headers:
    return [(bytes(name), bytes(value)) for name, value in headers if name.lower() not in names]
