"""A push replaces a row as a PUT does."""

import uuid

import pytest
from django.db import connection, models
from django.db.models.functions import Now
from django.forms.models import model_to_dict
from django.urls import include, path
from rest_framework import serializers

from django_fieldspace.contrib.icar.backings import Location, ModelBacking
from django_fieldspace.routers import FieldSpaceRouter
from django_fieldspace.viewsets import ResourceViewSet
from tests.contrib.icar import urls
from tests.support.callers import refusal
from tests.support.icar import Follower, grant, push, pushed, resource, run, sent_deletion
from tests.testapp.models import Folder, Item, Note, Sheet, Tag

FIELDS = ["name", "nick", "year", "order", "age", "min_age", "ref", "seen", "secret", "folder", "tags"]


class ItemSerializer(serializers.ModelSerializer):
    class Meta:
        model = Item
        fields = FIELDS
        extra_kwargs = {
            "year": {"default": 1999},
            "age": {"default": lambda: 7},
            "secret": {"write_only": True},
        }


class ItemViewSet(ResourceViewSet):
    queryset = Item.objects.all()
    serializer_class = ItemSerializer


class Items(ModelBacking):
    queryset = Item.objects.all()
    serializer_class = ItemSerializer
    resource_type = "item"
    location = Location("herd", "1")
    source_id_prefix = "item-"


router = FieldSpaceRouter()
router.register("items", ItemViewSet)
urlpatterns = [*urls.urlpatterns, path("api/", include(router.urls))]


@pytest.fixture
def items(configure, settings, db):
    configure(DATASETS={"inbox": {"PUSH": True, "MODELS": [f"{__name__}.Items"]}})
    settings.ROOT_URLCONF = __name__


@pytest.fixture
def give_default(monkeypatch):
    """Declare a column of Item anew, with a default."""

    def give_default(name, **default):
        column = Item._meta.get_field(name)
        for option, value in default.items():
            monkeypatch.setattr(column, option, value)
        # Django caches how a field gets its default.
        for cached in ("_get_default", "_db_default_expression"):
            monkeypatch.setitem(vars(column), cached, getattr(type(column), cached).func(column))
        # On SQLite, Django writes a db_default into the statement. PostgreSQL takes it from the table.
        if column.has_db_default() and connection.vendor == "postgresql":
            with connection.schema_editor() as editor:
                sql, params = editor.db_default_sql(column)
                editor.execute(f"ALTER TABLE testapp_item ALTER COLUMN {name} SET DEFAULT {sql}", params)

    return give_default


def full_row():
    numbers = {"year": 1, "order": 2, "age": 3, "min_age": 4}
    others = {"ref": uuid.uuid4(), "seen": "2020-01-01T00:00:00Z"}
    folder = Folder.objects.create()
    row = Item.objects.create(name="old", nick="old", secret="old", folder=folder, **numbers, **others)
    row.tags.add(Tag.objects.get_or_create(code="t")[0])
    return row


def item(row, **content):
    return resource(f"item-{row.pk}", kind="item", **content)


def values(row):
    return model_to_dict(Item.objects.get(pk=row.pk), FIELDS)


@pytest.mark.parametrize("over_tombstone", [False, True])
def test_the_same_omissions_give_the_same_row_by_put_and_by_push(items, root, give_default, over_tombstone):
    home = Folder.objects.create()
    give_default("min_age", default=lambda: 18)
    give_default("folder", default=home.pk)
    by_put = full_row()
    by_push = full_row()
    if over_tombstone:
        Item.objects.all().delete()

    response = root.send("PUT", f"/api/items/{by_put.pk}", {"name": "new"})
    assert response.status_code == (201 if over_tombstone else 200), response.content
    assert pushed(root, item(by_push, name="new")) == {"stored": 1}

    assert values(by_push) == values(by_put)
    assert values(by_push) == {
        "name": "new",
        "nick": None,
        "ref": None,
        "seen": None,
        "order": 0,  # The model's constants.
        "min_age": 18,  # The model's callable.
        "year": 1999,
        "age": 7,  # The serializer's.
        "folder": home.pk,
        "tags": [],
        "secret": "" if over_tombstone else "old",
    }
    assert pushed(root, item(by_push, name="new")) == {"unchanged": 1}


