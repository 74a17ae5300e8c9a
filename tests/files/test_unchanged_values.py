"""A value that is sent back as it came stays as it is."""

import datetime
import itertools
from decimal import Decimal

import pytest
from django.db import connection, transaction
from django.db.models import Prefetch
from django.test.utils import CaptureQueriesContext
from django.utils import timezone
from hypothesis import given, settings
from hypothesis import strategies as st
from rest_framework import exceptions, serializers

from tests.files.models import Paper, Sampler
from tests.guards.models import Project, Sticker
from tests.support.callers import refusal
from tests.support.uploads import PAPERS, accepted, upload
from tests.testapp.api import serializer_for, viewset_for
from tests.testapp.models import Folder, Note, Specimen, Tag

ticks = itertools.count()
texts = st.text(" \tab@é\n", max_size=8)
documents = st.recursive(
    st.booleans() | st.integers(-(2**70), 2**70) | st.floats(-1e9, 1e9) | texts,
    lambda inner: st.lists(inner | st.none(), max_size=2) | st.dictionaries(texts, inner, max_size=2),
    max_leaves=4,
)
COLUMNS = {
    **dict.fromkeys(["char", "text", "slug", "email", "url", "path", "choice"], texts),
    **dict.fromkeys(["small", "positive", "positive_small"], st.integers(0, 30_000)),
    **dict.fromkeys(["big", "positive_big"], st.integers(0, 2**63 - 1)),
    **dict.fromkeys(["scan", "picture"], st.sampled_from(["", "a b.txt", "dir/é?#.png"])),
    "address": st.none() | st.ip_addresses().map(str),
    "flag": st.none() | st.booleans(),
    "whole": st.integers(-(2**31), 2**31 - 1),
    "ratio": st.none() | st.floats(allow_nan=False),
    "price": st.decimals(Decimal("-99999"), Decimal("99999"), places=4),
    "day": st.dates(datetime.date(1900, 1, 1), datetime.date(2100, 1, 1)),
    "moment": st.datetimes(
        datetime.datetime(1900, 1, 1), datetime.datetime(2100, 1, 1), timezones=st.just(datetime.UTC)
    ),
    "clock": st.times(),
    "span": st.timedeltas(datetime.timedelta(-9999), datetime.timedelta(9999)),
    "ref": st.uuids(),
    "extra": st.none() | documents,
    "things": st.lists(texts, max_size=3),
    "table": st.dictionaries(texts, texts, max_size=2),
    "blob": st.binary(max_size=5),
}


class TagSerializer(serializers.ModelSerializer):
    class Meta:
        model = Tag
        fields = ["label"]


class Lossy(serializer_for(Sampler)):
    """DRF's other field types, and options under which a record shows less than is stored."""

    char = serializers.RegexField("^a$", min_length=3)
    text = serializers.CharField(max_length=2)
    flag = serializers.BooleanField()
    ratio = serializers.FloatField(min_value=0)
    whole = serializers.ChoiceField([1])
    price = serializers.DecimalField(9, 1, coerce_to_string=False)
    day = serializers.DateField(format="%B %Y")
    moment = serializers.DateTimeField(format="%Y-%m-%d %H:%M")
    clock = serializers.TimeField(format="%H")
    ref = serializers.UUIDField(format="int")
    extra = serializers.JSONField(binary=True)
    things = serializers.ListField(child=serializers.CharField(), allow_empty=False)
    table = serializers.DictField(child=serializers.CharField())
    scan = serializers.FileField(use_url=False)
    folder = serializers.SlugRelatedField("name", queryset=Folder.objects.all())
    twin = serializers.HyperlinkedRelatedField("tags-detail", queryset=Tag.objects.all())
    tags = serializers.SlugRelatedField("label", many=True, queryset=Tag.objects.all())
    link = serializers.HyperlinkedIdentityField("things-detail")
    title = serializers.StringRelatedField(source="folder")
    key = serializers.ReadOnlyField(source="pk")
    user = serializers.HiddenField(default=1)
    tick = serializers.SerializerMethodField()

    def get_tick(self, row):
        return next(ticks)

    def validate_slug(self, value):
        return value.upper()

    def validate_big(self, value):
        raise serializers.ValidationError("No longer allowed.")


