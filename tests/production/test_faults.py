"""Real processes fail under write load, on services that the tests start themselves."""

import contextlib
import resource
import socket
import sqlite3
import subprocess
from pathlib import Path

import pytest
from django.db import connection

from django_fieldspace.testing import Replica
from tests.support.load import Load
from tests.support.servers import Server, manage, required, wait_until
from tests.support.services import WallClock, own_postgresql
from tests.support.streams import basic

pytestmark = pytest.mark.slow

IN_ONE_TRANSACTION = """
from django.db import transaction
with transaction.atomic():
    Video.objects.create(title="One")
    with open({clock!r}, "r+") as clock:
        clock.write("-7200")
    Video.objects.create(title="Two")
"""


def test_killed_server_loses_no_acknowledged_write(server):
    with Load(server) as load:
        server.kill()
        server.start()
        load.progress()


@pytest.mark.postgresql
def test_postgresql_crashes_and_comes_back(tmp_path):
    with own_postgresql() as database, Server(database.url, tmp_path) as server, Load(server) as load:
        database.crash()
        wait_until(lambda: load.refused, 30, "a refusal")
        with server.client(None) as monitor:
            assert monitor.get("/api/health").json()["error"]["details"]["database"] is False
            database.start()
            load.progress()
            assert monitor.get("/api/health").json()["data"] == {"database": True, "triggers": True}


@pytest.mark.sqlite
def test_sqlite_lock_is_held(server):
    with Load(server) as load:
        with contextlib.closing(sqlite3.connect(server.database_url.removeprefix("sqlite:///"), timeout=30)) as holder:
            holder.execute("BEGIN IMMEDIATE")
            wait_until(lambda: load.refused, 30, "a refusal")
        load.progress()


def test_stamps_rise_when_the_wall_clock_steps_back(tmp_path):
    with contextlib.ExitStack() as stack:
        clock, url = stack.enter_context(WallClock()), f"sqlite:///{tmp_path / 'db.sqlite3'}"
        if connection.vendor == "postgresql":
            url = stack.enter_context(own_postgresql(**clock.environment)).url
        server = stack.enter_context(Server(url, tmp_path, **clock.environment))
        client = stack.enter_context(server.client("admin"))
        with Load(server) as load:
            first = client.post("/api/videos", json={"data": {"title": "Before"}})
            clock.step(-3600)
            later = [client.post("/api/videos", json={"data": {"title": "After"}}) for _ in range(3)]
            load.progress()
        stamp = first.json()["data"]["last_modified"]
        assert [response.json()["data"]["last_modified"] - stamp for response in later] == [1, 2, 3]
        assert later[0].json()["meta"]["date"] < first.json()["meta"]["date"]

        # This time it steps between two writes of one transaction.
        server.run(IN_ONE_TRANSACTION.format(clock=str(clock.file)))
        assert [video["title"] for video in client.get(f"/api/videos?_since={stamp + 3}").json()["data"]] in (
            ["One", "Two"],
            ["Two", "One"],
        )


@pytest.mark.parametrize("tool", ["dumpdata", pytest.param("pg_dump", marks=pytest.mark.postgresql)])
def test_no_client_stays_stale_after_a_restore(server, database_url, tmp_path, tool):
    dump = tmp_path / "dump.json"
    if tool == "pg_dump":
        subprocess.run([required("pg_dump"), "-f", dump, server.database_url], check=True)
        restore = [required("psql"), "-q", "-v", "ON_ERROR_STOP=1", "-f", dump, database_url]
        subprocess.run(restore, check=True, capture_output=True)
    else:
        excluded = ["-e", "contenttypes", "-e", "auth.permission", "--natural-foreign"]
        server.manage("dumpdata", "--all", *excluded, "-o", str(dump))
        manage(database_url, "migrate")
        manage(database_url, "loaddata", str(dump))
    with server.client() as client:
        client.post("/api/articles", json={"data": {"title": "Lost with the database"}})
        replica = Replica(client, "/api/articles")
        replica.poll()
    manage(database_url, "fieldspace", "resync", "--all", "--ahead", "1d")
    with Server(database_url, tmp_path) as restored, restored.client() as replica.client:
        count = len(replica.records)
        replica.client.post("/api/articles", json={"data": {"title": "After"}})
        replica.assert_exact()
    assert (replica.resyncs, len(replica.records)) == (1, count)


def test_input_past_each_limit_is_refused_within_a_cap_on_memory_and_time(server):
    def usage():
        status = dict(
            line.split(":", 1) for line in Path(f"/proc/{server.process.pid}/status").read_text().splitlines()
        )
        return int(status["VmData"].split()[0]) * 1024

    headers, batch = {"Content-Type": "application/json"}, {"requests": [{"path": "/videos"}] * 100_000}
    bombs = [{"op": "copy", "from": "/data", "path": f"/data/{n}"} for n in range(900)]
    with server.client("admin", timeout=20) as client:
        client.get("/api/videos")
        resource.prlimit(server.process.pid, resource.RLIMIT_DATA, (usage() + 400_000_000, resource.RLIM_INFINITY))
        refusals = {
            "MAX_BODY_BYTES": client.post("/api/videos", content=b" " * 30_000_000, headers=headers),
            "MAX_JSON_DEPTH": client.post("/api/videos", content=b"[" * 9_000_000, headers=headers),
            "MAX_LIST_VALUES": client.get("/api/videos?in_duration=" + "1," * 3000),
            "MAX_FILTERS": client.get("/api/videos?" + "duration=1&" * 900),
            "MAX_BATCH_REQUESTS": client.post("/api/batch", json=batch),
            "copies": client.patch(
                "/api/videos/1", json=bombs, headers={"Content-Type": "application/json-patch+json"}
            ),
        }
        for name, response in refusals.items():
            assert (response.status_code in (400, 413), name in response.json()["error"]["message"]) == (True, True)
        assert client.get("/api/videos").status_code == 200


def test_streamed_download_is_not_taken_as_delivered_while_its_reader_stalls(server):
    events = [
        {
            "action": "new",
            "timestamp": "2026-01-01T00:00:00Z",
            "podcast": "https://a.example/" + "x" * 1500,
            "episode": str(n),
        }
        for n in range(12_000)
    ]
    with server.client(timeout=120) as client, socket.socket() as stalled:
        assert client.post("/user/demo/events", json={"events": events}).status_code == 204
        path = client.get("/user/demo/device/car/events").headers["Location"].removeprefix(server.url)
        stalled.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
        stalled.connect(("127.0.0.1", server.port))
        stalled.sendall(f"GET {path} HTTP/1.1\r\nHost: 127.0.0.1\r\nAuthorization: {basic('demo')}\r\n\r\n".encode())
        for _ in range(2):  # Time enough for the stalled one to have been sent, were it not paced.
            assert len(client.get("/user/demo/events?since=0", follow_redirects=True).json()["events"]) == 12_000
        assert client.get("/user/demo/device/car/events").status_code == 303
