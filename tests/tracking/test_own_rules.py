"""PostgreSQL tables with triggers and constraints of their own."""

import contextlib

import pytest
from django.db import DatabaseError, IntegrityError, transaction

from django_fieldspace.checks.database import check_triggers
from django_fieldspace.feed import Feed
from django_fieldspace.testing import Replica
from tests.support.servers import wait_until
from tests.support.stamping import altered, sql, stamping
from tests.support.threads import Session, someone_waits
from tests.testapp.models import Folder, Item, Tag

pytestmark = [pytest.mark.postgresql, pytest.mark.django_db(transaction=True)]

REMEDY = 'sync_stamping = "write"'
#: The condition in docs/databases.md.
NOT_STAMPING = "coalesce(current_setting('fieldspace.stamping', true), '') = ''"
AUDIT = "INSERT INTO testapp_plain (name) VALUES (TG_OP); RETURN NULL;"
EXCLUSION = "ALTER TABLE testapp_item ADD CONSTRAINT own EXCLUDE USING gist (int4range(min_age, age) WITH &&)"
DROP_CONSTRAINT = "ALTER TABLE testapp_item DROP CONSTRAINT own"


def own_trigger(event, body, when="TRUE", table="testapp_item"):
    return altered(
        f"CREATE FUNCTION own() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN {body} END $$;"
        f"CREATE TRIGGER own {event} ON {table} FOR EACH ROW WHEN ({when}) EXECUTE FUNCTION own()",
        "DROP FUNCTION own CASCADE",
    )


def audited():
    return [name for (name,) in sql("SELECT name FROM testapp_plain ORDER BY id")]


def warned():
    return [message for message in check_triggers(["default"]) if message.id == "fieldspace.W210"]


HAZARDS = {
    "the trigger own": lambda: own_trigger("AFTER UPDATE", AUDIT),
    "trigger own": lambda: own_trigger("AFTER UPDATE", AUDIT, "OLD.age <> NEW.age OR OLD IS DISTINCT FROM NEW"),
    "the exclusion constraint own": lambda: altered(EXCLUSION, DROP_CONSTRAINT),
    "the deferrable unique constraint own": lambda: altered(
        "ALTER TABLE testapp_item ADD CONSTRAINT own UNIQUE (year) DEFERRABLE INITIALLY DEFERRED", DROP_CONSTRAINT
    ),
    "the rule own": lambda: altered(
        "CREATE RULE own AS ON UPDATE TO testapp_item DO ALSO NOTHING", "DROP RULE own ON testapp_item"
    ),
    "forced row-level security": lambda: altered(
        "ALTER TABLE testapp_item ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY",
        "ALTER TABLE testapp_item DISABLE ROW LEVEL SECURITY, NO FORCE ROW LEVEL SECURITY",
    ),
}


@pytest.mark.parametrize("hazard", HAZARDS)
def test_check_finds_the_table_and_names_the_remedy(hazard):
    with HAZARDS[hazard]():
        [message] = warned()
        assert (message.obj, hazard in message.msg, REMEDY in message.hint) == (Item, True, True)
        with stamping("write", Item):
            assert check_triggers(["default"]) == []


@pytest.mark.parametrize(
    ("event", "when"), [("AFTER INSERT OR UPDATE", NOT_STAMPING), ("AFTER INSERT OR UPDATE OF name", "TRUE")]
)
def test_trigger_that_skips_stamping_fires_once_a_write_and_is_not_reported(event, when):
    with own_trigger(event, AUDIT, when):
        Item.objects.create().save()
        assert (audited(), warned()) == (["INSERT", "UPDATE"], [])


def test_trigger_that_waits_for_other_columns_to_change_is_not_reported():
    with own_trigger("AFTER UPDATE", AUDIT, 'OLD.nick IS DISTINCT FROM NEW.nick OR NEW."order" <> OLD."order"'):
        Item.objects.create()
        assert (audited(), warned()) == ([], [])


