"""Bulk upserts from plain tuples. Building model instances for them would take most of a pull's time."""

from collections.abc import Sequence
from typing import Any

from django.db import connections, models

from django_fieldspace.contrib.icar.models import database

UPSERT = "INSERT INTO {table} ({columns}) {source} ON CONFLICT ({key}) DO UPDATE SET {assignments}"


def upsert(model: type[models.Model], names: Sequence[str], rows: Sequence[Sequence[Any]]) -> None:
    """Rows are written in order. The first column is the primary key, and all are text or whole numbers."""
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
            arrays = ", ".join("%s::bigint[]" if isinstance(value, int) else "%s::text[]" for value in rows[0])
            source = f"SELECT * FROM unnest({arrays})"
            cursor.execute(UPSERT.format(source=source, **parts), [list(column) for column in zip(*rows, strict=True)])
        else:
            cursor.executemany(UPSERT.format(source=f"VALUES ({', '.join(['%s'] * len(names))})", **parts), rows)
