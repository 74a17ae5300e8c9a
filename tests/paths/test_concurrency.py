"""Rows are written while their ancestors move, on PostgreSQL."""

import functools
import itertools
import os
import random
import time

import pytest
from django.contrib.auth.models import Group
from django.core.management import CommandError, call_command
from django.db import DatabaseError, transaction

from django_fieldspace.feed import Audience, Feed
from django_fieldspace.models import stamp_now
from tests.paths.models import Comment, Project, Task
from tests.support.servers import wait_until
from tests.support.stamping import altered, sql
from tests.support.threads import Session, in_parallel, someone_waits

pytestmark = [pytest.mark.postgresql, pytest.mark.django_db(transaction=True)]

KEYS = (1, 2, 3)


@pytest.fixture(autouse=True)
def tree(transactional_db):
    for key in KEYS:
        Group.objects.create(pk=key, name=key)
        Project.objects.create(pk=key, team_id=key)
        Task.objects.create(pk=key, project_id=key)
        Comment.objects.create(pk=-key, task_id=key)


def assert_placed():
    for model in (Task, Comment):
        rows = model.all_objects.values_list("sync_scope_team", model.sync_scope, "sync_position")
        assert [row for row in rows if row[0] != row[1] or row[2] <= 0] == []


def move(model, key, **parent):
    return lambda: model.objects.filter(pk=key).update(**parent)


WRITES = {
    "insert": lambda: Comment.objects.create(task_id=1),
    "move in": move(Comment, -2, task=1),
    "move its parent in": move(Task, 2, project=1),
    "move its parent out": move(Task, 1, project=2),
}


@pytest.mark.parametrize("first", ["move", "write"])
@pytest.mark.parametrize("write", WRITES)
def test_a_write_and_a_move_that_cannot_see_each_other_leave_no_row_astray(write, first):
    with Session() as mover, Session() as writer:
        mover.begin()
        writer.begin()
        mover.run(move(Project, 1, team=3))
        writer.run(WRITES[write])
        order = [mover, writer] if first == "move" else [writer, mover]
        commits = [order[0].commit()]
        while not commits[0].done() and not someone_waits():
            time.sleep(0.01)
        commits.append(order[1].commit())
        for commit in commits:
            commit.result(20)
    assert_placed()


def test_a_move_waits_for_an_insert_that_has_had_its_last_look():
    with Session() as mover, Session() as writer:
        writer.begin()
        writer.run(WRITES["insert"])
        writer.run(stamp_now)
        moving = mover.start(move(Project, 1, team=3))
        while not someone_waits():
            time.sleep(0.01)
        writer.commit().result(20)
        moving.result(20)
    assert_placed()


def test_a_move_lets_go_of_its_rows_for_a_lower_move_that_needs_them():
    with Session() as upper, Session() as lower:
        lower.begin()
        lower.run(move(Task, 1, project=2))
        moving = upper.start(move(Project, 1, team=3))
        while not someone_waits():
            time.sleep(0.01)
        lower.commit().result(20)
        moving.result(20)
    assert Comment.objects.get(pk=-1).sync_scope_team_id == 2
    assert_placed()


def is_free(comment):
    with transaction.atomic():
        return bool(Comment.objects.select_for_update(no_key=True, skip_locked=True).filter(pk=comment))


def test_a_move_that_waits_for_a_row_holds_none_of_the_rows_below_it():
    with Session() as upper, Session() as lower:
        lower.begin()
        lower.run(move(Task, 1, project=2))
        moving = upper.start(move(Project, 1, team=3))
        for _ in range(5):
            wait_until(someone_waits)
            assert is_free(-1)
        lower.commit().result(20)
        moving.result(20)
    assert_placed()


def test_a_move_that_has_let_go_leaves_time_for_others_to_take_its_rows():
    def is_pausing():
        return sql("SELECT 1 FROM pg_stat_activity WHERE wait_event = 'PgSleep' AND datname = current_database()")

    first, second = Comment.objects.bulk_create(Comment(task_id=1) for _ in range(2))
    with Session() as mover, Session() as writer:
        writer.begin()
        writer.run(move(Comment, second.pk, text="edited"))
        moving = mover.start(move(Project, 1, team=3))
        wait_until(lambda: is_pausing() and is_free(first.pk), what="a pause")
        writer.run(move(Comment, first.pk, text="edited"))
        writer.commit().result(20)
        moving.result(20)
    assert_placed()


