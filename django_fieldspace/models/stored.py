"""A column's value exactly as the database holds it, for one that Django cannot read faithfully."""

from __future__ import annotations

import sqlite3
from collections.abc import Sequence
from typing import Any

from django.db import DataError, OperationalError, models
from django.db.backends.base.base import BaseDatabaseWrapper
from django.db.models.sql.compiler import SQLCompiler

from django_fieldspace.declarations import AnyField
from django_fieldspace.sqlstates import sqlstate

#: What a driver, or one of Django's converters, raises for a value that it cannot read.
CONVERSION_ERRORS = (ValueError, TypeError, AttributeError, ArithmeticError, RecursionError)
#: Stands for such a value.
FAILED: Any = object()

# Each gives "<kind>:<content>", or null.
SPELLINGS = {
    "postgresql": "'literal:' || CAST({0} AS text)",
    "sqlite": """typeof({0}) || ':' || CASE typeof({0})
        WHEN 'null' THEN NULL WHEN 'integer' THEN {0}
        WHEN 'real' THEN quote({0}) ELSE hex({0}) END""",
}
CAST_BACK = """
SELECT CAST(content AS {type}) FROM unnest(CAST(%s AS text[])) WITH ORDINALITY AS held (content, n)
ORDER BY n"""


class StoredValue(models.Expression):
    """Compares with its column as the value that it was read from does."""

    def __init__(self, spelling: str) -> None:
        super().__init__(models.TextField())
        self.spelling = spelling
        self.kind, _, self._content = spelling.partition(":")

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


def spelling_of(field: AnyField, connection: BaseDatabaseWrapper) -> models.Func:
    """Selects the text from which a ``StoredValue`` is made."""
    template = SPELLINGS[connection.vendor].format("%(expressions)s")
    return models.Func(field.attname, template=template, output_field=models.TextField())


def is_reading_error(error: Exception) -> bool:
    """Whether a statement may have run well, and only a value in its result be at fault."""
    if isinstance(error, OperationalError):
        return str(error).startswith("Could not decode")
    if isinstance(error, DataError):
        return sqlstate(error) is None
    return isinstance(error, CONVERSION_ERRORS)


def from_driver(
    field: AnyField, stored: Sequence[StoredValue], connection: BaseDatabaseWrapper
) -> list[Any]:
    """What the driver would give for each of a column's values, or ``FAILED``."""
    column_type = str(field.db_type(connection))
    if connection.vendor == "postgresql":
        return _cast_back([str(value.content) for value in stored], column_type, connection)
    return [_from_sqlite(value, column_type) for value in stored]


def _cast_back(texts: list[str], column_type: str, connection: BaseDatabaseWrapper) -> list[Any]:
    """One bad value fails a whole fetch, so the list is halved until that value is alone."""
    try:
        with connection.cursor() as cursor:
            cursor.execute(CAST_BACK.format(type=column_type), [texts])
            return [value for (value,) in cursor.fetchall()]
    except Exception as error:
        if not is_reading_error(error):
            raise
    if len(texts) == 1:
        return [FAILED]
    half = len(texts) // 2
    first = _cast_back(texts[:half], column_type, connection)
    return first + _cast_back(texts[half:], column_type, connection)


def _from_sqlite(stored: StoredValue, column_type: str) -> Any:
    content = stored.content
    converter = sqlite3.converters.get(column_type.upper())
    try:
        if converter:
            return converter(content if isinstance(content, bytes) else str(content).encode())
        if isinstance(content, bytes) and stored.kind == "text":
            return content.decode()
    except CONVERSION_ERRORS:
        return FAILED
    return content
