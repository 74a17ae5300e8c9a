"""Each exchange and requirement of FieldSpace's data endpoints, against the running example."""

import pytest

from django_fieldspace.api.http.errors import Problem

pytestmark = pytest.mark.sqlite  # What they reach of the databases, tests/api and tests/query run on both.

VIDEOS = "/api/videos"


def test_list_with_a_bearer_token(server, anyone):
    response = anyone.get(VIDEOS, headers={"Authorization": f"Bearer {server.token}"})
    assert response.headers["Content-Type"] == "application/json; charset=utf-8"
    assert len(response.json()["data"]) == 20
    assert response.json()["meta"].items() >= {"total": 250, "page": 1, "per_page": 20, "has_more": True}.items()


def test_pages_and_cursors_agree(anyone):
    by_number = [anyone.get(VIDEOS, params={"page": page, "per_page": 1000}).json() for page in (1, 2, 3)]
    assert [(len(body["data"]), body["meta"]["has_more"]) for body in by_number] == [
        (100, True),
        (100, True),
        (50, False),
    ]
    by_cursor = anyone.get(VIDEOS, params={"cursor": by_number[0]["meta"]["next_cursor"], "per_page": 100}).json()
    assert by_cursor["data"] == by_number[1]["data"]


def test_filter_sort_and_search(anyone):
    def fetch(query):
        return anyone.get(f"{VIDEOS}?limit=250&{query}").json()["data"]

    every = fetch("")
    assert fetch("category=music&duration_min=600") == [
        v for v in every if v["category"] == "music" and v["duration"] >= 600
    ]
    assert (
        fetch("q=cooking+tutorial")
        == [v for v in every if v["category"] == "cooking" and "tutorial" in v["title"]]
        != []
    )
    dates = [video["published_at"] for video in fetch("sort=published_at&order=desc")]
    assert dates == [None] * 25 + sorted(filter(None, dates), reverse=True)


def test_reads_are_safe_and_cacheable(anyone):
    first, second = anyone.get(VIDEOS), anyone.get(VIDEOS)
    assert first.json()["data"] == second.json()["data"]
    assert {"cache-control", "etag", "last-modified"} <= set(first.headers)
    assert anyone.get(VIDEOS, headers={"If-None-Match": first.headers["ETag"]}).status_code == 304
    assert anyone.get(VIDEOS, headers={"If-None-Match": '"abc123"'}).status_code == 200


def test_error_format(anyone):
    response = anyone.get(f"{VIDEOS}/xyz-999")
    error = {"code": "not_found", "message": "There is no video with id 'xyz-999'.", "details": {"id": "xyz-999"}}
    assert (response.status_code, response.json()) == (404, {"error": error})


@pytest.mark.parametrize(
    ("status", "code"),
    [
        *{400: "bad_request", 401: "unauthorized", 403: "forbidden", 404: "not_found"}.items(),
        *{429: "rate_limited", 500: "internal_error", 503: "unavailable"}.items(),
    ],
)
def test_error_codes(status, code):
    assert Problem(status, "").body()["error"]["code"] == code
