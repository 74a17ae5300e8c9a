"""Random filters, sorts and walks give what a plain Python evaluation gives; random input is never a 500."""

import functools
import json
import operator
import random
from urllib.parse import urlencode

import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from django_fieldspace.query.filters import PREFIXES
from django_fieldspace.query.parameters import RESERVED
from tests.support.callers import Caller
from tests.testapp.models import Item

MISSING = object()
POOLS = {
    "year": [None, -1, 1995, 2000],
    "age": [0, 1, 2],
    "nick": [None, "", "a", "ab", "b"],
    "flag": [None, True, False],
    "ratio": [None, 0.1, 1 / 3, 2.0],
    "price": [None, "0.10", "2.00", "3.50"],
    "day": [None, "2020-01-01", "2021-12-31"],
    "seenAt": [None, "2020-01-01T00:00:00.000001Z", "2020-01-01T00:00:00.000002Z"],
    "takes": [None, "00:00:01", "00:10:00"],
    "extra.k": [MISSING, None, 1, 2.5, 2**53 + 1, 2**53, "1", "a", True, False, [1], {}],
}
RANKS = {str: 1, int: 2, float: 2, bool: 3, list: 4, dict: 5}
COMPARE = {"min": operator.ge, "max": operator.le, "lt": operator.lt, "gt": operator.gt}


def value_of(record, name):
    return (record.get("extra") or {}).get("k") if name == "extra.k" else record.get(name)


def equal(left, right):
    return RANKS.get(type(left)) == RANKS.get(type(right)) and left == right


def passes(record, name, prefix, wanted):
    value = value_of(record, name)
    if prefix == "has":
        return ("k" in record["extra"] if name == "extra.k" else value is not None) == wanted
    if prefix in COMPARE:
        return RANKS.get(type(value)) == RANKS[type(wanted)] and COMPARE[prefix](value, wanted)
    among = any(equal(value, one) for one in (wanted if prefix in ("in", "exclude") else [wanted]))
    return among == (prefix in ("eq", "in"))


def in_order(records, sort, true_first):
    def key(record, name):
        value = int(record["id"]) if name == "id" else value_of(record, name)
        if isinstance(value, bool):
            return RANKS[bool], value != true_first
        return RANKS.get(type(value), 9), 0 if value is None or isinstance(value, list | dict) else value

    ordered = sorted(records, key=lambda record: int(record["id"]))
    for signed in reversed(sort):
        ordered.sort(key=functools.partial(key, name=signed.lstrip("-")), reverse=signed[0] == "-")
    return ordered


@st.composite
def filters(draw):
    name = draw(st.sampled_from(sorted(POOLS)))
    pool = [value for value in POOLS[name] if value is not MISSING]
    prefix = draw(st.sampled_from(["eq", "not", "in", "exclude", "has", *(COMPARE if name != "flag" else ())]))
    assume((prefix, name) != ("min", "age"))  # `min_age` is a field, and a field's own name wins.
    if prefix in COMPARE:
        pool = [value for value in pool if type(value) in (int, float, str)]
    values = st.booleans() if prefix == "has" else st.sampled_from(pool)
    return name, prefix, draw(st.lists(values, max_size=3) if prefix in ("in", "exclude") else values)


signed_names = st.tuples(st.sampled_from(["", "-"]), st.sampled_from([*POOLS, "id", "last_modified"])).map("".join)