class Collections(serializer_for(Sampler, ["things", "table", "whole", "folder_id"])):
    things = serializers.MultipleChoiceField(choices=["a"])
    table = serializers.HStoreField()
    whole = serializers.ModelField(Sampler._meta.get_field("whole"))
    folder_id = serializers.IntegerField(max_value=0)


def stored():
    """As the database has it, past Django's converters."""
    names = [field.column for field in Sampler._meta.fields if field.name not in ("last_modified", "sync_position")]
    with connection.cursor() as cursor:
        cursor.execute(f"SELECT {', '.join(map(connection.ops.quote_name, names))} FROM files_sampler")
        rows = [[bytes(cell) if isinstance(cell, memoryview) else cell for cell in row] for row in cursor.fetchall()]
    return rows, sorted(Sampler.tags.through.objects.values_list())


@pytest.mark.slow
@pytest.mark.parametrize("serializer", [serializer_for(Sampler), Lossy, Collections], ids=["stock", "lossy", "lists"])
def test_a_record_that_is_sent_back_changes_nothing(mount_all, media, ann, serializer):
    mount_all(things=viewset_for(Sampler, serializer_class=serializer), tags=viewset_for(Tag))

    @settings(max_examples=25)
    @given(st.fixed_dictionaries(COLUMNS), st.lists(st.booleans(), min_size=3, max_size=3), st.booleans())
    def check(columns, deleted, is_abroad):
        with transaction.atomic(), timezone.override("America/St_Johns" if is_abroad else "UTC"):
            folder = Folder.objects.create(name=columns["char"])
            tags = [Tag.objects.create(code=code, label="same") for code in "ab"]
            row = Sampler.objects.create(folder=folder, twin=tags[0], **columns)
            row.tags.set(tags)
            for related in itertools.compress([folder, *tags], deleted):
                type(related).objects.filter(pk=related.pk).update(deleted=True)
            before = stored()
            url = f"/api/things/{row.pk}"
            record = ann.data(url)
            accepted(ann.send("PUT", url, record))
            accepted(ann.send("PATCH", url, record))
            accepted(ann.send("PATCH", url, record, content_type="application/merge-patch+json"))
            accepted(upload(ann, "PUT", url, data=record))
            assert stored() == before
            transaction.set_rollback(True)

    check()


def notes(fields, queryset=None, **declared):
    serializer = type("NoteSerializer", (serializer_for(Note, fields),), declared)
    return viewset_for(Note, serializer_class=serializer, queryset=Note.objects.all() if queryset is None else queryset)


def test_only_the_value_that_changes_is_validated(mount, ann):
    note = Note.objects.create(owner=ann.user, text=" padded ", slug="not a slug")
    url = f"{mount(notes(['text', 'slug', 'stars']))}/{note.pk}"
    record = accepted(ann.send("PUT", url, {**ann.data(url), "stars": 4}))
    assert (record["text"], record["slug"], record["stars"]) == (" padded ", "not a slug", 4)
    assert list(refusal(ann.send("PUT", url, {**record, "slug": "nor this"}), 400)["details"]["fields"]) == ["slug"]


def test_a_computed_value_is_ignored_only_in_a_copy_of_the_record(mount, ann):
    note = Note.objects.create(owner=ann.user)
    declared = {"age": serializers.SerializerMethodField(), "get_age": lambda self, row: next(ticks)}
    url = f"{mount(notes(['text', 'age', 'created'], **declared))}/{note.pk}"
    record = ann.data(url)
    accepted(ann.send("PUT", url, {name: record[name] for name in ("text", "age", "created")}))
    accepted(ann.send("PATCH", url, ann.data(f"{url}?fields=age")))
    assert "read-only" in refusal(ann.send("PATCH", url, {"age": -1}), 400)["message"]
    refusal(ann.send("PUT", url, {**record, "created": "2000-01-01T00:00:00Z"}), 400)


