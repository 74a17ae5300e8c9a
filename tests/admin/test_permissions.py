"""An action asks the admin of each model that it reaches, about each row."""

import pytest
from django.contrib import admin
from django.contrib.admin.models import LogEntry
from django.contrib.auth.models import User

from django_fieldspace.admin.state import StateSectionAdmin
from django_fieldspace.models.state import StateSection
from django_fieldspace.testing import Replica
from tests.admin.sites import Synced, page_of, refusing
from tests.testapp.models import Binder, Folder, Note, NoteProxy, Remark, Sheet, Tag, Visit


@pytest.fixture
def folder(db):
    return Folder.objects.create(name="top")


def act(client, action, *rows, model=Folder, **more):
    data = {"action": action, "_selected_action": [row.pk for row in rows], **more}
    query = "" if model is User else "?show=all"
    return client.post(page_of(model) + query, data)


@pytest.mark.parametrize("model", [Folder, Binder])
@pytest.mark.parametrize(("action", "permission"), [("hard_delete", "hard_delete"), ("delete", "delete")])
def test_a_childs_refusal_stops_its_parents_deletion(root, serve, folder, model, action, permission):
    other = Folder.objects.create()
    Sheet.objects.create(folder=other)
    sheet = Sheet.objects.create(folder=Folder.objects.create(parent=folder))
    serve({model: Synced, Sheet: refusing(permission, sheet)})
    assert act(root, f"{action}_selected", folder, model=model).context["perms_lacking"] == {"sheet"}
    assert act(root, f"{action}_selected", other, folder, model=model, post="yes").status_code == 403
    assert (Folder.objects.count(), Sheet.objects.count(), LogEntry.objects.count()) == (3, 2, 0)
    assert act(root, f"{action}_selected", other, model=model, post="yes").status_code == 302
    assert Sheet.objects.get() == sheet


@pytest.mark.parametrize("model", [Folder, Binder])
@pytest.mark.parametrize("permission", ["hard_delete", "delete"])
def test_a_child_of_the_same_model_is_asked_about(root, serve, folder, model, permission):
    inner = Folder.objects.create(parent=folder)
    serve({Binder: Synced, Folder: refusing(permission, inner)})
    assert act(root, f"{permission}_selected", folder, model=model, post="yes").status_code == 403
    assert Folder.objects.count() == 2


@pytest.mark.parametrize("model", [Note, NoteProxy])
def test_deleting_a_plain_parent_asks_to_remove_its_children_for_good(root, ann, serve, model):
    note = Note.objects.create(owner=ann.user)
    serve({User: Synced, model: refusing("hard_delete", note)})
    assert root.post(f"{page_of(User)}{ann.user.pk}/delete/", {"post": "yes"}).status_code == 403
    assert act(root, "delete_selected", ann.user, model=User, post="yes").status_code == 403
    assert Note.objects.count() == 1


@pytest.mark.parametrize(("permission", "base"), [("restore", Synced), ("change", admin.ModelAdmin)])
def test_restore_asks_about_each_row_that_comes_back(root, serve, folder, permission, base):
    sheet = Sheet.objects.create(folder=folder)
    other = Folder.objects.create()
    Folder.objects.all().delete()
    serve({Folder: Synced, Sheet: refusing(permission, sheet, base)})
    assert act(root, "restore_selected", folder, other).status_code == 403
    assert (Folder.objects.count(), Sheet.objects.count(), LogEntry.objects.count()) == (0, 0, 0)


def test_restore_does_not_ask_about_rows_that_it_leaves_alone(root, serve, folder):
    sheet = Sheet.objects.create(folder=folder)
    sheet.delete()
    note = Note.objects.create(owner=root.user, folder=folder)
    folder.delete()
    Note.objects.update(folder=Folder.objects.create())
    serve({Folder: Synced, Sheet: refusing("restore", sheet), Note: refusing("change", note)})
    assert act(root, "restore_selected", folder).status_code == 302
    assert (Folder.objects.count(), Sheet.objects.count()) == (2, 0)


