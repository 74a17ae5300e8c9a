"""The transports as Channels consumers: alone, in LiveMiddleware and in a project's own routing."""

import asyncio
import json
import threading

import pytest
from asgiref.sync import sync_to_async
from channels.testing import HttpCommunicator
from django.core.asgi import get_asgi_application

from django_fieldspace.asgi import LiveMiddleware
from django_fieldspace.consumers import EventStreamConsumer, WebSocketConsumer
from django_fieldspace.live.hub import get_hub
from tests.live import routed_asgi
from tests.support.consumers import PATIENCE, event_source, headers_of, on_event_loop, websocket
from tests.testapp.models import Note

pytestmark = pytest.mark.django_db(transaction=True)


async def alone(scope, receive, send):
    consumer = WebSocketConsumer if scope["type"] == "websocket" else EventStreamConsumer
    await consumer.as_asgi(application=get_asgi_application())(scope, receive, send)


@pytest.fixture(params=["alone", "middleware", "routed", "routed in middleware"])
def application(request):
    return {
        "alone": alone,
        "middleware": LiveMiddleware(get_asgi_application()),
        "routed": routed_asgi.application,
        "routed in middleware": LiveMiddleware(routed_asgi.application),
    }[request.param]


@on_event_loop
async def test_both_transports_deliver_and_close_after_a_logout(ann, application, settings):
    settings.FIELDSPACE = {"STREAM_RECHECK_SECONDS": 0.1}
    async with (
        event_source("/api/notes/stream", ann, application) as stream,
        websocket("/api/notes/ws", ann, application) as socket,
    ):
        assert await stream.records() == (await socket.next())["data"] == []
        record = await sync_to_async(ann.create)("/api/notes", text="x")
        assert await stream.records() == (await socket.next())["data"] == [record]
        await sync_to_async(ann.logout)()
        assert (await stream.next()).data["error"]["code"] == "unauthorized"
        assert (await socket.next())["error"]["code"] == "unauthorized"
        assert (await socket.receive_output(PATIENCE))["code"] == 4401
        await asyncio.wait_for(asyncio.gather(stream.future, socket.future), PATIENCE)
    assert get_hub().streams_by_caller == {}


@on_event_loop
async def test_refusals_and_other_requests_are_ordinary_responses(ann, application):
    anonymous = HttpCommunicator(application, "GET", "/api/notes/stream", headers=headers_of(None))
    refused = await anonymous.get_response(PATIENCE)
    assert (refused["status"], list(json.loads(refused["body"]))) == (401, ["error"])
    listed = await HttpCommunicator(application, "GET", "/api/notes", headers=headers_of(ann)).get_response(PATIENCE)
    assert (listed["status"], json.loads(listed["body"])["data"]) == (200, [])
    async with websocket("/api/notes/ws", None, application) as socket:
        assert not socket.accepted


@on_event_loop
async def test_socket_does_not_wait_for_the_thread_of_sync_consumers(ann):
    release = threading.Event()
    busy = asyncio.ensure_future(sync_to_async(release.wait)(3 * PATIENCE))
    try:
        async with websocket("/api/notes/ws", ann) as socket:
            await socket.next()
            await socket.send_json_to({"type": "ping"})
            assert await socket.next() == {"type": "pong"}
    finally:
        release.set()
    assert await busy


@on_event_loop
async def test_send_that_finds_the_client_gone_ends_the_stream_quietly(ann):
    gone = asyncio.Event()

    async def server(scope, receive, send):
        async def checked_send(message):
            if gone.is_set():
                raise ConnectionResetError
            await send(message)

        await alone(scope, receive, checked_send)

    async with websocket("/api/notes/ws", ann, server) as socket:
        await socket.next()
        gone.set()
        await Note.objects.acreate(owner=ann.user)
        await asyncio.wait_for(socket.future, PATIENCE)
    assert get_hub().streams_by_caller == {}
