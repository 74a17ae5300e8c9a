"""The triggers of ``sync_depends_on`` on PostgreSQL.

A write to a watched row only notes the key that leads back from it. The commit finds the records,
and touches them along with the owners of edited links.

Another transaction may meanwhile make a record depend on that row. It needs the model's clock to
commit. So the records are looked for once more when the clock is held: the other transaction has
then either committed, and is seen, or will commit later, and stamp the record itself.
"""

from collections.abc import Iterator

from django_fieldspace.backends.base import Obstacle, Tracker, live_sql
from django_fieldspace.backends.dependencies import Hop, Lookups, Watch
from django_fieldspace.backends.layout import Layout
from django_fieldspace.backends.postgresql.sql import FORCES_ROW_SECURITY, Names
from django_fieldspace.backends.sql import literal, quote

#: Noted beside a model's prefix. It sorts before them all, so its routines are called first.
RETRYING = "fieldspace__0_"

NOTED = "txid = txid_current() AND kind = 'related' AND prefix = '{prefix}'"

DIFFERS = 'CAST(OLD.{column} AS text) COLLATE "C" IS DISTINCT FROM CAST(NEW.{column} AS text)'

CHANGED = """
CREATE FUNCTION {prefix}{watch}_changed() RETURNS trigger LANGUAGE plpgsql {definer} {plans} AS $$
BEGIN
    INSERT INTO fieldspace_pending (prefix, kind, audience, record_id)
    SELECT '{prefix}', 'related', '{watch}', CAST(keys.value AS text)
    FROM ({old} UNION {new}) AS keys (value) WHERE keys.value IS NOT NULL;
    IF FOUND THEN
        INSERT INTO fieldspace_pending (prefix, kind)
        SELECT wanted, 'note' FROM unnest(ARRAY[{notes}]) AS wanted WHERE NOT EXISTS (
            SELECT FROM fieldspace_pending
            WHERE txid = txid_current() AND kind = 'note' AND prefix = wanted
        );
    END IF;
    RETURN NULL;
END $$"""

KEYS = """
            SELECT DISTINCT CAST(record_id AS {type}) FROM fieldspace_pending
            WHERE {noted} AND audience = '{watch}'"""

FIND = """
        SELECT array_agg(held.{pk}) || _owners INTO _owners FROM {table} AS held
        WHERE {depends} AND {live} AND {untouched};"""

FIND_AT_COMMIT = """
    IF EXISTS (SELECT FROM fieldspace_pending WHERE {noted}) THEN{finds}
    END IF;"""

# Here every writer has the clock before any row, so one look is enough.
FIND_ON_WRITE = """
    IF EXISTS (SELECT FROM fieldspace_pending WHERE {noted}) THEN
        PERFORM {prefix}take();{finds}
        DELETE FROM fieldspace_pending WHERE {noted};
    END IF;"""

LOOK_AGAIN = """
    IF EXISTS (SELECT FROM fieldspace_pending WHERE {noted}) THEN{take_clock}{rewrite_clock}
        PERFORM {prefix}relock();
        DELETE FROM fieldspace_pending WHERE {noted};
    END IF;"""

# Whoever holds a record that only the second look finds may be waiting for a clock that we hold.
RELOCK = """
CREATE FUNCTION {prefix}relock() RETURNS void LANGUAGE plpgsql SET lock_timeout = '20ms' AS $$
BEGIN
    PERFORM {prefix}lock();
EXCEPTION WHEN lock_not_available THEN
    RAISE EXCEPTION 'A record of % that depends on a changed row is locked.', {label}
        USING ERRCODE = 'FS001';
END $$"""

# Stamps in a subtransaction, whose rollback gives the clocks back. The next attempt finds that
# record with its first look, and can wait for it.
RETRYING_LOCK = """
CREATE OR REPLACE FUNCTION {retrying}lock() RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    DELETE FROM fieldspace_pending
    WHERE txid = txid_current() AND kind = 'note' AND prefix = '{retrying}';
    FOR attempt IN 1..100 LOOP
        BEGIN
            PERFORM fieldspace__stamp(false);
            PERFORM set_config('{paused}', 'on', true);
            RETURN;
        EXCEPTION WHEN SQLSTATE 'FS001' THEN
            NULL;
        END;
    END LOOP;
    RAISE EXCEPTION 'Other transactions keep locking the records that depend on a changed row.'
        USING ERRCODE = 'serialization_failure';
END $$"""

