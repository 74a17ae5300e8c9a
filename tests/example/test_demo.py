"""The example as a new user meets it: `manage.py demo`, under daphne, over sockets."""

import functools
import threading

import pytest

from django_fieldspace.testing import Replica
from tests.support.servers import manage
from tests.support.threads import in_parallel

pytestmark = pytest.mark.slow


def test_accounts_and_collections(server):
    with server.client(None) as anyone, server.client() as demo, server.client("demo2") as demo2:
        assert anyone.get("/api/videos").json()["meta"]["total"] == 250
        assert anyone.get("/api/articles").status_code == 401
        bearer = anyone.get("/api/articles", headers={"Authorization": f"Bearer {server.token}"})
        assert bearer.json()["data"] == demo.get("/api/articles").json()["data"]
        assert bearer.json()["meta"]["has_more"]
        assert demo2.get("/api/articles").json()["data"] == []
        assert demo.post("/api/videos", json={"data": {"title": "x"}}).status_code == 403


def test_admin_session_writes_videos(server):
    with server.client(None) as browser:
        token = browser.get("/admin/login/").cookies["csrftoken"]
        browser.post(
            "/admin/login/", data={"username": "admin", "password": "fieldspace", "csrfmiddlewaretoken": token}
        )
        assert browser.get("/admin/library/article/").status_code == 200
        assert browser.get("/static/admin/css/base.css").status_code == 200
        csrf = {"X-CSRFToken": browser.cookies["csrftoken"]}
        assert browser.patch("/api/videos/1", json={"data": {"title": "Mine"}}, headers=csrf).status_code == 200


def test_another_origin_may_send_preconditions_and_read_the_headers(server):
    origin = {"Origin": "https://app.example"}
    with server.client(None) as browser:
        exposed = browser.get("/api/videos", headers=origin).headers["Access-Control-Expose-Headers"]
        preflight = browser.options("/api/articles", headers={**origin, "Access-Control-Request-Method": "PUT"})
    assert {"ETag", "Next-Page", "Total-Records", "Last-Modified", "Backoff", "Retry-After", "Alert", "Link"} <= set(
        exposed.split(", ")
    )
    assert "if-match" in preflight.headers["Access-Control-Allow-Headers"]


def test_chunked_body_is_read(server):
    with server.client() as demo:
        chunks = iter([b'{"data": {"title"', b" " * 3_000_000, b': "chunked"}}'])
        response = demo.post("/api/articles", content=chunks, headers={"Content-Type": "application/json"})
    assert response.json()["data"]["title"] == "chunked"


def test_2000_concurrent_creates_are_all_accepted_and_all_polled(server):
    done = threading.Event()

    def create(writer):
        with server.client() as client:
            responses = [client.post("/api/articles", json={"data": {"title": f"{writer}/{n}"}}) for n in range(250)]
        assert [response.status_code for response in responses] == [201] * 250
        return [response.json()["data"] for response in responses]

    def create_all():
        try:
            return [
                record for made in in_parallel(*(functools.partial(create, n) for n in range(8))) for record in made
            ]
        finally:
            done.set()

    def poll():
        polls = []
        while not done.wait(0.02):
            polls.append(replica.poll())
        return [*polls, replica.poll()]

    with server.client() as client:
        replica = Replica(client, "/api/articles", {"_limit": 50})
        replica.poll()
        created, polls = in_parallel(create_all, poll)
    assert sum(map(bool, polls)) > 1
    by_stamp = functools.partial(sorted, key=lambda record: record["last_modified"])
    assert by_stamp(record for changes in polls for record in changes) == by_stamp(created)
    assert len({record["last_modified"] for record in created}) == 2000


def test_increments_under_if_match_are_never_lost(server):
    with server.client() as client:
        url = client.post("/api/articles", json={"data": {"title": "counter", "rating": 0}}).headers["Location"]

    def increment():
        acknowledged = 0
        with server.client() as client:
            for _ in range(2000):
                current = client.get(url)
                data = {"rating": current.json()["data"]["rating"] + 1}
                status = client.patch(
                    url, json={"data": data}, headers={"If-Match": current.headers["ETag"]}
                ).status_code
                assert status in (200, 412)
                if (acknowledged := acknowledged + (status == 200)) == 10:
                    return

    in_parallel(*[increment] * 8)
    with server.client() as client:
        assert client.get(url).json()["data"]["rating"] == 80


def test_write_from_another_process_and_operator_resync(server):
    with server.client(None) as client:
        replica = Replica(client, "/api/videos")
        replica.poll()
        server.run("Video.objects.filter(pk=2).update(title='from a shell')")
        assert [record["title"] for record in replica.poll()] == ["from a shell"]
        server.manage("fieldspace", "resync", "library.Video")
        replica.assert_exact()
    assert replica.resyncs == 1


def test_demo_names_a_port_that_is_taken(server):
    done = server.manage("demo", "--port", str(server.port), check=False)
    assert (done.returncode, "--port" in done.stderr) == (1, True)


def test_migrations_are_complete_and_reversible(database_url):
    manage(database_url, "makemigrations", "--check")
    manage(database_url, "migrate")
    manage(database_url, "check", "--database", "default", "--fail-level", "WARNING")
    manage(database_url, "migrate", "django_fieldspace", "zero")
    write = "from django.db import connection; connection.cursor().execute('DELETE FROM library_video')"
    manage(database_url, "shell", "-c", f"{write}; Video.objects.bulk_create([Video()])")
    assert manage(database_url, "fieldspace", "status", check=False).returncode == 1
    manage(database_url, "migrate")
    assert "library.video default ok" in " ".join(manage(database_url, "fieldspace", "status").stdout.split())
