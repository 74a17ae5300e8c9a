import json

import pytest

from tests.support.servers import Server, scratch_database


@pytest.fixture(scope="package")
def server(tmp_path_factory):
    """The example with gzip on, and with pages and batches that a test can fill."""
    folder = tmp_path_factory.mktemp("kinto")
    options = {"GZIP": "1", "FIELDSPACE": json.dumps({"MAX_LIMIT": 50, "MAX_BATCH_REQUESTS": 25})}
    with scratch_database(folder) as url, Server(url, folder, **options) as started:
        yield started


@pytest.fixture(autouse=True)
def no_articles(server):
    for user in ("demo", "demo2"):
        with server.client(user) as client:
            while client.delete("/api/articles").json()["data"]:
                pass
