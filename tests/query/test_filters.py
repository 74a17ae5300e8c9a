import datetime
import json
import uuid
from urllib.parse import quote

import pytest
from django.db.models.functions import Length
from rest_framework import serializers

from tests.support.callers import refusal
from tests.testapp.api import ItemViewSet, viewset_for
from tests.testapp.models import Folder, Item, Note, Tag

REF = uuid.UUID("dc86afa9-a839-4ce1-ae02-3d538b75496f")
NOON = datetime.datetime(2020, 6, 1, 12, 0, 0, 123456, datetime.UTC)


@pytest.fixture
def items(ann):
    folder = Folder.objects.create(pk=7, name="Shelf")
    red, blue, gone = (Tag.objects.create(code=code, label=code.title()) for code in ("red", "blue", "gone"))
    one = Item.objects.create(
        pk=1,
        name="Crème Brûlée",
        nick="null",
        year=1995,
        order=2,
        min_age=5,
        age=1,
        flag=True,
        ratio=0.5,
        price="1.50",
        day="2020-06-01",
        seen=NOON,
        opens="09:30",
        takes=datetime.timedelta(minutes=90),
        ref=REF,
        folder=folder,
        secret="hidden",
        extra={"n": 1, "tags": ["a", "b"], "é": {"x_min": "Yes"}, "on": True, "o": {"a": 1, "b": 2}},
    )
    two = Item.objects.create(
        pk=2,
        name="100% a_b, c",
        nick="Bee",
        year=2000,
        age=7,
        flag=False,
        ratio=2,
        price="10",
        day="2021-01-01",
        seen=NOON + datetime.timedelta(days=1),
        extra={"n": "1", "tags": ["b", 1, [2]], "on": 1, "nil": None},
    )
    Item.objects.create(pk=3, name="")
    Item.objects.create(pk=4, name="deleted", year=1995).delete()
    one.tags.add(red, blue)
    two.tags.add(blue, gone)
    gone.delete()
    return ann


def matches(caller, query, url="/api/items"):
    return "".join(sorted(record["id"] for record in caller.data(f"{url}?{query}")))


CASES = {
    "year=1995": "1",
    "eq_year=1995.0": "1",
    "year=%221995%22": "1",
    "year=null": "3",
    "min_year=1995": "12",
    "max_year=1995": "1",
    "gt_year=1995": "2",
    "lt_year=2000": "1",
    "year_min=1996": "2",
    "year_max=1996": "1",
    "min_year=1990&min_year=1999": "2",
    "max_year=9223372036854775807": "12",
    "in_year=1995,2000": "12",
    "in_year=1995, 2000,": "12",
    "in_year=[1995,null]": "13",
    "in_year=9223372036854775807,1": "",
    "in_year=": "",
    "not_year=1995": "23",
    "not_year=null": "12",
    "not_year=9223372036854775807": "123",
    "exclude_year=1995,2000": "3",
    "exclude_year=1995,null": "2",
    "exclude_year=": "123",
    "has_year=true": "12",
    "has_year=False": "3",
    "in_id=1,3,4": "13",
    "exclude_id=1,": "23",
    "name=": "3",
    "name=%22Cr%C3%A8me%20Br%C3%BBl%C3%A9e%22": "1",
    "name=null": "",
    "nick=null": "3",
    "nick=%22null%22": "1",
    "in_name=%22100%25 a_b, c%22,x": "2",
    "not_nick=Bee": "13",
    "like_name=CRÈME": "1",
    "like_name=cr*ÉE": "1",
    "like_name=br*": "",
    "like_name=%25": "2",
    "like_name=a_b": "2",
    "like_name=_": "2",
    "like_name=\\": "",
    "like_name=!": "",
    "name=' OR 1=1 --": "",
    "flag=True": "1",
    "flag=true": "1",
    "flag=1": "1",
    "flag=0": "2",
    "not_flag=true": "23",
    "ratio=5e-1": "1",
    "min_ratio=1": "2",
    "price=1.5": "1",
    "gt_price=1.499": "12",
    "gt_price=2": "2",
    "day=2020-06-01": "1",
    "min_day=2020-06-02": "2",
    "opens=09:30:00": "1",
    "min_takes=PT1H": "1",
    f"ref={str(REF).upper()}": "1",
    f"in_ref={REF.hex},null": "123",
    "seenAt=2020-06-01T12:00:00.123456Z": "1",
    "seenAt=2020-06-01T12:00:00.1234567Z": "1",
    "seenAt=2020-06-01T14:00:00.123456%2B02:00": "1",
    "seenAt=2020-06-01T14:00:00.123456+02:00": "1",
    "seenAt=2020-06-01 07:00:00.123456-0500": "1",
    "min_seenAt=2020-06-02": "2",
    "max_seenAt=2020-06-01+13:00": "1",
    "folder=7": "1",
    "not_folder=7": "23",
    "min_age=5": "1",
    "age_min=5": "2",
    "min_min_age=1": "1",
    "eq_order=2": "1",
    "order=desc": "123",
    "tags=blue": "12",
    "tags=gone": "",
    "not_tags=red": "23",
    "contains_tags=red,blue": "1",
    "contains_any_tags=red,blue": "12",
    "has_tags=false": "3",
    "extra.n=1": "1",
    "extra.n=1.0": "1",
    "extra.n=%221%22": "2",
    "not_extra.n=1": "23",
    "in_extra.n=1,%221%22": "12",
    "min_extra.n=0": "1",
    "min_extra.n=%220%22": "2",
    "max_extra.n=99999999999999999999": "1",
    "extra.on=True": "1",
    "extra.on=1": "2",
    "extra.é.x_min=Yes": "1",
    "like_extra.é.x_min=y*": "1",
    "extra.tags.0=b": "2",
    "extra.tags.-1=b": "1",
    'extra.tags=["a","b"]': "1",
    'extra.o={"b":2,"a":1}': "1",
    "contains_extra.tags=b": "12",
    'contains_extra.tags=["a","b"]': "1",
    "contains_extra.tags=2": "",
    "contains_extra.tags=[[2]]": "2",
    "contains_extra.n=1": "",
    "contains_any_extra.tags=a,1": "12",
    "contains_any_extra.tags=true": "",
    "has_extra.nil=true": "2",
    "has_extra.nil=false": "13",
    "extra.nil=null": "123",
    "not_extra.n=null": "12",
    "has_extra=false": "3",
    "extra.a'%22%25s{}.__b=1": "",
    "q=brûlée+CRÈME": "1",
    "q=%22brûlée crème%22": "",
    "q=be": "2",
    "q=ee": "",
    "q=": "123",
    "decade=1990": "1",
    "aged_min=2&aged_max=9": "2",
    "decade=2000&flag=true": "",
    "_=123&_expected=4&format=json": "123",
}


