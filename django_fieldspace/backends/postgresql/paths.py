"""The triggers that keep the scope of a model with a scope path, on PostgreSQL.

A row gets its scope as it is written. That cannot see another open transaction's move of an
ancestor, and the move cannot see the row. So both look again as they commit, behind a gate that
lets a move through alone: whichever comes second sees the first. No ancestor is locked, since the
writer of a row would then wait for a move that waits for that row.

With ``sync_stamping = "write"`` both hold the model's clock from the start, and need no gate.
"""

from collections.abc import Iterator
from typing import NamedTuple

from django_fieldspace.backends.layout import Layout, ScopePath
from django_fieldspace.backends.postgresql.sql import Names
from django_fieldspace.backends.sql import literal, quote

#: ``fieldspace__stamp()`` takes this for a model's prefix. It sorts before those, so its ``stamp``
#: routine runs when their rows are locked and before any clock is taken.
GATE = "fieldspace__0_gate_"

# A stricter isolation level cannot look again. There the lock fails if an ancestor has changed.
LOCATE = """
CREATE FUNCTION {prefix}locate() RETURNS trigger LANGUAGE plpgsql {definer} {plans} AS $$
BEGIN
    IF {keeps_snapshot} THEN
        PERFORM {new_ancestors} FOR SHARE;
    END IF;
    NEW.{scope} := {new_scope};
    RETURN NEW;
END $$"""

KEEPS_SNAPSHOT = "current_setting('transaction_isolation') IN ('repeatable read', 'serializable')"

REQUIRE_FRESH_READS = """
    IF TG_OP = 'UPDATE' AND ({keeps_snapshot} OR {filtered}) THEN
        RAISE EXCEPTION 'This update moves rows of % to another scope, and may not see them all. %',
            {label}, 'Run it at READ COMMITTED, and force no row-level security on their table.'
            USING ERRCODE = 'triggered_action_exception';
    END IF;"""

# A 'placed' row stands for all that the transaction has marked. A 'moved' one names an ancestor,
# with its level in place of an audience.
PLACED = """
CREATE FUNCTION {prefix}placed() RETURNS trigger LANGUAGE plpgsql {definer} {plans} AS $$
BEGIN
    IF NOT EXISTS (
        SELECT FROM fieldspace_pending
        WHERE txid = txid_current() AND kind = 'placed' AND prefix = '{prefix}'
    ) THEN
        INSERT INTO fieldspace_pending (prefix, kind)
        VALUES ('{prefix}', 'placed'), ('{gate}', 'note');
    END IF;
    RETURN NULL;
END $$"""

# The foreign key's own check keeps others from committing a row below one that they cannot see.
SKIP_CHILDLESS = """
    IF TG_OP = 'INSERT' AND NOT EXISTS (
        SELECT FROM {table_below} AS below WHERE below.{pointer} = NEW.{ancestor_key}
    ) THEN
        RETURN NULL;
    END IF;"""

# The model is noted now, so that its clock is taken in its turn.
MOVED = """
CREATE FUNCTION {prefix}above_{level}() RETURNS trigger LANGUAGE plpgsql {definer} {plans} AS $$
BEGIN{require_fresh_reads}{skip_childless}
    INSERT INTO fieldspace_pending (prefix, kind, record_id, audience)
    SELECT DISTINCT '{prefix}', 'moved', CAST(moved.value AS text), '{level}'
    FROM unnest(ARRAY[OLD.{ancestor_key}, NEW.{ancestor_key}]) AS moved (value)
    WHERE moved.value IS NOT NULL;
    INSERT INTO fieldspace_pending (prefix, kind)
    SELECT wanted.prefix, 'note' FROM (VALUES ('{gate}'), ('{prefix}')) AS wanted (prefix)
    WHERE NOT EXISTS (
        SELECT FROM fieldspace_pending
        WHERE txid = txid_current() AND kind = 'note' AND prefix = wanted.prefix
    );
    RETURN NULL;
END $$"""

MOVED_KEYS = """
            SELECT CAST(noted.record_id AS {ancestor_type}) FROM fieldspace_pending AS noted
            WHERE noted.txid = txid_current() AND noted.kind = 'moved'
                AND noted.prefix = '{prefix}' AND noted.audience = '{level}'"""

HOLD_BELOW = """
        PERFORM FROM {table} AS held WHERE {below} AND {misplaced} FOR NO KEY UPDATE OF held;"""

