"""The deployment guide's nginx and pgbouncer, each with the real program."""

import copy
import re

import psycopg
import pytest

from tests.support.load import Load
from tests.support.servers import ROOT, Server
from tests.support.services import nginx, pgbouncer
from tests.support.streams import Copy, events, messages

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def proxied(server, tmp_path_factory):
    [snippet] = re.findall(r"```nginx\n(.*?)```", (ROOT / "docs" / "deployment.md").read_text(), re.S)
    with nginx(tmp_path_factory.mktemp("nginx"), snippet.replace("8000", str(server.port))) as port:
        front = copy.copy(server)
        front.port, front.url = port, f"http://127.0.0.1:{port}"
        yield front


@pytest.mark.sqlite
def test_nginx_passes_streams_on_at_once(proxied):
    with (
        proxied.client() as client,
        events(proxied, "/api/articles/stream") as stream,
        messages(proxied, "/api/articles/ws", origin=proxied.url) as socket,
    ):
        assert socket.next()["type"] == "changes"
        written = client.post("/api/articles", json={"data": {"title": "Through nginx"}})
        record = written.json()["data"]
        assert Copy().follow(stream, written.headers["ETag"])[record["id"]] == record
        assert socket.next()["data"] == [record]


@pytest.mark.sqlite
def test_links_lead_back_through_nginx_even_for_a_long_query(proxied):
    with proxied.client() as client:
        page = client.get("/api/videos?per_page=1&page=2&exclude_duration=" + ",".join(["999999"] * 700))
        assert (page.status_code, len(page.headers["Link"]) > 16_000) == (200, True)
        assert page.headers["Next-Page"].startswith(proxied.url)
        assert client.get(page.headers["Next-Page"]).json()["data"] != page.json()["data"]


@pytest.mark.postgresql
def test_everything_works_through_pgbouncer_in_transaction_mode(database_url, tmp_path):
    with (
        pgbouncer(database_url) as pooled,
        Server(pooled, tmp_path) as server,
        server.client("demo2") as client,
        events(server, "/api/articles/stream", "demo2") as stream,
    ):
        with Load(server) as load:
            calls = [{"method": "DELETE", "path": f"/articles/{key}"} for key in load.acknowledged[:5]]
            del load.acknowledged[:5]
            answers = client.post("/api/batch", json={"requests": calls}).json()["responses"]
            assert [answer["status"] for answer in answers] == [200] * 5
            load.progress()
        assert load.refused == []
        assert Copy().follow(stream, load.replica.cursor) == load.replica.records
        with psycopg.connect(pooled, autocommit=True, prepare_threshold=None) as other:
            # A LISTEN would stay on a server connection, and fill the backlog of whoever has that next.
            assert [other.execute("SELECT pg_listening_channels()").fetchall() for _ in range(12)] == [[]] * 12
