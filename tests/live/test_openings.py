"""Streams open a few at a time, and work is shared between audiences before their callers."""

import asyncio
import contextlib
import json
import threading

import pytest
from rest_framework import permissions

from django_fieldspace.live import admission
from django_fieldspace.live.hub import get_hub
from django_fieldspace.live.scheduler import CallerKey, FairScheduler, Job
from django_fieldspace.live.stream import CROWD, Task
from tests.support.consumers import PATIENCE, event_source, on_event_loop, websocket
from tests.testapp.api import viewset_for
from tests.testapp.models import Folder, Tag

pytestmark = pytest.mark.django_db(transaction=True)

URL = "/api/things/stream"


async def status_of(**headers):
    async with event_source(URL, **headers) as stream:
        return stream.status


async def until(condition):
    async with asyncio.timeout(PATIENCE):
        while not condition():
            await asyncio.sleep(0.01)


@pytest.fixture
def crowded(mount, monkeypatch):
    """Fills every slot with an opening that hangs, and has so many more wait."""
    inside, cleared = [], threading.Event()

    class Slow(permissions.BasePermission):
        def has_permission(self, request, view):
            inside.append(request)
            return cleared.wait(3 * PATIENCE)

    mount(viewset_for(Tag, permission_classes=[Slow]))
    monkeypatch.setattr(admission, "MOST_WAITING", 3)
    monkeypatch.setattr(admission, "WAITING_SECONDS", PATIENCE)

    @contextlib.asynccontextmanager
    async def crowded(waiting):
        count = admission.OPENING_SLOTS + waiting
        openings = asyncio.gather(*(status_of(x_device=str(number)) for number in range(count)))
        try:
            await until(lambda: len(inside) == admission.OPENING_SLOTS)
            await until(lambda: get_hub().openings._scheduler.waiting_callers == waiting)
            yield
            assert len(inside) == admission.OPENING_SLOTS
        finally:
            cleared.set()
        assert await openings == [200] * count

    return crowded


@on_event_loop
async def test_excess_gets_a_503_with_a_spread_retry_after(crowded):
    waits = set()
    async with crowded(3):
        for _ in range(40):
            async with event_source(URL) as stream:
                error = json.loads(await stream.chunk())["error"]
                assert (stream.status, error["code"]) == (503, "unavailable")
                assert error["details"] == {"retry_after": int(stream.headers["retry-after"])}
                waits.add(error["details"]["retry_after"])
        async with websocket("/api/things/ws") as socket:
            assert (await socket.next())["error"]["code"] == "unavailable"
            assert (await socket.receive_output(PATIENCE))["code"] == 4503
    assert len(waits) > 1
    assert waits <= {1, 2, 3, 4, 5}


@on_event_loop
async def test_opening_that_gets_no_turn_in_time_is_told_to_come_back(crowded, monkeypatch):
    async with crowded(0):
        monkeypatch.setattr(admission, "WAITING_SECONDS", 0.05)
        assert await status_of() == 503


@on_event_loop
async def test_event_source_waits_for_its_turn_since_it_would_not_come_back(crowded):
    async with crowded(3):
        opening = asyncio.create_task(status_of(cache_control="no-cache"))
        await until(lambda: get_hub().openings._scheduler.waiting_callers == 4)
    assert await opening == 200


@on_event_loop
async def test_crowd_that_opens_together_is_rechecked_all_through_the_period(ann):
    get_hub().stream_count = CROWD
    async with contextlib.AsyncExitStack() as stack:
        for _ in range(40):
            await (await stack.enter_async_context(event_source("/api/tags/stream", ann))).next()
        [streams] = get_hub()._watches["default"].subscribers["testapp.tag"].values()
        delays = [stream._timers[Task.CHECK].when() - stream._checked for stream in streams]
    assert max(delays) - min(delays) > 30


@on_event_loop
async def test_audience_with_one_caller_does_not_wait_for_all_of_anothers():
    scheduler = FairScheduler(1)
    order = []

    async def work(name):
        order.append(name)

    callers = [CallerKey("a", None, "team")] * 3 + [CallerKey(name, None, "team") for name in "bcd"]
    callers.append(CallerKey("z", None, "other"))
    await asyncio.gather(*(Job(scheduler, lambda key=key: work(key.user)).result(key) for key in callers))
    assert "".join(order) == "abzcdaa"


@on_event_loop
async def test_stream_with_news_does_not_wait_behind_the_rechecks_of_idle_ones(ann, mount_all, settings):
    settings.FIELDSPACE = {"STREAM_RECHECK_SECONDS": 10**6}
    order, cleared = [], threading.Event()

    class Noting(permissions.BasePermission):
        def has_permission(self, request, view):
            if not request.scope[admission.SCOPE_KEY].opening:
                order.append(request.path)
                cleared.wait(PATIENCE)
            return True

    mount_all(
        **{f"{model._meta.model_name}s": viewset_for(model, permission_classes=[Noting]) for model in (Tag, Folder)}
    )
    async with contextlib.AsyncExitStack() as stack:
        stack.callback(cleared.set)
        for name in ["folders"] * 5 + ["tags"]:
            opened = await stack.enter_async_context(event_source(f"/api/sync/stream?collections={name}", ann))
            await opened.next()
        by_label = get_hub()._watches["default"].subscribers
        [[busy]], [idle] = by_label["testapp.tag"].values(), by_label["testapp.folder"].values()
        await until(lambda: get_hub()._watches["default"].reached)
        await until(lambda: all(stream._clocks and not stream._due for stream in (*idle, busy)))
        for stream in (*idle, busy):
            stream.wake(Task.CHECK)
        await until(lambda: busy._awaited_check)
        await Tag.objects.acreate(code="a")
        await until(lambda: busy._news)
        cleared.set()
        assert list(await opened.records()) == ["tags"]
    assert order.index("/api/tags") <= 2
