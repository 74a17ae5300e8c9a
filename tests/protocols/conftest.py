import pytest


@pytest.fixture
def demo2(server):
    """A client of the running example, whose articles start empty."""
    with server.client("demo2", headers={"Accept": "application/json"}) as client:
        assert client.delete("/api/articles").status_code == 200
        client.start = client.get("/api/articles").headers["ETag"]
        yield client


@pytest.fixture
def anyone(server):
    with server.client(None, headers={"Accept": "application/json"}) as client:
        yield client
