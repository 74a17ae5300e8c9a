"""Django's own ways to write, over soft-deleted rows."""

import pytest
from asgiref.sync import async_to_sync
from django.contrib import admin
from django.contrib.auth.models import User
from django.core.management import call_command
from django.db import IntegrityError, NotSupportedError
from django.forms import inlineformset_factory, modelformset_factory

from django_fieldspace.feed import Feed
from django_fieldspace.models.tables import ClearedLink
from tests.support.threads import in_parallel
from tests.testapp.models import Doc, Folder, Note, NoteProxy, Sheet, Tag

pytestmark = pytest.mark.django_db


@pytest.fixture
def user():
    return User.objects.create(username="ann")


def state(row):
    return type(row).all_objects.values_list("deleted", "sync_deletion").get(pk=row.pk)


def waited_for(method):
    @async_to_sync
    async def call(*args, **kwargs):
        return await method(*args, **kwargs)

    return call


def refreshed(folder):
    sheet = Sheet.objects.create(folder=folder)
    Sheet.objects.all().delete()
    sheet.refresh_from_db()
    Sheet.all_objects.restore()
    sheet.refresh_from_db(fields=["deleted"])
    return sheet


WAYS_TO_HOLD = {
    "created": lambda folder: Sheet.objects.create(folder=folder),
    "bulk": lambda folder: Sheet.objects.bulk_create([Sheet(folder=folder)])[0],
    "loaded": lambda folder: Sheet.objects.get(pk=Sheet.objects.create(folder=folder).pk),
    "deferred": lambda folder: Sheet.objects.defer("deleted").get(pk=Sheet.objects.create(folder=folder).pk),
    "refreshed": refreshed,
}


@pytest.mark.parametrize("way", WAYS_TO_HOLD)
def test_stale_save_does_not_revive_a_row_and_it_still_returns_with_its_parent(way):
    folder = Folder.objects.create()
    sheet = WAYS_TO_HOLD[way](folder)
    folder.delete()
    sheet.save()
    sheet.save()
    assert state(sheet) == (True, folder.sync_deletion)
    assert folder.restore()[0] == 2


def test_stale_save_does_not_delete_a_restored_row():
    deleter = Folder.objects.create()
    deleter.delete()
    loaded = Folder.all_objects.get()
    Folder.all_objects.restore()
    for folder in (deleter, loaded):
        folder.name = "edited"
        folder.save()
        assert state(folder) == (False, None)
    assert Folder.objects.get().name == "edited"


def test_setting_deleted_is_saved_once():
    folder = Folder.objects.create()
    folder.deleted = True
    folder.save(update_fields=["name"])
    folder.save()
    assert state(folder) == (True, None)
    Folder.all_objects.restore()
    folder.save()
    assert state(folder) == (False, None)


@pytest.mark.parametrize("method", ["get_or_create", "update_or_create", "aget_or_create", "aupdate_or_create"])
@pytest.mark.parametrize("key", ["pk", "code"])
def test_or_create_over_a_deleted_row_makes_a_new_one(method, key):
    Tag.objects.create(code="red", label="old").delete()
    cursor = Feed(Tag).changes().cursor
    call = getattr(Tag.objects, method)
    if method.startswith("a"):
        call = waited_for(call)
    tag, created = call(**{key: "red"}, defaults={"label": "new"})
    assert (created, state(tag)) == (True, (False, None))
    assert [change.row.label for change in Feed(Tag).changes(cursor).changes] == ["new"]
    assert call(**{key: "red"}) == (tag, False)


@pytest.mark.parametrize("method", ["get_or_create", "update_or_create"])
def test_or_create_over_a_deleted_row_through_related_managers(method, user):
    note = Note.objects.create(owner=user)
    note.delete()
    assert getattr(user.notes, method)(id=note.pk, text="other") == (note, True)
    note.tags.create(code="linked").delete()
    Tag.objects.create(code="unlinked").delete()
    for code in ("linked", "unlinked"):
        assert getattr(note.tags, method)(code=code)[1]
    assert sorted(note.tags.values_list("code", flat=True)) == ["linked", "unlinked"]


def test_or_create_that_does_not_create_keeps_the_deleted_row(user):
    note = Note.objects.create(owner=user, text="kept")
    note.delete()
    live = Note.objects.create(owner=user, slug="live")
    bob = User.objects.create(username="bob")
    with pytest.raises(IntegrityError):
        bob.notes.get_or_create(id=note.pk)
    with pytest.raises(IntegrityError):
        Note.objects.get_or_create(id=note.pk, defaults={"owner": user, "slug": "live"})
    assert Note.objects.get_or_create(slug="live", defaults={"id": note.pk, "owner": user}) == (live, False)
    assert Note.all_objects.get_or_create(id=note.pk) == (note, False)
    assert Note.all_objects.get(deleted=True).text == "kept"


