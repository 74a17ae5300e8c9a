"""Installs, inspects and drives the triggers on SQLite."""

import threading
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

from django.db import OperationalError, transaction

from django_fieldspace.backends.base import (
    HEADS,
    Spans,
    TableState,
    Tracker,
    Trigger,
)
from django_fieldspace.backends.layout import PREFIX, Layout
from django_fieldspace.backends.sql import quote
from django_fieldspace.backends.sqlite.dependencies import SQLiteLookups
from django_fieldspace.backends.sqlite.operations import SQLiteOperations
from django_fieldspace.backends.sqlite.sql import DIFFERS, NOW
from django_fieldspace.backends.sqlite.triggers import grant_all, triggers_for, wanted_grants

# The oldest come first. SQLite fires them in the opposite order.
INSTALLED = "SELECT name, tbl_name, sql FROM sqlite_master WHERE type = 'trigger' ORDER BY rowid"

TAKE_WRITE_LOCK = "UPDATE fieldspace_clock SET head = head WHERE FALSE"

TABLE_DEFINITION = "SELECT sql FROM sqlite_master WHERE type = 'table' AND name = %s COLLATE NOCASE"

NOTE_SEEN = "UPDATE fieldspace_reader SET seen = %s WHERE {chosen}"
NOTE_WAIT_MILLISECONDS = 10

_write_locks: defaultdict[str, threading.Lock] = defaultdict(threading.Lock)


class SQLiteTracker(Tracker):
    now_sql = NOW
    differs_sql = DIFFERS
    features = SQLiteOperations.features
    lookups = SQLiteLookups()

    def triggers(self, layout: Layout) -> list[Trigger]:
        return triggers_for(layout)

    def index_grants(self, layout: Layout) -> None:
        self.execute(grant_all(layout))

    def wanted_grants(self, layout: Layout, chosen: str) -> str:
        return wanted_grants(layout, chosen)

    def create(self, layout: Layout) -> None:
        super().create(layout)
        self._fire_last(trigger.table for trigger in self.triggers(layout))

    def put_back(self, triggers: Iterable[Trigger]) -> None:
        tables = set(self.connection.introspection.table_names())
        kept = [trigger for trigger in triggers if trigger.table in tables]
        self.execute_all(trigger.sql for trigger in kept)
        self._fire_last(trigger.table for trigger in kept)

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
                lock = _write_locks[str(self.connection.settings_dict["NAME"])]
                timeout = self.connection.settings_dict["OPTIONS"].get("timeout", 5)
                if not lock.acquire(timeout=timeout):
                    raise OperationalError("database is locked")
                stack.callback(lock.release)
            stack.enter_context(transaction.atomic(self.connection.alias))
            self.execute(TAKE_WRITE_LOCK)
            yield

    def table_state(self, layout: Layout, table: str, columns: list[str]) -> TableState:
        return TableState([], self.fetch(TABLE_DEFINITION, [table.strip('"')]), {})

    def note_seen(self, chosen: str, values: Sequence[Any]) -> None:
        [(usual_wait,)] = self.fetch("PRAGMA busy_timeout")
        self.execute(f"PRAGMA busy_timeout = {NOTE_WAIT_MILLISECONDS}")
        try:
            self.execute(NOTE_SEEN.format(chosen=chosen), values)
        finally:
            self.execute(f"PRAGMA busy_timeout = {int(usual_wait)}")

    def watch_stamps(self, labels: Sequence[str]) -> Callable[[], Spans]:
        before = dict(self.fetch(HEADS))

        def spans() -> Spans:
            heads = dict(self.fetch(HEADS))
            moved = [label for label in labels if heads.get(label, 0) > before.get(label, 0)]
            return {label: (before.get(label, 0), heads[label]) for label in moved}

        return spans
