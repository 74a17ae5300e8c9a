import re

import pytest
from django.db import connection
from django.test.utils import CaptureQueriesContext

from tests.support.callers import ids, refusal
from tests.testapp.api import ItemViewSet
from tests.testapp.models import Item, Plain, Tag

ITEMS = "/api/items"


@pytest.fixture
def many(ann):
    Item.objects.bulk_create(Item(pk=n, year=n % 3, name=f"item {n}") for n in range(1, 46))
    return ann


def links(response):
    found = re.findall(r'<http://testserver[^?>]*\??([^>]*)>; rel="(\w+)"', response["Link"])
    return {name: query for query, name in found}


def numbers(records):
    return [int(record["id"]) for record in records]


def queries_for(caller, url):
    with CaptureQueriesContext(connection) as captured:
        assert caller.get(url).status_code == 200
    return [query["sql"] for query in captured]


def test_default_is_page_one_of_twenty_newest_first(many):
    response = many.get(ITEMS)
    meta = response.json()["meta"]
    assert numbers(response.json()["data"]) == list(range(45, 25, -1))
    assert [meta[name] for name in ("total", "page", "per_page", "has_more")] == [45, 1, 20, True]
    assert links(response) == {"first": "page=1", "last": "page=3", "next": "page=2"}
    assert many.data(f"{ITEMS}?cursor={meta['next_cursor']}") == many.data(f"{ITEMS}?page=2")


def test_page_numbers(many):
    response = many.get(f"{ITEMS}?sort=id&per_page=10&page=5")
    assert numbers(response.json()["data"]) == [41, 42, 43, 44, 45]
    assert (response.json()["meta"]["next_cursor"], "Next-Page" in response) == (None, False)
    assert {name: query[-6:] for name, query in links(response).items()} == {
        "first": "page=1",
        "prev": "page=4",
        "last": "page=5",
    }
    assert many.data(f"{ITEMS}?page=4") == many.data(f"{ITEMS}?page={10**30}") == []


def test_offsets(many):
    response = many.get(f"{ITEMS}?limit=20&offset=10&sort=id")
    assert numbers(response.json()["data"]) == list(range(11, 31))
    assert "page" not in response.json()["meta"]
    offsets = {"first": 0, "last": 40, "prev": 0, "next": 30}
    assert links(response) == {name: f"sort=id&limit=20&offset={offset}" for name, offset in offsets.items()}
    assert many.data(f"{ITEMS}?offset=45") == []
    assert "45 records" in refusal(many.get(f"{ITEMS}?offset=46"), 400)["message"]


@pytest.mark.parametrize("start", ["", "per_page=7", "page=2&per_page=7", "limit=7&offset=7", "_limit=7", "cursor="])
def test_next_page_goes_on_by_keyset_from_any_style(many, start):
    pages = many.walk(f"{ITEMS}?sort=year,-id&{start}")
    expected = sorted(range(45, 0, -1), key=lambda n: n % 3)[7 if "2" in start or "offset" in start else 0 :]
    assert [n for page in pages for n in numbers(page.json()["data"])] == expected
    assert {(page["Total-Records"], page["ETag"]) for page in pages} == {("45", pages[0]["ETag"])}
    assert not re.search("[?&](page|offset)=", pages[0]["Next-Page"])


@pytest.mark.parametrize(
    ("query", "size"),
    [
        ("per_page=500", 100),
        ("limit=99999", 10_000),
        (f"_limit={10**30}", 10_000),
        ("_since=0", 1000),
        ("cursor=&per_page=101", 100),
    ],
)
def test_sizes(many, query, size):
    assert many.get(f"{ITEMS}?{query}").json()["meta"]["per_page"] == size


@pytest.mark.parametrize(
    "query",
    [
        "page=1&limit=5",
        "page=1&offset=0",
        "offset=1&_limit=5",
        "page=1&cursor=x",
        "_token=x&per_page=5",
        "limit=1&_limit=1",
    ],
)
def test_styles_do_not_mix(many, query):
    assert "cannot be combined" in refusal(many.get(f"{ITEMS}?{query}"), 400)["message"]


@pytest.mark.parametrize(
    "query", ["page=0", "per_page=0", "_limit=-1", "limit=x", "offset=1.5", "_limit=", "cursor=x", "_token=é.é"]
)
def test_bad_paging_is_named(many, query):
    assert refusal(many.get(f"{ITEMS}?{query}"), 400)["details"]["parameter"] == query.partition("=")[0]


