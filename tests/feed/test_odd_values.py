"""Whatever a column holds, the feed goes on, and each way of reading it gives the same valid JSON."""

import json

import pytest
from django.db import connection
from rest_framework import serializers

from django_fieldspace.api.http import media
from django_fieldspace.feed import Feed
from django_fieldspace.testing import Replica
from tests.support.callers import ids
from tests.testapp.api import serializer_for, viewset_for
from tests.testapp.models import Item, Specimen, Tag

pytestmark = pytest.mark.django_db

LAST = "9999-12-31T23:59:59.999999Z"
FIRST = "0001-01-01T00:00:00Z"
# The column, its value in SQL, and what a record shows in UTC.
ANYWHERE = [
    ("moment", "'9999-12-31 23:59:59.999999'", LAST),
    ("moment", "'0001-01-01 00:00:00'", FIRST),
    ("price", "'NaN'", None),
]
POSTGRESQL = [
    ("moment", "'infinity'", LAST),
    ("moment", "'-infinity'", FIRST),
    ("moment", "'0044-03-15 BC'", FIRST),
    ("moment", "'12345-01-01'", LAST),
    ("day", "'infinity'", "9999-12-31"),
    ("day", "'0044-03-15 BC'", "0001-01-01"),
    ("day", "'12345-01-01'", "9999-12-31"),
    ("clock", "'24:00'", "23:59:59.999999"),
    ("span", "'100000000 years'", None),
    ("ratio", "'NaN'", None),
    ("ratio", "'-Infinity'", None),
]
SQLITE = [
    ("small", "'many'", None),
    ("small", "1.5", None),
    ("grade", "'many'", None),
    ("ratio", "'half'", None),
    ("ratio", "9e999", None),
    ("price", "9e999", None),
    ("price", "1e30", None),
    ("price", "1.004", "1.00"),
    ("flag", "'yes'", False),
    ("text", "CAST(x'61ff62' AS text)", "a\ufffdb"),
    ("text", "x'6162'", "ab"),
    ("day", "'2020-13-45'", None),
    ("day", "'soon'", None),
    ("moment", "'soon'", None),
    ("moment", "1600000000", None),
    ("moment", "'2020-01-01T10:00:00Z'", "2020-01-01T10:00:00Z"),
    ("clock", "'25:61'", None),
    ("span", "'long'", None),
    ("ref", "'none'", None),
    ("extra", "'{broken'", "{broken"),
    ("extra", "CAST(x'22ff22' AS text)", None),
    ("extra", "'[1e999]'", [None]),
]
CASES = [
    *ANYWHERE,
    *(pytest.param(*case, marks=pytest.mark.postgresql) for case in POSTGRESQL),
    *(pytest.param(*case, marks=pytest.mark.sqlite) for case in SQLITE),
]
ORDINARY = {
    "moment": "2021-01-01T00:00:00Z",
    "day": "2021-01-01",
    "clock": "10:00:00",
    "span": "00:00:01",
    "ref": "12345678-1234-1234-1234-123456789012",
    "price": "1.00",
    "flag": True,
    "text": "plain",
}


def strictly(content):
    return json.loads(content, parse_constant=lambda constant: pytest.fail(f"{constant} is not JSON."))


def store(table, column, sql, keys):
    with connection.cursor() as cursor:
        if connection.vendor == "sqlite":
            cursor.execute("PRAGMA ignore_check_constraints = ON")
        cursor.execute(f"UPDATE {table} SET {column} = {sql} WHERE id IN ({', '.join(keys)})")


def count_holding(column, sql):
    with connection.cursor() as cursor:
        cursor.execute(f"SELECT count(*) FROM testapp_specimen WHERE {column} = {sql}")
        return cursor.fetchone()[0]


@pytest.fixture(autouse=True)
def constraints_are_checked_again(db):
    yield
    if connection.vendor == "sqlite":
        connection.cursor().execute("PRAGMA ignore_check_constraints = OFF")