def test_restore_asks_about_rows_whose_keys_it_puts_back(root, serve, folder):
    inner = Folder.objects.create(parent=folder)
    note = Note.objects.create(owner=root.user, folder=inner)
    folder.delete()
    serve({Folder: Synced, Note: refusing("change", note)})
    assert act(root, "restore_selected", folder).status_code == 403
    assert (Folder.objects.count(), Note.objects.get().folder) == (0, None)
    serve({Folder: Synced, Note: Synced})
    act(root, "restore_selected", folder)
    assert Note.objects.get().folder == inner


@pytest.mark.django_db(transaction=True)
def test_a_restore_that_was_asked_about_reaches_clients(root, folder):
    Note.objects.create(owner=root.user, folder=folder)
    folder.delete()
    replica = Replica(root, "/api/notes")
    replica.poll()
    act(root, "restore_selected", folder)
    assert len(replica.poll()) == 1
    replica.assert_exact()


def test_deleting_an_inlines_row_asks_about_its_cascade(root, serve, folder):
    class Children(admin.TabularInline):
        model = Folder
        fields = ["name"]

    inner = Folder.objects.create(parent=folder)
    remark = Remark.objects.create(about=inner)
    Visit.objects.create(folder=inner)
    parent = type("Parent", (Synced,), {"inlines": [Children], "fields": ["name"]})
    form = {"name": "renamed", "children-TOTAL_FORMS": 1, "children-INITIAL_FORMS": 1}
    form |= {"children-0-id": inner.pk, "children-0-DELETE": "on"}
    url = f"{page_of(Folder)}{folder.pk}/change/"
    serve({Folder: parent, Remark: refusing("delete", remark)})
    assert "lacks the permission for: remark" in root.post(url, form).text
    assert sorted(Folder.objects.values_list("name", flat=True)) == ["", "top"]
    serve({Folder: parent, Remark: Synced})
    assert root.post(url, form).status_code == 302
    assert (Folder.objects.get().name, Remark.objects.count()) == ("renamed", 0)


def test_an_editable_list_asks_about_each_changed_row(root, serve):
    free, kept = (Folder.objects.create(name=name) for name in ("free", "kept"))
    serve({Folder: refusing("change", kept, list_display=["id", "name"], list_editable=["name"])})
    form = {"form-TOTAL_FORMS": 2, "form-INITIAL_FORMS": 2, "form-0-id": free.pk, "form-1-id": kept.pk, "_save": 1}
    form["form-0-name"] = "edited"
    status = root.post(page_of(Folder), {**form, "form-1-name": "edited"}).status_code
    # Newer versions of Django pass over such a row themselves, before we are asked.
    assert (status, list(Folder.objects.filter(name="edited"))) in [(403, []), (302, [free])]
    assert root.post(page_of(Folder), {**form, "form-1-name": "kept"}).status_code == 302
    assert Folder.objects.get(name="edited") == free


def test_adding_over_a_deleted_row_asks_to_remove_it_for_good(root, serve):
    tag = Tag.objects.create(code="a", label="old")
    section = StateSection.objects.create(name="playback", value={"at": 1})
    tag.delete()
    section.delete()
    serve({Tag: refusing("hard_delete", tag), StateSection: refusing("hard_delete", section, StateSectionAdmin)})
    assert root.post(f"{page_of(Tag)}add/", {"code": "a", "label": "new"}).status_code == 403
    assert root.post(f"{page_of(StateSection)}add/", {"name": "playback", "value": "{}"}).status_code == 403
    assert (Tag.all_objects.get().label, StateSection.all_objects.get().value) == ("old", {"at": 1})
    serve({StateSection: StateSectionAdmin})
    assert root.post(f"{page_of(StateSection)}add/", {"name": "playback", "value": '{"at": 2}'}).status_code == 302
    assert StateSection.objects.get().value == {"at": 2}
