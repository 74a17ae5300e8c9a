"""Queries and sessions on PostgreSQL, alike with psycopg 3 and psycopg2."""

from __future__ import annotations

import re
import string
import weakref
from collections import Counter, deque
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from django.db import DatabaseError, OperationalError, models, transaction
from django.db.backends.base.base import BaseDatabaseWrapper

from django_fieldspace.backends.base import Obstacle
from django_fieldspace.backends.features import DatabaseFeatures
from django_fieldspace.backends.operations import (
    FAILED,
    Comparison,
    DatabaseOperations,
    Fragment,
    JSONTemplates,
    StoredValue,
    TableContext,
    is_reading_error,
)
from django_fieldspace.backends.sql import quote, sqlstate
from django_fieldspace.crypto import digest
from django_fieldspace.declarations import AnyField

ELEMENTS = (
    "jsonb_array_elements(CASE WHEN jsonb_typeof({node}) = 'array' THEN {node} ELSE '[]' END)"
)
WANTED = "jsonb_array_elements({operand})"

#: PostgreSQL's LIKE takes the text's length times the longest part's, and no timeout interrupts
#: it. Past this length we use a regular expression, which is slower to prepare.
LONGEST_LIKE = 24
PUNCTUATION = re.compile(f"[{re.escape(string.punctuation)}]")

JSON_PARTS = {
    "exists": ("{node} IS NOT NULL"),
    "rank": (
        "array_position(ARRAY['string', 'number', 'boolean', 'array', 'object'],"
        " jsonb_typeof({node}))"
    ),
    "text": (
        "CASE WHEN jsonb_typeof({node}) = 'string' THEN {node} #>> ARRAY[]::text[] END"
        ' COLLATE "C"'
    ),
    "number": ("CASE WHEN jsonb_typeof({node}) = 'number' THEN {node}::numeric END"),
    "truth": ("CASE WHEN jsonb_typeof({node}) = 'boolean' THEN {node}::boolean END"),
    "among": (f"coalesce({{node}} IN (SELECT {WANTED}), false)"),
    "has_any": (f"EXISTS (SELECT {WANTED} INTERSECT SELECT {ELEMENTS})"),
    "has_all": (
        "coalesce(jsonb_typeof({node}) = 'array', false)"
        f" AND NOT EXISTS (SELECT {WANTED} EXCEPT SELECT {ELEMENTS})"
    ),
}


COLUMN_TYPE = """
SELECT base.typname, format_type(base.oid, -1), format_type(held.atttypid, held.atttypmod),
    CASE WHEN NOT rules.collisdeterministic
        THEN rules.collnamespace::regnamespace::text || '.' || quote_ident(rules.collname) END
FROM pg_attribute AS held
JOIN pg_type AS own ON own.oid = held.atttypid
JOIN pg_type AS base ON base.oid = coalesce(nullif(own.typbasetype, 0), own.oid)
LEFT JOIN pg_collation AS rules ON rules.oid = held.attcollation
WHERE held.attrelid = to_regclass(%s) AND held.attname = %s"""


#: PostgreSQL's types that hold more than Python's do, alone or in an array.
WIDER_TYPES = re.compile("date|time|interval|range|numeric|json")
CAST_BACK = """
SELECT CAST(content AS {type}) FROM unnest(CAST(%s AS text[])) WITH ORDINALITY AS held (content, n)
ORDER BY n"""


# A policy can read a connection's settings only through a function or a subquery.
TABLE_CONTEXT = r"""
    SELECT found::oid, current_user, row_security_active(found) AND EXISTS (
        SELECT FROM pg_policy
        WHERE polrelid = found AND polcmd IN ('r', '*')
            AND pg_get_expr(polqual, polrelid) ~ '\w\(|SELECT'
    )
    FROM to_regclass(%s) AS found
"""


#: Where streams are told of commits. No routine notifies it: a commit that does so holds a lock on
#: the whole cluster until it is durable.
CHANNEL = "fieldspace"

#: How the server's reply to a statement that wrote begins.
WRITES = ("INSERT", "UPDATE", "DELETE", "MERGE", "TRUNCATE", "COPY")
#: Another program's NOTIFY may hold the lock, and the writer must not wait for it.
NOTIFY = (
    "SELECT set_config('lock_timeout', '2ms', true), set_config('synchronous_commit', 'off', true),"
    f" pg_notify('{CHANNEL}', '')"
)
#: libpq's status of a connection with no open transaction.
IDLE = 0

