"""Partitioned and inherited tables on PostgreSQL."""

import pytest
from django.core.management import CommandError, call_command
from django.db import transaction

from django_fieldspace.api.endpoints.health import health_checks
from django_fieldspace.checks.database import check_triggers
from django_fieldspace.models.tables import Grant
from django_fieldspace.testing import Replica
from tests.support.stamping import altered, replaced, sql, stamping
from tests.testapp.models import Doc, Note, Tag

pytestmark = pytest.mark.postgresql
transactional = pytest.mark.django_db(transaction=True)

BY_TITLE = """
CREATE TABLE testapp_doc (LIKE aside INCLUDING DEFAULTS, PRIMARY KEY (id, title)) PARTITION BY LIST (title);
CREATE INDEX ON testapp_doc (sync_position);
CREATE TABLE doc_a PARTITION OF testapp_doc FOR VALUES IN ('a');
CREATE TABLE doc_rest PARTITION OF testapp_doc DEFAULT PARTITION BY HASH (id);
CREATE TABLE doc_0 PARTITION OF doc_rest FOR VALUES WITH (MODULUS 2, REMAINDER 0);
CREATE TABLE doc_1 PARTITION OF doc_rest FOR VALUES WITH (MODULUS 2, REMAINDER 1)"""


def migrate():
    call_command("migrate", verbosity=0)


def reported():
    return [(message.id, message.obj) for message in check_triggers(["default"])]


@transactional
class TestPartitionedModel:
    @pytest.fixture(params=["commit", "write"], autouse=True)
    def world(self, request, ann, bob):
        self.ann, self.bob = ann.user, bob.user
        with stamping(request.param, Doc), replaced("testapp_doc", BY_TITLE):
            migrate()
            shared = {"read": [f"user:{bob.user.pk}"]}
            Doc.objects.bulk_create(
                Doc(pk=f"d{n}", owner=ann.user, title="axy"[n % 3], sync_permissions=shared) for n in range(30)
            )
            self.replicas = [Replica(caller, "/api/docs", {"_limit": 7}) for caller in (ann, bob)]
            self.assert_exact(resyncs=0)
            yield

    def assert_exact(self, resyncs):
        rows = dict(Doc.objects.values_list("pk", "last_modified"))
        assert len(set(rows.values())) == len(rows)
        assert Grant.objects.count() == Doc.objects.exclude(sync_permissions={}).count()
        for replica in self.replicas:
            replica.assert_exact()
            assert replica.resyncs == resyncs
        assert {key: record["last_modified"] for key, record in self.replicas[0].records.items()} == dict(
            Doc.objects.filter(owner=self.ann).values_list("pk", "last_modified")
        )

    def insert(self, table, key, title):
        sql(f"INSERT INTO {table} (id, owner_id, title, slug) VALUES (%s, %s, %s, '')", key, self.ann.pk, title)

    def test_writes_through_the_parent_and_straight_into_partitions(self):
        assert reported() == []
        writes = [
            "UPDATE testapp_doc SET slug = 'all'",
            "UPDATE testapp_doc SET title = 'x' WHERE id IN ('d0', 'd3')",
            f"UPDATE testapp_doc SET title = 'a', owner_id = {self.bob.pk} WHERE id = 'd1'",
            "UPDATE testapp_doc SET title = 'a', deleted = TRUE WHERE id = 'd2'",
            "UPDATE doc_rest SET id = id || 'x', sync_permissions = '{}' WHERE id < 'd2'",
            "UPDATE doc_a SET slug = 'direct'",
            "DELETE FROM testapp_doc WHERE id IN ('d4', 'd6')",
            "DELETE FROM doc_0",
            "SET CONSTRAINTS ALL IMMEDIATE; UPDATE doc_1 SET slug = 'now'; DELETE FROM doc_a",
        ]
        for write in writes:
            with transaction.atomic():
                sql(write)
            self.assert_exact(resyncs=0)
        self.insert("doc_a", "direct", "a")
        self.assert_exact(resyncs=0)

    def test_partitions_that_come_cost_no_resync(self):
        sql("CREATE TABLE doc_b (LIKE testapp_doc INCLUDING DEFAULTS)")
        self.insert("doc_b", "loaded", "b")
        sql("ALTER TABLE testapp_doc ATTACH PARTITION doc_b FOR VALUES IN ('b')")
        sql("CREATE TABLE doc_c PARTITION OF testapp_doc FOR VALUES IN ('c')")
        self.insert("doc_c", "later", "c")
        migrate()
        self.assert_exact(resyncs=0)
        assert {"loaded", "later"} < set(self.replicas[0].records)
        sql("TRUNCATE doc_c")
        self.assert_exact(resyncs=1)

    def test_partitions_that_go_cost_a_resync(self):
        commands = [
            "TRUNCATE doc_0",
            "ALTER TABLE testapp_doc DETACH PARTITION doc_rest",
            "ALTER TABLE testapp_doc DETACH PARTITION doc_a CONCURRENTLY",
            "ALTER TABLE testapp_doc ATTACH PARTITION doc_a FOR VALUES IN ('a'); DROP TABLE doc_a",
        ]
        for count, command in enumerate(commands, 1):
            sql(command)
            self.assert_exact(resyncs=count)
        sql("TRUNCATE doc_1; DROP TABLE doc_rest")
        self.assert_exact(resyncs=len(commands))


