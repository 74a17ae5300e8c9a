"""One caller's slow streams leave a bystander's alone, and what a client can grow has a bound."""

import asyncio
import contextlib
import json
import threading

import pytest
from asgiref.sync import sync_to_async
from rest_framework import permissions

from django_fieldspace.live.admission import SCOPE_KEY
from django_fieldspace.live.collections import CollectionSource
from django_fieldspace.live.hub import get_hub
from tests.support.consumers import PATIENCE, event_source, on_event_loop, websocket
from tests.testapp.api import viewset_for
from tests.testapp.models import Folder

pytestmark = pytest.mark.django_db(transaction=True)


class Jam:
    """Holds up whatever calls it, until the test ends."""

    def __init__(self):
        self.reached = threading.Event()
        self.cleared = threading.Event()

    def __call__(self):
        self.reached.set()
        self.cleared.wait(3 * PATIENCE)

    @contextlib.asynccontextmanager
    async def caused_by(self, url, caller):
        """Eight streams. Anonymous ones each have an address of their own."""
        async with contextlib.AsyncExitStack() as stack:
            for number in range(8):
                scope = {"client": (f"192.0.2.{number}", 1)}
                await stack.enter_async_context(event_source(f"{url}?not_name=slow{number}", caller, scope=scope))
            stack.callback(self.cleared.set)
            assert await asyncio.to_thread(self.reached.wait, PATIENCE)
            yield


@pytest.fixture
def slow_reads(monkeypatch):
    jam = Jam()
    read = CollectionSource.read

    def slow_read(source, progress):
        if "slow" in str(source.rows.query):
            jam()
        return read(source, progress)

    monkeypatch.setattr(CollectionSource, "read", slow_read)
    return jam


@pytest.mark.parametrize("is_anonymous", [False, True])
@on_event_loop
async def test_slow_reads_leave_workers_for_a_bystander(ann, bob, mount, slow_reads, is_anonymous):
    url = mount(viewset_for(Folder, permission_classes=[permissions.AllowAny])) + "/stream"
    hog = None if is_anonymous else ann
    # The hog is also the first to ask for the read that it shares with the bystander.
    async with slow_reads.caused_by(url, hog), event_source(url, hog), event_source(url, bob) as bystander:
        assert await bystander.records() == []
        await Folder.objects.acreate(name="new")
        assert [record["name"] for record in await bystander.records()] == ["new"]


@pytest.mark.parametrize("is_anonymous", [False, True])
@on_event_loop
async def test_slow_rechecks_leave_slots_for_a_bystander(ann, bob, mount, settings, is_anonymous):
    settings.FIELDSPACE = {"STREAM_RECHECK_SECONDS": 0.1}
    jam = Jam()

    class Slow(permissions.BasePermission):
        def has_permission(self, request, view):
            if "not_name" not in request.query_params:
                return request.user.is_authenticated
            if not request.scope[SCOPE_KEY].opening:
                jam()
            return True

    url = mount(viewset_for(Folder, permission_classes=[Slow])) + "/stream"
    async with jam.caused_by(url, None if is_anonymous else ann), event_source(url, bob) as bystander:
        await bystander.records()
        await asyncio.sleep(0.1)  # Every slow recheck is due before the bystander's next.
        await sync_to_async(bob.logout)()
        assert (await bystander.next()).name == "closed"


@on_event_loop
async def test_reconnecting_gains_no_worker_and_leaves_nothing_queued(ann, bob, slow_reads):
    url = "/api/folders/stream"
    try:
        for number in range(8):
            async with event_source(f"{url}?not_name=slow{number}", ann):
                assert await asyncio.to_thread(slow_reads.reached.wait, PATIENCE)
        assert get_hub().scheduler._queues == {}
        async with event_source(url, bob) as bystander:
            assert await bystander.records() == []
    finally:
        slow_reads.cleared.set()


@on_event_loop
async def test_anonymous_streams_are_capped_until_they_leave(ann, settings):
    settings.FIELDSPACE = {"STATE_PUBLIC": True, "MAX_ANONYMOUS_STREAMS": 1}
    url = "/api/state/stream"
    async with event_source(url) as first, event_source(url) as second, event_source(url, ann) as known:
        assert (first.status, second.status, known.status) == (200, 429, 200)
        assert "MAX_ANONYMOUS_STREAMS" in json.loads(await second.chunk())["error"]["message"]
    async with event_source(url) as later:
        assert later.status == 200


@on_event_loop
async def test_socket_that_floods_is_closed(ann):
    async with websocket("/api/notes/ws", ann) as socket:
        await socket.next()
        for _ in range(1000):
            await socket.send_json_to({"type": "ping"})
        answer = await socket.next()
        while answer == {"type": "pong"}:
            answer = await socket.next()
        assert answer["error"]["code"] == "rate_limited"
        assert (await socket.receive_output(PATIENCE))["code"] == 4429
