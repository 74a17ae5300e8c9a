"""How a text column compares, where that is not letter for letter.

The app's tables hold keys and scopes as plain text. A column can ignore case, accents or trailing
spaces, and that text must then be compared as the column would. The database is asked, since
``RunSQL`` can change a column without its field.
"""

from __future__ import annotations

from contextlib import closing
from dataclasses import dataclass

from django.db import connections, models
from django.db.backends.base.base import BaseDatabaseWrapper

from django_fieldspace.declarations import AnyField, value_field
from django_fieldspace.quoting import quote

#: The fields that are never stored as text with rules of its own.
NOT_TEXT = (
    models.IntegerField,
    models.UUIDField,
    models.DateField,
    models.DecimalField,
    models.FloatField,
)

POSTGRESQL_COLUMN = """
SELECT base.typname, format_type(base.oid, -1), format_type(held.atttypid, held.atttypmod),
    CASE WHEN NOT rules.collisdeterministic
        THEN rules.collnamespace::regnamespace::text || '.' || quote_ident(rules.collname) END
FROM pg_attribute AS held
JOIN pg_type AS own ON own.oid = held.atttypid
JOIN pg_type AS base ON base.oid = coalesce(nullif(own.typbasetype, 0), own.oid)
LEFT JOIN pg_collation AS rules ON rules.oid = held.attcollation
WHERE held.attrelid = to_regclass(%s) AND held.attname = %s"""


@dataclass(frozen=True)
class Comparison:
    #: The type that has the column's operators. It has no length, so a cast cuts nothing short.
    type: str
    #: Quoted.
    collation: str | None = None
    #: The type that gives a value the trailing spaces which it has in the column, if it has any.
    padded_type: str | None = None

    def sql(self, text: str) -> str:
        """SQL for ``text`` as a value that compares as the column does."""
        value = f"CAST({text} AS {self.type})"
        return f"({value} COLLATE {self.collation})" if self.collation else value


_known: dict[tuple[str | None, ...], Comparison | None] = {}


def comparison_of(field: AnyField, using: str) -> Comparison | None:
    """None for an ordinary column. A process asks the database once for each text column."""
    if isinstance(value_field(field), NOT_TEXT):
        return None
    connection = connections[using]
    database = str(connection.settings_dict["NAME"])
    key = (using, database, field.model._meta.db_table, field.column)
    if key not in _known:
        _known[key] = read_comparison(field, connection)
    return _known[key]


def forget_comparisons() -> None:
    _known.clear()


def read_comparison(field: AnyField, connection: BaseDatabaseWrapper) -> Comparison | None:
    if isinstance(value_field(field), NOT_TEXT):
        return None
    table = field.model._meta.db_table
    connection.ensure_connection()
    # The driver's own cursor keeps this out of whichever request happens to count its queries.
    with connection.wrap_database_errors, closing(connection.create_cursor()) as cursor:
        if connection.vendor == "postgresql":
            cursor.execute(POSTGRESQL_COLUMN, [quote(table), field.column])
            column = cursor.fetchone()
            return _on_postgresql(*column) if column else None
        if table not in connection.introspection.table_names(cursor):
            return None
        columns = connection.introspection.get_table_description(cursor, table)
    collations = {column.name: column.collation for column in columns}
    collation = collations.get(field.column) or getattr(value_field(field), "db_collation", None)
    if not collation or collation.strip('"').upper() == "BINARY":
        return None
    return Comparison("text", quote(collation))


def _on_postgresql(name: str, kind: str, declared: str, collation: str | None) -> Comparison | None:
    if name == "bpchar":
        return Comparison(kind, collation, padded_type=declared)
    if name == "citext" or collation:
        return Comparison(kind, collation)
    return None
