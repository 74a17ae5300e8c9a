"""Whatever fails behind an open response, its client is told. Daphne alone would leave it open and silent."""

import contextlib
import json
import threading

import httpx
import pytest
from asgiref.sync import sync_to_async
from websockets.exceptions import ConnectionClosed

from django_fieldspace.live.collections import CollectionChanges
from django_fieldspace.live.hub import get_hub
from django_fieldspace.live.watcher import Watcher
from tests.support.consumers import event_source, on_event_loop
from tests.support.servers import wait_until
from tests.support.streams import another_process, events, messages

KINDS = ["articles/{}", "state/{}", "sync/{}?collections=articles"]


@pytest.fixture(scope="module")
def failing(server):
    settings = json.dumps({"STREAM_RECHECK_SECONDS": 0.2, "STREAM_HEARTBEAT_SECONDS": 3600})
    with another_process(server, "daphne", "tests.live.failing_asgi:application", FIELDSPACE=settings) as other:
        yield other


@pytest.mark.slow
@pytest.mark.parametrize("error", ["thread", "socket"])
@pytest.mark.parametrize("kind", KINDS)
def test_event_stream_whose_recheck_raises_is_closed(failing, kind, error):
    logged = failing.log.read_text().count("A stream of")
    with events(failing, f"/api/{kind.format('stream')}", X_Fail=error) as stream:
        *_, last = stream
    assert (last.name, last.data["error"]["code"]) == ("closed", "internal_error")
    assert failing.log.read_text().count("A stream of") == logged + 1


@pytest.mark.slow
@pytest.mark.parametrize("error", ["thread", "socket"])
@pytest.mark.parametrize("kind", KINDS)
def test_socket_whose_recheck_raises_is_closed(failing, kind, error):
    received = []
    with messages(failing, f"/api/{kind.format('ws')}", headers={"X-Fail": error}) as socket:
        with contextlib.suppress(ConnectionClosed):
            while True:
                received.append(socket.next())
        assert (received[-1]["error"]["code"], socket.close_code) == ("internal_error", 4500)


@pytest.mark.slow
@pytest.mark.parametrize("path", ["/chunked", "/file"])
def test_response_that_raises_midway_is_cut_off(failing, path):
    logged = failing.log.read_text().count("A response failed")
    with failing.client() as client, pytest.raises((httpx.RemoteProtocolError, httpx.ReadError)):
        client.get(path, headers={"X-Fail": "thread"})
    wait_until(lambda: failing.log.read_text().count("A response failed") > logged)


@pytest.mark.django_db(transaction=True)
@on_event_loop
async def test_stream_whose_event_cannot_be_encoded_is_closed(ann, monkeypatch, caplog):
    def exhausted(self):
        raise MemoryError

    async with event_source("/api/notes/stream", ann) as stream:
        await stream.next()
        monkeypatch.setattr(CollectionChanges, "as_events", exhausted)
        await sync_to_async(ann.create)("/api/notes", text="x")
        last = await stream.next()
    assert (last.name, last.data["error"]["code"]) == ("closed", "internal_error")
    assert [record.exc_info[0] for record in caplog.records if record.exc_info] == [MemoryError]
    assert get_hub().streams_by_caller == {}


@pytest.mark.django_db(transaction=True)
@on_event_loop
async def test_opening_that_finds_no_thread_to_watch_with_does_not_count_against_the_cap(ann, monkeypatch):
    def refuse(self):
        raise RuntimeError("can't start new thread")

    monkeypatch.setattr(Watcher, "start", refuse)
    with pytest.raises(ExceptionGroup):
        async with event_source("/api/notes/stream", ann):
            pass
    assert get_hub().streams_by_caller == {}
    monkeypatch.setattr(Watcher, "start", threading.Thread.start)
    async with event_source("/api/notes/stream", ann) as stream:
        await stream.next()
        record = await sync_to_async(ann.create)("/api/notes", text="x")
        assert await stream.records() == [record]
