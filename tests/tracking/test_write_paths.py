"""However a row is written, a polling replica follows; and it never sees what was rolled back."""

import contextlib
import json
import sqlite3
import types
import uuid

import pytest
from django.contrib.auth.models import User
from django.core.management import call_command
from django.db import ProgrammingError, connection, transaction
from django.db.models import F

from django_fieldspace.testing import Replica
from tests.support.stamping import MODES, sql, stamping
from tests.testapp.models import Assignment, Folder, Note, NoteProxy, Tag, Task

pytestmark = pytest.mark.django_db(transaction=True)


@pytest.fixture(scope="module", params=MODES, autouse=True)
def mode(request, django_db_setup, django_db_blocker):
    with stamping(request.param, Assignment, Folder, Note, Tag, Task, unblock=django_db_blocker.unblock):
        yield


def stored(key):
    return Note._meta.pk.get_db_prep_value(key, connection)


def save(w, **options):
    w.note.text = "saved"
    w.note.save(**options)


def save_stale_copy(w):
    Note.objects.filter(pk=w.note.pk).update(stars=9)
    w.note.text = "stale"
    w.note.save()


def bulk_update(w):
    w.note.text, w.note.last_modified = "bulk", 5
    Note.objects.bulk_update([w.note], ["text", "last_modified"])


def upsert(w):
    notes = [Note(pk=w.note.pk, owner=w.ann, text="upserted"), Note(owner=w.ann, text="inserted")]
    Note.objects.bulk_create(notes, update_conflicts=True, update_fields=["text"], unique_fields=["id"])


def upsert_into_other_scope(w):
    moved = [Note(pk=w.note.pk, owner=w.bob)]
    Note.objects.bulk_create(moved, update_conflicts=True, update_fields=["owner"], unique_fields=["id"])


def load_fixture(w):
    fields = {"owner": w.ann.pk, "text": "loaded", "last_modified": 7, "created": "2020-01-01T00:00:00Z"}
    rows = [{"model": "testapp.note", "pk": str(key), "fields": fields} for key in (w.note.pk, uuid.uuid4())]
    (w.folder_path / "notes.json").write_text(json.dumps(rows))
    call_command("loaddata", w.folder_path / "notes.json", verbosity=0)


def raw_insert(w):
    sql(
        "INSERT INTO testapp_note (id, owner_id, text, slug, stars, archived, extra, created)"
        " VALUES (%s, %s, 'raw', '', 1, FALSE, '{}', '2020-01-01 00:00:00')",
        stored(uuid.uuid4()),
        w.ann.pk,
    )


def delete_and_create_again(w):
    key = w.note.pk
    w.note.hard_delete()
    Note.objects.create(pk=key, owner=w.ann, text="again")


def move_away_and_back(w):
    Note.objects.filter(pk=w.note.pk).update(owner=w.bob)
    Note.objects.filter(pk=w.note.pk).update(owner=w.ann, text="back")


def write_around_rolled_back_savepoint(w):
    with contextlib.suppress(ZeroDivisionError), transaction.atomic():
        w.note.hard_delete()
        raise ZeroDivisionError
    Note.objects.filter(text="other").update(stars=5)


WRITES = {
    "create": lambda w: Note.objects.create(owner=w.ann),
    "save": save,
    "save with update_fields": lambda w: save(w, update_fields=["text"]),
    "save of a stale copy": save_stale_copy,
    "save through a proxy": lambda w: NoteProxy.objects.create(owner=w.ann),
    "update": lambda w: Note.objects.update(stars=F("stars") + 1),
    "update_or_create": lambda w: Note.objects.update_or_create(pk=w.note.pk, defaults={"stars": 1}),
    "bulk_create": lambda w: Note.objects.bulk_create(Note(owner=w.ann) for _ in range(5)),
    "bulk_update": bulk_update,
    "upsert": upsert,
    "upsert into another scope": upsert_into_other_scope,
    "touch": lambda w: w.note.touch(),
    "queryset touch": lambda w: Note.objects.touch(),
    "soft delete": lambda w: w.note.delete(),
    "queryset soft delete": lambda w: Note.objects.all().delete(),
    "restore": lambda w: Note.all_objects.restore(),
    "hard delete": lambda w: w.note.hard_delete(),
    "queryset hard delete": lambda w: Note.all_objects.all().hard_delete(),
    "delete and create again": delete_and_create_again,
    "scope move": lambda w: Note.objects.filter(pk=w.note.pk).update(owner=w.bob),
    "scope move and back": move_away_and_back,
    "key change": lambda w: Note.objects.filter(text="other").update(id=uuid.uuid4()),
    "SET_NULL by hard delete": lambda w: w.folder.hard_delete(),
    "SET_NULL by soft delete": lambda w: w.folder.delete(),
    "m2m add": lambda w: w.note.tags.add(w.blue),
    "m2m remove": lambda w: w.note.tags.remove(w.red),
    "m2m clear from the far side": lambda w: w.red.notes.clear(),
    "m2m add from the far side": lambda w: w.blue.notes.add(w.note),
    "m2m target soft-deleted": lambda w: w.red.delete(),
    "m2m target hard-deleted": lambda w: w.red.hard_delete(),
    "loaddata": load_fixture,
    "raw insert": raw_insert,
    "raw update": lambda w: sql("UPDATE testapp_note SET text = 'raw'"),
    "raw update that sets stamps": lambda w: sql("UPDATE testapp_note SET stars = 0, sync_position = 1"),
    "raw soft delete": lambda w: sql("UPDATE testapp_note SET deleted = TRUE"),
    "raw delete": lambda w: sql("DELETE FROM testapp_note WHERE text = 'other'"),
    "raw m2m update": lambda w: sql("UPDATE testapp_note_tags SET tag_id = 'blue'"),
    "savepoint": write_around_rolled_back_savepoint,
}


