"""Tests that need this project's settings."""

import contextlib
import json
import re
import uuid

import pytest
import reversion
import tablib
from auditlog.models import LogEntry
from django.contrib.auth import authenticate
from django.core.management import call_command
from django.db import connection
from django.db.migrations.state import ModelState
from django.db.models.signals import post_save
from import_export.resources import modelresource_factory
from rest_framework import serializers
from reversion.models import Version
from simple_history.utils import bulk_create_with_history, bulk_update_with_history

from django_fieldspace.backends.transactions import tracker_for
from django_fieldspace.declarations import is_shareable, is_soft, is_synced
from django_fieldspace.feed import ALL_SCOPES, Audience, Feed
from django_fieldspace.models import deletion
from django_fieldspace.models.tables import Clock
from django_fieldspace.signals import post_restore, post_soft_delete
from django_fieldspace.testing import Replica
from django_fieldspace.viewsets import ResourceViewSet
from tests.companions.depot.models import Crate, Fruit, Jar, Shelf, Slot, Step, Topic
from tests.companions.shop.models import Label, Manual, Member, Order, Product, Review, Warranty
from tests.support.callers import Caller
from tests.support.servers import ROOT
from tests.support.threads import Session

pytestmark = pytest.mark.django_db(transaction=True)
ProductResource = modelresource_factory(Product)


class WholeProduct(serializers.ModelSerializer):
    class Meta:
        model = Product
        fields = "__all__"


@pytest.fixture
def member():
    return Caller(Member.objects.create_user("ann", password="secret"))


def changes(cursor=0):
    return Feed(Product, Audience(ALL_SCOPES)).changes(cursor)


def use_every_package(model):
    with reversion.create_revision():
        row = model.objects.create()
        row.name = f"row {row.pk}"
        row.save()
    row.tracker.changed()
    row.refresh_from_db()
    model.objects.get(pk=row.pk).save()
    bulk_update_with_history(bulk_create_with_history([model()], model), model, ["name"])
    if model is Product:
        row.labels.add(Label.objects.create())
        assert WholeProduct(row).data["last_modified"] > 0
        ProductResource().import_data(ProductResource().export(Product.objects.filter(pk=row.pk)), raise_errors=True)
        row.delete()
        row.hard_delete()


@pytest.mark.postgresql
def test_writers_of_two_models_in_opposite_order_neither_wait_nor_deadlock():
    with Session() as first, Session() as second, Session() as third:
        for session in (first, second, third):
            session.run(lambda: connection.cursor().execute("SET lock_timeout = '2s'"))
        first.begin()
        second.begin()
        first.run(lambda: use_every_package(Product))
        second.run(lambda: use_every_package(Order))
        first.run(lambda: use_every_package(Order))
        second.run(lambda: use_every_package(Product))
        third.run(lambda: (Product.objects.create(), Order.objects.create()))
        for commit in [first.commit(), second.commit()]:
            commit.result(timeout=20)
    assert Order.objects.filter(sync_position__gt=0).count() == 5
    assert Order.history.count() == 11


def test_history_table_is_not_synced():
    product = Product.objects.create(name="a")
    history = Product.history.model
    assert (is_synced(history), is_soft(history), is_shareable(history)) == (False, False, False)
    assert [trigger for trigger in tracker_for("default").installed().values() if "historical" in trigger.table] == []
    assert not Clock.objects.filter(model__contains="historical").exists()
    assert Product.history.get().last_modified == product.last_modified


@pytest.mark.parametrize("model", [Crate, Jar])
def test_a_model_with_a_scope_path_keeps_its_history(model):
    ann, bob = (Member.objects.create(username=name) for name in ("ann", "bob"))
    row = model.objects.create(shelf=Shelf.objects.create(keeper=ann))
    row.shelf = Shelf.objects.create(keeper=bob)
    row.save()
    assert model.objects.get().sync_scope_keeper == bob
    row.history.earliest().instance.save()
    assert (model.objects.get().sync_scope_keeper, row.history.count()) == (ann, 3)


def test_going_back_to_a_historical_record_reaches_the_feed():
    product = Product.objects.create(name="old")
    product.name = "new"
    product.save()
    cursor = changes().cursor
    product.history.earliest().instance.save()
    assert [change.row.name for change in changes(cursor).changes] == ["old"]


