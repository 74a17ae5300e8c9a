"""Stream clients in the test's own process, on Channels' communicators."""

import asyncio
import contextlib
import functools
import json

from asgiref.sync import sync_to_async
from channels.testing import ApplicationCommunicator, WebsocketCommunicator
from django.core.asgi import get_asgi_application
from django.db import connections

from django_fieldspace.asgi import LiveMiddleware
from django_fieldspace.testing import read_events

PATIENCE = 20


def on_event_loop(test):
    """Run an async test."""

    async def main(*args, **kwargs):
        try:
            return await test(*args, **kwargs)
        finally:
            await sync_to_async(connections.close_all)()

    @functools.wraps(test)
    def run(*args, **kwargs):
        return asyncio.run(main(*args, **kwargs))

    return run


def headers_of(caller, **headers):
    headers = {"host": "testserver", **headers}
    if caller:
        headers["cookie"] = "; ".join(f"{name}={morsel.value}" for name, morsel in caller.cookies.items())
    return [(name.lower().replace("_", "-").encode(), value.encode()) for name, value in headers.items()]


class EventSource(ApplicationCommunicator):
    async def open(self, body=b""):
        await self.send_input({"type": "http.request", "body": body[:9], "more_body": True})
        await self.send_input({"type": "http.request", "body": body[9:]})
        start = await self.receive_output(PATIENCE)
        self.status = start["status"]
        self.headers = {name.decode().lower(): value.decode() for name, value in start["headers"]}

    async def chunk(self):
        return (await self.receive_output(PATIENCE))["body"].decode()

    async def next(self):
        assert self.status == 200, await self.chunk()
        async with asyncio.timeout(PATIENCE):
            while True:
                for event in read_events((await self.chunk()).splitlines()):
                    return event

    async def records(self):
        event = await self.next()
        assert event.name == "changes", event
        return event.data["data"]


@contextlib.asynccontextmanager
async def event_source(url, caller=None, application=None, scope=None, body=None, **headers):
    """With a body, it is a POST."""
    raw = b"" if body is None else json.dumps(body).encode()
    if raw:
        scope = {"method": "POST", **(scope or {})}
        headers |= {"content_type": "application/json", "content_length": str(len(raw))}
    path, _, query = url.partition("?")
    request = {"type": "http", "method": "GET", "path": path, "query_string": query.encode(), **(scope or {})}
    request["headers"] = headers_of(caller, **headers)
    source = EventSource(application or LiveMiddleware(get_asgi_application()), request)
    try:
        await source.open(raw)
        yield source
    finally:
        await source.send_input({"type": "http.disconnect"})
        await source.wait(PATIENCE)


@contextlib.asynccontextmanager
async def websocket(url, caller=None, application=None, scope=None, **headers):
    application = application or LiveMiddleware(get_asgi_application())
    socket = WebsocketCommunicator(application, url, headers_of(caller, **headers))
    socket.scope.update(scope or {})
    socket.next = functools.partial(socket.receive_json_from, PATIENCE)
    try:
        socket.accepted, _ = await socket.connect(PATIENCE)
        yield socket
    finally:
        await socket.disconnect(timeout=PATIENCE)
