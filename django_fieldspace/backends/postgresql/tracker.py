"""Installs, inspects and drives the triggers on PostgreSQL."""

from __future__ import annotations

import re
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import dataclass
from typing import Any

from django.apps import apps
from django.db import ProgrammingError, models, transaction
from django.utils.functional import cached_property

from django_fieldspace.backends.base import (
    Health,
    Obstacle,
    Spans,
    TableState,
    Tracker,
    Trigger,
    prefixes_in,
)
from django_fieldspace.backends.layout import (
    PREFIX,
    PREFIX_PATTERN,
    Layout,
    ScopePath,
    prefix_for,
    stamps_on_write,
)
from django_fieldspace.backends.postgresql import dependencies, paths, sql
from django_fieldspace.backends.postgresql.operations import PostgreSQLOperations, fetch_prepared
from django_fieldspace.backends.postgresql.triggers import (
    SHARED,
    TriggerSet,
    home_of,
    routines_for,
    share_rows,
    wanted_grants,
)
from django_fieldspace.backends.sql import quote
from django_fieldspace.conf import get_settings
from django_fieldspace.declarations import label_of

COMMIT_TRIGGER = SHARED + "commit"
UNTRACKABLE = "fieldspace.W211"
UNWATCHED = "fieldspace.W212"
PARTITIONED_BY_SCOPE = "fieldspace.W211"
LOOSE_PARTITIONS = "fieldspace.W221"

SEARCH_PATH = "SELECT quote_ident(name) FROM unnest(current_schemas(false)) AS name"

# Further along the search path there can be another installation, such as django-tenants' public
# one. It is ours only if Django takes the tables beside it for its own, which the parameter says.
OWN_ROUTINES = f"""
SELECT oid FROM pg_proc
WHERE starts_with(proname, '{PREFIX}') AND proname ~ '^({PREFIX}_|{PREFIX_PATTERN})'
    AND pg_function_is_visible(oid) AND pronamespace IN (
        SELECT oid FROM pg_namespace WHERE nspname = current_schema()
        UNION ALL SELECT relnamespace FROM pg_class WHERE oid = to_regclass('fieldspace_clock') AND %s
    )"""  # noqa: E501

# Each partition has a copy of its parent's row triggers, which can be disabled on its own.
INSTALLED = f"""
SELECT tgname, tgrelid::regclass::text, pg_get_triggerdef(oid), enabled
FROM (
    SELECT oid, tgname, tgrelid, tgparentid,
        bool_and(tgenabled IN ('O', 'A')) OVER (PARTITION BY tgname) AS enabled
    FROM pg_trigger WHERE starts_with(tgname, '{PREFIX}') AND tgfoid IN ({OWN_ROUTINES})
) AS ours WHERE tgparentid = 0"""

ROUTINES = f"SELECT proname, oid::regprocedure::text FROM pg_proc WHERE oid IN ({OWN_ROUTINES})"

# Triggers fire whatever the writer's rights. Without this, any role could attach these to a table
# of its own. Only fieldspace__stamp() is for writers to call.
PRIVILEGED = f"""
SELECT oid::regprocedure::text FROM pg_proc
WHERE oid IN ({OWN_ROUTINES}) AND prosecdef AND proname <> 'fieldspace__stamp'
    AND has_function_privilege('public', oid, 'EXECUTE')"""

WATCHED_EVENTS = """
SELECT evtevent FROM pg_event_trigger
WHERE evtfoid = to_regproc(%s || '.fieldspace__partitions') AND evtenabled IN ('O', 'A')"""

TREE = """
WITH RECURSIVE tree (oid) AS (
    SELECT to_regclass(%s)::oid
    UNION ALL SELECT inhrelid FROM pg_inherits JOIN tree ON inhparent = tree.oid
)"""

RELATIONS = """
SELECT name, oid::regclass::text, relkind = 'p',
    EXISTS (SELECT FROM pg_inherits WHERE inhrelid = pg_class.oid),
    relkind <> 'p' AND EXISTS (SELECT FROM pg_inherits WHERE inhparent = pg_class.oid)
FROM unnest(%s::text[]) AS name JOIN pg_class ON oid = to_regclass(name)"""

