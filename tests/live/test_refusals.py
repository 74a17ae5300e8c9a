"""A stream that could not show what its list does is refused. One that can keeps a list's limits."""

from concurrent.futures import ThreadPoolExecutor

import pytest
from asgiref.sync import sync_to_async
from django.db import connection
from rest_framework.response import Response

from tests.support.consumers import event_source, on_event_loop
from tests.support.streams import another_process, events
from tests.testapp.api import viewset_for
from tests.testapp.models import Folder, Note

pytestmark = pytest.mark.django_db(transaction=True)


class OwnList(viewset_for(Folder)):
    def list(self, request):
        return Response({"data": []})


class Sifting(viewset_for(Folder)):
    def list(self, request):
        response = super().list(request)
        response.data["data"] = [record for record in response.data["data"] if record["name"] != "secret"]
        return response


class RedactingAtTheEnd(viewset_for(Folder)):
    def finalize_response(self, request, response):
        for record in response.data["data"]:
            record["name"] = ""
        return super().finalize_response(request, response)


class RedactingInDispatch(viewset_for(Folder)):
    def dispatch(self, request):
        response = super().dispatch(request)
        response.data["data"].clear()
        return response


class Annotating(viewset_for(Folder)):
    def list(self, request):
        response = super().list(request)
        response.data["meta"]["edition"] = response["X-Edition"] = "free"
        return response


async def refusal_of(url, caller):
    async with event_source(f"{url}/stream", caller) as stream:
        assert stream.status == 400
        body = await stream.chunk()
    assert f"Poll http://testserver{url} instead" in body
    return body


async def names_in(url, caller):
    async with event_source(f"{url}/stream", caller) as stream:
        return [record["name"] for record in await stream.records()]


@pytest.mark.parametrize("viewset", [OwnList, Sifting, RedactingAtTheEnd, RedactingInDispatch])
@on_event_loop
async def test_view_that_edits_its_records_has_no_stream(ann, mount, viewset):
    await Folder.objects.acreate(name="secret")
    assert "get_queryset()" in await refusal_of(mount(viewset), ann)


@on_event_loop
async def test_view_that_edits_only_the_rest_of_its_response_has_one(ann, mount):
    await Folder.objects.acreate(name="a")
    assert await names_in(mount(Annotating), ann) == ["a"]


def execute(sql):
    with connection.cursor() as cursor:
        cursor.execute(sql)


def setting_up(sql):
    """A viewset that runs SQL for each request, as middleware for tenants does."""
    return viewset_for(Folder, check_permissions=lambda view, request: execute(sql))


@pytest.fixture
def other_schema():
    execute("CREATE SCHEMA tenant")
    yield
    execute("DROP SCHEMA tenant CASCADE")


@pytest.mark.postgresql
@on_event_loop
async def test_search_path_matters_only_if_it_finds_another_table(ann, mount, other_schema):
    url = mount(setting_up("SET search_path = tenant, public"))
    await Folder.objects.acreate(name="shared")
    assert await names_in(url, ann) == ["shared"]
    await sync_to_async(execute)("CREATE TABLE tenant.testapp_folder (LIKE testapp_folder)")
    assert "schema or role" in await refusal_of(url, ann)


@pytest.mark.postgresql
@on_event_loop
async def test_request_that_takes_a_role_has_no_stream(ann, mount):
    assert "schema or role" in await refusal_of(mount(setting_up("SET ROLE pg_read_all_data")), ann)


@pytest.fixture
def policy():
    execute("ALTER TABLE testapp_folder ENABLE ROW LEVEL SECURITY")
    execute("CREATE POLICY own ON testapp_folder USING (name = current_setting('app.name', true))")
    yield
    execute("DROP POLICY own ON testapp_folder")
    execute("ALTER TABLE testapp_folder DISABLE ROW LEVEL SECURITY")


@pytest.mark.postgresql
@on_event_loop
async def test_policy_that_reads_settings_leaves_no_stream_to_those_whom_it_binds(ann, mount, policy):
    assert await names_in(mount(viewset_for(Folder)), ann) == []
    assert "row-level security" in await refusal_of(mount(setting_up("SET ROLE pg_read_all_data")), ann)


@on_event_loop
async def test_events_keep_within_the_page_limit_and_lose_nothing(ann, settings):
    settings.FIELDSPACE = {"MAX_PAGE_BYTES": 25_000}
    notes = await Note.objects.abulk_create(Note(owner=ann.user, text="é" * 5000) for _ in range(7))
    async with event_source("/api/notes/stream", ann) as stream:
        pages = [await stream.records() for _ in range(4)]
    assert [len(page) for page in pages] == [2, 2, 2, 1]
    assert {record["id"] for page in pages for record in page} == {str(note.pk) for note in notes}


@on_event_loop
async def test_filter_that_runs_out_of_time_ends_its_stream(ann, settings):
    settings.FIELDSPACE = {"MAX_QUERY_SECONDS": 0}
    async with event_source("/api/notes/stream?like_text=a", ann) as stream:
        assert "MAX_QUERY_SECONDS" in (await stream.next()).data["error"]["message"]
    async with event_source("/api/notes/stream", ann) as stream:
        assert await stream.records() == []


@pytest.mark.postgresql
def test_first_streams_of_a_process_open_at_once_on_a_small_pool(server):
    def first_event(process):
        with events(process, "/api/articles/stream") as stream:
            return next(stream).name

    with another_process(server, "daphne", DATABASE_POOL="2") as process, ThreadPoolExecutor(8) as threads:
        assert list(threads.map(first_event, [process] * 8)) == ["changes"] * 8