@pytest.fixture
def world(ann, bob, tmp_path):
    folder, red = Folder.objects.create(), Tag.objects.create(code="red")
    note = Note.objects.create(owner=ann.user, text="first", folder=folder)
    note.tags.add(red)
    Note.objects.create(owner=ann.user, text="other")
    Note.objects.create(owner=ann.user, text="binned").delete()
    replicas = [Replica(caller, "/api/notes") for caller in (ann, bob)]
    for replica in replicas:
        replica.poll()
    blue = Tag.objects.create(code="blue")
    return types.SimpleNamespace(
        ann=ann.user,
        bob=bob.user,
        note=note,
        folder=folder,
        red=red,
        blue=blue,
        replicas=replicas,
        folder_path=tmp_path,
    )


def assert_follows(world):
    assert world.replicas[0].poll()
    for replica in world.replicas:
        replica.assert_exact()
        assert set(replica.records) == {str(note.pk) for note in replica.client.user.notes.all()}
        assert replica.resyncs == 0


# Several statements are stamped together in a transaction, and apart outside one.
SEVERAL = ["save of a stale copy", "delete and create again", "scope move and back", "savepoint", "m2m add"]


@pytest.mark.parametrize(("name", "in_transaction"), [*((x, False) for x in WRITES), *((x, True) for x in SEVERAL)])
def test_write_reaches_the_replica_unless_rolled_back(world, name, in_transaction):
    cursors, key = [replica.cursor for replica in world.replicas], world.note.pk
    with transaction.atomic():
        WRITES[name](world)
        transaction.set_rollback(True)
    assert [replica.poll() for replica in world.replicas] == [[], []]
    assert [replica.cursor for replica in world.replicas] == cursors

    world.note, world.folder, world.red = Note.objects.get(pk=key), Folder.objects.get(), Tag.objects.get(pk="red")
    with transaction.atomic() if in_transaction else contextlib.nullcontext():
        WRITES[name](world)
    assert_follows(world)


def test_cascade_from_an_untracked_model_leaves_tombstones(ann, root):
    ann.join("a")
    task = Task.objects.create(team="a")
    helper = User.objects.create(username="helper")
    Assignment.objects.create(task=task, user=helper)
    replica = Replica(ann, "/api/tasks")
    assert replica.poll()[0]["helpers"] == [helper.pk]
    helper.delete()
    assert replica.poll()[0]["helpers"] == []


def test_editing_an_explicit_through_row_restamps_the_owner_once(ann):
    task = Task.objects.create(team="a")
    assignment = Assignment.objects.create(task=task, user=ann.user)
    before = Task.objects.get().last_modified
    assignment.role = "lead"
    assignment.save()
    assert Task.objects.get().last_modified > before


def test_another_program_is_seen(world):
    statement = "UPDATE testapp_note SET text = 'outside'"
    if connection.vendor == "sqlite":
        other = sqlite3.connect(connection.settings_dict["NAME"])
        other.execute("PRAGMA recursive_triggers = ON")
    else:
        other = connection.Database.connect(**connection.get_connection_params())
        other.execute("SET search_path = ''")
        statement = statement.replace("testapp_note", "public.testapp_note")
    with contextlib.closing(other):
        other.execute(statement)
        other.commit()
    assert_follows(world)


@pytest.mark.postgresql
def test_role_with_rights_on_the_table_alone_is_tracked(world):
    role = f"writer_{uuid.uuid4().hex[:8]}"
    sql(f"CREATE ROLE {role}; GRANT SELECT, UPDATE ON testapp_note TO {role}; SET ROLE {role}")
    try:
        sql("UPDATE testapp_note SET deleted = TRUE WHERE text = 'first'")
        sql("CREATE TEMPORARY TABLE own (n int)")
        with pytest.raises(ProgrammingError, match="permission denied"):
            sql("CREATE TRIGGER own AFTER TRUNCATE ON own EXECUTE FUNCTION fieldspace__truncated('', 'testapp.note')")
    finally:
        sql(f"RESET ROLE; DROP OWNED BY {role}; DROP ROLE {role}")
    assert_follows(world)


@pytest.mark.postgresql
@pytest.mark.parametrize("name", ["update", "soft delete", "raw delete", "m2m add", "m2m target soft-deleted"])
def test_writes_under_immediate_constraints(world, name):
    with transaction.atomic():
        sql("SET CONSTRAINTS ALL IMMEDIATE")
        WRITES[name](world)
    assert_follows(world)


@pytest.mark.sqlite
@pytest.mark.parametrize("policy", ["REPLACE", "IGNORE"])
def test_insert_with_a_conflict_policy(ann, bob, policy):
    ann.join("a")
    bob.join("b")
    task = Task.objects.create(team="a")
    replicas = [Replica(caller, "/api/tasks") for caller in (ann, bob)]
    for replica in replicas:
        replica.poll()
    sql(f"INSERT OR {policy} INTO testapp_task (id, team, title) VALUES (%s, 'b', ''), (99, 'b', '')", task.pk)
    for replica in replicas:
        replica.assert_exact()
        assert replica.resyncs == 0
    assert [len(replica.records) for replica in replicas] == ([0, 2] if policy == "REPLACE" else [1, 1])
