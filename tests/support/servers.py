"""Real server processes, each on loopback with a database of its own."""

import contextlib
import os
import re
import shutil
import signal
import socket
import subprocess
import sys
import time
import uuid
from pathlib import Path
from urllib.parse import urlsplit

import httpx
import pytest

ROOT = Path(__file__).resolve().parents[2]

#: For a command to end, or a server to start. Migrating takes seconds, and over a minute on a crowded machine.
PROCESS_SECONDS = 300

#: `manage.py`, for a command that ends soon. It would spend a fifth of its time on looking for garbage.
MANAGE = """
import atexit, gc, runpy
gc.set_threshold(50_000)
atexit.register(gc.freeze)
runpy.run_path("manage.py", run_name="__main__")
"""


def free_port():
    """A port that the system gives to no one else for a minute, while a server starts on it.

    The end that closes first leaves the port in TIME_WAIT. A server binds it with SO_REUSEADDR, as usual.
    """
    with socket.create_server(("127.0.0.1", 0)) as probe, socket.create_connection(probe.getsockname()):
        probe.accept()[0].close()
        return probe.getsockname()[1]


def wait_until(condition, seconds=20, what="the condition"):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, f"Gave up waiting for {what}."
        time.sleep(0.02)
    return result


@contextlib.contextmanager
def scratch_database(folder):
    """The URL of an empty database, of the kind that the tests run on."""
    url, name = os.environ.get("DATABASE_URL", ""), f"fieldspace_test_{uuid.uuid4().hex[:12]}"
    if not url.startswith("postgres"):
        yield f"sqlite:///{folder / name}.sqlite3"
        return
    import psycopg

    with psycopg.connect(url, autocommit=True) as connection:
        connection.execute(f"CREATE DATABASE {name}")
    try:
        yield urlsplit(url)._replace(path=f"/{name}").geturl()
    finally:
        with psycopg.connect(url, autocommit=True) as connection:
            connection.execute(f"DROP DATABASE {name} WITH (FORCE)")


def example_environment(database_url, **more):
    return os.environ | {
        "DATABASE_URL": database_url,
        "DJANGO_SETTINGS_MODULE": "tests.support.served_settings",
        **more,
    }


def manage(database_url, *arguments, check=True, **environment):
    command = [sys.executable, "-W", "error::DeprecationWarning:django_fieldspace", "-c", MANAGE, *arguments]
    environment = example_environment(database_url, **environment)
    done = subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, text=True, timeout=PROCESS_SECONDS)
    assert not check or done.returncode == 0, done.stdout + done.stderr
    return done


class Server:
    """`manage.py demo`, under daphne."""

    def __init__(self, database_url, folder, **environment):
        self.database_url, self.environment, self.port = database_url, environment, free_port()
        self.environment.setdefault("MEDIA_ROOT", str(folder / "attachments"))
        self.url, self.log = f"http://127.0.0.1:{self.port}", folder / f"server-{self.port}.log"

    def start(self):
        with self.log.open("a") as log:
            self.process = subprocess.Popen(
                [sys.executable, "manage.py", "demo", "--port", str(self.port), "-v", "0"],
                cwd=ROOT,
                env=example_environment(self.database_url, **self.environment),
                stdout=log,
                stderr=log,
            )
        try:
            wait_until(self._listens, PROCESS_SECONDS, "the server")
        except BaseException:
            self.kill()
            raise
        self.token = re.search(r"Bearer token +(\w+)", self.log.read_text())[1]
        return self

    def _listens(self):
        assert self.process.poll() is None, self.log.read_text()
        with socket.socket() as probe:
            return "Serving on" in self.log.read_text() and probe.connect_ex(("127.0.0.1", self.port)) == 0

    def kill(self):
        self.process.kill()
        self.process.wait()

    def __enter__(self):
        return self.start()

    def __exit__(self, *exception):
        self.kill()

    def client(self, user="demo", **options):
        auth = (user, "fieldspace") if user else None
        # There is no TLS here, and loading the certificates costs more than most tests' requests.
        return httpx.Client(base_url=self.url, auth=auth, trust_env=False, verify=False, **{"timeout": 30, **options})

    def manage(self, *arguments, **options):
        return manage(self.database_url, *arguments, **options, **self.environment)

    def run(self, code):
        """Run Python in another process, on this server's database."""
        return self.manage("shell", "-v", "0", "-c", code).stdout


@pytest.fixture
def database_url(tmp_path):
    with scratch_database(tmp_path) as url:
        yield url


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    folder = tmp_path_factory.mktemp("server")
    with scratch_database(folder) as url, Server(url, folder) as started:
        yield started


@contextlib.contextmanager
def running(command, port, log, **options):
    """Another program of the test's own, once it listens."""
    with log.open("a") as output:
        process = subprocess.Popen(command, stdout=output, stderr=output, start_new_session=True, **options)

    def listens():
        assert process.poll() is None, log.read_text()
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", port)) == 0

    try:
        wait_until(listens, PROCESS_SECONDS, command[0])
        yield process
    except Exception as error:
        error.add_note(f"{command} has the exit status {process.poll()}. Its log ends:\n{log.read_text()[-3000:]}")
        raise
    finally:
        with contextlib.suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()


def redis_server(port, folder):
    command = [required("redis-server"), "--port", str(port), "--bind", "127.0.0.1", "--save", ""]
    return running(command, port, folder / "redis.log", cwd=folder)


def required(program):
    """The path of a program that a test needs. CI has them all; elsewhere the test is skipped."""
    return shutil.which(program) or shutil.which(program, path="/usr/sbin") or missing(program)


def missing(what):
    (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{what} is not installed.")
