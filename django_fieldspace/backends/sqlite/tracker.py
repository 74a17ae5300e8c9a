"""Triggers for SQLite, which has one writer at a time and so stamps each write at once.

A digest of their text is the installed version, so even rewrapping a line outdates every trigger.
"""

import threading
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace

from django.db import OperationalError, transaction

from django_fieldspace.backends.base import VERSION, Spans, Tracker, Trigger, audience_sql, live_sql
from django_fieldspace.backends.layout import PREFIX, PRINCIPAL_AUDIENCE, Layout, ThroughTable
from django_fieldspace.backends.sql import literal, quote
from django_fieldspace.backends.sqlite import paths
from django_fieldspace.backends.sqlite.dependencies import watch_triggers

NOW = "CAST((julianday('now') - 2440587.5) * 86400000 + 0.5 AS integer)"
HEADS = "SELECT model, head FROM fieldspace_clock"

# A clock that is not there was flushed with the data, so the new one accepts no earlier cursor.
TICK = """
    INSERT INTO fieldspace_clock (model, head, origin, floor, stamping)
    VALUES ({label}, {now}, {now}, {now}, {stamping})
    ON CONFLICT (model) DO UPDATE
    SET head = max(head + 1, excluded.head), stamping = max(stamping, excluded.stamping);"""

STAMP_ROW = """
    UPDATE {table}
    SET ({stamp}, {position}) = (SELECT head, head FROM fieldspace_clock WHERE model = {label}){also}
    WHERE {key} = NEW.{key};"""  # noqa: E501

END_STAMPING = """
    UPDATE fieldspace_clock SET stamping = 0 WHERE model = {label};"""

LEAVE_TOMBSTONE = """
    INSERT INTO fieldspace_tombstone (model, record_id, audience, position, last_modified)
    SELECT {label}, CAST({row}.{key} AS text), {audience}, clock.head, clock.head
    FROM fieldspace_clock AS clock{join} WHERE clock.model = {label} AND {condition}
    ON CONFLICT (model, record_id, audience)
    DO UPDATE SET position = excluded.position, last_modified = excluded.last_modified;"""

# Each principal that a live row names. The rows are read from the table, because one of the table's
# own triggers may have changed a row since NEW was taken.
PRINCIPALS = """
    SELECT CAST(stored.{key} AS text) AS record_id, '{principal}' || entry.value AS audience,
        max(list.key = 'write') AS can_write, stored.{position} AS position
    FROM {table} AS stored, json_each(stored.{permissions}) AS list,
        json_each(CASE list.type WHEN 'array' THEN list.value END) AS entry
    WHERE {chosen} AND list.key IN ('read', 'write') AND entry.type = 'text' AND {live}
    GROUP BY 1, 2"""

REVOKE = """
    INSERT INTO fieldspace_tombstone (model, record_id, audience, position, last_modified)
    SELECT {label}, record_id, audience, clock.head, clock.head
    FROM fieldspace_grant AS held JOIN fieldspace_clock AS clock USING (model)
    WHERE model = {label} AND record_id = CAST({row}.{key} AS text) AND (record_id, audience) NOT IN ({kept})
    ON CONFLICT (model, record_id, audience)
    DO UPDATE SET position = excluded.position, last_modified = excluded.last_modified;
    DELETE FROM fieldspace_grant WHERE model = {label} AND record_id = CAST({row}.{key} AS text);"""  # noqa: E501

GRANT = """
    INSERT INTO fieldspace_grant (model, record_id, audience, can_write, position)
    SELECT {label}, record_id, audience, can_write, position FROM ({principals}) WHERE TRUE
    ON CONFLICT (record_id, model, audience)
    DO UPDATE SET can_write = excluded.can_write, position = excluded.position;"""

TOUCH = """
    UPDATE {table} SET {position} = {position} WHERE {owner_key} IN ({owners});"""

NOT_STAMPING = "NOT EXISTS (SELECT 1 FROM fieldspace_clock WHERE model = {label} AND stamping)"

# A stamping update fires the table's own triggers, and they can write its other rows. The update
# trigger does not see that: the clock says to ignore it, and SQLite does not let a trigger recurse.
WRITTEN_WHILE_STAMPING = """NEW.{position} = OLD.{position} AND NEW.{stamp} = OLD.{stamp}
    AND EXISTS (
        SELECT 1 FROM fieldspace_clock WHERE model = {label} AND stamping AND head > NEW.{position}
    )"""

