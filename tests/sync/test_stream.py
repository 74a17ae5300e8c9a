"""`sync/stream` and `sync/ws`, in this process."""

import contextlib
import json
import threading

import pytest
from asgiref.sync import sync_to_async
from django.contrib.auth.models import User
from django.core.cache import cache
from django.db import transaction
from rest_framework import permissions, throttling
from rest_framework.authtoken.models import Token

from django_fieldspace.backends.layout import SCOPE_AUDIENCE
from django_fieldspace.feed.activity import READER
from django_fieldspace.live.hub import get_hub
from tests.support.callers import Caller, ids, refusal
from tests.support.consumers import PATIENCE, event_source, on_event_loop, websocket
from tests.testapp.api import NoteViewSet, TaskViewSet, viewset_for
from tests.testapp.models import Folder, Note, Remote, Tag, Task

pytestmark = pytest.mark.django_db(transaction=True, databases=["default", "other"])


@pytest.fixture(params=["stream", "ws"])
def opened(request):
    """Opens either kind of stream, and gives a function that awaits its next change."""

    @contextlib.asynccontextmanager
    async def opened(query, caller=None, **headers):
        connect = event_source if request.param == "stream" else websocket
        async with connect(f"/api/sync/{request.param}?{query}", caller, **headers) as connection:

            async def next_change():
                if request.param == "ws":
                    message = await connection.next()
                    assert message.pop("type") == "changes", message
                    return message
                event = await connection.next()
                assert (event.name, event.id) == ("changes", event.data.get("cursor")), event
                return event.data

            yield next_change

    return opened


@pytest.fixture
def rechecking(settings):
    settings.FIELDSPACE = {"STREAM_RECHECK_SECONDS": 0.1}


def changed(message):
    return {name: ids(part["changes"]) for name, part in message["data"].items()}


@on_event_loop
async def test_stream_begins_as_sync_does_and_then_sends_whole_transactions(ann, opened):
    def file_a_note():
        with transaction.atomic():
            folder = Folder.objects.create()
            return folder, Note.objects.create(owner=ann.user, folder=folder)

    await Tag.objects.acreate(code="a")
    query = "collections=notes,folders,tags"
    polled = (await sync_to_async(ann.get)(f"/api/sync?{query}")).json()
    async with opened(query, ann, accept="text/event-stream") as next_change:
        assert await next_change() == {"data": polled["data"], "cursor": polled["meta"]["cursor"], "has_more": False}
        folder, note = await sync_to_async(file_a_note)()
        message = await next_change()
        assert (changed(message), message["has_more"]) == (
            {"notes": [str(note.pk)], "folders": [str(folder.pk)]},
            False,
        )
    assert await sync_to_async(ann.data)(f"/api/sync?{query}&cursor={message['cursor']}") == {}
    assert (get_hub()._watches, get_hub().streams_by_caller) == ({}, {})


@on_event_loop
async def test_stream_pages_to_a_checkpoint(ann, opened):
    await Tag.objects.abulk_create(Tag(code=code) for code in "abc")
    async with opened("collections=tags,folders&limit=2", ann) as next_change:
        first = await next_change()
        second = await next_change()
    assert (changed(first), first["has_more"]) == ({"tags": ["a", "b"]}, True)
    assert (changed(second), second["has_more"]) == ({"tags": ["c"], "folders": []}, False)


@on_event_loop
async def test_stream_that_is_up_to_date_says_so_and_last_event_id_beats_the_cursor(ann, opened):
    async with opened("collections=tags", ann) as next_change:
        before = (await next_change())["cursor"]
        await Tag.objects.acreate(code="a")
        after = (await next_change())["cursor"]
    async with opened(f"collections=tags&cursor={before}", ann) as next_change:
        assert changed(await next_change()) == {"tags": ["a"]}
    async with opened(f"collections=tags&cursor={before}", ann, last_event_id=after) as next_change:
        assert await next_change() == {"data": {}, "cursor": after, "has_more": False}
        await Tag.objects.acreate(code="b")
        assert changed(await next_change()) == {"tags": ["b"]}


