"""Real processes fail under write load, on services that the tests start themselves."""

import contextlib
import glob
import os
import resource
import shutil
import socket
import sqlite3
import subprocess
import tempfile
import threading
import uuid
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import httpx
import pytest

from django_fieldspace.testing import Replica
from tests.live.clients import basic
from tests.servers import Server, free_port, manage, required, wait_until


class Load:
    """Two writers and a replica. Nothing may hang, and a refusal must be a 503 that says when to retry."""

    def __init__(self, server):
        self.server, self.acknowledged, self.refused, self.stop = server, [], [], threading.Event()
        self.replica = Replica(server.client("demo2"), "/api/articles", {"_limit": 20})

    def __enter__(self):
        self.pool = ThreadPoolExecutor(3)
        self.jobs = [self.pool.submit(self.repeat, step) for step in (self.write, self.write, self.follow)]
        return self.progress()

    def __exit__(self, kind, *details):
        self.stop.set()
        self.pool.shutdown()
        with contextlib.closing(self.replica.client):
            if kind is None:
                assert [job.result() for job in self.jobs] == [None] * 3
                self.replica.assert_exact()
                assert set(self.acknowledged) <= set(self.replica.records)
                assert self.replica.resyncs == 0

    def repeat(self, step):
        with self.server.client("demo2") as client:
            while not self.stop.wait(0.02):
                with contextlib.suppress(httpx.NetworkError, httpx.RemoteProtocolError):
                    step(client)

    def write(self, client):
        response = client.put(f"/api/articles/{(key := str(uuid.uuid4()))}", json={"data": {"title": "x"}})
        assert response.status_code == 201 or (response.status_code, response.headers["Retry-After"]) == (503, "5")
        (self.acknowledged if response.status_code == 201 else self.refused).append(key)

    def follow(self, client):
        try:
            self.replica.step()
        except AssertionError as error:
            if "answered 503" not in str(error):
                raise

    def progress(self):
        count = len(self.acknowledged)
        wait_until(lambda: len(self.acknowledged) > count + 15 or any(job.done() for job in self.jobs), 60, "writes")
        return self


@pytest.fixture
def own_postgresql():
    """A server's URL, and a function that runs pg_ctl on it."""
    programs = Path(max(glob.glob("/usr/lib/postgresql/*/bin/pg_ctl"), default=None) or required("pg_ctl")).parent
    folder, port, user = tempfile.mkdtemp(), free_port(), "postgres" if os.geteuid() == 0 else None
    if user:
        shutil.chown(folder, user)

    def run(program, *arguments, check=True):
        subprocess.run(
            [programs / program, "-D", folder, *arguments], user=user, cwd="/", check=check, stdout=subprocess.DEVNULL
        )

    def start():
        run("pg_ctl", "-w", "-l", f"{folder}/log", "-o", f"-p {port} -h 127.0.0.1 -k {folder}", "start")

    run("initdb", "-A", "trust", "-U", "postgres", "-E", "UTF8", "--no-sync")
    start()
    yield f"postgres://postgres@127.0.0.1:{port}/postgres", lambda: run("pg_ctl", "-m", "immediate", "stop"), start
    run("pg_ctl", "-m", "immediate", "stop", check=False)
    shutil.rmtree(folder)


def test_killed_server_loses_no_acknowledged_write(server):
    with Load(server) as load:
        server.kill()
        server.start()
        load.progress()


@pytest.mark.postgresql
def test_postgresql_crashes_and_comes_back(own_postgresql, tmp_path):
    url, crash, start = own_postgresql
    with Server(url, tmp_path) as server, Load(server) as load:
        crash()
        wait_until(lambda: load.refused, 30, "a refusal")
        with server.client(None) as monitor:
            assert monitor.get("/api/health").json()["error"]["details"]["database"] is False
            start()
            load.progress()
            assert monitor.get("/api/health").json()["data"] == {"database": True, "triggers": True}


@pytest.mark.sqlite
def test_sqlite_lock_is_held(server):
    with Load(server) as load:
        with contextlib.closing(sqlite3.connect(server.database_url.removeprefix("sqlite:///"), timeout=30)) as holder:
            holder.execute("BEGIN IMMEDIATE")
            wait_until(lambda: load.refused, 30, "a refusal")
        load.progress()


def test_stamps_rise_when_the_wall_clock_is_behind_them(server):
    """A database whose wall clock has stepped back an hour has a head that is an hour ahead of it."""
    with server.client("admin") as client:
        step = "connection.cursor().execute('UPDATE fieldspace_clock SET head = head + 3600000')"
        server.run(f"from django.db import connection; {step}")
        replica = Replica(client, "/api/videos")
        replica.poll()
        stamps = [
            client.post("/api/videos", json={"data": {"title": "x"}}).json()["data"]["last_modified"] for _ in range(3)
        ]
        assert stamps == list(range(stamps[0], stamps[0] + 3))
        assert len(replica.poll()) == 3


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