@pytest.mark.parametrize("query", CASES)
def test_filter(items, query):
    assert matches(items, query) == CASES[query]
    assert items.head(f"/api/items?{query}")["Total-Records"] == str(len(CASES[query]))


@pytest.mark.parametrize(
    ("query", "message"),
    [
        ("yaer=1", "Did you mean 'year'?"),
        ("min_yaer=1", "Did you mean 'min_year'?"),
        ("seenat=2020-01-01", "Did you mean 'seenAt'?"),
        ("extar.n=1", "Did you mean 'extra.n'?"),
        ("_snice=1", "Did you mean '_since'?"),
        ("zzzzzz=1", "The fields are: id"),
        ("secret=hidden", "no such field"),
        ("shout=X", "no such field"),
        ("deleted=true", "no such field"),
        ("sync_position=1", "no such field"),
        ("folder__name=Shelf", "no such field"),
        ("name.first=x", "only into a JSON field"),
        ("extra..n=1", "empty step"),
        ("year=soon", "'soon' is not a whole number"),
        ("year=", "whole number"),
        ("year=1.5", "whole number"),
        ("year=1e30", "64 bits"),
        ("year=١٢", "whole number"),
        ("in_year=1,x", "whole number"),
        ("min_year=null", "greater or less"),
        ("min_extra.n=[1]", "greater or less"),
        ("ratio=nan", "a number"),
        ("ratio=1e999", "a number"),
        ("flag=maybe", "true or false"),
        ("day=2020-02-30", "valid Date"),
        ("seenAt=0001-01-01T00:00%2B10:00", "ISO 8601"),
        ("takes=999999999 00:00:00", "valid Duration"),
        ("ref=1", "valid UUID"),
        ("like_year=19", "not text"),
        ("contains_name=x", "Did you mean 'like_name'?"),
        ("name=a%00b", "NUL"),
        ("extra.n=%22%5Cu0000%22", "NUL"),
        ("name=%22%5Cud800%22", "surrogate"),
        ("extra.n=" + "[" * 100 + "]" * 100, "MAX_JSON_DEPTH"),
        ("like_name=" + "x" * 1001, "1000 characters"),
        ("in_year=" + "1," * 1001, "1000 (MAX_LIST_VALUES)"),
        ("&".join(["year=1"] * 51), "50 (MAX_FILTERS)"),
        ("_since=yesterday", "a stamp"),
        ("_since=-1", "a stamp"),
        ("_since=", "a stamp"),
        ("_since=1&_since=2", "more than once"),
        ("_evict=true", "Add _since"),
        ("_sort=yaer", "Did you mean 'year'?"),
        ("sort=secret", "not a field to sort by"),
        ("sort=tags", "not a field to sort by"),
        ("sort=" + "year," * 11, "limit is 10"),
        ("order=up", "neither asc nor desc"),
        ("_sort=year&sort=year", "cannot be combined"),
        ("fields=nmae", "Did you mean 'name'?"),
        ("_fields=secret", "no field 'secret'"),
        ("_fields=name.first", "no field 'name.first'"),
    ],
    ids=lambda value: value[:30],
)
def test_bad_query_is_named(items, query, message):
    error = refusal(items.get(f"/api/items?{query}"), 400)
    assert message in error["message"]
    assert error["details"]["parameter"] == query.partition("=")[0]