FOREIGN_PARTITIONS = f"""{TREE}
SELECT oid::regclass::text FROM tree JOIN pg_class USING (oid) WHERE relkind = 'f' ORDER BY 1"""

# A column that a partition key uses, even in an expression, depends internally on its table.
PARTITION_COLUMNS = f"""{TREE}
SELECT attname FROM tree
JOIN pg_depend ON classid = 'pg_class'::regclass AND objid = tree.oid AND refobjid = tree.oid AND deptype = 'i'
JOIN pg_attribute ON attrelid = tree.oid AND attnum = objsubid"""  # noqa: E501

# Bit 16 is UPDATE. A trigger that mentions the documented setting is taken to skip stamping.
UPDATE_TRIGGERS = f"""{TREE}
SELECT tgname, pg_get_triggerdef(pg_trigger.oid) FROM tree JOIN pg_trigger ON tgrelid = tree.oid
JOIN pg_proc ON pg_proc.oid = tgfoid
WHERE NOT tgisinternal AND tgenabled IN ('O', 'A') AND tgtype & 16 <> 0
    AND tgname !~ '^{PREFIX_PATTERN}'
    AND strpos(pg_get_triggerdef(pg_trigger.oid) || prosrc, 'fieldspace.stamping') = 0
    AND (cardinality(tgattr::int2[]) = 0 OR EXISTS (
        SELECT FROM pg_attribute
        WHERE attrelid = tgrelid AND attnum = ANY (tgattr::int2[]) AND attname = ANY (%s::text[])
    ))"""

OTHER_HAZARDS = f"""{TREE}
SELECT 'the rule ' || rulename FROM tree JOIN pg_rewrite ON ev_class = tree.oid WHERE ev_type = '2'
UNION SELECT 'the exclusion constraint ' || conname FROM tree
JOIN pg_constraint ON conrelid = tree.oid WHERE contype = 'x'
UNION SELECT 'the deferrable unique constraint ' || conname FROM tree
JOIN pg_constraint ON conrelid = tree.oid WHERE contype IN ('p', 'u') AND condeferrable
UNION SELECT 'forced row-level security' FROM tree JOIN pg_class USING (oid)
WHERE relrowsecurity AND relforcerowsecurity"""

HIDES_ROWS_FROM_OWNER = """
SELECT relforcerowsecurity AND row_security_active(oid) AND pg_has_role(relowner, 'USAGE')
FROM pg_class WHERE oid = to_regclass(%s)"""


# No trigger fires for the rows of a partition that comes or goes. A foreign key makes sure that
# no row is below those.
IS_LOOSE = """
SELECT relkind = 'p' AND NOT EXISTS (
    SELECT FROM pg_constraint
    JOIN pg_attribute ON attrelid = conrelid AND attnum = ANY (conkey)
    WHERE contype = 'f' AND confrelid = pg_class.oid
        AND conrelid = to_regclass(%s) AND attname = %s
) FROM pg_class WHERE oid = to_regclass(%s)"""


# A row of the catalogue gets a new xmin or ctid when it is altered, even if that is undone.
TABLE_TRACKING = """
SELECT concat_ws(' ', tgname, xmin, ctid) FROM pg_trigger
WHERE tgrelid = to_regclass(%s) AND starts_with(tgname, %s)
UNION ALL SELECT concat_ws(' ', attname, xmin, ctid) FROM pg_attribute
WHERE attrelid = to_regclass(%s) AND attname = %s ORDER BY 1"""

TABLE_CONTENTS = """
SELECT attname, attnum, atttypid, ARRAY(
    SELECT CAST(enumlabel AS text) FROM pg_enum WHERE enumtypid = atttypid ORDER BY oid
) FROM pg_attribute WHERE attrelid = to_regclass(%s) AND attname = ANY (%s) ORDER BY attname"""

# A table or partition that is rewritten gets a new file.
TABLE_FILES = """
SELECT CAST(part AS oid), pg_relation_filenode(part) FROM (
    SELECT to_regclass(%s) AS part UNION SELECT relid FROM pg_partition_tree(to_regclass(%s))
) AS parts"""

