"""The hub in this process, where its queries and tasks can be counted."""

import asyncio
import contextlib
import json
import threading
import time

import pytest
from asgiref.sync import sync_to_async
from django.core.asgi import get_asgi_application
from django.db import connections
from django.db.backends.utils import CursorWrapper
from rest_framework import serializers
from rest_framework.authtoken.models import Token

from django_fieldspace.asgi import LiveMiddleware
from django_fieldspace.live.hub import get_hub
from django_fieldspace.live.outputs import SharedOutput
from django_fieldspace.live.scheduler import WORKERS, CallerKey, worker_job
from django_fieldspace.live.stream import Stream
from django_fieldspace.models.tables import Clock
from tests.support.callers import Caller
from tests.testapp.api import viewset_for
from tests.testapp.models import Folder, Note, Task

pytestmark = pytest.mark.django_db(transaction=True)


class Listener:
    def __init__(self, caller, path):
        path, _, query = path.partition("?")
        cookie = "; ".join(f"{name}={morsel.value}" for name, morsel in caller.cookies.items())
        scope = {"type": "http", "method": "GET", "path": path, "query_string": query.encode()}
        scope["headers"] = [(b"host", b"testserver"), (b"cookie", cookie.encode())]
        self.incoming, self.outgoing = asyncio.Queue(), asyncio.Queue()
        self.incoming.put_nowait({"type": "http.request"})
        self.task = asyncio.create_task(
            LiveMiddleware(get_asgi_application())(scope, self.incoming.get, self.outgoing.put)
        )

    async def next(self):
        while b"data: " not in (body := (await asyncio.wait_for(self.outgoing.get(), 20)).get("body", b"")):
            assert not body.startswith(b"{"), body
        return json.loads(body.partition(b"data: ")[2])


@contextlib.asynccontextmanager
async def listening(*pairs):
    listeners = []
    try:
        for caller, path in pairs:
            listeners.append(Listener(caller, path))
            await listeners[-1].next()
        yield listeners
    finally:
        for listener in listeners:
            listener.incoming.put_nowait({"type": "http.disconnect"})
        await asyncio.wait_for(asyncio.gather(*(listener.task for listener in listeners)), 5)


async def heard():
    """Wait until the hub knows of every write."""
    heads = {clock.model: clock.head async for clock in Clock.objects.all()}
    async with asyncio.timeout(20):
        while get_hub()._watches["default"]._heads != heads:
            await asyncio.sleep(0.01)
    await asyncio.sleep(0.01)


def on_every_worker(work, *args):
    jobs = [worker_job(get_hub().scheduler, work, *args) for _ in range(WORKERS)]
    return asyncio.gather(*(job.result(CallerKey(f"other {n}")) for n, job in enumerate(jobs)))


async def drained():
    """Wait for the jobs that the hub's workers have been given."""
    async with asyncio.timeout(20):
        while get_hub().scheduler._running:
            await asyncio.sleep(0.01)
    await asyncio.sleep(0.01)


async def settled():
    await heard()
    await drained()  # The hub has found whom the writes concern,
    await drained()  # and has read for them.


def run(work):
    async def main():
        try:
            return await work
        finally:
            await sync_to_async(connections.close_all)()

    return asyncio.run(main())


@pytest.fixture
def queries(monkeypatch):
    seen, execute = [], CursorWrapper.execute
    monkeypatch.setattr(
        CursorWrapper, "execute", lambda self, sql, *args: seen.append(sql) or execute(self, sql, *args)
    )
    return seen


@pytest.mark.slow
def test_one_write_costs_the_same_queries_for_few_and_many(ann, bob, queries):
    async def cost(count):
        async with listening(*[(ann, "/api/folders/stream"), (bob, "/api/folders/stream")] * count) as listeners:
            await settled()
            queries.clear()
            await Folder.objects.acreate(name=str(count))
            assert {(await listener.next())["data"][0]["name"] for listener in listeners} == {str(count)}
            await settled()
            return len(queries)

    assert run(cost(1)) == run(cost(25))