def test_reverting_a_version_revives_the_row_in_the_feed():
    with reversion.create_revision():
        product = Product.objects.create(name="old")
    product.delete()
    cursor = changes().cursor
    Version.objects.get_for_object(product).get().revert()
    assert [change.row.name for change in changes(cursor).changes] == ["old"]


def test_auditlog_and_field_tracker_see_an_edit():
    product = Product.objects.create(name="old")
    product.name = "new"
    assert product.tracker.changed() == {"name": "old"}
    product.save()
    assert product.tracker.changed() == {}
    assert LogEntry.objects.get(action=LogEntry.Action.UPDATE).changes_dict == {"name": ["old", "new"]}


@pytest.fixture
def receivers_from_the_manual():
    page = (ROOT / "docs" / "databases.md").read_text()
    names = {"Note": Review}
    for block in re.findall(r"```python\n(.*?)```", page, re.DOTALL):
        if "post_soft_delete" in block:
            exec(block, names)
    yield
    assert post_soft_delete.disconnect(names["log_deletion"], Review)
    assert post_restore.disconnect(names["log_restoration"], Review)


def test_manuals_receivers_record_each_row_of_a_cascade(receivers_from_the_manual):
    product = Product.objects.create()
    review = Review.objects.create(product=product)
    product.delete()
    product.restore()
    entries = LogEntry.objects.get_for_object(review).order_by("pk")
    assert [(entry.action, entry.changes_dict) for entry in entries] == [
        (LogEntry.Action.DELETE, {"deleted": ["False", "True"]}),
        (LogEntry.Action.UPDATE, {"deleted": ["True", "False"]}),
    ]
    history = review.history.order_by("history_id")
    assert [(entry.history_type, entry.deleted) for entry in history] == [("+", False), ("~", True), ("~", False)]


@pytest.mark.parametrize("file_format", ["csv", "json"])
@pytest.mark.parametrize("emptied", [False, True])
def test_import_export_takes_its_own_export(file_format, emptied):
    shared = Product.objects.create(name="a", sync_permissions={"read": ["user:1"]})
    shared.labels.add(Label.objects.create())
    Product.objects.create(name="b")
    rows = Product.objects.order_by("pk").values_list("pk", "name", "labels", "sync_permissions", "sync_deletion")
    before = list(rows)
    text = ProductResource().export().export(file_format)
    if emptied:
        Product.objects.all().hard_delete()
    cursor = changes().cursor
    result = ProductResource().import_data(tablib.Dataset().load(text, file_format), raise_errors=True)
    assert not result.has_validation_errors()
    assert list(rows.all()) == before
    assert sorted(change.row.name for change in changes(cursor).changes) == ["a", "b"]


def test_serializer_of_all_fields_shows_the_mixins_columns_and_writes_none():
    sent = {"name": "a", "deleted": True, "last_modified": 5, "sync_permissions": {"read": ["system.Everyone"]}}
    serializer = WholeProduct(data=sent)
    serializer.is_valid(raise_exception=True)
    product = serializer.save()
    assert json.loads(json.dumps(serializer.data)) == {
        "id": product.pk,
        "name": "a",
        "labels": [],
        "last_modified": Product.objects.get().last_modified,
        "deleted": False,
        "sync_deletion": None,
        "sync_permissions": {},
    }
    assert not WholeProduct(data={"name": "a"}).is_valid()
    product.delete()
    assert WholeProduct(data={"name": "a"}).is_valid()


def test_user_model_keeps_its_manager_and_needs_no_migration_for_it():
    call_command("createsuperuser", username="root", email="root@example.com", interactive=False, verbosity=0)
    ann = Member.objects.create_user("ann", password="secret")
    assert authenticate(username="ann", password="secret") == ann
    assert Member.objects.touch() == 2
    assert ModelState.from_model(Member).managers == []


def test_reverse_one_to_one_to_a_deleted_row_is_null_in_the_api(member):
    label = Label.objects.create()
    kept, gone = (Manual.objects.create(product=Product.objects.create(), title="t") for _ in range(2))
    for manual in (kept, gone):
        manual.product.labels.add(label)
        manual.product.grant("write", member.user)
    gone.delete()
    url = f"/api/products/{gone.product_id}"

    def shown(*records):
        return {record["manual"]: (record["nested"], record["title"]) for record in records}

    both = {kept.pk: ({"title": "t"}, "t"), None: (None, None)}
    assert shown(*member.data("/api/products")) == both
    assert shown(*member.data("/api/products?_since=0")) == both
    assert shown(*member.data(f"/api/labels/{label.pk}")["products"]) == both
    assert shown(member.data(url)) == {None: (None, None)}
    assert shown(member.send("PATCH", url, {"name": "x"}).json()["data"]) == {None: (None, None)}
    gone.restore()
    assert member.data(url)["manual"] == gone.pk


