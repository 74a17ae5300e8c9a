"""Partitioned tables along a scope's path."""

import pytest
from django.contrib.auth.models import Group
from django.core.management import CommandError, call_command
from django.db import IntegrityError, transaction

from django_fieldspace.checks.database import check_triggers
from django_fieldspace.testing import Replica
from tests.paths.models import Comment, Project, Task
from tests.support.stamping import altered, replaced, sql

pytestmark = [pytest.mark.postgresql, pytest.mark.django_db(transaction=True)]

PARTITIONED = """
CREATE TABLE {table} (LIKE aside INCLUDING DEFAULTS) PARTITION BY LIST ({column});
CREATE TABLE doc_a PARTITION OF {table} FOR VALUES IN (1);
CREATE TABLE doc_rest PARTITION OF {table} DEFAULT"""


def partitioned(table, column):
    return replaced(table, PARTITIONED.format(table=table, column=column))


def migrate():
    call_command("migrate", verbosity=0)


class Followers:
    """Each is in a team, which has a project with a task and a comment. All have the team's key."""

    def __init__(self, *callers):
        self.replicas = []
        for key, caller in enumerate(callers, 1):
            caller.user.groups.add(Group.objects.create(pk=key, name=key))
            project = Project.objects.create(pk=key, team_id=key)
            Comment.objects.create(pk=key, task=Task.objects.create(pk=key, project=project))
            self.replicas.append(Replica(caller, "/api/comments"))
        assert self.held() == [["1"], ["2"]]

    def held(self):
        for replica in self.replicas:
            replica.assert_exact()
            assert replica.resyncs == 0
        return [sorted(replica.records) for replica in self.replicas]


def forgetting_keys_to(table):
    """Those of the other tables go with the table that is put aside, where no new row is."""
    keys = sql(
        "SELECT conrelid::regclass::text, conname, pg_get_constraintdef(oid) FROM pg_constraint"
        " WHERE confrelid = to_regclass(%s)",
        table,
    )
    drop = [f"ALTER TABLE {holder} DROP CONSTRAINT {name}" for holder, name, _ in keys]
    add = [
        f"TRUNCATE {holder} CASCADE; ALTER TABLE {holder} ADD CONSTRAINT {name} {rule}" for holder, name, rule in keys
    ]
    return altered("; ".join(["SELECT", *drop]), "; ".join(["SELECT", *add]))


@pytest.fixture
def silenced(settings):
    settings.SILENCED_SYSTEM_CHECKS = ["fieldspace.W221"]


@pytest.mark.parametrize(
    ("table", "column"), [("paths_project", "team_id"), ("paths_task", "project_id"), ("paths_comment", "task_id")]
)
def test_rows_follow_a_move_between_partitions_at_any_level(mode, silenced, ann, bob, table, column):
    with forgetting_keys_to(table), partitioned(table, column):
        migrate()
        followers = Followers(ann, bob)
        sql(f"UPDATE {table} SET {column} = 2 WHERE id = 1")
        assert followers.held() == [[], ["1", "2"]]
        sql(f"UPDATE doc_rest SET {column} = NULL WHERE id = 2")
        assert followers.held() == [[], ["1"]]
        sql(f"UPDATE {table} SET {column} = 1")
        assert followers.held() == [["1", "2"], []]
        sql("UPDATE paths_project SET team_id = 2")
        assert followers.held() == [[], ["1", "2"]]


def test_a_parent_whose_partitions_can_leave_rows_behind_is_refused_with_a_remedy_that_works(settings, ann, bob):
    with forgetting_keys_to("paths_project"), partitioned("paths_project", "team_id"):
        with pytest.raises(CommandError, match=r"W221.*Give paths_task\.project_id a foreign key"):
            migrate()
        assert {message.id for message in check_triggers(["default"])} == {"fieldspace.W221"}
        settings.SILENCED_SYSTEM_CHECKS = ["fieldspace.W221"]
        migrate()
        followers = Followers(ann, bob)
        sql("ALTER TABLE paths_project DETACH PARTITION doc_a")
        migrate()
        assert followers.held() == [[], ["2"]]
        sql("ALTER TABLE paths_project ATTACH PARTITION doc_a FOR VALUES IN (1)")
        migrate()
        assert followers.held() == [["1"], ["2"]]


def test_a_parent_behind_a_foreign_key_needs_nothing(mode, ann, bob):
    holders = ("paths_comment", "paths_digest")
    add = [f"ALTER TABLE {name} ADD CONSTRAINT held FOREIGN KEY (task_id) REFERENCES paths_task" for name in holders]
    drop = [f"ALTER TABLE {name} DROP CONSTRAINT held" for name in holders]
    with forgetting_keys_to("paths_task"), partitioned("paths_task", "id"):
        sql("ALTER TABLE paths_task ADD PRIMARY KEY (id)")
        with altered("; ".join(add), "; ".join(drop)):
            migrate()
            followers = Followers(ann, bob)
            sql("UPDATE doc_a SET project_id = 2")
            assert followers.held() == [[], ["1", "2"]]
            with pytest.raises(IntegrityError), transaction.atomic():
                sql("ALTER TABLE paths_task DETACH PARTITION doc_a")


def test_partitioning_by_the_kept_column_is_refused():
    with (
        partitioned("paths_comment", "sync_scope_team_id"),
        pytest.raises(CommandError, match=r"partitioned by sync_scope_team_id.*another column"),
    ):
        migrate()
