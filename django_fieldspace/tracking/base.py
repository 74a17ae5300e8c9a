"""What each database's triggers have in common."""

import enum
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from typing import Any

from django.db.backends.base.base import BaseDatabaseWrapper

from django_fieldspace.tracking.layout import SCOPE_AUDIENCE, Layout, digest

TABLES = frozenset(f"fieldspace_{name}" for name in ("clock", "tombstone", "horizon", "reader", "grant"))
#: Stands in a trigger's SQL for its version, which is a digest of all the SQL for that model.
VERSION = "<version>"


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


def literal(text: str) -> str:
    """Quote a label for a trigger's body, where values cannot be bound."""
    return "'" + text.replace("'", "''") + "'"


def quote(name: str) -> str:
    """Quote an identifier as Django does, which leaves a ``db_table`` that is already quoted."""
    return name if name.startswith('"') and name.endswith('"') else f'"{name}"'


def audience_sql(layout: Layout, row: str) -> str:
    """SQL for the audience that ``row`` belongs to."""
    if layout.scope is None:
        return "''"
    return f"coalesce({literal(SCOPE_AUDIENCE)} || CAST({row}.{quote(layout.scope.name)} AS text), '')"


def live_sql(layout: Layout, row: str) -> str:
    return f"NOT {row}.{quote(layout.deleted)}" if layout.deleted else "TRUE"


def departure_sql(layout: Layout, old: str, new: str, differs: str) -> str:
    """SQL that is true when a write takes a row away from the audience that saw it."""
    columns = [quote(column.name) for column in (layout.key, layout.scope) if column]
    ways = [f"{old}.{column} {differs} {new}.{column}" for column in columns]
    if layout.deleted:
        ways.append(f"{new}.{quote(layout.deleted)}")
    return f"{live_sql(layout, old)} AND ({' OR '.join(ways)})"


class Tracker(ABC):
    """Installs, inspects and drives the triggers of one database connection."""

    #: The database's time in epoch milliseconds.
    now_sql: str
    #: Whether a write in a transaction gets its stamp only at commit, or on request.
    stamps_at_commit: bool
    #: Whether a schema operation can rebuild a table, which loses its triggers.
    rebuilds_tables: bool
    #: What makes a SELECT lock its rows, without holding up the foreign keys that point at them.
    row_lock_sql = ""

    def __init__(self, connection: BaseDatabaseWrapper) -> None:
        self.connection = connection

    @abstractmethod
    def triggers(self, layout: Layout) -> list[Trigger]:
        """The triggers that a model needs."""

    def routines(self, layout: Layout) -> list[str]:
        """Statements to run before the triggers are created."""
        return []

    @abstractmethod
    def installed(self) -> dict[str, Trigger]:
        """Our triggers as the database has them, by name."""

    @abstractmethod
    def drop(self, prefix: str, keep: tuple[str, ...] = ()) -> None:
        """Drop what is named with ``prefix``, except what is named with one of ``keep``."""

    @abstractmethod
    def writing(self) -> AbstractContextManager[None]:
        """A transaction that can read first and write afterwards."""

    @abstractmethod
    def set_stamping(self, label: str, on: bool) -> None:
        """Tell the model's triggers whether this transaction's updates write stamps themselves."""

    @abstractmethod
    def index_grants(self, layout: Layout) -> None:
        """Fill the grant table, which has nothing for this shareable model, from its rows."""

    def stamp_now(self, *, check_keys: bool = False) -> None:  # noqa: B027
        """Give this transaction's writes their stamps. ``check_keys`` runs deferred checks first."""

    def stamp_open_transaction(self) -> None:
        if self.connection.in_atomic_block or not self.connection.get_autocommit():
            self.stamp_now()

    def before_altering(self) -> None:  # noqa: B027
        """Settle what earlier writes in this transaction have left that would bar a schema change."""

    def lock_records(self, label: str, record_ids: Iterable[str]) -> None:  # noqa: B027
        """Wait for other requests that write these ids, whether or not rows have them yet."""

    def lock_row(self, field: Any, key: Any) -> bool:
        """Keep other writers off the row with this primary key. Return whether there is one."""
        source = f"{quote(field.model._meta.db_table)} WHERE {quote(field.column)}".replace("%", "%%")
        value = field.get_db_prep_value(key, self.connection)
        return bool(self.fetch(f"SELECT 1 FROM {source} = %s{self.row_lock_sql}", [value]))

    def lock_table(self, table: str) -> None:  # noqa: B027
        """Keep other writers off the table until the transaction ends."""

    def head_before_stamping(self, label: str) -> int | None:
        """Where the clock stood when this transaction first stamped, if others could move it till then."""
        return None

    def relabel(self, old: str, new: str) -> None:
        """Carry a renamed model's clock and tombstones over to its new label."""
        for table in sorted(TABLES):
            self.execute(f"DELETE FROM {table} WHERE model = %s", [new])
            self.execute(f"UPDATE {table} SET model = %s WHERE model = %s", [new, old])

    @contextmanager
    def stamping(self, label: str) -> Iterator[None]:
        """Let the updates inside set stamps themselves. On an error, the rollback clears the flag."""
        self.set_stamping(label, True)
        yield
        self.set_stamping(label, False)

    def version(self, layout: Layout) -> str:
        statements = [*self.routines(layout), *(trigger.sql for trigger in self.triggers(layout))]
        return "version " + digest("\n".join(statements), 16)

    def health(self, layout: Layout, installed: dict[str, Trigger] | None = None) -> Health:
        installed = self.installed() if installed is None else installed
        found = [installed.get(trigger.name) for trigger in self.triggers(layout)]
        if not all(trigger and trigger.enabled for trigger in found):
            return Health.MISSING
        version = self.version(layout)
        return Health.OK if all(trigger and version in trigger.sql for trigger in found) else Health.OUTDATED

    def create(self, layout: Layout) -> None:
        self.drop(layout.prefix)
        version = self.version(layout)
        self.execute_all(self.routines(layout))
        self.execute_all(trigger.sql.replace(VERSION, version) for trigger in self.triggers(layout))

    def has_tables(self) -> bool:
        return set(self.connection.introspection.table_names()) >= TABLES

    def has_columns(self, layout: Layout) -> bool:
        """Whether the database has caught up with the layout, which ``--fake`` and routers can prevent."""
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

    def fetch_often(self, sql: str, params: Sequence[Any], *, stamped: bool = False) -> list[tuple[Any, ...]]:
        """``fetch()`` for a statement that many requests run, and whose best plan suits any parameters.

        ``stamped`` first does what ``stamp_now(check_keys=True)`` does.
        """
        if stamped:
            self.stamp_now(check_keys=True)
        return self.fetch(sql, params)
