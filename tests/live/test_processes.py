"""Clients converge across server processes, and when parts fail under them."""

import contextlib
import json
import os

import httpx
import pytest

from tests.support.servers import Server, free_port, redis_server
from tests.support.streams import Copy, events

pytestmark = pytest.mark.slow


def write(client, title):
    response = client.post("/api/articles", json={"data": {"title": title}})
    assert response.status_code == 201, response.text
    return response.headers["ETag"]


def listing(client):
    return {record["id"]: record for record in client.get("/api/articles").json()["data"]}


def test_clients_converge_through_failures(database_url, tmp_path):
    on_postgresql, port = database_url.startswith("postgres"), free_port()
    environment = {"REDIS_URL": f"redis://127.0.0.1:{port}/0" if on_postgresql else ""}

    with contextlib.ExitStack() as stack, contextlib.ExitStack() as redis_up:
        if on_postgresql:
            redis_up.enter_context(redis_server(port, tmp_path))
        writer, reader = (stack.enter_context(Server(database_url, tmp_path, **environment)) for _ in range(2))
        client, copy = stack.enter_context(writer.client("demo2")), Copy()
        with events(reader, "/api/articles/stream", "demo2") as stream:
            copy.follow(stream, write(client, "from the other process"))
            if on_postgresql:
                import psycopg

                redis_up.close()
                copy.follow(stream, write(client, "while Redis is away"))
                redis_up.enter_context(redis_server(port, tmp_path))
                with psycopg.connect(database_url, autocommit=True) as connection:
                    dropped = connection.execute(
                        "SELECT pg_terminate_backend(pid) FROM pg_stat_activity"
                        " WHERE application_name = 'fieldspace hub' AND datname = current_database()"
                    )
                    assert dropped.fetchall() == [(True,)]
                copy.follow(stream, write(client, "while the hub reconnects"))
            reader.kill()
            with pytest.raises(httpx.TransportError):
                next(stream)
        client.delete(f"/api/articles/{next(iter(copy))}")
        latest = write(client, "while the server is dead")
        reader.start()
        with events(reader, "/api/articles/stream", "demo2", Last_Event_ID=copy.cursor) as stream:
            assert (copy.follow(stream, latest), copy.resyncs) == (listing(client), 0)


@pytest.mark.postgresql
def test_notification_delivers_without_the_poll(database_url, tmp_path):
    options = {"FIELDSPACE": json.dumps({"STREAM_POLL_SECONDS": 3600}), "REDIS_URL": os.environ.get("REDIS_URL", "")}
    with Server(database_url, tmp_path, **options) as server, server.client("demo2") as client:
        with events(server, "/api/articles/stream", "demo2") as stream:
            copy = Copy()
            for number in range(3):
                copy.follow(stream, write(client, str(number)))
        assert copy == listing(client)