KEEPALIVE = {
    "keepalives_idle": 10,
    "keepalives_interval": 5,
    "keepalives_count": 3,
    "connect_timeout": 5,
}


READ_COMMITTED = 2
#: The class of errors for a statement that is too large or too complex.
PROGRAM_LIMIT = "54"

#: A connection that serves one request never gets this far, and so pays nothing.
USES_BEFORE_PREPARING = 3
MOST_STATEMENTS = 100
#: Something has reset the session, or a migration has changed the type of a result.
OUTDATED = ("26000", "0A000")


# What is beyond Python's calendar is shown as its first or last moment, as its fallback is.
JSON_TEMPLATES = JSONTemplates(
    bare="{0}::text",
    quoted="""'"' || {0}::text || '"'""",
    escaped="to_json({0})::text",
    real="""CASE WHEN {0} - {0} <> 0 THEN 'null'
    WHEN {0} = trunc({0}) AND abs({0}) < 1e15 THEN {0}::text || '.0' ELSE {0}::text END""",
    decimal="""CASE WHEN {0} <> 'NaN' THEN '"' || {0}::text || '"' END""",
    date="""CASE WHEN {0} < '0001-01-01' THEN '"0001-01-01"'
    WHEN {0} > '9999-12-31' THEN '"9999-12-31"' ELSE to_json({0})::text END""",
    utc_time=r"""CASE WHEN {0} < '0001-01-01 00:00Z' THEN '"0001-01-01T00:00:00Z"'
    WHEN {0} >= '10000-01-01 00:00Z' THEN '"9999-12-31T23:59:59.999999Z"' ELSE replace(
    to_char({0} AT TIME ZONE 'UTC', '\"YYYY-MM-DD"T"HH24:MI:SS.US"Z"\"'), '.000000', '') END""",
    local_time=r"""CASE WHEN {{0}} IS NOT NULL THEN coalesce(replace(
    to_char({{0}} AT TIME ZONE 'UTC' + ('{{{{{offsets}}}}}'::interval[])[{span}],
    '\"YYYY-MM-DD"T"HH24:MI:SS.US'), '.000000', '')
    || ('{{{{{endings}}}}}'::text[])[{span}] || '"', {unprintable}) END""",
    span="width_bucket(floor(date_part('epoch', {{0}})), '{{{{{bounds}}}}}'::float8[])",
    unprintable="chr(1)",
    most_fields=49,  # A function takes 100 arguments, and each field needs two.
)