# A prefix with no stamp routine is taken for that of a model that is no longer tracked.
RETRYING_STAMP = """
CREATE OR REPLACE FUNCTION {retrying}stamp() RETURNS void LANGUAGE plpgsql AS $$
BEGIN
END $$"""


HIDDEN_DEPENDENTS = "fieldspace.W220"
#: The text that can be cast to each family. A generic key may hold anything.
CASTABLE = {
    "integer": "^-?[0-9]{1,18}$",
    "uuid": "^[0-9a-f]{8}(-?[0-9a-f]{4}){3}-?[0-9a-f]{12}$",
}


class PostgreSQLLookups(Lookups):
    def among(self, hop: Hop, column: str, values: str) -> str:
        return f"{column} = ANY (ARRAY({values}))"

    def convert(self, hop: Hop, value: str) -> str:
        text = f"CAST({value} AS text)"
        pattern = CASTABLE.get(hop.near.column.family)
        cast = f"CAST({text} AS {_near_type(hop)})"
        if pattern is None:
            return cast
        return f"CASE WHEN {text} COLLATE \"C\" ~* '{pattern}' THEN {cast} END"


def has_changed(watch: Watch) -> str:
    """Return SQL that is true if an update changes a watched column.

    Text is compared, since some types have no equality, and some ignore case.
    """
    return " OR ".join(DIFFERS.format(column=quote(column.name)) for column in watch.columns)


def writes_to(watch: Watch) -> str:
    """Return the events of the statements that can change what is watched."""
    columns = ", ".join(quote(column.name) for column in watch.columns)
    return f"INSERT OR DELETE OR UPDATE OF {columns}"


def other_tables(layout: Layout) -> dict[str, str]:
    """Return the watched tables but the model's own, by how the names of their triggers begin."""
    return {
        f"{layout.prefix}{watch.name}_": watch.table
        for watch in layout.watches
        if watch.table != layout.table
    }


def routines(layout: Layout, names: Names) -> list[str]:
    if not layout.watches:
        return []
    names = names | {"retrying": RETRYING}
    notes = [layout.prefix]
    found = []
    if not layout.stamps_on_write:
        notes.append(RETRYING)
        templates = (RETRYING_LOCK, RETRYING_STAMP, RELOCK)
        found = [template.format(**names) for template in templates]
    lookups = PostgreSQLLookups()
    for watch in layout.watches:
        changed = CHANGED.format(
            watch=watch.name,
            old=lookups.select(watch.hops[-1], "OLD"),
            new=lookups.select(watch.hops[-1], "NEW"),
            notes=", ".join(map(literal, notes)),
            **names,
        )
        found.append(changed)
    return found


def find_dependents(layout: Layout, names: Names) -> str:
    """Return the step of the model's lock routine that adds them to ``_owners``."""
    if not layout.watches:
        return ""
    noted = NOTED.format(**names)
    finds = []
    for watch in layout.watches:
        keys = KEYS.format(type=_near_type(watch.hops[-1]), noted=noted, watch=watch.name)
        depends = PostgreSQLLookups().depends(watch, "held", keys)
        finds.append(FIND.format(depends=depends, live=live_sql(layout, "held"), **names))
    template = FIND_ON_WRITE if layout.stamps_on_write else FIND_AT_COMMIT
    return template.format(noted=noted, finds="".join(finds), **names)


def look_again(layout: Layout, names: Names) -> str:
    """Return the first step of the model's stamp routine."""
    if not layout.watches or layout.stamps_on_write:
        return ""
    return LOOK_AGAIN.format(noted=NOTED.format(**names), **names)


def obstacles(tracker: Tracker, layout: Layout) -> Iterator[Obstacle]:
    searched = {quote(watch.hops[-1].near.table) for watch in layout.watches}
    if not searched:
        return
    for (table,) in tracker.fetch(FORCES_ROW_SECURITY, [list(searched)]):
        problem = (
            f"Forced row-level security on {table} can hide records from the triggers of "
            "sync_depends_on, which would leave them stale."
        )
        remedy = (
            "Give the table's owner a policy for every row. Once that is so, or if whoever writes "
            f"a related row always sees all its records, silence {HIDDEN_DEPENDENTS}."
        )
        yield Obstacle(HIDDEN_DEPENDENTS, problem, remedy)


def _near_type(hop: Hop) -> str:
    """Return the widest type of the near column's kind, as a generic key can be the wider."""
    column = hop.near.column
    if column.family == "integer":
        return "bigint"
    return "text" if column.type.startswith("varchar") else column.type
