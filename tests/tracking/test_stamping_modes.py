"""What holds in both stamping modes on PostgreSQL, and what sets them apart."""

import contextlib
import functools

import pytest
from django.core.management import call_command
from django.db import connection, transaction
from django.db.models import F

from django_fieldspace.backends.postgresql.operations import CHANNEL
from django_fieldspace.backends.transactions import tracker_for
from django_fieldspace.checks.models import check_stamping
from django_fieldspace.feed import status
from django_fieldspace.models import stamp_now
from django_fieldspace.models.fields import PositionField
from django_fieldspace.models.tables import Clock
from django_fieldspace.testing import Replica
from tests.support.callers import Caller, ids
from tests.support.servers import wait_until
from tests.support.stamping import set_mode, sql, stamping
from tests.support.threads import Session, in_parallel, someone_waits
from tests.testapp.api import NoteViewSet
from tests.testapp.models import Doc, Folder, Note, NoteProxy, Tag

pytestmark = pytest.mark.django_db(transaction=True)
postgresql = pytest.mark.postgresql


@pytest.fixture(params=["commit", "write"])
def mode(request, transactional_db):
    with stamping(request.param, Doc, Folder, Note):
        yield request.param


@pytest.fixture
def on_write(transactional_db):
    with stamping("write", Doc, Folder, Note):
        yield


def head(model):
    return Clock.objects.get(model=model._meta.label_lower).head


def updates_of(table):
    [(count,)] = sql("SELECT pg_stat_get_xact_tuples_updated(%s::regclass)", table)
    return count


@postgresql
def test_stamps_rise_through_savepoints_early_stamps_and_forced_stamps(mode):
    first = Folder.objects.create()
    ahead = first.last_modified + 10**7
    with transaction.atomic():
        with contextlib.suppress(ZeroDivisionError), transaction.atomic():
            Folder.objects.create()
            stamp_now()
            raise ZeroDivisionError
        second = Folder.objects.create()
        stamp_now()
        assert head(Folder) == second.last_modified > first.last_modified
        first.touch(last_modified=ahead)
        Folder.objects.bulk_create(Folder() for _ in range(3))
        with contextlib.suppress(ZeroDivisionError), transaction.atomic():
            Folder.objects.touch()
            raise ZeroDivisionError
    stamps = list(Folder.objects.order_by("sync_position").values_list("last_modified", flat=True))
    assert stamps == [second.last_modified, ahead, ahead + 1, ahead + 2, ahead + 3]
    assert head(Folder) == ahead + 3


@postgresql
def test_collection_precondition_sees_a_write_that_commits_during_the_request(mode, ann, mount):
    class Interrupted(NoteViewSet):
        def perform_create(self, serializer):
            in_parallel(lambda: Note.objects.create(owner=ann.user, text="meanwhile"))
            serializer.save()

    assert ann.send("POST", "/api/notes", {}, If_Match=ann.get("/api/notes")["ETag"]).status_code == 201
    url = mount(Interrupted)
    assert ann.send("POST", url, {"text": "mine"}, If_Match=ann.get(url)["ETag"]).status_code == 412
    assert sorted(note.text for note in Note.objects.all()) == ["", "meanwhile"]


@postgresql
def test_no_commit_notifies(mode):
    other = connection.Database.connect(**connection.get_connection_params())
    with contextlib.closing(other):
        other.execute(f"LISTEN {CHANNEL}")
        other.commit()
        # By the driver, as another program would. A write through Django is announced afterwards.
        connection.ensure_connection()
        connection.connection.execute("INSERT INTO testapp_folder (name) VALUES (''); TRUNCATE testapp_doc")
        sql(f"NOTIFY {CHANNEL}, 'last'")
        assert next(other.notifies(timeout=20)).payload == "last"


@postgresql
def test_on_write_each_row_is_written_once_and_the_clock_once(on_write, ann):
    tag = Tag.objects.create(code="t")
    Note.objects.create(owner=ann.user)
    with transaction.atomic():
        before = [updates_of("testapp_note"), updates_of("fieldspace_clock")]
        for _ in range(5):
            Note.objects.update(stars=F("stars") + 1)
        Note.objects.create(owner=ann.user).tags.add(tag)
        stamp_now()
        assert [updates_of("testapp_note"), updates_of("fieldspace_clock")] == [before[0] + 5, before[1] + 1]


