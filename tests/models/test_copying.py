"""Code that copies a model's fields takes no clock, and code that asks for the stamp gets it."""

import copy
import pickle

import pytest
from django.core import serializers
from django.db import OperationalError, connection, models, transaction
from django.db.models.signals import m2m_changed, post_delete, post_save, pre_save
from django.forms import model_to_dict
from django.test.utils import isolate_apps

from django_fieldspace.models import LastModifiedMixin
from django_fieldspace.signals import post_soft_delete
from tests.support.signals import connected
from tests.support.threads import Session
from tests.testapp.api import serializer_for
from tests.testapp.models import Folder, Item, Tag

real_transactions = pytest.mark.django_db(transaction=True)


def copy_fields(instance, **kwargs):
    return {field.name: getattr(instance, field.attname) for field in instance._meta.fields}


@pytest.fixture
def copying_receivers():
    signals = (pre_save, post_save, m2m_changed, post_delete, post_soft_delete)
    for signal in signals:
        signal.connect(copy_fields)
    yield
    for signal in signals:
        signal.disconnect(copy_fields)


def write_and_copy(model):
    row = model.objects.create()
    row.save()
    if model is Item:
        row.tags.add(Tag.objects.create(code=str(row.pk)))
    for instance in (row, model.objects.get(pk=row.pk), *model.objects.bulk_create([model()])):
        for file_format in ("json", "xml"):
            serializers.serialize(file_format, [instance])
        assert serializer_for(model)(instance).data["last_modified"] > 1_700_000_000_000
        model_to_dict(instance)
        copy_fields(copy.deepcopy(instance))
        copy_fields(pickle.loads(pickle.dumps(instance)))
        instance.full_clean()
        instance.refresh_from_db()
    row.delete()
    row.hard_delete()


def commit_without_waiting(model):
    with transaction.atomic(), connection.cursor() as cursor:
        cursor.execute("SET LOCAL lock_timeout = '500ms'")
        model.objects.create()


@pytest.mark.postgresql
@real_transactions
def test_copiers_of_two_models_in_opposite_order_neither_block_nor_deadlock(copying_receivers):
    with Session() as first, Session() as second:
        first.begin()
        second.begin()
        for one, other in ((Folder, Item), (Item, Folder)):
            first.start(lambda model=one: write_and_copy(model)).result(timeout=20)
            second.start(lambda model=other: write_and_copy(model)).result(timeout=20)
            commit_without_waiting(one)
            commit_without_waiting(other)
        for commit in [first.commit(), second.commit()]:
            commit.result(timeout=20)
    assert Folder.objects.count() == Item.objects.count() == 4


@pytest.mark.postgresql
@real_transactions
def test_explicit_read_in_a_receiver_is_final_and_holds_the_clock():
    seen = []

    def receiver(instance, **kwargs):
        seen.append(instance.last_modified)

    with Session() as session:
        session.begin()
        with connected(post_save, receiver, Folder):
            folder = session.run(Folder.objects.create)
        with pytest.raises(OperationalError, match="lock timeout"):
            commit_without_waiting(Folder)
        session.commit().result(timeout=20)
    assert seen == [Folder.objects.get(pk=folder.pk).last_modified]


@real_transactions
def test_copy_made_after_the_commit_has_the_final_stamp():
    with transaction.atomic():
        folders = [Folder.objects.create(), *Folder.objects.bulk_create([Folder(), Folder()])]
    copied = [copy_fields(folder)["last_modified"] for folder in folders]
    assert copied == list(Folder.objects.order_by("pk").values_list("last_modified", flat=True))


@isolate_apps("tests.testapp")
def test_missing_attributes_raise_their_own_errors_and_reach_other_bases():
    class Fallback:
        def __getattr__(self, name):
            return name.upper()

    class Child(LastModifiedMixin):
        parent = models.ForeignKey("self", models.CASCADE)

        class Meta:
            app_label = "testapp"

    class Lenient(LastModifiedMixin, Fallback):
        class Meta:
            app_label = "testapp"

    with pytest.raises(Child.parent.RelatedObjectDoesNotExist):
        Child().parent  # noqa: B018
    with pytest.raises(AttributeError, match="'Child' object has no attribute 'nothing'"):
        Child().nothing  # noqa: B018
    assert Lenient().nothing == "NOTHING"
