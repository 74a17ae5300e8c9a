"""SSE and WebSocket against daphne, with gzip middleware on."""

import json
import socket
import ssl
import subprocess
import sys
import time
from pathlib import Path

import pytest
from websockets.exceptions import ConnectionClosed, InvalidStatus
from websockets.sync.client import connect

from tests.support.servers import (
    ROOT,
    Server,
    example_environment,
    free_port,
    required,
    running,
    scratch_database,
    wait_until,
)
from tests.support.streams import Copy, another_process, basic, events, messages, narrow_socket

pytestmark = pytest.mark.slow

SETTINGS = {
    "STREAM_RECHECK_SECONDS": 1,
    "STREAM_HEARTBEAT_SECONDS": 0.3,
    "MAX_STREAMS_PER_USER": 60,
    "POLL_PAGE_SIZE": 100,
}
STATE = "from django_fieldspace import state; "


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    folder = tmp_path_factory.mktemp("live")
    options = {"GZIP": "1", "DATABASE_POOL": "5", "FIELDSPACE": json.dumps(SETTINGS)}
    with scratch_database(folder) as url, Server(url, folder, **options) as started:
        yield started
        assert "Traceback" not in started.log.read_text()


@pytest.fixture(scope="module")
def routed(server):
    with another_process(server, "daphne", "tests.live.routed_asgi:application") as started:
        yield started
        assert "Traceback" not in started.log.read_text()


@pytest.fixture
def demo(server):
    with server.client() as client:
        yield client


@pytest.fixture
def demo2(server):
    with server.client("demo2") as client:
        client.delete("/api/articles")
        yield client


def create(client, permissions=None, **data):
    response = client.post("/api/articles", json={"data": {"title": "x", **data}, "permissions": permissions})
    assert response.status_code == 201, response.text
    return response.json()["data"]


def log_in(server, client, user):
    token = client.get("/").cookies["csrftoken"]
    client.post("/login", data={"username": user, "password": "fieldspace", "csrfmiddlewaretoken": token})
    return {"X-CSRFToken": client.cookies["csrftoken"]}


def test_stream_is_not_buffered_and_has_retry_and_heartbeats(demo):
    with demo.stream("GET", "/api/state/stream", headers={"Origin": "https://app.example"}) as response:
        headers, lines = response.headers, response.iter_lines()
        assert (headers["Content-Type"], headers["X-Accel-Buffering"]) == ("text/event-stream; charset=utf-8", "no")
        assert ("Content-Encoding" in headers, headers["Access-Control-Allow-Origin"]) == (False, "*")
        assert [next(lines).partition(":")[0] for _ in range(7)] == ["retry", "", "id", "event", "data", "", ""]


def test_state_stream_sends_the_whole_then_differences_and_resumes(server, demo):
    with events(server, "/api/state/stream") as stream:
        first = next(stream)
        assert (first.name, first.data) == ("state_update", demo.get("/api/state").json()["state"])
        server.run(STATE + r"state.update('playback', {'note': 'a\n\ndata: b', 'position_seconds': None})")
        second = next(stream)
    assert second.data == {"playback": {"note": "a\n\ndata: b", "position_seconds": None}}
    with events(server, "/api/state/stream", Last_Event_ID=second.id) as stream:
        server.run(STATE + "state.update('playback', {'note': None, 'position_seconds': 5})")
        assert next(stream).data == {"playback": {"note": None, "position_seconds": 5}}
    with events(server, "/api/state/stream", Last_Event_ID=second.id) as stream:
        assert next(stream).data["playback"].items() >= {"note": None, "position_seconds": 5}.items()


def test_state_socket_sends_each_leaf_and_survives_nonsense(server, demo):
    with messages(server, "/api/state/ws") as socket, messages(server, "/api/state/ws") as other:
        expected = {
            f"{name}.{key}": value
            for name, keys in demo.get("/api/state").json()["state"].items()
            for key, value in keys.items()
        }
        for one in (socket, other):
            assert {(message := one.next())["path"]: message["value"] for _ in expected} == expected
        for nonsense in ("{", b"\xff", "[" * 100_000, '{"type": "state_update"}'):
            socket.send(nonsense)
            assert socket.next()["error"]["code"] == "bad_request"
        socket.send('{"type": "ping"}')
        assert socket.next() == {"type": "pong"}
        server.run(STATE + "state.update('queue', {'position': 2, 'a.b': {'c': [1]}})")
        for one in (socket, other):
            received = [one.next(), one.next()]
            assert {item["path"]: item["value"] for item in received} == {"queue.position": 2, "queue.a\\.b.c": [1]}
            assert list(received[0]) == ["type", "path", "value", "timestamp"]


def test_socket_checks_its_origin_and_credentials(server):
    for user, origin, path in [
        ("demo", "https://evil.example", "state/ws"),
        (None, None, "state/ws"),
        ("demo", None, "none"),
    ]:
        with pytest.raises(InvalidStatus, match="403"), messages(server, f"/api/{path}", user, origin=origin):
            pass
    with messages(server, "/api/state/ws", origin=server.url) as socket:
        assert socket.next()["type"] == "state_update"
    with messages(server, "/api/articles/ws?titel=x") as socket:
        assert "Did you mean 'title'" in socket.next()["error"]["message"]
        with pytest.raises(ConnectionClosed, match="4400"):
            socket.next()