@on_event_loop
async def test_stream_follows_two_databases_with_filters(ann, opened):
    async with opened("collections=tags,remotes&tags.label=x&tags.fields=id", ann) as next_change:
        await next_change()
        remote = await Remote.objects.acreate()
        assert changed(await next_change()) == {"remotes": [str(remote.pk)]}
        await Tag.objects.acreate(code="a", label="x")
        assert (await next_change())["data"]["tags"]["changes"] == [{"id": "a"}]
        await Tag.objects.aupdate(label="y")
        assert (await next_change())["data"]["tags"]["changes"][0]["deleted"]


@on_event_loop
async def test_rows_of_a_new_scope_come_with_the_row_that_gave_it(ann, mount_all):
    class ByNote(TaskViewSet):
        def get_scopes(self):
            return Note.objects.filter(owner=self.request.user).values_list("slug", flat=True)

    def begin_a_team():
        with transaction.atomic():
            Note.objects.create(owner=ann.user, slug="red")
            return Task.objects.create(team="red")

    mount_all(notes=NoteViewSet, tasks=ByNote)
    async with event_source("/api/sync/stream?collections=tasks,notes", ann) as stream:
        await stream.next()
        task = await sync_to_async(begin_a_team)()
        assert ids((await stream.records())["tasks"]["changes"]) == [str(task.pk)]
        names = get_hub()._watches["default"].subscribers["testapp.task"]
        assert [name for name in names if not name.startswith(READER)] == [SCOPE_AUDIENCE + "red"]


@on_event_loop
async def test_recheck_finds_a_change_of_access_that_moved_no_feed(ann, rechecking):
    task = await Task.objects.acreate(team="red")
    async with event_source("/api/sync/stream?collections=tasks", ann) as stream:
        await stream.next()
        await sync_to_async(ann.join)("red")
        assert ids((await stream.records())["tasks"]["changes"]) == [str(task.pk)]


@on_event_loop
async def test_nothing_is_sent_once_access_is_gone(root, mount_all):
    mount_all(tags=viewset_for(Tag), folders=viewset_for(Folder, permission_classes=[permissions.IsAdminUser]))
    async with event_source("/api/sync/stream?collections=tags,folders", root) as stream:
        await stream.next()
        await User.objects.aupdate(is_staff=False)
        await Folder.objects.acreate()
        event = await stream.next()
    assert (event.name, event.data["error"]["details"]) == ("closed", {"collection": "folders"})


@on_event_loop
async def test_logging_out_closes_an_idle_stream(ann, rechecking):
    async with websocket("/api/sync/ws?collections=tags", ann) as socket:
        await socket.next()
        await ann.alogout()
        assert (await socket.next())["type"] == "error"
        assert (await socket.receive_output(PATIENCE))["code"] == 4401


@on_event_loop
async def test_projects_code_has_its_request_for_each_event(ann, mount_all):
    local = threading.local()

    class Labelled(viewset_for(Tag)):
        def initial(self, request):
            super().initial(request)
            local.label = request.user.username

        def list(self, request):
            response = super().list(request)
            response.data["data"] = [tag for tag in response.data["data"] if tag["label"] == local.label]
            return response

    mount_all(tags=Labelled)
    async with event_source("/api/sync/stream?collections=tags", ann) as stream:
        await stream.next()
        await Tag.objects.abulk_create([Tag(code="a", label="ann"), Tag(code="b", label="bob")])
        hers, his = (await stream.records())["tags"]["changes"]
    assert (hers["label"], his["deleted"], "label" in his) == ("ann", True, False)


@on_event_loop
async def test_only_the_opening_is_throttled(ann, mount_all):
    class Once(throttling.UserRateThrottle):
        rate = "1/day"

    cache.clear()
    mount_all(tags=viewset_for(Tag, throttle_classes=[Once]))
    async with event_source("/api/sync/stream?collections=tags", ann) as stream:
        await stream.next()
        await Tag.objects.acreate(code="a")
        assert "tags" in await stream.records()
    async with event_source("/api/sync/stream?collections=tags", ann) as stream:
        assert (stream.status, "retry-after" in stream.headers) == (429, True)
    cache.clear()