@pytest.mark.parametrize(
    "default", [{"default": lambda: 18}, {"default": models.NOT_PROVIDED, "db_default": 18, "blank": True}]
)
def test_an_omission_alone_is_a_change_once(items, root, give_default, default):
    give_default("min_age", **default)
    row = full_row()
    pushed(root, item(row, min_age=5))
    assert [pushed(root, item(row)) for _ in range(2)] == [{"stored": 1}, {"unchanged": 1}]
    assert values(row)["min_age"] == 18


def test_a_write_only_field_is_a_change_only_when_it_differs(items, root):
    row = full_row()
    outcomes = [pushed(root, item(row, secret=secret)) for secret in ("a", "a", "", "")]
    assert outcomes == [{"stored": 1}, {"unchanged": 1}] * 2


@pytest.mark.parametrize(("name", "default"), [("ref", {"default": uuid.uuid4}), ("seen", {"db_default": Now()})])
def test_a_default_that_is_new_each_time_does_not_make_a_repeat_a_change(items, root, give_default, name, default):
    give_default(name, **default)
    row = full_row()
    old = values(row)[name]
    assert pushed(root, item(row, name="new")) == {"stored": 1}
    first = values(row)
    assert first[name] not in (old, None)
    assert pushed(root, item(row, name="new")) == {"unchanged": 1}
    assert values(row) == first


def test_a_peer_that_drops_a_field_does_not_echo_for_ever(items, root, remote, give_default):
    give_default("ref", default=uuid.uuid4)
    full_row()
    run("icar_push", "inbox", remote.url)
    [echo] = remote.sent()
    del echo["ref"]
    remote.page("1", echo)
    remote.page("1")
    assert "1 unchanged" in run("icar_pull", remote.url, "inbox")
    assert "nothing new" in run("icar_push", "inbox", remote.url)


def test_a_default_for_creation_alone_leaves_an_update_alone(items, root, monkeypatch):
    monkeypatch.setitem(ItemSerializer.Meta.extra_kwargs, "year", {"default": serializers.CreateOnlyDefault(1999)})
    row = full_row()
    assert pushed(root, item(row)) == {"stored": 1}
    assert values(row)["year"] == 1
    assert pushed(root, item(row)) == {"unchanged": 1}


def test_a_default_that_refers_to_nothing_is_refused(items, root, give_default):
    row = full_row()
    give_default("folder", default=999_999)
    assert refusal(push(root, item(row)), 409)["details"]["path"] == "folder"


def test_a_refused_push_leaves_a_deleted_row_restorable(items, root):
    row = full_row()
    before = values(row)
    row.delete()
    refusal(push(root, item(row, year="never")), 400)
    row.restore()
    assert values(row) == before


def test_a_push_over_a_deleted_row_keeps_the_rows_that_refer_to_it(root):
    folder = Folder.objects.create(name="old")
    sheet = Sheet.objects.create(folder=folder)
    folder.delete()
    pushed(root, resource(f"test/testapp.folder/{folder.pk}", kind="folder"), dataset="own")
    assert Sheet.all_objects.get(pk=sheet.pk).folder.name == ""


def test_a_deleted_row_that_returns_elsewhere_is_still_deleted_where_it_was(root, ann, bob):
    grant(ann, str(ann.user.pk), scheme="user")
    row = Note.objects.create(owner=ann.user)
    follower = Follower(ann, "own").caught_up()
    row.delete()
    pushed(root, resource(str(row.pk), bob.user.pk, kind="note", scheme="user"), dataset="own")
    assert follower.poll() == [sent_deletion(str(row.pk), ann.user.pk, kind="note", scheme="user", source="test")]