def test_token_is_tied_to_its_query_and_caller(many, bob):
    token = many.get(f"{ITEMS}?year=1&_limit=2").json()["meta"]["next_cursor"]
    assert len(many.data(f"{ITEMS}/?fields=name&limit=3&cursor={token}&year=1")) == 3
    for caller, url in [
        (many, f"{ITEMS}?year=2&_token={token}"),
        (many, f"{ITEMS}?year=1&sort=name&_token={token}"),
        (many, f"{ITEMS}?year=1&_token=A{token[1:]}x"),
        (many, f"/api/folders?_token={token}"),
        (bob, f"{ITEMS}?year=1&_token={token}"),
    ]:
        refusal(caller.get(url), 400)
    refusal(many.send("DELETE", f"{ITEMS}?year=1&_token={token}"), 400)


@pytest.mark.parametrize(("sort", "expected"), [("year", [3, 4, 1, 2]), ("-year", [1, 2, 4, 3])])
def test_nulls_are_greatest_and_each_comes_once(ann, sort, expected):
    Item.objects.bulk_create(Item(pk=n, year=year) for n, year in enumerate([None, None, 1995, 2000], 1))
    assert numbers(ann.everything(f"{ITEMS}?sort={sort}&_limit=1")) == expected


@pytest.mark.parametrize(
    ("query", "expected"),
    [
        ("sort=flag", [False, True, None]),
        ("_sort=flag", [True, False, None]),
        ("_sort=-flag", [None, False, True]),
        ("sort=flag&order=DESC", [None, True, False]),
        ("sort=-flag&order=asc", [None, True, False]),
        ("order=asc", [True, None, False]),
    ],
)
def test_sort_directions(ann, query, expected):
    Item.objects.bulk_create(Item(flag=flag) for flag in (True, None, False))
    assert [record["flag"] for record in ann.everything(f"{ITEMS}?{query}&_limit=1")] == expected


def test_filter_is_kept_over_pages_of_ties(many):
    assert numbers(many.everything(f"{ITEMS}?min_year=1&sort=year&_limit=4")) == [*range(1, 46, 3), *range(2, 46, 3)]


def test_rows_written_between_pages_are_left_to_the_next_poll(many):
    first = many.get(f"{ITEMS}?sort=id&_limit=20")
    Item.objects.filter(pk__in=[1, 30]).update(name="edited")
    Item.objects.filter(pk__in=[20, 31]).delete()
    Item.objects.create(pk=99)
    assert numbers(many.everything(first["Next-Page"])) == [n for n in range(21, 46) if n not in (30, 31)]
    assert sorted(numbers(many.data(f"{ITEMS}?_since={first['ETag']}"))) == [1, 20, 30, 31, 99]


def test_long_sort_value_keeps_the_url_short(ann):
    Item.objects.bulk_create(Item(pk=n, name="".join(map(str, range(n, 3000)))) for n in (1, 2, 3))
    first = ann.get(f"{ITEMS}?sort=name&_limit=1")
    assert len(first["Next-Page"]) < 400
    Item.objects.filter(pk=1).delete()
    assert numbers(ann.everything(first["Next-Page"])) == [2, 3]
    Item.all_objects.filter(pk=1).update(name="short")
    assert "Start again" in refusal(ann.get(first["Next-Page"]), 400)["message"]


def test_keyset_walk_counts_once(many):
    assert sum("COUNT(" in sql for sql in queries_for(many, f"{ITEMS}?_limit=10")) == 1
    assert not any("COUNT(" in sql for sql in queries_for(many, many.get(f"{ITEMS}?_limit=10")["Next-Page"]))


@pytest.mark.django_db(transaction=True)
def test_numbered_walk_counts_again_only_after_a_change(many, settings):
    settings.FIELDSPACE = {"FAST_PATHS": True}

    def counts(query):
        return sum("COUNT(" in sql for sql in queries_for(many, f"{ITEMS}?per_page=5&{query}"))

    assert [counts(query) for query in ("year=1", "year=1&page=2", "year=1&page=3", "year=2")] == [1, 0, 0, 1]
    Item.objects.create(year=1, pk=99)
    assert many.get(f"{ITEMS}?per_page=5&year=1&page=2")["Total-Records"] == "16"
    assert [counts("has_tags=false"), counts("has_tags=false")] == [1, 1]