@pytest.mark.parametrize(
    ("path", "user", "status"),
    [
        ("articles/stream", None, 401),
        ("articles/stream?sort=id", "demo", 400),
        ("articles/ws", "demo", 400),
        ("state/stream?ticket=x", None, 401),
    ],
)
def test_refusal_is_in_the_envelope(server, path, user, status):
    with server.client(user) as client:
        response = client.get(f"/api/{path}", headers={"Accept": "text/event-stream"})
    assert (response.status_code, list(response.json())) == (status, ["error"])


def test_collection_catches_up_in_pages_then_goes_live_with_a_cursor_for_polling(server):
    with server.client("admin") as admin, events(server, "/api/videos/stream", None) as stream:
        admin.patch("/api/videos/1", json={"data": {"title": "During the catch-up"}})
        admin.delete("/api/videos/2")
        server.run(
            "from django.db import connection\n"
            "connection.cursor().execute('UPDATE library_video SET duration = 1 WHERE id = 3')"
        )
        listing = admin.get("/api/videos?_limit=999")
        copy = Copy().follow(stream, listing.headers["ETag"])
        assert copy == {record["id"]: record for record in listing.json()["data"]}
        assert admin.get(f"/api/videos?_since={copy.cursor}").json()["data"] == []


def test_filtered_socket_evicts(server, demo2):
    since = demo2.get("/api/articles").headers["ETag"].removeprefix("W/").strip('"')
    with messages(server, f"/api/articles/ws?unread=true&fields=title&_since={since}", "demo2") as socket:
        assert socket.next() == {"type": "changes", "data": [], "cursor": since, "has_more": False}
        record = create(demo2)
        assert socket.next()["data"] == [{"id": record["id"], "title": "x"}]
        demo2.patch(f"/api/articles/{record['id']}", json={"data": {"unread": False}})
        assert [item["deleted"] for item in socket.next()["data"]] == [True]


def test_users_get_their_own_and_what_is_shared_and_nothing_else(server, demo, demo2):
    reader = demo2.get("/v1/").json()["user"]["id"]
    crowd = [events(server, f"/api/articles/stream?not_rating={n}") for n in range(5)]
    streams = [one.__enter__() for one in crowd]
    with (
        events(server, "/api/articles/stream", "demo2") as stream,
        events(server, "/api/state/stream", "demo2") as state,
    ):
        assert next(stream).data["data"] == []
        next(state)
        server.run(
            STATE + "state.update('mine', {'a': 1}, User.objects.get(username='demo')); state.update('ours', {'b': 1})"
        )
        assert next(state).data == {"ours": {"b": 1}}
        create(demo, title="private")
        shared = create(demo, {"read": [reader]})
        assert next(stream).data["data"] == [shared]
        demo.patch(f"/api/articles/{shared['id']}", json={"permissions": {"read": []}})
        assert [(item["id"], item["deleted"]) for item in next(stream).data["data"]] == [(shared["id"], True)]
        own = create(demo2)
        assert next(stream).data["data"] == [own]
    for one, opened in zip(streams, crowd, strict=True):
        copy = Copy().follow(one, demo.get("/api/articles").headers["ETag"])
        assert (shared["id"] in copy, own["id"] in copy) == (True, False)
        opened.__exit__(None, None, None)


def test_resync_on_an_open_stream_and_on_a_stale_cursor(server, demo2):
    record = create(demo2)
    with events(server, "/api/articles/stream", "demo2") as stream:
        stale = next(stream).id
        server.manage("fieldspace", "resync", "library.Article")
        assert (next(stream).data["reason"], next(stream).data["data"]) == ("reset", [record])
    with events(server, "/api/articles/stream", "demo2", Last_Event_ID=stale) as stream:
        assert (next(stream).name, next(stream).data["data"]) == ("resync", [record])


def test_joining_a_group_sends_its_records_to_an_open_stream(server, demo, demo2):
    group = server.run("print(Group.objects.create(name='club').pk)").strip()
    record = create(demo, {"read": [f"group:{group}"]})
    with events(server, "/api/articles/stream", "demo2") as stream:
        next(stream)
        server.run("User.objects.get(username='demo2').groups.set(Group.objects.all())")
        caught_up = next(stream)
    assert caught_up.data["data"] == [record]
    assert demo2.get(f"/api/articles?_since={caught_up.id}").json()["data"] == []
    demo.delete(f"/api/articles/{record['id']}")


@pytest.mark.parametrize("by_ticket", [False, True])
def test_logging_out_closes_the_stream(server, by_ticket):
    with server.client(None) as browser, server.client(None) as elsewhere:
        csrf = log_in(server, browser, "demo2")
        query = f"?ticket={browser.post('/api/ticket', headers=csrf).json()['data']['ticket']}" * by_ticket
        with events(server, f"/api/state/stream{query}", client=elsewhere if by_ticket else browser) as stream:
            next(stream)
            browser.post("/logout", headers=csrf)
            assert [(event.name, event.data["error"]["code"]) for event in stream] == [("closed", "unauthorized")]