#: A key whose spelling changes is another id, even if its column takes the two to be equal.
DIFFERS = "COLLATE BINARY IS NOT"

# The oldest come first. SQLite fires them in the opposite order.
INSTALLED = "SELECT name, tbl_name, sql FROM sqlite_master WHERE type = 'trigger' ORDER BY rowid"

TAKE_WRITE_LOCK = "UPDATE fieldspace_clock SET head = head WHERE FALSE"

_turns: defaultdict[str, threading.Lock] = defaultdict(threading.Lock)


class SQLiteTracker(Tracker):
    now_sql = NOW
    differs_sql = DIFFERS
    stamps_at_commit = False
    rebuilds_tables = True

    def triggers(self, layout: Layout) -> list[Trigger]:
        names = {
            "label": literal(layout.label),
            "table": quote(layout.table),
            "key": quote(layout.key.name),
            "stamp": quote(layout.stamp),
            "position": quote(layout.position),
            "now": NOW,
            "also": paths.also_set(layout),
        }

        def tombstone(row: str, condition: str, join: str = "") -> str:
            audience = audience_sql(layout, row)
            return LEAVE_TOMBSTONE.format(
                row=row, audience=audience, condition=condition, join=join, **names
            )

        tick = TICK.format(stamping=0, **names)
        stamp_row = TICK.format(stamping=1, **names) + STAMP_ROW.format(**names)
        stamp = stamp_row + END_STAMPING.format(**names)
        departure = tombstone("OLD", paths.departs(layout, "OLD", DIFFERS))
        delete = tick + tombstone("OLD", "TRUE")
        insert = stamp
        if layout.permissions:
            principals = _principals(layout, "stored.{key} = NEW.{key}".format(**names))
            kept = f"SELECT record_id, audience FROM ({principals})"
            grant = GRANT.format(label=names["label"], principals=principals)
            insert += REVOKE.format(row="NEW", kept=kept, **names) + grant
            departure += REVOKE.format(row="OLD", kept=kept, **names) + grant
            delete += REVOKE.format(row="OLD", kept="SELECT '', '' WHERE FALSE", **names)
        while_stamping = WRITTEN_WHILE_STAMPING.format(**names)
        nested = _trigger(layout, "nested", "AFTER UPDATE", while_stamping, stamp_row + departure)
        triggers = [
            replace(nested, essential=False),
            _trigger(layout, "insert", "AFTER INSERT", "TRUE", insert),
            _trigger(
                layout, "update", "AFTER UPDATE", NOT_STAMPING.format(**names), stamp + departure
            ),
            _trigger(layout, "delete", "AFTER DELETE", live_sql(layout, "OLD"), delete),
        ]
        has_sync_key = layout.key != layout.primary_key
        if layout.scope or layout.deleted or has_sync_key:
            # INSERT OR REPLACE removes the old row without firing a delete trigger. Should the
            # insert be ignored instead, this tombstone does no harm: the feed hides it while the
            # row is there.
            table = names["table"]
            key = names["key"]
            departs = paths.departs(layout, "held", DIFFERS)
            is_held = f"held.{key} = NEW.{key}"
            if has_sync_key:
                pk = quote(layout.primary_key.name)
                is_held = f"({is_held} OR held.{pk} = NEW.{pk})"
            displaced = f"{is_held} AND {departs}"
            when = f"EXISTS (SELECT 1 FROM {table} AS held WHERE {displaced})"
            body = tick + tombstone("held", displaced, f", {table} AS held")
            triggers.append(_trigger(layout, "replace", "BEFORE INSERT", when, body))
        for parts in paths.ancestor_triggers(layout, DIFFERS):
            triggers.append(_trigger(layout, *parts))
        for link in layout.links:
            triggers += _link_triggers(layout, link, names)
        triggers += [_trigger(layout, *parts) for parts in watch_triggers(layout)]
        return triggers

    def index_grants(self, layout: Layout) -> None:
        principals = _principals(layout, "TRUE")
        self.execute(GRANT.format(label=literal(layout.label), principals=principals))

    def create(self, layout: Layout) -> None:
        super().create(layout)
        self._fire_last(trigger.table for trigger in self.triggers(layout))

    def put_back(self, triggers: Iterable[Trigger]) -> None:
        """Create triggers that were dropped for a while, as ``installed()`` gave them."""
        tables = set()
        for trigger in triggers:
            self.execute(trigger.sql)
            tables.add(trigger.table)
        self._fire_last(tables)

    def _fire_last(self, tables: Iterable[str]) -> None:
        """Make the tables' own triggers newer than ours, in the order that they have.

        They must see a write before the update that stamps it. Otherwise one that keeps a
        full-text index would remove an entry that it has yet to add, which corrupts the index.
        """
        chosen = {quote(table).lower() for table in tables}
        for name, table, sql in self.fetch(INSTALLED):
            if quote(table).lower() in chosen and not name.startswith(PREFIX):
                escaped = name.replace('"', '""')
                self.execute_all([f'DROP TRIGGER main."{escaped}"', sql])

    def installed(self) -> dict[str, Trigger]:
        triggers = (Trigger(*row) for row in self.fetch(INSTALLED))
        return {trigger.name: trigger for trigger in triggers if trigger.name.startswith(PREFIX)}

    def drop(self, prefix: str) -> None:
        for name in self.installed():
            if name.startswith(prefix):
                self.execute(f"DROP TRIGGER {quote(name)}")

    def set_stamping(self, label: str, on: bool) -> None:
        self.execute("UPDATE fieldspace_clock SET stamping = %s WHERE model = %s", [on, label])

    @contextmanager
    def writing(self) -> Iterator[None]:
        # SQLite refuses at once to turn a reading transaction into a writing one while another
        # writes, so the lock comes first. It hands that lock out by polling, which can starve a
        # thread until its timeout, so the threads of this process queue for it.
        with ExitStack() as stack:
            if not self.connection.in_atomic_block:
                turn = _turns[str(self.connection.settings_dict["NAME"])]
                timeout = self.connection.settings_dict["OPTIONS"].get("timeout", 5)
                if not turn.acquire(timeout=timeout):
                    raise OperationalError("database is locked")
                stack.callback(turn.release)
            stack.enter_context(transaction.atomic(self.connection.alias))
            self.execute(TAKE_WRITE_LOCK)
            yield

    def watch_stamps(self, labels: Sequence[str]) -> Callable[[], Spans]:
        before = dict(self.fetch(HEADS))

        def spans() -> Spans:
            heads = dict(self.fetch(HEADS))
            moved = [label for label in labels if heads.get(label, 0) > before.get(label, 0)]
            return {label: (before.get(label, 0), heads[label]) for label in moved}

        return spans


