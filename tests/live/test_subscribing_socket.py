"""`sync/ws` with the body of the POST as its first message."""

import asyncio
import contextlib
import json

import pytest
from asgiref.sync import sync_to_async

from django_fieldspace.live import transports
from tests.support.callers import ids
from tests.support.consumers import PATIENCE, on_event_loop, websocket
from tests.testapp.models import Tag

pytestmark = pytest.mark.django_db(transaction=True)

OFFER = {"subprotocols": ["fieldspace.subscriptions"]}
SOME_TAGS = {"subscriptions": {"x": {"collection": "tags", "params": {"label": "x"}}}}


@contextlib.asynccontextmanager
async def subscribed(body, caller=None, url="/api/sync/ws", **headers):
    async with websocket(url, caller, scope=OFFER, **headers) as socket:
        assert socket.accepted
        await socket.send_to(body if isinstance(body, str) else json.dumps(body))
        yield socket


async def refusal_of(socket):
    """Return the error that ends a socket, and its close code."""
    error = (await socket.next())["error"]
    return error, (await socket.receive_output(PATIENCE))["code"]


@on_event_loop
async def test_socket_follows_its_subscriptions_from_the_cursor(ann, settings):
    settings.FIELDSPACE = {"POLL_PAGE_SIZE": 1}  # Each further page repeats the request.
    await Tag.objects.acreate(code="a", label="x")
    polled = await sync_to_async(ann.send)("POST", "/api/sync", body=SOME_TAGS)
    await Tag.objects.abulk_create(Tag(code=code, label="x") for code in "bd")
    async with subscribed({**SOME_TAGS, "cursor": polled.json()["meta"]["cursor"]}, ann) as socket:
        pages = [await socket.next(), await socket.next()]
        assert [ids(page["data"]["x"]["changes"]) for page in pages] == [["b"], ["d"]]
        await socket.send_json_to({"type": "ping"})
        assert await socket.next() == {"type": "pong"}
        await Tag.objects.acreate(code="e", label="x")
        assert ids((await socket.next())["data"]["x"]["changes"]) == ["e"]


@on_event_loop
async def test_bad_subscription_has_its_error_in_place(ann):
    body = {"subscriptions": {"bad": {"collection": "tags", "params": {"lable": "x"}}, "all": {"collection": "tags"}}}
    async with subscribed(body, ann) as socket:
        parts = (await socket.next())["data"]
    assert (parts["bad"]["error"]["details"]["subscription"], parts["all"]["total"]) == ("bad", 0)


@pytest.mark.parametrize(
    ("body", "headers", "code"),
    [
        ("{", {}, 4400),
        ("[]", {}, 4400),
        ({"type": "ping"}, {}, 4400),
        ({"subscriptions": {"a": 1}}, {}, 4400),
        ({**SOME_TAGS, "cursor": "x" * 300_000}, {}, 4413),
        (SOME_TAGS, {"fieldspace_caller": "another"}, 4409),
        (SOME_TAGS, {"origin": "https://other.example"}, 4403),
    ],
    ids=["no JSON", "a list", "a ping", "no subscription", "too long", "another user's", "another site's"],
)
@on_event_loop
async def test_refusal_comes_as_an_error_and_a_close_code(ann, body, headers, code):
    async with subscribed(body, ann, **headers) as socket:
        assert (await refusal_of(socket))[1] == code


@on_event_loop
async def test_anonymous_caller_needs_a_ticket_and_counts_against_the_cap(ann, settings):
    settings.FIELDSPACE = {"MAX_STREAMS_PER_USER": 1}
    async with subscribed(SOME_TAGS) as socket:
        assert (await refusal_of(socket))[1] in (4401, 4403)
    ticket = (await sync_to_async(ann.send)("POST", "/api/ticket")).json()["data"]["ticket"]
    async with subscribed(SOME_TAGS, url=f"/api/sync/ws?ticket={ticket}") as socket:
        assert (await socket.next())["type"] == "changes"
        async with subscribed(SOME_TAGS, ann) as second:
            assert (await refusal_of(second))[1] == 4429


@on_event_loop
async def test_socket_is_closed_when_its_caller_logs_out(ann, settings):
    settings.FIELDSPACE = {"STREAM_RECHECK_SECONDS": 0.1}
    async with subscribed(SOME_TAGS, ann) as socket:
        assert (await socket.next())["type"] == "changes"
        await sync_to_async(ann.logout)()
        assert (await refusal_of(socket))[1] in (4401, 4403)


@on_event_loop
async def test_silent_socket_is_closed(ann, monkeypatch):
    monkeypatch.setattr(transports, "SUBSCRIBING_SECONDS", 0)
    async with websocket("/api/sync/ws", ann, scope=OFFER) as socket:
        error, code = await refusal_of(socket)
    assert (code, "first message" in error["message"]) == (4400, True)


@on_event_loop
async def test_socket_that_leaves_before_subscribing_is_not_waited_for(ann, monkeypatch):
    monkeypatch.setattr(transports, "SUBSCRIBING_SECONDS", 3600)
    async with websocket("/api/sync/ws", ann, scope=OFFER) as socket:
        pass
    await asyncio.wait([socket.future])
    assert not socket.future.cancelled()


@on_event_loop
async def test_collections_socket_takes_no_subscriptions(ann):
    async with websocket("/api/tags/ws", ann, scope=OFFER) as socket:
        assert not socket.accepted
