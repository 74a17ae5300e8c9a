"""Triggers for SQLite, which has one writer at a time and so stamps each write at once."""

import threading
from collections import defaultdict
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from django.db import OperationalError, transaction

from django_fieldspace.tracking.base import (
    VERSION,
    Tracker,
    Trigger,
    audience_sql,
    departure_sql,
    literal,
    live_sql,
    quote,
)
from django_fieldspace.tracking.layout import PREFIX, PRINCIPAL_AUDIENCE, Layout, Link

NOW = "CAST((julianday('now') - 2440587.5) * 86400000 + 0.5 AS integer)"

# A clock that is not there was flushed with the data, so the new one accepts no earlier cursor.
TICK = """
    INSERT INTO fieldspace_clock (model, head, origin, floor, stamping)
    VALUES ({label}, {now}, {now}, {now}, {stamping})
    ON CONFLICT (model) DO UPDATE SET head = max(head + 1, excluded.head), stamping = excluded.stamping;"""

STAMP_ROW = """
    UPDATE {table}
    SET ({stamp}, {position}) = (SELECT head, head FROM fieldspace_clock WHERE model = {label})
    WHERE {key} = NEW.{key};
    UPDATE fieldspace_clock SET stamping = 0 WHERE model = {label};"""

LEAVE_TOMBSTONE = """
    INSERT INTO fieldspace_tombstone (model, record_id, audience, position, last_modified)
    SELECT {label}, CAST({row}.{key} AS text), {audience}, clock.head, clock.head
    FROM fieldspace_clock AS clock{join} WHERE clock.model = {label} AND {condition}
    ON CONFLICT (model, record_id, audience)
    DO UPDATE SET position = excluded.position, last_modified = excluded.last_modified;"""

# Each principal that a row names, if it is live. {rows} brings the row in where no trigger provides it.
PRINCIPALS = """
    SELECT CAST({row}.{key} AS text) AS record_id, '{principal}' || entry.value AS audience,
        max(list.key = 'write') AS can_write, {row}.{position} AS position
    FROM {rows}json_each({row}.{permissions}) AS list,
        json_each(CASE list.type WHEN 'array' THEN list.value END) AS entry
    WHERE list.key IN ('read', 'write') AND entry.type = 'text' AND {live}
    GROUP BY 1, 2"""

REVOKE = """
    INSERT INTO fieldspace_tombstone (model, record_id, audience, position, last_modified)
    SELECT {label}, record_id, audience, clock.head, clock.head
    FROM fieldspace_grant AS held JOIN fieldspace_clock AS clock USING (model)
    WHERE model = {label} AND record_id = CAST({row}.{key} AS text) AND (record_id, audience) NOT IN ({kept})
    ON CONFLICT (model, record_id, audience)
    DO UPDATE SET position = excluded.position, last_modified = excluded.last_modified;
    DELETE FROM fieldspace_grant WHERE model = {label} AND record_id = CAST({row}.{key} AS text);"""

GRANT = """
    INSERT INTO fieldspace_grant (model, record_id, audience, can_write, position)
    SELECT {label}, record_id, audience, can_write, {stamp} FROM ({principals});"""

TOUCH = """
    UPDATE {table} SET {position} = {position} WHERE {owner_key} IN ({owners});"""

NOT_STAMPING = "NOT EXISTS (SELECT 1 FROM fieldspace_clock WHERE model = {label} AND stamping)"

INSTALLED = "SELECT name, tbl_name, sql FROM sqlite_master WHERE type = 'trigger'"

TAKE_WRITE_LOCK = "UPDATE fieldspace_clock SET head = head WHERE FALSE"

_turns: defaultdict[str, threading.Lock] = defaultdict(threading.Lock)


