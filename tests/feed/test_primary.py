"""Our router, and the functions of compat.py that the feed's reads rest on."""

import pytest
from django.db import router

from django_fieldspace import compat
from django_fieldspace.feed.primary import reading_primary
from tests.testapp.models import Folder, Remote, Tag

pytestmark = pytest.mark.django_db(databases=["default", "other"])


class ReadsElsewhere:
    def db_for_read(self, model, **hints):
        return "other"

    def db_for_write(self, model, **hints):
        if model is Tag:
            raise RuntimeError("Tags are read-only.")

    def allow_migrate(self, db, app_label, model_name=None, **hints):
        return model_name != "remote"


def test_reads_move_to_the_primary_only_inside_and_only_where_it_has_the_table(settings):
    settings.DATABASE_ROUTERS = [ReadsElsewhere()]
    with reading_primary(), reading_primary():
        assert [router.db_for_read(model) for model in (Folder, Tag, Remote)] == ["default", "other", "other"]
    assert (router.db_for_read(Folder), len(router.routers)) == ("other", 2)


def test_project_without_routers_gets_none(settings):
    settings.DATABASE_ROUTERS = []
    with reading_primary():
        assert router.routers == []


def test_loader_makes_the_instances_of_later_querysets_and_leaves_values_alone():
    class Doubling(compat.Loader):
        def load(self, rows):
            return self.load_as_django(rows) * 2

    folder = Folder.objects.create()
    rows = Doubling.attach(Folder.objects.all()).filter(pk=folder.pk)
    assert (list(rows), list(rows.iterator()), compat.yields_instances(rows)) == ([folder] * 2, [folder], True)
    assert list(Doubling.attach(Folder.objects.values_list("pk"))) == [(folder.pk,)]