@pytest.mark.django_db(transaction=True)
def test_racing_or_creates_make_one_row():
    Tag.objects.create(code="red").delete()
    results = in_parallel(*[lambda: Tag.objects.get_or_create(code="red")] * 4)
    assert sorted(created for _, created in results) == [False, False, False, True]


def posted(prefix, rows):
    data = {f"{prefix}-TOTAL_FORMS": len(rows), f"{prefix}-INITIAL_FORMS": 0}
    for number, row in enumerate(rows):
        data |= {f"{prefix}-{number}-{name}": value for name, value in row.items()}
    return data


@pytest.mark.parametrize("parent_is_saved", [True, False])
@pytest.mark.parametrize(
    ("slugs", "valid"), [(["a", "a"], False), (["a", "", "b", "a"], False), (["a", "b"], True), (["", "a", ""], True)]
)
def test_twins_in_an_inline_formset_are_a_form_error(slugs, valid, parent_is_saved, user):
    parent = user if parent_is_saved else User(username="new")
    data = posted("notes", [{"slug": slug, "text": "x"} for slug in slugs])
    formset = inlineformset_factory(User, Note, fields=["slug", "text"])(data, instance=parent)
    assert formset.is_valid() is valid
    if valid:
        parent.save()
        assert len(formset.save()) == len(slugs)
    else:
        assert "duplicate data for slug" in formset.non_form_errors()[0]


def test_twins_in_a_model_formset_are_rows_that_share_every_field(user):
    bob = User.objects.create(username="bob")
    formset = modelformset_factory(NoteProxy, fields=["owner", "slug"], can_delete=True)
    first = {"owner": user.pk, "slug": "a"}
    seconds = [first, first | {"owner": bob.pk}, first | {"DELETE": "on"}]
    assert [formset(posted("form", [first, second])).is_valid() for second in seconds] == [False, True, True]


def test_twins_in_admin_inline_rows_are_shown_as_an_error(rf, user):
    class NoteInline(admin.TabularInline):
        model = Note
        fields = ["slug"]

    class OwnerAdmin(admin.ModelAdmin):
        fields = ["username"]
        inlines = [NoteInline]

    request = rf.post("/", {"username": "ann"} | posted("notes", [{"slug": "a"}, {"slug": "a"}]))
    request.user = User.objects.create_superuser("root")
    request._dont_enforce_csrf_checks = True
    response = OwnerAdmin(User, admin.site).change_view(request, str(user.pk))
    assert "duplicate data" in str(response.context_data["errors"])
    assert not Note.all_objects.exists()


def test_upsert_on_unique_among_live_names_the_remedy_and_the_remedy_works(user):
    doc = Doc.objects.create(owner=user, slug="a")
    twin = Doc(pk=doc.pk, owner=user, slug="a", title="new")
    options = {"update_conflicts": True, "update_fields": ["title"]}
    with pytest.raises(NotSupportedError, match=r"UniqueAmongLive .*'doc_slug'.*update_or_create\(\)"):
        Doc.objects.bulk_create([twin], unique_fields=["slug"], **options)
    with pytest.raises(NotSupportedError, match="'note_slug'"):
        waited_for(NoteProxy.objects.abulk_create)([Note()], unique_fields=["slug", "owner_id"], **options)
    Doc.objects.bulk_create([twin], unique_fields=["pk"], **options)
    assert Doc.objects.get().title == "new"


@pytest.mark.parametrize("file_format", ["json", "xml"])
def test_dump_of_all_rows_loads_and_restores_whole(file_format, user, tmp_path):
    folder = Folder.objects.create()
    sheet = Sheet.objects.create(folder=folder)
    note = Note.objects.create(owner=user, folder=folder)
    note.tags.create(code="live")
    note.tags.create(code="gone").delete()
    folder.delete()
    dump = str(tmp_path / f"dump.{file_format}")
    call_command("dumpdata", "testapp", "django_fieldspace", all=True, format=file_format, output=dump, verbosity=0)
    assert note.tags.count() == 1
    for model in (Note, Tag, Folder):
        model.all_objects.all().hard_delete()
    ClearedLink.objects.all().delete()
    call_command("loaddata", dump, verbosity=0)
    assert (note.tags.count(), Sheet.objects.count()) == (1, 0)
    Tag.all_objects.restore()
    Folder.all_objects.restore()
    assert (note.tags.count(), Note.objects.get().folder, Sheet.objects.get()) == (2, folder, sheet)


def test_dump_of_live_rows_has_no_link_to_a_deleted_one(user, tmp_path):
    Note.objects.create(owner=user).tags.create(code="gone").delete()
    dump = tmp_path / "dump.json"
    call_command("dumpdata", "testapp", output=str(dump), verbosity=0)
    assert '"tags": []' in dump.read_text()
