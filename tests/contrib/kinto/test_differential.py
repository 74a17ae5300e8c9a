"""The same seeded requests go to a real Kinto and to the mount. docs/kinto.md lists what may differ."""

import random
import re
import uuid
from pathlib import Path

import httpx
import pytest
from kinto_http import Client

from tests.support.kinto import kinto_server

pytestmark = [pytest.mark.sqlite, pytest.mark.slow]

RECORDS = "/buckets/default/collections/articles/records"
HEADERS = ("ETag", "Last-Modified", "Total-Records", "Total-Objects", "Next-Page")
KEYS = [str(uuid.UUID(int=number, version=4)) for number in range(5)]
QUERIES = [
    *("", "unread=true", "not_unread=false", "min_rating=2", "lt_rating=3", "in_rating=1,3", "exclude_rating=0,2"),
    *(
        "title=b",
        "like_title=A",
        "extra.n=1",
        "has_extra.n=true",
        "contains_extra.tags=%22x%22",
        "_fields=title,extra.n",
    ),
    *("_sort=rating,-last_modified", "_sort=unread,last_modified", "_limit=2", "_since=null", "_since=x", "_limit=x"),
    *("_sort=unread", "_sort=-rating", "_sort=rating&_limit=2", "_to=3", "_to=x", "deleted=true"),
]
POLLS = [
    *("", "", "&deleted=true", "&deleted=false", "&not_deleted=true"),
    *("&in_deleted=true,false", "&exclude_deleted=true", "&_fields=title,deleted"),
]


@pytest.fixture(scope="module")
def kinto(tmp_path_factory):
    with kinto_server(tmp_path_factory.mktemp("reference")) as url:
        yield url


class Side:
    """One server. Its stamps are known by the step at which each was first seen, so they can be compared."""

    def __init__(self, url):
        self.http = httpx.Client(base_url=url, auth=("demo2", "fieldspace"), trust_env=False, timeout=30)
        self.me, self.names, self.stamps = self.http.get("/").json()["user"]["id"], {}, []

    def send(self, method, path, body, headers):
        def fill(text):
            return re.sub(r"<(\d+)>", lambda match: str(self.stamps[int(match[1])]), text)

        headers = {name: fill(value) for name, value in headers.items()}
        response = self.http.request(method, fill(path), json=body, headers=headers)
        compared = {name: response.headers[name] for name in HEADERS if name in response.headers}
        body = response.json() if response.content else None
        return self.described(response.status_code, compared, body, method)

    def described(self, status, headers, body, method):
        if body and "responses" in body:
            parts = body["responses"]
            return [
                (part["path"].rpartition("/")[2], self.described(part["status"], {}, part["body"], ""))
                for part in parts
            ]
        if status >= 400:
            existing = body and isinstance(body.get("details"), dict) and body["details"].get("existing")
            return status, body and (body["code"], body["errno"], body["error"], self.plain(existing or None))
        shown = {name: value if "Total" in name else True for name, value in headers.items()}
        if "ETag" in headers and method != "DELETE":
            shown["ETag"] = self.name(int(headers["ETag"].strip('"')))
        if method == "DELETE":
            shown = {}
        return status, shown, self.plain(body)

    def name(self, stamp):
        if stamp not in self.names:
            self.names[stamp] = len(self.stamps)
            self.stamps.append(stamp)
        return self.names[stamp]

    def plain(self, value):
        if isinstance(value, dict):
            kept = sorted((name, item) for name, item in value.items() if name != "added_on")
            return {name: self.name(item) if name == "last_modified" else self.plain(item) for name, item in kept}
        if isinstance(value, list):
            items = [self.plain(item) for item in value]
            return sorted(items) if all(isinstance(item, str) for item in items) else items
        return "me" if value == self.me else value


def record(chance):
    extra = chance.choice([{}, {"n": 1}, {"n": 2, "tags": ["x", "y"]}])
    return {
        "title": chance.choice("aAb"),
        "url": "",
        "unread": chance.random() < 0.5,
        "rating": chance.randrange(4),
        "extra": extra,
    }