MOVE_BELOW = """
    UPDATE {table} AS held SET {scope} = {held_scope} WHERE {below} AND {misplaced};"""

SETTLE = """
CREATE FUNCTION {prefix}settle(_stage text) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    IF _stage = 'hold' THEN{hold_below}
        RETURN;
    END IF;
    IF _stage <> 'own' THEN{move_below}
    END IF;
    IF _stage = 'move' THEN
        PERFORM {prefix}lock();
    ELSIF EXISTS (
        SELECT FROM {table} AS held WHERE held.{position} <= {first_marker} AND {misplaced}
    ) THEN
        UPDATE {table} AS held SET {scope} = {held_scope}
        WHERE held.{position} <= {first_marker} AND {misplaced};
    END IF;
END $$"""

SETTLE_ALL = """
CREATE OR REPLACE FUNCTION {gate}settle(_prefixes text[], _stage text) RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
    _prefix text;
BEGIN
    FOREACH _prefix IN ARRAY _prefixes LOOP
        EXECUTE format('SELECT %I($1)', _prefix || 'settle') USING _stage;
    END LOOP;
END $$"""

GATE_LOCK = """
CREATE OR REPLACE FUNCTION {gate}lock() RETURNS void LANGUAGE plpgsql AS $$ BEGIN END $$"""

# Whoever holds a row that a move needs may be waiting for the gate, or for a row that the move has
# taken. So the move lets go of both and tries again, well before PostgreSQL would call it a
# deadlock. Its last attempt waits as any statement does.
#
# It pauses between attempts, or it would have the rows again before their waiters woke. It takes
# models from the top of the path down, as a lower move holds its own row before those below it.
GATE_STAMP = """
CREATE OR REPLACE FUNCTION {gate}stamp() RETURNS void LANGUAGE plpgsql {plans} AS $$
DECLARE
    _attempts constant integer := 50;
    _gate constant bigint := hashtext('{gate}' || {schema_literal});
    _patience constant text := current_setting('lock_timeout');
    _prefixes text[];
    _moves boolean;
BEGIN
    SELECT array_agg(prefix ORDER BY depth, prefix), count(depth) > 0 INTO _prefixes, _moves FROM (
        SELECT prefix, max(CAST(audience AS integer)) FILTER (WHERE kind = 'moved') AS depth
        FROM fieldspace_pending
        WHERE txid = txid_current() AND kind IN ('placed', 'moved') GROUP BY prefix
    ) AS noted WHERE to_regproc(quote_ident(prefix || 'settle')) IS NOT NULL;
    IF _moves THEN
        FOR _attempt IN 1.._attempts LOOP
            BEGIN
                IF _attempt < _attempts THEN
                    PERFORM set_config('lock_timeout', (50 + random() * 100)::integer::text, true);
                END IF;
                PERFORM {gate}settle(_prefixes, 'hold');
                PERFORM {gate}settle(_prefixes, 'move');
                PERFORM pg_advisory_xact_lock(_gate);
                PERFORM {gate}settle(_prefixes, 'all');
                PERFORM set_config('lock_timeout', _patience, true);
                EXIT;
            EXCEPTION WHEN lock_not_available OR deadlock_detected THEN
                IF _attempt = _attempts THEN
                    RAISE;
                END IF;
                PERFORM pg_sleep(0.01 + random() * 0.04);
            END;
        END LOOP;
    ELSIF _prefixes IS NOT NULL THEN
        PERFORM pg_advisory_xact_lock_shared(_gate);
        PERFORM {gate}settle(_prefixes, 'own');
    END IF;
    DELETE FROM fieldspace_pending WHERE txid = txid_current() AND kind IN ('placed', 'moved');
    DELETE FROM fieldspace_pending WHERE txid = txid_current() AND kind = 'note' AND prefix = '{gate}';
END $$"""  # noqa: E501

JOIN_QUEUE = """
    PERFORM FROM fieldspace_clock WHERE model = {label} FOR NO KEY UPDATE;"""

# Clocks are taken from the top of the path down, as a write to a lower ancestor takes them.
MOVED_ON_WRITE = """
CREATE FUNCTION {prefix}above_{level}() RETURNS trigger LANGUAGE plpgsql {definer} {plans} AS $$
BEGIN{require_fresh_reads}{join_queues}
    PERFORM {prefix}take();{move_below}
    RETURN NULL;
END $$"""

DIFFERS = "IS DISTINCT FROM"


class PathTrigger(NamedTuple):
    name: str
    event: str
    table: str
    level: str
    routine: str