def test_deactivating_the_user_closes_the_socket(server):
    server.run("User.objects.create_user('brief', password='fieldspace')")
    with server.client("brief") as client:
        ticket = client.post("/api/ticket").json()["data"]["ticket"]
        assert server.client(None).get(f"/api/articles?ticket={ticket}").status_code == 401
    with messages(server, f"/api/articles/ws?ticket={ticket}", None) as socket:
        socket.next()
        server.run("User.objects.filter(username='brief').update(is_active=False)")
        assert socket.next()["error"]["code"] == "unauthorized"
        with pytest.raises(ConnectionClosed, match="4401"):
            socket.next()


def open_raw(server, path, user, buffer=None):
    raw = socket.socket()
    if buffer:
        raw.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, buffer)
    raw.settimeout(30)
    raw.connect(("127.0.0.1", server.port))
    raw.sendall(f"GET {path} HTTP/1.0\r\nHost: 127.0.0.1\r\nAuthorization: {basic(user)}\r\n\r\n".encode())
    return raw, int(raw.recv(12)[9:])


def test_idle_streams_hold_no_connection_or_thread_and_are_capped_until_they_leave(server, demo):
    opened = [open_raw(server, "/api/articles/stream", "admin") for _ in range(61)]
    assert [status for _, status in opened] == [200] * 60 + [429]
    assert demo.get("/api/articles").status_code == 200
    wait_until(lambda: len(list(Path(f"/proc/{server.process.pid}/task").iterdir())) < 30, what="threads to end")
    for raw, _ in opened:
        raw.close()
    again = [
        wait_until(lambda: (found := open_raw(server, "/api/state/stream", "admin"))[1] == 200 and found)
        for _ in range(60)
    ]
    for raw, _ in again:
        raw.close()


@pytest.mark.parametrize("transport", ["stream", "ws"])
@pytest.mark.parametrize("wiring", ["server", "routed"])
def test_paused_reader_is_coalesced_and_ends_up_right(request, demo2, wiring, transport):
    server = request.getfixturevalue(wiring)
    url = f"/api/articles/{create(demo2)['id']}"
    small = narrow_socket(server)
    opening = messages(server, "/api/articles/ws", "demo2", sock=small, max_queue=1, compression=None)
    with small, opening if transport == "ws" else events(server, "/api/articles/stream", "demo2") as stream:
        server.run(
            f"import time\narticle = Article.objects.filter(pk='{url[-36:]}')\n"
            "article.update(extra={'pad': '0' * 400_000})\n"
            "for n in range(1, 501):\n"
            "    article.update(rating=n)\n"
            "    time.sleep(0.005)"
        )
        ratings = []
        while ratings[-1:] != [500]:
            ratings.append((stream.next() if transport == "ws" else next(stream).data)["data"][0]["rating"])
    assert len(ratings) < 40


@pytest.mark.postgresql
def test_stream_that_has_been_idle_for_15_seconds_still_delivers(server, demo2):
    with events(server, "/api/articles/stream", "demo2") as stream:
        next(stream)
        time.sleep(15)
        record = create(demo2)
        assert next(stream).data["data"] == [record]


def test_text_with_any_kind_of_line_break_arrives_whole(server, demo2):
    text = "a\u2028b\u2029c\x85d\x0be\x0cf\x1cg\x1dh\x1ei\rj\nk\\\u2028…"
    with events(server, "/api/articles/stream", "demo2") as stream:
        next(stream)
        create(demo2, extra={text: text})
        assert next(stream).data["data"][0]["extra"] == {text: text}


def test_socket_knows_its_scheme_when_daphne_itself_serves_tls(server, tmp_path):
    """From compat.daphne_is_secure()."""
    key = tmp_path / "key.pem"
    certificate = tmp_path / "certificate.pem"
    request = "req -x509 -newkey rsa:2048 -nodes -subj /CN=test -addext subjectAltName=IP:127.0.0.1"
    subprocess.run([required("openssl"), *request.split(), "-keyout", key, "-out", certificate], check=True)
    port = free_port()
    endpoint = f"ssl:{port}:interface=127.0.0.1:privateKey={key}:certKey={certificate}"
    command = [sys.executable, "-m", "daphne", "-v", "2", "-e", endpoint, "example_project.asgi:application"]
    options = {"ssl": ssl.create_default_context(cafile=certificate), "proxy": None}
    options["additional_headers"] = {"Authorization": basic("demo")}
    url = f"wss://127.0.0.1:{port}/api/state/ws"
    with running(command, port, tmp_path / "log", cwd=ROOT, env=example_environment(server.database_url)):
        with connect(url, origin=f"https://127.0.0.1:{port}", **options) as opened:
            assert json.loads(opened.recv(30))["type"] == "state_update"
        with pytest.raises(InvalidStatus, match="403"), connect(url, origin=f"http://127.0.0.1:{port}", **options):
            pass
