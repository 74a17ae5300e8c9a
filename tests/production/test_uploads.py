"""Bodies within their byte limits, against a server under a memory cap."""

import gzip
import json

import pytest

from tests.support.capped import Bystander, capped_server
from tests.support.gpodder import event
from tests.support.icar import resource

pytestmark = pytest.mark.slow

JSON = {"Content-Type": "application/json"}
PUSH = "/datasets/inbox/resources"
UPLOADS = ["/user/demo/events", "/api/2/episodes/demo.json", PUSH]


@pytest.fixture(scope="module")
def capped(tmp_path_factory):
    with capped_server(tmp_path_factory.mktemp("capped"), megabytes=600) as server:
        yield server


def repeated(item, size):
    return b"[" + (item + b",") * (size // (len(item) + 1)) + item + b"]"


def many_keys(count):
    return b"{" + b",".join(b'"%x":0' % number for number in range(count)) + b"}"


def assert_too_many(response):
    assert response.status_code == 413, response.text[:300]
    assert "MAX_JSON_VALUES" in response.json()["error"]["message"]


def test_uploads_of_many_small_values_are_refused(capped):
    bodies = [repeated(item, 48_000_000) for item in (b"{}", b"[]", b"0", b'"ab"')]
    with Bystander(capped), capped.client() as client:
        for body in [*bodies, many_keys(2_000_000)]:
            for url in UPLOADS:
                assert_too_many(client.post(url, content=body, headers=JSON))
        zipped = gzip.compress(bodies[0], 1)
        for url in UPLOADS:
            assert client.post(url, content=zipped, headers={**JSON, "Content-Encoding": "gzip"}).status_code == 400


def test_records_and_batches_of_many_small_values_are_refused(capped):
    values = [repeated(item, 10_000_000) for item in (b"{}", b"[]", b"0")]
    with Bystander(capped), capped.client() as client:
        for value in [*values, many_keys(600_000)]:
            record = b'{"data":{"title":"x","extra":%s}}' % value
            batch = b'{"requests":[{"method":"POST","path":"/articles","body":%s}]}' % record
            assert_too_many(client.post("/api/articles", content=record, headers=JSON))
            assert_too_many(client.post("/api/batch", content=batch, headers=JSON))


@pytest.mark.parametrize(("url", "limit"), [(UPLOADS[0], 2_000_000), (PUSH, 5_000_000)])
def test_the_most_values_that_pass_fit_under_the_cap_time_after_time(capped, url, limit):
    body = repeated(b'{"a":0}', 8 * (limit // 4 - 1000))
    unstorable = body.replace(b"0", b'"\\u0000"', 1)
    with Bystander(capped), capped.client() as client:
        for content in (body, body, body, unstorable):
            response = client.post(url, content=content, headers=JSON)
            assert response.status_code in (400, 413)
            assert "MAX_JSON_VALUES" not in response.text


def test_the_largest_real_upload_passes(capped):
    fields = {"action": "play", "device": "phone", "guid": "[a,b]," * 120, "started": 0, "position": 1, "total": 2}
    body = json.dumps({"events": [event(number, **fields) for number in range(50_000)]})
    assert len(body) > 45_000_000
    with capped.client(timeout=600) as client:
        assert client.post("/user/demo/events", content=body, headers=JSON).status_code == 204
    capped.assert_unharmed()


def test_the_largest_real_push_passes(capped):
    weighing = {
        "animal": {"id": "FI000010065148-2", "scheme": "fi.animal-id"},
        "eventDateTime": "2024-05-01T06:29:41Z",
        "weight": {"measurement": 612.5, "units": "KGM", "method": "LoadCell"},
    }
    place = {"herd": "990000001", "scheme": "fi.herd-id", "kind": "icarWeightEventResource"}
    items = [resource(f"weighing-{number}", **place, **weighing) for number in range(160_000)]
    body = json.dumps(items, separators=(",", ":"))
    assert len(body) > 48_000_000
    with capped.client("admin", timeout=600) as client:
        assert client.post(PUSH, content=body, headers=JSON).json()["stored"] == 160_000
    capped.assert_unharmed()
