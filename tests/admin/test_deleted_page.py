"""A deleted record's page."""

import re

import pytest
from django.contrib.admin.models import LogEntry
from django.test import Client

from django_fieldspace.testing import Replica
from tests.admin.sites import Synced, form_of, page_of, refusing, restore, staff, synced
from tests.testapp.models import Binder, Doc, Folder, Lease, Note, Sheet, Visit

BANNER = "This record is deleted."


@pytest.fixture
def note(root):
    note = Note.objects.create(owner=root.user, text="<b>kept</b>", slug="a")
    note.delete()
    return note


def controls(page):
    """The names of what can be edited or pressed in the record's form."""
    form = re.search(r'<form[^>]* id="\w+_form".*?</form>', page.text, re.S)[0]
    tags = re.findall(r"<(?:input|select|textarea)[^>]*>", form)
    return [re.search(r'name="([^"]*)"', tag)[1] for tag in tags if not re.search("hidden|disabled", tag)]


def test_page_says_so_above_its_title_and_is_read_only(root, note):
    page = root.get(form_of(note))
    assert page.text.index(BANNER) < page.text.index("<h1>Deleted note</h1>")
    assert controls(page) == []
    assert "&lt;b&gt;kept" in page.text
    assert "icon-yes" not in page.text


def test_button_restores_and_the_page_is_a_form_again(root, note):
    replica = Replica(root, "/api/notes")
    replica.poll()
    page = restore(root, note)
    assert "Restored 1 record." in page.text
    assert BANNER not in page.text
    assert {"text", "_save"} <= set(controls(page))
    assert [record["id"] for record in replica.poll()] == [str(note.pk)]
    assert "Restored 0 records." in restore(root, note).text
    assert LogEntry.objects.get().change_message == "Restored."


def test_button_needs_the_permission_a_token_and_a_record(root, ann, note):
    page = staff(ann, "view_note").get(form_of(note))
    assert "permission to restore" in page.text
    assert "_fieldspace_restore" not in page.text
    assert restore(ann, note).status_code == 403
    strict = Client(enforce_csrf_checks=True)
    strict.force_login(root.user)
    assert restore(strict, note).status_code == 403
    assert restore(root, Note()).status_code == 404
    assert Note.objects.count() == 0


def test_button_asks_each_model_that_it_reaches(root, serve):
    folder = Folder.objects.create()
    sheet = Sheet.objects.create(folder=folder)
    folder.delete()
    serve({Folder: Synced, Sheet: refusing("restore", sheet)})
    assert restore(root, folder).status_code == 403
    assert Folder.objects.count() == 0


def test_button_explains_a_unique_value_that_is_taken(root, note):
    Note.objects.create(owner=root.user, slug="a")
    page = restore(root, note)
    assert "Nothing was restored" in page.text
    assert BANNER in page.text


def test_page_warns_of_a_parent_that_would_stay_deleted(root):
    sheet = Sheet.objects.create(folder=Folder.objects.create())
    sheet.folder.delete()
    assert "Its folder is deleted too" in root.get(form_of(sheet)).text
    Folder.all_objects.update(deleted=False)
    assert "deleted too" not in root.get(form_of(sheet)).text


def test_form_that_was_open_during_the_deletion_keeps_its_edits_and_saves_nothing(root, note):
    page = root.post(form_of(note), {"owner": root.user.pk, "text": "typed meanwhile"})
    assert "has been deleted, so your edits were not saved" in page.text
    assert "typed meanwhile" in page.text
    assert Note.all_objects.get().text == "<b>kept</b>"


def test_editable_list_refuses_to_change_a_deleted_row(root, note):
    form = {"form-TOTAL_FORMS": 1, "form-INITIAL_FORMS": 1, "form-0-id": note.pk, "form-0-stars": 4, "_save": 1}
    assert "has been deleted" in root.post(f"{page_of(Note)}?show=all", form).text
    assert Note.all_objects.get().stars == note.stars


def test_inlines_and_sharing_are_read_only_too(root):
    binder = Binder.objects.create()
    Visit.objects.create(folder=binder)
    doc = Doc.objects.create(owner=root.user)
    doc.grant("read", root.user)
    binder.delete()
    doc.delete()
    Lease.objects.create(folder=binder)
    assert controls(root.get(form_of(binder))) == controls(root.get(form_of(doc))) == []
    assert "root (user)" in root.get(form_of(doc)).text


def test_projects_own_template_and_prepopulated_fields_are_kept(root, serve, note, settings, tmp_path):
    (tmp_path / "own.html").write_text(
        '{% extends "admin/change_form.html" %}{% block form_top %}Our own words{% endblock %}'
    )
    settings.TEMPLATES = [settings.TEMPLATES[0] | {"DIRS": [tmp_path]}]
    serve({Note: synced(change_form_template="own.html", prepopulated_fields={"slug": ["text"]})})
    page = root.get(form_of(note))
    assert BANNER in page.text
    assert "Our own words" in page.text


def test_green_tick_in_the_list_means_live(root, note):
    Note.objects.create(owner=root.user, text="live")
    page = root.get(f"{page_of(Note)}?show=all&o=1")
    assert re.findall(r'field-is_live"><img src="[^"]*icon-(\w+)', page.text) == ["no", "yes"]