@pytest.mark.parametrize("credential", ["session", "token", "password"])
@on_event_loop
async def test_ticket_opens_a_stream(ann, opened, credential):
    token = await Token.objects.acreate(user=ann.user)
    headers = {"token": f"Bearer {token.key}", "password": "Basic YW5uOnNlY3JldA=="}
    asker = Caller(headers={"Authorization": headers[credential]}) if credential in headers else ann
    ticket = (await sync_to_async(asker.post)("/api/ticket")).json()["data"]["ticket"]
    async with opened(f"collections=notes&ticket={ticket}") as next_change:
        await next_change()
        note = await Note.objects.acreate(owner=ann.user)
        assert changed(await next_change()) == {"notes": [str(note.pk)]}


@pytest.mark.parametrize(
    ("query", "headers", "status", "details"),
    [
        ("collections=tag", {}, 400, {"collection": "tag", "suggestion": "tags"}),
        ("collections=notes&notes.stars=x", {}, 400, {"collection": "notes", "parameter": "stars"}),
        ("collections=tags", {"last_event_id": "17"}, 400, {"header": "Last-Event-ID"}),
        ("collections=tags", {"fieldspace_caller": "another"}, 409, {"reason": "caller_changed"}),
    ],
)
@on_event_loop
async def test_refusal_comes_in_place_of_the_stream(ann, query, headers, status, details):
    async with event_source(f"/api/sync/stream?{query}", ann, accept="text/event-stream", **headers) as stream:
        assert (stream.status, json.loads(await stream.chunk())["error"]["details"]) == (status, details)
    async with websocket(f"/api/sync/ws?{query}", ann, **headers) as socket:
        assert (await socket.next())["error"]["details"] == details


@on_event_loop
async def test_stream_names_its_caller_and_counts_once_against_the_cap(ann, settings):
    settings.FIELDSPACE = {"MAX_STREAMS_PER_USER": 1}
    polled = await sync_to_async(ann.get)("/api/sync?collections=tags")
    async with event_source("/api/sync/stream?collections=tags,notes", ann) as stream:
        assert (stream.status, stream.headers["fieldspace-caller"]) == (200, polled["Fieldspace-Caller"])
        async with event_source("/api/sync/stream?collections=tags", ann) as second:
            assert second.status == 429


@on_event_loop
async def test_socket_is_refused_to_the_anonymous_and_to_another_site(ann):
    async with websocket("/api/sync/ws?collections=tags") as socket:
        assert not socket.accepted
    async with websocket("/api/sync/ws?collections=tags", ann, origin="https://other.example") as socket:
        assert not socket.accepted


def test_without_asgi_the_client_is_told_to_poll(ann):
    error = refusal(ann.get("/api/sync/stream?collections=tags"), 400)
    assert error["details"] == {"poll": "http://testserver/api/sync"}


@pytest.fixture
def workspace(ann, mount_all):
    """The rows that the caller is shown stay the same, so that only the context tells of a change."""
    active = ["home"]
    Note.objects.create(owner=ann.user)
    mount_all(notes=viewset_for(Note, ["text"], get_sync_context=lambda view: active))
    return active


@on_event_loop
async def test_changed_context_resets_an_open_stream(ann, opened, rechecking, workspace):
    async with opened("collections=notes", ann) as next_change:
        first = await next_change()
        workspace[0] = "work"
        assert (await next_change())["data"] == first["data"]


@on_event_loop
async def test_changed_context_resyncs_a_collections_own_stream(ann, rechecking, workspace):
    async with event_source("/api/notes/stream", ann) as stream:
        assert (await stream.next()).name == "changes"
        workspace[0] = "work"
        assert (await stream.next()).name == "resync"
