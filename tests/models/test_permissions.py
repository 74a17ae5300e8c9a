import pytest

from django_fieldspace.models.sharing import permissions_are_unsaved
from tests.testapp.models import Memo


@pytest.mark.django_db
def test_permissions_are_unsaved_from_an_edit_until_they_are_saved():
    Memo.objects.create(sync_permissions={"read": ["user:1"]})
    memo = Memo.objects.get()
    assert not permissions_are_unsaved(memo)
    memo.sync_permissions["read"].append("user:2")
    assert permissions_are_unsaved(memo)
    memo.save()
    assert not permissions_are_unsaved(memo)