NOTE_SEEN = """
WITH noted AS (
    UPDATE fieldspace_reader SET seen = %s
    WHERE id = ANY(ARRAY(SELECT id FROM fieldspace_reader WHERE {chosen} FOR UPDATE SKIP LOCKED))
) SELECT set_config('synchronous_commit', 'off', true)"""


@dataclass(frozen=True)
class CatalogTable:
    """A table's place among partitions and heirs."""

    #: Its name as the catalogue prints it.
    printed: str
    is_partitioned: bool
    has_parent: bool
    #: Whether tables inherit from it, other than as partitions.
    has_heirs: bool

    @property
    def misses_statements(self) -> bool:
        """Whether its rows can be written by a statement that names another table."""
        return self.is_partitioned or self.has_parent


def awaits_other_changes(definition: str, stamped: Collection[str]) -> bool:
    """Whether a trigger's condition only asks if columns changed, and none of these."""
    condition = re.search(r" WHEN \((.*)\) EXECUTE ", definition)
    if condition is None:
        return False
    bare = re.sub(r'::\w+|[()"]', "", condition[1])
    for term in re.split(" OR | AND ", bare):
        changed = re.fullmatch(r"(old|new)\.(\w+) (IS DISTINCT FROM|<>) (old|new)\.\2", term)
        if changed is None or changed[2] in stamped:
            return False
    return True