def test_write_wakes_only_the_audience_that_it_concerns(ann, bob, queries, monkeypatch):
    reads, catch_up = [], Stream._catch_up
    monkeypatch.setattr(Stream, "_catch_up", lambda stream: reads.append(stream) or catch_up(stream))

    async def work():
        others = [(bob, f"/api/notes/stream?stars={n}") for n in range(10)]
        async with listening((ann, "/api/notes/stream"), *others) as listeners:
            await settled()
            queries.clear()
            reads.clear()
            await Note.objects.acreate(owner=ann.user)
            await listeners[0].next()
            await settled()

    run(work())
    assert sum('"testapp_note"."archived"' in sql and "INSERT" not in sql for sql in queries) == len(reads) == 1


def test_output_that_depends_on_the_caller_is_not_shared(ann, bob, mount):
    class Personal(serializers.ModelSerializer):
        reader = serializers.SerializerMethodField()

        class Meta:
            model, fields = Folder, ["reader"]

        def get_reader(self, folder):
            return self.context["request"].user.username

    url = f"{mount(viewset_for(Folder, serializer_class=Personal))}/stream"

    async def work():
        async with listening((ann, url), (bob, url)) as listeners:
            await Folder.objects.acreate()
            return [(await listener.next())["data"][0]["reader"] for listener in listeners]

    assert run(work()) == ["ann", "bob"]


def test_stream_hands_out_no_cursor_past_a_change_of_scopes_that_a_poll_noticed(ann):
    ann.join("a")

    async def work():
        async with listening((ann, "/api/tasks/stream")) as [listener]:
            await sync_to_async(ann.join)("b")
            await sync_to_async(ann.data)("/api/tasks")
            await Task.objects.acreate(team="a")
            return await listener.next(), await listener.next()

    notice, caught_up = run(work())
    assert (notice["reason"], caught_up["data"]) == ("access_changed", [])


def test_disconnecting_ends_every_task_at_once(ann, caplog):
    async def work():
        async with listening((ann, "/api/state/stream"), (ann, "/api/notes/stream")):
            assert get_hub().streams_by_caller == {str(ann.user.pk): 2}
            await settled()
        await asyncio.sleep(0)
        return get_hub().streams_by_caller, len(asyncio.all_tasks())

    assert run(work()) == ({}, 1)
    assert caplog.records == []


def test_event_loop_does_not_end_while_a_read_still_uses_the_database(ann, monkeypatch):
    """If it did, the read could deadlock with what comes next, such as a test's flush."""
    begun, ended, read = threading.Event(), threading.Event(), SharedOutput.read

    def slow_read(source, place):
        begun.set()
        time.sleep(0.3)
        try:
            return read(source, place)
        finally:
            ended.set()

    async def work():
        async with listening((ann, "/api/folders/stream")):
            await settled()
            monkeypatch.setattr(SharedOutput, "read", slow_read)
            await Folder.objects.acreate()
            assert await asyncio.to_thread(begun.wait, 20)

    run(work())
    assert ended.is_set()


@pytest.mark.parametrize("staying", [0, 1])
def test_queued_read_is_dropped_when_the_last_of_its_streams_leaves(ann, queries, staying):
    async def work():
        async with listening(*[(ann, "/api/folders/stream")] * staying) as listeners:
            async with listening((ann, "/api/folders/stream")):
                await settled()
                release = threading.Event()
                busy = on_every_worker(release.wait, 20)
                await asyncio.sleep(0)
                await Folder.objects.acreate(name="new")
                await heard()
                queries.clear()
            await asyncio.sleep(0.01)
            release.set()
            await busy
            await drained()
            return [(await listener.next())["data"][0]["name"] for listener in listeners], bool(queries)

    assert run(work()) == (["new"] * staying, bool(staying))


def test_ticket_expires_for_new_streams_and_dies_with_its_token(ann, monkeypatch):
    bearer = f"Bearer {Token.objects.create(user=ann.user).key}"
    ticket = Caller().send("POST", "/api/ticket", Authorization=bearer).json()["data"]["ticket"]

    def status():  # Past authentication, a stream under WSGI is a 400.
        return Caller().get(f"/api/state/stream?ticket={ticket}").status_code

    assert status() == 400
    with monkeypatch.context() as patch:
        later = time.time() + 61
        patch.setattr("time.time", lambda: later)
        assert status() == 401
    Token.objects.all().delete()
    assert status() == 401
