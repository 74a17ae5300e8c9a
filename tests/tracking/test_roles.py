"""PostgreSQL as most projects have it: the role that migrates is no superuser."""

import re
import uuid

import pytest
from django.core.management import CommandError, call_command
from django.db import DatabaseError, transaction

from django_fieldspace.checks.database import check_triggers
from django_fieldspace.feed import Feed
from django_fieldspace.testing import Replica
from tests.support.stamping import altered, replaced, sql, stamping
from tests.testapp.models import Doc, Item, Note, Tag

pytestmark = [pytest.mark.postgresql, pytest.mark.django_db(transaction=True)]

OWNED = """
SELECT 'TABLE ' || oid::regclass FROM pg_class WHERE relnamespace = 'public'::regnamespace AND relkind = 'r'
UNION ALL SELECT 'FUNCTION ' || oid::regprocedure FROM pg_proc WHERE pronamespace = 'public'::regnamespace"""


@pytest.fixture(autouse=True)
def role(transactional_db):
    name = f"owner_{uuid.uuid4().hex[:8]}"
    sql(f"CREATE ROLE {name}; GRANT CREATE ON SCHEMA public TO {name}")
    try:
        sql(";".join(f"ALTER {thing} OWNER TO {name}" for (thing,) in sql(OWNED)))
        sql(f"SET ROLE {name}")
        yield name
    finally:
        sql(f"RESET ROLE; REASSIGN OWNED BY {name} TO CURRENT_USER; DROP OWNED BY {name}; DROP ROLE {name}")


def as_superuser(role):
    return altered("RESET ROLE", f"SET ROLE {role}")


def by_tenant(table, column):
    return altered(
        f"ALTER TABLE {table} ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY;"
        f"CREATE POLICY own ON {table} USING ({column} = current_setting('app.tenant', true))",
        f"DROP POLICY own ON {table}; ALTER TABLE {table} DISABLE ROW LEVEL SECURITY, NO FORCE ROW LEVEL SECURITY",
    )


def enter(tenant):
    sql("SELECT set_config('app.tenant', %s, true)", tenant)


def write_for(*tenants):
    with transaction.atomic():
        for tenant in tenants:
            enter(tenant)
            Item.objects.bulk_create([Item(name=tenant), Item(name=tenant, age=1)])
            Item.objects.filter(age=1).hard_delete()
            Item.objects.touch()


def test_foreign_key_to_a_table_that_may_only_be_read_and_referred_to(role, ann):
    with as_superuser(role):
        sql(f"ALTER TABLE auth_user OWNER TO CURRENT_USER; GRANT SELECT, REFERENCES ON auth_user TO {role}")
    Note.objects.create(owner=ann.user).save()
    assert len(Replica(ann, "/api/notes").poll()) == 1


def test_at_commit_hidden_rows_fail_the_commit_and_visible_ones_do_not(role):
    with by_tenant("testapp_item", "name"):
        write_for("a")
        with pytest.raises(DatabaseError, match='sync_stamping = "write"'):
            write_for("b", "c")
        # A superuser passes the policy, but the routines run as the table's owner.
        with as_superuser(role), pytest.raises(DatabaseError, match='sync_stamping = "write"'):
            Item.objects.create(name="d")
    assert [change.row.name for change in Feed(Item).changes().changes if change.row] == ["a"]


def test_on_write_one_transaction_serves_several_tenants(role, ann, bob):
    replicas = [Replica(ann, "/api/items"), Replica(ann, "/api/docs"), Replica(bob, "/api/docs")]
    shared = {"read": [f"user:{bob.user.pk}"]}
    tag = Tag.objects.create(code="t")
    with stamping("write", Item, Doc):
        Doc.objects.create(pk="old", owner=ann.user, title="a", sync_permissions=shared)
        linked = Item.objects.create(name="a")
        for replica in replicas:
            replica.poll()
        with by_tenant("testapp_item", "name"), by_tenant("testapp_doc", "title"):
            write_for("b", "c")
            with transaction.atomic():
                enter("a")
                linked.tags.add(tag)
                Doc.objects.all().delete()
                Doc.objects.create(pk="new", owner=ann.user, title="a", sync_permissions=shared)
                enter("nobody")
            with as_superuser(role):
                Item.objects.create(name="d")
    for replica in replicas:
        replica.assert_exact()
        assert replica.resyncs == 0
    assert [len(replicas[0].records), list(replicas[1].records), list(replicas[2].records)] == [4, ["new"], ["new"]]


@pytest.mark.parametrize("mode", ["commit", "write"])
def test_links_of_a_hidden_row_cannot_change_but_those_of_a_removed_one_can(mode):
    tag = Tag.objects.create(code="t")
    item = Item.objects.create(name="a")
    item.tags.add(tag)
    item.delete()
    with stamping(mode, Item), by_tenant("testapp_item", "name"):
        with pytest.raises(DatabaseError, match="many-to-many"):
            tag.delete()
        with transaction.atomic():
            enter("a")
            item.hard_delete()
    assert (Tag.objects.count(), Item.all_objects.count()) == (1, 0)


@pytest.mark.parametrize("mode", ["commit", "write"])
def test_migrate_stamps_the_rows_that_a_policy_hides(role, mode):
    with as_superuser(role), altered("SET session_replication_role = replica", "RESET session_replication_role"):
        Item.objects.bulk_create([Item(name="a"), Item(name="b")])
    assert Feed(Item).changes().changes == []
    with stamping(mode, Item), by_tenant("testapp_item", "name"):
        call_command("migrate", verbosity=0)
        assert not Item.objects.exists()
    assert len(Feed(Item).changes().changes) == 2


def test_partitions_are_refused_until_a_superuser_runs_what_the_message_says(role, ann, settings):
    creation = """
        CREATE TABLE testapp_doc (LIKE aside INCLUDING DEFAULTS) PARTITION BY LIST (title);
        CREATE TABLE doc_a PARTITION OF testapp_doc DEFAULT"""
    with replaced("testapp_doc", creation):
        with pytest.raises(CommandError, match="W212"):
            call_command("migrate", verbosity=0)
        [message] = check_triggers(["default"])
        settings.SILENCED_SYSTEM_CHECKS = [message.id]
        call_command("migrate", verbosity=0)
        settings.SILENCED_SYSTEM_CHECKS = []
        with as_superuser(role):
            sql(re.search("CREATE EVENT TRIGGER.*", message.hint)[0])
        call_command("migrate", verbosity=0)
        Doc.objects.create(owner=ann.user)
        replica = Replica(ann, "/api/docs")
        assert len(replica.poll()) == 1
        sql("DROP TABLE doc_a")
        replica.poll()
        assert replica.records == {}
