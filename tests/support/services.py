"""Services that a test starts for itself, on loopback, so that it can break them."""

import contextlib
import glob
import os
import shutil
import subprocess
import tempfile
from pathlib import Path
from urllib.parse import urlsplit

from tests.support.servers import free_port, missing, required, running

#: PostgreSQL and pgbouncer refuse to run as root.
USER = "postgres" if os.geteuid() == 0 else None

PGBOUNCER = """
[databases]
* = host={server.hostname} port={server_port} user={server.username}{password}
[pgbouncer]
listen_addr = 127.0.0.1
listen_port = {port}
unix_socket_dir =
auth_type = any
pool_mode = transaction
default_pool_size = 3
server_round_robin = 1
"""

NGINX = """
daemon off;
master_process off;
pid nginx.pid;
events {{}}
http {{
    access_log off;
    client_body_temp_path body; proxy_temp_path proxy;
    fastcgi_temp_path fastcgi; uwsgi_temp_path uwsgi; scgi_temp_path scgi;
    {before}
    server {{
        listen 127.0.0.1:{port};
        {location}
    }}
}}
"""


@contextlib.contextmanager
def service_folder():
    with tempfile.TemporaryDirectory() as folder:
        if USER:
            shutil.chown(folder, USER)
        yield Path(folder)


class PostgreSQL:
    def __init__(self, folder, environment):
        found = max(glob.glob("/usr/lib/postgresql/*/bin/pg_ctl"), default=None) or required("pg_ctl")
        self.programs, self.folder, self.environment = Path(found).parent, folder, os.environ | environment
        self.port = free_port()
        self.url = f"postgres://postgres@127.0.0.1:{self.port}/postgres"

    def run(self, program, *arguments, check=True):
        command = [self.programs / program, "-D", self.folder, *arguments]
        subprocess.run(command, user=USER, cwd="/", env=self.environment, check=check, stdout=subprocess.DEVNULL)

    def start(self):
        options = f"-p {self.port} -h 127.0.0.1 -k {self.folder}"
        self.run("pg_ctl", "-w", "-l", self.folder / "log", "-o", options, "start")

    def crash(self, check=True):
        self.run("pg_ctl", "-m", "immediate", "stop", check=check)


@contextlib.contextmanager
def own_postgresql(**environment):
    with service_folder() as folder:
        database = PostgreSQL(folder, environment)
        database.run("initdb", "-A", "trust", "-U", "postgres", "-E", "UTF8", "--no-sync")
        try:
            database.start()
            yield database
        finally:
            database.crash(check=False)


class WallClock(contextlib.AbstractContextManager):
    """The time of the processes that are started with ``environment``, through libfaketime."""

    def __init__(self):
        library = next(iter(glob.glob("/usr/lib/*/faketime/libfaketimeMT.so.1")), None) or missing("libfaketime")
        descriptor, name = tempfile.mkstemp()
        os.close(descriptor)
        self.file = Path(name)
        self.file.chmod(0o644)
        self.step(0)
        self.environment = {
            "LD_PRELOAD": library,
            "FAKETIME_TIMESTAMP_FILE": name,
            "FAKETIME_NO_CACHE": "1",
            "FAKETIME_DONT_FAKE_MONOTONIC": "1",
            "FAKETIME_FORCE_MONOTONIC_FIX": "0",
        }

    def step(self, seconds):
        with self.file.open("r+") as file:  # In place: a reader must never find it empty.
            file.write(f"{seconds:+}")

    def __exit__(self, *exception):
        self.file.unlink()


@contextlib.contextmanager
def pgbouncer(database_url):
    """The URL of the same database through a pooler that gives each transaction another connection."""
    server, port = urlsplit(database_url), free_port()
    password = f" password={server.password}" if server.password else ""
    with service_folder() as folder:
        config = folder / "pgbouncer.ini"
        config.write_text(
            PGBOUNCER.format(server=server, server_port=server.port or 5432, password=password, port=port)
        )
        with running([required("pgbouncer"), config], port, folder / "log", user=USER, cwd="/"):
            yield server._replace(netloc=f"{server.username}@127.0.0.1:{port}").geturl()


@contextlib.contextmanager
def nginx(folder, snippet):
    """The port of an nginx with this ``location``, and whatever stands before that in its ``http`` block."""
    port, (before, word, location) = free_port(), snippet.partition("location ")
    (folder / "nginx.conf").write_text(NGINX.format(before=before, port=port, location=word + location))
    with running([required("nginx"), "-p", folder, "-c", "nginx.conf", "-e", "stderr"], port, folder / "nginx.log"):
        yield port