class PostgreSQLOperations(DatabaseOperations):
    features = DatabaseFeatures(
        stamps_at_commit=True,
        needs_typed_parameters=True,
        can_notify=True,
        poll_seconds=0.005,
    )
    binary_collation = '"C"'
    json_texts_sql = "json_array_elements_text(CAST(%s AS json))"
    raw_value_sql = "'literal:' || CAST({0} AS text)"
    few_values_sql = "(SELECT unnest(ARRAY{0}))"
    json_templates = JSON_TEMPLATES
    plain_time_sql = "{0} AT TIME ZONE 'UTC'"

    def json_part_sql(
        self, column: Fragment, path: Sequence[str], part: str, operand: str | None
    ) -> Fragment:
        column_sql, column_params = column
        template = JSON_PARTS[part]
        sql = template.format(node=f"(to_jsonb({column_sql}) #> %s::text[])", operand="%s::jsonb")
        params: list[Any] = []
        for _, name, _, _ in string.Formatter().parse(template):
            if name == "node":
                params += [*column_params, list(path)]
            elif name == "operand":
                params.append(operand)
        return f"({sql})", tuple(params)

    def like_sql(self, text: Fragment, parts: Sequence[str]) -> Fragment:
        sql, params = text
        escaped = [PUNCTUATION.sub(r"\\\g<0>", part) for part in parts]
        if max(map(len, parts)) <= LONGEST_LIKE:
            operator = "LIKE"
            pattern = "%".join(escaped)
        else:
            operator = "~"
            pattern = "^" + ".*".join(escaped) + "$"
        lower = 'lower({}::text COLLATE "default")'
        return f"({lower.format(sql)} {operator} {lower.format('%s')})", (*params, pattern)

    def bytes_sql(self, field: AnyField, column: str) -> str:
        if isinstance(field, models.CharField | models.TextField):
            return f"octet_length({column})"
        return (
            f"CASE WHEN pg_column_compression({column}) IS NULL THEN pg_column_size({column})"
            f" ELSE octet_length({column}::text) END"
        )

    def _read_comparison(self, field: AnyField, cursor: Any) -> Comparison | None:
        cursor.execute(COLUMN_TYPE, [quote(field.model._meta.db_table), field.column])
        column = cursor.fetchone()
        if column is None:
            return None
        name, kind, declared, collation = column
        if name == "bpchar":
            return Comparison(kind, collation, padded_type=declared)
        if name == "citext" or collation:
            return Comparison(kind, collation)
        return None

    def can_hold_unreadable(self, field: AnyField) -> bool:
        return bool(WIDER_TYPES.search(str(field.db_type(self.connection))))

    def driver_values(self, field: AnyField, stored: Sequence[StoredValue]) -> list[Any]:
        sql = CAST_BACK.format(type=field.db_type(self.connection))
        try:
            with self.connection.cursor() as cursor:
                cursor.execute(sql, [[str(value.content) for value in stored]])
                return [value for (value,) in cursor.fetchall()]
        except Exception as error:
            if not is_reading_error(error):
                raise
        # One bad value fails a whole fetch, so the list is halved until that value is alone.
        if len(stored) == 1:
            return [FAILED]
        half = len(stored) // 2
        return self.driver_values(field, stored[:half]) + self.driver_values(field, stored[half:])

    @contextmanager
    def _read_transaction(self) -> Iterator[None]:
        with transaction.atomic(self.connection.alias):
            with self.connection.cursor() as cursor:
                cursor.execute("SET TRANSACTION ISOLATION LEVEL REPEATABLE READ")
            yield

    def lock_exclusively(self, number: int) -> None:
        with self.connection.cursor() as cursor:
            cursor.execute(f"SELECT pg_advisory_xact_lock({number:d})")

    def insert_rows(self, statement: str, rows: Sequence[Sequence[str | int]]) -> None:
        types = ["%s::bigint[]" if isinstance(value, int) else "%s::text[]" for value in rows[0]]
        source = f"SELECT * FROM unnest({', '.join(types)})"
        arrays: list[Any] = [list(column) for column in zip(*rows, strict=True)]
        with self.connection.cursor() as cursor:
            cursor.execute(statement.replace("{source}", source), arrays)

    def unpooled_options(self, *, keep_alive: bool) -> dict[str, Any]:
        defaults = KEEPALIVE if keep_alive else {}
        own = self.connection.settings_dict["OPTIONS"]
        options = {**defaults, **own, "application_name": "fieldspace hub"}
        options.pop("pool", None)
        return options

    def table_context(self, table: str) -> TableContext:
        with self.connection.cursor() as cursor:
            cursor.execute(TABLE_CONTEXT, [quote(table)])
            row: Any = cursor.fetchone()
        return TableContext(*row)

    def can_listen(self) -> bool:
        # A pooler would hand the notifications to its other clients.
        with self.connection.connection.cursor() as cursor:
            return is_direct(cursor)

    def listen(self, driver: Any, received: deque[object]) -> None:
        if hasattr(driver, "add_notify_handler"):
            driver.add_notify_handler(received.append)
        else:
            driver.notifies = received
        with driver.cursor() as cursor:
            cursor.execute(f"LISTEN {CHANNEL}")

    def can_notify_now(self) -> bool:
        driver = self.connection.connection
        return bool(driver.autocommit and driver.info.transaction_status == IDLE)

    def notify(self) -> None:
        with self.connection.connection.cursor() as cursor:
            cursor.execute(NOTIFY)

    def has_written(self, cursor: Any) -> bool:
        return (getattr(cursor, "statusmessage", None) or "").startswith(WRITES)

    def settings_problems(self) -> Iterator[Obstacle]:
        level = self.connection.settings_dict["OPTIONS"].get("isolation_level")
        if isinstance(level, int) and level > READ_COMMITTED:
            problem = (
                f"At the isolation level of database {self.connection.alias!r}, "
                "two writers of one model cannot both commit."
            )
            yield Obstacle("fieldspace.W204", problem, "Use READ COMMITTED, the default.")

    def deployment_problems(self) -> Iterator[Obstacle]:
        alias = self.connection.alias
        database = self.connection.settings_dict
        if not database["OPTIONS"].get("pool") and database["CONN_MAX_AGE"] == 0:
            yield Obstacle(
                "fieldspace.W402",
                f"Each request connects to database {alias!r} anew, and plans its triggers again.",
                "Set OPTIONS['pool'], or CONN_MAX_AGE under WSGI. "
                "Silence this behind an external pooler.",
            )

    @staticmethod
    def is_too_complex(error: Exception) -> bool:
        return (sqlstate(error) or "").startswith(PROGRAM_LIMIT)