def test_on_write_an_audit_trigger_fires_once_a_write():
    with own_trigger("AFTER INSERT OR UPDATE OR DELETE", AUDIT), stamping("write", Item):
        item = Item.objects.create()
        item.save()
        item.hard_delete()
        assert audited() == ["INSERT", "UPDATE", "DELETE"]


@pytest.mark.parametrize("body", ["RAISE 'Append only';", "RETURN NULL;", "RETURN OLD;"])
def test_table_that_takes_no_updates_fails_at_commit_and_works_on_write(ann, body):
    replica = Replica(ann, "/api/items")
    replica.poll()
    with own_trigger("BEFORE UPDATE", body):
        with pytest.raises(DatabaseError, match=REMEDY):
            Item.objects.create()
        assert not Item.objects.exists()
        with stamping("write", Item):
            Item.objects.create()
    assert len(replica.poll()) == 1


@pytest.mark.parametrize("mode", ["commit", "write"])
def test_trigger_that_overwrites_the_position_fails_the_write(mode):
    item = Item.objects.create()
    body = "NEW.sync_position := coalesce(OLD.sync_position, 0); RETURN NEW;"
    with own_trigger("BEFORE INSERT OR UPDATE", body), stamping(mode, Item):
        for write in (Item.objects.create, lambda: Item.objects.filter(pk=item.pk).update(name="x")):
            with pytest.raises(DatabaseError, match="leave the column"):
                write()


@pytest.mark.parametrize("mode", ["commit", "write"])
def test_trigger_that_ignores_an_update_is_no_error_until_it_would_hide_a_link(mode):
    item, tag = Item.objects.create(), Tag.objects.create(code="t")
    with own_trigger("BEFORE UPDATE", "RETURN OLD;"), stamping(mode, Item):
        Item.objects.update(name="ignored")
        with pytest.raises(DatabaseError, match="many-to-many"):
            item.tags.add(tag)
    assert (Item.objects.get().name, item.tags.count()) == ("", 0)


@pytest.mark.parametrize("constraints", ["DEFERRED", "IMMEDIATE"])
@pytest.mark.parametrize("mode", ["commit", "write"])
def test_what_a_trigger_writes_to_its_own_table_is_delivered(mode, constraints):
    parent = Folder.objects.create()
    cursor = Feed(Folder).changes().cursor
    # On insert it does nothing, so at commit only the stamping update sets it off.
    body = "UPDATE testapp_folder SET name = name || '+' WHERE id = NEW.parent_id; RETURN NULL;"
    with own_trigger("AFTER UPDATE", body, table="testapp_folder"), stamping(mode, Folder), transaction.atomic():
        sql(f"SET CONSTRAINTS ALL {constraints}")
        child = Folder.objects.create(parent=parent)
        if mode == "write":
            child.save()
    changes = Feed(Folder).changes(cursor).changes
    assert [(change.id, change.row.name) for change in changes] == [(child.pk, ""), (parent.pk, "+")]
    assert changes[0].position < changes[1].position


def test_trigger_that_answers_every_stamp_fails_the_commit():
    body = "UPDATE testapp_item SET age = age + 1; RETURN NULL;"
    with own_trigger("AFTER UPDATE", body, "OLD.age = NEW.age"), pytest.raises(DatabaseError, match=REMEDY):
        Item.objects.create()


def test_on_write_the_first_of_two_overlapping_bookings_wins():
    with altered(EXCLUSION, DROP_CONSTRAINT), stamping("write", Item), contextlib.ExitStack() as stack:
        first = stack.enter_context(Session())
        second = stack.enter_context(Session())
        first.begin()
        first.run(lambda: Item.objects.create(name="first", min_age=1, age=5))
        losing = second.start(lambda: Item.objects.create(name="second", min_age=3, age=8))
        wait_until(someone_waits)
        first.commit().result(20)
        with pytest.raises(IntegrityError, match="exclusion"):
            losing.result(20)
    assert Item.objects.get().name == "first"
