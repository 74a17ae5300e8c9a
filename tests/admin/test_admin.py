import re

import pytest
from django.contrib.admin.models import LogEntry
from django.contrib.auth.admin import UserAdmin
from django.contrib.auth.models import User

from django_fieldspace.admin import SyncAdminMixin
from django_fieldspace.signals import post_restore
from django_fieldspace.testing import Replica
from tests.admin.sites import staff
from tests.support.signals import connected
from tests.testapp.models import Folder, Lease, Note, Remark, Sheet, Task, Visit

FOLDERS, NOTES = "/admin/testapp/folder/", "/admin/testapp/note/"


def listed(client, url):
    return [str(row) for row in client.get(url).context["cl"].result_list]


def act(client, url, action, *rows, **more):
    data = {"action": action, "_selected_action": [row.pk for row in rows], **more}
    return client.post(f"{url}?show=all", data, follow=True)


def hidden_value(page, name):
    return re.search(rf'<input type="hidden" name="{name}" value="(\d+)"', page.text)[1]


@pytest.fixture
def binned(db):
    Folder.objects.create(name="live")
    folder = Folder.objects.create(name="binned")
    folder.delete()
    return folder


def test_filter_shows_live_rows_by_default(root, binned):
    assert listed(root, FOLDERS) == listed(root, f"{FOLDERS}?show=live") == ["live"]
    assert listed(root, f"{FOLDERS}?show=deleted") == ["binned"]
    assert listed(root, f"{FOLDERS}?show=all") == ["binned", "live"]
    assert root.get(f"{FOLDERS}?_facets=1").status_code == 200


def test_last_modified_is_readable(root, settings):
    settings.TIME_ZONE = "Europe/Helsinki"
    folder = Folder.objects.create()
    folder.touch(last_modified=1430222877724)
    for url in (FOLDERS, f"{FOLDERS}?o=2", f"{FOLDERS}{folder.pk}/change/"):
        assert "April 28, 2015, 3:07 p.m." in root.get(url).text


def test_deleted_row_can_be_opened_but_not_chosen(root, binned):
    page = root.get(f"{FOLDERS}{binned.pk}/change/")
    assert (page.status_code, "deletelink" in page.text, "This record is deleted." in page.text) == (200, False, True)
    found = root.get("/admin/autocomplete/?app_label=testapp&model_name=note&field_name=folder").json()
    assert [result["text"] for result in found["results"]] == ["live"]


def test_confirmation_lists_what_a_soft_deletion_reaches(root):
    folder = Folder.objects.create(name="<top>")
    Folder.objects.create(name="inner", parent=folder)
    Folder.objects.create(name="long gone", parent=folder).delete()
    Visit.objects.create(folder=folder)
    Note.objects.create(owner=root.user, folder=folder)
    for page in (root.get(f"{FOLDERS}{folder.pk}/delete/"), act(root, FOLDERS, "delete_selected", folder)):
        assert dict(page.context["model_count"]) == {"folders": 2}
        for text in ("Folder: &lt;top&gt;", "Folder: inner", "folder unlinked: notes (1)", "can be restored"):
            assert text in page.text
        assert "Visit" not in page.text
        assert "long gone" not in page.text
    root.post(f"{FOLDERS}{folder.pk}/delete/", {"post": "yes"})
    assert (Folder.objects.count(), Folder.all_objects.count(), Visit.objects.count()) == (0, 3, 1)


def test_protected_row_and_missing_permission_stop_a_deletion(root, ann):
    folder = Folder.objects.create()
    Sheet.objects.create(folder=folder)
    assert staff(ann, "delete_folder").post(f"{FOLDERS}{folder.pk}/delete/", {"post": "yes"}).status_code == 403
    Lease.objects.create(folder=folder)
    assert "Lease: " in root.post(f"{FOLDERS}{folder.pk}/delete/", {"post": "yes"}).text
    assert Folder.objects.count() == 1


def test_restore_action(root, binned):
    assert "Restored 1 record." in act(root, FOLDERS, "restore_selected", *Folder.all_objects.all()).text
    assert Folder.objects.count() == 2
    assert LogEntry.objects.get().change_message == "Restored."


def test_restore_action_signals_once_for_each_row_although_it_tries_first(root, binned):
    heard = []

    def note(instance, **kwargs):
        heard.append(instance.pk)

    with connected(post_restore, note, Folder):
        act(root, FOLDERS, "restore_selected", binned)
    assert heard == [binned.pk]


def test_restore_that_would_duplicate_restores_nothing(root):
    notes = [Note.objects.create(owner=root.user, slug=slug) for slug in ("free", "taken")]
    Note.objects.all().delete()
    Note.objects.create(owner=root.user, slug="taken")
    assert "Nothing was restored" in act(root, NOTES, "restore_selected", *notes).text
    assert Note.objects.count() == 1


