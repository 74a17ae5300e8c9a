"""Each checkpoint is one snapshot of the database, whatever is written while a client pages."""

import functools
import random
import threading

import pytest
from django.contrib.auth.models import Group
from django.db import connection, transaction
from django.db.models import F

from django_fieldspace.testing import SyncReplica
from tests.paths import api as paths_api
from tests.paths import models as paths
from tests.support.stamping import MODES, altered, stamping
from tests.support.threads import Session, in_parallel
from tests.testapp.api import NoteViewSet, viewset_for
from tests.testapp.models import Folder, Item, Note, Sheet

pytestmark = pytest.mark.django_db(transaction=True)

CHECKPOINTS = 40


@pytest.fixture
def accounts(ann, mount_all):
    """Notes and items hold 800 between them."""
    mount_all(notes=NoteViewSet, items=viewset_for(Item), folders=viewset_for(Folder), sheets=viewset_for(Sheet))
    notes = Note.objects.bulk_create(Note(owner=ann.user, stars=100) for _ in range(4))
    return notes, Item.objects.bulk_create(Item(age=100) for _ in range(4))


@pytest.fixture
def unblocked_writers():
    """With SQLite's usual journal, a commit would wait for the page to end."""
    if connection.vendor != "sqlite":
        yield
        return
    with altered("PRAGMA journal_mode = WAL", "PRAGMA journal_mode = DELETE"):
        yield


def total_in(replica):
    stars = sum(note["stars"] for note in replica.records["notes"].values())
    return stars + sum(item["age"] for item in replica.records["items"].values())


def orphans_in(replica, children, key, parents):
    return [child for child in replica.records[children].values() if str(child[key]) not in replica.records[parents]]


@transaction.atomic
def move(amount, note, item):
    Note.objects.filter(pk=note.pk).update(stars=F("stars") - amount)
    Item.objects.filter(pk=item.pk).update(age=F("age") + amount)


def race(replica, check, *writers):
    """Each request lets about one write go, so that the two overlap and the client can still catch up."""
    turns = threading.Semaphore(0)
    done = threading.Event()
    seen = {"checkpoints": 0, "unfinished": 0}

    def keep_writing(write, seed):
        chance = random.Random(seed)
        while turns.acquire() and not done.is_set():
            done.wait(chance.random() / 50)
            write(chance)

    def follow():
        try:
            while seen["checkpoints"] < CHECKPOINTS:
                turns.release()
                changes = replica.step()
                if replica.has_more:
                    seen["unfinished"] += 1
                    assert seen["unfinished"] < 100 * CHECKPOINTS
                elif changes:
                    seen["checkpoints"] += 1
                    check()
                assert not failures
        finally:
            done.set()
            turns.release(len(writers))

    def noting_failure(*args):
        try:
            keep_writing(*args)
        except Exception as error:
            failures.append(error)

    failures = []
    in_parallel(follow, *(functools.partial(noting_failure, write, seed) for seed, write in enumerate(writers)))
    assert seen["unfinished"]
    replica.assert_exact()
    check()


@pytest.mark.postgresql
@pytest.mark.parametrize("mode", MODES)
def test_sum_holds_and_no_child_lacks_its_parent_at_each_checkpoint(ann, accounts, mode):
    def transfer(chance):
        move(chance.randint(-9, 9), *map(chance.choice, accounts))

    @transaction.atomic
    def file_or_discard(chance):
        if chance.random() < 0.6:
            Sheet.objects.create(folder=Folder.objects.create())
        elif folder := Folder.objects.order_by("pk").first():
            folder.delete()

    def check():
        assert total_in(replica) == 800
        assert orphans_in(replica, "sheets", "folder", "folders") == []

    replica = SyncReplica(ann, "/api/sync", ["sheets", "notes", "folders", "items"], {"limit": 3})
    with stamping(mode, Note, Item):
        race(replica, check, transfer, transfer, file_or_discard)
    assert replica.resyncs == 0


@pytest.mark.postgresql
def test_no_child_lacks_its_parent_while_access_changes(ann, mount_all):
    mount_all(**paths_api.VIEWSETS)
    teams = [Group.objects.create(name=name) for name in "abc"]
    projects = [paths.Project.objects.create(team=team) for team in teams]
    paths.Task.objects.bulk_create(paths.Task(project=project) for project in projects)
    ann.join("a", "b")

    def hand_over(chance):
        paths.Project.objects.filter(pk=chance.choice(projects).pk).update(team=chance.choice(teams))

    def join_or_leave(chance):
        if chance.random() < 0.4:
            ann.join(*chance.sample("abc", chance.randint(1, 2)))

    def check():
        assert orphans_in(replica, "tasks", "project", "projects") == []
        assert len(replica.records["tasks"]) == len(replica.records["projects"])

    replica = SyncReplica(ann, "/api/sync", ["tasks", "projects"], {"limit": 3})
    race(replica, check, hand_over, hand_over, join_or_leave)


@pytest.mark.usefixtures("unblocked_writers")
def test_commit_between_two_collections_of_a_page_waits_for_the_next(ann, accounts):
    [note, *_], [item, *_] = accounts
    replica = SyncReplica(ann, "/api/sync", ["notes", "items"])
    replica.poll()
    move(1, note, item)
    commits = []

    def commit_before_items_are_read(execute, sql, params, many, context):
        if '"testapp_item"."age"' in sql and not commits:
            commits.append(other.run(lambda: move(10, note, item)))
        return execute(sql, params, many, context)

    with Session() as other, connection.execute_wrapper(commit_before_items_are_read):
        replica.step()
    assert (len(commits), replica.has_more, total_in(replica)) == (1, False, 800)
    assert replica.records["items"][str(item.pk)]["age"] == 101
    replica.assert_exact()


@pytest.mark.usefixtures("unblocked_writers")
def test_atomic_requests_do_not_take_the_snapshots_place(ann, accounts, monkeypatch):
    monkeypatch.setitem(connection.settings_dict, "ATOMIC_REQUESTS", True)
    test_commit_between_two_collections_of_a_page_waits_for_the_next(ann, accounts)


@pytest.mark.postgresql
def test_page_that_a_commit_overtakes_in_anothers_transaction_is_no_checkpoint(ann, accounts):
    [note, *_], [item, *_] = accounts
    replica = SyncReplica(ann, "/api/sync", ["notes", "items"])
    commits = []

    def commit_once(execute, sql, params, many, context):
        if '"testapp_item"."age"' in sql and not commits:
            commits.append(other.run(lambda: move(10, note, item)))
        return execute(sql, params, many, context)

    with Session() as other, transaction.atomic(), connection.execute_wrapper(commit_once):
        replica.step()
    assert replica.has_more
    replica.poll()
    assert total_in(replica) == 800
