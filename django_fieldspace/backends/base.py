"""The ``Tracker`` that each database subclasses, and the SQL that their triggers share."""

import enum
import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass
from typing import Any, NamedTuple

from django.db import models
from django.db.backends.base.base import BaseDatabaseWrapper

from django_fieldspace.backends.dependencies import Lookups
from django_fieldspace.backends.features import DatabaseFeatures
from django_fieldspace.backends.layout import PREFIX_PATTERN, SCOPE_AUDIENCE, Layout
from django_fieldspace.backends.rules import ROW
from django_fieldspace.backends.sql import literal, quote
from django_fieldspace.crypto import digest

TABLES = frozenset(
    f"fieldspace_{name}" for name in ("clock", "tombstone", "horizon", "reader", "grant")
)
#: By label: a model's clock before a transaction's first stamp, and that transaction's last stamp.
Spans = dict[str, tuple[int, int]]
#: Stands in a trigger's SQL for its version, which is a digest of all the SQL for that model.
VERSION = "<version>"

HAZARD_REMEDY = (
    'Set sync_stamping = "write" on the model, then run makemigrations and migrate. A trigger '
    "that copies rows with * must also name its columns, since the mixins add some."
)

HEADS = "SELECT model, head FROM fieldspace_clock"

GIVEN_BY_RULE = """
        SELECT CAST({row}.{key} AS text) AS record_id, {principal} AS principal,
            {can_write} AS can_write, {row}.{position} AS position
        {rows} AND {live} AND {chosen}"""


class Health(enum.Enum):
    OK = "ok"
    OUTDATED = "outdated"
    MISSING = "missing"


@dataclass(frozen=True)
class Trigger:
    name: str
    table: str
    sql: str
    enabled: bool = True
    #: False if another version or stamping mode tracks every write without it.
    essential: bool = True


@dataclass(frozen=True)
class Obstacle:
    """A problem for a system check to report. ``migrate`` refuses a table that has one."""

    check_id: str
    problem: str
    remedy: str


class TableState(NamedTuple):
    """What the catalogue says of a table. It changes if rows are altered behind the triggers."""

    #: Shows whether the triggers have been left alone.
    tracking: list[Any]
    #: The definitions of the columns.
    contents: list[Any]
    #: The file of each partition. One that is rewritten gets a new file.
    files: dict[int, int | None]


def prefixes_in(names: Iterable[str]) -> set[str]:
    matches = (re.match(PREFIX_PATTERN, name) for name in names)
    return {match[0] for match in matches if match}


def audience_sql(layout: Layout, row: str) -> str:
    """Return SQL for the audience that ``row`` belongs to."""
    if layout.scope is None:
        return "''"
    scope = f"{row}.{quote(layout.scope.name)}"
    return f"coalesce({literal(SCOPE_AUDIENCE)} || CAST({scope} AS text), '')"


def live_sql(layout: Layout, row: str) -> str:
    return f"NOT {row}.{quote(layout.deleted)}" if layout.deleted else "TRUE"


def departure_sql(layout: Layout, old: str, new: str, differs: str) -> str:
    """Return SQL that is true when a write takes a row away from the audience that saw it."""
    columns = [quote(column.name) for column in (layout.key, layout.scope) if column]
    ways = [f"{old}.{column} {differs} {new}.{column}" for column in columns]
    if layout.deleted:
        ways.append(f"{new}.{quote(layout.deleted)}")
    return f"{live_sql(layout, old)} AND ({' OR '.join(ways)})"


def rule_queries(layout: Layout, lookups: Lookups, chosen: str) -> list[str]:
    """Return a query for each rule, over the live rows that meet ``chosen``.

    Its columns are ``record_id``, ``principal``, ``can_write`` and ``position``.
    """
    return [
        GIVEN_BY_RULE.format(
            row=ROW,
            key=quote(layout.key.name),
            position=quote(layout.position),
            principal=rule.principal_sql(lookups),
            can_write=str(rule.can_write).upper(),
            rows=rule.rows_sql(layout.table, lookups),
            live=live_sql(layout, ROW),
            chosen=chosen,
        )
        for rule in layout.rules
    ]


