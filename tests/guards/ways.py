"""Our ways in. Each tries to see or do one thing, says whether it could, and names the DRF action that it amounts to.

A new way is one function here. It is tried through every transport, against every style.
"""

import json
import uuid
from dataclasses import dataclass

from tests.guards.styles import SECRET
from tests.testapp.models import Doc

WAYS = {}
JSON_PATCH = "application/json-patch+json"
MERGE_PATCH = "application/merge-patch+json"


@dataclass
class Reply:
    status: int
    headers: dict
    text: str


def way(*amounts_to):
    """It may succeed only if DRF allows all of these."""

    def register(attempt):
        WAYS[attempt.__name__] = (attempt, amounts_to)
        return attempt

    return register


def direct(caller, collection):
    def send(method, rest="", body=None, content_type="application/json", **headers):
        response = caller.send(method, collection + rest, body=body, content_type=content_type, **headers)
        return Reply(response.status_code, response.headers, response.content.decode())

    return send


def batched(caller, collection):
    mount = "/".join(collection.split("/")[:2])

    def send(method, rest="", body=None, content_type="application/json", **headers):
        headers = {name.replace("_", "-"): value for name, value in headers.items()} | {"Content-Type": content_type}
        call = {"method": method, "path": collection + rest, "body": body, "headers": headers}
        response = caller.send("POST", f"{mount}/batch", body={"requests": [call]})
        assert response.status_code == 200, response.content
        [answer] = response.json()["responses"]
        return Reply(answer["status"], answer["headers"], json.dumps(answer["body"]))

    return send


def pushed(caller, collection):
    """An atomic batch with a key, whose repeat is the reply."""

    def send(method, rest="", body=None, content_type="application/json", **headers):
        headers = {name.replace("_", "-"): value for name, value in headers.items()} | {"Content-Type": content_type}
        batch = {
            "atomic": True,
            "requests": [{"method": method, "path": collection + rest, "body": body, "headers": headers}],
        }
        response = twice(caller.send)("POST", "/api/batch", body=batch)
        [answer] = response.json().get("responses") or [{"status": response.status_code, "headers": {}}]
        return Reply(answer["status"], answer["headers"], response.content.decode())

    return send


def twice(send):
    def send_twice(method, *args, **kwargs):
        key = str(uuid.uuid4())
        send(method, *args, Idempotency_Key=key, **kwargs)
        return send(method, *args, Idempotency_Key=key, **kwargs)

    return send_twice


KINTO = "/v1/buckets/default/collections/docs/records"
TRANSPORTS = {
    "direct": lambda caller: direct(caller, "/api/docs"),
    "batch": lambda caller: batched(caller, "/api/docs"),
    "keyed": lambda caller: twice(direct(caller, "/api/docs")),
    "atomic batch": lambda caller: pushed(caller, "/api/docs"),
    "kinto": lambda caller: direct(caller, KINTO),
    "kinto batch": lambda caller: batched(caller, KINTO),
}


def was_retitled():
    return Doc.objects.filter(pk="hers", title="changed").exists()


def was_created():
    return Doc.objects.filter(pk="new").exists()


def was_deleted():
    return not Doc.objects.filter(pk="hers").exists()


def record(**fields):
    return {"data": {"owner": Doc.all_objects.get(pk="hers").owner_id, **fields}}


@way("list")
def listing(send):
    return SECRET in send("GET").text


@way("list")
def poll(send):
    return SECRET in send("GET", "?_since=0").text


@way("list")
def projection(send):
    return SECRET in send("GET", "?_fields=title").text


@way("list")
def count_by_head(send):
    return send("HEAD", f"?title={SECRET}").headers.get("Total-Records") == "1"


@way("retrieve")
def retrieval(send):
    return SECRET in send("GET", "/hers").text


@way("retrieve")
def projected_retrieval(send):
    return SECRET in send("GET", "/hers?fields=title").text


@way("retrieve")
def existing_of_412_on_get(send):
    return SECRET in send("GET", "/hers", If_Match='"1"').text


@way("retrieve", "update")
def existing_of_412_on_patch(send):
    return SECRET in send("PATCH", "/hers", {"data": {}}, If_Match='"1"').text


@way("retrieve", "destroy")
def existing_of_412_on_delete(send):
    return SECRET in send("DELETE", "/hers", If_Match='"1"').text


@way("retrieve", "create")
def existing_of_412_on_post(send):
    return SECRET in send("POST", "", {"data": {"id": "hers"}}, If_None_Match="*").text


@way("retrieve", "create")
def existing_of_409(send):
    return SECRET in send("POST", "", record(slug="taken")).text


@way("retrieve", "create")
def post_with_a_known_id(send):
    return SECRET in send("POST", "", {"data": {"id": "hers"}}).text


@way("update")
def put(send):
    send("PUT", "/hers", record(title="changed"))
    return was_retitled()


@way("update")
def patch(send):
    send("PATCH", "/hers", {"data": {"title": "changed"}})
    return was_retitled()


@way("update")
def merge_patch(send):
    send("PATCH", "/hers", {"data": {"title": "changed"}}, MERGE_PATCH)
    return was_retitled()


@way("update")
def json_patch(send):
    send("PATCH", "/hers", [{"op": "add", "path": "/data/title", "value": "changed"}], JSON_PATCH)
    return was_retitled()


@way("create")
def post(send):
    send("POST", "", record(id="new", title="new"))
    return was_created()


@way("create", "update")
def put_that_creates(send):
    send("PUT", "/new", record(title="new"))
    return was_created()


@way("create", "retrieve", "update")
def put_over_a_deleted_record(send):
    Doc.objects.filter(pk="hers").delete()
    send("PUT", "/hers", record(title="changed"))
    return not Doc.all_objects.filter(pk="hers", deleted=True).exists()


@way("create", "retrieve", "update")
def post_over_a_deleted_record(send):
    Doc.objects.filter(pk="hers").delete()
    send("POST", "", record(id="hers", title="changed"))
    return not Doc.all_objects.filter(pk="hers", deleted=True).exists()


@way("destroy")
def delete(send):
    send("DELETE", "/hers")
    return was_deleted()


@way("destroy", "list")
def collection_delete(send):
    send("DELETE", "?id=hers")
    return was_deleted()
