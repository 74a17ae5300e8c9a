"""The benchmark's servers and data, and the client that times them."""

import base64
import contextlib
import http.client
import json
import os
import resource
import subprocess
import sys
import time
from dataclasses import dataclass
from pathlib import Path

import orjson
import psycopg

from tests.support.kinto import kinto_server
from tests.support.servers import ROOT, free_port, running

RECORDS = 100_000
TEAM = 1
TASKS = "/api/tasks"
KINTO = "/v1/buckets/b/collections/c/records"
NEW = {
    "title": "A new record",
    "url": "https://videos.example/new",
    "category": "music",
    "duration": 60,
    "rating": 2.5,
    "featured": False,
    "published_at": "2025-01-01T10:00:00.250000Z",
    "extra": {"tags": ["a", "b"], "n": 1},
}
SEED = """
INSERT INTO {table} (id, title, url, category, duration, rating, featured, published_at, extra{columns})
SELECT md5(n::text)::uuid, 'Record number ' || n, 'https://videos.example/' || n, 'category ' || n % 12, n % 3600,
    n % 50 / 10.0, n % 8 = 0, timestamptz '2025-01-01 00:00:00.25Z' + n * interval '1 minute',
    jsonb_build_object('tags', '["a", "b"]'::jsonb, 'n', n){values}
FROM generate_series({first}, {last}) AS n"""


def authorization(user):
    return "Basic " + base64.b64encode(f"{user}:x".encode()).decode()


def allow_many_sockets():
    most = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (min(most, 20_000), most))


@dataclass
class Reply:
    status: int
    headers: http.client.HTTPMessage
    raw: bytes
    milliseconds: float

    def json(self):
        return orjson.loads(self.raw)


@dataclass
class Peer:
    port: int
    process: subprocess.Popen | None = None

    def send(self, method, path, body=None, user="many", **headers):
        """One request on a new connection, timed until its last byte has been read."""
        headers = {"Authorization": authorization(user), "Content-Type": "application/json", **headers}
        raw, start = body and json.dumps(body), time.perf_counter()
        with contextlib.closing(http.client.HTTPConnection("127.0.0.1", self.port, timeout=120)) as connection:
            connection.request(method, path, raw, headers)
            response = connection.getresponse()
            content = response.read()
        return Reply(response.status, response.headers, content, (time.perf_counter() - start) * 1000)

    def kilobytes(self):
        """The resident memory of the server's worker."""
        pid = self.process.pid
        pid = (Path(f"/proc/{pid}/task/{pid}/children").read_text().split() or [pid])[-1]
        return int(Path(f"/proc/{pid}/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE") // 1024

    def threads(self):
        return len(os.listdir(f"/proc/{self.process.pid}/task"))


class Rig:
    def __init__(self, folder, database_url):
        self.folder, self.database_url = folder, database_url
        self.environment = os.environ | {
            "DATABASE_URL": database_url,
            "DJANGO_SETTINGS_MODULE": "tests.benchmarks.site.settings",
        }
        migrate = [sys.executable, "-m", "django", "migrate", "--run-syncdb", "-v", "0"]
        subprocess.run(migrate, cwd=ROOT, env=self.environment, check=True)

    def sql(self, statement, *params):
        with psycopg.connect(self.database_url, autocommit=True) as connection:
            cursor = connection.execute(statement, params or None)
            return cursor.fetchall() if cursor.description else None

    def add_users(self):
        self.sql(
            "INSERT INTO auth_user (id, username, password, first_name, last_name, email, is_superuser, is_staff,"
            " is_active, date_joined) SELECT n, (ARRAY['many', 'few'])[n], '', '', '', '', false, false, true, now()"
            " FROM generate_series(1, 2) AS n"
        )

    def seed(self, for_peers=True):
        """User "many" owns every row but 100, which are "few"'s. Of the shareable rows, 1,000 are shared with "few"."""
        self.add_users()
        self.sql(f"INSERT INTO site_team (id, name) VALUES ({TEAM}, 'Crew')")
        self.sql(f"INSERT INTO site_team_members (team_id, user_id) VALUES ({TEAM}, 1)")
        owner = f"CASE WHEN n % 1000 = 0 AND n <= {RECORDS} THEN 2 ELSE 1 END"
        grants = """CASE WHEN n % 100 = 1 THEN '{"read": ["user:2"]}'::jsonb ELSE '{}' END"""
        self.fill("site_record", 1, RECORDS)
        self.fill("site_owned", 1, RECORDS, owner_id=owner)
        if for_peers:
            self.fill("site_plain", 1, RECORDS, last_modified="n")
            self.fill("site_shared", 1, RECORDS, owner_id=owner, sync_permissions=grants)

    def fill(self, table, first, last, **more):
        columns, values = ("".join(f", {item}" for item in part) for part in (more, more.values()))
        self.sql(SEED.format(table=table, first=first, last=last, columns=columns, values=values))
        self.sql(f"VACUUM ANALYZE {table}, fieldspace_grant")

    @contextlib.contextmanager
    def django(self, server, **environment):
        port = free_port()
        wsgi = ["gunicorn", "--no-control-socket", "-b", f"127.0.0.1:{port}", "django.core.wsgi:get_wsgi_application()"]
        asgi = ["daphne", "-v", "0", "-b", "127.0.0.1", "-p", str(port), "tests.benchmarks.site.asgi:application"]
        command = [sys.executable, "-m", *(asgi if server == "daphne" else wsgi)]
        environment = self.environment | environment | ({"POOL": "1"} if server == "daphne" else {})
        with running(command, port, self.folder / f"{server}.log", cwd=ROOT, env=environment) as process:
            yield Peer(port, process)

    @contextlib.contextmanager
    def kinto(self):
        """Kinto on the same database, with the same records, in an ordinary bucket."""
        with kinto_server(self.folder, self.database_url) as url:
            peer = Peer(int(url.rpartition(":")[2].partition("/")[0]))
            for path in ("/v1/buckets/b", "/v1/buckets/b/collections/c"):
                assert peer.send("PUT", path).status == 201
            self.sql(
                "ALTER TABLE objects DISABLE TRIGGER USER;"
                "INSERT INTO objects (id, parent_id, resource_name, last_modified, data, deleted)"
                " SELECT id, '/buckets/b/collections/c', 'record', from_epoch(1700000000000 + last_modified),"
                " to_jsonb(plain) - 'id' - 'last_modified', false FROM site_plain AS plain;"
                "ALTER TABLE objects ENABLE TRIGGER USER"
            )
            self.sql("VACUUM ANALYZE objects")
            yield peer