class SQLiteTracker(Tracker):
    now_sql = NOW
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
        }

        def tombstone(row: str, condition: str, join: str = "") -> str:
            audience = audience_sql(layout, row)
            return LEAVE_TOMBSTONE.format(row=row, audience=audience, condition=condition, join=join, **names)

        tick = TICK.format(stamping=0, **names)
        stamp = TICK.format(stamping=1, **names) + STAMP_ROW.format(**names)
        departure = tombstone("OLD", departure_sql(layout, "OLD", "NEW", "IS NOT"))
        delete = tick + tombstone("OLD", "TRUE")
        insert = stamp
        if layout.permissions:
            principals = _principals(layout, "NEW")
            kept = f"SELECT record_id, audience FROM ({principals})"
            head = f"(SELECT head FROM fieldspace_clock WHERE model = {names['label']})"
            grant = GRANT.format(label=names["label"], stamp=head, principals=principals)
            insert += REVOKE.format(row="NEW", kept=kept, **names) + grant
            departure += REVOKE.format(row="OLD", kept=kept, **names) + grant
            delete += REVOKE.format(row="OLD", kept="SELECT '', '' WHERE FALSE", **names)
        triggers = [
            _trigger(layout, "insert", "AFTER INSERT", "TRUE", insert),
            _trigger(layout, "update", "AFTER UPDATE", NOT_STAMPING.format(**names), stamp + departure),
            _trigger(layout, "delete", "AFTER DELETE", live_sql(layout, "OLD"), delete),
        ]
        if layout.scope or layout.deleted:
            # INSERT OR REPLACE removes the old row without firing a delete trigger. Should the insert
            # be ignored instead, this tombstone does no harm: the feed hides it while the row is there.
            table, key = names["table"], names["key"]
            displaced = f"held.{key} = NEW.{key} AND {departure_sql(layout, 'held', 'NEW', 'IS NOT')}"
            when = f"EXISTS (SELECT 1 FROM {table} AS held WHERE {displaced})"
            body = tick + tombstone("held", displaced, f", {table} AS held")
            triggers.append(_trigger(layout, "replace", "BEFORE INSERT", when, body))
        for link in layout.links:
            triggers += _link_triggers(layout, link, names)
        return triggers

    def index_grants(self, layout: Layout) -> None:
        principals = _principals(layout, "held", f"{quote(layout.table)} AS held, ")
        self.execute(GRANT.format(label=literal(layout.label), stamp="position", principals=principals))

    def installed(self) -> dict[str, Trigger]:
        return {row[0]: Trigger(*row) for row in self.fetch(INSTALLED) if row[0].startswith(PREFIX)}

    def drop(self, prefix: str, keep: tuple[str, ...] = ()) -> None:
        names = [name for name in self.installed() if name.startswith(prefix) and not name.startswith(keep)]
        self.execute_all(f"DROP TRIGGER {quote(name)}" for name in names)

    def set_stamping(self, label: str, on: bool) -> None:
        self.execute("UPDATE fieldspace_clock SET stamping = %s WHERE model = %s", [on, label])

    @contextmanager
    def writing(self) -> Iterator[None]:
        # SQLite refuses at once to turn a reading transaction into a writing one while another writes,
        # so the lock comes first. It hands that lock out by polling, which can starve a thread until
        # its timeout, so the threads of this process queue for it.
        with ExitStack() as stack:
            if not self.connection.in_atomic_block:
                turn = _turns[str(self.connection.settings_dict["NAME"])]
                if not turn.acquire(timeout=self.connection.settings_dict["OPTIONS"].get("timeout", 5)):
                    raise OperationalError("database is locked")
                stack.callback(turn.release)
            stack.enter_context(transaction.atomic(self.connection.alias))
            self.execute(TAKE_WRITE_LOCK)
            yield


def _principals(layout: Layout, row: str, rows: str = "") -> str:
    columns = {"key": layout.key.name, "position": layout.position, "permissions": str(layout.permissions)}
    quoted = {name: quote(column) for name, column in columns.items()}
    return PRINCIPALS.format(row=row, rows=rows, principal=PRINCIPAL_AUDIENCE, live=live_sql(layout, row), **quoted)


def _trigger(layout: Layout, role: str, event: str, when: str, body: str, table: str = "") -> Trigger:
    name, table = layout.prefix + role, table or layout.table
    head = f"CREATE TRIGGER {quote(name)} {event} ON {quote(table)} WHEN {when}"
    return Trigger(name, table, f"{head}\nBEGIN /* {VERSION} */{body}\nEND")


def _link_triggers(layout: Layout, link: Link, names: dict[str, str]) -> list[Trigger]:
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
    if target := link.target:
        flipped = f"OLD.{quote(target.deleted)} IS NOT NEW.{quote(target.deleted)}"
        linked = f"{quote(target.link_column)} = NEW.{quote(target.key.name)}"
        owners = f"SELECT {column} FROM {quote(link.table)} WHERE {linked}"
        triggers.append(touch("target", "AFTER UPDATE", flipped, owners, target.table))
    return triggers