class PostgreSQLTracker(Tracker):
    now_sql = sql.NOW
    differs_sql = "IS DISTINCT FROM"
    features = PostgreSQLOperations.features
    lookups = dependencies.PostgreSQLLookups()

    def triggers(self, layout: Layout) -> list[Trigger]:
        relations = self._relations(layout)
        by_row = [table for table, relation in relations.items() if relation.misses_statements]
        return TriggerSet(layout, home_of(self._search_path), by_row).all()

    def routines(self, layout: Layout) -> list[str]:
        return routines_for(layout, self._search_path, self._partitioned(layout))

    @cached_property
    def _search_path(self) -> list[str]:
        return [name for (name,) in self.fetch(SEARCH_PATH)]

    def _relations(self, layout: Layout) -> dict[str, CatalogTable]:
        """Return the layout's tables that exist."""
        tables = {quote(table): table for table, _ in layout.columns()}
        rows = self.fetch(RELATIONS, [list(tables)])
        return {tables[name]: CatalogTable(*facts) for name, *facts in rows}

    def _partitioned(self, layout: Layout) -> list[str]:
        """Return the model's own, through and watched tables that are partitioned."""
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
        for (routine,) in self._fetch_own(PRIVILEGED):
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
        watched = {event for (event,) in self.fetch(WATCHED_EVENTS, [schema])}
        home = home_of(self._search_path)
        statements = []
        for event, tags in sql.EVENTS.items():
            if event not in watched:
                name = f"{PREFIX}{home}_{event}"
                statements.append(
                    sql.EVENT_TRIGGER.format(name=name, event=event, tags=tags, schema=schema)
                )
        return statements

    def obstacles(self, layout: Layout) -> list[Obstacle]:
        found = [*dependencies.obstacles(self, layout), *self._path_obstacles(layout)]
        found += self._rule_obstacles(layout)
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
        yield from _partitioned_path_obstacles(self, layout.path)
        tables = list({quote(table) for table, _ in layout.path.columns()})
        for (name,) in self.fetch(sql.FORCES_ROW_SECURITY, [tables]):
            problem = f"Forced row-level security on {name} can hide rows of the scope's path."
            remedy = "Use NO FORCE ROW LEVEL SECURITY, or a scope that is the model's own column."
            yield Obstacle(UNTRACKABLE, problem, remedy)

    def _rule_obstacles(self, layout: Layout) -> Iterator[Obstacle]:
        if not layout.rules:
            return
        joined = {table.hop.far.table for rule in layout.rules for table in rule.tables}
        tables = [quote(table) for table in {layout.table, *joined}]
        for (name,) in self.fetch(sql.FORCES_ROW_SECURITY, [tables]):
            problem = f"Forced row-level security on {name} can hide rows from the model's rules."
            yield Obstacle(UNTRACKABLE, problem, "Use NO FORCE ROW LEVEL SECURITY.")

    def _partition_obstacles(self, layout: Layout, table: str) -> Iterator[Obstacle]:
        for (name,) in self.fetch(FOREIGN_PARTITIONS, [quote(table)]):
            problem = f"The partition {name} is a foreign table, whose writes are not seen."
            yield Obstacle(UNTRACKABLE, problem, "Detach it.")
        columns = {name for (name,) in self.fetch(PARTITION_COLUMNS, [quote(table)])}
        if table == layout.table and columns & {layout.stamp, layout.position}:
            problem = f"{table} is partitioned by a stamp, which is set after a row is placed."
            yield Obstacle(UNTRACKABLE, problem, "Partition it by another column.")

    def hazards(self, layout: Layout) -> list[str]:
        stamped = [layout.stamp, layout.position]
        table = quote(layout.table)
        found = {name for (name,) in self.fetch(OTHER_HAZARDS, [table])}
        for name, definition in self.fetch(UPDATE_TRIGGERS, [table, stamped]):
            if not awaits_other_changes(definition, stamped):
                found.add(f"the trigger {name}")
        return sorted(found)

    @contextmanager
    def seeing_all_rows(self, layout: Layout) -> Iterator[None]:
        table = quote(layout.table)
        if self.fetch(HIDES_ROWS_FROM_OWNER, [table]) != [(True,)]:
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
        routine = paths.GATE + "stamp"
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

    def wanted_grants(self, layout: Layout, chosen: str) -> str:
        return wanted_grants(layout, chosen)

    def table_state(self, layout: Layout, table: str, columns: list[str]) -> TableState:
        name = quote(table)
        return TableState(
            self.fetch(TABLE_TRACKING, [name, layout.prefix, name, layout.permissions]),
            self.fetch(TABLE_CONTENTS, [name, columns]),
            dict(self.fetch(TABLE_FILES, [name, name])),
        )

    def note_seen(self, chosen: str, values: Sequence[Any]) -> None:
        self.fetch(NOTE_SEEN.format(chosen=chosen), values)

    def installed(self) -> dict[str, Trigger]:
        return {row[0]: Trigger(*row) for row in self._fetch_own(INSTALLED)}

    def prefixes(self) -> set[str]:
        return prefixes_in(name for name, _ in self._fetch_own(ROUTINES))

    def drop_all(self) -> None:
        self.drop(PREFIX)

    def drop(self, prefix: str) -> None:
        triggers = [Trigger(*row) for row in self._fetch_own(INSTALLED)]
        triggers = [trigger for trigger in triggers if trigger.name.startswith(prefix)]
        self.execute_all(
            f"DROP TRIGGER {quote(trigger.name)} ON {trigger.table}" for trigger in triggers
        )
        for name, call in self._fetch_own(ROUTINES):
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


def _partitioned_path_obstacles(tracker: Tracker, path: ScopePath) -> Iterator[Obstacle]:
    """Yield the partitioned tables along a scope's path that its triggers cannot keep up with."""
    if (path.column,) in tracker.fetch(PARTITION_COLUMNS, [quote(path.table)]):
        problem = f"{path.table} is partitioned by {path.column}, which is set after it is placed."
        yield Obstacle(PARTITIONED_BY_SCOPE, problem, "Partition it by another column.")
    for level, ancestor in enumerate(path.ancestors):
        below = path.table_below(level)
        names = [quote(below), ancestor.pointer, quote(ancestor.table)]
        if tracker.fetch(IS_LOOSE, names) != [(True,)]:
            continue
        problem = (
            f"When a partition of {ancestor.table} is attached, detached, dropped or truncated, "
            "the rows below it keep their scopes."
        )
        remedy = (
            f"Give {below}.{ancestor.pointer} a foreign key constraint to it. "
            f"Or silence {LOOSE_PARTITIONS}, and run `migrate` after each such change."
        )
        yield Obstacle(LOOSE_PARTITIONS, problem, remedy)
