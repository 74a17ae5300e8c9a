import pytest

from django_fieldspace.models.sharing import permissions_are_unsaved
from tests.testapp.models import Doc, Memo


@pytest.mark.django_db
def test_permissions_are_unsaved_from_an_edit_until_they_are_saved():
    Memo.objects.create(sync_permissions={"read": ["user:1"]})
    memo = Memo.objects.get()
    assert not permissions_are_unsaved(memo)
    memo.sync_permissions["read"].append("user:2")
    assert permissions_are_unsaved(memo)
    memo.save()
    assert not permissions_are_unsaved(memo)


def test_saving_an_instance_from_bulk_create_does_not_undo_a_revocation(ann, bob):
    shared = {"read": [f"user:{bob.user.pk}"]}
    [doc] = Doc.objects.bulk_create([Doc(id="d", owner=ann.user, sync_permissions=shared)])
    Doc.objects.get().revoke("read", bob.user)
    doc.save()
    assert bob.data("/api/docs") == []