class Tracker(ABC):
    """Installs, inspects and drives the triggers of one database connection."""

    #: The database's time in epoch milliseconds.
    now_sql: str
    #: The operator that is true of two different values, either of which may be null.
    differs_sql: str
    features: DatabaseFeatures
    lookups: Lookups

    def __init__(self, connection: BaseDatabaseWrapper) -> None:
        self.connection = connection

    @abstractmethod
    def triggers(self, layout: Layout) -> list[Trigger]:
        """Return the triggers that a model needs."""

    def routines(self, layout: Layout) -> list[str]:
        """Return the statements to run before the triggers are created."""
        return []

    @abstractmethod
    def installed(self) -> dict[str, Trigger]:
        """Return our triggers as the database has them, by name."""

    @abstractmethod
    def drop(self, prefix: str) -> None:
        """Drop what is named with ``prefix``."""

    @abstractmethod
    def writing(self) -> AbstractContextManager[None]:
        """Return a transaction that can read first and write afterwards."""

    @abstractmethod
    def set_stamping(self, label: str, on: bool) -> None:
        """Tell the model's triggers whether this transaction's updates write stamps themselves."""

    @abstractmethod
    def index_grants(self, layout: Layout) -> None:
        """Fill the grant table, which has nothing for this model, from its rows."""

    @abstractmethod
    def wanted_grants(self, layout: Layout, chosen: str) -> str:
        """Return a query for the grants that sharing and rules give the rows that meet ``chosen``.

        Its columns are ``record_id``, ``audience``, ``can_write`` and ``position``.
        """

    @abstractmethod
    def table_state(self, layout: Layout, table: str, columns: list[str]) -> TableState: ...

    @abstractmethod
    def note_seen(self, chosen: str, values: Sequence[Any]) -> None:
        """Set ``seen`` for the chosen readers, if no wait is needed. It is the first value."""

    def put_back(self, triggers: Iterable[Trigger]) -> None:  # noqa: B027
        """Create the triggers that were dropped for a rebuild, if their tables remain."""

    def stamp_now(self, *, check_keys: bool = False) -> None:  # noqa: B027
        """Stamp this transaction's writes. ``check_keys`` runs deferred checks first."""

    def stamp_open_transaction(self) -> None:
        if self.connection.in_atomic_block or not self.connection.get_autocommit():
            self.stamp_now()

    def before_altering(self) -> None:  # noqa: B027
        """Settle whatever this transaction's writes have left that would bar a schema change."""

    def hazards(self, layout: Layout) -> list[str]:
        """Return what the table has that a stamping update would disturb."""
        return []

    def obstacles(self, layout: Layout) -> list[Obstacle]:
        return []

    def follow_partitions(self, layout: Layout) -> None:  # noqa: B027
        """Catch up with partitions that came or went, and arrange to hear of later ones."""

    def seeing_all_rows(self, layout: Layout) -> AbstractContextManager[None]:
        """Return a block in which the table's owner gets past its row-level security."""
        return nullcontext()

    def join_queue(self, model: type[models.Model]) -> None:  # noqa: B027
        """Take the clock of a model that is stamped on write. Call it before locking its rows.

        Its other writers take the clock first and rows second, so the opposite order can deadlock.
        """

    def lock_records(self, label: str, record_ids: Iterable[str]) -> None:  # noqa: B027
        """Wait for other requests that write these ids, whether or not rows have them yet."""

    def lock_table(self, table: str) -> None:  # noqa: B027
        """Keep other writers off the table until the transaction ends."""

    def head_before_stamping(self, label: str) -> int | None:
        """Return the clock before this transaction's first stamp, if others could move it."""
        return None

    @abstractmethod
    def watch_stamps(self, labels: Sequence[str]) -> Callable[[], Spans]:
        """Call this in ``writing()``, before any write. The result tells the stamps given since."""

    def relabel(self, old: str, new: str) -> None:
        """Carry a renamed model's clock and tombstones over to its new label."""
        for table in sorted(TABLES):
            self.execute(f"DELETE FROM {table} WHERE model = %s", [new])
            self.execute(f"UPDATE {table} SET model = %s WHERE model = %s", [new, old])

    @contextmanager
    def stamping(self, label: str) -> Iterator[None]:
        """Let the updates inside set stamps themselves. On an error, rollback clears the flag."""
        self.set_stamping(label, True)
        yield
        self.set_stamping(label, False)

    def version(self, layout: Layout) -> str:
        statements = [*self.routines(layout), *(trigger.sql for trigger in self.triggers(layout))]
        return "version " + digest("\n".join(statements), 16)

    def health(self, layout: Layout, installed: dict[str, Trigger] | None = None) -> Health:
        if installed is None:
            installed = self.installed()
        wanted = self.triggers(layout)
        found = [installed[trigger.name] for trigger in wanted if trigger.name in installed]
        absent = [trigger for trigger in wanted if trigger.name not in installed]
        if any(trigger.essential for trigger in absent):
            return Health.MISSING
        if not all(trigger.enabled for trigger in found):
            return Health.MISSING
        version = self.version(layout)
        if not all(version in trigger.sql for trigger in found):
            return Health.OUTDATED
        return Health.MISSING if absent else Health.OK

    def prefixes(self) -> set[str]:
        """Return the prefix of each model that has anything installed, from any project."""
        return prefixes_in(self.installed())

    def drop_all(self) -> None:
        """Drop every trigger. Once the app's tables are gone, each would fail."""
        for prefix in self.prefixes():
            self.drop(prefix)

    def create(self, layout: Layout) -> None:
        self.drop(layout.prefix)
        version = self.version(layout)
        self.execute_all(self.routines(layout))
        self.execute_all(trigger.sql.replace(VERSION, version) for trigger in self.triggers(layout))

    def has_tables(self) -> bool:
        return set(self.connection.introspection.table_names()) >= TABLES

    def has_columns(self, layout: Layout) -> bool:
        """Whether the database has caught up with the layout. ``--fake`` or a router can bar it."""
        tables = set(self.connection.introspection.table_names())
        found: set[tuple[str, str]] = set()
        with self.connection.cursor() as cursor:
            for table in {table for table, _ in layout.columns()}:
                if self.table_exists(table, tables):
                    cursor.execute(f"SELECT * FROM {quote(table)} LIMIT 0")
                    found.update((table, column[0]) for column in cursor.description)
        return found >= set(layout.columns())

    def table_exists(self, table: str, listed: set[str]) -> bool:
        return table.strip('"') in listed

    def execute(self, sql: str, params: Sequence[Any] | None = None) -> int:
        with self.connection.cursor() as cursor:
            cursor.execute(sql, params)
            return int(cursor.rowcount)

    def execute_all(self, statements: Iterable[str]) -> None:
        for sql in statements:
            self.execute(sql)

    def fetch(self, sql: str, params: Sequence[Any] | None = None) -> list[tuple[Any, ...]]:
        with self.connection.cursor() as cursor:
            cursor.execute(sql, params)
            return cursor.fetchall()  # type: ignore[no-any-return]

    def fetch_often(self, sql: str, params: Sequence[Any]) -> list[tuple[Any, ...]]:
        """Run ``fetch()`` for a frequent statement whose best plan suits any parameters."""
        return self.fetch(sql, params)