def request(chance, stamps):
    key, stamp = chance.choice(KEYS), f"<{chance.randrange(max(stamps - 4, 0), stamps)}>"
    one, kind = (
        f"{RECORDS}/{key}",
        chance.choice(["list", "list", "poll", "get", "put", "put", "post", "patch", "delete", "batch"]),
    )
    guard = chance.choice([{}, {}, {"If-Match": f'"{stamp}"'}])
    sharing = chance.choice(
        [{}, {}, {"permissions": {"read": ["system.Authenticated"]}}, {"permissions": {"write": ["group:9"]}}]
    )
    if kind == "list":
        return chance.choice(["GET", "GET", "HEAD"]), f"{RECORDS}?{chance.choice(QUERIES)}", None, guard
    if kind == "poll":
        query = f"_since={stamp}{chance.choice(POLLS)}"
        return "GET", f"{RECORDS}?{query}", None, chance.choice([{}, {"If-None-Match": f'"{stamp}"'}])
    if kind == "get":
        query = chance.choice(["", "", "?_fields=title", "?_fields="])
        return "GET", one + query, None, chance.choice([guard, {"If-None-Match": f'"{stamp}"'}])
    if kind == "put":
        return "PUT", one, {"data": record(chance), **sharing}, chance.choice([guard, {"If-None-Match": "*"}])
    if kind == "post":
        return "POST", RECORDS, {"data": {"id": key, **record(chance)}}, chance.choice([{}, {"If-None-Match": "*"}])
    if kind == "patch":
        behavior = {"Response-Behavior": chance.choice(["full", "light", "diff"])}
        return "PATCH", one, {"data": {"rating": chance.randrange(4), "title": f"a{stamps}"}}, guard | behavior
    if kind == "delete":
        return "DELETE", one, None, guard
    calls = [{"path": f"{RECORDS}/{key}", "body": {"data": record(chance)}} for key in chance.sample(KEYS, 2)]
    return "POST", "/batch", {"defaults": {"method": "PUT", "headers": {"If-None-Match": "*"}}, "requests": calls}, {}


def test_same_requests_get_the_same_answers(server, kinto):
    chance, sides = random.Random(5), [Side(kinto), Side(f"{server.url}/v1")]
    first, statuses = ("PUT", f"{RECORDS}/{KEYS[0]}", {"data": record(chance)}, {}), set()
    for step in range(400):
        sent = request(chance, len(sides[0].stamps)) if step else first
        theirs, ours = (side.send(*sent) for side in sides)
        assert ours == theirs, f"Step {step}: {sent}\nours:   {ours}\ntheirs: {theirs}"
        statuses.add(ours[0] if isinstance(ours, tuple) else "batch")
    assert statuses == {200, 201, 304, 400, 404, 412, "batch"}
    for side in sides:
        side.http.close()


def test_making_sure_of_a_collection_gets_the_same_status(server, kinto):
    collections = "/buckets/default/collections"
    articles = f"{collections}/articles"
    requests = [
        ("PUT", articles, None, {}),
        ("PUT", articles, {"data": {"id": "articles"}, "permissions": {}}, {}),
        ("PUT", articles, {"data": {"id": "other"}}, {}),
        ("PUT", articles, [], {}),
        ("PUT", articles, {}, {"If-None-Match": "*"}),
        ("PUT", articles, {}, {"If-Match": '"5"'}),
        ("PUT", collections, {"data": {"id": "articles"}}, {}),
        ("POST", collections, {"data": {"id": "articles", "colour": "red"}}, {}),
        ("POST", articles, {}, {}),
        ("PUT", "/buckets/default", {}, {}),
    ]
    answers = []
    for url in (kinto, f"{server.url}/v1"):
        with httpx.Client(base_url=url, auth=("demo", "fieldspace"), trust_env=False, timeout=30) as http:
            http.get(RECORDS)  # Kinto makes the collection when it is first used.
            statuses = [http.request(*sent[:2], json=sent[2], headers=sent[3]).status_code for sent in requests]
            answers.append((statuses, sorted(http.get("/").json()["capabilities"]["basicauth"])))
    assert answers[0] == answers[1]


def test_documented_copy_keeps_timestamps(server, kinto):
    old = Client(server_url=kinto, auth=("copy", "x"), bucket="default", collection="articles")
    new = old.clone(server_url=f"{server.url}/v1", auth=("demo", "fieldspace"))
    for number in range(3):
        old.create_record(data={"title": str(number), "last_modified": 1_500_000_000_000 + number})
    manual = (Path(__file__).parents[3] / "docs" / "kinto.md").read_text()
    exec(re.search(r"```python\n(with new\.batch.*?)```", manual, re.S)[1], {"old": old, "new": new})
    assert new.get_records(_fields="title") == old.get_records()
