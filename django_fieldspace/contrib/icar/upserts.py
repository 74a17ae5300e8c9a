"""Bulk upserts from plain tuples. Building model instances would take most of a pull's time."""

from collections.abc import Sequence
from typing import Any

from django.db import connections, models

from django_fieldspace.contrib.icar.models import database

UPSERT = "INSERT INTO {table} ({columns}) {source} ON CONFLICT ({key}) DO UPDATE SET {assignments}"
#: Rows in one statement. A driver makes several copies of them.
UPSERT_ROWS = 5_000


def upsert(
    model: type[models.Model], names: Sequence[str], rows: Sequence[Sequence[str | int]]
) -> None:
    """Rows are written in order. The first column is the primary key."""
    if not rows:
        return
    connection = connections[database()]
    columns = [connection.ops.quote_name(name) for name in names]
    parts = {
        "table": connection.ops.quote_name(model._meta.db_table),
        "columns": ", ".join(columns),
        "key": columns[0],
        "assignments": ", ".join(f"{column} = excluded.{column}" for column in columns[1:]),
    }
    with connection.cursor() as cursor:
        if connection.vendor == "postgresql":
            placeholders = ", ".join(map(_array_placeholder, rows[0]))
            statement = UPSERT.format(source=f"SELECT * FROM unnest({placeholders})", **parts)
            arrays: list[Any] = [list(column) for column in zip(*rows, strict=True)]
            cursor.execute(statement, arrays)
        else:
            placeholders = ", ".join("%s" for _ in names)
            statement = UPSERT.format(source=f"VALUES ({placeholders})", **parts)
            cursor.executemany(statement, rows)


def _array_placeholder(sample: str | int) -> str:
    return "%s::bigint[]" if isinstance(sample, int) else "%s::text[]"
