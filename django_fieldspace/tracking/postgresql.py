"""Triggers for PostgreSQL, where writers run side by side and are stamped as they commit."""

from collections.abc import Iterable, Sequence
from contextlib import AbstractContextManager
from typing import Any

from django.db import transaction
from django.utils.functional import cached_property

from django_fieldspace.tracking import postgresql_sql as sql
from django_fieldspace.tracking.base import (
    VERSION,
    Health,
    Tracker,
    Trigger,
    audience_sql,
    departure_sql,
    literal,
    live_sql,
    quote,
)
from django_fieldspace.tracking.layout import PREFIX, PRINCIPAL_AUDIENCE, Layout, Link, prefix_for
from django_fieldspace.tracking.prepared import fetch_prepared

SHARED = PREFIX + "_"
COMMIT_TRIGGER = SHARED + "commit"
WRITES = "INSERT OR UPDATE OR DELETE"


class PostgreSQLTracker(Tracker):
    now_sql = sql.NOW
    stamps_at_commit = True
    rebuilds_tables = False
    row_lock_sql = " FOR NO KEY UPDATE"

    def triggers(self, layout: Layout) -> list[Trigger]:
        prefix, table, edited = layout.prefix, layout.table, _not_stamping(layout.label)
        departs = departure_sql(layout, "OLD", "NEW", "IS DISTINCT FROM")
        gone = "REFERENCING OLD TABLE AS gone FOR EACH STATEMENT"
        # Triggers of one kind fire in name order. "note" has to follow "delete", because under
        # SET CONSTRAINTS ALL IMMEDIATE a note stamps at once.
        triggers = [
            _trigger(prefix + "mark", "BEFORE INSERT OR UPDATE", table, _rows(edited), prefix + "mark"),
            _trigger(prefix + "depart", "AFTER UPDATE", table, _rows(departs), prefix + "depart"),
            _trigger(prefix + "delete", "AFTER DELETE", table, gone, prefix + "depart"),
            _note(layout, "", WRITES, table, edited),
            _truncate(layout, "", table),
        ]
        for link in layout.links:
            triggers += _link_triggers(layout, link)
        return triggers

    def routines(self, layout: Layout) -> list[str]:
        names = {
            "definer": self._definer,
            "plans": sql.FIXED_PLANS,
            "now": sql.NOW,
            "marker": sql.MARKER,
            "first_marker": sql.FIRST_MARKER,
            "prefix": layout.prefix,
            "label": literal(layout.label),
            "table": quote(layout.table),
            "table_literal": literal(quote(layout.table)),
            "key": quote(layout.key.name),
            "key_type": layout.key.type,
            "stamp": quote(layout.stamp),
            "position": quote(layout.position),
            "position_literal": literal(quote(layout.position)),
            "old_audience": audience_sql(layout, "OLD"),
            "gone_audience": audience_sql(layout, "gone"),
            "gone_live": live_sql(layout, "gone"),
            "channel": sql.CHANNEL,
            "principal": PRINCIPAL_AUDIENCE,
            "share_rows": _share_rows(layout, "PERFORM", "_head") if layout.permissions else "",
            "unshare_removed": sql.UNSHARE_REMOVED.format(label=literal(layout.label)) if layout.permissions else "0",
        }
        shared = [sql.NOTE, sql.COMMIT, sql.CHECK_KEYS, sql.STAMP_ALL, sql.TRUNCATED, sql.SHARE]
        routines = [template.format(**names) for template in (*shared, sql.MARK, sql.DEPART, sql.STAMP)]
        touch_linked = ""
        for link in layout.links:
            link_names = names | {
                "link": link.name,
                "link_table": quote(link.table),
                "column": quote(link.column),
                "owner_key": quote(link.owner_key.name),
                "owner_type": link.owner_key.type,
            }
            touch_linked += sql.TOUCH_LINKED.format(**link_names)
            routines.append(sql.LINK_EDITED.format(**link_names))
            if target := link.target:
                link_names["target_table"] = quote(target.table)
                link_names["target_key"] = quote(target.key.name)
                routines.append(sql.LINK_TARGET.format(link_column=quote(target.link_column), **link_names))
        return [*routines, sql.LOCK.format(touch_linked=touch_linked, **names)]

    @cached_property
    def _definer(self) -> str:
        path = ", ".join([*(name for (name,) in self.fetch(sql.SEARCH_PATH)), "pg_temp"])
        # Keys are stored as text, which must read the same whatever the writing session has set.
        return f"SECURITY DEFINER SET search_path = {path} SET DateStyle = 'ISO' SET IntervalStyle = 'postgres'"

    def create(self, layout: Layout) -> None:
        commit_trigger = self.installed().get(COMMIT_TRIGGER)
        if commit_trigger is None:
            self.execute_all(["DROP TABLE IF EXISTS fieldspace_pending", sql.PENDING_TABLE, sql.PENDING_INDEX])
        super().create(layout)
        if commit_trigger is None:
            self.execute(sql.PENDING_TRIGGER)
        elif not commit_trigger.enabled:
            self.execute(f"ALTER TABLE fieldspace_pending ENABLE TRIGGER {COMMIT_TRIGGER}")
        self.execute_all(revocation for (revocation,) in self.fetch(sql.PRIVILEGED))
        # A migration may have written rows before it replaced the routines that stamp them.
        self.execute(sql.ADD_NOTE, [layout.prefix])

    def before_altering(self) -> None:
        if self.connection.in_atomic_block:
            self.execute("SELECT fieldspace__check_keys()")
            self.execute(sql.ADD_NOTE, [""])

    def health(self, layout: Layout, installed: dict[str, Trigger] | None = None) -> Health:
        installed = self.installed() if installed is None else installed
        if COMMIT_TRIGGER not in installed or not installed[COMMIT_TRIGGER].enabled:
            return Health.MISSING
        return super().health(layout, installed)

    def index_grants(self, layout: Layout) -> None:
        self.execute(_share_rows(layout, "SELECT", "0"))

    def installed(self) -> dict[str, Trigger]:
        return {row[0]: Trigger(*row) for row in self.fetch(sql.INSTALLED)}

    def drop(self, prefix: str, keep: tuple[str, ...] = ()) -> None:
        keep = (*keep, SHARED) if keep else keep

        def chosen(name: str) -> bool:
            return name.startswith(prefix) and not name.startswith(keep)

        triggers = [trigger for trigger in self.installed().values() if chosen(trigger.name)]
        self.execute_all(f"DROP TRIGGER {quote(trigger.name)} ON {trigger.table}" for trigger in triggers)
        self.execute_all(f"DROP FUNCTION {call}" for name, call in self.fetch(sql.ROUTINES) if chosen(name))
        if any(trigger.name == COMMIT_TRIGGER for trigger in triggers):
            self.execute("DROP TABLE fieldspace_pending")

    def relabel(self, old: str, new: str) -> None:
        super().relabel(old, new)
        prefixes = [prefix_for(new), prefix_for(old)]
        self.execute("UPDATE fieldspace_pending SET prefix = %s WHERE prefix = %s", prefixes)

    def table_exists(self, table: str, listed: set[str]) -> bool:
        # Unlike the listing, this also finds a db_table that names its schema.
        return bool(self.fetch("SELECT to_regclass(%s) IS NOT NULL", [quote(table)])[0][0])

    def writing(self) -> AbstractContextManager[None]:
        return transaction.atomic(self.connection.alias)

    def set_stamping(self, label: str, on: bool) -> None:
        self.execute("SELECT set_config('fieldspace.stamping', %s, true)", [label if on else ""])

    def stamp_now(self, *, check_keys: bool = False) -> None:
        self.execute("SELECT fieldspace__stamp(%s)", [check_keys])

    def lock_records(self, label: str, record_ids: Iterable[str]) -> None:
        self.execute(sql.LOCK_RECORDS, [label, sorted(record_ids)])

    def lock_table(self, table: str) -> None:
        self.execute(f"LOCK TABLE {quote(table)} IN EXCLUSIVE MODE")

    def fetch_often(self, sql: str, params: Sequence[Any], *, stamped: bool = False) -> list[tuple[Any, ...]]:
        if self.connection.settings_dict["OPTIONS"].get("server_side_binding"):
            return super().fetch_often(sql, params, stamped=stamped)
        return fetch_prepared(self.connection, sql, params, "SELECT fieldspace__stamp(true)" if stamped else "")

    def head_before_stamping(self, label: str) -> int | None:
        [(head,)] = self.fetch("SELECT current_setting(%s, true)", [f"fieldspace.{prefix_for(label)}before"])
        return int(head) if head else None


