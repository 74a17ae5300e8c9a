"""Unmodified Kinto clients against the running example."""

import shutil
import subprocess
import uuid
from pathlib import Path

import pytest
from kinto_http import Client, KintoException
from kinto_http.patch_type import BasicPatch, JSONPatch, MergePatch

from tests.support.servers import required

pytestmark = pytest.mark.slow

RECORDS = "/v1/buckets/default/collections/articles/records"


@pytest.fixture
def client(server):
    return Client(server_url=f"{server.url}/v1", auth=("demo", "fieldspace"), bucket="default", collection="articles")


def refused(call):
    with pytest.raises(KintoException) as raised:
        call()
    body = raised.value.response.json()
    return body["code"], body["errno"]


@pytest.mark.postgresql
def test_kinto_js_devices_converge(server, tmp_path):
    for name in ("package.json", "devices.js"):
        shutil.copy(Path(__file__).with_name(name), tmp_path)
    install = [required("npm"), "install", "--ignore-scripts", "--no-audit", "--no-fund", "--prefer-offline"]
    for command in (install, [required("node"), "devices.js", f"{server.url}/v1"]):
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=240)
        assert done.returncode == 0, done.stdout + done.stderr
    assert done.stdout.endswith("converged\n")


def test_compressed_response_keeps_a_strong_etag(server):
    with server.client() as http:
        response = http.get("/v1/buckets/default/collections/videos/records")
    assert (response.headers["Content-Encoding"], response.headers["ETag"][0]) == ("gzip", '"')


def test_root_heartbeats_and_containers(server, client):
    info = client.server_info()
    assert (info["settings"]["batch_max_requests"], info["url"]) == (25, f"{server.url}/v1/")
    assert info["user"]["id"] in info["user"]["principals"]
    assert client.create_bucket(if_not_exists=True)["data"]["id"] == "default"
    assert client.create_collection(if_not_exists=True)["data"]["id"] == "articles"
    board = {"teams", "labels", "projects", "tasks", "comments"}
    assert {item["id"] for item in client.get_collections()} == {"articles", "videos", *board}
    assert refused(lambda: client.create_collection(id="new")) == refused(client.delete_collection) == (405, 115)
    assert refused(lambda: client.get_records(collection="none")) == (404, 111)
    with server.client(None) as anyone:
        assert anyone.get("/v1/__heartbeat__").json() == {"storage": True, "permission": True}
        assert anyone.get("/v1/__lbheartbeat__").json() == {}
        assert anyone.get("/v1/buckets/default/collections/articles").json()["errno"] == 104


def test_write_to_an_unknown_collection_in_a_batch_is_not_a_404(server):
    with server.client() as http:
        call = {"method": "PUT", "path": "/buckets/default/collections/none/records/1", "body": {}}
        assert http.post("/v1/batch", json={"requests": [call]}).json()["responses"][0]["status"] == 403


def test_crud(client):
    record = client.create_record(data={"title": "One", "url": "https://a.example"})["data"]
    assert client.get_record(id=record["id"])["data"] == record
    assert refused(lambda: client.create_record(id=record["id"], data={"title": "Again"})) == (412, 114)
    assert refused(lambda: client.create_record(data={"title": "Two", "url": "https://a.example"})) == (409, 122)
    updated = client.update_record(data={**record, "title": "Uno"})["data"]
    assert client.get_records_timestamp() == str(updated["last_modified"])
    assert refused(lambda: client.update_record(data={**record, "title": "Stale"})) == (412, 114)
    assert client.delete_record(id=record["id"])["deleted"]
    assert refused(lambda: client.get_record(id=record["id"])) == (404, 110)


def test_batch_paging_and_filters(client):
    with client.batch() as batch:
        for number in range(60):
            batch.create_record(id=str(uuid.uuid4()), data={"title": str(number), "rating": number})
    assert [record["rating"] for record in client.get_records(_sort="rating")] == list(range(60))
    assert [len(page["data"]) for page in client.get_paginated_records(_limit=25)] == [25, 25, 10]
    for filters, count in [
        ({"title": "7"}, 1),
        ({"in_title": "7"}, 1),
        ({"in_rating": "1,2"}, 2),
        ({"unread": True}, 60),
    ]:
        assert len(client.get_records(**filters)) == count


def test_three_kinds_of_patch(client):
    key = client.create_record(data={"title": "x", "rating": 1, "extra": {"a": 1, "b": 2}})["data"]["id"]
    patches = [
        (MergePatch({"extra": {"a": None, "c": 3}}), {"b": 2, "c": 3}),
        (JSONPatch([{"op": "add", "path": "/data/extra/d", "value": 4}]), {"b": 2, "c": 3, "d": 4}),
        (BasicPatch({"extra": {"e": None}}), {"e": None}),
    ]
    for changes, extra in patches:
        assert client.patch_record(id=key, changes=changes)["data"]["extra"] == extra


def test_permissions(client):
    friend = client.clone(server_url=client.session.server_url, auth=("demo2", "fieldspace"))
    me, them = (one.server_info()["user"]["id"] for one in (client, friend))
    created = client.create_record(data={"title": "Ours"}, permissions={"read": [them]})
    key = created["data"]["id"]
    assert created["permissions"] == {"read": [them], "write": [me]}
    assert friend.get_record(id=key) == {"data": created["data"], "permissions": {}}
    assert refused(lambda: friend.patch_record(id=key, data={"title": "Mine"})) == (403, 121)
    client.patch_record(id=key, changes=JSONPatch([{"op": "add", "path": f"/permissions/write/{them}"}]))
    assert friend.patch_record(id=key, data={"title": "Edited"})["data"]["title"] == "Edited"
