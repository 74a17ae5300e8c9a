"""Decides whether a stream may open or stay open, by running its request through Django.

So a stream gets the middleware, authentication and permissions that REST does. By the time that
it streams, the request's thread and database connection have been given back.
"""

from __future__ import annotations

import asyncio
import contextvars
import functools
import random
import re
import weakref
from collections import UserList
from collections.abc import Awaitable, Callable, Hashable, MutableMapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeAlias
from urllib.parse import urlsplit

from django.conf import settings
from django.http import HttpResponse
from rest_framework.request import Request

from django_fieldspace.api.http import media
from django_fieldspace.api.http.errors import Problem, Refusal
from django_fieldspace.api.media_types import EVENT_STREAM
from django_fieldspace.conf import get_settings
from django_fieldspace.crypto import digest
from django_fieldspace.live import tickets
from django_fieldspace.live.scheduler import CallerKey, FairScheduler, Job, NoTurn
from django_fieldspace.live.servers import Headers, without_headers
from django_fieldspace.live.sources import Admitted, AdmittedSync

Message: TypeAlias = MutableMapping[str, Any]
Receive: TypeAlias = Callable[[], Awaitable[Message]]
Send: TypeAlias = Callable[[Message], Awaitable[None]]
Application: TypeAlias = Callable[[Message, Receive, Send], Awaitable[None]]

SCOPE_KEY = "django_fieldspace"
#: Where a stream keeps the body of its POST, in its own scope.
BODY_KEY = "django_fieldspace.body"
#: What a Channels ``URLRouter`` adds on the way to the consumer. The request is routed afresh.
ROUTING_KEYS = ("path_remaining", "url_route")
#: How many rechecks run at once.
RECHECK_SLOTS = 4
#: How many openings run at once, how many callers may wait for their turn, and for how long.
OPENING_SLOTS = 4
MOST_WAITING = 64
WAITING_SECONDS = 3
#: These differ between two connections of one client, and have no bearing on access.
PER_CONNECTION = (b"sec-websocket-key", b"last-event-id")
#: What a server tells of a request, apart from its headers and its client.
REQUEST_KEYS = (
    *("type", "asgi", "http_version", "method", "scheme", "server", "subprotocols", "extensions"),
    *("path", "raw_path", "root_path", "query_string"),
)
COMPARED = frozenset({*REQUEST_KEYS, "headers", "client"})
DEFAULT_PORTS = {"http": 80, "https": 443}

_running: set[asyncio.Future[None]] = set()


@dataclass
class Admission:
    """Passed to the view in the ASGI scope, and filled in by it."""

    websocket: bool
    #: False when the access of an open stream is checked again.
    opening: bool
    admitted: Admitted | AdmittedSync | None = None


@dataclass
class ViewResponse:
    """Django's response to a stream's request."""

    status: int = 500
    headers: Headers = field(default_factory=list)
    body: bytes = b""
    #: Set if the stream is let in.
    admitted: Admitted | AdmittedSync | None = None


async def run_request(application: Application, scope: Message, *, opening: bool) -> ViewResponse:
    """Run a stream's request through Django, and return the response."""
    admission = Admission(scope["type"] == "websocket", opening)
    request = _as_http(scope, admission)
    ticket_headers = tickets.headers_for(scope["query_string"], request["headers"], opening=opening)
    request["headers"] = ticket_headers or request["headers"]
    response = ViewResponse()
    incoming: asyncio.Queue[Message] = asyncio.Queue()
    incoming.put_nowait({"type": "http.request", "body": scope.get(BODY_KEY, b"")})

    async def collect(message: Message) -> None:
        if message["type"] == "http.response.start":
            response.status = message["status"]
            response.headers = list(message["headers"])
        else:
            response.body += message.get("body", b"")

    # Django gives a request's database connection back only if the request is left to finish.
    running = asyncio.ensure_future(application(request, incoming.get, collect))
    _running.add(running)
    running.add_done_callback(_running.discard)
    await asyncio.shield(running)
    if response.status == 200:
        response.admitted = admission.admitted
    admission.admitted = None
    if ticket_headers:  # A ticket's holder must not be handed the session behind it.
        response.headers = without_headers(response.headers, b"set-cookie")
    return response


def _as_http(scope: Message, admission: Admission) -> Message:
    request = {name: value for name, value in scope.items() if name not in ROUTING_KEYS}
    request["type"] = "http"
    request["method"] = scope.get("method", "GET")
    request["scheme"] = "https" if scope.get("scheme") in ("wss", "https") else "http"
    # A refusal's body is passed on inside a stream too, so it must not be compressed.
    request["headers"] = without_headers(scope["headers"], b"accept-encoding")
    request[SCOPE_KEY] = admission
    return request


class Openings:
    """Runs new streams' requests a few at a time. Each takes a thread and a database connection."""

    def __init__(self) -> None:
        self._scheduler = FairScheduler(OPENING_SLOTS)

    async def run(self, application: Application, scope: Message) -> ViewResponse:
        """Return the response to a stream's request, or a 503 if too many others came first."""
        can_refuse = not _gives_up_when_refused(scope)
        if can_refuse and self._scheduler.waiting_callers >= MOST_WAITING:
            return _busy()
        work = functools.partial(run_request, application, scope, opening=True)
        job = Job(self._scheduler, work, contextvars.copy_context())
        try:
            patience = WAITING_SECONDS if can_refuse else None
            return await job.result(_presumed_caller(scope), patience)
        except NoTurn:
            return _busy()


def _gives_up_when_refused(scope: Message) -> bool:
    """Whether this may be a browser's ``EventSource``, which never comes back after a 503."""
    headers = {name.lower(): value for name, value in scope["headers"]}
    return scope.get("method") == "GET" and headers.get(b"cache-control") == b"no-cache"


