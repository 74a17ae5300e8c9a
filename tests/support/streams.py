"""Stream clients on real sockets."""

import base64
import contextlib
import copy
import json
import socket
import sys

from websockets.sync.client import connect

from django_fieldspace.testing import read_events
from tests.support.servers import ROOT, example_environment, free_port, running


@contextlib.contextmanager
def events(server, path, user="demo", client=None, **headers):
    headers = {"Accept": "text/event-stream", **{name.replace("_", "-"): value for name, value in headers.items()}}
    with contextlib.ExitStack() as stack:
        client = client or stack.enter_context(server.client(user))
        response = stack.enter_context(client.stream("GET", path, headers=headers))
        assert response.status_code == 200, response.read()
        yield read_events(response.iter_lines())


def basic(user):
    return f"Basic {base64.b64encode(f'{user}:fieldspace'.encode()).decode()}"


@contextlib.contextmanager
def messages(server, path, user="demo", headers=(), **options):
    headers = {"Authorization": basic(user), **dict(headers)} if user else dict(headers)
    with connect(f"ws://127.0.0.1:{server.port}{path}", additional_headers=headers, proxy=None, **options) as opened:
        opened.next = lambda: json.loads(opened.recv(30))
        yield opened


class Copy(dict):
    """Records kept from a stream's events."""

    cursor, resyncs = "0", 0

    def apply(self, event):
        if event.name == "resync":
            self.clear()
            self.resyncs += 1
        for record in event.data.get("data", ()):
            self.pop(record["id"], None) if record.get("deleted") else self.update({record["id"]: record})
        self.cursor = event.id

    def follow(self, stream, until):
        """Apply events until the cursor reaches an ETag."""
        while int(self.cursor) < int(until.removeprefix("W/").strip('"')):
            self.apply(next(stream))
        return self


@contextlib.contextmanager
def another_process(server, program, application="example_project.asgi:application", port=None, **environment):
    """The same site and database, under daphne or uvicorn."""
    other = copy.copy(server)
    other.port = port or free_port()
    other.url = f"http://127.0.0.1:{other.port}"
    other.log = server.log.with_name(f"{program}-{other.port}.log")
    command = [sys.executable, "-m", program, "--port", str(other.port), application]
    environment = example_environment(server.database_url, **server.environment | environment)
    with running(command, other.port, other.log, cwd=ROOT, env=environment) as other.process:
        yield other


def narrow_socket(server):
    """A connection whose buffer is soon full."""
    narrow = socket.socket()
    narrow.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
    narrow.connect(("127.0.0.1", server.port))
    return narrow