def test_remedy_for_a_one_to_one_lets_it_be_made_again(member):
    product = Product.objects.create(sync_permissions={"write": [f"user:{member.user.pk}"]})
    first = member.create("/api/warranties", product=product.pk)
    assert member.send("POST", "/api/warranties", {"product": product.pk}).status_code == 409
    Warranty.objects.get(pk=first["id"]).delete()
    second = member.create("/api/warranties", product=product.pk)
    assert str(product.warranty_set.get().pk) == second["id"]


def served(mount, model, fields, **own):
    meta = type("Meta", (), {"model": model, "fields": fields})
    serializer = type("Serializer", (serializers.ModelSerializer,), {"Meta": meta, **own})
    return mount(type("Things", (ResourceViewSet,), {"queryset": model.objects.all(), "serializer_class": serializer}))


@contextlib.contextmanager
def recipe(receiver, signal, model):
    """Connect a receiver of the manual's."""
    blocks = re.findall(r"```python\n(.*?)```", (ROOT / "docs" / "databases.md").read_text(), re.DOTALL)
    names = {model.__name__: model}
    exec(next(block for block in blocks if f"def {receiver}" in block), names)
    try:
        yield
    finally:
        assert signal.disconnect(names[receiver], model)


@pytest.mark.parametrize("query", ["sort=name", "sort=-name", "_sort=name&_since=0"])
def test_translated_field_is_sorted_in_the_callers_language_and_no_row_is_skipped(member, mount, query):
    names = {"apple": "Apfel", "pear": "Birne", "cherry": "Kirsche", "fig": "Feige", "date": None}
    for english, german in names.items():
        Fruit.objects.create(name_en=english, name_de=german)
    url = f"{served(mount, Fruit, ['name'])}?{query}&_limit=1"
    for language, expected in (("de", ["Apfel", "Birne", "Feige", "Kirsche", "date"]), ("en", sorted(names))):
        member.defaults["HTTP_ACCEPT_LANGUAGE"] = language
        assert [fruit["name"] for fruit in member.everything(url)] == expected[:: -1 if "-" in query else 1]


def test_key_that_a_deletion_cleared_is_restored_in_a_model_with_a_composite_key(member):
    jar = Jar.objects.create(shelf=Shelf.objects.create(keeper=member.user))
    Slot.objects.create(row=1, code=uuid.uuid4(), day="2030-01-01", jar=jar)
    jar.delete()
    assert Slot.objects.get().jar is None
    jar.restore()
    assert Slot.objects.get().jar == jar


def test_composite_key_is_read_as_the_last_release_wrote_it():
    key = uuid.uuid4()
    assert deletion._key_from(str((1, key)), Slot) == (1, str(key))


def test_manuals_receiver_gives_a_restored_row_an_order_of_its_own():
    first, *others = (Step.objects.create() for _ in range(3))
    first.delete()
    with recipe("move_to_the_end", post_restore, Step):
        first.restore()
    assert list(Step.objects.all()) == [*others, first]
    assert len(set(Step.objects.values_list("order", flat=True))) == 3


def test_manuals_receiver_keeps_the_names_of_a_nodes_ancestors_current(member, mount):
    def get_trail(self, topic):
        return [above.name for above in Topic.objects.get_ancestors(topic)]

    url = served(mount, Topic, ["trail"], trail=serializers.SerializerMethodField(), get_trail=get_trail)
    top, other = (Topic.objects.add_root({"name": name}) for name in ("top", "other"))
    middle = Topic.objects.add_child(top, {"name": "middle"})
    leaf = Topic.objects.add_child(middle, {"name": "leaf"})
    replica = Replica(member, url)
    replica.poll()
    top.refresh_from_db()
    top.name = "renamed"
    with recipe("restamp_descendants", post_save, Topic):
        top.save()
    replica.assert_exact()
    assert replica.records[str(leaf.pk)]["trail"] == ["renamed", "middle"]
    Topic.objects.move(middle, other, "last-child")
    replica.assert_exact()
    assert replica.records[str(leaf.pk)]["trail"] == ["other", "middle"]
