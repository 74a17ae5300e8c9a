"""One caller does their worst to a real server under a memory cap. Another's writes and stream go on."""

import contextlib
import uuid

import pytest

from tests.support.capped import Bystander, capped_server
from tests.support.streams import events

pytestmark = pytest.mark.slow

HEAVY_ROWS = 60
MAKE_HEAVY = f"""
from django.contrib.auth.models import User
from django.db.models import Value
from django.db.models.functions import Repeat
from tests.testapp.models import Note
owner = User.objects.get(username="demo")
Note.objects.bulk_create(Note(owner=owner) for _ in range({HEAVY_ROWS}))
Note.objects.update(text=Repeat(Value("a"), 9_000_000))
"""


class Follower(Bystander):
    """Also waits for each of its writes to come down its stream."""

    def __enter__(self):
        self.open = contextlib.ExitStack()
        self.stream = self.open.enter_context(events(self.server, "/api/articles/stream?fields=title", self.user))
        return super().__enter__()

    def __exit__(self, *details):
        with self.open:
            super().__exit__(*details)

    def round(self, client):
        key = str(uuid.uuid4())
        written = client.put(f"/api/articles/{key}", json={"data": {"title": "x"}})
        assert written.status_code == 201, written.text
        while key not in [record["id"] for record in next(self.stream).data["data"]]:
            pass


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    settings = {"DJANGO_SETTINGS_MODULE": "tests.production.load_site.settings"}
    with capped_server(tmp_path_factory.mktemp("load"), megabytes=450, **settings) as server:
        server.manage("migrate", "--run-syncdb")
        server.run(MAKE_HEAVY)
        yield server


@pytest.fixture
def client(server):
    with Follower(server), server.client(timeout=120) as client:
        yield client


@pytest.fixture
def heavy_id(client):
    return client.get("/api/notes?fields=id&_limit=1").json()["data"][0]["id"]


def batch(client, *calls, **options):
    return client.post("/api/batch", json={"requests": calls}, **options)


def statuses(response):
    return [answer["status"] for answer in response.json()["responses"]]


def test_small_batch_that_gets_one_large_record_again_and_again(client, heavy_id):
    response = batch(client, *[{"path": f"/notes/{heavy_id}"}] * 100)
    assert (response.status_code, "MAX_PAGE_BYTES" in response.text) == (413, True)


def test_first_sync_of_large_records_comes_in_short_pages(client):
    url, seen = "/api/notes?_since=0", []
    while url:
        response = client.get(url)
        assert len(response.content) <= 32 * 1024 * 1024
        seen += [record["id"] for record in response.json()["data"]]
        url = response.headers.get("Next-Page")
    assert len(seen) == len(set(seen)) == HEAVY_ROWS


def test_first_sync_of_a_whole_app_comes_in_short_pages(client):
    meta, seen = {"cursor": "", "has_more": True}, []
    while meta["has_more"]:
        response = client.get(f"/api/sync?collections=notes&cursor={meta['cursor']}")
        assert len(response.content) <= 32 * 1024 * 1024
        meta = response.json()["meta"]
        seen += [record["id"] for record in response.json()["data"]["notes"]["changes"]]
    assert len(seen) == len(set(seen)) == HEAVY_ROWS


def test_stream_of_large_records_comes_in_short_events(server, client):
    with events(server, "/api/notes/stream") as stream:
        first = next(stream).data
    assert (len(first["data"]), first["has_more"]) == (3, True)


def test_anonymous_batch_with_a_write_and_many_pages(client):
    calls = [{"method": "POST", "path": "/articles", "body": {}}, *[{"path": "/videos?_limit=100"}] * 99]
    assert statuses(batch(client, *calls, auth=None))[0] == 401


def test_batch_with_a_write_and_then_slow_reads(client):
    slow = {"path": "/notes?like_text=*ab*"}
    response = batch(client, {"method": "POST", "path": "/articles", "body": {"data": {"title": "x"}}}, *[slow] * 99)
    assert (statuses(response)[0], statuses(response)[-1]) == (201, 400)
    assert "MAX_BATCH_READ_SECONDS" in response.text


def test_fifty_thousand_related_ids(client):
    response = client.post("/api/notes", json={"data": {"tags": list(range(50_000))}})
    assert (response.status_code, "MAX_LIST_VALUES" in response.text) == (400, True)


def test_thousands_of_made_up_principals(client):
    url = client.post("/api/articles", json={"data": {"title": "x"}}).headers["Location"]

    def share(round):
        lists = {name: [f"{name}{round}.{n}" for n in range(1000)] for name in ("read", "write")}
        return client.patch(url, json={"permissions": lists}).status_code

    assert [share(round) for round in range(20)] == [200, 200] + [400] * 18