@pytest.mark.parametrize(("column", "sql", "shown"), CASES)
def test_every_read_agrees_and_patch_repairs(ann, mount, settings, column, sql, shown):
    url = mount(viewset_for(Specimen, [column, "char"], allow_collection_delete=True))
    ordinary = ORDINARY.get(column, 1)
    keys = [ann.create(url, **{column: value})["id"] for value in (ordinary, None, None, None, ordinary)]
    odd = keys[1:3]
    store("testapp_specimen", column, sql, odd)

    zones = ["Europe/Paris", "America/New_York", "UTC"] if column == "moment" else ["UTC"]
    orders = [] if column == "extra" else [column, f"-{column}"]
    for zone in zones:
        settings.TIME_ZONE = zone
        readings = []
        for fast in (True, False):
            settings.FIELDSPACE = {"FAST_PATHS": fast}
            readings.append(strictly(ann.get(f"{url}?_since=0&sort=id").content)["data"])
            readings.append([strictly(ann.get(f"{url}/{key}").content)["data"] for key in keys])
            for order in orders:
                paged = ann.everything(f"{url}?_sort={order}&_limit=1")
                assert paged == ann.data(f"{url}?_sort={order}")
                readings.append(sorted(paged, key=lambda record: int(record["id"])))
        assert readings == [readings[0]] * len(readings)
    assert readings[0][1][column] == shown
    assert len(Feed(Specimen).changes().changes) == 5

    settings.FIELDSPACE = {}
    patched = ann.send("PATCH", f"{url}/{odd[0]}", {"char": "edited"})
    assert strictly(patched.content)["data"][column] == shown
    is_reworded_by_django = sql in ("'{broken'", "'[1e999]'", "1.004", "'yes'")
    assert count_holding(column, sql) == 2 - is_reworded_by_django
    for key, value in zip(odd, (ordinary, None), strict=True):
        assert ann.send("PATCH", f"{url}/{key}", {column: value}).json()["data"][column] == value
    assert count_holding(column, sql) == 0

    store("testapp_specimen", column, sql, odd)
    assert ann.send("DELETE", f"{url}/{odd[0]}").status_code == 200
    assert len(ann.send("DELETE", url).json()["data"]) == 4


def test_large_integer_beside_an_infinite_float_is_valid_json(ann, mount):
    Specimen.objects.create(extra=[2**90, "NaN"], ratio=float("inf"))
    [record] = strictly(ann.get(mount(viewset_for(Specimen))).content)["data"]
    assert (record["extra"], record["ratio"]) == ([2**90, "NaN"], None)
    assert strictly(media.dumps({1: float("nan")})) == {"1": None}


def test_odd_value_in_a_nested_row_is_shown_like_any_other(ann, mount, settings):
    class Nesting(serializers.ModelSerializer):
        specimens = serializer_for(Specimen, ["moment", "day"])(source="specimen_set", many=True, read_only=True)

        class Meta:
            model = Tag
            fields = ["specimens"]

    settings.TIME_ZONE = "Europe/Paris"
    keys = [str(Specimen.objects.create(tag=Tag.objects.create(code=code)).pk) for code in "ab"]
    url = mount(viewset_for(Tag, serializer_class=Nesting))
    store("testapp_specimen", "moment", "'9999-12-31 23:59:59.999999'", keys[:1])
    assert ann.data(f"{url}?sort=id")[0] == ann.data(f"{url}/a")
    assert ann.data(f"{url}/a")["specimens"] == [{"moment": LAST, "day": None}]
    store("testapp_specimen", "day", "'infinity'" if connection.vendor == "postgresql" else "'2020-13-45'", keys[1:])
    assert ann.data(f"{url}?sort=id") == [ann.data(f"{url}/{code}") for code in "ab"]


def test_method_fields_and_links_go_on_beside_an_odd_value(ann):
    item = Item.objects.create(name="x")
    item.tags.add(Tag.objects.create(code="t"))
    Item.objects.create()
    store("testapp_item", "seen", "'infinity'", [str(item.pk)])
    replica = Replica(ann, "/api/items")
    replica.assert_exact()
    assert (replica.records[str(item.pk)]["shout"], replica.records[str(item.pk)]["tags"]) == ("X", ["t"])
    assert ids(ann.data("/api/items?fields=seenAt&name=x")) == [str(item.pk)]


@pytest.mark.sqlite
@pytest.mark.parametrize("odd", ["'{broken'", "CAST(x'22ff22' AS text)"])
def test_filters_and_sorts_pass_over_invalid_json_and_text(ann, mount, odd):
    url = mount(viewset_for(Specimen, ["extra", "text"]))
    plain, broken = (ann.create(url, extra={"a": 1}, text="plain")["id"] for _ in range(2))
    store("testapp_specimen", "extra", odd, [broken])
    store("testapp_specimen", "text", "CAST(x'61ff62' AS text)", [broken])
    assert ids(ann.data(f"{url}?extra.a=1")) == [plain]
    assert ids(ann.data(f"{url}?like_text=a*b")) == [broken]
    assert set(ids(ann.data(f"{url}?_sort=extra.a"))) == {plain, broken}
