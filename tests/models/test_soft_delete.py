import pytest
from django.contrib.auth.models import User
from django.core.exceptions import ValidationError
from django.db import IntegrityError, transaction
from django.db.models import ProtectedError, RestrictedError
from django.forms import modelform_factory

from tests.testapp.models import Folder, Lease, Note, NoteProxy, Remark, Sheet, Tag, Task, Visit

pytestmark = pytest.mark.django_db


@pytest.fixture
def user():
    return User.objects.create(username="ann")


def live(model):
    return set(model.objects.all())


def test_deleted_rows_are_hidden_from_relations_and_prefetches(user):
    folder = Folder.objects.create()
    kept, gone = (Note.objects.create(owner=user, folder=folder) for _ in range(2))
    red, blue = Tag.objects.create(code="red"), Tag.objects.create(code="blue")
    kept.tags.add(red, blue)
    gone.tags.add(red)
    gone.delete()
    blue.delete()
    assert list(folder.notes.all()) == list(red.notes.all()) == list(user.notes.all()) == [kept]
    assert list(kept.tags.all()) == [red]
    [note] = Folder.objects.prefetch_related("notes__tags").get().notes.all()
    assert (note, list(note.tags.all())) == (kept, [red])
    assert set(Note.all_objects.all()) == {kept, gone}
    assert NoteProxy.objects.count() == 1


def test_delete_cascades_to_soft_children_and_leaves_the_others():
    top = Folder.objects.create()
    inner = Folder.objects.create(parent=top)
    Sheet.objects.create(folder=inner)
    Remark.objects.create(about=inner)
    visit = Visit.objects.create(folder=inner)
    assert top.delete() == (4, {"testapp.Folder": 2, "testapp.Sheet": 1, "testapp.Remark": 1})
    assert (top.deleted, top.pk is None) == (True, False)
    assert live(Folder) == live(Sheet) == live(Remark) == set()
    assert live(Visit) == {visit}
    assert top.delete() == (0, {})
    assert top.restore()[0] == 4


def test_cascade_through_a_cycle_ends():
    first = Folder.objects.create()
    second = Folder.objects.create(parent=first)
    Folder.objects.filter(pk=first.pk).update(parent=second)
    assert first.delete()[0] == second.restore()[0] == 2


@pytest.mark.slow
def test_cascade_down_a_chain_deeper_than_the_recursion_limit():
    Folder.objects.bulk_create(Folder(pk=n, parent_id=n - 1 or None) for n in range(1, 1051))
    assert Folder.objects.get(pk=1).delete()[0] == 1050


def test_protect_refuses_and_changes_nothing(user):
    top = Folder.objects.create()
    note = Note.objects.create(owner=user, folder=top)
    lease = Lease.objects.create(folder=Folder.objects.create(parent=top))
    with pytest.raises(ProtectedError) as raised:
        top.delete()
    assert raised.value.protected_objects == {lease}
    assert (top.deleted, Folder.objects.count()) == (False, 2)
    assert Note.objects.values_list("folder", "last_modified").get() == (top.pk, note.last_modified)
    lease.delete()
    assert top.delete()[0] == 2


def test_restrict_gives_way_only_when_the_same_deletion_takes_the_child():
    home, pin = Folder.objects.create(), Folder.objects.create()
    Sheet.objects.create(folder=home, pinned_to=pin)
    with pytest.raises(RestrictedError):
        pin.delete()
    assert Folder.objects.all().delete()[0] == 3


def test_set_null_is_applied_and_undone_unless_the_key_has_moved_on(user):
    folder, elsewhere = Folder.objects.create(), Folder.objects.create()
    waiting, moved = (Note.objects.create(owner=user, folder=folder) for _ in range(2))
    never = Note.objects.create(owner=user)
    folder.delete()
    assert not Note.objects.filter(folder__isnull=False).exists()
    Note.objects.filter(pk=moved.pk).update(folder=elsewhere)
    folder.restore()
    assert dict(Note.objects.values_list("pk", "folder")) == {
        waiting.pk: folder.pk,
        moved.pk: elsewhere.pk,
        never.pk: None,
    }


def test_restore_undoes_that_one_deletion():
    one, two = Folder.objects.create(), Folder.objects.create()
    earlier, with_one, _ = (Sheet.objects.create(folder=folder) for folder in (one, one, two))
    earlier.delete()
    Folder.objects.all().delete()
    one.restore()
    assert (live(Folder), live(Sheet)) == ({one}, {with_one})


@pytest.mark.parametrize("together", [False, True])
def test_child_of_two_deleted_parents_comes_back_with_the_second(together):
    one, two = Folder.objects.create(), Folder.objects.create()
    sheet = Sheet.objects.create(folder=one, copy_in=two)
    for doomed in [Folder.objects.all()] if together else [one, two]:
        doomed.delete()
    one.restore()
    assert live(Sheet) == set()
    two.restore()
    assert live(Sheet) == {sheet}


def test_hard_delete_removes_deleted_children_too():
    folder = Folder.objects.create()
    Sheet.objects.create(folder=folder).delete()
    Visit.objects.create(folder=folder)
    assert folder.hard_delete()[0] == 3
    assert not Sheet.all_objects.exists()


def test_managers_do_not_offer_to_delete_everything():
    assert not any(hasattr(Folder.objects, name) for name in ("delete", "hard_delete", "adelete", "ahard_delete"))


def test_model_without_soft_deletion_is_deleted_for_good():
    Task.objects.create()
    assert Task.objects.all().delete()[0] == 1
    assert not Task._base_manager.exists()
    with pytest.raises(TypeError, match="SoftDeleteMixin"):
        Task.objects.restore()


def test_unsaved_instance_is_refused():
    with pytest.raises(ValueError, match="has not been saved"):
        Folder().delete()


def test_unique_among_live_in_the_database(user):
    Note.objects.bulk_create(Note(owner=user, slug="") for _ in range(2))
    first = Note.objects.create(owner=user, slug="a")
    Note.objects.create(owner=User.objects.create(username="bob"), slug="a")
    with pytest.raises(IntegrityError), transaction.atomic():
        Note.objects.create(owner=user, slug="a")
    first.delete()
    Note.objects.create(owner=user, slug="a")
    with pytest.raises(IntegrityError):
        first.restore()
    assert Note.all_objects.get(pk=first.pk).deleted


def test_unique_among_live_in_full_clean_and_forms(user):
    Note.objects.create(owner=user, slug="")
    Note.objects.create(owner=user, slug="old").delete()
    Note.objects.create(owner=user, slug="a").full_clean()
    for slug in ("", "old"):
        Note(owner=user, slug=slug).full_clean()
    with pytest.raises(ValidationError, match="Note with this Owner and Slug already exists"):
        Note(owner=user, slug="a").full_clean()
    form = modelform_factory(Note, fields=["owner", "slug"])
    assert [form({"owner": user.pk, "slug": slug}).is_valid() for slug in ("a", "old", "")] == [False, True, True]
