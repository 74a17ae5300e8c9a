"""What the package asks of a database, apart from triggers. Each backend has a subclass."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, closing, contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple, NoReturn

from django.db import DataError, NotSupportedError, OperationalError, models
from django.db.backends.base.base import BaseDatabaseWrapper
from django.db.models.sql.compiler import SQLCompiler

from django_fieldspace.backends.base import Obstacle
from django_fieldspace.backends.features import DatabaseFeatures
from django_fieldspace.backends.sql import sqlstate
from django_fieldspace.declarations import AnyField, value_field

#: SQL and its parameters.
Fragment = tuple[str, Sequence[Any]]

#: What a driver, or one of Django's converters, raises for a value that it cannot read.
CONVERSION_ERRORS = (ValueError, TypeError, AttributeError, ArithmeticError, RecursionError)
#: Stands for such a value.
FAILED: Any = object()

#: The fields that are never stored as text with rules of its own.
NOT_TEXT = (
    models.IntegerField,
    models.UUIDField,
    models.DateField,
    models.DecimalField,
    models.FloatField,
)


class DatabaseOperations:
    """SQL and session handling for one connection.

    This class itself serves a database that cannot hold synced models.
    """

    features = DatabaseFeatures()
    #: The collation that compares text byte for byte.
    binary_collation: str
    #: A table of the texts in a JSON array, which is its one parameter. Its column is ``value``.
    json_texts_sql: str
    #: Selects column ``{0}`` as the ``raw`` of a ``StoredValue``, or null.
    raw_value_sql: str
    #: Selects a time in UTC without its zone, past Django's loader, which is slow Python.
    plain_time_sql: str
    #: Column ``{0}``, in a condition that must not decide which index is used.
    unindexed_sql = "{0}"
    #: Subquery ``{0}``, in brackets, where it has few values and each is to be looked up.
    few_values_sql = "{0}"
    #: None if the database does not print records.
    json_templates: JSONTemplates | None = None

    def __init__(self, connection: BaseDatabaseWrapper) -> None:
        self.connection = connection

    def _unsupported(self, what: str) -> NoReturn:
        raise NotSupportedError(f"{what} is not supported on {self.connection.display_name}.")

    # Expressions

    def json_part_sql(
        self, column: Fragment, path: Sequence[str], part: str, operand: str | None
    ) -> Fragment:
        """Return the SQL of a ``query.expressions.JSONPart``."""
        self._unsupported("Looking into JSON")

    def like_sql(self, text: Fragment, parts: Sequence[str]) -> Fragment:
        """Return the SQL of a ``query.expressions.Like``."""
        self._unsupported("Matching a pattern")

    def bytes_sql(self, field: AnyField, column: str) -> str:
        """Return SQL for the size of a value, which does not read a large one if it can help it."""
        self._unsupported("Measuring a value")

    # Stored values

    def comparison_of(self, field: AnyField) -> Comparison | None:
        """Return how a column compares, or None if that is letter for letter.

        The database is asked, since ``RunSQL`` can change a column without its field.
        """
        if isinstance(value_field(field), NOT_TEXT):
            return None
        connection = self.connection
        connection.ensure_connection()
        # The driver's own cursor keeps this out of whichever request happens to count its queries.
        with connection.wrap_database_errors, closing(connection.create_cursor()) as cursor:
            return self._read_comparison(field, cursor)

    def _read_comparison(self, field: AnyField, cursor: Any) -> Comparison | None:
        return None

    def can_hold_unreadable(self, field: AnyField) -> bool:
        """Whether the column can hold a value that its field cannot."""
        return False

    def driver_values(self, field: AnyField, stored: Sequence[StoredValue]) -> list[Any]:
        """Return what the driver would give for each of a column's values, or ``FAILED``."""
        self._unsupported("Reading stored values")

    # Transactions and writes

    @contextmanager
    def snapshot(self) -> Iterator[bool]:
        """Have all the statements inside see the database as it was at one moment.

        Yield False inside another transaction, whose isolation can no longer be chosen.
        """
        if self.connection.in_atomic_block or not self.connection.get_autocommit():
            yield False
            return
        with self._read_transaction():
            yield True

    def _read_transaction(self) -> AbstractContextManager[None]:
        self._unsupported("A snapshot")

    def lock_exclusively(self, number: int) -> None:
        """Wait for other transactions that asked for this number. Call it inside ``writing()``."""

    def insert_rows(self, statement: str, rows: Sequence[Sequence[str | int]]) -> None:
        """Run an INSERT for the rows, in order. ``{source}`` marks the place of its values."""
        placeholders = ", ".join("%s" for _ in rows[0])
        with self.connection.cursor() as cursor:
            cursor.executemany(statement.replace("{source}", f"VALUES ({placeholders})"), rows)

    # Connections

    def prepare_connection(self) -> None:
        """Set up a connection that has just been opened."""

    def unpooled_options(self, *, keep_alive: bool) -> dict[str, Any]:
        """Return ``OPTIONS`` for a connection outside the pool.

        ``keep_alive`` is for one that must notice a dead server while it is idle.
        """
        return dict(self.connection.settings_dict["OPTIONS"])

    def table_context(self, table: str) -> TableContext | None:
        """Return how this session sees a table. None if every session sees the same."""
        return None

    def can_listen(self) -> bool:
        """Whether notifications would reach this connection."""
        return False

    def listen(self, driver: Any, received: deque[object]) -> None:
        """Have a driver's connection append each notification, as it runs later statements."""
        self._unsupported("Listening")

    def can_notify_now(self) -> bool:
        """Whether ``notify()`` would run outside any transaction."""
        return False

    def notify(self) -> None:
        """Wake the listeners. It raises the driver's errors, and not Django's."""
        self._unsupported("Notifying")

    def has_written(self, cursor: Any) -> bool:
        """Whether the cursor's last statement wrote. Only asked if ``features.can_notify``."""
        return False

    # Settings and errors

    def settings_problems(self) -> Iterator[Obstacle]:
        """Yield the database settings under which writes fail."""
        return iter(())

    def deployment_problems(self) -> Iterator[Obstacle]:
        """Yield the database settings that work, but not under load."""
        return iter(())

    @staticmethod
    def is_too_complex(error: Exception) -> bool:
        """Whether this database refused a statement for its size."""
        return False

    @staticmethod
    def is_mistake(error: Exception) -> bool:
        """Whether an ``OperationalError`` of this database is a fault in the statement."""
        return False