@pytest.mark.parametrize("query", ["", "_since={}&", "sort=year&", "fields=tags&"])
def test_queries_do_not_grow_with_the_page(many, query):
    Tag.objects.create(code="t")
    for item in Item.objects.all():
        item.tags.add("t")
    url = f"{ITEMS}?{query.format(Item.objects.earliest('last_modified').last_modified)}"
    assert len(queries_for(many, f"{url}_limit=2")) == len(queries_for(many, f"{url}_limit=40"))


@pytest.mark.parametrize("sort", ["year", "-year", "-last_modified"])
def test_deep_page_is_an_index_range(ann, sort):
    Item.objects.bulk_create(Item(year=n if n % 10 else None) for n in range(3000))
    connection.cursor().execute("ANALYZE testapp_item" if connection.vendor == "postgresql" else "SELECT 1")
    url = ann.get(f"{ITEMS}?sort={sort}&fields=id&limit=10&offset=1500")["Next-Page"]
    [sql] = [sql for sql in queries_for(ann, url) if "LIMIT 11" in sql or "LIMIT 12" in sql]
    with connection.cursor() as cursor:
        cursor.execute(("EXPLAIN " if connection.vendor == "postgresql" else "EXPLAIN QUERY PLAN ") + sql)
        plan = " ".join(row[-1] for row in cursor.fetchall())
    column = sort.lstrip("-")
    assert re.search(rf"Index Cond: \({column} [<>]=|USING INDEX \w+ \({column}[<>]", plan), plan


def test_head_counts_and_sends_no_records(many):
    response = many.head(f"{ITEMS}?year=0&_limit=5")
    assert (response.status_code, response["Total-Records"], response.content) == (200, "15", b"")
    assert response["Next-Page"] == many.get(f"{ITEMS}?year=0&_limit=5")["Next-Page"]


def test_projection(ann):
    item = ann.create(ITEMS, name="x", extra={"a": {"b": 1, "c": 2}, "d": [{"e": 3, "f": 4}], "g": 5})
    key, stamp = {"id": item["id"]}, {"last_modified": item["last_modified"]}
    assert ann.data(f"{ITEMS}?fields=name, shout,") == [key | {"name": "x", "shout": "X"}]
    assert ann.data(f"{ITEMS}/{item['id']}?_fields=name") == key | stamp | {"name": "x"}
    assert ann.data(f"{ITEMS}?fields=extra.a.b,extra.d.e,extra.g.z,extra.z") == [
        key | {"extra": {"a": {"b": 1}, "d": [{"e": 3}]}}
    ]
    assert ann.data(f"{ITEMS}?fields=extra.a.b,extra") == [key | {"extra": item["extra"]}]
    gone = ann.send("DELETE", f"{ITEMS}/{item['id']}").json()["data"]
    assert ann.data(f"{ITEMS}?fields=name&_since=0") == [gone]


def test_projection_narrows_the_select(many):
    queries = queries_for(many, f"{ITEMS}?fields=name&sort=year&_limit=5")
    [select] = [sql for sql in queries if '"testapp_item"."name"' in sql and "sync_size" not in sql]
    assert '"extra"' not in select
    assert not any("testapp_item_tags" in sql for sql in queries)
    assert len(queries) == len(queries_for(many, f"{ITEMS}?fields=name&sort=year&_limit=40"))


def test_viewsets_own_ordering(many, mount):
    url = mount(type("Sorted", (ItemViewSet,), {"ordering": ["year", "-id"]}))
    assert numbers(many.data(f"{url}?_limit=2")) == [45, 42]


@pytest.mark.django_db
def test_classes_work_alone_in_an_ordinary_viewset(client):
    Plain.objects.bulk_create(Plain(name=f"n{n}", year=year) for n, year in enumerate([3, None, 1, 2, None]))
    url, years = "/api/plain/?not_year=2&q=N&sort=-year&_limit=1", []
    while url:
        response = client.get(url)
        years += [record["year"] for record in response.json()["data"]]
        url = response.headers.get("Next-Page")
    assert (years, response["Total-Records"]) == ([None, None, 3, 1], "4")
    assert len(ids(client.get("/api/plain/?page=2&per_page=3").json()["data"])) == 2
    for query in ("yaer=1", "sort=x", "page=0", "_since=1"):
        response = client.get(f"/api/plain/?{query}")
        assert (response.status_code, query.partition("=")[0] in response.json()["detail"]) == (400, True)