def _share_rows(layout: Layout, verb: str, after: str) -> str:
    columns = {"table": layout.table, "key": layout.key.name, "position": layout.position}
    quoted = {name: quote(str(column)) for name, column in (columns | {"permissions": layout.permissions}).items()}
    return sql.SHARE_ROWS.format(
        verb=verb, after=after, label=literal(layout.label), live=live_sql(layout, "held"), **quoted
    )


def _not_stamping(label: str) -> str:
    return f"current_setting('fieldspace.stamping', true) IS DISTINCT FROM {literal(label)}"


def _rows(condition: str) -> str:
    return f"FOR EACH ROW WHEN ({condition})"


def _trigger(name: str, event: str, table: str, level: str, routine: str, *arguments: str) -> Trigger:
    call = f"{routine}({', '.join(literal(argument) for argument in (VERSION, *arguments))})"
    return Trigger(name, table, f"CREATE TRIGGER {name} {event} ON {quote(table)} {level} EXECUTE FUNCTION {call}")


def _note(layout: Layout, role: str, events: str, table: str, condition: str) -> Trigger:
    level = f"FOR EACH STATEMENT WHEN ({condition})"
    return _trigger(f"{layout.prefix}{role}note", f"AFTER {events}", table, level, SHARED + "note", layout.prefix)


def _truncate(layout: Layout, role: str, table: str) -> Trigger:
    name = f"{layout.prefix}{role}truncate"
    arguments = [layout.label, *["shared"] * (table == layout.table and layout.permissions is not None)]
    return _trigger(name, "AFTER TRUNCATE", table, "FOR EACH STATEMENT", SHARED + "truncated", *arguments)


def _link_triggers(layout: Layout, link: Link) -> list[Trigger]:
    role, edited = f"{link.name}_", _not_stamping(link.label)
    name = layout.prefix + role
    triggers = [
        _trigger(name + "edited", f"AFTER {WRITES}", link.table, _rows(edited), name + "edited"),
        _note(layout, role, WRITES, link.table, edited),
        _truncate(layout, role, link.table),
    ]
    if target := link.target:
        deleted = quote(target.deleted)
        flipped = _rows(f"OLD.{deleted} IS DISTINCT FROM NEW.{deleted}")
        triggers += [
            _trigger(name + "target", "AFTER UPDATE", target.table, flipped, name + "target"),
            _note(layout, role + "target_", f"UPDATE OF {deleted}", target.table, "TRUE"),
        ]
    return triggers