def test_filterset_error_is_named(items):
    assert "decade" in refusal(items.get("/api/items?decade=x"), 400)["message"]


def test_everything_up_to_the_limits_works(items):
    values = ",".join(map(str, range(1000, 2000)))
    assert matches(items, "&".join([f"in_year={values}"] * 25 + [f"exclude_extra.z={values}"] * 25)) == "1"
    assert matches(items, "q=" + "+".join(map(str, range(50)))) == ""
    assert len(items.everything("/api/items?_limit=1&sort=" + ",".join(f"extra.{n}" for n in range(10)))) == 3


def test_search_needs_search_fields(ann):
    assert "cannot be searched" in refusal(ann.get("/api/folders?q=x"), 400)["message"]


def test_attributes_narrow_what_can_be_filtered_and_sorted(items, mount):
    url = mount(type("Narrow", (ItemViewSet,), {"filter_fields": ["year"], "ordering_fields": ["name"]}))
    assert matches(items, "year=1995&in_id=1&sort=name,id&q=crème&_since=0", url) == "1"
    refusal(items.get(f"{url}?name=x"), 400)
    refusal(items.get(f"{url}?sort=year"), 400)


def test_related_annotated_and_masked_fields(items, mount):
    class Masked(serializers.CharField):
        def to_representation(self, value):
            return "***"

    class Serializer(serializers.ModelSerializer):
        place = serializers.CharField(source="folder.name", default=None)
        folder = viewset_for(Folder, ["name"]).serializer_class()
        labels = serializers.SlugRelatedField("label", source="tags", many=True, read_only=True)
        size = serializers.IntegerField()
        secret = Masked()

        class Meta:
            model, fields = Item, ["place", "folder", "labels", "size", "secret"]

    rows = Item.objects.annotate(size=Length("name"))
    url = mount(viewset_for(Item, queryset=rows, serializer_class=Serializer, search_fields=["folder__name", "labels"]))
    for query, expected in {
        "place=Shelf": "1",
        "not_place=Shelf": "23",
        "folder.name=Shelf": "1",
        "labels=Blue": "12",
        "min_size=1": "12",
        "q=shelf": "1",
        "q=BLU": "12",
    }.items():
        assert matches(items, query, url) == expected, query
    assert [record["id"] for record in items.everything(f"{url}?sort=-place,-size&_limit=1")] == ["2", "3", "1"]
    assert items.data(f"{url}?id=1&fields=folder.name") == [{"id": "1", "folder": {"name": "Shelf"}}]
    refusal(items.get(f"{url}?like_secret=hid"), 400)


def test_polling_sends_tombstones_whatever_the_field_filters(items):
    for query in ("_since=0", "_before=99999999999999", "min_last_modified=1", "gt_last_modified=%220%22"):
        assert matches(items, f"{query}&year=2000") == "24"
    assert matches(items, "_since=null") == "123"
    assert matches(items, "_since=0&exclude_id=4,1") == "23"
    assert matches(items, "_since=0&id=4") == "4"
    assert matches(items, "_before=5") == ""
    assert items.get("/api/items?_since=0")["Total-Records"] == "3"


def test_evicting_client_drops_a_row_that_leaves_its_filter(ann):
    note = ann.create("/api/notes", stars=5)
    Note.objects.update(text="edited")
    Note.objects.update(stars=1)
    poll = f"/api/notes?stars=5&_since={note['last_modified']}"
    assert ann.data(poll) == []
    assert ann.data(f"{poll}&_evict=true") == [
        {"id": note["id"], "last_modified": Note.objects.get().last_modified, "deleted": True}
    ]


def test_json_value_that_is_not_an_object(ann):
    for value in (5, "five", [5], False):
        item = ann.create("/api/items", extra=value)
        assert matches(ann, f"extra={quote(json.dumps(value))}") == item["id"]
