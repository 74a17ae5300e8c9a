import datetime
import decimal
import io
import uuid

import pytest
from django.core.management import call_command
from django.db import connection, transaction

from django_fieldspace import feed
from django_fieldspace.feed import ALL_SCOPES, Audience, Feed, ResyncRequired
from django_fieldspace.testing import Replica
from tests.support.callers import ids, refusal
from tests.testapp import models
from tests.testapp.models import Folder, Note, NoteProxy, Remote, Task

pytestmark = pytest.mark.django_db
NOW = datetime.timedelta(0)


def follow(source, cursor=0, limit=1000):
    changes, more = [], True
    while more:
        page = source.changes(cursor, limit=limit)
        changes, cursor, more = changes + page.changes, page.cursor, page.has_more
    return changes, cursor


def test_one_update_of_100_rows_paged_by_10_gives_each_once(ann):
    Folder.objects.bulk_create(Folder() for _ in range(100))
    replica = Replica(ann, "/api/folders", {"_limit": 10})
    replica.poll()
    _, cursor = follow(Feed(Folder))
    Folder.objects.update(name="renamed")
    keys = sorted(Folder.objects.values_list("pk", flat=True))
    assert sorted(change.id for change in follow(Feed(Folder), cursor, 10)[0]) == keys
    assert sorted(map(int, ids(replica.poll()))) == keys


def test_tombstone_is_shown_only_to_those_who_could_see_the_row():
    task = Task.objects.create(team="a")
    Task.objects.update(team="b")

    def seen_by(scopes):
        return [(change.id, change.deleted) for change in Feed(Task, Audience(scopes)).changes().changes]

    assert seen_by(["a"]) == [(task.pk, True)]
    assert seen_by(["b"]) == seen_by(["a", "b"]) == seen_by(ALL_SCOPES) == [(task.pk, False)]
    assert seen_by(["c"]) == seen_by([]) == []
    Task.objects.all().delete()
    assert seen_by(["a", "b"]) == seen_by(ALL_SCOPES) == [(task.pk, True)]


def test_null_scope_is_seen_only_with_all_scopes():
    Task.objects.create(team=None)
    Task.objects.create(team=None).delete()
    assert Feed(Task, Audience([None, "", "None"])).changes().changes == []
    assert len(Feed(Task, Audience(ALL_SCOPES)).changes().changes) == 2


def test_scope_longer_than_its_column_is_not_cut_to_another():
    Task.objects.create(team="0123456789")
    assert Feed(Task, Audience(["0123456789x"])).head() == Feed(Task, Audience([])).head()


def test_rows_that_a_queryset_leaves_out_come_as_deletions(ann):
    note = Note.objects.create(owner=ann.user)
    current = Feed(NoteProxy.objects.filter(archived=False), Audience([ann.user]))
    [change], cursor = follow(current)
    assert isinstance(change.row, NoteProxy)
    Note.objects.update(archived=True)
    assert [(change.id, change.row) for change in current.changes(cursor).changes] == [(note.pk, None)]


def test_cursor_of_other_scopes_is_refused():
    cursor = Feed(Task, Audience(["a"])).changes().cursor
    with pytest.raises(ResyncRequired) as raised:
        Feed(Task, Audience(["a", "b"])).changes(cursor)
    assert raised.value.reason == "access_changed"


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Feed(Task), "is scoped"),
        (lambda: Feed(models.Plain), "LastModifiedMixin"),
        (lambda: Feed(Folder, Audience(["a"])), "no sync_scope"),
        (lambda: Feed(Task, Audience("team")), "must be a list"),
        (lambda: Feed(Note, Audience([Folder(pk=1)])), "not a value of the scope"),
        (lambda: Feed(Folder).changes("nonsense"), "not a feed cursor"),
        (lambda: Feed(Folder).changes(limit=0), "at least 1"),
    ],
)
def test_misuse_is_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


def test_purge_resets_only_those_who_needed_the_tombstone(ann, bob):
    mine = Note.objects.create(owner=ann.user)
    Note.objects.create(owner=bob.user)
    behind, caught_up, idle = (Replica(caller, "/api/notes") for caller in (ann, ann, bob))
    behind.poll()
    idle.poll()
    mine.delete()
    caught_up.poll()
    assert feed.purge(Note, NOW) == 1
    error = refusal(ann.get(f"/api/notes?_since={behind.cursor}"), 410)
    assert (error["code"], error["details"]) == ("resync_required", {"reason": "purged"})
    for replica in (behind, caught_up, idle):
        replica.assert_exact()
        replica.assert_exact()
    assert [replica.resyncs for replica in (behind, caught_up, idle)] == [1, 0, 0]


def test_purging_the_tombstone_of_a_restored_row_resets_nobody(ann):
    note = Note.objects.create(owner=ann.user)
    replica = Replica(ann, "/api/notes")
    replica.poll()
    note.delete()
    note.restore()
    assert feed.purge(Note, NOW) == 1
    replica.assert_exact()
    assert replica.resyncs == 0


def test_first_pass_gets_past_the_purge_horizon():
    Folder.objects.bulk_create(Folder() for _ in range(5))
    Folder.objects.create().delete()
    feed.purge(Folder, NOW)
    assert len(follow(Feed(Folder), limit=1)[0]) == 5