@pytest.mark.parametrize("method", ["PUT", "PATCH"])
def test_a_stand_in_that_is_sent_back_is_not_stored(mount, ann, method):
    row = Specimen.objects.create()
    with connection.cursor() as cursor:
        cursor.execute("UPDATE testapp_specimen SET price = 'NaN'")
        url = f"{mount(viewset_for(Specimen, ['price', 'char']))}/{row.pk}"
        accepted(ann.send(method, url, {**ann.data(url), "char": "edited"}))
        cursor.execute("""SELECT "char" FROM testapp_specimen WHERE price = 'NaN'""")
        assert cursor.fetchall() == [("edited",)]


def test_a_parent_outside_the_scopes_stays_but_cannot_be_chosen(mount, ann, bob):
    his = Project.objects.create(owner=bob.user)
    url = mount(viewset_for(Sticker, serializer_class=serializer_for(Sticker, ["project"])))
    pointing = Sticker.objects.create(owner=ann.user, project=his)
    other = Sticker.objects.create(owner=ann.user)
    assert accepted(ann.send("PUT", f"{url}/{pointing.pk}", {"project": his.pk}))["project"] == his.pk
    refusal(ann.send("PUT", f"{url}/{other.pk}", {"project": his.pk}), 400)


class Masked(serializers.CharField):
    def to_representation(self, value):
        return "***"


def test_a_guess_at_a_hidden_value_is_validated_like_any_other(mount, ann):
    note = Note.objects.create(owner=ann.user, text="secret", slug="secret")
    hidden = serializers.CharField(max_length=3, write_only=True, required=False)
    fields = {"text": Masked(max_length=3), "slug": hidden}
    url = f"{mount(notes(['text', 'slug'], **fields))}/{note.pk}"
    for name in fields:
        right = refusal(ann.send("PATCH", url, {name: "secret"}), 400)
        assert right == refusal(ann.send("PATCH", url, {name: "wrong!"}), 400)
    accepted(ann.send("PUT", url, ann.data(url)))
    assert Note.objects.get().text == "secret"


def test_related_rows_that_a_prefetch_hides_stay(mount, ann):
    note = Note.objects.create(owner=ann.user, folder=Folder.objects.create())
    note.tags.set([Tag.objects.create(code=code) for code in "abc"])
    hiding = [Prefetch("tags", Tag.objects.exclude(code="b")), Prefetch("folder", Folder.objects.none())]
    rows = Note.objects.prefetch_related(*hiding)
    for declared in ({}, {"folder": serializer_for(Folder, ["name"])(allow_null=True)}):
        url = f"{mount(notes(['tags', 'folder'], rows, **declared))}/{note.pk}"
        accepted(ann.send("PUT", url, ann.data(url)))
        assert (note.tags.count(), Note.objects.get().folder) == (3, note.folder)


def test_checks_across_fields_still_see_and_refuse(mount, ann):
    def validate(self, values):
        if values["stars"] > len(values["text"]):
            raise serializers.ValidationError("Too many stars.")
        return values

    def validate_text(self, value):
        if self.initial_data["archived"]:
            raise serializers.ValidationError("An archived note has no text.")
        return value

    note = Note.objects.create(owner=ann.user, text="abc")
    url = f"{mount(notes(['text', 'stars', 'archived'], validate=validate, validate_text=validate_text))}/{note.pk}"
    record = accepted(ann.send("PUT", url, ann.data(url)))
    assert "Too many" in refusal(ann.send("PUT", url, {**record, "stars": 4}), 400)["message"]
    assert "archived" in refusal(ann.send("PUT", url, {**record, "archived": True}), 400)["message"]