def _principals(layout: Layout, chosen: str) -> str:
    return PRINCIPALS.format(
        chosen=chosen,
        table=quote(layout.table),
        principal=PRINCIPAL_AUDIENCE,
        live=live_sql(layout, "stored"),
        key=quote(layout.key.name),
        position=quote(layout.position),
        permissions=quote(str(layout.permissions)),
    )


def _trigger(
    layout: Layout, role: str, event: str, when: str, body: str, table: str = ""
) -> Trigger:
    name = layout.prefix + role
    table = table or layout.table
    head = f"CREATE TRIGGER {quote(name)} {event} ON {quote(table)} WHEN {when}"
    return Trigger(name, table, f"{head}\nBEGIN /* {VERSION} */{body}\nEND")


def _link_triggers(layout: Layout, link: ThroughTable, names: dict[str, str]) -> list[Trigger]:
    def touch(role: str, event: str, when: str, owners: str, table: str) -> Trigger:
        body = TOUCH.format(owner_key=quote(link.owner_key.name), owners=owners, **names)
        return _trigger(layout, f"{link.name}_{role}", event, when, body, table)

    column = quote(link.column)
    edited = NOT_STAMPING.format(label=literal(link.label))
    triggers = [
        touch("insert", "AFTER INSERT", "TRUE", f"NEW.{column}", link.table),
        touch("update", "AFTER UPDATE", edited, f"OLD.{column}, NEW.{column}", link.table),
        touch("delete", "AFTER DELETE", "TRUE", f"OLD.{column}", link.table),
    ]
    target = link.target
    if target:
        flipped = f"OLD.{quote(target.deleted)} IS NOT NEW.{quote(target.deleted)}"
        linked = f"{quote(target.link_column)} = NEW.{quote(target.key.name)}"
        owners = f"SELECT {column} FROM {quote(link.table)} WHERE {linked}"
        triggers.append(touch("target", "AFTER UPDATE", flipped, owners, target.table))
    return triggers