@postgresql
def test_on_write_writers_of_one_model_queue_and_others_do_not(on_write, ann):
    replica = Replica(ann, "/api/notes")
    with Session() as first, Session() as second:
        first.begin()
        early = first.run(lambda: Note.objects.create(owner=ann.user))
        waiting = second.start(lambda: Note.objects.create(owner=ann.user))
        wait_until(someone_waits)
        Folder.objects.create()
        assert replica.poll() == []
        first.commit().result(20)
        late = waiting.result(20)
    assert set(ids(replica.poll())) == {str(early.pk), str(late.pk)}
    assert late.last_modified > early.last_modified


@postgresql
@pytest.mark.parametrize("rival", ["PATCH", "delete", "restore", "grant"])
def test_on_write_a_writer_that_locks_its_row_first_does_not_deadlock(on_write, ann, rival):
    doc = Doc.objects.create(pk="d", owner=ann.user, deleted=rival == "restore")
    rivals = {
        "PATCH": lambda: Caller(ann.user).send("PATCH", "/api/docs/d", {"title": "x"}).json()["data"],
        "delete": doc.delete,
        "restore": doc.restore,
        "grant": lambda: doc.grant("read", "system.Everyone"),
    }
    with Session() as first, Session() as second:
        first.begin()
        first.run(lambda: Doc.objects.create(owner=ann.user))
        waiting = second.start(rivals[rival])
        wait_until(someone_waits)
        first.run(lambda: Doc.all_objects.select_for_update(nowait=True).get(pk="d"))
        first.commit().result(20)
        waiting.result(20)


@postgresql
def test_on_write_parallel_writers_get_distinct_stamps(on_write, ann):
    def write(number):
        for _ in range(10):
            with transaction.atomic():
                Note.objects.bulk_create(Note(owner=ann.user, stars=number) for _ in range(3))
                Note.objects.filter(stars=number).touch()

    in_parallel(*(functools.partial(write, number) for number in range(4)))
    assert Note.objects.values("last_modified").distinct().count() == 120


@postgresql
def test_on_write_an_update_of_no_row_takes_the_clock(on_write):
    with Session() as first, Session() as second:
        first.begin()
        first.run(lambda: Folder.objects.filter(sync_position=0).touch())
        waiting = second.start(Folder.objects.create)
        wait_until(someone_waits)
        first.commit().result(20)
        waiting.result(20)


def test_switching_modes_costs_clients_nothing(ann, monkeypatch):
    replica = Replica(ann, "/api/notes")
    field = Note._meta.get_field("sync_position")
    monkeypatch.setattr(field, "stamping", "commit")
    for mode in ("write", "commit"):
        Note.objects.create(owner=ann.user)
        assert len(replica.poll()) == 1
        field.stamping = mode
        assert status(Note).triggers == {"postgresql": "outdated", "sqlite": "ok"}[connection.vendor]
        call_command("migrate", verbosity=0)
        assert status(Note).triggers == "ok"
        assert (replica.poll(), replica.resyncs) == ([], 0)


@postgresql
@pytest.mark.parametrize(("first", "then"), [("commit", "write"), ("write", "commit")])
def test_a_migration_can_write_on_both_sides_of_a_switch(ann, first, then):
    gone = Note.objects.create(owner=ann.user)
    replica = Replica(ann, "/api/notes")
    replica.poll()
    with stamping(first, Note), transaction.atomic():
        Note.objects.bulk_create(Note(owner=ann.user) for _ in range(500))
        gone.hard_delete()
        tracker_for("default").before_altering()
        set_mode(then, [Note])
        Note.objects.bulk_create(Note(owner=ann.user) for _ in range(3))
    assert (len(replica.poll()), replica.resyncs) == (504, 0)
    assert Note.objects.filter(sync_position__lte=head(Note)).values("sync_position").distinct().count() == 503


def test_only_the_write_mode_needs_a_migration():
    assert "stamping" not in PositionField().deconstruct()[3]
    assert PositionField(stamping="write").clone().stamping == "write"


@pytest.mark.parametrize(("model", "value"), [(Folder, "writes"), (Folder, None), (NoteProxy, "write")])
def test_bad_mode_is_a_check_error(monkeypatch, model, value):
    assert check_stamping() == []
    monkeypatch.setattr(model, "sync_stamping", value)
    assert ("fieldspace.E213", model) in [(message.id, message.obj) for message in check_stamping()]