def path_triggers(layout: Layout) -> Iterator[PathTrigger]:
    """Yield the triggers of a scope path.

    By name, those on the model's table fire after "begin" and before any note.
    """
    path = layout.path
    if path is None:
        return
    prefix = layout.prefix
    placed = _when_changed(path.ancestors[0].pointer, path.column)
    routines = {"BEFORE": prefix + "locate"}
    if not layout.stamps_on_write:
        routines["AFTER"] = prefix + "placed"
    for moment, routine in routines.items():
        name = f"{prefix}locate_{moment.lower()}"
        yield PathTrigger(f"{name}_new", f"{moment} INSERT", path.table, "FOR EACH ROW", routine)
        yield PathTrigger(name, f"{moment} UPDATE", path.table, placed, routine)
    for level, ancestor in enumerate(path.ancestors):
        name = f"{prefix}above_{level}"
        moved = _when_changed(ancestor.key, ancestor.onward)
        table = ancestor.table
        yield PathTrigger(name, "AFTER UPDATE", table, moved, name)
        yield PathTrigger(f"{name}_rows", "AFTER INSERT OR DELETE", table, "FOR EACH ROW", name)


def path_routines(layout: Layout, names: Names) -> list[str]:
    path = layout.path
    if path is None:
        return []
    names = names | {
        "gate": GATE,
        "keeps_snapshot": KEEPS_SNAPSHOT,
        "scope": quote(path.column),
        "new_ancestors": path.joins("NEW"),
        "new_scope": path.scope_of("NEW"),
        "held_scope": path.scope_of("held"),
        "misplaced": path.is_misplaced("held", DIFFERS),
    }
    names["require_fresh_reads"] = REQUIRE_FRESH_READS.format(**names)
    locate = LOCATE.format(**names)
    if layout.stamps_on_write:
        return [locate, *(_moved_on_write(path, level, names) for level in path.levels)]
    return [locate, *_settling_at_commit(path, names)]


def _settling_at_commit(path: ScopePath, names: Names) -> Iterator[str]:
    hold_below = ""
    move_below = ""
    for level, ancestor in enumerate(path.ancestors):
        own = _level_names(path, level, names)
        own["skip_childless"] = SKIP_CHILDLESS.format(**own) if ancestor.is_constrained else ""
        own["below"] = _is_below(path, level, MOVED_KEYS.format(**own))
        hold_below += HOLD_BELOW.format(**own)
        move_below += MOVE_BELOW.format(**own)
        yield MOVED.format(**own)
    yield SETTLE.format(hold_below=hold_below, move_below=move_below, **names)
    for template in (PLACED, SETTLE_ALL, GATE_LOCK, GATE_STAMP):
        yield template.format(**names)


def _moved_on_write(path: ScopePath, level: int, names: Names) -> str:
    own = _level_names(path, level, names)
    keys = "SELECT unnest(ARRAY[OLD.{ancestor_key}, NEW.{ancestor_key}])".format(**own)
    own["move_below"] = MOVE_BELOW.format(below=_is_below(path, level, keys), **own)
    queues = [ancestor.queue for ancestor in reversed(path.ancestors[:level]) if ancestor.queue]
    own["join_queues"] = "".join(JOIN_QUEUE.format(label=literal(label)) for label in queues)
    return MOVED_ON_WRITE.format(**own)


def _is_below(path: ScopePath, level: int, keys: str) -> str:
    """Return ``ScopePath.is_below()`` with arrays, which leave no plan that reads every row."""
    for lower in reversed(path.ancestors[:level]):
        keys = (
            f"SELECT down.{quote(lower.key)} FROM {quote(lower.table)} AS down"
            f" WHERE down.{quote(lower.onward)} = ANY (ARRAY({keys}))"
        )
    return f"held.{quote(path.ancestors[0].pointer)} = ANY (ARRAY({keys}))"


def _level_names(path: ScopePath, level: int, names: Names) -> Names:
    ancestor = path.ancestors[level]
    return names | {
        "level": str(level),
        "table_below": quote(path.table_below(level)),
        "pointer": quote(ancestor.pointer),
        "ancestor_key": quote(ancestor.key),
        "ancestor_type": ancestor.key_type,
    }


def _when_changed(*columns: str) -> str:
    changes = (f"OLD.{quote(column)} {DIFFERS} NEW.{quote(column)}" for column in columns)
    return f"FOR EACH ROW WHEN ({' OR '.join(changes)})"
