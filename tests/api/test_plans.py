"""A read plan gives what DRF gives, for every field type and time zone, and steps aside when it cannot."""

import datetime
import json

import pytest
from django.db import connection
from django.db.models.signals import post_init
from django.utils import timezone
from hypothesis import given
from hypothesis import settings as hypothesis_settings
from hypothesis import strategies as st
from rest_framework import serializers

from django_fieldspace.api.fastpath.instances import instance_plan_for
from django_fieldspace.api.fastpath.plans import PrintedPlan, blueprint_of, plan_for
from django_fieldspace.api.http import media
from tests.support.callers import ids
from tests.support.signals import connected
from tests.testapp.api import serializer_for, viewset_for
from tests.testapp.models import Folder, Item, Specimen, Tag

text = st.text(st.characters(codec="utf-8", exclude_characters="\0"), max_size=8)
scalars = st.none() | st.booleans() | text | st.integers(-(2**80), 2**80) | st.sampled_from([0.1, -2.5e-7, 1.0])
AROUND_CLOCK_CHANGES = [
    datetime.datetime.fromisoformat(change) + datetime.timedelta(microseconds=offset)
    for change in ("2020-03-29T01:00Z", "2020-10-25T01:00Z", "2020-11-01T04:30Z", "2020-04-04T15:00Z")
    for offset in (-1, 0, 30 * 60 * 10**6)
]
ZONES = ("Europe/London", "Europe/Paris", "Asia/Kathmandu", "America/St_Johns", "Australia/Lord_Howe")
VALUES = {
    "text": text,
    "char": text,
    "email": st.sampled_from(["", "a@example.com"]),
    "choice": st.sampled_from(["", "a", "unlisted"]),
    "grade": st.integers(0, 3),
    "small": st.integers(-(2**15), 2**15 - 1),
    "big": st.integers(-(2**63), 2**63 - 1),
    "flag": st.booleans(),
    "ratio": st.floats(allow_nan=False) | st.sampled_from([2.0, 1e15, 1e16, -0.0]),
    "price": st.decimals(-999_999, 999_999, places=2),
    "day": st.dates(),
    "moment": st.datetimes(datetime.datetime(2, 1, 1), datetime.datetime(9998, 1, 1), timezones=st.just(datetime.UTC))
    | st.datetimes(datetime.datetime(1970, 1, 1), datetime.datetime(2052, 1, 1), timezones=st.just(datetime.UTC))
    | st.sampled_from(AROUND_CLOCK_CHANGES),
    "clock": st.times(),
    "span": st.timedeltas(datetime.timedelta(-9999), datetime.timedelta(9999)),
    "ref": st.uuids(),
    "address": st.ip_addresses().map(str),
    "extra": st.recursive(
        scalars, lambda inner: st.lists(inner, max_size=2) | st.dictionaries(text, inner, max_size=2)
    ),
    "tag_id": st.just('a "b"'),
}
PRINTABLE = [name.removesuffix("_id") for name in VALUES if name not in ("grade", "clock", "span", "address")]
FORMATS = {"DATETIME_FORMAT": "%d.%m.%Y %H:%M", "DATE_FORMAT": "%d.%m.", "COERCE_DECIMAL_TO_STRING": False}


def canonical(records):
    return json.dumps(records, sort_keys=True)


def with_method_field(fields):
    """It shows the instance itself, so that has to be just as Django would load it."""

    def get_held(self, row):
        return [repr(getattr(row, name)) for name in VALUES] + [row._state.db, row._state.adding]

    base = serializer_for(Specimen, fields if fields == "__all__" else [*fields, "held"])
    return type("WithMethod", (base,), {"held": serializers.SerializerMethodField(), "get_held": get_held})


@pytest.mark.slow
@pytest.mark.parametrize(
    ("zone", "fields", "formats"),
    [
        *(("UTC", PRINTABLE, {}), ("UTC", "__all__", {}), ("UTC", PRINTABLE, FORMATS)),
        *((zone, PRINTABLE, {}) for zone in ZONES),
    ],
)
@pytest.mark.parametrize("has_method", [False, True])
def test_plan_equals_drf(ann, mount, settings, zone, fields, formats, has_method):
    settings.REST_FRAMEWORK = formats
    settings.FIELDSPACE = {"FAST_PATHS": True}
    Tag.objects.create(code='a "b"')
    serializer = with_method_field(fields) if has_method else serializer_for(Specimen, fields)
    viewset = viewset_for(Specimen, serializer_class=serializer)
    url = mount(viewset)

    @hypothesis_settings(max_examples=15)
    @given(
        st.lists(
            st.fixed_dictionaries({name: st.none() | value for name, value in VALUES.items()}), min_size=1, max_size=5
        )
    )
    def check(rows):
        Specimen.objects.all().delete()
        Specimen.objects.bulk_create(Specimen(**row) for row in rows)
        expected = [
            {**viewset.serializer_class(row).data, "id": str(row.pk), "last_modified": row.last_modified}
            for row in Specimen.objects.order_by("pk")
        ]
        assert canonical(ann.everything(f"{url}?sort=id&_limit=4")) == canonical(media.as_sent(expected))

    with timezone.override(zone):
        plan = plan_for(blueprint_of(viewset.serializer_class, Specimen), "default")
        printed = (connection.vendor, fields, formats) == ("postgresql", PRINTABLE, {})
        if has_method:
            assert instance_plan_for(Specimen.objects.all(), "default")
        else:
            assert (plan is not None, isinstance(plan, PrintedPlan)) == (True, printed)
        check()