def is_direct(cursor: Any) -> bool:
    """Whether the driver's cursor reaches the server without a pooler.

    A pooler makes up the process id that it tells a client, to route cancellations by.
    """
    cursor.execute("SELECT pg_backend_pid()")
    return bool(cursor.fetchone()[0] == cursor.connection.info.backend_pid)


class PreparedStatements:
    """The statements prepared on one connection: those that take longer to plan than to run.

    They are the head, a first page and the reading back of a write. It saves a sixth of a small
    page, and ``FAST_PATHS = False`` turns it off.

    Django leaves the driver's own preparing off, because a pooler can hand each transaction
    another session. Here it is used only where the connection is seen to be direct.
    """

    def __init__(self, options: dict[str, Any]) -> None:
        self._calls: dict[str, str] = {}
        self._uses: Counter[str] = Counter()
        self._checked = False
        pool = options.get("pool")
        pool_resets = isinstance(pool, dict) and pool.get("reset")
        driver_prepares = options.get("prepare_threshold") is not None
        self._prepares = not (pool_resets or driver_prepares)

    def call_for(self, sql: str, count: int, cursor: Any) -> str:
        """Return what to run for a statement of ``count`` parameters, on the driver's cursor."""
        if sql in self._calls:
            return self._calls[sql]
        if not self._prepares or len(self._calls) >= MOST_STATEMENTS:
            return sql
        if len(self._uses) >= 10 * MOST_STATEMENTS:
            self._uses.clear()
        self._uses[sql] += 1
        if self._uses[sql] < USES_BEFORE_PREPARING or not self._is_direct(cursor):
            return sql
        name = f"fieldspace_{digest(sql, 16)}"
        numbered = sql % tuple(f"${number + 1}" for number in range(count))
        cursor.execute(f"PREPARE {name} AS {numbered}")
        call = f"EXECUTE {name}"
        if count:
            placeholders = ", ".join(["%s"] * count)
            call += f"({placeholders})"
        self._calls[sql] = call
        return call

    def give_up(self) -> None:
        self._calls = {}
        self._prepares = False

    def _is_direct(self, cursor: Any) -> bool:
        if not self._checked:
            self._prepares = is_direct(cursor)
            self._checked = True
        return self._prepares


_by_connection: weakref.WeakKeyDictionary[Any, PreparedStatements] = weakref.WeakKeyDictionary()


def fetch_prepared(
    connection: BaseDatabaseWrapper, sql: str, params: Sequence[Any]
) -> list[tuple[Any, ...]]:
    """Run a statement, prepared once it is frequent. The connection must bind on the client."""
    with connection.cursor() as cursor:
        statements = _by_connection.get(connection.connection)
        if statements is None:
            statements = PreparedStatements(connection.settings_dict["OPTIONS"])
            _by_connection[connection.connection] = statements
        with connection.wrap_database_errors:
            call = statements.call_for(sql, len(params), cursor.cursor)
        try:
            cursor.execute(call, params)
        except DatabaseError as error:
            if call is sql or sqlstate(error) not in OUTDATED:
                raise
            statements.give_up()
            if not connection.get_autocommit():
                raise OperationalError(
                    "This connection's prepared statements are no longer valid."
                ) from error
            cursor.execute(sql, params)
        return cursor.fetchall()  # type: ignore[no-any-return]
