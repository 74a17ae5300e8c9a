"""A signal ends a real server that has streams open, and their clients resume."""

import contextlib
import signal

import httpx
import pytest
from websockets.exceptions import ConnectionClosedError

from tests.support.streams import Copy, another_process, basic, events, messages, narrow_socket

pytestmark = pytest.mark.slow

URL = "/api/articles/stream"


def write(client, **data):
    response = client.post("/api/articles", json={"data": {"title": "x", **data}})
    assert response.status_code == 201, response.text
    return response.headers["ETag"]


@pytest.fixture(scope="module")
def backlog(server):
    """More than a connection's buffers hold."""
    with server.client("admin") as client:
        for _ in range(3):
            write(client, extra={"pad": "0" * 4_000_000})


@pytest.mark.parametrize(
    ("program", "number"), [("daphne", signal.SIGTERM), ("uvicorn", signal.SIGTERM), ("uvicorn", signal.SIGINT)]
)
def test_signal_ends_the_server_and_clients_resume(server, backlog, program, number):
    """Under uvicorn, the reader that has stalled needs compat.abort_uvicorn_connection()."""
    copy = Copy()
    with server.client("demo2") as client:
        with (
            another_process(server, program) as stopping,
            events(stopping, URL, "demo2") as stream,
            messages(stopping, "/api/articles/ws", "demo2") as socket,
            narrow_socket(stopping) as stalled,
        ):
            stalled.sendall(
                f"GET {URL} HTTP/1.1\r\nHost: 127.0.0.1\r\nAuthorization: {basic('admin')}\r\n\r\n".encode()
            )
            received = b""
            while b"event: changes" not in received:
                received += stalled.recv(100)
            copy.follow(stream, write(client))
            stopping.process.send_signal(number)
            stopping.process.wait(20)
            with contextlib.suppress(httpx.RemoteProtocolError):  # Daphne drops its connections.
                assert list(stream) == []
            with pytest.raises(ConnectionClosedError):
                list(socket)
            assert "Traceback" not in stopping.log.read_text()
        latest = write(client)
        with events(server, URL, "demo2", Last_Event_ID=copy.cursor) as stream:
            copy.follow(stream, latest)
        assert copy == {record["id"]: record for record in client.get("/api/articles?_since=0").json()["data"]}
        assert copy.resyncs == 0
