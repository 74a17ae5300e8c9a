"""Asks again for open streams: a few at a time, and once for all that made the same request."""

from __future__ import annotations

import contextvars
import functools
import weakref
from collections.abc import Hashable

from django_fieldspace.live.admission import Application, Message, Verdict, ask, without_headers
from django_fieldspace.live.turns import Job, Turns

AT_ONCE = 4
#: These differ between two connections of one client, and have no bearing on access.
PER_CONNECTION = (b"sec-websocket-key", b"last-event-id")
#: What a server tells of a request, apart from its headers and its client.
DESCRIPTION = (
    *("type", "asgi", "http_version", "method", "scheme", "server", "subprotocols", "extensions"),
    *("path", "raw_path", "root_path", "query_string"),
)
COMPARED = frozenset({*DESCRIPTION, "headers", "client"})


class Rechecks:
    def __init__(self) -> None:
        self._turns = Turns(AT_ONCE)
        self._latest = weakref.WeakValueDictionary[Hashable, Job[Verdict]]()

    def newer_than(self, moment: float, application: Application, scope: Message) -> Job[Verdict]:
        """A recheck is shared for as long as some stream holds on to it."""
        key = (id(application), _request_key(scope))
        latest = self._latest.get(key)
        if latest is None or latest.began <= moment:
            latest = self.unshared(application, scope)
            self._latest[key] = latest
        return latest

    def unshared(self, application: Application, scope: Message) -> Job[Verdict]:
        work = functools.partial(ask, application, scope, opening=False)
        return Job(self._turns, work, contextvars.copy_context())


def address_of(scope: Message) -> str:
    address, *_port = scope.get("client") or [""]
    return str(address)


def _request_key(scope: Message) -> Hashable:
    added = [name for name in scope if name not in COMPARED and scope[name] != {}]
    if added:  # By ASGI middleware. Project code can read it, and we cannot compare it.
        return object()
    description = repr([scope.get(name) for name in DESCRIPTION])
    headers = tuple(without_headers(scope["headers"], *PER_CONNECTION))
    return description, headers, address_of(scope)
