"""Tracking on PostgreSQL, where writers run side by side and are stamped as they commit."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, suppress
from typing import Any

from django.apps import apps
from django.db import ProgrammingError, models, transaction
from django.utils.functional import cached_property

from django_fieldspace.conf import get_settings
from django_fieldspace.declarations import label_of
from django_fieldspace.quoting import quote
from django_fieldspace.tracking.backends import postgresql_catalog as catalog
from django_fieldspace.tracking.backends import postgresql_dependencies as dependencies
from django_fieldspace.tracking.backends import postgresql_partition_sql as partition_sql
from django_fieldspace.tracking.backends import postgresql_path_partitions as path_partitions
from django_fieldspace.tracking.backends import postgresql_path_sql as path_sql
from django_fieldspace.tracking.backends import postgresql_sql as sql
from django_fieldspace.tracking.backends.base import (
    Health,
    Obstacle,
    Spans,
    Tracker,
    Trigger,
    prefixes_in,
)
from django_fieldspace.tracking.backends.postgresql_routines import (
    home_of,
    routines_for,
    share_rows,
)
from django_fieldspace.tracking.backends.postgresql_triggers import SHARED, TriggerSet
from django_fieldspace.tracking.backends.prepared import fetch_prepared
from django_fieldspace.tracking.layout import PREFIX, Layout, prefix_for, stamps_on_write

COMMIT_TRIGGER = SHARED + "commit"
UNTRACKABLE = "fieldspace.W211"
UNWATCHED = "fieldspace.W212"


class PostgreSQLTracker(Tracker):
    now_sql = sql.NOW
    differs_sql = "IS DISTINCT FROM"
    stamps_at_commit = True
    rebuilds_tables = False

    def triggers(self, layout: Layout) -> list[Trigger]:
        relations = self._relations(layout)
        by_row = [table for table, relation in relations.items() if relation.misses_statements]
        return TriggerSet(layout, home_of(self._search_path), by_row).all()

    def routines(self, layout: Layout) -> list[str]:
        return routines_for(layout, self._search_path, self._partitioned(layout))

    @cached_property
    def _search_path(self) -> list[str]:
        return [name for (name,) in self.fetch(catalog.SEARCH_PATH)]

    def _relations(self, layout: Layout) -> dict[str, catalog.Relation]:
        """The layout's tables that exist."""
        tables = {quote(table): table for table, _ in layout.columns()}
        rows = self.fetch(catalog.RELATIONS, [list(tables)])
        return {tables[name]: catalog.Relation(*facts) for name, *facts in rows}

    def _partitioned(self, layout: Layout) -> list[str]:
        """Those of the model's own table and its through tables that are partitioned."""
        followed = {layout.table, *(link.table for link in layout.links)}
        followed.update(dependencies.other_tables(layout).values())
        return [
            table
            for table, relation in self._relations(layout).items()
            if relation.is_partitioned and table in followed
        ]

    def _fetch_own(self, statement: str) -> list[tuple[Any, ...]]:
        return self.fetch(statement, [self.has_tables()])

    def create(self, layout: Layout) -> None:
        commit_trigger = self.installed().get(COMMIT_TRIGGER)
        if commit_trigger is None:
            # Unqualified, the name could reach another installation's table.
            pending = f"{self._search_path[0]}.fieldspace_pending"
            self.execute(f"DROP TABLE IF EXISTS {pending}")
            self.execute_all([sql.PENDING_TABLE, sql.PENDING_INDEX])
        super().create(layout)
        if commit_trigger is None:
            self.execute(sql.PENDING_TRIGGER)
        elif not commit_trigger.enabled:
            self.execute(f"ALTER TABLE fieldspace_pending ENABLE TRIGGER {COMMIT_TRIGGER}")
        for (routine,) in self._fetch_own(catalog.PRIVILEGED):
            self.execute(f"REVOKE EXECUTE ON FUNCTION {routine} FROM PUBLIC")
        self._fit_partitions(layout, are_new=False)
        # A migration may have written rows before it replaced the routines that stamp them.
        self.execute(sql.ADD_NOTE, [layout.prefix])

    def follow_partitions(self, layout: Layout) -> None:
        self._fit_partitions(layout, are_new=True)

    def _fit_partitions(self, layout: Layout, *, are_new: bool) -> None:
        if not self._partitioned(layout):
            return
        self.execute(f"SELECT {layout.prefix}refit(%s, NULL)", [are_new])
        # Who may create event triggers depends on the host. obstacles() reports a refusal.
        with suppress(ProgrammingError), self.writing():
            self.execute_all(self._missing_event_triggers())

    def _missing_event_triggers(self) -> list[str]:
        schema = self._search_path[0]
        watched = {event for (event,) in self.fetch(catalog.WATCHED_EVENTS, [schema])}
        home = home_of(self._search_path)
        statements = []
        for event, tags in partition_sql.EVENTS.items():
            if event not in watched:
                name = f"{PREFIX}{home}_{event}"
                statements.append(
                    partition_sql.EVENT_TRIGGER.format(
                        name=name, event=event, tags=tags, schema=schema
                    )
                )
        return statements

    def obstacles(self, layout: Layout) -> list[Obstacle]:
        found = [*dependencies.obstacles(self, layout), *self._path_obstacles(layout)]
        for table, relation in self._relations(layout).items():
            if relation.has_heirs:
                problem = f"Tables inherit from {table}, and writes to their rows are not seen."
                remedy = "Use declarative partitioning, or end the inheritance with NO INHERIT."
                found.append(Obstacle(UNTRACKABLE, problem, remedy))
            if relation.is_partitioned:
                found += self._partition_obstacles(layout, table)
        statements = self._partitioned(layout) and self._missing_event_triggers()
        if statements:
            problem = "Partitions that are attached, detached, dropped or truncated go unnoticed."
            remedy = (
                "`migrate` creates event triggers for that, if its role may. "
                f"Otherwise, after it, have a superuser run: {'; '.join(statements)};"
            )
            found.append(Obstacle(UNWATCHED, problem, remedy))
        return found

    def _path_obstacles(self, layout: Layout) -> Iterator[Obstacle]:
        if layout.path is None:
            return
        yield from path_partitions.obstacles(self, layout.path)
        tables = list({quote(table) for table, _ in layout.path.columns()})
        for (name,) in self.fetch(path_sql.FORCES_ROW_SECURITY, [tables]):
            problem = f"Forced row-level security on {name} can hide rows of the scope's path."
            remedy = "Use NO FORCE ROW LEVEL SECURITY, or a scope that is the model's own column."
            yield Obstacle(UNTRACKABLE, problem, remedy)

    def _partition_obstacles(self, layout: Layout, table: str) -> Iterator[Obstacle]:
        for (name,) in self.fetch(catalog.FOREIGN_PARTITIONS, [quote(table)]):
            problem = f"The partition {name} is a foreign table, whose writes are not seen."
            yield Obstacle(UNTRACKABLE, problem, "Detach it.")
        columns = {name for (name,) in self.fetch(catalog.PARTITION_COLUMNS, [quote(table)])}
        if table == layout.table and columns & {layout.stamp, layout.position}:
            problem = f"{table} is partitioned by a stamp, which is set after a row is placed."
            yield Obstacle(UNTRACKABLE, problem, "Partition it by another column.")

    def hazards(self, layout: Layout) -> list[str]:
        stamped = [layout.stamp, layout.position]
        table = quote(layout.table)
        found = {name for (name,) in self.fetch(catalog.OTHER_HAZARDS, [table])}
        for name, definition in self.fetch(catalog.UPDATE_TRIGGERS, [table, stamped]):
            if not catalog.awaits_other_changes(definition, stamped):
                found.add(f"the trigger {name}")
        return sorted(found)

    @contextmanager
    def seeing_all_rows(self, layout: Layout) -> Iterator[None]:
        table = quote(layout.table)
        if self.fetch(catalog.HIDES_ROWS_FROM_OWNER, [table]) != [(True,)]:
            yield
            return
        # One transaction, which locks the table, so no other session finds the policies lifted.
        with self.writing():
            self.execute(f"ALTER TABLE {table} NO FORCE ROW LEVEL SECURITY")
            yield
            self.stamp_now()
            self.before_altering()
            self.execute(f"ALTER TABLE {table} FORCE ROW LEVEL SECURITY")

    def before_altering(self) -> None:
        if self.connection.in_atomic_block:
            self._settle_paths()
            self.execute("SELECT fieldspace__check_keys()")
            self.execute(sql.ADD_NOTE, [""])

    def _settle_paths(self) -> None:
        """Move the rows below moved ancestors now, while the routines for that still fit."""
        routine = path_sql.GATE + "stamp"
        if self.fetch("SELECT to_regproc(%s) IS NOT NULL", [routine]) == [(True,)]:
            self.execute(f"SELECT {routine}()")

    def health(self, layout: Layout, installed: dict[str, Trigger] | None = None) -> Health:
        if installed is None:
            installed = self.installed()
        if COMMIT_TRIGGER not in installed or not installed[COMMIT_TRIGGER].enabled:
            return Health.MISSING
        relations = self._relations(layout)
        if any(relation.has_heirs for relation in relations.values()):
            return Health.MISSING
        # A table that was renamed to make way for another, as partitioning needs, took them along.
        for wanted in self.triggers(layout):
            found = installed.get(wanted.name)
            relation = relations.get(wanted.table)
            if found and relation and found.table != relation.printed:
                return Health.MISSING
        return super().health(layout, installed)

    def index_grants(self, layout: Layout) -> None:
        self.execute(share_rows(layout, "SELECT", "0"))

    def installed(self) -> dict[str, Trigger]:
        return {row[0]: Trigger(*row) for row in self._fetch_own(catalog.INSTALLED)}

    def prefixes(self) -> set[str]:
        return prefixes_in(name for name, _ in self._fetch_own(catalog.ROUTINES))

    def drop_all(self) -> None:
        self.drop(PREFIX)

    def drop(self, prefix: str) -> None:
        triggers = [Trigger(*row) for row in self._fetch_own(catalog.INSTALLED)]
        triggers = [trigger for trigger in triggers if trigger.name.startswith(prefix)]
        self.execute_all(
            f"DROP TRIGGER {quote(trigger.name)} ON {trigger.table}" for trigger in triggers
        )
        for name, call in self._fetch_own(catalog.ROUTINES):
            if name.startswith(prefix):
                # The event triggers may be a superuser's, which only CASCADE lets us drop.
                behaviour = "CASCADE" if name == SHARED + "partitions" else "RESTRICT"
                self.execute(f"DROP FUNCTION {call} {behaviour}")
        for trigger in triggers:
            if trigger.name == COMMIT_TRIGGER:
                self.execute(f"DROP TABLE {trigger.table}")

    def relabel(self, old: str, new: str) -> None:
        super().relabel(old, new)
        prefixes = [prefix_for(new), prefix_for(old)]
        self.execute("UPDATE fieldspace_pending SET prefix = %s WHERE prefix = %s", prefixes)

    def table_exists(self, table: str, listed: set[str]) -> bool:
        # Unlike the listing, this also finds a db_table that names its schema.
        [(exists,)] = self.fetch("SELECT to_regclass(%s) IS NOT NULL", [quote(table)])
        return bool(exists)

    def writing(self) -> AbstractContextManager[None]:
        return transaction.atomic(self.connection.alias)

    def set_stamping(self, label: str, on: bool) -> None:
        self.execute("SELECT set_config('fieldspace.stamping', %s, true)", [label if on else ""])

    def stamp_now(self, *, check_keys: bool = False) -> None:
        self.execute("SELECT fieldspace__stamp(%s)", [check_keys])

    def join_queue(self, model: type[models.Model]) -> None:
        if stamps_on_write(model):
            self.execute(sql.JOIN_QUEUE, [label_of(model)])

    def lock_records(self, label: str, record_ids: Iterable[str]) -> None:
        self.join_queue(apps.get_model(label))
        self.execute(sql.LOCK_RECORDS, [label, sorted(record_ids)])

    def lock_table(self, table: str) -> None:
        self.execute(f"LOCK TABLE {quote(table)} IN EXCLUSIVE MODE")

    def fetch_often(self, sql: str, params: Sequence[Any]) -> list[tuple[Any, ...]]:
        binds_on_server = self.connection.settings_dict["OPTIONS"].get("server_side_binding")
        if binds_on_server or not get_settings().FAST_PATHS:
            return self.fetch(sql, params)
        return fetch_prepared(self.connection, sql, params)

    def head_before_stamping(self, label: str) -> int | None:
        [(head,)] = self.fetch("SELECT current_setting(%s, true)", [_first_head_setting(label)])
        return int(head) if head else None

    def watch_stamps(self, labels: Sequence[str]) -> Callable[[], Spans]:
        def spans() -> Spans:
            rows = self.fetch(sql.OWN_SPANS, [list(labels), list(map(_first_head_setting, labels))])
            return {label: (int(before), head) for label, before, head in rows}

        return spans


def _first_head_setting(label: str) -> str:
    return f"fieldspace.{prefix_for(label)}before"
