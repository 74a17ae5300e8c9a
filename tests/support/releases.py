"""Earlier releases, taken from the history, and their example project on their own package or on today's."""

import contextlib
import json
import os
import sqlite3
import subprocess
import sys
from dataclasses import dataclass, replace
from pathlib import Path

import httpx

from tests.support.repeats import FAST_PATHS_SETTING
from tests.support.servers import PROCESS_SECONDS, ROOT, free_port, missing, required, running

#: The commit of each release. Whatever one of them made must work on today's package.
RELEASES = [
    "8f864be",
    "27dc5c9",
]

#: An installed copy of the package could stand in for the one that is meant, so each process checks.
SETTINGS = """
import os
from pathlib import Path

import django_fieldspace
import example_project
from example_project.settings import *

assert Path(django_fieldspace.__file__).parent == Path(os.environ["EXPECTED_PACKAGE"]), django_fieldspace
assert Path(example_project.__file__).parent == Path(__file__).parent / "example_project", example_project

PASSWORD_HASHERS = ["django.contrib.auth.hashers.MD5PasswordHasher"]
"""
#: Tickets outlast a slow machine, and a few podcast events make a prepared response.
FIELDSPACE = {"STREAM_TICKET_SECONDS": 3600, "GPODDER": {"MAX_INLINE_EVENTS": 2}}


def extract(release, folder, *paths):
    """Put these paths of a release into the folder."""
    git = required("git")
    found = subprocess.run([git, "cat-file", "-e", f"{release}^{{commit}}"], cwd=ROOT, capture_output=True)
    if found.returncode != 0:
        missing(f"The history with release {release}")
    archive = subprocess.run([git, "archive", release, *paths], cwd=ROOT, capture_output=True, check=True)
    folder.mkdir(parents=True, exist_ok=True)
    subprocess.run([required("tar"), "-x"], cwd=folder, input=archive.stdout, check=True)
    return folder


@dataclass(frozen=True)
class Project:
    """A release's example project and `manage.py`, with one database and one copy of the package."""

    folder: Path
    package: Path
    database_url: str

    @classmethod
    def of_release(cls, release, folder, database_url):
        folder = folder.resolve()
        project = extract(release, folder / "project", "example_project", "manage.py")
        (project / "checked_settings.py").write_text(SETTINGS)
        library = extract(release, folder / "library", "django_fieldspace")
        return cls(project, library / "django_fieldspace", database_url)

    def on_todays_package(self):
        return replace(self, package=ROOT / "django_fieldspace")

    @property
    def environment(self):
        # The first release would refuse FAST_PATHS as an unknown setting.
        fast_paths = FAST_PATHS_SETTING if self.package == ROOT / "django_fieldspace" else {}
        return os.environ | {
            "DATABASE_URL": self.database_url,
            "DJANGO_SETTINGS_MODULE": "checked_settings",
            "EXPECTED_PACKAGE": str(self.package),
            "FIELDSPACE": json.dumps(fast_paths | FIELDSPACE),
            "PYTHONPATH": os.pathsep.join([str(self.folder), str(self.package.parent)]),
        }

    def manage(self, *arguments):
        """Run a command that must succeed."""
        command = [sys.executable, "manage.py", *arguments]
        done = subprocess.run(
            command, cwd=self.folder, env=self.environment, capture_output=True, text=True, timeout=PROCESS_SECONDS
        )
        assert done.returncode == 0, done.stdout + done.stderr
        return done

    def run(self, code):
        """Run Python in the project, and return what it prints."""
        return self.manage("shell", "-v", "0", "-c", code).stdout

    def sql(self, statement):
        """Write one row from a connection that knows nothing of Django or of either package."""
        if self.database_url.startswith("postgres"):
            import psycopg

            connection = psycopg.connect(self.database_url, autocommit=True)
        else:
            connection = sqlite3.connect(self.database_url.removeprefix("sqlite:///"), isolation_level=None)
        with contextlib.closing(connection):
            assert connection.execute(statement).rowcount == 1, statement

    @contextlib.contextmanager
    def serve(self, port=None):
        """Under daphne itself, because `manage.py demo` would also migrate."""
        port = port or free_port()
        command = [sys.executable, "-m", "daphne", "-b", "127.0.0.1", "-p", str(port), "-v", "0"]
        command.append("example_project.asgi:application")
        log = self.folder / f"server-{port}.log"
        with (
            running(command, port, log, cwd=self.folder, env=self.environment),
            httpx.HTTPTransport(verify=False) as transport,
        ):
            yield Site(self, port, transport)
        assert "Traceback" not in log.read_text(), log.read_text()


@dataclass(frozen=True)
class Site:
    """A project that is being served."""

    project: Project
    port: int
    transport: httpx.HTTPTransport

    def client(self, user=None, **options):
        """It needs no closing: the connections are the site's."""
        if user:
            options["auth"] = (user, "fieldspace")
        url = f"http://127.0.0.1:{self.port}"
        return httpx.Client(base_url=url, transport=self.transport, trust_env=False, timeout=30, **options)