@pytest.mark.slow
def test_walks_match_python(ann):
    chance = random.Random(1)
    for _ in range(24):
        data = {name: chance.choice(pool) for name, pool in POOLS.items()}
        data["extra"] = {} if (inner := data.pop("extra.k")) is MISSING else {"k": inner}
        record = ann.create("/api/items", last_modified=chance.choice([None, 1000, 2000]), **data)
        if chance.random() < 0.25:
            ann.send("DELETE", f"/api/items/{record['id']}?last_modified={chance.choice([1, 2000])}")
    stored = ann.data("/api/items?_since=0")
    live = [record for record in stored if "deleted" not in record]
    assert 0 < len(live) < len(stored) == 24

    @settings(max_examples=150)
    @given(
        chosen=st.lists(filters(), max_size=2),
        sort=st.lists(signed_names, min_size=1, max_size=3),
        sort_name=st.sampled_from(["sort", "_sort"]),
        polling=st.sampled_from([{}, {"_since": 0}, {"_since": 0, "_evict": "true"}]),
        size=st.integers(2, 9),
        size_name=st.sampled_from(["_limit", "limit", "per_page"]),
        by_link=st.booleans(),
    )
    def check(chosen, sort, sort_name, polling, size, size_name, by_link):
        matching = [record for record in live if all(passes(record, *one) for one in chosen)]
        others = [record for record in stored if record not in matching and polling]
        gone = [record for record in others if "deleted" in record or "_evict" in polling]
        gone = [{"id": record["id"], "last_modified": record["last_modified"], "deleted": True} for record in gone]
        query = [(f"{prefix}_{name}", json.dumps(value)) for name, prefix, value in chosen]
        url = "/api/items?" + urlencode([*query, *polling.items(), (sort_name, ",".join(sort)), (size_name, size)])
        walked = []
        while url:
            response = ann.get(url)
            assert response.status_code == 200, response.content
            assert response["Total-Records"] == str(len(matching))
            walked += response.json()["data"]
            following = [link[1:].partition(">")[0] for link in response["Link"].split(", ") if '"next"' in link]
            url = next(iter(following), None) if by_link else response.headers.get("Next-Page")
        assert walked == in_order(matching + gone, sort, sort_name == "_sort")

    check()


FIELDS = [*POOLS, "id", "name", "ref", "opens", "folder", "tags", "extra", "last_modified", "decade", "aged_min"]
AWKWARD = [
    *(
        "",
        " ",
        "null",
        "true",
        "-0",
        "1e308",
        "1e-999",
        "9" * 19,
        "9" * 400,
        "0.0000000001",
        "[]",
        "[[]]",
        "{}",
        '"',
        '""',
    ),
    *(
        "\\",
        "%",
        "%s",
        "*",
        ",",
        ".",
        "-",
        "\0",
        "\x85",
        "9999-12-31T23:59:59-23:00",
        "0001-01-01",
        "24:00",
        "P9999999D",
    ),
    *("09:30+02:00", '"\\ud800"', "[1e400]", "ß", "\U0010ffff"),
]
texts = st.sampled_from(AWKWARD + FIELDS) | st.text(max_size=6)
names = st.sampled_from(sorted(RESERVED)) | st.builds(
    "{}{}{}".format,
    st.sampled_from(["", *(f"{prefix}_" for prefix in PREFIXES)]),
    st.sampled_from(FIELDS),
    st.sampled_from(["", "", "", "_min", ".0", ".99999999999", ". 1"]),
)
scalars = texts | st.none() | st.booleans() | st.integers() | st.floats()
documents = st.recursive(
    scalars, lambda inner: st.lists(inner, max_size=2) | st.dictionaries(texts, inner, max_size=2), max_leaves=4
)


@pytest.fixture
def caller(ann):
    Item.objects.create(pk=1, extra={"k": [1]})
    Item.objects.create(pk=2).delete()
    return Caller(ann.user)


@pytest.mark.slow
def test_no_query_string_is_a_500(caller):
    @settings(max_examples=600)
    @given(st.lists(st.tuples(names, texts), min_size=1, max_size=2), st.booleans())
    def check(pairs, polling):
        assert caller.get(f"/api/items?{urlencode(pairs)}{'&_since=0' * polling}").status_code in (200, 400, 410)

    check()


@pytest.mark.slow
def test_no_body_is_a_500(caller):
    operations = st.fixed_dictionaries(
        {"op": st.sampled_from(["add", "remove", "replace", "move", "copy", "test"]) | documents},
        optional={
            name: st.sampled_from(["", "/data", "/data/extra", "/data/extra/k/-", "/data/name/0", "/data/id"])
            | documents
            for name in ("path", "from", "value")
        },
    )
    records = st.dictionaries(st.sampled_from(FIELDS), documents, max_size=2).map(lambda data: {"data": data})
    requests = st.tuples(st.sampled_from(["POST", "PUT", "PATCH"]), st.just("json"), records | documents)
    requests |= st.tuples(st.just("PATCH"), st.just("merge-patch+json"), records)
    requests |= st.tuples(st.just("PATCH"), st.just("json-patch+json"), st.lists(operations | documents, max_size=2))

    @settings(max_examples=600)
    @given(requests)
    def check(request):
        method, kind, body = request
        url = "/api/items" if method == "POST" else "/api/items/1"
        Item.objects.filter(pk__gt=2).hard_delete()
        response = caller.send(method, url, body=json.dumps(body), content_type=f"application/{kind}")
        assert response.status_code in (200, 201, 400, 409)

    check()