class JSONTemplates(NamedTuple):
    """SQL that prints column ``{0}`` as JSON text, for each kind of value."""

    bare: str
    quoted: str
    escaped: str
    real: str
    decimal: str
    date: str
    utc_time: str
    #: Gives a template, once it has a zone's ``offsets`` and ``endings`` for each ``span`` of time.
    local_time: str
    #: The number of the span that a time is in, among ``bounds`` in epoch seconds.
    span: str
    #: The character U+0001, which is printed for a time outside every span.
    unprintable: str
    most_fields: int


class TableContext(NamedTuple):
    """What decides which rows of a table a session reads."""

    #: The table that the name stands for, which depends on the search path.
    table: int | None
    role: str
    policy_can_read_settings: bool


@dataclass(frozen=True)
class Comparison:
    """How a text column compares, where that is not letter for letter.

    The app's tables hold keys and scopes as plain text. A column can ignore case, accents or
    trailing spaces, and that text must then be compared as the column would.
    """

    #: The type that has the column's operators. It has no length, so a cast cuts nothing short.
    type: str
    #: Quoted.
    collation: str | None = None
    #: The type that gives a value the trailing spaces which it has in the column, if it has any.
    padded_type: str | None = None

    def sql(self, text: str) -> str:
        """Return SQL for ``text`` as a value that compares as the column does."""
        value = f"CAST({text} AS {self.type})"
        return f"({value} COLLATE {self.collation})" if self.collation else value


class StoredValue(models.Expression):
    """A column's value exactly as the database holds it, for one that Django cannot read.

    In a query it compares with its column as the original does. ``raw`` is ``<kind>:<content>``.
    """

    def __init__(self, raw: str) -> None:
        super().__init__(models.TextField())
        self.raw = raw
        self.kind, _, self._content = raw.partition(":")

    @property
    def content(self) -> str | bytes | int | float:
        """SQLite's text is bytes here, since it need not be UTF-8."""
        if self.kind == "literal":
            return self._content
        if self.kind == "integer":
            return int(self._content)
        if self.kind == "real":
            return float(self._content)
        return bytes.fromhex(self._content)

    def as_sql(self, compiler: SQLCompiler, connection: BaseDatabaseWrapper) -> Any:
        sql = "CAST(%s AS text)" if self.kind == "text" else "%s"
        return sql, [self.content]


def is_reading_error(error: Exception) -> bool:
    """Whether a statement may have run well, and only a value in its result be at fault."""
    if isinstance(error, OperationalError):
        return str(error).startswith("Could not decode")
    if isinstance(error, DataError):
        return sqlstate(error) is None
    return isinstance(error, CONVERSION_ERRORS)
