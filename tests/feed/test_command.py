import datetime
import io

import pytest
from django.core.management import CommandError, call_command

from django_fieldspace.backends.layout import prefix_for
from django_fieldspace.backends.transactions import tracker_for
from django_fieldspace.management.commands.fieldspace import age
from django_fieldspace.models.tables import ClearedLink
from django_fieldspace.testing import Replica
from tests.testapp.models import Folder, Item

pytestmark = pytest.mark.django_db(databases=["default", "other"])


def run(*arguments):
    output = io.StringIO()
    call_command("fieldspace", *arguments, stdout=output)
    return output.getvalue()


def test_status_lists_each_model_once():
    Folder.objects.create()
    (gone := Folder.objects.create()).delete()
    rows = {line.split()[0]: line.split() for line in run("status").splitlines()}
    assert rows["testapp.folder"][1:7] == ["default", "ok", str(gone.last_modified), "1", "1", "0"]
    assert rows["testapp.remote"][1] == "other"
    assert "testapp.noteproxy" not in rows


def test_status_fails_when_triggers_are_missing():
    tracker_for("default").drop(prefix_for("testapp.folder"))
    with pytest.raises(CommandError, match=r"migrate.*testapp\.folder"):
        run("status")


def test_purge_takes_only_old_tombstones_and_keeps_the_rows(monkeypatch):
    monkeypatch.setattr("django_fieldspace.feed.maintenance.BATCH", 2)
    Folder.objects.bulk_create(Folder() for _ in range(5))
    Folder.objects.all().delete()
    assert "testapp.folder: purged 0 tombstones" in run("purge", "--older-than", "1h")
    assert "testapp.folder: would purge 5 tombstones" in run("purge", "--older-than", "0", "--dry-run")
    assert run("purge", "testapp.Folder", "--older-than", "0s") == "testapp.folder: purged 5 tombstones.\n"
    assert "testapp.folder: purged 0" in run("purge", "--older-than", "0")
    assert Folder.all_objects.restore()[0] == 5


def test_purge_forgets_links_to_rows_that_cannot_be_restored():
    folders = [Item.objects.create(folder=Folder.objects.create()).folder for _ in range(2)]
    for folder in folders:
        folder.delete()
    folders[0].hard_delete()
    run("purge", "--older-than", "30d")
    assert [link.target for link in ClearedLink.objects.all()] == [str(folders[1].pk)]


def test_resync_resets_that_model_once(ann):
    folders, items = Replica(ann, "/api/folders"), Replica(ann, "/api/items")
    for step in range(3):
        folders.assert_exact()
        items.assert_exact()
        if step == 0:
            run("resync", "testapp.Folder")
    assert (folders.resyncs, items.resyncs) == (1, 0)


@pytest.mark.parametrize(
    ("text", "hours"), [("2w", 336), ("30", 720), ("1.5h", 1.5), ("90 Minutes", 1.5), ("1 day", 24)]
)
def test_ages(text, hours):
    assert age(text) == datetime.timedelta(hours=hours)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["purge", "--older-than", "3 months"], "not an age"),
        (["purge"], "--older-than"),
        (["resync", "auth.User"], "testapp.Folder"),
        (["resync", "testapp.Remote", "--database", "default"], "no table"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(CommandError, match=message):
        run(*arguments)