def test_at_repeatable_read_a_move_or_a_stale_insert_is_refused():
    with pytest.raises(DatabaseError, match="READ COMMITTED"), transaction.atomic():
        sql("SET TRANSACTION ISOLATION LEVEL REPEATABLE READ; UPDATE paths_project SET team_id = 1")
    with Session() as writer:
        writer.begin()
        writer.run(lambda: sql("SET TRANSACTION ISOLATION LEVEL REPEATABLE READ; SELECT 1 FROM paths_task"))
        Project.objects.update(team=3)
        with pytest.raises(DatabaseError, match="could not serialize"):
            writer.run(WRITES["insert"])


def test_migrate_refuses_forced_row_security_along_the_path():
    force = "ALTER TABLE paths_task ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY"
    undo = "ALTER TABLE paths_task DISABLE ROW LEVEL SECURITY, NO FORCE ROW LEVEL SECURITY"
    with altered(force, undo), pytest.raises(CommandError, match=r"paths\.comment.*W211.*paths_task"):
        call_command("migrate", verbosity=0)


def test_a_role_with_rights_on_the_parent_alone_moves_the_rows_below():
    role = f"mover_{os.getpid()}"
    grant = f"CREATE ROLE {role}; GRANT SELECT, UPDATE ON paths_project TO {role}"
    with altered(grant, f"DROP OWNED BY {role}; DROP ROLE {role}"), transaction.atomic():
        sql(f"SET LOCAL ROLE {role}; UPDATE paths_project SET team_id = 3")
    assert_placed()


def test_moves_are_kept_when_constraints_are_immediate():
    with transaction.atomic():
        sql("SET CONSTRAINTS ALL IMMEDIATE")
        Comment.objects.bulk_create(Comment(task_id=key) for key in KEYS)
        Project.objects.update(team=3)
    assert_placed()


def test_eight_connections_leave_each_row_in_its_scope_and_each_feed_exact(mode):
    held = {team: set() for team in KEYS}
    new_tasks = itertools.count(len(KEYS) + 1)
    cursors = dict.fromkeys(KEYS, 0)

    def poll():
        for team in KEYS:
            page = Feed(Comment, Audience([team])).changes(cursors[team], limit=10_000)
            assert not page.has_more
            cursors[team] = page.cursor
            for change in page.changes:
                (held[team].discard if change.deleted else held[team].add)(change.id)

    def work(seed):
        choose = random.Random(seed).choice
        own = [Comment.objects.create(task_id=choose(KEYS)).pk]
        for _ in range(12):
            action = choose(["insert", "insert", "edit", "move", "delete", "move task", "move project", "add task"])
            with transaction.atomic():
                comment = Comment._base_manager.filter(pk=choose(own))
                if action == "insert":
                    own.append(Comment.objects.create(task_id=choose(KEYS)).pk)
                elif action == "edit":
                    comment.update(text="edited")
                elif action == "move":
                    comment.update(task=choose(KEYS))
                elif action == "delete":
                    comment.delete()
                elif action == "move task":
                    move(Task, choose(KEYS), project=choose(KEYS))()
                elif action == "move project":
                    move(Project, choose(KEYS), team=choose(KEYS))()
                else:
                    Comment.objects.create(task=Task.objects.create(pk=next(new_tasks), project_id=choose(KEYS)))
                time.sleep(choose([0, 0.002, 0.01]))
            # A later move would put a stray row right, so each commit is looked at.
            assert_placed()

    for number in range(4):
        in_parallel(*(functools.partial(work, number * 8 + seed) for seed in range(8)))
        poll()
        for team in KEYS:
            assert held[team] == set(Comment.objects.filter(task__project__team=team).values_list("pk", flat=True))