def test_a_method_that_denies_permission_still_does(mount, ann):
    def validate_text(self, value):
        raise exceptions.PermissionDenied

    note = Note.objects.create(owner=ann.user)
    url = f"{mount(notes(['text'], validate_text=validate_text))}/{note.pk}"
    refusal(ann.send("PUT", url, ann.data(url)), 403)


def test_a_value_that_the_serializer_forces_is_a_change(mount, ann):
    def to_internal_value(self, data):
        return serializers.ModelSerializer.to_internal_value(self, {**data, "stars": 0})

    note = Note.objects.create(owner=ann.user)
    url = f"{mount(notes(['stars'], to_internal_value=to_internal_value))}/{note.pk}"
    assert accepted(ann.send("PUT", url, ann.data(url)))["stars"] == 0


@pytest.mark.parametrize("name", ["folder", "folder_id"])
def test_of_two_fields_for_one_column_the_changed_one_counts(mount, ann, name):
    note = Note.objects.create(owner=ann.user, folder=Folder.objects.create())
    url = f"{mount(notes(['folder', 'folder_id'], folder_id=serializers.IntegerField()))}/{note.pk}"
    new = Folder.objects.create()
    assert accepted(ann.send("PUT", url, {**ann.data(url), name: new.pk}))["folder"] == new.pk


def test_nested_and_dotted_values_reach_the_update_as_they_are_stored(mount, ann):
    given = {}

    def update(self, row, values):
        given.update(values)
        return row

    note = Note.objects.create(owner=ann.user, folder=Folder.objects.create(name=" f "))
    note.tags.set([Tag.objects.create(code=code, label=f" {code} ") for code in "ab"])
    rows = Note.objects.prefetch_related(Prefetch("tags", Tag.objects.order_by("pk")))
    for place in (serializer_for(Folder, ["name"])(source="folder"), serializers.EmailField(source="folder.name")):
        given.clear()
        viewset = notes(["tags", "place"], rows, update=update, tags=TagSerializer(many=True), place=place)
        url = f"{mount(viewset)}/{note.pk}"
        accepted(ann.send("PUT", url, ann.data(url)))
        assert given == {"tags": [{"label": " a "}, {"label": " b "}], "folder": {"name": " f "}}


def test_an_unchanged_value_needs_no_more_queries_than_a_change(mount, ann):
    folders = [Folder.objects.create() for _ in range(2)]
    note = Note.objects.create(owner=ann.user, folder=folders[0])
    url = f"{mount(notes(['text', 'folder']))}/{note.pk}"
    counts = []
    for number, folder in enumerate(folders):
        with CaptureQueriesContext(connection) as queries:
            accepted(ann.send("PUT", url, {"text": str(number), "folder": folder.pk}))
        counts.append(len(queries))
    assert counts[0] <= counts[1]


@pytest.mark.parametrize("method", ["PUT", "PATCH"])
def test_permissions_that_are_sent_back_stay(serve, ann, bob, settings, method):
    settings.FIELDSPACE = {"MAX_LIST_VALUES": 2}
    serve(can_share_with=lambda self, principal: False)
    bob.join("editors")
    writers = [f"user:{ann.user.pk}", f"group:{bob.user.groups.get().pk}"]
    permissions = {"write": writers, "read": ["z", "b", "a", "a"]}
    Paper.objects.create(pk="one", owner=ann.user, sync_permissions=permissions)
    for caller in (ann, bob):
        body = caller.get(f"{PAPERS}/one").json()
        accepted(caller.send(method, f"{PAPERS}/one", body=body))
        assert Paper.objects.get().sync_permissions == permissions
    body["permissions"]["read"].append("c")
    assert "MAX_LIST_VALUES" in refusal(bob.send(method, f"{PAPERS}/one", body=body), 400)["message"]
