import pickle

import pytest
from django.db import models
from django.db.migrations.state import ModelState
from django.test.utils import isolate_apps

from django_fieldspace.checks.models import check_model
from django_fieldspace.models import LastModifiedMixin, LiveManager, SyncModel, SyncQuerySet
from django_fieldspace.models.managers import _with_sync_methods, hides_deleted
from tests.testapp.models import Folder


class Named(models.QuerySet):
    def named(self):
        return self.exclude(name="")


class NotRemoved(models.Manager):
    def get_queryset(self):
        return super().get_queryset().exclude(name="removed")


@pytest.fixture(autouse=True)
def own_registry():
    with isolate_apps("tests.testapp"):
        yield


def model(name, /, *bases, meta=None, **body):
    body |= {"__module__": "tests.testapp.models", "Meta": type("Meta", (), meta or {})}
    return type(name, bases, body)


def base(**managers):
    return model("Base", models.Model, meta={"abstract": True}, name=models.TextField(), **managers)


def warnings_about(thing):
    return [message.id.removeprefix("fieldspace.") for message in check_model(thing)]


@pytest.mark.parametrize("mixin", [LastModifiedMixin, SyncModel])
def test_inherited_methods_are_kept_beside_ours_and_migrations_see_no_change(mixin):
    manager = Named.as_manager()
    manager.use_in_migrations = True
    thing = model("Thing", mixin, base(objects=manager))
    proxy = model("Proxy", thing, meta={"proxy": True})
    for kind in (thing, proxy):
        rows = kind.objects.named().named()
        assert isinstance(rows, SyncQuerySet)
        assert (rows.model, hides_deleted(rows)) == (kind, mixin is SyncModel)
        assert warnings_about(kind) == []
        assert ModelState.from_model(kind).managers == []


def test_keeping_a_manager_leaves_the_default_as_it_was():
    synced = model("Synced", SyncModel, base(objects=Named.as_manager()), meta={"abstract": True}, live=LiveManager())
    thing = model("Thing", synced)
    assert hasattr(thing.objects, "named")
    assert thing._default_manager.name == "live"
    assert "default_manager_name" not in ModelState.from_model(thing).options


@pytest.mark.django_db
def test_kept_queryset_can_be_pickled():
    folder = Folder.objects.create(name="a")
    rows = pickle.loads(pickle.dumps(_with_sync_methods(Named)(Folder)))
    assert list(rows.named()) == [folder]


def test_manager_that_chooses_rows_is_reported_and_the_remedy_keeps_both_filters():
    other = base(objects=NotRemoved())
    assert warnings_about(model("Thing", SyncModel, other)) == ["W111"]
    both = type("Both", (NotRemoved, LiveManager), {})
    cured = model("Cured", SyncModel, other, objects=both())
    assert warnings_about(cured) == []
    assert hides_deleted(cured.objects.all())
    assert "removed" in str(cured.objects.all().query)


def test_default_manager_of_another_name_is_reported_until_one_is_chosen():
    other = base(available=NotRemoved())
    assert warnings_about(model("Thing", LastModifiedMixin, other)) == ["W111"]
    chosen = model("Chosen", LastModifiedMixin, other, meta={"default_manager_name": "available"})
    assert warnings_about(chosen) == []
    assert warnings_about(model("After", other, LastModifiedMixin)) == []


def test_hint_for_a_one_to_one_says_to_make_it_a_foreign_key():
    [warning] = check_model(model("Thing", SyncModel, twin=models.OneToOneField("self", models.CASCADE)))
    assert "Make it a ForeignKey, and put UniqueAmongLive(fields=['twin']" in warning.hint