class Loud(serializers.CharField):
    def to_representation(self, value):
        return value.upper()


def redact(self, instance):
    return {"name": "X"}


def per_request(self):
    return {"name": Loud() if self.context["request"].user.username == "ann" else serializers.CharField()}


@pytest.mark.parametrize(
    "custom",
    [
        {"name": Loud()},
        {"name": serializers.SerializerMethodField(), "get_name": lambda self, row: "X"},
        {"to_representation": redact},
        {"get_fields": per_request},
    ],
)
def test_custom_code_is_run(ann, mount, custom):
    url = mount(viewset_for(Folder, serializer_class=type("Custom", (serializer_for(Folder, ["name"]),), custom)))
    assert (
        ann.send("POST", url, {} if "get_name" in custom or "to_representation" in custom else {"name": "x"}).json()[
            "data"
        ]["name"]
        == "X"
    )
    assert [record["name"] for record in ann.data(url)] == ["X"]


@pytest.mark.parametrize(
    ("custom", "rows", "way"),
    [
        ({}, Folder.objects.all(), "printed." if connection.vendor == "postgresql" else "columns."),
        ({"name": Loud()}, Folder.objects.all(), "serializer, since it or the viewset has code"),
        ({"name": serializers.ReadOnlyField(source="__str__")}, Folder.objects.all(), "instances, for name."),
        ({}, Folder.objects.distinct(), "instances, since the queryset"),
    ],
)
def test_log_says_how_a_page_is_read(ann, mount, settings, caplog, custom, rows, way):
    settings.FIELDSPACE = {"FAST_PATHS": True}
    serializer = type("Custom", (serializer_for(Folder, ["name"]),), custom)
    url = mount(viewset_for(Folder, queryset=rows, serializer_class=serializer))
    with caplog.at_level("DEBUG", "django_fieldspace.fastpath"):
        ann.data(url)
    [message] = caplog.messages
    assert message.startswith(f"FolderViewSet: {way}")


def test_model_that_changes_itself_on_load_is_instantiated(ann):
    def shout(instance, **kwargs):
        instance.name = instance.name.upper()

    Folder.objects.create(name="x")
    with connected(post_init, shout, Folder):
        assert ann.data("/api/folders")[0]["name"] == "X"


def test_view_can_still_edit_the_records_of_its_response(ann, mount):
    class Editing(viewset_for(Folder)):
        def list(self, request):
            response = super().list(request)
            response.data["data"][0]["name"] = f"{len(response.data['data'][:5])} edited"
            return response

    Folder.objects.create()
    assert ann.data(mount(Editing))[0]["name"] == "1 edited"


def test_one_requests_changes_to_its_fields_do_not_reach_the_next(ann, mount):
    url = mount(viewset_for(Item, ["name", "year"]))
    ann.create(url, name="x", year=1)
    assert set(ann.data(f"{url}?fields=name")[0]) == {"id", "name"}
    assert ann.create(url, year=2)["year"] == ann.data(url)[0]["year"] == 2


@pytest.mark.parametrize("paging", ["_limit=1", "_limit=3", "_limit=20", "_since=0&_limit=2"])
def test_forced_stamps_that_tie_are_paged_in_key_order(ann, paging):
    for code, stamp in zip("ecadbgf", (50, 50, 50, 50, 40, 60, 60), strict=True):
        Tag.objects.create(code=code).touch(last_modified=stamp)
    assert ids(ann.everything(f"/api/tags?{paging}")) == list("fgacdeb")
    assert ids(ann.data("/api/tags?limit=3&offset=3")) == list("cde")


def test_queryset_that_joins_or_is_reversed_is_paged_whole(ann, mount):
    parent = Folder.objects.create(name="kept")
    made = [str(Folder.objects.create(parent=parent).pk) for _ in range(5)]
    rows = Folder.objects.filter(parent__name="kept").reverse()
    url = mount(viewset_for(Folder, queryset=rows, reveal_excluded_ids=True))
    assert ids(ann.everything(f"{url}?_limit=2")) == made[::-1]
    assert ids(ann.data(f"{url}?sort=id&limit=2&offset=1")) == made[1:3]


def test_list_is_each_callers_own_and_current(ann, bob):
    for _ in range(2):
        for caller in (ann, bob):
            before = caller.get("/api/notes").json()
            record = caller.create("/api/notes", text=caller.user.username)
            after = caller.get("/api/notes").json()
            assert (after["data"], after["meta"]["total"]) == ([record, *before["data"]], len(before["data"]) + 1)
            assert {note["text"] for note in after["data"]} == {caller.user.username}
