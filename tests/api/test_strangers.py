"""Nothing that a stranger can ask for differs with what others own, share, change or delete."""

import json

import pytest
from django.contrib.auth.models import User

from django_fieldspace import state
from tests.testapp.models import Doc

QUERIES = [
    "",
    "?_since=0",
    "?_since=0&title=x&_evict=true",
    "?q=hush",
    "?id=hush",
    "?_before=99999999999999",
    "?offset=1",
]
REQUESTS = [
    *((method, query, {}) for method in ("GET", "HEAD") for query in QUERIES),
    *(("DELETE", query, {}) for query in ("", "?id=hush")),
    *(
        (method, f"/{key}", headers)
        for key in ("hush", "hush-binned", "hush-removed")
        for method in ("GET", "HEAD", "PATCH", "DELETE", "OPTIONS")
        for headers in ({}, {"If-Match": "*"}, {"If-Match": '"1"'}, {"If-None-Match": "*"})
    ),
    *(("PUT", f"/{key}", {"If-Match": tag}) for key in ("hush", "hush-binned") for tag in ("*", '"1"')),
]


def observe(caller, mount, collection):
    def steady(status, headers, body):
        if isinstance(body.get("meta"), dict):
            body["meta"] |= {"date": "", "responseTime": 0}
        return status, {name: value for name, value in headers.items() if name != "Content-Length"}, body

    seen = []
    for method, suffix, headers in REQUESTS:
        response = caller.send(
            method, mount + collection + suffix, body={"data": {}} if "P" in method else None, **headers
        )
        seen.append(steady(response.status_code, response.headers, json.loads(response.content or "{}")))
    calls = [
        {"method": method, "path": collection + suffix, "headers": headers} for method, suffix, headers in REQUESTS
    ]
    for item in caller.send("POST", f"{mount}/batch", body={"requests": calls}).json()["responses"]:
        seen.append(steady(item["status"], item["headers"], item["body"]))
    for path in ("/api/state", "/api/state/hush", "/.well-known/fieldspace.json"):
        response = caller.get(path)
        seen.append(steady(response.status_code, response.headers, response.json()))
    return seen


@pytest.fixture
def populate(ann):
    def populate():
        friend = User.objects.create(username="friend")
        for key in ("hush", "hush-binned", "hush-removed"):
            Doc.objects.create(pk=key, slug=key, title="hush-hush", owner=ann.user).grant("write", friend, "group:99")
        Doc.objects.get(pk="hush").revoke("write", "group:99")
        Doc.objects.get(pk="hush-binned").delete()
        Doc.objects.get(pk="hush-removed").hard_delete()
        state.update("hush", {"hush": 1}, user=ann.user)

    return populate


MOUNTS = pytest.mark.parametrize(
    ("mount_path", "collection"), [("/api", "/docs"), ("/v1", "/buckets/default/collections/docs/records")]
)


@MOUNTS
def test_strangers_world_is_the_same_with_and_without_the_records(bob, populate, settings, mount_path, collection):
    # Its batches read a great deal, and a busy machine must not end them early.
    settings.FIELDSPACE = {"MAX_BATCH_READ_SECONDS": 600}
    before = observe(bob, mount_path, collection)
    populate()
    assert observe(bob, mount_path, collection) == before
    assert Doc.objects.count() == 1


@MOUNTS
def test_writes_that_collide_show_no_content(bob, populate, mount_path, collection):
    populate()
    for method, suffix, data, status in [
        ("PUT", "/hush", {}, 403),
        ("POST", "", {"id": "hush"}, 403),
        ("POST", "", {"slug": "hush"}, 409),
    ]:
        response = bob.send(method, mount_path + collection + suffix, data, If_None_Match="*")
        assert (response.status_code, b"hush" in response.content, "ETag" in response) == (status, False, False)