def test_permanent_deletion_asks_first_and_lists_everything(root, binned):
    Visit.objects.create(folder=binned)
    Sheet.objects.create(folder=binned).delete()
    page = act(root, FOLDERS, "hard_delete_selected", binned)
    assert dict(page.context["model_count"]) == {"folders": 1, "visits": 1, "sheets": 1}
    assert "cannot be undone" in page.text
    assert Folder.all_objects.count() == 2
    assert "Permanently deleted 1 record." in act(root, FOLDERS, "hard_delete_selected", binned, post="yes").text
    assert (Folder.all_objects.count(), Visit.objects.count(), LogEntry.objects.count()) == (1, 0, 1)


@pytest.mark.parametrize(
    ("permission", "actions"),
    [("view", []), ("change", ["restore_selected"]), ("delete", ["delete_selected", "hard_delete_selected"])],
)
def test_actions_need_their_permissions(ann, binned, permission, actions):
    staff(ann, "view_folder", f"{permission}_folder")
    assert re.findall(r'<option value="(\w+_selected)"', ann.get(FOLDERS).text) == actions
    assert ann.get(f"{FOLDERS}{binned.pk}/change/").status_code == 200
    for action in {"restore_selected", "hard_delete_selected"} - set(actions):
        act(ann, FOLDERS, action, binned, post="yes")
    assert Folder.all_objects.get(pk=binned.pk).deleted


def test_form_refuses_to_overwrite_a_change_and_an_edit_reaches_clients(root):
    note, replica = Note.objects.create(owner=root.user, text="first"), Replica(root, "/api/notes")
    url, form = f"{NOTES}{note.pk}/change/", {"owner": root.user.pk, "text": "from the admin"}
    opened = hidden_value(root.get(url), "sync_opened_at")
    Note.objects.update(text="from a phone")
    replica.poll()
    refused = root.post(url, {**form, "sync_opened_at": opened})
    assert "changed by someone else" in refused.text
    assert "from the admin" in refused.text
    assert hidden_value(refused, "sync_opened_at") == opened
    assert replica.poll() == []
    assert root.post(url, {**form, "sync_opened_at": hidden_value(root.get(url), "sync_opened_at")}).status_code == 302
    assert replica.poll()[0]["text"] == "from the admin"


def test_editable_list_refuses_too(root):
    note = Note.objects.create(owner=root.user)
    name = f"sync_opened_at-{note.pk}"
    form = {"form-TOTAL_FORMS": 1, "form-INITIAL_FORMS": 1, "form-0-id": note.pk, "form-0-stars": 1, "_save": 1}
    opened = hidden_value(root.get(NOTES), name)
    Note.objects.update(stars=5)
    refused = root.post(NOTES, {**form, name: opened})
    assert "changed by someone else" in refused.text
    root.post(NOTES, {**form, name: hidden_value(refused, name)})
    assert Note.objects.get().stars == 5
    root.post(NOTES, {**form, name: hidden_value(root.get(NOTES), name)})
    assert Note.objects.get().stars == 1


def test_inline_refuses_to_overwrite_and_lets_other_changes_be(root):
    folder, first, second = (Folder.objects.create() for _ in range(3))
    sheet, url = Sheet.objects.create(folder=folder, copy_in=first), f"/admin/testapp/binder/{folder.pk}/change/"
    page = root.get(url)
    assert "Opened at" not in re.sub(r"<[^>]*hidden[^>]*>(\s*<[^>]*>)*[^<]*", "", page.text)
    form = {"sheets-TOTAL_FORMS": 1, "sheets-INITIAL_FORMS": 1, "leases-TOTAL_FORMS": 1, "leases-INITIAL_FORMS": 0}
    form |= {"sheets-0-id": sheet.pk, "sheets-0-copy_in": first.pk}
    form["sheets-0-sync_opened_at"] = hidden_value(page, "sheets-0-sync_opened_at")
    Sheet.objects.update(pinned_to=second)
    stamp = Sheet.objects.get().last_modified
    assert (root.post(url, form).status_code, Sheet.objects.get().last_modified) == (302, stamp)
    Sheet.objects.update(copy_in=second)
    assert "changed by someone else" in root.post(url, form).text
    assert Sheet.objects.get().copy_in == second
    root.post(url, form | {"sheets-0-sync_opened_at": hidden_value(root.get(url), "sheets-0-sync_opened_at")})
    assert (Sheet.objects.get().copy_in, Lease.objects.count()) == (first, 0)


def test_add_form_and_models_with_one_mixin(root):
    assert root.post(f"{FOLDERS}add/", {"name": "new"}).status_code == 302
    for row in (Task.objects.create(), Remark.objects.create(about=Folder.objects.get())):
        url = f"/admin/testapp/{row._meta.model_name}/"
        assert [root.get(url + path).status_code for path in ("", "add/", f"{row.pk}/change/")] == [200] * 3
        root.post(f"{url}{row.pk}/delete/", {"post": "yes"})
    assert (Task._base_manager.count(), Remark.objects.count(), Remark.all_objects.count()) == (0, 0, 1)


def test_mixin_goes_before_djangos_admin_of_users(root, serve):
    serve({User: type("Asking", (SyncAdminMixin, UserAdmin), {})})
    for page in ("", "add/", f"{root.user.pk}/change/", f"{root.user.pk}/password/"):
        assert root.get(f"/admin/auth/user/{page}").status_code == 200
