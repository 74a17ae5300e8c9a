"""Each exchange and status code of Kinto's resource endpoints, against the running example."""

import uuid
from email.utils import parsedate_to_datetime

import pytest

# What they reach of the databases, tests/api and tests/query run on both.
pytestmark = [pytest.mark.sqlite, pytest.mark.slow]

ARTICLES = "/api/articles"


@pytest.fixture
def pair(demo2):
    """Two articles, newest first."""
    sent = [
        {
            "title": "Tides",
            "url": "https://a.example",
            "rating": 1,
            "unread": False,
            "extra": {"at": {"bay": 1, "x": 2}},
        },
        {"title": "Fungi", "url": "https://b.example", "rating": 4},
    ]
    return [demo2.post(ARTICLES, json={"data": data}).json()["data"] for data in sent][::-1]


def titles(response):
    return [record["title"] for record in response.json()["data"]]


def test_list(demo2, pair):
    response, newest = demo2.get(ARTICLES), pair[0]["last_modified"]
    assert (response.json()["data"], response.headers["Total-Records"]) == (pair, "2")
    assert response.headers["ETag"] == f'"{newest}"'
    assert parsedate_to_datetime(response.headers["Last-Modified"]).timestamp() == newest // 1000


def test_filters_keep_the_unfiltered_validators(demo2, pair):
    whole = demo2.get(ARTICLES).headers
    for query in ("rating=1", "max_rating=1", "lt_rating=4", "in_rating=1,2,3", "not_rating=4", "exclude_rating=0,4"):
        response = demo2.get(f"{ARTICLES}?{query}")
        assert titles(response) == ["Tides"]
        assert [response.headers[name] == whole[name] for name in ("ETag", "Last-Modified")] == [True, True]
    assert titles(demo2.get(f"{ARTICLES}?min_rating=4")) == titles(demo2.get(f"{ARTICLES}?gt_rating=1")) == ["Fungi"]


def test_sorting(demo2, pair):
    for sort in ("-last_modified,title", "unread", "title"):
        assert titles(demo2.get(f"{ARTICLES}?_sort={sort}")) == ["Fungi", "Tides"]


def test_counting(demo2, pair):
    response = demo2.head(f"{ARTICLES}?unread=true")
    assert (response.headers["Total-Records"], response.content) == ("1", b"")


def test_polling(demo2, pair):
    gone = demo2.delete(f"{ARTICLES}/{pair[1]['id']}").json()["data"]
    for name, value in (("_since", demo2.start), ("_since", demo2.start.strip('"')), ("gt_last_modified", demo2.start)):
        response = demo2.get(ARTICLES, params={name: value})
        assert (response.json()["data"], response.headers["Total-Records"]) == ([gone, pair[0]], "1")
    before = demo2.get(ARTICLES, params={"_since": demo2.start, "_before": f'"{gone["last_modified"]}"'})
    assert before.json()["data"] == [pair[0]]


def test_paging_with_everything_combined(demo2, pair):
    first = demo2.get(f"{ARTICLES}?_sort=-last_modified&_limit=1&_fields=title&min_rating=1")
    assert "_token=" in first.headers["Next-Page"]
    last = demo2.get(first.headers["Next-Page"], headers={"If-Match": first.headers["ETag"]})
    assert (titles(first), titles(last), "Next-Page" in last.headers) == (["Fungi"], ["Tides"], False)


def test_partial_response(demo2, pair):
    assert set(demo2.get(f"{ARTICLES}?_fields=title,url").json()["data"][0]) == {"id", "last_modified", "title", "url"}
    assert demo2.get(f"{ARTICLES}?_fields=extra.at.bay").json()["data"][1]["extra"] == {"at": {"bay": 1}}


def test_life_of_a_record(demo2):
    url = f"{ARTICLES}/{uuid.uuid4()}"
    steps = [
        (demo2.put(url, json={"data": {"title": "One", "url": "https://a.example"}}), 201),
        (demo2.put(url, json={"data": {"title": "Two", "url": "https://b.example"}}), 200),
        (demo2.patch(url, json={"data": {"title": "Three"}}), 200),
        (demo2.get(url), 200),
        (demo2.delete(url), 200),
    ]
    for response, status in steps:
        assert (response.status_code, response.headers["ETag"]) == (
            status,
            f'"{response.json()["data"]["last_modified"]}"',
        )
    assert steps[3][0].json()["data"].items() >= {"title": "Three", "url": "https://b.example"}.items()
    assert demo2.delete(url).status_code == demo2.patch(url, json={"data": {}}).status_code == 404


def test_delete_the_collection(demo2, pair):
    deleted = demo2.delete(ARTICLES).json()["data"]
    assert [(record["id"], set(record)) for record in deleted] == [
        (record["id"], {"id", "deleted", "last_modified"}) for record in pair
    ]


STATUSES = {
    ("GET", ""): [200, 304, 400, 401, 406, 412],
    ("POST", ""): [200, 201, 400, 401, 403, 406, 409, 412, 415],
    ("DELETE", ""): [200, 401, 405, 406, 412],
    ("GET", "/id"): [200, 304, 401, 406, 412],
    ("DELETE", "/id"): [200, 401, 403, 406, 412],
    ("PUT", "/id"): [200, 201, 400, 401, 403, 406, 409, 412, 415],
    ("PATCH", "/id"): [200, 400, 401, 403, 406, 409, 412, 415],
}


@pytest.mark.parametrize(
    ("method", "path", "status"), [(*key, status) for key, statuses in STATUSES.items() for status in statuses]
)
def test_status_code(server, demo2, anyone, pair, method, path, status):
    key = uuid.uuid4() if status == 201 else pair[0]["id"]
    url = ARTICLES + path.replace("id", str(key))
    data = {"title": "New"} | {200: {"id": key}, 400: {"rating": "x"}, 409: {"url": pair[1]["url"]}}.get(status, {})
    headers = {
        304: {"If-None-Match": f'"{pair[0]["last_modified"]}"'},
        406: {"Accept": "text/html"},
        412: {"If-Match": f'"{pair[1]["last_modified"]}"'},
        415: {"Content-Type": "text/plain"},
    }.get(status)
    url = "/api/videos" + path.replace("id", "1") if status in (403, 405) else url + "?unknown=1" * (status == 400)
    body = {"data": data} if method in ("POST", "PUT", "PATCH") else None
    with server.client("admin") as admin:
        client = {401: anyone, 405: admin}.get(status, demo2)
        assert client.request(method, url, json=body, headers=headers).status_code == status
