import contextlib

import pytest
from django.db import connection
from django.test.utils import CaptureQueriesContext

from django_fieldspace.signals import post_restore, post_soft_delete
from tests.support.signals import connected
from tests.testapp.models import Folder, FolderProxy, Note, Remark, Sheet

pytestmark = pytest.mark.django_db


@contextlib.contextmanager
def heard(signal, sender=None):
    calls = []

    def receiver(sender, instance, using, origin, **kwargs):
        calls.append((sender, instance.pk, instance.deleted, using, origin))

    with connected(signal, receiver, sender):
        yield calls


def test_each_row_of_a_cascade_is_announced_once():
    top = FolderProxy.objects.create()
    inner = Folder.objects.create(parent=top)
    rows = [(Folder, top.pk), (Folder, inner.pk)]
    rows.append((Sheet, Sheet.objects.create(folder=inner, copy_in=top).pk))
    rows.append((Remark, Remark.objects.create(about=inner).pk))
    Sheet.objects.create(folder=inner).delete()
    with heard(post_soft_delete) as deleted:
        top.delete()
        top.delete()
    assert sorted(deleted, key=str) == sorted(((*row, True, "default", top) for row in rows), key=str)
    roots = Folder.all_objects.filter(pk=top.pk)
    with heard(post_restore) as restored:
        roots.restore()
        roots.restore()
    assert sorted(restored, key=str) == sorted(((*row, False, "default", roots) for row in rows), key=str)


def test_row_that_waits_for_another_parent_is_announced_when_it_returns():
    one, two = Folder.objects.create(), Folder.objects.create()
    Sheet.objects.create(folder=one, copy_in=two)
    Folder.objects.all().delete()
    with heard(post_restore, Sheet) as calls:
        one.restore()
        assert calls == []
        two.restore()
    assert len(calls) == 1


def test_receiver_that_raises_undoes_the_deletion():
    def refuse(**kwargs):
        raise RuntimeError("no")

    folder = Folder.objects.create()
    Sheet.objects.create(folder=folder)
    with connected(post_soft_delete, refuse, "testapp.Sheet"), pytest.raises(RuntimeError):
        folder.delete()
    assert (folder.deleted, Folder.objects.count(), Sheet.objects.count()) == (False, 1, 1)


def test_only_the_rows_of_a_model_with_receivers_are_loaded():
    def queries_of_a_deletion():
        folder = Folder.objects.create()
        Sheet.objects.bulk_create(Sheet(folder=folder) for _ in range(20))
        with CaptureQueriesContext(connection) as queries:
            folder.delete()
        return len(queries)

    queries_of_a_deletion()  # Fills the cache of content types.
    unheard = queries_of_a_deletion()
    with heard(post_soft_delete, Note):
        assert queries_of_a_deletion() == unheard
    with heard(post_soft_delete, Sheet):
        assert queries_of_a_deletion() == unheard + 1


def test_deletion_through_the_api_is_announced(ann):
    record = ann.create("/api/notes", text="a")
    with heard(post_soft_delete, Note) as calls:
        ann.send("DELETE", f"/api/notes/{record['id']}")
    assert [str(call[1]) for call in calls] == [record["id"]]