@transactional
@pytest.mark.parametrize("mode", ["commit", "write"])
def test_partitioned_through_table(ann, mode):
    creation = """
        CREATE TABLE testapp_note_tags (id serial, note_id uuid, tag_id text) PARTITION BY LIST (tag_id);
        CREATE TABLE links_red PARTITION OF testapp_note_tags FOR VALUES IN ('red');
        CREATE TABLE links_rest PARTITION OF testapp_note_tags DEFAULT"""
    Tag.objects.bulk_create([Tag(code="red"), Tag(code="blue")])
    note = Note.objects.create(owner=ann.user)
    replica = Replica(ann, "/api/notes")
    add = f"INSERT INTO links_red (note_id, tag_id) VALUES ('{note.pk}', 'red')"
    steps = [
        (add, ["red"]),
        ("UPDATE testapp_note_tags SET tag_id = 'blue'", ["blue"]),
        ("TRUNCATE links_rest", []),
        (add, ["red"]),
        ("ALTER TABLE testapp_note_tags DETACH PARTITION links_red", []),
        ("ALTER TABLE testapp_note_tags ATTACH PARTITION links_red FOR VALUES IN ('red')", ["red"]),
    ]
    with stamping(mode, Note), replaced("testapp_note_tags", creation):
        migrate()
        for command, tags in steps:
            replica.poll()
            sql(command)
            replica.poll()
            assert replica.records[str(note.pk)]["tags"] == tags


@transactional
def test_table_that_inherits_is_tracked_through_its_parent(ann):
    creation = "CREATE TABLE doc_a (LIKE aside); CREATE TABLE testapp_doc (LIKE aside INCLUDING ALL) INHERITS (doc_a)"
    with replaced("testapp_doc", creation):
        migrate()
        Doc.objects.create(owner=ann.user)
        replica = Replica(ann, "/api/docs")
        replica.poll()
        for write in ("UPDATE doc_a SET title = 'x'", "DELETE FROM doc_a"):
            sql(write)
            assert len(replica.poll()) == 1
        assert (replica.records, replica.resyncs) == ({}, 0)


@pytest.mark.django_db(transaction=True, databases="__all__")
@pytest.mark.parametrize(("table", "model"), [("testapp_doc", Doc), ("testapp_note_tags", Note)])
def test_table_with_heirs_is_refused(table, model):
    with altered(f"CREATE TABLE heir () INHERITS ({table})", "DROP TABLE heir"):
        assert ("fieldspace.W211", model) in reported()
        assert not health_checks()["triggers"]
        with pytest.raises(CommandError, match=f"Tables inherit from {table}.*NO INHERIT"):
            migrate()
    assert reported() == []


@transactional
@pytest.mark.parametrize("key", ["last_modified", "(sync_position / 1000)"])
def test_table_partitioned_by_a_stamp_is_refused(key):
    with replaced("testapp_doc", f"CREATE TABLE testapp_doc (LIKE aside) PARTITION BY RANGE ({key})"):
        with pytest.raises(CommandError, match="partitioned by a stamp"):
            migrate()
        assert reported() == [("fieldspace.W211", Doc)]


@transactional
def test_foreign_partition_is_refused():
    creation = """
        CREATE EXTENSION file_fdw; CREATE SERVER files FOREIGN DATA WRAPPER file_fdw;
        CREATE TABLE testapp_doc (LIKE aside) PARTITION BY LIST (title)"""
    with replaced("testapp_doc", creation):
        migrate()
        attach = "CREATE FOREIGN TABLE far PARTITION OF testapp_doc DEFAULT SERVER files OPTIONS (filename '/dev/null')"
        with altered(attach, "DROP EXTENSION file_fdw CASCADE"):
            assert reported() == [("fieldspace.W211", Doc)]
            with pytest.raises(CommandError, match="far is a foreign table"):
                migrate()