def test_purge_that_lands_during_a_read_is_noticed(ann, monkeypatch):
    folder = Folder.objects.create()
    cursor = folder.last_modified
    departures = Feed.departures

    def purge_first(self, *args):
        feed.purge(Folder, NOW)
        return departures(self, *args)

    monkeypatch.setattr(Feed, "departures", purge_first)
    folder.delete()
    with transaction.atomic():
        assert ann.get(f"/api/folders?_since={cursor}").status_code == 410
        transaction.set_rollback(True)
    with pytest.raises(ResyncRequired):
        Feed(Folder).changes(cursor)


@pytest.mark.django_db(transaction=True)
def test_emptied_table_never_leaves_a_client_stale(ann):
    Folder.objects.create()
    replica = Replica(ann, "/api/folders")
    replica.poll()
    with connection.cursor() as cursor:
        cursor.execute(
            "DELETE FROM testapp_folder" if connection.vendor == "sqlite" else "TRUNCATE testapp_folder CASCADE"
        )
    replica.assert_exact()
    replica.assert_exact()
    assert (replica.records, replica.resyncs) == ({}, connection.vendor == "postgresql")


@pytest.mark.django_db(transaction=True)
@pytest.mark.parametrize("quietly", [False, True])
def test_flush_resets_the_clients(quietly):
    Folder.objects.create()
    _, cursor = follow(Feed(Folder))
    call_command("flush", interactive=False, inhibit_post_migrate=quietly)
    with pytest.raises(ResyncRequired):
        Feed(Folder).changes(cursor)


@pytest.mark.django_db(transaction=True)
def test_loading_a_dump_resets_the_clients_and_hides_no_row(tmp_path):
    Folder.objects.create()
    call_command("dumpdata", "testapp.folder", "django_fieldspace", output=tmp_path / "dump.json", stdout=io.StringIO())
    Folder.objects.bulk_create(Folder() for _ in range(2000))
    _, cursor = follow(Feed(Folder))
    call_command("loaddata", tmp_path / "dump.json", verbosity=0)
    with pytest.raises(ResyncRequired):
        Feed(Folder).changes(cursor)
    changes, cursor = follow(Feed(Folder))
    assert len(changes) == 2001
    newest = Folder.objects.create()
    assert [change.id for change in Feed(Folder).changes(cursor).changes] == [newest.pk]


def test_joining_or_leaving_a_team_costs_no_resync(ann, bob):
    Task.objects.create(team="b")
    Task.objects.create(team="a")
    ann.join("a")
    bob.join("a")
    phone, laptop, other = (Replica(caller, "/api/tasks") for caller in (ann, ann, bob))
    for teams, count in ((["a"], 1), (["a", "b"], 2), (["b"], 1), ([], 0)):
        ann.join(*teams)
        for replica in (phone, laptop, other, phone):
            replica.assert_exact()
        assert len(phone.records) == count
    assert [replica.resyncs for replica in (phone, laptop, other)] == [0, 0, 0]


@pytest.mark.parametrize(
    ("model", "key"),
    [
        (models.ByDate, datetime.date(2020, 2, 29)),
        (models.ByMoment, datetime.datetime(2020, 2, 29, 1, 2, 3, 456789, datetime.UTC)),
        (models.ByDecimal, decimal.Decimal("12.50")),
        (models.ByRelation, 7),
        (models.Tag, "Ünï code's.1"),
        (models.Note, uuid.uuid4()),
    ],
)
def test_any_kind_of_key(ann, model, key):
    models.Plain.objects.create(pk=7)
    collection = "/api/" + {models.Tag: "tags", models.Note: "notes"}.get(model, model._meta.model_name)
    replica, url = Replica(ann, collection, {"_limit": 1}), f"{collection}/{key}"
    for _ in range(2):
        assert ann.send("PUT", url, {}).status_code == 201
        assert ids(replica.poll()) == [str(key)]
        assert ann.send("PUT", url, ann.data(url)).status_code == 200
        tombstone = ann.send("DELETE", url).json()["data"]
        assert replica.poll() == [tombstone]
        assert (tombstone["id"], replica.records) == (str(key), {})


def test_names_that_need_quoting():
    group = uuid.uuid4()
    row = models.Awkward.objects.create(group=group)
    source = Feed(models.Awkward, Audience([str(group).upper()]))
    [change], cursor = follow(source)
    assert change.row == row
    models.Awkward.objects.update(group=uuid.uuid4())
    assert [(change.id, change.deleted) for change in source.changes(cursor).changes] == [(row.pk, True)]


@pytest.mark.django_db(transaction=True, databases=["default", "other"])
def test_model_in_another_database(ann):
    replica = Replica(ann, "/api/remotes")
    first = ann.create("/api/remotes", name="one")
    Remote.objects.create(name="two")
    assert len(replica.poll()) == 2
    assert ann.send("PATCH", f"/api/remotes/{first['id']}", {"name": "1"}).status_code == 200
    Remote.objects.filter(name="two").delete()
    assert feed.purge(Remote, NOW) == 1
    replica.assert_exact()
    assert [record["name"] for record in replica.records.values()] == ["1"]
    assert feed.status(Remote).database == "other"
