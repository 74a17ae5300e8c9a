"""SQLite tables with triggers of their own."""

import pytest
from django.db import connection

from django_fieldspace.backends.base import Health
from django_fieldspace.backends.layout import layout_of
from django_fieldspace.backends.transactions import tracker_for
from django_fieldspace.feed import Audience, Feed
from django_fieldspace.testing import Replica
from tests.testapp.models import Folder, Memo

pytestmark = [pytest.mark.sqlite, pytest.mark.django_db]

NOT_STAMPING = "NEW.sync_position <= OLD.sync_position"


def run(sql):
    return tracker_for("default").fetch(sql)


@pytest.mark.parametrize("event", ["UPDATE", "UPDATE OF last_modified"])
@pytest.mark.parametrize("made", ["before ours", "after ours"])
def test_write_to_a_parent_in_the_same_table_is_delivered(ann, event, made):
    parent = Folder.objects.create()
    run(f"""CREATE TRIGGER roll_up AFTER {event} ON testapp_folder BEGIN
        UPDATE testapp_folder SET name = name || '+' WHERE id = NEW.parent_id; END""")
    if made == "before ours":
        tracker_for("default").create(layout_of(Folder, connection))
    replica = Replica(ann, "/api/folders")
    replica.poll()
    child = Folder.objects.create(parent=parent)
    replica.assert_exact()
    Folder.objects.filter(pk=child.pk).update(name="edited")
    replica.assert_exact()
    assert replica.records[str(parent.pk)]["name"].startswith("++")
    assert run("SELECT count(*) FROM fieldspace_clock WHERE stamping") == [(0,)]


def test_documented_condition_skips_the_stamping_update_and_no_write():
    run("CREATE TABLE audit (name text)")
    run(f"""CREATE TRIGGER audit AFTER UPDATE ON testapp_folder WHEN {NOT_STAMPING} BEGIN
        INSERT INTO audit VALUES (NEW.name); END""")
    folder = Folder.objects.create(name="created")
    folder.name = "saved"
    folder.save()
    Folder.objects.update(name="updated")
    folder.name = "in bulk"
    Folder.objects.bulk_update([folder], ["name"])
    run("UPDATE testapp_folder SET name = 'raw'")
    assert run("SELECT name FROM audit") == [("saved",), ("updated",), ("in bulk",), ("raw",)]


def test_permissions_that_a_trigger_sets_are_the_ones_granted():
    run("""CREATE TRIGGER share AFTER INSERT ON testapp_memo BEGIN
        UPDATE testapp_memo SET sync_permissions = '{"read": ["new"]}' WHERE id = NEW.id; END""")
    Memo.objects.create(sync_permissions={"read": ["old"]})
    assert [Feed(Memo, Audience([], principals=[name])).rows().count() for name in ("old", "new")] == [0, 1]


def test_this_versions_triggers_are_missing_without_the_nested_one():
    tracker = tracker_for("default")
    layout = layout_of(Folder, connection)
    tracker.drop(layout.prefix + "nested")
    assert tracker.health(layout) is Health.MISSING
