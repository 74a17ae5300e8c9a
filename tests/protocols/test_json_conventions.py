"""Each exchange and MUST of the JSON API conventions, against the running example."""

import datetime

import pytest

pytestmark = pytest.mark.sqlite  # What they reach of the databases, tests/api and tests/query run on both.

VIDEOS = "/api/videos"


@pytest.mark.parametrize("accept", ["application/json;", None])
def test_responses_are_json(anyone, accept):
    del anyone.headers["Accept"]
    response = anyone.get(VIDEOS, headers={"Accept": accept} if accept else {})
    assert (response.status_code, response.headers["Content-Type"].split(";")[0]) == (200, "application/json")


def test_other_media_types_are_refused(demo2):
    assert demo2.post("/api/articles", data={"title": "x"}).status_code == 415
    assert demo2.get(VIDEOS, headers={"Accept": "text/csv"}).status_code == 406


@pytest.mark.parametrize(("path", "kind"), [("", list), ("/1", dict), ("?title=none", list)])
def test_document_and_meta(demo2, path, kind):
    response = demo2.get(VIDEOS + path)
    body = response.json()
    assert (response.status_code, set(body), type(body["data"])) == (200, {"data", "meta"}, kind)
    meta = body["meta"]
    assert (meta["resourceType"], type(meta["responseTime"]), type(meta["user"])) == ("Video", int, str)
    assert datetime.datetime.strptime(meta["date"], "%Y-%m-%dT%H:%M:%S%z").utcoffset() == datetime.timedelta(0)


def test_id_is_a_string_and_times_are_iso_8601(anyone):
    video = anyone.get(f"{VIDEOS}/1").json()["data"]
    assert (video["id"], video["published_at"]) == ("1", "2025-01-02T09:00:00Z")


def test_root_is_an_object_and_errors_have_no_data(demo2):
    for response, status in ((demo2.post("/api/articles", json=[]), 400), (demo2.get(f"{VIDEOS}/9999"), 404)):
        assert (response.status_code, set(response.json())) == (status, {"error"})


def test_fields_adds_nothing_but_the_id(anyone):
    assert {tuple(video) for video in anyone.get(f"{VIDEOS}?fields=title,duration").json()["data"]} == {
        ("id", "title", "duration")
    }


@pytest.mark.parametrize(("sort", "sign"), [("category", 0), ("category,duration", 1), ("category,-duration", -1)])
def test_sort(anyone, sort, sign):
    keys = [(v["category"], sign * v["duration"]) for v in anyone.get(f"{VIDEOS}?sort={sort}&limit=250").json()["data"]]
    assert keys == sorted(keys)


def test_unsupported_sort_is_refused(anyone):
    assert anyone.get(f"{VIDEOS}?sort=colour").status_code == 400


@pytest.mark.parametrize(
    ("offset", "expected"),
    [
        (60, {"first": 0, "last": 240, "prev": 40, "next": 80}),
        (0, {"first": 0, "last": 240, "next": 20}),
        (240, {"first": 0, "last": 240, "prev": 220}),
    ],
)
def test_links(server, anyone, offset, expected):
    links = anyone.get(f"{VIDEOS}/?limit=20&offset={offset}").links
    assert {name: link["url"] for name, link in links.items()} == {
        name: f"{server.url}{VIDEOS}/?limit=20&offset={start}" for name, start in expected.items()
    }


def test_offset_past_the_total_is_refused(anyone):
    assert anyone.get(f"{VIDEOS}?limit=20&offset=251").status_code == 400