def _presumed_caller(scope: Message) -> CallerKey:
    """Tell callers apart before they are authenticated, by whatever may be their credentials."""
    headers = without_headers(scope["headers"], *PER_CONNECTION, b"content-length")
    in_url = re.findall(rb"(?:^|&)ticket=[^&]*", scope["query_string"])
    return CallerKey(digest(repr((headers, in_url, address_of(scope))), 16))


def _busy() -> ViewResponse:
    """Return a 503 that has passed no middleware. It tells nothing, so any page may read it."""
    seconds = random.randint(1, max(get_settings().RETRY_AFTER_SECONDS, 1))
    message = "Many streams are opening at once. Try this one again shortly."
    headers = [
        (b"Content-Type", media.CONTENT_TYPE.encode()),
        (b"Cache-Control", b"no-store"),
        (b"Retry-After", b"%d" % seconds),
        (b"Access-Control-Allow-Origin", b"*"),
        (b"Access-Control-Expose-Headers", b"Retry-After"),
    ]
    return ViewResponse(
        503, headers, media.dumps(Problem(503, message, {"retry_after": seconds}).body())
    )


class Rechecks:
    """Repeats open streams' requests: a few at a time, and once for all that are the same."""

    def __init__(self) -> None:
        self._scheduler = FairScheduler(RECHECK_SLOTS)
        self._latest = weakref.WeakValueDictionary[Hashable, Job[ViewResponse]]()

    def newer_than(
        self, moment: float, application: Application, scope: Message
    ) -> Job[ViewResponse]:
        """Return a recheck that begins after ``moment``, shared while any stream holds on to it."""
        key = (id(application), _request_key(scope))
        latest = self._latest.get(key)
        if latest is None or latest.began <= moment:
            latest = self._latest[key] = self.unshared(application, scope)
        return latest

    def unshared(self, application: Application, scope: Message) -> Job[ViewResponse]:
        work = functools.partial(run_request, application, scope, opening=False)
        return Job(self._scheduler, work, contextvars.copy_context())


def address_of(scope: Message) -> str:
    return str(scope["client"][0]) if scope.get("client") else ""


def _request_key(scope: Message) -> Hashable:
    added = [name for name in scope if name not in COMPARED and scope[name] != {}]
    if added:  # By ASGI middleware. Project code can read it, and we cannot compare it.
        return object()
    description = repr([scope.get(name) for name in REQUEST_KEYS])
    headers = tuple(without_headers(scope["headers"], *PER_CONNECTION))
    return description, headers, address_of(scope)


# Which pages may open a WebSocket


class Origin(NamedTuple):
    scheme: str
    host: str | None
    port: int | None

    @classmethod
    def of(cls, url: str) -> Origin:
        parts = urlsplit(url)
        return cls(parts.scheme, parts.hostname, parts.port or DEFAULT_PORTS.get(parts.scheme))


def origin_is_allowed(request: Request) -> bool:
    """Whether the page that asks for a WebSocket may have one.

    A browser sends its cookies with any page's WebSocket, and names the page in ``Origin``.
    Other clients send no ``Origin``.
    """
    given = request.headers.get("Origin")
    if given is None or given in (*get_settings().STREAM_ORIGINS, *settings.CSRF_TRUSTED_ORIGINS):
        return True
    try:
        page = Origin.of(given)
        # The public URL comes first: behind a proxy, the request's scheme and port may be wrong.
        own = next((origin for origin in _own_origins(request) if origin.host == page.host), None)
    except ValueError:
        return False
    return own is not None and (page == own or not _has_ambient_credentials(request))


def _own_origins(request: Request) -> list[Origin]:
    # No page can set a WebSocket's headers, so this one is safe to believe for this purpose.
    forwarded, *_later = request.headers.get("X-Forwarded-Proto", "").split(",")
    is_secure = request.is_secure() or forwarded.strip().lower() in ("https", "wss")
    scheme = "https" if is_secure else "http"
    urls = [get_settings().PUBLIC_URL, f"{scheme}://{request.get_host()}"]
    return [Origin.of(url) for url in urls if url]


def _has_ambient_credentials(request: Request) -> bool:
    """Whether the browser may have supplied what the page itself does not hold."""
    if "ticket" in request.query_params:
        return False
    return "Cookie" in request.headers or bool(request.successful_authenticator)


# The response with which a stream opens


class NoRecords(UserList[Any]):
    """Takes the place of a list's records, and notes whether anything looks at them."""

    was_used = False

    def __init__(self, records: Any = None) -> None:
        self._records = list(records or ())

    @property
    def data(self) -> list[Any]:  # type: ignore[override]
        self.was_used = True
        return self._records


class StreamResponse(HttpResponse):
    """The response with which a stream opens.

    A stream's records are sent later, and never pass through the view. So code that would hide or
    change a list's records there cannot be honoured, and the stream is refused.
    """

    def __init__(self) -> None:
        content_type = f"{EVENT_STREAM}; charset=utf-8"
        super().__init__(content_type=content_type, headers={"X-Accel-Buffering": "no"})
        self._records = NoRecords()
        self.data: Any = {"data": self._records, "meta": {}}

    @property
    def is_untouched(self) -> bool:
        has_records = isinstance(self.data, dict) and self.data.get("data") is self._records
        return has_records and not self._records.was_used


def refusal_to_edit(poll: str) -> Refusal:
    problem = "This list's records are made or edited in its view, which no stream passes through."
    remedy = "hide rows in get_queryset(), and fields in the serializer"
    return Refusal(400, f"{problem} Poll {poll} instead, or {remedy}.", poll=poll)
