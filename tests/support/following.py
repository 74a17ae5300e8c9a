"""Streams for a test that is not async. They run in its process, on an event loop in another thread."""

import asyncio
import contextlib
import json
import queue
import threading
from collections import Counter

import pytest
from django.core.asgi import get_asgi_application
from django.core.signals import request_started
from django.db import connection
from django.db.backends.utils import CursorWrapper

from django_fieldspace.asgi import LiveMiddleware
from django_fieldspace.live.hub import get_hub
from django_fieldspace.live.stream import Stream, Task
from django_fieldspace.models.tables import Clock
from django_fieldspace.testing import read_events
from tests.support.consumers import PATIENCE, headers_of
from tests.support.servers import wait_until


class Copy:
    """What a client of either kind of stream holds. A collection's own stream fills `records["own"]`."""

    def __init__(self, caller):
        self.caller = caller
        self.records = {}
        self.cursor = ""
        self.has_more = True
        self.resets = Counter()
        self.events = queue.Queue()
        #: While it is clear, the server's `send` waits.
        self.reading = asyncio.Event()
        self.reading.set()
        self.incoming = asyncio.Queue()

    async def take(self, message):
        await self.reading.wait()
        assert message.get("status", 200) == 200, message
        for event in read_events(message.get("body", b"").decode().splitlines()):
            self.events.put(event)

    def step(self):
        """Wait for the next event, apply it, and return it."""
        event = self.events.get(timeout=PATIENCE)
        if event.name == "resync":
            self.records["own"] = {}
            self.resets["own"] += 1
        if event.name != "changes":
            return event
        data = event.data["data"]
        for name, part in ({"own": {"changes": data}} if isinstance(data, list) else data).items():
            if part.get("reset") or "error" in part:
                self.resets[name] += name in self.records
                self.records[name] = {}
            held = self.records.setdefault(name, {})
            for record in part.get("changes", ()):
                if record.get("deleted"):
                    held.pop(record["id"], None)
                else:
                    held[record["id"]] = record
        self.cursor = event.data["cursor"]
        self.has_more = event.data["has_more"]
        return event

    def drain(self):
        """Apply the events that have come, and return them."""
        return [self.step() for _ in range(self.events.qsize())]


class Streams:
    def __init__(self, loop):
        self.loop = loop
        self.application = LiveMiddleware(get_asgi_application())
        self.copies = []
        #: Since the last `measure()`.
        self.statements = []
        self.requests = 0
        self.woken = []
        self.busy = set()
        #: How many deliveries have come from shared reads, in all.
        self.routed = 0

    def run(self, function):
        async def call():
            return function()

        return asyncio.run_coroutine_threadsafe(call(), self.loop).result(PATIENCE)

    def open(self, caller, url, body=None, **headers):
        """Return a copy that has reached its first checkpoint. With a body, the request is a POST."""
        path, _, query = url.partition("?")
        raw = json.dumps(body).encode() if body else b""
        scope = {"type": "http", "method": "POST" if body else "GET", "path": path, "query_string": query.encode()}
        scope["headers"] = headers_of(caller, content_type="application/json", content_length=str(len(raw)), **headers)
        copy = Copy(caller)
        copy.incoming.put_nowait({"type": "http.request", "body": raw})
        copy.task = asyncio.run_coroutine_threadsafe(self.application(scope, copy.incoming.get, copy.take), self.loop)
        self.copies.append(copy)
        while copy.has_more:
            copy.step()
        return copy

    def close(self):
        for copy in self.copies:
            self.loop.call_soon_threadsafe(copy.reading.set)
            self.loop.call_soon_threadsafe(copy.incoming.put_nowait, {"type": "http.disconnect"})
        while self.copies:
            self.copies.pop().task.result(PATIENCE)
        wait_until(
            lambda: self.run(lambda: not get_hub().scheduler._running and not get_hub().rechecks._scheduler._running)
        )

    def settle(self):
        """Wait until the hub has heard of every write, and no stream has anything left to do."""

        def is_quiet():
            heads = dict(Clock.objects.values_list("model", "head"))
            return self.run(lambda: self._is_quiet(heads))

        wait_until(lambda: is_quiet() and is_quiet() and is_quiet(), PATIENCE, "the streams to settle")

    def _is_quiet(self, heads):
        hub = get_hub()
        reached = hub._watches["default"].reached
        has_heard = all(reached.get(("default", label)) == head for label, head in heads.items())
        return has_heard and not (hub.scheduler._running or self.busy or any(item._due for item in self._all()))

    def _all(self):
        by_label = get_hub()._watches["default"].subscribers
        return {stream for by_name in by_label.values() for streams in by_name.values() for stream in streams}

    def recheck(self, caller):
        """Do now what `STREAM_RECHECK_SECONDS` would."""
        key = str(caller.user.pk)
        self.run(lambda: [stream.wake(Task.CHECK) for stream in self._all() if stream.caller == key])

    def measure(self, write):
        """Count what the streams do because of a write."""
        self.settle()
        self.statements.clear()
        self.woken.clear()
        self.requests = 0
        result = write()
        self.settle()
        return result


@pytest.fixture
def streams(transactional_db, monkeypatch, settings):
    settings.FIELDSPACE = {"STREAM_RECHECK_SECONDS": 10**6}
    if connection.vendor == "sqlite":  # As the manual says to, where more than one thread writes.
        monkeypatch.setitem(connection.settings_dict["OPTIONS"], "transaction_mode", "IMMEDIATE")
        monkeypatch.setitem(connection.settings_dict["OPTIONS"], "timeout", PATIENCE)
        connection.close()
    loop = asyncio.new_event_loop()
    thread = threading.Thread(target=loop.run_forever)
    made = Streams(loop)
    execute = CursorWrapper.execute
    deliver_routed = Stream._deliver_routed

    def noting(cursor, sql, *args):
        if threading.current_thread() is not threading.main_thread():
            made.statements.append(sql)
        return execute(cursor, sql, *args)

    def count_request(**kwargs):
        made.requests += "scope" in kwargs

    def watched(method):
        async def run(stream, *args):
            made.woken.append(stream.caller)
            made.busy.add(token := object())
            try:
                await method(stream, *args)
            finally:
                made.busy.remove(token)

        return run

    def count_routed(stream, routed):
        made.routed += len(routed.deliveries)
        return deliver_routed(stream, routed)

    monkeypatch.setattr(Stream, "_deliver_routed", count_routed)
    monkeypatch.setattr(CursorWrapper, "execute", noting)
    for limit in ("outputs.FILTER_SECONDS", "deliveries.READING_SECONDS", "stream.SLOW_CLIENT_SECONDS"):
        monkeypatch.setattr(f"django_fieldspace.live.{limit}", PATIENCE)  # A busy machine must not reach them.
    for name in ("_catch_up", "_check"):
        monkeypatch.setattr(Stream, name, watched(getattr(Stream, name)))
    with contextlib.ExitStack() as stack:
        request_started.connect(count_request)
        stack.callback(request_started.disconnect, count_request)
        thread.start()
        stack.callback(connection.close)
        stack.callback(loop.close)
        stack.callback(thread.join)
        stack.callback(loop.call_soon_threadsafe, loop.stop)
        stack.callback(made.close)
        yield made
